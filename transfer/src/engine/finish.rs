//! What a file gets after its content and before its name: its time, its hints and its mode.

use std::fs::{File, FileTimes, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use restage_base::IgnoreError;
use restage_lfs_ext::internal::if_allowed;
use restage_lfs_ext::{Blocks, FileStat, HintStore, Hints, Mtime, StagedMetadata};

/// How a finished file is to look.
pub(crate) enum Finish {
    /// It gets a fresh time, so that the scratch purge spares it, and hints.
    Input { store: Option<HintStore>, sources: Vec<String>, validator: Option<String> },
    /// It gets its source's time, if that is known.
    Output(Option<Mtime>),
}

impl Finish {
    /// Applies it to `file`, which is to become `path` and have the [`final_mode`] `mode`. Gives an input's
    /// hints.
    pub(crate) fn apply(
        self,
        file: &File,
        path: &Path,
        blocks: &Blocks,
        mode: u32,
        is_sparse: bool,
    ) -> io::Result<Option<Hints>> {
        let hints = match self {
            Self::Input { store, sources, validator } => {
                let arrival = StagedMetadata {
                    size: blocks.size(),
                    mtime: restage_lfs_ext::set_mtime_now(file)?,
                    validator,
                    digest: blocks.digest(),
                    is_sparse,
                };
                let hints = Hints { sources, arrival: Some(arrival) };
                if let Some(store) = store {
                    store.write(file, path, &hints)?;
                    // Without the table a repair fetches the whole file, which is no reason to fail.
                    store.write_blocks(blocks).ignore_error();
                }
                Some(hints)
            }
            Self::Output(mtime) => {
                if let Some(mtime) = mtime {
                    if_allowed(file.set_times(FileTimes::new().set_modified(mtime.into())))?;
                }
                None
            }
        };
        if mode & 0o200 == 0 {
            if_allowed(file.set_permissions(Permissions::from_mode(mode)))?;
        }
        Ok(hints)
    }
}

/// Gives the mode with which to create the copy of a file that has `mode`. It passes through the umask,
/// as with `cp`.
pub(crate) fn writable(mode: Option<u32>) -> u32 {
    mode.unwrap_or(0o666) & 0o777 | 0o600
}

/// Gives the mode that `file`, which was made [`writable`], is to have as the copy of one with `mode`.
pub(crate) fn final_mode(file: &File, mode: Option<u32>) -> io::Result<u32> {
    let withheld = mode.map_or(0, |mode| !mode & 0o200);
    Ok(FileStat::of_open(file)?.mode & !withheld)
}

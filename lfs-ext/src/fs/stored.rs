//! Versioned files that are replaced by rename, so that a reader on any host sees a whole one.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, BufWriter, ErrorKind, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use restage_base::{IgnoreError, printable};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[doc(hidden)]
pub use self::with_path as at;

/// A JSON object that is stored with a `version` field.
pub trait Format: Serialize + DeserializeOwned {
    /// This version is written, and a higher one is refused.
    const VERSION: u32;
    /// A larger file is neither read nor written, so that no record can exhaust the memory.
    #[doc(hidden)]
    const LARGEST: u64 = 32 << 20;
}

/// Whether a write must survive a crash of the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// The call returns once the file is on the disk.
    Synced,
    /// The file system writes it back in its own time.
    Cached,
}

/// Gives `value` as JSON, with its version.
pub fn encode<T: Format>(value: &T) -> io::Result<Vec<u8>> {
    #[derive(Serialize)]
    struct Versioned<'a, T> {
        version: u32,
        #[serde(flatten)]
        value: &'a T,
    }
    let bytes = serde_json::to_vec(&Versioned { version: T::VERSION, value })?;
    match bytes.len() as u64 + 1 {
        size if size > T::LARGEST => Err(super::file::too_large(size, T::LARGEST)),
        _ => Ok(bytes),
    }
}

/// Reads what [`encode`] has made, and refuses a newer version by name.
pub fn decode<T: Format>(bytes: &[u8]) -> io::Result<T> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }
    let Header { version } = serde_json::from_slice(bytes)?;
    if version > T::VERSION {
        let reason = format!("format version {version} needs a newer restage");
        return Err(io::Error::new(ErrorKind::InvalidData, reason));
    }
    Ok(serde_json::from_slice(bytes)?)
}

/// Reads a versioned file, or gives `None` if there is no such file.
pub fn read<T: Format>(path: &Path) -> io::Result<Option<T>> {
    match super::file::read_at_most(path, T::LARGEST) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        bytes => bytes.and_then(|bytes| decode(&bytes)).map(Some).map_err(|e| with_path(path, e)),
    }
}

/// Replaces the file at `path` by a rename, so that no reader sees half of it.
pub fn write<T: Format>(path: &Path, value: &T, durability: Durability) -> io::Result<()> {
    let bytes = encode(value)?;
    replace(path, durability, |out| out.write_all(&bytes).and_then(|()| out.write_all(b"\n")))
}

/// Does as [`write()`] does, for other users to read. The file has `mode` before it has its name.
pub fn publish<T: Format>(path: &Path, mode: u32, value: &T) -> io::Result<()> {
    let bytes = encode(value)?;
    replace_as(path, Some(mode), Durability::Cached, |out| out.write_all(&bytes))
}

/// Replaces `path` with what `fill` writes. Only the owner can read it.
pub fn replace(
    path: &Path,
    durability: Durability,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    replace_as(path, None, durability, fill)
}

fn replace_as(
    path: &Path,
    mode: Option<u32>,
    durability: Durability,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let temp = super::lock::unique_sibling(path);
    let written = (|| {
        let file = super::file::create_file(&temp, 0o600, u64::MAX)?;
        mode.iter().try_for_each(|mode| file.set_permissions(Permissions::from_mode(*mode)))?;
        let mut out = BufWriter::new(&file);
        fill(&mut out)?;
        out.flush()?;
        if durability == Durability::Synced {
            file.sync_data()?;
        }
        super::file::check_close(&file)?;
        fs::rename(&temp, path)
    })();
    written.map_err(|error| {
        fs::remove_file(&temp).ignore_error();
        with_path(path, error)
    })
}

/// Opens a log at its end. One that has lost an OST is begun anew.
pub fn open_to_extend(path: &Path) -> io::Result<File> {
    let create = || super::file::create_file(path, 0o600, u64::MAX);
    let opened = match crate::open_own(path) {
        Ok((mut file, status)) => file.seek(SeekFrom::Start(status.size)).map(|_| file),
        Err(error) if error.kind() == ErrorKind::NotFound => create(),
        Err(error) if error.kind() == ErrorKind::HostUnreachable => {
            fs::remove_file(path).and_then(|()| create())
        }
        Err(error) => Err(error),
    };
    opened.map_err(|error| with_path(path, error))
}

/// Creates `path` and its parents for the owner alone.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .map_err(|error| with_path(path, error))
}

/// Makes the names in `folder` survive a crash, where the file system can.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match File::open(folder).and_then(|folder| folder.sync_all()) {
        Err(error) if matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported) => {
            Ok(())
        }
        result => result,
    }
}

/// `error`, with `path` in its message.
pub fn with_path(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", printable(path)))
}

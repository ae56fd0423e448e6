//! A new folder that is filled under a hidden name. Its files have their final names in it from the
//! start, which saves a rename for each.
//!
//! A list beside it names the files that are durable. After a kill, the next copy removes the others and
//! publishes those of the rest that it brings too. All of this happens under the lock of the folder's final name.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use restage_base::IgnoreError;
use restage_lfs_ext::internal::{create_file, rename_new};
use restage_lfs_ext::{FileKind, FileStat, LockFile, open_own, temp_sibling};

use crate::protocol::local::make_folder;

/// The list begins with this line. A slash and a zero byte end each line. It is never synced: a name that
/// is lost only has its file copied again.
const HEADER: &[u8] = b"restage-synced 1";

pub(super) struct HiddenFolder {
    pub path: PathBuf,
    target: PathBuf,
    list: PathBuf,
}

impl HiddenFolder {
    fn of(target: &Path) -> Self {
        Self {
            path: temp_sibling(target, "new"),
            target: target.into(),
            list: temp_sibling(target, "synced"),
        }
    }

    /// Whether `target` is missing and gets many files, or somebody may have left something of it.
    pub(super) fn may_be_needed(target: &Path, has_many: bool) -> bool {
        target.file_name().is_some()
            && ((has_many && is_missing(target)) || LockFile::is_marked(target))
    }

    /// Makes the hidden folder if `target` is missing. Also tells whether `target` has just been
    /// salvaged from a killed copy, of which only the `wanted` files count.
    pub(super) fn begin(
        target: &Path,
        mode: Option<u32>,
        wanted: &HashSet<&Path>,
    ) -> (Option<Self>, bool) {
        let hidden = Self::of(target);
        let is_salvaged = hidden.salvage(wanted).unwrap_or(false);
        let is_list_gone = match fs::remove_file(&hidden.list) {
            Err(error) => error.kind() == ErrorKind::NotFound,
            Ok(()) => true,
        };
        let is_made = is_list_gone && is_missing(target) && make_folder(&hidden.path, mode).is_ok();
        (is_made.then_some(hidden), is_salvaged)
    }

    /// Notes that the files with these `names` are durable.
    pub(super) fn record<'a>(&self, names: impl Iterator<Item = &'a Path>) -> io::Result<()> {
        let mut list = match create_file(&self.list, 0o600, u64::MAX) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => open_own(&self.list)?.0,
            created => created?,
        };
        let is_new = io::Seek::seek(&mut list, io::SeekFrom::End(0))? == 0;
        let lines = is_new
            .then_some(HEADER)
            .into_iter()
            .chain(names.map(|name| name.as_os_str().as_bytes()));
        // The slash, which no name holds, shows that a name has not been cut short.
        list.write_all(&lines.flat_map(|line| [line, b"/\0"]).collect::<Vec<_>>().concat())
    }

    /// Publishes the files with these `names` and no others. Tells whether the folder is new, and gives
    /// the names that somebody else has taken or removed meanwhile, or that could not be moved.
    pub(super) fn publish<'a>(&self, names: &HashSet<&'a Path>) -> (bool, HashSet<&'a Path>) {
        let gone = self.keep_only(names);
        let is_renamed = gone.is_ok() && rename_new(&self.path, &self.target).is_ok();
        let mut refused = gone.unwrap_or_default();
        if !is_renamed {
            // A link there may lead anywhere.
            let is_folder =
                FileStat::of(&self.target).is_ok_and(|status| status.kind == FileKind::Folder);
            let is_moved = |name: &Path| {
                is_folder && rename_new(&self.path.join(name), &self.target.join(name)).is_ok()
            };
            refused.extend(names.iter().filter(|name| !is_moved(name)));
            self.keep_only(&HashSet::new()).and_then(|_| fs::remove_dir(&self.path)).ignore_error();
        }
        fs::remove_file(&self.list).ignore_error();
        (is_renamed, refused)
    }

    /// Gives those of `names` that are not there.
    fn keep_only<'a>(&self, names: &HashSet<&'a Path>) -> io::Result<HashSet<&'a Path>> {
        let mut gone = names.clone();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            if !gone.remove(Path::new(&entry.file_name())) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(gone)
    }

    fn salvage(&self, wanted: &HashSet<&Path>) -> io::Result<bool> {
        let status = FileStat::of(&self.path)?;
        if status.kind != FileKind::Folder || status.uid != rustix::process::geteuid().as_raw() {
            return Ok(false);
        }
        let mut list = Vec::new();
        open_own(&self.list).and_then(|(mut file, _)| file.read_to_end(&mut list)).ignore_error();
        let mut names = parse(&list);
        names.retain(|name| wanted.contains(name));
        if names.is_empty() {
            return self.keep_only(&names).and_then(|_| fs::remove_dir(&self.path)).map(|()| false);
        }
        Ok(self.publish(&names).0)
    }
}

fn is_missing(path: &Path) -> bool {
    FileStat::of(path).is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

/// Gives the names up to the first that a crash has damaged.
fn parse(list: &[u8]) -> HashSet<&Path> {
    let mut lines = list.split(|byte| *byte == 0).map_while(|line| line.strip_suffix(b"/"));
    if lines.next() != Some(HEADER) {
        return HashSet::new();
    }
    lines
        .map(OsStr::from_bytes)
        .filter(|name| crate::location::is_name(name))
        .map(Path::new)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_version_1_opens_and_a_name_that_is_cut_short_does_not_count() {
        let list = include_bytes!("../../../../tests/frozen/4/synced");
        assert_eq!(parse(list), ["a", "bc"].map(Path::new).into());
        assert_eq!(parse(&list[..list.len() - 3]), [Path::new("a")].into());
    }
}

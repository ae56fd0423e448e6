//! A repair makes a new file, so the damaged one's other names must be moved over to it.

use std::os::unix::fs::DirEntryExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use restage_base::{IgnoreError, counted};
use restage_lfs_ext::{FileStat, LockFile};

use super::replacement::temp_name_for;

/// Links to `path` those of `candidates`, and of the names in its folder, that are still the file
/// `old`. Tells if there are others.
pub(super) fn move_over(path: &Path, old: &FileStat, candidates: &[PathBuf]) -> Option<String> {
    if old.links < 2 {
        return None;
    }
    let siblings = fs::read_dir(path.parent()?).into_iter().flatten().flatten();
    let siblings = siblings.filter(|entry| entry.ino() == old.inode).map(|entry| entry.path());
    let is_old = |name: &PathBuf| {
        FileStat::of(name).is_ok_and(|now| (now.device, now.inode) == (old.device, old.inode))
    };
    let moved = candidates
        .iter()
        .cloned()
        .chain(siblings)
        .filter(is_old)
        .filter(|name| relink(path, name).is_ok())
        .count();
    let left = (old.links - 1).saturating_sub(moved as u64);
    (left > 0).then(|| {
        format!("the damaged file remains under {} elsewhere", counted(left, "other name"))
    })
}

fn relink(new: &Path, name: &Path) -> io::Result<()> {
    let _lock = LockFile::try_take(name)?.ok_or(io::ErrorKind::ResourceBusy)?;
    let temp = temp_name_for(name);
    fs::remove_file(&temp).ignore_error();
    fs::hard_link(new, &temp)?;
    fs::rename(&temp, name).inspect_err(|_| _ = fs::remove_file(&temp))
}

//! Each user's own folder in one that all may write to.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use nix::unistd::{Uid, User};
use restage_base::printable;

use crate::{FileKind, FileStat};

/// Root becomes this user on an NFS server that squashes it.
pub const NOBODY: u32 = 65_534;

/// Gives the name of user `uid`, or the number if it has none.
pub fn user_name(uid: u32) -> String {
    User::from_uid(Uid::from_raw(uid))
        .ok()
        .flatten()
        .map_or_else(|| uid.to_string(), |user| user.name)
}

/// Gives the folder of user `uid` in `parent`, which need not exist. It has the user's name.
/// Anyone can make a folder in `parent`, so it counts only if it is that user's. If somebody else has
/// taken the name, the folder is `NAME+1`, or has the next number that was free.
pub fn user_folder(parent: &Path, uid: u32) -> io::Result<PathBuf> {
    let name = user_name(uid);
    let folder = parent.join(&name);
    // A folder of the user's that others can write may hold their runs, so they have to mend it.
    let is_own = |folder: &PathBuf| {
        let is_owner = |owner| owner == uid || (uid, owner) == (0, NOBODY);
        FileStat::of(folder)
            .is_ok_and(|status| status.kind == FileKind::Folder && is_owner(status.uid))
    };
    let checked = |folder: PathBuf| match is_private_folder(&FileStat::of(&folder)?, uid) {
        true => Ok(folder),
        false => Err(io::Error::other(format!(
            "{} must be a folder that user {uid} owns and nobody else can write",
            printable(folder)
        ))),
    };
    if is_own(&folder) {
        return checked(folder);
    }
    let number = |entry: fs::DirEntry| {
        entry.file_name().to_str()?.strip_prefix(&name)?.strip_prefix('+')?.parse::<u64>().ok()
    };
    let taken: BTreeSet<_> =
        fs::read_dir(parent).into_iter().flatten().flatten().filter_map(number).collect();
    let numbered = |number: u64| parent.join(format!("{name}+{number}"));
    if let Some(own) = taken.iter().copied().map(numbered).find(is_own) {
        return checked(own);
    }
    // A parent that cannot be listed shows its names one by one.
    let mut candidates =
        [folder].into_iter().chain((1..).filter(|number| !taken.contains(number)).map(numbered));
    let found = candidates
        .find(|folder| FileStat::of(folder).is_err() || is_own(folder))
        .unwrap_or_default();
    if is_own(&found) { checked(found) } else { Ok(found) }
}

/// Gives this user's folder in `parent`, and makes it if it can, so that nobody else does before it is
/// used.
pub fn own_folder(parent: &Path) -> io::Result<PathBuf> {
    let uid = rustix::process::geteuid().as_raw();
    loop {
        let folder = user_folder(parent, uid)?;
        let is_own = || FileStat::of(&folder).is_ok_and(|status| is_private_folder(&status, uid));
        if is_own() {
            return Ok(folder);
        }
        match DirBuilder::new().mode(0o700).create(&folder) {
            Err(error)
                if error.kind() == ErrorKind::AlreadyExists && FileStat::of(&folder).is_ok() => {}
            Ok(()) if !is_own() => return fs::remove_dir(&folder).map(|()| folder),
            _ => return Ok(folder),
        }
    }
}

/// Whether `status` is that of a folder which user `uid` owns and nobody else can write.
pub fn is_private_folder(status: &FileStat, uid: u32) -> bool {
    status.kind == FileKind::Folder && status.uid == uid && status.mode & 0o022 == 0
}

//! Each user's own folder in one that all may write to.

use std::io;
use std::path::{Path, PathBuf};

use nix::unistd::{Uid, User};
use restage_base::printable;

use crate::{FileKind, FileStat};

/// Gives the name of user `uid`, or the number if it has none.
pub fn user_name(uid: u32) -> String {
    User::from_uid(Uid::from_raw(uid))
        .ok()
        .flatten()
        .map_or_else(|| uid.to_string(), |user| user.name)
}

/// Gives the folder of user `uid` in `parent`, which need not exist.
/// Anyone can make a folder in `parent`, so it counts only if it is that user's.
pub fn user_folder(parent: &Path, uid: u32) -> io::Result<PathBuf> {
    let folder = parent.join(user_name(uid));
    match FileStat::of(&folder) {
        Ok(status) if !is_private_folder(&status, uid) => Err(io::Error::other(format!(
            "{} must be a folder that user {uid} owns and nobody else can write",
            printable(folder)
        ))),
        _ => Ok(folder),
    }
}

/// Whether `status` is that of a folder which user `uid` owns and nobody else can write.
pub fn is_private_folder(status: &FileStat, uid: u32) -> bool {
    status.kind == FileKind::Folder && status.uid == uid && status.mode & 0o022 == 0
}

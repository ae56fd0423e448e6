//! Makes many new files durable at little cost, and gives them their names.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::LazyLock;

use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;

use super::file::{check_close, commit};
use super::lustre::mount::{FileSystem, Mount};
use super::stat::file_system_of_open;
use crate::FileStat;

/// Before Linux 5.8, `syncfs` succeeds even if a write has failed.
static SYNCFS_REPORTS_ERRORS: LazyLock<bool> = LazyLock::new(|| {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let numbers = release.split('.').take(2).map(|number| number.parse().unwrap_or(0));
    numbers.ge([5, 8])
});

/// Syncs all files of one file system at once.
#[derive(Debug)]
pub struct FileSystemSync(File);

impl FileSystemSync {
    /// Gives `None` unless that is known to be as good as a sync of each file. Lustre and FUSE, for
    /// example, do not pass it on to their servers.
    pub fn of(folder: &Path) -> Option<Self> {
        let folder = File::open(folder).ok()?;
        let is_local = matches!(file_system_of_open(&folder), Ok(FileSystem::Local));
        (is_local && *SYNCFS_REPORTS_ERRORS).then_some(Self(folder))
    }

    /// Fails if any write to the file system has failed since the last call.
    pub fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(&self.0)?)
    }
}

/// Does as [`commit`] does, for a file whose folder will be synced too. On Lustre that sync covers
/// what the MDT has of the file, which saves a request.
pub fn commit_before_folder(file: &File) -> io::Result<()> {
    match file_system_of_open(file)? {
        FileSystem::Lustre(_) => file.sync_data().and_then(|()| check_close(file)),
        _ => commit(file),
    }
}

/// Renames `from`, and fails with `AlreadyExists` if something has the name `to`. Lustre and NFS
/// cannot do that in one step, so there a name that appears within one request is still replaced.
pub fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    let renamed = match Mount::of(to.parent().unwrap_or(to)) {
        // Even a refusal would cost a request.
        Ok(Some(_)) => Err(Errno::INVAL),
        _ => rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE),
    };
    match renamed {
        Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => match FileStat::of(to) {
            Ok(_) => Err(ErrorKind::AlreadyExists.into()),
            Err(error) if error.kind() == ErrorKind::NotFound => fs::rename(from, to),
            Err(error) => Err(error),
        },
        renamed => Ok(renamed?),
    }
}

//! How much room a file system has.

use std::path::Path;

/// The size of a file system or a quota, and what is left of it, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    /// The most that it can hold.
    pub total: u64,
    /// What an unprivileged user may still write.
    pub free: u64,
}

impl Space {
    /// Gives `None` if the file system of `folder` does not tell, as many FUSE ones do not. The
    /// call may block.
    pub fn of_disk(folder: &Path) -> Option<Self> {
        let space = rustix::fs::statvfs(folder).ok().filter(|space| space.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(space.f_frsize);
        Some(Self { total: bytes(space.f_blocks), free: bytes(space.f_bavail) })
    }
}

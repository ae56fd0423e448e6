//! A file's kind, owner, size and time.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, FileType};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Folder,
    Link,
    /// A device, socket or pipe.
    Special,
}

/// A file time: seconds since 1970, and nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mtime(pub i64, pub u32);

impl Mtime {
    /// Whether a file that shows this time can be the one recorded at `recorded`. File systems and
    /// archivers round times to seconds or microseconds, and that is no edit.
    pub fn matches(self, recorded: Self) -> bool {
        self.0 == recorded.0 && (self.1 == 0 || self.1.abs_diff(recorded.1) < 1_000)
    }
}

impl From<Mtime> for SystemTime {
    fn from(Mtime(seconds, nanos): Mtime) -> Self {
        let span = Duration::from_secs(seconds.unsigned_abs());
        let whole =
            if seconds < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) };
        whole
            .and_then(|time| time.checked_add(Duration::from_nanos(nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    pub kind: Kind,
    pub size: u64,
    pub mtime: Mtime,
    pub ctime: Mtime,
    /// The permission bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u64,
    pub inode: u64,
    pub links: u64,
}

impl Status {
    /// Of `path` itself, even if it is a link.
    pub fn of(path: &Path) -> io::Result<Self> {
        Self::at(CWD, path, AtFlags::SYMLINK_NOFOLLOW)
    }

    /// Of what `path` leads to.
    pub fn of_target(path: &Path) -> io::Result<Self> {
        Self::at(CWD, path, AtFlags::empty())
    }

    pub fn of_open(file: &File) -> io::Result<Self> {
        Self::at(file, Path::new(""), AtFlags::EMPTY_PATH)
    }

    /// Whether this is the file that `earlier` described, with nothing written since.
    pub fn is_unchanged_since(&self, earlier: &Self) -> bool {
        (self.inode, self.size, self.mtime) == (earlier.inode, earlier.size, earlier.mtime)
    }

    // The widths of `stat`'s fields differ between architectures.
    #[allow(clippy::unnecessary_cast)]
    fn at(folder: impl AsFd, path: &Path, flags: AtFlags) -> io::Result<Self> {
        let stat = rustix::fs::statat(folder, path, flags)?;
        Ok(Self {
            kind: match FileType::from_raw_mode(stat.st_mode) {
                FileType::RegularFile => Kind::File,
                FileType::Directory => Kind::Folder,
                FileType::Symlink => Kind::Link,
                _ => Kind::Special,
            },
            size: stat.st_size as u64,
            mtime: Mtime(stat.st_mtime as i64, stat.st_mtime_nsec as u32),
            ctime: Mtime(stat.st_ctime as i64, stat.st_ctime_nsec as u32),
            mode: stat.st_mode & 0o7777,
            uid: stat.st_uid,
            gid: stat.st_gid,
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            links: stat.st_nlink as u64,
        })
    }
}

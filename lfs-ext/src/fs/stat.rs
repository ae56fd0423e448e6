//! A file's kind, owner, size and time, from calls that do not block on a lost OST.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, FileType, StatxFlags, StatxTimestamp};
use serde::{Deserialize, Serialize};

use super::file::path_of_open;
use super::lustre::guard::Guard;
use super::lustre::mount::FileSystem;
use crate::layout::LAYOUT;
use crate::real_path;

/// What kind of thing has a name in a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    /// It is a regular file.
    File,
    /// It is a folder.
    Folder,
    /// It is a symbolic link.
    Link,
    /// A device, socket or pipe.
    Special,
}

impl FileKind {
    /// Gives the kind of what `path` leads to, if it leads to anything.
    pub fn of(path: &Path) -> Option<Self> {
        FileStat::of_target(path).ok().map(|status| status.kind)
    }
}

/// A file time: seconds since 1970, and nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mtime(pub i64, pub u32);

impl Mtime {
    /// Tells how long ago it was. A time in the future, as from another host's clock, has no age.
    #[doc(hidden)]
    pub fn age(self) -> Duration {
        SystemTime::from(self).elapsed().unwrap_or_default()
    }

    /// Tells how long a sign of life with this time has been the last. No host's clock is as far ahead
    /// as ten minutes, so a later time is no sign of life, and must not count for ever.
    #[doc(hidden)]
    pub fn silence(self) -> Duration {
        match SystemTime::from(self).elapsed() {
            Err(ahead) if ahead.duration() > Duration::from_secs(600) => Duration::MAX,
            elapsed => elapsed.unwrap_or_default(),
        }
    }

    /// Whether a file that shows this time can be the one recorded at `recorded`. File systems and
    /// archivers round times to seconds or microseconds, and that is no edit.
    pub fn matches(self, recorded: Self) -> bool {
        self.0 == recorded.0 && (self.1 == 0 || self.1.abs_diff(recorded.1) < 1_000)
    }

    /// Does the same, but a time that has lost its fraction of a second is not enough. Whatever
    /// came over SFTP or out of an archive within that second would show it too.
    #[doc(hidden)]
    pub fn is_exactly(self, recorded: Self) -> bool {
        self.0 == recorded.0 && self.1.abs_diff(recorded.1) < 1_000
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

/// What `stat` says of a file, found out without waiting for a lost OST.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileStat {
    /// It is this kind of thing.
    pub kind: FileKind,
    /// It has this many bytes, unless it is damaged.
    pub size: u64,
    /// The room that it takes.
    pub stored: u64,
    /// It was last read at this time.
    pub atime: Mtime,
    /// Its content was last written at this time.
    pub mtime: Mtime,
    /// Its inode was last changed at this time.
    pub ctime: Mtime,
    /// The permission bits.
    pub mode: u32,
    /// This user owns it.
    pub uid: u32,
    /// It belongs to this group.
    pub gid: u32,
    /// This number stands for its file system, on this host.
    pub device: u64,
    /// This number stands for it in its file system.
    pub inode: u64,
    /// It has this many names.
    pub links: u64,
    /// It has an object on a lost OST. Size and times are then the MDT's, and the size may lag.
    pub is_damaged: bool,
}

impl FileStat {
    /// Describes `path` itself, even if it is a link.
    pub fn of(path: &Path) -> io::Result<Self> {
        let layout = || xattr::get(path, LAYOUT);
        Self::at(CWD, path, AtFlags::SYMLINK_NOFOLLOW, || folder_near(path, false), layout)
    }

    /// Does as [`of`](Self::of) does for `name` in the open `folder`, which is at `path`.
    #[doc(hidden)]
    pub fn of_entry(folder: &File, path: &Path, name: &Path) -> io::Result<Self> {
        let cached = Self::ask(folder, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_DONT_SYNC)?;
        match FileSystem::of(cached.device, || Ok(path.into()))? {
            FileSystem::Local => Ok(cached),
            _ => Self::of(&path.join(name)),
        }
    }

    /// Describes what `path` leads to.
    pub fn of_target(path: &Path) -> io::Result<Self> {
        let layout = || xattr::get_deref(path, LAYOUT);
        Self::at(CWD, path, AtFlags::empty(), || folder_near(path, true), layout)
    }

    /// Describes a file that is open.
    pub fn of_open(file: &File) -> io::Result<Self> {
        let layout = || xattr::FileExt::get_xattr(file, LAYOUT);
        Self::at(file, Path::new(""), AtFlags::EMPTY_PATH, || folder_of_open(file), layout)
    }

    /// Whether this is the file that `earlier` described, with nothing written since.
    pub fn is_unchanged_since(&self, earlier: &Self) -> bool {
        let is_size_known = !self.is_damaged && !earlier.is_damaged;
        (self.inode, self.mtime) == (earlier.inode, earlier.mtime)
            && (self.size == earlier.size || !is_size_known)
    }

    fn at(
        start: impl AsFd,
        path: &Path,
        flags: AtFlags,
        folder: impl FnOnce() -> io::Result<PathBuf>,
        layout: impl FnOnce() -> io::Result<Option<Vec<u8>>>,
    ) -> io::Result<Self> {
        let cached = Self::ask(&start, path, flags | AtFlags::STATX_DONT_SYNC)?;
        let folder = || {
            if cached.kind == FileKind::Folder && path != Path::new("") {
                Ok(path.into())
            } else {
                folder()
            }
        };
        match FileSystem::of(cached.device, folder)? {
            FileSystem::Local => Ok(cached),
            FileSystem::Lustre(mount)
                if cached.kind == FileKind::File
                    && !Guard::new(mount.clone(), layout()?).allows_stat()? =>
            {
                Ok(Self { is_damaged: true, ..cached })
            }
            _ => Self::ask(&start, path, flags),
        }
    }

    fn ask(start: impl AsFd, path: &Path, flags: AtFlags) -> io::Result<Self> {
        let stat = match rustix::fs::statx(&start, path, flags, StatxFlags::BASIC_STATS) {
            Err(rustix::io::Errno::NOSYS) => return Self::without_statx(start, path, flags),
            stat => stat?,
        };
        let time = |time: StatxTimestamp| Mtime(time.tv_sec, time.tv_nsec);
        Ok(Self {
            kind: kind(stat.stx_mode.into()),
            size: stat.stx_size,
            stored: stat.stx_blocks.saturating_mul(512),
            atime: time(stat.stx_atime),
            mtime: time(stat.stx_mtime),
            ctime: time(stat.stx_ctime),
            mode: u32::from(stat.stx_mode) & 0o7777,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            device: rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor),
            inode: stat.stx_ino,
            links: stat.stx_nlink.into(),
            is_damaged: false,
        })
    }

    // Before Linux 4.11. The widths of `stat`'s fields differ between architectures.
    #[allow(clippy::unnecessary_cast)]
    fn without_statx(start: impl AsFd, path: &Path, flags: AtFlags) -> io::Result<Self> {
        let stat = rustix::fs::statat(start, path, flags - AtFlags::STATX_DONT_SYNC)?;
        Ok(Self {
            kind: kind(stat.st_mode),
            size: stat.st_size as u64,
            stored: (stat.st_blocks as u64).saturating_mul(512),
            atime: Mtime(stat.st_atime as i64, stat.st_atime_nsec as u32),
            mtime: Mtime(stat.st_mtime as i64, stat.st_mtime_nsec as u32),
            ctime: Mtime(stat.st_ctime as i64, stat.st_ctime_nsec as u32),
            mode: stat.st_mode & 0o7777,
            uid: stat.st_uid,
            gid: stat.st_gid,
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            links: stat.st_nlink as u64,
            is_damaged: false,
        })
    }
}

fn kind(mode: u32) -> FileKind {
    match FileType::from_raw_mode(mode) {
        FileType::RegularFile => FileKind::File,
        FileType::Directory => FileKind::Folder,
        FileType::Symlink => FileKind::Link,
        _ => FileKind::Special,
    }
}

pub(crate) fn device_of(path: &Path) -> io::Result<u64> {
    Ok(FileStat::ask(CWD, path, AtFlags::STATX_DONT_SYNC)?.device)
}

pub(crate) fn file_system_of_open(file: &File) -> io::Result<FileSystem> {
    let device =
        FileStat::ask(file, Path::new(""), AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC)?.device;
    FileSystem::of(device, || folder_of_open(file))
}

/// `path` if it is a folder, else the folder that holds it or, with `follows`, what it leads to.
pub(crate) fn folder_near(path: &Path, follows: bool) -> io::Result<PathBuf> {
    let path = if follows { real_path(path)? } else { std::path::absolute(path)? };
    let is_folder =
        follows && FileStat::ask(CWD, &path, AtFlags::STATX_DONT_SYNC)?.kind == FileKind::Folder;
    Ok(path.parent().filter(|_| !is_folder).unwrap_or(&path).into())
}

fn folder_of_open(file: &File) -> io::Result<PathBuf> {
    let path = path_of_open(file)?;
    let exists = |folder: &&Path| folder.is_absolute() && device_of(folder).is_ok();
    Ok(path.ancestors().skip(1).find(exists).unwrap_or(Path::new("/")).into())
}

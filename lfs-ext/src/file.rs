//! Opens files in folders where others may have put anything.

use std::fs::{File, FileTimes};
use std::io::{self, ErrorKind, Read};
use std::num::NonZeroU64;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::fs::{Advice, AtFlags, CWD, Mode, OFlags, Timespec, Timestamps, UTIME_NOW};

use crate::lustre::{Guard, outage};
use crate::{ByteRange, Kind, Mtime, Status};

/// Opens a regular file for reading. Anything else is refused, as is a file on a lost OST, and
/// a pipe does not block.
pub fn open_regular(path: &Path) -> io::Result<(File, Status)> {
    open(path, OFlags::RDONLY)
}

/// Opens a work file for reading and writing, if it is this user's own and has no other name.
pub fn open_own(path: &Path) -> io::Result<(File, Status)> {
    let (file, status) = open(path, OFlags::RDWR | OFlags::NOFOLLOW)?;
    if status.uid != rustix::process::geteuid().as_raw() || status.links != 1 {
        return Err(io::Error::new(ErrorKind::PermissionDenied, "it is not this user's own"));
    }
    Ok((file, status))
}

fn open(path: &Path, flags: OFlags) -> io::Result<(File, Status)> {
    let (file, status) = open_any(path, flags)?;
    if status.is_damaged {
        return Err(outage(&Guard::of(&file)?.lost(std::time::Duration::MAX)?));
    }
    Ok((file, status))
}

/// A damaged file too.
pub(crate) fn open_any(path: &Path, flags: OFlags) -> io::Result<(File, Status)> {
    let flags = flags | OFlags::CLOEXEC | OFlags::NOCTTY;
    let file = match rustix::fs::open(path, flags | OFlags::NONBLOCK, Mode::empty()) {
        // Someone holds a lease on it, which a blocking open waits out.
        Err(rustix::io::Errno::WOULDBLOCK) => rustix::fs::open(path, flags, Mode::empty()),
        result => result,
    };
    let file = File::from(file?);
    let status = Status::of_open(&file)?;
    if status.kind != Kind::File {
        return Err(io::Error::new(ErrorKind::InvalidInput, "not a regular file"));
    }
    Ok((file, status))
}

/// The content of a small file, opened as by [`open_regular`].
pub fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let (file, status) = open_regular(path)?;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(status.size as usize)?;
    file.take(status.size).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// From `/proc` or `/sys`, where sizes mean nothing.
pub fn read_kernel_file(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Without links. The C library's way may `stat` the file.
pub fn real_path(path: &Path) -> io::Result<PathBuf> {
    path_of_open(&rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
}

pub(crate) fn path_of_open(file: &impl AsRawFd) -> io::Result<PathBuf> {
    std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))
}

/// Gives an input the present time, so that a scratch purge spares it, and tells what was stored.
pub fn freshen(file: &File) -> io::Result<Mtime> {
    // Set by hand, as a network file system would change it when it writes back.
    let set = |time| {
        file.set_times(FileTimes::new().set_modified(time).set_accessed(time))?;
        Status::of_open(file).map(|status| status.mtime)
    };
    match set(SystemTime::now())? {
        // Where times are whole seconds, an edit within this second would not show.
        Mtime(seconds, 0) => set(Mtime(seconds - 1, 0).into()),
        exact => Ok(exact),
    }
}

/// Sets the times of a file or a link to the present, which anyone who may write to it can.
pub fn touch(path: &Path) {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    let times = Timestamps { last_access: now, last_modification: now };
    let _ = rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW);
}

/// Starts freshly written bytes on their way to the disk, without waiting for them.
pub fn start_write_back(file: &File, range: ByteRange) {
    // Linux answers this advice by writing dirty pages, and keeps them until they are clean.
    if let Some(length) = NonZeroU64::new(range.length).filter(|length| length.get() >= 512 << 10) {
        let _ = rustix::fs::fadvise(file, range.offset, Some(length), Advice::DontNeed);
    }
}

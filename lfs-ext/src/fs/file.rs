//! Opens files in folders where others may have put anything.

use std::fs::{File, FileTimes};
use std::io::{self, ErrorKind, Read};
use std::num::NonZeroU64;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use restage_base::{ByteRange, IgnoreError};
use rustix::fs::{Advice, AtFlags, CWD, Mode, OFlags, Timespec, Timestamps, UTIME_NOW};

use super::lustre::guard::{Guard, outage};
use crate::{FileKind, FileStat, Mtime};

/// Opens a regular file for reading. Anything else is refused, as is a file on a lost OST, and
/// a pipe does not block.
pub fn open_regular(path: &Path) -> io::Result<(File, FileStat)> {
    open(path, OFlags::RDONLY)
}

/// Opens a work file for reading and writing, if it is this user's own and has no other name.
pub fn open_own(path: &Path) -> io::Result<(File, FileStat)> {
    let (file, status) = open(path, OFlags::RDWR | OFlags::NOFOLLOW)?;
    if status.uid != rustix::process::geteuid().as_raw() || status.links != 1 {
        return Err(io::Error::new(ErrorKind::PermissionDenied, "it is not this user's own"));
    }
    Ok((file, status))
}

fn open(path: &Path, flags: OFlags) -> io::Result<(File, FileStat)> {
    let (file, status) = open_any(path, flags)?;
    if status.is_damaged {
        return Err(outage(&Guard::of(&file)?.lost(std::time::Duration::MAX)?));
    }
    Ok((file, status))
}

/// Opens a file even if it is damaged.
pub(crate) fn open_any(path: &Path, flags: OFlags) -> io::Result<(File, FileStat)> {
    let flags = flags | OFlags::CLOEXEC | OFlags::NOCTTY;
    let file = match rustix::fs::open(path, flags | OFlags::NONBLOCK, Mode::empty()) {
        // Someone holds a lease on it, which a blocking open waits out.
        Err(rustix::io::Errno::WOULDBLOCK) => rustix::fs::open(path, flags, Mode::empty()),
        result => result,
    };
    let file = File::from(file?);
    let status = FileStat::of_open(&file)?;
    if status.kind != FileKind::File {
        return Err(io::Error::new(ErrorKind::InvalidInput, "not a regular file"));
    }
    Ok((file, status))
}

/// Gives the content of a small file, opened as by [`open_regular`].
pub fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let (file, status) = open_regular(path)?;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(status.size as usize)?;
    file.take(status.size).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Reads a file in `/proc` or `/sys`, where sizes mean nothing.
pub fn read_kernel_file(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Resolves the links in `path`. The C library's way may `stat` the file.
pub fn real_path(path: &Path) -> io::Result<PathBuf> {
    path_of_open(&rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
}

pub(crate) fn path_of_open(file: &impl AsRawFd) -> io::Result<PathBuf> {
    std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))
}

/// Gives an input the present time, so that a scratch purge spares it, and tells what was stored.
pub fn set_mtime_now(file: &File) -> io::Result<Mtime> {
    // Set by hand, as a network file system would change it when it writes back.
    let set = |time| {
        file.set_times(FileTimes::new().set_modified(time).set_accessed(time))?;
        FileStat::of_open(file).map(|status| status.mtime)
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
    rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).ignore_error();
}

/// Fails if closing `file` would. Network file systems may report a full disk or quota only then,
/// and dropping a `File` discards that error.
pub fn check_close(file: &File) -> io::Result<()> {
    // Each close of a descriptor flushes the file, so a duplicate tells what the original would.
    Ok(nix::unistd::close(file.try_clone()?)?)
}

/// Makes what was written to `file` durable. Only after this may it replace another file.
pub fn commit(file: &File) -> io::Result<()> {
    file.sync_all()?;
    check_close(file)
}

/// Whether a process is known to have `file` open for writing. Only this host's are seen.
pub fn has_writer(file: &File) -> bool {
    use nix::libc::{EAGAIN, F_RDLCK, F_SETLEASE, F_UNLCK, SIGURG, c_int, fcntl};
    const F_SETSIG: c_int = 10;
    // NFS and SMB refuse a lease for reasons of their own.
    const REFUSING: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];
    if rustix::fs::fstatfs(file).is_ok_and(|system| REFUSING.contains(&(system.f_type as u32))) {
        return false;
    }
    // SAFETY: these commands take a number and touch no memory, and `file` stays open.
    #[allow(unsafe_code)]
    let control = |command, value: c_int| unsafe { fcntl(file.as_raw_fd(), command, value) };
    // A writer that came during the lease would end this process with SIGIO. SIGURG is ignored.
    if control(F_SETSIG, SIGURG) != 0 {
        return false;
    }
    // The kernel grants a read lease only on a file that has no writer.
    let is_refused = control(F_SETLEASE, F_RDLCK) != 0
        && io::Error::last_os_error().raw_os_error() == Some(EAGAIN);
    control(F_SETLEASE, F_UNLCK);
    is_refused
}

/// `path` without links, as far as it exists. The rest is appended as it is written.
pub fn real_prefix(path: &Path) -> PathBuf {
    let real = |start: &Path| Some(real_path(start).ok()?.join(path.strip_prefix(start).ok()?));
    path.ancestors().find_map(real).unwrap_or_else(|| path.into()).components().collect()
}

/// Starts freshly written bytes on their way to the disk, without waiting for them.
pub fn start_write_back(file: &File, range: ByteRange) {
    // Linux answers this advice by writing dirty pages, and keeps them until they are clean.
    if let Some(length) = NonZeroU64::new(range.length).filter(|length| length.get() >= 512 << 10) {
        rustix::fs::fadvise(file, range.offset, Some(length), Advice::DontNeed).ignore_error();
    }
}

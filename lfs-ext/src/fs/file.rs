//! Opens files in folders where others may have put anything.

use std::fs::{self, File, FileTimes, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::num::NonZeroU64;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use restage_base::{ByteRange, IgnoreError, Size};
use rustix::fs::{Advice, AtFlags, CWD, Mode, OFlags, Timespec, Timestamps, UTIME_NOW};

use super::lustre::create::{Shape, Striping, create};
use super::lustre::guard::{Guard, STAT_AGE, outage};
use super::lustre::mount::{FileSystem, Mount};
use super::stat::file_system_of_open;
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
    read_at_most(path, u64::MAX)
}

/// Does as [`read_file`] does, but refuses a file of more than `limit` bytes.
pub fn read_at_most(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let (file, status) = open_regular(path)?;
    if status.size > limit {
        return Err(too_large(status.size, limit));
    }
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(status.size as usize)?;
    file.take(status.size).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(crate) fn too_large(size: u64, limit: u64) -> io::Error {
    let reason = format!("it has {}, and the limit is {}", Size(size), Size(limit));
    io::Error::new(ErrorKind::FileTooLarge, reason)
}

/// Creates a file that must not exist yet, with no stripe on a lost OST. `size` is the most that will
/// be written.
pub fn create_file(path: &Path, mode: u32, size: u64) -> io::Result<File> {
    create(path, mode, Shape::default(), size)
}

/// Does as `std::fs::write` does. During an outage a file that is there is replaced, as it may have a
/// stripe on the lost OST, or get one.
pub fn write_file(path: &Path, content: &[u8]) -> io::Result<()> {
    let size = content.len() as u64;
    let mut file = match FileStat::of_target(path) {
        Ok(status) if status.kind == FileKind::File && is_in_outage(path, &status) => {
            let path = real_path(path)?;
            fs::remove_file(&path)?;
            create_file(&path, status.mode | 0o600, size)?
        }
        Ok(_) => OpenOptions::new().write(true).truncate(true).open(path)?,
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        Err(_) => match fs::read_link(path) {
            Ok(target) => return write_file(&path.with_file_name("").join(target), content),
            Err(_) => create_file(path, 0o666, size)?,
        },
    };
    file.write_all(content)?;
    check_close(&file)
}

fn is_in_outage(path: &Path, status: &FileStat) -> bool {
    let lost = || Some(Mount::of(path).ok()??.probe(STAT_AGE).ok()?.lost);
    status.is_damaged || lost().is_some_and(|lost| !lost.is_empty())
}

/// Opens a log to which several processes may append. One that has lost an OST is begun anew.
pub fn open_to_append(path: &Path) -> io::Result<File> {
    if FileStat::of(path).is_ok_and(|status| status.is_damaged) {
        fs::remove_file(path)?;
    }
    // Appending to a progressive layout fails, and appending to several stripes is slow.
    match create(path, 0o666, Shape::Asked(Striping { count: Some(1), size: None }), u64::MAX) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => OpenOptions::new().append(true).open(path),
    }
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

/// Turns a refusal to set a time or a mode into `false`. Some shares have one owner for all files, or no
/// such calls, and the file is good without them.
pub fn if_allowed(result: io::Result<()>) -> io::Result<bool> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match result {
        Err(error) if matches!(error.kind(), PermissionDenied | Unsupported | InvalidInput) => {
            Err::<(), _>(error).ignore_error();
            Ok(false)
        }
        result => result.map(|()| true),
    }
}

/// Gives an input the present time, so that a scratch purge spares it, and tells what was stored.
pub fn set_mtime_now(file: &File) -> io::Result<Mtime> {
    // It is set by hand, as a network file system would change it when it writes back.
    let set =
        |time| if_allowed(file.set_times(FileTimes::new().set_modified(time).set_accessed(time)));
    let stored = || FileStat::of_open(file).map(|status| status.mtime);
    let written_back = || file.sync_data().and_then(|()| stored());
    let now = SystemTime::now();
    let is_on_lustre = matches!(file_system_of_open(file)?, FileSystem::Lustre(_));
    let seconds = match is_on_lustre {
        // Trying it out would cost several requests.
        true => now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs() as i64,
        false if !set(now)? => return written_back(),
        false => match stored()? {
            Mtime(seconds, 0) => seconds,
            exact => return Ok(exact),
        },
    };
    // Where times are whole seconds, an edit within this second would not show.
    let earlier = Mtime(seconds - 1, 0);
    match set(earlier.into())? {
        false => written_back(),
        true if is_on_lustre => Ok(earlier),
        true => stored(),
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

//! Opens files in folders where others may have put anything.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::path::Path;

use rustix::fs::{Advice, Mode, OFlags};

use crate::{ByteRange, Kind, Status};

/// Opens a regular file for reading. Anything else is refused, and a pipe does not block.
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
    rustix::fs::fcntl_setfl(&file, OFlags::empty())?;
    Ok((file, status))
}

/// Starts freshly written bytes on their way to the disk, without waiting for them.
pub fn start_write_back(file: &File, range: ByteRange) {
    // Linux answers this advice by writing dirty pages, and keeps them until they are clean.
    if let Some(length) = NonZeroU64::new(range.length).filter(|length| length.get() >= 512 << 10) {
        let _ = rustix::fs::fadvise(file, range.offset, Some(length), Advice::DontNeed);
    }
}

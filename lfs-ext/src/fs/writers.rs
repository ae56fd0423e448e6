//! Finds out whether a program has a file open for writing. On Lustre the MDS knows of every client's
//! writers. Elsewhere only this host's are seen.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::OFlags;

use super::file::open_any;
use super::lustre::ioctl;
use super::lustre::mount::Mount;
use crate::FileStat;

/// An open file that had no writer when it was opened.
#[derive(Debug)]
pub(crate) struct Unwritten {
    pub file: File,
    pub status: FileStat,
    /// The file is open for writing, and the MDS reports any further writer.
    pub is_leased: bool,
}

impl Unwritten {
    /// Opens a regular file, and fails with `ResourceBusy` if it has a writer.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        // A lease takes the right to write. A read-only file can only have a writer from before it was.
        if Mount::of(path)?.is_some()
            && let Ok((file, _)) = open_any(path, OFlags::RDWR | OFlags::NOFOLLOW)
        {
            match ioctl::take_write_lease(&file) {
                // A writer's time reaches the MDS only with its close, which may have come just now.
                Ok(()) => {
                    return Ok(Self { status: FileStat::of_open(&file)?, file, is_leased: true });
                }
                Err(error) if error.kind() == ErrorKind::ResourceBusy => return Err(busy()),
                Err(error) => {
                    tracing::info!("no lease on {}: {error}", restage_base::printable(path))
                }
            }
        }
        let (file, status) = open_any(path, OFlags::NOFOLLOW)?;
        confirm_unwritten(&file, false)?;
        Ok(Self { file, status, is_leased: false })
    }
}

/// Fails if a file from [`Unwritten::open`] has got a writer since.
pub(crate) fn confirm_unwritten(file: &File, is_leased: bool) -> io::Result<()> {
    let is_written =
        if is_leased { !ioctl::holds_write_lease(file) } else { has_local_writer(file) };
    if is_written { Err(busy()) } else { Ok(()) }
}

/// Whether a program is known to have the regular file at `path` open for writing.
pub fn has_writer(path: &Path) -> io::Result<bool> {
    match Unwritten::open(path) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => Ok(true),
        opened => opened.map(|_| false),
    }
}

fn busy() -> io::Error {
    io::Error::new(ErrorKind::ResourceBusy, "a program has it open for writing")
}

/// Whether a process on this host is known to have `file` open for writing.
fn has_local_writer(file: &File) -> bool {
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

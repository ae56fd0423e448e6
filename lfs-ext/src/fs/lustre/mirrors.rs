//! Brings a new file's mirrors in sync. A write goes to one mirror and leaves the others stale, and a
//! stale mirror saves nothing when an OST is lost.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::libc;

use super::guard::{Guard, STAT_AGE, refuse};
use super::mount::Mount;
use crate::layout::LAYOUT;
use crate::layout::decode::{IS_NEVER_SYNCED, IS_PARITY};

/// Syncs the mirrors of `file`, which has the hidden name `path` and all of its content. If it has
/// any, it is open only for reading afterwards, and its time may have changed. Gives the reason if
/// they stay stale, which leaves the file right. After an error it must not be used.
pub fn sync_mirrors(file: &File, path: &Path) -> io::Result<Option<String>> {
    let guard = Guard::of(file)?;
    let components = || guard.layout().into_iter().flat_map(|layout| &layout.components);
    let stale: BTreeSet<_> = components()
        .filter(|component| {
            component.is_stale && component.flags & (IS_PARITY | IS_NEVER_SYNCED) == 0
        })
        .map(|component| component.mirror)
        .collect();
    if stale.is_empty() {
        return Ok(None);
    }
    guard.check_all()?;
    crate::fs::file::commit(file)?;
    // `lfs` takes a lease, which any other descriptor on this client is in the way of.
    redirect(file, &File::open("/dev/null")?)?;
    let written = components().map(|component| component.mirror).find(|id| !stale.contains(id));
    let synced = resync(path, written, &stale);
    redirect(file, &crate::open_regular(path)?.0)?;
    synced
}

/// Copies the mirror that was `written` to those that are `stale`.
fn resync(path: &Path, written: Option<u16>, stale: &BTreeSet<u16>) -> io::Result<Option<String>> {
    let lfs = |verb: &str, mirror: Option<u16>| {
        let mut command = Command::new("lfs");
        command.args(["mirror", verb]).args(mirror.map(|id| format!("-N{id}")));
        command.arg(Path::new(".").join(path));
        // One that waits for a lost OST is left behind, and must hold no pipe of ours.
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        command
    };
    let is_synced = match lfs("resync", None).spawn() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return Ok(Some("its further mirrors are stale, as there is no lfs in PATH".into()));
        }
        resync => succeeds(resync?, path)?,
    };
    if !is_synced {
        return Ok(Some("its further mirrors are stale, as `lfs mirror resync` has failed".into()));
    }
    let is_verified = || succeeds(lfs("verify", None).spawn()?, path);
    if is_verified()? {
        return Ok(None);
    }
    // A resync skips what the OSTs call holes, and calls the mirror current even if they are wrong.
    for &mirror in stale {
        let mut read = lfs("read", written).stdout(Stdio::piped()).spawn()?;
        let content = read.stdout.take().ok_or(ErrorKind::BrokenPipe)?;
        let write = lfs("write", Some(mirror)).stdin(content).spawn()?;
        if !(succeeds(write, path)? & succeeds(read, path)?) {
            break;
        }
    }
    match is_verified()? {
        true => Ok(None),
        false => Err(io::Error::other("its mirrors differ after `lfs mirror resync`")),
    }
}

/// Closes what `file` has open, and gives it what `other` has.
fn redirect(file: &File, other: &File) -> io::Result<()> {
    // SAFETY: both descriptors are open, and stay so.
    #[allow(unsafe_code)]
    let result = unsafe { libc::dup3(other.as_raw_fd(), file.as_raw_fd(), libc::O_CLOEXEC) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Waits for `child`, unless the file at `path` loses an OST.
fn succeeds(mut child: Child, path: &Path) -> io::Result<bool> {
    let mount = Mount::of(path)?.ok_or(ErrorKind::NotFound)?;
    let mut pause = Duration::from_millis(2);
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status.success());
        }
        refuse(&Guard::new(mount.clone(), xattr::get(path, LAYOUT)?).lost(STAT_AGE)?)?;
        std::thread::sleep(pause);
        pause = (pause * 2).min(STAT_AGE / 4);
    }
}

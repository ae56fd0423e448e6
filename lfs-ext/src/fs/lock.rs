//! The right to replace one file, held by one process on one host at a time.
//!
//! `flock` is off or local to one host on many Lustre and NFS mounts. Creating a symbolic link is
//! atomic on all of them, so a lock is a link beside the file that names its holder. The holder
//! touches it regularly, which is how other hosts tell that it lives.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, Once};
use std::time::Duration;

use restage_base::IgnoreError;
use rustix::io::Errno;

use crate::{FileStat, ProcessId, touch};

const PREFIX: &str = ".restage-";
const HEARTBEAT: Duration = Duration::from_secs(10);
/// Longer than NFS caches attributes, plus a heartbeat and some difference between clocks.
const ABANDONED_AFTER: Duration = Duration::from_secs(120);

/// Gives the name of a hidden sibling of `file` that serves to replace it. Its length does not
/// depend on the file's name, which may already be as long as a name can be.
pub fn temp_sibling(file: &Path, extension: &str) -> PathBuf {
    let name = blake3::hash(file.file_name().unwrap_or_default().as_bytes());
    file.with_file_name(format!("{PREFIX}{}.{extension}", &name.to_hex()[..20]))
}

/// Gives a hidden sibling of `file` whose name no other call gives, on any host.
pub fn unique_sibling(file: &Path) -> PathBuf {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    let clock = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().subsec_nanos();
    temp_sibling(file, &format!("{}-{}-{clock}", std::process::id(), SERIAL.fetch_add(1, Relaxed)))
}

/// Whether `name` is one that [`temp_sibling`] gives.
pub fn is_temp_file(name: &OsStr) -> bool {
    let rest = name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.split_once('.'));
    rest.is_some_and(|(hash, _)| hash.len() == 20 && hash.bytes().all(|b| b.is_ascii_hexdigit()))
}

/// Ends when dropped.
#[derive(Debug)]
pub struct LockFile {
    link: PathBuf,
    is_released: AtomicBool,
}

impl LockFile {
    /// Whether a process that is alive, or has not been silent for long, holds the lock of `file`.
    #[doc(hidden)]
    pub fn is_held(file: &Path) -> io::Result<bool> {
        match is_abandoned(&temp_sibling(file, "lock"), None) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            answer => Ok(!answer?),
        }
    }

    /// Whether `process` has the lock of `file`. If that runs on another host, this also shows that both
    /// hosts see the same folder.
    #[doc(hidden)]
    pub fn is_held_by(file: &Path, process: &ProcessId) -> bool {
        holder(&temp_sibling(file, "lock")).is_ok_and(|holder| holder.as_ref() == Some(process))
    }

    /// Locks `file`, or gives `None` while a living process holds its lock.
    pub fn try_take(file: &Path) -> io::Result<Option<Self>> {
        Self::take(file, None)
    }

    /// Does as [`try_take`](Self::try_take) does, and also takes the lock from a holder that is
    /// stopped or stuck. It suits work in which two processes at once do no harm, and many may be
    /// waiting.
    pub fn try_take_if_silent(file: &Path, silence: Duration) -> io::Result<Option<Self>> {
        Self::take(file, Some(silence))
    }

    fn take(file: &Path, silence: Option<Duration>) -> io::Result<Option<Self>> {
        let link = temp_sibling(file, "lock");
        loop {
            match create_own(&link) {
                Ok(()) => return Ok(Some(Self::keep_alive(link))),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(error),
            }
            if clear_leftover(&link)? {
                continue;
            }
            match is_abandoned(&link, silence) {
                Ok(false) => return Ok(None),
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                result => result?,
            };
            // Of two processes that find it abandoned, the slower would remove the faster one's
            // new lock. So removing a lock takes a lock on it, and a second look.
            let Some(_removal) = Self::take(&link, silence)? else { return Ok(None) };
            if is_abandoned(&link, silence).unwrap_or(false) {
                remove(&link)?;
            }
        }
    }

    /// Whether anyone, alive or dead, has left a lock on `file`.
    pub fn is_marked(file: &Path) -> bool {
        FileStat::of(&temp_sibling(file, "lock")).is_ok()
    }

    /// Fails if this process was stopped for so long that another host took the lock over.
    pub fn confirm(&self) -> io::Result<()> {
        if self.is_released.load(Ordering::SeqCst) {
            return Err(io::Error::other("the work on it was given up"));
        }
        match holder(&self.link)? {
            Some(holder) if holder == *ProcessId::current() => Ok(()),
            Some(holder) => Err(io::Error::other(format!("{holder} has taken the file over"))),
            None => Err(io::Error::other("another process has taken the file over")),
        }
    }

    /// Ends the lock while a thread that shares it is stuck, and makes that thread fail to confirm.
    pub fn release(&self) {
        if !self.is_released.swap(true, Ordering::SeqCst) {
            held().remove(&self.link);
            if remove_own(&self.link).or_else(|_| remove_own(&self.link)).is_err() {
                leftovers().insert(self.link.clone());
            }
        }
    }

    fn keep_alive(link: PathBuf) -> Self {
        static HEART: Once = Once::new();
        HEART.call_once(|| {
            std::thread::spawn(|| {
                loop {
                    std::thread::sleep(HEARTBEAT);
                    let links = held().clone();
                    links.iter().for_each(|link| touch(link));
                    // One that still cannot be removed is tried again with the next beat.
                    leftovers().retain(|link| remove_own(link).is_err());
                }
            });
        });
        held().insert(link.clone());
        Self { link, is_released: AtomicBool::new(false) }
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        self.release();
    }
}

fn held() -> MutexGuard<'static, BTreeSet<PathBuf>> {
    static HELD: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    restage_base::lock(&HELD)
}

/// Gives the claims that this process has released and failed to remove. They name a living holder,
/// so nobody else would ever take them over.
fn leftovers() -> MutexGuard<'static, BTreeSet<PathBuf>> {
    static LEFTOVERS: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    restage_base::lock(&LEFTOVERS)
}

/// Removes `link` if it is one of the leftovers, and tells whether it was.
fn clear_leftover(link: &Path) -> io::Result<bool> {
    let mut leftovers = leftovers();
    if leftovers.contains(link) {
        remove_own(link)?;
    }
    Ok(leftovers.remove(link))
}

/// Leaves a lock alone that has passed to another process.
fn remove_own(link: &Path) -> io::Result<()> {
    match holder(link) {
        Ok(Some(holder)) if holder == *ProcessId::current() => remove(link),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}

/// Makes the lock, where it can, as one more name for a lock that this process holds already.
/// Allocating and freeing an inode for each of many small files would cost more than copying them.
fn create_own(link: &Path) -> io::Result<()> {
    let held = {
        let all = held();
        all.range(link.to_owned()..).next().or(all.last()).cloned()
    };
    if held.is_some_and(|held| fs::hard_link(held, link).is_ok()) {
        // That lock may have passed to another process meanwhile.
        if holder(link).is_ok_and(|holder| holder.as_ref() == Some(ProcessId::current())) {
            return Ok(());
        }
        fs::remove_file(link)?;
    }
    create(link, ProcessId::current())
}

fn create(link: &Path, holder: &ProcessId) -> io::Result<()> {
    match rustix::fs::symlink(serde_json::to_string(holder)?, link) {
        // Some file systems have no links. A file would do, but could land on a lost OST.
        Err(Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS) => create_folder(link, holder),
        result => Ok(result?),
    }
}

/// The holder is the name of the only thing in it.
fn create_folder(link: &Path, holder: &ProcessId) -> io::Result<()> {
    fs::create_dir(link)?;
    fs::create_dir(link.join(holder.to_name())).inspect_err(|_| fs::remove_dir(link).ignore_error())
}

fn holder(link: &Path) -> io::Result<Option<ProcessId>> {
    match fs::read_link(link) {
        Err(error) if error.kind() == ErrorKind::InvalidInput => {
            let name = fs::read_dir(link)
                .into_iter()
                .flatten()
                .flatten()
                .next()
                .map(|entry| entry.file_name());
            Ok(name.and_then(|name| ProcessId::from_name(name.to_str()?)))
        }
        target => Ok(serde_json::from_slice(target?.as_os_str().as_bytes()).ok()),
    }
}

fn remove(link: &Path) -> io::Result<()> {
    fs::remove_file(link).or_else(|error| {
        let entries = fs::read_dir(link).map_err(|_| error)?;
        entries.flatten().try_for_each(|entry| fs::remove_dir(entry.path()))?;
        fs::remove_dir(link)
    })
}

fn is_abandoned(link: &Path, longest_silence: Option<Duration>) -> io::Result<bool> {
    match holder(link)?.and_then(|holder| holder.is_running()) {
        Some(false) => return Ok(true),
        Some(true) if longest_silence.is_none() => return Ok(false),
        _ => {}
    }
    Ok(FileStat::of(link)?.mtime.silence() > longest_silence.unwrap_or(ABANDONED_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_excludes_others_until_it_is_dropped() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("data");
        let first = LockFile::try_take(&file).unwrap().unwrap();
        assert!(LockFile::try_take(&file).unwrap().is_none());
        drop(first);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
        assert!(LockFile::try_take(&file).unwrap().is_some());
    }

    #[test]
    fn a_claim_that_could_not_be_removed_does_not_stop_its_own_process() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("data");
        create(&temp_sibling(&file, "lock"), ProcessId::current()).unwrap();
        leftovers().insert(temp_sibling(&file, "lock"));
        assert!(LockFile::try_take(&file).unwrap().is_some());
    }

    #[test]
    fn exactly_one_of_many_takes_over_from_a_dead_holder() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("data");
        for _ in 0..50 {
            create(&temp_sibling(&file, "lock"), &ProcessId::ended()).unwrap();
            let claims: Vec<LockFile> = std::thread::scope(|scope| {
                let rivals: Vec<_> =
                    (0..4).map(|_| scope.spawn(|| LockFile::try_take(&file).unwrap())).collect();
                rivals.into_iter().filter_map(|rival| rival.join().unwrap()).collect()
            });
            assert_eq!(claims.len(), 1);
        }
    }

    #[test]
    fn without_links_a_folder_names_the_holder() {
        let folder = tempfile::tempdir().unwrap();
        let (file, link) =
            (folder.path().join("data"), temp_sibling(&folder.path().join("data"), "lock"));
        for (holder, is_free) in [(ProcessId::ended(), true), (ProcessId::current().clone(), false)]
        {
            create_folder(&link, &holder).unwrap();
            assert_eq!(LockFile::try_take(&file).unwrap().is_some(), is_free);
        }
    }

    #[test]
    fn another_hosts_claim_holds_until_its_heartbeat_stops_even_if_that_is_dated_in_the_future() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("data");
        let link = temp_sibling(&file, "lock");
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
        for (seconds, is_free) in [(0, false), (60, false), (-200, true), (86_400, true)] {
            fs::remove_file(&link).ignore_error();
            create(&link, &ProcessId::elsewhere()).unwrap();
            let time = rustix::fs::Timespec { tv_sec: now + seconds, tv_nsec: 0 };
            let times = rustix::fs::Timestamps { last_access: time, last_modification: time };
            rustix::fs::utimensat(
                rustix::fs::CWD,
                &link,
                &times,
                rustix::fs::AtFlags::SYMLINK_NOFOLLOW,
            )
            .unwrap();
            assert_eq!(LockFile::try_take(&file).unwrap().is_some(), is_free, "{seconds}");
        }
    }

    #[test]
    fn a_holder_notices_a_takeover_and_leaves_the_new_claim() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("data");
        let lock_file = LockFile::try_take(&file).unwrap().unwrap();
        fs::remove_file(&lock_file.link).unwrap();
        create(&lock_file.link, &ProcessId::elsewhere()).unwrap();
        assert!(lock_file.confirm().is_err());
        drop(lock_file);
        assert!(LockFile::try_take(&file).unwrap().is_none());
    }
}

//! Keeps the cache within its limit while processes on several hosts fill it. A fetch reserves its
//! room first, and a reservation ends with its process.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{fs, io};

use restage_base::{IgnoreError, Size, lock};
use restage_lfs_ext::internal::Space;
use restage_lfs_ext::{FileStat, LockFile, stored};

use super::{Cache, Cached, evict, size_in_name};

/// Small files share a room, or each would cost a listing of the whole cache.
const FILES_IN_A_ROOM: u64 = 1000;
/// For this long, the next fetch can go on with what a killed one has left.
const PARTIAL_KEPT: Duration = Duration::from_secs(3600);
/// After this long without a heartbeat, others go on without a process.
pub(crate) const SILENCE: Duration = Duration::from_secs(30);

pub(crate) struct Reservation {
    path: PathBuf,
    _lock: LockFile,
}

pub(crate) struct Unused {
    room: Arc<Reservation>,
    left: u64,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        fs::remove_dir(&self.path).ignore_error();
    }
}

impl Cache {
    /// Evicts as needed. The room must be kept until the file is among the objects.
    pub(crate) fn reserve(&self, size: u64) -> io::Result<Arc<Reservation>> {
        let mut spare = lock(&self.spare);
        if let Some(spare) = spare.as_mut().filter(|spare| spare.left >= size) {
            spare.left -= size;
            return Ok(spare.room.clone());
        }
        *spare = None;
        let (folder, limit) = (self.create()?, self.settings.limit);
        if size > limit.0 {
            return Err(io::Error::other(format!(
                "it is larger than the cache's limit of {limit}"
            )));
        }
        // The job's own copy may need the same disk.
        if Space::of_disk(folder).is_some_and(|space| space.free / 2 < size) {
            return Err(io::Error::other("the cache's file system is too full"));
        }

        let _turn = self.take_turn()?;
        self.clear_partials(PARTIAL_KEPT)?;
        let (used, mut entries) = (self.used()?, None);
        for room in [size.saturating_mul(FILES_IN_A_ROOM).min(limit.0 / 100).max(size), size] {
            let excess = used.saturating_add(room).saturating_sub(limit.0);
            if excess > 0 {
                let entries = match &entries {
                    Some(entries) => entries,
                    None => entries.insert(self.list()?),
                };
                let candidates: Vec<_> = entries.iter().map(Cached::resident).collect();
                let Some(victims) = evict(&candidates, excess) else { continue };
                victims.into_iter().try_for_each(|at| entries[at].remove())?;
            }
            let reserved = Arc::new(Reservation::new(&folder.join("rooms"), room)?);
            *spare = (room > size).then(|| Unused { room: reserved.clone(), left: room - size });
            return Ok(reserved);
        }
        Err(io::Error::other(format!("the cache's {limit} are taken by what jobs need")))
    }

    /// Waits for the right to reserve and to evict.
    pub(crate) fn take_turn(&self) -> io::Result<LockFile> {
        let rooms = self.create()?.join("rooms");
        loop {
            match LockFile::try_take_if_silent(&rooms, SILENCE) {
                Ok(None) => std::thread::sleep(Duration::from_millis(10)),
                Ok(Some(lock_file)) => return Ok(lock_file),
                Err(error) => return Err(stored::with_path(&rooms, error)),
            }
        }
    }

    /// Rooms come first: a file that is published meanwhile counts twice rather than not at all.
    fn used(&self) -> io::Result<u64> {
        let mut rooms = self.files("rooms")?;
        rooms.retain(|room| match LockFile::try_take_if_silent(room, SILENCE) {
            Ok(Some(_abandoned)) => {
                fs::remove_dir(room).ignore_error();
                false
            }
            _ => true,
        });
        let sizes = rooms.into_iter().chain(self.files("objects")?).map(|path| size_in_name(&path));
        Ok(sizes.fold(0, u64::saturating_add))
    }

    /// Removes what killed fetches have left and nobody has taken up for `kept`. Gives its size.
    pub(crate) fn clear_partials(&self, kept: Duration) -> io::Result<Size> {
        let mut cleared = 0;
        for path in self.entries("incoming")? {
            let lock = match path.file_name().is_some_and(restage_lfs_ext::is_temp_file) {
                true => path.with_extension("lock"),
                false => restage_lfs_ext::temp_sibling(&path, "lock"),
            };
            let is_older = |path: &Path, age| {
                let status = FileStat::of(path).ok()?;
                Some(status.mtime.age() >= age)
            };
            if is_older(&lock, SILENCE) != Some(false) && is_older(&path, kept) == Some(true) {
                let size = FileStat::of(&path).map_or(0, |status| status.stored.min(status.size));
                cleared += fs::remove_file(&path).map_or(0, |()| size);
            }
        }
        Ok(Size(cleared))
    }
}

impl Reservation {
    /// A folder has no OST that could be lost.
    fn new(rooms: &Path, size: u64) -> io::Result<Self> {
        let unique = format!("{:?}{:?}", restage_lfs_ext::ProcessId::current(), SystemTime::now());
        let path =
            rooms.join(format!("{}-{size}", &blake3::hash(unique.as_bytes()).to_hex()[..20]));
        let lock_file = LockFile::try_take(&path)?.ok_or(io::ErrorKind::ResourceBusy)?;
        fs::create_dir(&path).map_err(|error| stored::with_path(&path, error))?;
        Ok(Self { path, _lock: lock_file })
    }
}

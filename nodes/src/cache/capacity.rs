//! Keeps a cache's objects and its processes' reserved room within its limit.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, DirEntry, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use restage_base::{IgnoreError, lock};
use restage_lfs_ext::internal::Space;
use restage_lfs_ext::{FileStat, Mtime, is_temp_file};
use restage_transfer::{EvictionCandidate, evict};

use super::{Cache, Usage, lock_folder};

fn entries(folder: &Path) -> impl Iterator<Item = DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

pub(super) fn remove_lease(lease: &Path) {
    let elsewhere = entries(lease).filter_map(|entry| fs::read_link(entry.path()).ok());
    for temp in elsewhere.filter(|temp| temp.file_name().is_some_and(is_temp_file)) {
        fs::remove_file(temp).ignore_error();
    }
    remove_tree(lease);
}

/// Removes `folder` and all in it, even where folders are read-only.
pub fn remove_tree(folder: &Path) {
    fn open_up(folder: &Path) {
        fs::set_permissions(folder, Permissions::from_mode(0o700)).ignore_error();
        let folders =
            entries(folder).filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        folders.for_each(|entry| open_up(&entry.path()));
    }
    if fs::remove_dir_all(folder)
        .is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied)
    {
        open_up(folder);
        fs::remove_dir_all(folder).ignore_error();
    }
}

/// The others' leases are removed. The cache must be locked.
pub(super) fn reserved_by_the_living(cache: &Path) -> u64 {
    let mut total = 0;
    for lease in entries(&cache.join("leases")).map(|entry| entry.path()) {
        match File::open(lease.join("reserved")) {
            Ok(file) if file.try_lock().is_err() => {
                total += FileStat::of_open(&file).map_or(0, |s| s.size)
            }
            _ => remove_lease(&lease),
        }
    }
    total
}

impl Cache {
    /// Tells for each size in turn whether there is now room for it.
    pub(crate) fn reserve(&self, sizes: &[u64]) -> Vec<bool> {
        let mut spare = lock(&self.spare);
        let wanted = sizes.iter().fold(0u64, |sum, size| sum.saturating_add(*size));
        if wanted > *spare {
            *spare += self.claim(sizes, *spare);
        }
        sizes.iter().map(|size| self.limit > 0 && take(&mut spare, *size)).collect()
    }

    /// Evicts for those of `sizes` that can fit at all, and tells how much room was won.
    fn claim(&self, sizes: &[u64], spare: u64) -> u64 {
        let Ok(_lock) = lock_folder(&self.folder) else { return 0 };
        let reserved = reserved_by_the_living(&self.folder);
        let (names, residents) = self.residents();
        let total = |all: bool| -> u64 {
            residents.iter().filter(|r| all || r.is_needed).map(|resident| resident.size).sum()
        };
        // A replica needs its size again where it is put to use, which may be the same disk.
        let disk = Space::of_disk(&self.folder).map_or(u64::MAX, |disk| disk.free);
        let limit = self.limit.min(disk.saturating_add(total(true)) / 2);
        let (free, most) = (
            limit.saturating_sub(reserved + total(true)),
            limit.saturating_sub(reserved + total(false)) + spare,
        );
        let mut left = most;
        sizes.iter().for_each(|size| _ = take(&mut left, *size));
        let needed = (most - left).saturating_sub(spare);
        let excess =
            (reserved + total(true) + needed).saturating_sub(limit).min(total(true) - total(false));
        let victims = evict(&residents, excess).unwrap_or_default();
        self.remove(victims.into_iter().map(|at| &names[at]).collect());
        // A little more saves the next small reservation a look at every object.
        let won = needed.max(free.min(needed + limit / 64));
        self.resize(|length| length + won);
        won
    }

    fn residents(&self) -> (Vec<OsString>, Vec<EvictionCandidate>) {
        let millis = |Mtime(seconds, nanos)| seconds * 1000 + i64::from(nanos / 1_000_000);
        let resident = |entry: DirEntry| {
            let status = FileStat::of(&entry.path()).ok()?;
            // A shared file has its source's time, and loses nothing with its name in the cache.
            let is_shared = super::shared::parse(&entry.file_name()).is_some();
            let added = millis(if is_shared { status.ctime } else { status.mtime });
            let uses = (!is_shared)
                .then(|| FileStat::of(&self.folder.join("uses").join(entry.file_name())).ok())
                .flatten();
            let usage = Usage {
                added,
                last_used: uses.map_or(added, |uses| millis(uses.mtime)),
                uses: uses.map_or(0, |uses| uses.size),
            };
            let last_used = self.eviction.rank(usage, fastrand::i64(..));
            Some((
                entry.file_name(),
                EvictionCandidate {
                    size: status.size,
                    last_used,
                    is_needed: status.links > 1 && !is_shared,
                },
            ))
        };
        entries(&self.folder.join("objects")).filter_map(resident).unzip()
    }

    fn remove(&self, names: HashSet<&OsString>) {
        for name in &names {
            ["objects", "uses"]
                .map(|part| fs::remove_file(self.folder.join(part).join(name)))
                .into_iter()
                .for_each(|result| result.ignore_error());
        }
        let links = entries(&self.folder.join("sources")).take_while(|_| !names.is_empty());
        for link in links.map(|entry| entry.path()) {
            if fs::read_link(&link).is_ok_and(|name| names.contains(&name.into_os_string())) {
                fs::remove_file(link).ignore_error();
            }
        }
    }

    /// The spare room must be locked.
    fn resize(&self, change: impl FnOnce(u64) -> u64) {
        FileStat::of_open(&self.reserved)
            .and_then(|now| self.reserved.set_len(change(now.size)))
            .ignore_error();
    }

    /// Reserved room has become an object.
    pub(crate) fn spend(&self, size: u64) {
        let _spare = lock(&self.spare);
        self.resize(|length| length.saturating_sub(size));
    }

    /// Reserved room was not needed.
    pub(crate) fn give_back(&self, size: u64) {
        *lock(&self.spare) += size;
    }

    /// An object's room becomes this process's.
    pub(super) fn inherit(&self, size: u64) {
        let mut spare = lock(&self.spare);
        *spare += size;
        self.resize(|length| length + size);
    }
}

fn take(room: &mut u64, size: u64) -> bool {
    room.checked_sub(size).map(|rest| *room = rest).is_some()
}

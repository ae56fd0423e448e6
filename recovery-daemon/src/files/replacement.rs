//! The file that takes a damaged one's place. Until its rename, the damaged one is untouched.

use std::fs::{self, File, FileTimes, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use restage_base::{ByteRange, IgnoreError};
use restage_lfs_ext::internal::commit;
use restage_lfs_ext::lustre::{self, DamagedFile, Guard, Shape};
use restage_lfs_ext::{
    FileStat, HintStore, Hints, LockFile, StagedMetadata, set_mtime_now, start_write_back, stored,
    temp_sibling,
};
use xattr::FileExt as _;

use super::inspect::Damage;

/// What one thread takes at a time. Several keep several OSTs busy.
const SHARE: u64 = 16 << 20;
const THREADS: usize = 4;

pub(super) struct Replacement {
    pub file: Arc<File>,
    pub guard: Guard,
    path: PathBuf,
    lock_file: Arc<LockFile>,
}

pub(super) fn temp_name_for(path: &Path) -> PathBuf {
    temp_sibling(path, "repair")
}

impl Replacement {
    /// Makes an empty file with the damaged one's shape, on healthy OSTs.
    pub(super) fn create(
        path: &Path,
        damage: &Damage,
        lock_file: Arc<LockFile>,
    ) -> io::Result<Self> {
        // What a killed repair has left.
        fs::remove_file(temp_name_for(path)).ignore_error();
        let (old, size) = (damage.remains.as_ref(), damage.arrival.size);
        let shape = old.and_then(DamagedFile::layout).map(Shape::Like).unwrap_or_default();
        let file = lustre::create(
            &temp_name_for(path),
            if old.is_some() { 0o600 } else { 0o666 },
            shape,
            size,
        )?;
        let mut replacement =
            Self { file: Arc::new(file), guard: Guard::default(), path: path.into(), lock_file };
        // This gives the later components their objects.
        replacement.file.set_len(size)?;
        replacement.guard = Guard::of(&replacement.file)?;
        Ok(replacement)
    }

    /// What fails to read is left to the read-back to find.
    pub(super) fn copy_remains(&self, damage: &Damage) -> io::Result<()> {
        let Some(old) = &damage.remains else { return Ok(()) };
        let skipped = ByteRange::merge(damage.ranges.iter().chain(&damage.zeros).copied());
        let copy = |offset: u64, bytes: &[u8]| {
            let piece = ByteRange { offset, length: bytes.len() as u64 };
            self.guard.check(piece)?;
            self.file.write_all_at(bytes, offset)?;
            start_write_back(&self.file, piece);
            Ok(())
        };
        let pieces =
            ByteRange::complement(&skipped, damage.arrival.size).into_iter().flat_map(|range| {
                (range.offset..range.end())
                    .step_by(SHARE as usize)
                    .map(move |start| ByteRange::between(start, range.end().min(start + SHARE)))
            });
        in_parallel(pieces.collect(), |piece| old.read(piece, copy)).map(drop)
    }

    /// Gives the blocks that are still wrong, as read back from the disk.
    pub(super) fn faults(&self, damage: &Damage) -> io::Result<Vec<ByteRange>> {
        let whole = ByteRange::between(0, damage.arrival.size);
        self.guard.check(whole)?;
        self.file.sync_all()?;
        rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed).ignore_error();
        let shares = (0..whole.length).step_by(SHARE.max(damage.blocks.block_size()) as usize);
        let shares = shares.map(|offset| ByteRange { offset, length: SHARE }).collect();
        in_parallel(shares, |share| damage.blocks.find_damage(&self.file, share, &self.guard))
    }

    /// A file that was gone gets `mode` and a fresh time, or the purge would take it again.
    pub(super) fn publish(
        &self,
        damage: &Damage,
        mode: Option<u32>,
        store: &HintStore,
    ) -> io::Result<()> {
        let (file, old) = (&*self.file, damage.remains.as_ref());
        self.guard.check_all()?;
        let mtime = match old {
            Some(old) => {
                let FileStat { atime, mtime, gid, .. } = *old.status();
                // Its owner may have left the group since.
                std::os::unix::fs::fchown(file, None, Some(gid)).ignore_error();
                // A copy of Lustre's own attributes would pin the file to its old OSTs.
                let is_kept = |name: &[u8]| {
                    ["user.", "system.posix_acl_", "system.nfs4_acl"]
                        .iter()
                        .any(|p| name.starts_with(p.as_bytes()))
                };
                for (name, value) in
                    old.attributes().iter().filter(|(name, _)| is_kept(name.as_encoded_bytes()))
                {
                    file.set_xattr(name, value).ignore_error();
                }
                file.set_times(
                    FileTimes::new().set_accessed(atime.into()).set_modified(mtime.into()),
                )?;
                FileStat::of_open(file)?.mtime
            }
            None => set_mtime_now(file)?,
        };
        if let Some(mode) = old.map(|old| old.status().mode).or(mode) {
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        let arrival = Some(StagedMetadata { mtime, ..damage.arrival.clone() });
        store.write(file, &self.path, &Hints { sources: damage.sources.clone(), arrival })?;
        commit(file)?;
        let is_as_found = match old {
            Some(old) => old.is_still_at(&self.path),
            None => {
                FileStat::of(&self.path).is_err_and(|error| error.kind() == ErrorKind::NotFound)
            }
        };
        if !is_as_found {
            return Err(io::Error::other("it was changed during the repair"));
        }
        self.lock_file.confirm()?;
        fs::rename(temp_name_for(&self.path), &self.path)?;
        stored::sync_folder(self.path.parent().unwrap_or(&self.path))
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        if self.lock_file.confirm().is_ok() {
            fs::remove_file(temp_name_for(&self.path)).ignore_error();
        }
    }
}

/// Gives the ranges that `work` gives for all of `shares`, merged.
fn in_parallel(
    shares: Vec<ByteRange>,
    work: impl Fn(ByteRange) -> io::Result<Vec<ByteRange>> + Sync,
) -> io::Result<Vec<ByteRange>> {
    let next = AtomicUsize::new(0);
    let take_turns = || {
        let mine = std::iter::from_fn(|| shares.get(next.fetch_add(1, Ordering::Relaxed)));
        mine.map(|share| work(*share))
            .collect::<io::Result<Vec<_>>>()
            .inspect_err(|_| next.store(shares.len(), Ordering::Relaxed))
    };
    std::thread::scope(|scope| {
        let helpers: Vec<_> =
            (1..THREADS.min(shares.len())).map(|_| scope.spawn(take_turns)).collect();
        let mut found = take_turns()?;
        for helper in helpers {
            found.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(ByteRange::merge(found.concat()))
    })
}

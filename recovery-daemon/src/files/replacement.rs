//! The file that takes a damaged one's place. Until its rename, or the swap of their layouts, the
//! damaged one is untouched.

use std::fs::{self, File, FileTimes, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use restage_base::{ByteRange, IgnoreError};
use restage_lfs_ext::internal::if_allowed;
use restage_lfs_ext::internal::{Withheld, commit, sync_mirrors};
use restage_lfs_ext::lustre::{self, DamagedFile, Guard, Shape};
use restage_lfs_ext::{
    FileStat, HintStore, Hints, LockFile, StagedMetadata, set_mtime_now, start_write_back, stored,
    temp_sibling,
};

use super::inspect::Damage;

/// What one thread takes at a time. Several keep several OSTs busy.
const SHARE: u64 = 16 << 20;
const THREADS: usize = 4;

pub(super) struct Replacement {
    pub file: Arc<File>,
    pub guard: Guard,
    path: PathBuf,
    lock_file: Arc<LockFile>,
    /// It has another group than the damaged file, which must get no access.
    has_other_group: bool,
    /// A swap is under way, and any call on either file would wait for it.
    is_swapping: AtomicBool,
}

pub(super) fn temp_name_for(path: &Path) -> PathBuf {
    temp_sibling(path, "repair")
}

impl Replacement {
    /// Makes an empty file with the damaged one's shape, group and project, on healthy OSTs. With
    /// `force`, it does without those that it cannot have.
    pub(super) fn create(
        path: &Path,
        damage: &Damage,
        lock_file: Arc<LockFile>,
        force: bool,
    ) -> io::Result<Self> {
        // What a killed repair has left.
        fs::remove_file(temp_name_for(path)).ignore_error();
        let (old, size) = (damage.remains.as_ref(), damage.arrival.size);
        let mode = if old.is_some() { 0o600 } else { 0o666 };
        let create = |shape| lustre::create(&temp_name_for(path), mode, shape, size);
        let file = match old.and_then(DamagedFile::layout).map(Shape::Like) {
            Some(shape) if force => create(shape).or_else(|_| create(Shape::default())),
            shape => create(shape.unwrap_or_default()),
        };
        let mut replacement = Self {
            file: Arc::new(file?),
            guard: Guard::default(),
            path: path.into(),
            lock_file,
            has_other_group: false,
            is_swapping: AtomicBool::new(false),
        };
        for withheld in old.map_or(Ok(Vec::new()), |old| old.copy_ownership(&replacement.file))? {
            if !force {
                let reason = format!("its owner cannot give it {withheld}; --force does without");
                return Err(io::Error::new(ErrorKind::PermissionDenied, reason));
            }
            replacement.has_other_group |= matches!(withheld, Withheld::Group(_));
        }
        // This gives the later components their objects.
        Guard::of(&replacement.file)?.check_all()?;
        replacement.file.set_len(size)?;
        replacement.guard = Guard::of(&replacement.file)?;
        Ok(replacement)
    }

    /// What fails to read is left to the read-back to find.
    pub(super) fn copy_remains(&self, damage: &Damage) -> io::Result<()> {
        let Some(old) = &damage.remains else { return Ok(()) };
        let copy = |offset: u64, bytes: &[u8]| {
            let piece = ByteRange { offset, length: bytes.len() as u64 };
            self.guard.check(piece)?;
            self.file.write_all_at(bytes, offset)?;
            start_write_back(&self.file, piece);
            Ok(())
        };
        let pieces = damage.surviving().into_iter().flat_map(|range| {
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

    /// Whether, within `ranges`, what has survived of the damaged file differs from this one.
    pub(super) fn differs_from_remains(
        &self,
        damage: &Damage,
        ranges: &[ByteRange],
    ) -> io::Result<bool> {
        let Some(old) = &damage.remains else { return Ok(false) };
        let (mut differs, mut own) = (false, Vec::new());
        let lost = ByteRange::complement(&damage.surviving(), damage.arrival.size);
        for range in ByteRange::without(ranges, &lost) {
            old.read(range, |offset, bytes| {
                self.guard.check(ByteRange { offset, length: bytes.len() as u64 })?;
                own.resize(bytes.len(), 0);
                self.file.read_exact_at(&mut own, offset)?;
                differs |= own != bytes;
                Ok(())
            })?;
        }
        Ok(differs)
    }

    /// Syncs its mirrors and gives it its time. Gives the reason if mirrors stay stale. A file that was
    /// gone gets a fresh time, or the purge would take it again.
    pub(super) fn finish(&self, damage: &Damage) -> io::Result<Option<String>> {
        self.guard.check_all()?;
        let stale = sync_mirrors(&self.file, &temp_name_for(&self.path))?;
        match damage.remains.as_ref().map(DamagedFile::status) {
            Some(FileStat { atime, mtime, .. }) => {
                let times =
                    FileTimes::new().set_accessed((*atime).into()).set_modified((*mtime).into());
                if !if_allowed(self.file.set_times(times))? {
                    set_mtime_now(&self.file)?;
                }
            }
            None => _ = set_mtime_now(&self.file)?,
        }
        Ok(stale)
    }

    /// Gives it the damaged file's access and name. A file that was gone gets `mode`.
    pub(super) fn publish(
        &self,
        damage: &Damage,
        mode: Option<u32>,
        store: &HintStore,
    ) -> io::Result<()> {
        let (file, old) = (&*self.file, damage.remains.as_ref());
        old.map_or(Ok(()), |old| old.copy_attributes(file))?;
        if let Some(mode) = old.map(|old| old.status().mode).or(mode) {
            let withheld = if self.has_other_group { 0o2070 } else { 0 };
            // The replacement has been private so far, so a refusal gives nobody access.
            if_allowed(file.set_permissions(Permissions::from_mode(mode & !withheld)))?;
        }
        let mtime = FileStat::of_open(file)?.mtime;
        let arrival = Some(StagedMetadata { mtime, ..damage.arrival.clone() });
        store.write(file, &self.path, &Hints { sources: damage.sources.clone(), arrival })?;
        commit(file)?;
        self.confirm(old)?;
        fs::rename(temp_name_for(&self.path), &self.path)?;
        stored::sync_folder(self.path.parent().unwrap_or(&self.path))
    }

    /// Gives its objects to the damaged file, which keeps all else. That blocks unless the MDS has
    /// deactivated the lost OSTs.
    pub(super) fn swap(&self, old: &DamagedFile) -> io::Result<()> {
        commit(&self.file)?;
        // A sync of its mirrors has left it open only for reading.
        let (file, _) = restage_lfs_ext::open_own(&temp_name_for(&self.path))?;
        self.confirm(Some(old))?;
        self.is_swapping.store(true, Ordering::SeqCst);
        let swapped = old.swap_layouts(&self.path, &file);
        self.is_swapping.store(false, Ordering::SeqCst);
        swapped.map_err(|error| {
            let advice = match error.kind() {
 ErrorKind::Unsupported => "; Lustre swaps no file that has data on the MDT, and a check without --in-place repairs it",
 _ => "",
 };
 io::Error::new(error.kind(), format!("cannot swap its layout: {error}{advice}"))
        })
    }

    pub(super) fn is_swapping(&self) -> bool {
        self.is_swapping.load(Ordering::SeqCst)
    }

    /// Fails unless the path is as it was found, and still this process's to change.
    fn confirm(&self, old: Option<&DamagedFile>) -> io::Result<()> {
        old.map_or(Ok(()), DamagedFile::confirm_unwritten)?;
        let is_as_found = match old {
            Some(old) => old.is_still_at(&self.path),
            None => {
                FileStat::of(&self.path).is_err_and(|error| error.kind() == ErrorKind::NotFound)
            }
        };
        if !is_as_found {
            return Err(io::Error::other("it was changed during the repair"));
        }
        self.lock_file.confirm()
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

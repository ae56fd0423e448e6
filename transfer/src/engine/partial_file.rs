//! A file on its way onto this host's disk. Nothing partial ever has the final name.

use std::fs::{self, File};
use std::io::{self, IoSlice};

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock, Weak};

use bytes::Bytes;
use restage_base::{ByteRange, IgnoreError, lock};
use restage_lfs_ext::internal::{WriteGuard, commit, rename_new, sync_mirrors, try_read_range};
use restage_lfs_ext::lustre::{self, Shape, Striping};
use restage_lfs_ext::{
    BlockHasher, Blocks, Digest, FileStat, Hints, LockFile, ProcessId, read_range, temp_sibling,
};

use super::fetch::Sink;
use super::finish::{Finish, final_mode, writable};
use super::holes::Zeros;
use super::journal::{Journal, Origin};
use super::workers::message::{Fetched, WorkFile};
use super::workers::ranges::unit_of;
use crate::Location;
use crate::checksum::{Algorithm, Checksum, Verifier, has_checksum};
use crate::error::{Class, Error, Result};
use crate::progress::meter::FileMeter;

/// What is fixed about a download, whichever source serves it.
#[derive(Clone)]
pub(crate) struct DownloadTarget {
    pub path: PathBuf,
    pub mode: Option<u32>,
    pub striping: Striping,
    pub checksums: Vec<Checksum>,
    pub meter: Arc<FileMeter>,
    pub lock_file: Arc<LockFile>,
    /// Nothing had the path when it was locked. A batch of small files may still take it.
    pub is_absent: bool,
    /// Its source has holes, which it is to have too.
    pub is_sparse: bool,
    /// The only digest that the file may have, and the reason.
    pub reserved: Option<(Digest, String)>,
    /// The latest try writes to this file.
    pub writing: Arc<Mutex<Weak<PartialFile>>>,
    /// The file has arrived, but this is to be said of it.
    pub remark: Arc<OnceLock<String>>,
}

impl DownloadTarget {
    /// Gives `temp` the path, and replaces only a file that was there from the start.
    pub(crate) fn rename_from(&self, temp: &Path) -> io::Result<()> {
        if self.is_absent { rename_new(temp, &self.path) } else { fs::rename(temp, &self.path) }
    }

    /// Fails if the path is reserved for other content than this.
    pub(crate) fn admit(&self, digest: Digest) -> Result<()> {
        match &self.reserved {
            Some((reserved, reason)) if *reserved != digest => {
                Err(Error::new(Class::Destination, Location::local(&self.path), reason))
            }
            _ => Ok(()),
        }
    }
}

pub(crate) struct PartialFile {
    download: Arc<DownloadTarget>,
    file: File,
    guard: WriteGuard,
    origin: Origin,
    /// There is none if the source does not tell the size.
    hasher: Option<BlockHasher>,
    journal: Option<Journal>,
    verifier: Mutex<Verifier>,
    /// It holds bytes from an earlier process or another source.
    is_patchwork: AtomicBool,
    /// Its files are published, or worth keeping for the next try.
    keep: AtomicBool,
    /// It has lost an OST, and its names may belong to the next try.
    is_abandoned: AtomicBool,
}

impl PartialFile {
    /// Goes on with what an earlier process left of the same content, or else starts afresh.
    pub(crate) fn begin(download: Arc<DownloadTarget>, origin: Origin) -> Result<Arc<Self>> {
        let begun = Self::try_begin(download.clone(), origin);
        let partial = Arc::new(begun.map_err(|error| Error::writing(&download.path, &error))?);
        *lock(&download.writing) = Arc::downgrade(&partial);
        Ok(partial)
    }

    fn try_begin(download: Arc<DownloadTarget>, origin: Origin) -> io::Result<Self> {
        let [part, journal_path] = work_files(&download.path);
        let hasher = origin.file.size.map(BlockHasher::new);
        let resumable = hasher.as_ref().filter(|hasher| hasher.block_count() > 1);
        let resumed = resumable.and_then(|hasher| {
            let (journal, earlier, table) = Journal::open(&journal_path)?;
            fits(&earlier, &origin, &download).then_some(())?;
            let (file, _) = restage_lfs_ext::open_own(&part).ok()?;
            hasher.adopt(&file, &table);
            Some((file, Some(journal)))
        });
        let is_patchwork = AtomicBool::new(resumed.is_some());
        let (file, journal) = match resumed {
            Some(resumed) => resumed,
            None => {
                let file = create(&part, &download, origin.file.size.unwrap_or(u64::MAX))?;
                let journal =
                    resumable.map(|_| Journal::create(&journal_path, &origin)).transpose();
                (file, journal.inspect_err(|_| fs::remove_file(&part).ignore_error())?)
            }
        };
        // The block digests add up to the BLAKE3 hash.
        let others = download.checksums.iter().filter(|sum| sum.algorithm != Algorithm::Blake3);
        let verifier = Mutex::new(Verifier::new(others));
        let keep = AtomicBool::new(journal.is_some());
        let guard = WriteGuard::of(&file, !is_patchwork.load(Relaxed))?;
        if let Some(size) = origin.file.size.filter(|_| download.is_sparse) {
            guard.check(&file, ByteRange::between(0, size)).and_then(|()| file.set_len(size))?;
        }
        let is_abandoned = AtomicBool::new(false);
        let partial = Self {
            download,
            file,
            guard,
            origin,
            hasher,
            journal,
            verifier,
            is_patchwork,
            keep,
            is_abandoned,
        };
        let size = partial.origin.file.size.unwrap_or(0);
        partial
            .download
            .meter
            .set(size - ByteRange::total(&partial.missing().unwrap_or_default()), size);
        Ok(partial)
    }

    fn zeros(&self) -> Zeros {
        match self.download.is_sparse && self.hasher.is_some() {
            false => Zeros::Written,
            true if self.is_patchwork.load(Relaxed) => Zeros::Punched,
            true => Zeros::Skipped,
        }
    }

    /// Whether bytes of `origin` may be added to those that it has.
    pub(crate) fn takes(&self, origin: &Origin) -> bool {
        let takes = self.hasher.is_some() && fits(&self.origin, origin, &self.download);
        if takes && *origin != self.origin {
            self.is_patchwork.store(true, Relaxed);
        }
        takes
    }

    /// Gives the ranges that are still to come, or `None` if the size is unknown.
    pub(crate) fn missing(&self) -> Option<Vec<ByteRange>> {
        self.hasher.as_ref().map(BlockHasher::missing)
    }

    /// Shares the storage of `file` where the file system can. Otherwise all stays missing.
    pub(crate) fn try_clone_from(&self, file: &File) {
        let whole = ByteRange::between(0, self.origin.file.size.unwrap_or(0));
        if let Some(hasher) = &self.hasher
            && hasher.missing() == [whole]
            && rustix::fs::ioctl_ficlone(&self.file, file).is_ok()
        {
            read_range(&self.file, whole, &mut Vec::new(), |offset, bytes| {
                hasher.update(offset, bytes);
                self.download.meter.advance(bytes.len() as u64);
            })
            .ignore_error();
        }
    }

    pub(crate) fn copy_from(&self, file: &File, name: &Location, range: ByteRange) -> Result<()> {
        let write = |offset, bytes: &[u8]| self.write(offset, &[Bytes::copy_from_slice(bytes)]);
        let read = try_read_range(file, range, &mut Vec::new(), write);
        let copied = read.unwrap_or_else(|error| Err(Error::reading(name, &error)));
        copied.inspect_err(|_| self.discard())
    }

    /// Whether it holds bytes of an earlier process or of another source, and no checksum will tell
    /// whether they belong together.
    pub(crate) fn is_unchecked_patchwork(&self) -> bool {
        self.is_patchwork.load(Relaxed) && self.download.checksums.is_empty()
    }

    /// Fails, so that the download starts over, unless it has the `checksum` that `source` gives.
    pub(crate) fn check_against(&self, source: &Location, checksum: &Checksum) -> Result<()> {
        match has_checksum(&self.file, self.origin.file.size.unwrap_or(0), checksum) {
            Ok(true) => Ok(()),
            Ok(false) => Err(Error::changed(source)),
            Err(error) => Err(Error::writing(&self.download.path, &error)),
        }
    }

    /// Lets other nodes write to it. Gives the file as they know it, and where their shares may begin.
    pub(crate) fn share(&self) -> Result<(WorkFile, u64)> {
        let prepare = || {
            let (size, name) = (self.origin.file.size.unwrap_or(0), self.download.path.clone());
            self.guard.check(&self.file, ByteRange::between(0, size))?;
            // Otherwise this host may not learn of the end that another has written.
            self.file.set_len(size)?;
            let [path, _] = work_files(&name);
            let file = WorkFile {
                path,
                inode: FileStat::of_open(&self.file)?.inode,
                name,
                holder: ProcessId::current().clone(),
                zeros: self.zeros(),
            };
            Ok((file, unit_of(self.alignment(), self.guard.stripe_size(&self.file))))
        };
        self.guarded(prepare())
    }

    /// Counts the blocks that another node has made durable.
    pub(crate) fn accept(&self, fetched: &Fetched) -> Result<()> {
        let Some(hasher) = &self.hasher else { return Ok(()) };
        self.download.meter.advance(ByteRange::total(&fetched.written));
        for run in fetched.digests.chunk_by(|a, b| a.0 + 1 == b.0) {
            run.iter().for_each(|(index, digest)| hasher.accept(*index, *digest));
            let digests: Vec<_> = run.iter().map(|block| block.1).collect();
            let recorded =
                self.journal.iter().try_for_each(|journal| journal.record(run[0].0, &digests));
            recorded.map_err(|error| Error::writing(&self.download.path, &error))?;
        }
        Ok(())
    }

    /// Makes it remove its files when it is dropped.
    pub(crate) fn discard(&self) {
        self.keep.store(false, Relaxed);
    }

    /// Whether it is on a file system that can lose an OST.
    pub(crate) fn is_on_lustre(&self) -> bool {
        self.guard.is_needed()
    }

    /// Gives it up if it has lost an OST, and tells which.
    pub(crate) fn check_osts(&self) -> Result<()> {
        self.guarded(self.guard.check_all(&self.file))
    }

    /// Removes its files at once if `result` tells of a lost OST. A thread that waits for that OST may
    /// never drop it.
    fn guarded<T>(&self, result: io::Result<T>) -> Result<T> {
        result.map_err(|error| {
            if error.kind() == io::ErrorKind::HostUnreachable
                && !self.is_abandoned.swap(true, Relaxed)
            {
                self.remove_files();
            }
            Error::writing(&self.download.path, &error)
        })
    }

    fn remove_files(&self) {
        if self.download.lock_file.confirm().is_ok() {
            work_files(&self.download.path)
                .iter()
                .for_each(|path| fs::remove_file(path).ignore_error());
        }
    }

    /// Verifies, syncs and renames. Gives the hints of an input.
    pub(crate) fn publish(&self, source: &Location, finish: Finish) -> Result<Option<Hints>> {
        let writing = |error| Error::writing(&self.download.path, &error);
        self.check_osts()?;
        let blocks = match self.hasher.as_ref().map(BlockHasher::finish) {
            Some(Some(blocks)) => blocks,
            Some(None) => return Err(Error::new(Class::Interrupted, source, "it ends early")),
            None => Blocks::of_file(&self.file, self.download.meter.done()).map_err(writing)?,
        };
        self.verify(source, &blocks).map_err(|error| {
            self.discard();
            // The mismatch may lie in the older bytes, so this source deserves a try of its own.
            if self.is_patchwork.load(Relaxed) { error.with_class(Class::Changed) } else { error }
        })?;
        self.download.admit(blocks.digest()).inspect_err(|_| self.discard())?;
        self.download.meter.set(blocks.size(), blocks.size());
        self.guarded(self.seal(&blocks, finish)).or_else(|error| self.check_osts().and(Err(error)))
    }

    fn verify(&self, source: &Location, blocks: &Blocks) -> Result<()> {
        let mut verifier = lock(&self.verifier);
        if !verifier.is_idle() {
            // What came out of order, or in an earlier process, is read back.
            let rest = ByteRange::between(verifier.position(), blocks.size());
            read_range(&self.file, rest, &mut Vec::new(), |_, bytes| verifier.update(bytes))
                .map_err(|error| Error::writing(&self.download.path, &error))?;
            verifier.verify(source)?;
        }
        let blake3 = self.download.checksums.iter().find(|sum| sum.algorithm == Algorithm::Blake3);
        blake3.map_or(Ok(()), |sum| sum.compare(&blocks.digest().to_hex(), source))
    }

    fn seal(&self, blocks: &Blocks, finish: Finish) -> io::Result<Option<Hints>> {
        let Self { file, download, .. } = self;
        let [part, journal] = work_files(&download.path);
        let stale = if self.is_on_lustre() {
            sync_mirrors(file, &part).inspect_err(|_| self.discard())?
        } else {
            None
        };
        let hints = finish.apply(
            file,
            &download.path,
            blocks,
            final_mode(file, download.mode)?,
            download.is_sparse,
        )?;
        self.guard.check_all(file)?;
        commit(file)?;
        download.lock_file.confirm()?;
        if self.is_abandoned.load(Relaxed) {
            return Err(io::Error::other("it was given up"));
        }
        download.rename_from(&part)?;
        self.keep.store(true, Relaxed);
        if let Some(reason) = stale {
            download.remark.get_or_init(|| reason);
        }
        if self.journal.is_some() {
            fs::remove_file(journal).ignore_error();
        }
        Ok(hints)
    }
}

impl Sink for PartialFile {
    fn write(&self, offset: u64, chunks: &[Bytes]) -> Result<()> {
        let writing = |error| Error::writing(&self.download.path, &error);
        let length = chunks.iter().map(|chunk| chunk.len() as u64).sum();
        self.guarded(self.guard.check(&self.file, ByteRange { offset, length }))?;
        // A client that has deactivated the OST gives an error of its own.
        self.zeros()
            .write(&self.file, offset, chunks)
            .or_else(|error| self.check_osts().and(Err(writing(error))))?;
        let (mut position, mut digests) = (offset, Vec::new());
        for chunk in chunks {
            digests.extend(self.hasher.iter().flat_map(|hasher| hasher.update(position, chunk)));
            position += chunk.len() as u64;
        }
        if let Some(journal) = &self.journal {
            journal.record(offset / self.alignment(), &digests).map_err(writing)?;
        }
        if let Ok(mut verifier) = self.verifier.try_lock()
            && verifier.position() == offset
        {
            chunks.iter().for_each(|chunk| verifier.update(chunk));
        }
        self.download.meter.advance(length);
        Ok(())
    }

    fn alignment(&self) -> u64 {
        self.hasher.as_ref().map_or(1, BlockHasher::block_size)
    }
}

impl Drop for PartialFile {
    fn drop(&mut self) {
        if !self.keep.load(Relaxed) && !self.is_abandoned.load(Relaxed) {
            self.remove_files();
        }
    }
}

/// Writes `chunks` one after the other, and starts large ones on their way to the disk so that the
/// final sync has little left to do.
pub(crate) fn write_chunks(file: &File, offset: u64, chunks: &[Bytes]) -> io::Result<u64> {
    let mut slices: Vec<_> = chunks.iter().map(|chunk| IoSlice::new(chunk)).collect();
    let (mut slices, mut written) = (&mut slices[..], 0);
    IoSlice::advance_slices(&mut slices, 0);
    while !slices.is_empty() {
        let count =
            rustix::io::retry_on_intr(|| rustix::io::pwritev(file, slices, offset + written))?;
        if count == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        IoSlice::advance_slices(&mut slices, count);
        written += count as u64;
    }
    restage_lfs_ext::start_write_back(file, ByteRange { offset, length: written });
    Ok(written)
}

/// Bytes from two origins may be joined if they are the same content, or if a checksum will tell.
fn fits(earlier: &Origin, now: &Origin, download: &DownloadTarget) -> bool {
    let may_be_same = if earlier.is_same_source(now) {
        (earlier.file.size, earlier.file.mtime, &earlier.file.stamp)
            == (now.file.size, now.file.mtime, &now.file.stamp)
    } else {
        earlier.file.size == now.file.size
    };
    earlier.is_same_content(now) || (may_be_same && !download.checksums.is_empty())
}

fn work_files(path: &Path) -> [PathBuf; 2] {
    [temp_sibling(path, "part"), temp_sibling(path, "journal")]
}

fn create(part: &Path, download: &DownloadTarget, size: u64) -> io::Result<File> {
    let mode = writable(download.mode);
    let create = || lustre::create(part, mode, Shape::Asked(download.striping), size);
    match create() {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            work_files(&download.path).iter().for_each(|path| fs::remove_file(path).ignore_error());
            create()
        }
        result => result,
    }
}

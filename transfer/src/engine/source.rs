//! One version of one file: ranges of it for a repair, or all of it as a stream.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use restage_base::{ByteRange, IgnoreError, blocking, lock};
use restage_lfs_ext::internal::{WriteGuard, try_read_range};
use restage_lfs_ext::lustre::{self, Guard};
use restage_lfs_ext::{FileStat, Mtime, ProcessId, open_regular, temp_sibling};

use super::download::CONFIRM_FROM;
use super::fetch::{RangeMode, Sink, fetch};
use super::holes::Zeros;
use super::host::{Host, Slot};
use super::partial_file::write_chunks;
use super::reader::Reader;
use super::retry::Backoff;
use super::workers::Workers;
use super::workers::message::{Fetched, Ranges, WorkFile};
use super::workers::ranges::unit_of;
use crate::error::{Class, Error, Result};
use crate::progress::meter::FileMeter;
use crate::protocol::{Entry, EntryKind, Version};
use crate::{Engine, Location, Meter};

/// A file's bytes, in order.
pub type Bytestream = futures::stream::BoxStream<'static, Result<Bytes>>;

/// One version of one file, which can be read in ranges or as a stream.
#[derive(Clone)]
pub struct Source {
    host: Arc<Host>,
    location: Location,
    version: Version,
    mode: Option<u32>,
    meter: Arc<Meter>,
    fetched: u64,
    workers: Option<Arc<Workers>>,
    is_verified: bool,
}

impl Engine {
    /// Gives the version that `location` has now. A `patient` caller waits out failures that may
    /// pass.
    pub async fn source(&self, location: &Location, patient: bool) -> Result<Source> {
        let host = self.host(location)?;
        let entry = match patient {
            true => host.stat(location).await?,
            false => host.once(host.endpoint.stat(location)).await?,
        };
        if entry.kind != EntryKind::File {
            return Err(Error::new(Class::Unusable, location, "not a regular file"));
        }
        let workers = self.workers_for(&host, &entry.version);
        Ok(Source { workers, ..Source::new(host, location.clone(), entry, self.meter.clone()) })
    }
}

impl Source {
    pub(crate) fn new(
        host: Arc<Host>,
        location: Location,
        entry: Entry,
        meter: Arc<Meter>,
    ) -> Self {
        Self {
            host,
            location,
            version: entry.version,
            mode: entry.mode,
            meter,
            fetched: 0,
            workers: None,
            is_verified: false,
        }
    }

    /// Readies it for a caller that expects `size` bytes, and compares all that it fetches with digests.
    /// What a server says when it sends the file outranks what it has said before.
    #[doc(hidden)]
    pub async fn for_repair(mut self, size: u64) -> Self {
        if self.size().is_some_and(|own| own != size) {
            let first = self.host.endpoint.read(&self.location, ByteRange::between(0, 1));
            if let Ok(reading) = self.host.once(first).await {
                self.version = reading.version;
            }
        }
        Self { is_verified: true, ..self }
    }

    /// Gives where the file is.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// Gives its size in bytes, if its server tells it.
    pub fn size(&self) -> Option<u64> {
        self.version.size
    }

    /// Gives what tells this version from others, such as an entity tag.
    pub fn validator(&self) -> Option<&str> {
        self.version.validator.as_deref()
    }

    /// Gives its time, if its server tells it.
    pub fn mtime(&self) -> Option<Mtime> {
        self.version.mtime
    }

    /// Gives its bytes from `offset` on, in order, and asks for each once. A broken connection is
    /// resumed.
    pub fn stream(&self, offset: u64) -> Bytestream {
        stream_of(
            Reader::new(self.host.clone(), self.location.clone(), self.version.clone()),
            offset,
        )
    }

    /// Whether the bytes of two requests are known to be of one version.
    #[doc(hidden)]
    pub fn is_resumable(&self) -> bool {
        is_resumable(&self.host, &self.version)
    }

    /// Gives a name for this version that any change of the content would change, if the source
    /// gives one.
    #[doc(hidden)]
    pub fn identity(&self) -> Option<String> {
        self.host.identity(&self.version)
    }

    /// Whether its server tells versions apart by no more than their sizes and seconds.
    pub(super) fn is_only_dated(&self) -> bool {
        super::safety::removal::is_only_dated(&self.version)
    }

    /// Whether `validator`, from a file's hints, was recorded of this version or of one like it.
    #[doc(hidden)]
    pub fn has_validator(&self, validator: &str) -> bool {
        self.version.has_validator_of(validator)
    }

    /// Gives the permission bits, if the protocol has them.
    pub fn mode(&self) -> Option<u32> {
        self.mode
    }

    /// Gives the bytes that [`fetch`](Self::fetch) has brought so far.
    pub fn fetched(&self) -> u64 {
        self.fetched
    }

    /// A tool gets a scratch file, so that it cannot harm what has been copied already.
    async fn fetch_through_file(&self, ranges: &[ByteRange], patch: &Arc<Patch>) -> Result<()> {
        let scratch = temp_sibling(&patch.name, "ranges");
        std::fs::remove_file(&scratch).ignore_error();
        let writing = |error| Error::writing(&patch.name, &error);
        lustre::create(&scratch, 0o600, Default::default(), u64::MAX).map_err(writing)?;
        let read = self.host.endpoint.read_into(&self.location, ranges, &scratch).await;
        let file = open_regular(&scratch).map_err(writing);
        std::fs::remove_file(&scratch).ignore_error();
        let ((file, _), ranges, patch, location) =
            (read.and(file)?, ranges.to_vec(), patch.clone(), self.location.clone());
        blocking(move || {
            let mut buffer = Vec::new();
            let put = |offset, bytes: &[u8]| patch.write(offset, &[Bytes::copy_from_slice(bytes)]);
            ranges.iter().try_for_each(|range| {
                try_read_range(&file, *range, &mut buffer, put)
                    .map_err(|_| Error::changed(&location))?
            })
        })
        .await
    }

    /// Has the job's workers bring what they can. Whatever they leave, for any reason, is fetched here.
    async fn share_out(&self, patch: &Arc<Patch>) {
        let Some(workers) = &self.workers else { return };
        let shared = patch.clone();
        let Ok((file, unit)) = blocking(move || shared.share()).await else { return };
        let (source, version) = (self.location.clone(), self.version.clone());
        let all = Ranges {
            source,
            version,
            ranges: patch.absent(),
            file,
            is_hashed: false,
            is_verified: self.is_verified,
        };
        let take = |fetched: &Fetched| {
            patch.add(&fetched.written);
            Ok(())
        };
        Box::pin(workers.fetch(all, unit, &|_| (), take)).await.ignore_error();
    }

    /// Writes the merged `ranges` to the same offsets in `file`, which errors call `name`. Asks the
    /// source for nothing else.
    pub async fn fetch(
        &mut self,
        ranges: &[ByteRange],
        file: &Arc<File>,
        name: &Path,
    ) -> Result<()> {
        let meter = FileMeter::new(self.meter.clone(), 0);
        meter.set(0, ByteRange::total(ranges));

        let guard = Guard::of(file).map_err(|error| Error::writing(name, &error))?;
        let absent = Mutex::new(ranges.to_vec());
        let patch = Arc::new(Patch { file: file.clone(), name: name.into(), guard, absent, meter });
        self.share_out(&patch).await;
        self.fetched += patch.meter.moved();
        let mut reader =
            Reader::new(self.host.clone(), self.location.clone(), self.version.clone())
                .verified(self.is_verified);
        let mut backoff = Backoff::default();
        loop {
            let (ranges, before) = (patch.absent(), patch.meter.moved());
            let result = match self.host.endpoint.capabilities().reads_into_files {
                true => self.host.once(self.fetch_through_file(&ranges, &patch)).await,
                false => {
                    self.host.once(fetch(&mut reader, &ranges, &patch, RangeMode::Exact)).await
                }
            };
            self.fetched += patch.meter.moved() - before;
            let error = match result {
                Ok(()) if patch.absent().is_empty() => return Ok(()),
                Ok(()) => return Err(Error::changed(&self.location)),
                Err(error) if error.class() == Class::Changed => return Err(error),
                Err(error) => error,
            };
            if patch.meter.moved() > before {
                backoff.reset();
            }
            tokio::time::sleep(backoff.after(&error, &self.host).ok_or(error)?).await;
        }
    }
}

fn is_resumable(host: &Host, version: &Version) -> bool {
    version.strong_validator().is_some() || host.settings.peer.is_some()
}

/// Gives the bytes of the version that `reader` reads, from `offset` on.
pub(super) fn stream_of(reader: Reader, offset: u64) -> Bytestream {
    let rest = ByteRange::between(offset, reader.version().size.unwrap_or(u64::MAX));
    let delivered =
        (offset == 0 && !is_resumable(reader.host(), reader.version())).then(Box::default);
    Box::pin(futures::stream::try_unfold(
        Stream { reader, rest, slot: None, delivered },
        Stream::next,
    ))
}

struct Stream {
    reader: Reader,
    rest: ByteRange,
    slot: Option<Slot>,
    /// The hash of the bytes so far, where no validator tells whether a new answer continues them.
    delivered: Option<Box<blake3::Hasher>>,
}

impl Stream {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        if self.rest.length == 0 {
            return Ok(None);
        }
        let (host, mut backoff) = (self.reader.host().clone(), Backoff::default());
        if self.slot.is_none() {
            self.slot = Some(host.slot().await);
        }
        let mut read = self.reader.next(self.rest).await;
        let bytes = loop {
            match read {
                Ok(bytes) => break bytes,
                Err(error) if error.class() == Class::Changed => return Err(error),
                Err(error) => tokio::time::sleep(backoff.after(&error, &host).ok_or(error)?).await,
            }
            read = self.resume().await;
        };
        if let Some(delivered) = &mut self.delivered {
            delivered.update(&bytes);
        }
        self.rest = ByteRange::between(self.rest.offset + bytes.len() as u64, self.rest.end());
        if self.rest.length == 0 {
            if self.rest.offset > CONFIRM_FROM && host.settings.peer.is_none() {
                self.reader.confirm_version().await?;
            }
            self.slot = None;
        }
        Ok((!bytes.is_empty()).then_some((bytes, self)))
    }

    async fn resume(&mut self) -> Result<Bytes> {
        if let Some(delivered) = &self.delivered {
            self.reader.request(ByteRange::between(0, self.rest.end())).await?;
            if self.reader.hash(self.rest.offset).await?.finalize() != delivered.finalize() {
                return Err(Error::changed(self.reader.file()));
            }
        }
        self.reader.next(self.rest).await
    }
}

struct Patch {
    file: Arc<File>,
    name: PathBuf,
    guard: Guard,
    absent: Mutex<Vec<ByteRange>>,
    meter: FileMeter,
}

impl Patch {
    /// Gives the file as other nodes know it, and where their shares may begin.
    fn share(&self) -> std::io::Result<(WorkFile, u64)> {
        let path = restage_lfs_ext::real_path(
            format!("/proc/self/fd/{}", self.file.as_raw_fd()).as_ref(),
        )?;
        let (inode, name) = (FileStat::of_open(&self.file)?.inode, self.name.clone());
        let unit =
            unit_of(self.alignment(), WriteGuard::of(&self.file, false)?.stripe_size(&self.file));
        Ok((
            WorkFile {
                path,
                inode,
                name,
                holder: ProcessId::current().clone(),
                zeros: Zeros::Written,
            },
            unit,
        ))
    }

    fn add(&self, written: &[ByteRange]) {
        self.meter.advance(ByteRange::total(written));
        let mut absent = lock(&self.absent);
        *absent = ByteRange::without(&absent, written);
    }

    fn absent(&self) -> Vec<ByteRange> {
        lock(&self.absent).clone()
    }
}

impl Sink for Patch {
    fn write(&self, offset: u64, chunks: &[Bytes]) -> Result<()> {
        let length = chunks.iter().map(|chunk| chunk.len() as u64).sum();
        let written = self
            .guard
            .check(ByteRange { offset, length })
            .and_then(|()| write_chunks(&self.file, offset, chunks));
        written.map_err(|error| Error::writing(&self.name, &error))?;
        self.add(&[ByteRange { offset, length }]);
        Ok(())
    }

    fn alignment(&self) -> u64 {
        4096
    }
}

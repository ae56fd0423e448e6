//! Reads an archive from its source, on a thread of its own, without keeping a copy where that can be
//! done.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use bytes::{Buf, Bytes};
use futures::StreamExt;
use restage_base::blocking;
use restage_lfs_ext::internal::{create_file, unique_sibling};
use tokio::runtime::Handle;

use crate::archive::Member;
use crate::archive::read::{SIGNATURE, Scan, Stop, is_zip};
use crate::checksum::{Checksum, Verifier};
use crate::engine::outage::MOST_STARTS;
use crate::engine::reader::Reader;
use crate::engine::retry::{Attempt, Failover};
use crate::engine::source::{Bytestream, stream_of};
use crate::error::{Class, Error, Result, without_number};
use crate::progress::event::{Event, Observer};
use crate::progress::meter::FileMeter;
use crate::protocol::Version;
use crate::{Engine, Location};

/// Reading past so many bytes costs less than a new request.
const NEAR: u64 = 1 << 20;
/// By default an archive may expand to this many bytes, and so many more for each of its own.
const EXPANSION: (u64, u64) = (512 << 20, 200);

/// What one pass over an archive makes of its members.
pub(super) trait Consumer: Send + 'static {
    /// Takes a member. All members may have `limit` bytes together.
    fn take(&mut self, member: Member, content: &mut dyn Read, limit: u64) -> Result<(), Stop>;
}

/// Which archive to read, and how.
pub(super) struct Pass<'a> {
    pub sources: &'a [Location],
    pub checksums: &'a [Checksum],
    /// `None` derives the limit on expansion from the archive's size.
    pub limit: Option<u64>,
    /// A zip archive that its source cannot send in ranges is kept in this folder while it is read.
    pub spool: &'a Path,
    pub meter: Arc<FileMeter>,
    pub observer: Observer<'a>,
}

/// A pass that has ended well.
pub(super) struct Passed<C> {
    pub consumer: C,
    /// The source with this index has served.
    pub source: usize,
    pub version: Version,
}

impl Engine {
    /// Reads the archive from the first source that delivers it. Each try gets a new consumer.
    pub(super) async fn pass<C: Consumer>(
        &self,
        pass: Pass<'_>,
        consumer: impl Fn() -> C,
    ) -> Result<Passed<C>> {
        let (mut failover, mut starts) = (Failover::new(self, pass.sources), 1);
        let mut attempt = failover.attempt().await?;
        loop {
            match try_pass(&pass, &attempt, consumer()).await {
                Ok(passed) => return Ok(passed),
                Err(error) if error.is_outage() && starts < MOST_STARTS => {
                    (pass.observer)(Event::Retrying(&error));
                    starts += 1;
                }
                Err(error) if error.class() == Class::Destination => return Err(error),
                Err(error) => {
                    if failover.failed(&attempt, &error, false) {
                        (pass.observer)(Event::Retrying(&error));
                    }
                    attempt = failover.attempt().await?;
                }
            }
        }
    }
}

async fn try_pass<C: Consumer>(
    pass: &Pass<'_>,
    Attempt { host, location, index }: &Attempt<'_>,
    mut consumer: C,
) -> Result<Passed<C>> {
    let reader = host.once(Reader::open(host.clone(), (*location).clone(), None)).await?;
    let reader = reader.verified(!pass.checksums.is_empty());
    let (version, wanted) = (reader.version().clone(), Arc::new(()));
    pass.meter.set(0, version.size.unwrap_or(0));
    let mut input = Input {
        archive: (*location).clone(),
        template: reader.sibling(),
        stream: Some(stream_of(reader, 0)),
        pending: Bytes::new(),
        position: 0,
        verifier: Verifier::new(pass.checksums),
        meter: pass.meter.clone(),
        runtime: Handle::current(),
        wanted: Arc::downgrade(&wanted),
        failure: None,
    };
    let (limit, spool) = (pass.limit, pass.spool.to_owned());
    let read =
        move || input.read_into(&mut consumer, limit, spool).map(|remarks| (consumer, remarks));
    let (consumer, remarks) = blocking(read).await?;
    for remark in remarks {
        (pass.observer)(Event::Warning(&Error::new(Class::Unusable, location, remark)));
    }
    Ok(Passed { consumer, source: *index, version })
}

/// One version of an archive, for code that blocks.
struct Input {
    archive: Location,
    template: Reader,
    /// It goes on after `pending`. There is none after a seek.
    stream: Option<Bytestream>,
    /// These bytes start at `position`.
    pending: Bytes,
    position: u64,
    verifier: Verifier,
    meter: Arc<FileMeter>,
    runtime: Handle,
    /// It ends when the transfer is given up.
    wanted: Weak<()>,
    /// Decoders put errors into words of their own, so the source's is kept here.
    failure: Option<Error>,
}

impl Input {
    /// Gives the remarks on the archive.
    fn read_into(
        &mut self,
        consumer: &mut impl Consumer,
        limit: Option<u64>,
        spool: PathBuf,
    ) -> Result<Vec<&'static str>> {
        let (size, meter) = (self.template.version().size, self.meter.clone());
        let by_size = || {
            EXPANSION
                .1
                .saturating_mul(size.unwrap_or_else(|| meter.done()))
                .saturating_add(EXPANSION.0)
        };
        let limit = || limit.unwrap_or_else(by_size);
        let mut visit = |member, content: &mut dyn Read| consumer.take(member, content, limit());
        let mut scan = Scan::new(&limit, &mut visit);
        let error = match self.scan(&mut scan, &spool) {
            Ok(()) | Err(Stop::Satisfied) => return Ok(scan.remarks),
            Err(Stop::Caller(error)) => return Err(error),
            Err(Stop::Archive(error)) => error,
        };
        let reason = match error.kind() {
            ErrorKind::UnexpectedEof => "it is cut short".into(),
            ErrorKind::Other => without_number(error),
            _ => format!("it is damaged ({error})"),
        };
        let unusable =
            Error::new(Class::Unusable, format_args!("cannot unpack {}", self.archive), reason);
        Err(self.failure.take().unwrap_or(unusable))
    }

    fn scan(&mut self, scan: &mut Scan<'_>, spool: &Path) -> Result<(), Stop> {
        let mut start = Vec::new();
        self.take(SIGNATURE as u64).read_to_end(&mut start)?;
        if !is_zip(&start) {
            scan.tar(&start, Read::chain(&start[..], &mut *self))?;
            return self.verify();
        }
        let (version, host) = (self.template.version(), self.template.host());
        let has_ranges = version.size.is_some()
            && version.strong_validator().is_some()
            && !host.endpoint.capabilities().is_opaque;
        if !has_ranges || (!self.verifier.is_idle() && self.archive.local_path().is_none()) {
            let copy = self.spool(&start, spool)?;
            self.verify()?;
            return scan.zip(BufReader::new(copy));
        }
        if !self.verifier.is_idle() {
            self.verify()?;
        }
        scan.zip(&mut *self)?;
        // Asking for its last byte shows that it is still the same version.
        self.seek(SeekFrom::End(-1))?;
        Ok(self.read_exact(&mut [0])?)
    }

    /// Reads the rest, and compares the checksums.
    fn verify(&mut self) -> Result<(), Stop> {
        io::copy(self, &mut io::sink())?;
        let verifier = std::mem::replace(&mut self.verifier, Verifier::new([]));
        verifier.verify(&self.archive).map_err(Stop::Caller)
    }

    /// Copies all of the archive into a file without a name.
    fn spool(&mut self, start: &[u8], folder: &Path) -> Result<File, Stop> {
        let path = unique_sibling(&folder.join("zip"));
        let writing = |error| Stop::Caller(Error::writing(folder, &error));
        let mut file = create_file(&path, 0o600, self.template.version().size.unwrap_or(u64::MAX))
            .map_err(writing)?;
        fs::remove_file(path).map_err(writing)?;
        file.write_all(start).map_err(writing)?;
        while !self.fill_buf()?.is_empty() {
            file.write_all(&self.pending).map_err(writing)?;
            self.consume(self.pending.len());
        }
        Ok(file)
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.wanted.strong_count() == 0 {
            return Err(io::Error::other("it was given up"));
        }
        if self.pending.is_empty() && self.failure.is_none() {
            let begin = || stream_of(self.template.sibling(), self.position);
            match self.runtime.block_on(self.stream.get_or_insert_with(begin).next()) {
                Some(Ok(bytes)) => {
                    self.verifier.update(&bytes);
                    self.meter.advance(bytes.len() as u64);
                    self.pending = bytes;
                }
                Some(Err(error)) => self.failure = Some(error),
                None => self.stream = Some(futures::stream::empty().boxed()),
            }
        }
        match &self.failure {
            Some(error) => Err(io::Error::other(error.clone())),
            None => Ok(&self.pending),
        }
    }

    fn consume(&mut self, count: usize) {
        self.pending.advance(count);
        self.position += count as u64;
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl Seek for Input {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let size = self.template.version().size.unwrap_or(0);
        let to = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            SeekFrom::End(distance) => size.checked_add_signed(distance),
        };
        let to = to.filter(|to| *to <= size).ok_or(ErrorKind::UnexpectedEof)?;
        match to.checked_sub(self.position) {
            Some(distance) if distance <= NEAR && self.stream.is_some() => {
                io::copy(&mut self.take(distance), &mut io::sink())?;
            }
            _ => (self.stream, self.pending, self.position) = (None, Bytes::new(), to),
        }
        Ok(to)
    }
}

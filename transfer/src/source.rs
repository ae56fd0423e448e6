//! One version of one file, from which a repair fetches ranges.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use restage_lfs_ext::ByteRange;
use restage_lfs_ext::lustre::Guard;

use crate::blocking::lock;
use crate::error::{Class, Error, Result};
use crate::fetch::{Sink, Thrift, fetch};
use crate::host::Host;
use crate::landing::write_chunks;
use crate::meter::FileMeter;
use crate::protocol::{EntryKind, Version};
use crate::reader::Reader;
use crate::retry::Backoff;
use crate::{Engine, Location, Meter};

pub struct Source {
    host: Arc<Host>,
    location: Location,
    version: Version,
    mode: Option<u32>,
    meter: Arc<Meter>,
    fetched: u64,
}

impl Engine {
    /// The version that `location` has now. A `patient` caller waits out failures that may pass.
    pub async fn source(&self, location: &Location, patient: bool) -> Result<Source> {
        let host = self.host(location)?;
        let entry = match patient {
            true => host.stat(location).await?,
            false => host.once(host.endpoint.stat(location)).await?,
        };
        if entry.kind != EntryKind::File {
            return Err(Error::new(Class::Unusable, location, "not a regular file"));
        }
        let (location, meter) = (location.clone(), self.meter.clone());
        Ok(Source { host, location, version: entry.version, mode: entry.mode, meter, fetched: 0 })
    }
}

impl Source {
    pub fn location(&self) -> &Location {
        &self.location
    }

    pub fn size(&self) -> Option<u64> {
        self.version.size
    }

    pub fn validator(&self) -> Option<&str> {
        self.version.validator.as_deref()
    }

    /// The permission bits, if the protocol has them.
    pub fn mode(&self) -> Option<u32> {
        self.mode
    }

    /// The bytes that [`fetch`](Self::fetch) has brought so far.
    pub fn fetched(&self) -> u64 {
        self.fetched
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
        let mut reader =
            Reader::new(self.host.clone(), self.location.clone(), self.version.clone());
        let mut backoff = Backoff::default();
        loop {
            let (ranges, before) = (patch.absent(), patch.meter.moved());
            let result = self.host.once(fetch(&mut reader, &ranges, &patch, Thrift::Exact)).await;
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

struct Patch {
    file: Arc<File>,
    name: PathBuf,
    guard: Guard,
    absent: Mutex<Vec<ByteRange>>,
    meter: FileMeter,
}

impl Patch {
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
        self.meter.advance(length);
        let mut absent = lock(&self.absent);
        *absent = ByteRange::without(&absent, &[ByteRange { offset, length }]);
        Ok(())
    }

    fn alignment(&self) -> u64 {
        4096
    }
}

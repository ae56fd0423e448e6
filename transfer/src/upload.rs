//! One file from any of its sources to another host.

use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use restage_lfs_ext::ByteRange;

use crate::Location;
use crate::checksum::Verifier;
use crate::copy::{FileCopy, Outcome};
use crate::error::{Class, Error, Result};
use crate::event::Event;
use crate::host::Host;
use crate::meter::FileMeter;
use crate::protocol::{Entry, EntryKind};
use crate::reader::Reader;
use crate::retry::{Backoff, Rotation, Turn};

impl FileCopy<'_> {
    pub(crate) async fn upload(&self, to: &Location) -> Result<Outcome> {
        let target = self.engine.host(to)?;
        let mut rotation = Rotation::new(self.engine, &self.sources);
        let mut backoff = Backoff::default();
        let mut turn = rotation.turn().await?;
        loop {
            match self.try_upload(&turn, &target, to).await {
                Ok(()) => return Ok(Outcome::Copied(None)),
                Err(Fault::Source(error)) => {
                    if rotation.failed(&turn, &error, false) {
                        (self.observer)(Event::Retrying(&error));
                    }
                    turn = rotation.turn().await?;
                }
                Err(Fault::Target(error)) => {
                    let Some(pause) = backoff.after(&error, &target) else {
                        return Err(error.with_class(Class::Destination));
                    };
                    (self.observer)(Event::Retrying(&error));
                    tokio::time::sleep(pause).await;
                }
            }
        }
    }

    /// Only the target's slot is taken: with two, copies in opposite directions could block each other.
    async fn try_upload(&self, turn: &Turn<'_>, target: &Host, to: &Location) -> Result<(), Fault> {
        let slot = target.slot().await;
        let reader =
            Reader::open(turn.host.clone(), turn.location.clone()).await.map_err(Fault::Source)?;
        let version = reader.version().clone();
        self.meter.set(0, version.size.unwrap_or(0));
        let verifier = Verifier::new(self.checksums);
        if version.size == Some(0) {
            verifier.verify(turn.location).map_err(Fault::Source)?;
        }
        let outflow = Outflow {
            rest: ByteRange::between(0, version.size.unwrap_or(u64::MAX)),
            reader,
            source: turn.location.clone(),
            verifier,
            meter: self.meter.clone(),
        };
        let (report, mut reported) = tokio::sync::mpsc::unbounded_channel();
        let body = futures::stream::try_unfold(outflow, Outflow::next).inspect(move |chunk| {
            chunk.as_ref().err().into_iter().for_each(|error| drop(report.send(error.clone())));
        });
        let entry = Entry { kind: EntryKind::File, version, mode: self.entry.mode };
        let written = target.endpoint.write(to, &entry, body.boxed()).await;
        if let Ok(error) = reported.try_recv() {
            return Err(Fault::Source(error));
        }
        target.release(slot, &written);
        written.map_err(Fault::Target)
    }
}

enum Fault {
    Source(Error),
    Target(Error),
}

/// The source's bytes. The last of them go out only once all are known to be right.
struct Outflow {
    reader: Reader,
    source: Location,
    rest: ByteRange,
    verifier: Verifier,
    meter: Arc<FileMeter>,
}

impl Outflow {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        if self.rest.length == 0 {
            return Ok(None);
        }
        let bytes = self.reader.next(self.rest).await?;
        self.rest = ByteRange::between(self.rest.offset + bytes.len() as u64, self.rest.end());
        self.verifier.update(&bytes);
        if bytes.is_empty() || self.rest.length == 0 {
            self.reader.confirm_version().await?;
            self.verifier.verify(&self.source)?;
        }
        self.meter.advance(bytes.len() as u64);
        Ok((!bytes.is_empty()).then_some((bytes, self)))
    }
}

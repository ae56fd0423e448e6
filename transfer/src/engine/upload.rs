//! One file from any of its sources to another host.

use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use restage_base::{ByteRange, blocking};
use restage_lfs_ext::stored;

use super::copy::{FileCopy, Outcome};
use super::download::CONFIRM_FROM;
use super::host::Host;
use super::journal::Origin;
use super::reader::Reader;
use super::retry::{Attempt, Backoff, Failover};
use super::upload_record::UploadRecord;
use crate::Location;
use crate::checksum::Verifier;
use crate::error::{Class, Error, Result};
use crate::progress::event::Event;
use crate::progress::meter::FileMeter;
use crate::protocol::{Entry, EntryKind, Version, temp_name_for};

impl FileCopy<'_> {
    pub(crate) async fn upload(&self, to: &Location, is_folder_new: bool) -> Result<Outcome> {
        let target = self.engine.host(to)?;
        if !is_folder_new && let Some(size) = self.is_there(&target, to).await {
            self.meter.set(size, size);
            return Ok(Outcome::Unchanged(None));
        }
        if self.push(&target, to).await.is_some() {
            return Ok(Outcome::Copied(None));
        }
        let mut failover = Failover::new(self.engine, &self.sources);
        let mut backoff = Backoff::default();
        let mut attempt = failover.attempt().await?;
        loop {
            match self.try_upload(&attempt, &target, to).await {
                Ok(()) => return Ok(Outcome::Copied(None)),
                Err(Fault::Source(error)) => {
                    if failover.failed(&attempt, &error, false) {
                        (self.observer)(Event::Retrying(&error));
                    }
                    attempt = failover.attempt().await?;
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

    /// Gives the size, if the destination is known to hold this very version already. In doubt it
    /// is sent.
    async fn is_there(&self, target: &Host, to: &Location) -> Option<u64> {
        let source = &self.sources[0];
        // A checksum asks for proof, which only sending it gives.
        let ours = self.version_of(source).await.filter(|_| self.checksums.is_empty())?;
        let (size, sent) = (ours.size?, Origin::new(source, &ours));
        let record = match target.endpoint.capabilities().keeps_times {
            true => None,
            false => Some(self.record(to).await.filter(|record| record.sent.is_alike(&sent))?),
        };
        let theirs = target.once(target.endpoint.stat(to)).await.ok()?.version;
        let second = |version: &Version| version.mtime.map(|time| time.0);
        let is_alike = match &record {
            Some(record) => record.stored == theirs,
            // A link there may lead to a file that is about to be purged.
            None => {
                theirs.size == ours.size
                    && second(&theirs) == second(&ours)
                    && self.engine.read_link(to).await.ok()?.is_none()
            }
        };
        if !is_alike || theirs.size != Some(size) {
            return None;
        }
        let is_exact = self.engine.host(source).ok()?.identity(&ours).is_some()
            && target.identity(&theirs).is_some();
        if is_exact && record.as_ref().is_some_and(|record| record.sent == sent) {
            return Some(size);
        }
        self.engine.is_same_content(source, to, size).await.ok()?.then_some(())?;
        if is_exact {
            self.keep_record(to, UploadRecord { sent, stored: theirs }).await;
        }
        Some(size)
    }

    async fn record(&self, to: &Location) -> Option<UploadRecord> {
        let path = UploadRecord::path(self.engine.hints.state_folder(), to);
        blocking(move || stored::read(&path).ok().flatten()).await
    }

    async fn keep_record(&self, to: &Location, record: UploadRecord) {
        let path = UploadRecord::path(self.engine.hints.state_folder(), to);
        blocking(move || record.keep(&path)).await;
    }

    /// Has one server send the file straight to the other, where they can. `None` leaves it to us.
    async fn push(&self, target: &Host, to: &Location) -> Option<()> {
        let (source, size) = (&self.sources[0], self.entry.version.size?);
        (target.endpoint.capabilities().pushes
            && source.scheme() == to.scheme()
            && self.checksums.is_empty())
        .then_some(())?;
        let (temp, _slot) = (temp_name_for(to).ok()?, target.slot().await);
        let md5 = self.engine.host(source).ok()?.endpoint.push(source, &temp).await;
        target.endpoint.adopt(&temp, to, &self.entry, md5).await.ok()?;
        self.meter.set(size, size);
        Some(())
    }

    /// Only the target's slot is taken: with two, copies in opposite directions could block each other.
    async fn try_upload(
        &self,
        attempt: &Attempt<'_>,
        target: &Host,
        to: &Location,
    ) -> Result<(), Fault> {
        let slot = target.slot().await;
        let reader =
            Reader::open(attempt.host.clone(), attempt.location.clone(), self.entry.version.size)
                .await
                .map_err(Fault::Source)?;
        let version = reader.version().clone();
        self.meter.set(0, version.size.unwrap_or(0));
        let verifier = Verifier::new(self.checksums);
        if version.size == Some(0) {
            verifier.verify(attempt.location).map_err(Fault::Source)?;
        }
        let stream = UploadStream {
            rest: ByteRange::between(0, version.size.unwrap_or(u64::MAX)),
            reader,
            source: attempt.location.clone(),
            verifier,
            meter: self.meter.clone(),
        };
        let (report, mut reported) = tokio::sync::mpsc::unbounded_channel();
        let body = futures::stream::try_unfold(stream, UploadStream::next).inspect(move |chunk| {
            chunk.as_ref().err().into_iter().for_each(|error| drop(report.send(error.clone())));
        });
        let entry = Entry { kind: EntryKind::File, version, mode: self.entry.mode };
        let written = target.endpoint.write(to, &entry, body.boxed()).await;
        if let Ok(error) = reported.try_recv() {
            return Err(Fault::Source(error));
        }
        target.release(slot, &written);
        let record = UploadRecord {
            stored: written.map_err(Fault::Target)?,
            sent: Origin::new(attempt.location, &entry.version),
        };
        let capabilities = target.endpoint.capabilities();
        if record.stored.size.is_none() && !capabilities.is_opaque {
            let reason = "the server has accepted it, but does not show what it has stored";
            (self.observer)(Event::Warning(&Error::new(Class::Unusable, to, reason)));
        }
        if !capabilities.keeps_times {
            self.keep_record(to, record).await;
        }
        Ok(())
    }
}

enum Fault {
    Source(Error),
    Target(Error),
}

/// The source's bytes. The last of them go out only once all are known to be right.
struct UploadStream {
    reader: Reader,
    source: Location,
    rest: ByteRange,
    verifier: Verifier,
    meter: Arc<FileMeter>,
}

impl UploadStream {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        if self.rest.length == 0 {
            return Ok(None);
        }
        let bytes = self.reader.next(self.rest).await?;
        self.rest = ByteRange::between(self.rest.offset + bytes.len() as u64, self.rest.end());
        self.verifier.update(&bytes);
        if bytes.is_empty() || self.rest.length == 0 {
            if self.rest.offset > CONFIRM_FROM {
                self.reader.confirm_version().await?;
            }
            self.verifier.verify(&self.source)?;
        }
        self.meter.advance(bytes.len() as u64);
        Ok((!bytes.is_empty()).then_some((bytes, self)))
    }
}

//! One file from any of its sources to another host.

mod draft;
pub(crate) mod in_place;
pub(crate) mod litter;
mod parts;
mod record;
pub(crate) mod stream;
mod unfinished;

use std::sync::Arc;
use std::time::{Duration, Instant};

use restage_base::{IgnoreError, blocking};
use restage_lfs_ext::stored;

use self::parts::SMALLEST_PART;
use self::record::UploadRecord;
use self::stream::{Fault, UploadStream};
use self::unfinished::Unfinished;
use super::file_copy::{FileCopy, Outcome};
use super::host::Host;
use super::journal::Origin;
use super::reader::Reader;
use super::retry::{Attempt, Backoff, Failover, is_trouble};
use super::workers::message::Upload;
use crate::Location;
use crate::checksum::Verifier;
use crate::error::{Class, Error, Result};
use crate::progress::event::Event;
use crate::protocol::{Entry, EntryKind, Version, draft_name_for};

/// A smaller file is sent again sooner than its draft is examined.
const RESUME_FROM: u64 = 4 << 20;
/// An upload is taken to send so many bytes a second.
const ASSUMED_RATE: u64 = 4 << 20;
/// A local file that has just been written gets a version that can be trusted within this time.
const SETTLING: Duration = Duration::from_millis(2100);

/// One try to send one version of a file.
struct Sending<'a> {
    target: &'a Arc<Host>,
    to: &'a Location,
    entry: Entry,
    /// There is none if a change of the source might not show, so that no later try may go on.
    origin: Option<Origin>,
}

/// Whether a file of `size` bytes goes to `target` in parts.
pub(crate) fn needs_parts(target: &Host, size: Option<u64>) -> bool {
    target.endpoint.multipart().is_some() && size.is_none_or(|size| size > SMALLEST_PART)
}

fn needs_draft(target: &Host, size: Option<u64>) -> bool {
    target.endpoint.capabilities().resumes && size > Some(RESUME_FROM)
}

impl FileCopy<'_> {
    pub(crate) async fn upload(&self, to: &Location, is_folder_new: bool) -> Result<Outcome> {
        if let Some(outcome) = self.delegate_upload(to, is_folder_new).await {
            return outcome;
        }
        let (target, mut unfinished) = (self.engine.host(to)?, None);
        let size = self.entry.version.size;
        if self.drafting.has_record || needs_parts(&target, size) || needs_draft(&target, size) {
            unfinished = Some(self.take_unfinished(to).await);
        }
        let outcome = if !is_folder_new && let Some(size) = self.is_there(&target, to).await {
            self.meter.set(size, size);
            Ok(Outcome::Unchanged(None))
        } else if self.push(&target, to).await.is_some() {
            Ok(Outcome::Copied(None))
        } else {
            match self.send(&target, to, &mut unfinished).await {
                Ok(()) => Ok(Outcome::Copied(None)),
                Err((error, may_pass))
                    if may_pass && unfinished.as_ref().is_some_and(Unfinished::is_resumable) =>
                {
                    return Err(error);
                }
                Err((error, _)) => Err(error),
            }
        };
        if let Some(unfinished) = unfinished.filter(Unfinished::has_work) {
            // A record that stays has a later transfer try again.
            target.once(unfinished.discard(&target)).await.ignore_error();
        }
        outcome
    }

    /// Has another node of the job send the file, unless its parts can be shared out.
    async fn delegate_upload(&self, to: &Location, is_folder_new: bool) -> Option<Result<Outcome>> {
        let (workers, target) = (self.engine.workers()?, self.engine.host(to).ok()?);
        if needs_parts(&target, self.entry.version.size) && self.checksums.is_empty() {
            return None;
        }
        let upload = Upload {
            sources: self.sources.clone(),
            entry: self.entry.clone(),
            checksums: self.checksums.to_vec(),
            drafting: self.drafting.clone(),
            to: to.clone(),
            is_folder_new,
        };
        workers.upload(upload, self.observer, &self.meter).await
    }

    /// An error comes with whether the same upload may work later.
    async fn send(
        &self,
        target: &Arc<Host>,
        to: &Location,
        unfinished: &mut Option<Unfinished>,
    ) -> Result<(), (Error, bool)> {
        let mut failover = Failover::new(self.engine, &self.sources);
        let (mut backoff, mut furthest) = (Backoff::default(), 0);
        let no_source = |error: Error| {
            let may_pass = error.may_pass();
            (error, may_pass)
        };
        let mut attempt = failover.attempt().await.map_err(no_source)?;
        loop {
            let Err(fault) = self.try_upload(&attempt, target, to, unfinished).await else {
                return Ok(());
            };
            let progressed = unfinished.as_ref().is_some_and(Unfinished::is_resumable)
                && self.meter.done() > furthest;
            furthest = furthest.max(self.meter.done());
            match fault {
                Fault::Source(error) => {
                    if failover.failed(&attempt, &error, progressed) {
                        (self.observer)(Event::Retrying(&error));
                    }
                    attempt = failover.attempt().await.map_err(no_source)?;
                }
                Fault::Target(error) if error.is_redirected() => {}
                Fault::Target(error)
                    if error.is_rename_refused() && target.give_up_renaming(to).await =>
                {
                    if let Some(unfinished) = unfinished {
                        target.once(unfinished.discard(target)).await.ignore_error();
                    }
                    (self.observer)(Event::Retrying(&error));
                }
                Fault::Target(error) => {
                    if progressed {
                        backoff.reset();
                    }
                    let Some(pause) = backoff.after(&error, target) else {
                        let may_pass = error.may_pass();
                        return Err((error.with_class(Class::Destination), may_pass));
                    };
                    if is_trouble(&error) {
                        (self.observer)(Event::Retrying(&error));
                    }
                    tokio::time::sleep(pause).await;
                }
            }
        }
    }

    /// Waits while another process sends a large file to `to`. That may be a lost worker, and two uploads
    /// are safe side by side, so it waits no longer than sending the file may take.
    async fn take_unfinished(&self, to: &Location) -> Unfinished {
        let path = unfinished::folder_for(self.engine.hints.state_folder(), to)
            .join(unfinished::name_for(to));
        let patience = Duration::from_secs(self.entry.version.size.unwrap_or(0) / ASSUMED_RATE);
        let (began, mut is_said) = (Instant::now(), false);
        loop {
            let path = path.clone();
            if let Some(unfinished) = blocking(move || Unfinished::try_take(path)).await {
                return unfinished;
            } else if began.elapsed() > patience {
                return Unfinished::unrecorded();
            }
            if !std::mem::replace(&mut is_said, true) {
                (self.observer)(Event::Waiting(to.to_string().as_ref()));
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    /// Gives the size, if the destination is known to hold this very version already. In doubt it
    /// is sent.
    pub(crate) async fn is_there(&self, target: &Host, to: &Location) -> Option<u64> {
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
            // Apache calls a file's entity tag weak during its first second.
            Some(record) => {
                let validator = record
                    .stored
                    .validator
                    .as_deref()
                    .map(|tag| tag.trim_start_matches("W/").into());
                record.stored == theirs || Version { validator, ..record.stored.clone() } == theirs
            }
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
        if is_exact
            && record.as_ref().is_some_and(|record| record.sent == sent && record.stored == theirs)
        {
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
        let (temp, _slot) = (draft_name_for(to, &self.drafting.tag).ok()?, target.slot().await);
        let md5 = self.engine.host(source).ok()?.endpoint.push(source, &temp).await;
        target.endpoint.adopt(&temp, to, &self.entry, md5).await.ok()?;
        self.meter.set(size, size);
        Some(())
    }

    /// Opens the source. A large local file is first left to settle, or its upload could not be resumed.
    async fn open_source(&self, attempt: &Attempt<'_>, target: &Host) -> Result<Reader> {
        let began = Instant::now();
        loop {
            let reader = Reader::open(
                attempt.host.clone(),
                attempt.location.clone(),
                self.entry.version.size,
            )
            .await?;
            let Version { size, stamp, .. } = reader.version();
            let is_large = needs_parts(target, *size) || needs_draft(target, *size);
            if !is_large
                || stamp.is_some()
                || attempt.location.scheme() != "file"
                || began.elapsed() > SETTLING
            {
                return Ok(reader);
            }
            tokio::time::sleep(SETTLING / 50).await;
        }
    }

    async fn try_upload(
        &self,
        attempt: &Attempt<'_>,
        target: &Arc<Host>,
        to: &Location,
        unfinished: &mut Option<Unfinished>,
    ) -> Result<(), Fault> {
        // Only the target's slot is taken: with two, copies in opposite directions could block each other.
        // So the target also has fewer files under way when the source complains.
        let slot = target.slot().await;
        let sent = self.send_once(attempt, target, to, unfinished).await;
        match &sent {
            Ok(_) => target.release(slot, &Ok(())),
            Err(Fault::Source(error) | Fault::Target(error)) => {
                target.release::<()>(slot, &Err(error.clone()))
            }
        }
        let (record, capabilities) = (sent?, target.endpoint.capabilities());
        if record.stored.size.is_none() && !capabilities.is_opaque {
            let reason = "the server has accepted it, but does not show what it has stored";
            (self.observer)(Event::Warning(&Error::new(Class::Unusable, to, reason)));
        }
        if !capabilities.keeps_times {
            self.keep_record(to, record).await;
        }
        Ok(())
    }

    async fn send_once(
        &self,
        attempt: &Attempt<'_>,
        target: &Arc<Host>,
        to: &Location,
        unfinished: &mut Option<Unfinished>,
    ) -> Result<UploadRecord, Fault> {
        let may_rename = target.may_rename(to).await.map_err(Fault::Target)?;
        let reader = self.open_source(attempt, target).await.map_err(Fault::Source)?;
        let reader = reader.verified(!self.checksums.is_empty());
        let (version, source) = (reader.version().clone(), attempt.location.clone());
        let (size, sent) = (version.size, Origin::new(&source, &version));
        let origin = attempt.host.identity(&version).and(size).map(|_| sent.clone());
        let sending = Sending {
            target,
            to,
            entry: Entry { kind: EntryKind::File, version, mode: self.entry.mode },
            origin,
        };
        self.meter.set(0, size.unwrap_or(0));
        let verifier = Verifier::new(self.checksums);
        if size == Some(0) {
            verifier.verify(&source).map_err(Fault::Source)?;
        }
        let stream =
            UploadStream { reader, source, verifier, meter: self.meter.clone(), position: 0 };
        let written = if !may_rename {
            Box::pin(self.send_in_place(&sending, stream)).await
        } else if needs_parts(target, size) || needs_draft(target, size) {
            let unfinished = match unfinished {
                Some(unfinished) => unfinished,
                None => unfinished.insert(self.take_unfinished(to).await),
            };
            let written = match target.endpoint.multipart() {
                Some(parts) => Box::pin(self.send_parts(&sending, parts, stream, unfinished)).await,
                None => Box::pin(self.send_to_draft(&sending, stream, unfinished)).await,
            };
            if written.is_ok() {
                unfinished.forget().await;
            }
            written
        } else {
            stream
                .feed(|body| target.endpoint.write(to, &sending.entry, body, &self.drafting.tag))
                .await
        };
        Ok(UploadRecord { stored: written?, sent })
    }
}

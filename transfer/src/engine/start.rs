//! Starts a transfer: finds its source, sets up what its files share, and clears up after them.

use std::sync::Mutex;

use restage_base::lock;

use super::batch::Batches;
use super::copy::Copy;
use super::file_copy::Purpose;
use super::safety::safeguard::{Safeguard, Unguarded};
use super::upload::litter::Litter;
use crate::error::{Class, Error, Result};
use crate::progress::event::{Event, Observer, Summary};
use crate::protocol::EntryKind;
use crate::{Engine, Location, ThroughputEstimate, Transfer};

/// So many more files are under way than the hosts can serve, to keep them busy while files are
/// being synced.
const FILES_AT_ONCE: usize = 32;

impl Engine {
    /// One file's failure does not stop the others. All that the summary counts is durable.
    pub async fn copy(
        &self,
        transfer: &Transfer,
        purpose: Purpose,
        observer: Observer<'_>,
    ) -> Summary {
        self.copy_guarded(transfer, purpose, &Unguarded, observer).await
    }

    /// Does as [`copy`](Self::copy) does, and `safeguard` has a say in what is replaced.
    #[doc(hidden)]
    pub async fn copy_guarded(
        &self,
        transfer: &Transfer,
        purpose: Purpose,
        safeguard: &dyn Safeguard,
        observer: Observer<'_>,
    ) -> Summary {
        let transfer = &*Box::pin(self.respelled(transfer)).await;
        let started = std::time::Instant::now();
        let summary = match transfer.list {
            true => Box::pin(self.copy_list(transfer, purpose, safeguard, observer)).await,
            false => self.copy_one(transfer, purpose, safeguard, observer).await,
        };
        if purpose == Purpose::Input && summary.failed == 0 {
            let (state, files) = (self.hints.state_folder(), summary.copied - summary.cached);
            ThroughputEstimate::learn(
                state,
                &transfer.source,
                summary.bytes,
                files,
                started.elapsed(),
            );
        }
        summary
    }

    /// Carries out a transfer that is no list.
    pub(super) async fn copy_one(
        &self,
        transfer: &Transfer,
        purpose: Purpose,
        safeguard: &dyn Safeguard,
        observer: Observer<'_>,
    ) -> Summary {
        let summary = Mutex::default();
        let copied = async {
            let found = match self.find(transfer).await {
                Ok(found) => found,
                Err(error) => return self.skip_if_optional(transfer, error, observer).await,
            };
            let target = self.host(&transfer.destination)?;
            let at_once =
                target.capacity().max(self.host(found.first_source())?.capacity()) + FILES_AT_ONCE;
            let at_once = at_once * self.node_count();
            let (litter, losses) = (
                Litter::begin(self.hints.state_folder(), &transfer.destination, &target).await,
                self.report_workers(observer),
            );
            let observer: Observer<'_> = &|event| {
                if matches!(event, Event::Retrying(_)) {
                    litter.suspect();
                }
                observer(event)
            };
            let copy = Copy {
                engine: self,
                transfer,
                purpose,
                observer,
                safeguard,
                target,
                stranded: Mutex::default(),
                aliases: Mutex::default(),
                folders: Mutex::default(),
                batches: Batches::new(at_once),
                litter: &litter,
                at_once,
                summary: &summary,
            };
            let copied = copy.all(found).await;
            let has_failed = copied.is_err() || lock(&summary).failed > 0;
            if has_failed || self.report_workers(observer) > losses {
                litter.suspect();
            }
            litter.clear(&copy.target, has_failed).await;
            copied?;
            copy.finish_folders().await;
            Ok(())
        };
        // The box keeps this deep future out of the layout of its callers, which the compiler limits.
        if let Err(error) = Box::pin(copied).await {
            observer(Event::Failed(&error));
            lock(&summary).add_failure(error);
        }
        std::mem::take(&mut lock(&summary))
    }

    /// Passes on the `error` with which a source was not found, unless the source is optional and no
    /// mirror has it either.
    pub(super) async fn skip_if_optional(
        &self,
        transfer: &Transfer,
        error: Error,
        observer: Observer<'_>,
    ) -> Result<()> {
        if error.class() != Class::Missing || !transfer.optional {
            return Err(error);
        }
        for source in transfer.reads() {
            // Where a glob matches nothing, its folder may be there.
            if transfer.glob.is_none() || self.host(&source)?.stat(&source).await.is_err() {
                self.confirm_absence(&source).await?;
            }
        }
        observer(Event::Skipped(&error));
        Ok(())
    }

    /// Tells where a transfer's single file goes.
    pub(crate) async fn file_destination(&self, transfer: &Transfer) -> Result<Location> {
        let to = &transfer.destination;
        let host = self.host(to)?;
        let is_folder = to.names_folder()
            || (!to.has_query()
                && host
                    .once(host.endpoint.stat(to))
                    .await
                    .is_ok_and(|e| e.kind == EntryKind::Folder));
        if !is_folder {
            return Ok(to.clone());
        }
        let reason = "it has no name that a file could take: give one in the destination";
        let name = transfer.source.name();
        Ok(to.join(
            name.ok_or_else(|| Error::new(Class::Unusable, &transfer.source, reason))?.as_ref(),
        ))
    }
}

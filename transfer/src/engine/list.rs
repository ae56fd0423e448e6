//! Carries out a transfer with `list=yes`, as one transfer for each name in its list.

use futures::StreamExt;
use restage_base::ByteRange;

use super::copy::{FAILURES_KEPT, Purpose};
use super::reader::Reader;
use super::retry::Failover;
use super::safety::safeguard::Safeguard;
use super::walk::Found;
use crate::checksum::Verifier;
use crate::error::{Class, Error, Result};
use crate::progress::event::{Event, Observer, Summary};
use crate::syntax::list::{Named, parse};
use crate::{Engine, Location, Transfer};

const LARGEST_LIST: u64 = 256 << 20;
pub(super) const ENTRIES_AT_ONCE: usize = 64;

impl Engine {
    /// Gives the transfers that the list of `transfer` stands for.
    pub(super) async fn entries_of(&self, transfer: &Transfer) -> Result<Vec<Transfer>> {
        let Found::File(item) = self.find(transfer).await? else {
            return Err(Error::new(
                Class::Unusable,
                &transfer.source,
                "list=yes takes one file, not a folder or a glob",
            ));
        };
        let mut failover = Failover::new(self, &item.sources);
        let (list, text) = loop {
            let attempt = failover.attempt().await?;
            let read = async {
                let mut reader = Reader::open(
                    attempt.host.clone(),
                    attempt.location.clone(),
                    item.entry.version.size,
                )
                .await?;
                let wanted = reader.version().size.unwrap_or(u64::MAX).min(LARGEST_LIST + 1);
                let text = reader.read_all(ByteRange::between(0, wanted)).await?.concat();
                if text.len() as u64 > LARGEST_LIST {
                    return Err(Error::new(
                        Class::Unusable,
                        attempt.location,
                        "a list may have 256 MiB",
                    ));
                }
                let mut verifier = Verifier::new(&transfer.checksums);
                verifier.update(&text);
                verifier.verify(attempt.location).map(|()| text)
            };
            match attempt.host.once(read).await {
                Ok(text) => break (attempt.location, text),
                Err(error) => drop(failover.failed(&attempt, &error, false)),
            }
        };
        let all = parse(&text, list).map_err(|reason| Error::new(Class::Unusable, list, reason))?;
        let filter = transfer.filter()?;
        let others: Vec<_> = item
            .sources
            .iter()
            .filter(|other| *other != list)
            .filter_map(Location::parent)
            .collect();
        let wanted = all.into_iter().filter(|(path, named)| {
            let is_folder = named.source.names_folder();
            !path.ancestors().skip(1).any(|folder| filter.excludes(folder, true))
                && !filter.excludes(path, is_folder)
                && filter.includes(path, is_folder)
        });
        let transfers = wanted.map(|(path, Named { source, is_below, checksums })| Transfer {
            mirrors: others.iter().filter(|_| is_below).map(|folder| folder.join(&path)).collect(),
            checksums,
            optional: transfer.optional,
            striping: transfer.striping,
            cache: transfer.cache,
            ..Transfer::plain(source, transfer.destination.join(&path))
        });
        Ok(transfers.collect())
    }

    pub(super) async fn copy_list(
        &self,
        transfer: &Transfer,
        purpose: Purpose,
        safeguard: &dyn Safeguard,
        observer: Observer<'_>,
    ) -> Summary {
        let mut total = Summary::default();
        let entries = match self.entries_of(transfer).await {
            Ok(entries) => entries,
            Err(error) => {
                let is_skipped = transfer.optional
                    && error.class() == Class::Missing
                    && self.confirm_absence(&transfer.source).await.is_ok();
                observer(if is_skipped { Event::Skipped(&error) } else { Event::Failed(&error) });
                return if is_skipped {
                    total
                } else {
                    Summary { failed: 1, failures: vec![error], ..total }
                };
            }
        };
        if entries.is_empty() {
            observer(Event::Warning(&Error::new(
                Class::Missing,
                &transfer.source,
                "the list names nothing to copy",
            )));
        }
        let copy =
            async |entry: Transfer| self.copy_one(&entry, purpose, safeguard, observer).await;
        let mut summaries = futures::stream::iter(entries)
            .map(copy)
            .buffer_unordered(ENTRIES_AT_ONCE * self.node_count());
        while let Some(Summary { copied, cached, unchanged, kept, bytes, failed, failures }) =
            summaries.next().await
        {
            total.copied += copied;
            total.cached += cached;
            total.unchanged += unchanged;
            total.kept += kept;
            total.bytes += bytes;
            total.failed += failed;
            total.failures.extend(failures);
            total.failures.truncate(FAILURES_KEPT);
        }
        total
    }
}

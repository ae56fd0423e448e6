//! Carries out a transfer with `list=yes`, as one transfer for each name in its list.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use futures::StreamExt;
use restage_base::ByteRange;

use super::file_copy::Purpose;
use super::reader::Reader;
use super::retry::Failover;
use super::safety::safeguard::Safeguard;
use super::walk::Found;
use crate::checksum::Verifier;
use crate::error::{Class, Error, Result};
use crate::progress::event::{Event, Observer, Summary};
use crate::syntax::list::{Blanks, Named, parse};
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
        let all = self.names_in(&text, list).await?;
        let filter = transfer.filter()?;
        let others: Vec<_> = item
            .sources
            .iter()
            .filter(|other| *other != list)
            .filter_map(Location::parent)
            .collect();
        let wanted = all
            .into_iter()
            .filter(|(path, named)| filter.admits(path, named.source.names_folder()));
        let transfers = wanted.map(|(path, Named { source, is_below, checksums })| {
            let to = transfer.destination.join(&path);
            Transfer {
                mirrors: others
                    .iter()
                    .filter(|_| is_below)
                    .map(|folder| folder.join(&path))
                    .collect(),
                checksums,
                optional: transfer.optional,
                striping: transfer.striping,
                cache: transfer.cache,
                unpack: transfer.unpack,
                unpack_limit: transfer.unpack_limit,
                follows_outer_links: transfer.follows_outer_links,
                ..Transfer::plain(source, to.parent().filter(|_| transfer.unpack).unwrap_or(to))
            }
        });
        Ok(transfers.collect())
    }

    /// Beside a checksum, a blank at the end of a line belongs to the name. But if no such file exists,
    /// an editor has left the blanks.
    async fn names_in(&self, text: &[u8], list: &Location) -> Result<BTreeMap<PathBuf, Named>> {
        let unusable = |reason| Error::new(Class::Unusable, list, reason);
        let all = parse(text, list, Blanks::Kept).map_err(unusable)?;
        let has_blank =
            |path: &Path| path.as_os_str().as_bytes().last().is_some_and(u8::is_ascii_whitespace);
        if let Some((_, Named { source, .. })) = all.iter().find(|(path, _)| has_blank(path))
            && self.host(source)?.stat(source).await.is_err_and(|error| !error.may_pass())
        {
            return parse(text, list, Blanks::Trimmed).map_err(unusable);
        }
        Ok(all)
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
                if let Err(error) = self.skip_if_optional(transfer, error, observer).await {
                    observer(Event::Failed(&error));
                    total.add_failure(error);
                }
                return total;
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
        while let Some(summary) = summaries.next().await {
            total.add(summary);
        }
        total
    }
}

//! Looks at a transfer's source without moving anything.

use std::time::Duration;

use futures::StreamExt;
use restage_base::{blocking, lock};
use restage_lfs_ext::FileStat;

use tokio::time::Instant;

use super::matches::require_names;
use super::walk::{Found, Item};
use crate::error::{Class, Error, Result};
use crate::protocol::EntryKind;
use crate::{Engine, Location, Transfer};

/// How much a transfer would bring, as far as its source has been listed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SizeEstimate {
    /// So many files were found.
    pub files: u64,
    /// They have this many bytes.
    pub bytes: u64,
    /// So many bytes are in files that the destination has already, in the same size.
    pub bytes_present: u64,
    /// False if time ran out or a size is unknown: the figures are then too low.
    pub is_complete: bool,
}

impl Engine {
    /// Fails if the source is missing or refuses, or has not answered at all within `timeout`.
    pub async fn survey(&self, transfer: &Transfer, timeout: Duration) -> Result<SizeEstimate> {
        let deadline = Instant::now() + timeout;
        if !transfer.list {
            return self.survey_until(transfer, deadline).await;
        }
        let read = async { self.entries_of(&*self.respelled(transfer).await).await };
        let silent = |_| Error::new(Class::Interrupted, &transfer.source, "no answer in time");
        let entries = tokio::time::timeout_at(deadline, read).await.map_err(silent)??;
        let each = futures::stream::iter(&entries).map(|entry| self.survey_until(entry, deadline));
        let mut each = each.buffer_unordered(super::list::ENTRIES_AT_ONCE);
        let mut total = SizeEstimate { is_complete: true, ..SizeEstimate::default() };
        while let Some(one) = each.next().await {
            let one = match one {
                Err(error) if error.is_temporary() => {
                    return Ok(SizeEstimate { is_complete: false, ..total });
                }
                Err(error) if error.class() == Class::Missing && transfer.optional => continue,
                one => one?,
            };
            total.files += one.files;
            total.bytes = total.bytes.saturating_add(one.bytes);
            total.bytes_present += one.bytes_present;
            total.is_complete &= one.is_complete;
        }
        Ok(total)
    }

    async fn survey_until(&self, transfer: &Transfer, deadline: Instant) -> Result<SizeEstimate> {
        let silent = |_| Error::new(Class::Interrupted, &transfer.source, "no answer in time");
        let found = tokio::time::timeout_at(deadline, async {
            self.find(&*self.respelled(transfer).await).await
        })
        .await
        .map_err(silent)??;
        if transfer.unpack {
            // An archive does not tell what it expands to, which is hardly less than its size.
            let archives = found.archives(transfer)?;
            let bytes = archives
                .iter()
                .filter_map(|archive| archive.entry.version.size)
                .fold(0, u64::saturating_add);
            return Ok(SizeEstimate {
                files: archives.len() as u64,
                bytes,
                ..SizeEstimate::default()
            });
        }
        let survey =
            std::sync::Mutex::new(SizeEstimate { is_complete: true, ..SizeEstimate::default() });
        let add = async |item: Item, to: Location| {
            let size = match item.entry.version.size {
                None => self.size_of(&item.sources[0]).await,
                size => size,
            };
            let present = blocking(move || Some(FileStat::of(&to.local_path()?).ok()?.size)).await;
            let mut survey = lock(&survey);
            survey.files += 1;
            survey.bytes = survey.bytes.saturating_add(size.unwrap_or(0));
            survey.bytes_present += present.filter(|_| present == size).unwrap_or(0);
            survey.is_complete &= size.is_some();
        };
        let count = async {
            let items = match found {
                Found::File(item) => {
                    let host = self.host(&item.sources[0])?;
                    if item.sources[0].local_path().is_some() {
                        host.endpoint.read(&item.sources[0], crate::protocol::WHOLE).await?;
                    }
                    add(item, self.file_destination(transfer).await?).await;
                    return Ok(());
                }
                Found::Many { items, unmatched, .. } => {
                    require_names(unmatched, transfer)?;
                    items
                }
            };
            let filter = transfer.filter()?;
            let (walk, visits) = self.walk_plainly(items, &filter);
            let failure = std::sync::Mutex::new(None);
            let visits = visits.for_each_concurrent(16, async |visit| match visit {
                Ok(item) if item.entry.kind == EntryKind::File => {
                    let to = transfer.destination.join(&item.path);
                    add(item, to).await;
                }
                Ok(_) => {}
                Err(error) => drop(lock(&failure).get_or_insert(error)),
            });
            tokio::join!(walk, visits);
            lock(&failure).take().map_or(Ok(()), Err)
        };
        match tokio::time::timeout_at(deadline, count).await {
            Ok(counted) => counted?,
            Err(_) => lock(&survey).is_complete = false,
        }
        Ok(*lock(&survey))
    }

    /// Fails if the host of `destination` cannot be reached or refuses the login.
    pub async fn check_login(&self, destination: &Location) -> Result<()> {
        let host = self.host(destination)?;
        host.once(host.endpoint.stat(destination)).await.map(drop).or_else(|error| {
            if matches!(error.class(), Class::Unreachable | Class::Login) {
                Err(error)
            } else {
                Ok(())
            }
        })
    }

    /// Gives the size that the file's server tells now, or `None` if it is not there, or its size
    /// cannot be known.
    pub async fn size_of(&self, file: &Location) -> Option<u64> {
        self.host(file).ok()?.stat(file).await.ok()?.version.size
    }
}

//! Finds what a transfer's source stands for: one file, a folder's tree, or a glob's matches.

use percent_encoding::percent_decode_str;
use std::borrow::Cow;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::channel::mpsc::Sender;
use futures::stream::FuturesUnordered;
use futures::{SinkExt, Stream, StreamExt};
use restage_base::{IgnoreError, printable};
use restage_lfs_ext::is_temp_file;
use serde::{Deserialize, Serialize};

use super::links::OuterLinks;
use super::matches::require_names;
use super::retry::Failover;
use crate::error::{Class, Error, Result};
use crate::location::is_name;
use crate::protocol::{Entry, EntryKind};
use crate::syntax::filter::Filter;
use crate::{Engine, Location, Transfer};

pub(crate) const LISTINGS_AT_ONCE: usize = 16;
/// Where listings don't show links, a tree this deep is taken for a loop.
const DEEPEST: usize = 32;

/// Something that a source holds.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Item {
    /// The same thing on each source, the one that listed it first.
    pub sources: Vec<Location>,
    /// Where it goes, below the destination.
    #[serde(with = "restage_base::os_text")]
    pub path: PathBuf,
    pub entry: Entry,
}

pub(crate) enum Found {
    File(Item),
    /// The contents of a folder, or a glob's matches.
    Many {
        top: Option<Entry>,
        items: Vec<Item>,
        /// The choices of a glob's braces that have found nothing, each with whether it was a
        /// plain name.
        unmatched: Vec<(Error, bool)>,
    },
}

impl Item {
    /// Gives the error for an entry that is [unfit](EntryKind::Unfit) for this `reason`.
    pub(crate) fn unfit(&self, reason: &str) -> Error {
        Error::new(
            Class::Unusable,
            self.sources[0].parent().as_ref().unwrap_or(&self.sources[0]),
            reason,
        )
    }
}

impl Found {
    /// Gives the files that `transfer` is to unpack.
    pub(crate) fn archives(self, transfer: &Transfer) -> Result<Vec<Item>> {
        let items = match self {
            Self::File(item) => return Ok(vec![item]),
            Self::Many { items, unmatched, .. } => {
                require_names(unmatched, transfer).map(|()| items)?
            }
        };
        match items.iter().find(|item| item.entry.kind != EntryKind::File) {
            Some(other) => Err(Error::new(
                Class::Unusable,
                &other.sources[0],
                "unpack=yes takes archives, and this is no file",
            )),
            None if !transfer.checksums.is_empty() => Err(Error::new(
                Class::Unusable,
                &transfer.source,
                "a checksum describes one file, not a glob",
            )),
            None => Ok(items),
        }
    }
    pub(crate) fn first_source(&self) -> &Location {
        match self {
            Self::File(item) => &item.sources[0],
            Self::Many { items, .. } => &items[0].sources[0],
        }
    }
}

/// What the filter lets through of one folder.
pub(crate) struct Contents<F> {
    /// The walk's caller has made this of the folder.
    pub folder: Arc<F>,
    /// The folder itself is wanted, even if it is empty.
    pub own: Option<Item>,
    /// These are in it, and are no folders.
    pub items: Vec<Item>,
    /// Its listing has failed, or the walk cannot go on below it.
    pub error: Option<Error>,
}

impl Engine {
    /// An S3 key is literal. But a source may be written with escapes, as in a URL, and is read so if only
    /// that finds it.
    pub(crate) async fn respelled<'a>(&self, transfer: &'a Transfer) -> Cow<'a, Transfer> {
        if let Some(source) = transfer.source.with_escapes_read()
            && self
                .find(transfer)
                .await
                .is_err_and(|error| matches!(error.class(), Class::Missing | Class::Denied))
        {
            let glob = transfer
                .glob
                .as_deref()
                .map(|glob| percent_decode_str(glob).decode_utf8_lossy().into());
            let other = Transfer { source, glob, ..transfer.clone() };
            if self.find(&other).await.is_ok() {
                return Cow::Owned(other);
            }
        }
        Cow::Borrowed(transfer)
    }

    pub(crate) async fn find(&self, transfer: &Transfer) -> Result<Found> {
        let all = std::iter::once(&transfer.source).chain(&transfer.mirrors);
        let mut sources: Vec<_> = all.cloned().collect();
        let entry = match (self.stat_any(&mut sources).await, &transfer.glob) {
            // A name that exists as written is no pattern.
            (Ok(_), Some(glob)) if self.host(&sources[0])?.endpoint.capabilities().is_opaque => {
                return self.expand(transfer, glob).await;
            }
            (Ok(entry), _) => entry,
            (Err(error), Some(glob)) if !error.is_temporary() => {
                return self.expand(transfer, glob).await;
            }
            (Err(error), _) => return Err(error),
        };
        let item = Item { sources, path: PathBuf::new(), entry };
        match item.entry.kind {
            EntryKind::Folder => Ok(Found::Many {
                top: Some(item.entry.clone()),
                items: vec![item],
                unmatched: Vec::new(),
            }),
            EntryKind::Special => {
                Err(Error::new(Class::Unusable, &item.sources[0], "not a regular file"))
            }
            _ => {
                // As in a destination, a final slash on a mirror stands for the file's name.
                let name = PathBuf::from(transfer.source.name().unwrap_or_default());
                let named = |at: Location| {
                    if at.names_folder() && at != transfer.source { at.join(&name) } else { at }
                };
                let mut sources: Vec<_> = item.sources.into_iter().map(named).collect();
                sources.dedup();
                Ok(Found::File(Item { sources, ..item }))
            }
        }
    }

    /// Gives a walk through `items`, and what it finds while it is polled.
    pub(crate) fn walk_plainly<'a>(
        &'a self,
        items: Vec<Item>,
        filter: &'a Filter,
    ) -> (impl Future<Output = ()> + 'a, impl Stream<Item = Result<Item>>) {
        let (sender, found) = futures::channel::mpsc::channel(0);
        let flatten = |Contents { own, items, error, .. }| {
            futures::stream::iter(own.into_iter().chain(items).map(Ok).chain(error.map(Err)))
        };
        (
            self.walk(items, Arc::new(()), filter, |top, _| top.clone(), sender),
            found.flat_map(flatten),
        )
    }

    /// Gives all that `filter` lets through of `items` and what lies below them, sorted by path.
    pub(crate) async fn all_below(&self, items: Vec<Item>, filter: &Filter) -> Result<Vec<Item>> {
        let (walk, found) = self.walk_plainly(items, filter);
        let (_, found) = tokio::join!(walk, found.collect::<Vec<_>>());
        let mut found = found.into_iter().collect::<Result<Vec<_>>>()?;
        found.retain(|item| !item.path.as_os_str().is_empty());
        found.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(found)
    }

    /// Moves the source that answers to the front.
    pub(crate) async fn stat_any(&self, sources: &mut [Location]) -> Result<Entry> {
        let mut failover = Failover::new(self, sources);
        let (index, entry) = loop {
            let attempt = failover.attempt().await?;
            match attempt.host.once(attempt.host.endpoint.stat(attempt.location)).await {
                Ok(entry) => break (attempt.index, entry),
                Err(error) => drop(failover.failed(&attempt, &error, false)),
            }
        };
        sources[..=index].rotate_right(1);
        Ok(entry)
    }

    /// Gives the entries of `folder`, sorted, with names that are safe to join to a path.
    pub(crate) async fn children(&self, folder: &Item) -> Result<Vec<Item>> {
        let source = &folder.sources[0];
        // The folder has just been seen, so this is no absence that `optional=yes` could skip.
        let unlisted = |error: Error| match error.class() {
            Class::Missing
                if !self.host(source).is_ok_and(|host| host.endpoint.capabilities().is_opaque) =>
            {
                error.with_class(Class::Unusable)
            }
            _ => error,
        };
        let mut entries = self.host(source)?.list(source).await.map_err(unlisted)?;
        entries.retain(|(name, _)| name != "." && name != ".." && !is_temp_file(name));
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let twice = entries.windows(2).find(|pair| pair[0].0 == pair[1].0).map(|pair| &pair[0].0);
        if let Some(name) = entries.iter().map(|(name, _)| name).find(|n| !is_name(n)).or(twice) {
            let reason = format!("its listing cannot be trusted: it holds {}", printable(name));
            return Err(Error::new(Class::Unusable, source, reason));
        }
        let child = |(name, entry): (OsString, Entry)| Item {
            sources: folder.sources.iter().map(|source| source.join(name.as_ref())).collect(),
            path: folder.path.join(name),
            entry,
        };
        Ok(entries.into_iter().map(child).collect())
    }

    /// Sends all that `filter` lets through of `items` and what lies below them, while further
    /// folders are being listed. A folder comes before those in it, and `enter` is called for each.
    pub(crate) async fn walk<F>(
        &self,
        items: Vec<Item>,
        top: Arc<F>,
        filter: &Filter,
        enter: impl Fn(&Arc<F>, &Item) -> Arc<F>,
        mut found: Sender<Contents<F>>,
    ) {
        let outer_links = OuterLinks::new(self, filter, &items);
        let outer_links = &outer_links;
        let items = outer_links.follow(items).await;
        let mut waiting = Vec::new();
        let mut listings = FuturesUnordered::new();
        let mut listed = vec![(top, None, Ok(items))];
        while let Some((folder, own, listing)) = listed.pop() {
            let error = listing.as_ref().err().cloned();
            let mut contents = Contents { folder, own, items: Vec::new(), error };
            for item in listing.unwrap_or_default() {
                let is_folder = item.entry.kind == EntryKind::Folder;
                if filter.excludes(&item.path, is_folder) {
                    continue;
                }
                // No pattern can tell what lies below a key that is no path.
                let is_wanted = filter.includes(&item.path, is_folder)
                    || matches!(item.entry.kind, EntryKind::Unfit(_));
                if !is_folder {
                    contents.items.extend(is_wanted.then_some(item));
                } else if let Err(error) = self.check_depth(&item) {
                    drop(listings);
                    return found
                        .send(Contents { error: Some(error), ..contents })
                        .await
                        .ignore_error();
                } else {
                    waiting.push((enter(&contents.folder, &item), item, is_wanted));
                }
            }
            while listings.len() + listed.len() < LISTINGS_AT_ONCE
                && let Some((folder, item, is_wanted)) = waiting.pop()
            {
                listings.push(async move {
                    let listing = match self.children(&item).await {
                        Ok(children) => Ok(outer_links.follow(children).await),
                        failed => failed,
                    };
                    (folder, is_wanted.then_some(item), listing)
                });
            }
            let mut sending = found.send(contents);
            // A listing that was left unpolled could hold the connection that the files wait for.
            loop {
                tokio::select! {
                    sent = &mut sending => if sent.is_ok() { break } else { return },
                    Some(listing) = listings.next() => listed.push(listing),
                }
            }
            if listed.is_empty() {
                listed.extend(listings.next().await);
            }
        }
    }

    fn check_depth(&self, folder: &Item) -> Result<()> {
        let source = &folder.sources[0];
        if depth(&folder.path) <= DEEPEST || self.host(source)?.endpoint.capabilities().sees_links {
            return Ok(());
        }
        let reason = format!(
            "more than {DEEPEST} folders deep, probably a loop: leave it out with exclude="
        );
        Err(Error::new(Class::Unusable, source, reason))
    }
}

fn depth(path: &Path) -> usize {
    path.components().count()
}

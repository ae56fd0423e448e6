//! Finds what a transfer's source stands for: one file, a folder's tree, or a glob's matches.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::channel::mpsc::Sender;
use futures::stream::FuturesUnordered;
use futures::{SinkExt, StreamExt, TryStreamExt};
use glob::Pattern;
use restage_lfs_ext::{is_work_file, printable};

use crate::error::{Class, Error, Result};
use crate::filter::{Filter, glob_matches};
use crate::location::is_name;
use crate::protocol::{Entry, EntryKind};
use crate::retry::Rotation;
use crate::{Engine, Location, Transfer};

const LISTINGS_AT_ONCE: usize = 16;
/// Where listings don't show links, a tree this deep is taken for a loop.
const DEEPEST: usize = 32;

/// Something that a source holds.
#[derive(Clone)]
pub(crate) struct Item {
    /// The same thing on each source, the one that listed it first.
    pub sources: Vec<Location>,
    /// Where it goes, below the destination.
    pub path: PathBuf,
    pub entry: Entry,
}

pub(crate) enum Found {
    File(Item),
    /// The contents of a folder, or a glob's matches.
    Many {
        top: Option<Entry>,
        items: Vec<Item>,
    },
}

/// An item of a tree, and what the walk's caller made of the folder that holds it.
pub(crate) struct Visit<F> {
    pub item: Item,
    pub folder: Arc<F>,
}

impl Engine {
    pub(crate) async fn find(&self, transfer: &Transfer) -> Result<Found> {
        let all = std::iter::once(&transfer.source).chain(&transfer.mirrors);
        let mut sources: Vec<_> = all.cloned().collect();
        let entry = match (self.stat_any(&mut sources).await, &transfer.glob) {
            // A name that exists as written is no pattern.
            (Ok(_), Some(glob)) if self.host(&sources[0])?.endpoint.abilities().is_opaque => {
                return Ok(Found::Many { top: None, items: self.expand(transfer, glob).await? });
            }
            (Ok(entry), _) => entry,
            (Err(error), Some(glob)) if !error.is_temporary() => {
                return Ok(Found::Many { top: None, items: self.expand(transfer, glob).await? });
            }
            (Err(error), _) => return Err(error),
        };
        let item = Item { sources, path: PathBuf::new(), entry };
        match item.entry.kind {
            EntryKind::Folder => {
                Ok(Found::Many { top: Some(item.entry.clone()), items: vec![item] })
            }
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

    /// Moves the source that answers to the front.
    async fn stat_any(&self, sources: &mut [Location]) -> Result<Entry> {
        let mut rotation = Rotation::new(self, sources);
        let (index, entry) = loop {
            let turn = rotation.turn().await?;
            match turn.host.once(turn.host.endpoint.stat(turn.location)).await {
                Ok(entry) => break (turn.index, entry),
                Err(error) => drop(rotation.failed(&turn, &error, false)),
            }
        };
        sources[..=index].rotate_right(1);
        Ok(entry)
    }

    /// The entries of `folder`, sorted, with names that are safe to join to a path.
    async fn children(&self, folder: &Item) -> Result<Vec<Item>> {
        let source = &folder.sources[0];
        let mut entries = self.host(source)?.list(source).await?;
        entries.retain(|(name, _)| name != "." && name != ".." && !is_work_file(name));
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

    /// The matches, each with its own name as its path. Links among them are followed.
    async fn expand(&self, transfer: &Transfer, glob: &str) -> Result<Vec<Item>> {
        let base = |source: &Location| match source.name() == transfer.source.name() {
            true => {
                (0..transfer.glob_depth()).fold(source.clone(), |at, _| at.parent().unwrap_or(at))
            }
            false => source.clone(),
        };
        let all = std::iter::once(&transfer.source).chain(&transfer.mirrors);
        let mut sources: Vec<_> = all.map(base).collect();
        let entry = self.stat_any(&mut sources).await?;
        let mut level = vec![Item { sources, path: PathBuf::new(), entry }];
        for part in glob.split('/') {
            let invalid = |error| Error::new(Class::Unusable, &transfer.source, error);
            let pattern = Pattern::new(part).map_err(invalid)?;
            level.retain(|item| item.entry.kind == EntryKind::Folder);
            let listings =
                futures::stream::iter(level).map(async |folder| self.children(&folder).await);
            let listings: Vec<_> = listings.buffered(LISTINGS_AT_ONCE).try_collect().await?;
            let matches = listings.into_iter().flatten().filter(|item| {
                item.path.file_name().is_some_and(|name| glob_matches(&pattern, name))
            });
            let followed = futures::stream::iter(matches).map(|item| self.follow(item));
            level = followed.buffered(LISTINGS_AT_ONCE).collect().await;
        }
        level
            .retain(|item| item.entry.kind == EntryKind::Folder || !transfer.source.names_folder());
        let mut by_name = BTreeMap::new();
        for mut item in level {
            item.path = item.path.file_name().unwrap_or_default().into();
            let source = item.sources[0].clone();
            if let Some(Item { sources, .. }) = by_name.insert(item.path.clone(), item) {
                let reason = format!("{} and {source} would get the same name", sources[0]);
                return Err(Error::new(Class::Unusable, &transfer.source, reason));
            }
        }
        if by_name.is_empty() {
            return Err(Error::new(Class::Missing, &transfer.source, "nothing matches"));
        }
        Ok(by_name.into_values().collect())
    }

    async fn follow(&self, mut item: Item) -> Item {
        if let (EntryKind::Link(_), Ok(host)) = (&item.entry.kind, self.host(&item.sources[0]))
            && let Ok(entry) = host.stat(&item.sources[0]).await
        {
            item.entry = entry;
        }
        item
    }

    /// Sends all that `filter` lets through of `items` and what lies below them, while further
    /// folders are being listed. `enter` is called for each folder, and its visit carries the result.
    pub(crate) async fn walk<F>(
        &self,
        items: Vec<Item>,
        top: Arc<F>,
        filter: &Filter,
        enter: impl Fn(&Arc<F>, &Item) -> Arc<F>,
        mut visits: Sender<Result<Visit<F>>>,
    ) {
        let mut waiting: Vec<Visit<F>> = Vec::new();
        let mut listings = FuturesUnordered::new();
        let mut listed = vec![(top, Ok(items))];
        while let Some((folder, items)) = listed.pop() {
            let mut found = Vec::new();
            for item in items.unwrap_or_else(|error| {
                found.push(Err(error));
                Vec::new()
            }) {
                let is_folder = item.entry.kind == EntryKind::Folder;
                if filter.excludes(&item.path, is_folder) {
                    continue;
                }
                let is_wanted = filter.includes(&item.path, is_folder);
                let mut visit = Visit { item, folder: folder.clone() };
                if is_folder {
                    if let Err(error) = self.check_depth(&visit.item) {
                        drop(listings);
                        let _ = visits.send(Err(error)).await;
                        return;
                    }
                    visit.folder = enter(&folder, &visit.item);
                    waiting.push(Visit { item: visit.item.clone(), folder: visit.folder.clone() });
                }
                found.extend(is_wanted.then_some(Ok(visit)));
            }
            while listings.len() + listed.len() < LISTINGS_AT_ONCE
                && let Some(Visit { item, folder }) = waiting.pop()
            {
                listings.push(async move { (folder, self.children(&item).await) });
            }
            let mut found = futures::stream::iter(found).map(Ok);
            let mut sending = visits.send_all(&mut found);
            // A listing that was left unpolled could hold the connection that the files wait for.
            loop {
                tokio::select! {
                    _ = &mut sending => break,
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
        if depth(&folder.path) <= DEEPEST || self.host(source)?.endpoint.abilities().sees_links {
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

//! All that a transfer's source holds, for a caller that moves the bytes itself.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use futures::{StreamExt, TryStreamExt};

use super::matches::require_names;
use super::walk::{Found, Item};
use crate::error::{Class, Error, Result};
use crate::protocol::EntryKind;
use crate::{Engine, Source, Transfer};

/// One entry of a source's tree.
#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "its variants are released")]
pub enum Listed {
    /// Its size is unknown only if the server does not tell it before a read.
    File(Source),
    /// A folder has a mode if the protocol knows modes.
    Folder(Option<u32>),
    /// It is a link with this target.
    Link(OsString),
    /// A device, socket or pipe, or a link of an index page that names no file.
    Special,
}

/// All that a transfer's source holds.
#[expect(clippy::large_enum_variant, reason = "its variants are released")]
pub enum Listing {
    /// The source is this one file.
    File(Source),
    /// Each entry comes with its path below the destination. A folder comes before what is in it,
    /// and the source itself has an empty path.
    Tree(Vec<(PathBuf, Listed)>),
}

impl Engine {
    /// Lists what `transfer` would copy, and copies nothing.
    pub async fn list(&self, transfer: &Transfer) -> Result<Listing> {
        if transfer.list || transfer.unpack || transfer.pack {
            let reason = "list=, unpack= and pack= cannot be used here";
            return Err(Error::new(Class::Unusable, &transfer.source, reason));
        }
        let transfer = &*self.respelled(transfer).await;
        let items = match self.find(transfer).await? {
            Found::File(item) => return self.described(item).await.map(Listing::File),
            Found::Many { items, unmatched, .. } => {
                require_names(unmatched, transfer)?;
                items
            }
        };
        let filter = transfer.filter()?;
        let (walk, visits) = self.walk_plainly(items, &filter);
        let entries = visits.map_ok(async |item| {
            let path = item.path.clone();
            let listed = match item.entry.kind {
                EntryKind::File => Listed::File(self.described(item).await?),
                EntryKind::Folder => Listed::Folder(item.entry.mode),
                EntryKind::Link(target) => Listed::Link(target),
                EntryKind::Special | EntryKind::Unclear => Listed::Special,
                EntryKind::Unfit(ref reason) => return Err(item.unfit(reason)),
            };
            Ok((path, listed))
        });
        let mut entries: Vec<(PathBuf, _)> = tokio::select! {
            biased;
            entries = entries.try_buffer_unordered(32).boxed_local().try_collect() => entries?,
            never = async { walk.await; std::future::pending().await } => never,
        };
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(Listing::Tree(entries))
    }

    /// Gives up to `most` of this host's files that `transfer` would send and that are `wanted`. What
    /// cannot be listed is left out.
    #[doc(hidden)]
    pub async fn local_files(
        &self,
        transfer: &Transfer,
        wanted: &dyn Fn(&Path) -> bool,
        most: usize,
    ) -> Result<Vec<PathBuf>> {
        if transfer.source.local_path().is_none() {
            return Ok(Vec::new());
        }
        if transfer.list {
            let mut paths = Vec::new();
            for entry in self.entries_of(transfer).await? {
                if paths.len() < most {
                    let own = Box::pin(self.local_files(&entry, wanted, most - paths.len())).await;
                    paths.extend(own.unwrap_or_default());
                }
            }
            return Ok(paths);
        }
        let path_of = |item: Item| {
            let is_file = item.entry.kind == EntryKind::File;
            item.sources[0].local_path().filter(|path| is_file && wanted(path))
        };
        let items = match self.find(transfer).await? {
            Found::File(item) => return Ok(path_of(item).into_iter().collect()),
            Found::Many { items, .. } => items,
        };
        let filter = transfer.filter()?;
        let (walk, visits) = self.walk_plainly(items, &filter);
        let paths = visits.filter_map(async |visit| path_of(visit.ok()?)).take(most);
        tokio::select! {
            biased;
            paths = paths.collect() => Ok(paths),
            never = async { walk.await; std::future::pending().await } => never,
        }
    }

    /// An index page gives names only.
    async fn described(&self, mut item: Item) -> Result<Source> {
        let location = item.sources.swap_remove(0);
        let host = self.host(&location)?;
        if item.entry.version.size.is_none() {
            item.entry = host.stat(&location).await?;
        }
        Ok(Source::new(host, location, item.entry, self.meter.clone()))
    }
}

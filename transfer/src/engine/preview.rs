//! Shows what a source holds and what a transfer would do, and changes nothing.

use std::path::PathBuf;

use futures::{StreamExt, TryStreamExt};
use restage_base::blocking;
use restage_lfs_ext::{FileKind, FileStat, Mtime};

use super::file_copy::{FileCopy, Purpose};
use super::list::ENTRIES_AT_ONCE;
use super::matches::require_names;
use super::safety::safeguard::Content;
use super::walk::{Found, Item};
use crate::error::{Class, Result};
use crate::protocol::EntryKind;
use crate::{Engine, Location, Transfer};

/// One thing in a source.
pub struct Seen {
    /// The path is below the source, and a single file has its name.
    pub path: PathBuf,
    /// It is read from here.
    pub location: Location,
    /// This is `file`, `folder`, `link` or `other`.
    pub kind: &'static str,
    /// A file has this many bytes, if the server tells.
    pub size: Option<u64>,
    /// It was changed at this time, if the server tells.
    pub mtime: Option<Mtime>,
    /// A link leads here.
    pub target: Option<PathBuf>,
}

/// What a transfer would do with one file or link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Nothing has its name at the destination, or nothing can be seen there.
    Create,
    /// Something else has its name.
    Replace,
    /// It is there already.
    Skip,
}

impl From<&Item> for Seen {
    fn from(Item { sources, path, entry }: &Item) -> Self {
        let (kind, target) = match &entry.kind {
            EntryKind::File => ("file", None),
            EntryKind::Folder => ("folder", None),
            EntryKind::Link(target) => ("link", Some(target.into())),
            _ => ("other", None),
        };
        let path = if path.as_os_str().is_empty() {
            sources[0].name().unwrap_or_default().into()
        } else {
            path.clone()
        };
        let size = entry.version.size.filter(|_| entry.kind == EntryKind::File);
        Self { path, location: sources[0].clone(), kind, size, mtime: entry.version.mtime, target }
    }
}

impl Engine {
    /// Gives what the source of `transfer` holds: a file, a glob's matches, or a folder's entries. With
    /// `is_deep` it also gives all that lies below them.
    #[doc(hidden)]
    pub async fn look(&self, transfer: &Transfer, is_deep: bool) -> Result<Vec<Seen>> {
        let transfer = &*self.respelled(transfer).await;
        let items = match self.find(transfer).await? {
            Found::File(item) => vec![item],
            Found::Many { top: Some(_), items, .. } if !is_deep => self.children(&items[0]).await?,
            Found::Many { items, unmatched, .. } => {
                require_names(unmatched, transfer)?;
                if is_deep { self.all_below(items, &transfer.filter()?).await? } else { items }
            }
        };
        let describe = async |mut item: Item| {
            // An index page gives names only.
            if item.entry.kind == EntryKind::File && item.entry.version.size.is_none() {
                let host = self.host(&item.sources[0])?;
                item.entry =
                    host.once(host.endpoint.stat(&item.sources[0])).await.unwrap_or(item.entry);
            }
            Ok(Seen::from(&item))
        };
        futures::stream::iter(items).map(describe).buffered(ENTRIES_AT_ONCE).try_collect().await
    }

    /// Gives each file and link of `transfer`, with where it would land and what would be done.
    #[doc(hidden)]
    pub async fn preview(
        &self,
        transfer: &Transfer,
        purpose: Purpose,
    ) -> Result<Vec<(Seen, Location, Step)>> {
        let transfer = &*self.respelled(transfer).await;
        let transfers = match transfer.list {
            true => self.entries_of(transfer).await?,
            false => vec![transfer.clone()],
        };
        let each = futures::stream::iter(&transfers).map(|one| self.preview_one(one, purpose));
        each.buffered(ENTRIES_AT_ONCE).try_concat().await
    }

    async fn preview_one(
        &self,
        transfer: &Transfer,
        purpose: Purpose,
    ) -> Result<Vec<(Seen, Location, Step)>> {
        let landings = match self.find(transfer).await {
            Err(error) if error.class() == Class::Missing && transfer.optional => Vec::new(),
            Err(error) => return Err(error),
            Ok(found) if transfer.unpack => return self.preview_members(found, transfer).await,
            Ok(found) if transfer.pack => return self.preview_packed(found, transfer).await,
            Ok(found) => self.landings_of(found, transfer).await?,
        };
        let judge = async |(to, item): (Location, Item)| {
            let step = self.step_for(&item, &to, purpose).await?;
            Ok((Seen::from(&item), to, step))
        };
        futures::stream::iter(landings).map(judge).buffered(ENTRIES_AT_ONCE).try_collect().await
    }

    /// Gives each file and link that `transfer` would write, with what it is a copy of. An archive
    /// and a member of one are copies of nothing.
    #[doc(hidden)]
    pub async fn landings(&self, transfer: &Transfer) -> Result<Vec<(Location, Option<Location>)>> {
        if transfer.list || transfer.unpack {
            let steps = self.preview(transfer, Purpose::Output).await?.into_iter();
            return Ok(steps
                .map(|(seen, to, _)| (to, (!transfer.unpack).then_some(seen.location)))
                .collect());
        }
        match self.find(transfer).await {
            Err(error) if error.class() == Class::Missing && transfer.optional => Ok(Vec::new()),
            Err(error) => Err(error),
            Ok(_) if transfer.pack => Ok(vec![(transfer.destination.clone(), None)]),
            Ok(found) => {
                let landings = self.landings_of(found, transfer).await?.into_iter();
                Ok(landings.map(|(to, item)| (to, item.sources.into_iter().next())).collect())
            }
        }
    }

    async fn landings_of(
        &self,
        found: Found,
        transfer: &Transfer,
    ) -> Result<Vec<(Location, Item)>> {
        match found {
            Found::File(item) => Ok(vec![(self.file_destination(transfer).await?, item)]),
            Found::Many { items, unmatched, .. } => {
                require_names(unmatched, transfer)?;
                let all = self.all_below(items, &transfer.filter()?).await?.into_iter();
                let sent = all
                    .filter(|item| matches!(item.entry.kind, EntryKind::File | EntryKind::Link(_)));
                Ok(sent.map(|item| (transfer.destination.join(&item.path), item)).collect())
            }
        }
    }

    /// Reads the archives that `transfer` would unpack.
    async fn preview_members(
        &self,
        found: Found,
        transfer: &Transfer,
    ) -> Result<Vec<(Seen, Location, Step)>> {
        let (filter, mut steps) = (transfer.filter()?, Vec::new());
        for Item { sources, .. } in found.archives(transfer)? {
            let index = self.index(&sources, transfer.unpack_limit, &std::env::temp_dir()).await?;
            let mut members: Vec<_> =
                index.0.into_iter().filter(|(path, _)| filter.admits(path, false)).collect();
            members.sort_by(|a, b| a.0.cmp(&b.0));
            for (path, content) in members {
                let to = transfer.destination.join(&path);
                let step = match self.content_of(&to).await {
                    Err(error) if error.class() == Class::Missing => Step::Create,
                    Ok(present) if present == content => Step::Skip,
                    _ => Step::Replace,
                };
                let (kind, size, target) = match content {
                    Content::File(size, _) => ("file", Some(size), None),
                    Content::Link(target) => ("link", None, Some(target.into())),
                    Content::Unknown => ("other", None, None),
                };
                let location = sources[0].member(&path);
                steps.push((Seen { path, location, kind, size, mtime: None, target }, to, step));
            }
        }
        Ok(steps)
    }

    async fn preview_packed(
        &self,
        found: Found,
        transfer: &Transfer,
    ) -> Result<Vec<(Seen, Location, Step)>> {
        let (to, items) =
            (&transfer.destination, self.to_pack(found, transfer, &transfer.filter()?).await?);
        let step = if self.size_of(to).await.is_some() { Step::Replace } else { Step::Create };
        let packed = items
            .iter()
            .filter(|item| matches!(item.entry.kind, EntryKind::File | EntryKind::Link(_)));
        Ok(packed.map(|item| (Seen::from(item), to.member(&item.path), step)).collect())
    }

    async fn step_for(&self, item: &Item, to: &Location, purpose: Purpose) -> Result<Step> {
        let target = self.host(to)?;
        let link = match self.read_link(to).await {
            Err(error) if error.may_pass() => return Err(error),
            Ok(link) if !target.endpoint.capabilities().is_opaque => link,
            _ => return Ok(Step::Create),
        };
        let file = FileCopy {
            purpose,
            ..FileCopy::plain(self, &|_| {}, item.sources.clone(), item.entry.clone())
        };
        let is_same = match (&item.entry.kind, to.local_path()) {
            (EntryKind::Link(ours), _) => link.as_ref() == Some(ours),
            (_, None) => file.is_there(&target, to).await.is_some(),
            (_, Some(path)) => {
                let owned = path.clone();
                match blocking(move || FileStat::of(&owned)).await {
                    Ok(present) if present.kind == FileKind::File && !present.is_damaged => {
                        file.is_up_to_date(&path, &present).await.is_some()
                    }
                    _ => false,
                }
            }
        };
        Ok(if is_same { Step::Skip } else { Step::Replace })
    }
}

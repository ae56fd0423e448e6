//! Follows the links that a copy would leave dangling, for a caller that needs a tree to stand alone.

use std::collections::HashSet;
use std::path::{Component, Path, PathBuf};
use std::sync::Mutex;

use futures::StreamExt;
use restage_base::{blocking, lock, printable};
use restage_lfs_ext::real_path;

use super::walk::{Item, LISTINGS_AT_ONCE};
use crate::Engine;
use crate::protocol::{Entry, EntryKind};
use crate::syntax::filter::Filter;

/// More links to folders than this on the way to one file are taken for a loop.
const MOST_NESTED: usize = 8;

pub(super) struct OuterLinks<'a> {
    engine: &'a Engine,
    filter: &'a Filter,
    /// The walk starts at a glob's matches, which need not have been neighbours.
    has_many_tops: bool,
    /// These folders of the copy stand for links.
    followed: Mutex<HashSet<PathBuf>>,
}

impl<'a> OuterLinks<'a> {
    pub(super) fn new(engine: &'a Engine, filter: &'a Filter, tops: &[Item]) -> Self {
        let has_many_tops = tops.iter().any(|top| !top.path.as_os_str().is_empty());
        Self { engine, filter, has_many_tops, followed: Mutex::default() }
    }

    /// Replaces each such link by what it leads to. One that leads nowhere becomes an unfit entry.
    pub(super) async fn follow(&self, items: Vec<Item>) -> Vec<Item> {
        if !self.filter.follows_outer_links {
            return items;
        }
        let each = futures::stream::iter(items).map(|item| self.follow_one(item));
        Box::pin(each.buffered(LISTINGS_AT_ONCE).collect()).await
    }

    async fn follow_one(&self, mut item: Item) -> Item {
        let EntryKind::Link(target) = item.entry.kind.clone() else { return item };
        let followed = item.path.ancestors().filter(|above| lock(&self.followed).contains(*above));
        let nesting = followed.count();
        // Below a followed link, the names no longer tell where `..` leads.
        if (nesting == 0 && self.stays_within(&item.path, target.as_ref()))
            || self.filter.excludes(&item.path, false)
        {
            return item;
        }
        match self.describe_target(&item, nesting).await {
            Ok(entry) => {
                if entry.kind == EntryKind::Folder {
                    lock(&self.followed).insert(item.path.clone());
                }
                item.entry = entry;
            }
            Err(reason) if self.filter.includes(&item.path, false) => {
                let name = printable(item.path.file_name().unwrap_or_default());
                item.entry.kind = EntryKind::Unfit(format!(
                    "the link {name} leads to {}, which {reason}",
                    printable(target)
                ));
            }
            Err(_) => {}
        }
        item
    }

    fn stays_within(&self, link: &Path, target: &Path) -> bool {
        let mut path = link.parent().unwrap_or(link).to_owned();
        let mut has_descended = false;
        for part in target.components() {
            match part {
                Component::CurDir => {}
                Component::Normal(name) => {
                    has_descended = true;
                    path.push(name);
                }
                // The name before a later `..` may itself be a link.
                Component::ParentDir if !has_descended && path.pop() => {}
                _ => return false,
            }
        }
        (!self.has_many_tops || path.iter().next() == link.iter().next())
            && (self.filter.admits(&path, false) || self.filter.admits(&path, true))
    }

    /// The error completes a sentence about the target.
    async fn describe_target(&self, link: &Item, nesting: usize) -> Result<Entry, String> {
        let source = &link.sources[0];
        let entry = async { self.engine.host(source)?.stat(source).await }.await;
        let entry = entry.map_err(|error| match error.class() {
            crate::Class::Missing => "does not exist".to_owned(),
            _ => format!("cannot be read ({error})"),
        })?;
        if entry.kind != EntryKind::Folder {
            return Ok(entry);
        }
        let path = source.local_path();
        let holds_link = move || {
            let path = path?;
            Some(real_path(path.parent()?).ok()?.starts_with(real_path(&path).ok()?))
        };
        if nesting >= MOST_NESTED || blocking(holds_link).await == Some(true) {
            return Err("holds the link itself, so that a copy would never end".into());
        }
        Ok(entry)
    }
}

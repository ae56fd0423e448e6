//! Finds the matches of a glob in a transfer's source.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use futures::{StreamExt, TryStreamExt};
use glob::Pattern;

use super::walk::{Found, Item, LISTINGS_AT_ONCE};
use crate::error::{Class, Error, Result};
use crate::protocol::EntryKind;
use crate::syntax::braces;
use crate::syntax::filter::glob_matches;
use crate::{Engine, Location, Transfer};

/// The folders that have been listed, by their path below the glob's start.
type Listings = HashMap<PathBuf, Vec<Item>>;

impl Engine {
    /// Gives the matches, each with its own name as its path. Links among them are followed.
    pub(crate) async fn expand(&self, transfer: &Transfer, glob: &str) -> Result<Found> {
        let invalid = |reason| Error::new(Class::Unusable, &transfer.source, reason);
        let choices = braces::expand(glob).map_err(invalid)?;
        let base = |source: &Location| match source.name() == transfer.source.name() {
            true => {
                (0..transfer.glob_depth()).fold(source.clone(), |at, _| at.parent().unwrap_or(at))
            }
            false => source.clone(),
        };
        let all = std::iter::once(&transfer.source).chain(&transfer.mirrors);
        let bases: Vec<_> = all.map(base).collect();
        let (mut by_name, mut unmatched) = (BTreeMap::new(), Vec::new());
        let (mut top, mut listings) = (None, Listings::new());
        for choice in &choices {
            let is_name = !choice.contains(['*', '?', '[']);
            let mut matches = if is_name {
                self.named(&bases, choice.as_ref()).await?.into_iter().collect()
            } else {
                let top = match &top {
                    Some(top) => top,
                    None => top.insert(self.start(&bases).await?),
                };
                self.matches(top, choice, &mut listings).await?
            };
            matches.retain(|item| {
                item.entry.kind == EntryKind::Folder || !transfer.source.names_folder()
            });
            if matches.is_empty() {
                let reason = if is_name { "it is missing" } else { "nothing matches" };
                let choice = format!("{}{}", bases[0].as_folder(), restage_base::printable(choice));
                unmatched.push((Error::new(Class::Missing, choice, reason), is_name));
            }
            for mut item in matches {
                item.path = item.path.file_name().unwrap_or_default().into();
                let source = item.sources[0].clone();
                let earlier = by_name.insert(item.path.clone(), item);
                if let Some(Item { sources, .. }) = earlier.filter(|item| item.sources[0] != source)
                {
                    return Err(invalid(format!(
                        "{} and {source} would get the same name",
                        sources[0]
                    )));
                }
            }
        }
        if by_name.is_empty() {
            return Err(Error::new(Class::Missing, &transfer.source, "nothing matches"));
        }
        Ok(Found::Many { top: None, items: by_name.into_values().collect(), unmatched })
    }

    async fn start(&self, bases: &[Location]) -> Result<Item> {
        let mut sources = bases.to_vec();
        let entry = self.stat_any(&mut sources).await?;
        Ok(Item { sources, path: PathBuf::new(), entry })
    }

    /// A choice without a wildcard needs no listing, which many servers do not give.
    async fn named(&self, bases: &[Location], path: &Path) -> Result<Option<Item>> {
        let mut sources: Vec<_> = bases.iter().map(|base| base.join(path)).collect();
        match self.stat_any(&mut sources).await {
            Ok(entry) => Ok(Some(Item { sources, path: path.into(), entry })),
            Err(error) if error.class() == Class::Missing => {
                self.confirm_absence(&sources[0]).await.map(|()| None)
            }
            Err(error) => Err(error),
        }
    }

    async fn matches(&self, top: &Item, glob: &str, listings: &mut Listings) -> Result<Vec<Item>> {
        let mut level = vec![top.clone()];
        let mut parts = glob.split('/').filter(|part| !part.is_empty()).peekable();
        while let Some(part) = parts.next() {
            let pattern = Pattern::new(part);
            let pattern =
                pattern.map_err(|error| Error::new(Class::Unusable, &top.sources[0], error))?;
            level.retain(|item| item.entry.kind == EntryKind::Folder);
            let unlisted =
                level.iter().filter(|folder| !listings.contains_key(&folder.path)).cloned();
            let list = async |folder: Item| {
                Ok::<_, Error>((folder.path.clone(), self.children(&folder).await?))
            };
            let lists = futures::stream::iter(unlisted.collect::<Vec<_>>()).map(list);
            listings.extend(lists.buffered(LISTINGS_AT_ONCE).try_collect::<Vec<_>>().await?);
            let children = level.iter().flat_map(|folder| &listings[&folder.path]);
            let is_match = |item: &&Item| {
                item.path.file_name().is_some_and(|name| glob_matches(&pattern, name))
            };
            let matches: Vec<_> = children.filter(is_match).cloned().collect();
            let is_last = parts.peek().is_none();
            let followed = futures::stream::iter(matches).map(|item| self.follow(item, is_last));
            level = followed.buffered(LISTINGS_AT_ONCE).try_collect().await?;
        }
        Ok(level)
    }

    /// A link that leads nowhere stays a link. What cannot be looked at may hide matches, unless it
    /// `is_last` in the pattern.
    async fn follow(&self, mut item: Item, is_last: bool) -> Result<Item> {
        let source = &item.sources[0];
        let is_unseen = !is_last && source.local_path().is_some() && item.entry.mode.is_none();
        if is_unseen || matches!(item.entry.kind, EntryKind::Link(_)) {
            match self.host(source)?.stat(source).await {
                Ok(entry) => item.entry = entry,
                Err(error) if matches!(error.class(), Class::Missing | Class::Unusable) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(item)
    }
}

/// Fails for the first plain name among a glob's choices that is missing, unless that is allowed.
pub(crate) fn require_names(unmatched: Vec<(Error, bool)>, transfer: &Transfer) -> Result<()> {
    let missing = unmatched.into_iter().find(|(_, is_name)| *is_name && !transfer.optional);
    missing.map_or(Ok(()), |(error, _)| Err(error))
}

//! Copies a symbolic link, without losing what has its name at the destination.

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use restage_base::{counted, lock, printable};

use super::safeguard::{Content, Protection, Staged};
use crate::engine::copy::Copy;
use crate::engine::walk::Item;
use crate::error::{Class, Error, Result};
use crate::progress::event::{Arrived, Departed, Event};
use crate::protocol::EntryKind;
use crate::syntax::filter::Filter;
use crate::{Engine, Location, Purpose};

/// The links of an output that were sent without what they lead to.
#[derive(Default)]
pub(crate) struct Stranded {
    count: u64,
    /// This is one of the links, and its target.
    example: Option<(Location, OsString)>,
}

impl Engine {
    /// Gives the target, or `None` if something other than a link has this name.
    pub(crate) async fn read_link(&self, at: &Location) -> Result<Option<OsString>> {
        let host = self.host(at)?;
        host.with_retries(|| host.endpoint.read_link(at)).await
    }
}

impl Copy<'_> {
    pub(crate) async fn link(
        &self,
        item: &Item,
        target: &OsString,
        to: &Location,
        is_folder_new: bool,
        filter: &Filter,
    ) -> Result<()> {
        let from = &item.sources[0];
        let present = match is_folder_new {
            true => None,
            false => match self.engine.read_link(to).await {
                Err(error) if error.class() == Class::Missing => None,
                present => Some(present?),
            },
        };
        let is_in_place = present.as_ref().is_some_and(|link| link.as_ref() == Some(target));
        let inner = self.target_within(item, target);
        let replaces_file = present == Some(None);
        if !is_in_place {
            if let Some(reason) = self.objection(from, target, to, present, inner.is_some()).await?
            {
                self.keep(&Error::new(Class::Destination, to, reason));
                return Ok(());
            }
            if let Some(path) = from.local_path().filter(|_| replaces_file) {
                self.save_edits(&path, to).await?;
            }
            self.target.with_retries(|| self.target.endpoint.create_link(to, target)).await?;
        }
        if !is_in_place || self.purpose == Purpose::Output {
            self.written(from, to, Some(Departed::Link));
        }
        if let Some(path) = self.input_path(to) {
            (self.observer)(Event::Arrived(&path, Arrived::Link(target)));
            (self.observer)(Event::Linked(&path, from, target));
        } else {
            self.note_if_stranded(item, target, filter);
        }
        Ok(())
    }

    /// Counts a link that is sent without what it leads to.
    pub(crate) fn note_if_stranded(&self, link: &Item, target: &OsString, filter: &Filter) {
        let is_sent = |path: PathBuf| filter.admits(&path, false) || filter.admits(&path, true);
        if !self.target_within(link, target).is_some_and(is_sent) {
            let mut stranded = lock(&self.stranded);
            stranded.count += 1;
            stranded.example.get_or_insert_with(|| (link.sources[0].clone(), target.clone()));
        }
    }

    /// Tells why what is at `to` stays. `present` is its target, which anything but a link lacks.
    async fn objection(
        &self,
        from: &Location,
        target: &OsString,
        to: &Location,
        present: Option<Option<OsString>>,
        is_inner: bool,
    ) -> Result<Option<String>> {
        if let Some(path) = to.local_path().map(|path| path.components().collect::<PathBuf>()) {
            let protection =
                Protection::of(&path, present.is_some(), self.purpose, self.safeguard).await;
            match protection {
                Protection::Keep(reason) => return Ok(Some(reason)),
                Protection::Reserved(content, reason)
                    if content != Content::Link(target.clone()) =>
                {
                    return Err(Error::new(Class::Destination, to, reason));
                }
                _ => {}
            }
        }
        let Some(present) = present else { return Ok(None) };
        if let Some(path) = from.local_path()
            && let Some(Staged { source, arrival: None, .. }) = self.safeguard.origin(&path).await
            && self.is_same_name(&source, to).await
        {
            return Ok(Some("kept, as it has changed since it was staged in as a link".into()));
        }
        // One link within the tree may take another's place, whatever the two lead to.
        let is_harmless = present.is_some() && is_inner;
        let reason = || format!("kept, as the link {from} only leads to it");
        Ok((!is_harmless && self.leads_to(from, target, to).await?).then(reason))
    }

    /// Whether `link` leads to what is at `to`, or to the same content.
    async fn leads_to(&self, link: &Location, target: &OsString, to: &Location) -> Result<bool> {
        let own_path = to.plain_path();
        if own_path.parent().and_then(|folder| walk(folder, target.as_ref())) == Some(own_path)
            || self.is_same_place(link, to).await
        {
            return Ok(true);
        }
        let both =
            tokio::join!(async { self.engine.host(link)?.stat(link).await }, self.target.stat(to));
        match both {
            (Ok(here), Ok(there)) => {
                let size = here.version.size.filter(|_| here.version.size == there.version.size);
                match (here.kind, there.kind, size) {
                    (EntryKind::File, EntryKind::File, Some(size)) => {
                        self.engine.is_same_content(link, to, size).await
                    }
                    _ => Ok(false),
                }
            }
            (Err(error), _) | (_, Err(error)) if error.is_temporary() => Err(error),
            _ => Ok(false),
        }
    }

    /// Whether two names are the same entry of one folder. Links of that name are not followed.
    pub(crate) async fn is_same_name(&self, a: &Location, b: &Location) -> bool {
        // No file has this name, so nothing is resolved beyond the folders.
        let sibling = |at: &Location| Some(at.parent()?.join(".restage-".as_ref()));
        match sibling(a).zip(sibling(b)).filter(|_| a.name() == b.name()) {
            Some((a, b)) => self.is_same_place(&a, &b).await,
            None => false,
        }
    }

    /// Gives the path below the destination that the link leads to, unless it leaves what is
    /// copied.
    fn target_within(&self, link: &Item, target: &OsString) -> Option<PathBuf> {
        let inner = walk(link.path.parent()?, target.as_ref()).filter(|path| path.is_relative())?;
        // The folders that a glob has matched need not have been neighbours.
        let stays = self.transfer.glob.is_none() || inner.iter().next() == link.path.iter().next();
        stays.then_some(inner)
    }

    pub(crate) fn report_stranded_links(&self) {
        let Stranded { count, example } = std::mem::take(&mut *lock(&self.stranded));
        if let Some((link, target)) = example {
            let reason = format!(
                "{} sent without the data, which stays behind: {link} leads to {}. \
                 A link that a glob matches is followed",
                counted(count, "link"),
                printable(target)
            );
            let warning = Error::new(Class::Unusable, &self.transfer.destination, reason);
            (self.observer)(Event::Warning(&warning));
        }
    }
}

/// Works out from the names alone where `target` leads from `folder`. Gives `None` if it climbs out
/// of the start.
fn walk(folder: &Path, target: &Path) -> Option<PathBuf> {
    let mut path = folder.to_owned();
    for part in target.components() {
        match part {
            Component::ParentDir => path.pop().then_some(())?,
            Component::CurDir => {}
            part => path.push(part),
        }
    }
    Some(path)
}

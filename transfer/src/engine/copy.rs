//! Decides where each file of a transfer goes, has it copied, and sums up.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use futures::StreamExt;
use restage_base::lock;
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};

use super::LARGEST_BUFFER;
use super::batch::Batches;
use super::file_copy::{FileCopy, Outcome, Purpose};
use super::folders::Folder;
use super::host::Host;
use super::safety::link::Stranded;
use super::safety::overlap::{Overlap, inside, lands_on_source};
use super::safety::safeguard::Safeguard;
use super::upload::litter::Litter;
use super::walk::{Contents, Found, Item};
use crate::error::{Class, Error, Result};
use crate::progress::event::{Arrived, Departed, Event, Observer, Summary};
use crate::progress::meter::FileMeter;
use crate::protocol::{Entry, EntryKind, Version};
use crate::syntax::filter::Filter;
use crate::{Engine, Location, Transfer};

/// The walk waits while the folders under way hold this many files.
const FILES_IN_MEMORY: usize = 16_384;

pub(crate) struct Copy<'a> {
    pub engine: &'a Engine,
    pub transfer: &'a Transfer,
    pub purpose: Purpose,
    pub observer: Observer<'a>,
    pub safeguard: &'a dyn Safeguard,
    pub target: Arc<Host>,
    /// So many files may be under way.
    pub at_once: usize,
    pub stranded: Mutex<Stranded>,
    /// Whether two folders on two hosts are one.
    pub aliases: Mutex<HashMap<(Location, Location), SharedAnswer>>,
    pub folders: Mutex<Vec<Arc<Folder>>>,
    pub batches: Batches,
    pub litter: &'a Litter,
    pub summary: &'a Mutex<Summary>,
}

type SharedAnswer = Arc<OnceCell<bool>>;

/// A piece of the work on a tree.
enum Visit<'a> {
    /// This is the folder itself, or something in it.
    One(Arc<Folder>, Item),
    /// The folder's small files go together.
    Small(Arc<Folder>, Option<SemaphorePermit<'a>>),
    Failure(Error),
}

impl Copy<'_> {
    pub(super) async fn all(&self, found: Found) -> Result<()> {
        if self.transfer.unpack {
            return Box::pin(self.unpack_all(found)).await;
        } else if self.transfer.pack {
            return Box::pin(self.pack(found)).await;
        }
        let (top, items, unmatched) = match found {
            Found::File(item) => return self.one(item).await,
            Found::Many { top, items, unmatched } => (top, items, unmatched),
        };
        for (error, is_name) in unmatched {
            match is_name && !self.transfer.optional {
                true => self.fail(error),
                false => (self.observer)(Event::Warning(&error)),
            }
        }
        self.many(top, items).await
    }

    async fn one(&self, item: Item) -> Result<()> {
        let Transfer { source, destination, .. } = self.transfer;
        let may_be_listing = source.scheme().starts_with("http")
            && source.names_folder()
            && item.entry.version.validator.is_none();
        if may_be_listing && destination.names_folder() {
            let reason = "its answer is no listing that restage reads; to keep it as a file, name one as the destination";
            return Err(Error::new(Class::Unusable, source, reason));
        }
        let to = self.engine.file_destination(self.transfer).await?;
        match self.engine.overlap(&item.sources[0], &to).await {
            Overlap::Inside => return Err(inside(&item.sources[0], &to)),
            // A checksum is still to be verified.
            Overlap::Alias if self.transfer.checksums.is_empty() => {
                self.report_alias(&item.sources[0], &to);
                return Ok(());
            }
            _ => {}
        }
        let is_opaque = self.engine.host(&item.sources[0])?.endpoint.capabilities().is_opaque;
        let folder = Folder::new(to.parent().unwrap_or_else(|| to.clone()), None, None);
        self.count(&item);
        self.make(&folder).await?;
        match self.file(item, &to, &folder).await {
            // A site's tool cannot tell before it tries.
            Err(error)
                if error.class() == Class::Missing && self.transfer.optional && is_opaque =>
            {
                (self.observer)(Event::Skipped(&error))
            }
            result => result?,
        }
        Ok(())
    }

    async fn many(&self, top: Option<Entry>, items: Vec<Item>) -> Result<()> {
        let Transfer { source, destination, checksums, .. } = self.transfer;
        if let Some(checksum) = checksums.first() {
            let reason =
                format!("{}= describes one file, not a folder or a glob", checksum.algorithm);
            return Err(Error::new(Class::Unusable, source, reason));
        }
        let filter = self.transfer.filter()?;
        if self.is_in_place(top.is_some(), &items, &filter).await? {
            return Ok(());
        }
        let top = Folder::new(destination.clone(), None, top);
        let enter = |parent: &Arc<Folder>, item: &Item| match item.path.as_os_str().is_empty() {
            true => parent.clone(),
            false => {
                Folder::new(destination.join(&item.path), Some(parent), Some(item.entry.clone()))
            }
        };
        let (sender, found) = futures::channel::mpsc::channel(0);
        let room = Semaphore::new(FILES_IN_MEMORY);
        let visits = found
            .then(async |contents: Contents<Folder>| {
                let room =
                    room.acquire_many(contents.items.len().min(FILES_IN_MEMORY) as u32).await;
                futures::stream::iter(self.visits(contents, room.ok()))
            })
            .flatten()
            .take_while(|_| std::future::ready(!top.has_failed()))
            .for_each_concurrent(self.at_once, async |visit| {
                // A destination that cannot be made is reported once.
                if self.make(&top).await.is_ok()
                    && let Err(error) = self.visit(visit, &filter).await
                {
                    self.fail(error);
                }
            });
        tokio::join!(self.engine.walk(items, top.clone(), &filter, enter, sender), visits);
        self.make(&top).await?;
        self.report_unmatched(&filter);
        self.report_stranded_links();
        Ok(())
    }

    /// Fails if copying `items` would write into them. Tells whether the destination is only
    /// another host's name for their folder, so that there is nothing to do.
    async fn is_in_place(&self, is_folder: bool, items: &[Item], filter: &Filter) -> Result<bool> {
        let (first, destination) = (&items[0].sources[0], &self.transfer.destination);
        let folder = if is_folder { Some(first.clone()) } else { first.parent() };
        let folder = folder.unwrap_or_else(|| first.clone());
        let is_flat = is_folder
            || items.iter().all(|item| item.sources[0].parent().as_ref() == Some(&folder));
        match self.engine.overlap(&folder, destination).await {
            Overlap::Alias if is_flat => {
                self.report_alias(&folder, destination);
                return Ok(true);
            }
            overlap if is_folder => {
                return self
                    .engine
                    .refuse_folder_overlap(&items[0], destination, overlap, filter)
                    .await
                    .map(|()| false);
            }
            Overlap::Inside
                if self.engine.overlap(destination, &folder).await == Overlap::Inside =>
            {
                return Err(inside(&folder, destination));
            }
            Overlap::Around(below) => {
                if let Some(item) = items.iter().find(|item| below.starts_with(&item.path)) {
                    return Err(lands_on_source(&item.sources[0], &folder));
                }
            }
            _ => {}
        }
        for item in
            items.iter().filter(|item| item.entry.kind == EntryKind::Folder || items.len() == 1)
        {
            let to = destination.join(&item.path);
            let overlap = self.engine.overlap(&item.sources[0], &to).await;
            self.engine.refuse_folder_overlap(item, &to, overlap, filter).await?;
        }
        Ok(false)
    }

    fn report_alias(&self, source: &Location, destination: &Location) {
        let reason = format!("nothing was copied, as {destination} is the same place");
        (self.observer)(Event::Warning(&Error::new(Class::Unusable, source, reason)));
    }

    /// Counts and reports something at the destination that was not replaced.
    pub(crate) fn keep(&self, reason: &Error) {
        lock(self.summary).kept += 1;
        (self.observer)(Event::Warning(reason));
    }

    /// Divides the work in one folder. Its small files take up `room` until they are done.
    fn visits<'r>(
        &self,
        Contents { folder, own, items, error }: Contents<Folder>,
        room: Option<SemaphorePermit<'r>>,
    ) -> impl Iterator<Item = Visit<'r>> + use<'r> {
        items
            .iter()
            .filter(|item| item.entry.kind == EntryKind::File)
            .for_each(|item| self.count(item));
        let (small, others): (Vec<_>, Vec<_>) =
            items.into_iter().partition(|item| self.suits_batch(item));
        let batch = (!small.is_empty()).then(|| Visit::Small(folder.clone(), room));
        lock(&folder.small).extend(small.into_iter().map(Arc::new));
        let one = move |item| Visit::One(folder.clone(), item);
        batch
            .into_iter()
            .chain(own.into_iter().chain(others).map(one))
            .chain(error.map(Visit::Failure))
    }

    async fn visit(&self, visit: Visit<'_>, filter: &Filter) -> Result<()> {
        let (folder, item) = match visit {
            Visit::One(folder, item) => (folder, item),
            Visit::Small(folder, _room) => {
                self.small_files(&folder).await;
                return Ok(());
            }
            Visit::Failure(error) => return Err(error),
        };
        let to = self.transfer.destination.join(&item.path);
        let is_new = self.make(&folder).await?;
        match &item.entry.kind {
            // Most visits need none of its large state.
            EntryKind::File => return Box::pin(self.file(item, &to, &folder)).await,
            EntryKind::Folder if self.purpose == Purpose::Output => {
                self.written(&item.sources[0], &to, Some(Departed::Folder))
            }
            EntryKind::Folder => {}
            EntryKind::Link(target) => {
                Box::pin(self.link(&item, target, &to, is_new, filter)).await?
            }
            EntryKind::Unfit(reason) => return Err(item.unfit(reason)),
            EntryKind::Unclear => {
                let reason =
                    "left out, as its index page links to it only with a query or further down";
                (self.observer)(Event::Warning(&Error::new(
                    Class::Unusable,
                    &item.sources[0],
                    reason,
                )));
            }
            EntryKind::Special => self.skip_special(&item),
        }
        Ok(())
    }

    pub(crate) fn skip_special(&self, item: &Item) {
        let reason = "left out, as it is a device, socket or pipe";
        (self.observer)(Event::Skipped(&Error::new(Class::Unusable, &item.sources[0], reason)));
    }

    pub(crate) fn report_unmatched(&self, filter: &Filter) {
        for reason in filter.unmatched() {
            (self.observer)(Event::Warning(&Error::new(
                Class::Missing,
                &self.transfer.source,
                reason,
            )));
        }
    }

    /// Counts a file of `size` bytes if the cache had it.
    pub(crate) fn count_if_cached(&self, outcome: &Outcome, size: u64) {
        if matches!(outcome, Outcome::Cached(_)) {
            lock(self.summary).cached += 1;
            self.engine.meter.change(|all| {
                all.files_cached += 1;
                all.bytes_cached += size;
            });
        }
    }

    fn count(&self, item: &Item) {
        self.engine.meter.change(|progress| {
            progress.files_total += 1;
            let size = item.entry.version.size.unwrap_or(0);
            progress.bytes_total = progress.bytes_total.saturating_add(size);
        });
    }

    /// Copies one file on its own.
    pub(crate) async fn file(&self, item: Item, to: &Location, folder: &Arc<Folder>) -> Result<()> {
        let is_folder_new = self.make(folder).await?;
        // Workers have their own buffers.
        let share = item
            .entry
            .version
            .size
            .map(|size| size.min(LARGEST_BUFFER) / self.engine.node_count() as u64);
        let _memory = self.engine.buffers_for(share).await;

        let meter = FileMeter::new(self.engine.meter.clone(), item.entry.version.size.unwrap_or(0));
        let settled = if is_folder_new { None } else { self.settle(&item, to).await? };
        let file = FileCopy {
            engine: self.engine,
            observer: self.observer,
            safeguard: self.safeguard,
            purpose: self.purpose,
            sources: item.sources,
            entry: item.entry,
            checksums: &self.transfer.checksums,
            striping: self.transfer.striping,
            is_cached: self.purpose == Purpose::Input && self.engine.cache.serves(self.transfer),
            meter: Arc::new(meter),
            drafting: self.litter.drafting(to),
            tried: AtomicBool::new(false),
        };
        let outcome = match settled {
            Some(outcome) => {
                let size = file.entry.version.size.unwrap_or(0);
                file.meter.set(size, size);
                Ok(outcome)
            }
            None => file.run(to, is_folder_new).await,
        };
        lock(self.summary).bytes += file.meter.moved();
        let outcome = outcome?;
        self.engine.meter.change(|progress| progress.files_done += 1);
        self.count_if_cached(&outcome, file.meter.done());
        let item = Item { sources: file.sources, path: item.path, entry: file.entry };
        let (path, is_salvaged) = (self.input_path(to), folder.is_salvaged.load(Relaxed));
        self.report(&item, path.as_deref(), || to.clone(), outcome, is_salvaged);
        Ok(())
    }

    /// Counts a file and tells the observer. It has gone `to` a place that has `path` on this host.
    pub(crate) fn report(
        &self,
        item: &Item,
        path: Option<&Path>,
        to: impl FnOnce() -> Location,
        outcome: Outcome,
        is_salvaged: bool,
    ) {
        let (hints, is_written) = match outcome {
            Outcome::Copied(hints) | Outcome::Cached(hints) => {
                lock(self.summary).copied += 1;
                (hints, true)
            }
            Outcome::Unchanged(hints) => {
                lock(self.summary).unchanged += 1;
                (hints, is_salvaged)
            }
            Outcome::Kept(reason) => return self.keep(&reason),
        };
        match path.filter(|_| self.purpose == Purpose::Input) {
            Some(path) => {
                if is_written {
                    (self.observer)(Event::Made(path));
                }
                if let Some(hints) = &hints {
                    (self.observer)(Event::Arrived(path, Arrived::File(hints)));
                }
            }
            None if is_written => {
                let Version { size, mtime, .. } = item.entry.version;
                let file = size.zip(mtime).map(|(size, mtime)| Departed::File { size, mtime });
                self.written(&item.sources[0], &to(), file);
            }
            None => {
                if let Some(path) = item.sources[0].local_path() {
                    self.safeguard.departed(&path, &to());
                    (self.observer)(Event::Present(&path, item.entry.version.size.unwrap_or(0)));
                }
            }
        }
    }

    pub(crate) fn written(&self, from: &Location, to: &Location, what: Option<Departed>) {
        if let Some(path) = self.input_path(to) {
            (self.observer)(Event::Made(&path));
        } else if let (Purpose::Output, Some(path), Some(what)) =
            (self.purpose, from.local_path(), what)
        {
            (self.observer)(Event::Departed(&path.components().collect::<PathBuf>(), to, what));
        }
    }

    pub(crate) fn announce(&self, at: &Location, what: Arrived<'_>) {
        if let Some(path) = self.input_path(at) {
            (self.observer)(Event::Arrived(&path, what));
        }
    }

    /// Gives the path of `at`, if this transfer brings input to this host.
    pub(crate) fn input_path(&self, at: &Location) -> Option<PathBuf> {
        let path = at.local_path().filter(|_| self.purpose == Purpose::Input)?;
        Some(path.components().collect())
    }

    pub(crate) fn fail(&self, error: Error) {
        (self.observer)(Event::Failed(&error));
        lock(self.summary).add_failure(error);
    }
}

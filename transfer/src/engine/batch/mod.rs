//! Brings a folder's small files onto this host together.
//!
//! A file on its own pays for a lock, a sync and several trips between threads. Here a folder has one
//! lock, a thread writes many drafts in a row, and one sync serves all that are ready.
//!
//! - A new folder with many files is filled under a hidden name, and published by one rename (`hidden`).
//! - In any other folder each draft has a hidden name, and is renamed once it is durable.
//! - Files that are there already are compared in batches too (`present`).
//!
//! A batch never replaces anything, and reports no fault of the destination. It leaves such a file to
//! the code for single files, which asks the safeguards and names the cause.

mod bring;
pub(crate) mod draft;
mod hidden;
mod present;
pub(crate) mod row;
pub(crate) mod syncer;
mod workplace;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::StreamExt;
use restage_base::{IgnoreError, OsText, blocking, lock};
use restage_lfs_ext::{LockFile, ProcessId};
use tokio::sync::Semaphore;

use self::draft::Written;
use self::hidden::HiddenFolder;
use self::row::{Spot, Writer};
use self::syncer::Syncers;
use self::workplace::Workplace;
use super::copy::Copy;
use super::file_copy::{Outcome, Purpose};
use super::folders::Folder;
use super::safety::evidence::SMALL;
use super::safety::safeguard::Protection;
use super::walk::Item;
use crate::Location;
use crate::progress::event::Event;
use crate::protocol::EntryKind;

/// From this many files on, a hidden folder saves more requests than it costs.
const FEWEST_HIDDEN: usize = 8;
/// What is known of a hidden folder's files stays in memory until it is published.
const MOST_HIDDEN: usize = 100_000;
/// Another transfer's batch is mostly over sooner than this.
const QUIET_WAIT: Duration = Duration::from_secs(1);

type Files = Vec<Arc<Item>>;

/// What the batches of one transfer share.
pub(crate) struct Batches {
    pub syncers: Syncers,
    /// So many files have been taken for drafts.
    count: AtomicUsize,
    /// Each permit lets one file be fetched, or be copied on its own.
    turns: Semaphore,
}

impl Batches {
    pub(crate) fn new(files_at_once: usize) -> Self {
        Self { syncers: Syncers::default(), count: 0.into(), turns: Semaphore::new(files_at_once) }
    }
}

/// A file that has been written.
pub(crate) struct Landed {
    item: Arc<Item>,
    written: Written,
}

/// What has become of a batch.
#[derive(Default)]
struct Brought {
    landed: Vec<Landed>,
    /// These must be copied on their own.
    left: Files,
}

impl Item {
    fn name(&self) -> &Path {
        let path = self.path.as_os_str().as_bytes();
        OsStr::from_bytes(path.rsplit(|byte| *byte == b'/').next().unwrap_or(path)).as_ref()
    }

    fn size(&self) -> u64 {
        self.entry.version.size.unwrap_or(0)
    }
}

impl Copy<'_> {
    pub(crate) fn suits_batch(&self, item: &Item) -> bool {
        let is_opaque = || {
            self.engine
                .host(&item.sources[0])
                .map_or(true, |host| host.endpoint.capabilities().is_opaque)
        };
        item.entry.kind == EntryKind::File
            && item.entry.version.size.is_some_and(|size| size <= SMALL)
            && self.transfer.destination.scheme() == "file"
            && !(self.purpose == Purpose::Input && self.engine.cache.serves(self.transfer))
            && (item.sources[0].scheme() == "file" || !is_opaque())
    }

    /// Makes `folder` with its small files in it, if it is new and they are many. Gives `None` if the
    /// folder may still be missing, and else whether it is new and the files that came with it.
    pub(crate) async fn create_filled(&self, folder: &Folder) -> Option<(bool, Vec<Landed>)> {
        (self.transfer.destination.scheme() == "file").then_some(())?;
        let has_many = lock(&folder.small).len() >= FEWEST_HIDDEN;
        let path = folder.path();
        let owned = path.clone();
        blocking(move || HiddenFolder::may_be_needed(&owned, has_many)).await.then_some(())?;
        let mut files = std::mem::take(&mut *lock(&folder.small));
        let mut rest = files.split_off(files.len().min(MOST_HIDDEN));
        let mut files = self.unprotected(&path, files, &mut rest).await;
        let created = async {
            let (lock_file, _) = self.wait_for_lock(&path, &path).await?;
            let (owned, mode) = (path.clone(), folder.entry.as_ref().and_then(|entry| entry.mode));
            let wanted = files.clone();
            let begin = move || {
                HiddenFolder::begin(&owned, mode, &wanted.iter().map(|item| item.name()).collect())
            };
            let (hidden, is_salvaged) = blocking(begin).await;
            folder.is_salvaged.store(is_salvaged, Relaxed);
            let place = self.workplace(&path, lock_file, Some(hidden?), files.len()).await;
            let Brought { landed, left } = self.bring(&place, std::mem::take(&mut files)).await;
            rest.extend(left);
            let (is_new, Brought { landed, left }) =
                blocking(move || place.publish_folder(landed)).await;
            self.take_back(&left);
            rest.extend(left);
            is_new.map(|is_new| (is_new, landed))
        };
        let created = created.await;
        *lock(&folder.small) = [files, rest].concat();
        created
    }

    /// Tells whether it has synced all `folders` at once, which pays if they are many.
    pub(crate) async fn sync_together(&self, folders: Vec<PathBuf>) -> bool {
        let syncers = self.batches.syncers.clone();
        let shared = move || {
            let first = syncers.of(folders.get(syncer::FEWEST_FILES)?)?;
            let is_on_it =
                |folder: &PathBuf| syncers.of(folder).is_some_and(|own| Arc::ptr_eq(&own, &first));
            folders.iter().all(is_on_it).then_some(first)
        };
        match blocking(shared).await {
            Some(syncer) => syncer.sync(|| false).await,
            None => false,
        }
    }

    /// Makes `folder`, and copies the small files that did not come with it.
    pub(crate) async fn small_files(&self, folder: &Arc<Folder>) {
        let is_new = self.make(folder).await;
        let mut files = std::mem::take(&mut *lock(&folder.small));
        if let (Ok(is_new), false) = (is_new, files.is_empty()) {
            files = self.add_to(folder, files, is_new).await;
        }
        let turn = async |item| (item, self.batches.turns.acquire().await);
        let copy = async |(item, _turn): (Arc<Item>, _)| {
            let to = self.destination_of(&item);
            if let Err(error) = Box::pin(self.file(Arc::unwrap_or_clone(item), &to, folder)).await {
                self.fail(error);
            }
        };
        futures::stream::iter(files).then(turn).for_each_concurrent(None, copy).await;
    }

    /// Adds the files that `folder` lacks, and gives those that must be copied on their own.
    async fn add_to(&self, folder: &Folder, files: Files, is_new: bool) -> Files {
        let (path, mut rest) = (folder.path(), Vec::new());
        let (absent, mut litter) = match is_new {
            true => (files, Vec::new()),
            false => self.pass_over_present(folder, files, &mut rest).await,
        };
        let mut absent = self.unprotected(&path, absent, &mut rest).await;
        if absent.is_empty() && litter.is_empty() {
            return rest;
        }
        let Some((lock_file, has_waited)) =
            self.wait_for_lock(&draft::lock_name(&path), &path).await
        else {
            return [rest, absent].concat();
        };
        if has_waited {
            (absent, litter) = self.pass_over_present(folder, absent, &mut rest).await;
        }
        litter.retain(|name| draft::is_draft(name));
        if !litter.is_empty() {
            blocking(move || litter.iter().for_each(|draft| fs::remove_file(draft).ignore_error()))
                .await;
        }
        let place = self.workplace(&path, lock_file, None, absent.len()).await;
        rest.extend(self.bring(&place, absent).await.left);
        blocking(move || place.close()).await;
        rest
    }

    /// Gives the `files` whose paths in `folder` nobody has reserved, and adds the others to `rest`.
    async fn unprotected(&self, folder: &Path, files: Files, rest: &mut Files) -> Files {
        let mut free = Vec::with_capacity(files.len());
        for item in files {
            let path = folder.join(item.name());
            match Protection::of(&path, false, self.purpose, self.safeguard).await {
                Protection::None => free.push(item),
                _ => rest.push(item),
            }
        }
        free
    }

    /// Locks `name` on behalf of `folder`, and tells whether somebody else had it first.
    async fn wait_for_lock(&self, name: &Path, folder: &Path) -> Option<(LockFile, bool)> {
        let (began, mut has_waited, mut is_said) = (Instant::now(), false, false);
        loop {
            let owned = name.to_owned();
            if let Some(lock_file) = blocking(move || LockFile::try_take(&owned)).await.ok()? {
                return Some((lock_file, has_waited));
            }
            if began.elapsed() > QUIET_WAIT && !std::mem::replace(&mut is_said, true) {
                (self.observer)(Event::Waiting(folder));
            }
            has_waited = true;
            tokio::time::sleep((began.elapsed() / 4).min(QUIET_WAIT)).await;
        }
    }

    async fn workplace(
        &self,
        folder: &Path,
        lock_file: LockFile,
        hidden: Option<HiddenFolder>,
        files: usize,
    ) -> Arc<Workplace> {
        let count = self.batches.count.fetch_add(files, Relaxed) + files;
        let syncers = (count >= syncer::FEWEST_FILES).then(|| self.batches.syncers.clone());
        let spot = Spot {
            folder: folder.into(),
            hidden: hidden.as_ref().map(|hidden| OsText(hidden.path.clone().into())),
            is_input: self.purpose == Purpose::Input,
            striping: self.transfer.striping,
            holder: ProcessId::current().clone(),
        };
        let store = self.engine.hints.clone();
        Arc::new(Workplace::new(
            blocking(move || Writer::new(spot, store, syncers)).await,
            hidden,
            lock_file,
        ))
    }

    pub(crate) fn report_landed(&self, folder: &Path, files: Vec<Landed>) {
        for Landed { item, written: Written { hints, storage } } in files {
            let path = folder.join(item.name());
            if let Some(storage) = storage.filter(|_| hints.is_some()) {
                (self.observer)(Event::Stored(&path, &storage));
            }
            self.report(
                &item,
                Some(&path),
                || self.destination_of(&item),
                Outcome::Copied(hints),
                false,
            );
        }
    }

    fn destination_of(&self, item: &Item) -> Location {
        self.transfer.destination.join(&item.path)
    }

    /// Shows `files` as done, whoever has brought them.
    fn advance<'f>(&self, files: impl Iterator<Item = &'f Arc<Item>>) {
        self.engine.meter.change(|all| {
            for item in files {
                (all.files_done, all.bytes_done) =
                    (all.files_done + 1, all.bytes_done + item.size());
            }
        });
    }

    /// Undoes [`advance`](Self::advance) for drafts that could not be published.
    fn take_back(&self, files: &[Arc<Item>]) {
        self.engine.meter.change(|all| {
            all.files_done -= files.len() as u64;
            all.bytes_done -= files.iter().map(|item| item.size()).sum::<u64>();
        });
    }
}

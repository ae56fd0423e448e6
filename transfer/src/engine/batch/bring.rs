//! The three steps that a folder's missing files pass through at the same time: they are fetched, written
//! as drafts, and made durable and published.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc::{UnboundedReceiver, unbounded};
use restage_base::{ByteRange, IgnoreError, blocking, lock};
use restage_lfs_ext::LockFile;
use restage_lfs_ext::internal::rename_new;
use restage_lfs_ext::lustre::{Mount, Osts};
use tokio::time::Instant;

use super::draft::{self, Content, Style, Written};
use super::hidden::HiddenFolder;
use super::syncer::{Syncer, Syncers};
use super::{Files, Landed};
use crate::engine::copy::{Copy, Purpose};
use crate::engine::reader::Reader;
use crate::engine::retry::{Attempt, Failover};
use crate::engine::walk::Item;
use crate::error::Result;
use crate::progress::event::Event;
use crate::protocol::Version;
use crate::protocol::local::read_whole;

/// A thread writes this many drafts in a row, or the second number if it has to wait for each one's sync.
const IN_A_ROW: [usize; 2] = [64, 4];
/// Drafts are made durable after this long, so that a kill loses little.
const BATCH_AGE: Duration = Duration::from_secs(1);
const WATCH_EVERY: Duration = Duration::from_secs(1);

/// Where and how one folder's drafts are written.
pub(super) struct Workplace {
    folder: PathBuf,
    hidden: Option<HiddenFolder>,
    style: Style,
    /// Without one, each draft is synced as it is written.
    syncer: Option<Arc<Syncer>>,
    /// It is on this Lustre, which had lost these OSTs at the start.
    lustre: Option<(Arc<Mount>, Osts)>,
    /// No draft has failed.
    is_clean: AtomicBool,
    lock_file: LockFile,
}

/// What has become of a batch.
#[derive(Default)]
pub(super) struct Brought {
    pub landed: Vec<Landed>,
    /// These must be copied on their own.
    pub left: Files,
}

/// A file that is to be written. Unless it has been fetched, the writer reads it from this host.
struct Order {
    item: Arc<Item>,
    fetched: Option<Fetched>,
}

struct Fetched {
    bytes: Vec<u8>,
    version: Version,
    source: usize,
}

/// The files that one thread writes.
struct Row {
    orders: Vec<Order>,
    is_abandoned: Mutex<bool>,
}

impl Workplace {
    pub(super) fn new(
        folder: PathBuf,
        lock_file: LockFile,
        hidden: Option<HiddenFolder>,
        style: Style,
        syncers: Option<Syncers>,
    ) -> Self {
        let place = hidden.as_ref().map_or(&folder, |hidden| &hidden.path);
        let syncer = syncers.and_then(|syncers| syncers.of(place));
        let lustre = Mount::of(place).ok().flatten().map(|mount| (mount.clone(), lost(&mount)));
        Self { folder, hidden, style, syncer, lustre, is_clean: true.into(), lock_file }
    }

    /// Ends the lock, which a thread that waits for a lost OST would otherwise keep.
    pub(super) fn close(&self) {
        self.lock_file.release();
    }

    fn draft_of(&self, item: &Item) -> PathBuf {
        match &self.hidden {
            Some(hidden) => hidden.path.join(item.name()),
            None => draft::name_for(&self.folder.join(item.name())),
        }
    }

    fn discard(&self, item: &Item) {
        self.is_clean.store(false, Relaxed);
        if self.lock_file.confirm().is_ok() {
            fs::remove_file(self.draft_of(item)).ignore_error();
        }
    }

    /// Gives `None` for each draft that has failed.
    fn write(&self, row: &Row) -> Vec<Option<Written>> {
        // A process that was stopped for long has lost the folder to another.
        *lock(&row.is_abandoned) |= self.lock_file.confirm().is_err();
        let mut buffer = Vec::new();
        let mut write = |Order { item, fetched }: &Order| {
            let read;
            let content = match fetched {
                Some(Fetched { bytes, version, source }) => {
                    Content { bytes, version, source: *source }
                }
                None => {
                    let source = item.sources[0].local_path().unwrap_or_default();
                    read = read_whole(&source, item.size(), &mut buffer)?;
                    Content { bytes: &buffer, version: &read, source: 0 }
                }
            };
            let (draft, path) = (self.draft_of(item), self.folder.join(item.name()));
            let file = match *lock(&row.is_abandoned) {
                true => return Err(io::Error::other("it was given up")),
                false => self.style.create(&draft, item)?,
            };
            self.style.fill(file, [&draft, &path], item, content, self.syncer.is_none())
        };
        let note = |order: &Order, error: io::Error| {
            tracing::debug!("{} leaves its batch: {error}", order.item.sources[0]);
            if !*lock(&row.is_abandoned) {
                self.discard(&order.item);
            }
        };
        row.orders
            .iter()
            .map(|order| write(order).map_err(|error| note(order, error)).ok())
            .collect()
    }

    /// Returns once a further OST is lost. A thread that was using it then never returns.
    async fn outage(&self) {
        let Some((mount, known)) = &self.lustre else { return std::future::pending().await };
        loop {
            tokio::time::sleep(WATCH_EVERY).await;
            let mount = mount.clone();
            if !blocking(move || lost(&mount)).await.is_subset(known) {
                return;
            }
        }
    }

    /// Gives durable drafts their names, or lists them in a hidden folder that has more to come.
    fn publish(&self, drafts: Vec<Landed>, is_durable: bool, is_last: bool) -> Brought {
        let is_usable = is_durable && self.lock_file.confirm().is_ok();
        let mut brought = Brought::default();
        for file in drafts {
            let rename =
                || rename_new(&self.draft_of(&file.item), &self.folder.join(file.item.name()));
            if is_usable && (self.hidden.is_some() || rename().is_ok()) {
                brought.landed.push(file);
            } else {
                self.discard(&file.item);
                brought.left.push(file.item);
            }
        }
        if let Some(hidden) = self.hidden.as_ref().filter(|_| is_usable && !is_last) {
            hidden.record(brought.landed.iter().map(|file| file.item.name())).ignore_error();
        }
        brought
    }

    /// Publishes the hidden folder with its `files`. Tells whether it is new, unless it may be missing.
    pub(super) fn publish_folder(&self, files: Vec<Landed>) -> (Option<bool>, Brought) {
        let names: HashSet<_> = files.iter().map(|file| file.item.name()).collect();
        let (is_new, refused) =
            match self.hidden.as_ref().filter(|_| self.lock_file.confirm().is_ok()) {
                Some(hidden) => hidden.publish(&names, self.is_clean.load(Relaxed)),
                None => (false, names),
            };
        self.close();
        let refused: HashSet<_> = refused.into_iter().map(PathBuf::from).collect();
        let (left, landed): (Vec<_>, Vec<_>) =
            files.into_iter().partition(|file| refused.contains(file.item.name()));
        let is_there = is_new || !landed.is_empty();
        (
            is_there.then_some(is_new),
            Brought { landed, left: left.into_iter().map(|file| file.item).collect() },
        )
    }
}

fn lost(mount: &Arc<Mount>) -> Osts {
    mount.probe(WATCH_EVERY).map(|health| health.lost.into_keys().collect()).unwrap_or_default()
}

impl Copy<'_> {
    pub(super) fn style(&self) -> Style {
        let store = (self.purpose == Purpose::Input).then(|| self.engine.hints.clone());
        Style { store, striping: self.transfer.striping }
    }

    /// Writes `files`, which the folder lacks. Those that get their names are reported at once, and those
    /// in a hidden folder are returned.
    pub(super) async fn bring(&self, place: &Arc<Workplace>, files: Files) -> Brought {
        let left = Mutex::new(Vec::new());
        let ((orders, ordered), (drafts, drafted)) = (unbounded(), unbounded());
        let is_read_in_place = |item: &Arc<Item>| {
            item.sources[0].scheme() == "file" && self.engine.settings.bandwidth.is_none()
        };
        let fetching = async {
            let orders = orders;
            let (near, far): (Files, Files) = files.into_iter().partition(is_read_in_place);
            for item in near {
                orders.unbounded_send((Order { item, fetched: None }, None)).ignore_error();
            }
            let turn = async |item: Arc<Item>| {
                let turn = self.batches.turns.acquire().await;
                (self.engine.buffers_for(Some(item.size())).await, turn, item)
            };
            let fetch = async |(memory, _turn, item): (_, _, Arc<Item>)| match self
                .fetch_whole(&item)
                .await
            {
                Ok(None) => lock(&left).push(item),
                Ok(fetched) => {
                    orders.unbounded_send((Order { item, fetched }, memory)).ignore_error()
                }
                Err(error) => self.fail(error),
            };
            futures::stream::iter(far).then(turn).for_each_concurrent(None, fetch).await;
        };
        let writing = async {
            let drafts = drafts;
            let thread = async |row| (row, self.engine.writers.acquire().await);
            let write = async |(row, _thread): (Vec<(Order, _)>, _)| {
                let (orders, _memory): (Vec<_>, Vec<_>) = row.into_iter().unzip();
                let Brought { landed, left: failed } = self.write_row(place, orders).await;
                lock(&left).extend(failed);
                drafts.unbounded_send(landed).ignore_error();
            };
            let rows = ordered.ready_chunks(IN_A_ROW[usize::from(place.syncer.is_none())]);
            rows.then(thread).for_each_concurrent(None, write).await;
        };
        let ((), (), mut brought) = tokio::join!(fetching, writing, self.commit(place, drafted));
        brought.left.append(&mut lock(&left));
        brought
    }

    /// Gives `None` for a file that no longer has the size of its listing.
    async fn fetch_whole(&self, item: &Item) -> Result<Option<Fetched>> {
        let mut failover = Failover::new(self.engine, &item.sources);
        loop {
            let attempt = failover.attempt().await?;
            match attempt.host.once(self.fetch_from(&attempt, item.size())).await {
                Ok(fetched) => return Ok(fetched),
                Err(error) if failover.failed(&attempt, &error, false) => {
                    (self.observer)(Event::Retrying(&error))
                }
                Err(_) => {}
            }
        }
    }

    async fn fetch_from(&self, attempt: &Attempt<'_>, size: u64) -> Result<Option<Fetched>> {
        let mut reader =
            Reader::open(attempt.host.clone(), attempt.location.clone(), Some(size)).await?;
        if reader.version().size != Some(size) {
            return Ok(None);
        }
        let mut bytes = Vec::with_capacity(size as usize);
        while (bytes.len() as u64) < size {
            let piece = reader.next(ByteRange::between(bytes.len() as u64, size)).await?;
            self.count_moved(piece.len() as u64);
            bytes.extend_from_slice(&piece);
        }
        Ok(Some(Fetched { bytes, version: reader.version().clone(), source: attempt.index }))
    }

    fn count_moved(&self, bytes: u64) {
        lock(self.summary).bytes += bytes;
        self.engine.meter.change(|all| all.bytes_moved += bytes);
    }

    async fn write_row(&self, place: &Arc<Workplace>, orders: Vec<Order>) -> Brought {
        let row = Arc::new(Row { orders, is_abandoned: false.into() });
        let (shared, at) = (row.clone(), place.clone());
        let results = tokio::select! {
            results = blocking(move || at.write(&shared)) => results,
            () = place.outage() => {
                let (row, place) = (row.clone(), place.clone());
                blocking(move || {
                    *lock(&row.is_abandoned) = true;
                    row.orders.iter().map(|order| place.discard(&order.item)).map(|()| None).collect()
                })
                .await
            }
        };
        let (mut brought, mut read) = (Brought::default(), 0);
        for (Order { item, fetched }, result) in row.orders.iter().zip(results) {
            read += if fetched.is_none() && result.is_some() { item.size() } else { 0 };
            match result {
                Some(written) => brought.landed.push(Landed { item: item.clone(), written }),
                None => brought.left.push(item.clone()),
            }
        }
        self.count_moved(read);
        self.advance(brought.landed.iter().map(|file| &file.item));
        brought
    }

    async fn commit(
        &self,
        place: &Arc<Workplace>,
        mut drafted: UnboundedReceiver<Vec<Landed>>,
    ) -> Brought {
        let mut all = Brought::default();
        while let Some(mut drafts) = drafted.next().await {
            let due = Instant::now() + BATCH_AGE;
            let is_last = loop {
                match tokio::time::timeout_at(due, drafted.next()).await {
                    Ok(Some(more)) => drafts.extend(more),
                    next => break next.is_ok(),
                }
            };
            let is_durable = match &place.syncer {
                Some(syncer) => syncer.sync(|| self.engine.is_writing()).await,
                None => true,
            };
            let shared = place.clone();
            let Brought { landed, left } =
                blocking(move || shared.publish(drafts, is_durable, is_last)).await;
            self.take_back(&left);
            all.left.extend(left);
            match place.hidden {
                Some(_) => all.landed.extend(landed),
                None => self.report_landed(&place.folder, landed),
            }
        }
        all
    }
}

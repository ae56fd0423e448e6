//! Has one thread write a row of drafts. It removes none, as it may be a worker that has been given up.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use restage_base::{ByteRange, OsText, blocking, lock, os_text};
use restage_lfs_ext::lustre::{Mount, Osts, Striping};
use restage_lfs_ext::{HintStore, LockFile, ProcessId};
use serde::{Deserialize, Serialize};

use super::draft::{self, Content, Style, Written};
use super::syncer::{Syncer, Syncers};
use crate::Engine;
use crate::engine::reader::Reader;
use crate::engine::retry::{Attempt, Failover};
use crate::engine::walk::Item;
use crate::error::Result;
use crate::progress::event::{Event, Observer};
use crate::protocol::Version;
use crate::protocol::local::read_whole;

const WATCH_EVERY: Duration = Duration::from_secs(1);

/// Gets the number of bytes that have just been read from a source.
pub(crate) type Count<'a> = &'a (dyn Fn(u64) + Sync);

/// Where and how one folder's drafts are written.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Spot {
    #[serde(with = "os_text")]
    pub folder: PathBuf,
    /// The folder has this name for now.
    pub hidden: Option<OsText>,
    pub is_input: bool,
    pub striping: Striping,
    /// This process has the lock.
    pub holder: ProcessId,
}

impl Spot {
    pub(super) fn draft_of(&self, item: &Item) -> PathBuf {
        match &self.hidden {
            Some(hidden) => Path::new(&hidden.0).join(item.name()),
            None => draft::name_for(&self.folder.join(item.name())),
        }
    }

    /// A process that was stopped for long has lost the folder to another.
    pub(crate) fn is_locked(&self) -> bool {
        match self.hidden {
            Some(_) => LockFile::is_held_by(&self.folder, &self.holder),
            None => LockFile::is_held_by(&draft::lock_name(&self.folder), &self.holder),
        }
    }
}

/// Writes drafts to one spot.
pub(crate) struct Writer {
    pub spot: Spot,
    style: Style,
    /// Without one, each draft is synced as it is written.
    syncer: Option<Arc<Syncer>>,
    /// The spot is on this Lustre, which had lost these OSTs at the start.
    lustre: Option<(Arc<Mount>, Osts)>,
}

/// A file that is to be written. Unless it has been fetched, the writer reads it from this host.
pub(crate) struct Order {
    item: Arc<Item>,
    fetched: Option<Fetched>,
}

struct Fetched {
    bytes: Vec<u8>,
    version: Version,
    source: usize,
}

struct Row {
    orders: Vec<Order>,
    is_abandoned: Mutex<bool>,
}

impl Order {
    pub(super) fn local(item: Arc<Item>) -> Self {
        Self { item, fetched: None }
    }
}

impl Writer {
    pub(crate) fn new(spot: Spot, store: HintStore, syncers: Option<Syncers>) -> Self {
        let place = spot.hidden.as_ref().map_or(&*spot.folder, |hidden| hidden.0.as_ref());
        let syncer = syncers.and_then(|syncers| syncers.of(place));
        let lustre = Mount::of(place).ok().flatten().map(|mount| (mount.clone(), lost(&mount)));
        let style = Style { store: spot.is_input.then_some(store), striping: spot.striping };
        Self { spot, style, syncer, lustre }
    }

    /// A thread that has to wait for each draft's sync gets few of them.
    pub(super) fn row_length(&self) -> usize {
        if self.syncer.is_some() { 64 } else { 4 }
    }

    /// Tells whether all drafts so far are durable.
    pub(crate) async fn sync(&self, more_comes: impl Fn() -> bool) -> bool {
        match &self.syncer {
            Some(syncer) => syncer.sync(more_comes).await,
            None => true,
        }
    }

    fn write(&self, row: &Row) -> Vec<Option<Written>> {
        *lock(&row.is_abandoned) |= !self.spot.is_locked();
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
            let (draft, path) = (self.spot.draft_of(item), self.spot.folder.join(item.name()));
            let file = match *lock(&row.is_abandoned) {
                true => return Err(io::Error::other("it was given up")),
                false => self.style.create(&draft, item)?,
            };
            self.style.fill(file, [&draft, &path], item, content, self.syncer.is_none())
        };
        let note = |order: &Order, error| {
            tracing::debug!("{} leaves its batch: {error}", order.item.sources[0])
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
}

fn lost(mount: &Arc<Mount>) -> Osts {
    mount.probe(WATCH_EVERY).map(|health| health.lost.into_keys().collect()).unwrap_or_default()
}

/// Gives each file with its draft. One that has none may have left a part of one.
pub(crate) async fn write(
    writer: &Arc<Writer>,
    orders: Vec<Order>,
    count: Count<'_>,
) -> Vec<(Arc<Item>, Option<Written>)> {
    let row = Arc::new(Row { orders, is_abandoned: false.into() });
    let (shared, own) = (row.clone(), writer.clone());
    let results = tokio::select! {
        results = blocking(move || own.write(&shared)) => results,
        () = writer.outage() => {
            let shared = row.clone();
            blocking(move || *lock(&shared.is_abandoned) = true).await;
            row.orders.iter().map(|_| None).collect()
        }
    };
    let read = row
        .orders
        .iter()
        .zip(&results)
        .filter(|(order, written)| order.fetched.is_none() && written.is_some());
    count(read.map(|(order, _)| order.item.size()).sum());
    row.orders.iter().map(|order| order.item.clone()).zip(results).collect()
}

impl Engine {
    /// Whether the thread that writes `item` can read it too.
    pub(super) fn is_read_in_place(&self, item: &Item) -> bool {
        item.sources[0].scheme() == "file" && self.settings.bandwidth.is_none()
    }

    /// Fetches `item` if need be. Gives `None` if it no longer has the size of its listing.
    pub(crate) async fn order(
        &self,
        item: Arc<Item>,
        observer: Observer<'_>,
        count: Count<'_>,
    ) -> Result<Option<Order>> {
        if self.is_read_in_place(&item) {
            return Ok(Some(Order::local(item)));
        }
        let mut failover = Failover::new(self, &item.sources);
        let fetched = loop {
            let attempt = failover.attempt().await?;
            match attempt.host.once(fetch(&attempt, item.size(), count)).await {
                Ok(fetched) => break fetched,
                Err(error) if failover.failed(&attempt, &error, false) => {
                    observer(Event::Retrying(&error))
                }
                Err(_) => {}
            }
        };
        Ok(fetched.map(|fetched| Order { item: item.clone(), fetched: Some(fetched) }))
    }
}

async fn fetch(attempt: &Attempt<'_>, size: u64, count: Count<'_>) -> Result<Option<Fetched>> {
    let mut reader =
        Reader::open(attempt.host.clone(), attempt.location.clone(), Some(size)).await?;
    if reader.version().size != Some(size) {
        return Ok(None);
    }
    let bytes = reader.read_all(ByteRange::between(0, size)).await?.concat();
    count(size);
    Ok(Some(Fetched { bytes, version: reader.version().clone(), source: attempt.index }))
}

//! The three steps that a folder's missing files pass through at the same time: they are fetched, written
//! as drafts, and made durable and published.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use restage_base::{IgnoreError, blocking, lock};
use tokio::time::Instant;

use super::draft::Written;
use super::row::{self, Order};
use super::workplace::Workplace;
use super::{Brought, Files, Landed};
use crate::engine::copy::Copy;
use crate::engine::walk::Item;
use crate::engine::workers::{Undone, Workers};

/// Drafts are made durable after this long, so that a kill loses little.
const BATCH_AGE: Duration = Duration::from_secs(1);
/// A worker gets this many files at a time, or fewer that have this many bytes.
const SHARE: (usize, u64) = (16, 1 << 20);

/// Where the drafts of a batch go.
struct Drafts<'a> {
    place: &'a Arc<Workplace>,
    written: UnboundedSender<Vec<Landed>>,
    /// These files must be copied on their own.
    left: &'a Mutex<Files>,
}

impl Copy<'_> {
    /// Writes `files`, which the folder lacks. Those that get their names are reported at once, and those
    /// in a hidden folder are returned.
    pub(super) async fn bring(&self, place: &Arc<Workplace>, mut files: Files) -> Brought {
        let (left, (written, drafted)) = (Mutex::default(), unbounded());
        let writing = async {
            let drafts = Drafts { place, written, left: &left };
            if let Some(workers) = self.engine.workers() {
                files = self.write_elsewhere(&workers, &drafts, std::mem::take(&mut files)).await;
            }
            self.write_here(&drafts, files).await;
        };
        let ((), mut brought) = tokio::join!(writing, self.commit(place, drafted));
        brought.left.append(&mut lock(&left));
        brought
    }

    async fn write_here(&self, drafts: &Drafts<'_>, files: Files) {
        let ((orders, ordered), count) = (unbounded(), |bytes| self.count_moved(bytes));
        let fetching = async {
            let orders = orders;
            let (near, far): (Files, Files) =
                files.into_iter().partition(|item| self.engine.is_read_in_place(item));
            for item in near {
                orders.unbounded_send((Order::local(item), None)).ignore_error();
            }
            let turn = async |item: Arc<Item>| {
                let turn = self.batches.turns.acquire().await;
                (self.engine.buffers_for(Some(item.size())).await, turn, item)
            };
            let fetch = async |(memory, _turn, item): (_, _, Arc<Item>)| match self
                .engine
                .order(item.clone(), self.observer, &count)
                .await
            {
                Ok(Some(order)) => orders.unbounded_send((order, memory)).ignore_error(),
                Ok(None) => lock(drafts.left).push(item),
                Err(error) => self.fail(error),
            };
            futures::stream::iter(far).then(turn).for_each_concurrent(None, fetch).await;
        };
        let thread = async |row| (row, self.engine.writers.acquire().await);
        let write = async |(row, _thread): (Vec<(Order, _)>, _)| {
            let (orders, _memory): (Vec<_>, Vec<_>) = row.into_iter().unzip();
            self.take(drafts, row::write(&drafts.place.writer, orders, &count).await).await;
        };
        let rows = ordered.ready_chunks(drafts.place.writer.row_length());
        tokio::join!(fetching, rows.then(thread).for_each_concurrent(None, write));
    }

    /// Shares `files` out among the job's workers, and gives those that are left to this node.
    async fn write_elsewhere(&self, workers: &Workers, drafts: &Drafts<'_>, files: Files) -> Files {
        let (mut count, mut bytes) = (0, 0);
        let shares = files.chunk_by(|last, _| {
            (count, bytes) = (count + 1, bytes + last.size());
            let has_room = count < SHARE.0 && bytes < SHARE.1;
            (count, bytes) = if has_room { (count, bytes) } else { (0, 0) };
            has_room
        });
        let write = async |share: &[Arc<Item>]| loop {
            let (spot, items) =
                (drafts.place.writer.spot.clone(), share.iter().map(|item| Item::clone(item)));
            match workers.write_row(spot, items.collect(), self.observer).await {
                Ok((moved, results)) => {
                    self.count_moved(moved);
                    let written = share.iter().zip(results).filter_map(|(item, result)| {
                        Some((item.clone(), result.map_err(|error| self.fail(error)).ok()?))
                    });
                    self.take(drafts, written.collect()).await;
                    return Vec::new();
                }
                Err(Undone::Alone) => return share.to_vec(),
                Err(Undone::Lost) => discard(drafts.place, share.to_vec()).await,
            };
        };
        futures::stream::iter(shares).map(write).buffer_unordered(self.at_once).concat().await
    }

    /// Passes a row's drafts on, and clears away those that have failed.
    async fn take(&self, drafts: &Drafts<'_>, row: Vec<(Arc<Item>, Option<Written>)>) {
        let mut brought = Brought::default();
        for (item, written) in row {
            match written {
                Some(written) => brought.landed.push(Landed { item, written }),
                None => brought.left.push(item),
            }
        }
        self.advance(brought.landed.iter().map(|file| &file.item));
        drafts.written.unbounded_send(brought.landed).ignore_error();
        if !brought.left.is_empty() {
            let left = discard(drafts.place, brought.left).await;
            lock(drafts.left).extend(left);
        }
    }

    fn count_moved(&self, bytes: u64) {
        lock(self.summary).bytes += bytes;
        self.engine.meter.change(|all| all.bytes_moved += bytes);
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
            let is_durable = place.writer.sync(|| self.engine.is_writing()).await;
            let shared = place.clone();
            let Brought { landed, left } =
                blocking(move || shared.publish(drafts, is_durable, is_last)).await;
            self.take_back(&left);
            all.left.extend(left);
            match place.hidden {
                Some(_) => all.landed.extend(landed),
                None => self.report_landed(&place.writer.spot.folder, landed),
            }
        }
        all
    }
}

/// Removes the drafts of `files`, and gives them back.
async fn discard(place: &Arc<Workplace>, files: Files) -> Files {
    let place = place.clone();
    blocking(move || files.into_iter().inspect(|item| place.discard(item)).collect()).await
}

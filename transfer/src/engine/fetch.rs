//! Brings ranges of one file into a sink, over several streams where that is faster.
//!
//! The first stream works from the front. Helpers take pieces from the back, so the first one's
//! request stays useful until they meet. They are added for as long as each doubling pays.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use restage_base::{ByteRange, blocking, lock};

use super::host::Slot;
use super::reader::Reader;
use crate::error::Result;

/// How much is gathered for one trip to the disk.
const BATCH: u64 = 1 << 20;
/// A slow source's bytes reach the disk after this long, so that a kill loses little.
const BATCH_AGE: Duration = Duration::from_millis(500);
const LARGEST_PIECE: u64 = 64 << 20;
const MOST_STREAMS: usize = 16;
/// A download starts with this many streams where round trips are long.
const FAR_STREAMS: usize = 8;
const REVIEW: Duration = Duration::from_millis(250);

/// Takes bytes at an offset. It may block, and is called from several threads.
pub(crate) trait Sink: Send + Sync + 'static {
    fn write(&self, offset: u64, chunks: &[Bytes]) -> Result<()>;

    /// Tells where a stream may begin, other than at the start of a range.
    fn alignment(&self) -> u64;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RangeMode {
    /// No byte is asked for that is not needed.
    Exact,
    /// The first stream may be cut off with bytes in flight, which saves it round trips.
    Generous,
}

struct Work {
    ranges: Mutex<VecDeque<ByteRange>>,
    alignment: u64,
    streams: AtomicUsize,
    received: AtomicU64,
}

impl Work {
    fn remaining(&self) -> u64 {
        lock(&self.ranges).iter().map(|range| range.length).sum()
    }

    /// Pieces shrink towards the end, so that all streams finish together.
    fn piece_size(&self) -> u64 {
        let share = self.remaining() / (2 * self.streams.load(Relaxed) as u64);
        share.clamp(BATCH / 2, LARGEST_PIECE)
    }

    /// Gives the next piece, and the end of the range that it was cut from.
    fn take_front(&self, size: u64) -> Option<(ByteRange, u64)> {
        let mut ranges = lock(&self.ranges);
        let range = ranges.pop_front()?;
        let cut = (range.offset + size).next_multiple_of(self.alignment).min(range.end());
        if cut < range.end() {
            ranges.push_front(ByteRange::between(cut, range.end()));
        }
        Some((ByteRange::between(range.offset, cut), range.end()))
    }

    fn take_back(&self) -> Option<ByteRange> {
        let size = self.piece_size();
        let mut ranges = lock(&self.ranges);
        let range = ranges.pop_back()?;
        let cut =
            (range.end().saturating_sub(size) / self.alignment * self.alignment).max(range.offset);
        if cut > range.offset {
            ranges.push_back(ByteRange::between(range.offset, cut));
        }
        Some(ByteRange::between(cut, range.end()))
    }

    fn put_back(&self, piece: ByteRange) {
        let mut ranges = lock(&self.ranges);
        *ranges = ByteRange::merge(ranges.drain(..).chain([piece])).into();
    }
}

/// After a failure, all that did arrive is in the sink.
pub(crate) async fn fetch(
    reader: &mut Reader,
    ranges: &[ByteRange],
    sink: &Arc<impl Sink>,
    mode: RangeMode,
) -> Result<()> {
    let work = Work {
        ranges: Mutex::new(ranges.iter().copied().collect()),
        alignment: sink.alignment(),
        streams: AtomicUsize::new(1),
        received: AtomicU64::new(0),
    };
    let mut may_grow = reader.host().endpoint.capabilities().gains_from_streams
        && reader.version().strong_validator().is_some()
        && (ranges.len() > 1 || work.remaining() > 2 * BATCH);
    let template = reader.sibling();
    let mut helpers = FuturesUnordered::new();
    let mut result = Ok(());
    {
        let mut first = std::pin::pin!(lead(reader, &work, sink, mode).fuse());
        let (mut best_rate, mut reviewed) = (0.0, Instant::now());
        let recruit = |count: usize| {
            std::iter::from_fn(|| template.host().spare_slot()).take(count).map(|slot| {
                work.streams.fetch_add(1, Relaxed);
                help(template.sibling(), slot, &work, sink)
            })
        };
        if may_grow && template.host().is_far() {
            helpers.extend(recruit(
                (work.remaining().div_ceil(2 * BATCH) as usize).max(ranges.len()).min(FAR_STREAMS)
                    - 1,
            ));
        }
        loop {
            tokio::select! {
                led = &mut first => break result = result.and(led),
                Some(helped) = helpers.next() => {
                    may_grow = false;
                    result = result.and(helped);
                }
                () = tokio::time::sleep_until((reviewed + REVIEW).into()), if may_grow => {
                    let rate = work.received.swap(0, Relaxed) as f64 / reviewed.elapsed().as_secs_f64();
                    let streams = work.streams.load(Relaxed);
                    let lasts = work.remaining() as f64 > rate * REVIEW.as_secs_f64() * 4.0;
                    may_grow = lasts && streams < MOST_STREAMS && rate >= best_rate * 1.25;
                    (best_rate, reviewed) = (rate, Instant::now());
                    helpers.extend(recruit(if may_grow { streams } else { 0 }));
                }
            }
        }
    }
    if result.is_err() {
        lock(&work.ranges).clear();
    }
    while let Some(helped) = helpers.next().await {
        result = result.and(helped);
    }
    // A helper that the server turned away has left its piece.
    result?;
    lead(reader, &work, sink, RangeMode::Exact).await
}

async fn lead(
    reader: &mut Reader,
    work: &Work,
    sink: &Arc<impl Sink>,
    mode: RangeMode,
) -> Result<()> {
    let mut pump = Pump::new(sink);
    let size = || if mode == RangeMode::Exact { work.piece_size() } else { BATCH };
    let mut result = Ok(());
    while let Some((piece, end)) = result.is_ok().then(|| work.take_front(size())).flatten() {
        let asked =
            if mode == RangeMode::Exact { piece } else { ByteRange::between(piece.offset, end) };
        result = async {
            reader.request(asked).await?;
            pump.run(reader, piece, &work.received).await
        }
        .await;
    }
    reader.close();
    pump.finish().await.and(result)
}

async fn help(mut reader: Reader, slot: Slot, work: &Work, sink: &Arc<impl Sink>) -> Result<()> {
    let mut pump = Pump::new(sink);
    let mut result = Ok(());
    while let Some(piece) = result.is_ok().then(|| work.take_back()).flatten() {
        let requested = reader.request(piece).await;
        if requested.is_err() || reader.ignores_ranges() {
            work.put_back(piece);
            reader.host().release(slot, &requested);
            work.streams.fetch_sub(1, Relaxed);
            return pump.finish().await;
        }
        result = pump.run(&mut reader, piece, &work.received).await;
    }
    pump.finish().await.and(result)
}

/// Reads a file of unknown size to its end.
pub(crate) async fn fetch_to_end(reader: &mut Reader, sink: &Arc<impl Sink>) -> Result<()> {
    let mut pump = Pump::new(sink);
    let result = pump.run(reader, crate::protocol::WHOLE, &AtomicU64::new(0)).await;
    pump.finish().await.and(result)
}

/// A pump has one batch on its way to the sink while the next is being received.
struct Pump<'a, S> {
    sink: &'a Arc<S>,
    writing: Option<futures::future::BoxFuture<'static, Result<()>>>,
}

impl<'a, S: Sink> Pump<'a, S> {
    fn new(sink: &'a Arc<S>) -> Self {
        Self { sink, writing: None }
    }

    async fn run(
        &mut self,
        reader: &mut Reader,
        piece: ByteRange,
        received: &AtomicU64,
    ) -> Result<()> {
        let (mut position, mut start) = (piece.offset, piece.offset);
        let (mut batch, mut begun) = (Vec::new(), Instant::now());
        loop {
            let next = reader.next(ByteRange::between(position, piece.end())).await;
            let length = next.as_ref().map_or(0, |bytes| bytes.len() as u64);
            position += length;
            received.fetch_add(length, Relaxed);
            let result = next.map(|bytes| batch.push(bytes));
            let is_last = length == 0 || position == piece.end();
            if is_last || position - start >= BATCH || begun.elapsed() > BATCH_AGE {
                self.finish().await?;
                let (sink, chunks) = (self.sink.clone(), std::mem::take(&mut batch));
                self.writing = Some(blocking(move || sink.write(start, &chunks)).boxed());
                (start, begun) = (position, Instant::now());
            }
            if is_last {
                return result;
            }
        }
    }

    async fn finish(&mut self) -> Result<()> {
        match self.writing.take() {
            Some(writing) => writing.await,
            None => Ok(()),
        }
    }
}

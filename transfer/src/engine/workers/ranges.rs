//! Shares ranges of one file out among the workers.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use futures::StreamExt;
use restage_base::{ByteRange, lock};

use super::Workers;
use super::message::{Done, Fetched, Ranges, Task};
use crate::error::Result;
use crate::progress::event::Observer;

const SMALLEST_SHARE: u64 = 2 << 20;
/// A worker reports only whole shares, so a kill loses two of them on each node.
const LARGEST_SHARE: u64 = 256 << 20;
/// Each share is this part of what is left for one node, so that all nodes finish together.
const SHARES_OF_THE_REST: u64 = 8;

/// Cuts `ranges` into shares that get smaller towards the end. A range is cut only at a multiple of `unit`.
fn shares(ranges: &[ByteRange], unit: u64, nodes: u64) -> impl Iterator<Item = Vec<ByteRange>> {
    let mut rest: Vec<_> = ranges.iter().rev().copied().collect();
    let mut left = ByteRange::total(ranges);
    std::iter::from_fn(move || {
        let mut wanted = (left / nodes / SHARES_OF_THE_REST).clamp(SMALLEST_SHARE, LARGEST_SHARE);
        let mut share = Vec::new();
        while wanted > 0
            && let Some(range) = rest.pop()
        {
            let cut = (range.offset + wanted).next_multiple_of(unit).min(range.end());
            rest.extend((cut < range.end()).then(|| ByteRange::between(cut, range.end())));
            share.push(ByteRange::between(range.offset, cut));
            (wanted, left) =
                (wanted.saturating_sub(cut - range.offset), left - (cut - range.offset));
        }
        (!share.is_empty()).then_some(share)
    })
}

impl Workers {
    /// Has the workers fetch as much of `all` as they can, and gives each result to `take`. The caller
    /// does what is still missing. No worker writes to the file once this has returned.
    pub(crate) async fn fetch(
        &self,
        all: Ranges,
        unit: u64,
        observer: Observer<'_>,
        take: impl Fn(&Fetched) -> Result<()>,
    ) -> Result<()> {
        let (is_stopped, failure) = (AtomicBool::new(false), Mutex::new(None));
        let template = Ranges { ranges: Vec::new(), ..all };
        let fetch = async |ranges: Vec<ByteRange>| {
            let bytes = ByteRange::total(&ranges);
            let task = Task::Ranges(Ranges { ranges, ..template.clone() });
            let Some(Done::Ranges(fetched)) = self.run(task, bytes, observer, None).await else {
                return is_stopped.store(true, Relaxed);
            };
            let error = take(&fetched).err().or(fetched.error);
            is_stopped.fetch_or(error.is_some() || fetched.ignores_ranges, Relaxed);
            if let Some(error) = error {
                lock(&failure).get_or_insert(error);
            }
        };
        let shares = futures::stream::iter(shares(&all.ranges, unit, self.count() as u64));
        shares
            .take_while(|_| std::future::ready(!is_stopped.load(Relaxed)))
            .for_each_concurrent(2 * self.count(), fetch)
            .await;
        lock(&failure).take().map_or(Ok(()), Err)
    }
}

/// Gives the smallest multiple of both `block` and the `stripe` size, so that no two nodes write to one stripe.
pub(crate) fn unit_of(block: u64, stripe: Option<u64>) -> u64 {
    let stripe = stripe.unwrap_or(1 << 20).max(1);
    let (mut divisor, mut rest) = (block, stripe);
    while rest > 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    block / divisor * stripe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_cover_their_ranges_once_shrink_and_end_at_stripes() {
        let (unit, size) = (unit_of(64 << 10, Some(3 << 20)), (10 << 30) + 5);
        assert_eq!((unit, unit_of(1 << 22, Some(3 << 20))), (3 << 20, 12 << 20));
        let ranges = [ByteRange::between(1 << 20, 5 << 20), ByteRange::between(7 << 20, size)];
        let all: Vec<_> = shares(&ranges, unit, 4).collect();
        assert_eq!(ByteRange::merge(all.concat()), ranges);
        assert_eq!(ByteRange::total(&all.concat()), ByteRange::total(&ranges));
        assert!(
            all.concat()
                .iter()
                .all(|range| range.end() % unit == 0 || [5 << 20, size].contains(&range.end()))
        );
        assert!(
            ByteRange::total(&all[0]) >= LARGEST_SHARE
                && ByteRange::total(&all[all.len() - 2]) == unit
        );
    }
}

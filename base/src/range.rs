//! Ranges of bytes in a file.

use serde::{Deserialize, Serialize};

/// `length` bytes from `offset` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ByteRange {
    /// The range starts here.
    pub offset: u64,
    /// It has this many bytes.
    pub length: u64,
}

impl ByteRange {
    /// Gives the bytes from `start` up to, but without, `end`.
    pub fn between(start: u64, end: u64) -> Self {
        Self { offset: start, length: end.saturating_sub(start) }
    }

    /// Gives the offset behind its last byte.
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.length)
    }

    /// Gives the same bytes as sorted ranges that neither touch nor are empty.
    pub fn merge(ranges: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut merged: Vec<Self> = ranges.into_iter().filter(|range| range.length > 0).collect();
        merged.sort_unstable();
        merged.dedup_by(|next, last| {
            let touch = next.offset <= last.end();
            if touch {
                *last = Self::between(last.offset, last.end().max(next.end()));
            }
            touch
        });
        merged
    }

    /// Gives the bytes of a file of `size` that lie outside the merged `ranges`.
    pub fn complement(ranges: &[Self], size: u64) -> Vec<Self> {
        let starts = std::iter::once(0).chain(ranges.iter().map(|range| range.end()));
        let ends = ranges.iter().map(|range| range.offset.min(size)).chain([size]);
        Self::merge(starts.zip(ends).map(|(start, end)| Self::between(start, end)))
    }

    /// Gives the bytes of the merged `ranges` that lie outside the merged `others`.
    pub fn without(ranges: &[Self], others: &[Self]) -> Vec<Self> {
        let size = ranges.last().map_or(0, |last| last.end());
        Self::complement(
            &Self::merge(Self::complement(ranges, size).into_iter().chain(others.iter().copied())),
            size,
        )
    }

    /// Adds up the lengths of `ranges`.
    pub fn total(ranges: &[Self]) -> u64 {
        ranges.iter().map(|range| range.length).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ranges(pairs: &[(u64, u64)]) -> Vec<ByteRange> {
        pairs.iter().map(|&(start, end)| ByteRange::between(start, end)).collect()
    }

    #[test]
    fn touching_and_overlapping_ranges_merge() {
        let merged = ByteRange::merge(ranges(&[(8, 9), (0, 4), (4, 6), (1, 2), (7, 7)]));
        assert_eq!(merged, ranges(&[(0, 6), (8, 9)]));
    }

    #[test]
    fn the_complement_ends_with_the_file() {
        assert_eq!(ByteRange::complement(&ranges(&[(0, 2), (5, 6)]), 9), ranges(&[(2, 5), (6, 9)]));
        assert_eq!(ByteRange::complement(&ranges(&[(7, 20)]), 5), ranges(&[(0, 5)]));
        assert_eq!(ByteRange::complement(&[], 0), []);
    }
}

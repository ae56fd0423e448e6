//! Which OST holds which byte of a file.

pub(crate) mod decode;
pub(crate) mod encode;
pub(crate) mod placement;

use std::collections::BTreeSet;
use std::fmt;

use restage_base::ByteRange;
use serde::{Deserialize, Serialize};

/// The attribute that holds a file's layout, or a folder's default one.
pub(crate) const LAYOUT: &str = "lustre.lov";

/// Displayed as Lustre does, in hexadecimal: `OST000a`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct OstIndex(pub u32);

/// A set of OSTs.
pub type Osts = BTreeSet<OstIndex>;

impl fmt::Display for OstIndex {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&format!("OST{:04x}", self.0))
    }
}

impl OstIndex {
    /// "OST0002, OST0005"
    pub fn list<'a>(osts: impl IntoIterator<Item = &'a Self>) -> String {
        osts.into_iter().map(Self::to_string).collect::<Vec<_>>().join(", ")
    }
}

/// How a file's bytes are spread over OSTs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    /// A plain layout has one.
    pub components: Vec<Component>,
}

/// A component is one stretch of a file that is striped in one way.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Component {
    /// 0 unless the file is mirrored.
    pub mirror: u16,
    /// A mirror that has missed a write, or one that holds parity.
    pub is_stale: bool,
    /// It starts at this offset in the file.
    pub start: u64,
    /// `u64::MAX` for the end of any file.
    pub end: u64,
    /// So many bytes in a row go to one OST.
    pub stripe_size: u64,
    /// Its OSTs are taken from this pool.
    pub pool: Option<String>,
    /// Its bytes are kept here.
    pub store: Store,
    /// These are Lustre's flags for a mirror: preferred, left out of a resync, or parity.
    pub(crate) flags: u32,
}

/// Where a component's bytes are kept.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Store {
    /// It has one object on each of these OSTs. An overstriped component names an OST more than
    /// once.
    Osts(Vec<OstIndex>),
    /// It gets its objects at the first write. 0 stripes means the default, `u16::MAX` all.
    Unwritten {
        /// It is to have this many stripes.
        stripe_count: u16,
    },
    /// Data-on-MDT.
    Mdt,
    /// Room into which a self-extending component grows.
    Extension,
    /// Its data is in an archive.
    Released {
        /// It is to have this many stripes.
        stripe_count: u16,
    },
}

impl Component {
    /// Gives its OSTs in the order of the stripes.
    pub fn osts(&self) -> &[OstIndex] {
        match &self.store {
            Store::Osts(osts) => osts,
            _ => &[],
        }
    }

    /// Gives the stripe that holds the byte at `offset`, which counts from the start of the file.
    pub fn stripe_at(&self, offset: u64) -> Option<usize> {
        let is_inside = (self.start..self.end).contains(&offset);
        (offset / self.stripe_size.max(1))
            .checked_rem(self.osts().len() as u64)
            .filter(|_| is_inside)
            .map(|at| at as usize)
    }

    pub(crate) fn extent(&self, size: u64) -> ByteRange {
        ByteRange::between(self.start.min(size), self.end.min(size))
    }

    fn lost_ranges(&self, lost: &Osts, size: u64) -> Vec<ByteRange> {
        let (extent, osts) = (self.extent(size), self.osts());
        let stripes: Vec<_> =
            (0u64..).zip(osts).filter(|(_, ost)| lost.contains(ost)).map(|(at, _)| at).collect();
        if stripes.is_empty() || stripes.len() == osts.len() {
            return stripes.first().map(|_| extent).into_iter().collect();
        }
        let round = self.stripe_size.saturating_mul(osts.len() as u64);
        let chunk = |start: u64| {
            let end = start.saturating_add(self.stripe_size);
            ByteRange::between(start.max(extent.offset), end.min(extent.end()))
        };
        let rounds = extent.offset / round..extent.end().div_ceil(round);
        let starts = rounds.flat_map(|at| {
            stripes.iter().map(move |stripe| (at * round).saturating_add(stripe * self.stripe_size))
        });
        starts.map(chunk).collect()
    }
}

impl Layout {
    /// Gives the OSTs of all mirrors.
    pub fn osts(&self) -> Osts {
        self.components.iter().flat_map(Component::osts).copied().collect()
    }

    /// Whether a write to `range` would have the MDS choose further OSTs.
    pub(crate) fn grows_in(&self, range: ByteRange) -> bool {
        self.components.iter().any(|component| {
            !matches!(component.store, Store::Osts(_) | Store::Mdt)
                && component.start < range.end()
                && component.end > range.offset
        })
    }

    /// Gives the number of its mirrors, stale ones included.
    pub(crate) fn mirror_count(&self) -> usize {
        self.components.chunk_by(|a, b| a.mirror == b.mirror).count()
    }

    /// Gives the bytes of a file of `size` that no current mirror has any more.
    pub fn lost_ranges(&self, lost: &Osts, size: u64) -> Vec<ByteRange> {
        let kept = self.mirrors().flat_map(|mirror| {
            let covered = ByteRange::merge(mirror.iter().map(|component| component.extent(size)));
            let gone = mirror.iter().flat_map(|component| component.lost_ranges(lost, size));
            ByteRange::complement(
                &ByteRange::merge(gone.chain(ByteRange::complement(&covered, size))),
                size,
            )
        });
        ByteRange::complement(&ByteRange::merge(kept.chain(self.uncovered(size))), size)
    }

    /// Gives the bytes that must not be read once any of the file's OSTs is lost. A read may go to
    /// any mirror, and one of Data-on-MDT may ask the OSTs for the file's size.
    pub(crate) fn unsafe_ranges(&self, lost: &Osts, size: u64) -> Vec<ByteRange> {
        let unsafe_in = |component: &Component| match component.store {
            Store::Osts(_) => component.lost_ranges(lost, size),
            _ => vec![component.extent(size)],
        };
        ByteRange::merge(self.current().flat_map(unsafe_in).chain(self.uncovered(size)))
    }

    pub(crate) fn current(&self) -> impl Iterator<Item = &Component> {
        self.components.iter().filter(|component| !component.is_stale)
    }

    fn uncovered(&self, size: u64) -> Vec<ByteRange> {
        ByteRange::complement(
            &ByteRange::merge(self.current().map(|component| component.extent(size))),
            size,
        )
    }

    /// Gives each mirror's current components.
    pub(crate) fn mirrors(&self) -> impl Iterator<Item = Vec<&Component>> {
        let ids: BTreeSet<_> = self.current().map(|component| component.mirror).collect();
        ids.into_iter()
            .map(|id| self.current().filter(|component| component.mirror == id).collect())
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Up to two mirrors of up to three components, a few dozen bytes long.
    pub(crate) fn layouts(unit: u64) -> impl Strategy<Value = Layout> {
        let osts = prop::collection::vec((0..6u32).prop_map(OstIndex), 1..5).prop_map(Store::Osts);
        let store = prop_oneof![6 => osts, 1 => Just(Store::Unwritten { stripe_count: 2 }), 1 => Just(Store::Mdt)];
        let mirror = prop::collection::vec((1..30u64, 1..5u64, store), 1..4);
        (prop::collection::vec(mirror, 1..3), any::<bool>()).prop_map(
            move |(mirrors, second_is_stale)| {
                let mut components = Vec::new();
                for (mirror, parts) in (0..).zip(mirrors) {
                    let (mut start, count) = (0, parts.len());
                    for (at, (length, stripe_size, store)) in parts.into_iter().enumerate() {
                        let end = if at + 1 == count { u64::MAX } else { start + length * unit };
                        let is_stale = mirror == 1 && second_is_stale;
                        components.push(Component {
                            mirror,
                            is_stale,
                            start,
                            end,
                            stripe_size: stripe_size * unit,
                            pool: None,
                            store,
                            flags: 0,
                        });
                        start = end;
                    }
                }
                Layout { components }
            },
        )
    }

    pub(crate) fn lost_sets() -> impl Strategy<Value = Osts> {
        prop::collection::btree_set((0..6u32).prop_map(OstIndex), 0..4)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn ranges_agree_with_a_model_that_looks_at_each_byte(layout in layouts(1), lost in lost_sets(), size in 0..120u64) {
            let holders = |byte: u64| layout.components.iter().filter(move |c| !c.is_stale && c.start <= byte && byte < c.end);
            let is_gone = |c: &Component, byte: u64| match &c.store {
                Store::Osts(osts) => lost.contains(&osts[(byte / c.stripe_size) as usize % osts.len()]),
                _ => false,
            };
            let bytes = |wanted: &dyn Fn(u64) -> bool| ByteRange::merge((0..size).filter(|b| wanted(*b)).map(|offset| ByteRange { offset, length: 1 }));
            prop_assert_eq!(layout.lost_ranges(&lost, size), bytes(&|byte| holders(byte).all(|c| is_gone(c, byte))));
            prop_assert_eq!(layout.unsafe_ranges(&lost, size), bytes(&|byte| holders(byte).any(|c| is_gone(c, byte) || c.osts().is_empty())));
        }
    }
}

//! Chooses OSTs for a new file that is to have the shape of a given layout.

use std::collections::BTreeMap;
use std::convert::Infallible;

use super::decode::IS_PARITY;
use super::{Component, Layout, OstIndex, Osts, Store};

const DEFAULT_STRIPE_SIZE: u64 = 1 << 20;
/// Lustre's limit.
pub(crate) const MOST_STRIPES: usize = 2000;

impl Layout {
    pub(crate) fn plain(stripe_count: u16, stripe_size: u64, pool: Option<String>) -> Self {
        let store = Store::Unwritten { stripe_count };
        Self {
            components: vec![Component {
                mirror: 0,
                is_stale: false,
                start: 0,
                end: u64::MAX,
                stripe_size,
                pool,
                store,
                flags: 0,
            }],
        }
    }

    /// Gives a plain layout on these OSTs.
    pub fn striped(osts: Vec<OstIndex>, stripe_size: u64) -> Self {
        let mut layout = Self::plain(0, stripe_size, None);
        layout.components[0].store = Store::Osts(osts);
        layout
    }

    /// Gives the same shape, with every component that a file of `size` reaches on `healthy` OSTs, of
    /// which there must be one. OSTs that the file does not use yet come first, starting at `turn` so
    /// that many files spread out. With too few, a component gets narrower.
    pub fn placed_on(&self, healthy: &Osts, size: u64, turn: usize) -> Self {
        let Ok(placed) = self.placed_by(|_| Ok::<_, Infallible>(healthy.clone()), size, turn);
        placed
    }

    /// Does as [`placed_on`](Self::placed_on) does, on the OSTs that `usable` gives for each pool.
    pub(crate) fn placed_by<E>(
        &self,
        mut usable: impl FnMut(Option<&str>) -> Result<Osts, E>,
        size: u64,
        turn: usize,
    ) -> Result<Self, E> {
        let mut components = self.without_extensions_below(size);
        let mut used: Osts = components.iter().flat_map(Component::osts).copied().collect();
        let needs_osts = |component: &&mut Component| {
            component.start < size.max(1)
                && !matches!(component.store, Store::Mdt | Store::Extension)
        };
        for component in components.iter_mut().filter(needs_osts) {
            let healthy = usable(component.pool.as_deref())?;
            let mut order: Vec<_> = healthy.iter().copied().collect();
            order.rotate_left(turn % healthy.len());
            let mut taken: Osts = component.osts().iter().copied().collect();
            let mut pick = || {
                let mut free = order.iter().copied().filter(|ost| !taken.contains(ost));
                let ost = free.clone().find(|ost| !used.contains(ost)).or_else(|| free.next())?;
                taken.insert(ost);
                used.insert(ost);
                Some(ost)
            };
            let mut stand_ins = BTreeMap::new();
            let mut keep_or_replace = |ost: &OstIndex| match healthy.contains(ost) {
                true => Some(*ost),
                false => *stand_ins.entry(*ost).or_insert_with(&mut pick),
            };
            component.store = Store::Osts(match &component.store {
                Store::Osts(osts) => osts.iter().filter_map(&mut keep_or_replace).collect(),
                Store::Unwritten { stripe_count } | Store::Released { stripe_count } => {
                    std::iter::from_fn(pick)
                        .take(usize::from(*stripe_count).clamp(1, MOST_STRIPES))
                        .collect()
                }
                Store::Mdt | Store::Extension => continue,
            });
            if component.stripe_size == 0 {
                component.stripe_size = DEFAULT_STRIPE_SIZE;
            }
        }
        for component in components.iter_mut().filter(|component| component.start >= size.max(1)) {
            if let Store::Osts(osts) = &component.store {
                component.store = Store::Unwritten { stripe_count: osts.len() as u16 };
            }
        }
        Ok(Self { components })
    }

    /// Where a component grows, the MDS chooses the OSTs. So one that must grow gets its room now.
    fn without_extensions_below(&self, size: u64) -> Vec<Component> {
        let mut components: Vec<Component> = Vec::new();
        // Nothing here could compute a parity mirror.
        for component in self.components.iter().filter(|component| component.flags & IS_PARITY == 0)
        {
            match components.last_mut() {
                Some(last) if component.store == Store::Extension && component.start < size => {
                    last.end = component.end
                }
                _ => components.push(Component { is_stale: false, ..component.clone() }),
            }
        }
        components
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::layout::decode::tests::recorded;
    use crate::layout::tests::{layouts, lost_sets};

    fn placed(name: &str, healthy: &[u32], size: u64) -> Vec<Vec<u32>> {
        let layout =
            recorded(name).placed_on(&healthy.iter().copied().map(OstIndex).collect(), size, 0);
        layout
            .components
            .iter()
            .map(|component| component.osts().iter().map(|ost| ost.0).collect())
            .collect()
    }

    #[test]
    fn a_lost_ost_is_replaced_by_one_that_the_file_does_not_use() {
        assert_eq!(placed("plain-4", &[0, 1, 3, 4], 9), [[0, 1, 4, 3]]);
        assert_eq!(placed("overstriped", &[0, 1, 3], 9), [[1, 0, 3, 1, 0, 3]]);
        assert_eq!(
            placed("pfl", &[0, 1, 3, 4, 5, 6, 7], 30 << 20),
            [vec![0], vec![1, 7, 3], vec![4, 5, 0, 6]]
        );
    }

    #[test]
    fn each_mirror_is_kept_on_osts_of_its_own() {
        for name in ["mirror-fresh", "mirror-stale"] {
            let mirrors = placed(name, &[0, 1, 3, 4, 5, 6, 7], 9);
            let [first, second] = &mirrors[..] else { panic!("{mirrors:?}") };
            assert!(!second.is_empty() && first.iter().all(|ost| !second.contains(ost)), "{name}");
        }
    }

    #[test]
    fn with_too_few_osts_the_layout_gets_narrower() {
        assert_eq!(placed("plain-4", &[0, 3], 9), [[0, 3]]);
        assert_eq!(placed("dir-default", &[5], 9 << 20), [[5], [5]]);
    }

    #[test]
    fn only_the_components_that_the_file_reaches_get_osts() {
        assert_eq!(placed("pfl-uninstantiated", &[0, 1], 9), [vec![0], vec![], vec![]]);
        assert_eq!(placed("self-extending", &[0, 1, 3], 9 << 20), [vec![0], vec![1, 3]]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_byte_lands_on_a_healthy_ost(layout in layouts(1), lost in lost_sets(), size in 0..120u64, turn: usize) {
            let healthy: Osts = (0..6).map(OstIndex).filter(|ost| !lost.contains(ost)).collect();
            let placed = layout.placed_on(&healthy, size, turn);
            prop_assert!(placed.osts().is_subset(&healthy));
            for byte in 0..size {
                prop_assert!(placed.components.iter().any(|c| c.stripe_at(byte).is_some() || (c.store == Store::Mdt && byte < c.end)));
            }
        }
    }
}

//! What each worker's cache holds, and what must go to make room. Nothing here does I/O or reads a
//! clock.

use std::collections::{BTreeMap, HashMap, HashSet};

use restage_nodes::{Eviction, Usage};
use restage_transfer::{EvictionCandidate, evict};

/// How a pool's caches choose what makes room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PoolEviction {
    /// Each worker decides for itself.
    Local(Eviction),
    /// Marks what is used, on each worker and in the pool as a whole. The last copy of something
    /// that is marked moves to another worker rather than leave the pool.
    TwoMark,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Entry {
    pub bytes: u64,
    usage: Usage,
    /// The tasks that use it now.
    pub pins: u32,
    /// The worker has said that it has it. Until then it is only on its way.
    pub is_confirmed: bool,
    is_marked: bool,
}

#[derive(Debug, Default)]
pub(super) struct Cache {
    pub items: HashMap<usize, Entry>,
    /// Its items take this much, together with what its tasks may write.
    used: u64,
    pinned: u64,
}

/// A victim is an item that is to be removed from a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Victim {
    pub item: usize,
    /// No other worker has it for certain.
    pub is_last: bool,
}

/// Another worker is to fetch a victim first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Handover {
    pub item: usize,
    pub to: u64,
    pub victims: Vec<Victim>,
}

pub(super) struct Index {
    pub caches: BTreeMap<u64, Cache>,
    holders: HashMap<usize, Vec<u64>>,
    capacity: u64,
    eviction: PoolEviction,
    /// Used since the pool's last phase began.
    marked: HashSet<usize>,
    clock: i64,
    chance: fastrand::Rng,
}

impl Index {
    pub(super) fn new(capacity: u64, eviction: PoolEviction) -> Self {
        let (caches, holders, marked) = Default::default();
        Self {
            caches,
            holders,
            capacity,
            eviction,
            marked,
            clock: 0,
            chance: fastrand::Rng::with_seed(1),
        }
    }

    fn cache(&mut self, worker: u64) -> &mut Cache {
        self.caches.entry(worker).or_default()
    }

    /// Gives the workers that hold `item`, and those to which it is on its way.
    pub(super) fn holders(&self, item: usize) -> &[u64] {
        self.holders.get(&item).map_or(&[], Vec::as_slice)
    }

    pub(super) fn confirmed_holders(&self, item: usize) -> impl Iterator<Item = u64> {
        self.holders(item)
            .iter()
            .copied()
            .filter(move |worker| self.caches[worker].items[&item].is_confirmed)
    }

    pub(super) fn add(&mut self, worker: u64, item: usize, bytes: u64) -> &mut Entry {
        self.clock += 1;
        let (cache, now) = (self.caches.entry(worker).or_default(), self.clock);
        cache.items.entry(item).or_insert_with(|| {
            cache.used += bytes;
            self.holders.entry(item).or_default().push(worker);
            Entry {
                bytes,
                usage: Usage { added: now, last_used: now, uses: 0 },
                ..Entry::default()
            }
        })
    }

    pub(super) fn remove(&mut self, worker: u64, item: usize) {
        let Some(cache) = self.caches.get_mut(&worker) else { return };
        let Some(entry) = cache.items.remove(&item) else { return };
        cache.used -= entry.bytes;
        cache.pinned -= if entry.pins > 0 { entry.bytes } else { 0 };
        self.holders.entry(item).or_default().retain(|holder| *holder != worker);
        if self.holders(item).is_empty() {
            self.holders.remove(&item);
            self.marked.remove(&item);
        }
    }

    /// Gives what it held.
    pub(super) fn remove_worker(&mut self, worker: u64) -> Vec<usize> {
        let items: Vec<_> = self.cache(worker).items.keys().copied().collect();
        items.iter().for_each(|item| self.remove(worker, *item));
        self.caches.remove(&worker);
        items
    }

    /// Whether evictions could make room there for a task with these inputs that writes `output`.
    pub(super) fn has_room(&self, worker: u64, inputs: &[(usize, u64)], output: u64) -> bool {
        let cache = &self.caches[&worker];
        let is_pinned = |item| cache.items.get(item).is_some_and(|entry| entry.pins > 0);
        let more: u64 =
            inputs.iter().filter(|(item, _)| !is_pinned(item)).map(|input| input.1).sum();
        cache.pinned + more + output <= self.capacity
    }

    /// Gives a task its inputs and its room on a worker.
    pub(super) fn take(&mut self, worker: u64, inputs: &[(usize, u64)], output: u64) {
        for &(item, bytes) in inputs {
            let now = self.clock + 1;
            let entry = self.add(worker, item, bytes);
            (entry.usage.last_used, entry.usage.uses) = (now, entry.usage.uses + 1);
            (entry.pins, entry.is_marked) = (entry.pins + 1, true);
            let first = if entry.pins == 1 { entry.bytes } else { 0 };
            self.cache(worker).pinned += first;
            self.marked.insert(item);
        }
        let cache = self.cache(worker);
        (cache.used, cache.pinned) = (cache.used + output, cache.pinned + output);
    }

    pub(super) fn give_back(&mut self, worker: u64, inputs: &[(usize, u64)], output: u64) {
        let Some(cache) = self.caches.get_mut(&worker) else { return };
        (cache.used, cache.pinned) = (cache.used - output, cache.pinned - output);
        for (item, _) in inputs {
            if let Some(entry) = cache.items.get_mut(item).filter(|entry| entry.pins > 0) {
                entry.pins -= 1;
                cache.pinned -= if entry.pins == 0 { entry.bytes } else { 0 };
            }
        }
    }

    /// Brings a worker back within its capacity.
    pub(super) fn make_room(&mut self, worker: u64) -> (Vec<Victim>, Vec<Handover>) {
        let (mut victims, mut handovers) = (Vec::new(), Vec::new());
        while self.cache(worker).used > self.capacity
            && let Some(item) = self.choose(worker)
        {
            let (victim, bytes) =
                (self.victim(worker, item), self.caches[&worker].items[&item].bytes);
            if self.eviction == PoolEviction::TwoMark && !self.is_dispensable(item) {
                match self.hand_over(worker, item, bytes) {
                    Some(handover) => handovers.push(handover),
                    None => self.begin_phase(),
                }
            }
            self.remove(worker, item);
            victims.push(victim);
        }
        (victims, handovers)
    }

    pub(super) fn victim(&self, worker: u64, item: usize) -> Victim {
        Victim { item, is_last: self.confirmed_holders(item).all(|holder| holder == worker) }
    }

    fn is_dispensable(&self, item: usize) -> bool {
        !self.marked.contains(&item) || self.holders(item).len() > 1
    }

    fn unpinned(&self, worker: u64) -> impl Iterator<Item = (usize, &Entry)> {
        self.caches[&worker]
            .items
            .iter()
            .filter(|(_, entry)| entry.pins == 0)
            .map(|(item, entry)| (*item, entry))
    }

    fn choose(&mut self, worker: u64) -> Option<usize> {
        let PoolEviction::Local(policy) = self.eviction else {
            if self.unpinned(worker).all(|(_, entry)| entry.is_marked) {
                self.cache(worker)
                    .items
                    .values_mut()
                    .for_each(|entry| entry.is_marked = entry.pins > 0);
            }
            let rank = |(item, entry): &(usize, &Entry)| {
                (!self.is_dispensable(*item), entry.is_marked, entry.usage.last_used)
            };
            return self.unpinned(worker).min_by_key(rank).map(|pair| pair.0);
        };
        let salt = self.chance.u64(..);
        let chance = |item: usize| fastrand::Rng::with_seed(salt ^ item as u64).i64(..);
        self.unpinned(worker)
            .min_by_key(|(item, entry)| policy.rank(entry.usage, chance(*item)))
            .map(|pair| pair.0)
    }

    /// Passes `item` to a worker that has room, or has things that the pool can do without.
    fn hand_over(&mut self, from: u64, item: usize, bytes: u64) -> Option<Handover> {
        let offer = |(&to, cache): (&u64, &Cache)| {
            let entries: Vec<_> = self.unpinned(to).collect();
            let candidate = |(other, entry): &(usize, &Entry)| EvictionCandidate {
                size: entry.bytes,
                last_used: entry.usage.last_used,
                is_needed: !self.is_dispensable(*other),
            };
            let missing = (cache.used + bytes).saturating_sub(self.capacity);
            let chosen = evict(&entries.iter().map(candidate).collect::<Vec<_>>(), missing)?;
            let victims = chosen.into_iter().map(|at| self.victim(to, entries[at].0)).collect();
            Some(Handover { item, to, victims })
        };
        let others = self.caches.iter().filter(|(worker, _)| **worker != from);
        let handover = others.filter_map(offer).min_by_key(|handover| handover.victims.len())?;
        handover.victims.iter().for_each(|victim| self.remove(handover.to, victim.item));
        self.add(handover.to, item, bytes);
        Some(handover)
    }

    fn begin_phase(&mut self) {
        self.marked.clear();
        for (item, entry) in self.caches.values_mut().flat_map(|cache| &mut cache.items) {
            entry.is_marked = entry.pins > 0;
            self.marked.extend(entry.is_marked.then_some(*item));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two workers with room for two items each. Counts the requests that no worker can serve.
    fn loads(eviction: PoolEviction, requests: impl Iterator<Item = (u64, usize)>) -> usize {
        let mut index = Index::new(2, eviction);
        index.caches.extend([0, 1].map(|worker| (worker, Cache::default())));
        let is_load = |&(worker, item): &(u64, usize)| {
            let is_load = index.holders(item).is_empty();
            index.take(worker, &[(item, 1)], 0);
            assert!(index.make_room(worker).0.iter().all(|victim| victim.item != item));
            index.give_back(worker, &[(item, 1)], 0);
            assert!(index.caches.values().all(|cache| cache.items.len() <= 2 && cache.pinned == 0));
            is_load
        };
        requests.filter(is_load).count()
    }

    #[test]
    fn two_mark_keeps_in_the_pool_what_does_not_fit_one_worker() {
        let cycle = || (0..40).map(|at| (0, at % 4));
        assert_eq!(loads(PoolEviction::Local(Eviction::Lru), cycle()), 40);
        assert_eq!(loads(PoolEviction::TwoMark, cycle()), 4);
    }

    #[test]
    fn two_mark_follows_a_working_set_that_moves_on() {
        let requests = (0..120).map(|at| (at as u64 / 7 % 2, at / 40 * 4 + at % 4));
        assert!((12..=20).contains(&loads(PoolEviction::TwoMark, requests)));
    }
}

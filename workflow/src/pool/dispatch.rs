//! Which waiting task goes to which free worker. Nothing here does I/O or reads a clock.

use std::collections::VecDeque;

use super::index::Index;

/// How a pool chooses a worker for a job.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Dispatch {
    /// The first task to the first free worker, wherever its data is.
    FirstAvailable,
    /// No worker idles. Each gets the task of which it has most.
    MaxComputeUtil,
    /// A task waits for the worker that has most of its data.
    MaxCacheHit,
    /// The latter while at least this share of the slots is busy, and else the former.
    GoodCacheCompute(f64),
}

pub(super) struct Waiting {
    pub task: usize,
    /// Each input comes with its size.
    pub inputs: Vec<(usize, u64)>,
    /// The most that it may write.
    pub output: u64,
}

impl Waiting {
    /// An empty volume is still better had than not.
    fn weight(&self, has: impl Fn(usize) -> bool) -> u64 {
        self.inputs.iter().filter(|(item, _)| has(*item)).map(|(_, bytes)| bytes + 1).sum()
    }

    fn cached_on(&self, worker: u64, index: &Index) -> u64 {
        let items = &index.caches[&worker].items;
        self.weight(|item| items.contains_key(&item))
    }

    fn is_better_elsewhere(&self, cached: u64, index: &Index) -> bool {
        let mut holders = self.inputs.iter().flat_map(|(item, _)| index.holders(*item));
        holders.any(|other| self.cached_on(*other, index) > cached)
    }
}

/// Gives a place among the first `window` of `queue`, and one of the `free` workers.
pub(super) fn choose(
    policy: Dispatch,
    (queue, window): (&VecDeque<Waiting>, usize),
    index: &Index,
    free: &[u64],
    utilisation: f64,
) -> Option<(usize, u64)> {
    let is_patient = match policy {
        Dispatch::GoodCacheCompute(threshold) => utilisation >= threshold,
        policy => policy == Dispatch::MaxCacheHit,
    };
    let mut best: Option<((f64, bool), (usize, u64))> = None;
    for (at, task) in queue.iter().take(window).enumerate() {
        let total = task.weight(|_| true);
        for &worker in free {
            let fits = || index.has_room(worker, &task.inputs, task.output);
            let cached = task.cached_on(worker, index);
            if cached == total || policy == Dispatch::FirstAvailable {
                if fits() {
                    return Some((at, worker));
                }
                continue;
            }
            // Of two tasks of which a worker has nothing, it takes the one that no other is better for.
            let share = cached as f64 / total as f64;
            if best.is_none_or(|(score, _)| (share, true) > score) {
                let score = (share, !task.is_better_elsewhere(cached, index));
                if (score.1 || !is_patient) && best.is_none_or(|best| score > best.0) && fits() {
                    best = Some((score, (at, worker)));
                }
            }
        }
    }
    best.map(|best| best.1)
}

#[cfg(test)]
mod tests {
    use super::super::index::PoolEviction;
    use super::*;

    /// Worker 1 is free and has item 1. Worker 2 is busy and has item 2.
    fn chosen(
        policy: Dispatch,
        tasks: &[&[usize]],
        window: usize,
        utilisation: f64,
    ) -> Option<usize> {
        let mut index = Index::new(100, PoolEviction::TwoMark);
        [1, 2].into_iter().for_each(|id| _ = index.add(id, id as usize, 10));
        let waiting = |items: &&[usize]| Waiting {
            task: 0,
            inputs: items.iter().map(|item| (*item, 10)).collect(),
            output: 0,
        };
        choose(policy, (&tasks.iter().map(waiting).collect(), window), &index, &[1], utilisation)
            .map(|pair| pair.0)
    }

    #[test]
    fn the_most_data_wins_within_the_window_unless_location_is_ignored() {
        let tasks: [&[usize]; 4] = [&[2], &[3], &[1, 3], &[1]];
        let by_window =
            [1, 2, 3, 4].map(|window| chosen(Dispatch::MaxComputeUtil, &tasks, window, 0.0));
        assert_eq!(by_window, [0, 1, 2, 3].map(Some));
        assert_eq!(chosen(Dispatch::FirstAvailable, &tasks, 4, 0.0), Some(0));
    }

    #[test]
    fn a_task_waits_for_its_data_only_while_enough_workers_are_busy() {
        let waits = |policy, utilisation| chosen(policy, &[&[2]], 9, utilisation).is_none();
        assert!(waits(Dispatch::MaxCacheHit, 0.0) && !waits(Dispatch::MaxComputeUtil, 0.95));
        assert!(
            waits(Dispatch::GoodCacheCompute(0.9), 0.9)
                && !waits(Dispatch::GoodCacheCompute(0.9), 0.89)
        );
        assert_eq!(chosen(Dispatch::MaxCacheHit, &[&[2], &[3]], 9, 0.0), Some(1));
    }

    #[test]
    fn a_task_that_has_no_room_is_passed_over() {
        assert_eq!(chosen(Dispatch::FirstAvailable, &[&[1; 11], &[3]], 9, 0.0), Some(1));
    }
}

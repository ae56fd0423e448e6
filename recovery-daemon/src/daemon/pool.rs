//! Runs users' tasks a few at a time, so that no user's slow tasks keep another user's waiting.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures::future::LocalBoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use super::User;

/// Tasks start in the order of their keys, and those of the user who has the fewest running first.
pub(super) struct Pool<'a, K, T> {
    pub limit: usize,
    /// A task that has run for this long no longer counts against a user who has none running.
    pub patience: Duration,
    waiting: Vec<(User, K, LocalBoxFuture<'a, T>)>,
    running: FuturesUnordered<LocalBoxFuture<'a, (u64, T)>>,
    started: HashMap<u64, (User, K, Instant)>,
    serial: u64,
}

impl<'a, K: Ord, T: 'a> Pool<'a, K, T> {
    pub(super) fn new(limit: usize, patience: Duration) -> Self {
        let running = FuturesUnordered::new();
        Self { limit, patience, waiting: Vec::new(), running, started: HashMap::new(), serial: 0 }
    }

    pub(super) fn push(&mut self, user: User, key: K, task: impl Future<Output = T> + 'a) {
        self.waiting.push((user, key, task.boxed_local()));
    }

    /// Drops the tasks that have not started, unless `is_kept` says otherwise.
    pub(super) fn retain_waiting(&mut self, is_kept: impl Fn(User, &K) -> bool) {
        self.waiting.retain(|(user, key, _)| is_kept(*user, key));
    }

    /// Lists all tasks, whether they wait or run.
    pub(super) fn tasks(&self) -> impl Iterator<Item = (User, &K)> {
        let waiting = self.waiting.iter().map(|(user, key, _)| (*user, key));
        waiting.chain(self.started.values().map(|(user, key, _)| (*user, key)))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.tasks().next().is_none()
    }

    /// Whether all that is left has outlasted the patience, or waits for what has.
    pub(super) fn is_stalled(&self) -> bool {
        self.young().next().is_none() && self.next_to_start().is_none()
    }

    /// Gives the time left for each task that has not outlasted the patience.
    fn young(&self) -> impl Iterator<Item = Duration> {
        self.started.values().filter_map(|(.., start)| self.patience.checked_sub(start.elapsed()))
    }

    fn next_to_start(&self) -> Option<usize> {
        let mut loads: HashMap<User, usize> = HashMap::new();
        self.started.values().for_each(|(user, ..)| *loads.entry(*user).or_default() += 1);
        let load = |user: &User| loads.get(user).copied().unwrap_or(0);
        let (at, (user, ..)) =
            self.waiting.iter().enumerate().min_by_key(|(_, (user, key, _))| (load(user), key))?;
        let has_room = self.started.len() < self.limit
            || (load(user) == 0 && self.young().count() < self.limit);
        has_room.then_some(at)
    }

    /// Gives the result of the next task that ends, or `None` when one has outlasted the patience. It
    /// never returns if there is no task, and nothing is lost if it is given up.
    pub(super) async fn next(&mut self) -> Option<T> {
        while let Some(at) = self.next_to_start() {
            let ((user, key, task), serial) = (self.waiting.swap_remove(at), self.serial);
            self.started.insert(serial, (user, key, Instant::now()));
            self.running.push(task.map(move |result| (serial, result)).boxed_local());
            self.serial += 1;
        }
        let aging = tokio::time::sleep(self.young().min().unwrap_or(Duration::MAX));
        tokio::select! {
            Some((serial, result)) = self.running.next() => {
                self.started.remove(&serial);
                Some(result)
            }
            () = aging => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn one_users_endless_tasks_take_no_more_than_the_limit_and_keep_nobody_else_waiting() {
        let mut pool = Pool::new(2, Duration::from_millis(1));
        (0..5).for_each(|key| pool.push(Some(1), key, std::future::pending()));
        while !pool.is_stalled() {
            assert_eq!(pool.next().await, None);
        }
        [9, 8].into_iter().for_each(|key| pool.push(Some(2), key, async move { key }));
        let mut results = Vec::new();
        while results.len() < 2 {
            results.extend(pool.next().await);
        }
        assert_eq!((results, pool.started.len()), (vec![8, 9], 2));
    }
}

//! What follows from a task's end, a lost volume or a lost worker.

use restage_base::{Error, IgnoreError};

use super::coordinator::{Coordinator, ExtraSpace};
use super::journal::{Entry, Failure, InFlight, WorkKind};
use crate::pool::News;
use crate::task::manifest::{has_item, remove_item};
use crate::task::spec::{Outcome, Report, Success};

/// How often a task may be cut short, or find its input lost, before it counts as failed.
const MOST_INTERRUPTIONS: u32 = 5;
const MOST_FAILED_STARTS: u32 = 3;

impl Coordinator<'_> {
    pub(super) async fn hear(&mut self, all: Vec<News>) -> Result<(), Error> {
        for news in all {
            match news {
                News::Ended(report) => self.settle(report)?,
                News::Lost(item) => self.look_for(item),
                News::Gone(worker, reason) => {
                    if let Some(reason) = reason {
                        (self.log)(&format!("worker {worker} is lost: {reason}"));
                        self.failure_stats.add_loss();
                        // It may only be stuck, or cut off.
                        self.batch.cancel(&[worker]).await.ignore_error();
                    }
                    self.failed_starts = 0;
                    self.journal.add(Entry::Ended { serial: worker, done: None })?;
                    self.batch.forget(worker);
                }
            }
        }
        Ok(())
    }

    pub(super) fn settle(&mut self, Report { serial, outcome }: Report) -> Result<(), Error> {
        let Some(InFlight { what, worker, .. }) = self.journal.history.out.get(&serial).cloned()
        else {
            self.batch.forget(serial);
            return Ok(());
        };
        let done = match (what, &outcome) {
            (WorkKind::Task(task), Outcome::Done(_)) => Some(self.workflow.fingerprint(task)),
            _ => None,
        };
        self.journal.add(Entry::Ended { serial, done })?;
        match (worker, &self.pool) {
            (Some(worker), Some(pool)) if pool.acknowledge(worker, serial) => {}
            _ => self.batch.forget(serial),
        }
        let extra = self.extra_space.remove(&serial).unwrap_or_default();
        self.flow.repay(extra.bytes);
        match what {
            WorkKind::Worker => return self.miss_worker(serial, outcome),
            WorkKind::Task(task) if self.workflow.tasks[task].is_job() => {
                self.computing -= usize::from(worker.is_none())
            }
            _ => self.moving -= 1,
        }
        match outcome {
            Outcome::Done(success) => self.succeed(what, success, &extra),
            Outcome::Failed(reason) => self.fail(what, reason, false)?,
            Outcome::Interrupted(reason) => {
                if worker.is_none() {
                    self.failure_stats.add_loss();
                    restage_nodes::remove_tree(&self.folders.sandbox(serial));
                }
                self.fail(what, reason, true)?;
            }
            Outcome::Lost(items) => {
                for item in items {
                    // It may have been made again since.
                    if self.made_after.get(&item).is_none_or(|last| *last < serial) {
                        self.write_off(item);
                    }
                }
                self.fail(what, "its input was lost".into(), true)?;
            }
        }
        Ok(())
    }

    fn miss_worker(&mut self, serial: u64, outcome: Outcome) -> Result<(), Error> {
        let was_awaited = self.pool.as_mut().is_some_and(|pool| pool.awaited.remove(&serial));
        self.failed_starts += u32::from(was_awaited);
        let most = self.settings.pool.as_ref().map_or(0, |pool| pool.most_workers.get() as u32);
        match outcome {
            Outcome::Interrupted(how)
                if self.failed_starts >= MOST_FAILED_STARTS.saturating_mul(most) =>
            {
                let log = restage_base::printable(self.folders.record.join("jobs.out"));
                Err(Error::Failed(format!(
                    "workers keep ending before they call ({how})\nhelp: see {log}, and nodes.interface"
                )))
            }
            _ => Ok(()),
        }
    }

    fn succeed(&mut self, what: WorkKind, success: Success, extra: &ExtraSpace) {
        (0..success.rescues).for_each(|_| self.failure_stats.add_loss());
        self.tally.cache_hits += success.hits;
        self.tally.from_peers += success.from_peers;
        self.tally.from_scratch += success.from_scratch;
        for made in &success.made {
            self.pool
                .iter_mut()
                .for_each(|pool| pool.add_item(made.item, made.label, made.is_on_scratch));
            self.made_after.insert(made.item, self.journal.history.last_serial);
            self.sizes.insert(made.item, made.label.bytes);
            if let Some(seconds) = made.replica_seconds {
                self.failure_stats.add_copy(made.label.bytes, seconds);
                self.flow.add_replica(made.item, made.label.bytes);
                self.tally.replicas += 1;
            } else if matches!(what, WorkKind::Task(_)) {
                self.work.insert(made.item, extra.earlier_work + success.seconds);
            }
        }
        match what {
            WorkKind::Fetch(item) => {
                self.tally.bytes_fetched += success.bytes;
                self.flow.arrive(item);
                self.awaiting
                    .remove(&item)
                    .into_iter()
                    .flatten()
                    .for_each(|task| self.line_up(task));
            }
            WorkKind::Task(task) => {
                self.tally.bytes_extracted += success.bytes;
                self.tally.reruns += u64::from(self.flow.was_done(task));
                if self.workflow.tasks[task].is_job() {
                    self.failure_stats.add_job(success.seconds);
                }
                self.flow.finish(task);
            }
            WorkKind::Worker => {}
        }
        // The worker that has made them may have left since.
        for made in success.made.iter().filter(|made| !made.is_on_scratch) {
            self.look_for(made.item);
        }
    }

    fn fail(&mut self, what: WorkKind, reason: String, is_blameless: bool) -> Result<(), Error> {
        let name = self.name_of(what);
        let (failures, interruptions) = self.tries.entry(what).or_default();
        *if is_blameless { &mut *interruptions } else { &mut *failures } += 1;
        let tries_again =
            *failures <= self.settings.retries && *interruptions <= MOST_INTERRUPTIONS;
        (self.log)(&match tries_again {
            true => format!("{name} is tried again: {reason}"),
            false => format!("{name} has failed: {reason}"),
        });
        if !tries_again {
            self.journal.add(Entry::Failed(Failure { name, reason }))?;
        }
        match what {
            WorkKind::Fetch(_) if tries_again => self.transfers_due.push_back(what),
            WorkKind::Fetch(item) => {
                self.failed_sources.insert(item);
                self.awaiting
                    .remove(&item)
                    .into_iter()
                    .flatten()
                    .for_each(|task| self.flow.fail(task));
            }
            WorkKind::Task(task) => {
                if tries_again {
                    self.flow.withdraw(task)
                } else {
                    self.flow.fail(task)
                }
                // It may have written on them.
                self.workflow.tasks[task].inputs().for_each(|item| self.look_for(item));
            }
            WorkKind::Worker => {}
        }
        Ok(())
    }

    /// A task has tried all of its copies. The remains of a source shorten its next fetch.
    fn write_off(&mut self, item: usize) {
        if self.flow.is_present(item) && !self.workflow.is_source(item) {
            let name = self.workflow.item_name(item);
            [self.folders.item(&name), self.folders.replica(&name)]
                .iter()
                .for_each(|copy| remove_item(copy));
        }
        self.flow.drop_replica(item);
        self.pool.iter_mut().for_each(|pool| pool.remove_item(item));
        self.lose(item);
    }

    fn look_for(&mut self, item: usize) {
        let name = self.workflow.item_name(item);
        let is_lost = match &mut self.pool {
            Some(pool) => pool.is_lost(item),
            None => !has_item(&self.folders.item(&name)),
        };
        let has_stand_in =
            || !self.flow.has_replica(item) && has_item(&self.folders.replica(&name));
        if is_lost && !has_stand_in() {
            self.lose(item);
        }
    }

    /// Tasks that have not started are taken back, as what they need and may take is now in doubt.
    fn lose(&mut self, item: usize) {
        if !self.flow.is_present(item) {
            return;
        }
        self.flow.lose(item);
        self.failure_stats.add_loss();
        let volume = &self.workflow.volume_of(item).name;
        (self.log)(&match (self.flow.is_present(item), self.workflow.is_source(item)) {
            (true, _) => format!("volume {volume} is lost, and its replica stands in"),
            (_, true) => format!("volume {volume} is lost, and is fetched again"),
            (_, false) => format!("volume {volume} is lost, and is made again if a job needs it"),
        });
        let mut recalled: Vec<_> = self.jobs_due.drain(..).collect();
        recalled.extend(self.pool.iter_mut().flat_map(|pool| pool.recall()));
        recalled.extend(self.awaiting.values_mut().flat_map(std::mem::take));
        for what in std::mem::take(&mut self.transfers_due) {
            match what {
                WorkKind::Task(task) => recalled.push(task),
                _ => self.transfers_due.push_back(what),
            }
        }
        recalled.into_iter().for_each(|task| self.flow.withdraw(task));
    }
}

//! What follows from a task's end, a lost volume or a lost worker.

use restage_base::{Error, IgnoreError};

use super::changes::Acceptance;
use super::coordinator::{Coordinator, ExtraSpace};
use super::journal::{Entry, Failure, InFlight, WorkKind};
use crate::pool::{Departure, News};
use crate::task::manifest::{has_item, remove_copies};
use crate::task::spec::{Outcome, Report, Success};

/// How often a task may be cut short, or find its input lost, before it counts as failed.
const MOST_INTERRUPTIONS: u32 = 5;
const MOST_FAILED_STARTS: u32 = 3;

impl Coordinator<'_> {
    pub(super) async fn hear(&mut self, all: Vec<News>) -> Result<(), Error> {
        for news in all {
            match news {
                News::Ended(report, is_long) => {
                    self.long_runners.extend(is_long.then_some(report.serial));
                    self.receive(report)?;
                }
                News::Lost(item) => self.look_for(item),
                News::Gone(departure) => self.part_with(departure).await?,
            }
        }
        Ok(())
    }

    async fn part_with(&mut self, departure: Departure) -> Result<(), Error> {
        let Departure { worker, reason, lost, tasks } = departure;
        let mut serials = self.unconfirmable(worker);
        for (serial, is_long) in tasks {
            serials.push(serial);
            self.long_runners.extend(is_long.then_some(serial));
        }
        let mut verdict = None;
        if let Some(reason) = reason {
            (self.log)(&format!("worker {worker} is lost: {reason}"));
            self.failure_stats.add_loss();
            if serials.iter().any(|serial| self.long_runners.contains(serial)) {
                verdict = self.batch.last_verdict(worker).await;
            }
            // It may only be stuck, or cut off.
            self.batch.cancel(&[worker]).await.ignore_error();
        }
        self.failed_starts = 0;
        self.journal.end(worker)?;
        self.batch.forget(worker);
        lost.into_iter().for_each(|item| self.look_for(item));
        serials.into_iter().try_for_each(|serial| self.cut_short(serial, verdict.as_ref()))
    }

    pub(super) fn settle(&mut self, Report { serial, mut outcome }: Report) -> Result<(), Error> {
        let Some(InFlight { what, worker, start, .. }) =
            self.journal.history.out.get(&serial).cloned()
        else {
            self.batch.forget(serial);
            return Ok(());
        };
        let mut acceptance = Acceptance::Accepted;
        start.iter().for_each(|start| self.renumber(what, start, &mut outcome));
        match (what, &outcome, &start) {
            (WorkKind::Task(task), Outcome::Done(success), Some(start)) => {
                acceptance = self.accept((serial, task), start, success)?;
            }
            _ => self.journal.end(serial)?,
        }
        match (worker, &self.pool) {
            (Some(worker), Some(pool)) if pool.acknowledge(worker, serial) => {}
            _ => self.batch.forget(serial),
        }
        self.long_runners.remove(&serial);
        let extra = self.extra_space.remove(&serial).unwrap_or_default();
        self.flow.repay(extra.bytes);
        match what {
            WorkKind::Worker => return self.miss_worker(serial, outcome),
            WorkKind::Task(task) if self.workflow.tasks[task].is_job() => {
                self.computing -= usize::from(worker.is_none())
            }
            _ => self.moving -= 1,
        }
        if let (WorkKind::Task(task), Acceptance::Again(reason)) = (what, acceptance) {
            (self.log)(&format!("{} is run again: {reason}", self.name_of(what)));
            self.flow.withdraw(task);
            self.clear_up_after(task);
            return Ok(());
        }
        match outcome {
            Outcome::Done(success) if self.old_fetches.remove(&serial) => {
                self.tally.bytes_fetched += success.bytes;
                self.transfers_due.push_back(what);
            }
            Outcome::Done(success) => self.succeed(what, success, &extra)?,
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

    fn succeed(
        &mut self,
        what: WorkKind,
        success: Success,
        extra: &ExtraSpace,
    ) -> Result<(), Error> {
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
                self.accept_source(item, &success)?;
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
        Ok(())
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
                self.clear_up_after(task);
            }
            WorkKind::Worker => {}
        }
        Ok(())
    }

    /// Fails a task that has not started, and that no further try would help.
    pub(super) fn refuse(&mut self, task: usize, reason: String) -> Result<(), Error> {
        self.tries.entry(WorkKind::Task(task)).or_default().0 = self.settings.retries;
        self.fail(WorkKind::Task(task), reason, false)
    }

    /// Removes what a try that does not count has left, and looks after the inputs on which it may have written.
    fn clear_up_after(&mut self, task: usize) {
        let task = &self.workflow.tasks[task];
        for item in task.outputs() {
            if !self.flow.is_present(item) && !self.flow.has_replica(item) {
                self.discard(item);
            }
        }
        task.inputs().for_each(|item| self.look_for(item));
    }

    /// Removes all copies of an item that is outdated or unfinished.
    pub(super) fn discard(&mut self, item: usize) {
        remove_copies(&self.folders, &self.workflow.item_name(item));
        self.flow.drop_replica(item);
        self.pool.iter_mut().for_each(|pool| pool.remove_item(item));
        self.flow.lose(item);
    }

    /// A task has tried all of its copies. The remains of a source shorten its next fetch.
    fn write_off(&mut self, item: usize) {
        if self.flow.is_present(item) && !self.workflow.is_source(item) {
            remove_copies(&self.folders, &self.workflow.item_name(item));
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
        self.recall_unstarted();
    }

    /// Takes back the tasks that have not started, as what they need and may take is now in doubt.
    pub(super) fn recall_unstarted(&mut self) {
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

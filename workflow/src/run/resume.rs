//! Takes over what an earlier coordinator has left: jobs, workers, reports and volumes.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use restage_base::{Error, IgnoreError, counted};
use restage_lfs_ext::FileKind;

use super::batch::Batch;
use super::coordinator::Coordinator;
use super::journal::{Entry, InFlight, Journal, WorkKind};
use super::review::recorded_content;
use crate::pool::News;
use crate::task::manifest::{MANIFEST, Manifest, remove_copies, remove_item};
use crate::task::spec::{Folders, Outcome, Report};
use crate::task::start_marker::claim;

/// Tells `batch` of all that is out. Gives those that were about to be submitted, and now never
/// will run.
pub(super) fn adopt(
    journal: &mut Journal,
    folders: &Folders,
    batch: &mut Batch<'_>,
) -> Result<Vec<u64>, Error> {
    let mut revoked = Vec::new();
    for (serial, out) in
        journal.history.out.clone().into_iter().filter(|(_, out)| out.worker.is_none())
    {
        let handle = match out.handle {
            Some(handle) => Some(handle),
            None => claim(&folders.record, serial, None)?,
        };
        match handle {
            Some(handle) => {
                batch.adopt(serial, handle.clone());
                journal.add(Entry::Submitted { serial, handle })?;
            }
            None if batch.has_reported(serial) => {}
            None => revoked.push(serial),
        }
    }
    Ok(revoked)
}

/// Ends on paper what has been cancelled on another scheduler. What has reported is still heard.
pub(super) fn abandon(journal: &mut Journal) -> std::io::Result<()> {
    let Some(folders) = journal.history.beginning.as_ref().map(|earlier| earlier.folders.clone())
    else {
        return Ok(());
    };
    for (serial, out) in journal.history.out.clone() {
        if FileKind::of(&folders.task_file(serial, "result")).is_none() {
            journal.end(serial)?;
            restage_nodes::remove_tree(&folders.sandbox(serial));
        } else {
            // No other scheduler can be asked about its job.
            std::fs::remove_file(folders.task_file(serial, "claim")).ignore_error();
            InFlight { handle: None, ..out }
                .entries(serial)
                .try_for_each(|entry| journal.add(entry))?;
        }
        std::fs::remove_file(folders.task_file(serial, "task")).ignore_error();
    }
    Ok(())
}

/// Ends the tasks that no longer do what the workflow asks for, and gives the others their present numbers.
pub(super) async fn sort_out(
    journal: &mut Journal,
    (folders, batch): (&Folders, &mut Batch<'_>),
    kept: &HashMap<u64, WorkKind>,
    log: &dyn Fn(&str),
) -> Result<(), Error> {
    let mut outdated = Vec::new();
    for (serial, out) in journal.history.out.clone() {
        match kept.get(&serial) {
            Some(what) if *what == out.what => {}
            Some(&what) => {
                InFlight { what, ..out }.entries(serial).try_for_each(|entry| journal.add(entry))?
            }
            None => outdated.push(serial),
        }
    }
    if outdated.is_empty() {
        return Ok(());
    }
    let revoked = adopt(journal, folders, batch)?;
    let name = |serial: &u64| Some(journal.history.out[serial].start.as_ref()?.name.clone());
    let names: Vec<_> = outdated.iter().filter_map(name).take(10).collect();
    let names = names.join(", ") + if outdated.len() > 10 { " and more" } else { "" };
    log(&format!("what was started for {names} is outdated, and is ended"));
    // It could otherwise put its volumes in the place of its successor's.
    if !batch.end(&outdated).await? {
        return Err(Error::Failed(format!(
            "the outdated jobs of {names} have not ended yet; try again later"
        )));
    }
    for serial in outdated.into_iter().chain(revoked) {
        journal.end(serial)?;
        batch.forget(serial);
        restage_nodes::remove_tree(&folders.sandbox(serial));
    }
    Ok(())
}

impl Coordinator<'_> {
    pub(super) async fn resume(&mut self) -> Result<(), Error> {
        let mut dropped = adopt(&mut self.journal, &self.folders, &mut self.batch)?;
        for (serial, out) in &self.journal.history.out {
            if matches!(out.what, WorkKind::Task(task) if self.workflow.tasks[task].is_job()) {
                self.batch.mark_as_script(*serial);
            }
        }
        let mut reports = self.gather_workers(&dropped).await?;
        let is_interrupted = |report: &Report| {
            let worker = self.journal.history.out.get(&report.serial).and_then(|out| out.worker);
            // A worker that has told of it and then gone may have been cut short.
            let is_orphan = worker
                .zip(self.pool.as_ref())
                .is_some_and(|(worker, pool)| !pool.has_worker(worker));
            matches!(report.outcome, Outcome::Interrupted(_))
                || (is_orphan && !self.batch.has_reported(report.serial))
        };
        dropped.extend(
            reports.extract_if(.., |report| is_interrupted(report)).map(|report| report.serial),
        );
        for (&serial, _) in self.journal.history.out.iter().filter(|(_, out)| out.worker.is_some())
        {
            let is_known = self.pool.as_ref().is_some_and(|pool| pool.is_running(serial))
                || reports.iter().any(|report| report.serial == serial)
                || self.batch.has_reported(serial);
            dropped.extend((!is_known).then_some(serial));
        }
        for serial in dropped {
            self.journal.end(serial)?;
            self.batch.forget(serial);
            restage_nodes::remove_tree(&self.folders.sandbox(serial));
        }
        let mut running = Vec::new();
        for (serial, out) in &self.journal.history.out {
            match out.what {
                WorkKind::Task(task) => {
                    running.push(task);
                    match self.workflow.tasks[task].is_job() {
                        true => self.computing += usize::from(out.worker.is_none()),
                        false => self.moving += 1,
                    }
                }
                WorkKind::Fetch(item) => {
                    self.awaiting.insert(item, Vec::new());
                    self.old_fetches.insert(*serial);
                    self.moving += 1;
                }
                WorkKind::Worker => {}
            }
        }
        let (present, stale) = self.take_stock(&running);
        let (done, all) =
            (self.journal.history.jobs_done, counted(self.workflow.job_count() as u64, "job"));
        if done + running.len() > 0 {
            (self.log)(&format!(
                "going on with {done} of {all} done, and {} taken over",
                running.len()
            ));
        }
        let results = self.prints.results.iter().enumerate();
        self.flow.resume(
            results.filter(|(_, result)| result.is_some()).map(|(task, _)| task),
            &running,
            &present,
            &stale,
        );
        reports.into_iter().try_for_each(|report| match self.batch.has_reported(report.serial) {
            true => self.settle(report),
            false => self.receive(report),
        })
    }

    /// Waits until each worker that has started has called or ended. Gives the reports so far.
    async fn gather_workers(&mut self, revoked: &[u64]) -> Result<Vec<Report>, Error> {
        let mut reports = self.batch.poll().await;
        let (Some(pool), Some(settings)) = (&mut self.pool, &self.settings.pool) else {
            return Ok(reports);
        };
        let workers =
            self.journal.history.out.iter().filter(|(_, out)| out.what == WorkKind::Worker);
        pool.awaited.extend(workers.map(|pair| *pair.0).filter(|worker| !revoked.contains(worker)));
        let deadline = Instant::now() + settings.nodes.stall_timeout;
        loop {
            reports.iter().for_each(|report| _ = pool.awaited.remove(&report.serial));
            let silent: Vec<_> = pool
                .awaited
                .iter()
                .copied()
                .filter(|worker| self.batch.has_started(*worker))
                .collect();
            if silent.is_empty() || Instant::now() > deadline {
                self.batch.cancel(&silent).await?;
                pool.awaited.retain(|worker| !silent.contains(worker));
                return Ok(reports);
            }
            let more = match tokio::time::timeout(Duration::from_millis(200), pool.next()).await {
                Ok(news) => news
                    .into_iter()
                    .filter_map(
                        |news| if let News::Ended(report, _) = news { Some(report) } else { None },
                    )
                    .collect(),
                Err(_) => self.batch.poll().await,
            };
            for report in more {
                if reports.iter().all(|known| known.serial != report.serial) {
                    reports.push(report);
                }
            }
        }
    }

    /// Gives the items that are there, and the sources that are to be brought up to date: between two
    /// runs, a user mends input. What is of no use is removed.
    fn take_stock(&mut self, running: &[usize]) -> (Vec<usize>, Vec<usize>) {
        let names = |part| {
            let entries =
                std::fs::read_dir(self.folders.work.join(part)).into_iter().flatten().flatten();
            entries.filter_map(|entry| entry.file_name().into_string().ok()).collect::<HashSet<_>>()
        };
        let (volumes, replicas) = (names("volumes"), names("replicas"));
        let mut strays: HashSet<_> =
            volumes.union(&replicas).filter(|name| !name.starts_with('.')).collect();
        let cached: HashSet<_> = self.pool.iter().flat_map(|pool| pool.held_items()).collect();
        let (mut present, mut stale) = (Vec::new(), Vec::new());
        for (item, facts) in self
            .workflow
            .items
            .iter()
            .enumerate()
            .filter(|_| volumes.len() + replicas.len() + cached.len() > 0)
        {
            let name = self.workflow.item_name(item);
            strays.remove(&name);
            let (own, replica) = (self.folders.item(&name), self.folders.replica(&name));
            let is_done = |task: &usize| self.prints.results[*task].is_some();
            let is_of_use = facts.maker.as_ref().map_or(!facts.users.iter().all(is_done), is_done);
            let is_coming = facts
                .maker
                .map_or(self.awaiting.contains_key(&item), |maker| running.contains(&maker));
            let record = facts.maker.and_then(|maker| {
                self.journal.history.records.get(&self.workflow.tasks[maker].name)
            });
            let content = record.and_then(|record| recorded_content(self.workflow, record, item));
            // A try that has not counted, or another job, may have left one of the same name.
            let label = |folder: &std::path::Path| {
                let (manifest, label) = Manifest::read(&folder.join(MANIFEST)).ok()?;
                let is_right =
                    is_coming || content.is_none_or(|content| content == manifest.content());
                if !is_right {
                    remove_item(folder);
                }
                is_right.then_some(label)
            };
            let stored = volumes.contains(&name).then(|| label(&own)).flatten();
            let spare = replicas.contains(&name).then(|| label(&replica)).flatten();
            if is_coming {
                continue;
            }
            let is_too_large =
                stored.or(spare).is_some_and(|label| label.bytes > self.workflow.size(item));
            if !is_of_use || is_too_large {
                let copies = [(own, &volumes), (replica, &replicas)];
                copies
                    .iter()
                    .filter(|copy| copy.1.contains(&name))
                    .for_each(|copy| remove_item(&copy.0));
                self.pool.iter_mut().for_each(|pool| pool.remove_item(item));
                continue;
            }
            if facts.maker.is_none() && !facts.users.iter().any(|user| running.contains(user)) {
                stale.extend(volumes.contains(&name).then_some(item));
                continue;
            }
            if let Some(label) = stored.or(spare) {
                self.sizes.insert(item, label.bytes);
                self.pool.iter_mut().for_each(|pool| pool.add_item(item, label, stored.is_some()));
            }
            spare.into_iter().for_each(|label| self.flow.add_replica(item, label.bytes));
            present.extend((stored.is_some() || cached.contains(&item)).then_some(item));
        }
        // These are of volumes that the workflow no longer has.
        for name in strays {
            remove_copies(&self.folders, name);
        }
        (present, stale)
    }
}

//! Which task may take room next, and what is freed or must be made again. Nothing here does I/O
//! or reads a clock.

mod forecast;
mod progress;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use restage_base::{Error, Size};

use self::forecast::Forecast;
use self::progress::{Progress, Stage};
use crate::Workflow;

/// How many ready tasks are tried before the one that is sure to be safe.
const TRIED: usize = 32;

/// A copy that is to be removed before anything else starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Removal {
    Item(usize),
    Replica(usize),
}

pub(crate) struct Flow<'a> {
    progress: Progress<'a>,
    budget: u64,
    /// There is none after something has happened that it did not foresee.
    forecast: Option<Forecast>,
    admitted: usize,
    /// The items that have a replica are listed with their sizes. They make way for any task.
    replicas: BTreeMap<usize, u64>,
    replicated: u64,
    /// So many bytes are lent to running tasks, for copies.
    lent: u64,
    removals: Vec<Removal>,
    pub peak: u64,
    /// Scratch items that have had to make way, since this was last emptied.
    pub given_up: Vec<usize>,
}

/// Gives the most room that the workflow takes one task at a time, and whether sources are then
/// fetched more than once.
pub(crate) fn fit(workflow: &Workflow, budget: u64) -> Result<(u64, bool), Error> {
    let refuse = |line, what: String| {
        let message = format!("{what}, and the budget is {}", Size(budget));
        workflow.text.refuse(
            line,
            message,
            Some("--budget sets it; without that it is admission.budget, or the free space".into()),
        )
    };
    let is_too_large = |item: &usize| workflow.size(*item) > budget;
    if let Some(item) = workflow
        .tasks
        .iter()
        .flat_map(|task| task.inputs().chain(task.outputs()))
        .find(is_too_large)
    {
        let volume = workflow.volume_of(item);
        return Err(refuse(
            volume.line,
            format!("volume {} can never fit: it has {}", volume.name, Size(workflow.size(item))),
        ));
    }
    let mut progress = Progress::new(workflow);
    progress.recount(|_| false);
    let forecast = Forecast::find(&progress, budget).map_err(|closest| {
        let (task, peak) = closest.peak();
        let task = &workflow.tasks[task.unwrap_or(0)];
        refuse(
            task.line,
            format!(
                "the volumes that must exist while {} runs can never fit: they have {}",
                task.name,
                Size(peak)
            ),
        )
    })?;
    Ok((forecast.peak().1, forecast.refetches))
}

/// Whether all items fit at once, each with its spare, so that no order can get stuck.
pub(crate) fn is_ample(workflow: &Workflow, budget: u64) -> bool {
    let sizes = (0..workflow.items.len()).map(|item| workflow.size(item));
    sizes.fold(0, u64::saturating_add) <= budget / 2
}

impl<'a> Flow<'a> {
    /// The workflow must [`fit`].
    pub(crate) fn new(workflow: &'a Workflow, budget: u64) -> Self {
        Self {
            progress: Progress::new(workflow),
            budget,
            forecast: None,
            admitted: 0,
            replicas: BTreeMap::new(),
            replicated: 0,
            lent: 0,
            removals: Vec::new(),
            peak: 0,
            given_up: Vec::new(),
        }
    }

    /// Takes up an earlier run: its finished tasks, those that still run, and what is left of items.
    /// A `stale` source takes its room, but is fetched before its next use.
    pub(crate) fn resume(
        &mut self,
        done: impl Iterator<Item = usize>,
        running: &[usize],
        present: &[usize],
        stale: &[usize],
    ) {
        for task in done {
            (self.progress.stages[task], self.progress.was_done[task]) = (Stage::Done, true);
        }
        present.iter().for_each(|item| self.progress.is_present[*item] = true);
        stale.iter().for_each(|source| self.progress.is_held[*source] = true);
        for &task in running {
            self.progress.stages[task] = Stage::Admitted;
            for item in self.progress.workflow.tasks[task].outputs() {
                self.progress.goes_spare[item] = self.progress.is_present[item];
            }
        }
        self.admitted = running.len();
        self.replan();
    }

    pub(crate) fn admitted(&self) -> usize {
        self.admitted
    }

    pub(crate) fn is_present(&self, item: usize) -> bool {
        self.progress.is_present[item]
    }

    /// Whether what an admitted task makes of this is of any use.
    pub(crate) fn wants(&self, output: usize) -> bool {
        self.progress.is_wanted(output) && !self.progress.goes_spare[output]
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.progress.was_done.iter().all(|was_done| *was_done)
    }

    pub(crate) fn was_done(&self, task: usize) -> bool {
        self.progress.was_done[task]
    }

    pub(crate) fn take_removals(&mut self) -> Vec<Removal> {
        std::mem::take(&mut self.removals)
    }

    fn used(&self) -> u64 {
        self.progress.used.saturating_add(self.replicated + self.lent)
    }

    fn recount(&mut self) {
        let (replicas, replicated) = (&mut self.replicas, &mut self.replicated);
        self.progress
            .recount(|item| replicas.remove(&item).map(|size| *replicated -= size).is_some());
        self.collect();
    }

    /// A loss can leave too much in the way of the jobs that must run again. Then what is not in
    /// use is given up too, which in the end leads back to the start, where all is known to fit.
    fn replan(&mut self) {
        self.forecast = None;
        self.recount();
        if is_ample(self.progress.workflow, self.budget) {
            self.forecast = Some(Forecast::needless());
            return;
        }
        let mut found = Forecast::find(&self.progress, self.budget);
        if found.is_err() && self.admitted == 0 {
            let workflow = self.progress.workflow;
            let is_stranded = |progress: &Progress<'_>, item: usize| {
                workflow.items[item]
                    .users
                    .iter()
                    .any(|user| progress.stages[*user] == Stage::Failed)
            };
            for is_thorough in [false, true] {
                for item in 0..workflow.items.len() {
                    if self.progress.is_held[item]
                        && (is_thorough || is_stranded(&self.progress, item))
                    {
                        self.given_up.extend((!workflow.is_source(item)).then_some(item));
                        self.progress.free(item);
                        self.drop_replica(item);
                    }
                }
                self.collect();
                self.recount();
                found = Forecast::find(&self.progress, self.budget);
                if found.is_ok() {
                    break;
                }
            }
        }
        self.forecast = Some(found.unwrap_or_else(|closest| *closest));
    }

    fn collect(&mut self) {
        let workflow = self.progress.workflow;
        for reservation in std::mem::take(&mut self.progress.freed) {
            self.forecast
                .iter_mut()
                .for_each(|forecast| forecast.free(reservation, self.progress.size(reservation)));
            if reservation < workflow.items.len() {
                self.removals.push(Removal::Item(reservation));
                let versions = &workflow.volume_of(reservation).items;
                if versions.last() == Some(&reservation) {
                    versions.iter().for_each(|version| self.drop_replica(*version));
                }
            }
        }
    }

    /// Gives the ready task with the least unmet need, of those that leave the others a way to
    /// finish. Its sources that are not present have their room, and are to be fetched.
    pub(crate) fn admit(&mut self) -> Option<usize> {
        if self.forecast.is_none() {
            self.replan();
        }
        self.try_admit().or_else(|| {
            // The forecast knows nothing of failures, or of room that lost items have kept.
            (self.admitted == 0).then(|| self.replan())?;
            self.try_admit()
        })
    }

    fn try_admit(&mut self) -> Option<usize> {
        let (forecast, progress) = (self.forecast.as_mut()?, &mut self.progress);
        let head = forecast.head(progress).filter(|head| progress.is_ready(*head));
        let room = self.budget.saturating_sub(progress.used.saturating_add(self.lent));
        let mut tried = progress.ready.iter().take(TRIED).map(|key| key.2).chain(head);
        let found = tried.find(|task| {
            progress.needs[*task] <= room && forecast.bring_forward(progress, *task, self.budget)
        });
        drop(tried);
        let task = match (found, head) {
            (Some(task), _) => task,
            (None, Some(head)) if forecast.refetches && self.admitted == 0 => {
                self.evict_sources_for(head)?
            }
            _ => return None,
        };
        self.progress.admit(task);
        self.admitted += 1;
        while let Some((&item, _)) =
            self.replicas.first_key_value().filter(|_| self.used() > self.budget)
        {
            self.drop_replica(item);
        }
        self.peak = self.peak.max(self.used());
        Some(task)
    }

    /// Evicts sources to make room for `task`. This is done only when nothing else can be, so that
    /// all who need a source have had their turn.
    fn evict_sources_for(&mut self, task: usize) -> Option<usize> {
        let workflow = self.progress.workflow;
        let is_short = |progress: &Progress<'_>| {
            progress.used.saturating_add(progress.needs[task]) > self.budget
        };
        for item in (0..workflow.items.len()).filter(|item| workflow.is_source(*item)) {
            if is_short(&self.progress)
                && self.progress.is_held[item]
                && !workflow.items[item].users.contains(&task)
            {
                self.progress.free(item);
            }
        }
        let fits = !is_short(&self.progress);
        self.collect();
        (fits && self.forecast.as_mut()?.bring_forward(&self.progress, task, self.budget))
            .then_some(task)
    }

    /// A source has been fetched.
    pub(crate) fn arrive(&mut self, item: usize) {
        self.progress.is_present[item] = true;
        if !self.progress.is_held[item] {
            self.forecast = None;
        }
    }

    pub(crate) fn finish(&mut self, task: usize) {
        self.admitted -= 1;
        self.progress.finish(task);
        for mount in &self.progress.workflow.tasks[task].mounts {
            if let (Some(base), Some(output)) = (mount.input, mount.output) {
                self.removals.push(Removal::Item(base));
                self.forecast
                    .iter_mut()
                    .for_each(|forecast| forecast.inherit(self.progress.reservation(output)));
            }
            // Either was lost while the task ran.
            let is_missed =
                |item: usize| self.progress.is_wanted(item) && !self.progress.is_present[item];
            if mount.input.filter(|_| mount.writes).into_iter().chain(mount.output).any(is_missed) {
                self.forecast = None;
            }
        }
        self.collect();
    }

    /// Fails the task for good. Those that need it stay pending.
    pub(crate) fn fail(&mut self, task: usize) {
        self.admitted -= 1;
        self.progress.fail(task);
    }

    /// Takes the task back, to be admitted again.
    pub(crate) fn withdraw(&mut self, task: usize) {
        self.admitted -= 1;
        (self.progress.stages[task], self.forecast) = (Stage::Pending, None);
    }

    /// Takes back that the task is done, as what it has worked on has changed. Its outputs must be
    /// [lost](Self::lose) too.
    pub(crate) fn reopen(&mut self, task: usize) {
        self.progress.was_done[task] = false;
        if self.progress.stages[task] == Stage::Done {
            self.progress.stages[task] = Stage::Pending;
        }
        self.forecast = None;
    }

    /// All copies are gone, but perhaps for a replica.
    pub(crate) fn lose(&mut self, item: usize) {
        if self.progress.is_present[item] {
            let replica = self.replicas.remove(&item).map(|size| self.replicated -= size);
            (self.progress.is_present[item], self.forecast) = (replica.is_some(), None);
        }
    }

    /// Room that nobody needs now, for as long as one task runs.
    pub(crate) fn lend(&mut self, bytes: u64) -> bool {
        let has_room = self.used().saturating_add(bytes) <= self.budget;
        self.lent += if has_room { bytes } else { 0 };
        self.peak = self.peak.max(self.used());
        has_room
    }

    pub(crate) fn repay(&mut self, bytes: u64) {
        self.lent -= bytes;
    }

    /// It replaces those of the volume's other versions.
    pub(crate) fn add_replica(&mut self, item: usize, bytes: u64) {
        let versions = &self.progress.workflow.volume_of(item).items;
        versions
            .iter()
            .filter(|version| **version != item)
            .for_each(|version| self.drop_replica(*version));
        self.replicated += bytes;
        self.replicated -= self.replicas.insert(item, bytes).unwrap_or(0);
    }

    pub(crate) fn has_replica(&self, item: usize) -> bool {
        self.replicas.contains_key(&item)
    }

    pub(crate) fn drop_replica(&mut self, item: usize) {
        if let Some(size) = self.replicas.remove(&item) {
            self.replicated -= size;
            self.removals.push(Removal::Replica(item));
        }
    }
}

impl Workflow {
    /// Fails if no order of the jobs is found that stays within `budget`. Gives the most room that
    /// they take one at a time, and whether that needs sources to be fetched again.
    pub fn least_room(
        &self,
        budget: Option<restage_base::Size>,
    ) -> Result<(restage_base::Size, bool), Error> {
        let fit = fit(self, budget.map_or(u64::MAX, |budget| budget.0))?;
        Ok((restage_base::Size(fit.0), fit.1))
    }
}

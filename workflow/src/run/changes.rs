//! Takes fingerprints at starts and records results at ends, and undoes what a new result outdates.
//!
//! A volume that is made again may come out different, and so may a source that is fetched again. Then
//! the jobs that have used the earlier one run again, so that all results belong together.

use restage_base::{Error, counted, printable};

use super::coordinator::Coordinator;
use super::journal::{Entry, Record, SourceState, Start, WorkKind};
use crate::hash::Hash;
use crate::task::spec::{Outcome, Success};

/// What comes out different more often than this in one run is left at that.
const MOST_CHANGES: u32 = 3;

/// What has become of a task that has ended well.
pub(super) enum Acceptance {
    Accepted,
    /// Its result is thrown away and it runs again, for this reason.
    Again(&'static str),
}

impl Coordinator<'_> {
    /// Notes the start of a task or fetch in the journal, and gives its serial.
    pub(super) fn begin(&mut self, what: WorkKind, worker: Option<u64>) -> std::io::Result<u64> {
        let workflow = self.workflow;
        let start = match what {
            WorkKind::Task(index) => {
                let task = &workflow.tasks[index];
                let stamp =
                    task.text().map(|program| self.look_at_script(program)).unwrap_or_default();
                let fingerprint = Some(self.prints.of(workflow, index));
                Some(Start {
                    name: task.name.clone(),
                    fingerprint,
                    stamp,
                    items: task.items().collect(),
                })
            }
            WorkKind::Fetch(item) => Some(Start {
                name: workflow.volume_of(item).name.clone(),
                fingerprint: None,
                stamp: self.prints.source_keys[workflow.items[item].volume],
                items: vec![item],
            }),
            WorkKind::Worker => None,
        };
        self.journal.start(what, worker, start)
    }

    /// Gives the stamp of the program's file.
    pub(super) fn look_at_script(&mut self, program: usize) -> Hash {
        let (stamp, has_changed) = self.prints.refresh(self.workflow, program);
        if has_changed {
            (self.log)(&format!(
                "{} has changed while the workflow ran; the same command redoes the jobs that began before",
                printable(&self.workflow.programs[program].path)
            ));
        }
        stamp
    }

    /// A task that an earlier coordinator has started may know its items by other numbers.
    pub(super) fn renumber(&self, what: WorkKind, start: &Start, outcome: &mut Outcome) {
        let present: Vec<_> = match what {
            WorkKind::Task(task) => self.workflow.tasks[task].items().collect(),
            WorkKind::Fetch(item) => vec![item],
            WorkKind::Worker => return,
        };
        let renumber = |item: &mut usize| {
            let at = start.items.iter().position(|earlier| earlier == item);
            at.and_then(|at| present.get(at)).map(|now| *item = *now).is_some()
        };
        match outcome {
            Outcome::Done(success) => success.made.retain_mut(|made| renumber(&mut made.item)),
            Outcome::Lost(items) => items.retain_mut(renumber),
            _ => {}
        }
    }

    /// Records the result of `index`, unless it is outdated already. Either way `serial` ends.
    pub(super) fn accept(
        &mut self,
        (serial, index): (u64, usize),
        start: &Start,
        success: &Success,
    ) -> Result<Acceptance, Error> {
        let (workflow, task) = (self.workflow, &self.workflow.tasks[index]);
        let now = self.prints.of(workflow, index);
        let Some(mut fingerprint) =
            start.fingerprint.filter(|earlier| earlier.has_same_input(&now))
        else {
            self.journal.end(serial)?;
            return Ok(Acceptance::Again("its input has changed while it ran"));
        };
        // Nobody knows which text it has run, so a later run does it again.
        if task.text().is_some_and(|program| self.look_at_script(program) != start.stamp) {
            fingerprint.script = Hash::default();
        }
        let mut contents: Vec<_> = task.outputs().zip(success.contents.iter().copied()).collect();
        contents.sort_by_key(|(item, _)| &workflow.volume_of(*item).name);
        let contents: Vec<_> = contents.into_iter().map(|(_, content)| content).collect();
        let result = match self.journal.history.records.get(&task.name) {
            // An earlier version has not said what its volumes held.
            Some(earlier)
                if earlier.fingerprint == fingerprint
                    && (earlier.contents.is_empty() || contents.is_empty()) =>
            {
                earlier.result
            }
            Some(earlier)
                if (earlier.fingerprint, &earlier.contents) == (fingerprint, &contents) =>
            {
                earlier.result
            }
            _ => fingerprint.result(&task.name, &contents),
        };
        let mut counted_result = result;
        if let Some(earlier) = self.prints.results[index].filter(|earlier| *earlier != result) {
            let is_made = |item: usize| success.made.iter().any(|made| made.item == item);
            if !self.may_change(WorkKind::Task(index)) {
                counted_result = earlier;
            } else if task
                .outputs()
                .all(|item| is_made(item) || workflow.items[item].users.is_empty())
            {
                self.reopen(self.dependents(index).collect(), &task.name)?;
            } else {
                // Its other volumes are still those of its earlier run.
                self.journal.end(serial)?;
                self.reopen(vec![index], &task.name)?;
                return Ok(Acceptance::Again(
                    "it has come out different, and all of its volumes must agree",
                ));
            }
        }
        let is_new = self.prints.results[index].replace(counted_result).is_none();
        let jobs_done = self.journal.history.jobs_done + usize::from(is_new && task.is_job());
        let record = Record { fingerprint, result, contents, is_unseen: success.is_unseen };
        self.journal.add(Entry::Done { serial, name: task.name.clone(), record, jobs_done })?;
        Ok(Acceptance::Accepted)
    }

    /// Records what a fetch has brought.
    pub(super) fn accept_source(&mut self, item: usize, success: &Success) -> Result<(), Error> {
        let volume = self.workflow.items[item].volume;
        let (key, content) = (self.prints.source_keys[volume], success.contents.first().copied());
        let listed = success.inventory.as_deref().copied();
        let versions = |inventory: Option<restage_transfer::internal::Inventory>| {
            inventory.map(|inventory| (inventory.outline, inventory.versions))
        };
        let is_same = |known: &&SourceState| match known.content {
            Some(_) => known.content == content,
            None => known.inventory.is_none() || versions(known.inventory) == versions(listed),
        };
        let known = self.journal.history.sources.get(&key).filter(is_same);
        let edition = known.map(|known| known.edition).or(content).unwrap_or_default();
        let state = SourceState { edition, content, inventory: listed };
        self.journal.add(Entry::Source { key, state })?;
        if self.prints.editions[volume].is_some_and(|earlier| earlier != edition) {
            if !self.may_change(WorkKind::Fetch(item)) {
                return Ok(());
            }
            let name = format!("source {}", self.workflow.volumes[volume].name);
            self.reopen(self.workflow.items[item].users.clone(), &name)?;
        }
        self.prints.editions[volume] = Some(edition);
        Ok(())
    }

    fn may_change(&mut self, what: WorkKind) -> bool {
        let changes = self.changes.entry(what).or_default();
        *changes += 1;
        let changes = *changes;
        if changes == MOST_CHANGES + 1 {
            (self.log)(&format!(
                "{} comes out different each time, so jobs have worked on different versions of its data; \
                 a larger --budget may let one version last",
                self.name_of(what)
            ));
        }
        changes <= MOST_CHANGES
    }

    /// Gives the tasks whose results follow from that of `task` itself.
    fn dependents(&self, task: usize) -> impl Iterator<Item = usize> + use<'_> {
        let tasks = &self.workflow.tasks;
        let follows =
            move |child: &usize| !tasks[*child].is_extraction() || tasks[*child].parents == [task];
        tasks[task].children.iter().copied().filter(follows)
    }

    /// Takes back those of `open` that are done, and all that follows from them. One that is running is
    /// turned down when it ends.
    fn reopen(&mut self, mut open: Vec<usize>, cause: &str) -> Result<(), Error> {
        let (workflow, mut tasks, mut jobs) = (self.workflow, 0, 0);
        while let Some(task) = open.pop() {
            if self.prints.results[task].take().is_some() {
                self.flow.reopen(task);
                workflow.tasks[task].outputs().for_each(|item| self.discard(item));
                open.extend(self.dependents(task));
                tasks += 1;
                jobs += usize::from(workflow.tasks[task].is_job());
            }
        }
        if tasks == 0 {
            return Ok(());
        }
        self.recall_unstarted();
        (self.log)(&format!(
            "{cause} has come out different this time, so what followed from it is done again ({})",
            counted(jobs as u64, "job")
        ));
        let jobs_done = self.journal.history.jobs_done.saturating_sub(jobs);
        Ok(self.journal.add(Entry::Reopened { jobs_done })?)
    }
}

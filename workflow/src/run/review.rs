//! Holds a workflow against its journal: which tasks are still done, and why the others must run.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures::StreamExt;
use restage_base::{Error, blocking, printable};
use restage_transfer::Engine;

use super::deliveries::{self, Claims, Delivery};
use super::fingerprint::{Fingerprint, Fingerprinter};
use super::journal::{Entry, History, Record, WorkKind};
use super::sources::{self, Finding};
use crate::graph::Workflow;
use crate::hash::Hash;
use crate::task::manifest::{MANIFEST, Manifest};
use crate::task::spec::Folders;

/// Why a task must run. Tasks, programs and volumes go by their numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    NotDone,
    Command,
    Script(usize),
    Mounts,
    Source(usize),
    /// This parent runs.
    Parent(usize),
    /// Its parents are others, or have other results.
    Upstream,
    /// This file of an extract is no longer at its destination.
    Missing(String),
    /// It is done, but this task needs the volume that it has made, which is gone.
    Needed {
        volume: usize,
        by: usize,
    },
}

pub(super) struct Review {
    pub prints: Fingerprinter,
    /// A task that is done has none.
    pub reasons: Vec<Option<Reason>>,
    /// Each serial that is out, and still does what the workflow asks for, has this work in it.
    pub kept: HashMap<u64, WorkKind>,
    pub claims: Claims,
    /// Each of these sentences tells of something that could not be checked.
    pub doubts: Vec<String>,
    /// These say what has been learned of the sources.
    pub entries: Vec<Entry>,
    deliveries: HashMap<String, Arc<Delivery>>,
    changed_sources: HashSet<usize>,
}

impl Review {
    /// Asks the servers of the sources and destinations of tasks that are done, and changes nothing. A
    /// source without a size gets the one that is found.
    pub(super) async fn make(
        workflow: &mut Workflow,
        history: &History,
        record: &std::path::Path,
        engine: &Engine,
    ) -> Result<Self, Error> {
        let mut review = Self {
            prints: Fingerprinter::new(workflow),
            reasons: vec![Some(Reason::NotDone); workflow.tasks.len()],
            kept: HashMap::new(),
            claims: Claims::default(),
            doubts: Vec::new(),
            entries: Vec::new(),
            deliveries: HashMap::new(),
            changed_sources: HashSet::new(),
        };
        if history.beginning.is_some() {
            review.check_sources(workflow, history, engine).await;
            review.compare(workflow, history);
            review.check_deliveries(workflow, history, Delivery::read_all(record)?, engine).await;
            review.match_started(workflow, history);
        }
        Ok(review)
    }

    async fn check_sources(&mut self, workflow: &mut Workflow, history: &History, engine: &Engine) {
        let started: HashSet<_> =
            history.out.values().filter_map(|out| Some(&out.start.as_ref()?.name)).collect();
        let has_run = |task: &usize| {
            let name = &workflow.tasks[*task].name;
            history.records.contains_key(name) || started.contains(name)
        };
        let mut used = Vec::new();
        for (at, volume) in workflow.volumes.iter().enumerate() {
            let known = history.sources.get(&self.prints.source_keys[at]);
            if let (Some(transfer), Some(known)) = (&volume.source, known) {
                self.prints.editions[at] = Some(known.edition);
                if workflow.items[volume.items[0]].users.iter().any(has_run) {
                    used.push(async move {
                        (at, *known, sources::check(engine, transfer, *known).await)
                    });
                }
            }
        }
        let findings: Vec<_> = futures::stream::iter(used).buffered(16).collect().await;
        for (at, known, finding) in findings {
            let (key, volume) = (self.prints.source_keys[at], &mut workflow.volumes[at]);
            match finding {
                Finding::Changed => {
                    self.changed_sources.insert(at);
                    continue;
                }
                Finding::Same(state) if state.inventory == known.inventory => {}
                Finding::Same(state) => self.entries.push(Entry::Source { key, state }),
                Finding::Alike => self.doubts.push(format!(
                    "source {} is taken as unchanged by its sizes and times, as its server tells no more",
                    volume.name
                )),
                Finding::Gone(reason) => self.doubts.push(format!("source {} is gone, and its jobs stay done: {reason}", volume.name)),
Finding::Unknown(reason) => self.doubts.push(format!(
                    "source {} could not be checked, so its jobs stay done: {reason}",
                    volume.name
                )),
            }
            if volume.source.as_ref().is_some_and(|transfer| !transfer.unpacks()) {
                volume.size = volume.size.or(known.inventory.and_then(|inventory| inventory.bytes));
            }
        }
    }

    /// Tells why `task` would not get `earlier` now.
    fn difference(
        &self,
        workflow: &Workflow,
        index: usize,
        earlier: &Fingerprint,
    ) -> Option<Reason> {
        let (task, now) = (&workflow.tasks[index], self.prints.of(workflow, index));
        let mut volumes = task.mounts.iter().map(|mount| mount.volume);
        let changed = volumes.clone().find(|volume| self.changed_sources.contains(volume));
        if now.command != earlier.command {
            Some(Reason::Command)
        } else if now.script != earlier.script {
            task.text().map(Reason::Script)
        } else if now.mounts != earlier.mounts {
            Some(Reason::Mounts)
        } else if changed.is_some() || now.sources != earlier.sources {
            let first = volumes.find(|volume| workflow.volumes[*volume].source.is_some());
            Some(changed.or(first).map_or(Reason::Mounts, Reason::Source))
        } else {
            self.parent_that_runs(workflow, index)
                .or((now.upstream != earlier.upstream).then_some(Reason::Upstream))
        }
    }

    fn parent_that_runs(&self, workflow: &Workflow, task: usize) -> Option<Reason> {
        let parents = &workflow.tasks[task].parents;
        let parent = *parents.iter().find(|parent| self.prints.results[**parent].is_none())?;
        if workflow.tasks[parent].is_barrier() {
            self.reasons[parent].clone()
        } else {
            Some(Reason::Parent(parent))
        }
    }

    fn compare(&mut self, workflow: &Workflow, history: &History) {
        for &index in &workflow.order {
            let task = &workflow.tasks[index];
            let (reason, result) = match history.records.get(&task.name) {
                _ if task.is_barrier() => {
                    (self.parent_that_runs(workflow, index), self.prints.upstream(task))
                }
                Some(record) => {
                    (self.difference(workflow, index, &record.fingerprint), record.result)
                }
                None => continue,
            };
            self.prints.results[index] = reason.is_none().then_some(result);
            self.reasons[index] = reason;
        }
    }

    async fn check_deliveries(
        &mut self,
        workflow: &Workflow,
        history: &History,
        all: HashMap<String, Delivery>,
        engine: &Engine,
    ) {
        let overwritten = &deliveries::overwritten(&all);
        let done = extractions(workflow).filter(|(task, _)| self.reasons[*task].is_none());
        let looks = done.filter_map(|(task, volume)| Some((task, volume, all.get(volume)?))).map(
            async |(task, volume, delivery)| match overwritten.get(volume) {
                Some(path) => (task, Ok(Some(path.clone()))),
                None if history.records[&workflow.tasks[task].name].is_unseen => (task, Ok(None)),
                None => (task, delivery.find_missing(engine).await),
            },
        );
        let findings: Vec<_> = futures::stream::iter(looks).buffered(8).collect().await;
        for (task, finding) in findings {
            match finding {
                Ok(None) => {}
                Ok(Some(path)) => {
                    (self.reasons[task], self.prints.results[task]) =
                        (Some(Reason::Missing(path)), None)
                }
                Err(reason) => self.doubts.push(format!(
                    "the results of {} could not be checked, and are taken to be there: {reason}",
                    workflow.tasks[task].name
                )),
            }
        }
        self.deliveries =
            all.into_iter().map(|(volume, delivery)| (volume, delivery.into())).collect();
    }

    fn match_started(&mut self, workflow: &Workflow, history: &History) {
        let tasks: HashMap<_, _> =
            workflow.tasks.iter().enumerate().map(|(at, task)| (&task.name, at)).collect();
        let sources: HashMap<_, _> =
            self.prints.source_keys.iter().zip(&workflow.volumes).collect();
        for (&serial, out) in &history.out {
            let work = match (out.what, &out.start) {
                (WorkKind::Worker, _) => Some(WorkKind::Worker),
                (WorkKind::Fetch(_), Some(start)) => {
                    sources.get(&start.stamp).map(|volume| WorkKind::Fetch(volume.items[0]))
                }
                (WorkKind::Task(_), Some(start)) => {
                    let Some((&task, earlier)) = tasks.get(&start.name).zip(start.fingerprint)
                    else {
                        continue;
                    };
                    match self.difference(workflow, task, &earlier) {
                        None => Some(WorkKind::Task(task)),
                        reason => {
                            // This says more than that it is not done.
                            self.reasons[task] = self.reasons[task].take().and(reason);
                            None
                        }
                    }
                }
                (_, None) => None,
            };
            self.kept.extend(work.map(|work| (serial, work)));
        }
        let running = self.running();
        for (task, volume) in extractions(workflow) {
            let has_claims = self.reasons[task].is_none() || running.contains(&task);
            if let Some(delivery) = self.deliveries.get(volume).filter(|_| has_claims) {
                self.claims.add(task, delivery);
            }
        }
    }

    fn running(&self) -> HashSet<usize> {
        self.kept
            .values()
            .filter_map(|work| if let WorkKind::Task(task) = work { Some(*task) } else { None })
            .collect()
    }

    pub(super) fn jobs_done(&self, workflow: &Workflow) -> usize {
        workflow
            .tasks
            .iter()
            .zip(&self.prints.results)
            .filter(|(task, result)| task.is_job() && result.is_some())
            .count()
    }

    /// Adds the jobs that must run again only because a volume is gone, and gives all that will start, in
    /// order. A volume whose extracts have all of it is not gone. With a `budget`, it is copied back now.
    pub(super) async fn due(
        &self,
        workflow: &Workflow,
        history: &History,
        folders: &Folders,
        mut budget: Option<u64>,
    ) -> Vec<(usize, Reason)> {
        let (mut reasons, running) = (self.reasons.clone(), self.running());
        let mut at_hand = HashSet::new();
        for &task in workflow.order.iter().rev() {
            if reasons[task].is_none() || running.contains(&task) {
                continue;
            }
            for item in workflow.tasks[task].inputs() {
                let Some(maker) =
                    workflow.items[item].maker.filter(|maker| reasons[*maker].is_none())
                else {
                    continue;
                };
                let record = &history.records[&workflow.tasks[maker].name];
                if at_hand.contains(&item)
                    || self.is_at_hand(workflow, (item, record), folders, &mut budget).await
                {
                    at_hand.insert(item);
                } else {
                    reasons[maker] =
                        Some(Reason::Needed { volume: workflow.items[item].volume, by: task });
                }
            }
        }
        let starts = workflow
            .order
            .iter()
            .filter(|task| !workflow.tasks[**task].is_barrier() && !running.contains(task));
        starts.filter_map(|task| Some((*task, reasons[*task].take()?))).collect()
    }

    async fn is_at_hand(
        &self,
        workflow: &Workflow,
        (item, record): (usize, &Record),
        folders: &Folders,
        budget: &mut Option<u64>,
    ) -> bool {
        let (name, content) = (workflow.item_name(item), recorded_content(workflow, record, item));
        let replica = folders.replica(&name);
        let is_kept = [&folders.item(&name), &replica].into_iter().any(|folder| {
            Manifest::read(&folder.join(MANIFEST))
                .is_ok_and(|(manifest, _)| content.is_none_or(|own| own == manifest.content()))
        });
        let delivery = self.deliveries.get(&workflow.volume_of(item).name).cloned();
        let has_room = budget.is_none_or(|room| room >= workflow.size(item));
        let is_at_hand = match delivery.zip(content) {
            Some((delivery, content)) if !is_kept && has_room => {
                let into = budget.map(|_| replica);
                blocking(move || delivery.restore(content, into.as_deref())).await
            }
            _ => is_kept,
        };
        *budget = budget
            .map(|room| room.saturating_sub(if is_at_hand { workflow.size(item) } else { 0 }));
        is_at_hand
    }
}

/// Gives each extraction with the name of its volume.
fn extractions(workflow: &Workflow) -> impl Iterator<Item = (usize, &str)> {
    let tasks = workflow.tasks.iter().enumerate().filter(|(_, task)| task.is_extraction());
    tasks.map(|(at, task)| (at, &*workflow.volumes[task.mounts[0].volume].name))
}

/// Gives the digest that `item` had when the job of this `record` made it.
pub(super) fn recorded_content(workflow: &Workflow, record: &Record, item: usize) -> Option<Hash> {
    let maker = &workflow.tasks[workflow.items[item].maker?];
    // The order of a job's mounts is no part of its fingerprint, so they go by their volumes' names.
    let mut outputs: Vec<_> = maker.outputs().collect();
    outputs.sort_by_key(|output| &workflow.volume_of(*output).name);
    record.contents.get(outputs.iter().position(|output| *output == item)?).copied()
}

impl Reason {
    /// Completes the sentence "It runs because".
    pub(super) fn describe(&self, workflow: &Workflow, task: usize) -> String {
        let name = |task: &usize| &workflow.tasks[*task].name;
        match self {
            Self::NotDone => "it has not been done yet".into(),
            Self::Command if workflow.tasks[task].is_job() => "its command has changed".into(),
            Self::Command => "its extract lines have changed".into(),
            Self::Script(program) => {
                let file = workflow.programs[*program].path.file_name().unwrap_or_default();
                format!("{} has changed", printable(file))
            }
            Self::Mounts => {
                "its mounts, or the addresses or keys of its sources, have changed".into()
            }
            Self::Source(volume) => {
                format!("source {} has changed", workflow.volumes[*volume].name)
            }
            Self::Parent(parent) => format!("{} runs before it", name(parent)),
            Self::Upstream => "its parents, or their results, have changed".into(),
            Self::Missing(path) => format!("its result at {path} is gone"),
            Self::Needed { volume, by } => {
                format!(
                    "{} needs volume {}, which is gone",
                    name(by),
                    workflow.volumes[*volume].name
                )
            }
        }
    }
}

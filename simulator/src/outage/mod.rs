//! Replays a workload while I/O nodes fail.
//!
//! A job's input is on scratch from its submission to its end. A job is *affected* if one of its
//! OSTs is lost in that time. Whatever of that time it does not spend computing is its wait.

mod blocked;
mod daemon;
mod storage;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use serde::Serialize;

use self::blocked::Blocked;
use self::daemon::{Case, Repairs};
use self::storage::{File, Storage};
use crate::Seconds;
use crate::cluster::{Allocation, Cluster, Place};
use crate::event_queue::{EventId, EventQueue};
use crate::failures::Outages;
use crate::workload::Workload;

/// A job that is longer than the time between its failures would start again for ever.
const MOST_RESTARTS: u32 = 100;

/// A way of meeting storage failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// Nothing fails.
    Ideal,
    /// An affected job goes to the back of the queue, and waits until its owner has staged all of
    /// its input again or the node is back.
    Requeue,
    /// restage holds the job and repairs its input.
    Recover,
}

impl Mode {
    /// Gives its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ideal => "ideal",
            Self::Requeue => "requeue",
            Self::Recover => "recover",
        }
    }
}

#[derive(Default)]
pub(crate) struct Outcome {
    pub waits: Vec<u32>,
    pub affected: Vec<usize>,
    pub failures: u64,
    /// Runs that were cut short.
    pub restarts: u64,
    pub given_up: u64,
    pub lost_node_hours: f64,
    pub bytes_fetched: f64,
}

enum Event {
    Submit(usize),
    End(usize),
    Down { node: usize, up: Seconds },
    Up(usize),
    Restaged(usize),
    Pass(usize),
    Repaired(usize),
    TimedOut(usize),
    Resubmitted(usize),
}

/// A job that is submitted and has not ended.
struct Job {
    file: File,
    place: Place,
    run: Option<Box<Run>>,
    /// Spent on runs that were cut short.
    computed: Seconds,
    restarts: u32,
    is_affected: bool,
}

struct Run {
    allocation: Allocation,
    /// Later than the real start by the time that it has stood still.
    start: Seconds,
    end: EventId,
    stalled_since: Option<Seconds>,
}

struct Replay<'a> {
    workload: &'a Workload<'a>,
    mode: Mode,
    now: Seconds,
    events: EventQueue<Event>,
    cluster: Cluster,
    storage: Storage<'a>,
    outages: Vec<Outages<'a>>,
    jobs: BTreeMap<usize, Job>,
    unfinished: usize,
    /// Without restage, these jobs wait for their OSTs, or for the arrival of a new copy.
    restaging: BTreeMap<usize, Option<EventId>>,
    /// With restage, the daemon attends to these jobs.
    cases: BTreeMap<usize, Case>,
    blocked: BTreeMap<usize, Blocked>,
    repairs: Repairs,
    outcome: Outcome,
}

pub(crate) fn replay(workload: &Workload<'_>, mode: Mode, stripes: u32) -> Outcome {
    let (model, count) = (workload.model, workload.trace.jobs.len());
    let start = workload.trace.jobs[0].submit;
    let nodes = if mode == Mode::Ideal { 0 } else { model.io_nodes as usize };
    let mut replay = Replay {
        workload,
        mode,
        now: start,
        events: EventQueue::new(),
        cluster: Cluster::new(workload.trace.processors),
        storage: Storage::new(model, stripes),
        outages: (0..nodes)
            .map(|node| model.failures.of_node(node, start, workload.seed))
            .collect(),
        jobs: BTreeMap::new(),
        unfinished: count,
        restaging: BTreeMap::new(),
        cases: BTreeMap::new(),
        blocked: BTreeMap::new(),
        repairs: Repairs::default(),
        outcome: Outcome { waits: vec![0; count], ..Outcome::default() },
    };
    (0..nodes).for_each(|node| replay.plan_outage(node));
    replay.events.plan(start, Event::Submit(0));
    while replay.unfinished > 0 {
        let now = replay.events.next_time().expect("each job waits for something that will happen");
        replay.now = now;
        while let Some(event) = replay.events.take_due(now) {
            replay.handle(event);
        }
        replay.start_repairs();
        replay.start_jobs();
    }
    replay.outcome
}

impl Replay<'_> {
    fn handle(&mut self, event: Event) {
        match event {
            Event::Submit(id) => self.submit(id),
            Event::End(id) => {
                self.stop(id);
                self.retire(id);
            }
            Event::Down { node, up } => self.lose(node, up),
            Event::Up(node) => self.regain(node),
            Event::Restaged(id) => self.restaged(id),
            Event::Pass(id) => self.pass(id),
            Event::Repaired(id) => self.repaired(id),
            Event::TimedOut(id) => self.time_out(id),
            Event::Resubmitted(id) => self.unblock(id),
        }
    }

    fn job(&mut self, id: usize) -> &mut Job {
        self.jobs.get_mut(&id).expect("a job's events are called off when it ends")
    }

    fn is_damaged(&self, id: usize) -> bool {
        self.storage.is_damaged(&self.jobs[&id].file)
    }

    fn submit(&mut self, id: usize) {
        if let Some(next) = self.workload.submit(id + 1) {
            self.events.plan(next, Event::Submit(id + 1));
        }
        let data = self.workload.data(id);
        let (file, place) =
            (self.storage.create(data.input, data.first_ost), self.cluster.submit(id));
        let job = Job { file, place, run: None, computed: 0, restarts: 0, is_affected: false };
        self.jobs.insert(id, job);
        if self.is_damaged(id) { self.affect(id) } else { self.release(id) }
    }

    fn release(&mut self, id: usize) {
        self.cluster.release(self.jobs[&id].place, self.workload.shape(id));
    }

    fn start_jobs(&mut self) {
        while let Some((id, allocation)) = self.cluster.start(self.now) {
            let end = self.events.plan(self.now + self.workload.run_time(id), Event::End(id));
            let run = Run { allocation, start: self.now, end, stalled_since: None };
            self.job(id).run = Some(Box::new(run));
        }
    }

    /// Frees a job's processors, and tells for how long it has computed.
    fn stop(&mut self, id: usize) -> Option<Seconds> {
        let run = self.job(id).run.take()?;
        self.events.cancel(run.end);
        self.cluster.end(run.allocation);
        let computed = run.stalled_since.unwrap_or(self.now) - run.start;
        self.job(id).computed += computed;
        Some(computed)
    }

    fn retire(&mut self, id: usize) {
        let submit = self.workload.submit(id).unwrap_or_default();
        let wait = self.now - submit - self.job(id).computed;
        self.outcome.waits[id] = u32::try_from(wait).unwrap_or(u32::MAX);
        self.jobs.remove(&id);
        self.unfinished -= 1;
    }

    /// Sends the job to the back of the queue, held. Gives `false` if it is given up instead.
    fn requeue(&mut self, id: usize) -> bool {
        self.cluster.hold(self.jobs[&id].place);
        if let Some(computed) = self.stop(id) {
            self.outcome.lost_node_hours += self.workload.node_hours(id, computed);
            self.outcome.restarts += 1;
            self.job(id).restarts += 1;
        }
        if self.job(id).restarts == MOST_RESTARTS {
            self.outcome.given_up += 1;
            self.retire(id);
            return false;
        }
        self.job(id).place = self.cluster.submit(id);
        true
    }

    fn plan_outage(&mut self, node: usize) {
        let now = self.now;
        if let Some(outage) = self.outages[node].find(|outage| outage.up > now) {
            self.events.plan(outage.down.max(now), Event::Down { node, up: outage.up });
        }
    }

    fn lose(&mut self, node: usize, up: Seconds) {
        self.events.plan(up, Event::Up(node));
        self.outcome.failures += 1;
        self.storage.set_node(node, false);
        let is_exposed = |id: usize, job: &Job| {
            let is_safe = |run: &Run| {
                self.workload.model.spares_running
                    || (run.stalled_since.is_none()
                        && run.start + self.workload.run_time(id) <= self.now)
            };
            !job.run.as_deref().is_some_and(is_safe)
        };
        let hit = self
            .jobs
            .iter()
            .filter(|(id, job)| self.storage.is_on(&job.file, node) && is_exposed(**id, job));
        let mut hit: Vec<_> = hit.map(|(id, job)| (job.place, *id)).collect();
        hit.sort_unstable();
        hit.into_iter().for_each(|(_, id)| self.affect(id));
    }

    fn affect(&mut self, id: usize) {
        if !std::mem::replace(&mut self.job(id).is_affected, true) {
            self.outcome.affected.push(id);
        }
        if self.mode == Mode::Recover {
            self.open_case(id);
        } else if !self.restaging.contains_key(&id) && self.requeue(id) {
            self.restage(id);
        }
    }

    fn regain(&mut self, node: usize) {
        self.storage.set_node(node, true);
        self.plan_outage(node);
        let troubled = self.restaging.keys().chain(self.cases.keys());
        let whole: Vec<_> = troubled.copied().filter(|id| !self.is_damaged(*id)).collect();
        for id in whole {
            match self.restaging.remove(&id) {
                Some(arrival) => {
                    if let Some(arrival) = arrival {
                        self.events.cancel(arrival);
                    }
                    self.release(id);
                }
                None => self.reprieve(id),
            }
        }
        self.unblock_whole();
    }

    fn restage(&mut self, id: usize) {
        let model = self.workload.model;
        let copied = self.now + model.transfer_time(self.job(id).file.size);
        let arrival = model
            .owner_reaction()
            .map(|delay| self.events.plan(copied + delay, Event::Restaged(id)));
        self.restaging.insert(id, arrival);
    }

    /// With no OST left, the job goes on waiting for its own to come back.
    fn restaged(&mut self, id: usize) {
        if self.storage.healthy.is_empty() {
            return;
        }
        let data = self.workload.data(id);
        self.job(id).file = self.storage.create(data.input, data.first_ost);
        self.outcome.bytes_fetched += data.input as f64;
        self.restaging.remove(&id);
        self.release(id);
    }
}

//! restage's part in a replay. [`decide`] says what to do, with `requeue: true`, and this carries
//! it out. The gate keeps a job from starting before the daemon has held it.

use std::collections::BTreeSet;

use chrono::{DateTime, Utc};
use restage_planner::{Hold, JobFacts};
use restage_recovery::{Action, Condition, JobRecoveryState, Observation, Policy, decide};

use super::{Event, Replay};
use crate::Seconds;
use crate::cluster::Place;
use crate::event_queue::EventId;
use crate::text::whole_seconds;

#[derive(Default)]
pub(super) struct Case {
    memory: Option<JobRecoveryState>,
    hold: Hold,
    /// At most one of these three is set.
    pass: Option<EventId>,
    order: Option<Place>,
    repair: Option<Repair>,
}

struct Repair {
    end: EventId,
    lost: u64,
}

#[derive(Default)]
pub(super) struct Repairs {
    /// The job that will start first is repaired first.
    orders: BTreeSet<(Place, usize)>,
    under_way: usize,
}

impl Replay<'_> {
    fn case(&mut self, id: usize) -> &mut Case {
        self.cases.entry(id).or_default()
    }

    fn clock(&self) -> DateTime<Utc> {
        DateTime::from_timestamp(self.now, 0).unwrap_or(DateTime::<Utc>::MAX_UTC)
    }

    /// One of the job's OSTs has just been lost. A job that runs blocks on it.
    pub(super) fn open_case(&mut self, id: usize) {
        let now = self.now;
        self.cluster.hold(self.jobs[&id].place);
        if let Some(run) = &mut self.job(id).run {
            run.stalled_since.get_or_insert(now);
            let end = run.end;
            self.events.cancel(end);
        }
        if self.case(id).repair.is_some() {
            // The repair starts over, with all that is lost by now.
            self.abandon_repair(id);
            self.order_repair(id);
        } else if self.case(id).order.is_none() {
            self.plan_pass(id, whole_seconds(self.workload.model.recovery.probe_deadline));
        }
    }

    /// The job's OSTs are back.
    pub(super) fn reprieve(&mut self, id: usize) {
        self.abandon_repair(id);
        if let Some(pass) = self.case(id).pass.take() {
            self.events.cancel(pass);
        }
        self.plan_pass(id, 0);
    }

    /// The daemon's first pass after `delay`, unless one is planned.
    fn plan_pass(&mut self, id: usize, delay: Seconds) {
        if self.case(id).pass.is_none() {
            let interval = whole_seconds(self.workload.model.recovery.interval).max(1);
            let time = (self.now + delay + interval - 1).div_euclid(interval) * interval;
            self.case(id).pass = Some(self.events.plan(time, Event::Pass(id)));
        }
    }

    pub(super) fn pass(&mut self, id: usize) {
        let settings = &self.workload.model.recovery;
        let policy =
            Policy { grace: settings.grace, retry_after: settings.retry_after, requeue: true };
        let condition = if self.is_damaged(id) { Condition::Outage } else { Condition::Whole };
        let runs = self.job(id).run.is_some();
        let Case { memory, hold, .. } = *self.case(id);
        self.case(id).pass = None;
        let facts = JobFacts { waits: !runs, runs, hold, ..JobFacts::default() };
        for action in decide(&Observation { facts, condition, memory }, &policy, self.clock()) {
            match action {
                Action::Remember(memory) => self.case(id).memory = Some(memory),
                Action::Hold => self.case(id).hold = Hold::OurKind,
                Action::Release => self.case(id).hold = Hold::Free,
                Action::Repair { .. } => self.order_repair(id),
                Action::Requeue => {
                    self.count_stall(id);
                    self.requeue(id);
                }
                _ => {}
            }
        }
        if condition == Condition::Whole {
            self.close_case(id);
        } else if self.case(id).order.is_none() {
            // The passes until the grace time ends would all decide the same.
            let since = self.case(id).memory.map_or(self.now, |memory| memory.since.timestamp());
            self.plan_pass(id, (since + whole_seconds(policy.grace) - self.now).max(1));
        }
    }

    fn close_case(&mut self, id: usize) {
        let is_free = self.cases.remove(&id).is_some_and(|case| case.hold == Hold::Free);
        match self.jobs.get(&id).map(|job| job.run.is_some()) {
            Some(true) => self.resume(id),
            Some(false) if is_free => self.release(id),
            _ => {}
        }
    }

    /// Counts the time for which a job has kept its nodes without computing.
    fn count_stall(&mut self, id: usize) -> Seconds {
        let since = self.job(id).run.as_ref().and_then(|run| run.stalled_since);
        let stall = since.map_or(0, |since| self.now - since);
        self.outcome.lost_node_hours += self.workload.node_hours(id, stall);
        stall
    }

    /// Its time limit is taken to allow for the stall.
    fn resume(&mut self, id: usize) {
        let stall = self.count_stall(id);
        if let Some(run) = self.jobs.get_mut(&id).and_then(|job| job.run.as_mut()) {
            (run.start, run.stalled_since) = (run.start + stall, None);
            run.end = self.events.plan(run.start + self.workload.run_time(id), Event::End(id));
            self.cluster.prolong(&mut run.allocation, stall);
        }
    }

    fn order_repair(&mut self, id: usize) {
        let place = self.job(id).place;
        self.case(id).order = Some(place);
        self.repairs.orders.insert((place, id));
    }

    fn abandon_repair(&mut self, id: usize) {
        if let Some(place) = self.case(id).order.take() {
            self.repairs.orders.remove(&(place, id));
        }
        if let Some(repair) = self.case(id).repair.take() {
            self.events.cancel(repair.end);
            self.repairs.under_way -= 1;
        }
    }

    /// With no OST left, the orders wait for one.
    pub(super) fn start_repairs(&mut self) {
        let model = self.workload.model;
        while self.repairs.under_way < model.recovery.parallel.get()
            && !self.storage.healthy.is_empty()
            && let Some((_, id)) = self.repairs.orders.pop_first()
        {
            let file = &self.jobs[&id].file;
            let lost = self.storage.lost_bytes(file);
            let end = self
                .events
                .plan(self.now + model.repair_time(file.size, lost), Event::Repaired(id));
            let now = self.clock();
            let case = self.case(id);
            (case.order, case.repair) = (None, Some(Repair { end, lost }));
            case.memory.iter_mut().for_each(|memory| memory.last_repair = Some(now));
            self.repairs.under_way += 1;
        }
    }

    pub(super) fn repaired(&mut self, id: usize) {
        let lost = self.case(id).repair.as_ref().map_or(0, |repair| repair.lost);
        self.abandon_repair(id);
        if let Some(job) = self.jobs.get_mut(&id).filter(|_| !self.storage.healthy.is_empty()) {
            self.storage.repair(&mut job.file);
            self.outcome.bytes_fetched += lost as f64;
        }
        self.pass(id);
    }
}

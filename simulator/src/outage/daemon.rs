//! restage's part in a replay. [`decide`] says what to do, and this carries it out.
//! The gate keeps a job from starting before the daemon has held it.

use std::collections::BTreeSet;

use chrono::{DateTime, Utc};
use restage_planner::{Hold, JobFacts};
use restage_recovery::{Action, Condition, JobRecoveryState, Observation, Policy, decide};

use super::{Event, Replay};
use crate::Seconds;
use crate::cluster::Place;
use crate::event_queue::EventId;
use crate::model::Rescue;
use crate::text::whole_seconds;

#[derive(Default)]
pub(super) struct Case {
    memory: Option<JobRecoveryState>,
    hold: Hold,
    /// At most one of these three is set.
    pass: Option<EventId>,
    order: Option<Urgency>,
    repair: Option<Repair>,
}

/// Running jobs are repaired first, and then the job that will start first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Urgency {
    waits: bool,
    place: Place,
}

struct Repair {
    end: EventId,
    lost: u64,
}

#[derive(Default)]
pub(super) struct Repairs {
    orders: BTreeSet<(Urgency, usize)>,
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
        self.cluster.hold(self.jobs[&id].place);
        self.stall(id);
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
        let model = self.workload.model;
        let runs = self.job(id).run.is_some();
        let grace = match model.rescue() {
            Rescue::InPlace if runs => model.recovery.grace.max(model.operator_delay),
            _ => model.recovery.grace,
        };
        let requeue = model.rescue() == Rescue::Requeue;
        let policy = Policy { grace, retry_after: model.recovery.retry_after, requeue };
        let condition = if self.is_damaged(id) { Condition::Outage } else { Condition::Whole };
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
        if self.cases.remove(&id).is_some_and(|case| case.hold == Hold::Free) {
            self.go_on(id);
        }
    }

    /// The job has stopped running, so the daemon no longer leaves its input to an operator.
    pub(super) fn review_case(&mut self, id: usize) {
        if let Some(pass) = self.cases.get_mut(&id).and_then(|case| case.pass.take()) {
            self.events.cancel(pass);
            self.plan_pass(id, 0);
        }
    }

    /// The job has been given up.
    pub(super) fn drop_case(&mut self, id: usize) {
        self.abandon_repair(id);
        if let Some(pass) = self.cases.remove(&id).and_then(|case| case.pass) {
            self.events.cancel(pass);
        }
    }

    fn order_repair(&mut self, id: usize) {
        let job = self.job(id);
        let urgency = Urgency { waits: job.run.is_none(), place: job.place };
        self.case(id).order = Some(urgency);
        self.repairs.orders.insert((urgency, id));
    }

    fn abandon_repair(&mut self, id: usize) {
        if let Some(urgency) = self.case(id).order.take() {
            self.repairs.orders.remove(&(urgency, id));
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

//! Running jobs that a repair does not help.
//!
//! An ordinary repair gives the input's name to a new file, and the job has the old one open. It
//! stays blocked on its nodes until that file's OSTs are back, or until its time limit ends it.

use super::storage::File;
use super::{Event, Replay};
use crate::Seconds;
use crate::event_queue::EventId;
use crate::model::Rescue;
use crate::text::whole_seconds;

/// A job that waits for the OSTs of the file that it had open.
pub(super) struct Blocked {
    file: File,
    /// Its time limit has ended it, and its owner submits it again with this event.
    resubmission: Option<EventId>,
}

impl Replay<'_> {
    /// Stops the clock of a job that runs, as one of its OSTs has just been lost.
    pub(super) fn stall(&mut self, id: usize) {
        let (now, model) = (self.now, self.workload.model);
        let Some(job) = self.jobs.get_mut(&id) else { return };
        let Some(run) = job.run.as_mut().filter(|run| run.stalled_since.is_none()) else { return };
        run.stalled_since = Some(now);
        self.events.cancel(run.end);
        let limit = run.allocation.until.max(now);
        // Many logs have no time limits, so a limit is taken to allow for a repair's few minutes.
        let can_time_out = match model.rescue() {
            Rescue::None => true,
            Rescue::Requeue => false,
            Rescue::InPlace => limit < now + whole_seconds(model.operator_delay),
        };
        if can_time_out {
            run.end = self.events.plan(limit, Event::TimedOut(id));
        }
        if model.rescue() == Rescue::None {
            self.blocked.insert(id, Blocked { file: job.file.clone(), resubmission: None });
        }
    }

    /// The job loses its work. It may start again once its owner has acted or its OSTs are back,
    /// as it may without restage.
    pub(super) fn time_out(&mut self, id: usize) {
        let earlier = self.blocked.remove(&id).map(|blocked| blocked.file);
        let file = earlier.unwrap_or_else(|| self.job(id).file.clone());
        self.count_stall(id);
        if !self.requeue(id) {
            return self.drop_case(id);
        }
        self.review_case(id);
        if self.storage.is_damaged(&file) {
            let delay = self.workload.model.owner_reaction();
            let resubmission =
                delay.map(|delay| self.events.plan(self.now + delay, Event::Resubmitted(id)));
            self.blocked.insert(id, Blocked { file, resubmission });
        } else {
            self.go_on(id);
        }
    }

    /// Frees the jobs whose old OSTs are all back.
    pub(super) fn unblock_whole(&mut self) {
        let whole = self.blocked.iter().filter(|(_, job)| !self.storage.is_damaged(&job.file));
        for id in whole.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.unblock(id);
        }
    }

    pub(super) fn unblock(&mut self, id: usize) {
        if let Some(event) = self.blocked.remove(&id).and_then(|job| job.resubmission) {
            self.events.cancel(event);
        }
        self.go_on(id);
    }

    /// Lets the job compute or start, unless it is blocked or the daemon still attends to it.
    pub(super) fn go_on(&mut self, id: usize) {
        if self.blocked.contains_key(&id) || self.cases.contains_key(&id) {
            return;
        }
        match self.jobs.get(&id).map(|job| job.run.is_some()) {
            Some(true) => self.resume(id),
            Some(false) => self.release(id),
            None => {}
        }
    }

    /// Counts the time for which a job has kept its nodes without computing.
    pub(super) fn count_stall(&mut self, id: usize) -> Seconds {
        let since = self.job(id).run.as_ref().and_then(|run| run.stalled_since);
        let stall = since.map_or(0, |since| self.now - since);
        self.outcome.lost_node_hours += self.workload.node_hours(id, stall);
        stall
    }

    /// Its time limit is taken to allow for the stall.
    fn resume(&mut self, id: usize) {
        let stall = self.count_stall(id);
        if let Some(run) = self.jobs.get_mut(&id).and_then(|job| job.run.as_mut()) {
            self.events.cancel(run.end);
            (run.start, run.stalled_since) = (run.start + stall, None);
            run.end = self.events.plan(run.start + self.workload.run_time(id), Event::End(id));
            self.cluster.prolong(&mut run.allocation, stall);
        }
    }
}

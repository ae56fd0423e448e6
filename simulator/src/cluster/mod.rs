//! First come, first served, with EASY backfilling: a job may pass others if, by the time limits,
//! it does not delay the head of the queue.

mod backlog;
mod machine;
#[cfg(test)]
mod tests;

use self::backlog::Backlog;
use self::machine::Machine;
use crate::Seconds;

/// What a job asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Shape {
    pub width: u32,
    pub limit: u32,
}

/// A place in the queue. A job keeps it while it is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place(usize);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Allocation {
    width: u32,
    /// The time limit ends the job at this moment.
    pub until: Seconds,
}

pub(crate) struct Cluster {
    machine: Machine,
    backlog: Backlog,
    /// The job at each place.
    jobs: Vec<u32>,
}

impl Cluster {
    pub(crate) fn new(processors: u32) -> Self {
        Self { machine: Machine::new(processors), backlog: Backlog::default(), jobs: Vec::new() }
    }

    /// Puts a job at the back of the queue, held.
    pub(crate) fn submit(&mut self, job: usize) -> Place {
        self.jobs.push(job as u32);
        Place(self.jobs.len() - 1)
    }

    pub(crate) fn release(&mut self, place: Place, shape: Shape) {
        self.backlog.insert(place, shape);
    }

    pub(crate) fn hold(&mut self, place: Place) {
        self.backlog.remove(place);
    }

    /// Gives the next job that starts now.
    pub(crate) fn start(&mut self, now: Seconds) -> Option<(usize, Allocation)> {
        let free = self.machine.free;
        let mut place = self.backlog.first(|job| job.width <= free)?;
        let head = self.backlog.first(|_| true)?;
        if place != head {
            let (reserved, spare) = self.machine.reserve(self.backlog.get(head)?.width, now);
            let is_harmless =
                |job: &Shape| job.width <= spare || now + Seconds::from(job.limit) <= reserved;
            place = self.backlog.first(|job| job.width <= free && is_harmless(job))?;
        }
        let Shape { width, limit } = self.backlog.get(place)?;
        let until = now + Seconds::from(limit);
        self.backlog.remove(place);
        self.machine.take(width, until);
        Some((self.jobs[place.0] as usize, Allocation { width, until }))
    }

    pub(crate) fn end(&mut self, allocation: Allocation) {
        self.machine.give_back(allocation.width, allocation.until);
    }

    /// Moves a running job's time limit.
    pub(crate) fn prolong(&mut self, allocation: &mut Allocation, by: Seconds) {
        self.end(*allocation);
        allocation.until += by;
        self.machine.take(allocation.width, allocation.until);
    }

    /// Tells when the running jobs' time limits leave `width` processors free.
    pub(crate) fn room_at(&mut self, width: u32, now: Seconds) -> Seconds {
        self.machine.reserve(width, now).0
    }
}

//! Replays a workload with four ways of bringing its input and taking its output away.
//!
//! A job's time in the log is when its owner was ready, and it waits from then until it computes.
//! Input takes room on scratch from the start of its transfer, and output from the job's end. Both
//! are removed once the output is away.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use chrono::DateTime;
use restage_planner::internal::FURTHEST_START;
use restage_planner::just_in_time;
use serde::Serialize;

use crate::Seconds;
use crate::cluster::{Allocation, Cluster, Place};
use crate::event_queue::EventQueue;
use crate::text::whole_seconds;
use crate::workload::Workload;

/// A stage-in that is days off is reviewed this many times in what is left, and not every period.
const MOST_REVIEWS: Seconds = 32;

/// A way of bringing a job's input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// The owner copies, and submits afterwards.
    ByHand,
    /// The job's script copies, on the job's nodes.
    InJob,
    /// Data jobs, at once.
    DataQueue,
    /// Data jobs, with `-begin auto`.
    JustInTime,
}

impl Method {
    pub(crate) const ALL: [Self; 4] =
        [Self::ByHand, Self::InJob, Self::DataQueue, Self::JustInTime];

    /// Gives its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::ByHand => "by hand",
            Self::InJob => "inside the job",
            Self::DataQueue => "data queue",
            Self::JustInTime => "just in time",
        }
    }
}

#[derive(Default)]
pub(crate) struct Outcome {
    pub waits: Vec<u32>,
    pub node_hours: f64,
    pub byte_hours: f64,
}

enum Event {
    Ready(usize),
    /// A stage-in that is put off until this time is looked at again.
    Review(usize, Seconds),
    StagedIn(usize),
    End(usize, Allocation),
    StagedOut(usize),
}

struct Replay<'a> {
    workload: &'a Workload<'a>,
    method: Method,
    now: Seconds,
    events: EventQueue<Event>,
    cluster: Cluster,
    /// The jobs that wait for a data job have these places.
    places: BTreeMap<usize, Place>,
    /// Each waiting data job stands as the event that will end it.
    data_queue: VecDeque<Event>,
    free_slots: u32,
    /// Processors times time limits, of the jobs that are submitted and have not started.
    pending_work: u128,
    bytes_on_scratch: u128,
    outcome: Outcome,
}

pub(crate) fn replay(workload: &Workload<'_>, method: Method) -> Outcome {
    let mut replay = Replay {
        workload,
        method,
        now: 0,
        events: EventQueue::new(),
        cluster: Cluster::new(workload.trace.processors),
        places: BTreeMap::new(),
        data_queue: VecDeque::new(),
        free_slots: workload.model.data_slots,
        pending_work: 0,
        bytes_on_scratch: 0,
        outcome: Outcome { waits: vec![0; workload.trace.jobs.len()], ..Outcome::default() },
    };
    replay.events.plan(workload.trace.jobs[0].submit, Event::Ready(0));
    while let Some(now) = replay.events.next_time() {
        let hours = (now - replay.now) as f64 / 3600.0;
        replay.outcome.byte_hours += replay.bytes_on_scratch as f64 * hours;
        replay.now = now;
        while let Some(event) = replay.events.take_due(now) {
            replay.handle(event);
        }
        replay.start_data_jobs();
        replay.start_jobs();
    }
    replay.outcome
}

impl Replay<'_> {
    fn times(&self, id: usize) -> (Seconds, Seconds) {
        let (data, model) = (self.workload.data(id), self.workload.model);
        (model.transfer_time(data.input), model.transfer_time(data.output))
    }

    fn work(&self, id: usize) -> u128 {
        let shape = self.workload.shape(id);
        u128::from(shape.width) * u128::from(shape.limit)
    }

    fn handle(&mut self, event: Event) {
        let delay = whole_seconds(self.workload.model.owner_delay);
        match (event, self.method) {
            (Event::Ready(id), _) => self.ready(id, delay),
            (Event::Review(id, begin), _) => self.review(id, begin),
            (Event::StagedIn(id), _) => {
                let place = self.places.remove(&id).inspect(|_| self.free_slots += 1);
                let place = place.unwrap_or_else(|| self.cluster.submit(id));
                self.cluster.release(place, self.workload.shape(id));
            }
            (Event::End(id, allocation), method) => {
                self.cluster.end(allocation);
                let (data, time) = (self.workload.data(id), self.times(id).1);
                self.bytes_on_scratch += u128::from(data.output);
                match method {
                    Method::ByHand => {
                        self.events.plan(self.now + delay + time, Event::StagedOut(id));
                    }
                    Method::InJob => {
                        self.outcome.byte_hours += data.output as f64 * time as f64 / 3600.0;
                        self.handle(Event::StagedOut(id));
                    }
                    _ => self.data_queue.push_back(Event::StagedOut(id)),
                }
            }
            (Event::StagedOut(id), method) => {
                let data = self.workload.data(id);
                self.bytes_on_scratch -= u128::from(data.input + data.output);
                self.free_slots +=
                    u32::from(matches!(method, Method::DataQueue | Method::JustInTime));
            }
        }
    }

    fn ready(&mut self, id: usize, owner_delay: Seconds) {
        if let Some(next) = self.workload.submit(id + 1) {
            self.events.plan(next, Event::Ready(id + 1));
        }
        let (time_in, time_out) = self.times(id);
        self.pending_work += self.work(id);
        match self.method {
            Method::ByHand => {
                self.bytes_on_scratch += u128::from(self.workload.data(id).input);
                self.events.plan(self.now + time_in + owner_delay, Event::StagedIn(id));
            }
            Method::InJob => {
                let (place, mut shape) = (self.cluster.submit(id), self.workload.shape(id));
                shape.limit += (time_in + time_out) as u32;
                self.cluster.release(place, shape);
            }
            Method::DataQueue | Method::JustInTime => {
                self.places.insert(id, self.cluster.submit(id));
                self.review(
                    id,
                    if self.method == Method::DataQueue { self.now } else { Seconds::MAX },
                );
            }
        }
    }

    /// Reckons as Slurm does for `sbatch --test-only`: when the running jobs leave room, plus the
    /// time that the whole machine would take over the waiting ones.
    fn expected_start(&mut self, id: usize) -> Seconds {
        let queued =
            (self.pending_work - self.work(id)) / u128::from(self.workload.trace.processors);
        self.cluster.room_at(self.workload.shape(id).width, self.now) + queued as Seconds
    }

    /// Like the daemon, it only ever brings a stage-in forward.
    fn review(&mut self, id: usize, mut begin: Seconds) {
        let settings = &self.workload.model.just_in_time;
        if begin > self.now {
            let date = |time| DateTime::from_timestamp(time, 0);
            let start = Some(self.expected_start(id))
                .filter(|start| start - self.now < FURTHEST_START.num_seconds());
            let transfer = Duration::from_secs(self.times(id).0.unsigned_abs());
            let now = date(self.now).unwrap_or_default();
            begin = begin.min(
                just_in_time(start.and_then(date), transfer, settings.margin, now).timestamp(),
            );
        }
        if begin <= self.now {
            self.data_queue.push_back(Event::StagedIn(id));
        } else {
            let period =
                whole_seconds(settings.review).max((begin - self.now) / MOST_REVIEWS).max(1);
            self.events.plan(begin.min(self.now + period), Event::Review(id, begin));
        }
    }

    fn start_data_jobs(&mut self) {
        while self.free_slots > 0
            && let Some(end) = self.data_queue.pop_front()
        {
            self.free_slots -= 1;
            let time = match end {
                Event::StagedIn(id) => {
                    self.bytes_on_scratch += u128::from(self.workload.data(id).input);
                    self.times(id).0
                }
                Event::StagedOut(id) => self.times(id).1,
                _ => 0,
            };
            self.events.plan(self.now + time, end);
        }
    }

    fn start_jobs(&mut self) {
        while let Some((id, allocation)) = self.cluster.start(self.now) {
            self.pending_work -= self.work(id);
            let (mut before, mut after) = (0, 0);
            if self.method == Method::InJob {
                (before, after) = self.times(id);
                self.bytes_on_scratch += u128::from(self.workload.data(id).input);
            }
            let wait = self.now + before - self.workload.submit(id).unwrap_or_default();
            self.outcome.waits[id] = u32::try_from(wait).unwrap_or(u32::MAX);
            let charged = before + self.workload.run_time(id) + after;
            self.outcome.node_hours += self.workload.node_hours(id, charged);
            self.events.plan(self.now + charged, Event::End(id, allocation));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Model, Trace};

    /// Two jobs of 2 h on one node. Each has 100 bytes of input that take 100 s, and 50 of output.
    fn play(method: Method, change: impl FnOnce(&mut Model)) -> (Vec<u32>, f64, f64) {
        let mut model = Model {
            input_size: 100,
            output_size: 50,
            spread: 1.0,
            bandwidth: 1,
            ..Model::default()
        };
        change(&mut model);
        let trace = Trace::of(1, &[(0, 1, 7200), (200, 1, 7200)]);
        let outcome =
            replay(&Workload { trace: &trace, model: &model, load: 1.0, seed: 1 }, method);
        (
            outcome.waits,
            (outcome.node_hours * 3600.0).round(),
            (outcome.byte_hours * 3600.0).round(),
        )
    }

    /// The byte-seconds of both jobs if neither's input waits.
    const LEAST: f64 = 2.0 * (100.0 * 7350.0 + 50.0 * 50.0);

    #[test]
    fn copying_inside_the_job_is_charged_and_delays_the_next() {
        assert_eq!(play(Method::InJob, |_| {}), (vec![100, 7250], 14700.0, LEAST));
    }

    #[test]
    fn input_that_comes_at_once_waits_on_scratch() {
        let expected = (vec![100, 7100], 14400.0, LEAST + 100.0 * 7000.0);
        assert_eq!(play(Method::DataQueue, |_| {}), expected);
        assert_eq!(play(Method::ByHand, |_| {}), expected);
        let slow = play(Method::ByHand, |model| model.owner_delay = Duration::from_secs(60));
        assert_eq!(slow.0, [160, 7160]);
    }

    #[test]
    fn input_that_comes_just_in_time_waits_only_for_the_margin() {
        assert_eq!(
            play(Method::JustInTime, |_| {}),
            (vec![100, 7100], 14400.0, LEAST + 100.0 * 600.0)
        );
    }

    #[test]
    fn data_jobs_wait_for_a_slot() {
        let narrow = |model: &mut Model| (model.data_slots, model.input_size) = (1, 10_000);
        assert_eq!(play(Method::DataQueue, narrow).0, [10_000, 19_800]);
    }
}

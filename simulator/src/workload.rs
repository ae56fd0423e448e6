//! The jobs of a trace at some load, each with the data that chance gives it.

use std::f64::consts::TAU;

use crate::chance::Stream;
use crate::cluster::Shape;
use crate::{Model, Seconds, Trace};

pub(crate) struct Workload<'a> {
    pub trace: &'a Trace,
    pub model: &'a Model,
    pub load: f64,
    pub seed: u64,
}

/// The same in every scenario of a seed.
#[derive(Clone, Copy)]
pub(crate) struct Data {
    pub input: u64,
    pub output: u64,
    pub first_ost: u32,
}

impl Workload<'_> {
    /// Gives the time of a job's submission, or `None` after the last job. A load shortens the
    /// times between submissions.
    pub(crate) fn submit(&self, job: usize) -> Option<Seconds> {
        let first = self.trace.jobs[0].submit;
        Some(first + ((self.trace.jobs.get(job)?.submit - first) as f64 / self.load) as Seconds)
    }

    pub(crate) fn shape(&self, job: usize) -> Shape {
        let job = self.trace.jobs[job];
        Shape { width: job.width, limit: job.limit }
    }

    pub(crate) fn run_time(&self, job: usize) -> Seconds {
        self.trace.jobs[job].time.into()
    }

    pub(crate) fn node_hours(&self, job: usize, time: Seconds) -> f64 {
        f64::from(self.trace.jobs[job].width) / self.trace.processors_per_node * time as f64
            / 3600.0
    }

    pub(crate) fn data(&self, job: usize) -> Data {
        let mut chance = Stream::Job.of(job, self.seed);
        let normal = (-2.0 * (1.0 - chance.f64()).ln()).sqrt() * (TAU * chance.f64()).cos();
        let factor = self.model.spread.powf(normal);
        let scaled = |median: u64| ((median as f64 * factor) as u64).min(1 << 60);
        Data {
            input: scaled(self.model.input_size),
            output: scaled(self.model.output_size),
            first_ost: chance.u32(..self.model.osts),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_have_the_median_and_the_spread_of_the_model() {
        let (trace, model) = (Trace::of(1, &[(0, 1, 1)]), Model::default());
        let workload = Workload { trace: &trace, model: &model, load: 1.0, seed: 1 };
        let mut sizes: Vec<_> = (0..10_000).map(|job| workload.data(job).input).collect();
        sizes.sort_unstable();
        for (rank, factor) in [(1587, 0.25), (5000, 1.0), (8413, 4.0)] {
            let ratio = sizes[rank] as f64 / model.input_size as f64 / factor;
            assert!((0.93..1.07).contains(&ratio), "{rank}: {ratio}");
        }
    }
}

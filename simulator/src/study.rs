//! Runs the scenarios, and sums up their waits.

use restage_base::Error;
use serde::Serialize;

use crate::workload::Workload;
use crate::{Method, Mode, Model, Trace, outage, staging};

/// Replays a trace under a model, in several scenarios.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Study<'a> {
    /// These jobs are replayed.
    pub trace: &'a Trace,
    /// They run on this machine.
    pub model: &'a Model,
    /// Each of these ways of meeting failures is tried.
    pub modes: Vec<Mode>,
    /// Each of these stripe counts is tried.
    pub stripes: Vec<u32>,
    /// Each divides the times between submissions.
    pub loads: Vec<f64>,
    /// All chance follows from this number.
    pub seed: u64,
    /// How many seeds, from `seed` on, are pooled.
    pub rounds: u32,
    /// Leaves out the jobs that wait in none of a round's scenarios.
    pub omits_zero_wait: bool,
}

/// Times are in seconds. Counts and sums are means over the rounds.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Scenario {
    /// Failures were met in this way.
    pub mode: Mode,
    /// Each input had this many stripes.
    pub stripes: u32,
    /// The times between submissions were divided by this.
    pub load: f64,
    /// So many jobs were counted.
    pub jobs: f64,
    /// They waited this many seconds on average.
    pub mean_wait: f64,
    /// Their waits had this standard deviation.
    pub sd_wait: f64,
    /// So many jobs had input on an OST that failed.
    pub affected_jobs: f64,
    /// Those waited this many seconds on average.
    pub affected_mean_wait: Option<f64>,
    /// Their waits had this standard deviation.
    pub affected_sd_wait: Option<f64>,
    /// What the same jobs wait when nothing fails.
    pub affected_ideal_wait: Option<f64>,
    /// So many nodes failed.
    pub failures: f64,
    /// Jobs started again this often.
    pub restarts: f64,
    /// So many jobs were given up.
    pub given_up: f64,
    /// This much work was lost.
    pub lost_node_hours: f64,
    /// So many bytes were fetched again.
    pub bytes_fetched: f64,
}

/// What one way of bringing input costs.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Staging {
    /// Input was brought in this way.
    pub method: Method,
    /// The times between submissions were divided by this.
    pub load: f64,
    /// The jobs were charged this much.
    pub node_hours: f64,
    /// They waited this many seconds on average.
    pub mean_wait: f64,
    /// Their waits had this standard deviation.
    pub sd_wait: f64,
    /// Their input took this much scratch over time.
    pub scratch_byte_hours: f64,
}

/// Exact, so that no order of summing changes a digit.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: u128,
    sum: u128,
    squares: u128,
}

impl Moments {
    fn add(&mut self, waits: impl Iterator<Item = u32>) {
        for wait in waits.map(u128::from) {
            (self.count, self.sum, self.squares) =
                (self.count + 1, self.sum + wait, self.squares + wait * wait);
        }
    }

    fn mean(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum as f64 / self.count as f64)
    }

    fn deviation(self) -> Option<f64> {
        self.mean()
            .map(|mean| (self.squares as f64 / self.count as f64 - mean * mean).max(0.0).sqrt())
    }
}

/// This sums up one scenario's rounds.
#[derive(Default)]
struct Tally {
    all: Moments,
    affected: Moments,
    affected_in_ideal: Moments,
    sums: outage::Outcome,
}

impl Tally {
    fn add(&mut self, outcome: &outage::Outcome, ideal: &[u32], counts: &[bool]) {
        self.all.add((0..counts.len()).filter(|job| counts[*job]).map(|job| outcome.waits[job]));
        let affected = || outcome.affected.iter().copied().filter(|job| counts[*job]);
        self.affected.add(affected().map(|job| outcome.waits[job]));
        self.affected_in_ideal.add(affected().map(|job| ideal[job]));
        self.sums.failures += outcome.failures;
        self.sums.restarts += outcome.restarts;
        self.sums.given_up += outcome.given_up;
        self.sums.lost_node_hours += outcome.lost_node_hours;
        self.sums.bytes_fetched += outcome.bytes_fetched;
    }

    fn scenario(&self, (mode, stripes): (Mode, u32), load: f64, rounds: f64) -> Scenario {
        Scenario {
            mode,
            stripes,
            load,
            jobs: self.all.count as f64 / rounds,
            mean_wait: self.all.mean().unwrap_or(0.0),
            sd_wait: self.all.deviation().unwrap_or(0.0),
            affected_jobs: self.affected.count as f64 / rounds,
            affected_mean_wait: self.affected.mean(),
            affected_sd_wait: self.affected.deviation(),
            affected_ideal_wait: self.affected_in_ideal.mean(),
            failures: self.sums.failures as f64 / rounds,
            restarts: self.sums.restarts as f64 / rounds,
            given_up: self.sums.given_up as f64 / rounds,
            lost_node_hours: self.sums.lost_node_hours / rounds,
            bytes_fetched: self.sums.bytes_fetched / rounds,
        }
    }
}

impl<'a> Study<'a> {
    /// Makes a study with the default scenarios.
    pub fn new(trace: &'a Trace, model: &'a Model) -> Self {
        Self {
            trace,
            model,
            modes: vec![Mode::Ideal, Mode::Requeue, Mode::Recover],
            stripes: [4, 8, 16, 32].into_iter().filter(|count| *count <= model.osts).collect(),
            loads: vec![1.0],
            seed: 1,
            rounds: 1,
            omits_zero_wait: false,
        }
    }

    fn check(&self) -> Result<(), Error> {
        self.model.check()?;
        let osts = self.model.osts;
        if self.stripes.is_empty() || self.stripes.iter().any(|count| !(1..=osts).contains(count)) {
            return Err(Error::Usage(format!("with {osts} OSTs, a file has 1 to {osts} stripes")));
        }
        if self.loads.iter().any(|load| !(0.01..=100.0).contains(load)) {
            return Err(Error::Usage("a load must be 0.01 to 100".into()));
        }
        if self.rounds == 0 {
            return Err(Error::Usage("there must be a round".into()));
        }
        Ok(())
    }

    fn workloads(&self, load: f64) -> impl Iterator<Item = Workload<'_>> {
        (0..self.rounds).map(move |round| Workload {
            trace: self.trace,
            model: self.model,
            load,
            seed: self.seed.wrapping_add(round.into()),
        })
    }

    /// Runs the scenarios, ordered by load, then stripe count, then mode.
    pub fn scenarios(&self) -> Result<Vec<Scenario>, Error> {
        self.check()?;
        let of_count =
            |count: &u32| self.modes.iter().map(|mode| (*mode, *count)).collect::<Vec<_>>();
        let cases: Vec<_> = self.stripes.iter().flat_map(of_count).collect();
        let mut scenarios = Vec::new();
        for &load in &self.loads {
            let mut tallies: Vec<_> = cases.iter().map(|_| Tally::default()).collect();
            let mut ideal = None;
            for workload in self.workloads(load) {
                let ideal =
                    &*ideal.get_or_insert_with(|| outage::replay(&workload, Mode::Ideal, 1));
                let replay = |&(mode, stripes): &(Mode, u32)| {
                    (mode != Mode::Ideal).then(|| outage::replay(&workload, mode, stripes))
                };
                let outcomes: Vec<_> = cases.iter().map(replay).collect();
                let outcomes = || outcomes.iter().map(|outcome| outcome.as_ref().unwrap_or(ideal));
                let counts = |job| !self.omits_zero_wait || outcomes().any(|o| o.waits[job] > 0);
                let counts: Vec<_> = (0..self.trace.jobs.len()).map(counts).collect();
                for (tally, outcome) in tallies.iter_mut().zip(outcomes()) {
                    tally.add(outcome, &ideal.waits, &counts);
                }
            }
            let rounds = f64::from(self.rounds);
            scenarios.extend(
                tallies.iter().zip(&cases).map(|(tally, case)| tally.scenario(*case, load, rounds)),
            );
        }
        Ok(scenarios)
    }

    /// Compares the ways of staging, ordered by load and then method. Nothing fails here, and all
    /// jobs count.
    pub fn stagings(&self) -> Result<Vec<Staging>, Error> {
        self.check()?;
        let staging = |load: f64, method: Method| {
            let (mut waits, mut node_hours, mut byte_hours) = (Moments::default(), 0.0, 0.0);
            for outcome in self.workloads(load).map(|workload| staging::replay(&workload, method)) {
                waits.add(outcome.waits.into_iter());
                node_hours += outcome.node_hours;
                byte_hours += outcome.byte_hours;
            }
            Staging {
                method,
                load,
                node_hours: node_hours / f64::from(self.rounds),
                mean_wait: waits.mean().unwrap_or(0.0),
                sd_wait: waits.deviation().unwrap_or(0.0),
                scratch_byte_hours: byte_hours / f64::from(self.rounds),
            }
        };
        Ok(self
            .loads
            .iter()
            .flat_map(|load| Method::ALL.map(|method| staging(*load, method)))
            .collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_load_and_the_filter_change_the_waits_that_count() {
        let (trace, model) =
            (Trace::of(1, &[(0, 1, 100), (100, 1, 100), (160, 1, 1)]), Model::default());
        let study = Study {
            modes: vec![Mode::Ideal],
            stripes: vec![4],
            loads: vec![1.0, 2.0],
            ..Study::new(&trace, &model)
        };
        let waits = |study: &Study<'_>| -> Vec<_> {
            let all = study.scenarios().unwrap();
            all.iter().map(|s| (s.jobs, s.mean_wait.round(), s.sd_wait.round())).collect()
        };
        assert_eq!(waits(&study), [(3.0, 13.0, 19.0), (3.0, 57.0, 49.0)]);
        let filtered = Study { omits_zero_wait: true, ..study };
        assert_eq!(waits(&filtered), [(1.0, 40.0, 0.0), (2.0, 85.0, 35.0)]);
    }
}

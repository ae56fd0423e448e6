//! Whether a scratch volume is worth a replica: it is if the work that its loss would cost, times
//! the chance of a loss, is no less than the time of the copy. Nothing here does I/O.

use serde::{Deserialize, Serialize};

/// What a copy costs besides its bytes, in bytes.
const OVERHEAD: f64 = (1 << 20) as f64;

/// What the coordinator has measured. The job's own time and size are known only at its end.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ReplicationCost {
    /// The earlier jobs that would run again too take this many seconds.
    pub earlier_work: f64,
    pub chance_of_loss: f64,
    pub seconds_per_byte: f64,
}

impl ReplicationCost {
    pub(crate) fn pays(self, seconds: f64, bytes: u64) -> bool {
        (self.earlier_work + seconds) * self.chance_of_loss
            >= (bytes as f64 + OVERHEAD) * self.seconds_per_byte
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FailureStats {
    jobs: f64,
    job_seconds: f64,
    losses: f64,
    copied: f64,
    copy_seconds: f64,
}

impl FailureStats {
    pub(crate) fn add_job(&mut self, seconds: f64) {
        (self.jobs, self.job_seconds) = (self.jobs + 1.0, self.job_seconds + seconds);
    }

    /// Counts the loss of a job, a worker or a volume.
    pub(crate) fn add_loss(&mut self) {
        self.losses += 1.0;
    }

    pub(crate) fn add_copy(&mut self, bytes: u64, seconds: f64) {
        (self.copied, self.copy_seconds) =
            (self.copied + bytes as f64 + OVERHEAD, self.copy_seconds + seconds);
    }

    /// Whether a copy has been timed. Until then a copy counts as free, so that one is made and
    /// measured.
    pub(crate) fn knows_cost(&self) -> bool {
        self.copied > 0.0
    }

    /// Gives `None` if no replica can pay. A volume is at risk for as long as the next job takes.
    pub(crate) fn replication_cost(&self, earlier_work: f64) -> Option<ReplicationCost> {
        let between_losses = self.job_seconds.max(f64::EPSILON) / self.losses;
        let exposure = self.job_seconds / self.jobs.max(1.0);
        (self.losses > 0.0 || !self.knows_cost()).then(|| ReplicationCost {
            earlier_work,
            chance_of_loss: -(-exposure / between_losses).exp_m1(),
            seconds_per_byte: self.copy_seconds / self.copied.max(1.0),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_one_trial_only_losses_make_a_replica_pay_and_sooner_for_long_work_on_little_data() {
        let mut failure_stats = FailureStats::default();
        assert!(failure_stats.replication_cost(0.0).unwrap().pays(0.0, 1 << 40));
        failure_stats.add_copy(1 << 30, 20.0);
        (0..9).for_each(|_| failure_stats.add_job(60.0));
        assert!(failure_stats.replication_cost(1e9).is_none());
        // Every third minute: 28% of one job's 60 s is less than 20 s, and that of two jobs more.
        (0..3).for_each(|_| failure_stats.add_loss());
        let pays =
            |earlier, bytes| failure_stats.replication_cost(earlier).unwrap().pays(60.0, bytes);
        assert_eq!(
            [pays(0.0, 1 << 30), pays(60.0, 1 << 30), pays(0.0, 1 << 20)],
            [false, true, true]
        );
    }
}

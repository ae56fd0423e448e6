//! How a data job stands with its scheduler: whether it is still wanted, and how much time it has.

use std::time::{Duration, Instant};

use restage_base::time::backoff;
use restage_scheduler::{Backend, JobId, JobInfo, JobState, own_job};

use crate::queue::look::Depth;
use crate::run::identity::Sighting;
use crate::run::state::assess;
use crate::run::{Role, Run};
use crate::user_runs::UserRuns;

/// A job at work asks the scheduler after the first pause, and then ever less often.
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// Slurm lets a requeued job wait for two minutes. A stage-out must notice before the job writes again.
const REQUEUE_PAUSE: Duration = Duration::from_secs(60);
/// A job hands over when a sixth of its time is left, but within these bounds.
const LEAST_MARGIN: Duration = Duration::from_secs(8);
const MOST_MARGIN: Duration = Duration::from_secs(120);

/// Why a data job stops short of success.
#[derive(Clone, Debug)]
pub(super) enum Halt {
    Failed(String),
    /// Its work is not wanted.
    Skipped(String),
    /// The compute job was requeued under a stage-out, and now stands like this.
    Requeued(Box<JobInfo>),
    /// A new job is to go on with its work, `after` a pause.
    GoesOn {
        reason: String,
        after: Duration,
    },
}

impl From<String> for Halt {
    fn from(reason: String) -> Self {
        Self::Failed(reason)
    }
}

/// What the scheduler has said to a data job. It is empty if that has not answered.
#[derive(Default)]
pub(super) struct Standing {
    pub own: Option<JobInfo>,
    pub compute: Option<JobInfo>,
    /// The compute job is over or gone, as surely as this job is there.
    pub is_compute_gone: bool,
}

pub(super) struct Observer<'a> {
    pub user_runs: &'a UserRuns,
    pub run: &'a Run,
    pub role: Role,
    pub job: JobId,
}

impl Observer<'_> {
    /// Whether this process is a job of the run that another has replaced, or that was never recorded.
    pub(super) async fn is_superseded(&self) -> bool {
        let record = &self.run.record;
        let Some(own) =
            own_job().filter(|own| record.scheduler != Backend::Local && !self.job.matches(own))
        else {
            return false;
        };
        let listed = self
            .user_runs
            .connect(&record.scheduler)
            .states(Some(std::slice::from_ref(&own)))
            .await;
        record.earlier_jobs.iter().any(|earlier| earlier.matches(&own))
            || listed.is_ok_and(|queue| queue.values().any(|job| self.run.has_marked(job)))
    }

    async fn look(&self, depth: Depth) -> Standing {
        let sighting = self.user_runs.queue().look_at_one(self.run, depth).await;
        let sighting = sighting.unwrap_or_else(|error| Sighting::in_doubt(error.to_string()));
        let own = sighting.jobs.get(&self.job).cloned();
        let is_compute_gone =
            self.run.record.scheduler != Backend::Local
                && sighting.doubt.is_none()
                && own.as_ref().is_some_and(|own| own.state == JobState::Running)
                && self.run.jobs().compute.as_ref().is_some_and(|job| {
                    sighting.jobs.get(job).is_none_or(|job| job.state.is_over())
                });
        Standing { own, compute: assess(self.run, &sighting).compute, is_compute_gone }
    }

    /// Gives what a job needs to know when it starts. A stage-out may start a moment before the
    /// scheduler shows its compute job as over.
    pub(super) async fn first_look(&self) -> Standing {
        if self.role == Role::In {
            return self.look(Depth::Queue).await;
        }
        let mut standing = self.look(Depth::History).await;
        for looks in 1..=4 {
            if standing.compute.as_ref().is_none_or(|job| job.state != JobState::Running) {
                break;
            }
            tokio::time::sleep(backoff(looks, Duration::from_millis(500), FIRST_PAUSE)).await;
            standing = self.look(Depth::History).await;
        }
        standing
    }

    /// Gives the reason not to go on, if there is one. The job has begun with the `first` answer.
    pub(super) fn objection(&self, first: &Standing, now: &Standing) -> Option<Halt> {
        if self.role == Role::In {
            let reason = "the compute job is gone, so there is nothing to stage in for";
            return now.is_compute_gone.then(|| Halt::Skipped(reason.into()));
        }
        let (then, job) = self.requeueable(first).zip(now.compute.as_ref())?;
        let is_requeued = job.details.is_restarted
            && (!job.state.is_over() || job.details.started != then.details.started);
        is_requeued.then(|| Halt::Requeued(job.clone().into()))
    }

    /// Gives the compute job, if this is a stage-out under which that can start again.
    fn requeueable<'a>(&self, standing: &'a Standing) -> Option<&'a JobInfo> {
        let is_current = self.role != Role::In && self.run.record.compute_result.is_none();
        standing.compute.as_ref().filter(|job| is_current && job.details.may_run_again)
    }

    /// Fails if the compute job has been requeued under this stage-out since the `first` answer.
    pub(super) async fn check_requeue(&self, first: &Standing) -> Result<(), Halt> {
        if self.requeueable(first).is_none() {
            return Ok(());
        }
        self.objection(first, &self.look(Depth::Queue).await).map_or(Ok(()), Err)
    }

    /// Returns when the work is no longer wanted, or when time is running out and another job
    /// `could_go_on`. The scheduler has just given the `first` answer.
    pub(super) async fn watch(&self, first: &Standing, could_go_on: impl Fn() -> bool) -> Halt {
        if self.run.record.scheduler == Backend::Local {
            return std::future::pending().await;
        }
        let time_left = |standing: &Standing| standing.own.as_ref()?.details.time_left;
        let (began, mut end) = (Instant::now(), time_left(first).map(|left| Instant::now() + left));
        let margin = |end: Instant| {
            ((end - began) / 6).clamp(LEAST_MARGIN, MOST_MARGIN).min((end - began) / 2)
        };
        let until_due = |end: Instant| end.saturating_duration_since(Instant::now() + margin(end));
        let mut may_be_requeued = self.requeueable(first).is_some();
        for looks in 1.. {
            let pause = backoff(
                looks,
                FIRST_PAUSE,
                if may_be_requeued { REQUEUE_PAUSE } else { LONGEST_PAUSE },
            );
            // Past that time, a step that ends may yet be the progress that was lacking.
            let due = end
                .map(|end| if until_due(end).is_zero() { margin(end) / 4 } else { until_due(end) });
            tokio::time::sleep(due.map_or(pause, |due| due.max(Duration::from_secs(1)).min(pause)))
                .await;
            let standing = self.look(Depth::Queue).await;
            if let Some(halt) = self.objection(first, &standing) {
                return halt;
            }
            may_be_requeued &= standing.own.is_none() || self.requeueable(&standing).is_some();
            // An operator may have changed the limit.
            end = time_left(&standing).map(|left| Instant::now() + left).or(end);
            if end.is_some_and(|end| until_due(end) < Duration::from_secs(2)) && could_go_on() {
                break;
            }
        }
        out_of_time()
    }

    /// Whether the signal that has come is for the time limit, which Slurm may have lowered since the
    /// last look. PBS deletes what waits for such a job, whatever the job does.
    pub(super) async fn has_timed_out(&self) -> bool {
        matches!(self.run.record.scheduler, Backend::Slurm { .. })
            && self
                .look(Depth::Queue)
                .await
                .own
                .is_some_and(|own| own.details.time_left == Some(Duration::ZERO))
    }
}

pub(super) fn out_of_time() -> Halt {
    Halt::GoesOn { reason: "its time is up".into(), after: Duration::ZERO }
}

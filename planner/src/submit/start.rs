//! When a stage-in that is being submitted may begin: at once, when it is admitted, or just in time.

use chrono::{DateTime, Utc};
use restage_base::{Error, Result};

use super::attempt::Attempt;
use crate::plan::Stage;
use crate::queue::timing;
use crate::run::Run;
use crate::run::demand::Demand;

/// What must be known before any job is queued.
#[derive(Default)]
pub(crate) struct Start {
    pub demand: Option<Demand>,
    /// Once the compute job is queued, Slurm counts it as being in its own way.
    dry_run: Option<DateTime<Utc>>,
}

impl Attempt<'_> {
    /// Fails if the input can never fit.
    pub(super) async fn plan_start(&self, stage: &Stage, has_daemon: bool) -> Result<Start> {
        let (mut start, admission) = (Start::default(), &self.user_runs.settings.admission);
        if admission.is_on() {
            let demand = start.demand.insert(Demand::new(
                self.plan,
                stage,
                &self.estimate,
                &self.user_runs.cache,
            ));
            if let Some(reason) = demand.hopeless(admission).await {
                return Err(Error::Failed(format!("{reason}\nnothing was submitted")));
            }
            demand.awaits_admission = has_daemon;
            if !has_daemon {
                (self.submission.warn)(
                    "the stage-in is not held for the scratch budget, as no daemon is running that would \
                     release it; start `restage daemon`",
                );
            } else if !self.estimate.is_complete && stage.size.is_none() {
                (self.submission.warn)(
                    "not all of the input could be measured for the scratch budget; give -size",
                );
            }
        }
        if stage.is_just_in_time {
            start.dry_run = timing::dry_run(&*self.scheduler, self.request, None).await;
        }
        Ok(start)
    }

    /// Sets the begin time, when all jobs are queued and the stage-in is still held. Tells whether
    /// it is to stay so.
    pub(super) async fn arrange_start(&self, run: &Run, stage: &Stage) -> Result<bool> {
        let tell = |text: &str| {
            if !self.request.job_options().quiet {
                (self.submission.relay)(&format!("restage: {text}"));
            }
        };
        if stage.is_just_in_time {
            let transfer = self.user_runs.queue().transfer_time(stage, &self.estimate);
            tell(
                &self
                    .user_runs
                    .queue()
                    .time_stage_in(&*self.scheduler, run, transfer, self.start.dry_run)
                    .await?,
            );
        }
        let is_held = self.start.demand.as_ref().is_some_and(|demand| demand.awaits_admission);
        if is_held {
            tell("the stage-in is held until the daemon admits it to scratch");
        }
        Ok(is_held)
    }
}

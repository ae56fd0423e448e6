//! What a stage-out is to do, given how the compute job has ended.
//!
//! The scheduler's dependencies say most of it, but they start a job after one that was cancelled
//! in the queue, and PBS takes an array for a success if its last task was one.

use std::slice::from_ref;

use restage_scheduler::{Backend, JobId, JobInfo, Launch, When};

use crate::plan::request::Request;
use crate::plan::{Plan, Stage};
use crate::run::Run;
use crate::script::phase::Phase;
use crate::user_runs::UserRuns;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Occasion {
    Due {
        /// The steps that are due after this end run. `Always` stands for all steps.
        end: When,
        /// Some or all of the job may never have started, so its files may be leftovers.
        is_in_doubt: bool,
    },
    NeverStarted,
    /// All steps need a success.
    TaskFailed,
}

impl UserRuns {
    pub(crate) async fn occasion(
        &self,
        run: &Run,
        plan: &Plan,
        is_after_failure: bool,
    ) -> Occasion {
        let condition = plan.stage(Phase::Out).and_then(Stage::condition);
        let mut end = match condition {
            Some(_) => When::Always,
            None if is_after_failure => When::Failed,
            None => When::Ok,
        };
        // After a retry without the compute job, its owner has asked for the stage-out.
        let record = &run.record;
        let Some(job) = record.jobs.compute.as_ref().filter(|_| record.compute_result.is_none())
        else {
            return Occasion::Due { end, is_in_doubt: false };
        };
        if condition.unwrap_or(end) == When::Ok {
            if !job.as_str().contains("[]")
                || !self.connect(&record.scheduler).tasks_failed(job).await
            {
                return Occasion::Due { end, is_in_doubt: false };
            } else if condition.is_some() {
                return Occasion::TaskFailed;
            }
            end = When::Failed;
        }
        let info = self.last_word_on(job, &record.scheduler).await;
        let tasks = || {
            let request = Request::of_run(run, plan, std::env::vars_os().collect()).ok()?;
            request.indexes().ok().map(<[u64]>::len)
        };
        match info {
            Some(info) if info.launch == Launch::Never && info.has_never_started(tasks()) => {
                Occasion::NeverStarted
            }
            Some(info) if matches!(info.launch, Launch::Never | Launch::Partly) => {
                Occasion::Due { end, is_in_doubt: true }
            }

            None => Occasion::Due {
                end,
                is_in_doubt: self.connect(&record.scheduler).follows_cancelled_jobs(),
            },
            Some(_) => Occasion::Due { end, is_in_doubt: false },
        }
    }

    /// Gives `None` if the scheduler has forgotten the job, or does not answer.
    async fn last_word_on(&self, job: &JobId, backend: &Backend) -> Option<JobInfo> {
        let scheduler = self.connect(backend);
        match scheduler
            .states(Some(from_ref(job)))
            .await
            .ok()
            .and_then(|mut queue| queue.remove(job))
        {
            Some(info) => Some(info),
            None => scheduler.history(from_ref(job)).await.remove(job),
        }
    }
}

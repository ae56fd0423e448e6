//! Cancels a run, or submits again what is left of it.

use restage_lfs_ext::Claim;

use crate::chain::{Attempt, Chain, Parts, Submission};
use crate::error::{Error, Result};
use crate::plan::{Phase, Plan, When, Work};
use crate::request::Request;
use crate::run::Run;
use crate::scheduler::{JobId, JobState};
use crate::site::Site;
use crate::status::{RunState, RunStatus};

impl Site {
    /// Whether there was anything to cancel.
    pub async fn cancel(&self, run: &Run) -> Result<bool> {
        if self.status(run).await?.state.is_over() {
            return Ok(false);
        }
        // Each by its id, as PBS would leave some held. The last first, or an `afterany` job starts.
        let jobs: Vec<JobId> = run.jobs().all().rev().cloned().collect();
        self.connect(&run.record.scheduler).cancel(&jobs).await?;
        run.mark_cancelled()?;
        run.forget_environment();
        Ok(true)
    }

    /// With `only_stage_out`, the results are taken away whatever became of the compute job.
    pub async fn retry(
        &self,
        run: &Run,
        only_stage_out: bool,
        submission: &Submission<'_>,
    ) -> Result<Chain> {
        let label = run.label();
        let claim = Claim::try_take(&run.folder().join("run.json"))?;
        let _claim =
            claim.ok_or_else(|| Error::Failed(format!("{label} is being retried already")))?;
        let earlier = Run::open(run.folder())?;
        let status = self.status(&earlier).await?;
        let old_plan = earlier.plan().map_err(|_| {
            Error::Failed(format!("{label} was never fully submitted: submit it again"))
        })?;
        let computes = !only_stage_out && needs_compute(&status, &old_plan)?;
        if !status.state.is_over() {
            return Err(Error::Failed(format!(
                "{label} is still {}; cancel it first",
                status.state
            )));
        }
        if !computes && old_plan.stage(Phase::Out).is_none() {
            return Err(Error::Failed(format!("{label} has no stage-out")));
        }

        let has_started = status.jobs.iter().any(|job| {
            job.started.is_some() || matches!(job.state, JobState::Done | JobState::Failed)
        });
        let request = Request::of_run(&earlier, &old_plan, std::env::vars_os().collect())?
            .for_retry(!has_started);
        let plan = if computes { self.plan(&request)? } else { old_plan.clone() };
        let keeps_input = computes && input_still_serves(&earlier, &old_plan, &plan);
        let has_input = status.data_job(Phase::In).is_some_and(|job| job.state == JobState::Done);
        let parts = Parts { stage_in: computes && !(keeps_input && has_input), compute: computes };
        let attempt =
            Attempt::prepare(self, &request, &plan, &earlier.record.scheduler, parts, submission)
                .await?;

        let mut run = earlier.clone();
        let record = &mut run.record;
        record.attempt += 1;
        record.submitted = chrono::Utc::now();
        record.compute_result = status.compute_job().filter(|_| !computes).map(|job| job.info());
        record.earlier_jobs.extend(record.jobs.stage_in.take_if(|_| parts.stage_in));
        record.earlier_jobs.extend(record.jobs.compute.take_if(|_| computes));
        record.earlier_jobs.extend(record.jobs.stage_out.take());
        if computes && !keeps_input {
            run.forget_steps(Phase::In)?;
        }
        if computes || status.state == RunState::Done {
            run.forget_steps(Phase::Out)?;
        }
        attempt.submit(run).await.map_err(|(error, is_undone)| {
            if is_undone {
                let _ = earlier.save().and_then(|()| earlier.save_plan(&old_plan));
                earlier.forget_environment();
            }
            error
        })
    }
}

/// Hours of computing are repeated only when it is certain that they are needed.
fn needs_compute(status: &RunStatus, plan: &Plan) -> Result<bool> {
    let label = status.job.as_ref().map_or(&*status.run, JobId::as_str);
    let stage_out = status.data_job(Phase::Out);
    let has_results_left = stage_out.is_some_and(|job| {
        job.state == JobState::Failed || (job.started.is_some() && job.state != JobState::Done)
    });
    let when = plan.stage(Phase::Out).map(|stage| stage.when);
    match status.compute_job().map(|job| job.state) {
        _ if status.state == RunState::Done => {
            Err(Error::Failed(format!("{label} is done: nothing is left to retry")))
        }
        _ if has_results_left => Ok(false),
        Some(JobState::Done) => Ok(false),
        Some(JobState::Unknown) if when != Some(When::Ok) => Err(Error::Failed(format!(
            "the scheduler has forgotten whether {label} succeeded; submit the script again if it did not"
        ))),
        _ => Ok(true),
    }
}

/// Whether what the stage-in has done so far is intact, and right for a compute job with a new id.
fn input_still_serves(run: &Run, old: &Plan, new: &Plan) -> bool {
    let steps =
        |plan: &Plan| plan.stage(Phase::In).map(|stage| serde_json::to_string(&stage.steps).ok());
    let names_job = |work: &Work| matches!(work, Work::Commands(commands) if commands.mentions("JOB") || commands.mentions("ARRAY_ID"));
    steps(old) == steps(new)
        && !new
            .stage(Phase::In)
            .is_some_and(|stage| stage.steps.iter().any(|step| names_job(&step.work)))
        && run
            .inputs()
            .is_ok_and(|mut inputs| inputs.all(|input| input.is_ok_and(|input| input.is_intact())))
}

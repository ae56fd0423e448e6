//! Cancels a run, or submits again what is left of it.

use std::ffi::OsStr;
use std::path::PathBuf;

use restage_base::{Error, IgnoreError, Result, printable};
use restage_lfs_ext::{HintStore, LockFile};
use restage_scheduler::{JobId, JobState, When};

use super::Submitter;
use super::chain::{Attempt, Chain, Parts, Submission};
use crate::plan::request::Request;
use crate::plan::{Plan, Stage, Work, fingerprint};
use crate::run::Run;
use crate::run::edits::KEPT;
use crate::run::status::{RunState, RunStatus};
use crate::script::phase::Phase;

impl Submitter<'_> {
    /// Whether there was anything to cancel.
    pub async fn cancel(&self, run: &Run) -> Result<bool> {
        if self.queue().status(run).await?.state.is_over() {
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
        self.submit_again(run, only_stage_out, false, submission).await
    }

    /// Does as [`retry`](Self::retry) does, but stages input that has changed again instead of
    /// keeping it.
    #[doc(hidden)]
    pub async fn retry_restoring_input(
        &self,
        run: &Run,
        submission: &Submission<'_>,
    ) -> Result<Chain> {
        self.submit_again(run, false, true, submission).await
    }

    async fn submit_again(
        &self,
        run: &Run,
        only_stage_out: bool,
        restores: bool,
        submission: &Submission<'_>,
    ) -> Result<Chain> {
        let label = run.label();
        let claim = LockFile::try_take(&run.folder().join("run.json"))?;
        let _claim =
            claim.ok_or_else(|| Error::Failed(format!("{label} is being retried already")))?;
        let earlier = Run::open(run.folder())?;
        let status = self.queue().status(&earlier).await?;
        let old_plan = earlier.plan().map_err(|_| {
            Error::Failed(format!("{label} was never fully submitted: submit it again"))
        })?;
        let computes = !only_stage_out && needs_compute(&status, earlier.record.when)?;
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
        check_variables(&old_plan, &request, submission)?;
        let plan = if computes { self.plan(&request)? } else { old_plan.clone() };
        let has_same_input = computes && has_same_input(&old_plan, &plan);
        let InputState { edited, has_gaps } = match has_same_input {
            true => InputState::of(&earlier, &HintStore::new(&self.state)),
            false => InputState::default(),
        };
        let keeps_input = has_same_input && !has_gaps && !restores;
        let has_input = status.data_job(Phase::In).is_some_and(|job| job.state == JobState::Done);
        let has_succeeded = status.compute_job().is_some_and(|job| job.state == JobState::Done);
        let parts = Parts {
            stage_in: computes && !(keeps_input && has_input),
            compute: computes,
            is_after_failure: !only_stage_out && !has_succeeded,
        };
        if let Some(first) = edited.first().filter(|_| !restores) {
            let more = (edited.len() > 1).then(|| format!(" and {} more", edited.len() - 1));
            (submission.warn)(&format!("{}{}: {KEPT}", printable(first), more.unwrap_or_default()));
        }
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
        record.earlier_jobs.extend(record.jobs.stage_out_on_failure.take());
        if computes {
            record.when = plan.stage(Phase::Out).and_then(Stage::condition).unwrap_or_default();
        }
        // A job that a failed stage-in has kept from starting has written nothing since the last retry.
        if let Some(report) = earlier.report(Phase::In)?.filter(|_| has_input) {
            record.edit_period = Some(report.updated..record.submitted);
        }
        if restores && computes {
            record.edit_period = None;
            run.forget_kept()?;
        }
        if computes && !keeps_input {
            run.forget_steps(Phase::In)?;
        }
        let has_kept_files = only_stage_out
            && status
                .data_job(Phase::Out)
                .is_some_and(|job| job.state == JobState::Done && !job.warnings.is_empty());
        if computes || status.state == RunState::Done || has_kept_files {
            run.forget_steps(Phase::Out)?;
        }
        attempt.submit(run).await.map_err(|(error, is_undone)| {
            if is_undone {
                earlier.save().and_then(|()| earlier.save_plan(&old_plan)).ignore_error();
                earlier.forget_environment();
            }
            error
        })
    }
}

/// Hours of computing are repeated only when it is certain that they are needed.
fn needs_compute(status: &RunStatus, when: When) -> Result<bool> {
    let label = status.job.as_ref().map_or(&*status.run, JobId::as_str);
    let stage_out = status.data_job(Phase::Out);
    let has_results_left = stage_out.is_some_and(|job| {
        job.state == JobState::Failed
            || (job.started.is_some() && !matches!(job.state, JobState::Done | JobState::Skipped))
    });
    let follows_success = stage_out.is_some() && when == When::Ok;
    match status.compute_job().map(|job| job.state) {
        _ if status.state == RunState::Done => {
            Err(Error::Failed(format!("{label} is done: nothing is left to retry")))
        }
        _ if has_results_left => Ok(false),
        Some(JobState::Done) => Ok(false),
        Some(JobState::Unknown) if !follows_success => Err(Error::Failed(format!(
            "the scheduler has forgotten whether {label} succeeded; submit the script again if it did not"
        ))),
        _ => Ok(true),
    }
}

/// An empty `$RUN` in `rm -rf $SCRATCH/$RUN` would take all of scratch, so a retry needs each
/// variable that the commands have had.
fn check_variables(plan: &Plan, request: &Request, submission: &Submission<'_>) -> Result<()> {
    for (name, earlier) in &plan.command_variables {
        match request.environment().get(OsStr::new(name)) {
            Some(value) if fingerprint(value) == *earlier => {}
            Some(value) if !value.is_empty() => {
                (submission.warn)(&format!(
                    "the commands use {name}, which has another value now than at the submission"
                ));
            }
            _ => {
                return Err(Error::Usage(format!(
                    "the commands use {name}, which was set at the submission and is not now\nhelp: export it again"
                )));
            }
        }
    }
    Ok(())
}

/// What has become of a run's input.
#[derive(Default)]
struct InputState {
    /// The paths to which somebody has written other content.
    edited: Vec<PathBuf>,
    /// Some of it is gone or damaged, or cannot be told.
    has_gaps: bool,
}

impl InputState {
    fn of(run: &Run, store: &HintStore) -> Self {
        let mut state = Self::default();
        let Ok(inputs) = run.inputs() else { return Self { has_gaps: true, ..state } };
        for input in inputs {
            match input {
                Ok(input) if input.is_intact() => {}
                Ok(input) if input.is_edited(store) => state.edited.push(input.path),
                _ => state.has_gaps = true,
            }
        }
        state
    }
}

/// Whether what the stage-in has done so far is right for a compute job with a new id.
fn has_same_input(old: &Plan, new: &Plan) -> bool {
    let steps =
        |plan: &Plan| plan.stage(Phase::In).map(|stage| serde_json::to_string(&stage.steps).ok());
    let names_job = |work: &Work| matches!(work, Work::Commands(commands) if commands.mentions("JOB") || commands.mentions("ARRAY_ID"));
    steps(old) == steps(new)
        && !new
            .stage(Phase::In)
            .is_some_and(|stage| stage.steps.iter().any(|step| names_job(&step.work)))
}

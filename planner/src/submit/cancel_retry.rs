//! Cancels a run, or submits again what is left of it.

use std::ffi::OsStr;
use std::path::PathBuf;

use restage_base::{Error, IgnoreError, OsText, Result, printable};
use restage_lfs_ext::HintStore;
use restage_scheduler::{DependencyList, Dialect, Indexes, JobId, JobState, When};

use super::Submitter;
use super::attempt::{Attempt, Parts};
use super::chain::{Chain, Submission};
use super::failed_tasks::FailedTasks;
use crate::plan::request::Request;
use crate::plan::{Plan, fingerprint};
use crate::queue::look::Depth;
use crate::run::Run;
use crate::run::edits::KEPT;
use crate::run::state::assess;
use crate::run::status::{RunState, RunStatus};
use crate::script::phase::Phase;

/// What a retry is to do besides what is left.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retry {
    /// It takes the results away, whatever became of the compute job, and runs nothing else.
    pub only_stage_out: bool,
    /// It stages input that has changed again, instead of keeping it.
    pub restores_input: bool,
    /// It runs all tasks of an array, and not only those that have failed.
    pub all_tasks: bool,
}

impl Submitter<'_> {
    /// Cancels the jobs that are surely the run's, and tells whether there was anything to cancel.
    pub async fn cancel(&self, run: &Run) -> Result<bool> {
        let run = &Run::open_settled(run.folder()).await?;
        if run.final_status().is_some() {
            return Ok(false);
        }
        let sighting = self.queue().look_at_one(run, Depth::History).await?;
        if let Some(doubt) = sighting.doubt.as_ref().filter(|_| run.outcome().is_none()) {
            return Err(Error::Failed(format!("{} is not cancelled, as {doubt}", run.label())));
        }
        if sighting.doubt.is_some() || assess(run, &sighting).status.state.is_over() {
            return self.queue().status(run).await.map(|_| false);
        }
        // PBS would leave some held, so each is named. The last goes first, or an `afterany` job starts.
        let lives = |id: &&JobId| sighting.jobs.get(id).is_some_and(|job| !job.state.is_over());
        let jobs: Vec<_> =
            run.jobs().all().rev().filter(lives).chain(&sighting.strays).cloned().collect();
        if !jobs.is_empty() {
            self.connect(&run.record.scheduler).cancel(&jobs).await?;
        }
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
        self.retry_with(run, Retry { only_stage_out, ..Retry::default() }, submission).await
    }

    /// Does as [`retry`](Self::retry) does, in the way that `retry` says.
    #[doc(hidden)]
    pub async fn retry_with(
        &self,
        run: &Run,
        retry: Retry,
        submission: &Submission<'_>,
    ) -> Result<Chain> {
        let Retry { only_stage_out, restores_input: restores, all_tasks } = retry;
        let label = run.label();
        let (_lock, earlier) = run
            .lock()?
            .ok_or_else(|| Error::Failed(format!("{label} is being retried already")))?;
        let (status, assessment) =
            self.queue().settle(std::slice::from_ref(&earlier)).await?.remove(0);
        if let Some(reason) = status.reason.as_ref().filter(|_| status.state == RunState::Unknown) {
            return Err(Error::Failed(format!("{label} is not retried, as {reason}")));
        }
        let cluster = self.connect(&earlier.record.scheduler).cluster().await.ok().flatten();
        let is_renamed = |here: &restage_scheduler::ClusterFacts| {
            earlier
                .record
                .cluster
                .as_ref()
                .filter(|own| own.name != here.cluster.name)
                .map(|own| own.name.clone())
        };
        if let Some(name) = cluster.as_ref().and_then(is_renamed) {
            return Err(Error::Failed(format!(
                "{label} was submitted to the cluster {}: retry it there",
                printable(name)
            )));
        }
        let is_outdated = assessment.is_some_and(|assessment| assessment.needs_stage_out);
        let old_plan = earlier.plan().map_err(|_| {
            Error::Failed(format!("{label} was never fully submitted: submit it again"))
        })?;
        let is_unseen = earlier.record.judges_array
            && status.compute_job().is_some_and(|job| job.state == JobState::Unknown);
        let computes =
            !only_stage_out && ((all_tasks && is_unseen) || needs_compute(&status, &earlier)?);
        if !status.state.is_over() {
            return Err(Error::Failed(format!(
                "{label} is still {}; cancel it first",
                status.state
            )));
        }
        if computes && earlier.record.is_made_by_job {
            return Err(Error::Failed(format!(
                "{label} was not submitted through restage: submit it again, or take its results away with `restage retry --stage-out`"
            )));
        }
        if !computes && old_plan.stage(Phase::Out).is_none() {
            return Err(Error::Failed(format!("{label} has no stage-out")));
        }

        let has_started = status.jobs.iter().any(|job| {
            job.started.is_some() || matches!(job.state, JobState::Done | JobState::Failed)
        });
        let request = self.request_again(&earlier, &old_plan, has_started)?;
        check_variables(&old_plan, &request, submission)?;
        let mut plan = if computes { self.plan(&request)? } else { old_plan.clone() };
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
        let failed_tasks = (computes && !all_tasks)
            .then(|| failed_tasks(&earlier, &request, &old_plan, submission))
            .flatten();
        if let Some(failed) = &failed_tasks {
            failed.narrow(&mut plan, parts.stage_in);
        }
        if computes && earlier.record.ticket.is_some() {
            (submission.warn)(
                "of the options that plain sbatch had on its command line, only the common ones are repeated",
            );
        }
        let attempt =
            Attempt::prepare(self, &request, &plan, &earlier.record.scheduler, parts, submission)
                .await?;
        if computes && status.compute_job().is_some_and(|job| job.state == JobState::Unknown) {
            (submission.warn)(
                "the scheduler has forgotten how the compute job ended, so it runs again",
            );
        }
        let is_narrowed = failed_tasks.is_some();
        let attempt = Attempt { failed_tasks, ..attempt };

        let mut run = earlier.clone();
        let record = &mut run.record;
        record.attempt += 1;
        record.submitted = chrono::Utc::now();
        record.compute_result = status.compute_job().filter(|_| !computes).map(|job| job.info());
        record.earlier_jobs.extend(record.jobs.stage_in.take_if(|_| parts.stage_in));
        record.earlier_jobs.extend(record.jobs.compute.take_if(|_| computes));
        record.earlier_jobs.extend(record.jobs.stage_out.take());
        record.earlier_jobs.extend(record.jobs.stage_out_on_failure.take());

        // A job that a failed stage-in has kept from starting has written nothing since the last retry.
        if let Some(report) = earlier.report(Phase::In)?.filter(|_| has_input) {
            record.edit_period = Some(report.updated..record.submitted);
        }
        if restores && computes {
            record.edit_period = None;
            run.forget_kept()?;
        }
        if computes && (!keeps_input || (is_narrowed && parts.stage_in)) {
            run.forget_steps(Phase::In)?;
        }
        let has_kept_files = only_stage_out
            && status
                .data_job(Phase::Out)
                .is_some_and(|job| job.state == JobState::Done && !job.warnings.is_empty());
        if computes || status.state == RunState::Done || has_kept_files || is_outdated {
            run.forget_steps(Phase::Out)?;
        }
        let (submitted_plan, additions) = (earlier.submitted_plan()?, earlier.additions()?);
        let chain = attempt.submit(run).await.map_err(|(error, is_undone)| {
            if is_undone {
                earlier.save().and_then(|()| earlier.save_plan(&submitted_plan)).ignore_error();
                earlier.forget_environment();
            }
            error
        })?;
        // The new job names its own results, and the new plan has what is left of other tasks'.
        for path in additions.iter().filter(|_| computes) {
            std::fs::remove_file(path)?;
        }
        Ok(chain)
    }

    /// Gives the run's request for a retry. If nothing of it `has_started`, it still waits for other
    /// jobs, and follows those that have been retried since.
    fn request_again(&self, run: &Run, plan: &Plan, has_started: bool) -> Result<Request> {
        let request = |run: &Run| Request::of_run(run, plan, std::env::vars_os().collect());
        let first = request(run)?;
        let Some(list) = first.job_options().dependency.clone().filter(|_| !has_started) else {
            return Ok(first.for_retry(!has_started));
        };
        let current = |job: JobId| {
            let is_retried = |other: &Run| {
                other.record.cluster == run.record.cluster
                    && other.record.earlier_jobs.iter().any(|earlier| earlier.matches(&job))
            };
            match self.find(job.as_str()).ok().filter(is_retried) {
                // The scheduler may have forgotten a job that has succeeded. The stage-in waits for its results.
                Some(other) if has_succeeded(&other) => None,
                other => other.and_then(|other| other.record.jobs.compute).or(Some(job)),
            }
        };
        let Some(renewed) = DependencyList(&list).renewed(current) else {
            return Ok(first.for_retry(false));
        };
        let mut run = run.clone();
        if Some(&renewed) != DependencyList(&list).renewed(Some).as_ref() {
            let dialect = run.record.dialect;
            let given = dialect.split(&first.options().cloned().collect::<Vec<_>>()).options;
            let kept = given
                .into_iter()
                .filter(|option| !option.is_dependency())
                .flat_map(|option| option.written);
            let option = if dialect == Dialect::Slurm { "--dependency=" } else { "-Wdepend=" };
            run.record.options =
                kept.chain([format!("{option}{renewed}").into()]).map(OsText).collect();
        }
        Ok(request(&run)?.for_retry(true))
    }
}

/// Whether the records show that the compute job of the run's latest attempt has succeeded.
fn has_succeeded(run: &Run) -> bool {
    let is_delivering = run.record.when == When::Ok
        && !run.record.judges_array
        && run.current_report(Phase::Out).is_some_and(|report| !report.is_skipped);
    is_delivering || run.outcome().is_some_and(|end| end.status.state == RunState::Done)
}

/// Hours of computing are repeated only when it is certain that they are needed.
fn needs_compute(status: &RunStatus, run: &Run) -> Result<bool> {
    let label = status.job.as_ref().map_or(&*status.run, JobId::as_str);
    let stage_out = status.data_job(Phase::Out);
    let has_results_left = stage_out.is_some_and(|job| {
        job.state == JobState::Failed
            || (job.started.is_some() && !matches!(job.state, JobState::Done | JobState::Skipped))
    });
    let follows_success =
        stage_out.is_some() && run.record.when == When::Ok && !run.is_stage_out_withdrawn();
    // PBS starts such a stage-out after an array of which only the last task has succeeded.
    let is_undue = follows_success && run.record.compute_result.is_none();
    match status.compute_job().map(|job| job.state) {
        _ if status.state == RunState::Done => {
            Err(Error::Failed(format!("{label} is done: nothing is left to retry")))
        }
        Some(JobState::Failed) if is_undue => Ok(true),
        _ if has_results_left => Ok(false),
        Some(JobState::Done) => Ok(false),
        Some(JobState::Unknown) if !follows_success => Err(Error::Failed(format!(
            "the scheduler has forgotten whether {label} succeeded; if it did, `restage retry --stage-out` takes its results away, and else submit the script again"
        ))),
        _ => Ok(true),
    }
}

/// Gives the tasks of an array that are to run again, unless that is all of them.
fn failed_tasks(
    run: &Run,
    request: &Request,
    plan: &Plan,
    submission: &Submission<'_>,
) -> Option<FailedTasks> {
    let all = || Some(request.indexes().ok()?.iter().copied().collect::<Indexes>());
    let attempted = run.record.array.clone().or_else(all)?;
    let steps_done =
        run.report(Phase::Out).ok()?.map(|report| report.steps_done).unwrap_or_default();
    FailedTasks::of(request, (&attempted, &run.seen_tasks()), (plan, &steps_done), &submission.warn)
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

    steps(old) == steps(new)
        && !new
            .stage(Phase::In)
            .is_some_and(|stage| stage.steps.iter().any(|step| step.work.names_job()))
}

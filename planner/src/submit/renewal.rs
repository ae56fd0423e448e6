//! Gives a run that is under way a data job in the place of another: one that goes on where time has
//! run out, or a stage-out for a compute job that was requeued after its own had ended.
//!
//! Such a job may start before the record names it. It waits for the record's lock, and does nothing
//! if the record then names another.

use chrono::{DateTime, Utc};
use restage_base::{Error, IgnoreError, OsText, Result};
use restage_scheduler::{Dependencies, Environment, JobId, JobInfo, When, own_job};

use super::Submitter;
use super::data_queue::{DataQueue, Load, stage_outs};
use crate::plan::{Plan, Stage, fingerprint};
use crate::run::status::RunStatus;
use crate::run::{Role, Run};
use crate::script::phase::Phase;

impl Submitter<'_> {
    /// Tells how `runs` stand, as [`reconcile`](crate::QueueView::reconcile) does. Where a compute job
    /// was requeued after its stage-out had ended, it first submits a new stage-out.
    #[doc(hidden)]
    pub async fn follow(&self, runs: &[Run]) -> Result<Vec<RunStatus>> {
        let mut statuses = Vec::new();
        for (run, (mut status, assessment)) in runs.iter().zip(self.queue().settle(runs).await?) {
            if let Some(compute) =
                assessment.filter(|it| it.needs_stage_out).and_then(|it| it.compute)
            {
                match self.stage_out_again(run, &compute).await {
                    Ok(()) => status = self.queue().status(&Run::open(run.folder())?).await?,
                    Err(error) => {
                        status.reason = Some(format!(
                            "the compute job was requeued, and has no stage-out: {error}"
                        ))
                    }
                }
            }
            statuses.push(status);
        }
        Ok(statuses)
    }

    /// Submits the stage-outs anew, behind the compute job that stands as `compute` says.
    pub(crate) async fn stage_out_again(&self, seen: &Run, compute: &JobInfo) -> Result<()> {
        let Some((_lock, mut run)) = seen.lock()?.filter(|(_, run)| run.record == seen.record)
        else {
            return Ok(());
        };
        let plan = run.plan()?;
        let Some((stage, job)) = plan.stage(Phase::Out).zip(run.jobs().compute.clone()) else {
            return Ok(());
        };
        if run.environment().is_err() {
            run.save_environment(&stand_in_environment(&run, &plan)?)?;
        }
        run.forget_steps(Phase::Out)?;
        let (scheduler, options) = (self.connect(&run.record.scheduler), run.compute_options()?);
        let queue = DataQueue::ask(&self.settings.data_jobs, &*scheduler, &options).await;
        let old: Vec<_> = run.jobs().stage_outs().cloned().collect();
        let stage = renewed(&run, stage, stage.begin);
        // To Slurm's dependencies, an array stays failed even if a requeue has mended its task.
        if run.record.array.is_some() {
            run.record.judges_array = true;
            run.record.when = stage.condition().unwrap_or(When::Always);
            run.record.jobs.stage_out_on_failure = None;
        }
        for (role, when) in stage_outs(&stage, run.record.judges_array) {
            // A job that is over may be forgotten at any moment, and then satisfies any dependency.
            let end = if compute.state == restage_scheduler::JobState::Done {
                When::Ok
            } else {
                When::Failed
            };
            *run.record.jobs.slot(role) = None;
            if !compute.state.is_over() || when.is_due_after(end) {
                let after = Vec::from_iter((!compute.state.is_over()).then(|| (when, job.clone())));
                let dependencies = Dependencies { after, ..Dependencies::default() };
                let submitted =
                    queue.submit_stage(&run, role, &stage, Load::default(), &dependencies).await?;
                *run.record.jobs.slot(role) = submitted.id;
            }
        }
        run.record.earlier_jobs.extend(old.iter().cloned());
        run.record.followed_requeue = compute.details.queued;
        run.save()?;
        run.forget_outcome();
        // The caller may be one of two stage-outs, of which the other still waits.
        if let Some(own) = own_job().filter(|own| old.iter().any(|id| id.matches(own))) {
            let others: Vec<_> = old.into_iter().filter(|id| !id.matches(&own)).collect();
            if !others.is_empty() {
                scheduler.cancel(&others).await.ignore_error();
            }
        }
        Ok(())
    }

    /// Submits a job that goes on with the work of the running data job `old`, not before `begin`.
    /// Whatever waits for the old job then waits for the new one.
    pub(crate) async fn hand_over(
        &self,
        run: &Run,
        (role, old): (Role, &JobId),
        begin: Option<DateTime<Utc>>,
    ) -> Result<JobId> {
        let replaced = || Error::Failed("the run has been given other jobs".into());
        let (_lock, mut run) = run.lock()?.ok_or_else(replaced)?;
        if run.record.jobs.slot(role).as_ref() != Some(old) || run.is_cancelled() {
            return Err(replaced());
        }
        let plan = run.plan()?;
        let stage = renewed(&run, plan.stage(role.phase()).ok_or_else(replaced)?, begin);
        let (scheduler, options) = (self.connect(&run.record.scheduler), run.compute_options()?);
        let queue = DataQueue::ask(&self.settings.data_jobs, &*scheduler, &options).await;
        let dependencies =
            Dependencies { after: vec![(When::Always, old.clone())], ..Dependencies::default() };
        let submitted =
            queue.submit_stage(&run, role, &stage, Load::default(), &dependencies).await?;
        let new = submitted.id.ok_or_else(replaced)?;
        *run.record.jobs.slot(role) = Some(new.clone());
        run.record.earlier_jobs.push(old.clone());
        run.save()?;
        scheduler.redirect(old, &new).await?;
        Ok(new)
    }
}

/// Gives `stage` without what its first job has waited for, which the scheduler
/// may have forgotten. Its size has proved no guide to its time.
pub(super) fn renewed(run: &Run, stage: &Stage, begin: Option<DateTime<Utc>>) -> Stage {
    let options = run.record.dialect.split(&stage.scheduler_options()).options;
    let kept = options.into_iter().filter(|option| !option.is_dependency());
    let scheduler_options = kept.flat_map(|option| option.written).map(OsText).collect();
    Stage { begin, size: None, scheduler_options, ..stage.clone() }
}

/// The submitter's variables go when a run is done. This process's own stand in for them, if the
/// commands would see the same values.
fn stand_in_environment(run: &Run, plan: &Plan) -> Result<Environment> {
    let mut environment: Environment = std::env::vars_os().collect();
    environment.extend(run.lasting_environment());
    environment
        .extend(plan.used_variables.iter().map(|(name, value)| (name.0.clone(), value.0.clone())));
    let has_changed = |(name, earlier): &(&String, &String)| {
        environment
            .get(std::ffi::OsStr::new(name))
            .is_none_or(|value| fingerprint(value) != **earlier)
    };
    match plan.command_variables.iter().find(has_changed) {
        Some((name, _)) => Err(Error::Failed(format!(
            "its commands use {name}; export it, and run `restage retry`"
        ))),
        None => Ok(environment),
    }
}

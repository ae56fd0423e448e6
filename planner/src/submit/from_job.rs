//! `restage stage-out`: a running job adds a transfer to its stage-out, and gets one if it has none.

use std::ffi::OsString;
use std::time::Duration;

use restage_base::{Error, IgnoreError, OsText, Result};
use restage_lfs_ext::LockFile;
use restage_lfs_ext::stored::{self, Durability};
use restage_scheduler::{
    Backend, Dependencies, Environment, JobId, JobInfo, OwnJob, Scheduler, When, belongs_to_host,
    own_cluster,
};
use restage_transfer::Transfer;

use super::Submitter;
use super::chain::record;
use super::data_queue::{DataQueue, Load, stage_outs};
use super::renewal::renewed;
use crate::plan::request::Request;
use crate::plan::{Plan, Step, Work, misplaced_key};
use crate::queue::look::Depth;
use crate::run::identity::Sighting;
use crate::run::{Record, Role, Run};
use crate::script::Script;
use crate::script::phase::Phase;

const POLL: Duration = Duration::from_millis(200);
const NO_SCRIPT: &[u8] = b"#!/bin/sh\n";

impl Submitter<'_> {
    /// Has `transfer` carried out after the job in which this process runs. Without `when`, it has the
    /// condition of the script's stage-out.
    #[doc(hidden)]
    pub async fn stage_out_later(&self, transfer: Transfer, when: Option<When>) -> Result<()> {
        if let Some((key, directive)) = misplaced_key(&transfer, Phase::Out) {
            return Err(Error::Usage(format!("{key} is for {directive} only")));
        }
        let outside = || {
            Error::Usage(
                "this is no job, so nothing can follow it\nhelp: `restage cp` copies at once"
                    .into(),
            )
        };
        let own = OwnJob::get().ok_or_else(outside)?;
        let (run, sighting) = match self.run_of(&own.id).await? {
            Some(found) => found,
            None => self.make_run(&own).await?,
        };
        let due = when.unwrap_or(run.submitted_plan()?.stage_out.unwrap_or_default().when);
        let added = run.add_step(Step {
            line: 0,
            index: own.index,
            when,
            work: Work::Transfer(transfer.into()),
        })?;
        pass_logins_on(&run).ignore_error();
        if run.record.scheduler == Backend::Local || is_followed(&run, &sighting, due) {
            return Ok(());
        }
        let provided = async {
            let (_lock, mut run) = wait_for(|| run.lock()).await?;
            let sighting = self.queue().look_at_one(&run, Depth::Queue).await?;
            if run.environment().is_err() {
                run.save_environment(&environment())?;
            }
            let scheduler = self.connect(&run.record.scheduler);
            self.provide_stage_outs(&mut run, &*scheduler, |job| waits(&sighting, job)).await
        };
        provided.await.inspect_err(|_| std::fs::remove_file(added).ignore_error())
    }

    /// Gives the run whose compute job is `job`, and not merely had its number.
    async fn run_of(&self, job: &JobId) -> Result<Option<(Run, Sighting)>> {
        let Some(run) = self.run_of_compute_job(job, own_cluster().as_deref()) else {
            return Ok(None);
        };
        let sighting = self.queue().look_at_one(&run, Depth::Queue).await?;
        let is_this_job =
            run.jobs().compute.as_ref().is_some_and(|id| sighting.jobs.contains_key(id));
        Ok(is_this_job.then_some((run, sighting)))
    }

    /// Makes a run around a job that has none.
    async fn make_run(&self, own: &OwnJob) -> Result<(Run, Sighting)> {
        let unknown = || Error::Failed(format!("the scheduler does not know the job {}", own.id));
        let dialect = own.dialect.ok_or_else(unknown)?;
        let folder = self.state.join("jobs");
        stored::create_private_folder(&folder)?;
        // Another task of the array may be doing the same.
        let _lock = wait_for(|| LockFile::try_take(&folder.join(own.id.number()))).await?;
        if let Some(found) = self.run_of(&own.id).await? {
            return Ok(found);
        }
        let backend = Backend::of(dialect, None);
        let scheduler = self.connect(&backend);
        let JobInfo { details, .. } = scheduler
            .states(Some(std::slice::from_ref(&own.id)))
            .await?
            .remove(&own.id)
            .ok_or_else(unknown)?;
        let submit_folder = details.folder.map_or_else(std::env::current_dir, Ok)?;
        let (script, line) = (Script::read("job".into(), NO_SCRIPT)?, dialect.split(&own.options));
        let request = Request::assemble(
            dialect,
            script,
            "job".into(),
            line,
            submit_folder.clone(),
            environment(),
        );
        let mut record = Record {
            name: OsText(details.name.unwrap_or_default().into()),
            cluster: scheduler.cluster().await?.map(|facts| facts.cluster),
            judges_array: own.index.is_some() && !scheduler.judges_arrays().await,
            is_made_by_job: true,
            ..record(&request, backend)
        };
        record.jobs.compute = Some(own.id.clone());
        let run = Run::create(&self.state, record)?;
        stored::replace(&run.script_path(), Durability::Cached, |out| out.write_all(NO_SCRIPT))?;
        run.save_plan(&Plan::empty(submit_folder))?;
        run.save()?;
        run.index()?;
        Ok((run, Sighting::default()))
    }

    /// Submits the stage-out jobs that the run's steps need and that it lacks, and cancels those that
    /// they replace. A job that the record names counts only if it `is_usable`.
    pub(super) async fn provide_stage_outs(
        &self,
        run: &mut Run,
        scheduler: &dyn Scheduler,
        is_usable: impl Fn(&JobId) -> bool,
    ) -> Result<()> {
        let (Some(stage), Some(compute)) = (run.plan()?.stage_out, run.jobs().compute.clone())
        else {
            return Ok(());
        };
        let (stage, options) = (renewed(run, &stage, stage.begin), run.compute_options()?);
        let queue = DataQueue::ask(&self.settings.data_jobs, scheduler, &options).await;
        if run.jobs().stage_outs().any(|job| !is_usable(job)) {
            run.forget_steps(Phase::Out)?;
        }
        for (role, when) in stage_outs(&stage, run.record.judges_array) {
            let is_right =
                role == Role::OutOnFailure || run.record.judges_array || run.record.when == when;
            let old = run.record.jobs.slot(role).clone();
            if is_right && old.as_ref().is_some_and(&is_usable) {
                continue;
            }
            let dependencies =
                Dependencies { after: vec![(when, compute.clone())], ..Dependencies::default() };
            let new =
                queue.submit_stage(run, role, &stage, Load::default(), &dependencies).await?.id;
            *run.record.jobs.slot(role) = new.clone();
            run.record.earlier_jobs.extend(old.clone());
            if role == Role::Out {
                run.record.when = stage.condition().unwrap_or(when);
            }
            run.save()?;
            run.forget_outcome();
            // A job that the record no longer names does nothing if it starts.
            if let Some((old, new)) = old.filter(&is_usable).zip(new) {
                scheduler.redirect(&old, &new).await.ignore_error();
                scheduler.cancel(&[old]).await.ignore_error();
            }
        }
        Ok(())
    }
}

/// Whether the run has the jobs that a step needs which is due `when`.
fn is_followed(run: &Run, sighting: &Sighting, when: When) -> bool {
    let (record, jobs) = (&run.record, run.jobs());
    jobs.stage_out.is_some()
        && jobs.stage_outs().all(|job| waits(sighting, job))
        && (record.when == when || jobs.stage_out_on_failure.is_some() || record.judges_array)
}

fn waits(sighting: &Sighting, job: &JobId) -> bool {
    sighting.jobs.get(job).is_some_and(|job| job.state.is_waiting())
}

/// Gives the stage-out the variables for remote stores that only the job has set.
fn pass_logins_on(run: &Run) -> std::io::Result<()> {
    let mut saved: Environment = run.environment()?.into_iter().collect();
    let is_new = |(name, _): &(OsString, _)| {
        let starts = |start: &&str| name.as_encoded_bytes().starts_with(start.as_bytes());
        ["AWS_", "BEARER_TOKEN", "RCLONE_", "X509_", "XRD_"].iter().any(starts)
            && !saved.contains_key(name)
    };
    let new: Vec<_> = std::env::vars_os().filter(is_new).collect();
    if new.is_empty() {
        return Ok(());
    }
    saved.extend(new);
    run.save_environment(&saved)
}

/// Gives this process's variables, without those that are true only of this job.
fn environment() -> Environment {
    let is_lasting = |(name, _): &(OsString, _)| !belongs_to_host(name) && name != "TMPDIR";
    std::env::vars_os().filter(is_lasting).collect()
}

async fn wait_for<T>(take: impl Fn() -> std::io::Result<Option<T>>) -> Result<T> {
    loop {
        if let Some(taken) = take()? {
            return Ok(taken);
        }
        tokio::time::sleep(POLL).await;
    }
}

//! Submits a run's jobs: all of them, or none.
//!
//! The first job is held until the last is queued. A scheduler that has already forgotten a
//! finished job would run (Slurm) or silently delete (PBS) whatever is made to depend on it.

use std::ffi::OsString;
use std::time::Duration;

use restage_base::{Error, IgnoreError, OsText, Result};
use restage_lfs_ext::internal::LUSTRE_STAND_IN;
use restage_lfs_ext::stored::{self, Durability};
use restage_lfs_ext::{ProcessId, umask};
use restage_scheduler::{
    Backend, CONFIGURATION_NAMES, ComputeJob, Dependencies, JobId, Scheduler, Submitted, Waiter,
    When, job_name,
};
use restage_transfer::Engine;

use super::Submitter;
use super::data_queue::{DataQueue, Load};
use super::preflight::{self};
use super::start::Start;
use crate::plan::estimate::Estimate;
use crate::plan::request::Request;
use crate::plan::{Plan, Stage};
use crate::run::status::RunStatus;
use crate::run::{Input, Jobs, Record, Run};
use crate::script::phase::Phase;
use crate::user_runs::UserRuns;

/// How to go about a submission.
pub struct Submission<'a> {
    /// With an engine, the sources and the space are checked first.
    pub engine: Option<&'a Engine>,
    /// It gets each warning.
    pub warn: &'a (dyn Fn(&str) + Sync),
    /// It gets what the scheduler's commands print on standard error.
    pub relay: &'a (dyn Fn(&str) + Sync),
    /// It is called when a signal must no longer end the process. Gives what tells whether one has
    /// come.
    pub catch_signals: &'a (dyn Fn() -> Box<dyn Fn() -> bool + Send + Sync> + Sync),
}

/// A run whose jobs are with the scheduler.
pub struct Chain {
    run: Run,
    output: Vec<u8>,
    waiter: Option<Waiter>,
    scheduler: Box<dyn Scheduler>,
    is_interrupted: Box<dyn Fn() -> bool + Send + Sync>,
}

/// Which jobs an attempt has.
#[derive(Clone, Copy)]
pub(crate) struct Parts {
    pub stage_in: bool,
    pub compute: bool,
    /// In an attempt without the compute job, this chooses the stage-out for a failure, if there
    /// are two.
    pub is_after_failure: bool,
}

pub(crate) struct Attempt<'a> {
    pub user_runs: &'a UserRuns,
    pub request: &'a Request,
    pub plan: &'a Plan,
    pub parts: Parts,
    pub submission: &'a Submission<'a>,
    pub scheduler: Box<dyn Scheduler>,
    /// Input that is in place already, and is to be watched.
    staged: Option<Vec<Input>>,
    pub estimate: Estimate,
    pub start: Start,
    walltime_limit: Option<Duration>,
}

impl Submitter<'_> {
    /// Submits the run to the scheduler of the request's dialect. Gives `None` if the request only
    /// asks whether it would be accepted.
    pub async fn submit(
        &self,
        request: &Request,
        submission: &Submission<'_>,
    ) -> Result<Option<Chain>> {
        let (plan, backend) = (self.plan(request)?, request.backend()?);
        self.submit_program(request.dialect())?;
        if request.job_options().is_dry_run {
            let attempt =
                Attempt::prepare(self, request, &plan, &backend, Parts::ALL, submission).await?;
            let run = Run::create(&self.state, record(request, &plan, backend))?;
            let result = attempt.dry_run(&run).await;
            std::fs::remove_dir_all(run.folder()).ignore_error();
            return result.map(|()| None);
        }
        self.start(request, &plan, backend, None, submission).await.map(Some)
    }

    /// Submits the run to the built-in scheduler. Nothing runs until the chain is told to finish.
    pub async fn submit_locally(
        &self,
        request: &Request,
        submission: &Submission<'_>,
    ) -> Result<Chain> {
        self.start(request, &self.plan(request)?, Backend::Local, None, submission).await
    }

    /// `staged` is input that is in place already, and is to be watched.
    pub(crate) async fn start(
        &self,
        request: &Request,
        plan: &Plan,
        backend: Backend,
        staged: Option<Vec<Input>>,
        submission: &Submission<'_>,
    ) -> Result<Chain> {
        let attempt =
            Attempt::prepare(self, request, plan, &backend, Parts::ALL, submission).await?;
        let run = Run::create(&self.state, record(request, plan, backend))?;
        let folder = run.folder().to_owned();
        Attempt { staged, ..attempt }.submit(run).await.map_err(|(error, is_undone)| {
            if is_undone {
                std::fs::remove_dir_all(folder).ignore_error();
            }
            error
        })
    }
}

impl Parts {
    const ALL: Self = Self { stage_in: true, compute: true, is_after_failure: false };
}

fn record(request: &Request, plan: &Plan, scheduler: Backend) -> Record {
    let is_setting = |name: &OsString| {
        let own =
            ["HOME", "PATH", "XDG_CONFIG_HOME", "RESTAGE_CONFIG", "RESTAGE_LOG", LUSTRE_STAND_IN];
        own.iter().chain(&CONFIGURATION_NAMES).any(|kept| name == kept)
    };
    Record {
        submitted: chrono::Utc::now(),
        submitter: None,
        scheduler,
        dialect: request.dialect(),
        name: OsText(request.name().into()),
        script: OsText(request.file_name().into()),
        submit_folder: request.submit_folder().into(),
        options: request.options().cloned().map(OsText).collect(),
        script_arguments: request.script_arguments().iter().cloned().map(OsText).collect(),
        settings: request
            .environment()
            .iter()
            .filter(|(name, _)| is_setting(name))
            .map(|(name, value)| (OsText(name.clone()), OsText(value.clone())))
            .collect(),
        inherited: Some(request.job_options().inherited.iter().cloned().map(OsText).collect()),
        umask: umask(),
        when: plan.stage(Phase::Out).and_then(Stage::condition).unwrap_or_default(),
        attempt: 1,
        jobs: Jobs::default(),
        earlier_jobs: Vec::new(),
        compute_result: None,
        demand: None,
        is_just_in_time: false,
        is_prestaged: false,
        edit_period: None,
    }
}

impl<'a> Attempt<'a> {
    pub(crate) async fn prepare(
        user_runs: &'a UserRuns,
        request: &'a Request,
        plan: &'a Plan,
        backend: &Backend,

        parts: Parts,
        submission: &'a Submission<'a>,
    ) -> Result<Self> {
        plan.warnings().iter().for_each(|warning| (submission.warn)(warning));
        let scheduler = user_runs.connect(backend);
        let waits_for_space =
            user_runs.settings.admission.is_on() && user_runs.queue().has_daemon_for(backend);
        let estimate = async {
            match submission.engine.filter(|_| parts.stage_in) {
                Some(engine) => {
                    preflight::check(request, plan, engine, waits_for_space, submission.warn).await
                }
                None => Ok(Estimate::default()),
            }
        };
        let limit =
            async { Ok(scheduler.walltime_limit(&user_runs.settings.data_jobs.queue).await) };
        let (estimate, walltime_limit) = tokio::try_join!(estimate, limit)?;
        if let Some(engine) = submission.engine {
            preflight::check_reservations(user_runs, request, plan, &estimate, engine).await?;
        }
        let start = Start::default();
        let mut attempt = Self {
            user_runs,
            request,
            plan,
            parts,
            submission,
            scheduler,
            staged: None,
            estimate,
            start,
            walltime_limit,
        };
        if let Some(stage) = plan.stage(Phase::In).filter(|_| parts.stage_in) {
            attempt.start = attempt.plan_start(stage, waits_for_space).await?;
        }
        Ok(attempt)
    }

    /// A failure comes with whether the jobs that were submitted are gone again.
    pub(crate) async fn submit(self, mut run: Run) -> Result<Chain, (Error, bool)> {
        let is_interrupted = (self.submission.catch_signals)();
        let mut queued = Vec::new();
        match self.queue(&mut run, &mut queued, &is_interrupted).await {
            Ok(Submitted { output, waiter, .. }) => {
                let output = if self.request.job_options().quiet { Vec::new() } else { output };
                Ok(Chain { run, output, waiter, scheduler: self.scheduler, is_interrupted })
            }
            Err(error) if queued.is_empty() => Err((error, true)),
            Err(error) => {
                // The last first: a job that waits for any end of another would start otherwise.
                queued.reverse();
                let Err(trouble) = self.scheduler.cancel(&queued).await else {
                    return Err((error, true));
                };
                let ids: Vec<_> = queued.iter().map(JobId::as_str).collect();
                let left = format!(
                    "jobs {} will not start, but could not be cancelled ({trouble})",
                    ids.join(", ")
                );
                Err((
                    Error::Failed(format!("{error}\n{left}\nhelp: restage cancel {}", ids[0])),
                    false,
                ))
            }
        }
    }

    async fn queue(
        &self,
        run: &mut Run,
        queued: &mut Vec<JobId>,
        is_interrupted: &(dyn Fn() -> bool + Sync),
    ) -> Result<Submitted> {
        let job_options = self.request.job_options();
        run.record.submitter = Some(ProcessId::current().clone());
        run.record.is_prestaged |= self.staged.is_some();
        match &self.staged {
            // No data job would remove the submitter's variables again.
            Some(inputs) => run.save_inputs(inputs)?,
            None => run.save_environment(self.request.environment())?,
        }
        let stage_in = self.plan.stage(Phase::In).filter(|_| self.parts.stage_in);
        if let Some(stage) = stage_in {
            (run.record.demand, run.record.is_just_in_time) =
                (self.start.demand.clone(), stage.is_just_in_time);
        }
        let shared = job_options.dependency.as_deref().filter(|_| stage_in.is_some());
        let (before_input, before_compute) =
            shared.map(|list| self.request.dialect().share_dependency(list)).unwrap_or_default();
        let mut accept =
            |submitted: &Submitted, run: &mut Run, slot: fn(&mut Jobs) -> &mut Option<JobId>| {
                queued.extend(submitted.id.clone());
                *slot(&mut run.record.jobs) = submitted.id.clone();
                submitted.remarks.lines().for_each(self.submission.relay);
                run.save()?;
                if is_interrupted() {
                    Err(Error::Failed("interrupted; nothing was submitted".into()))
                } else {
                    Ok(())
                }
            };

        let mut after = Vec::new();
        if let Some(stage) = stage_in {
            let dependencies =
                Dependencies { held: true, also_after: before_input, ..Dependencies::default() };
            let submitted = self.data_job(run, Phase::In, false, stage, &dependencies).await?;
            accept(&submitted, run, |jobs| &mut jobs.stage_in)?;
            after.extend(submitted.id.map(|id| (When::Ok, id)));
        }
        let mut compute = Submitted::default();
        if self.parts.compute {
            let dependencies = Dependencies {
                held: after.is_empty(),
                after: after.clone(),
                also_after: before_compute,
                is_dry_run: false,
            };
            compute = self.compute_job(run, &dependencies).await?;
            accept(&compute, run, |jobs| &mut jobs.compute)?;
        }
        if let Some(stage) = self.plan.stage(Phase::Out) {
            let conditions = match stage.condition() {
                Some(when) => vec![(when, false)],
                None if self.parts.compute => vec![(When::Ok, false), (When::Failed, true)],
                None => vec![(When::Always, self.parts.is_after_failure)],
            };
            for (when, is_after_failure) in conditions {
                // A compute job that is cancelled for want of input has ended too, for `afterany`.
                let input = after.iter().filter(|_| when != When::Ok).cloned();
                let after = input.chain(compute.id.clone().map(|id| (when, id))).collect();
                let dependencies =
                    Dependencies { held: !self.parts.compute, after, ..Dependencies::default() };
                let submitted =
                    self.data_job(run, Phase::Out, is_after_failure, stage, &dependencies).await?;
                match is_after_failure {
                    true => accept(&submitted, run, |jobs| &mut jobs.stage_out_on_failure)?,
                    false => accept(&submitted, run, |jobs| &mut jobs.stage_out)?,
                }
            }
        }
        if let Some(id) = &compute.id {
            let plan = self.request.plan_for(id, &self.user_runs.settings.schemes)?;
            run.save_plan(&plan)?;
            // A cache that cannot be written is the stage-in's to report.
            self.user_runs
                .cache
                .pin(&run.id(), plan.stage(Phase::In).into_iter().flat_map(Stage::transfers))
                .ignore_error();
            // Only the gate needs it, and the gate lets pass what it cannot find.
            run.index().ignore_error();
        }
        let stays_held = match stage_in {
            Some(stage) => self.arrange_start(run, stage).await?,
            None => {
                job_options.held && self.parts.compute && run.record.scheduler != Backend::Local
            }
        };
        if let Some(first) = queued.first().filter(|_| !stays_held) {
            let released = self.scheduler.release(first).await;
            released
                .map_err(|error| Error::Failed(format!("cannot release job {first}: {error}")))?;
        }
        run.record.submitter = None;
        run.save()?;
        Ok(compute)
    }

    async fn dry_run(&self, run: &Run) -> Result<()> {
        let dependencies = Dependencies { is_dry_run: true, ..Dependencies::default() };
        for (phase, stage) in self.plan.stages() {
            self.data_job(run, phase, false, stage, &dependencies).await?;
        }
        self.compute_job(run, &dependencies).await?.remarks.lines().for_each(self.submission.relay);
        Ok(())
    }

    async fn compute_job(&self, run: &Run, dependencies: &Dependencies) -> Result<Submitted> {
        let request = self.request;
        let (options, text) = request.for_scheduler(!dependencies.after.is_empty());
        stored::replace(&run.script_path(), Durability::Cached, |out| out.write_all(&text))?;
        let script = request.path_holding(&text).unwrap_or_else(|| run.script_path());
        let job = ComputeJob {
            script: &script,
            arguments: request.script_arguments(),
            options,
            job_options: request.job_options(),
            submit_folder: request.submit_folder(),
            environment: request.environment(),
            interpreter: request.script().interpreter(),
            job_variables: &|id| request.job_variables(id),
        };
        self.scheduler
            .submit_compute(&job, dependencies)
            .await
            .map_err(|error| refused("compute", error))
    }

    async fn data_job(
        &self,
        run: &Run,
        phase: Phase,
        is_after_failure: bool,
        stage: &Stage,
        dependencies: &Dependencies,
    ) -> Result<Submitted> {
        let estimate = if phase == Phase::In { &self.estimate } else { &Estimate::default() };
        let load = Load {
            bytes: stage.size.map_or(estimate.bytes, |size| size.0),
            files: estimate.files,
            is_known: stage.size.is_some() || estimate.is_complete,
        };
        let settings = &self.user_runs.settings.data_jobs;
        let queue =
            DataQueue { settings, compute: self.request.job_options(), limit: self.walltime_limit };
        let name = job_name(
            if phase == Phase::In { "in" } else { "out" },
            &self.request.name().to_string_lossy(),
        );
        let task = if is_after_failure { "stage-out-on-failure" } else { phase.name() };
        let command = run.data_job_command(settings.program()?, task);
        let mut job = queue.job(phase.name(), name, command, run.folder(), load);
        job.begin = stage.begin;
        job.options.extend(stage.scheduler_options());
        self.scheduler
            .submit_data(&job, dependencies)
            .await
            .map_err(|error| refused(phase.name(), error))
    }
}

fn refused(job: &str, error: Error) -> Error {
    match error {
        Error::Failed(reason) => Error::Failed(format!("cannot submit the {job} job: {reason}")),
        other => other,
    }
}

impl Chain {
    /// Gives the run's record.
    pub fn run(&self) -> &Run {
        &self.run
    }

    /// Gives what the real command printed for the compute job.
    pub fn output(&self) -> &[u8] {
        &self.output
    }

    /// Whether [`finish`](Self::finish) is called for: the user asked to wait, or nothing else
    /// would run the jobs.
    pub fn is_foreground(&self) -> bool {
        self.waiter.is_some() || self.run.record.scheduler == Backend::Local
    }

    /// Waits for the run's end. Also gives the exit status of the real command, if that waited. A
    /// signal cancels a local run, and only ends the waiting for any other.
    pub async fn finish(self, user_runs: &UserRuns) -> Result<(RunStatus, Option<i32>)> {
        self.scheduler.drive(&self.is_interrupted).await?;
        if self.run.record.scheduler == Backend::Local {
            if (self.is_interrupted)() {
                self.run.mark_cancelled()?;
            }
            return Ok((user_runs.queue().status(&self.run).await?, None));
        }
        let end = async {
            let code = futures::future::OptionFuture::from(self.waiter.map(Waiter::exit_code))
                .await
                .transpose()?;
            let mut pause = Duration::from_millis(200);
            loop {
                // The scheduler may be restarting.
                if let Ok(status) = user_runs.queue().status(&self.run).await
                    && status.state.is_over()
                {
                    return Ok((status, code));
                }
                tokio::time::sleep(pause).await;
                pause = pause.mul_f64(1.3).min(Duration::from_secs(15));
            }
        };
        let signal = async {
            while !(self.is_interrupted)() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        tokio::select! {
            end = end => end,
            () = signal => Err(Error::Failed(format!("interrupted; the run goes on: restage status {}", self.run.label()))),
        }
    }
}

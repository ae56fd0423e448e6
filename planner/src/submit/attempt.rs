//! Submits the jobs of one attempt at a run: all of them, or none.
//!
//! The first job is held until the last is queued. A scheduler that has already forgotten a
//! finished job would run (Slurm) or silently delete (PBS) whatever is made to depend on it. The
//! record is written before the first job, so that a job whose id is lost is found by its mark.

use std::time::Duration;

use restage_base::{Error, IgnoreError, Result};
use restage_lfs_ext::ProcessId;
use restage_lfs_ext::stored::{self, Durability};
use restage_scheduler::{
    Backend, ClusterFacts, ComputeJob, Dependencies, DependencyList, Dialect, JobId, Scheduler,
    Submitted, When, may_have_queued,
};

use super::chain::{Chain, Submission};
use super::data_queue::{DataQueue, Load, refused, stage_outs};
use super::failed_tasks::FailedTasks;
use super::predecessors::Predecessors;
use super::preflight;
use super::start::Start;
use super::watchdog::Watchdog;
use crate::plan::estimate::Estimate;
use crate::plan::request::Request;
use crate::plan::{Plan, Stage};
use crate::run::{Input, Role, Run};
use crate::script::phase::Phase;
use crate::user_runs::UserRuns;

/// Which jobs an attempt has.
#[derive(Clone, Copy)]
pub(super) struct Parts {
    pub stage_in: bool,
    pub compute: bool,
    /// In an attempt without the compute job, this chooses the stage-out for a failure, if there
    /// are two.
    pub is_after_failure: bool,
}

impl Parts {
    pub(super) const ALL: Self = Self { stage_in: true, compute: true, is_after_failure: false };
}

/// How a run has come about.
pub(crate) enum Origin {
    Script,
    /// This input is in place already, and is to be watched.
    Prestaged(Vec<Input>),
    /// This compute job is in the queue already, under the plugin's hold.
    Adopted(JobId),
}

pub(super) struct Attempt<'a> {
    pub user_runs: &'a UserRuns,
    pub request: &'a Request,
    pub plan: &'a Plan,
    pub parts: Parts,
    pub submission: &'a Submission<'a>,
    pub scheduler: Box<dyn Scheduler>,
    pub origin: Origin,
    pub failed_tasks: Option<FailedTasks>,
    pub estimate: Estimate,
    pub start: Start,
    pub cluster: Option<ClusterFacts>,
    pub walltime_limit: Option<Duration>,
}

impl<'a> Attempt<'a> {
    pub(super) async fn prepare(
        user_runs: &'a UserRuns,
        request: &'a Request,
        plan: &'a Plan,
        backend: &Backend,
        parts: Parts,
        submission: &'a Submission<'a>,
    ) -> Result<Self> {
        for warning in plan.warnings() {
            (submission.warn)(warning);
        }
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
        let limit = async {
            let queue =
                DataQueue::ask(&user_runs.settings.data_jobs, &*scheduler, request.job_options());
            Ok(if plan.stages().count() > 0 { queue.await.limit } else { None })
        };
        // A scheduler that does not answer says so when the first job is submitted.
        let cluster = async { Ok(scheduler.cluster().await.ok().flatten()) };
        let (estimate, walltime_limit, cluster) = tokio::try_join!(estimate, limit, cluster)?;
        if let Some(engine) = submission.engine {
            preflight::check_reservations(user_runs, request, plan, &estimate, engine).await?;
        }
        let mut attempt = Self {
            user_runs,
            request,
            plan,
            parts,
            submission,
            scheduler,
            origin: Origin::Script,
            failed_tasks: None,
            estimate,
            start: Start::default(),
            cluster,
            walltime_limit,
        };
        if let Some(stage) = attempt.stage_in() {
            attempt.start = attempt.plan_start(stage, waits_for_space).await?;
        }
        Ok(attempt)
    }

    fn stage_in(&self) -> Option<&'a Stage> {
        self.plan.stage(Phase::In).filter(|_| self.parts.stage_in)
    }

    /// A failure comes with whether the jobs that were submitted are surely gone again.
    pub(super) async fn submit(self, mut run: Run) -> Result<Chain, (Error, bool)> {
        let is_interrupted = (self.submission.catch_signals)();
        let is_watched = matches!(self.origin, Origin::Script | Origin::Prestaged(_))
            && run.record.scheduler != Backend::Local;
        let watchdog =
            is_watched.then(|| Watchdog::start(&run, &self.user_runs.settings.data_jobs));
        let mut queued = Vec::new();
        let result = match self.queue(&mut run, &mut queued, &is_interrupted).await {
            Ok(submitted) => Ok(submitted),
            Err(error) => Err(self.take_back(&run, queued, error).await),
        };
        if let Some(watchdog) = watchdog.filter(|_| !matches!(result, Err((_, false)))) {
            watchdog.dismiss().await;
        }
        let Submitted { output, waiter, .. } = result?;
        let output = if self.request.job_options().quiet { Vec::new() } else { output };
        Ok(Chain { run, output, waiter, scheduler: self.scheduler, is_interrupted })
    }

    /// Cancels the jobs that were `queued` before `error`, and any whose id was never told.
    async fn take_back(&self, run: &Run, mut queued: Vec<JobId>, error: Error) -> (Error, bool) {
        let mut is_sure = !may_have_queued(&error);
        if run.record.scheduler != Backend::Local && matches!(error, Error::Failed(_)) {
            match self.scheduler.own_jobs().await {
                Ok(own) => queued.extend(run.strays(&own)),
                Err(_) => is_sure &= queued.is_empty(),
            }
        }
        // The last goes first, or a job that waits for any end of another would start.
        queued.reverse();
        let cancelled =
            if queued.is_empty() { Ok(()) } else { self.scheduler.cancel(&queued).await };
        let Err(trouble) = cancelled else { return (error, is_sure) };
        let ids: Vec<_> = queued.iter().map(JobId::as_str).collect();
        let left = format!(
            "jobs {} will not start, but could not be cancelled ({trouble})",
            ids.join(", ")
        );
        (Error::Failed(format!("{error}\n{left}\nhelp: `restage status` clears them")), false)
    }

    async fn queue(
        &self,
        run: &mut Run,
        queued: &mut Vec<JobId>,
        is_interrupted: &(dyn Fn() -> bool + Sync),
    ) -> Result<Submitted> {
        let (job_options, stage_in) = (self.request.job_options(), self.stage_in());
        let predecessors = self.begin_record(run).await?;
        let list = job_options.dependency.as_deref().filter(|_| stage_in.is_some());
        let (before_input, before_compute) = DependencyList(list.unwrap_or_default()).share();
        let mut accept = |submitted: &Submitted, run: &Run| {
            queued.extend(submitted.id.clone());
            run.save()?;
            match is_interrupted() {
                true => Err(Error::Failed("interrupted; nothing was submitted".into())),
                false => Ok(()),
            }
        };

        let mut input = Vec::new();
        if let Some(stage) = stage_in {
            let dependencies = Dependencies {
                held: true,
                after: predecessors.jobs,
                also_after: before_input,
                is_dry_run: false,
            };
            let submitted = self.data_job(run, Role::In, stage, &dependencies).await?;
            run.record.jobs.stage_in = submitted.id.clone();
            accept(&submitted, run)?;
            input.extend(submitted.id.map(|id| (When::Ok, id)));
        }
        let dependencies = Dependencies {
            held: input.is_empty(),
            after: input.clone(),
            also_after: before_compute,
            is_dry_run: false,
        };
        let mut compute = Submitted::default();
        if let Origin::Adopted(job) = &self.origin {
            compute.id = Some(job.clone());
        } else if self.parts.compute {
            compute = self.compute_job(run, &dependencies).await?;
            run.record.jobs.compute = compute.id.clone();
            accept(&compute, run)?;
            if let Some(job) = compute.id.as_ref().filter(|_| !input.is_empty()) {
                run.record.parked_begin = self.scheduler.park(job, &dependencies).await?;
            }
        }
        if let Some(stage) = self.plan.stage(Phase::Out) {
            let jobs = match stage.condition() {
                _ if self.parts.compute => stage_outs(stage, run.record.judges_array),
                None if self.parts.is_after_failure => {
                    vec![(Role::OutOnFailure, When::Always)]
                }
                _ => vec![(Role::Out, When::Always)],
            };
            for (role, when) in jobs {
                // A compute job that is cancelled for want of input has ended too, for `afterany`.
                let input = input.iter().filter(|_| when != When::Ok).cloned();
                let after = input.chain(compute.id.clone().map(|id| (when, id))).collect();
                let dependencies =
                    Dependencies { held: !self.parts.compute, after, ..Dependencies::default() };
                let submitted = self.data_job(run, role, stage, &dependencies).await?;
                *run.record.jobs.slot(role) = submitted.id.clone();
                accept(&submitted, run)?;
            }
        }
        if let Some(job) = &compute.id {
            self.record_plan(run, job)?;
        }
        let is_adopted = matches!(self.origin, Origin::Adopted(_));
        let stays_held = match stage_in {
            Some(stage) => self.arrange_start(run, stage).await?,
            None => {
                is_adopted
                    || (job_options.held
                        && self.parts.compute
                        && run.record.scheduler != Backend::Local)
            }
        };
        if let Some(job) = compute.id.as_ref().filter(|_| is_adopted && !input.is_empty()) {
            // From here on, an adoption that fails ends the job, as it can no longer run by itself.
            run.save()?;
            self.scheduler.set_dependencies(job, &dependencies).await?;
        }
        if let Some(first) = queued.first().filter(|_| !stays_held) {
            let released = self.scheduler.release(first).await;
            let help = job_options
                .dependency
                .as_ref()
                .map(|_| "\nhelp: PBS deletes a job whose dependency has failed or is forgotten");
            let help = help.filter(|_| self.request.dialect() == Dialect::Pbs).unwrap_or_default();
            released.map_err(|error| {
                Error::Failed(format!("cannot release job {first}: {error}{help}"))
            })?;
        }
        run.record.submitter = None;
        run.save()?;
        Ok(compute)
    }

    /// Records what is known before any job is queued. Gives what the stage-in is to wait for.
    async fn begin_record(&self, run: &mut Run) -> Result<Predecessors> {
        let (request, record) = (self.request, &mut run.record);
        record.submitter = Some(ProcessId::current().clone());
        record.cluster =
            self.cluster.as_ref().map(|facts| facts.cluster.clone()).or(record.cluster.take());
        let mut predecessors = Predecessors::default();
        if let Some(stage) = self.stage_in() {
            (record.demand, record.is_just_in_time) =
                (self.start.demand.clone(), stage.is_just_in_time);
            // A retry keeps those of the first attempt: a later run may be waiting for this one by now.
            if record.attempt == 1 {
                let place = (&record.scheduler, record.cluster.as_ref());
                let adopted = match &self.origin {
                    Origin::Adopted(job) => Some(job),
                    _ => None,
                };
                predecessors =
                    Predecessors::of(self.user_runs, request, &*self.scheduler, place, adopted)
                        .await;
                record.predecessors = std::mem::take(&mut predecessors.runs);
            }
        }
        if self.parts.compute {
            let all = || Some(request.indexes().ok()?.iter().copied().collect());
            let some = self.failed_tasks.as_ref().map(|failed| failed.tasks.clone());
            record.array = some.or_else(all).filter(|_| request.is_array());
            record.judges_array = request.is_array() && !self.scheduler.judges_arrays().await;
            let mixed = if record.judges_array { When::Always } else { When::Ok };
            record.when = self
                .plan
                .stage(Phase::Out)
                .map_or(When::Ok, |stage| stage.condition().unwrap_or(mixed));

            record.is_marked = record.is_adopted() || !request.job_options().has_comment;
            (record.parked_begin, record.followed_requeue, record.refusal) = (None, None, None);
        }
        match &self.origin {
            // No data job would remove the submitter's variables again.
            Origin::Prestaged(inputs) => {
                run.record.is_prestaged = true;
                run.save_inputs(inputs)?;
            }
            _ => run.save_environment(request.environment())?,
        }
        run.save()?;
        Ok(predecessors)
    }

    /// Records the plan, now that the compute job's id is known.
    fn record_plan(&self, run: &mut Run, job: &JobId) -> Result<()> {
        if matches!(self.origin, Origin::Adopted(_)) {
            self.save_script(run, self.request.script().text())?;
            run.record.jobs.compute = Some(job.clone());
        }
        let mut plan = self.request.plan_for(job, &self.user_runs.settings.schemes)?;
        if let Some(failed) = &self.failed_tasks {
            failed.narrow(&mut plan, self.parts.stage_in);
        }
        run.save_plan(&plan)?;
        // A cache that cannot be written is the stage-in's to report.
        self.user_runs.cache.pin(&run.id(), plan.transfers(Phase::In)).ignore_error();
        // Only the gate needs it, and the gate lets pass what it cannot find.
        run.index().ignore_error();
        Ok(())
    }

    pub(super) async fn dry_run(&self, run: &Run) -> Result<()> {
        let dependencies = Dependencies { is_dry_run: true, ..Dependencies::default() };
        for (phase, stage) in self.plan.stages() {
            let role = if phase == Phase::In { Role::In } else { Role::Out };
            self.data_job(run, role, stage, &dependencies).await?;
        }
        self.compute_job(run, &dependencies).await.map(drop)
    }

    fn save_script(&self, run: &Run, text: &[u8]) -> Result<()> {
        Ok(stored::replace(&run.script_path(), Durability::Cached, |out| out.write_all(text))?)
    }

    async fn compute_job(&self, run: &Run, dependencies: &Dependencies) -> Result<Submitted> {
        let request = self.request;
        let only_tasks = self.failed_tasks.as_ref().map(|failed| &failed.tasks);
        let (mut options, text) = request.for_scheduler(!dependencies.after.is_empty());
        options.retain(|option| !(option.is_array() && only_tasks.is_some()));
        self.save_script(run, &text)?;
        let is_marked_by_path = !request.dialect().syntax().marks_by_comment()
            && run.record.scheduler != Backend::Local;
        let script = match request.path_holding(&text) {
            _ if run.record.judges_array
                && self.cluster.as_ref().is_some_and(|facts| facts.memory.is_zero()) =>
            {
                run.write_task_launcher(request.script(), &text)?
            }
            Some(own) if !is_marked_by_path => own,
            _ => run.script_path(),
        };
        let job = ComputeJob {
            script: &script,
            mark: &run.id(),
            only_tasks,
            arguments: request.script_arguments(),
            options,
            job_options: request.job_options(),
            submit_folder: request.submit_folder(),
            environment: request.environment(),
            interpreter: request.script().interpreter(),
            job_variables: &|id| request.job_variables(id),
        };
        let submitted = self.scheduler.submit_compute(&job, dependencies).await;
        let submitted = submitted.map_err(|error| refused("compute", error))?;
        for line in submitted.remarks.lines() {
            (self.submission.relay)(line);
        }
        Ok(submitted)
    }

    async fn data_job(
        &self,
        run: &Run,
        role: Role,
        stage: &Stage,
        dependencies: &Dependencies,
    ) -> Result<Submitted> {
        let estimate = if role == Role::In { &self.estimate } else { &Estimate::default() };
        let load =
            Load { bytes: estimate.bytes, files: estimate.files, is_known: estimate.is_complete };
        let queue = DataQueue {
            settings: &self.user_runs.settings.data_jobs,
            scheduler: &*self.scheduler,
            compute: self.request.job_options(),
            limit: self.walltime_limit,
        };
        let submitted = queue.submit_stage(run, role, stage, load, dependencies).await?;
        for line in submitted.remarks.lines().filter(|_| !dependencies.is_dry_run) {
            (self.submission.relay)(&format!("restage: {}: {line}", role.phase()));
        }
        Ok(submitted)
    }
}

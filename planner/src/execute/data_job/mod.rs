//! What a data job does: the steps of one stage, reported as it goes.

mod steps;
mod unsent;

use std::borrow::Cow;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::Utc;
use restage_base::{Error, IgnoreError, Result, Size, counted, lock};
use restage_lfs_ext::internal::jsonl::Writer;
use restage_scheduler::{Backend, JobInfo, When};
use restage_transfer::internal::Safeguard;
use restage_transfer::{Engine, Progress};

use self::steps::Lists;
use self::unsent::SentPaths;
use super::occasion::{Occasion, Situation};
use super::predecessors::wait_for_predecessors;
use super::safeguards::{StageIn, StageOut};
use super::standing::{Halt, Observer, Standing, out_of_time};
use crate::plan::request::Request;
use crate::plan::{Plan, Stage, follow_script};
use crate::queue::look::Depth;
use crate::run::{Amount, Echo, Fresh, Log, Report, Role, Run};
use crate::script::phase::Phase;
use crate::user_runs::{NO_COMMANDS, UserRuns};

const REPORT_EVERY: Duration = Duration::from_secs(1);
/// A question to the scheduler gets this long, if the work can be done without the answer.
const ASKING: Duration = Duration::from_secs(3);
/// A scheduler's signal may reach a command this long before it reaches this process.
const SIGNAL_LAG: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
const WARNINGS_KEPT: usize = 5;

/// Does the work of one stage, in the job that was submitted for it.
pub struct DataJob<'a> {
    run: &'a Run,
    phase: Phase,
    role: Role,
    engine: &'a Engine,
    plan: Plan,
    log: Arc<Log>,
    report: Mutex<Report>,
    /// An earlier job, or an earlier run of this one, has left this report.
    earlier: Option<Report>,
    /// It only waits for other runs so far.
    is_waiting: AtomicBool,
    /// All steps are done, and only the clean-up is left.
    has_delivered: AtomicBool,
    /// The finished steps had done this much when the latest try began, and the meter stood so.
    try_start: Mutex<(Amount, Progress)>,
    sent: Mutex<SentPaths>,
    /// The first failure to write to them stays here.
    lists: Mutex<io::Result<Lists>>,
    /// This follows the inputs of the steps that run now.
    fresh: Mutex<Option<Fresh>>,
}

impl<'a> DataJob<'a> {
    /// Takes the submitter's umask. `echo` gets each line of the log.
    pub fn new(
        run: &'a Run,
        phase: Phase,
        engine: &'a Engine,
        echo: impl Fn(&[u8]) + Send + Sync + 'static,
    ) -> Result<Self> {
        let role = if phase == Phase::In { Role::In } else { Role::Out };
        Self::open(run, role, engine, Box::new(echo))
    }

    /// Gives the stage-out that follows a failure, where its steps have different conditions.
    #[doc(hidden)]
    pub fn after_failure(
        run: &'a Run,
        engine: &'a Engine,
        echo: impl Fn(&[u8]) + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::open(run, Role::OutOnFailure, engine, Box::new(echo))
    }

    fn open(run: &'a Run, role: Role, engine: &'a Engine, echo: Echo) -> Result<Self> {
        let phase = role.phase();
        let job = run.jobs().clone().slot(role).take();
        let job = job.ok_or_else(|| Error::Failed(format!("this run has no {phase} job")))?;
        run.adopt_umask();
        let earlier = run.report(phase)?;
        let mut report = Report::new(job);
        if let Some(earlier) = &earlier {
            (report.steps_done, report.amount_done) =
                (earlier.steps_done.clone(), earlier.amount_done);
            (report.unsent, report.loss) = (earlier.unsent.clone(), earlier.loss.clone());
            report.warnings.extend(earlier.loss.clone());
        }
        let plan = run.plan()?;
        let cleans_up = plan.stage(Phase::Out).is_some_and(|stage| stage.cleans_up);
        let lists = Lists {
            inputs: (phase == Phase::In).then(|| Writer::extend(&run.inputs_path())).transpose()?,
            written: cleans_up.then(|| Writer::extend(&run.written_path(phase))).transpose()?,
        };
        let log = Arc::new(Log::open(run, phase.name(), echo)?);
        Ok(Self {
            run,
            phase,
            role,
            engine,
            plan,
            log,
            earlier,
            is_waiting: AtomicBool::new(false),
            has_delivered: AtomicBool::new(false),
            try_start: Mutex::new((report.amount_done, Progress::default())),
            report: report.into(),
            lists: Mutex::new(Ok(lists)),
            fresh: Mutex::default(),
            sent: Mutex::default(),
        })
    }

    /// Works until it is done or `stop` gives the name of a signal. The log says why it failed.
    pub async fn succeeds(
        self,
        user_runs: &UserRuns,
        stop: impl Future<Output = &'static str>,
    ) -> bool {
        let (phase, job) = (self.phase, lock(&self.report).job.clone());
        let observer = Observer { user_runs, run: self.run, role: self.role, job: job.clone() };
        if observer.is_superseded().await {
            self.log
                .say(format_args!("a job that {job} has replaced was started, and does nothing"));
            return false;
        }
        if self.earlier.as_ref().is_some_and(|earlier| earlier.job == job && earlier.is_success()) {
            self.log.say(format_args!("{phase} {job} was started again, and is done already"));
            return true;
        }
        let workers = match self.engine.node_count() {
            1 => String::new(),
            nodes => format!(", with workers on {nodes} nodes"),
        };
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        self.log.say(format_args!("{phase} {job} starts on {host}{workers}"));
        let reporting = async {
            loop {
                self.flush().ignore_error();
                self.save_report().ignore_error();
                tokio::time::sleep(REPORT_EVERY).await;
            }
        };
        let (result, signal) = tokio::select! {
            result = self.observed_work(&observer) => (result, None),
            signal = stop => (Ok(()), Some(signal)),
            never = reporting => never,
        };
        let result = match signal {
            Some(signal) => self.stopped(signal, &observer).await,
            None => result,
        };
        self.flush().ignore_error();
        let result = match result {
            Err(Halt::GoesOn { reason, after }) => match self
                .hand_over(&observer, &reason, after)
                .await
            {
                Ok(()) => return true,
                Err(error) => Err(Halt::Failed(format!("{reason}, and no job can go on: {error}"))),
            },
            result => result,
        };
        let succeeded = self.conclude(result);
        // After a signal the scheduler may run this job again, with all that depends on it.
        if signal.is_none() {
            self.tidy_up(user_runs, succeeded).await;
        }
        succeeded
    }

    /// Works for as long as the scheduler lets it, and the work is wanted.
    async fn observed_work(&self, observer: &Observer<'_>) -> Result<(), Halt> {
        let standing = observer.first_look().await;
        self.note(&standing);
        if let Some(halt) = observer.objection(&standing, &standing) {
            return Err(halt);
        }
        let result = tokio::select! {
            result = self.work(observer, &standing) => result,
            halt = observer.watch(&standing, || self.could_go_on()) => Err(halt),
        };
        if let Err(Halt::Requeued(compute)) = &result {
            lock(&self.report).forget_steps();
            let renewed = observer.user_runs.submitter().stage_out_again(self.run, compute).await;
            renewed.map_err(|error| error.to_string())?;
        }
        if matches!(result, Err(Halt::Failed(_))) && self.run.record.scheduler != Backend::Local {
            tokio::time::sleep(SIGNAL_LAG).await;
        }
        result
    }

    /// Keeps in the report what the scheduler will forget.
    fn note(&self, standing: &Standing) {
        let Some(compute) = &standing.compute else { return };
        let mut report = lock(&self.report);
        report.compute_nodes = compute.facts.nodes;
        if self.phase == Phase::In {
            report.is_compute_unmarked =
                !compute.details.marks.is_empty() && !self.run.has_marked(compute);
            return;
        }
        let (exit_code, reason, launch) =
            (compute.exit_code, compute.reason.clone(), compute.launch);
        report.compute = Some(JobInfo {
            exit_code,
            reason,
            launch,
            tasks: compute.tasks.clone(),
            ..JobInfo::new(compute.state)
        });
    }

    /// Whether another job would get further than this one. A transfer that cannot be resumed gets
    /// about as far each time, and a command starts again.
    fn could_go_on(&self) -> bool {
        let progress = self.engine.meter().progress();
        let reached = self.earlier.as_ref().and_then(|earlier| earlier.reached).unwrap_or(0);
        self.is_waiting.load(Relaxed)
            || self.has_finished_a_step()
            || (progress.bytes_moved > 0
                && progress.bytes_done.saturating_sub(reached) > progress.bytes_moved / 2)
    }

    fn has_finished_a_step(&self) -> bool {
        lock(&self.report).steps_done.len()
            > self.earlier.as_ref().map_or(0, |earlier| earlier.steps_done.len())
    }

    async fn hand_over(
        &self,
        observer: &Observer<'_>,
        reason: &str,
        after: Duration,
    ) -> Result<()> {
        // The next job does not count the bytes of the steps that are done.
        let reached =
            (!self.has_finished_a_step()).then(|| self.engine.meter().progress().bytes_done);
        lock(&self.report).reached = reached;
        self.save_report()?;
        let begin = (!after.is_zero()).then(|| Utc::now() + after);
        let new = observer
            .user_runs
            .submitter()
            .hand_over(self.run, (self.role, &observer.job), begin)
            .await?;
        self.log.say(format_args!("{reason}; the {} goes on in job {new}", self.phase));
        Ok(())
    }

    async fn stopped(&self, signal: &str, observer: &Observer<'_>) -> Result<(), Halt> {
        if self.has_delivered.load(Relaxed) {
            self.warn(&format!("the clean-up was stopped by {signal}"));
            return Ok(());
        }
        // The next signal kills, so what is done is recorded before the scheduler is asked.
        self.flush().ignore_error();
        self.save_report().ignore_error();
        if self.could_go_on()
            && tokio::time::timeout(ASKING, observer.has_timed_out()).await == Ok(true)
        {
            return Err(out_of_time());
        }
        Err(format!("it was stopped by {signal}: cancelled, or at its time limit").into())
    }

    /// Writes the last report and the last line of the log, and tells whether all is well.
    fn conclude(&self, result: Result<(), Halt>) -> bool {
        let (phase, is_skipped) =
            (self.phase, matches!(result, Err(Halt::Skipped(_) | Halt::Requeued(_))));
        let result = result.map_err(|halt| match halt {
            Halt::Failed(reason) | Halt::Skipped(reason) | Halt::GoesOn { reason, .. } => reason,
            Halt::Requeued(_) => {
                "the compute job was requeued, so a new stage-out waits for it".into()
            }
        });
        let seconds = {
            let mut report = lock(&self.report);
            (report.is_finished, report.is_skipped, report.failure) =
                (true, is_skipped, result.clone().err());
            (Utc::now() - report.started).as_seconds_f64()
        };
        let result = result.and(self.save_report().map_err(|error| error.to_string()));
        let progress = lock(&self.report).progress;
        match &result {
            Ok(()) => self.log.say(format_args!(
                "{phase} done: {}, {} in {seconds:.1} s",
                counted(progress.files_done, "file"),
                Size(progress.bytes_done)
            )),
            Err(reason) if is_skipped => self.log.say(reason),
            Err(reason) => self.log.say(format_args!("{phase} failed: {reason}")),
        }
        result.is_ok()
    }

    /// Logs it, and keeps the first few for `restage status`.
    fn warn(&self, warning: &str) {
        let mut report = lock(&self.report);
        if report.warnings.len() < WARNINGS_KEPT {
            report.warnings.push(warning.into());
        }
        self.log.say(format_args!("warning: {warning}"));
    }

    async fn tidy_up(&self, user_runs: &UserRuns, succeeded: bool) {
        let (record, jobs) = (&self.run.record, self.run.jobs());
        let scheduler = user_runs.connect(&record.scheduler);
        let is_last = self.phase == Phase::Out || jobs.stage_outs().count() == 0;
        // The owner of a job that has failed may requeue it, for as long as the scheduler knows it.
        if (succeeded && is_last) || (!succeeded && !scheduler.requeues_ended_jobs()) {
            self.run.forget_environment();
        }
        if !succeeded {
            let (job, tells) = {
                let report = lock(&self.report);
                (report.job.clone(), !report.is_skipped)
            };
            let inherited: Vec<_> =
                record.inherited.iter().flatten().map(|option| option.0.clone()).collect();
            scheduler.prepare_mail(&job, &inherited, tells).await.ignore_error();
        }
        if self.phase == Phase::In && succeeded {
            if let Err(error) = user_runs.queue().unpark(self.run).await {
                self.log.say(format_args!(
                    "warning: the compute job waits for the next `restage status`: {error}"
                ));
            }
        } else if self.phase == Phase::In {
            self.cancel_the_rest(user_runs).await.ignore_error();
        }
        if self.phase == Phase::Out || !succeeded {
            user_runs.cache.unpin(&self.run.id());
        }
        tokio::time::timeout(ASKING, user_runs.queue().expire()).await.ignore_error();
    }

    /// Cancels the jobs behind a stage-in that has failed, where their dependencies would not: those
    /// of a compute job that is parked or gone. A job that is being requeued has not failed.
    async fn cancel_the_rest(&self, user_runs: &UserRuns) -> Result<()> {
        let (jobs, sighting) =
            (self.run.jobs(), user_runs.queue().look_at_one(self.run, Depth::Queue).await?);
        let listed = |id: &Option<_>| sighting.jobs.get(id.as_ref()?);
        let is_running = listed(&jobs.stage_in).is_some_and(|own| own.details.time_left.is_some());
        let is_stuck = listed(&jobs.compute).is_none_or(|job| job.details.is_parked);
        let waits = |id: &&_| sighting.jobs.get(*id).is_some_and(|job| job.state.is_waiting());
        let rest: Vec<_> = jobs.all().rev().filter(waits).cloned().collect();
        if is_running && is_stuck && sighting.doubt.is_none() && !rest.is_empty() {
            user_runs.connect(&self.run.record.scheduler).cancel(&rest).await?;
        }
        Ok(())
    }

    /// Tells which of a stage-out's steps are due, and whether its files may be leftovers.
    async fn occasion(
        &self,
        user_runs: &UserRuns,
        stage: &Stage,
        compute: Option<&JobInfo>,
    ) -> Result<(When, bool), Halt> {
        let (run, record) = (self.run, &self.run.record);
        let all_tasks = || {
            let request = Request::of_run(run, &self.plan, std::env::vars_os().collect()).ok()?;
            request.indexes().ok().map(<[u64]>::len)
        };
        let tasks = || record.array.as_ref().map(|tasks| tasks.len()).or_else(all_tasks);
        let situation = Situation {
            record,
            stage,
            role: self.role,
            compute,
            tasks: compute.and_then(|job| job.tasks.as_ref()).and_then(|_| tasks()),
            follows_cancelled_jobs: user_runs.connect(&record.scheduler).follows_cancelled_jobs(),
        };
        match (situation.occasion(), compute) {
            (Occasion::Due { end, is_in_doubt }, _) => Ok((end, is_in_doubt)),
            (Occasion::Undue(reason), _) => Err(Halt::Skipped(reason)),
            (Occasion::Early, Some(compute)) => Err(Halt::Requeued(compute.clone().into())),
_ => Err(Halt::Failed(
                "nothing tells how the array's tasks have ended; `restage retry --stage-out` takes the results away".into(),
            )),
        }
    }

    async fn work(&self, observer: &Observer<'_>, first: &Standing) -> Result<(), Halt> {
        let (user_runs, compute) = (observer.user_runs, first.compute.as_ref());
        let plan = self.followed_plan()?;
        let stage =
            plan.stage(self.phase).ok_or_else(|| String::from("the plan has no such stage"))?;
        let (store, unrecorded) = (self.engine.hints(), |error| self.unrecorded(&error));
        let (end, safeguard): (When, Box<dyn Safeguard>) = match self.phase {
            Phase::In => {
                self.is_waiting.store(true, Relaxed);
                wait_for_predecessors(user_runs, self.run, &plan, &self.log).await?;
                let safeguard =
                    StageIn::new(user_runs, self.run, &plan, store).await.map_err(unrecorded)?;
                safeguard.reservations.let_earlier_runs_go_first(stage).await;
                self.is_waiting.store(false, Relaxed);
                (When::Always, Box::new(safeguard))
            }
            Phase::Out => {
                let (end, is_in_doubt) = self.occasion(user_runs, stage, compute).await?;
                let safeguard = StageOut::new(user_runs, self.run, &plan, store, is_in_doubt).await;
                (end, Box::new(safeguard.map_err(unrecorded)?))
            }
        };
        if !user_runs.settings.data_jobs.commands && stage.has_commands() {
            return Err(Halt::Failed(NO_COMMANDS.into()));
        }
        if self.phase == Phase::In
            && stage.transfers().any(|transfer| user_runs.cache.serves(transfer))
        {
            tokio::time::timeout(ASKING, user_runs.queue().unpin_ended()).await.ignore_error();
        }
        let mut tries_left = stage.retries;
        let check = || observer.check_requeue(first);
        let gone = loop {
            let halt = match self.steps(stage, end, &*safeguard, check).await {
                Ok(gone) => break gone,
                Err(halt) => halt,
            };
            let (Halt::Failed(reason), 1..) = (&halt, tries_left) else { return Err(halt) };
            let failures = stage.retries - tries_left + 1;
            let pause =
                restage_base::time::backoff(failures, Duration::from_secs(1), LONGEST_PAUSE);
            self.log.say(format_args!(
                "{reason}; trying again in {} s ({tries_left} left)",
                pause.as_secs()
            ));
            tokio::time::sleep(pause).await;
            tries_left -= 1;
            let done = lock(&self.report).amount_done;
            *lock(&self.try_start) = (done, self.engine.meter().progress());
        };
        self.tell_of(&gone)?;
        if stage.cleans_up && stage.when.is_due_after(end) {
            // The results are safe, so the run has succeeded whatever becomes of this.
            lock(&self.report).progress = self.progress();
            self.has_delivered.store(true, Relaxed);
            match user_runs.clean_up(self.run, &plan, self.engine).await {
                Ok(tally) => {
                    tally.to_string().lines().for_each(|line| self.log.say(line));
                    lock(&self.report).warnings.extend(tally.warning());
                }
                Err(error) => self.warn(&format!("the clean-up has stopped: {error}")),
            }
        }
        match self.phase {
            Phase::In => {
                let fresh = lock(&self.fresh).take();
                Ok(self.run.settle_inputs(self.engine.hints(), fresh).map_err(unrecorded)?)
            }
            Phase::Out => Ok(()),
        }
    }

    /// In a plan of version 1, a variable that only the script sets would be empty in a command.
    fn followed_plan(&self) -> Result<Cow<'_, Plan>, String> {
        let has_commands = self.plan.stage(self.phase).is_some_and(Stage::has_commands);
        let Some(job) =
            self.run.jobs().compute.as_ref().filter(|_| has_commands && !self.plan.follows_script)
        else {
            return Ok(Cow::Borrowed(&self.plan));
        };
        let mut plan = self.plan.clone();
        let request = Request::of_run(self.run, &plan, std::env::vars_os().collect());
        let followed =
            request.and_then(|request| follow_script(&mut plan, self.phase, &request, job));
        followed.map(|()| Cow::Owned(plan)).map_err(|error| error.to_string())
    }

    /// Counts each of the stage's files once, whichever try or job has brought it.
    fn progress(&self) -> Progress {
        let (done, start) = *lock(&self.try_start);
        done.and_between(start, self.engine.meter().progress())
    }

    fn save_report(&self) -> io::Result<()> {
        let mut report = lock(&self.report);
        report.updated = Utc::now();
        // What the clean-up reads back has not been staged.
        if !self.has_delivered.load(Relaxed) {
            report.progress = self.progress();
        }
        self.run.save_report(self.phase, &report)
    }
}

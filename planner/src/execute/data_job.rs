//! What a data job does: the steps of one stage, reported as it goes.

use std::borrow::Cow;
use std::ffi::OsString;
use std::io::{self, BufRead, Read};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::Utc;
use futures::StreamExt;
use restage_base::{Error, IgnoreError, OsText, Result, Size, counted, lock, printable};
use restage_lfs_ext::internal::jsonl::Writer;
use restage_scheduler::{Backend, When, task_variables};
use restage_transfer::internal::Safeguard;
use restage_transfer::{Arrived, Engine, Event, Purpose, Transfer};

use super::cleanup::Sent;
use super::occasion::Occasion;
use super::safeguards::{StageIn, StageOut};
use super::shell::Shell;
use crate::plan::request::Request;
use crate::plan::shell_steps::Commands;
use crate::plan::{Plan, Stage, Step, Work, follow_script};
use crate::run::{Echo, Input, InputKind, Log, Report, Run};
use crate::script::phase::Phase;
use crate::user_runs::{NO_COMMANDS, UserRuns};

const REPORT_EVERY: Duration = Duration::from_secs(1);
/// A question to the scheduler gets this long, if the work can be done without the answer.
const ASKING: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
const TRANSFERS_AT_ONCE: usize = 16;
const NOTICES: usize = 3;
const WARNINGS_KEPT: usize = 5;
const LONGEST_LINE: u64 = 64 << 10;

/// Does the work of one stage, in the job that was submitted for it.
pub struct DataJob<'a> {
    run: &'a Run,
    phase: Phase,
    /// It is the second job of a stage-out whose steps have different conditions.
    is_after_failure: bool,
    engine: &'a Engine,
    plan: Plan,
    log: Arc<Log>,
    report: Mutex<Report>,
    /// All steps are done, and only the clean-up is left.
    has_delivered: AtomicBool,
    /// The first failure to write to them stays here.
    lists: Mutex<io::Result<Lists>>,
}

struct Lists {
    /// A stage-in's.
    inputs: Option<Writer>,
    /// The clean-up reads this list, if there will be one.
    written: Option<Writer>,
}

impl<'a> DataJob<'a> {
    /// Takes the submitter's umask. `echo` gets each line of the log.
    pub fn new(
        run: &'a Run,
        phase: Phase,
        engine: &'a Engine,
        echo: impl Fn(&[u8]) + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::open(run, phase, false, engine, Box::new(echo))
    }

    /// Gives the stage-out that follows a failure, where its steps have different conditions.
    #[doc(hidden)]
    pub fn after_failure(
        run: &'a Run,
        engine: &'a Engine,
        echo: impl Fn(&[u8]) + Send + Sync + 'static,
    ) -> Result<Self> {
        Self::open(run, Phase::Out, true, engine, Box::new(echo))
    }

    fn open(
        run: &'a Run,
        phase: Phase,
        is_after_failure: bool,
        engine: &'a Engine,
        echo: Echo,
    ) -> Result<Self> {
        let job = match phase {
            Phase::In => &run.jobs().stage_in,
            Phase::Out if is_after_failure => &run.jobs().stage_out_on_failure,
            Phase::Out => &run.jobs().stage_out,
        };
        let job =
            job.clone().ok_or_else(|| Error::Failed(format!("this run has no {phase} job")))?;
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(run.record.umask));
        let steps_done = run.report(phase)?.map(|earlier| earlier.steps_done).unwrap_or_default();
        let (now, progress) = (Utc::now(), engine.meter().progress());
        let report = Report {
            job,
            started: now,
            updated: now,
            is_finished: false,
            failure: None,
            progress,
            steps_done,
            compute_nodes: None,
            is_skipped: false,
            warnings: Vec::new(),
        };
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
            is_after_failure,
            engine,
            plan,
            log,
            has_delivered: AtomicBool::new(false),
            report: report.into(),
            lists: Mutex::new(Ok(lists)),
        })
    }

    /// Works until it is done or `stop` gives the name of a signal. The log says why it failed.
    pub async fn succeeds(
        self,
        user_runs: &UserRuns,
        stop: impl Future<Output = &'static str>,
    ) -> bool {
        let (phase, job) = (self.phase, lock(&self.report).job.clone());
        self.log.say(format_args!(
            "{phase} {job} starts on {}",
            rustix::system::uname().nodename().to_string_lossy()
        ));
        let reporting = async {
            loop {
                self.flush().ignore_error();
                self.save_report().ignore_error();
                tokio::time::sleep(REPORT_EVERY).await;
            }
        };
        let (result, is_stopped) = tokio::select! {
            (result, ()) = async { tokio::join!(self.work(user_runs), self.count_nodes(user_runs)) } => (result, false),
            signal = stop => (self.stopped(signal), true),
            never = reporting => never,
        };
        let seconds = {
            let mut report = lock(&self.report);
            (report.is_finished, report.failure) = (true, result.clone().err());
            (Utc::now() - report.started).as_seconds_f64()
        };
        let result = result.and(self.save_report().map_err(|error| error.to_string()));
        let progress = self.engine.meter().progress();
        match &result {
            Ok(()) => self.log.say(format_args!(
                "{phase} done: {}, {} in {seconds:.1} s",
                counted(progress.files_done, "file"),
                Size(progress.bytes_done)
            )),
            Err(reason) if lock(&self.report).is_skipped => self.log.say(reason),
            Err(reason) => self.log.say(format_args!("{phase} failed: {reason}")),
        }
        // After a signal the scheduler may run this job again, with all that depends on it.
        if !is_stopped {
            self.tidy_up(user_runs, result.is_ok()).await;
        }
        result.is_ok()
    }

    fn stopped(&self, signal: &str) -> Result<(), String> {
        if !self.has_delivered.load(Relaxed) {
            return Err(format!("it was stopped by {signal}: cancelled, or at its time limit"));
        }
        self.warn(&format!("the clean-up was stopped by {signal}"));
        Ok(())
    }

    /// Logs it, and keeps the first few for `restage status`.
    fn warn(&self, warning: &str) {
        let mut report = lock(&self.report);
        if report.warnings.len() < WARNINGS_KEPT {
            report.warnings.push(warning.into());
        }
        self.log.say(format_args!("warning: {warning}"));
    }

    async fn count_nodes(&self, user_runs: &UserRuns) {
        let (backend, Some(job)) = (&self.run.record.scheduler, &self.run.jobs().compute) else {
            return;
        };
        let is_known = self
            .run
            .report(Phase::In)
            .ok()
            .flatten()
            .is_some_and(|report| report.compute_nodes.is_some());
        if *backend != Backend::Local && !(is_known && self.phase == Phase::Out) {
            let scheduler = user_runs.connect(backend);
            let queue =
                tokio::time::timeout(ASKING, scheduler.states(Some(std::slice::from_ref(job))))
                    .await;
            lock(&self.report).compute_nodes =
                queue.ok().and_then(|queue| queue.ok()?.get(job)?.facts.nodes);
        }
    }

    async fn tidy_up(&self, user_runs: &UserRuns, succeeded: bool) {
        let jobs = self.run.jobs();
        if self.phase == Phase::Out || !succeeded || jobs.stage_out.is_none() {
            self.run.forget_environment();
        }
        if self.phase == Phase::In && !succeeded {
            // Their dependencies see to this too, but some sites switch that off.
            let rest: Vec<_> =
                jobs.all().skip(1).collect::<Vec<_>>().into_iter().rev().cloned().collect();
            user_runs.connect(&self.run.record.scheduler).cancel(&rest).await.ignore_error();
        }
        if self.phase == Phase::Out || !succeeded {
            user_runs.cache.unpin(&self.run.id());
        }
        tokio::time::timeout(ASKING, user_runs.queue().expire()).await.ignore_error();
    }

    async fn work(&self, user_runs: &UserRuns) -> Result<(), String> {
        let plan = self.followed_plan()?;
        let stage = plan.stage(self.phase).ok_or("the plan has no such stage")?;
        let (store, unrecorded) = (self.engine.hints(), |error| self.unrecorded(&error));
        let (end, safeguard): (When, Box<dyn Safeguard>) = match self.phase {
            Phase::In => {
                let safeguard =
                    StageIn::new(user_runs, self.run, &plan, store).await.map_err(unrecorded)?;
                safeguard.reservations.let_earlier_runs_go_first(stage).await;
                (When::Always, Box::new(safeguard))
            }
            Phase::Out => match user_runs.occasion(self.run, &plan, self.is_after_failure).await {
                Occasion::Due { end, is_in_doubt } => (
                    end,
                    Box::new(
                        StageOut::new(user_runs, self.run, &plan, store, is_in_doubt)
                            .await
                            .map_err(unrecorded)?,
                    ),
                ),
                Occasion::NeverStarted => {
                    lock(&self.report).is_skipped = true;
                    return Err(
                        "the compute job never started, so there is nothing to stage out".into()
                    );
                }
                Occasion::TaskFailed => {
                    return Err(
                        "a task of the array failed, so the results stay where they are".into()
                    );
                }
            },
        };
        if !user_runs.settings.data_jobs.commands && stage.transfers().count() < stage.steps.len() {
            return Err(NO_COMMANDS.into());
        }
        if self.phase == Phase::In
            && stage.transfers().any(|transfer| user_runs.cache.serves(transfer))
        {
            tokio::time::timeout(ASKING, user_runs.queue().unpin_ended()).await.ignore_error();
        }
        let mut tries_left = stage.retries;
        while let Err(reason) = self.steps(stage, end, &*safeguard).await {
            if tries_left == 0 {
                return Err(reason);
            }
            let failures = stage.retries - tries_left + 1;
            let pause =
                restage_base::time::backoff(failures, Duration::from_secs(1), LONGEST_PAUSE);
            self.log.say(format_args!(
                "{reason}; trying again in {} s ({tries_left} left)",
                pause.as_secs()
            ));
            tokio::time::sleep(pause).await;
            tries_left -= 1;
        }
        if stage.cleans_up && stage.when.is_due_after(end) {
            // The results are safe, so the run has succeeded whatever becomes of this.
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
                self.run.settle_inputs(self.engine.hints()).map_err(|error| self.unrecorded(&error))
            }
            Phase::Out => Ok(()),
        }
    }

    /// In a plan of version 1, a variable that only the script sets would be empty in a command.
    fn followed_plan(&self) -> Result<Cow<'_, Plan>, String> {
        let has_commands = self
            .plan
            .stage(self.phase)
            .is_some_and(|stage| stage.transfers().count() < stage.steps.len());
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

    /// Runs the steps that are due after this `end` of the compute job, and are not done yet.
    async fn steps(
        &self,
        stage: &Stage,
        end: When,
        safeguard: &dyn Safeguard,
    ) -> Result<(), String> {
        let is_due = |at: &usize| stage.steps[*at].when.unwrap_or(stage.when).is_due_after(end);
        for batch in stage.batches() {
            let left: Vec<_> = batch
                .filter(is_due)
                .filter(|at| !lock(&self.report).steps_done.contains(at))
                .collect();
            let step = async |at: usize| {
                let step = &stage.steps[at];
                match &step.work {
                    Work::Transfer(transfer) => self.transfer(step, transfer, safeguard).await?,
                    Work::Commands(commands) => self.commands(step, commands, safeguard).await?,
                }
                self.flush()?;
                lock(&self.report).steps_done.insert(at);
                Ok(())
            };
            let results: Vec<Result<(), String>> = futures::stream::iter(left)
                .map(step)
                .buffer_unordered(TRANSFERS_AT_ONCE)
                .collect()
                .await;
            self.save_report().ignore_error();
            results.into_iter().collect::<Result<(), _>>()?;
        }
        Ok(())
    }

    async fn transfer(
        &self,
        step: &Step,
        transfer: &Transfer,
        safeguard: &dyn Safeguard,
    ) -> Result<(), String> {
        let notices = AtomicUsize::new(0);
        let observe = |event: Event<'_>| match event {
            Event::Arrived(path, Arrived::File(hints)) => {
                self.arrived(path, InputKind::File(hints.clone()))
            }
            Event::Arrived(path, Arrived::Folder) => self.arrived(path, InputKind::Folder),
            // `Linked` follows, with the source.
            Event::Arrived(_, Arrived::Link(_)) => {}
            Event::Linked(path, source, target) => {
                let link = Input::new(
                    path.into(),
                    None,
                    InputKind::Link { target: OsText(target.clone()) },
                );
                self.list(
                    |lists| &mut lists.inputs,
                    &Input { link_source: Some(source.clone()), ..link },
                )
            }
            Event::Warning(warning) => self.warn(&format!("line {}: {warning}", step.line)),
            Event::Made(path) => self.list(|lists| &mut lists.written, &OsText(path.into())),
            Event::Departed(path, to, what) => self.list(
                |lists| &mut lists.written,
                &Sent { path: path.into(), to: to.clone(), what },
            ),
            // It would say the same of each file of a folder.
            Event::Uncached(_) | Event::Sharing(_) if notices.fetch_add(1, Relaxed) >= NOTICES => {}
            other => self.log.say(other),
        };
        let purpose = if self.phase == Phase::In { Purpose::Input } else { Purpose::Output };
        let summary = self.engine.copy_guarded(transfer, purpose, safeguard, &observe).await;
        match (&summary.failures[..], summary.failed) {
            ([], _) => self.log.say(format_args!("{transfer}: {summary}")),
            ([only], _) => return Err(format!("line {}: {only}", step.line)),
            ([first, ..], count) => {
                return Err(format!("line {}: {first} (and {} more)", step.line, count - 1));
            }
        }
        Ok(())
    }

    async fn commands(
        &self,
        step: &Step,
        commands: &Commands,
        safeguard: &dyn Safeguard,
    ) -> Result<(), String> {
        let job = self.run.jobs().compute.as_ref().zip(step.index);
        let variables =
            self.plan.job_variables.iter().map(|(name, value)| (name.0.clone(), value.0.clone()));
        let variables: Vec<(OsString, OsString)> = variables
            .chain(job.into_iter().flat_map(|(job, index)| task_variables(job, index)))
            .collect();
        let (reader, writer) = io::pipe().map_err(|error| error.to_string())?;
        let (log, (drained, is_drained)) = (self.log.clone(), tokio::sync::oneshot::channel());
        std::thread::spawn(move || {
            let (mut reader, mut line) = (io::BufReader::new(reader), Vec::new());
            while reader
                .by_ref()
                .take(LONGEST_LINE)
                .read_until(b'\n', &mut line)
                .is_ok_and(|length| length > 0)
            {
                log.quote(line.strip_suffix(b"\n").unwrap_or(&line));
                line.clear();
            }
            drained.send(())
        });
        self.log.say(format_args!("running the commands from line {}", step.line));
        let script_file = self.run.folder().join(format!("{}.sh", self.phase));
        let shell = Shell {
            phase: self.phase,
            name: &printable(&self.run.record.script.0),
            folder: &self.plan.folder,
            variables: variables.into_iter().collect(),
            script_file: &script_file,
            output: OwnedFd::from(writer).into(),
            hints: self.engine.hints(),
            safeguard,
            warn: &|warning| self.warn(warning),
        };
        let arrived = |path: &Path, hints: &restage_lfs_ext::Hints, is_written: bool| {
            self.engine
                .meter()
                .count_file(hints.arrival.as_ref().map_or(0, |arrival| arrival.size));
            self.arrived(path, InputKind::File(hints.clone()));
            if is_written {
                self.list(|lists| &mut lists.written, &OsText(path.into()));
            }
        };
        let result = commands.run(shell, &arrived).await;
        std::fs::remove_file(script_file).ignore_error();
        // A process that the commands left behind may hold the pipe for ever.
        tokio::time::timeout(Duration::from_secs(1), is_drained).await.ignore_error();
        result
    }

    fn arrived(&self, path: &Path, kind: InputKind) {
        self.list(|lists| &mut lists.inputs, &Input::new(path.into(), None, kind));
    }

    fn list(&self, which: fn(&mut Lists) -> &mut Option<Writer>, item: &impl serde::Serialize) {
        let mut lists = lock(&self.lists);
        if let Some(Err(error)) =
            lists.as_mut().ok().and_then(|lists| Some(which(lists).as_mut()?.add(item)))
        {
            *lists = Err(error);
        }
    }

    fn flush(&self) -> Result<(), String> {
        let mut lists = lock(&self.lists);
        let Lists { inputs, written } = lists.as_mut().map_err(|error| self.unrecorded(error))?;
        inputs
            .iter_mut()
            .chain(written)
            .try_for_each(Writer::flush)
            .map_err(|error| self.unrecorded(&error))
    }

    fn unrecorded(&self, error: &io::Error) -> String {
        format!("cannot record its files in {}: {error}", printable(self.run.folder()))
    }

    fn save_report(&self) -> io::Result<()> {
        let mut report = lock(&self.report);
        (report.updated, report.progress) = (Utc::now(), self.engine.meter().progress());
        self.run.save_report(self.phase, &report)
    }
}

//! What a data job does: the steps of one stage, reported as it goes.

use std::ffi::OsString;
use std::io::{self, BufRead, Read};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use chrono::Utc;
use futures::StreamExt;
use restage_lfs_ext::{OsText, counted, printable};
use restage_transfer::{Arrived, Engine, Event, Purpose, Size, Transfer};

use crate::cleanup::Sent;
use crate::commands::{Commands, Shell};
use crate::error::{Error, Result};
use crate::plan::variables::task_variables;
use crate::plan::{Phase, Plan, Stage, Step, When, Work};
use crate::run::lines::Lines;
use crate::run::{Input, InputKind, Log, Report, Run};
use crate::scheduler::Backend;
use crate::site::{NO_COMMANDS, Site};

const REPORT_EVERY: Duration = Duration::from_secs(1);
/// For what the scheduler need not tell for the work to be done.
const ASKING: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
const TRANSFERS_AT_ONCE: usize = 16;
const NOTICES: usize = 3;
const LONGEST_LINE: u64 = 64 << 10;

pub struct DataJob<'a> {
    run: &'a Run,
    phase: Phase,
    engine: &'a Engine,
    plan: Plan,
    log: Arc<Log>,
    report: Mutex<Report>,
    /// The first failure to write to them stays here.
    lists: Mutex<io::Result<Lists>>,
}

struct Lists {
    /// A stage-in's.
    inputs: Option<Lines>,
    /// For the clean-up, if there will be one.
    written: Option<Lines>,
}

impl<'a> DataJob<'a> {
    /// Takes the submitter's umask. `echo` gets each line of the log.
    pub fn new(
        run: &'a Run,
        phase: Phase,
        engine: &'a Engine,
        echo: impl Fn(&[u8]) + Send + Sync + 'static,
    ) -> Result<Self> {
        let job = run
            .jobs()
            .of(phase)
            .ok_or_else(|| Error::Failed(format!("this run has no {phase} job")))?
            .clone();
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
        };
        let plan = run.plan()?;
        let cleans_up = plan.stage(Phase::Out).is_some_and(|stage| stage.cleans_up);
        let lists = Lists {
            inputs: (phase == Phase::In).then(|| Lines::extend(&run.inputs_path())).transpose()?,
            written: cleans_up.then(|| Lines::extend(&run.written_path(phase))).transpose()?,
        };
        let log = Arc::new(Log::open(run, phase.name(), Box::new(echo))?);
        Ok(Self {
            run,
            phase,
            engine,
            plan,
            log,
            report: report.into(),
            lists: Mutex::new(Ok(lists)),
        })
    }

    /// Works until it is done or `stop` gives the name of a signal. The log says why it failed.
    pub async fn succeeds(self, site: &Site, stop: impl Future<Output = &'static str>) -> bool {
        let (phase, job) = (self.phase, lock(&self.report).job.clone());
        self.log.say(format_args!(
            "{phase} {job} starts on {}",
            rustix::system::uname().nodename().to_string_lossy()
        ));
        let reporting = async {
            loop {
                let _ = self.flush();
                let _ = self.save_report();
                tokio::time::sleep(REPORT_EVERY).await;
            }
        };
        let (result, is_stopped) = tokio::select! {
            (result, ()) = async { tokio::join!(self.work(site), self.count_nodes(site)) } => (result, false),
            signal = stop => (Err(format!("it was stopped by {signal}: cancelled, or at its time limit")), true),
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
            Err(reason) => self.log.say(format_args!("{phase} failed: {reason}")),
        }
        // After a signal the scheduler may run this job again, with all that depends on it.
        if !is_stopped {
            self.tidy_up(site, result.is_ok()).await;
        }
        result.is_ok()
    }

    async fn count_nodes(&self, site: &Site) {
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
            let scheduler = site.connect(backend);
            let queue =
                tokio::time::timeout(ASKING, scheduler.states(Some(std::slice::from_ref(job))))
                    .await;
            lock(&self.report).compute_nodes =
                queue.ok().and_then(|queue| queue.ok()?.get(job)?.facts.nodes);
        }
    }

    async fn tidy_up(&self, site: &Site, succeeded: bool) {
        let jobs = self.run.jobs();
        if self.phase == Phase::Out || !succeeded || jobs.stage_out.is_none() {
            self.run.forget_environment();
        }
        if self.phase == Phase::In && !succeeded {
            // Their dependencies see to this too, but some sites switch that off.
            let rest: Vec<_> =
                jobs.all().skip(1).collect::<Vec<_>>().into_iter().rev().cloned().collect();
            let _ = site.connect(&self.run.record.scheduler).cancel(&rest).await;
        }
        if self.phase == Phase::Out || !succeeded {
            site.cache.unpin(&self.run.id());
        }
        let _ = tokio::time::timeout(ASKING, site.expire()).await;
    }

    async fn work(&self, site: &Site) -> Result<(), String> {
        let stage = self.plan.stage(self.phase).ok_or("the plan has no such stage")?;
        self.check_array(site, stage).await?;
        if !site.settings.data_jobs.commands && stage.transfers().count() < stage.steps.len() {
            return Err(NO_COMMANDS.into());
        }
        if self.phase == Phase::In && stage.transfers().any(|transfer| site.cache.serves(transfer))
        {
            let _ = tokio::time::timeout(ASKING, site.unpin_ended()).await;
        }
        let (mut pause, mut tries_left) = (Duration::from_secs(1), stage.retries);
        while let Err(reason) = self.steps(stage).await {
            if tries_left == 0 {
                return Err(reason);
            }
            self.log.say(format_args!(
                "{reason}; trying again in {} s ({tries_left} left)",
                pause.as_secs()
            ));
            tokio::time::sleep(pause).await;
            (pause, tries_left) = ((pause * 2).min(LONGEST_PAUSE), tries_left - 1);
        }
        if stage.cleans_up {
            // The results are safe, so the run has succeeded whatever becomes of this.
            match site.clean_up(self.run, self.engine).await {
                Ok(tally) => tally.to_string().lines().for_each(|line| self.log.say(line)),
                Err(error) => {
                    self.log.say(format_args!("warning: the clean-up has stopped: {error}"))
                }
            }
        }
        match self.phase {
            Phase::In => {
                self.run.settle_inputs(self.engine.hints()).map_err(|error| self.unrecorded(&error))
            }
            Phase::Out => Ok(()),
        }
    }

    async fn check_array(&self, site: &Site, stage: &Stage) -> Result<(), String> {
        let record = &self.run.record;
        let is_due = self.phase == Phase::Out && stage.when == When::Ok;
        let array = record
            .jobs
            .compute
            .as_ref()
            .filter(|job| job.as_str().contains("[]") && record.compute_result.is_none());
        let Some(array) = array.filter(|_| is_due) else { return Ok(()) };
        match site.connect(&record.scheduler).tasks_failed(array).await {
            true => Err("a task of the array failed, so the results stay where they are".into()),
            false => Ok(()),
        }
    }

    async fn steps(&self, stage: &Stage) -> Result<(), String> {
        for batch in stage.batches() {
            let left: Vec<_> =
                batch.filter(|at| !lock(&self.report).steps_done.contains(at)).collect();
            let step = async |at: usize| {
                let step = &stage.steps[at];
                match &step.work {
                    Work::Transfer(transfer) => self.transfer(step, transfer).await?,
                    Work::Commands(commands) => self.commands(step, commands).await?,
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
            let _ = self.save_report();
            results.into_iter().collect::<Result<(), _>>()?;
        }
        Ok(())
    }

    async fn transfer(&self, step: &Step, transfer: &Transfer) -> Result<(), String> {
        let notices = AtomicUsize::new(0);
        let observe = |event: Event<'_>| match event {
            Event::Arrived(path, Arrived::File(hints)) => {
                self.arrived(path, InputKind::File(hints.clone()))
            }
            Event::Arrived(path, Arrived::Folder) => self.arrived(path, InputKind::Folder),
            Event::Arrived(path, Arrived::Link(target)) => {
                self.arrived(path, InputKind::Link { target: OsText(target.clone()) })
            }
            Event::Linked(..) => {}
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
        let summary = self.engine.copy(transfer, purpose, &observe).await;
        match (&summary.failures[..], summary.failed) {
            ([], _) => self.log.say(format_args!("{transfer}: {summary}")),
            ([only], _) => return Err(format!("line {}: {only}", step.line)),
            ([first, ..], count) => {
                return Err(format!("line {}: {first} (and {} more)", step.line, count - 1));
            }
        }
        Ok(())
    }

    async fn commands(&self, step: &Step, commands: &Commands) -> Result<(), String> {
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
        let _ = std::fs::remove_file(script_file);
        // A process that the commands left behind may hold the pipe for ever.
        let _ = tokio::time::timeout(Duration::from_secs(1), is_drained).await;
        result
    }

    fn arrived(&self, path: &Path, kind: InputKind) {
        self.list(|lists| &mut lists.inputs, &Input { path: path.into(), mode: None, kind });
    }

    fn list(&self, which: fn(&mut Lists) -> &mut Option<Lines>, item: &impl serde::Serialize) {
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
            .try_for_each(Lines::flush)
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

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

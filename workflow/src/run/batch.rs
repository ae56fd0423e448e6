//! Starts tasks and workers as processes here or as jobs of a cluster, and notices their ends.
//! Either kind outlives its coordinator, and reports through a file.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::future::LocalBoxFuture;
use restage_base::{Error, IgnoreError, printable};
use restage_lfs_ext::{FileKind, ProcessId, stored};
use restage_planner::{Input, Script, Task, Tasks, UserRuns};
use restage_scheduler::{Dialect, JobId, Limit, Verdict};
use tokio::process::Command;
use tokio::task::JoinSet;

use crate::task::spec::{Outcome, Report, task_file};
use crate::task::start_marker::Handle;
use crate::task::verdict::over_limit;

/// The scheduler is asked this often.
const ASK_EVERY: Duration = Duration::from_secs(5);
/// While results wait for its verdict it is asked this often, and after a quiet time so many times sooner.
const HURRIED: Duration = Duration::from_secs(1);
const BURST: u32 = 20;
/// A job's report gets this long to show on this host.
const SETTLING: Duration = Duration::from_secs(3);
/// Processes that were asked to end get this long.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(30);

pub(super) enum Queue<'a> {
    Compute(Option<&'a Script>, Vec<Input>),
    /// A data job has this many bytes to move.
    Data(u64),
}

pub(super) struct Batch<'a> {
    cluster: Option<Rc<Tasks<'a>>>,
    program: PathBuf,
    record: PathBuf,
    out: HashMap<u64, Handle>,
    children: JoinSet<()>,
    asked: Option<Instant>,
    /// The questions that were put in a hurry are paid for by this time.
    paid_until: Instant,
    /// These jobs are over: since when, and how.
    over: HashMap<u64, (Instant, Verdict)>,
    /// These jobs were so near their time limits that they may meet them before the next question.
    late: HashSet<u64>,
    /// These run a user's script, and so cannot go on where they were ended.
    scripts: HashSet<u64>,
}

impl<'a> Batch<'a> {
    pub(super) fn new(
        user_runs: &'a UserRuns,
        scheduler: Option<Dialect>,
        options: Vec<OsString>,
        record: &Path,
    ) -> Result<Self, Error> {
        Ok(Self {
            cluster: scheduler
                .map(|dialect| {
                    user_runs
                        .submitter()
                        .tasks(dialect, options)
                        .map(|tasks| Rc::new(tasks.within(record)))
                })
                .transpose()?,
            program: user_runs.settings().data_jobs.program()?,
            record: record.into(),
            out: HashMap::new(),
            children: JoinSet::new(),
            asked: None,
            paid_until: Instant::now(),
            over: HashMap::new(),
            late: HashSet::new(),
            scripts: HashSet::new(),
        })
    }

    pub(super) fn check(&self, script: &Script) -> Result<(), Error> {
        self.cluster.as_ref().map_or(Ok(()), |cluster| cluster.check(script))
    }

    /// Gives the directives of `script` that a worker does not follow.
    pub(super) fn unmet_directives(&self, script: &Script) -> Result<Vec<String>, Error> {
        self.cluster.as_ref().map_or(Ok(Vec::new()), |cluster| cluster.unmet_directives(script))
    }

    pub(super) fn mark_as_script(&mut self, serial: u64) {
        self.scripts.insert(serial);
    }

    pub(super) fn adopt(&mut self, serial: u64, handle: Handle) {
        self.out.insert(serial, handle);
    }

    /// Runs `restage workflow VERB RECORD SERIAL MORE...`. Queued jobs hold this command line.
    /// What it gives is still to be [adopted](Self::adopt).
    pub(super) async fn start(
        &mut self,
        serial: u64,
        (verb, more): (&str, &[String]),
        name: &str,
        queue: Queue<'_>,
    ) -> Result<Handle, Error> {
        let mut command: Vec<OsString> =
            vec![self.program.clone().into(), "workflow".into(), verb.into()];
        command.extend([self.record.clone().into(), serial.to_string().into()]);
        command.extend(more.iter().map(Into::into));
        Ok(match &self.cluster {
            None => Handle::Process(self.spawn(&command)?),
            Some(cluster) => {
                command.push("--job".into());

                let task = Task {
                    name: restage_scheduler::job_name("wf", name),
                    command,
                    folder: &self.record,
                };
                Handle::Job(match queue {
                    Queue::Compute(script, inputs) => {
                        cluster.compute(&task, script, inputs).await?
                    }
                    Queue::Data(bytes) => cluster.data(&task, bytes).await?,
                })
            }
        })
    }

    fn spawn(&mut self, words: &[OsString]) -> Result<ProcessId, Error> {
        let log = restage_lfs_ext::internal::open_to_append(&self.record.join("jobs.out"))?;
        let mut command = Command::new(&words[0]);
        command
            .args(&words[1..])
            .envs(restage_base::logging::for_child())
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        let mut child = command.spawn().map_err(|error| {
            Error::Failed(format!("cannot start {}: {error}", printable(&words[0])))
        })?;
        let process = ProcessId::of(child.id().unwrap_or(0));
        self.children.spawn(async move { drop(child.wait().await) });
        Ok(process)
    }

    /// When one of this process's own children has ended. Safe to cancel.
    pub(super) async fn child_exited(&mut self) {
        if self.children.join_next().await.is_none() {
            std::future::pending().await
        }
    }

    /// Whether the scheduler may be asked out of turn. If so, that counts as done.
    pub(super) fn may_ask(&mut self) -> bool {
        let now = Instant::now();
        let may_ask = self.paid_until < now + HURRIED * BURST;
        if may_ask {
            self.paid_until = self.paid_until.max(now) + HURRIED;
        }
        may_ask
    }

    /// Asks how the jobs of `serials` stand. The answer is empty if the scheduler gives none.
    pub(super) fn verdicts(
        &self,
        serials: impl Iterator<Item = u64>,
    ) -> LocalBoxFuture<'a, HashMap<u64, Verdict>> {
        let job = |serial| match self.out.get(&serial)? {
            Handle::Job(job) => Some((serial, job.clone())),
            Handle::Process(_) => None,
        };
        let (jobs, cluster): (HashMap<_, _>, _) =
            (serials.filter_map(job).collect(), self.cluster.clone());
        Box::pin(async move {
            let Some(cluster) = cluster.filter(|_| !jobs.is_empty()) else { return HashMap::new() };
            let ids: Vec<_> = jobs.values().cloned().collect();
            let verdicts =
                cluster.verdicts(&ids).await.inspect_err(|error| tracing::info!("{error}"));
            let verdicts = verdicts.unwrap_or_default();
            jobs.into_iter()
                .filter_map(|(serial, job)| Some((serial, verdicts.get(&job)?.clone())))
                .collect()
        })
    }

    /// Asks how the job of `serial` has ended, and gives the scheduler a few seconds to make up its mind.
    pub(super) async fn last_verdict(&self, serial: u64) -> Option<Verdict> {
        let mut is_late = self.late.contains(&serial);
        for pause in [0, 1, 2, 4] {
            tokio::time::sleep(Duration::from_secs(pause)).await;
            match self.verdicts([serial].into_iter()).await.remove(&serial)? {
                Verdict::Running(Some(Duration::ZERO)) => is_late = true,
                Verdict::Ending => {}
                Verdict::Forgotten if is_late => break,
                verdict => return Some(verdict),
            }
        }
        is_late.then_some(Verdict::Exceeded(Limit::Time))
    }

    async fn ask(&mut self) {
        let verdicts = self
            .verdicts(self.out.keys().copied().filter(|serial| !self.over.contains_key(serial)))
            .await;
        self.asked = Some(Instant::now());
        for (serial, verdict) in verdicts {
            let verdict = match verdict {
                Verdict::Running(Some(left)) if left < 2 * ASK_EVERY => {
                    self.late.insert(serial);
                    continue;
                }
                Verdict::Forgotten if self.late.contains(&serial) && !self.has_reported(serial) => {
                    Verdict::Exceeded(Limit::Time)
                }
                verdict => verdict,
            };
            if verdict.is_final() {
                self.over.insert(serial, (Instant::now(), verdict));
            }
        }
    }

    fn filed(&self) -> HashSet<u64> {
        let files = fs::read_dir(self.record.join("tasks")).into_iter().flatten().flatten();
        files
            .filter_map(|file| file.file_name().to_str()?.strip_suffix(".result")?.parse().ok())
            .collect()
    }

    /// Gives the reports of what has ended. That of a cluster's job waits for the scheduler's verdict,
    /// which outranks it. A scheduler that does not answer is asked again later.
    pub(super) async fn poll(&mut self) -> Vec<Report> {
        let is_job =
            |batch: &Self, serial: &u64| matches!(batch.out.get(serial), Some(Handle::Job(_)));
        let mut filed = self.filed();
        if self.cluster.is_some() {
            let is_awaited =
                filed.iter().any(|serial| is_job(self, serial) && !self.over.contains_key(serial));
            if self.asked.is_none_or(|asked| asked.elapsed() >= ASK_EVERY)
                || (is_awaited && self.may_ask())
            {
                self.ask().await;
            }
        }
        let has_ended = |(serial, handle): &(&u64, &Handle)| match handle {
            Handle::Process(process) => process.is_running() != Some(true),
            Handle::Job(_) => {
                self.over.get(serial).is_some_and(|(since, _)| since.elapsed() >= SETTLING)
            }
        };
        // The report of one that has ended is read afterwards, whether or not it was listed.
        let ended: HashSet<_> =
            self.out.iter().filter(has_ended).map(|(serial, _)| *serial).collect();
        filed.retain(|serial| !is_job(self, serial) || self.over.contains_key(serial));
        let mut serials: Vec<_> = filed.union(&ended).copied().collect();
        serials.sort_unstable();
        let report = |serial: u64| {
            let filed =
                stored::read::<Report>(&task_file(&self.record, serial, "result")).ok().flatten();
            let filed = filed.map(|report| report.outcome);
            (filed.is_some() || ended.contains(&serial))
                .then(|| Report { serial, outcome: self.judge(serial, filed) })
        };
        serials.into_iter().filter_map(report).collect()
    }

    fn judge(&self, serial: u64, filed: Option<Outcome>) -> Outcome {
        let (Some(Handle::Job(job)), Some((_, verdict))) =
            (self.out.get(&serial), self.over.get(&serial))
        else {
            return filed.unwrap_or(Outcome::Interrupted("its process has ended".into()));
        };
        let is_script = self.scripts.contains(&serial);
        let how = match (verdict, filed) {
            (Verdict::Exceeded(limit), _) if is_script => return over_limit(*limit),
            // If the scheduler has forgotten it, the job has asked before it wrote its report.
            (Verdict::Completed | Verdict::Forgotten, Some(outcome)) => return outcome,
            // restage's own copies are verified, whatever has become of their job since.
            (_, Some(outcome @ Outcome::Done(_))) if !is_script => return outcome,
            (Verdict::Ended(how), _) => how,
            (Verdict::Exceeded(Limit::Time), _) => "it reached its time limit",
            (Verdict::Exceeded(Limit::Memory), _) => "it ran out of memory",
            (Verdict::Completed, _) => "it has left no report",
            _ => "gone from the queue",
        };
        Outcome::Interrupted(format!("its job {job} has ended: {how}"))
    }

    pub(super) fn has_started(&self, serial: u64) -> bool {
        fs::read_link(task_file(&self.record, serial, "claim")).is_ok()
    }

    pub(super) fn has_reported(&self, serial: u64) -> bool {
        FileKind::of(&task_file(&self.record, serial, "result")).is_some()
    }

    /// The task's own file goes first: without it, a job that starts late does nothing.
    pub(super) fn forget(&mut self, serial: u64) {
        self.out.remove(&serial);
        self.over.remove(&serial);
        self.late.remove(&serial);
        self.scripts.remove(&serial);
        ["task", "result", "claim"]
            .map(|extension| fs::remove_file(task_file(&self.record, serial, extension)))
            .into_iter()
            .for_each(|result| result.ignore_error());
    }

    /// Does not wait for them to end.
    pub(super) async fn cancel(&self, serials: &[u64]) -> Result<(), Error> {
        let handles = || serials.iter().filter_map(|serial| self.out.get(serial));
        for handle in handles() {
            if let Handle::Process(process) = handle {
                process.terminate();
            }
        }
        match (&self.cluster, jobs(handles())) {
            (Some(cluster), jobs) if !jobs.is_empty() => cluster.cancel(&jobs).await,
            _ => Ok(()),
        }
    }

    /// Whether none of `serials` is known to wait or run.
    pub(super) async fn have_ended(&self, serials: &[u64]) -> Result<bool, Error> {
        let handles = || serials.iter().filter_map(|serial| self.out.get(serial));
        let lives = |handle: &Handle| matches!(handle, Handle::Process(process) if process.is_running() == Some(true));
        let all = jobs(handles());
        let is_any_queued = match self.cluster.as_ref().filter(|_| !all.is_empty()) {
            Some(cluster) => cluster.ended(&all).await?.len() < all.len(),
            None => false,
        };
        Ok(!is_any_queued && !handles().any(lives))
    }

    /// Cancels them, gives them the time to clean up, and tells whether they have ended.
    pub(super) async fn end(&self, serials: &[u64]) -> Result<bool, Error> {
        self.cancel(serials).await?;
        let asked = Instant::now();
        while !self.have_ended(serials).await? {
            if asked.elapsed() > SHUTDOWN_GRACE {
                return Ok(false);
            }
            tokio::time::sleep(Duration::from_millis(50).max(asked.elapsed() / 2)).await;
        }
        Ok(true)
    }

    pub(super) async fn cancel_all(&self) -> Result<(), Error> {
        self.end(&self.out.keys().copied().collect::<Vec<_>>()).await.map(drop)
    }
}

fn jobs<'a>(handles: impl Iterator<Item = &'a Handle>) -> Vec<JobId> {
    handles
        .filter_map(|handle| if let Handle::Job(job) = handle { Some(job.clone()) } else { None })
        .collect()
}

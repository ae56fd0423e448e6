//! Starts tasks and workers as processes here or as jobs of a cluster, and notices their ends.
//! Either kind outlives its coordinator, and reports through a file.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use restage_base::{Error, IgnoreError, printable};
use restage_lfs_ext::{FileKind, ProcessId, stored};
use restage_planner::{Input, Script, Task, Tasks, UserRuns};
use restage_scheduler::{Dialect, JobId};
use tokio::process::Command;
use tokio::task::JoinSet;

use crate::task::spec::{Outcome, Report, task_file};
use crate::task::start_marker::Handle;

/// The scheduler is asked this often.
const ASK_EVERY: Duration = Duration::from_secs(5);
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
    cluster: Option<Tasks<'a>>,
    program: PathBuf,
    record: PathBuf,
    out: HashMap<u64, Handle>,
    children: JoinSet<()>,
    asked: Instant,
    /// Jobs that are over and have not reported: since when, and how.
    silent: HashMap<u64, (Instant, String)>,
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
                    user_runs.submitter().tasks(dialect, options).map(|tasks| tasks.within(record))
                })
                .transpose()?,
            program: user_runs.settings().data_jobs.program()?,
            record: record.into(),
            out: HashMap::new(),
            children: JoinSet::new(),
            asked: Instant::now(),
            silent: HashMap::new(),
        })
    }

    pub(super) fn check(&self, script: &Script) -> Result<(), Error> {
        self.cluster.as_ref().map_or(Ok(()), |cluster| cluster.check(script))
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

    /// Gives the reports that are on file, and one for each that has ended without. A scheduler
    /// that does not answer is asked again later.
    pub(super) async fn poll(&mut self) -> Vec<Report> {
        if let Some(cluster) = self
            .cluster
            .as_ref()
            .filter(|_| self.asked.elapsed() >= ASK_EVERY && !self.out.is_empty())
        {
            let ended = cluster.ended(&jobs(self.out.values())).await.unwrap_or_default();
            self.asked = Instant::now();
            for (serial, handle) in &self.out {
                if let Handle::Job(job) = handle
                    && let Some(how) = ended.get(job)
                {
                    self.silent
                        .entry(*serial)
                        .or_insert((self.asked, format!("its job {job} has ended: {how}")));
                }
            }
        }
        let ending = |(serial, handle): (&u64, &Handle)| match handle {
            Handle::Process(process) => (process.is_running() != Some(true))
                .then(|| (*serial, "its process has ended".to_owned())),
            Handle::Job(_) => self
                .silent
                .get(serial)
                .filter(|(since, _)| since.elapsed() >= SETTLING)
                .map(|(_, how)| (*serial, how.clone())),
        };
        // Before the files are looked at, so that none is missed.
        let ended: Vec<_> = self.out.iter().filter_map(ending).collect();
        let files = fs::read_dir(self.record.join("tasks"))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        let files = files.filter(|path| path.extension().is_some_and(|end| end == "result"));
        let mut reports: Vec<Report> = files.filter_map(|path| stored::read(&path).ok()?).collect();
        for (serial, how) in ended {
            if reports.iter().all(|report| report.serial != serial) {
                reports.push(Report { serial, outcome: Outcome::Interrupted(how) });
            }
        }
        reports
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
        self.silent.remove(&serial);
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

    /// Gives them the time to clean up.
    pub(super) async fn cancel_all(&self) -> Result<(), Error> {
        self.cancel(&self.out.keys().copied().collect::<Vec<_>>()).await?;
        let (asked, all) = (Instant::now(), jobs(self.out.values()));
        let lives = |handle: &Handle| matches!(handle, Handle::Process(process) if process.is_running() == Some(true));
        while asked.elapsed() < SHUTDOWN_GRACE {
            let is_any_queued = match self.cluster.as_ref().filter(|_| !all.is_empty()) {
                Some(cluster) => cluster.ended(&all).await?.len() < all.len(),
                None => false,
            };
            if !is_any_queued && !self.out.values().any(lives) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(50).max(asked.elapsed() / 2)).await;
        }
        Ok(())
    }
}

fn jobs<'a>(handles: impl Iterator<Item = &'a Handle>) -> Vec<JobId> {
    handles
        .filter_map(|handle| if let Handle::Job(job) = handle { Some(job.clone()) } else { None })
        .collect()
}

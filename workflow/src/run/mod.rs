//! A workflow's record in the state folder, and the three things that a user does with it.

mod batch;
mod changes;
mod confirmation;
mod conversion;
mod coordinator;
mod deliveries;
mod expiry;
mod fingerprint;
mod journal;
mod orders;
mod outcomes;
mod preflight;
mod refusals;
mod resume;
mod review;
mod sources;
mod start;
mod succession;

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use restage_base::{Error, IgnoreError, Size, printable};
use restage_lfs_ext::{LockFile, real_path, stored};
use restage_nodes::remove_tree;
use restage_planner::UserRuns;
use restage_scheduler::Dialect;
use serde::Serialize;

use self::batch::Batch;
pub use self::expiry::expire;
use self::journal::{Beginning, Entry, History, Journal, WorkKind};
pub use self::journal::{Failure, State, Stats};
pub use self::start::{Due, Outlook, outlook, run};
use crate::PoolSettings;
use crate::pool::Pool;
use crate::task::environment_file;

/// How a workflow is run.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Settings {
    /// `None` is the built-in one.
    pub scheduler: Option<Dialect>,
    /// Each job, or each worker, gets these options.
    pub options: Vec<OsString>,
    /// At most this many jobs are out at once.
    pub most_jobs: Option<NonZeroUsize>,
    /// The jobs run on such a pool, and not as the scheduler's own.
    pub pool: Option<PoolSettings>,
    /// The volumes take at most this much room.
    pub budget: Option<Size>,
    /// Gets a folder for the volumes.
    pub scratch: Option<PathBuf>,
    /// Whether the coordinator fetches and extracts, or data jobs do. By default they do where each
    /// job is the cluster's.
    pub transfers_here: Option<bool>,
    /// Further tries for a job that fails.
    pub retries: u32,
    /// Forget an earlier run.
    pub restarts: bool,
}

/// What a signal means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Its jobs are cancelled.
    Cancel,
    /// Leave the jobs to a later coordinator.
    Detach,
}

/// All that `restage workflow status` says.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The workflow is in this state.
    pub state: State,
    /// It has this many jobs.
    pub jobs: usize,
    /// So many of them are done.
    pub done: usize,
    /// So many jobs are with the scheduler or with a worker.
    pub started: usize,
    /// These have failed for good.
    pub failures: Vec<Failure>,
    /// This folder holds the jobs' output.
    pub logs: String,
    /// This folder holds the volumes.
    pub volumes: String,
    /// These figures cover all its runs.
    #[serde(flatten)]
    pub tally: Stats,
    /// Each of these tells of a source or a result that this run could not check.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[doc(hidden)]
    pub unchecked: Vec<String>,
}

impl Status {
    fn of(history: &History) -> Option<Self> {
        let Beginning { jobs, folders, coordinator, .. } = history.beginning.as_ref()?;
        // From another host, only the heartbeat of its lock shows that the coordinator lives.
        let is_locked = || LockFile::is_held(&folders.record).unwrap_or(true);
        let state = match history.ending {
            Some(state) => state,
            None if coordinator.is_running().unwrap_or_else(is_locked) => State::Running,
            None => State::Stopped,
        };
        let is_job = |what: WorkKind| {
            matches!(what, WorkKind::Task(task) if task < *jobs) && state != State::Cancelled
        };
        Some(Self {
            state,
            jobs: *jobs,
            done: history.jobs_done,
            started: history.out.values().filter(|out| is_job(out.what)).count(),
            failures: history.failures.clone(),
            logs: printable(folders.record.join("logs")),
            volumes: printable(&folders.work),
            tally: history.tally,
            unchecked: Vec::new(),
        })
    }
}

/// A workflow goes by the place of its file, which need not exist any more.
fn record_of(user_runs: &UserRuns, file: &Path) -> Result<PathBuf, Error> {
    let (absolute, name) = (std::path::absolute(file)?, file.file_name().unwrap_or_default());
    let beside = || Some(real_path(absolute.parent()?).ok()?.join(name));
    let path = real_path(file).ok().or_else(beside).unwrap_or(absolute.clone());
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let stem: String =
        stem.chars().filter(|c| c.is_ascii_alphanumeric() || "_-".contains(*c)).take(40).collect();
    let unique = blake3::hash(path.as_os_str().as_encoded_bytes()).to_hex();
    Ok(user_runs.state_folder().join("workflows").join(format!("{stem}-{}", &unique[..12])))
}

fn cancel_mark(record: &Path) -> PathBuf {
    record.join("cancel")
}

fn never_run(file: &Path) -> Error {
    Error::Failed(format!("{} has not been run", printable(file)))
}

/// Reads from its journal how the workflow in `file` stands.
pub fn status(user_runs: &UserRuns, file: &Path) -> Result<Status, Error> {
    Status::of(&History::read(&record_of(user_runs, file)?)?).ok_or_else(|| never_run(file))
}

/// Ends its coordinator and its jobs. With `discards`, its volumes and its record are removed too.
pub async fn cancel(user_runs: &UserRuns, file: &Path, discards: bool) -> Result<(), Error> {
    let record = record_of(user_runs, file)?;
    History::read(&record)?.beginning.ok_or_else(|| never_run(file))?;
    let _lock = loop {
        if let Some(lock_file) = LockFile::try_take(&record)? {
            break lock_file;
        }
        stored::create_private_folder(&cancel_mark(&record))?;
        tokio::time::sleep(Duration::from_millis(100)).await;
    };
    let mut journal = Journal::open(&record, History::read(&record)?)?;
    call_off(user_runs, &mut journal).await?;
    if matches!(journal.history.ending, None | Some(State::Stopped)) {
        journal.add(Entry::Over { state: State::Cancelled })?;
    }
    if discards {
        discard(&journal.history);
    }
    Ok(())
}

/// Cancels what an earlier coordinator has left running.
async fn call_off(user_runs: &UserRuns, journal: &mut Journal) -> Result<(), Error> {
    let Some(Beginning { folders, scheduler, options, .. }) = journal.history.beginning.clone()
    else {
        return Ok(());
    };
    if !journal.history.out.is_empty() {
        let mut batch = Batch::new(
            user_runs,
            scheduler,
            options.into_iter().map(|option| option.0).collect(),
            &folders.record,
        )?;
        resume::adopt(journal, &folders, &mut batch)?;
        batch.cancel_all().await?;
    }
    forget_secrets(&folders.record);
    Ok(())
}

fn forget_secrets(record: &Path) {
    Pool::close(record);
    std::fs::remove_file(environment_file(record)).ignore_error();
}

fn discard(history: &History) {
    if let Some(Beginning { folders, .. }) = &history.beginning {
        [&folders.work, &folders.record].into_iter().for_each(|folder| remove_tree(folder));
    }
}

//! A workflow's record in the state folder, and the three things that a user does with it.

mod batch;
mod coordinator;
mod journal;
mod orders;
mod outcomes;
mod preflight;
mod refusals;
mod resume;

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use restage_base::{Error, IgnoreError, OsText, Size, printable};
use restage_lfs_ext::{LockFile, ProcessId, real_path, stored};
use restage_nodes::remove_tree;
use restage_planner::UserRuns;
use restage_scheduler::Dialect;
use restage_transfer::Engine;
use serde::Serialize;

use self::batch::Batch;
use self::coordinator::Coordinator;
use self::journal::{Beginning, Entry, History, Journal, WorkKind};
pub use self::journal::{Failure, State, Stats};
use crate::pool::Pool;
use crate::task::spec::Folders;
use crate::task::{environment_file, save_environment};
use crate::{PoolSettings, Workflow};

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
}

fn jobs_done(history: &History) -> usize {
    let jobs = history.beginning.as_ref().map_or(0, |beginning| beginning.jobs);
    history.done.keys().filter(|task| **task < jobs).count()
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
            done: jobs_done(history),
            started: history.out.values().filter(|out| is_job(out.what)).count(),
            failures: history.failures.clone(),
            logs: printable(folders.record.join("logs")),
            volumes: printable(&folders.work),
            tally: history.tally,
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

/// What is done cannot be told from what is not, if the jobs have changed.
fn check_unchanged(workflow: &Workflow, history: &History) -> Result<(), Error> {
    let help = "--restart begins anew, and discards what is done";
    if history.beginning.as_ref().is_some_and(|beginning| beginning.shape != workflow.shape()) {
        return Err(Error::Usage(format!(
            "{} has other jobs or mounts than when it was last run\nhelp: {help}",
            workflow.text.name
        )));
    }
    match history.done.iter().filter(|(task, print)| workflow.fingerprint(**task) != **print).min()
    {
        Some((task, _)) => {
            let task = &workflow.tasks[*task];
            Err(workflow.text.refuse(
                task.line,
                format!("{} is done, and has been changed since", task.name),
                Some(help.into()),
            ))
        }
        None => Ok(()),
    }
}

/// Runs a workflow to its end, or goes on with it. `log` gets what is worth a line.
pub async fn run(
    mut workflow: Workflow,
    (user_runs, engine): (&UserRuns, &Engine),
    settings: &Settings,
    log: &dyn Fn(&str),
    stop: impl Future<Output = Stop>,
) -> Result<Status, Error> {
    let record = record_of(user_runs, &workflow.text.path)?;
    stored::create_private_folder(&user_runs.state_folder().join("workflows"))?;
    let busy = || Error::Failed(format!("{} is being run already", workflow.text.name));
    let _lock = LockFile::try_take(&record)?.ok_or_else(busy)?;
    let mut history = History::read(&record)?;
    let is_fresh = settings.restarts
        || (history.done.is_empty()
            && history.beginning.as_ref().is_some_and(|earlier| earlier.shape != workflow.shape()));
    if !is_fresh {
        check_unchanged(&workflow, &history)?;
        if let Some(status) = Status::of(&history).filter(|status| status.state == State::Done) {
            log("it is done already; --restart runs it again");
            return Ok(status);
        }
    }
    let scratch = settings.scratch.as_deref().map(std::path::absolute).transpose()?;
    let work = scratch.map_or(record.join("scratch"), |scratch| {
        scratch.join("restage-workflows").join(record.file_name().unwrap_or_default())
    });
    let earlier = history.beginning.as_ref().filter(|_| !is_fresh);
    let work = earlier.map_or(work, |earlier| earlier.folders.work.clone());
    let folders = Folders { record: record.clone(), work, home: workflow.text.folder().into() };

    let mut stop = std::pin::pin!(stop);
    let batch = Batch::new(user_runs, settings.scheduler, settings.options.clone(), &record)?;
    let budget = tokio::select! {
        budget = preflight::check(&mut workflow, (user_runs, engine), settings, (&batch, &folders), log) => budget?,
        _ = &mut stop => return Err(Error::Failed("stopped before anything was started".into())),
    };
    let is_elsewhere = earlier.is_some_and(|earlier| {
        (earlier.scheduler, earlier.is_pool) != (settings.scheduler, settings.pool.is_some())
    });
    if history.beginning.is_some() && (is_fresh || is_elsewhere) {
        let mut journal = Journal::open(&record, history)?;
        call_off(user_runs, &mut journal).await?;
        if is_fresh {
            discard(&journal.history);
        } else {
            resume::abandon(&mut journal)?;
        }
        history = History::read(&record)?;
    }
    let journal = begin(&workflow, settings, &folders, history)?;
    let mut coordinator =
        Coordinator::new(&workflow, settings, engine, log, (journal, batch, folders, budget))?;
    let ended = async {
        coordinator.resume().await?;
        coordinator.drive(stop).await
    };
    let ended = ended.await;
    conclude(coordinator, ended).await
}

fn begin(
    workflow: &Workflow,
    settings: &Settings,
    folders: &Folders,
    history: History,
) -> Result<Journal, Error> {
    let (record, work) = (&folders.record, &folders.work);
    for folder in [
        record.join("tasks"),
        record.join("logs"),
        work.join("volumes"),
        work.join("replicas"),
        work.join("sandboxes"),
    ] {
        stored::create_private_folder(&folder)?;
    }
    std::fs::remove_dir(cancel_mark(record)).ignore_error();
    if settings.scheduler.is_some() {
        save_environment(record)?;
    }
    let mut journal = Journal::open(record, history)?;
    journal.add(Entry::Began(Beginning {
        shape: workflow.shape(),
        jobs: workflow.job_count(),
        folders: folders.clone(),
        scheduler: settings.scheduler,
        options: settings.options.iter().cloned().map(OsText).collect(),
        is_pool: settings.pool.is_some(),
        coordinator: ProcessId::current().clone(),
    }))?;
    Ok(journal)
}

/// After an error, as after a kill, the jobs go on for a later coordinator.
async fn conclude(
    mut coordinator: Coordinator<'_>,
    ended: Result<State, Error>,
) -> Result<Status, Error> {
    coordinator.transfers.clear();
    coordinator.save_tally()?;
    let Coordinator { mut journal, batch, folders, pool, .. } = coordinator;
    let state = *ended.as_ref().unwrap_or(&State::Stopped);
    drop(pool);
    if state != State::Stopped {
        batch.cancel_all().await?;
        forget_secrets(&folders.record);
    }
    journal.add(Entry::Over { state })?;
    if state == State::Done {
        [folders.work.clone(), folders.record.join("tasks")]
            .iter()
            .for_each(|folder| remove_tree(folder));
        folders.work.parent().map(std::fs::remove_dir);
    }
    ended?;
    Ok(Status::of(&journal.history).expect("it has begun"))
}

//! One task, wherever it runs: a job in its sandbox, a fetch, or an extraction.

mod links;
pub(crate) mod manifest;
mod namespace;
pub(crate) mod replication;
pub(crate) mod sandbox;
pub(crate) mod scratch;
pub(crate) mod spec;
pub(crate) mod start_marker;
mod transfers;
pub(crate) mod verdict;

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use restage_base::IgnoreError;
use restage_lfs_ext::stored::{self, Durability};
use restage_scheduler::{SavedEnvironment, SchedulerSettings, belongs_to_host, is_of_own_job};
use restage_transfer::Engine;

pub use self::namespace::enter;
use self::spec::{Action, Outcome, Report, Spec, task_file};

/// Does the task that is on file, and files how it has ended. `is_job` says that a cluster's
/// scheduler has started this process.
pub async fn perform(
    engine: &Engine,
    record: &Path,
    serial: u64,
    is_job: bool,
    is_cancelled: &(dyn Fn() -> bool + Sync),
) -> io::Result<()> {
    let scheduler = is_job.then(SchedulerSettings::default);
    perform_under(scheduler.as_ref(), engine, record, serial, is_cancelled).await
}

/// Does the same. `scheduler` tells how to reach the one that has started this process, if any has.
#[doc(hidden)]
pub async fn perform_under(
    scheduler: Option<&SchedulerSettings>,
    engine: &Engine,
    record: &Path,
    serial: u64,
    is_cancelled: &(dyn Fn() -> bool + Sync),
) -> io::Result<()> {
    let Some(spec) = stored::read::<Spec>(&task_file(record, serial, "task"))? else {
        return Ok(());
    };
    if !start_marker::may_start(record, serial, scheduler.is_some())? {
        return Ok(());
    }
    // A job that the scheduler has requeued may have left one.
    std::fs::remove_file(task_file(record, serial, "result")).ignore_error();
    let runs_script = matches!(spec.action, Action::Job(_));
    let mut outcome = carry_out(engine, serial, spec, is_cancelled).await;
    if let Some(scheduler) = scheduler.filter(|_| runs_script) {
        outcome = verdict::confirm(outcome, scheduler, is_cancelled).await;
    }
    stored::write(
        &task_file(record, serial, "result"),
        &Report { serial, outcome },
        Durability::Cached,
    )
}

pub(crate) async fn carry_out(
    engine: &Engine,
    serial: u64,
    spec: Spec,
    is_cancelled: &(dyn Fn() -> bool + Sync),
) -> Outcome {
    let Spec { folders, action } = spec;
    let stop = async {
        while !is_cancelled() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Err(Outcome::Interrupted("it was stopped".into()))
    };
    let result = match action {
        Action::Job(job) => scratch::run(&folders, serial, job, is_cancelled).await,
        Action::Fetch { item, transfer, limit } => tokio::select! {
            fetched = transfers::fetch(engine, &folders, &item, *transfer, limit) => fetched,
            stopped = stop => stopped,
        },
        Action::Extract { item, extracts } => tokio::select! {
            sent = transfers::extract(engine, &folders, item, &extracts) => sent,
            stopped = stop => stopped,
        },
    };
    result.map_or_else(|outcome| outcome, Outcome::Done)
}

pub(crate) fn environment_file(record: &Path) -> PathBuf {
    SavedEnvironment::of(record).path().into()
}

/// Saves this process's variables, without those that belong to a host or to a job.
pub(crate) fn save_environment(record: &Path) -> io::Result<()> {
    // A workflow's jobs compute, and each has a temporary folder of its own.
    let kept = std::env::vars_os()
        .filter(|(name, _)| !belongs_to_host(name) && !is_of_own_job(name) && name != "TMPDIR");
    let absolute = |(name, value): (OsString, OsString)| match name.to_str() {
        Some("RESTAGE_CONFIG" | "RESTAGE_STATE") => {
            (name, std::path::absolute(&value).map_or(value, Into::into))
        }
        _ => (name, value),
    };
    let log = restage_base::logging::for_child().map(|(name, value)| (name.into(), value.into()));
    SavedEnvironment::of(record).write(kept.map(absolute).chain(log))
}

/// Gives the variables of whoever runs the workflow. `None` once it is over.
pub fn saved_environment(record: &Path) -> io::Result<Option<Vec<(OsString, OsString)>>> {
    SavedEnvironment::of(record).read()
}

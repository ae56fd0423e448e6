//! One task, wherever it runs: a job in its sandbox, a fetch, or an extraction.

pub(crate) mod claim;
pub(crate) mod insurance;
pub(crate) mod manifest;
mod namespace;
pub(crate) mod sandbox;
pub(crate) mod scratch;
pub(crate) mod spec;
mod transfers;

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use restage_base::OsText;
use restage_lfs_ext::stored::{
    Durability, Format, {self},
};
use restage_transfer::Engine;
use serde::{Deserialize, Serialize};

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
    let Some(spec) = stored::read::<Spec>(&task_file(record, serial, "task"))? else {
        return Ok(());
    };
    if !claim::may_start(record, serial, is_job)? {
        return Ok(());
    }
    let outcome = carry_out(engine, serial, spec, is_cancelled).await;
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

/// `environment.json`. A scheduler's variables can be read by others, so these go by file.
#[derive(Serialize, Deserialize)]
struct Environment {
    variables: Vec<(OsText, OsText)>,
}

impl Format for Environment {
    const VERSION: u32 = 1;
}

pub(crate) fn environment_file(record: &Path) -> PathBuf {
    record.join("environment.json")
}

/// Without those that belong to a host or to a job.
pub(crate) fn save_environment(record: &Path) -> io::Result<()> {
    let is_local = |name: &str| {
        ((name.starts_with("SLURM") || name.starts_with("PBS_"))
            && !["SLURM_CONF", "PBS_CONF_FILE"].contains(&name))
            || ["HOSTNAME", "TMPDIR", "KRB5CCNAME", "NCPUS"].contains(&name)
            || name.ends_with("_VISIBLE_DEVICES")
    };
    let kept = std::env::vars_os().filter(|(name, _)| !name.to_str().is_some_and(is_local));
    let absolute = |(name, value): (OsString, OsString)| match name.to_str() {
        Some("RESTAGE_CONFIG" | "RESTAGE_STATE") => {
            (name, std::path::absolute(&value).map_or(value, Into::into))
        }
        _ => (name, value),
    };
    let variables = kept.map(absolute).map(|(name, value)| (OsText(name), OsText(value))).collect();
    stored::write(&environment_file(record), &Environment { variables }, Durability::Cached)
}

/// The variables of whoever runs the workflow. `None` once it is over.
pub fn saved_environment(record: &Path) -> io::Result<Option<Vec<(OsString, OsString)>>> {
    let saved = stored::read::<Environment>(&environment_file(record))?;
    Ok(saved
        .map(|saved| saved.variables.into_iter().map(|(name, value)| (name.0, value.0)).collect()))
}

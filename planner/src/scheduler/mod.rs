//! The one interface to Slurm, PBS and the built-in scheduler.

mod call;
mod dialect;
mod local;
mod pbs;
mod slurm;

use std::collections::HashMap;
use std::ffi::OsString;
use std::fmt;
use std::path::Path;
use std::time::Duration;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use restage_base::Result;
use serde::{Deserialize, Serialize};

pub(crate) use self::call::{Waiter, find_program};
pub use self::dialect::Dialect;
pub(crate) use self::dialect::{CommandLine, Opt, Traits};
use crate::plan::When;
use crate::plan::variables::Environment;
use crate::request::Request;
use crate::settings::SchedulerSettings;
use crate::watch::JobFacts;

/// As the scheduler printed it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct JobId(String);

impl JobId {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn placeholder() -> Self {
        Self(crate::plan::NO_ID_YET.into())
    }

    /// The digits that it starts with.
    pub fn number(&self) -> &str {
        &self.0[..self.0.find(|c: char| !c.is_ascii_digit()).unwrap_or(self.0.len())]
    }

    /// Whether a user may mean this job by `other`: a task of it, or its id without the server.
    pub fn is_meant_by(&self, other: &Self) -> bool {
        let server = |id: &Self| {
            id.0.split_once('.').map(|(_, server)| format!("{server}.")).unwrap_or_default()
        };
        let (ours, theirs) = (server(self), server(other));
        self.number() == other.number()
            && (ours.starts_with(&theirs) || (!ours.is_empty() && theirs.starts_with(&ours)))
    }
}

impl TryFrom<String> for JobId {
    type Error = String;

    /// An id goes onto command lines, so it can be neither an option nor a list.
    fn try_from(text: String) -> Result<Self, String> {
        let fits = text.starts_with(|c: char| c.is_ascii_digit())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-+[]@".contains(c));
        if fits {
            Ok(Self(text))
        } else {
            Err(format!("{} is not a job id", restage_base::printable(text)))
        }
    }
}

impl fmt::Display for JobId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.0)
    }
}

/// In the order in which one task's state decides that of a whole array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum JobState {
    Running,
    Held,
    /// Waiting for nodes, another job or its begin time.
    Queued,
    Failed,
    Cancelled,
    Done,
    /// It was not to run, given how the job before it ended.
    Skipped,
    /// Over, but the scheduler has forgotten how.
    Unknown,
}

impl JobState {
    pub fn is_waiting(self) -> bool {
        matches!(self, Self::Held | Self::Queued)
    }

    pub fn is_over(self) -> bool {
        self != Self::Running && !self.is_waiting()
    }
}

impl fmt::Display for JobState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Whether a job's script has begun to run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Launch {
    #[default]
    Unknown,
    Never,
    /// Some tasks of an array have, and others have not.
    Partly,
    Started,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct JobInfo {
    pub state: JobState,
    pub exit_code: Option<i32>,
    /// Why it waits, or why it failed.
    pub reason: Option<String>,
    #[serde(default)]
    pub launch: Launch,
    /// For an array, how many of its tasks the scheduler has shown. It forgets them one by one.
    #[serde(skip)]
    pub tasks: Option<usize>,
    #[serde(skip)]
    pub facts: JobFacts,
    /// A name or a number.
    #[serde(skip)]
    pub owner: Option<String>,
}

impl JobInfo {
    pub(crate) fn new(state: JobState) -> Self {
        let facts = JobFacts {
            waits: state.is_waiting(),
            runs: state == JobState::Running,
            ..JobFacts::default()
        };
        Self {
            state,
            exit_code: None,
            reason: None,
            launch: Launch::Unknown,
            tasks: None,
            facts,
            owner: None,
        }
    }

    /// Whether it is over, and none of it has run. An array must be seen with all its `tasks`.
    pub(crate) fn has_never_started(&self, tasks: Option<usize>) -> bool {
        self.state.is_over()
            && self.launch == Launch::Never
            && (self.tasks.is_none() || self.tasks == tasks)
    }

    pub(crate) fn because(state: JobState, reason: impl Into<String>) -> Self {
        Self { reason: Some(reason.into()), ..Self::new(state) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueFacts {
    /// It takes jobs and starts them.
    pub is_open: bool,
    /// A job there cannot take more than one node.
    pub is_narrow: bool,
    pub walltime_limit: Option<Duration>,
}

/// The jobs that the scheduler still knows, an array or a heterogeneous job as one.
pub(crate) type Queue = HashMap<JobId, JobInfo>;

fn merge_into(queue: &mut Queue, job: &JobId, part: JobInfo) {
    let Some(known) = queue.get_mut(job) else {
        queue.insert(job.clone(), part);
        return;
    };
    let (a, b) = (known.facts, part.facts);
    let facts = JobFacts {
        waits: a.waits || b.waits,
        runs: a.runs || b.runs,
        hold: a.hold.max(b.hold),
        start: a.start.into_iter().chain(b.start).min(),
        is_held_by_owner: a.is_held_by_owner || b.is_held_by_owner,
        awaits_job: a.awaits_job || b.awaits_job,
        priority: a.priority.max(b.priority),
        nodes: a.nodes.max(b.nodes),
    };
    // Two owners for one job: somebody's text has passed for the scheduler's.
    let owner = known.owner.take().filter(|owner| part.owner.as_ref() == Some(owner));
    let launch = if known.launch == part.launch { part.launch } else { Launch::Partly };
    let tasks = known.tasks.zip(part.tasks).map(|(a, b)| a + b).or(part.tasks).or(known.tasks);
    *known = JobInfo {
        facts,
        owner,
        launch,
        tasks,
        ..if part.state < known.state { part } else { known.clone() }
    };
}

/// Root's holds are an operator's, which the job's owner cannot release.
fn is_operator() -> bool {
    rustix::process::geteuid().is_root()
}

fn local_time(text: &str, format: &str) -> Option<DateTime<Utc>> {
    let time = chrono::NaiveDateTime::parse_from_str(text, format).ok()?;
    Some(time.and_local_timezone(chrono::Local).earliest()?.to_utc())
}

/// Which scheduler has a run's jobs.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "name", rename_all = "lowercase")]
pub(crate) enum Backend {
    Local,
    Slurm { cluster: Option<String> },
    Pbs,
}

impl Backend {
    pub(crate) fn connect(&self, settings: &SchedulerSettings, state: &Path) -> Box<dyn Scheduler> {
        match self {
            Self::Local => Box::new(local::Local::new(state)),
            Self::Slurm { cluster } => Box::new(slurm::Slurm::new(settings, cluster.clone())),
            Self::Pbs => Box::new(pbs::Pbs::new(settings)),
        }
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Slurm { .. } => "slurm",
            Self::Pbs => "pbs",
        }
    }
}

/// A job's place in its chain.
#[derive(Clone, Debug, Default)]
pub(crate) struct Order {
    pub held: bool,
    pub after: Vec<(When, JobId)>,
    /// The user's own dependencies, as the scheduler writes them.
    pub also_after: Option<String>,
    /// Only ask whether it would be accepted.
    pub is_trial: bool,
}

pub(crate) struct DataJob<'a> {
    /// Names the file for what the scheduler catches.
    pub task: &'static str,
    pub name: String,
    /// The program and its arguments.
    pub command: Vec<OsString>,
    /// The run's folder, which takes what the scheduler has to say.
    pub folder: &'a Path,
    pub queue: &'a str,
    pub walltime: Duration,
    pub begin: Option<DateTime<Utc>>,
    /// Inherited, configured and the script's own, in rising order of authority.
    pub options: Vec<OsString>,
}

impl DataJob<'_> {
    fn script(&self) -> Vec<u8> {
        script_for(&self.command, b"")
    }
}

pub(crate) fn script_for(command: &[OsString], preamble: &[u8]) -> Vec<u8> {
    let words = command.iter().map(|word| word.as_encoded_bytes());
    let line = shlex::bytes::Quoter::new().allow_nul(true).join(words).unwrap_or_default();
    let end = if preamble.is_empty() || preamble.ends_with(b"\n") { "" } else { "\n" };
    [b"#!/bin/sh\n", preamble, end.as_bytes(), b"exec ", &line, b"\n"].concat()
}

pub(crate) struct ComputeJob<'a> {
    pub request: &'a Request,
    pub script: &'a Path,
    pub environment: &'a Environment,
    /// The command line's options, without those that the chain has taken over.
    pub options: Vec<&'a Opt>,
}

#[derive(Default)]
pub(crate) struct Submitted {
    /// `None` after a trial.
    pub id: Option<JobId>,
    /// What the command printed.
    pub output: Vec<u8>,
    pub remarks: String,
    /// The command, if the user had it wait for the job.
    pub waiter: Option<Waiter>,
}

#[async_trait]
pub(crate) trait Scheduler: Send + Sync {
    async fn submit_data(&self, job: &DataJob<'_>, order: &Order) -> Result<Submitted>;

    async fn submit_compute(&self, job: &ComputeJob<'_>, order: &Order) -> Result<Submitted>;

    async fn release(&self, job: &JobId) -> Result<()>;

    /// A job that is over already is no error.
    async fn cancel(&self, jobs: &[JobId]) -> Result<()>;

    /// Places or removes recovery's hold. A job that is over already is no error.
    async fn set_hold(&self, job: &JobId, is_held: bool) -> Result<()>;

    async fn requeue(&self, job: &JobId) -> Result<()>;

    /// For a job that has not started.
    async fn set_begin(&self, job: &JobId, time: DateTime<Utc>) -> Result<()>;

    /// When `request` would start if nothing but the other jobs held it up. `queued` is its own job,
    /// which is to be left out of the reckoning.
    async fn expected_start(
        &self,
        _request: &Request,
        _queued: Option<&JobId>,
    ) -> Option<DateTime<Utc>> {
        None
    }

    /// Drops what it keeps in the state folder about jobs that are over.
    fn forget(&self, _jobs: &[JobId]) {}

    /// Of `jobs`, or of all, in one call.
    async fn states(&self, jobs: Option<&[JobId]>) -> Result<Queue>;

    /// How jobs ended that have left the queue, as far as the scheduler keeps a history.
    async fn history(&self, _jobs: &[JobId]) -> Queue {
        Queue::new()
    }

    /// `None` if there is no such queue.
    async fn queue_facts(&self, queue: &str) -> Result<Option<QueueFacts>>;

    /// The longest job that `queue` takes, if it has a limit and tells it.
    async fn walltime_limit(&self, queue: &str) -> Option<Duration> {
        self.queue_facts(queue).await.ok()??.walltime_limit
    }

    /// Whether a task of an array that has just ended is known to have failed, if the scheduler's
    /// dependencies overlook that.
    async fn tasks_failed(&self, _array: &JobId) -> bool {
        false
    }

    /// Runs the submitted jobs, if no daemon does.
    async fn drive(&self, _is_interrupted: &(dyn Fn() -> bool + Sync)) -> Result<()> {
        Ok(())
    }
}

fn no_data_queue(queue: &str, refusal: &str) -> restage_base::Error {
    restage_base::Error::Usage(format!(
        "the scheduler has no queue {queue} for data jobs ({refusal})\n\
         help: name one in /etc/restage/config.yaml or ~/.config/restage/config.yaml:\n\
         \x20       data_jobs:\n\
         \x20         queue: NAME"
    ))
}

#[cfg(test)]
pub(crate) mod recorded;

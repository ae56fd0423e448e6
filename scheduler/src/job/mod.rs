//! A job's id, and what a scheduler says of the job.

mod array;

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

pub use self::array::{Indexes, TaskStates};

/// Stands for the compute job's id until there is one.
pub const NO_ID_YET: &str = "JOBID";

/// A job's id is kept as the scheduler printed it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct JobId(pub(crate) String);

impl JobId {
    /// Gives the id as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    #[doc(hidden)]
    pub fn placeholder() -> Self {
        Self(NO_ID_YET.into())
    }

    /// Gives the digits that it starts with.
    pub fn number(&self) -> &str {
        &self.0[..self.0.find(|c: char| !c.is_ascii_digit()).unwrap_or(self.0.len())]
    }

    /// Gives the name of its PBS server, if it has one.
    #[doc(hidden)]
    pub fn server(&self) -> Option<&str> {
        Some(self.0.split_once('.')?.1)
    }

    /// Whether it names another PBS server than the one called `name`, with or without its domain.
    #[doc(hidden)]
    pub fn is_of_other_server(&self, name: &str) -> bool {
        self.server().is_some_and(|server| server.split('.').next() != name.split('.').next())
    }

    #[doc(hidden)]
    #[deprecated = "use `matches`"]
    pub fn is_meant_by(&self, other: &Self) -> bool {
        self.matches(other)
    }

    /// Whether a user may mean this job by `other`: a task of it, or its id without the server.
    pub fn matches(&self, other: &Self) -> bool {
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

/// What a job is doing. An array has the state that stands first here among those of its tasks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum JobState {
    /// It is running.
    Running,
    /// It waits until somebody releases it.
    Held,
    /// Waiting for nodes, another job or its begin time.
    Queued,
    /// It has ended with an error.
    Failed,
    /// Somebody has cancelled it.
    Cancelled,
    /// It has ended with success.
    Done,
    /// It was not to run, given how the job before it ended.
    Skipped,
    /// Over, but the scheduler has forgotten how.
    Unknown,
}

impl JobState {
    /// Whether it is in the queue, and has not started.
    pub fn is_waiting(self) -> bool {
        matches!(self, Self::Held | Self::Queued)
    }

    /// Whether it neither runs nor waits.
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
pub enum Launch {
    /// The scheduler does not tell.
    #[default]
    Unknown,
    /// None of it has run.
    Never,
    /// Some tasks of an array have, and others have not.
    Partly,
    /// All of it has begun.
    Started,
}

/// What a scheduler says of one job.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobInfo {
    /// The job is in this state.
    pub state: JobState,
    /// Its script exited with this status.
    pub exit_code: Option<i32>,
    /// Why it waits, or why it failed.
    pub reason: Option<String>,
    /// This tells whether its script has begun.
    #[serde(default)]
    pub launch: Launch,
    /// The scheduler has shown these of an array's tasks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tasks: Option<TaskStates>,
    /// These facts matter while it is in the queue.
    #[serde(default, skip_serializing_if = "is_default")]
    pub facts: JobFacts,
    /// Its owner has this name or number.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    /// These tell which job it is, and what may yet become of it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub details: JobDetails,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// What a scheduler says of a job besides its state. What it does not tell is left empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct JobDetails {
    /// It has this name.
    pub name: Option<String>,
    /// It starts in this folder on Slurm, and was submitted from it on PBS.
    pub folder: Option<PathBuf>,
    /// This is the text of the fields that can hold a run's mark.
    pub marks: String,
    /// Only an administrator or the site's plugin can write this.
    pub admin_comment: String,
    /// It was last put in the queue at this time, by its submission or by a requeue.
    pub queued: Option<DateTime<Utc>>,
    /// It last started at this time.
    pub started: Option<DateTime<Utc>>,
    /// It ended at this time, though it may still be leaving its nodes.
    pub ended: Option<DateTime<Utc>>,
    /// It has been put back in the queue.
    pub is_restarted: bool,
    /// A failed prolog puts it back in the queue, instead of ending it.
    pub is_requeueable: bool,
    /// It is over, but somebody can still requeue it.
    pub may_run_again: bool,
    /// It may run for this much longer. Zero means that it is being ended for its time limit.
    pub time_left: Option<Duration>,
    /// It waits for these jobs, and does so for ever if one of them is gone.
    pub blocked_by: Vec<JobId>,
    /// It has the begin time that stands in for its dependency on its stage-in.
    pub is_parked: bool,
    /// The scheduler has ended it, and its processes may still be leaving.
    #[serde(skip_serializing_if = "is_default")]
    pub is_ending: bool,
    /// It was ended for going over this limit of its own.
    #[serde(skip_serializing_if = "is_default")]
    pub exceeded: Option<Limit>,
}

/// What a job may use up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Limit {
    /// This is its time limit.
    Time,
    /// This is the memory that it has asked for.
    Memory,
}

impl JobDetails {
    /// Adds what is known of another task or part of the same job.
    fn merge(&mut self, other: &Self) {
        self.queued = self.queued.max(other.queued);
        self.started = self.started.max(other.started);
        self.ended = self.ended.max(other.ended);
        self.is_restarted |= other.is_restarted;
        self.may_run_again |= other.may_run_again;
        self.is_ending |= other.is_ending;
        self.exceeded = self.exceeded.or(other.exceeded);
        for (own, other) in
            [(&mut self.marks, &other.marks), (&mut self.admin_comment, &other.admin_comment)]
        {
            if !own.contains(other) {
                *own = format!("{own}\n{other}");
            }
        }
    }
}

impl JobInfo {
    /// Describes a job of which only the state is known.
    pub fn new(state: JobState) -> Self {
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
            details: JobDetails::default(),
        }
    }

    /// Whether it is over, and none of it has run. An array must be seen with all its `tasks`.
    pub fn has_never_started(&self, tasks: Option<usize>) -> bool {
        self.state.is_over()
            && self.launch == Launch::Never
            && self.tasks.as_ref().is_none_or(|seen| Some(seen.count()) == tasks)
    }

    /// Describes a job that is in `state` for `reason`.
    pub fn because(state: JobState, reason: impl Into<String>) -> Self {
        Self { reason: Some(reason.into()), ..Self::new(state) }
    }
}

/// The jobs that the scheduler still knows, an array or a heterogeneous job as one.
pub type Queue = HashMap<JobId, JobInfo>;

/// Adds what is known of one task or part of `job`.
pub(crate) fn merge_into(queue: &mut Queue, job: &JobId, mut part: JobInfo) {
    let Some(known) = queue.get_mut(job) else {
        queue.insert(job.clone(), part);
        return;
    };
    let (a, b) = (known.facts, part.facts);
    known.facts = JobFacts {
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
    known.owner.take_if(|owner| part.owner.as_ref() != Some(owner));
    if known.launch != part.launch {
        known.launch = Launch::Partly;
    }
    if let Some(tasks) = part.tasks.take() {
        known.tasks.get_or_insert_default().update(tasks);
    }
    known.details.merge(&part.details);
    if part.state < known.state {
        (known.state, known.exit_code, known.reason) = (part.state, part.exit_code, part.reason);
    }
}

/// How a job is held, as this process sees it. It places an operator's hold if it is root's, and
/// else a user's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Hold {
    /// No hold stands in the way.
    #[default]
    Free,
    /// It has a hold of the kind that this process places, whoever placed it.
    OurKind,
    /// Another kind, on a scheduler where a release would clear that too.
    OtherKind,
}

/// An array may wait and run at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobFacts {
    /// Some of it waits in the queue.
    pub waits: bool,
    /// Some of it runs.
    pub runs: bool,
    /// It has this kind of hold.
    pub hold: Hold,
    /// The scheduler's estimate.
    pub start: Option<DateTime<Utc>>,
    /// Its owner has held it.
    pub is_held_by_owner: bool,
    /// A dependency is not met yet.
    pub awaits_job: bool,
    /// A job with a higher number starts sooner.
    pub priority: i64,
    /// It asks for this many nodes.
    pub nodes: Option<u64>,
}

/// This tells after which ends of the compute job the stage-out runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum When {
    /// It runs after a success.
    #[default]
    Ok,
    /// It runs after any end.
    Always,
    /// It runs after a failure.
    Failed,
}

impl When {
    #[doc(hidden)]
    pub fn named(name: &str) -> Option<Self> {
        [Self::Ok, Self::Always, Self::Failed].into_iter().find(|when| when.to_string() == name)
    }

    /// Whether a step with this condition is due in a job that runs after `end`.
    #[doc(hidden)]
    pub fn is_due_after(self, end: Self) -> bool {
        self == end || self == Self::Always || end == Self::Always
    }
}

impl fmt::Display for When {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Ok => "ok",
            Self::Always => "always",
            Self::Failed => "failed",
        })
    }
}

//! What `restage status` says of a run.

use std::fmt;

use chrono::{DateTime, Utc};
use restage_lfs_ext::stored::Format;
use restage_scheduler::{Indexes, JobId, JobInfo, JobState};
use serde::{Deserialize, Serialize};

use super::{Event, Report};
use crate::script::phase::Phase;

pub(super) const COMPUTE: &str = "compute";

/// How a run stands as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RunState {
    /// Not all of its jobs are queued yet.
    Submitting,
    /// The stage-in has not started.
    Queued,
    /// Its stage-in is running.
    StagingIn,
    /// The input is there, and the compute job has not started.
    Waiting,
    /// Its compute job is running.
    Computing,
    /// Its stage-out is queued or running.
    StagingOut,
    /// All of its jobs have succeeded.
    Done,
    /// One of its jobs has failed.
    Failed,
    /// Somebody has cancelled it.
    Cancelled,
    /// Over, but the scheduler has forgotten how the compute job ended.
    Ended,
    /// Its jobs cannot be seen from here, as on another cluster that shares the home folder.
    Unknown,
}

impl RunState {
    /// Whether nothing more will happen without a retry.
    pub fn is_over(self) -> bool {
        matches!(self, Self::Done | Self::Failed | Self::Cancelled | Self::Ended)
    }
}

impl fmt::Display for RunState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&format!("{self:?}").to_lowercase().replace("staging", "staging-"))
    }
}

/// All that `restage status` says of one run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunStatus {
    /// This is the run's id.
    pub run: String,
    /// The compute job.
    pub job: Option<JobId>,
    /// This is the compute job's name.
    pub name: String,
    /// This scheduler has its jobs.
    pub scheduler: String,
    /// The latest attempt was submitted at this time.
    pub submitted: DateTime<Utc>,
    /// This counts the attempts from 1.
    pub attempt: u32,
    /// The run is in this state.
    pub state: RunState,
    /// This says why it failed, or why its state is unknown.
    pub reason: Option<String>,
    /// What restage keeps its stage-in waiting for.
    #[serde(default)]
    pub waits_for: Option<String>,
    /// The time that `-begin auto` has chosen, until it comes.
    #[serde(default)]
    pub waits_until: Option<DateTime<Utc>>,
    /// The compute job has this many nodes, if a data job could learn that.
    #[serde(default)]
    pub nodes: Option<u64>,
    /// These are its jobs, in the order in which they run.
    pub jobs: Vec<JobStatus>,
    /// Holds, repairs and their failures, the oldest first.
    #[serde(default)]
    pub recovery: Vec<Event>,
}

impl Format for RunStatus {
    const VERSION: u32 = 1;
}

/// How one job of a run stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobStatus {
    /// `stage-in`, `compute` or `stage-out`.
    pub phase: String,
    /// This is the job's id.
    pub id: JobId,
    /// The job is in this state.
    pub state: JobState,
    /// It exited with this status.
    pub exit_code: Option<i32>,
    /// This says why it waits, or why it failed.
    pub reason: Option<String>,
    /// This and what follows are known of a data job that has started.
    pub started: Option<DateTime<Utc>>,
    /// It has run for this long.
    pub seconds: Option<f64>,
    /// So many files are finished.
    pub files: Option<u64>,
    /// So many files have been found.
    pub files_total: Option<u64>,
    /// So many bytes are in place.
    pub bytes: Option<u64>,
    /// So many bytes have been found.
    pub bytes_total: Option<u64>,
    /// The rate counts only what it really moved.
    pub bytes_per_second: Option<u64>,
    /// What the cache had already.
    #[serde(default)]
    pub files_cached: u64,
    /// So many bytes came from the cache.
    #[serde(default)]
    pub bytes_cached: u64,
    /// The first few things that it has left out or kept, and that its owner may not expect.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// These tasks of an array have failed or were cancelled.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failed_tasks: Vec<u64>,
}

impl RunStatus {
    /// Gives the job of `phase`, if the run has one.
    pub fn data_job(&self, phase: Phase) -> Option<&JobStatus> {
        self.jobs.iter().find(|job| job.phase == phase.name())
    }

    /// Gives the compute job, if the run has one.
    pub fn compute_job(&self) -> Option<&JobStatus> {
        self.jobs.iter().find(|job| job.phase == COMPUTE)
    }
}

impl JobStatus {
    pub(super) fn new(phase: &str, id: &JobId, info: JobInfo, report: Option<&Report>) -> Self {
        let seconds = report
            .map(|report| (report.updated - report.started).num_milliseconds() as f64 / 1000.0);
        let progress = report.map(|report| report.progress);
        Self {
            phase: phase.into(),
            id: id.clone(),
            state: info.state,
            exit_code: info.exit_code,
            reason: info.reason,
            failed_tasks: info
                .tasks
                .iter()
                .flat_map(|tasks| tasks.failed.iter().copied())
                .collect(),
            started: report.map(|report| report.started),
            seconds,
            files: progress.map(|progress| progress.files_done),
            files_total: progress.map(|progress| progress.files_total),
            bytes: progress.map(|progress| progress.bytes_done),
            bytes_total: progress.map(|progress| progress.bytes_total),
            files_cached: progress.map_or(0, |progress| progress.files_cached),
            bytes_cached: progress.map_or(0, |progress| progress.bytes_cached),
            warnings: report.map(|report| report.warnings.clone()).unwrap_or_default(),
            bytes_per_second: progress
                .zip(seconds)
                .map(|(p, seconds)| (p.bytes_moved as f64 / seconds.max(0.001)) as u64),
        }
    }

    pub(crate) fn info(&self) -> JobInfo {
        JobInfo {
            exit_code: self.exit_code,
            reason: self.reason.clone(),
            ..JobInfo::new(self.state)
        }
    }

    /// Names the failed tasks of an array, if there are any.
    #[doc(hidden)]
    pub fn describe_failed_tasks(&self) -> Option<String> {
        let tasks: Indexes = self.failed_tasks.iter().copied().collect();
        (!tasks.is_empty()).then(|| tasks.describe())
    }

    pub(super) fn failure(&self) -> String {
        let tasks =
            self.describe_failed_tasks().map(|tasks| format!(" ({tasks})")).unwrap_or_default();
        match (&self.reason, self.exit_code) {
            (Some(reason), _) => format!("{} failed: {reason}{tasks}", self.phase),
            (None, Some(code)) => format!("{} failed with exit status {code}{tasks}", self.phase),
            (None, None) => format!("{} failed{tasks}", self.phase),
        }
    }
}

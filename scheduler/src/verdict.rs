//! What a scheduler's answer means for the result of a job.

use std::time::Duration;

use crate::job::{JobInfo, JobState, Limit};

/// A job's exit status alone proves nothing: a script may go on, and exit with 0, after the
/// scheduler has ended one of its commands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It waits in the queue, perhaps once more.
    Waiting,
    /// It runs, nobody has ended it, and it has this much time left.
    Running(Option<Duration>),
    /// It is leaving its nodes, and the scheduler has yet to say why.
    Ending,
    /// It has run to its end.
    Completed,
    /// It was ended for going over this limit of its own.
    Exceeded(Limit),
    /// It has failed or was cancelled, as this says.
    Ended(String),
    /// The scheduler no longer knows it.
    Forgotten,
}

impl Verdict {
    /// Judges a job by what the scheduler lists of it.
    pub fn of(job: Option<&JobInfo>) -> Self {
        let Some(job) = job else { return Self::Forgotten };
        match (job.state, job.details.exceeded) {
            (state, _) if state.is_waiting() => Self::Waiting,
            (JobState::Running, _) if job.details.is_ending => Self::Ending,
            (JobState::Running, _) => Self::Running(job.details.time_left),
            (_, Some(limit)) => Self::Exceeded(limit),
            (JobState::Done, _) => Self::Completed,
            (JobState::Unknown, _) => Self::Forgotten,
            (state, _) => Self::Ended(job.reason.clone().unwrap_or_else(|| state.to_string())),
        }
    }

    /// Whether the job has left its nodes for good.
    pub fn is_final(&self) -> bool {
        !matches!(self, Self::Waiting | Self::Running(_) | Self::Ending)
    }
}

//! What a stage-out is to do, given how the compute job has ended.
//!
//! The scheduler's dependencies say most of it, but they start a job after one that was cancelled
//! in the queue, OpenPBS takes an array for a success if its last task was one, and a user can
//! requeue a stage-out at any time.

use restage_scheduler::{JobInfo, JobState, Launch, When};

use crate::plan::Stage;
use crate::run::{Record, Role};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Occasion {
    Due {
        /// The steps that are due after this end run. `Always` stands for all steps.
        end: When,
        /// Some or all of the job may never have started, so its files may be leftovers.
        is_in_doubt: bool,
    },
    /// There is nothing to do, for this reason.
    Undue(String),
    /// The compute job has been requeued, and is not over.
    Early,
    /// What is due depends on an end that nobody knows.
    Unknown,
}

/// What a stage-out's job knows when it starts.
pub(crate) struct Situation<'a> {
    pub record: &'a Record,
    pub stage: &'a Stage,
    pub role: Role,
    /// There is none if the scheduler has forgotten the compute job, or does not answer.
    pub compute: Option<&'a JobInfo>,
    /// An array has this many tasks.
    pub tasks: Option<usize>,
    /// The scheduler starts a job that waits for any end of one that was cancelled in the queue.
    pub follows_cancelled_jobs: bool,
}

impl Situation<'_> {
    pub(crate) fn occasion(&self) -> Occasion {
        let condition = self.stage.condition();
        let by_role = if self.role == Role::OutOnFailure { When::Failed } else { When::Ok };
        let all_or = |end| if condition.is_some() { When::Always } else { end };
        // After a retry without the compute job, its owner has asked for the stage-out.
        if self.record.jobs.compute.is_none() || self.record.compute_result.is_some() {
            return Occasion::Due { end: all_or(by_role), is_in_doubt: false };
        }
        let awaited =
            if self.record.judges_array { When::Always } else { condition.unwrap_or(by_role) };
        let end = match (self.compute.map(|job| job.state), awaited) {
            _ if self.compute.is_some_and(is_to_come) => return Occasion::Early,
            (Some(JobState::Failed | JobState::Cancelled), _) | (_, When::Failed) => When::Failed,
            (Some(JobState::Done), _) => When::Ok,
            _ => awaited,
        };
        if self.compute.is_some_and(|job| job.has_never_started(self.tasks)) {
            return Occasion::Undue(
                "the compute job never started, so there is nothing to stage out".into(),
            );
        }
        let failed_tasks =
            self.compute.and_then(|job| job.tasks.as_ref()).map(|tasks| &tasks.failed);
        match (condition, end) {
            (Some(When::Ok), When::Failed) => {
                let failed = failed_tasks.filter(|tasks| !tasks.is_empty());
                let what = failed.map_or("the compute job".into(), |tasks| tasks.describe());
                return Occasion::Undue(format!(
                    "{what} failed, so the results stay where they are"
                ));
            }
            (Some(When::Failed), When::Ok) => {
                return Occasion::Undue(
                    "the compute job succeeded, so there is nothing to stage out".into(),
                );
            }
            (condition, When::Always) if condition != Some(When::Always) => {
                return Occasion::Unknown;
            }
            _ => {}
        }
        let is_in_doubt = end != When::Ok
            && self.compute.map_or(self.follows_cancelled_jobs, |job| {
                matches!(job.launch, Launch::Never | Launch::Partly)
            });
        Occasion::Due { end: all_or(end), is_in_doubt }
    }
}

/// A job that has merely not left its nodes yet has had its end.
fn is_to_come(job: &JobInfo) -> bool {
    job.state.is_waiting() || (job.state == JobState::Running && job.details.is_restarted)
}

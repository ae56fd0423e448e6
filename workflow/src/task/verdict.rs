//! Holds a script's outcome against what the scheduler says of its job.
//!
//! Slurm may signal a script's command before the script, which then goes on and exits with 0. The
//! coordinator waits for the scheduler's last word. But the scheduler may have forgotten the job by
//! then, so the job asks too: Slurm marks a job as ending before it sends any signal.

use std::time::Duration;

use restage_scheduler::{JobInfo, Limit, OwnJob, SchedulerSettings, Verdict};

use super::spec::Outcome;

/// A job that is being ended has not much longer than this.
const ASKING: Duration = Duration::from_secs(8);
/// Where the scheduler does not answer, its signal gets this long to arrive.
const SIGNAL_LAG: Duration = Duration::from_secs(2);

/// Another try would meet the same limit, so this counts as the job's own failure.
pub(crate) fn over_limit(limit: Limit) -> Outcome {
    Outcome::Failed(
        match limit {
            Limit::Time => {
                "it has used up its time limit; ask for more time in its script, or after --"
            }
            Limit::Memory => "it has run out of memory; ask for more in its script, or after --",
        }
        .into(),
    )
}

/// Runs within the job, after its script has ended with `outcome`.
pub(super) async fn confirm(
    outcome: Outcome,
    settings: &SchedulerSettings,
    is_cancelled: &(dyn Fn() -> bool + Sync),
) -> Outcome {
    let ask = async { OwnJob::get()?.info(settings).await };
    let job = tokio::time::timeout(ASKING, ask).await.ok().flatten();
    if job.is_none() && !is_cancelled() {
        tokio::time::sleep(SIGNAL_LAG).await;
    }
    judge(outcome, job.as_ref(), is_cancelled())
}

fn judge(outcome: Outcome, job: Option<&JobInfo>, is_signalled: bool) -> Outcome {
    let is_running = job.is_none() || matches!(Verdict::of(job), Verdict::Running(_));
    if is_running && !is_signalled {
        return outcome;
    }
    // PBS does not say why it sends its signal.
    let is_late = job.is_some_and(|job| job.details.time_left == Some(Duration::ZERO));
    match job.and_then(|job| job.details.exceeded).or(is_late.then_some(Limit::Time)) {
        Some(limit) => over_limit(limit),
        None => Outcome::Interrupted("the scheduler has ended it".into()),
    }
}

#[cfg(test)]
mod tests {
    use restage_scheduler::JobState;

    use super::*;

    #[test]
    fn a_success_stands_only_in_a_job_that_nobody_has_ended() {
        let judged = |change: fn(&mut JobInfo), is_signalled| {
            let mut job = JobInfo::new(JobState::Running);
            change(&mut job);
            match judge(Outcome::Done(Default::default()), Some(&job), is_signalled) {
                Outcome::Done(_) => "done",
                Outcome::Failed(_) => "failed",
                _ => "interrupted",
            }
        };
        let is_late = |job: &mut JobInfo| job.details.time_left = Some(Duration::ZERO);
        assert_eq!([judged(|_| {}, false), judged(|_| {}, true)], ["done", "interrupted"]);
        assert_eq!(judged(|job| job.details.is_ending = true, false), "interrupted");
        assert_eq!(judged(|job| job.state = JobState::Queued, false), "interrupted");
        assert_eq!([judged(is_late, false), judged(is_late, true)], ["done", "failed"]);
        let is_too_large = |job: &mut JobInfo| {
            (job.state, job.details.exceeded) = (JobState::Failed, Some(Limit::Memory));
        };
        assert_eq!(judged(is_too_large, false), "failed");
    }
}

//! What the evidence says of the compute job: of an array's tasks, and of a requeue by hand.

use chrono::TimeDelta;
use restage_scheduler::{JobInfo, JobState, Launch, When};

use super::{Chain, Evidence};
use crate::run::Record;

/// Gives `listed` with all that is known of an array's tasks. An array that is over has the state of
/// its tasks, whatever the scheduler says of it as a whole. `is_sure` says that a job which is not
/// listed is gone.
pub(super) fn with_tasks(
    record: &Record,
    listed: Option<&JobInfo>,
    evidence: &Evidence,
    is_sure: bool,
) -> Option<JobInfo> {
    let Some(array) = &record.array else { return listed.cloned() };
    let mut tasks = evidence.seen_tasks.clone();
    (tasks.waiting, tasks.running) = Default::default();
    tasks.update(listed.and_then(|job| job.tasks.clone()).unwrap_or_default());
    if is_sure && evidence.reported_tasks.count() > 0 {
        // A task that has reported nothing was deleted or killed.
        tasks.done = evidence.reported_tasks.done.clone();
        tasks.failed = array.without(&tasks.done);
    }
    tasks.keep_only(array);
    if tasks.count() == 0 || (listed.is_none() && !is_sure) {
        return listed.cloned();
    }
    let job = listed.cloned().unwrap_or(JobInfo::new(JobState::Unknown));
    let has_failed = matches!(job.state, JobState::Failed | JobState::Cancelled);
    let job = match () {
        () if !job.state.is_over() => job,
        () if tasks.done.len() == array.len() => JobInfo {
            state: JobState::Done,
            exit_code: Some(0),
            reason: None,
            launch: Launch::Started,
            ..job
        },
        () if has_failed => job,
        () if !tasks.failed.is_empty() => {
            JobInfo { state: JobState::Failed, exit_code: None, ..job }
        }
        // Those that the scheduler has forgotten may have failed.
        () => JobInfo { state: JobState::Unknown, exit_code: None, ..job },
    };
    Some(JobInfo { tasks: Some(tasks), ..job })
}

/// Whether the compute job was requeued after its stage-out had ended, and calls for another.
pub(super) fn has_outrun_stage_out(chain: &Chain<'_>) -> bool {
    let (record, report) = (chain.record, chain.evidence.reports[1].as_ref());
    let requeued = chain.compute_info.as_ref().filter(|job| job.details.is_restarted);
    let Some((job, queued)) = requeued.and_then(|job| Some((job, job.details.queued?))) else {
        return false;
    };
    let has_all_conditions = chain.twin.is_some() || record.when == When::Always;
    let is_due = match job.state {
        state if !state.is_over() || has_all_conditions => true,
        JobState::Done => record.when == When::Ok,
        _ => record.when == When::Failed,
    };
    let is_earlier = match report {
        Some(report) => {
            !job.state.is_over()
                || job.details.started > Some(report.started)
                || report.compute.as_ref().is_some_and(|then| !then.state.is_over())
        }
        // One that its owner has cancelled since the requeue is not wanted.
        None => record.jobs.stage_outs().all(|id| {
            let ended = chain.sighting.jobs.get(id).and_then(|job| job.details.ended);
            ended.is_none_or(|ended| ended <= queued + TimeDelta::seconds(1))
        }),
    };
    chain.stage_out.is_some()
        && !record.jobs.stage_outs().any(|id| chain.lives(id))
        && !(chain.evidence.is_cancelled
            || chain.evidence.is_stage_out_withdrawn
            || chain.is_abandoned)
        && record.followed_requeue < Some(queued)
        && is_due
        && is_earlier
}

/// Whether the stage-out is gone though the compute job has had no end that could have deleted it.
pub(super) fn has_lost_stage_out(chain: &Chain<'_>) -> bool {
    let is_unended = |job: &JobInfo| {
        !job.state.is_over() && job.details.ended.is_none() && !job.details.is_restarted
    };
    !chain.evidence.is_stage_out_withdrawn
        && chain.compute_info.as_ref().is_some_and(is_unended)
        && !chain.record.jobs.stage_outs().any(|job| chain.lives(job))
        && chain
            .stage_out
            .as_ref()
            .is_some_and(|job| matches!(job.state, JobState::Cancelled | JobState::Unknown))
}

//! Reads what `squeue` and `sacct` print.

use std::collections::HashMap;

use crate::scheduler::{JobId, JobInfo, JobState, Queue, merge_into};

/// The reason is free text, so it comes last.
pub(super) const FORMAT: &str = "JobArrayID:|,State:|,exit_code:|,Reason:";

pub(super) fn parse(text: &str, jobs: &[JobId]) -> Queue {
    let jobs: HashMap<&str, &JobId> = jobs.iter().map(|job| (job.as_str(), job)).collect();
    let mut queue = Queue::new();
    for line in text.lines() {
        if let [id, state, status, reason] =
            line.splitn(4, '|').map(str::trim).collect::<Vec<_>>()[..]
            && let Some(job) = jobs.get(whole_job(id))
        {
            let status: i32 = status.parse().unwrap_or(0);
            merge_into(&mut queue, job, info(state, (status >> 8, status & 0x7f), reason));
        }
    }
    queue
}

pub(super) fn add_accounted(text: &str, jobs: &[&JobId], queue: &mut Queue) {
    for line in text.lines() {
        if let [id, state, status] = line.split('|').collect::<Vec<_>>()[..]
            && let Some(job) = jobs.iter().find(|job| job.as_str() == whole_job(id))
            && let Some((Ok(code), Ok(signal))) =
                status.split_once(':').map(|(a, b)| (a.parse(), b.parse()))
        {
            // "CANCELLED by 1000"
            let info = info(state.split(' ').next().unwrap_or(state), (code, signal), "None");
            // The controller has the last word on whether a job lives.
            if info.state.is_over() {
                merge_into(queue, job, info);
            }
        }
    }
}

/// `4_[1-3]` and `4+1` are parts of job 4.
fn whole_job(id: &str) -> &str {
    id.split(['_', '+']).next().unwrap_or(id)
}

fn info(state: &str, (code, signal): (i32, i32), reason: &str) -> JobInfo {
    let failed = |reason: &str| JobInfo::because(JobState::Failed, reason);
    match state {
        "PENDING" if reason.starts_with("JobHeld") || reason.contains("held state") => {
            JobInfo::because(JobState::Held, reason)
        }
        "PENDING" if reason != "None" => JobInfo::because(JobState::Queued, reason),
        "PENDING" | "REQUEUED" | "REQUEUE_FED" => JobInfo::new(JobState::Queued),
        "REQUEUE_HOLD" | "RESV_DEL_HOLD" | "SPECIAL_EXIT" => {
            JobInfo::because(JobState::Held, reason)
        }
        "COMPLETED" => JobInfo { exit_code: Some(0), ..JobInfo::new(JobState::Done) },
        "CANCELLED" | "REVOKED" => JobInfo::new(JobState::Cancelled),
        "FAILED" if reason == "JobLaunchFailure" => {
            failed("it could not be launched; does its output's folder exist?")
        }
        "FAILED" if signal != 0 => failed(&format!("it was ended by signal {signal}")),
        "FAILED" => JobInfo { exit_code: Some(code), ..JobInfo::new(JobState::Failed) },
        "TIMEOUT" | "DEADLINE" => failed("it reached its time limit"),
        "OUT_OF_MEMORY" => failed("it ran out of memory"),
        "NODE_FAIL" | "BOOT_FAIL" => failed("its node failed"),
        "PREEMPTED" => failed("it was preempted"),
        _ => JobInfo::new(JobState::Running),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn job(id: &str) -> JobId {
        id.to_owned().try_into().unwrap()
    }

    #[test]
    fn an_array_has_failed_only_when_all_its_tasks_are_over() {
        let ended = "4_1|COMPLETED|0|None\n4_2|FAILED|768|NonZeroExitCode\n44|RUNNING|0|None\n";
        assert_eq!(parse(ended, &[job("4")])[&job("4")].exit_code, Some(3));
        let waiting = format!("{ended}4_[3-9]|PENDING|0|Nodes required: a|b\n");
        assert_eq!(
            parse(&waiting, &[job("4")])[&job("4")],
            JobInfo::because(JobState::Queued, "Nodes required: a|b")
        );
    }

    #[test]
    fn accounting_tells_how_a_forgotten_job_ended() {
        let mut queue = Queue::new();
        add_accounted(
            "1|CANCELLED by 7|0:0\n2|FAILED|2:0\n3|RUNNING|0:0\n",
            &[&job("1"), &job("2"), &job("3")],
            &mut queue,
        );
        assert_eq!(
            (queue[&job("1")].state, queue[&job("2")].exit_code, queue.len()),
            (JobState::Cancelled, Some(2), 2)
        );
    }
}

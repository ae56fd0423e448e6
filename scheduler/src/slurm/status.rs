//! Reads what `squeue` and `sacct` print.

use crate::call::local_time;
use crate::job::{Hold, JobId, JobInfo, JobState, Launch, Queue, merge_into};
use crate::options::JobOptions;

/// The reason is free text, so it comes last.
pub(super) const FORMAT: &str = "JobArrayID:|,State:|,UserID:|,exit_code:|,StartTime:|,PriorityLong:|,NumNodes:|,Dependency:|,RestartCnt:|,NodeList:|,Reason:";

pub(super) fn parse(text: &str, is_operator: bool) -> Queue {
    let mut queue = Queue::new();
    for line in text.lines() {
        if let [
            id,
            state,
            owner,
            status,
            start,
            priority,
            nodes,
            dependency,
            restarts,
            hosts,
            reason,
        ] = line.splitn(11, '|').map(str::trim).collect::<Vec<_>>()[..]
            && let Some(job) = whole_job(id)
        {
            let status: i32 = status.parse().unwrap_or(0);
            let mut info = JobInfo {
                owner: Some(owner.into()),
                ..info(state, (status >> 8, status & 0x7f), reason)
            };
            (info.launch, info.tasks) = (launch(state, hosts, reason), task_count(id));
            if restarts != "0" {
                // It has run before it was requeued.
                info.launch = Launch::Started;
            }
            info.facts.start = local_time(start, "%FT%T");
            info.facts.is_held_by_owner = reason == "JobHeldUser";
            info.facts.awaits_job = !matches!(dependency, "" | "(null)");
            info.facts.priority = priority.parse().unwrap_or(0);
            // The least of a range such as `2-4`.
            info.facts.nodes = nodes.split('-').next().and_then(|text| text.parse().ok());
            info.facts.hold = match (info.state, reason) {
                (JobState::Held, "JobHeldAdmin") if is_operator => Hold::OurKind,
                (JobState::Held, "JobHeldUser") if !is_operator => Hold::OurKind,
                (JobState::Held, _) => Hold::OtherKind,
                _ => Hold::Free,
            };
            merge_into(&mut queue, &job, info);
        }
    }
    queue
}

pub(super) fn add_accounted(text: &str, queue: &mut Queue) {
    for line in text.lines() {
        if let [id, state, status, hosts] = line.split('|').collect::<Vec<_>>()[..]
            && let Some(job) = whole_job(id)
            && let Some((Ok(code), Ok(signal))) =
                status.split_once(':').map(|(a, b)| (a.parse(), b.parse()))
        {
            // "CANCELLED by 1000"
            let state = state.split(' ').next().unwrap_or(state);
            let info = JobInfo {
                launch: launch(state, hosts, "None"),
                tasks: task_count(id),
                ..info(state, (code, signal), "None")
            };
            // The controller has the last word on whether a job lives.
            if info.state.is_over() {
                merge_into(queue, &job, info);
            }
        }
    }
}

/// `4_[1-3]` and `4+1` are parts of job 4.
fn whole_job(id: &str) -> Option<JobId> {
    id.split(['_', '+']).next()?.to_owned().try_into().ok()
}

/// Counts the tasks of a part of an array. Slurm cuts a long list short, and that counts as none.
fn task_count(id: &str) -> Option<usize> {
    let array = Some(id.split_once('_')?.1.trim_end_matches(']').into());
    Some(JobOptions { array, ..JobOptions::default() }.indexes().map_or(0, |indexes| indexes.len()))
}

/// A job that has had no nodes has not run.
fn launch(state: &str, hosts: &str, reason: &str) -> Launch {
    match (state, hosts) {
        // It has gone to another cluster of a federation.
        ("REVOKED", _) => Launch::Unknown,
        ("PENDING" | "CANCELLED" | "DEADLINE", "" | "n/a" | "(null)" | "None assigned")
        | ("BOOT_FAIL", _) => Launch::Never,
        _ if reason == "JobLaunchFailure" => Launch::Never,
        _ => Launch::Started,
    }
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
        let ended = "4_1|COMPLETED|7|0|N/A|1|1|(null)|0|node1|None\n4_2|FAILED|7|768|N/A|1|1|(null)|0|node1|NonZeroExitCode\n44|RUNNING|7|0|N/A|1|1|(null)|0|node1|None\n";
        assert_eq!(parse(ended, false)[&job("4")].exit_code, Some(3));
        let waiting = &parse(
            &format!("{ended}4_[3-9]|PENDING|7|0|N/A|1|1|(null)|0|node1|Nodes: a|b\n"),
            false,
        )[&job("4")];
        assert_eq!(
            (waiting.state, waiting.reason.as_deref()),
            (JobState::Queued, Some("Nodes: a|b"))
        );
    }

    #[test]
    fn a_job_has_never_started_only_if_all_of_it_is_seen_without_nodes() {
        let never = |parts: &[(&str, &str)], tasks| {
            let line = |(id, rest): &(&str, &str)| {
                format!("{id}|CANCELLED|7|0|N/A|1|1|(null)|{rest}|None\n")
            };
            parse(&parts.iter().map(line).collect::<String>(), false)[&job("4")]
                .has_never_started(tasks)
        };
        assert!(
            never(&[("4", "0|")], None) && never(&[("4_1", "0|"), ("4_[2-3%1]", "0|")], Some(3))
        );
        assert!(!never(&[("4", "0|n1")], None) && !never(&[("4", "1|")], None));
        assert!(
            !never(&[("4_[2-3]", "0|")], Some(3))
                && !never(&[("4_1", "0|n1"), ("4_2", "0|")], Some(2))
        );
    }

    #[test]
    fn a_users_hold_is_not_of_an_operators_kind() {
        let hold = |is_operator| {
            parse("1|PENDING|7|0|N/A|1|1|(null)|0|node1|JobHeldUser", is_operator)[&job("1")]
                .facts
                .hold
        };
        assert_eq!((hold(false), hold(true)), (Hold::OurKind, Hold::OtherKind));
    }

    #[test]
    fn accounting_tells_how_a_forgotten_job_ended() {
        let mut queue = Queue::new();
        add_accounted(
            "1|CANCELLED by 7|0:0|None assigned\n2|FAILED|2:0|n1\n3|RUNNING|0:0|n1\n",
            &mut queue,
        );
        assert_eq!(
            (queue[&job("1")].state, queue[&job("2")].exit_code, queue.len()),
            (JobState::Cancelled, Some(2), 2)
        );
    }
}

//! Reads what `squeue` and `sacct` print.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use restage_base::time::parse_clock;

use crate::call::local_time;
use crate::job::TaskStates;
use crate::job::{Hold, JobDetails, JobId, JobInfo, JobState, Launch, Limit, Queue, merge_into};

const PLAIN_FIELDS: &str = "JobArrayID State UserID exit_code StartTime PriorityLong NumNodes Dependency \
    RestartCnt NodeList SubmitTime EndTime TimeLeft Requeue";
const TEXT_FIELDS: [&str; 5] = ["Reason", "Name", "WorkDir", "Comment", "admin_comment"];
pub(super) const ACCOUNTED_FIELDS: &str =
    "JobID,State,ExitCode,NodeList,UID,Submit,JobName,WorkDir";

/// A job that could not be launched shows this signal. Slurm 22.05 gives the reason
/// `JobLaunchFailure` for any other signal too.
const LAUNCH_FAILURE: i32 = 53;

/// Ends each field of free text. Any user can put bars and line ends in a job's name or comment, but
/// nobody can guess this.
pub(super) struct Separator(pub String);

impl Separator {
    pub(super) fn new() -> Self {
        Self(format!("~{:016x}", RandomState::new().hash_one(0)))
    }

    /// Gives the argument of `squeue --Format`.
    pub(super) fn format(&self) -> String {
        let plain = PLAIN_FIELDS.split_whitespace().map(|field| format!("{field}:|"));
        let text = TEXT_FIELDS.map(|field| format!("{field}:{}", self.0));
        plain.chain(text).collect::<Vec<_>>().join(",")
    }
}

/// What one call of `squeue` has shown.
pub(super) struct Listing {
    pub queue: Queue,
    /// These jobs have gone to another cluster of the federation.
    pub revoked: HashSet<JobId>,
}

pub(super) fn parse(text: &str, separator: &Separator, is_operator: bool) -> Listing {
    let (mut queue, mut gone) = (Queue::new(), Queue::new());
    let fields: Vec<_> = text.split(&separator.0).collect();
    for record in fields.chunks_exact(TEXT_FIELDS.len()) {
        // With `--clusters`, a line with the cluster's name comes first.
        let start = record[0].find('|').and_then(|bar| record[0][..bar].rfind('\n')).unwrap_or(0);
        let fields = record[0][start..].splitn(15, '|').map(str::trim);
        let fields: Vec<_> = fields.chain(record[1..].iter().copied()).collect();
        if let Some((job, info)) = listed(&fields, is_operator) {
            merge_into(if fields[1] == "REVOKED" { &mut gone } else { &mut queue }, &job, info);
        }
    }
    gone.retain(|job, _| !queue.contains_key(job));
    let revoked = gone.keys().cloned().collect();
    queue.extend(gone);
    Listing { queue, revoked }
}

fn listed(fields: &[&str], is_operator: bool) -> Option<(JobId, JobInfo)> {
    let ([id, state, owner, status, start, priority, nodes, dependency], rest) =
        fields.split_first_chunk().map(|(first, rest)| (*first, rest))?;
    let [restarts, hosts, submitted, end, left, requeues, reason, name, folder, comment, admin] =
        rest.try_into().ok()?;
    // Slurm's own holds have reasons of many kinds, but any hold takes the priority away.
    let mut info = match (state, priority) {
        ("PENDING", "0") => JobInfo::because(JobState::Held, reason),
        _ => info(state, exit_status(status), reason),
    };
    let is_restarted = restarts != "0";
    info.owner = Some(owner.into());
    info.tasks = tasks(id, info.state);
    info.launch =
        if is_restarted { Launch::Started } else { launch(state, hosts, exit_status(status)) };
    info.facts.start = local_time(start, "%FT%T");
    info.facts.is_held_by_owner = reason == "JobHeldUser";
    info.facts.awaits_job = !matches!(dependency, "" | "(null)");
    // Slurm names the reason only in its next cycle. Until then, only a begin time gives a job a start.
    if info.state == JobState::Queued
        && matches!(reason, "None" | "Dependency")
        && !info.facts.awaits_job
        && info.facts.start > Some(chrono::Utc::now())
    {
        info.reason = Some("BeginTime".into());
    }
    info.facts.priority = priority.parse().unwrap_or(0);
    // It gets at least the first number of a range such as `2-4`.
    info.facts.nodes = nodes.split('-').next().and_then(|text| text.parse().ok());
    info.facts.hold = match (info.state, reason) {
        (JobState::Held, "JobHeldAdmin") if is_operator => Hold::OurKind,
        (JobState::Held, "JobHeldUser") if !is_operator => Hold::OurKind,
        (JobState::Held, _) => Hold::OtherKind,
        _ => Hold::Free,
    };
    let admin = if admin == "(null)" { "" } else { admin };
    info.details = JobDetails {
        name: Some(name.into()),
        folder: Some(folder.into()),
        marks: [folder, comment, admin].join("\n"),
        admin_comment: admin.into(),
        queued: local_time(submitted, "%FT%T"),
        started: info.facts.start.filter(|_| !info.state.is_waiting()),
        ended: local_time(end, "%FT%T").filter(|_| info.state.is_over() || state == "COMPLETING"),
        is_restarted,
        is_requeueable: requeues != "0",
        may_run_again: info.state.is_over(),
        is_ending: state == "COMPLETING",
        exceeded: exceeded(state, reason),
        time_left: match (state, reason) {
            (_, "TimeLimit") => Some(Duration::ZERO),
            // It is past its limit, and Slurm has yet to notice.
            ("RUNNING", _) if left == "INVALID" => Some(Duration::ZERO),
            ("RUNNING", _) => parse_clock(left),
            _ => None,
        },
        ..JobDetails::default()
    };
    Some((whole_job(id)?, info))
}

/// Gives the exit status and the signal. Before 23.02, `squeue` prints them as `wait` gives them.
fn exit_status(text: &str) -> (i32, i32) {
    let number = |text: &str| text.parse::<i32>().unwrap_or(0);
    match text.split_once(':') {
        Some((code, signal)) => (number(code), number(signal)),
        None => (number(text) >> 8, number(text) & 0x7f),
    }
}

/// Reads what `sacct` has printed, with `separator` after each field.
pub(super) fn add_accounted(text: &str, separator: &Separator, queue: &mut Queue) {
    let fields: Vec<_> = text.split(&separator.0).map(str::trim).collect();
    for record in fields.chunks_exact(8) {
        let [id, state, status, hosts, owner, submitted, name, folder] = *record else { continue };
        let Some(job) = whole_job(id) else { continue };
        // A state may read "CANCELLED by 1000".
        let state = state.split(' ').next().unwrap_or(state);
        let mut info = info(state, exit_status(status), "None");
        info.launch = launch(state, hosts, exit_status(status));
        info.tasks = tasks(id, info.state);
        info.owner = Some(owner.into());
        info.details = JobDetails {
            name: Some(name.into()),
            folder: Some(folder.into()),
            marks: folder.into(),
            exceeded: exceeded(state, "None"),
            queued: local_time(submitted, "%FT%T"),
            ..JobDetails::default()
        };
        // The controller has the last word on whether a job lives.
        if info.state.is_over() {
            merge_into(queue, &job, info);
        }
    }
}

fn exceeded(state: &str, reason: &str) -> Option<Limit> {
    match (state, reason) {
        ("TIMEOUT", _) | ("COMPLETING", "TimeLimit") => Some(Limit::Time),
        ("OUT_OF_MEMORY", _) => Some(Limit::Memory),
        _ => None,
    }
}

/// `4_[1-3]` and `4+1` are parts of job 4.
fn whole_job(id: &str) -> Option<JobId> {
    id.split(['_', '+']).next()?.to_owned().try_into().ok()
}

/// Gives the tasks of a part of an array. A list that Slurm has cut short counts as none.
fn tasks(id: &str, state: JobState) -> Option<TaskStates> {
    Some(TaskStates::of(id.split_once('_')?.1.parse().unwrap_or_default(), state))
}

/// A job that has had no nodes has not run.
fn launch(state: &str, hosts: &str, (_, signal): (i32, i32)) -> Launch {
    match (state, hosts) {
        // It has gone to another cluster of a federation.
        ("REVOKED", _) => Launch::Unknown,
        ("PENDING" | "CANCELLED" | "DEADLINE", "" | "n/a" | "(null)" | "None assigned")
        | ("BOOT_FAIL", _) => Launch::Never,
        ("FAILED", _) if signal == LAUNCH_FAILURE => Launch::Never,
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
        "CANCELLED" => JobInfo::new(JobState::Cancelled),
        "REVOKED" => {
            JobInfo::because(JobState::Running, "it has gone to another cluster of the federation")
        }
        "FAILED" if signal == LAUNCH_FAILURE => {
            failed("it could not be launched; does its output's folder exist?")
        }
        "FAILED" if signal != 0 => failed(&format!("it was ended by signal {signal}")),
        "FAILED" => JobInfo { exit_code: Some(code), ..JobInfo::new(JobState::Failed) },
        "TIMEOUT" | "DEADLINE" => failed("it reached its time limit"),
        "OUT_OF_MEMORY" => failed("it ran out of memory"),
        "NODE_FAIL" | "BOOT_FAIL" => failed("its node failed"),
        "PREEMPTED" => failed("it was preempted"),
        // A job that is `COMPLETING` may be on its way back to the queue.
        _ => JobInfo::new(JobState::Running),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recorded::recorded;

    fn job(id: &str) -> JobId {
        id.to_owned().try_into().unwrap()
    }

    fn separator() -> Separator {
        Separator("~s".into())
    }

    /// Reads lines of an id, a state, a priority, a count of restarts, nodes and a reason.
    fn queue(lines: &[[&str; 6]], is_operator: bool) -> Listing {
        let line = |[id, state, priority, restarts, hosts, reason]: &[&str; 6]| {
            format!(
                "{id}|{state}|7|0|N/A|{priority}|1|(null)|{restarts}|{hosts}|N/A|N/A|1:00|1|{reason}~sa~s/~s~s~s\n"
            )
        };
        parse(&lines.iter().map(line).collect::<String>(), &separator(), is_operator)
    }

    #[test]
    fn old_and_new_slurm_are_read_alike() {
        for version in ["22.05", "26.05"] {
            let output = recorded(&format!("slurm/queue-{version}")).stdout;
            let queue = parse(str::from_utf8(&output).unwrap(), &separator(), false).queue;
            let of = |id| &queue[&job(id)];
            assert_eq!((of("1").exit_code, of("1").details.may_run_again), (Some(3), true));
            assert_eq!(
                (of("2").reason.as_deref(), of("2").launch),
                (Some("it was ended by signal 9"), Launch::Started)
            );
            let tasks = of("3").tasks.as_ref().unwrap();
            assert_eq!([tasks.done.to_string(), tasks.failed.to_string()], ["1,3-4", "2"]);
            assert_eq!(
                (of("4").state, of("4").details.name.as_deref()),
                (JobState::Held, Some("two|\nlines"))
            );
            assert_eq!(of("5").details.time_left, Some(Duration::from_secs(593)));
            assert!(of("6").details.is_restarted && !of("6").state.is_over());
            assert!(!queue.contains_key(&job("99")), "a comment has passed for a job");
        }
    }

    #[test]
    fn an_array_has_failed_only_when_all_its_tasks_are_over() {
        let lines = [
            ["4_2", "FAILED", "1", "0", "n1", "None"],
            ["4_[3-9]", "PENDING", "1", "0", "", "Nodes: a|b"],
        ];
        let array = &queue(&lines, false).queue[&job("4")];
        assert_eq!((array.state, array.reason.as_deref()), (JobState::Queued, Some("Nodes: a|b")));
        assert_eq!(array.tasks.as_ref().unwrap().waiting.len(), 7);
    }

    #[test]
    fn a_job_has_never_started_only_if_all_of_it_is_seen_without_nodes() {
        let never = |parts: &[(&str, &str, &str)], tasks| {
            let line = |&(id, restarts, hosts)| [id, "CANCELLED", "1", restarts, hosts, "None"];
            queue(&parts.iter().map(line).collect::<Vec<_>>(), false).queue[&job("4")]
                .has_never_started(tasks)
        };
        assert!(
            never(&[("4", "0", "")], None)
                && never(&[("4_1", "0", ""), ("4_[2-3%1]", "0", "")], Some(3))
        );
        assert!(!never(&[("4", "0", "n1")], None) && !never(&[("4", "1", "")], None));
        assert!(
            !never(&[("4_[2-3]", "0", "")], Some(3))
                && !never(&[("4_1", "0", "n1"), ("4_2", "0", "")], Some(2))
        );
    }

    #[test]
    fn only_a_hold_of_this_processs_own_kind_is_its_own() {
        let hold = |reason, is_operator| {
            queue(&[["1", "PENDING", "0", "0", "", reason]], is_operator).queue[&job("1")]
                .facts
                .hold
        };
        assert_eq!(
            [hold("JobHeldUser", false), hold("JobHeldUser", true)],
            [Hold::OurKind, Hold::OtherKind]
        );
        assert_eq!(hold("launch failed requeued held", true), Hold::OtherKind);
    }

    #[test]
    fn a_revoked_job_has_the_state_of_its_sibling_and_else_runs() {
        let revoked = ["1", "REVOKED", "1", "0", "", "None"];
        let alone = queue(&[revoked], false);
        assert_eq!((alone.queue[&job("1")].state, alone.revoked.len()), (JobState::Running, 1));
        let both = queue(&[revoked, ["1", "COMPLETED", "1", "0", "n1", "None"]], false);
        assert_eq!((both.queue[&job("1")].state, both.revoked.len()), (JobState::Done, 0));
    }

    #[test]
    fn accounting_tells_how_a_forgotten_job_ended() {
        let mut queue = Queue::new();
        let text = "1|CANCELLED by 7|0:0|None assigned|7|N/A|a|/|\n2|FAILED|2:0|n1|7|N/A|a|/|\n3|RUNNING|0:0|n1|7|N/A|a|/|\n";
        add_accounted(&text.replace('|', "~s"), &separator(), &mut queue);
        assert_eq!(
            (queue[&job("1")].state, queue[&job("2")].exit_code, queue.len()),
            (JobState::Cancelled, Some(2), 2)
        );
    }
}

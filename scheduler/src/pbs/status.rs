//! Reads what `qstat -f` prints.

use std::collections::HashMap;
use std::process::Output;

use bstr::ByteSlice;
use chrono::{DateTime, Utc};
use restage_base::time::parse_clock;

use crate::call::local_time;
use crate::dependency::DependencyList;
use crate::job::TaskStates;
use crate::job::{Hold, JobDetails, JobId, JobInfo, JobState, Launch, Limit, Queue, merge_into};

/// Whether the command worked, but for jobs that are over.
pub(super) fn only_misses_jobs(output: &Output) -> bool {
    const MISSES: [&str; 5] =
        ["Unknown Job", "Job has finished", "job history", "nonexistent job", "invalid for state"];
    let is_miss = |line: &[u8]| MISSES.iter().any(|words| line.contains_str(words));
    output.status.success() || (!output.stderr.is_empty() && output.stderr.lines().all(is_miss))
}

/// The attributes of one job or node, as PBS prints them.
pub(super) struct Attributes<'a> {
    /// This is what the record's first line names.
    pub name: &'a str,
    values: HashMap<&'a str, &'a str>,
}

impl<'a> Attributes<'a> {
    /// Reads one record, whose wrapped lines have been joined.
    pub(super) fn of(record: &'a str) -> Self {
        let mut lines = record.lines();
        let name = lines.next().unwrap_or_default().trim();
        let mut values = HashMap::new();
        for (name, value) in lines.filter_map(|line| line.strip_prefix("    ")?.split_once(" = ")) {
            values.entry(name.trim()).or_insert(value.trim());
        }
        Self { name, values }
    }

    pub(super) fn get(&self, name: &str) -> Option<&'a str> {
        self.values.get(name).copied()
    }

    pub(super) fn time(&self, name: &str) -> Option<DateTime<Utc>> {
        local_time(self.get(name)?, "%a %b %e %T %Y")
    }

    pub(super) fn owner(&self) -> Option<&'a str> {
        self.get("euser").or(self.get("Job_Owner").and_then(|owner| owner.split('@').next()))
    }
}

/// Calls `visit` for each job in the output of `qstat -f`.
pub(super) fn for_each_job(text: &str, mut visit: impl FnMut(JobId, Attributes<'_>)) {
    for record in format!("\n{}", text.replace("\n\t", "")).split("\nJob Id: ").skip(1) {
        let attributes = Attributes::of(record);
        if let Ok(id) = JobId::try_from(attributes.name.to_owned()) {
            visit(id, attributes);
        }
    }
}

/// Reads the output of `qstat -f`. Any `jobs` are listed under those ids, as `qsub` and `qstat` may
/// spell the server differently.
pub(super) fn parse(text: &str, jobs: Option<&[JobId]>, our_hold: &str) -> Queue {
    let mut by_number: HashMap<&str, Vec<&JobId>> = HashMap::new();
    for job in jobs.into_iter().flatten() {
        by_number.entry(job.number()).or_default().push(job);
    }
    let mut queue = Queue::new();
    for_each_job(text, |id, attributes| {
        let info = describe(&id, &attributes, our_hold);
        let meant = by_number.get(id.number()).into_iter().flatten().copied();
        for job in meant.filter(|job| job.matches(&id)).chain(jobs.is_none().then_some(&id)) {
            merge_into(&mut queue, job, info.clone());
        }
    });
    queue
}

fn describe(id: &JobId, attributes: &Attributes<'_>, our_hold: &str) -> JobInfo {
    let field = |name| attributes.get(name);
    let mut info = info(attributes);
    let exit_code = field("Exit_status").or(field("exit_status"));
    let has_run = field("run_count").or(field("start_count")).is_some_and(|count| count != "0");
    info.launch = match exit_code {
        // PBS has failed to start the script.
        Some("-1" | "-2") => Launch::Never,
        None if info.state != JobState::Running && !has_run => Launch::Never,
        _ => Launch::Started,
    };
    match id.as_str().split(['[', ']']).nth(1) {
        Some("") => {
            let left = field("array_indices_remaining").filter(|left| *left != "-");
            // An array that has begun may have tasks to go.
            info.facts.waits |= info.facts.runs && left.is_some();
            let left = left.filter(|_| !info.state.is_over()).and_then(|left| left.parse().ok());
            info.tasks = Some(TaskStates::of(left.unwrap_or_default(), JobState::Queued));
        }
        Some(index) => {
            // For a task that was deleted before it started, PBS repeats the array's own attributes.
            if info.state.is_over()
                && field("array_index").is_none()
                && field("Submit_arguments").is_some()
            {
                info = JobInfo { launch: Launch::Never, ..JobInfo::new(JobState::Cancelled) };
            }
            info.tasks = Some(TaskStates::of(index.parse().unwrap_or_default(), info.state));
        }
        None => {}
    }
    info.owner = attributes.owner().map(Into::into);
    info.facts.start =
        attributes.time("estimated.start_time").or(attributes.time("Execution_Time"));
    let holds = field("Hold_Types").unwrap_or_default();
    info.facts.is_held_by_owner = holds.contains('u');
    info.facts.awaits_job = holds.contains('s');
    info.facts.priority = field("Priority").and_then(|text| text.parse().ok()).unwrap_or(0);
    info.facts.nodes = field("Resource_List.nodect").and_then(|text| text.parse().ok());
    if holds.contains(our_hold) {
        info.facts.hold = Hold::OurKind;
    }
    info.details = details(attributes, &info);
    let begin = attributes.time("Execution_Time").map(super::stamp);
    info.details.is_parked = begin.is_some_and(|begin| begin.starts_with(super::NEVER));
    info
}

fn details(attributes: &Attributes<'_>, info: &JobInfo) -> JobDetails {
    let field = |name| attributes.get(name).unwrap_or_default();
    let started = attributes.time("stime").or(attributes.time("start_time"));
    let time_left = || {
        let end = started? + parse_clock(field("Resource_List.walltime"))?;
        Some((end - Utc::now()).to_std().unwrap_or_default())
    };
    let folder =
        field("Variable_List").split(',').find_map(|pair| pair.strip_prefix("PBS_O_WORKDIR="));
    // Torque leaves a dependency in the list when it is met.
    let is_blocked = info.facts.awaits_job && attributes.get("Submit_arguments").is_some();
    let awaited = DependencyList(if is_blocked { field("depend") } else { "" }).awaited_ends();
    JobDetails {
        name: attributes.get("Job_Name").map(Into::into),
        folder: folder.map(Into::into),
        marks: [field("Submit_arguments"), field("submit_args")].concat(),
        queued: attributes.time("ctime"),
        started,
        ended: (field("job_state") == "E").then(Utc::now),
        is_ending: field("job_state") == "E",
        exceeded: match [field("Exit_status"), field("exit_status")].concat().as_str() {
            "-29" | "-11" => Some(Limit::Time),
            "-27" | "-26" | "-10" => Some(Limit::Memory),
            _ => None,
        },
        // Torque can run a job again for as long as it lists it.
        may_run_again: field("job_state") == "C",
        time_left: time_left().filter(|_| field("job_state") == "R"),
        blocked_by: awaited.into_iter().map(|(_, job)| job).collect(),
        ..JobDetails::default()
    }
}

fn info(attributes: &Attributes<'_>) -> JobInfo {
    let field = |name| attributes.get(name).unwrap_or_default();
    let exit_code = field("Exit_status").parse::<i32>().or(field("exit_status").parse()).ok();
    let waiting = |state, reason: &str| JobInfo {
        reason: Some(reason.to_owned()).filter(|r| !r.is_empty()),
        ..JobInfo::new(state)
    };
    let failed = |reason: String| JobInfo::because(JobState::Failed, reason);
    match (field("job_state"), exit_code) {
        // A dependency is a system hold.
        ("H", _) if field("Hold_Types") == "s" && field("depend").contains("after") => {
            waiting(JobState::Queued, "Dependency")
        }
        ("H", _) if field("Hold_Types").contains('u') => {
            waiting(JobState::Held, "held by its owner")
        }
        ("H", _) if field("Hold_Types").contains('o') => {
            waiting(JobState::Held, "held by an operator")
        }
        ("H", _) => waiting(JobState::Held, field("comment")),
        ("W", _) => waiting(JobState::Queued, "BeginTime"),
        ("Q" | "T" | "M", _) => waiting(JobState::Queued, field("comment")),
        ("F" | "C" | "X", None) => JobInfo::new(JobState::Cancelled),
        ("F" | "C" | "X", Some(-29 | -11)) => failed("it reached its time limit".into()),
        ("F" | "C" | "X", _) if field("substate") == "91" => JobInfo::new(JobState::Cancelled),
        // An array's exit status is that of its last task.
        ("F" | "C" | "X", Some(0)) if field("substate") == "93" => {
            failed("a task of the array failed".into())
        }
        ("F" | "C" | "X", Some(0)) => JobInfo { exit_code, ..JobInfo::new(JobState::Done) },
        ("F" | "C" | "X", Some(code @ ..0)) => {
            failed(format!("PBS could not run it to its end (status {code})"))
        }
        ("F" | "C" | "X", Some(code @ 257..)) => {
            failed(format!("it was ended by signal {}", code % 128))
        }
        ("F" | "C" | "X", _) => JobInfo { exit_code, ..JobInfo::new(JobState::Failed) },
        _ => JobInfo::new(JobState::Running),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recorded::recorded;

    fn state(name: &str) -> JobInfo {
        let text = String::from_utf8(recorded(&format!("openpbs/{name}")).stdout).unwrap();
        let id =
            JobId::try_from(text.lines().next().unwrap()["Job Id: ".len()..].to_owned()).unwrap();
        parse(&text, None, "u").remove(&id).unwrap()
    }

    #[test]
    fn each_recorded_state_is_told_apart() {
        assert_eq!(state("status-text-full").exit_code, Some(3));
        for (name, expected) in [
            ("text-held-user", JobState::Held),
            ("text-held-dependency", JobState::Queued),
            ("text-waiting", JobState::Queued),
            ("text-running", JobState::Running),
            ("text-finished-ok", JobState::Done),
            ("text-deleted-by-dependency", JobState::Cancelled),
            ("text-deleted-running", JobState::Cancelled),
            ("text-array-early-task-failed", JobState::Failed),
        ] {
            assert_eq!(state(name).state, expected, "{name}");
        }
        assert_eq!(state("text-walltime").reason.unwrap(), "it reached its time limit");
    }

    #[test]
    fn a_task_that_was_deleted_unstarted_is_no_success() {
        let text =
            String::from_utf8(recorded("openpbs/text-array-failed-and-deleted").stdout).unwrap();
        let id =
            JobId::try_from(text.lines().next().unwrap()["Job Id: ".len()..].to_owned()).unwrap();
        let tasks =
            parse(&text, Some(std::slice::from_ref(&id)), "u").remove(&id).unwrap().tasks.unwrap();
        assert_eq!([tasks.done.to_string(), tasks.failed.to_string()], ["2", "1,3"]);
    }

    #[test]
    fn only_a_dependency_that_pbs_has_taken_up_blocks_a_job() {
        assert_eq!(state("text-held-behind-deleted").details.blocked_by[0].as_str(), "25.vm");
        assert!(state("text-unrouted-dependency").details.blocked_by.is_empty());
    }

    #[test]
    fn a_job_that_is_over_is_no_failure_but_a_silent_server_is() {
        for name in [
            "cancel-finished",
            "cancel-unknown",
            "status-finished-without-x",
            "status-mixed-known-unknown",
        ] {
            assert!(only_misses_jobs(&recorded(&format!("openpbs/{name}"))), "{name}");
        }
        assert!(!only_misses_jobs(&recorded("openpbs/status-server-down")));
    }
}

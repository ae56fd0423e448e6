//! Reads what `qstat -f` prints.

use std::collections::HashMap;
use std::process::Output;

use bstr::ByteSlice;

use crate::call::local_time;
use crate::job::{Hold, JobId, JobInfo, JobState, Launch, Queue, merge_into};

/// Whether the command worked, but for jobs that are over.
pub(super) fn only_misses_jobs(output: &Output) -> bool {
    const MISSES: [&str; 5] =
        ["Unknown Job", "Job has finished", "job history", "nonexistent job", "invalid for state"];
    let is_miss = |line: &[u8]| MISSES.iter().any(|words| line.contains_str(words));
    output.status.success() || (!output.stderr.is_empty() && output.stderr.lines().all(is_miss))
}

/// Reads the output of `qstat -f`. Any `jobs` are listed under those ids, as `qsub` and `qstat` may
/// spell the server differently.
pub(super) fn parse(text: &str, jobs: Option<&[JobId]>, our_hold: &str) -> Queue {
    let mut by_number: HashMap<&str, Vec<&JobId>> = HashMap::new();
    jobs.into_iter().flatten().for_each(|job| by_number.entry(job.number()).or_default().push(job));
    let mut queue = Queue::new();
    for record in format!("\n{}", text.replace("\n\t", "")).split("\nJob Id: ").skip(1) {
        let mut lines = record.lines();
        let Some(Ok(id)) = lines.next().map(|id| JobId::try_from(id.trim().to_owned())) else {
            continue;
        };
        let mut fields = HashMap::new();
        for (name, value) in lines.filter_map(|line| line.strip_prefix("    ")?.split_once(" = ")) {
            fields.entry(name).or_insert(value.trim());
        }
        let mut info = info(&fields);
        let field = |name| fields.get(name).copied();
        let exit_code = field("Exit_status").or(field("exit_status"));
        let has_run = field("run_count").or(field("start_count")).is_some_and(|count| count != "0");
        info.launch = match exit_code {
            // PBS has failed to start the script.
            Some("-1" | "-2") => Launch::Never,
            None if info.state != JobState::Running && !has_run => Launch::Never,
            _ => Launch::Started,
        };
        info.tasks = id.as_str().contains('[').then_some(0);
        info.owner = field("euser")
            .or(field("Job_Owner").and_then(|owner| owner.split('@').next()))
            .map(Into::into);
        let start = field("estimated.start_time").or(field("Execution_Time"));
        info.facts.start = start.and_then(|time| local_time(time, "%a %b %e %T %Y"));
        // An array that has begun may have tasks to go.
        info.facts.waits |=
            info.facts.runs && field("array_indices_remaining").is_some_and(|left| left != "-");
        let holds = field("Hold_Types").unwrap_or_default();
        info.facts.is_held_by_owner = holds.contains('u');
        info.facts.awaits_job = holds.contains('s');
        info.facts.priority = field("Priority").and_then(|text| text.parse().ok()).unwrap_or(0);
        info.facts.nodes = field("Resource_List.nodect").and_then(|text| text.parse().ok());
        if holds.contains(our_hold) {
            info.facts.hold = Hold::OurKind;
        }
        let meant = by_number
            .get(id.number())
            .into_iter()
            .flatten()
            .copied()
            .filter(|job| job.matches(&id));
        meant
            .chain(jobs.is_none().then_some(&id))
            .for_each(|job| merge_into(&mut queue, job, info.clone()));
    }
    queue
}

fn info(fields: &HashMap<&str, &str>) -> JobInfo {
    let field = |name| fields.get(name).copied().unwrap_or_default();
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

//! What to do about a job, given the state of its input. Nothing here does I/O or reads a clock.

use std::time::Duration;

use chrono::{DateTime, Utc};
use restage_scheduler::{Hold, JobFacts};
use serde::{Deserialize, Serialize};

/// The condition of a job's input as a whole. The later variants outweigh the earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    /// Nothing is wrong with it.
    Whole,
    /// Some of it could not be checked.
    Unknown,
    /// Purged or corrupt, which no waiting will mend.
    Damaged,
    /// Some of it is on a lost OST, which failover may bring back.
    Outage,
}

/// What is remembered of a job from pass to pass, for as long as its input is not whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobRecoveryState {
    /// The input has been damaged since this time.
    pub since: DateTime<Utc>,
    /// Its hold is ours.
    pub is_held: bool,
    /// It was running on the damaged input.
    pub was_running: bool,
    /// A repair was last tried at this time.
    pub last_repair: Option<DateTime<Utc>>,
    /// The estimate from before the hold, which removes it.
    pub start: Option<DateTime<Utc>>,
}

/// All that the policy knows of one job.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    /// The scheduler says this of the job.
    pub facts: JobFacts,
    /// Its input is in this condition.
    pub condition: Condition,
    /// Earlier passes have recorded this.
    pub memory: Option<JobRecoveryState>,
}

/// The settings by which [`decide`] goes.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// A lost OST gets this long to come back before a repair begins.
    pub grace: Duration,
    /// A repair that has failed is tried again after this long.
    pub retry_after: Duration,
    /// A job that has lost input while it ran is started again.
    pub requeue: bool,
}

/// One thing that a pass is to do about a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Comes before the hold that it records, so that no crash leaves a hold that nobody owns.
    Remember(JobRecoveryState),
    /// It holds the job.
    Hold,
    /// It reports that a running job's input is damaged.
    ReportRunning,
    /// The lowest `start` is the most urgent, and an unknown one the least.
    Repair {
        /// The job is expected to start at this time, which orders the repairs.
        start: Option<DateTime<Utc>>,
    },
    /// It starts the job again.
    Requeue,
    /// It lifts its own hold.
    Release,
    /// It drops what it has recorded of the job.
    Forget,
}

/// Gives the actions for one job, in the order in which to take them.
pub fn decide(observation: &Observation, policy: &Policy, now: DateTime<Utc>) -> Vec<Action> {
    let Observation { facts, condition, memory } = *observation;
    match (condition, memory) {
        (Condition::Unknown, _) | (Condition::Whole, None) => Vec::new(),
        (Condition::Whole, Some(memory)) => {
            let requeues =
                policy.requeue && facts.runs && memory.was_running && memory.last_repair.is_some();
            // Slurm does not show a hold that came too late to stop the start.
            let releases = memory.is_held
                && (facts.hold == Hold::OurKind || (facts.runs && facts.hold == Hold::Free));
            let actions = [
                requeues.then_some(Action::Requeue),
                releases.then_some(Action::Release),
                Some(Action::Forget),
            ];
            actions.into_iter().flatten().collect()
        }
        (Condition::Damaged | Condition::Outage, _) => {
            let first = JobRecoveryState {
                since: now,
                is_held: false,
                was_running: false,
                last_repair: None,
                start: None,
            };
            let earlier = memory.unwrap_or(first);
            let holds = facts.waits && facts.hold == Hold::Free;
            let is_past =
                |time: DateTime<Utc>, wait| (now - time).to_std().unwrap_or_default() >= wait;
            let repairs = (condition == Condition::Damaged || is_past(earlier.since, policy.grace))
                && earlier.last_repair.is_none_or(|last| is_past(last, policy.retry_after));
            let remembered = JobRecoveryState {
                is_held: holds || (earlier.is_held && facts.hold != Hold::OtherKind),
                was_running: facts.runs,
                start: facts.start.or(earlier.start),
                ..earlier
            };
            let actions = [
                (Some(remembered) != memory).then_some(Action::Remember(remembered)),
                holds.then_some(Action::Hold),
                (facts.runs && !earlier.was_running).then_some(Action::ReportRunning),
                repairs.then_some(Action::Repair { start: remembered.start }),
            ];
            actions.into_iter().flatten().collect()
        }
    }
}

#[cfg(test)]
mod tests {
    use Condition::{Damaged, Outage, Unknown, Whole};

    use super::*;

    /// Plays one pass for each `(seconds, condition)`, on a job that takes the holds that it gets.
    fn play(mut facts: JobFacts, passes: &[(i64, Condition)]) -> Vec<String> {
        let policy = Policy {
            grace: Duration::from_secs(60),
            retry_after: Duration::from_secs(300),
            requeue: true,
        };
        let mut memory: Option<JobRecoveryState> = None;
        let mut pass = |&(seconds, condition): &(i64, Condition)| {
            let now = DateTime::from_timestamp(seconds, 0).unwrap();
            let mut seen = Vec::new();
            for action in decide(&Observation { facts, condition, memory }, &policy, now) {
                match action {
                    Action::Remember(new) => memory = Some(new),
                    Action::Forget => memory = None,
                    Action::Hold => facts.hold = Hold::OurKind,
                    Action::Release => facts.hold = Hold::Free,
                    Action::Repair { .. } => memory.as_mut().unwrap().last_repair = Some(now),
                    _ => {}
                }
                let name = format!("{action:?}");
                seen.extend(
                    name.split([' ', '('])
                        .next()
                        .filter(|name| !["Remember", "Forget"].contains(name))
                        .map(String::from),
                );
            }
            seen.join(" ")
        };
        passes.iter().map(&mut pass).collect()
    }

    const WAITING: JobFacts = JobFacts {
        waits: true,
        runs: false,
        hold: Hold::Free,
        start: None,
        is_held_by_owner: false,
        awaits_job: false,
        priority: 0,
        nodes: None,
    };

    #[test]
    fn an_outage_holds_at_once_and_is_repaired_after_the_grace_time() {
        let passes = [
            (0, Outage),
            (59, Outage),
            (60, Outage),
            (70, Outage),
            (360, Outage),
            (365, Unknown),
            (370, Whole),
            (380, Whole),
        ];
        assert_eq!(play(WAITING, &passes), ["Hold", "", "Repair", "", "Repair", "", "Release", ""]);
    }

    #[test]
    fn an_ost_that_comes_back_costs_no_repair_and_a_purge_gets_no_grace() {
        assert_eq!(
            play(WAITING, &[(0, Outage), (30, Whole), (61, Outage)]),
            ["Hold", "Release", "Hold"]
        );
        assert_eq!(play(WAITING, &[(0, Damaged)]), ["Hold Repair"]);
    }

    #[test]
    fn a_hold_that_was_there_before_is_never_released() {
        for hold in [Hold::OurKind, Hold::OtherKind] {
            assert_eq!(
                play(JobFacts { hold, ..WAITING }, &[(0, Damaged), (9, Whole)]),
                ["Repair", ""]
            );
        }
    }

    #[test]
    fn a_running_job_is_reported_and_requeued_only_after_a_repair() {
        let running = JobFacts { waits: false, runs: true, ..WAITING };
        assert_eq!(
            play(running, &[(0, Outage), (60, Outage), (70, Whole)]),
            ["ReportRunning", "Repair", "Requeue"]
        );
        assert_eq!(play(running, &[(0, Outage), (10, Whole)]), ["ReportRunning", ""]);
    }
}

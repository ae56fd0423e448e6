//! The indexes of an array, and what has become of its tasks.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::{Deref, RangeInclusive};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::JobState;

/// More transfers than this would make a plan too large to keep.
const MOST_INDEXES: usize = 100_000;

/// A set of an array's indexes. It is written like `1,4-10`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Indexes(BTreeSet<u64>);

impl Indexes {
    /// Gives the runs of consecutive indexes, in order.
    pub fn ranges(&self) -> Vec<RangeInclusive<u64>> {
        let mut ranges: Vec<RangeInclusive<u64>> = Vec::new();
        for &index in &self.0 {
            match ranges.last_mut() {
                Some(last) if *last.end() + 1 == index => *last = *last.start()..=index,
                _ => ranges.push(index..=index),
            }
        }
        ranges
    }

    /// Gives those that are not in `other`.
    pub fn without(&self, other: &Self) -> Self {
        Self(&self.0 - &other.0)
    }

    /// Names the tasks for a person, and cuts a long list short.
    pub fn describe(&self) -> String {
        const MOST_SHOWN: usize = 12;
        let shown: Self = self.ranges().into_iter().take(MOST_SHOWN).flatten().collect();
        match (self.len(), self.len() - shown.len()) {
            (1, _) => format!("task {shown}"),
            (_, 0) => format!("tasks {shown}"),
            (_, more) => format!("tasks {shown} and {more} more"),
        }
    }
}

impl Deref for Indexes {
    type Target = BTreeSet<u64>;

    fn deref(&self) -> &BTreeSet<u64> {
        &self.0
    }
}

impl FromIterator<u64> for Indexes {
    fn from_iter<T: IntoIterator<Item = u64>>(indexes: T) -> Self {
        Self(indexes.into_iter().collect())
    }
}

impl FromStr for Indexes {
    type Err = String;

    /// Reads a list as the schedulers write it, such as `1,4-10:2%3`.
    fn from_str(text: &str) -> Result<Self, String> {
        let list = text.split('%').next().unwrap_or_default().trim_matches(['[', ']']);
        let mut indexes = BTreeSet::new();
        for range in list.split(',').filter(|_| !list.is_empty()) {
            let (range, step) = range.split_once(':').unwrap_or((range, "1"));
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let (Ok(first), Ok(last), Ok(step @ 1..)) =
                (first.parse::<u64>(), last.parse(), step.parse())
            else {
                return Err(format!("cannot read the array's indexes {text:?}"));
            };
            indexes.extend((first..=last).step_by(step).take(MOST_INDEXES + 1));
            if indexes.len() > MOST_INDEXES {
                return Err(format!(
                    "the array has more than {MOST_INDEXES} indexes; stage their folder instead"
                ));
            }
        }
        Ok(Self(indexes))
    }
}

impl fmt::Display for Indexes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |range: RangeInclusive<u64>| match range.into_inner() {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        };
        out.pad(&self.ranges().into_iter().map(text).collect::<Vec<_>>().join(","))
    }
}

impl TryFrom<String> for Indexes {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Indexes> for String {
    fn from(indexes: Indexes) -> Self {
        indexes.to_string()
    }
}

/// How the tasks of an array stand, as far as that is known. Slurm forgets them one by one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TaskStates {
    /// These have not started.
    pub waiting: Indexes,
    /// These are running.
    pub running: Indexes,
    /// These have succeeded.
    pub done: Indexes,
    /// These have failed, or were cancelled.
    pub failed: Indexes,
}

impl TaskStates {
    /// Describes `tasks`, which are all in `state`.
    pub fn of(tasks: Indexes, state: JobState) -> Self {
        let mut states = Self::default();
        *match state {
            JobState::Running => &mut states.running,
            JobState::Held | JobState::Queued => &mut states.waiting,
            JobState::Done => &mut states.done,
            _ => &mut states.failed,
        } = tasks;
        states
    }

    fn sets(&mut self) -> [&mut BTreeSet<u64>; 4] {
        [&mut self.waiting.0, &mut self.running.0, &mut self.done.0, &mut self.failed.0]
    }

    /// Takes over what `later` says, in place of what was known of the same tasks.
    pub fn update(&mut self, mut later: Self) {
        for (at, tasks) in later.sets().into_iter().enumerate() {
            for set in self.sets() {
                for task in tasks.iter() {
                    set.remove(task);
                }
            }
            self.sets()[at].extend(tasks.iter());
        }
    }

    /// Drops the tasks that are not among `tasks`.
    pub fn keep_only(&mut self, tasks: &Indexes) {
        for set in self.sets() {
            set.retain(|task| tasks.contains(task));
        }
    }

    /// Counts the tasks of which anything is known.
    pub fn count(&self) -> usize {
        self.waiting.len() + self.running.len() + self.done.len() + self.failed.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_has_steps_and_limits_and_is_written_as_ranges() {
        let text = |list: &str| list.parse::<Indexes>().map(String::from);
        assert_eq!(text("7,1-5:2,2%2").as_deref(), Ok("1-3,5,7"));
        assert!(["1-x", "1-3:0", "0-999999999999"].iter().all(|list| text(list).is_err()));
        assert_eq!(
            "0-99:2".parse::<Indexes>().unwrap().describe(),
            "tasks 0,2,4,6,8,10,12,14,16,18,20,22 and 38 more"
        );
    }

    #[test]
    fn a_task_that_runs_again_has_no_longer_failed() {
        let mut states = TaskStates::of("1-3".parse().unwrap(), JobState::Failed);
        states.update(TaskStates::of("2".parse().unwrap(), JobState::Running));
        assert_eq!((states.failed.to_string(), states.count()), ("1,3".into(), 3));
    }
}

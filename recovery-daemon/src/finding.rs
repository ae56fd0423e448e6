//! What a pass found and did.

use std::fmt;

use restage_lfs_ext::ByteRange;
use restage_transfer::Size;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Problem {
    Missing,
    /// Cut short, or with wrong blocks, though its time is that of its arrival.
    Damaged,
    /// Written to or replaced since it arrived.
    Changed,
    /// It has no hints that count.
    Unprotected,
    Unreadable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Outcome {
    Repaired,
    /// Only reported.
    Left,
    /// Another process is writing the file.
    Busy,
    Failed,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    pub path: String,
    /// The compute jobs that wait for it.
    pub jobs: Vec<String>,
    pub problem: Problem,
    pub outcome: Outcome,
    pub reason: Option<String>,
    pub size: u64,
    /// What has to come from a source.
    pub ranges: Vec<ByteRange>,
    pub bytes_fetched: u64,
    /// What staging the file again would have fetched on top.
    pub bytes_saved: u64,
    pub source: Option<String>,
}

#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub files_checked: u64,
    pub findings: Vec<Finding>,
    /// What kept the pass from looking at something.
    pub errors: Vec<String>,
}

impl Report {
    /// Whether no damage is known to remain, and nothing went unchecked.
    pub fn is_well(&self) -> bool {
        let is_settled = |finding: &Finding| {
            matches!(finding.outcome, Outcome::Repaired | Outcome::Busy)
                || finding.problem == Problem::Unprotected
        };
        self.errors.is_empty() && self.findings.iter().all(is_settled)
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.path)?;
        if !self.jobs.is_empty() {
            write!(out, " (job {})", self.jobs.join(", "))?;
        }
        match self.problem {
            Problem::Missing => write!(out, ": missing"),
            Problem::Damaged => write!(
                out,
                ": {} of {} damaged",
                Size(ByteRange::total(&self.ranges)),
                Size(self.size)
            ),
            Problem::Changed => write!(out, ": changed since it was staged"),
            Problem::Unprotected => write!(out, ": not checked"),
            Problem::Unreadable => write!(out, ": cannot be checked"),
        }?;
        match (self.outcome, &self.source) {
            (Outcome::Repaired, Some(source)) => {
                write!(out, "; repaired with {} from {source}", Size(self.bytes_fetched))
            }
            (Outcome::Repaired, None) => write!(out, "; repaired"),
            (Outcome::Left, _) if self.problem == Problem::Changed => {
                write!(out, "; left as it is")
            }
            (Outcome::Left, _) => Ok(()),
            (Outcome::Busy, _) => write!(out, "; another process is repairing it"),
            (Outcome::Failed, _) => write!(out, "; not repaired"),
        }?;
        self.reason.iter().try_for_each(|reason| write!(out, ": {reason}"))
    }
}

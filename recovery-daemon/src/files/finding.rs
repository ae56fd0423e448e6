//! What a pass found and did.

use std::{fmt, io};

use restage_base::{ByteRange, Size, printable};
use restage_lfs_ext::lustre::OstIndex;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::deactivation::Deactivation;
use super::inspect::Verdict;
use super::targets::Target;
use crate::Condition;

/// What is wrong with a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Problem {
    /// It is gone.
    Missing,
    /// It has an object on a lost OST.
    Lost,
    /// Cut short, or with wrong blocks, though its time is that of its arrival.
    Damaged,
    /// It has been written to or replaced since it arrived.
    Changed,
    /// It has no hints that count.
    Unprotected,
    /// It cannot be read.
    Unreadable,
    /// Another stage-in has put other content at its path.
    Replaced,
}

/// What a check has done about a problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Outcome {
    /// The file is whole again.
    Repaired,
    /// It was only reported.
    Left,
    /// Another process is writing the file.
    Busy,
    /// Its repair has failed.
    Failed,
}

/// What a check says of one file that was not simply whole.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// The path is fit for a terminal.
    pub path: String,
    /// The compute jobs that wait for it.
    pub jobs: Vec<String>,
    /// This was wrong with it.
    pub problem: Problem,
    /// This has been done about it.
    pub outcome: Outcome,
    /// This says why it was not repaired.
    pub reason: Option<String>,
    /// Whether a repair has anything to go by.
    #[serde(rename = "repairable")]
    pub is_repairable: bool,
    /// It has stripes on these lost OSTs.
    pub lost_osts: Vec<OstIndex>,
    /// The whole file has this many bytes.
    pub size: u64,
    /// What has to come from a source.
    pub ranges: Vec<ByteRange>,
    /// The repair fetched this many bytes.
    pub bytes_fetched: u64,
    /// What staging the file again would have fetched on top. It is 0 where an archive was read again.
    pub bytes_saved: u64,
    /// They came from this source.
    pub source: Option<String>,
    /// The repair has kept the inode, so a program that has the file open can go on.
    #[serde(default, rename = "in_place", skip_serializing_if = "std::ops::Not::not")]
    pub is_in_place: bool,
    /// It cannot be checked, and trying again will not change that.
    #[serde(default, rename = "lasting", skip_serializing_if = "std::ops::Not::not")]
    pub is_lasting: bool,
    /// Its repair has read an archive, as staging it again would.
    #[serde(skip)]
    pub(crate) is_from_archive: bool,
}

/// What a check has found.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// It looked at this many files.
    pub files_checked: u64,
    /// These were not simply whole.
    pub findings: Vec<Finding>,
    /// What kept the pass from looking at something.
    pub errors: Vec<String>,
    /// After a check in place, this tells what the operator may do next.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deactivation: Option<Deactivation>,
    /// A swap of layouts has not returned, so no further one may be tried.
    #[serde(default, rename = "swap_blocked", skip_serializing_if = "std::ops::Not::not")]
    pub is_swap_blocked: bool,
    /// The repair was left to a job, or never began.
    #[serde(skip)]
    pub(crate) is_delegated: bool,
}

impl Finding {
    /// Gives `None` if there is nothing to say.
    pub(super) fn of(target: &Target, verdict: &io::Result<Verdict>) -> Option<Self> {
        let finding = |problem, is_repairable, reason: Option<&str>| Self {
            path: printable(&target.path),
            jobs: target.jobs.clone(),
            problem,
            outcome: Outcome::Left,
            reason: reason.map(Into::into),
            is_repairable,
            lost_osts: Vec::new(),
            size: 0,
            ranges: Vec::new(),
            bytes_fetched: 0,
            bytes_saved: 0,
            source: None,
            is_in_place: false,
            is_lasting: false,
            is_from_archive: false,
        };
        Some(match verdict {
            Ok(Verdict::Whole) => return None,
            Ok(Verdict::Unprotected(_)) if !target.is_named && target.jobs.is_empty() => {
                return None;
            }
            Ok(Verdict::Unprotected(reason)) => finding(Problem::Unprotected, false, Some(reason)),
            Ok(Verdict::Changed) => finding(Problem::Changed, false, None),
            Ok(Verdict::Replaced(source)) => {
                let reason = format!(
                    "it now comes from {source}; `restage check --force` brings this job's input back, and `touch` accepts the new one"
                );
                finding(Problem::Replaced, false, Some(&reason))
            }
            Ok(Verdict::Stranded(osts, reason)) => Self {
                lost_osts: osts.iter().copied().collect(),
                ..finding(Problem::Lost, false, Some(reason))
            },
            Ok(Verdict::Absent | Verdict::Replace(_)) => finding(Problem::Missing, true, None),
            Ok(Verdict::Damaged(damage)) => {
                let lost_osts: Vec<_> =
                    damage.remains.iter().flat_map(|file| file.lost()).copied().collect();
                let problem = match damage.remains {
                    None => Problem::Missing,
                    Some(_) if lost_osts.is_empty() => Problem::Damaged,
                    Some(_) => Problem::Lost,
                };
                Self {
                    lost_osts,
                    size: damage.arrival.size,
                    ranges: damage.ranges.clone(),
                    ..finding(problem, true, None)
                }
            }
            Err(error) => Self {
                is_lasting: is_lasting(error),
                ..finding(Problem::Unreadable, false, Some(&explain(error)))
            },
        })
    }

    /// Tells what it means for a job. An owner's edit is no reason to hold their job.
    pub(crate) fn condition(&self) -> Condition {
        match self.problem {
            Problem::Lost => Condition::Outage,
            Problem::Missing | Problem::Damaged | Problem::Replaced => Condition::Damaged,
            Problem::Unreadable if self.is_lasting => Condition::Damaged,
            Problem::Unreadable => Condition::Unknown,
            Problem::Changed | Problem::Unprotected => Condition::Whole,
        }
    }

    /// Says it without the jobs, for one job's own record.
    pub(crate) fn to_reason(&self) -> String {
        Self { jobs: Vec::new(), ..self.clone() }.to_string()
    }

    pub(super) fn ended(self, result: Result<(), String>) -> Self {
        match result {
            Ok(()) => Self {
                outcome: Outcome::Repaired,
                bytes_saved: if self.is_from_archive {
                    0
                } else {
                    self.size.saturating_sub(self.bytes_fetched)
                },
                ..self
            },
            Err(reason) => {
                Self { outcome: Outcome::Failed, reason: Some(reason), source: None, ..self }
            }
        }
    }
}

/// Whether the job would meet the same error. One that this process or the network may have caused
/// is left to the next pass.
fn is_lasting(error: &io::Error) -> bool {
    const LASTING: [Errno; 8] = [
        Errno::ACCESS,
        Errno::BADMSG,
        Errno::INVAL,
        Errno::ISDIR,
        Errno::LOOP,
        Errno::NOTDIR,
        Errno::SHUTDOWN,
        Errno::UCLEAN,
    ];
    Errno::from_io_error(error).is_some_and(|number| LASTING.contains(&number))
}

fn explain(error: &io::Error) -> String {
    match Errno::from_io_error(error) {
        Some(Errno::INVAL) => {
            format!("{error}, which Lustre says of a file that lay on an OST that was removed")
        }
        _ => error.to_string(),
    }
}

impl Report {
    /// Adds what `other` has found.
    pub(crate) fn absorb(&mut self, other: Self) {
        self.files_checked = self.files_checked.saturating_add(other.files_checked);
        self.findings.extend(other.findings);
        self.errors.extend(other.errors);
        self.is_swap_blocked |= other.is_swap_blocked;
    }

    /// Puts what the repair of `job`'s input found in the place of what the pass had found.
    pub(crate) fn supersede(&mut self, job: &str, repair: Self) {
        if !repair.is_delegated {
            let paths: std::collections::HashSet<_> =
                repair.findings.iter().map(|finding| &finding.path).collect();
            let is_old = |f: &Finding| {
                f.outcome == Outcome::Left
                    && (paths.contains(&f.path)
                        || (f.is_repairable && f.jobs.iter().any(|id| id == job)))
            };
            self.findings.retain(|finding| !is_old(finding));
        }
        self.absorb(Self { files_checked: 0, ..repair });
    }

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
            Problem::Lost if !self.is_repairable => {
                write!(out, ": has stripes on the lost {}", OstIndex::list(&self.lost_osts))
            }
            Problem::Lost => {
                let (lost, size) = (Size(ByteRange::total(&self.ranges)), Size(self.size));
                write!(out, ": {lost} of {size} lost with {}", OstIndex::list(&self.lost_osts))
            }
            Problem::Changed => write!(out, ": changed since it was staged"),
            Problem::Replaced => write!(out, ": changed since it was staged, by another stage-in"),
            Problem::Unprotected => write!(out, ": not checked"),
            Problem::Unreadable => write!(out, ": cannot be checked"),
        }?;
        let how = if self.is_in_place { " in place" } else { "" };
        match (self.outcome, &self.source) {
            (Outcome::Repaired, Some(source)) => {
                write!(
                    out,
                    "; repaired{how} with {} from {source}, saving {}",
                    Size(self.bytes_fetched),
                    Size(self.bytes_saved)
                )
            }
            (Outcome::Repaired, None) => write!(out, "; repaired{how}"),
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

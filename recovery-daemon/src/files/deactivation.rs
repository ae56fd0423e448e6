//! The last word of a check in place: may the clients now deactivate the lost OSTs?
//!
//! A program that waits for a lost OST goes on once its client deactivates that OST. If its file has
//! been swapped by then, it reads the right bytes. Otherwise it gets `EIO`.

use std::fmt;

use restage_lfs_ext::lustre::{OstIndex, Osts};
use serde::{Deserialize, Serialize};

use super::{Outcome, Problem, Report};

/// Whether the clients may deactivate the lost OSTs, as far as staged input goes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Deactivation {
    /// No input that was checked has stripes on a lost OST any more.
    #[serde(rename = "safe")]
    pub is_safe: bool,
    /// The check has found stripes on these lost OSTs.
    pub osts: Osts,
    /// This says why it is not safe.
    pub reason: Option<String>,
    /// These running jobs may still read a damaged file that an earlier repair has replaced.
    pub jobs_at_risk: Vec<String>,
}

impl Deactivation {
    pub(crate) fn after(report: &Report, jobs_at_risk: Vec<String>) -> Self {
        let is_left = |finding: &&super::Finding| match finding.problem {
            Problem::Lost => finding.outcome != Outcome::Repaired,
            problem => problem == Problem::Unreadable,
        };
        let reason = match report.findings.iter().filter(is_left).count() {
            _ if report.is_swap_blocked => Some(
                "a swap has blocked, and no further one was tried. Deactivate the OST on the MDS, and run this again".into(),
            ),
            0 if report.errors.is_empty() => None,
            0 => Some("some input could not be checked".into()),
            left => Some(format!("a job would get EIO from {}", restage_base::counted(left as u64, "file"))),
        };
        let osts = report.findings.iter().flat_map(|finding| &finding.lost_osts).copied().collect();
        Self { is_safe: reason.is_none(), osts, reason, jobs_at_risk }
    }
}

impl fmt::Display for Deactivation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let osts =
            if self.osts.is_empty() { "the lost OST".into() } else { OstIndex::list(&self.osts) };
        if !self.jobs_at_risk.is_empty() {
            writeln!(
                out,
                "job {}: input was replaced under it earlier. If it had that open, it gets EIO and must start again",
                self.jobs_at_risk.join(", ")
            )?;
        }
        match &self.reason {
            None => write!(
                out,
                "the clients may now deactivate {osts}: no staged input needs it. A job that reads any other file there gets EIO"
            ),
            Some(reason) => write!(out, "the clients must not deactivate {osts} yet: {reason}"),
        }
    }
}

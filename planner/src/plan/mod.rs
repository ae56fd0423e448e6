//! What a run's data jobs are to do.

mod build;
mod mistakes;
mod options;
#[cfg(test)]
mod properties;
pub(crate) mod variables;

use std::ffi::OsString;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use chrono::{DateTime, Utc};
use restage_lfs_ext::stored::Format;
use restage_lfs_ext::{OsText, os_text};
use restage_transfer::{Size, Transfer};
use serde::{Deserialize, Serialize};

pub(crate) use self::build::build;
pub(crate) use self::mistakes::missing_arrow;
use crate::commands::Commands;

/// Stands for the compute job's id until there is one.
pub(crate) const NO_ID_YET: &str = "JOBID";
/// Bounds the comparisons between transfers, and the work that a failure interrupts.
const LARGEST_BATCH: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    #[serde(rename = "stage-in")]
    In,
    #[serde(rename = "stage-out")]
    Out,
}

impl Phase {
    pub const ALL: [Self; 2] = [Self::In, Self::Out];

    pub fn name(self) -> &'static str {
        match self {
            Self::In => "stage-in",
            Self::Out => "stage-out",
        }
    }

    pub(crate) fn directive(self) -> &'static str {
        match self {
            Self::In => "#STAGEIN",
            Self::Out => "#STAGEOUT",
        }
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}

/// After which ends of the compute job the stage-out runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum When {
    #[default]
    Ok,
    Always,
    Failed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    /// Where relative paths start and commands run.
    #[serde(with = "os_text")]
    pub(crate) folder: PathBuf,
    pub(crate) stage_in: Option<Stage>,
    pub(crate) stage_out: Option<Stage>,
    /// What commands see of the compute job, on top of the submitter's variables.
    pub(crate) job_variables: Vec<(OsText, OsText)>,
    /// The submitter's variables that transfers use, so that a retry means the same files.
    pub(crate) used_variables: Vec<(OsText, OsText)>,
    #[serde(skip)]
    pub(crate) warnings: Vec<String>,
}

impl Format for Plan {
    const VERSION: u32 = 1;
}

impl Plan {
    pub fn folder(&self) -> &std::path::Path {
        &self.folder
    }

    pub fn stage(&self, phase: Phase) -> Option<&Stage> {
        match phase {
            Phase::In => self.stage_in.as_ref(),
            Phase::Out => self.stage_out.as_ref(),
        }
    }

    pub fn stages(&self) -> impl Iterator<Item = (Phase, &Stage)> {
        Phase::ALL.into_iter().filter_map(|phase| Some((phase, self.stage(phase)?)))
    }

    /// Ready to print.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

/// One data job.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stage {
    /// Further tries after a failure.
    pub retries: u32,
    pub when: When,
    pub size: Option<Size>,
    pub begin: Option<DateTime<Utc>>,
    /// `-begin auto`
    #[serde(default)]
    pub is_just_in_time: bool,
    #[serde(default)]
    pub cleans_up: bool,
    pub(crate) scheduler_options: Vec<OsText>,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Step {
    pub line: usize,
    /// The array index that it was made for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index: Option<u64>,
    #[serde(flatten)]
    pub work: Work,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Work {
    Transfer(Box<Transfer>),
    Commands(Commands),
}

impl Step {
    pub(crate) fn transfer(&self) -> Option<&Transfer> {
        match &self.work {
            Work::Transfer(transfer) => Some(transfer),
            Work::Commands(_) => None,
        }
    }
}

impl Stage {
    pub fn scheduler_options(&self) -> Vec<OsString> {
        self.scheduler_options.iter().map(|option| option.0.clone()).collect()
    }

    pub(crate) fn transfers(&self) -> impl Iterator<Item = &Transfer> {
        self.steps.iter().filter_map(Step::transfer)
    }

    /// The steps in groups that run one after the other. A group's steps run together.
    pub fn batches(&self) -> Vec<Range<usize>> {
        let mut batches: Vec<Range<usize>> = Vec::new();
        for (at, step) in self.steps.iter().enumerate() {
            let independent = |earlier: &Step| {
                earlier.transfer().zip(step.transfer()).is_some_and(|(a, b)| !a.conflicts_with(b))
            };
            match batches.last_mut() {
                Some(last)
                    if last.len() < LARGEST_BATCH
                        && self.steps[last.clone()].iter().all(independent) =>
                {
                    last.end += 1;
                }
                _ => batches.push(at..at + 1),
            }
        }
        batches
    }
}

//! What a run's data jobs are to do.

pub(crate) mod advice;
mod build;
pub(crate) mod estimate;
mod mistakes;
mod options;
#[cfg(test)]
mod properties;
pub(crate) mod request;
pub(crate) mod scope;
pub(crate) mod shell_steps;
pub(crate) mod variables;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;

use chrono::{DateTime, Utc};
use restage_base::{OsText, Size, os_text};
use restage_lfs_ext::stored::Format;
use restage_scheduler::When;
use restage_transfer::internal::Footprint;
use restage_transfer::{Location, Transfer};
use serde::{Deserialize, Serialize};

pub(crate) use self::build::{build, follow_script, misplaced_key};
pub(crate) use self::mistakes::{dashless_arrow, missing_arrow};
use self::shell_steps::Commands;
use self::variables::UsedVariable;
use crate::script::phase::Phase;

/// Bounds the comparisons between transfers, and the work that a failure interrupts.
const LARGEST_BATCH: usize = 256;

/// Enough of a hash to notice that a value has changed, and too little to tell what it was.
pub(crate) fn fingerprint(value: &std::ffi::OsStr) -> String {
    blake3::hash(value.as_encoded_bytes()).to_hex()[..4].to_owned()
}

/// Gives the file or folder that `transfer` writes, as far as its names tell.
pub(crate) fn written(transfer: &Transfer) -> Location {
    let (source, destination) = (transfer.source(), transfer.destination());
    let keeps_name =
        destination.names_folder() && !source.names_folder() && !transfer.fills_folder();
    match source.name().filter(|_| keeps_name) {
        Some(name) => destination.join(name.as_ref()),
        None => destination.clone(),
    }
}

/// What a run's data jobs are to do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    /// Relative paths start here, and commands run here.
    #[serde(with = "os_text")]
    pub(crate) folder: PathBuf,
    pub(crate) stage_in: Option<Stage>,
    pub(crate) stage_out: Option<Stage>,
    /// What commands see of the compute job, on top of the submitter's variables.
    pub(crate) job_variables: Vec<(OsText, OsText)>,
    /// The submitter's variables that transfers use, so that a retry means the same files.
    pub(crate) used_variables: Vec<(OsText, OsText)>,
    /// The submitter's variables that commands use. A retry takes their values from its own
    /// environment, as they may be secrets, so only a hash of each is kept.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) command_variables: BTreeMap<String, String>,
    /// Plans of version 1 were made without regard to the script's own assignments.
    #[serde(default)]
    pub(crate) follows_script: bool,
    #[serde(skip)]
    pub(crate) variables: Vec<UsedVariable>,
    #[serde(skip)]
    pub(crate) warnings: Vec<String>,
}

impl Format for Plan {
    const VERSION: u32 = 2;
    const LARGEST: u64 = 256 << 20;
}

impl Plan {
    /// Makes the plan of a job that has no directives.
    pub(crate) fn empty(folder: PathBuf) -> Self {
        Self {
            folder,
            stage_in: None,
            stage_out: None,
            job_variables: Vec::new(),
            used_variables: Vec::new(),
            command_variables: BTreeMap::new(),
            follows_script: true,
            variables: Vec::new(),
            warnings: Vec::new(),
        }
    }
    /// Gives the folder where relative paths start and commands run.
    pub fn folder(&self) -> &std::path::Path {
        &self.folder
    }

    /// Gives the stage of `phase`, if the script has one.
    pub fn stage(&self, phase: Phase) -> Option<&Stage> {
        match phase {
            Phase::In => self.stage_in.as_ref(),
            Phase::Out => self.stage_out.as_ref(),
        }
    }

    /// Gives the stages that the script has, in order.
    pub fn stages(&self) -> impl Iterator<Item = (Phase, &Stage)> {
        Phase::ALL.into_iter().filter_map(|phase| Some((phase, self.stage(phase)?)))
    }

    /// Gives the values that the directives use. A plan that was read from a record has none.
    #[doc(hidden)]
    pub fn variables(&self) -> &[UsedVariable] {
        &self.variables
    }

    /// Ready to print.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

/// A stage is the work of one data job.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stage {
    /// Further tries after a failure.
    pub retries: u32,
    /// It runs after this end of the compute job.
    pub when: When,
    /// The script says that there is this much data.
    pub size: Option<Size>,
    /// It does not start before this time.
    pub begin: Option<DateTime<Utc>>,
    /// `-begin auto`
    #[serde(default)]
    pub is_just_in_time: bool,
    /// It ends with a clean-up.
    #[serde(default)]
    pub cleans_up: bool,
    pub(crate) scheduler_options: Vec<OsText>,
    /// These steps run in this order.
    pub steps: Vec<Step>,
}

/// One transfer, or one run of consecutive commands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Step {
    /// It starts on this line of the script. One that the job has added has the line 0.
    pub line: usize,
    /// The array index that it was made for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index: Option<u64>,
    /// The transfer's own `when=`, which takes the place of the stage's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub when: Option<When>,
    /// This is what it does.
    #[serde(flatten)]
    pub work: Work,
}

/// What a step does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Work {
    /// It copies files.
    Transfer(Box<Transfer>),
    /// It runs shell commands.
    Commands(Commands),
}

impl Work {
    /// Whether it is commands that may do something else for a compute job with another id.
    pub(crate) fn names_job(&self) -> bool {
        matches!(self, Self::Commands(commands) if commands.mentions("JOB") || commands.mentions("ARRAY_ID"))
    }
}

impl Step {
    /// Tells where it was asked for.
    pub(crate) fn origin(&self) -> String {
        if self.line == 0 { "restage stage-out".into() } else { format!("line {}", self.line) }
    }
    pub(crate) fn transfer(&self) -> Option<&Transfer> {
        match &self.work {
            Work::Transfer(transfer) => Some(transfer),
            Work::Commands(_) => None,
        }
    }
}

impl Stage {
    /// Gives the options that the script passes to the scheduler for this stage's job.
    pub fn scheduler_options(&self) -> Vec<OsString> {
        self.scheduler_options.iter().map(|option| option.0.clone()).collect()
    }

    pub(crate) fn transfers(&self) -> impl Iterator<Item = &Transfer> {
        self.steps.iter().filter_map(Step::transfer)
    }

    pub(crate) fn has_commands(&self) -> bool {
        self.transfers().count() < self.steps.len()
    }

    /// Gives the one condition of all that the stage does. `None` if its steps have different ones.
    pub(crate) fn condition(&self) -> Option<When> {
        let steps = self.steps.iter().map(|step| step.when.unwrap_or(self.when));
        let mut all = steps.chain(self.cleans_up.then_some(self.when));
        let first = all.next().unwrap_or(self.when);
        all.all(|when| when == first).then_some(first)
    }

    /// Gives the steps in groups that run one after the other. A group's steps run together.
    pub fn batches(&self) -> Vec<Range<usize>> {
        let mut batches: Vec<Range<usize>> = Vec::new();
        // These are the transfers of the last batch. Commands have none, and a batch of their own.
        let mut members: Vec<Footprint> = Vec::new();
        for (at, step) in self.steps.iter().enumerate() {
            let own = step.transfer().map(Footprint::of);
            let joins = |own: &Footprint| {
                (1..LARGEST_BATCH).contains(&members.len())
                    && !members.iter().any(|member| member.conflicts_with(own))
            };
            match batches.last_mut() {
                Some(last) if own.as_ref().is_some_and(joins) => last.end += 1,
                _ => {
                    batches.push(at..at + 1);
                    members.clear();
                }
            }
            members.extend(own);
        }
        batches
    }
}

//! The other half of `packaging/job_submit.lua`, which holds and tags a job that plain `sbatch` has
//! submitted with directives.
//!
//! The plugin runs inside the controller and cannot list a job's variables, so they are read from the
//! controller's own copy. It adds one, with the options that only it can see. None of this shows in
//! any field that other users can read.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use restage_base::{Error, IgnoreError, OsText, Result};
use restage_lfs_ext::{read_file, stored};
use serde::{Deserialize, Serialize};

use super::Slurm;
use crate::environment::Environment;
use crate::interface::Scheduler;
use crate::job::{JobId, JobInfo};
use crate::options::bytes_to_os;
use crate::settings::SchedulerSettings;

/// Tells the plugin to leave a job alone that has no mark in its comment. Slurm passes a variable
/// with this prefix on whatever `--export` says, and the plugin empties it.
pub(super) const IS_STAGED: &str = "SLURM_RESTAGE_STAGED";
/// The plugin puts a ticket, the job's options, its script's name and its arguments here. They are
/// separated by spaces, and escaped as in a URL.
const SUBMISSION: &str = "RESTAGE_SUBMISSION";
const PREFIX: &str = "restage:";

/// The word in a job's `AdminComment` that says how far its adoption has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tag {
    /// The plugin has held it, and it has no run.
    New,
    /// It belongs to this run, and the plugin's hold is still to be lifted.
    Held(String),
    /// It belongs to this run.
    Run(String),
}

impl Tag {
    /// Finds the tag of `job`.
    pub fn of(job: &JobInfo) -> Option<Self> {
        let word = job
            .details
            .admin_comment
            .split_whitespace()
            .find_map(|word| word.strip_prefix(PREFIX))?;
        Some(match word.strip_suffix(":held") {
            Some(run) => Self::Held(run.into()),
            None if word == "new" => Self::New,
            None => Self::Run(word.into()),
        })
    }

    fn word(&self) -> String {
        match self {
            Self::New => format!("{PREFIX}new"),
            Self::Held(run) => format!("{PREFIX}{run}:held"),
            Self::Run(run) => format!("{PREFIX}{run}"),
        }
    }
}

/// What was given to plain `sbatch`, besides the script.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlainSubmission {
    variables: Vec<(OsText, OsText)>,
}

impl PlainSubmission {
    /// Gives the submitter's variables.
    pub fn environment(&self) -> Environment {
        let own = self.variables.iter().filter(|(name, _)| name.0 != SUBMISSION);
        own.map(|(name, value)| (name.0.clone(), value.0.clone())).collect()
    }

    /// Gives a text that no other submission has, and arguments for `sbatch` that describe the job.
    pub fn arguments(&self) -> Result<(String, Vec<OsString>)> {
        let text = self.variables.iter().find(|(name, _)| name.0 == SUBMISSION);
        let text = text
            .ok_or_else(|| Error::Usage(format!("the job has lost the variable {SUBMISSION}")))?;
        let mut words = text.1.0.as_encoded_bytes().split_str(" ");
        let ticket = words.next().unwrap_or_default().to_str_lossy().into();
        let decode = |word| {
            bytes_to_os(&percent_encoding::percent_decode(word).collect::<Vec<_>>()).to_owned()
        };
        Ok((ticket, words.map(decode).collect()))
    }
}

/// Does to this cluster's jobs what an adoption needs.
pub struct Plugin(Slurm);

impl Plugin {
    /// Contacts nothing yet.
    pub fn new(settings: &SchedulerSettings) -> Self {
        Self(Slurm::new(settings, None))
    }

    /// Gives the folder in which the controller keeps its jobs, or `None` if it runs no Lua plugin.
    pub async fn state_folder(&self) -> Result<Option<PathBuf>> {
        if !self.0.configured("JobSubmitPlugins").await?.concat().contains("lua") {
            return Ok(None);
        }
        Ok(Some(self.0.configured("StateSaveLocation").await?.concat().into()))
    }

    /// Reads the submission of `job` from the controller's `state_folder`, which only root can.
    pub fn submission(state_folder: &Path, job: &JobId) -> std::io::Result<PlainSubmission> {
        let number = job.number();
        let path = state_folder
            .join(format!("hash.{}/job.{number}/environment", &number[number.len() - 1..]));
        let bytes = read_file(&path).map_err(|error| stored::with_path(&path, error))?;
        // A count of four bytes comes first.
        let pairs = bytes
            .get(4..)
            .unwrap_or_default()
            .split_str("\0")
            .filter_map(|pair| pair.split_once_str("="));
        let text = |bytes| OsText(OsStr::to_owned(bytes_to_os(bytes)));
        Ok(PlainSubmission {
            variables: pairs.map(|(name, value)| (text(name), text(value))).collect(),
        })
    }

    /// Gives the script of `job` to its owner.
    pub async fn script(&self, job: &JobId) -> Result<Vec<u8>> {
        let mut call = self.0.call("scontrol")?;
        call.command.args(["write", "batch_script", job.as_str(), "-"]);
        let output = call.succeed().await?;
        // It exits with 0 after a refusal too.
        if output.stdout.is_empty() {
            Err(crate::call::refusal("scontrol", &output))
        } else {
            Ok(output.stdout)
        }
    }

    /// Gives the file that would have taken the errors of `job`.
    pub async fn error_file(&self, job: &JobId) -> Option<PathBuf> {
        let facts = self.0.ask("scontrol", &["show", "job", job.as_str()]).await.ok()?;
        let named = |key| facts.lines().find_map(|line| line.trim_start().strip_prefix(key));
        let path = named("StdErr=").filter(|path| !path.is_empty()).or(named("StdOut="))?;
        // A waiting array has no task's index to put in the name.
        Some(path.replace("4294967294", "0").into())
    }

    /// Replaces the tag of `job`, of which `info` tells, and keeps the site's own comment. A `remark`
    /// follows the tag.
    pub async fn retag(
        &self,
        job: &JobId,
        info: &JobInfo,
        tag: Option<&Tag>,
        remark: Option<&str>,
    ) -> Result<()> {
        let first = info.details.admin_comment.lines().next().unwrap_or_default();
        let own = first
            .split(' ')
            .filter(|word| !word.starts_with(PREFIX) && !word.is_empty())
            .map(String::from);
        let words: Vec<_> = own.chain(tag.map(Tag::word)).chain(remark.map(String::from)).collect();
        self.0
            .control(&[
                "update",
                &format!("job={job}"),
                &format!("AdminComment={}", words.join(" ")),
            ])
            .await
    }

    /// Lifts the plugin's hold.
    pub async fn release(&self, job: &JobId, info: &JobInfo) -> Result<()> {
        // After the gate has sent it back, Slurm would wait for two minutes.
        if info.details.is_restarted {
            self.0
                .control(&["update", &format!("job={job}"), "starttime=now"])
                .await
                .ignore_error();
        }
        self.0.set_hold(job, false).await
    }

    /// Ends `job`.
    pub async fn cancel(&self, job: &JobId) -> Result<()> {
        self.0.cancel(std::slice::from_ref(job)).await
    }

    /// Gives what the scheduler says of `job`.
    pub async fn job(&self, job: &JobId) -> Result<Option<JobInfo>> {
        Ok(self.0.states(Some(std::slice::from_ref(job))).await?.remove(job))
    }
}

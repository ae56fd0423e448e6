//! `stage-in.json` and `stage-out.json`: what a data job says about its work.

use std::collections::BTreeSet;
use std::io;

use chrono::{DateTime, Utc};
use restage_base::OsText;
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_scheduler::{JobId, JobInfo};
use restage_transfer::Progress;
use serde::{Deserialize, Serialize};

use super::Run;
use crate::script::phase::Phase;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub job: JobId,
    pub started: DateTime<Utc>,
    pub updated: DateTime<Utc>,
    pub is_finished: bool,
    pub failure: Option<String>,
    pub progress: Progress,
    /// The positions of the steps that need not run again.
    pub steps_done: BTreeSet<usize>,
    /// What those steps have put in place, in this job or an earlier one.
    #[serde(default)]
    pub amount_done: Amount,
    /// The latest try of a stage-out has left these results unsent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unsent: Vec<OsText>,
    /// A job of this stage has failed with these words, as such results had vanished.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loss: Option<String>,
    /// How many nodes would have stood idle if the compute job had done this itself.
    #[serde(default)]
    pub compute_nodes: Option<u64>,
    /// The job was not needed, given what had become of the compute job.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_skipped: bool,
    /// The first few of the log's warnings.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// The compute job stood so when a stage-out began.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compute: Option<JobInfo>,
    /// The compute job was seen without the run's mark, which the site must have replaced.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_compute_unmarked: bool,
    /// A job that ran out of time had so many bytes in place. The next one must get further.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reached: Option<u64>,
}

/// A number of files, and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Amount {
    files: u64,
    bytes: u64,
}

impl Amount {
    pub(crate) fn add_file(&mut self, size: u64) {
        self.add(Self { files: 1, bytes: size });
    }

    fn add(&mut self, other: Self) {
        self.files = self.files.saturating_add(other.files);
        self.bytes = self.bytes.saturating_add(other.bytes);
    }

    /// Gives these files and what a meter has counted between `start` and `now`. What was moved before
    /// `start` stays counted.
    pub(crate) fn and_between(self, start: Progress, mut now: Progress) -> Progress {
        for (count, before, done) in [
            (&mut now.files_total, start.files_total, self.files),
            (&mut now.files_done, start.files_done, self.files),
            (&mut now.bytes_total, start.bytes_total, self.bytes),
            (&mut now.bytes_done, start.bytes_done, self.bytes),
        ] {
            *count = count.saturating_sub(before).saturating_add(done);
        }
        now
    }
}

impl Format for Report {
    const VERSION: u32 = 1;
}

impl Report {
    /// Describes the job `job`, which begins now.
    pub(crate) fn new(job: JobId) -> Self {
        let now = Utc::now();
        Self {
            job,
            started: now,
            updated: now,
            is_finished: false,
            failure: None,
            progress: Progress::default(),
            steps_done: BTreeSet::new(),
            amount_done: Amount::default(),
            unsent: Vec::new(),
            loss: None,
            compute_nodes: None,
            is_skipped: false,
            warnings: Vec::new(),
            compute: None,
            is_compute_unmarked: false,
            reached: None,
        }
    }

    /// Notes that the step at `position` need not run again.
    pub(crate) fn finish_step(&mut self, position: usize, amount: Amount) {
        self.steps_done.insert(position);
        self.amount_done.add(amount);
    }

    pub(crate) fn forget_steps(&mut self) {
        (self.steps_done, self.amount_done, self.unsent, self.loss) = Default::default();
    }

    pub(crate) fn is_success(&self) -> bool {
        self.is_finished && self.failure.is_none()
    }
}

impl Run {
    /// Gives the latest report, which may be of an earlier attempt's job.
    pub(crate) fn report(&self, phase: Phase) -> io::Result<Option<Report>> {
        stored::read(&self.folder.join(format!("{phase}.json")))
    }

    /// Gives the report of this attempt's job of `phase`, if that has begun.
    pub(crate) fn current_report(&self, phase: Phase) -> Option<Report> {
        self.report(phase).ok()?.filter(|report| self.jobs().has(phase, &report.job))
    }

    pub(crate) fn save_report(&self, phase: Phase, report: &Report) -> io::Result<()> {
        let durability = if report.is_finished { Durability::Synced } else { Durability::Cached };
        stored::write(&self.folder.join(format!("{phase}.json")), report, durability)
    }

    /// Has the next job of `phase` do all its steps again.
    pub(crate) fn forget_steps(&self, phase: Phase) -> io::Result<()> {
        let Some(mut report) = self.report(phase)? else { return Ok(()) };
        report.forget_steps();
        self.save_report(phase, &report)
    }
}

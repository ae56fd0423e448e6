//! What a job's variables tell of the submission that it belongs to.

use std::ffi::OsString;

use crate::backend::Backend;
use crate::environment::{INDEX_NAMES, is_in_job, own_job, variable};
use crate::job::{JobId, JobInfo};
use crate::settings::{Dialect, SchedulerSettings};

/// The job in which this process runs.
pub struct OwnJob {
    /// For an array's task, this is the id of the whole array.
    pub id: JobId,
    /// It is this task of an array.
    pub index: Option<u64>,
    /// A job of the built-in scheduler has none.
    pub dialect: Option<Dialect>,
    /// These options would charge another job to the same account.
    pub options: Vec<OsString>,
}

impl OwnJob {
    /// Gives `None` outside a job.
    pub fn get() -> Option<Self> {
        let own = own_job()?;
        let (dialect, array, account) = if is_in_job("SLURM_JOB_ID") {
            (Some(Dialect::Slurm), variable("SLURM_ARRAY_JOB_ID"), variable("SLURM_JOB_ACCOUNT"))
        } else if is_in_job("PBS_JOBID") {
            (Some(Dialect::Pbs), variable("PBS_ARRAY_ID"), variable("PBS_ACCOUNT"))
        } else {
            (None, None, None)
        };
        Some(Self {
            id: array.and_then(|id| id.try_into().ok()).unwrap_or(own),
            index: INDEX_NAMES.into_iter().find_map(variable).and_then(|index| index.parse().ok()),
            dialect,
            options: account
                .into_iter()
                .flat_map(|account| ["-A".into(), account.into()])
                .collect(),
        })
    }

    /// Asks the cluster's scheduler about the job. It gives `None` if there is no answer.
    pub async fn info(&self, settings: &SchedulerSettings) -> Option<JobInfo> {
        // Only the built-in scheduler has use for a folder.
        let scheduler = Backend::of(self.dialect?, None).connect(settings, "".as_ref());
        scheduler.states(Some(std::slice::from_ref(&self.id))).await.ok()?.remove(&self.id)
    }
}

//! Gives jobs to the scheduler: a run's chain, its retry, a repair, and a workflow's single tasks.

pub(crate) mod adoption;
mod attempt;
pub(crate) mod cancel_retry;
pub(crate) mod chain;
pub(crate) mod data_queue;
mod failed_tasks;
mod from_job;
mod predecessors;
pub(crate) mod preflight;
pub(crate) mod renewal;
pub(crate) mod repair;
pub(crate) mod start;
pub(crate) mod tasks;
mod watchdog;

use std::ops::Deref;

use crate::user_runs::UserRuns;

/// Submits, cancels and retries one user's runs.
#[derive(Clone, Copy)]
pub struct Submitter<'a>(&'a UserRuns);

impl UserRuns {
    /// Gives the means to submit, cancel and retry runs.
    pub fn submitter(&self) -> Submitter<'_> {
        Submitter(self)
    }
}

impl Deref for Submitter<'_> {
    type Target = UserRuns;

    fn deref(&self) -> &UserRuns {
        self.0
    }
}

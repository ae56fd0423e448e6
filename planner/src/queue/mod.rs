//! What is asked of runs while their jobs are queued: their state, their turn on scratch, their
//! begin time, and the paths that they depend on.

pub(crate) mod admission;
pub(crate) mod expiry;
pub(crate) mod heartbeat;
pub(crate) mod live;
pub(crate) mod look;
pub(crate) mod reconcile;
pub(crate) mod reservations;
pub(crate) mod timing;
pub(crate) mod watch;

use std::ops::Deref;

use crate::user_runs::UserRuns;

/// Shows one user's runs as the scheduler has them now, and holds, releases and admits their jobs.
#[derive(Clone, Copy)]
pub struct QueueView<'a>(&'a UserRuns);

impl UserRuns {
    /// Gives the means to see and steer the runs' queued jobs.
    pub fn queue(&self) -> QueueView<'_> {
        QueueView(self)
    }
}

impl Deref for QueueView<'_> {
    type Target = UserRuns;

    fn deref(&self) -> &UserRuns {
        self.0
    }
}

//! `outcome.json`: how an attempt has ended. It is kept because schedulers soon forget.

use std::{fs, io};

use chrono::{DateTime, Utc};
use restage_base::IgnoreError;
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_scheduler::Queue;
use serde::{Deserialize, Serialize};

use super::Run;
use super::status::RunStatus;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outcome {
    #[serde(flatten)]
    pub status: RunStatus,
    /// This is there for as long as a later answer from the scheduler may change the status.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provisional: Option<Provisional>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Provisional {
    /// The run was first seen to be over at this time.
    pub since: DateTime<Utc>,
    /// Its jobs were seen to end so.
    pub ends: Queue,
}

impl Format for Outcome {
    const VERSION: u32 = 1;
}

impl Run {
    pub(crate) fn outcome_path(&self) -> std::path::PathBuf {
        self.folder.join("outcome.json")
    }

    /// Gives the outcome of this attempt, provisional or not.
    pub(crate) fn outcome(&self) -> Option<Outcome> {
        let outcome = stored::read::<Outcome>(&self.outcome_path()).ok()??;
        (outcome.status.attempt == self.record.attempt).then_some(outcome)
    }

    /// Gives the status, if nothing but a retry can change it any more.
    pub(crate) fn final_status(&self) -> Option<RunStatus> {
        self.outcome().filter(|outcome| outcome.provisional.is_none()).map(|outcome| outcome.status)
    }

    pub(crate) fn save_outcome(&self, outcome: &Outcome) -> io::Result<()> {
        stored::write(&self.outcome_path(), outcome, Durability::Cached)
    }

    pub(crate) fn forget_outcome(&self) {
        fs::remove_file(self.outcome_path()).ignore_error();
    }
}

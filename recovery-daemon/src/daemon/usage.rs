//! What each user's runs take on scratch, as it was last known. A run goes on counting for as long as its
//! jobs are in the queue, so that no failure of a worker or of a record frees a budget.

use std::path::PathBuf;
use std::{fs, io};

use restage_lfs_ext::stored::{self, Durability, Format};
use restage_planner::RunUsage;
use serde::{Deserialize, Serialize};

use super::User;

#[derive(Default, Serialize, Deserialize)]
struct Usage {
    runs: Vec<RunUsage>,
}

impl Format for Usage {
    const VERSION: u32 = 1;
}

/// It is written under the lock of admission.
pub(super) struct UsageStore(pub PathBuf);

impl UsageStore {
    fn path(&self, user: User) -> PathBuf {
        self.0.join(user.map_or("own.json".into(), |uid| format!("{uid}.json")))
    }

    pub(super) fn read(&self, user: User) -> io::Result<Vec<RunUsage>> {
        Ok(stored::read::<Usage>(&self.path(user))?.unwrap_or_default().runs)
    }

    pub(super) fn write(&self, user: User, runs: Vec<RunUsage>) -> io::Result<()> {
        if runs.is_empty() {
            return fs::remove_file(self.path(user));
        }
        stored::create_private_folder(&self.0)?;
        stored::write(&self.path(user), &Usage { runs }, Durability::Synced)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_usage_of_version_1_opens() {
        let store =
            UsageStore(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/frozen/4/usage").into());
        let runs = store.read(Some(1000)).unwrap();
        assert_eq!((runs[0].jobs[1].as_str(), runs[0].applicant.needs[0].bytes), ("2", 700_000));
    }
}

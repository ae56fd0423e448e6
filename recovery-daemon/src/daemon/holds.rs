//! One file for each job whose input is not whole. It outlasts the process, so that the grace time
//! runs on between cron's passes, and only our own holds are ever released.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use restage_base::IgnoreError;
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_lfs_ext::{FileStat, LockFile};
use restage_planner::{JobRef, UserRuns};
use restage_scheduler::JobId;
use serde::{Deserialize, Serialize};

use super::usage::UsageStore;
use crate::JobRecoveryState;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Entry {
    pub job: JobRef,
    /// The site's daemon records the job's owner.
    pub uid: Option<u32>,
    #[serde(flatten)]
    pub memory: JobRecoveryState,
    /// Files that only reading shows to be damaged. They count as such until a repair succeeds.
    pub suspects: Vec<String>,
}

impl Format for Entry {
    const VERSION: u32 = 1;
}

pub(super) struct HoldStore {
    folder: PathBuf,
    /// The gate reads it as the scheduler's user.
    is_public: bool,
}

impl HoldStore {
    pub(super) fn private(state: &Path) -> Self {
        Self { folder: state.join("holds"), is_public: false }
    }

    /// Gives the user's own store, which takes over the entries in their other state folders.
    pub(super) fn of_user(user_runs: &UserRuns) -> Self {
        let store = Self::private(user_runs.state_folder());
        for other in user_runs.state_folders().skip(1).map(Self::private) {
            for entry in other.entries().values() {
                let moved =
                    stored::create_private_folder(&store.folder).and_then(|()| store.write(entry));
                moved.and_then(|()| other.remove(&entry.job)).ignore_error();
            }
        }
        store
    }

    pub(super) fn public(site_folder: &Path) -> Self {
        Self { folder: site_folder.join("holds"), is_public: true }
    }

    pub(super) fn usage(&self) -> UsageStore {
        UsageStore(self.folder.join("usage"))
    }

    fn path(&self, job: &JobRef) -> PathBuf {
        let cluster =
            job.cluster().map(|name| format!("@{}", name.replace('/', "_"))).unwrap_or_default();
        self.folder.join(format!("{}-{}{cluster}.json", job.id().number(), job.scheduler()))
    }

    fn files(&self) -> impl Iterator<Item = PathBuf> {
        let paths =
            fs::read_dir(&self.folder).into_iter().flatten().flatten().map(|entry| entry.path());
        paths.filter(|path| path.extension().is_some_and(|end| end == "json"))
    }

    pub(super) fn entries(&self) -> HashMap<JobRef, Entry> {
        let entries = self.files().filter_map(|path| stored::read::<Entry>(&path).ok()?);
        entries.map(|entry| (entry.job.clone(), entry)).collect()
    }

    pub(super) fn entry(&self, job: &JobRef) -> Option<Entry> {
        stored::read(&self.path(job)).ok()?
    }

    /// Tells how long ago a pass last found the input of `job` damaged.
    pub(super) fn last_seen(&self, job: &JobId) -> Option<std::time::Duration> {
        let (prefix, here) = (format!("{}-", job.number()), restage_scheduler::own_cluster());
        let is_here =
            |job: &JobRef| job.cluster().zip(here.as_deref()).is_none_or(|(own, here)| own == here);
        let is_it = |path: &PathBuf| {
            path.file_name()
                .is_some_and(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
                && stored::read::<Entry>(path)
                    .ok()
                    .flatten()
                    .is_some_and(|entry| entry.job.id().matches(job) && is_here(&entry.job))
        };
        let mtime = FileStat::of(&self.files().find(is_it)?).ok()?.mtime;
        Some(mtime.silence())
    }

    /// Locks the job, or gives `None` while another pass acts on it.
    pub(super) fn lock(&self, job: &JobRef) -> io::Result<Option<LockFile>> {
        self.claim_file(&self.path(job))
    }

    /// Locks admission, or gives `None` while another pass admits stage-ins.
    pub(super) fn lock_admission(&self) -> io::Result<Option<LockFile>> {
        self.claim_file(&self.folder.join("admission"))
    }

    /// Locks the adoption of `job`, or gives `None` while another pass adopts it.
    pub(super) fn lock_adoption(&self, job: &JobId) -> io::Result<Option<LockFile>> {
        self.claim_file(&self.folder.join(format!("adoption-{}", job.number())))
    }

    fn claim_file(&self, path: &Path) -> io::Result<Option<LockFile>> {
        let created = DirBuilder::new()
            .recursive(true)
            .mode(if self.is_public { 0o755 } else { 0o700 })
            .create(&self.folder);
        created
            .and_then(|()| LockFile::try_take(path))
            .map_err(|error| stored::with_path(&self.folder, error))
    }

    pub(super) fn write(&self, entry: &Entry) -> io::Result<()> {
        let path = self.path(&entry.job);
        stored::write(&path, entry, Durability::Synced)?;
        // Users' paths are nobody else's business.
        if self.is_public && entry.suspects.is_empty() {
            fs::set_permissions(&path, Permissions::from_mode(0o644))?;
        }
        Ok(())
    }

    pub(super) fn touch(&self, job: &JobRef) {
        restage_lfs_ext::touch(&self.path(job));
    }

    pub(super) fn remove(&self, job: &JobRef) -> io::Result<()> {
        fs::remove_file(self.path(job))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_of_version_1_opens() {
        let holds = HoldStore::private(
            &Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/frozen/1/recovery"),
        );
        let entries: Vec<_> = holds.entries().into_values().collect();
        let [entry] = &entries[..] else { panic!("{entries:?}") };
        assert_eq!(
            (entry.job.id().as_str(), entry.memory.is_held, entry.uid),
            ("7", true, Some(1000))
        );
        assert!(holds.entry(&entry.job).is_some());
    }
}

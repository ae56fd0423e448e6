//! Removes the records of runs that have long been over.

use std::fs;
use std::path::Path;
use std::time::Duration;

use restage_base::{IgnoreError, Result};
use restage_lfs_ext::{FileStat, stored, touch};

use super::QueueView;
use crate::run::Run;

const LOOK_EVERY: Duration = Duration::from_secs(3600);

fn age(path: &Path) -> Option<Duration> {
    Some(FileStat::of(path).ok()?.mtime.age())
}

impl QueueView<'_> {
    /// Cheap enough to call often. A record that cannot be read stays.
    pub async fn expire(&self) -> Result<()> {
        let (kept, stamp) = (self.settings.keep_runs, self.state.join("expired"));
        if age(&self.state.join("runs")).is_none()
            || FileStat::of(&stamp)
                .is_ok_and(|stamp| stamp.mtime.silence() < LOOK_EVERY.min(kept / 10))
        {
            return Ok(());
        }
        stored::create_private_folder(&stamp)?;
        touch(&stamp);
        let is_old = |path: &Path| age(path).is_some_and(|age| age > kept);
        let old = self.runs()?.flatten().filter(|run| is_old(&run.folder().join("run.json")));
        let old: Vec<_> = old.collect();
        let is_due: Vec<_> =
            old.iter().map(|run| run.outcome().is_some() && is_old(&run.outcome_path())).collect();
        // Where nobody has asked how a run has ended, its time runs from now.
        let looked = self.reconcile(&old).await;
        for (run, _) in
            old.iter().zip(is_due).filter(|(run, is_due)| *is_due && run.outcome().is_some())
        {
            self.remove(run)?;
        }
        looked.map(drop)
    }

    fn remove(&self, run: &Run) -> std::io::Result<()> {
        let jobs: Vec<_> = run.jobs().all().chain(&run.record.earlier_jobs).cloned().collect();
        self.connect(&run.record.scheduler).forget(&jobs);
        self.cache.unpin(&run.id());
        fs::remove_dir(run.deferred_cleanup()).ignore_error();
        run.remove(&jobs)
    }

    /// Frees in the cache what only runs that are over have needed.
    pub async fn unpin_ended(&self) -> Result<()> {
        let mut open = Vec::new();
        for holder in self.cache.holders() {
            match self.run(&holder) {
                Ok(run) if run.outcome().is_none() => open.push(run),
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => {}
                _ => self.cache.unpin(&holder),
            }
        }
        self.reconcile(&open).await.map(drop)
    }
}

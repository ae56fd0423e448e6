//! Removes the records of workflows that nobody has run for long.

use std::path::Path;
use std::time::Duration;

use restage_base::{IgnoreError, blocking};
use restage_lfs_ext::internal::real_prefix;
use restage_lfs_ext::{FileStat, LockFile, stored, touch};
use restage_planner::UserRuns;

use super::batch::Batch;
use super::journal::{self, Beginning, History};
use crate::task::manifest::has_item;

const LOOK_EVERY: Duration = Duration::from_secs(3600);

/// Removes each record that is older than `keep_runs`. It stays if it cannot be read, if one of its jobs may
/// still run, or if scratch has a volume that its jobs have written. This is cheap enough to call often.
#[doc(hidden)]
pub async fn expire(user_runs: &UserRuns) {
    let (folder, kept) =
        (user_runs.state_folder().join("workflows"), user_runs.settings().keep_runs);
    let stamp = folder.join(".expired");
    if FileStat::of(&stamp).is_ok_and(|stamp| stamp.mtime.silence() < LOOK_EVERY.min(kept / 10)) {
        return;
    }
    let Ok(records) = std::fs::read_dir(&folder) else { return };
    stored::create_private_folder(&stamp).ignore_error();
    touch(&stamp);
    for record in records.flatten().map(|entry| entry.path()) {
        let is_old = || {
            FileStat::of(&journal::path(&record)).is_ok_and(|journal| journal.mtime.age() > kept)
        };
        if is_old()
            && let Ok(Some(_lock)) = LockFile::try_take(&record)
            && is_old()
            && let Ok(history) = History::read(&record)
            && is_over(user_runs, &record, &history).await
        {
            blocking(move || super::discard(&history)).await;
        }
    }
}

async fn is_over(user_runs: &UserRuns, record: &Path, history: &History) -> bool {
    // A copy of a record names the folders of the original, which may be in use.
    let is_own =
        |beginning: &&Beginning| real_prefix(&beginning.folders.record) == real_prefix(record);
    let Some(beginning) = history.beginning.as_ref().filter(is_own) else { return false };
    let items =
        ["volumes", "replicas"].map(|part| std::fs::read_dir(beginning.folders.work.join(part)));
    // A source is version 0, and can be fetched again.
    let is_result =
        |item: &Path| item.extension().is_some_and(|version| version != "0") && has_item(item);
    if items.into_iter().flatten().flatten().flatten().any(|entry| is_result(&entry.path())) {
        return false;
    }
    if history.out.is_empty() {
        return true;
    }
    let options = beginning.options.iter().map(|option| option.0.clone()).collect();
    let Ok(mut batch) = Batch::new(user_runs, beginning.scheduler, options, record) else {
        return false;
    };
    for (serial, out) in &history.out {
        out.handle.iter().for_each(|handle| batch.adopt(*serial, handle.clone()));
    }
    batch.have_ended(&history.out.keys().copied().collect::<Vec<_>>()).await.unwrap_or(false)
}

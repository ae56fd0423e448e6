//! Results that one try has found and not sent. A later try must not succeed just because they are gone.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use restage_base::{OsText, counted, lock, printable};
use restage_transfer::{Location, Transfer};

use super::DataJob;

/// The report keeps this many of them. A purge that takes others is likely to take one of these too.
const MOST_KEPT: usize = 1000;

/// The paths that one transfer has sent. They are hashed, as there may be millions.
#[derive(Default)]
pub(super) struct SentPaths {
    hashes: HashSet<u64>,
    hasher: RandomState,
}

impl SentPaths {
    pub(super) fn add(&mut self, path: &Path) {
        self.hashes.insert(self.hasher.hash_one(path));
    }

    fn has(&self, path: &Path) -> bool {
        self.hashes.contains(&self.hasher.hash_one(path))
    }
}

impl DataJob<'_> {
    /// Brings the report's list up to date after `transfer` has ended.
    pub(super) async fn note_unsent(
        &self,
        transfer: &Transfer,
        sent: &SentPaths,
        has_failed: bool,
    ) {
        lock(&self.report).unsent.retain(|path| !sent.has(path.0.as_ref()));
        if !has_failed {
            return;
        }
        let left = self.engine.local_files(transfer, &|path| !sent.has(path), MOST_KEPT).await;
        // A source that cannot be listed has failed the transfer for that reason, and will again.
        let left = left.unwrap_or_default().into_iter().map(|path| OsText(path.into()));
        let unsent = &mut lock(&self.report).unsent;
        unsent.extend(left);
        unsent.sort_by(|a, b| a.0.cmp(&b.0));
        unsent.dedup();
        unsent.truncate(MOST_KEPT);
    }

    /// Fails if any of them is gone, though all steps are done. That is said once, so that an owner who
    /// has removed a file on purpose can finish the run.
    pub(super) async fn account_for_unsent(&self) -> Result<(), String> {
        let (unsent, mut gone) = (lock(&self.report).unsent.clone(), Vec::new());
        for OsText(path) in unsent {
            let exists = self.engine.exists(&Location::local(path.as_ref())).await;
            if !exists.map_err(|error| error.to_string())? {
                gone.push(path);
            }
        }
        lock(&self.report).unsent.clear();
        let Some(first) = gone.first() else { return Ok(()) };
        let bound = if gone.len() == MOST_KEPT { "at least " } else { "" };
        Err(format!(
            "an earlier try could not send {}, and it has vanished since ({bound}{} in all); \
             the rest has arrived, and another retry accepts the loss",
            printable(first),
            counted(gone.len() as u64, "file")
        ))
    }
}

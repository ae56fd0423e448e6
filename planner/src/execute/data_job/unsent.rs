//! Results that one try has found and not sent. A later try must not succeed just because they are gone.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use restage_base::{OsText, counted, lock, printable};
use restage_transfer::{Location, Transfer};

use super::DataJob;

/// The report keeps this many of them. A purge that takes others is likely to take one of these too.
const MOST_KEPT: usize = 1000;

/// The paths that a job has sent. They are hashed, as there may be millions.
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
    /// Gives the results that the last try has left unsent, and that are gone now.
    pub(super) async fn vanished(&self) -> Result<Vec<OsText>, String> {
        let (unsent, mut gone) = (lock(&self.report).unsent.clone(), Vec::new());
        for path in unsent {
            let exists = self.engine.exists(&Location::local(path.0.as_ref())).await;
            if !exists.map_err(|error| error.to_string())? {
                gone.push(path);
            }
        }
        Ok(gone)
    }

    /// Records what the `pending` transfers have yet to send, after the `gone` files that are still to be
    /// told of.
    pub(super) async fn note_unsent(
        &self,
        pending: impl Iterator<Item = &Transfer>,
        gone: Vec<OsText>,
    ) {
        let mut unsent = gone;
        for transfer in pending.take(MOST_KEPT) {
            let is_new = |path: &Path| {
                !lock(&self.sent).has(path) && !unsent.iter().any(|known| known.0 == path)
            };
            let room = MOST_KEPT.saturating_sub(unsent.len());
            // A source that cannot be listed fails its transfer for that reason.
            let found = self.engine.local_files(transfer, &is_new, room).await.unwrap_or_default();
            unsent.extend(found.into_iter().map(|path| OsText(path.into())));
        }
        lock(&self.report).unsent = unsent;
    }

    /// Fails if anything is `gone`. That happens once, so that an owner who has removed a file on purpose
    /// can finish the run. Later jobs repeat it as a warning.
    pub(super) fn tell_of(&self, gone: &[OsText]) -> Result<(), String> {
        let Some(first) = gone.first() else { return Ok(()) };
        for path in gone {
            self.log.say(format_args!("vanished before it was sent: {}", printable(&path.0)));
        }
        let loss = format!(
            "an earlier try did not send {}, and it has vanished since ({}{} in all)",
            printable(&first.0),
            if gone.len() == MOST_KEPT { "at least " } else { "" },
            counted(gone.len() as u64, "file")
        );
        lock(&self.report).loss = Some(loss.clone());
        Err(format!("{loss}; another retry accepts the loss"))
    }
}

//! Keeps from eviction what runs need. A pin names sources rather than objects, so it also covers
//! what a run has yet to stage.

use std::time::Duration;
use std::{fs, io};

use restage_base::IgnoreError;
use restage_lfs_ext::FileStat;
use restage_lfs_ext::stored::{self, Format};
use serde::{Deserialize, Serialize};

use super::{Cache, without_secrets};
use crate::{Location, Transfer};

/// Only its owner can tell that a run is over, and a member of a group may never come back.
const OTHERS_LAST: Duration = Duration::from_secs(30 * 86_400);

#[derive(Serialize, Deserialize)]
struct Pin {
    /// The pin covers all that lies at or below these.
    sources: Vec<Location>,
}

impl Format for Pin {
    const VERSION: u32 = 1;
}

fn own_prefix() -> String {
    format!("{}-", rustix::process::geteuid().as_raw())
}

impl Cache {
    /// Does nothing if none of `transfers` goes through the cache.
    pub fn pin<'a>(
        &self,
        holder: &str,
        transfers: impl Iterator<Item = &'a Transfer>,
    ) -> io::Result<()> {
        let sources = transfers.filter(|transfer| self.serves(transfer)).flat_map(Transfer::reads);
        let mut sources: Vec<_> = sources.map(|source| without_secrets(&source)).collect();
        sources.dedup();
        if sources.is_empty() {
            return Ok(());
        }
        let path = self.create()?.join("pins").join(own_prefix() + holder);
        self.write(&path, &Pin { sources })
    }

    /// Lets go of all that the run `holder` has pinned.
    pub fn unpin(&self, holder: &str) {
        if let Ok(folder) = self.folder() {
            fs::remove_file(folder.join("pins").join(own_prefix() + holder)).ignore_error();
        }
    }

    /// Lists the runs for which this user has pins.
    pub fn holders(&self) -> Vec<String> {
        let (files, prefix) = (self.files("pins").unwrap_or_default(), own_prefix());
        let holders =
            files.iter().filter_map(|path| path.file_name()?.to_str()?.strip_prefix(&prefix));
        holders.map(String::from).collect()
    }

    /// Tells whether a source is pinned.
    pub(crate) fn pinned(&self) -> io::Result<impl Fn(&Location) -> bool + use<>> {
        let mut pinned = std::collections::HashSet::new();
        for path in self.files("pins")? {
            let is_lapsed = FileStat::of(&path).is_ok_and(|status| {
                status.uid != rustix::process::geteuid().as_raw()
                    && status.mtime.silence() > OTHERS_LAST
            });
            if !is_lapsed && let Ok(Some(Pin { sources })) = stored::read(&path) {
                pinned.extend(sources.iter().map(Location::as_folder));
            }
        }
        Ok(move |source: &Location| {
            std::iter::successors(Some(source.as_folder()), Location::parent)
                .any(|above| pinned.contains(&above))
        })
    }
}

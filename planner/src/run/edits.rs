//! What compute jobs have made of a run's input.
//!
//! `kept.jsonl` lists the paths that a retry has not staged again, as a job had written there.
//! `returned.jsonl` lists the changed inputs that a stage-out has sent back to their source.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use chrono::{DateTime, Utc};
use restage_base::{OsText, os_text};
use restage_lfs_ext::internal::jsonl;
use restage_lfs_ext::internal::jsonl::Writer;
use restage_lfs_ext::{Digest, FileKind, FileStat, HintStore, stored};
use serde::{Deserialize, Serialize};

use super::{Input, Run, is_some_input, read_paths};

/// What is said of input that a retry leaves as its job has changed it.
pub(crate) const KEPT: &str =
    "kept, as it has changed since it was staged in; `restage retry --force` restores it";

/// Tells which paths a retry's stage-in must leave alone.
pub(crate) struct Edits {
    inputs: HashMap<PathBuf, Input>,
    kept: HashSet<PathBuf>,
    period: Range<DateTime<Utc>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Returned {
    #[serde(with = "os_text")]
    pub path: PathBuf,
    pub size: u64,
    pub digest: Digest,
}

impl Edits {
    /// Gives `None` unless a compute job may have changed the input.
    pub(crate) fn of(run: &Run) -> io::Result<Option<Self>> {
        let Some(period) = run.record.edit_period.clone() else { return Ok(None) };
        let inputs = run.inputs()?.map(|input| input.map(|input| (input.path.clone(), input)));
        Ok(Some(Self { inputs: inputs.collect::<io::Result<_>>()?, kept: run.kept()?, period }))
    }

    /// Whether `path` holds something that no source has.
    pub(crate) fn holds_edit(&self, path: &Path, store: &HintStore) -> bool {
        if let Some(input) = self.inputs.get(path) {
            return input.is_edited(store);
        }
        // The job may have made what an optional input lacked, or changed what a command had prepared.
        FileStat::of(path).is_ok_and(|status| {
            let is_new =
                self.period.contains(&DateTime::<Utc>::from(SystemTime::from(status.ctime)));
            status.kind == FileKind::File
                && (is_new || self.kept.contains(path))
                && !is_some_input(path, &status, store)
        })
    }
}

impl Run {
    /// Tells when its first attempt was submitted, which its id tells.
    pub(crate) fn first_submitted(&self) -> DateTime<Utc> {
        let id = self.id();
        let parsed = chrono::NaiveDateTime::parse_and_remainder(&id, "%Y%m%d-%H%M%S%3f");
        parsed.map_or(self.record.submitted, |(time, _)| time.and_utc().min(self.record.submitted))
    }

    fn kept_path(&self) -> PathBuf {
        self.folder.join("kept.jsonl")
    }

    pub(super) fn kept(&self) -> io::Result<HashSet<PathBuf>> {
        read_paths(self.kept_path())
    }

    pub(crate) fn add_kept(&self, path: &Path) -> io::Result<()> {
        append(&self.kept_path(), &OsText(path.into()))
    }

    pub(crate) fn forget_kept(&self) -> io::Result<()> {
        match fs::remove_file(self.kept_path()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(stored::with_path(&self.kept_path(), error))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn returned(&self) -> io::Result<Vec<Returned>> {
        jsonl::read(self.folder.join("returned.jsonl"))?.collect()
    }

    pub(crate) fn add_returned(&self, returned: &Returned) -> io::Result<()> {
        append(&self.folder.join("returned.jsonl"), returned)
    }
}

fn append(list: &Path, item: &impl Serialize) -> io::Result<()> {
    let mut lines = Writer::extend(list)?;
    lines.add(item)?;
    lines.flush()
}

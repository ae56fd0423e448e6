//! Lists, prunes and verifies the cache.

use std::collections::HashMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use chrono::{DateTime, Utc};
use restage_base::{IgnoreError, Size};
use restage_lfs_ext::{Blocks, Digest, FileStat, stored};
use serde::Serialize;

use super::{Cache, EvictionCandidate, Object, Record, evict, size_in_name};

/// An entry of the cache holds one content, whichever sources it came from.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Cached {
    /// These sources had this content. They are fit for a terminal.
    pub sources: Vec<String>,
    /// It has this many bytes.
    pub size: u64,
    /// Its content has this digest.
    pub digest: Digest,
    /// It was fetched at this time.
    pub fetched: Option<DateTime<Utc>>,
    /// A stage-in last used it at this time.
    pub last_used: Option<DateTime<Utc>>,
    /// A run that is not over needs it.
    #[serde(rename = "needed")]
    pub is_needed: bool,
    /// The object, then its records.
    #[serde(skip)]
    files: Vec<PathBuf>,
}

/// What to remove besides all that exceeds the configured limit.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Pruning {
    /// The least recently used entries go until the cache is this small.
    pub down_to: Option<Size>,
    /// Entries go that have not been used for this long.
    pub unused_for: Option<Duration>,
    /// It only tells what would go.
    pub dry_run: bool,
}

impl Cached {
    pub(crate) fn resident(&self) -> EvictionCandidate {
        let last_used = self.last_used.map_or(i64::MIN, |time| time.timestamp_micros());
        EvictionCandidate { size: self.size, last_used, is_needed: self.is_needed }
    }

    /// A job that has a link to it, or has it open, keeps the content.
    pub fn remove(&self) -> io::Result<()> {
        self.files.iter().try_for_each(|path| match fs::remove_file(path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(stored::with_path(path, error))
            }
            _ => Ok(()),
        })
    }
}

impl Object {
    pub(crate) fn blocks_if_intact(&self) -> io::Result<Blocks> {
        let blocks = Blocks::of_file(&self.file, self.size)?;
        if blocks.digest() != self.digest {
            return Err(io::Error::new(ErrorKind::InvalidData, "its content has changed"));
        }
        Ok(blocks)
    }
}

impl Cache {
    /// Lists the entries, the most recently used first.
    pub fn list(&self) -> io::Result<Vec<Cached>> {
        let new = |path: PathBuf| {
            let hex = path.file_name()?.to_str()?.split('-').next()?;
            let entry = Cached {
                sources: Vec::new(),
                size: size_in_name(&path),
                digest: format!("blake3:{hex}").try_into().ok()?,
                fetched: None,
                last_used: None,
                is_needed: false,
                files: vec![path.clone()],
            };
            Some((path, entry))
        };
        let mut objects: HashMap<_, _> =
            self.files("objects")?.into_iter().filter_map(new).collect();
        let is_pinned = self.pinned()?;
        for path in self.files("sources")? {
            let Some(record) = read_record(&path) else { continue };
            let object = self.object_path(record.digest, record.size)?;
            let Some(entry) = objects.get_mut(&object) else { continue };
            let used = FileStat::of(&path).ok().map(|status| SystemTime::from(status.mtime).into());
            (entry.fetched, entry.last_used) =
                (entry.fetched.max(Some(record.fetched)), entry.last_used.max(used));
            entry.is_needed |= is_pinned(&record.source);
            entry.sources.push(record.source.to_string());
            entry.files.push(path);
        }
        let mut entries: Vec<_> = objects.into_values().collect();
        for entry in &mut entries {
            entry.sources.sort();
            entry.sources.dedup();
        }
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.last_used));
        Ok(entries)
    }

    /// Removes entries as `pruning` says, but never one that a run needs. Gives what it has
    /// removed, and the size of the unfinished fetches that went too.
    pub fn prune(&self, pruning: Pruning) -> io::Result<(Vec<Cached>, Size)> {
        let _turn = (!pruning.dry_run).then(|| self.take_turn()).transpose()?;
        let is_stale = |entry: &Cached| {
            let age = entry.last_used.map(|time| (Utc::now() - time).to_std().unwrap_or_default());
            !entry.is_needed
                && age.is_none_or(|age| pruning.unused_for.is_some_and(|most| age >= most))
        };
        let (mut removed, rest): (Vec<_>, Vec<_>) = self.list()?.into_iter().partition(is_stale);
        let candidates: Vec<_> = rest.iter().map(Cached::resident).collect();
        let total = |needed| {
            candidates.iter().filter(|r| r.is_needed == needed).map(|r| r.size).sum::<u64>()
        };
        let allowed = pruning.down_to.unwrap_or(self.settings.limit).0.saturating_sub(total(true));
        let victims = match allowed {
            0 => (0..rest.len()).filter(|at| !rest[*at].is_needed).collect(),
            _ => evict(&candidates, total(false).saturating_sub(allowed)).unwrap_or_default(),
        };
        removed.extend(victims.into_iter().map(|at| rest[at].clone()));
        if pruning.dry_run {
            return Ok((removed, Size(0)));
        }
        removed.iter().try_for_each(Cached::remove)?;
        // Records whose objects a scratch purge has taken.
        for path in self.files("sources")? {
            let is_gone = |record: Record| {
                Utc::now() - record.fetched > chrono::TimeDelta::minutes(1)
                    && self
                        .object_path(record.digest, record.size)
                        .is_ok_and(|path| FileStat::of(&path).is_err())
            };
            if read_record(&path).is_some_and(is_gone) {
                fs::remove_file(&path).ignore_error();
            }
        }
        Ok((removed, self.clear_partials(Duration::ZERO)?))
    }

    /// Reads all of `entry`, and fails with what is wrong. One that has gone meanwhile passes.
    pub fn verify(&self, entry: &Cached) -> io::Result<()> {
        match self.open(entry.digest, entry.size) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            object => object?.blocks_if_intact().map(drop),
        }
    }
}

fn read_record(path: &Path) -> Option<Record> {
    stored::read(path).ok()?
}

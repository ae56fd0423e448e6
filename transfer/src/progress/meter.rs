//! Counters that a progress display or a status file reads while transfers run.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use restage_base::lock;
use serde::{Deserialize, Serialize};

/// How far an engine's transfers have come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// Files found so far.
    pub files_total: u64,
    /// So many files are finished.
    pub files_done: u64,
    /// The sizes known so far.
    pub bytes_total: u64,
    /// Bytes in place, whoever brought them.
    pub bytes_done: u64,
    /// Bytes read from sources, those read twice included.
    pub bytes_moved: u64,
    /// Files that the cache had already.
    #[serde(default)]
    pub files_cached: u64,
    /// So many bytes came from the cache.
    #[serde(default)]
    pub bytes_cached: u64,
}

/// Counts the progress of transfers, for another task to read.
#[derive(Debug, Default)]
pub struct Meter(Mutex<Progress>);

impl Meter {
    /// Gives the counts as they are now.
    pub fn progress(&self) -> Progress {
        *lock(&self.0)
    }

    /// Adds a file that something other than the engine has brought.
    pub fn count_file(&self, size: u64) {
        self.change(|all| {
            (all.files_total, all.files_done) = (all.files_total + 1, all.files_done + 1);
            for bytes in [&mut all.bytes_total, &mut all.bytes_done, &mut all.bytes_moved] {
                *bytes += size;
            }
        });
    }

    pub(crate) fn change(&self, change: impl FnOnce(&mut Progress)) {
        change(&mut lock(&self.0));
    }
}

/// This is one file's share of a [`Meter`], which a new try can take back.
#[derive(Debug)]
pub(crate) struct FileMeter {
    meter: std::sync::Arc<Meter>,
    own: Mutex<Progress>,
    /// Its bytes come from the cache, not from a source.
    is_cached: AtomicBool,
}

impl FileMeter {
    /// Follows a file that the meter already counts with `size` bytes.
    pub(crate) fn new(meter: std::sync::Arc<Meter>, size: u64) -> Self {
        let own = Mutex::new(Progress { bytes_total: size, ..Progress::default() });
        Self { meter, own, is_cached: AtomicBool::new(false) }
    }

    pub(crate) fn set(&self, done: u64, size: u64) {
        let mut own = lock(&self.own);
        self.meter.change(|all| {
            all.bytes_done = all.bytes_done - own.bytes_done + done;
            all.bytes_total = all.bytes_total.saturating_sub(own.bytes_total).saturating_add(size);
        });
        (own.bytes_done, own.bytes_total) = (done, size);
    }

    pub(crate) fn advance(&self, bytes: u64) {
        let advance = |progress: &mut Progress| {
            progress.bytes_done += bytes;
            progress.bytes_moved += if self.is_cached.load(Relaxed) { 0 } else { bytes };
        };
        advance(&mut lock(&self.own));
        self.meter.change(advance);
    }

    pub(crate) fn set_cached(&self, is_cached: bool) {
        self.is_cached.store(is_cached, Relaxed);
    }

    pub(crate) fn done(&self) -> u64 {
        lock(&self.own).bytes_done
    }

    pub(crate) fn moved(&self) -> u64 {
        lock(&self.own).bytes_moved
    }
}

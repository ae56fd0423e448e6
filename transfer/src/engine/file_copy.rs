//! What the copy of one file is given, and how it can end.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use restage_lfs_ext::Hints;
use restage_lfs_ext::lustre::Striping;

use super::safety::safeguard::{Safeguard, Unguarded};
use super::upload::litter::Drafting;
use crate::checksum::Checksum;
use crate::error::{Error, Result};
use crate::progress::event::Observer;
use crate::progress::meter::FileMeter;
use crate::protocol::Entry;
use crate::{Engine, Location};

/// Whether files are copied for a job or from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Files that land here get hints and a fresh time.
    Input,
    /// Files keep their time.
    Output,
}

pub(crate) enum Outcome {
    Copied(Option<Hints>),
    /// Copied from the cache, which had it already.
    Cached(Option<Hints>),
    Unchanged(Option<Hints>),
    /// The destination holds something newer, as this says.
    Kept(Error),
}

/// This copies one file of a transfer.
pub(crate) struct FileCopy<'a> {
    pub engine: &'a Engine,
    pub observer: Observer<'a>,
    pub safeguard: &'a dyn Safeguard,
    pub purpose: Purpose,
    pub sources: Vec<Location>,
    pub entry: Entry,
    pub checksums: &'a [Checksum],
    pub striping: Striping,
    pub is_cached: bool,
    pub meter: Arc<FileMeter>,
    pub drafting: Drafting,
    pub tried: AtomicBool,
}

impl<'a> FileCopy<'a> {
    /// Copies as an output does, without any option, and counts it nowhere.
    pub(crate) fn plain(
        engine: &'a Engine,
        observer: Observer<'a>,
        sources: Vec<Location>,
        entry: Entry,
    ) -> Self {
        Self {
            engine,
            observer,
            safeguard: &Unguarded,
            purpose: Purpose::Output,
            sources,
            entry,
            checksums: &[],
            striping: Striping::default(),
            is_cached: false,
            meter: Arc::new(FileMeter::new(Arc::default(), 0)),
            drafting: Drafting::default(),
            tried: AtomicBool::new(false),
        }
    }

    pub(super) async fn run(&self, to: &Location, is_folder_new: bool) -> Result<Outcome> {
        match to.local_path() {
            Some(path) => self.download(path).await,
            None => self.upload(to, is_folder_new).await,
        }
    }

    /// Gives `true` only once. Later, what the listing said of the file may be out of date.
    pub(crate) fn is_first_try(&self) -> bool {
        !self.tried.swap(true, Relaxed)
    }
}

impl Engine {
    /// Copies the file `from`, which `entry` describes, and counts it nowhere.
    pub(crate) async fn copy_plainly(
        &self,
        from: &Location,
        entry: Entry,
        to: &Location,
        observer: Observer<'_>,
    ) -> Result<()> {
        FileCopy::plain(self, observer, vec![from.clone()], entry).run(to, false).await.map(drop)
    }
}

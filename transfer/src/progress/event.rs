//! What the engine tells its caller, during a transfer and after it.

use std::ffi::OsString;
use std::fmt;
use std::path::Path;

use restage_base::{Size, counted, printable};
use restage_lfs_ext::lustre::Osts;
use restage_lfs_ext::{Hints, Mtime};
use serde::{Deserialize, Serialize};

use crate::{Error, Location};

const FAILURES_KEPT: usize = 100;

/// What a transfer tells its caller while it runs.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// An input is in place on this host.
    Arrived(&'a Path, Arrived<'a>),
    /// This file, link or folder of an input was written now, and not found in place.
    Made(&'a Path),
    /// A link of an input is in place. It comes from this location, and has this target.
    #[doc(hidden)]
    Linked(&'a Path, &'a Location, &'a OsString),
    /// The input that arrives next is stored like this.
    #[doc(hidden)]
    Stored(&'a Path, &'a Storage),
    /// An output that is on this host has been written to its destination.
    Departed(&'a Path, &'a Location, Departed),
    /// The destination has this output of so many bytes already.
    #[doc(hidden)]
    Present(&'a Path, u64),
    /// This has gone wrong, and is being tried again.
    Retrying(&'a Error),
    /// Another process is fetching this source into the cache.
    Sharing(&'a Location),
    /// A file comes straight from its source, although the cache was asked for.
    Uncached(&'a Error),
    /// Another process is writing this file.
    Waiting(&'a Path),
    /// Something was left out, and that is no failure.
    Skipped(&'a Error),
    /// Something went otherwise than its user may expect, and that is no failure.
    Warning(&'a Error),
    /// This has failed for good. The other files go on.
    Failed(&'a Error),
}

/// What was seen of a new file while it was open. Looking it up later would cost a request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Storage {
    /// It has these permission bits.
    pub mode: u32,
    /// It lies on the Lustre with this name, and on these OSTs.
    pub lustre: Option<(String, Osts)>,
}

/// What kind of input has arrived.
#[derive(Debug)]
pub enum Arrived<'a> {
    /// It is a file with these hints.
    File(&'a Hints),
    /// It is a folder.
    Folder,
    /// It is a link with this target.
    Link(&'a OsString),
}

/// What kind of output has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Departed {
    /// It is a file, which was like this before it was read.
    File {
        /// It had this many bytes.
        size: u64,
        /// It had this time.
        mtime: Mtime,
    },
    /// It is a folder.
    Folder,
    /// It is a link.
    Link,
}

/// What has become of a transfer's files.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Summary {
    /// So many files were written.
    pub copied: u64,
    /// So many of the copied files were in the cache already.
    pub cached: u64,
    /// Files that the destination had already.
    pub unchanged: u64,
    /// Files at the destination that were not replaced, as they hold something newer.
    pub kept: u64,
    /// What was read from sources.
    pub bytes: u64,
    /// So many things have failed.
    pub failed: u64,
    /// The first of the failures.
    pub failures: Vec<Error>,
}

impl Summary {
    pub(crate) fn add_failure(&mut self, error: Error) {
        self.add(Self { failed: 1, failures: vec![error], ..Self::default() });
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.copied += other.copied;
        self.cached += other.cached;
        self.unchanged += other.unchanged;
        self.kept += other.kept;
        self.bytes += other.bytes;
        self.failed += other.failed;
        self.failures.extend(other.failures);
        self.failures.truncate(FAILURES_KEPT);
    }
}

pub(crate) type Observer<'a> = &'a (dyn Fn(Event<'_>) + Sync);

impl Event<'_> {
    /// Whether it only says that a file went as planned.
    pub fn is_routine(&self) -> bool {
        matches!(
            self,
            Self::Arrived(..)
                | Self::Made(_)
                | Self::Linked(..)
                | Self::Stored(..)
                | Self::Departed(..)
                | Self::Present(..)
        )
    }
}

impl fmt::Display for Event<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Departed(path, to, _) => write!(out, "{} is at {to}", printable(path)),
            Self::Present(path, _) => {
                write!(out, "{} is at its destination already", printable(path))
            }
            Self::Sharing(source) => {
                write!(out, "waiting for another process that fetches {source}")
            }
            Self::Uncached(error) => write!(out, "not cached: {error}"),
            Self::Arrived(path, _)
            | Self::Made(path)
            | Self::Linked(path, ..)
            | Self::Stored(path, _) => {
                write!(out, "{} is in place", printable(path))
            }
            Self::Retrying(error) => write!(out, "warning: {error}; trying on"),
            Self::Waiting(path) => {
                write!(out, "waiting for another process that writes {}", printable(path))
            }
            Self::Skipped(error) => write!(out, "skipped {error}"),
            Self::Warning(error) => write!(out, "warning: {error}"),
            Self::Failed(error) => write!(out, "error: {error}"),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "copied {}, {}", counted(self.copied, "file"), Size(self.bytes))?;
        for (count, what) in [
            (self.cached, "from the cache"),
            (self.unchanged, "unchanged"),
            (self.kept, "kept"),
            (self.failed, "failed"),
        ] {
            if count > 0 {
                write!(out, "; {count} {what}")?;
            }
        }
        Ok(())
    }
}

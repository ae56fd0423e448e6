//! What the engine tells its caller, during a transfer and after it.

use std::ffi::OsString;
use std::fmt;
use std::path::Path;

use restage_lfs_ext::{Hints, counted, printable};

use crate::{Error, Size};

#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// An input is in place on this host.
    Arrived(&'a Path, Arrived<'a>),
    Retrying(&'a Error),
    /// Another process is writing this file.
    Waiting(&'a Path),
    /// Something was left out, and that is no failure.
    Skipped(&'a Error),
    Failed(&'a Error),
}

#[derive(Debug)]
pub enum Arrived<'a> {
    File(&'a Hints),
    Folder,
    Link(&'a OsString),
}

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Summary {
    pub copied: u64,
    /// Files that the destination had already.
    pub unchanged: u64,
    /// What was read from sources.
    pub bytes: u64,
    pub failed: u64,
    /// The first of the failures.
    pub failures: Vec<Error>,
}

pub(crate) type Observer<'a> = &'a (dyn Fn(Event<'_>) + Sync);

impl fmt::Display for Event<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Arrived(path, _) => write!(out, "{} is in place", printable(path)),
            Self::Retrying(error) => write!(out, "warning: {error}; trying on"),
            Self::Waiting(path) => {
                write!(out, "waiting for another process that writes {}", printable(path))
            }
            Self::Skipped(error) => write!(out, "skipped {error}"),
            Self::Failed(error) => write!(out, "error: {error}"),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "copied {}, {}", counted(self.copied, "file"), Size(self.bytes))?;
        for (count, what) in [(self.unchanged, "unchanged"), (self.failed, "failed")] {
            if count > 0 {
                write!(out, "; {count} {what}")?;
            }
        }
        Ok(())
    }
}

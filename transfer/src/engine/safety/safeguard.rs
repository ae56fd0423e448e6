//! What a caller knows about the files that a transfer would replace.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use restage_base::blocking;
use restage_lfs_ext::{Digest, FileStat, HintStore, Mtime, StagedMetadata};

use crate::{Location, Purpose};

/// The engine asks before it replaces anything. Without answers it acts as `cp` does.
#[async_trait]
pub trait Safeguard: Sync {
    /// Asked before an input is written to `path`, with whether something may have that name now.
    /// For a file, no other transfer can touch the path until this one has finished with it.
    async fn before_input(&self, _path: &Path, _is_taken: bool) -> Protection {
        Protection::None
    }

    /// The engine asks this before an output replaces what this host has at `path`.
    async fn before_output(&self, _path: &Path) -> Protection {
        Protection::None
    }

    /// Gives the reason why this host's file `path` may be copied, but not over another file.
    async fn doubt(&self, _path: &Path) -> Option<String> {
        None
    }

    /// Tells how this host's file or link `path` came here, if it was staged in.
    async fn origin(&self, _path: &Path) -> Option<Staged> {
        None
    }

    /// Describes this host's file `path`, if it is new in a folder that was staged in.
    async fn newcomer(&self, _path: &Path) -> Option<Newcomer> {
        None
    }

    /// Told before a changed input goes back to where it came from, with its size and digest.
    fn returning(&self, _path: &Path, _content: (u64, Digest)) {}

    /// Told when this host's file `path` is at `to`, which may name a member of an archive.
    fn departed(&self, _path: &Path, _to: &Location) {}

    /// Whether the same work has put another result than this host's `path` at `to`. An archive
    /// comes with no path.
    fn holds_other_result(&self, _to: &Location, _path: Option<&Path>) -> bool {
        false
    }

    /// Gives a file that an earlier try has packed into `archive`, and that has been removed since.
    async fn only_in(&self, _archive: &Location) -> std::io::Result<Option<PathBuf>> {
        Ok(None)
    }
}

/// Why a path may not simply be replaced.
#[derive(Clone, Debug)]
pub enum Protection {
    /// It may be replaced.
    None,
    /// What is there stays for this reason, and that is no failure.
    Keep(String),
    /// Anything but this content is refused for this reason.
    Reserved(Content, String),
}

impl Protection {
    /// Asks `safeguard` about a write to `path`. `is_taken` says that something has that name.
    pub(crate) async fn of(
        path: &Path,
        is_taken: bool,
        purpose: Purpose,
        safeguard: &dyn Safeguard,
    ) -> Self {
        match purpose {
            Purpose::Input => safeguard.before_input(path, is_taken).await,
            Purpose::Output if is_taken => safeguard.before_output(path).await,
            Purpose::Output => Self::None,
        }
    }
}

/// What a path holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// It is a file with this size and digest.
    File(u64, Digest),
    /// It is a link with this target.
    Link(OsString),
    /// Nothing can be shown to equal it.
    Unknown,
}

/// An input as it arrived.
#[derive(Clone, Debug)]
pub struct Staged {
    /// It came from here.
    pub source: Location,
    /// A link has none.
    pub arrival: Option<StagedMetadata>,
    /// The size and digest of each version that has been sent back to the source since.
    pub returned: Vec<(u64, Digest)>,
}

/// A file that has been made in a folder since that was staged in.
#[derive(Clone, Debug)]
pub struct Newcomer {
    /// The same name in the folder's source.
    pub source: Location,
    /// What has that name and a later time was made meanwhile too.
    pub since: Mtime,
    /// The size and digest of each version that has been sent there.
    pub returned: Vec<(u64, Digest)>,
}

/// Protects nothing.
pub struct Unguarded;

impl Safeguard for Unguarded {}

/// Goes by the files' own hints, which show only whether an input is still as it arrived.
pub struct ByHints(pub HintStore);

#[async_trait]
impl Safeguard for ByHints {
    async fn origin(&self, path: &Path) -> Option<Staged> {
        let (store, path) = (self.0.clone(), path.to_owned());
        blocking(move || {
            let status = FileStat::of(&path).ok()?;
            // Hints are followed only for their owner.
            (status.uid == rustix::process::geteuid().as_raw()).then_some(())?;
            let hints = store.read(&path).ok()??;
            let arrival = hints.arrival.filter(|arrival| arrival.describes(&status))?;
            let source = hints.sources.first()?.parse().ok()?;
            Some(Staged { source, arrival: Some(arrival), returned: Vec::new() })
        })
        .await
    }
}

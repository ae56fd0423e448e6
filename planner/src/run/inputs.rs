//! `inputs.jsonl`: what the stage-in brought, so that it can be brought back after a purge.
//!
//! One line for each file, folder or link. The stage-in
//! appends as it goes, and at its end drops what later steps have changed or removed.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use restage_base::{IgnoreError, OsText, os_text};
use restage_lfs_ext::internal::jsonl;
use restage_lfs_ext::internal::jsonl::Writer;
use restage_lfs_ext::stored::{self, Durability};
use restage_lfs_ext::{Blocks, FileKind, FileStat, HintStore, Hints, StagedMetadata, open_regular};
use restage_transfer::Location;
use serde::{Deserialize, Serialize};

use super::Run;
use super::placement::Placement;

/// A file, folder or link that a run has staged in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Input {
    /// It was put here.
    #[serde(with = "os_text")]
    pub path: PathBuf,
    /// The permission bits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mode: Option<u32>,
    /// A link came from here. A file's hints tell that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) link_source: Option<Location>,
    /// It is this kind of thing.
    #[serde(flatten)]
    pub kind: InputKind,
}

/// What kind of thing an input is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum InputKind {
    /// It is a file with these hints.
    File(Hints),
    /// It is a folder.
    Folder,
    /// It is a link with this target.
    Link {
        /// It leads here.
        target: OsText,
    },
}

impl Input {
    /// Describes an input that has the permission bits `mode`, if they are known.
    pub fn new(path: PathBuf, mode: Option<u32>, kind: InputKind) -> Self {
        Self { path, mode, link_source: None, kind }
    }

    /// Describes a file as it arrived.
    pub(crate) fn arrival(&self) -> Option<&StagedMetadata> {
        match &self.kind {
            InputKind::File(hints) => hints.arrival.as_ref(),
            _ => None,
        }
    }

    /// Gives where it came from, and then its mirrors.
    pub(crate) fn sources(&self) -> Vec<Location> {
        match &self.kind {
            InputKind::File(hints) => {
                hints.sources.iter().filter_map(|uri| uri.parse().ok()).collect()
            }
            _ => self.link_source.iter().cloned().collect(),
        }
    }

    /// Whether somebody has written other content to its path. Damage and another stage-in do not count.
    pub(crate) fn is_edited(&self, store: &HintStore) -> bool {
        let Ok(status) = FileStat::of(&self.path) else { return false };
        if self.kind == InputKind::Folder
            || self.is_intact()
            || is_some_input(&self.path, &status, store)
        {
            return false;
        }
        let Some(arrival) = self.arrival().filter(|_| status.kind == FileKind::File) else {
            return true;
        };
        let is_only_touched = || {
            let read =
                open_regular(&self.path).and_then(|(file, _)| Blocks::of_file(&file, status.size));
            read.is_ok_and(|blocks| blocks.digest() == arrival.digest)
        };
        !status.mtime.is_exactly(arrival.mtime)
            && (status.size != arrival.size || !is_only_touched())
    }

    /// Whether it is as it arrived, by its size and time.
    pub(crate) fn is_intact(&self) -> bool {
        let Ok(status) = FileStat::of(&self.path) else { return false };
        match &self.kind {
            InputKind::File(hints) => {
                // One that has lost an OST is a case for repair, and must keep its hints.
                let is_same = |a: &StagedMetadata| {
                    a.identifies(&status) || (status.is_damaged && status.mtime.matches(a.mtime))
                };
                status.kind == FileKind::File && hints.arrival.as_ref().is_some_and(is_same)
            }
            InputKind::Folder => {
                FileStat::of_target(&self.path).is_ok_and(|status| status.kind == FileKind::Folder)
            }
            InputKind::Link { target } => {
                fs::read_link(&self.path).is_ok_and(|now| now == target.0)
            }
        }
    }
}

/// Whether the file is as its own hints describe it, so that its source has its content.
pub(crate) fn is_some_input(path: &Path, status: &FileStat, store: &HintStore) -> bool {
    let arrival = || store.read(path).ok()??.arrival;
    status.kind == FileKind::File && arrival().is_some_and(|arrival| arrival.identifies(status))
}

/// The inputs that a stage-in's last transfers have described as they wrote them. No later step can have
/// changed them, so they are not looked up again.
pub(crate) struct Fresh {
    /// They are the lines from this position on that have a mode.
    pub from: u64,
    pub placement: Placement,
}

/// A million paths fit in little memory this way.
fn short_hash(path: &Path) -> Option<[u8; 16]> {
    blake3::hash(path.as_os_str().as_encoded_bytes()).as_bytes().first_chunk().copied()
}

impl Run {
    /// Folders come before what is in them.
    pub fn inputs(&self) -> io::Result<impl Iterator<Item = io::Result<Input>> + use<>> {
        jsonl::read(self.inputs_path())
    }

    /// Lists the inputs from a position on, each with its own position.
    #[doc(hidden)]
    pub fn inputs_from(
        &self,
        position: u64,
    ) -> io::Result<impl Iterator<Item = io::Result<(u64, Input)>> + use<>> {
        jsonl::read_from(self.inputs_path(), position)
    }

    /// Gives a number of inputs that the run does not exceed by much, without reading their list.
    #[doc(hidden)]
    pub fn guess_inputs(&self) -> u64 {
        const SHORT_LINE: u64 = 200;
        FileStat::of(&self.inputs_path()).map_or(0, |list| list.size / SHORT_LINE) + 1
    }

    /// Gives the means to note the inputs that are listed from now on.
    pub(crate) fn fresh_inputs(&self) -> Option<Fresh> {
        let from = FileStat::of(&self.inputs_path()).ok()?.size;
        Some(Fresh { from, placement: Placement::default() })
    }

    pub(crate) fn inputs_path(&self) -> PathBuf {
        self.folder.join("inputs.jsonl")
    }

    pub(crate) fn save_inputs(&self, inputs: &[Input]) -> io::Result<()> {
        stored::replace(&self.inputs_path(), Durability::Cached, |out| {
            let mut lines = Writer::begin(out)?;
            inputs.iter().try_for_each(|input| lines.add(input))
        })
    }

    /// Leaves what the compute job will find. A file that a later step has changed loses its hints.
    /// One that a retry has kept stays listed, as it still takes the input's place.
    pub(crate) fn settle_inputs(&self, store: &HintStore, fresh: Option<Fresh>) -> io::Result<()> {
        let kept = self.kept()?;
        let (mut seen, mut is_overwritten) = (HashMap::new(), false);
        let Fresh { from, mut placement } =
            fresh.unwrap_or(Fresh { from: u64::MAX, placement: Placement::default() });
        let mut is_known = true;
        let written = stored::replace(&self.inputs_path(), Durability::Synced, |out| {
            let mut lines = Writer::begin(&mut *out)?;
            for input in self.inputs_from(0)? {
                let (position, mut input) = input?;
                let is_fresh = position >= from && input.mode.is_some();
                if !is_fresh && !input.is_intact() && !kept.contains(&input.path) {
                    if matches!(&input.kind, InputKind::File(hints) if store.read(&input.path).ok().flatten().as_ref() == Some(hints))
                    {
                        store.remove(&input.path).ignore_error();
                    }
                } else if let Some(was_fresh) = seen.insert(short_hash(&input.path), is_fresh) {
                    // One transfer has written the path twice, as two archives with one member do.
                    is_overwritten = was_fresh && input.kind != InputKind::Folder;
                    if is_overwritten {
                        return Err(io::ErrorKind::InvalidData.into());
                    }
                } else {
                    placement.inputs += 1;
                    if !is_fresh {
                        input.mode = FileStat::of(&input.path).ok().map(|status| status.mode);
                        is_known &= !matches!(input.kind, InputKind::File(_))
                            || placement.add_file(&input.path).is_ok();
                    }
                    lines.add(&input)?;
                }
            }
            out.write_all(b"\n")
        });
        if is_overwritten {
            return self.settle_inputs(store, None);
        }
        written?;
        self.set_placement(is_known.then_some(&placement));
        Ok(())
    }
}

//! Compares a file with what it should be.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use restage_base::{ByteRange, IgnoreError, printable, redact};
use restage_lfs_ext::lustre::{DamagedFile, Osts};
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_lfs_ext::{
    Blocks, FileKind, FileStat, HintStore, Hints, Mtime, StagedMetadata, open_regular,
};
use restage_planner::InputKind;
use serde::{Deserialize, Serialize};

use super::targets::Target;

pub(super) enum Verdict {
    Whole,
    /// It cannot be checked, for this reason.
    Unprotected(&'static str),
    Changed,
    /// It is whole, but is another input, from this source.
    Replaced(String),
    /// It has stripes on these lost OSTs, and cannot be repaired for this reason.
    Stranded(Osts, &'static str),
    /// A folder or a link is gone.
    Absent,
    Damaged(Box<Damage>),
    /// It is to be staged again from these sources, whatever they hold now.
    Replace(Vec<String>),
}

pub(super) struct Damage {
    pub sources: Vec<String>,
    pub arrival: StagedMetadata,
    pub blocks: Blocks,
    /// There is none if the file is gone.
    pub remains: Option<DamagedFile>,
    /// What must come from a source.
    pub ranges: Vec<ByteRange>,
    /// The holes of a sparse file, which need neither reading nor fetching.
    pub zeros: Vec<ByteRange>,
}

impl Damage {
    /// Gives what is to be copied from the remains.
    pub(super) fn surviving(&self) -> Vec<ByteRange> {
        let skipped = ByteRange::merge(self.ranges.iter().chain(&self.zeros).copied());
        ByteRange::complement(&skipped, self.arrival.size)
    }
}

/// Spares later passes from reading a changed file again.
#[derive(PartialEq, Serialize, Deserialize)]
struct Edit {
    inode: u64,
    mtime: Mtime,
}

impl Format for Edit {
    const VERSION: u32 = 1;
}

#[derive(Clone)]
pub(super) struct Inspection {
    pub store: HintStore,
    pub state: PathBuf,
    /// Read the content even if size and time are right.
    pub verify: bool,
    /// Treat the owner's changes as damage.
    pub force: bool,
    /// Record what reading a file with a new time has shown, so that it is read just once.
    pub may_write: bool,
    /// A damaged file is to be replaced, so one that has a writer is an error of the kind `ResourceBusy`.
    pub is_for_repair: bool,
}

impl Inspection {
    pub(super) fn of(&self, target: &Target) -> io::Result<Verdict> {
        let status = match FileStat::of(&target.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            status => Some(status?),
        };
        if let Some(source) = status.and_then(|status| self.other_input(target, &status)) {
            return Ok(Verdict::Replaced(source));
        }
        // A job that runs may do with its input as it likes.
        if target.is_in_use && !status.is_some_and(|status| status.is_damaged) {
            return Ok(Verdict::Whole);
        }
        let recorded = match (&target.expected, status) {
            (Some(InputKind::File(Hints { sources, arrival })), None) => {
                let Some(arrival) = arrival else { return Ok(Verdict::Replace(sources.clone())) };
                return self.damage(sources, arrival, None, false).map(Verdict::Damaged);
            }
            (Some(InputKind::File(hints)), Some(_)) => Some(hints),
            (Some(_), None) => return Ok(Verdict::Absent),
            (Some(_), Some(_)) | (None, None) => return Ok(Verdict::Whole),
            (None, Some(_)) => None,
        };
        match status {
            Some(status) if status.kind == FileKind::File => self.of_file(target, recorded, status),
            _ if recorded.is_some() => Ok(Verdict::Changed),
            _ => Ok(Verdict::Unprotected("it is not a regular file")),
        }
    }

    /// Gives the source of the file, if its own hints show it to be whole and not what the run has
    /// staged.
    fn other_input(&self, target: &Target, status: &FileStat) -> Option<String> {
        let Some(InputKind::File(Hints { arrival: Some(recorded), .. })) = &target.expected else {
            return None;
        };
        if self.force || (target.is_in_use && !target.is_at_gate) || status.kind != FileKind::File {
            return None;
        }
        // Where times are whole seconds, another file may have the recorded size and time. Only the
        // gate pays a request for each file to rule that out.
        if recorded.describes(status) && !(target.is_at_gate && status.mtime.1 == 0) {
            return None;
        }
        let Hints { sources, arrival } = self.store.read(&target.path).ok()??;
        arrival.filter(|own| own.describes(status) && own.digest != recorded.digest)?;
        Some(printable(redact(sources.first()?)))
    }

    fn of_file(
        &self,
        target: &Target,
        recorded: Option<&Hints>,
        status: FileStat,
    ) -> io::Result<Verdict> {
        let (path, verify) = (&target.path, self.verify || target.is_suspect);
        if !verify
            && recorded
                .is_some_and(|hints| hints.arrival.as_ref().is_some_and(|a| a.describes(&status)))
        {
            return Ok(Verdict::Whole);
        }
        let helpless = |reason| match status.is_damaged {
            true => Ok(Verdict::Stranded(
                DamagedFile::open(path).map(|file| file.lost().clone()).unwrap_or_default(),
                reason,
            )),
            false => Ok(Verdict::Unprotected(reason)),
        };
        // Whoever can write a file can set its hints, and would have us fetch with our credentials.
        if status.uid != rustix::process::geteuid().as_raw() {
            return helpless("it belongs to another user");
        }
        // The file's own are newer, as after a repair or `lfs-setrecov`.
        let digest = |hints: &Hints| hints.arrival.as_ref().map(|arrival| arrival.digest);
        let own = self
            .store
            .read(path)?
            .filter(|own| recorded.is_none_or(|recorded| digest(recorded) == digest(own)));
        let Some(Hints { sources, arrival }) = own.as_ref().or(recorded) else {
            return helpless("it has no hints");
        };
        let Some(arrival) = arrival else {
            return match self.force && status.is_damaged {
                true => Ok(Verdict::Replace(sources.clone())),
                false if status.is_damaged => {
                    helpless("its hints have no digest; --force fetches all of it")
                }
                false => helpless("its hints have no digest; set them with lfs-setrecov"),
            };
        };
        // The MDT's size may lag, but only a write makes it larger.
        let has_grown = status.is_damaged && status.size > arrival.size;
        let is_edited = has_grown || !status.mtime.matches(arrival.mtime);
        let edit = Edit { inode: status.inode, mtime: status.mtime };
        if is_edited && !self.force {
            if status.is_damaged {
                return helpless(
                    "it was changed or touched since it was staged; --force brings back the staged content",
                );
            } else if status.size != arrival.size
                || stored::read(&self.edit_path(path)).ok().flatten().as_ref() == Some(&edit)
            {
                return Ok(Verdict::Changed);
            }
        } else if !verify && arrival.describes(&status) {
            return Ok(Verdict::Whole);
        }
        let file = if self.is_for_repair {
            DamagedFile::open_to_replace(path)
        } else {
            DamagedFile::open(path)
        }?;
        if !file.status().is_unchanged_since(&status) {
            return Err(being_written());
        }
        let is_outage = !file.lost().is_empty();
        // A repair reads back what it has copied, so the remains of an outage are read just once.
        let damage = self.damage(sources, arrival, Some(file), !is_outage)?;
        if !FileStat::of(path)?.is_unchanged_since(&status) {
            return Err(being_written());
        }
        let is_whole = !is_outage && damage.ranges.is_empty() && status.size == arrival.size;
        if is_edited && self.may_write && is_whole {
            let arrival = Some(StagedMetadata { mtime: status.mtime, ..arrival.clone() });
            self.store.write(
                &open_regular(path)?.0,
                path,
                &Hints { sources: sources.clone(), arrival },
            )?;
        } else if is_edited && self.may_write && !self.force {
            stored::create_private_folder(&self.state.join("edits"))
                .and_then(|()| stored::write(&self.edit_path(path), &edit, Durability::Cached))
                .ignore_error();
        }
        Ok(match () {
            () if is_whole => Verdict::Whole,
            () if is_edited && !self.force => Verdict::Changed,
            () => Verdict::Damaged(damage),
        })
    }

    fn damage(
        &self,
        sources: &[String],
        arrival: &StagedMetadata,
        remains: Option<DamagedFile>,
        reads: bool,
    ) -> io::Result<Box<Damage>> {
        let (blocks, size) = (self.store.read_blocks(arrival), arrival.size);
        let mut zeros = if arrival.is_sparse { blocks.zeros() } else { Vec::new() };
        let mut ranges = vec![ByteRange::between(0, size)];
        let mut wrong = Vec::new();
        if let Some(file) = &remains {
            // Whoever edited it may have left holes.
            let is_edited = !file.status().mtime.matches(arrival.mtime);
            if !is_edited || file.lost().is_empty() {
                ranges = file.unreadable(&blocks, arrival.is_sparse);
            }
            if reads {
                ranges = ranges.iter().flat_map(|range| blocks.covering(*range)).collect();
                wrong = file.find_damage(&blocks, &ranges)?;
            }
        }
        if reads {
            // A hole that has gained data is damage too, and must show as such.
            zeros =
                ByteRange::without(&zeros, &ByteRange::merge(wrong.iter().chain(&ranges).copied()));
        }
        let ranges = ByteRange::without(&ByteRange::merge(ranges.into_iter().chain(wrong)), &zeros);
        Ok(Box::new(Damage {
            sources: sources.to_vec(),
            arrival: arrival.clone(),
            blocks,
            remains,
            ranges,
            zeros,
        }))
    }

    fn edit_path(&self, path: &Path) -> PathBuf {
        let key = blake3::hash(path.as_os_str().as_encoded_bytes());
        self.state.join("edits").join(format!("{}.json", &key.to_hex()[..32]))
    }
}

fn being_written() -> io::Error {
    io::Error::new(ErrorKind::ResourceBusy, "it is being written")
}

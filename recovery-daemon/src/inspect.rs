//! Compares a file with what it should be.

use std::fs::File;
use std::io::{self, ErrorKind};

use restage_lfs_ext::{Arrival, Blocks, ByteRange, HintStore, Hints, Kind, Status, open_regular};
use restage_planner::InputKind;

use crate::targets::Target;

pub(crate) enum Condition {
    Whole,
    /// With the reason.
    Unprotected(&'static str),
    Changed,
    /// A folder or a link is gone.
    Absent,
    Damaged(Box<Damage>),
}

pub(crate) struct Damage {
    pub sources: Vec<String>,
    pub arrival: Arrival,
    pub blocks: Blocks,
    /// `None` if the file is gone.
    pub remains: Option<(File, Status)>,
    /// What must come from a source.
    pub ranges: Vec<ByteRange>,
}

#[derive(Clone, Copy)]
pub(crate) struct Inspection {
    /// Read the content even if size and time are right.
    pub verify: bool,
    /// Record the new time of a file that was only touched, so that it is read just once.
    pub may_write: bool,
}

impl Inspection {
    pub(crate) fn of(self, target: &Target, store: &HintStore) -> io::Result<Condition> {
        let status = match Status::of(&target.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            status => Some(status?),
        };
        let recorded = match (&target.expected, status) {
            (Some(InputKind::File(hints)), None) => return Ok(damage(hints, None, store)),
            (Some(InputKind::File(hints)), Some(_)) => Some(hints),
            (Some(_), None) => return Ok(Condition::Absent),
            (Some(_), Some(_)) | (None, None) => return Ok(Condition::Whole),
            (None, Some(_)) => None,
        };
        match status {
            Some(status) if status.kind == Kind::File => {
                self.of_file(target, recorded, status, store)
            }
            _ if recorded.is_some() => Ok(Condition::Changed),
            _ => Ok(Condition::Unprotected("it is not a regular file")),
        }
    }

    fn of_file(
        self,
        target: &Target,
        recorded: Option<&Hints>,
        status: Status,
        store: &HintStore,
    ) -> io::Result<Condition> {
        let describes = |hints: &Hints| {
            hints.arrival.as_ref().is_some_and(|arrival| arrival.describes(&status))
        };
        if !self.verify && recorded.is_some_and(describes) {
            return Ok(Condition::Whole);
        }
        // Whoever can write a file can set its hints, and would have us fetch with our credentials.
        if status.uid != rustix::process::geteuid().as_raw() {
            return Ok(Condition::Unprotected("it belongs to another user"));
        }
        // The file's own are newer, as after a repair or `lfs-setrecov`.
        let digest = |hints: &Hints| hints.arrival.as_ref().map(|arrival| arrival.digest);
        let own = store
            .read(&target.path)?
            .filter(|own| recorded.is_none_or(|recorded| digest(recorded) == digest(own)));
        let Some(hints) = own.as_ref().or(recorded) else {
            return Ok(Condition::Unprotected("it has no hints"));
        };
        let Some(arrival) = &hints.arrival else {
            return Ok(Condition::Unprotected(
                "its hints have no digest; set them with lfs-setrecov",
            ));
        };
        let is_edited = !status.mtime.matches(arrival.mtime);
        if is_edited && status.size != arrival.size {
            return Ok(Condition::Changed);
        } else if !self.verify && describes(hints) {
            return Ok(Condition::Whole);
        }
        let (file, opened) = open_regular(&target.path)?;
        let Condition::Damaged(damage) = damage(hints, Some((file, opened)), store) else {
            return Ok(Condition::Whole);
        };
        let Some((file, _)) = &damage.remains else { return Ok(Condition::Whole) };
        if !Status::of_open(file)?.is_unchanged_since(&status) {
            return Ok(Condition::Changed);
        }
        Ok(match (damage.ranges.is_empty() && status.size == arrival.size, is_edited) {
            (true, true) if self.may_write => {
                let arrival = Some(Arrival { mtime: status.mtime, ..arrival.clone() });
                store.write(
                    file,
                    &target.path,
                    &Hints { sources: hints.sources.clone(), arrival },
                )?;
                Condition::Whole
            }
            (true, _) => Condition::Whole,
            (false, true) => Condition::Changed,
            (false, false) => Condition::Damaged(damage),
        })
    }
}

fn damage(hints: &Hints, remains: Option<(File, Status)>, store: &HintStore) -> Condition {
    let Some(arrival) = hints.arrival.clone() else {
        return Condition::Unprotected("its hints have no digest");
    };
    let (blocks, whole) = (store.read_blocks(&arrival), ByteRange::between(0, arrival.size));
    let ranges = match &remains {
        Some((file, _)) => blocks.find_damage(file, whole),
        None => ByteRange::merge([whole]),
    };
    Condition::Damaged(Box::new(Damage {
        sources: hints.sources.clone(),
        arrival,
        blocks,
        remains,
        ranges,
    }))
}

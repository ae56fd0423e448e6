//! The places that a transfer reads and writes, as far as its names tell.

use std::os::unix::ffi::OsStrExt;

use super::Transfer;
use crate::Location;

/// It is worked out once, so that a transfer can be compared with many others at little cost.
pub struct Footprint {
    /// Nobody knows yet what a list will name.
    is_unknown: bool,
    reads: Vec<Place>,
    destination: Place,
    /// Two plain sources with different names can share a folder, if neither is a folder itself.
    written: Place,
}

/// A server and a path. It ends with a slash, so that it starts exactly the places at and below it.
struct Place(Vec<u8>);

impl Place {
    fn of(at: &Location) -> Self {
        Self([at.server().as_bytes(), at.plain_path().join("").as_os_str().as_bytes()].concat())
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.0.starts_with(&other.0) || other.0.starts_with(&self.0)
    }
}

impl Footprint {
    /// Works it out, and contacts nothing.
    pub fn of(transfer: &Transfer) -> Self {
        let destination = &transfer.destination;
        let name = transfer
            .source
            .name()
            .filter(|_| destination.names_folder() && transfer.looks_like_file());
        Self {
            is_unknown: transfer.list,
            reads: transfer.reads().map(|read| Place::of(&read)).collect(),
            destination: Place::of(destination),
            written: Place::of(&destination.join(name.unwrap_or_default().as_ref())),
        }
    }

    /// Whether the order of the two transfers can matter.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        self.is_unknown
            || other.is_unknown
            || self.written.overlaps(&other.written)
            || self.reads.iter().any(|read| read.overlaps(&other.destination))
            || other.reads.iter().any(|read| read.overlaps(&self.destination))
    }
}

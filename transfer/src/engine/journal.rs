//! What an unfinished download needs in order to go on: which version of which source it holds,
//! and the digests of the blocks that were written.
//!
//! The file is one line of JSON, then 32 bytes for each block, zeros where none has arrived. It is
//! never synced: a block counts only if the partial file turns out to have its digest.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bstr::ByteSlice;
use restage_base::{ByteRange, IgnoreError};
use restage_lfs_ext::BlockDigest;
use restage_lfs_ext::internal::{WriteGuard, create_file};
use restage_lfs_ext::stored::{self, Format};
use serde::{Deserialize, Serialize};

use crate::Location;
use crate::protocol::Version;

/// An origin is one version of a file on one source.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Origin {
    /// A hash of the URI, which may hold a secret.
    source: String,
    pub file: Version,
}

impl Format for Origin {
    const VERSION: u32 = 1;
}

impl Origin {
    pub(crate) fn new(source: &Location, file: &Version) -> Self {
        Self { source: blake3::hash(source.uri().as_bytes()).to_string(), file: file.clone() }
    }

    /// Whether its bytes are known to be those of `other`. A mirror counts if it shows the same
    /// size and time.
    pub(crate) fn is_same_content(&self, other: &Self) -> bool {
        let (this, that) = (&self.file, &other.file);
        let seconds = |version: &Version| version.mtime.map(|time| time.0);
        let (Some(ours), Some(theirs)) = (this.strong_validator(), that.strong_validator()) else {
            return false;
        };
        let stamps_agree = this.stamp.is_none() || that.stamp.is_none() || this.stamp == that.stamp;
        this.size == that.size
            && if self.source == other.source {
                ours == theirs && stamps_agree
            } else {
                this.mtime.is_some() && seconds(this) == seconds(that)
            }
    }

    /// Whether it is the same source with the same size and validator, whatever their stamps.
    pub(crate) fn is_alike(&self, other: &Self) -> bool {
        let (this, that) = (&self.file, &other.file);
        self.is_same_source(other) && (this.size, &this.validator) == (that.size, &that.validator)
    }

    pub(crate) fn is_same_source(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

pub(crate) struct Journal {
    file: File,
    table_start: u64,
    guard: WriteGuard,
}

impl Journal {
    pub(crate) fn create(path: &Path, origin: &Origin) -> io::Result<Self> {
        fs::remove_file(path).ignore_error();
        let file = create_file(path, 0o600, u64::MAX)?;
        let header = [stored::encode(origin)?, vec![b'\n']].concat();
        file.write_all_at(&header, 0)?;
        Ok(Self { guard: WriteGuard::of(&file, true)?, file, table_start: header.len() as u64 })
    }

    pub(crate) fn open(path: &Path) -> Option<(Self, Origin, Vec<BlockDigest>)> {
        let (file, status) = restage_lfs_ext::open_own(path).ok()?;
        let mut bytes = vec![0; status.size.min(1 << 20) as usize];
        file.read_exact_at(&mut bytes, 0).ok()?;
        let (header, table) = bytes.split_once_str("\n")?;
        let journal = Self {
            guard: WriteGuard::of(&file, false).ok()?,
            file,
            table_start: header.len() as u64 + 1,
        };
        Some((journal, stored::decode(header).ok()?, table.as_chunks().0.to_vec()))
    }

    pub(crate) fn record(&self, first_block: u64, digests: &[BlockDigest]) -> io::Result<()> {
        let offset = self.table_start + first_block * size_of::<BlockDigest>() as u64;
        let range = ByteRange { offset, length: size_of_val(digests) as u64 };
        // A journal that has lost its OST is no reason to fetch the file again.
        if self.guard.check(&self.file, range).is_err() {
            return Ok(());
        }
        self.file.write_all_at(digests.as_flattened(), offset)
    }
}

#[cfg(test)]
mod tests {
    use restage_lfs_ext::Mtime;

    use super::*;

    #[test]
    fn a_journal_of_version_1_opens() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("journal");
        restage_lfs_ext::internal::write_file(
            &path,
            include_bytes!("../../../tests/frozen/1/journal"),
        )
        .unwrap();
        let (_, origin, table) = Journal::open(&path).unwrap();
        let file = Version {
            size: Some(3 << 20),
            mtime: Some(Mtime(7, 0)),
            validator: Some("\"e\"".into()),
            stamp: None,
        };
        assert_eq!(origin, Origin::new(&"http://h/f".parse().unwrap(), &file));
        assert_eq!(table, [[0; 32], [b'x'; 32]]);
    }
}

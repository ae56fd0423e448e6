//! Keeps a sparse file sparse. As with `cp`, its pages of zeros are not written.

use std::fs::File;
use std::io;

use bytes::Bytes;
use restage_lfs_ext::FileStat;
use rustix::fs::FallocateFlags;
use serde::{Deserialize, Serialize};

use super::partial_file::write_chunks;
use crate::Location;

const PAGE: usize = 4096;

/// What becomes of a page of zeros.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Zeros {
    Written,
    /// The file has its whole size, and nothing there yet.
    Skipped,
    /// The file has its whole size, but an earlier try may have left other bytes there.
    Punched,
}

/// Whether `source` is a file on this host that takes less room than its size.
pub(crate) fn is_sparse(source: &Location) -> bool {
    let status = source.local_path().and_then(|path| FileStat::of_target(&path).ok());
    status.is_some_and(|status| status.stored + (PAGE as u64) <= status.size)
}

pub(crate) fn has_page_of_zeros(content: &[u8]) -> bool {
    content.chunks_exact(PAGE).any(is_zero)
}

fn is_zero(page: &[u8]) -> bool {
    page == &[0; PAGE][..page.len()]
}

impl Zeros {
    /// Writes `chunks` one after the other from `offset` on.
    pub(crate) fn write(self, file: &File, mut offset: u64, chunks: &[Bytes]) -> io::Result<()> {
        if self == Self::Written {
            return write_chunks(file, offset, chunks).map(drop);
        }
        for chunk in chunks {
            let mut rest = chunk.clone();
            while !rest.is_empty() {
                let (first, later) = rest.split_at((PAGE - offset as usize % PAGE).min(rest.len()));
                let is_hole = is_zero(first);
                let alike = later.chunks(PAGE).take_while(|page| is_zero(page) == is_hole);
                let run = rest.split_to(first.len() + alike.map(<[u8]>::len).sum::<usize>());
                let length = run.len() as u64;
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                let is_left_out = is_hole
                    && (self == Self::Skipped
                        || rustix::fs::fallocate(file, punch, offset, length).is_ok());
                if !is_left_out {
                    write_chunks(file, offset, &[run])?;
                }
                offset += length;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn a_punched_hole_replaces_what_was_there() {
        let (file, mut content) = (tempfile::tempfile().unwrap(), vec![0; 5 * PAGE]);
        file.write_all_at(&[9; 5 * PAGE], 0).unwrap();
        content[2 * PAGE + 1] = 1;
        let chunks = [&content[..100], &content[100..]].map(Bytes::copy_from_slice);
        Zeros::Punched.write(&file, 0, &chunks).unwrap();
        let mut stored = vec![0; 5 * PAGE];
        file.read_exact_at(&mut stored, 0).unwrap();
        assert!(stored == content);
    }
}

//! Reads what is left of a file that has an object on a lost OST.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use restage_base::{ByteRange, IgnoreError};
use rustix::fs::OFlags;
use xattr::FileExt;

use crate::fs::access::{self, Withheld};
use crate::fs::file::open_any;
use crate::fs::lustre::guard::{Guard, STAT_AGE};
use crate::fs::lustre::ioctl;
use crate::fs::writers::{Unwritten, confirm_unwritten};
use crate::layout::{Layout, Osts};
use crate::{Blocks, FileStat, read_range};

const PIECE: u64 = 1 << 20;

/// A file that may have lost an OST. It never hands out its descriptor.
#[derive(Debug)]
pub struct DamagedFile {
    file: File,
    status: FileStat,
    guard: Guard,
    lost: Osts,
    is_leased: bool,
}

impl DamagedFile {
    /// Opens any regular file, on any file system. A link is not followed.
    pub fn open(path: &Path) -> io::Result<Self> {
        let (file, status) = open_any(path, OFlags::NOFOLLOW)?;
        Self::new(file, status, false)
    }

    /// Does as [`open`](Self::open) does, but fails with `ResourceBusy` if the file has a writer.
    #[doc(hidden)]
    pub fn open_to_replace(path: &Path) -> io::Result<Self> {
        let Unwritten { file, status, is_leased } = Unwritten::open(path)?;
        Self::new(file, status, is_leased)
    }

    fn new(file: File, status: FileStat, is_leased: bool) -> io::Result<Self> {
        let guard = Guard::of(&file)?;
        Ok(Self { lost: guard.lost(STAT_AGE)?, file, status, guard, is_leased })
    }

    /// Gives what could be learned of the file without asking its OSTs.
    pub fn status(&self) -> &FileStat {
        &self.status
    }

    /// Gives the file's OSTs that were lost when it was opened.
    pub fn lost(&self) -> &Osts {
        &self.lost
    }

    /// Gives the means to ask whether its OSTs answer.
    pub fn guard(&self) -> &Guard {
        &self.guard
    }

    /// Gives the file's layout, unless it is not on Lustre or the layout is not understood.
    pub fn layout(&self) -> Option<&Layout> {
        self.guard.layout()
    }

    /// Gives what cannot be read of the content that `blocks` describe.
    pub fn unreadable(&self, blocks: &Blocks, is_sparse: bool) -> Vec<ByteRange> {
        let size = blocks.size();
        let beyond = ByteRange::between(self.status.size.min(size), size);
        match self.layout() {
            _ if self.lost.is_empty() => ByteRange::merge([beyond]),
            Some(layout) => {
                let holes = if is_sparse { possible_holes(layout, blocks) } else { Vec::new() };
                ByteRange::merge(
                    layout.unsafe_ranges(&self.lost, size).into_iter().chain(holes).chain([beyond]),
                )
            }
            None => ByteRange::merge([ByteRange::between(0, size)]),
        }
    }

    /// Gives the blocks that are wrong, among those that lie wholly outside `unreadable`.
    pub fn find_damage(
        &self,
        blocks: &Blocks,
        unreadable: &[ByteRange],
    ) -> io::Result<Vec<ByteRange>> {
        let touched = ByteRange::merge(unreadable.iter().flat_map(|range| blocks.covering(*range)));
        let mut damage = Vec::new();
        for range in ByteRange::complement(&touched, blocks.size()) {
            damage.extend(blocks.find_damage(&self.file, range, &self.guard)?);
        }
        Ok(ByteRange::merge(damage))
    }

    /// `range` must lie outside what is [`unreadable`](Self::unreadable). Gives the pieces that
    /// failed to read. A further lost OST is an error.
    pub fn read(
        &self,
        range: ByteRange,
        mut consume: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<Vec<ByteRange>> {
        let (mut failed, mut buffer) = (Vec::new(), Vec::new());
        for start in (range.offset..range.end()).step_by(PIECE as usize) {
            let piece = ByteRange::between(start, range.end().min(start + PIECE));
            self.guard.check(piece)?;
            match read_range(&self.file, piece, &mut buffer, |_, _| ()) {
                Ok(()) => consume(start, &buffer)?,
                Err(_) => failed.push(piece),
            }
        }
        Ok(failed)
    }

    /// Whether `path` is still this file, with the content, mode and group that it had when it was opened.
    pub fn is_still_at(&self, path: &Path) -> bool {
        // Fresh answers, for `FileStat` to go by.
        self.guard.lost(Duration::ZERO).is_ok()
            && FileStat::of(path).is_ok_and(|now| {
                now.is_unchanged_since(&self.status)
                    && (now.mode, now.gid) == (self.status.mode, self.status.gid)
            })
    }

    /// Fails if it has got a writer since [`open_to_replace`](Self::open_to_replace).
    #[doc(hidden)]
    pub fn confirm_unwritten(&self) -> io::Result<()> {
        confirm_unwritten(&self.file, self.is_leased)
    }

    /// Gives `new` its group and its project, and tells which of them were refused.
    #[doc(hidden)]
    pub fn copy_ownership(&self, new: &File) -> io::Result<Vec<Withheld>> {
        access::copy_ownership(&self.file, &self.status, new)
    }

    /// Gives `new` its user attributes and exactly its ACL.
    #[doc(hidden)]
    pub fn copy_attributes(&self, new: &File) -> io::Result<()> {
        access::copy_attributes(&self.file, new)
    }

    /// Fails for a file whose layout cannot be swapped from here without a call that would block.
    #[doc(hidden)]
    pub fn check_swappable(&self) -> io::Result<()> {
        if self.is_leased
            || self.guard.mount().is_some_and(|mount| mount.has_deactivated(&self.lost))
        {
            return Ok(());
        }
        Err(io::Error::other(
            "it is read-only, and can be swapped only on a client that has deactivated the OST",
        ))
    }

    /// Gives this file, which has the name `path`, the objects of `new` in exchange for its own. That
    /// blocks, and blocks the file's readers, until the MDS has deactivated each lost OST.
    #[doc(hidden)]
    pub fn swap_layouts(&self, path: &Path, new: &File) -> io::Result<()> {
        if self.is_leased {
            return ioctl::swap_layouts(&self.file, new);
        }
        self.check_swappable()?;
        let set_mode = |mode| self.file.set_permissions(Permissions::from_mode(mode));
        // The MDS makes the change, and only then the deactivated OST refuses its part.
        set_mode(self.status.mode | 0o200).ignore_error();
        let swapped =
            Unwritten::open(path).and_then(|again| match again.status.inode == self.status.inode {
                true => ioctl::swap_layouts(&again.file, new),
                false => Err(io::Error::other("it was replaced during the repair")),
            });
        swapped.and(set_mode(self.status.mode))
    }

    /// Gives the extended attributes that can be read.
    pub fn attributes(&self) -> Vec<(OsString, Vec<u8>)> {
        let names = self
            .file
            .list_xattr()
            .into_iter()
            .flatten()
            .filter(|name| !name.as_encoded_bytes().starts_with(b"lustre."));
        names.filter_map(|name| Some((name.clone(), self.file.get_xattr(name).ok()??))).collect()
    }
}

/// A read past the end of its object asks all OSTs for the file's size. In a sparse file an object
/// is known to reach only as far as the start of its last block that holds data.
fn possible_holes(layout: &Layout, blocks: &Blocks) -> Vec<ByteRange> {
    let all = || blocks.covering(ByteRange::between(0, blocks.size()));
    let zeros = blocks.zeros();
    let is_zero = |block: &ByteRange| {
        zeros
            .get(zeros.partition_point(|z| z.end() <= block.offset))
            .is_some_and(|z| z.offset <= block.offset)
    };
    let mut holes = Vec::new();
    for component in layout.current().filter(|component| !component.osts().is_empty()) {
        let chunk = |offset: u64| offset / component.stripe_size;
        let object = |block: &ByteRange| {
            component
                .stripe_at(block.offset)
                .filter(|_| chunk(block.offset) == chunk(block.end() - 1))
        };
        let reach: HashMap<_, _> = all()
            .filter(|block| !is_zero(block))
            .filter_map(|block| Some((object(&block)?, block.offset)))
            .collect();
        let is_proven = |block: &ByteRange| {
            object(block)
                .and_then(|stripe| reach.get(&stripe))
                .is_some_and(|reach| block.end() <= *reach)
        };
        holes.extend(
            blocks.covering(component.extent(blocks.size())).filter(|block| !is_proven(block)),
        );
    }
    holes
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt as _;

    use super::*;
    use crate::layout::decode::tests::recorded;

    #[test]
    fn in_a_sparse_file_an_object_is_read_only_below_its_last_data() {
        const BLOCK: u64 = 64 << 10;
        let file = tempfile::tempfile().unwrap();
        file.set_len(8 << 20).unwrap();
        // The layout has four stripes of 1 MiB. Only the first has data, in its second round.
        file.write_all_at(b"x", (4 << 20) + 3 * BLOCK).unwrap();
        let holes = ByteRange::merge(possible_holes(
            &recorded("plain-4"),
            &Blocks::of_file(&file, 8 << 20).unwrap(),
        ));
        let readable =
            [ByteRange::between(0, 1 << 20), ByteRange { offset: 4 << 20, length: 3 * BLOCK }];
        assert_eq!(ByteRange::complement(&holes, 8 << 20), readable);
    }
}

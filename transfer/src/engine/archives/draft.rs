//! A file that has been written in a work folder, and how it gets its name.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use restage_base::{ByteRange, IgnoreError};
use restage_lfs_ext::internal::{WriteGuard, check_close, commit, rename_new, sync_mirrors};
use restage_lfs_ext::lustre::{self, Shape, Striping};
use restage_lfs_ext::{BlockHasher, Blocks, Hints, open_regular};

use crate::Location;
use crate::archive::read::Stop;
use crate::engine::finish::{Finish, final_mode, writable};
use crate::engine::holes::Zeros;
use crate::engine::safety::safeguard::{Content, Protection};
use crate::error::{Class, Error, Result};
use crate::progress::event::Storage;

const PIECE: u64 = 1 << 20;
/// No folder gets more drafts than this.
const IN_A_FOLDER: u64 = 10_000;

/// Makes drafts, and names them by their number.
pub(super) struct Drafts {
    prefix: PathBuf,
    striping: Striping,
    count: u64,
}

/// What a draft is to be like.
#[derive(Clone, Copy)]
pub(super) struct Outline {
    pub size: u64,
    pub mode: Option<u32>,
    pub is_sparse: bool,
}

pub(super) struct Draft {
    pub path: PathBuf,
    pub blocks: Blocks,
    pub mode: Option<u32>,
    pub is_sparse: bool,
}

impl Drafts {
    /// The drafts lie in folders whose paths are `prefix` and a number. What is there already is replaced.
    pub(super) fn new(prefix: &Path, striping: Striping) -> Self {
        Self { prefix: prefix.into(), striping, count: 0 }
    }

    /// Writes `content` to a new draft, which errors call `name`.
    pub(super) fn write(
        &mut self,
        name: &Path,
        Outline { size, mode, is_sparse }: Outline,
        content: &mut dyn Read,
    ) -> Result<Draft, Stop> {
        let writing = |error| Stop::Caller(Error::writing(name, &error));
        let mut folder = self.prefix.clone();
        folder.as_mut_os_string().push((self.count / IN_A_FOLDER).to_string());
        if self.count.is_multiple_of(IN_A_FOLDER) {
            fs::remove_dir_all(&folder).ignore_error();
            fs::create_dir(&folder).map_err(writing)?;
        }
        let path = folder.join(self.count.to_string());
        self.count += 1;
        let file = lustre::create(&path, writable(mode), Shape::Asked(self.striping), size)
            .map_err(writing)?;
        let guard = WriteGuard::of(&file, true).map_err(writing)?;
        if is_sparse {
            guard
                .check(&file, ByteRange::between(0, size))
                .and_then(|()| file.set_len(size))
                .map_err(writing)?;
        }
        let zeros = if is_sparse { Zeros::Skipped } else { Zeros::Written };
        let blocks = hash(content, size, |offset, piece| {
            guard
                .check(&file, ByteRange { offset, length: piece.len() as u64 })
                .map_err(writing)?;
            zeros
                .write(&file, offset, &[piece])
                .or_else(|error| guard.check_all(&file).and(Err(error)))
                .map_err(writing)
        })?;
        guard.check_all(&file).and_then(|()| check_close(&file)).map_err(writing)?;
        if guard.is_needed()
            && let Some(reason) = sync_mirrors(&file, &path).map_err(writing)?
        {
            tracing::warn!("{}: {reason}", restage_base::printable(name));
        }
        Ok(Draft { path, blocks, mode, is_sparse })
    }
}

/// Reads `content`, which has `size` bytes, to its end. `keep` gets each piece with its offset.
pub(super) fn hash(
    content: &mut dyn Read,
    size: u64,
    mut keep: impl FnMut(u64, Bytes) -> Result<(), Stop>,
) -> Result<Blocks, Stop> {
    let (hasher, mut offset) = (BlockHasher::new(size), 0);
    loop {
        let mut piece = Vec::with_capacity(size.saturating_sub(offset).min(PIECE) as usize);
        let length = content.take(PIECE).read_to_end(&mut piece)? as u64;
        if length == 0 {
            return Ok(hasher.finish().ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        }
        hasher.update(offset, &piece);
        keep(offset, piece.into())?;
        offset += length;
    }
}

impl Draft {
    /// Gives the reason why the file at `path` stays, if there is one. Fails if the path is reserved for
    /// other content.
    pub(super) fn objection(&self, protection: Protection, path: &Path) -> Result<Option<Error>> {
        let refusal = |reason| Error::new(Class::Destination, Location::local(path), reason);
        match protection {
            Protection::Keep(reason) => Ok(Some(refusal(reason))),
            Protection::Reserved(content, reason)
                if content != Content::File(self.blocks.size(), self.blocks.digest()) =>
            {
                Err(refusal(reason))
            }
            _ => Ok(None),
        }
    }

    /// Gives it all that it is to have as `path`, but not that name. It is durable afterwards only if it
    /// `is_synced`.
    pub(super) fn seal(
        &self,
        path: &Path,
        finish: Finish,
        is_synced: bool,
    ) -> io::Result<(Option<Hints>, Option<Storage>)> {
        let (file, _) = open_regular(&self.path)?;
        let (guard, mode) = (WriteGuard::of(&file, false)?, final_mode(&file, self.mode)?);
        guard.check_all(&file)?;
        let hints = finish.apply(&file, path, &self.blocks, mode, self.is_sparse)?;
        if is_synced {
            commit(&file)?;
        }
        Ok((hints, guard.osts(&file).ok().map(|lustre| Storage { mode, lustre })))
    }

    /// Gives it the name `path`. It replaces another file only if the name `is_taken`.
    pub(super) fn rename(&self, path: &Path, is_taken: bool) -> io::Result<()> {
        if is_taken { fs::rename(&self.path, path) } else { rename_new(&self.path, path) }
    }
}

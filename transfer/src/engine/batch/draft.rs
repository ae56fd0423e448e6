//! Writes one small file, with all that belongs to it, under a name that is not its final one.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use restage_base::ByteRange;
use restage_lfs_ext::internal::{WriteGuard, commit_before_folder, sync_mirrors};
use restage_lfs_ext::lustre::{self, Shape, Striping};
use restage_lfs_ext::{Blocks, HintStore, Hints, temp_sibling};

use serde::{Deserialize, Serialize};

use crate::engine::download::uris_from;
use crate::engine::finish::{Finish, final_mode, writable};
use crate::engine::holes;
use crate::engine::walk::Item;
use crate::progress::event::Storage;
use crate::protocol::Version;

const EXTENSION: &str = "draft";

/// What all files of a transfer have in common.
#[derive(Clone)]
pub(super) struct Style {
    /// Inputs get hints here. Outputs have none.
    pub store: Option<HintStore>,
    pub striping: Striping,
}

/// What has been read of a file.
pub(super) struct Content<'a> {
    pub bytes: &'a [u8],
    pub version: &'a Version,
    /// It came from the source at this index.
    pub source: usize,
}

/// What is known of a finished draft.
#[derive(Serialize, Deserialize)]
pub(crate) struct Written {
    pub hints: Option<Hints>,
    pub storage: Option<Storage>,
}

/// Gives the name of a draft beside `file`.
pub(super) fn name_for(file: &Path) -> PathBuf {
    temp_sibling(file, EXTENSION)
}

pub(super) fn is_draft(temp: &Path) -> bool {
    temp.extension().is_some_and(|extension| extension == EXTENSION)
}

/// Only whoever has locked this name makes or removes drafts in `folder`.
pub(super) fn lock_name(folder: &Path) -> PathBuf {
    folder.join(".restage-drafts")
}

impl Style {
    pub(super) fn create(&self, draft: &Path, item: &Item) -> io::Result<File> {
        lustre::create(draft, writable(item.entry.mode), Shape::Asked(self.striping), item.size())
    }

    /// Fills the new `file`, which is called `draft` and is to become `path`. It is durable afterwards
    /// only if it `is_synced`.
    pub(super) fn fill(
        &self,
        mut file: File,
        [draft, path]: [&Path; 2],
        item: &Item,
        Content { bytes, version, source }: Content<'_>,
        is_synced: bool,
    ) -> io::Result<Written> {
        if holes::has_page_of_zeros(bytes) && holes::is_sparse(&item.sources[source]) {
            return Err(io::Error::other("a sparse file is copied on its own"));
        }
        let size = bytes.len() as u64;
        // Lustre answers this from its cache only until the file is changed.
        let mode = final_mode(&file, item.entry.mode)?;
        // Only local file systems do without a sync of each file, and those lose no OSTs.
        let guard = if is_synced { WriteGuard::of(&file, true)? } else { WriteGuard::default() };
        guard.check(&file, ByteRange::between(0, size))?;
        file.write_all(bytes)?;
        guard.check_all(&file)?;
        if guard.is_needed()
            && let Some(reason) = sync_mirrors(&file, draft)?
        {
            return Err(io::Error::other(reason));
        }
        let storage = guard.osts(&file).ok().map(|lustre| Storage { mode, lustre });
        let finish = match &self.store {
            Some(store) => Finish::Input {
                store: Some(store.clone()),
                sources: uris_from(&item.sources, source),
                validator: version.label(),
            },
            None => Finish::Output(version.mtime),
        };
        let blocks = Blocks::undivided(size, blake3::hash(bytes).into());
        let hints = finish.apply(&file, path, &blocks, mode, false)?;
        if is_synced {
            commit_before_folder(&file)?;
        }
        Ok(Written { hints, storage })
    }
}

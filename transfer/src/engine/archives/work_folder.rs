//! A hidden folder for the drafts of one archive.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use restage_base::blocking;
use restage_lfs_ext::{LockFile, temp_sibling};

use crate::Location;
use crate::error::{Error, Result};
use crate::progress::event::{Event, Observer};

/// It is removed with all in it when this is dropped. After a kill, the next one for the same archive
/// and place removes it.
pub(super) struct WorkFolder {
    path: PathBuf,
    lock_file: LockFile,
}

impl WorkFolder {
    /// Makes it in `place`, once no other process works on `archive` there.
    pub(super) async fn take(
        place: &Path,
        archive: &Location,
        observer: Observer<'_>,
    ) -> Result<Self> {
        let name = place.join(blake3::hash(archive.uri().as_bytes()).to_hex().as_str());
        let mut is_said = false;
        loop {
            let name = name.clone();
            match blocking(move || Self::try_take(&name)).await {
                Ok(Some(folder)) => return Ok(folder),
                Ok(None) if std::mem::replace(&mut is_said, true) => {}
                Ok(None) => observer(Event::Waiting(place)),
                Err(error) => return Err(Error::writing(place, &error)),
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    fn try_take(name: &Path) -> io::Result<Option<Self>> {
        let Some(lock_file) = LockFile::try_take(name)? else { return Ok(None) };
        let path = temp_sibling(name, "archive");
        match fs::remove_dir_all(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => DirBuilder::new().mode(0o700).create(&path)?,
        }
        Ok(Some(Self { path, lock_file }))
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Fails if this process was stopped for so long that another has taken the folder over.
    pub(super) fn confirm(&self) -> io::Result<()> {
        self.lock_file.confirm()
    }

    pub(super) async fn remove(self) {
        blocking(move || drop(self)).await;
    }
}

impl Drop for WorkFolder {
    fn drop(&mut self) {
        // The thread of a transfer that was given up may still add a file or two.
        for _ in 0..3 {
            if self.confirm().is_err() || fs::remove_dir_all(&self.path).is_ok() {
                break;
            }
        }
    }
}

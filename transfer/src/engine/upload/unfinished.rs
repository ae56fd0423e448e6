//! Remembers an upload of a large file until it is whole, so that it can go on after a failure or a kill,
//! and so that what it has left on the server is removed in the end.
//!
//! Each server has a folder below `uploads/unfinished/` in the state folder. A file's record is written
//! before any of its bytes, and only under its lock.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use restage_base::{IgnoreError, blocking, lock};
use restage_lfs_ext::LockFile;
use restage_lfs_ext::internal::jsonl::{self, Writer};
use restage_lfs_ext::stored::{self, Durability, Format};
use serde::{Deserialize, Serialize};

use crate::Location;
use crate::engine::host::Host;
use crate::engine::journal::Origin;
use crate::error::Result;

/// What the server has of the file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Work {
    /// Its first bytes are in this file.
    Draft(Location),
    /// The upload with this id has the parts whose receipts are listed beside the record.
    Parts(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Record {
    destination: Location,
    work: Work,
    /// The bytes are of this version. There is none if a change of the source might not show.
    sent: Option<Origin>,
}

impl Format for Record {
    const VERSION: u32 = 1;
}

/// The right to go on with one destination's upload.
pub(super) struct Unfinished {
    path: PathBuf,
    record: Mutex<Option<Record>>,
    /// There is none if the state folder cannot be written, and then only this process can go on.
    lock_file: Option<LockFile>,
}

/// Gives the folder for the records of `destination`'s server.
pub(super) fn folder_for(state: &Path, destination: &Location) -> PathBuf {
    state
        .join("uploads/unfinished")
        .join(&blake3::hash(destination.server().as_bytes()).to_hex()[..20])
}

/// Gives the name of `destination`'s record.
pub(super) fn name_for(destination: &Location) -> String {
    format!("{}.json", &blake3::hash(destination.uri().as_bytes()).to_hex()[..32])
}

impl Unfinished {
    /// Takes the record at `path`, which need not exist. Gives `None` while another process has it.
    pub(super) fn try_take(path: PathBuf) -> Option<Self> {
        let folder = stored::create_private_folder(path.parent().unwrap_or(&path));
        let lock_file = folder.and_then(|()| LockFile::try_take(&path)).transpose()?.ok();
        let record = lock_file.as_ref().and_then(|_| stored::read(&path).ok()?);
        // Its time tells when somebody last worked on it.
        restage_lfs_ext::touch(&path);
        Some(Self { path, record: Mutex::new(record), lock_file })
    }

    /// Makes one that is kept in memory only, for an upload beside the one that has the record.
    pub(super) fn unrecorded() -> Self {
        Self { path: PathBuf::new(), record: Mutex::default(), lock_file: None }
    }

    /// Gives what the server has, if it is known to be of the version `sent`.
    pub(super) fn work_of(&self, sent: Option<&Origin>) -> Option<Work> {
        let record = lock(&self.record).clone()?;
        (sent.is_some() && record.sent.as_ref() == sent).then_some(record.work)
    }

    pub(super) fn has_work(&self) -> bool {
        lock(&self.record).is_some()
    }

    /// Whether a failure now would leave something to go on with.
    pub(super) fn is_resumable(&self) -> bool {
        lock(&self.record).as_ref().is_some_and(|record| record.sent.is_some())
    }

    pub(super) async fn begin(&self, destination: &Location, work: Work, sent: Option<Origin>) {
        let record = Record { destination: destination.clone(), work, sent };
        *lock(&self.record) = Some(record.clone());
        if self.lock_file.is_some() {
            let path = self.path.clone();
            // Without its record the upload still works, but cannot outlive this process.
            blocking(move || stored::write(&path, &record, Durability::Synced))
                .await
                .ignore_error();
        }
    }

    /// Gives the receipts of the parts that have arrived, by their index.
    pub(super) async fn receipts(&self, id: &str) -> BTreeMap<usize, String> {
        let (path, id) = (receipts_beside(&self.path), id.to_owned());
        blocking(move || {
            let lines =
                jsonl::read::<(String, usize, String)>(path).into_iter().flatten().flatten();
            lines.filter(|line| line.0 == id).map(|(_, index, receipt)| (index, receipt)).collect()
        })
        .await
    }

    /// A receipt that is lost only has its part sent again.
    pub(super) fn add_receipt(&self, id: &str, index: usize, receipt: &str) {
        let add = || -> io::Result<()> {
            let mut lines = Writer::extend(&receipts_beside(&self.path))?;
            lines.add(&(id, index, receipt))?;
            lines.flush()
        };
        if self.lock_file.is_some() {
            add().ignore_error();
        }
    }

    /// Removes what `target` has of the upload, and then the record. Fails only for a reason that may pass.
    pub(super) async fn discard(&self, target: &Host) -> Result<()> {
        let Some(Record { destination, work, .. }) = lock(&self.record).clone() else {
            return Ok(());
        };
        let removed = match (&work, target.endpoint.multipart()) {
            (Work::Parts(id), Some(parts)) => parts.abort(&destination, id).await,
            (Work::Draft(draft), _) => target.endpoint.remove(draft).await,
            _ => Ok(()),
        };
        match removed {
            Err(error) if error.may_pass() => return Err(error),
            _ => self.forget().await,
        }
        Ok(())
    }

    /// Removes the record of an upload that is whole.
    pub(super) async fn forget(&self) {
        if lock(&self.record).take().is_some() && self.lock_file.is_some() {
            let paths = [receipts_beside(&self.path), self.path.clone()];
            blocking(move || paths.iter().for_each(|path| fs::remove_file(path).ignore_error()))
                .await;
        }
    }
}

fn receipts_beside(record: &Path) -> PathBuf {
    record.with_extension("parts")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_record_of_version_1_opens() {
        let frozen =
            Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/frozen/4/unfinished.json");
        let record: Record = stored::read(&frozen).unwrap().unwrap();
        let sent = record.sent.clone();
        let unfinished = Unfinished { path: frozen, record: Some(record).into(), lock_file: None };
        assert_eq!(unfinished.work_of(sent.as_ref()), Some(Work::Parts("id".into())));
        assert_eq!(unfinished.work_of(None), None);
        assert_eq!(unfinished.receipts("id").await, [(1, "tag".into())].into());
    }
}

//! Removes the drafts that uploads have left on a server.
//!
//! A small file's draft has its transfer's tag in its name, and the transfer lists its folders in
//! `TAG.folders` among the server's [records](super::unfinished). If the transfer is killed, the next
//! one to that server finds the list unlocked, and clears those folders of that tag.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use restage_base::{IgnoreError, blocking, lock};
use restage_lfs_ext::internal::jsonl::{self, Writer};
use restage_lfs_ext::{FileStat, LockFile, stored};
use serde::{Deserialize, Serialize};

use super::unfinished::{Unfinished, folder_for, name_for};
use crate::Location;
use crate::engine::host::Host;
use crate::error::Result;
use crate::protocol::is_draft_of;

/// An upload that nobody has gone on with for this long is given up.
const KEPT: Duration = Duration::from_secs(7 * 86_400);
const FOLDERS_AT_ONCE: usize = 8;

/// What one file's upload needs to know of its transfer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Drafting {
    pub tag: String,
    /// An earlier upload to its destination has not finished.
    pub has_record: bool,
}

/// Follows the drafts of one transfer.
#[derive(Default)]
pub(crate) struct Litter {
    tag: String,
    /// The server's records are in this folder. There is none if the destination is on this host.
    folder: Option<PathBuf>,
    /// These were there at the start.
    records: HashSet<OsString>,
    list: Mutex<Option<(Writer, LockFile)>>,
    /// A try has broken off, so that its draft may have stayed.
    is_likely: AtomicBool,
}

impl Litter {
    pub(crate) async fn begin(state: &Path, destination: &Location, target: &Host) -> Self {
        if destination.scheme() == "file" {
            return Self::default();
        }
        let tag = format!("{:016x}", RandomState::new().hash_one(std::process::id()));
        let (folder, has_drafts) =
            (folder_for(state, destination), target.endpoint.capabilities().has_drafts);
        blocking(move || {
            let records = fs::read_dir(&folder).into_iter().flatten().flatten();
            let records = records.map(|entry| entry.file_name()).collect();
            let open = || {
                stored::create_private_folder(&folder).ok()?;
                let lock_file = LockFile::try_take(&list_of(&folder, &tag)).ok()??;
                Some((Writer::extend(&list_of(&folder, &tag)).ok()?, lock_file))
            };
            let list = Mutex::new(has_drafts.then(open).flatten());
            Self { tag, folder: Some(folder), records, list, is_likely: false.into() }
        })
        .await
    }

    /// Notes that `folder` is about to get drafts.
    pub(crate) fn add_folder(&self, folder: &Location) {
        if let Some((list, _)) = &mut *lock(&self.list) {
            list.add(folder).and_then(|()| list.flush()).ignore_error();
        }
    }

    pub(crate) fn drafting(&self, to: &Location) -> Drafting {
        let has_record =
            !self.records.is_empty() && self.records.contains(&OsString::from(name_for(to)));
        Drafting { tag: self.tag.clone(), has_record }
    }

    pub(crate) fn suspect(&self) {
        self.is_likely.store(true, Relaxed);
    }

    /// Removes this transfer's drafts and those of killed ones, and gives up uploads that are too old.
    /// What the server does not allow now is left to the next transfer.
    pub(crate) async fn clear(&self, target: &Host, has_failed: bool) {
        let Some(folder) = &self.folder else { return };
        let own = lock(&self.list).take();
        if let Some((_, lock_file)) = own {
            let (list, is_likely) = (list_of(folder, &self.tag), self.is_likely.load(Relaxed));
            if !is_likely || (!target.is_given_up() && sweep(&list, target).await.is_ok()) {
                blocking(move || (fs::remove_file(list).ignore_error(), drop(lock_file))).await;
            }
        }
        // A server that has just failed is not troubled with other transfers' leavings.
        for path in self.records.iter().filter(|_| !has_failed).map(|name| folder.join(name)) {
            let owned = path.clone();
            match path.extension().and_then(|extension| extension.to_str()) {
                Some("folders") => {
                    if let Ok(Some(_lock)) = blocking(move || LockFile::try_take(&owned)).await
                        && sweep(&path, target).await.is_ok()
                    {
                        fs::remove_file(path).ignore_error();
                    }
                }
                Some("json") => {
                    let is_old = |path: &Path| {
                        FileStat::of(path).is_ok_and(|record| record.mtime.age() > KEPT)
                    };
                    let take =
                        move || is_old(&owned).then(|| Unfinished::try_take(owned)).flatten();
                    if let Some(unfinished) = blocking(take).await {
                        target.once(unfinished.discard(target)).await.ignore_error();
                    }
                }
                _ => {}
            }
        }
    }
}

fn list_of(folder: &Path, tag: &str) -> PathBuf {
    folder.join(format!("{tag}.folders"))
}

fn folders_in(list: PathBuf) -> Vec<Location> {
    jsonl::read(list).into_iter().flatten().flatten().collect()
}

/// Removes the drafts that have the tag of `list` from its folders. Fails only for a reason that may pass.
async fn sweep(list: &Path, target: &Host) -> Result<()> {
    let (tag, owned) = (list.file_stem().unwrap_or_default().to_string_lossy(), list.to_owned());
    let clear = async |folder: Location| {
        for (name, _) in target.once(target.endpoint.list(&folder)).await? {
            if is_draft_of(&name, &tag) && crate::location::is_name(&name) {
                target.once(target.endpoint.remove(&folder.join(name.as_ref()))).await?;
            }
        }
        Ok(())
    };
    let tolerate = |cleared: Result<()>| {
        cleared.or_else(|error| if error.may_pass() { Err(error) } else { Ok(()) })
    };
    let folders = futures::stream::iter(blocking(move || folders_in(owned)).await);
    folders.map(clear).buffer_unordered(FOLDERS_AT_ONCE).map(tolerate).try_collect().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_version_1_opens() {
        let frozen = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/frozen/4/drafts.folders");
        assert_eq!(folders_in(frozen), ["sftp://host/results".parse().unwrap()]);
    }
}

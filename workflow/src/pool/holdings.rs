//! The items that a worker has in its node's cache. Each file is a replica there, and so is the
//! manifest, so a label is all that is needed to get an item from a peer and to verify it.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use restage_base::{blocking, lock};
use restage_lfs_ext::{Digest, FileStat};
use restage_nodes::Store;

use super::message::Wanted;
use crate::task::manifest::{DATA, Entry, MANIFEST, Manifest};
use crate::task::sandbox::{InputSource, JobOutput};
use crate::task::spec::{ContentId, Folders, ItemRef};

/// Its replicas are released when the last task that uses it ends.
pub(super) struct Held {
    pub item: ItemRef,
    pub label: ContentId,
    manifest: Manifest,
    store: Arc<Store>,
    replicas: Vec<Digest>,
    is_spoiled: AtomicBool,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.replicas.iter().for_each(|digest| self.store.release(*digest));
    }
}

impl InputSource for Held {
    fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    fn find(&self, file: &Entry) -> PathBuf {
        self.store.path(file.digest)
    }

    fn folder(&self) -> Option<&Path> {
        None
    }

    /// Other items may have the same replica, and find it missing from now on.
    fn spoil(&self, path: &Path) {
        self.is_spoiled.store(true, Relaxed);
        let files = self.manifest.files.iter().filter(|file| self.find(file) == path);
        files.for_each(|file| self.store.invalidate(file.digest));
    }
}

pub(super) enum Provenance {
    Cache,
    Peer,
    Scratch,
}

impl Held {
    fn new(store: &Arc<Store>, item: ItemRef, label: ContentId) -> Self {
        Self {
            item,
            label,
            manifest: Manifest::default(),
            store: store.clone(),
            replicas: Vec::new(),
            is_spoiled: false.into(),
        }
    }

    fn is_whole(&self) -> bool {
        let is_there = |file: &Entry| {
            FileStat::of(&self.find(file)).is_ok_and(|status| status.size == file.size)
        };
        !self.is_spoiled.load(Relaxed) && self.manifest.files.iter().all(is_there)
    }

    pub(super) fn save(&self, folder: &Path) -> io::Result<()> {
        self.manifest.save(folder, &|file| self.find(file)).map(drop)
    }

    /// Gets each file from the node's cache, else from a peer, else from scratch, where it has the
    /// path that is given. `None` if one is nowhere.
    async fn gather(
        mut self,
        files: Vec<(Digest, u64, PathBuf)>,
        wanted: &Wanted,
        folders: &Folders,
    ) -> io::Result<Option<(Self, Provenance)>> {
        let mut missing: HashMap<_, _> =
            files.into_iter().map(|(digest, size, path)| (digest, (size, path))).collect();
        let mut provenance = Provenance::Cache;
        (self, missing) = blocking(move || {
            let found = missing.extract_if(|digest, (size, _)| self.store.pin(*digest, *size));
            let found: Vec<_> = found.map(|pair| pair.0).collect();
            self.replicas.extend(found);
            (self, missing)
        })
        .await;
        for peer in &wanted.peers {
            let mut left: Vec<_> =
                missing.iter().map(|(digest, (size, _))| (*digest, *size)).collect();
            provenance = if left.is_empty() { break } else { Provenance::Peer };
            let fetched = self.store.fetch(&mut left, *peer).await;
            let left: HashMap<_, _> = left.into_iter().collect();
            self.replicas.extend(
                missing.extract_if(|digest, _| !left.contains_key(digest)).map(|pair| pair.0),
            );
            fetched?;
        }
        if missing.is_empty() {
            return Ok(Some((self, provenance)));
        }
        let copies = [folders.item(&wanted.item.name), folders.replica(&wanted.item.name)];
        blocking(move || {
            for (digest, (size, path)) in missing {
                let mut tries =
                    copies.iter().map(|copy| self.store.import(&copy.join(&path), digest, size));
                match tries.find(|tried| tried.as_ref().err().is_none_or(is_local_trouble)) {
                    Some(imported) => imported?,
                    None => return Ok(None),
                }
                self.replicas.push(digest);
            }
            Ok(Some((self, Provenance::Scratch)))
        })
        .await
    }
}

/// Gives each file's digest, size, and path in the item's folder.
fn contents(manifest: &Manifest) -> impl Iterator<Item = (Digest, u64, PathBuf)> {
    manifest.files.iter().map(|file| (file.digest, file.size, Path::new(DATA).join(&file.path)))
}

fn is_local_trouble(error: &io::Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem)
}

pub(super) struct CachedItems {
    pub store: Arc<Store>,
    items: Mutex<HashMap<usize, Arc<Held>>>,
    /// These locks keep two tasks from fetching one item.
    turns: [tokio::sync::Mutex<()>; 64],
}

impl CachedItems {
    pub(super) fn new(store: Arc<Store>) -> Self {
        Self { store, items: Mutex::default(), turns: std::array::from_fn(|_| Default::default()) }
    }

    pub(super) fn all(&self) -> Vec<Arc<Held>> {
        lock(&self.items).values().cloned().collect()
    }

    pub(super) fn get(&self, item: usize) -> Option<Arc<Held>> {
        lock(&self.items).get(&item).filter(|held| !held.is_spoiled.load(Relaxed)).cloned()
    }

    pub(super) fn remove(&self, item: usize) -> Option<Arc<Held>> {
        lock(&self.items).remove(&item)
    }

    fn add(&self, held: Held) -> Arc<Held> {
        held.manifest.files.iter().for_each(|file| self.store.set_mtime(file.digest, file.mtime));
        let held = Arc::new(held);
        lock(&self.items).insert(held.item.id, held.clone());
        held
    }

    /// Gives `None` if no whole copy is to be had.
    pub(super) async fn obtain(
        &self,
        wanted: &Wanted,
        folders: &Folders,
    ) -> io::Result<Option<(Arc<Held>, Provenance)>> {
        let (Wanted { item, label, .. }, _turn) =
            (wanted, self.turns[wanted.item.id % self.turns.len()].lock().await);
        if let Some(held) = self.get(item.id).filter(|held| held.label == *label && held.is_whole())
        {
            return Ok(Some((held, Provenance::Cache)));
        }
        self.remove(item.id);
        let list = vec![(label.manifest, label.length, MANIFEST.into())];
        let Some((mut held, _)) =
            Held::new(&self.store, item.clone(), *label).gather(list, wanted, folders).await?
        else {
            return Ok(None);
        };
        held.manifest = Manifest::read(&self.store.path(label.manifest))?.0;
        let files = contents(&held.manifest).collect();
        Ok(held
            .gather(files, wanted, folders)
            .await?
            .map(|(held, provenance)| (self.add(held), provenance)))
    }

    /// Moves what a job has written into the cache.
    pub(super) fn keep(&self, item: &ItemRef, job_output: JobOutput) -> io::Result<ContentId> {
        let (text, label) = job_output.manifest.encode()?;
        let mut held = Held::new(&self.store, item.clone(), label);
        restage_lfs_ext::internal::write_file(&job_output.folder.join(MANIFEST), &text)?;
        let files = contents(&job_output.manifest);
        for (digest, size, path) in files.chain([(label.manifest, label.length, MANIFEST.into())]) {
            self.store.insert(&job_output.folder.join(path), digest, size)?;
            held.replicas.push(digest);
        }
        held.manifest = job_output.manifest;
        self.add(held);
        Ok(label)
    }
}

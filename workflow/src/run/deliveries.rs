//! Where each extraction puts its files. It is written down before the first of them is sent.
//!
//! So two extracts cannot land on one path, a result that has gone is noticed, and a volume that was
//! extracted whole can be put together again without its jobs.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use futures::StreamExt;
use restage_base::{OsText, blocking, printable};
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_lfs_ext::{Digest, FileStat, real_path};
use restage_transfer::{Engine, Location};
use serde::{Deserialize, Serialize};

use crate::graph::Workflow;
use crate::hash::Hash;
use crate::task::manifest::{DATA, Entry, MANIFEST, Manifest, digest_of, has_item};
use crate::task::spec::Folders;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Delivery {
    /// Of two deliveries to one path, that with the higher number came later.
    pub serial: u64,
    pub files: Vec<Landing>,
    /// The volume's manifest is kept if each of its files lands on this host.
    manifest: Option<Manifest>,
}

impl Format for Delivery {
    const VERSION: u32 = 1;
    /// It lists a whole volume, and only its own workflow reads it.
    const LARGEST: u64 = u64::MAX;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Landing {
    /// This is the same for two spellings of one place.
    pub place: Hash,
    /// A URL with a query is not kept, as that may be a secret.
    pub to: Option<Location>,
    /// It has this path in the volume. An archive has none.
    pub from: Option<OsText>,
    /// This is the digest of the file, or of the link's target.
    pub digest: Option<Digest>,
}

impl Landing {
    pub(super) fn shown(&self) -> String {
        self.to.as_ref().map_or("one URL".into(), Location::to_string)
    }

    /// Whether one may take the other's place, and nothing is lost.
    fn is_like(&self, digest: Option<Digest>) -> bool {
        self.digest.is_some() && self.digest == digest
    }
}

fn folder(record: &Path) -> PathBuf {
    record.join("deliveries")
}

fn file(record: &Path, volume: &str) -> PathBuf {
    folder(record).join(format!("{volume}.json"))
}

/// `real_folders` remembers where each local folder is without links.
fn place(to: &Location, real_folders: &mut HashMap<PathBuf, PathBuf>) -> Hash {
    let Some(path) = to.local_path() else { return Hash::of([to.uri()]) };
    let above = path.parent().unwrap_or(&path);
    let real = real_folders.entry(above.into()).or_insert_with(|| {
        let known = |part: &Path| Some(real_path(part).ok()?.join(above.strip_prefix(part).ok()?));
        above.ancestors().find_map(known).unwrap_or_default().components().collect()
    });
    Hash::of([real.join(path.file_name().unwrap_or_default()).as_os_str().as_encoded_bytes()])
}

impl Delivery {
    /// Works out where the extracts of `item` would land. One that cannot be listed is left out, as its
    /// copy will fail for the same reason. It comes with the volume's earlier delivery.
    pub(super) async fn survey(
        engine: &Engine,
        workflow: &Workflow,
        folders: &Folders,
        item: usize,
    ) -> (Self, Self) {
        let name = workflow.item_name(item);
        let own = folders.item(&name);
        let stored = if has_item(&own) { own } else { folders.replica(&name) };
        let (data, mut landings) = (stored.join(DATA), Vec::new());
        let (path, owned) = (file(&folders.record, &workflow.volume_of(item).name), data.clone());
        let earlier = blocking(move || {
            let earlier: Self = stored::read(&path).ok().flatten().unwrap_or_default();
            super::succession::remove_outdated_links(&earlier, &owned);
            earlier
        })
        .await;
        for extract in &workflow.volume_of(item).extracts {
            if let Ok(transfer) = extract.transfer(&data, &folders.home) {
                landings.extend(Box::pin(engine.landings(&transfer)).await.unwrap_or_default());
            }
        }
        (blocking(move || Self::of(&stored, landings)).await, earlier)
    }

    fn of(stored: &Path, landings: Vec<(Location, Option<Location>)>) -> Self {
        let manifest =
            Manifest::read(&stored.join(MANIFEST)).map(|read| read.0).unwrap_or_default();
        let files = manifest.files.iter().map(|file| (&*file.path, file.digest));
        let links = manifest.links.iter().map(|(path, target)| {
            (Path::new(&path.0), blake3::hash(target.0.as_encoded_bytes()).into())
        });
        let (digests, data): (HashMap<_, _>, _) = (files.chain(links).collect(), stored.join(DATA));
        let mut real_folders = HashMap::new();
        let landing = |(to, from): (Location, Option<Location>)| {
            let from =
                from.and_then(|from| Some(from.local_path()?.strip_prefix(&data).ok()?.to_owned()));
            Landing {
                place: place(&to, &mut real_folders),
                digest: from.as_deref().and_then(|path| digests.get(path).copied()),
                from: from.map(|path| OsText(path.into())),
                to: Some(to).filter(|to| !to.uri().contains('?')),
            }
        };
        let mut delivery =
            Self { files: landings.into_iter().map(landing).collect(), ..Self::default() };
        let here = delivery.local_copies();
        let is_whole = manifest.files.iter().all(|file| here.contains_key(&file.path));
        delivery.manifest = is_whole.then_some(manifest);
        delivery
    }

    /// Gives for each path in the volume where a copy of it lands on this host.
    fn local_copies(&self) -> HashMap<PathBuf, PathBuf> {
        let copy =
            |file: &Landing| Some((file.from.clone()?.0.into(), file.to.as_ref()?.local_path()?));
        self.files.iter().filter_map(copy).collect()
    }

    pub(super) fn write(&self, record: &Path, volume: &str) -> io::Result<()> {
        stored::create_private_folder(&folder(record))?;
        stored::write(&file(record, volume), self, Durability::Cached)
    }

    /// Gives the last delivery of each volume that has ever had one, by the volume's name.
    pub(super) fn read_all(record: &Path) -> io::Result<HashMap<String, Self>> {
        let mut all = HashMap::new();
        for entry in std::fs::read_dir(folder(record)).into_iter().flatten() {
            let path = entry?.path();
            let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".json"));
            let Some(name) = name.filter(|name| !name.starts_with('.')) else { continue };
            match stored::read(&path) {
                // A crash of the host has emptied it, and nothing is known of that delivery.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
                delivery => all.extend(delivery?.map(|delivery| (name.to_owned(), delivery))),
            }
        }
        Ok(all)
    }

    /// Gives a file that is no longer there. It fails if none is known to be gone, and one cannot be checked.
    pub(super) async fn find_missing(&self, engine: &Engine) -> Result<Option<String>, String> {
        let places = futures::stream::iter(self.files.iter().filter_map(|file| file.to.as_ref()));
        let mut looks = places.map(async |to| (to, engine.exists(to).await)).buffered(32);
        while let Some((to, exists)) = looks.next().await {
            if !exists.map_err(|error| error.to_string())? {
                return Ok(Some(to.to_string()));
            }
        }
        Ok(None)
    }

    /// Whether all of the volume with this `content` is still at its destinations. It reads the files,
    /// and with `into` it makes a copy of the volume there.
    pub(super) fn restore(&self, content: Hash, into: Option<&Path>) -> bool {
        let Some(manifest) =
            self.manifest.as_ref().filter(|manifest| manifest.content() == content)
        else {
            return false;
        };
        let copies = self.local_copies();
        let is_intact = |find: &dyn Fn(&Path) -> PathBuf| {
            manifest.files.iter().all(|file| {
                let path = find(&file.path);
                FileStat::of(&path).is_ok_and(|now| now.size == file.size)
                    && digest_of(&path).is_ok_and(|digest| digest == file.digest)
            })
        };
        let delivered = |path: &Path| copies.get(path).cloned().unwrap_or_default();
        let Some(folder) = into else { return is_intact(&delivered) };
        let has_size = |file: &Entry| {
            FileStat::of(&delivered(&file.path)).is_ok_and(|now| now.size == file.size)
        };
        manifest.files.iter().all(has_size)
            && manifest
                .save_if(folder, &|file| delivered(&file.path), &|data| {
                    is_intact(&|path| data.join(path))
                })
                .is_ok()
    }
}

/// Gives for each volume one of its files whose place a later delivery has taken.
pub(super) fn overwritten(all: &HashMap<String, Delivery>) -> HashMap<&str, String> {
    let mut by_age: Vec<_> = all.iter().collect();
    by_age.sort_by_key(|(_, delivery)| std::cmp::Reverse(delivery.serial));
    let (mut latest, mut found) = (HashMap::new(), HashMap::new());
    for (volume, delivery) in by_age {
        for file in &delivery.files {
            let (owner, digest) = *latest.entry(file.place).or_insert((volume, file.digest));
            if owner != volume && !file.is_like(digest) {
                found.insert(volume.as_str(), file.shown());
            }
        }
    }
    found
}

/// Each path that an extraction of this workflow has taken, with that task and what it puts there.
#[derive(Default)]
pub(super) struct Claims(HashMap<Hash, (usize, Option<Digest>)>);

impl Claims {
    pub(super) fn add(&mut self, task: usize, delivery: &Delivery) {
        self.0.extend(delivery.files.iter().map(|file| (file.place, (task, file.digest))));
    }

    /// Fails with the reason if a file of `task` would take the place of another result.
    pub(super) fn check(
        &self,
        workflow: &Workflow,
        task: usize,
        delivery: &Delivery,
    ) -> Result<(), String> {
        let mut own = HashMap::new();
        for file in &delivery.files {
            let twin = own
                .insert(file.place, file)
                .filter(|twin| file.from.is_none() || twin.from != file.from);
            let other = self.0.get(&file.place).copied().filter(|(other, _)| *other != task);
            let rivals = other.into_iter().chain(twin.map(|twin| (task, twin.digest)));
            if let Some((other, _)) = rivals.into_iter().find(|(_, digest)| !file.is_like(*digest))
            {
                let name =
                    file.from.as_ref().map_or("its archive".into(), |path| printable(&path.0));
                return Err(format!(
                    "{name} would land on {}, where {} puts something else; \
                     give each its own destination, and run the same command again",
                    file.shown(),
                    if other == task {
                        "another of its extracts"
                    } else {
                        &workflow.tasks[other].name
                    }
                ));
            }
        }
        Ok(())
    }
}

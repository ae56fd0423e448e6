//! One user's replicas on one node, shared by all of that user's processes there.
//!
//! ```text
//! objects/DIGEST   a verified replica, read-only
//! objects/DIGEST.KEY   a second name of a file at a broadcast's destination (see `shared`)
//! sources/KEY      a link that names the digest of one version of one source
//! uses/DIGEST      as long as the number of later uses, and as old as the last
//! leases/NAME/     one process's temporary files, its reserved room, and a hard link to each object in use
//! ```
//!
//! An object is in use exactly if it has a second name. Nothing is synced, as an object is verified
//! each time that it is taken up.

pub(crate) mod capacity;
mod shared;
#[cfg(test)]
mod tests;

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use restage_base::{IgnoreError, printable};
use restage_lfs_ext::internal::is_private_folder;
use restage_lfs_ext::internal::{create_file, open_to_append};
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_lfs_ext::{Blocks, Digest, FileKind, FileStat, open_regular, user_name};
use serde::{Deserialize, Serialize};

pub use self::capacity::remove_tree;
use crate::Settings;
use crate::eviction::{Eviction, Usage};
use crate::net::address::for_node;

/// `format.json`
#[derive(Serialize, Deserialize)]
struct Marker {}

impl Format for Marker {
    const VERSION: u32 = 1;
}

pub(crate) struct Cache {
    folder: PathBuf,
    limit: u64,
    eviction: Eviction,
    lease: PathBuf,
    /// The lease's `reserved`: locked while this process lives, and as long as the room that it has.
    reserved: File,
    /// What of that room is not promised to a temporary file.
    spare: Mutex<u64>,
    temps: AtomicU64,
}

impl Cache {
    pub(crate) fn open(settings: &Settings, node: &str) -> io::Result<Self> {
        let uid = rustix::process::geteuid().as_raw();
        let own = for_node(&settings.folder, node).join(format!("restage-{}", user_name(uid)));
        stored::create_private_folder(&own)?;
        // Anyone can make a folder there first.
        if !is_private_folder(&FileStat::of(&own)?, uid) {
            return Err(io::Error::other(format!("{} is not this user's alone", printable(own))));
        }
        let folder = own.join(node.replace('/', "_"));
        for part in ["objects", "sources", "uses", "leases"] {
            stored::create_private_folder(&folder.join(part))?;
        }
        let _lock = lock_folder(&folder)?;
        if stored::read::<Marker>(&folder.join("format.json"))?.is_none() {
            stored::write(&folder.join("format.json"), &Marker {}, Durability::Synced)?;
        }
        capacity::reserved_by_the_living(&folder);
        let lease = tempfile::Builder::new().prefix("").tempdir_in(folder.join("leases"))?.keep();
        let reserved = create_file(&lease.join("reserved"), 0o666, u64::MAX)?;
        reserved.lock()?;
        let (limit, eviction) = (settings.cache_size.0, settings.eviction);
        Ok(Self { folder, limit, eviction, lease, reserved, spare: 0.into(), temps: 0.into() })
    }

    /// Gives a folder for whatever else this process keeps on the node. It goes with the lease.
    pub(crate) fn lease(&self) -> &Path {
        &self.lease
    }

    fn object(&self, digest: Digest) -> PathBuf {
        self.folder.join("objects").join(digest.to_hex())
    }

    /// Tells where this process has an object that it uses.
    pub(crate) fn pin_path(&self, digest: Digest) -> PathBuf {
        self.lease.join(digest.to_hex())
    }

    pub(crate) fn temp(&self) -> PathBuf {
        self.lease.join(format!("draft-{}", self.temps.fetch_add(1, Relaxed)))
    }

    /// Arranges that a temporary file elsewhere is removed if this process is killed.
    pub(crate) fn answer_for(&self, temp: &Path) {
        symlink(temp, self.temp()).ignore_error();
    }

    pub(crate) fn digest_of(&self, key: &str) -> Option<Digest> {
        let name = fs::read_link(self.folder.join("sources").join(key)).ok()?;
        Some(blake3::Hash::from_hex(name.to_str()?).ok()?.into())
    }

    /// Takes an object into use, if it is there and whole.
    pub(crate) fn pin(&self, digest: Digest, size: u64) -> Option<PathBuf> {
        let (object, pin) = (self.object(digest), self.pin_path(digest));
        match fs::hard_link(&object, &pin) {
            Err(_) if FileKind::of(&pin).is_some() => return Some(pin),
            linked => linked.ok()?,
        }
        let read =
            open_regular(&pin).and_then(|(file, status)| Blocks::of_file(&file, status.size));
        if !read.is_ok_and(|found| (found.digest(), found.size()) == (digest, size)) {
            self.invalidate(digest);
            return None;
        }
        let uses = self.folder.join("uses").join(digest.to_hex());
        open_to_append(&uses).map(|mut f| f.write(b".")).ignore_error();
        Some(pin)
    }

    pub(crate) fn invalidate(&self, digest: Digest) {
        [self.object(digest), self.pin_path(digest)]
            .map(fs::remove_file)
            .into_iter()
            .for_each(|result| result.ignore_error());
    }

    /// Makes a verified temporary file, for which there is room, an object in use.
    pub(crate) fn publish(
        &self,
        temp: &Path,
        digest: Digest,
        size: u64,
        key: Option<&str>,
    ) -> io::Result<PathBuf> {
        let pin = self.pin_path(digest);
        fs::set_permissions(temp, Permissions::from_mode(0o444))?;
        match fs::hard_link(temp, &pin) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => self.give_back(size),
            linked => {
                linked.and_then(|()| fs::rename(temp, self.object(digest)))?;
                self.spend(size);
            }
        }
        self.note_source(key, digest);
        Ok(pin)
    }

    fn note_source(&self, key: Option<&str>, digest: Digest) {
        if let Some(link) = key.map(|key| self.folder.join("sources").join(key)) {
            fs::remove_file(&link).ignore_error();
            symlink(digest.to_hex(), link).ignore_error();
        }
    }

    /// Ends the use of an object, and removes it unless another process has it too.
    pub(crate) fn discard(&self, digest: Digest) {
        let (object, pin) = (self.object(digest), self.pin_path(digest));
        fs::remove_file(pin).ignore_error();
        if let Ok(FileStat { links: 1, size, .. }) = FileStat::of(&object) {
            self.inherit(size);
            [object, self.folder.join("uses").join(digest.to_hex())]
                .map(fs::remove_file)
                .into_iter()
                .for_each(|result| result.ignore_error());
        }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        capacity::remove_lease(&self.lease);
    }
}

/// The disk is the node's own, so `flock` can be trusted. Ends when dropped.
fn lock_folder(folder: &Path) -> io::Result<File> {
    let file = File::open(folder)?;
    file.lock().map(|()| file)
}

//! The shared cache: one copy of each version of a source, for any number of jobs on any host.
//!
//! | Folder | Holds |
//! | --- | --- |
//! | `objects/` | The content, read-only, named by digest and size |
//! | `sources/` | Which object each version of a source is. The file's time is that of its last use |
//! | `incoming/` | Unfinished fetches |
//! | `rooms/` | Space that fetches have reserved |
//! | `pins/` | The sources that runs need |
//!
//! An object is checked against its digest whenever it is used, so nothing here needs trusting.

pub(crate) mod capacity;
pub(crate) mod eviction;
pub(crate) mod pins;
pub(crate) mod prune;

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};

use chrono::{DateTime, Utc};
use restage_base::{IgnoreError, Size, printable};
use restage_lfs_ext::stored::{self, Format};
use restage_lfs_ext::{Digest, FileKind, FileStat, open_regular, touch, user_folder};
use serde::{Deserialize, Serialize};

pub use self::eviction::{EvictionCandidate, evict};
pub use self::prune::{Cached, Pruning};
use crate::{Location, Transfer};

const SUBFOLDERS: [&str; 5] = ["objects", "sources", "incoming", "rooms", "pins"];

/// The `cache` section of the configuration.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CacheSettings {
    /// Whether sources on other hosts are cached without `cache=yes`.
    pub default: bool,
    /// Holds one cache for each user and each group.
    pub folder: Option<PathBuf>,
    /// The group whose cache is used instead of the user's own.
    pub group: Option<String>,
    /// The cache holds at most this much.
    pub limit: Size,
    /// Whether jobs get read-only hard links.
    pub links: bool,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self { default: false, folder: None, group: None, limit: Size(20 << 30), links: false }
    }
}

/// One copy of each version of a source, for many jobs on many hosts.
pub struct Cache {
    settings: CacheSettings,
    state: PathBuf,
    folder: OnceLock<Result<PathBuf, String>>,
    created: OnceLock<Result<(), String>>,
    spare: Mutex<Option<capacity::Unused>>,
}

/// A record names the content of one version of one source.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    /// It holds no secret.
    pub source: Location,
    pub size: u64,
    pub digest: Digest,
    pub fetched: DateTime<Utc>,
    /// What the file's hints record of the source's version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
}

impl Format for Record {
    const VERSION: u32 = 1;
}

/// Once it is open, an eviction cannot take it away.
pub(crate) struct Object {
    pub file: File,
    pub path: PathBuf,
    pub size: u64,
    pub digest: Digest,
}

impl Cache {
    /// Touches no file yet.
    pub(crate) fn new(settings: CacheSettings, state_folder: &Path) -> Self {
        let (folder, created, spare) = Default::default();
        Self { settings, state: state_folder.into(), folder, created, spare }
    }

    /// Gives the settings with which it was made.
    pub fn settings(&self) -> &CacheSettings {
        &self.settings
    }

    /// Gives the cache's folder, which need not exist. Fails if someone else has made it.
    pub fn folder(&self) -> io::Result<&Path> {
        let find = || match (&self.settings.folder, &self.settings.group) {
            (None, None) => Ok(self.state.join("cache")),
            (None, Some(_)) => Err(io::Error::other("cache.group needs cache.folder")),
            (Some(parent), None) => user_folder(parent, rustix::process::geteuid().as_raw()),
            (Some(parent), Some(group)) => group_folder(parent, group),
        };
        let folder = self.folder.get_or_init(|| find().map_err(|error| error.to_string()));
        folder.as_deref().map_err(|reason| io::Error::other(reason.clone()))
    }

    /// Whether a stage-in of `transfer` goes through the cache.
    pub fn serves(&self, transfer: &Transfer) -> bool {
        let by_default = self.settings.default && transfer.source.local_path().is_none();
        transfer.cache.unwrap_or(by_default) && transfer.destination.local_path().is_some()
    }

    /// Whether what it delivers into `folder` takes no room of its own, as a link or a clone.
    pub fn shares_storage_with(&self, folder: &Path) -> bool {
        let device = |path: &Path| FileStat::of_target(path).map(|status| status.device);
        let probe = || {
            let incoming = self.create()?.join("incoming");
            let flags = rustix::fs::OFlags::TMPFILE | rustix::fs::OFlags::RDWR;
            let nameless = || rustix::fs::open(&incoming, flags, 0o600.into());
            if device(&incoming)? != device(folder)? {
                return Err(ErrorKind::CrossesDevices.into());
            } else if !self.may_link() {
                rustix::fs::ioctl_ficlone(nameless()?, nameless()?)?;
            }
            io::Result::Ok(())
        };
        probe().is_ok()
    }

    /// Opens the object that has this content, if there is one.
    pub fn location_of(&self, digest: Digest, size: u64) -> Option<Location> {
        self.open(digest, size).ok().map(|object| Location::local(&object.path))
    }

    /// Permissions do not stop root from writing, nor a group's members from changing them.
    pub(crate) fn may_link(&self) -> bool {
        self.settings.links && !self.is_shared() && !rustix::process::geteuid().is_root()
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.settings.group.is_some()
    }

    pub(crate) fn create(&self) -> io::Result<&Path> {
        let folder = self.folder()?;
        let create = || {
            let Some(group) = &self.settings.group else {
                return SUBFOLDERS
                    .iter()
                    .try_for_each(|name| stored::create_private_folder(&folder.join(name)));
            };
            create_for_group(folder, group_id(group)?)
        };
        let created = self.created.get_or_init(|| create().map_err(|error| error.to_string()));
        created.clone().map(|()| folder).map_err(io::Error::other)
    }

    pub(crate) fn object_path(&self, digest: Digest, size: u64) -> io::Result<PathBuf> {
        Ok(self.folder()?.join("objects").join(format!("{}-{size}", digest.to_hex())))
    }

    pub(crate) fn record_path(&self, key: &str) -> io::Result<PathBuf> {
        Ok(self.folder()?.join("sources").join(format!("{key}.json")))
    }

    fn open(&self, digest: Digest, size: u64) -> io::Result<Object> {
        let path = self.object_path(digest, size)?;
        let (file, status) = open_regular(&path)?;
        if status.size != size {
            return Err(io::Error::new(ErrorKind::InvalidData, "it has the wrong size"));
        }
        Ok(Object { file, path, size, digest })
    }

    /// Counts as a use. Whatever is wrong with an entry makes a miss.
    pub(crate) fn look_up(&self, key: &str) -> Option<(Object, Record)> {
        let path = self.record_path(key).ok()?;
        let record: Record = stored::read(&path).ok()??;
        let object = self.open(record.digest, record.size).ok()?;
        touch(&path);
        Some((object, record))
    }

    /// The record comes first, so that a kill leaves no object that nothing leads to.
    pub(crate) fn insert(&self, key: &str, record: &Record, fetched: &Path) -> io::Result<()> {
        self.write(&self.record_path(key)?, record)?;
        let path = self.object_path(record.digest, record.size)?;
        fs::rename(fetched, &path).map_err(|error| stored::with_path(&path, error))
    }

    pub(crate) fn write(&self, path: &Path, value: &impl Format) -> io::Result<()> {
        stored::publish(path, if self.is_shared() { 0o660 } else { 0o600 }, value)
    }

    /// Gives what is in one of its folders, without temporary files and locks.
    fn files(&self, subfolder: &str) -> io::Result<Vec<PathBuf>> {
        let all = self.entries(subfolder)?.into_iter();
        Ok(all
            .filter(|path| !path.file_name().is_some_and(restage_lfs_ext::is_temp_file))
            .collect())
    }

    fn entries(&self, subfolder: &str) -> io::Result<Vec<PathBuf>> {
        let folder = self.folder()?.join(subfolder);
        match fs::read_dir(&folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries
                .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
                .map_err(|error| stored::with_path(&folder, error)),
        }
    }
}

/// Objects and rooms end in their size, so that a listing alone gives the sum.
fn size_in_name(path: &Path) -> u64 {
    let size = || path.file_name()?.to_str()?.rsplit('-').next()?.parse().ok();
    size().unwrap_or(0)
}

pub(crate) fn without_secrets(location: &Location) -> Location {
    restage_base::redact(&location.uri()).parse().unwrap_or_else(|_| location.as_folder())
}

fn group_id(name: &str) -> io::Result<u32> {
    let group = nix::unistd::Group::from_name(name).ok().flatten();
    let unknown =
        || io::Error::other(format!("cache.group: there is no group {}", printable(name)));
    group.map(|group| group.gid.as_raw()).ok_or_else(unknown)
}

/// Only a member can give a folder to a group, so its group tells who has made it.
fn group_folder(parent: &Path, group: &str) -> io::Result<PathBuf> {
    let (gid, folder) = (group_id(group)?, parent.join(format!("@{group}")));
    match FileStat::of(&folder) {
        Ok(status)
            if status.kind != FileKind::Folder || status.gid != gid || status.mode & 0o7 != 0 =>
        {
            let (folder, group) = (printable(&folder), printable(group));
            Err(io::Error::other(format!(
                "{folder} must be a folder that only group {group} can use"
            )))
        }
        _ => Ok(folder),
    }
}

/// Makes the folder under another name first, so that other members never see it half made.
fn create_for_group(folder: &Path, gid: u32) -> io::Result<()> {
    let make = |path: &Path| {
        DirBuilder::new().mode(0o700).create(path)?;
        std::os::unix::fs::chown(path, None, Some(gid))?;
        fs::set_permissions(path, Permissions::from_mode(0o2770))
    };
    if FileKind::of(folder).is_none() {
        let temp = restage_lfs_ext::temp_sibling(folder, &std::process::id().to_string());
        let made = make(&temp)
            .and_then(|()| SUBFOLDERS.iter().try_for_each(|name| make(&temp.join(name))))
            .and_then(|()| fs::rename(&temp, folder));
        fs::remove_dir_all(&temp).ignore_error();
        if FileKind::of(folder).is_none() {
            made.map_err(|error| stored::with_path(folder, error))?;
        }
    }
    // A scratch purge takes empty folders.
    let gone =
        SUBFOLDERS.iter().map(|name| folder.join(name)).filter(|path| FileKind::of(path).is_none());
    gone.into_iter()
        .try_for_each(|path| make(&path).map_err(|error| stored::with_path(&path, error)))
}

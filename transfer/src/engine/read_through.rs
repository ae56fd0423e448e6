//! One input by way of the cache: find it there or fetch it there, then deliver it.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use restage_base::{ByteRange, IgnoreError, blocking};
use restage_lfs_ext::{
    FileStat, HintStore, Hints, LockFile, StagedMetadata, open_regular, stored, temp_sibling,
};

use super::file_copy::{FileCopy, Outcome};
use super::finish::Finish;
use super::journal::Origin;
use super::partial_file::{DownloadTarget, PartialFile};
use super::safety::evidence::SMALL;
use crate::Location;
use crate::cache::capacity::SILENCE;
use crate::cache::{Cache, Object, Record, without_secrets};
use crate::checksum::{Algorithm, Checksum, verify_file};
use crate::error::{Class, Error, without_number};
use crate::progress::event::Event;
use crate::progress::meter::FileMeter;
use crate::protocol::{Version, validator_in};

/// What is copied between two chances to stop.
const PIECE: u64 = 64 << 20;

enum CacheError {
    /// The file can still come straight from its source.
    Cache(String),
    Transfer(Error),
}

impl From<io::Error> for CacheError {
    fn from(error: io::Error) -> Self {
        Self::Cache(without_number(error))
    }
}

impl FileCopy<'_> {
    /// Copies the file through the cache, or gives `None` if the cache cannot help.
    pub(crate) async fn via_cache(
        &self,
        cache: &Arc<Cache>,
        download: &DownloadTarget,
    ) -> Option<Result<Outcome, Error>> {
        match self.try_through(cache, download).await {
            Ok(outcome) => Some(Ok(outcome)),
            Err(CacheError::Transfer(error)) => Some(Err(error)),
            Err(CacheError::Cache(reason)) => {
                (self.observer)(Event::Uncached(&Error::new(
                    Class::Unusable,
                    &self.sources[0],
                    reason,
                )));
                None
            }
        }
    }

    async fn try_through(
        &self,
        cache: &Arc<Cache>,
        download: &DownloadTarget,
    ) -> Result<Outcome, CacheError> {
        if cache.is_shared() && self.entry.mode.is_some_and(|mode| mode & 0o044 == 0) {
            return Err(CacheError::Cache("only its owner may read it".into()));
        }
        let version = self.version_of(&self.sources[0]).await.unwrap_or_default();
        let key = self.key(&self.sources[0], version.strong_validator(), version.size);
        let key = key.ok_or_else(|| {
            CacheError::Cache("the source does not tell when it changes; give a checksum".into())
        })?;
        let mut is_second_try = false;
        loop {
            let (object, fetched) = self.obtain(cache, &key, &version).await?;
            let (object, is_hit) = (Arc::new(object), fetched.is_none());
            let (sources, validator) =
                fetched.unwrap_or_else(|| (self.uris_from(0), version.label()));
            self.meter.set_cached(true);
            let delivered =
                self.deliver(cache, &object, download, (sources, validator), is_hit).await;
            self.meter.set_cached(false);
            let error = match delivered {
                Ok(hints) if is_hit => return Ok(Outcome::Cached(hints)),
                Ok(hints) => return Ok(Outcome::Copied(hints)),
                Err(error) if error.class() == Class::Destination => {
                    return Err(CacheError::Transfer(error));
                }
                Err(error) => error,
            };
            // The checksum that the user gave may be the one that is wrong.
            let is_removed =
                move || object.blocks_if_intact().is_err() && fs::remove_file(&object.path).is_ok();
            if !blocking(is_removed).await || std::mem::replace(&mut is_second_try, true) {
                return Err(CacheError::Cache(error.to_string()));
            }
            let reason = "its copy in the cache was damaged";
            (self.observer)(Event::Retrying(&Error::new(Class::Changed, &self.sources[0], reason)));
        }
    }

    /// Names one version of a source.
    fn key(&self, source: &Location, validator: Option<&str>, size: Option<u64>) -> Option<String> {
        let name = match validator {
            Some(validator) => {
                // Each member of a group has a home of their own.
                let user =
                    source.uri().contains("/~/").then(|| rustix::process::geteuid().as_raw());
                serde_json::json!([source.uri(), user, validator, size])
            }
            None => serde_json::json!(self.checksums.first()?),
        };
        Some(blake3::hash(name.to_string().as_bytes()).to_hex()[..40].into())
    }

    /// Gives the cached object. Its sources and validator come with it if this process had to fetch
    /// it.
    async fn obtain(
        &self,
        cache: &Arc<Cache>,
        key: &str,
        version: &Version,
    ) -> Result<(Object, Option<Provenance>), CacheError> {
        let mut is_waiting = false;
        let mut was_stale = false;
        loop {
            let (shared, name) = (cache.clone(), key.to_owned());
            let look = move || {
                let path = shared.create()?.join("incoming").join(&name);
                if let Some(object) = shared.look_up(&name) {
                    return Ok((path, Ok(object)));
                }
                let lock_file = LockFile::try_take_if_silent(&path, SILENCE)
                    .map_err(|e| stored::with_path(&path, e))?;
                // Whoever held the lock may just have finished.
                io::Result::Ok((path, shared.look_up(&name).ok_or(lock_file)))
            };
            match blocking(look).await? {
                (_, Ok((object, record))) => {
                    if self.is_current(cache, key, &object, record, version).await? {
                        return Ok((object, None));
                    }
                    if std::mem::replace(&mut was_stale, true) {
                        return Err(CacheError::Cache(
                            "it changes, and keeps its size and time".into(),
                        ));
                    }
                    let stale = cache.record_path(key)?;
                    blocking(move || fs::remove_file(stale)).await?;
                    continue;
                }
                (path, Err(Some(lock_file))) => {
                    return self.fetch_into(cache, path, lock_file, key, version).await;
                }
                _ if std::mem::replace(&mut is_waiting, true) => {}
                _ => (self.observer)(Event::Sharing(&self.sources[0])),
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    /// Whether an entry whose source has the same size and time still has its content. A large file
    /// on a server that cannot hash is believed, as comparing it would mean fetching it again.
    async fn is_current(
        &self,
        cache: &Arc<Cache>,
        key: &str,
        object: &Object,
        record: Record,
        version: &Version,
    ) -> Result<bool, CacheError> {
        let (source, ours) = (&self.sources[0], Location::local(&object.path));
        let host = self.engine.host(source).map_err(CacheError::Transfer)?;
        let identity = host.identity(version);
        let is_known = !host.endpoint.capabilities().has_rough_versions
            || (identity.is_some() && identity == record.label);
        // The delivery verifies a checksum.
        if is_known || !self.checksums.is_empty() {
            return Ok(true);
        }
        let compared = match source.local_path().is_some() || object.size <= SMALL {
            true => self.engine.is_same_content(source, &ours, object.size).await,
            false => self
                .engine
                .compare_on_server(source, &ours, object.size)
                .await
                .map(|is_same| is_same.unwrap_or(true)),
        };
        let is_same = compared.map_err(|error| CacheError::Cache(error.to_string()))?;
        if is_same && identity.is_some() {
            let (cache, path) = (cache.clone(), cache.record_path(key)?);
            blocking(move || cache.write(&path, &Record { label: identity, ..record })).await?;
        }
        Ok(is_same)
    }

    async fn fetch_into(
        &self,
        cache: &Arc<Cache>,
        path: std::path::PathBuf,
        lock_file: LockFile,
        key: &str,
        version: &Version,
    ) -> Result<(Object, Option<Provenance>), CacheError> {
        let (shared, size) = (cache.clone(), version.size);
        let room = blocking(move || size.map(|size| shared.reserve(size)).transpose()).await?;
        // Where versions differ by whole seconds, a second change within this one would not show.
        if let Some(mtime) = version.mtime.filter(|mtime| mtime.1 == 0)
            && let Ok(age) = SystemTime::from(mtime).elapsed()
        {
            tokio::time::sleep(Duration::from_millis(1020).saturating_sub(age)).await;
        }
        let download = Arc::new(DownloadTarget {
            is_sparse: false,
            path,
            mode: Some(self.entry.mode.unwrap_or(0o444) & 0o555),
            striping: self.striping,
            checksums: self.checksums.to_vec(),
            meter: self.meter.clone(),
            lock_file: lock_file.into(),
            is_absent: false,
            reserved: None,
            writing: Arc::default(),
            remark: Arc::default(),
        });
        let (sources, arrival) = match self.download_to(&download, None).await {
            Ok(Some(Hints { sources, arrival: Some(arrival) })) => (sources, arrival),
            Err(error) if error.class() != Class::Destination => {
                return Err(CacheError::Transfer(error));
            }
            other => {
                return Err(CacheError::Cache(
                    other.err().map(|e| e.to_string()).unwrap_or_default(),
                ));
            }
        };
        let StagedMetadata { size, digest, validator, .. } = arrival;
        // A mirror may have served, or the source may have changed since it was asked.
        let source = self.sources.iter().find(|source| sources.first() == Some(&source.uri()));
        let source = source.unwrap_or(&self.sources[0]);
        let key = match (version.strong_validator(), validator.as_deref().map(validator_in)) {
            (None, _) => Some(key.to_owned()),
            (_, validator) => self.key(source, validator, version.size.and(Some(size))),
        };
        let record = Record {
            source: without_secrets(source),
            size,
            digest,
            fetched: chrono::Utc::now(),
            label: validator.clone(),
        };
        let cache = cache.clone();
        let keep = move || {
            let (file, _) = open_regular(&download.path)?;
            if cache.is_shared() {
                file.set_permissions(Permissions::from_mode(0o440))?;
            }
            let room = room.map_or_else(|| cache.reserve(size), Ok);
            // Without a place in the cache, the open file still serves this job.
            if room.is_err()
                || key.is_none_or(|key| cache.insert(&key, &record, &download.path).is_err())
            {
                fs::remove_file(&download.path).ignore_error();
            }
            io::Result::Ok(Object { file, path: cache.object_path(digest, size)?, size, digest })
        };
        Ok((blocking(keep).await?, Some((sources, validator))))
    }

    async fn deliver(
        &self,
        cache: &Cache,
        object: &Arc<Object>,
        download: &DownloadTarget,
        (sources, validator): Provenance,
        is_hit: bool,
    ) -> Result<Option<Hints>, Error> {
        download.admit(object.digest)?;
        let mut download = DownloadTarget {
            meter: Arc::new(FileMeter::new(Arc::default(), 0)),
            ..download.clone()
        };
        if is_hit {
            download.meter = self.meter.clone();
        }
        let store = self.engine.hints.clone();
        if cache.may_link() && download.striping == Default::default() {
            let (object, download, store) = (object.clone(), download.clone(), store.clone());
            let provenance = (sources.clone(), validator.clone());
            if let Ok(hints) = blocking(move || link(&object, &download, &store, provenance)).await
            {
                return Ok(Some(hints));
            }
        }
        download
            .checksums
            .push(Checksum { algorithm: Algorithm::Blake3, hex: object.digest.to_hex() });
        let from = Location::local(&object.path);
        let version = Version {
            size: Some(object.size),
            mtime: None,
            validator: Some(object.digest.to_hex()),
            stamp: None,
        };
        let download = Arc::new(download);
        let attempt = async || {
            let (origin, shared, download) =
                (Origin::new(&from, &version), object.clone(), download.clone());
            let begin = move || {
                PartialFile::begin(download, origin)
                    .inspect(|partial| partial.try_clone_from(&shared.file))
            };
            let partial = blocking(begin).await?;
            for range in partial.missing().unwrap_or_default() {
                for start in (range.offset..range.end()).step_by(PIECE as usize) {
                    let piece = ByteRange::between(start, range.end().min(start + PIECE));
                    let (partial, object, from) = (partial.clone(), object.clone(), from.clone());
                    blocking(move || partial.copy_from(&object.file, &from, piece)).await?;
                }
            }
            let (store, sources, validator) =
                (Some(store.clone()), sources.clone(), validator.clone());
            let from = from.clone();
            blocking(move || partial.publish(&from, Finish::Input { store, sources, validator }))
                .await
        };
        self.despite_outages(&download, &attempt).await
    }
}

/// A file's sources, and the first one's validator.
type Provenance = (Vec<String>, Option<String>);

/// All names of a file share its attributes and its time, so neither is changed.
fn link(
    object: &Object,
    download: &DownloadTarget,
    store: &HintStore,
    (sources, validator): Provenance,
) -> io::Result<Hints> {
    let (status, blocks) = (FileStat::of_open(&object.file)?, object.blocks_if_intact()?);
    if status.mode & 0o322 != download.mode.unwrap_or(0) & 0o100 {
        return Err(io::Error::other("it has other permissions"));
    }
    verify_file(&object.file, object.size, &download.checksums)?;
    let temp = temp_sibling(&download.path, "link");
    fs::remove_file(&temp).ignore_error();
    fs::hard_link(&object.path, &temp)?;
    let arrival = StagedMetadata {
        size: object.size,
        mtime: status.mtime,
        validator,
        digest: object.digest,
        is_sparse: false,
    };
    let hints = Hints { sources, arrival: Some(arrival) };
    let publish = || {
        if FileStat::of(&temp)?.inode != status.inode {
            return Err(io::Error::other("it was replaced"));
        }
        store.without_attributes().write(&object.file, &download.path, &hints)?;
        download.lock_file.confirm()?;
        download.rename_from(&temp)
    };
    let published = publish();
    // A rename onto another name of the same file leaves both.
    fs::remove_file(&temp).ignore_error();
    published?;
    store.write_blocks(&blocks).ignore_error();
    download.meter.set(0, object.size);
    download.meter.advance(object.size);
    Ok(hints)
}

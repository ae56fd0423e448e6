//! One file from any of its sources onto this host.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use restage_base::{ByteRange, blocking};
use restage_lfs_ext::internal::has_writer;
use restage_lfs_ext::{
    FileKind, FileStat, HintStore, Hints, LockFile, StagedMetadata, open_regular,
};

use super::fetch::{RangeMode, Sink, fetch, fetch_to_end};
use super::file_copy::{FileCopy, Outcome, Purpose};
use super::finish::Finish;
use super::holes;
use super::journal::Origin;
use super::partial_file::{DownloadTarget, PartialFile};
use super::reader::Reader;
use super::retry::{Attempt, Failover};
use super::safety::evidence::{Likeness, compare};
use super::safety::safeguard::{Content, Protection};
use super::workers::message::Ranges;
use crate::Location;
use crate::checksum::{Checksum, verify_file};
use crate::error::{Class, Error, Result};
use crate::progress::event::{Event, Observer};
use crate::protocol::Version;

/// A smaller file is sent too quickly for a second question about its version to tell much.
pub(crate) const CONFIRM_FROM: u64 = 1 << 20;
/// An input that is staged again gets a fresh time if it is older than this.
const FRESH: Duration = Duration::from_secs(3600);

impl FileCopy<'_> {
    pub(crate) async fn download(&self, path: PathBuf) -> Result<Outcome> {
        let mut is_repeated = false;
        loop {
            match self.try_download(path.clone()).await {
                Err(error) if error.is_overtaken() && !is_repeated => is_repeated = true,
                outcome => return outcome,
            }
        }
    }

    async fn try_download(&self, path: PathBuf) -> Result<Outcome> {
        let (lock_file, present) = lock_for_writing(&path, self.observer).await?;
        if let Some(present) =
            present.filter(|file| file.kind == FileKind::File && !file.is_damaged)
            && let Some(outcome) = self.reuse(&path, present).await
        {
            return Ok(outcome);
        }
        let refusal = |reason| Error::new(Class::Destination, Location::local(&path), reason);
        let protection =
            Protection::of(&path, present.is_some(), self.purpose, self.safeguard).await;
        let reserved = match protection {
            Protection::None => None,
            Protection::Keep(reason) => return Ok(Outcome::Kept(refusal(reason))),
            // Only its digest can show that it is the same content.
            Protection::Reserved(Content::File(size, digest), reason)
                if self.entry.version.size.is_none_or(|ours| ours == size) =>
            {
                Some((digest, reason))
            }
            Protection::Reserved(_, reason) => return Err(refusal(reason)),
        };
        let (mode, checksums) = (self.entry.mode, self.checksums.to_vec());
        let source = self.sources[0].clone();
        let is_sparse = source.scheme() == "file"
            && !self.is_cached
            && blocking(move || holes::is_sparse(&source)).await;
        let download = Arc::new(DownloadTarget {
            is_sparse,
            path,
            mode,
            striping: self.striping,
            checksums,
            meter: self.meter.clone(),
            lock_file: lock_file.into(),
            is_absent: present.is_none(),
            reserved,
            writing: Arc::default(),
            remark: Arc::default(),
        });
        let cached = match self.is_cached {
            true => self.via_cache(&self.engine.cache, &download).await,
            false => None,
        };
        let outcome = match cached {
            Some(outcome) => outcome,
            None => {
                self.download_to(&download, Some(&self.engine.hints)).await.map(Outcome::Copied)
            }
        };
        if let Some(remark) = download.remark.get() {
            let warning = Error::new(Class::Destination, Location::local(&download.path), remark);
            (self.observer)(Event::Warning(&warning));
        }
        outcome
    }

    /// Gives an input's hints, which are kept only if there is a `store`.
    pub(crate) async fn download_to(
        &self,
        download: &Arc<DownloadTarget>,
        store: Option<&HintStore>,
    ) -> Result<Option<Hints>> {
        self.despite_outages(download, || self.try_sources(download, store)).await
    }

    async fn try_sources(
        &self,
        download: &Arc<DownloadTarget>,
        store: Option<&HintStore>,
    ) -> Result<Option<Hints>> {
        let mut partial = None;
        let mut failover = Failover::new(self.engine, &self.sources);
        let mut furthest = 0;
        loop {
            let attempt = failover.attempt().await?;
            // The connection serves another file while this one is being synced.
            let fetched = match Box::pin(self.share_out(&attempt, download, &mut partial)).await {
                Ok(version) => {
                    attempt
                        .host
                        .once(self.try_source(&attempt, version, download, store, &mut partial))
                        .await
                }
                Err(error) => Err(error),
            };
            let source = attempt.location.clone();
            let error = match blocking(move || {
                fetched.and_then(|(partial, finish)| partial.publish(&source, finish))
            })
            .await
            {
                Ok(hints) => return Ok(hints),
                Err(error) => error,
            };
            if matches!(error.class(), Class::Changed | Class::Destination) {
                partial.take().inspect(|partial| partial.discard());
            }
            if error.class() == Class::Destination {
                return Err(error);
            }
            let progressed = partial.is_some() && self.meter.done() > furthest;
            furthest = furthest.max(self.meter.done());
            if failover.failed(&attempt, &error, progressed) {
                (self.observer)(Event::Retrying(&error));
            }
        }
    }

    /// Leaves the file that is there if it is known to be what the source has. In doubt it is copied.
    async fn reuse(&self, path: &Path, present: FileStat) -> Option<Outcome> {
        let hints = self.is_up_to_date(path, &present).await?;
        let (store, path, checksums) =
            (self.engine.hints.clone(), path.to_owned(), self.checksums.to_vec());
        let hints = blocking(move || keep(&store, &path, &checksums, hints)).await.ok()?;
        self.meter.set(present.size, present.size);
        Some(Outcome::Unchanged(hints))
    }

    /// Gives `None` unless the file at `path` is what the source has. An input comes with its hints.
    pub(super) async fn is_up_to_date(
        &self,
        path: &Path,
        present: &FileStat,
    ) -> Option<Option<[Hints; 2]>> {
        Some(match self.purpose {
            Purpose::Input => Some(self.current_hints(path, present).await?),
            Purpose::Output => {
                let now = self.version_of(&self.sources[0]).await?;
                let is_alike = now.size == Some(present.size) && present.mtime.matches(now.mtime?);
                (is_alike && self.has_content_of(&self.sources[0], path, present.size).await)
                    .then_some(None)?
            }
        })
    }

    /// Gives the hints that the input at `path` has and those that it should have, if it is up to
    /// date.
    async fn current_hints(&self, path: &Path, present: &FileStat) -> Option<[Hints; 2]> {
        let (store, owned) = (self.engine.hints.clone(), path.to_owned());
        let hints = blocking(move || store.read(&owned)).await.ok()??;
        let first = served_by(&hints, &self.sources)?;
        let source = &self.sources[first];
        hints.arrival.as_ref().filter(|arrival| arrival.describes(present))?;
        let now = self.version_of(source).await?;
        let identity = self.engine.host(source).ok()?.identity(&now);
        let arrival = hints.arrival.as_ref()?;
        match compare(arrival, present, &now, identity.as_deref()) {
            Likeness::Identical => {}
            Likeness::Alike if self.has_content_of(source, path, arrival.size).await => {}
            _ => return None,
        }
        let arrival = Some(StagedMetadata { validator: now.label(), ..arrival.clone() });
        let current = Hints { sources: self.uris_from(first), arrival };
        Some([hints, current])
    }

    /// A checksum is verified in any case, and then says more than a comparison would.
    async fn has_content_of(&self, source: &Location, path: &Path, size: u64) -> bool {
        !self.checksums.is_empty()
            || self
                .engine
                .is_same_content(source, &Location::local(path), size)
                .await
                .unwrap_or(false)
    }

    pub(crate) async fn version_of(&self, source: &Location) -> Option<Version> {
        if *source == self.sources[0] && self.entry.version.validator.is_some() {
            return Some(self.entry.version.clone());
        }
        let host = self.engine.host(source).ok()?;
        host.once(host.endpoint.stat(source)).await.ok().map(|entry| entry.version)
    }

    /// Has the job's workers fetch what they can, and gives the version that they have read.
    async fn share_out(
        &self,
        Attempt { host, location, index }: &Attempt<'_>,
        download: &Arc<DownloadTarget>,
        partial: &mut Option<Arc<PartialFile>>,
    ) -> Result<Option<Version>> {
        if self.engine.workers().is_none() || host.endpoint.capabilities().is_opaque {
            return Ok(None);
        }
        let version = match &self.entry.version {
            listed if self.is_first_try() && *index == 0 && listed.validator.is_some() => {
                listed.clone()
            }
            // A server may refuse this and still send the file.
            _ => host
                .once(host.endpoint.stat(location))
                .await
                .map(|entry| entry.version)
                .unwrap_or_default(),
        };
        let Some(workers) = self.engine.workers_for(host, &version) else { return Ok(None) };
        let partial = partial_for(Origin::new(location, &version), download, partial).await?;
        let shared = partial.clone();
        let (file, unit) = blocking(move || shared.share()).await?;
        let block = partial.alignment();
        let whole_blocks =
            |range: ByteRange| ByteRange::between(range.offset / block * block, range.end());
        let ranges =
            ByteRange::merge(partial.missing().unwrap_or_default().into_iter().map(whole_blocks));
        let all = Ranges {
            source: (*location).clone(),
            version: version.clone(),
            ranges,
            file,
            is_hashed: true,
            is_verified: !self.checksums.is_empty(),
        };
        let fetched =
            workers.fetch(all, unit, self.observer, |fetched| partial.accept(fetched)).await;
        // A worker that meets a lost OST may not be able to say so.
        blocking(move || partial.check_osts()).await.and(fetched).map(|()| Some(version))
    }

    /// Fetches what is missing. If workers have read a version, the rest must be of that one.
    async fn try_source(
        &self,
        attempt: &Attempt<'_>,
        shared: Option<Version>,
        download: &Arc<DownloadTarget>,
        store: Option<&HintStore>,
        partial: &mut Option<Arc<PartialFile>>,
    ) -> Result<(Arc<PartialFile>, Finish)> {
        let (host, source) = (attempt.host.clone(), attempt.location.clone());
        // To go on with a partial file, its version is needed before any of its bytes.
        let known = match &self.entry.version {
            _ if shared.is_some() => shared,
            _ if partial.is_some() => Some(host.endpoint.stat(&source).await?.version),
            version if self.is_first_try() && attempt.index == 0 && version.validator.is_some() => {
                Some(version.clone())
            }
            _ => None,
        };
        let reader =
            match known.filter(|known| known.size > Some(CONFIRM_FROM) || partial.is_some()) {
                Some(version) if version.size.is_some() && version.strong_validator().is_some() => {
                    Reader::new(host, source.clone(), version)
                }
                _ => Reader::open(host, source.clone(), self.entry.version.size).await?,
            };
        let mut reader = reader.verified(!self.checksums.is_empty());
        let partial =
            partial_for(Origin::new(&source, reader.version()), download, partial).await?;
        match partial.missing() {
            Some(ranges) => fetch(&mut reader, &ranges, &partial, RangeMode::Generous).await?,
            None => fetch_to_end(&mut reader, &partial).await?,
        }
        if self.meter.done() > CONFIRM_FROM {
            reader.confirm_version().await?;
        }
        // Two versions with one size and time would not have been told apart.
        if partial.is_unchecked_patchwork()
            && attempt.host.identity(reader.version()).is_none()
            && let Some(checksum) = attempt.host.endpoint.checksum(&source).await
        {
            let partial = partial.clone();
            blocking(move || partial.check_against(&source, &checksum)).await?;
        }
        let finish = match self.purpose {
            Purpose::Input => Finish::Input {
                store: store.cloned(),
                sources: self.uris_from(attempt.index),
                validator: reader.version().label(),
            },
            Purpose::Output => Finish::Output(reader.version().mtime),
        };
        Ok((partial, finish))
    }

    pub(crate) fn uris_from(&self, first: usize) -> Vec<String> {
        uris_from(&self.sources, first)
    }
}

/// Waits for whoever else is writing `path`, and tells what is there then.
pub(super) async fn lock_for_writing(
    path: &Path,
    observer: Observer<'_>,
) -> Result<(LockFile, Option<FileStat>)> {
    let mut waiting = false;
    loop {
        let owned = path.to_owned();
        let locked = blocking(move || {
            let Some(lock_file) = LockFile::try_take(&owned)? else { return Ok(None) };
            match FileStat::of(&owned) {
                Ok(status) if status.kind == FileKind::Folder => {
                    Err(io::ErrorKind::IsADirectory.into())
                }
                Ok(status) if status.kind == FileKind::Special => {
                    Err(io::Error::other("a device, socket or pipe has this name"))
                }
                // Neither its time nor its content can show whether it has been written to.
                Ok(status) if status.is_damaged && has_writer(&owned).unwrap_or(false) => {
                    Err(io::Error::other("a program has it open for writing"))
                }
                Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
                status => Ok(Some((lock_file, status.ok()))),
            }
        });
        match locked.await.map_err(|error| Error::writing(path, &error))? {
            Some(locked) => return Ok(locked),
            None if waiting => {}
            None => observer(Event::Waiting(path)),
        }
        waiting = true;
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

/// Gives the `partial` file if it can take bytes of `origin`, and else puts a new one in its place.
async fn partial_for(
    origin: Origin,
    download: &Arc<DownloadTarget>,
    partial: &mut Option<Arc<PartialFile>>,
) -> Result<Arc<PartialFile>> {
    if let Some(partial) = partial.as_ref().filter(|partial| partial.takes(&origin)) {
        return Ok(partial.clone());
    }
    partial.take().inspect(|partial| partial.discard());
    let download = download.clone();
    Ok(partial.insert(blocking(|| PartialFile::begin(download, origin)).await?).clone())
}

/// Lists `sources` for a file's hints. The one that served comes `first`, as the validator is its own.
pub(crate) fn uris_from(sources: &[Location], first: usize) -> Vec<String> {
    let mut uris: Vec<_> = sources.iter().map(Location::uri).collect();
    uris[..=first].rotate_right(1);
    uris
}

fn served_by(hints: &Hints, sources: &[Location]) -> Option<usize> {
    sources.iter().position(|at| hints.sources.first() == Some(&at.uri()))
}

/// Whether an input that is staged again needs a fresh time. Other jobs go by the time of a file that
/// they have links to.
pub(crate) fn is_stale(status: &FileStat) -> bool {
    status.links == 1 && status.mtime.age() > FRESH
}

/// Checks a file that is to stay, and brings an input's time and hints up to date.
pub(crate) fn keep(
    store: &HintStore,
    path: &Path,
    checksums: &[Checksum],
    hints: Option<[Hints; 2]>,
) -> io::Result<Option<Hints>> {
    let (file, status) = open_regular(path)?;
    verify_file(&file, status.size, checksums)?;
    let Some([earlier, mut hints]) = hints else { return Ok(None) };
    if let Some(arrival) = &mut hints.arrival
        && is_stale(&status)
    {
        arrival.mtime = restage_lfs_ext::set_mtime_now(&file)?;
    }
    if hints != earlier {
        store.write(&file, path, &hints)?;
    }
    Ok(Some(hints))
}

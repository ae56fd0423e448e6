//! One file from any of its sources onto this host.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use restage_base::blocking;
use restage_lfs_ext::{Arrival, Claim, HintStore, Hints, Kind, Status, open_regular};

use super::copy::{FileCopy, Outcome, Purpose};
use super::fetch::{Thrift, fetch, fetch_to_end};
use super::journal::Origin;
use super::partial_file::{Finish, Landing, Site};
use super::reader::Reader;
use super::retry::{Rotation, Turn};
use super::safety::safeguard::{Content, Protection};
use crate::Location;
use crate::checksum::{Checksum, verify_file};
use crate::error::{Class, Error, Result};
use crate::progress::event::Event;
use crate::protocol::Version;

/// A smaller file is sent too quickly for a second question about its version to tell much.
pub(crate) const CONFIRM_FROM: u64 = 1 << 20;
/// An input that is staged again gets a fresh time if it is older than this.
const FRESH: Duration = Duration::from_secs(3600);

impl FileCopy<'_> {
    pub(crate) async fn download(&self, path: PathBuf) -> Result<Outcome> {
        let (claim, present) = self.claim(&path).await?;
        if let Some(present) = present.filter(|file| file.kind == Kind::File && !file.is_damaged)
            && let Some(outcome) = self.reuse(&path, present).await
        {
            return Ok(outcome);
        }
        let refusal = |reason| Error::new(Class::Destination, Location::local(&path), reason);
        let protection = match self.purpose {
            Purpose::Input => self.safeguard.before_input(&path, present.is_some()).await,
            Purpose::Output if present.is_some() => self.safeguard.before_output(&path).await,
            Purpose::Output => Protection::None,
        };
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
        let site = Arc::new(Site {
            path,
            mode,
            striping: self.striping,
            checksums,
            meter: self.meter.clone(),
            claim: claim.into(),
            reserved,
        });
        if self.is_cached
            && let Some(outcome) = self.through(&self.engine.cache, &site).await
        {
            return outcome;
        }
        self.land(&site, Some(&self.engine.hints)).await.map(Outcome::Copied)
    }

    /// Gives an input's hints, which are kept only if there is a `store`.
    pub(crate) async fn land(
        &self,
        site: &Arc<Site>,
        store: Option<&HintStore>,
    ) -> Result<Option<Hints>> {
        let mut landing = None;
        let mut rotation = Rotation::new(self.engine, &self.sources);
        let mut furthest = 0;
        loop {
            let turn = rotation.turn().await?;
            // The connection serves another file while this one is being synced.
            let fetched = turn.host.once(self.try_source(&turn, site, store, &mut landing)).await;
            let source = turn.location.clone();
            let error = match blocking(move || {
                fetched.and_then(|(landing, finish)| landing.publish(&source, finish))
            })
            .await
            {
                Ok(hints) => return Ok(hints),
                Err(error) => error,
            };
            if matches!(error.class(), Class::Changed | Class::Destination) {
                landing.take().inspect(|landing| landing.discard());
            }
            if error.class() == Class::Destination {
                return Err(error);
            }
            let progressed = landing.is_some() && self.meter.done() > furthest;
            furthest = furthest.max(self.meter.done());
            if rotation.failed(&turn, &error, progressed) {
                (self.observer)(Event::Retrying(&error));
            }
        }
    }

    /// Waits for whoever else is writing `path`, and tells what is there then.
    async fn claim(&self, path: &Path) -> Result<(Claim, Option<Status>)> {
        let mut waiting = false;
        loop {
            let owned = path.to_owned();
            let claimed = blocking(move || {
                let Some(claim) = Claim::try_take(&owned)? else { return Ok(None) };
                match Status::of(&owned) {
                    Ok(status) if status.kind == Kind::Folder => {
                        Err(io::ErrorKind::IsADirectory.into())
                    }
                    Ok(status) if status.kind == Kind::Special => {
                        Err(io::Error::other("a device, socket or pipe has this name"))
                    }
                    Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
                    status => Ok(Some((claim, status.ok()))),
                }
            });
            match claimed.await.map_err(|error| Error::writing(path, &error))? {
                Some(claimed) => return Ok(claimed),
                None if waiting => {}
                None => (self.observer)(Event::Waiting(path)),
            }
            waiting = true;
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    /// Leaves the file that is there if it is known to be what the source has. In doubt it is copied.
    async fn reuse(&self, path: &Path, present: Status) -> Option<Outcome> {
        let hints = match self.purpose {
            Purpose::Input => Some(self.current_hints(path, &present).await?),
            Purpose::Output => {
                let now = self.version_of(&self.sources[0]).await?;
                let is_alike = now.size == Some(present.size) && present.mtime.matches(now.mtime?);
                (is_alike && self.has_content_of(&self.sources[0], path, present.size).await)
                    .then_some(None)?
            }
        };
        let (store, path, checksums) =
            (self.engine.hints.clone(), path.to_owned(), self.checksums.to_vec());
        let hints = blocking(move || keep(&store, &path, &checksums, hints)).await.ok()?;
        self.meter.set(present.size, present.size);
        Some(Outcome::Unchanged(hints))
    }

    /// The hints that the input at `path` has and those that it should have, if it is up to date.
    async fn current_hints(&self, path: &Path, present: &Status) -> Option<[Hints; 2]> {
        let (store, owned) = (self.engine.hints.clone(), path.to_owned());
        let hints = blocking(move || store.read(&owned)).await.ok()??;
        let arrival = hints.arrival.as_ref().filter(|arrival| arrival.describes(present))?;
        let first = self.sources.iter().position(|at| hints.sources.first() == Some(&at.uri()))?;
        let source = &self.sources[first];
        let now = self.version_of(source).await?;
        let is_alike = now.has_validator_of(arrival.validator.as_deref()?)
            && now.size.is_none_or(|size| size == arrival.size);
        let is_identical = arrival.identifies(present)
            && self.engine.host(source).ok()?.identity(&now) == arrival.validator;
        if !is_alike || !(is_identical || self.has_content_of(source, path, arrival.size).await) {
            return None;
        }
        let arrival = Some(Arrival { validator: now.label(), ..arrival.clone() });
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

    async fn try_source(
        &self,
        turn: &Turn<'_>,
        site: &Arc<Site>,
        store: Option<&HintStore>,
        landing: &mut Option<Arc<Landing>>,
    ) -> Result<(Arc<Landing>, Finish)> {
        let (host, source) = (turn.host.clone(), turn.location.clone());
        // To go on with a partial file, its version is needed before any of its bytes.
        let known = match &self.entry.version {
            _ if landing.is_some() => Some(host.endpoint.stat(&source).await?.version),
            version if self.is_first_try() && turn.index == 0 && version.validator.is_some() => {
                Some(version.clone())
            }
            _ => None,
        };
        let mut reader =
            match known.filter(|known| known.size > Some(CONFIRM_FROM) || landing.is_some()) {
                Some(version) if version.size.is_some() && version.strong_validator().is_some() => {
                    Reader::new(host, source.clone(), version)
                }
                _ => Reader::open(host, source.clone(), self.entry.version.size).await?,
            };
        let origin = Origin::new(&source, reader.version());
        let landing = match landing {
            Some(landing) if landing.takes(&origin) => landing.clone(),
            _ => {
                landing.take().inspect(|landing| landing.discard());
                let site = site.clone();
                landing.insert(Arc::new(blocking(|| Landing::begin(site, origin)).await?)).clone()
            }
        };
        match landing.missing() {
            Some(ranges) => fetch(&mut reader, &ranges, &landing, Thrift::Generous).await?,
            None => fetch_to_end(&mut reader, &landing).await?,
        }
        if self.meter.done() > CONFIRM_FROM {
            reader.confirm_version().await?;
        }
        // Two versions with one size and time would not have been told apart.
        if landing.is_unchecked_patchwork()
            && turn.host.identity(reader.version()).is_none()
            && let Some(checksum) = turn.host.endpoint.checksum(&source).await
        {
            let landing = landing.clone();
            blocking(move || landing.check_against(&source, &checksum)).await?;
        }
        let finish = match self.purpose {
            Purpose::Input => Finish::Input {
                store: store.cloned(),
                sources: self.uris_from(turn.index),
                validator: reader.version().label(),
            },
            Purpose::Output => Finish::Output,
        };
        Ok((landing, finish))
    }

    /// The source that served comes first, as the validator is its own.
    pub(crate) fn uris_from(&self, first: usize) -> Vec<String> {
        let mut uris: Vec<_> = self.sources.iter().map(Location::uri).collect();
        uris[..=first].rotate_right(1);
        uris
    }
}

/// Checks a file that is to stay, and brings an input's time and hints up to date.
fn keep(
    store: &HintStore,
    path: &Path,
    checksums: &[Checksum],
    hints: Option<[Hints; 2]>,
) -> io::Result<Option<Hints>> {
    let (file, status) = open_regular(path)?;
    verify_file(&file, status.size, checksums)?;
    let Some([earlier, mut hints]) = hints else { return Ok(None) };
    // Other jobs go by the time of a file that they have links to.
    if let Some(arrival) = &mut hints.arrival
        && status.links == 1
        && status.mtime.age() > FRESH
    {
        arrival.mtime = restage_lfs_ext::freshen(&file)?;
    }
    if hints != earlier {
        store.write(&file, path, &hints)?;
    }
    Ok(Some(hints))
}

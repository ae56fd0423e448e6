//! Fills a replacement from the first source that has the right bytes.

use std::io;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use restage_base::{ByteRange, IgnoreError, blocking, redact};
use restage_lfs_ext::LockFile;
use restage_lfs_ext::internal::probe_deadline;
use restage_lfs_ext::lustre::{Guard, OstIndex, Osts};
use restage_transfer::{Class, Engine, Location, Source};

use super::archives::{Archives, Member};
use super::inspect::Damage;
use super::replacement::{Replacement, temp_name_for};

const WATCH_EVERY: Duration = Duration::from_secs(1);

pub(super) enum Failure {
    /// A further OST was lost. Start over.
    Outage(String),
    Final(String),
}

/// Lets one swap of layouts be under way at a time, and none after one has blocked. Each that blocks
/// takes a thread of the MDS, and stops its file's readers.
#[derive(Default)]
pub(super) struct Swaps {
    turn: tokio::sync::Mutex<()>,
    is_blocked: AtomicBool,
}

impl Swaps {
    pub(super) fn is_blocked(&self) -> bool {
        self.is_blocked.load(Relaxed)
    }

    fn check(&self) -> Result<(), String> {
        if self.is_blocked() { Err("an earlier swap has blocked".into()) } else { Ok(()) }
    }

    async fn swap(&self, replacement: Arc<Replacement>, damage: Arc<Damage>) -> Result<(), String> {
        let _turn = self.turn.lock().await;
        self.check()?;
        let shared = replacement.clone();
        let mut swap =
            pin!(blocking(move || damage.remains.iter().try_for_each(|old| shared.swap(old))));
        // The sync before it may take any time.
        let mut is_late = false;
        loop {
            match tokio::time::timeout(probe_deadline() / 2, &mut swap).await {
                Ok(swapped) => return swapped.map_err(|error| error.to_string()),
                Err(_) if is_late => break,
                Err(_) => is_late = replacement.is_swapping(),
            }
        }
        self.is_blocked.store(true, Relaxed);
        Err("the swap of its layout has blocked, and ends once the MDS has deactivated the OST"
            .into())
    }
}

pub(super) struct Repair<'a> {
    pub engine: &'a Engine,
    pub archives: &'a Archives,
    pub path: &'a Path,
    pub mode: Option<u32>,
    pub damage: Arc<Damage>,
    /// Surviving blocks that differ count as damage.
    pub force: bool,
    /// If this is given, the file keeps its inode.
    pub swaps: Option<&'a Swaps>,
    pub bytes_fetched: u64,
    pub has_read_archive: bool,
    pub source: Option<String>,
    /// The file is whole, but this is to be said of it.
    pub remark: Option<String>,
}

impl Repair<'_> {
    /// A failure leaves the file as it was.
    pub(super) async fn run(&mut self, lock_file: LockFile) -> Result<(), Failure> {
        if let Some((swaps, old)) = self.swaps.zip(self.damage.remains.as_ref()) {
            swaps.check().map_err(Failure::Final)?;
            old.check_swappable().map_err(|error| Failure::Final(error.to_string()))?;
        }
        let (mut complaints, mut sources) = (Vec::new(), Vec::new());
        if !self.damage.ranges.is_empty() && self.cached().await.is_none() {
            sources = self.sources(&mut complaints).await;
            if sources.is_empty() {
                return Err(Failure::Final(complaints.join("; ")));
            }
        }
        let (path, damage, lock_file) =
            (self.path.to_owned(), self.damage.clone(), Arc::new(lock_file));
        let (shared, force) = (lock_file.clone(), self.force);
        let replacement =
            blocking(move || Replacement::create(&path, &damage, shared, force)).await;
        let replacement = Arc::new(replacement.map_err(|error| Failure::Final(unwritable(error)))?);
        let old = self.damage.remains.as_ref();
        let guards =
            [old.map(|old| old.guard().clone()).unwrap_or_default(), replacement.guard.clone()];
        let known = old.map(|old| old.lost().clone()).unwrap_or_default();
        let further = || {
            let (guards, known) = (guards.clone(), known.clone());
            blocking(move || further_loss(&guards, &known))
        };
        // A call that was under way when its OST died never returns, so its thread is left behind.
        let watch = async {
            loop {
                tokio::time::sleep(WATCH_EVERY).await;
                if let Some(outage) = further().await {
                    return outage;
                }
            }
        };
        let failure = tokio::select! {
            filled = self.fill(&replacement, sources, complaints) => match filled {
                Ok(()) => return Ok(()),
                Err(reason) => further().await.unwrap_or(Failure::Final(reason)),
            },
            outage = watch => outage,
        };
        // Its files stay with the swap, and its lock tells a later check to clear them.
        if replacement.is_swapping() {
            return Err(failure);
        }
        if lock_file.confirm().is_ok() {
            std::fs::remove_file(temp_name_for(self.path)).ignore_error();
        }
        lock_file.release();
        Err(failure)
    }

    async fn fill(
        &mut self,
        replacement: &Arc<Replacement>,
        sources: Vec<Source>,
        mut complaints: Vec<String>,
    ) -> Result<(), String> {
        let (shared, damage) = (replacement.clone(), self.damage.clone());
        // The remains are copied while the rest is on its way.
        let mut copying = Some(blocking(move || shared.copy_remains(&damage)));
        let (mut sources, mut wanted) =
            (std::collections::VecDeque::from(sources), self.damage.ranges.clone());
        let mut is_asked = !sources.is_empty();
        let mut refetched = Vec::new();
        let member = self
            .damage
            .sources
            .first()
            .and_then(|uri| uri.parse::<Location>().ok())
            .filter(|first| first.as_member().is_some());
        let mut cached = if is_asked { None } else { self.cached().await };
        let cached_at = cached.as_ref().map(|source| source.location().clone());
        loop {
            let mut source = None;
            if !wanted.is_empty() {
                // While the cache can serve, no other source is so much as asked.
                sources.extend(cached.take());
                if sources.is_empty() && !std::mem::replace(&mut is_asked, true) {
                    sources = self.sources(&mut complaints).await.into();
                }
                let source =
                    source.insert(sources.pop_front().ok_or_else(|| complaints.join("; "))?);
                let before = source.fetched();
                let fetched = source.fetch(&wanted, &replacement.file, self.path).await;
                // The copy of an archive's member has been counted as it was read.
                if member.is_none() {
                    self.bytes_fetched += source.fetched() - before;
                }
                match fetched {
                    Err(error) if error.class() == Class::Destination => {
                        return Err(error.to_string());
                    }
                    Err(error) => complaints.push(error.to_string()),
                    Ok(()) => complaints.push(has_changed(source.location())),
                }
                if cached_at.as_ref() == Some(source.location()) {
                    self.source = Some("the cache".into());
                } else if let Some(member) = &member {
                    self.source = Some(member.to_string());
                } else {
                    self.source = Some(source.location().to_string());
                    self.mode = self.mode.or(source.mode().map(|mode| mode & 0o755));
                }
            }
            let is_first_round = copying.is_some();
            if let Some(copying) = copying.take() {
                copying.await.map_err(unwritable)?;
            }
            let (shared, damage) = (replacement.clone(), self.damage.clone());
            let faults = blocking(move || shared.faults(&damage)).await.map_err(unwritable)?;
            if faults.is_empty() {
                break;
            }
            // Blocks that it was not asked for are the fault of the remains, not of this source.
            if is_first_round
                && !ByteRange::without(&faults, &wanted).is_empty()
                && let Some(source) = source
            {
                complaints.pop();
                sources.push_front(source);
            }
            refetched.extend(&faults);
            wanted = faults;
        }
        self.conclude(replacement, ByteRange::merge(refetched)).await
    }

    /// Puts the verified replacement in place, unless that could lose an edit in the ranges that were
    /// `refetched`. While a writer has a file open, or if its host has crashed, its time shows nothing.
    async fn conclude(
        &mut self,
        replacement: &Arc<Replacement>,
        refetched: Vec<ByteRange>,
    ) -> Result<(), String> {
        let (shared, damage, force) = (replacement.clone(), self.damage.clone(), self.force);
        let finish = move || {
            if !force && shared.differs_from_remains(&damage, &refetched)? {
                return Err(io::Error::other(
                    "what has survived of it differs from what was staged, which may be an edit; --force brings back the staged content",
                ));
            }
            shared.finish(&damage)
        };
        self.remark = blocking(finish).await.map_err(|error| error.to_string())?;
        let (shared, damage) = (replacement.clone(), self.damage.clone());
        if let Some(swaps) = self.swaps {
            return swaps.swap(shared, damage).await;
        }
        let (mode, store) = (self.mode, self.engine.hints().clone());
        blocking(move || shared.publish(&damage, mode, &store))
            .await
            .map_err(|error| error.to_string())
    }

    async fn cached(&self) -> Option<Source> {
        let (cache, arrival) = (self.engine.cache().clone(), self.damage.arrival.clone());
        let location = blocking(move || cache.location_of(arrival.digest, arrival.size)).await?;
        self.engine.source(&location, false).await.ok()
    }

    async fn unpacked(&mut self, member: &Member) -> Result<Source, String> {
        let (copy, bytes) = self.archives.copy_of(member, self.engine).await?;
        self.bytes_fetched += bytes;
        self.has_read_archive = true;
        self.engine.source(&copy, false).await.map_err(|error| error.to_string())
    }

    /// Gives the sources that may have the file, the likeliest first. A source whose validator has
    /// changed comes last: it may only have been touched, and the digests will tell.
    async fn sources(&mut self, complaints: &mut Vec<String>) -> Vec<Source> {
        if let Some(member) = Member::of(&self.damage) {
            return self
                .unpacked(&member)
                .await
                .map_err(|complaint| complaints.push(complaint))
                .into_iter()
                .collect();
        }
        let Damage { sources: uris, arrival, .. } = &*self.damage;
        let ask = async |uri: &String, patient| {
            let location: Location = uri
                .parse()
                .map_err(|reason| format!("{}: {reason}", restage_base::printable(redact(uri))))?;
            let source =
                self.engine.source(&location, patient).await.map_err(|error| error.to_string())?;
            let source = source.for_repair(arrival.size).await;
            if source.size().is_none_or(|size| size == arrival.size) {
                Ok(source)
            } else {
                Err(has_changed(&location))
            }
        };
        let mut answers =
            futures::future::join_all(uris.iter().map(|uri| ask(uri, uris.len() == 1))).await;
        if uris.len() > 1 && answers.iter().all(Result::is_err) {
            answers = futures::future::join_all(uris.iter().map(|uri| ask(uri, true))).await;
        }
        let is_suspect = |source: &Source| {
            arrival.validator.as_deref().is_some_and(|recorded| !source.has_validator(recorded))
        };
        if matches!(answers.first(), Some(Ok(first)) if is_suspect(first)) {
            answers.rotate_left(1);
        }
        if uris.is_empty() {
            complaints.push("its hints name no source".into());
        }
        answers
            .into_iter()
            .filter_map(|answer| answer.map_err(|complaint| complaints.push(complaint)).ok())
            .collect()
    }
}

fn has_changed(source: &Location) -> String {
    format!("{source}: the source has changed since the file was staged")
}

fn further_loss(guards: &[Guard], known: &Osts) -> Option<Failure> {
    let lost: Osts =
        guards.iter().flat_map(|guard| guard.lost(Duration::ZERO).unwrap_or_default()).collect();
    (!lost.is_subset(known)).then(|| {
        Failure::Outage(format!(
            "{} failed during the repair",
            OstIndex::list(lost.difference(known))
        ))
    })
}

fn unwritable(error: io::Error) -> String {
    format!("cannot write its replacement: {error}")
}

//! Files that must not simply replace what is at their destination.
//!
//! Above all, that is input that goes back to where it came from, as with `project/ -> work/` and then
//! `work/ -> project/`. An edit that was made in `project/` meanwhile must survive.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::Path;

use restage_base::{blocking, lock, printable};
use restage_lfs_ext::{Digest, FileStat, StagedMetadata};

use super::overlap::Overlap;
use super::safeguard::{Newcomer, Staged};
use crate::engine::copy::Copy;
use crate::engine::file_copy::Outcome;
use crate::engine::walk::Item;
use crate::error::{Class, Error, Result};
use crate::progress::event::Event;
use crate::protocol::{Entry, EntryKind};
use crate::{Location, Purpose};

const EDITED: &str = "kept, as it has changed since its copy was staged in, and the copy has not";

const BOTH_CHANGED: &str = "both it and its staged copy have changed";
const SHARED: &str = "two results of this stage-out land on it";

impl Copy<'_> {
    /// Gives the outcome if the file is to be left alone, or `None` if it is to be copied to `to`
    /// as usual.
    pub(crate) async fn settle(&self, item: &Item, to: &Location) -> Result<Option<Outcome>> {
        let ours = &item.sources[0];
        let Some(path) = ours.local_path() else { return Ok(None) };
        if self.safeguard.holds_other_result(to, Some(&path)) {
            return self.save_other_result(ours, to).await.map(|()| None);
        }
        let Some(doubt) = self.safeguard.doubt(&path).await else {
            return self.round_trip(item, &path, to).await;
        };
        let size = match self.target.stat(to).await {
            Err(error) if error.class() == Class::Missing => return Ok(None),
            present => present?.version.size.filter(|size| Some(*size) == item.entry.version.size),
        };
        Ok(Some(match size {
            Some(size) if self.engine.is_same_content(ours, to, size).await? => {
                Outcome::Unchanged(None)
            }
            _ => Outcome::Kept(Error::new(Class::Destination, to, doubt)),
        }))
    }

    /// Saves what another transfer has just put at `to`, unless `ours` is the same.
    async fn save_other_result(&self, ours: &Location, to: &Location) -> Result<()> {
        let present = match self.target.stat(to).await {
            Ok(present) if present.kind == EntryKind::File => present,
            Err(error) if error.is_temporary() => return Err(error),
            // A drop box does not show it, and decides for itself what a second upload does.
            _ => return Ok(()),
        };
        let (content, theirs) =
            tokio::try_join!(self.engine.digest_of(ours), self.engine.digest_of(to))?;
        if content == theirs {
            Ok(())
        } else {
            self.save_as_conflict(to, present, theirs.1, SHARED).await
        }
    }

    /// Gives the reason why the archive at the destination must not be replaced by one of `items`, if there
    /// is one. Where it holds something that would be lost, it is first saved under another name.
    pub(crate) async fn settle_archive(&self, items: &[Item]) -> Result<Option<Error>> {
        let to = &self.transfer.destination;
        let kept = |reason: String| Ok(Some(Error::new(Class::Destination, to, reason)));
        let mut reason = match self.safeguard.only_in(to).await {
            Ok(Some(path)) => {
                return kept(format!(
                    "kept, as it holds {}, which is no longer here",
                    printable(path)
                ));
            }
            Ok(None) => self.safeguard.holds_other_result(to, None).then_some(SHARED),
            Err(_) => Some("the list of what an earlier try has packed into it cannot be read"),
        };
        // A server that does not answer now fails the transfer only if the answer matters.
        let present = match self.target.stat(to).await {
            Ok(present) if present.kind == EntryKind::File => Ok(present),
            Err(error) if error.is_temporary() => Err(error),
            // Any other failure is for the upload to name, or no obstacle to it.
            _ => return Ok(None),
        };
        if items.iter().all(|item| item.entry.kind == EntryKind::Folder) {
            return present
                .and(kept("kept, as the archive that would replace it has no file".into()));
        }
        let files = items.iter().filter(|item| item.entry.kind == EntryKind::File);
        let mut origins = HashSet::new();
        for path in files.filter_map(|item| item.sources[0].local_path()) {
            if let Some(doubt) = self.safeguard.doubt(&path).await {
                return present.and(kept(doubt));
            }
            if reason.is_none()
                && let Some(Staged { source, arrival: Some(arrival), .. }) =
                    self.safeguard.origin(&path).await
                && let Some((archive, member)) = source.as_member()
                && origins.insert(archive.clone())
                && self.is_same_place(&archive, to).await
            {
                let Ok(present) = &present else { return present.map(|_| None) };
                let label = arrival.validator.as_deref();
                let top = path.ancestors().nth(member.iter().count()).unwrap_or(&path);
                if label.is_some_and(|label| !present.version.has_validator_of(label)) {
                    reason = Some(BOTH_CHANGED);
                } else if self.would_drop_member(items, top).await? {
                    reason = Some("it has members that were not unpacked, or are not packed again");
                }
            }
        }
        if let Some(reason) = reason {
            let (present, (_, digest)) = (present?, self.engine.digest_of(to).await?);
            self.save_as_conflict(to, present, digest, reason).await?;
        }
        Ok(None)
    }

    /// Whether the archive, which was unpacked into `top`, has a member that is not among `items` and
    /// that the job has not removed itself.
    async fn would_drop_member(&self, items: &[Item], top: &Path) -> Result<bool> {
        let archive = std::slice::from_ref(&self.transfer.destination);
        let packed: HashSet<_> =
            items.iter().filter_map(|item| item.sources[0].local_path()).collect();
        for member in self.engine.index(archive, Some(u64::MAX), top).await?.0.into_keys() {
            let path = top.join(member);
            if !packed.contains(&path)
                && (self.safeguard.origin(&path).await.is_none()
                    || blocking(move || FileStat::of(&path)).await.is_ok())
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// If both sides have changed, the destination's version is first saved under another name.
    async fn round_trip(&self, item: &Item, path: &Path, to: &Location) -> Result<Option<Outcome>> {
        let ours = &item.sources[0];
        let Some(Staged { source, arrival: Some(arrival), returned }) =
            self.safeguard.origin(path).await
        else {
            return self.save_namesake(path, to).await.map(|()| None);
        };
        let Some(present) = self.source_at(&source, to).await? else { return Ok(None) };
        // A link here that only leads to the source is replaced, and the source stays as it is.
        if to.local_path().is_some()
            && self.engine.read_link(to).await?.is_some()
            && !self.is_same_name(&source, to).await
        {
            return Ok(None);
        }
        let version = &item.entry.version;
        let is_as_staged = version.size == Some(arrival.size)
            && version.mtime.is_some_and(|time| time.is_exactly(arrival.mtime));
        let identity = self.target.identity(&present.version);
        let is_source_unchanged = identity.is_some() && identity == arrival.validator;
        // An input is wanted with its hints, so only an output may be left as it is.
        let unchanged = || (self.purpose == Purpose::Output).then_some(Outcome::Unchanged(None));
        if is_as_staged && is_source_unchanged {
            return Ok(unchanged());
        }
        let size = version.size.unwrap_or(0);
        if present.version.size == version.size
            && self.engine.is_same_content(ours, to, size).await?
        {
            return Ok(unchanged());
        }
        // The job may only have touched it.
        let content = self.engine.digest_of(ours).await?;
        if content == content_of(&arrival) {
            return Ok(Some(Outcome::Kept(Error::new(Class::Destination, to, EDITED))));
        }
        if !is_source_unchanged {
            self.save_if_edited(to, present, &arrival, &returned).await?;
        }
        self.safeguard.returning(path, content);
        Ok(None)
    }

    /// Saves a file that somebody has made at the source while the job made one of the same name.
    async fn save_namesake(&self, path: &Path, to: &Location) -> Result<()> {
        let Some(Newcomer { source, since, returned }) = self.safeguard.newcomer(path).await else {
            return Ok(());
        };
        if self.target.endpoint.capabilities().is_opaque || !self.is_same_place(&source, to).await {
            return Ok(());
        }
        let present = self.source_at(&source, to).await?;
        let present = present.filter(|file| {
            file.version
                .mtime
                .is_some_and(|time| time.0 >= since.0 && (time.1 == 0 || time >= since))
        });
        let Some(present) = present else { return Ok(()) };
        let ours = Location::local(path);
        let (content, theirs) =
            tokio::try_join!(self.engine.digest_of(&ours), self.engine.digest_of(to))?;
        if theirs != content && !returned.contains(&theirs) {
            self.save_conflict(to, present, theirs.1).await?;
        }
        self.safeguard.returning(path, content);
        Ok(())
    }

    /// Saves the edits in `to`, if the link at `path` has taken the place of its staged copy.
    pub(crate) async fn save_edits(&self, path: &Path, to: &Location) -> Result<()> {
        let Some(Staged { source, arrival: Some(arrival), returned }) =
            self.safeguard.origin(path).await
        else {
            return Ok(());
        };
        if let Some(present) = self.source_at(&source, to).await? {
            self.save_if_edited(to, present, &arrival, &returned).await?;
        }
        Ok(())
    }

    /// Saves the file at `to`, unless it holds what was staged in or has been sent back since.
    async fn save_if_edited(
        &self,
        to: &Location,
        present: Entry,
        arrival: &StagedMetadata,
        returned: &[(u64, Digest)],
    ) -> Result<()> {
        let theirs = self.engine.digest_of(to).await?;
        if theirs != content_of(arrival) && !returned.contains(&theirs) {
            self.save_conflict(to, present, theirs.1).await?;
        }
        Ok(())
    }

    /// Gives the file at `to`, if there is one and it is `source` under this name or another.
    async fn source_at(&self, source: &Location, to: &Location) -> Result<Option<Entry>> {
        let is_named_so = self.is_same_place(source, to).await;
        if (!is_named_so && source.name() != to.name())
            || self.target.endpoint.capabilities().is_opaque
        {
            return Ok(None);
        }
        let present = match self.target.stat(to).await {
            Ok(entry) if entry.kind == EntryKind::File => entry,
            Err(error) if is_named_so && error.class() != Class::Missing => return Err(error),
            _ => return Ok(None),
        };
        if is_named_so {
            return Ok(Some(present));
        }
        // A server's name for a file may tell nothing of its path. So a destination that has the
        // source's present size, time and content is taken for the source.
        let Ok(Entry { version, .. }) =
            async { self.engine.host(source)?.stat(source).await }.await
        else {
            return Ok(None);
        };
        let second = |time: Option<restage_lfs_ext::Mtime>| time.map(|time| time.0);
        let looks_alike = version.mtime.is_some()
            && (version.size, second(version.mtime))
                == (present.version.size, second(present.version.mtime));
        let size = version.size.unwrap_or(0);
        let is_source = looks_alike
            && !self.is_apart(source, to).await
            && self.engine.is_same_content(source, to, size).await?;
        Ok(is_source.then_some(present))
    }

    /// Whether two files are known to lie in two folders. That can be found out if this host
    /// has one of them, or both under another host's name.
    async fn is_apart(&self, a: &Location, b: &Location) -> bool {
        let (here, there) = if a.local_path().is_some() { (a, b) } else { (b, a) };
        let (Some(here), Some(there)) = (here.parent(), there.parent()) else { return false };
        let Some(folder) = here.local_path() else {
            let places = tokio::join!(self.engine.local_place(a), self.engine.local_place(b));
            return matches!(places, (Some(a), Some(b)) if a != b);
        };
        there.local_path().is_some()
            || self.engine.is_same_folder(&folder, &there).await.is_ok_and(|is_same| !is_same)
    }

    /// Whether two names lead to one place, as far as links and shared file systems show.
    pub(crate) async fn is_same_place(&self, a: &Location, b: &Location) -> bool {
        if a.is_on_host_of(b) && a.plain_path() == b.plain_path() {
            return true;
        }
        let both = [a.clone(), b.clone()];
        let [here, there] = blocking(move || both.map(|at| super::evidence::local_view(&at))).await;
        // Two files of one folder share the answer, which costs a probe.
        let folders = a.parent().zip(b.parent()).filter(|_| here.is_some() && here == there);
        let Some(folders) = folders else { return false };
        if a.local_path().is_some() && b.local_path().is_some() {
            return true;
        }
        let answer = lock(&self.aliases).entry(folders.clone()).or_default().clone();
        let ask = async || self.engine.overlap(&folders.0, &folders.1).await == Overlap::Alias;
        *answer.get_or_init(ask).await
    }

    async fn save_conflict(&self, to: &Location, present: Entry, digest: Digest) -> Result<()> {
        self.save_as_conflict(to, present, digest, BOTH_CHANGED).await
    }

    async fn save_as_conflict(
        &self,
        to: &Location,
        present: Entry,
        digest: Digest,
        reason: &str,
    ) -> Result<()> {
        let (Some(folder), Some(name)) = (to.parent(), to.name()) else {
            return Err(Error::new(Class::Destination, to, reason));
        };
        let saved = folder.join(conflict_name(name, digest).as_ref());
        self.engine.copy_plainly(to, present, &saved, self.observer).await?;
        let reason = format!("{reason}; its own version is now {saved}");
        (self.observer)(Event::Warning(&Error::new(Class::Destination, to, reason)));
        Ok(())
    }
}

/// Gives the name under which the version of `name` with this `digest` is saved before it is replaced.
pub fn conflict_name(mut name: OsString, digest: Digest) -> OsString {
    name.push(format!(".conflict-{}", &digest.to_hex()[..8]));
    name
}

fn content_of(arrival: &StagedMetadata) -> (u64, Digest) {
    (arrival.size, arrival.digest)
}

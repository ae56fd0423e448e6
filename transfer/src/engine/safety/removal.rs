//! The one way in which restage removes a user's file: when a distinct copy is known to exist now.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, io};

use restage_base::{ByteRange, IgnoreError, blocking, lock, printable};
use restage_lfs_ext::internal::has_writer;
use restage_lfs_ext::{FileKind, FileStat, LockFile, StagedMetadata, temp_sibling};
use tokio::sync::OnceCell;

use super::safeguard::Content;
use crate::engine::archives::members::Index;
use crate::error::{Class, Error, Result};
use crate::protocol::{EntryKind, Version};
use crate::{Engine, Location};

/// Removes files that have a copy. It remembers which folders it has told apart.
pub struct Remover<'a> {
    engine: &'a Engine,
    same_folders: Mutex<HashMap<(PathBuf, Location), SharedAnswer>>,
    /// Each archive is read once at most.
    archives: Mutex<HashMap<Location, Arc<Archive>>>,
}

/// What has been learnt of an archive.
#[derive(Default)]
struct Archive {
    /// Any change of its content would change this name of its version.
    identity: OnceCell<Option<String>>,
    index: OnceCell<Result<Index>>,
}

type SharedAnswer = Arc<OnceCell<Result<bool>>>;

/// Where a copy of a file is believed to be.
pub struct Duplicate {
    /// The copy is believed to be here.
    pub at: Location,
    /// The file as it came from there, if it did.
    pub arrival: Option<StagedMetadata>,
}

impl<'a> Remover<'a> {
    /// Makes a remover that reaches the copies through `engine`.
    pub fn new(engine: &'a Engine) -> Self {
        Self { engine, same_folders: Mutex::default(), archives: Mutex::default() }
    }

    /// Removes the file or link `path` if one of `duplicates` is another one with the same content.
    /// Gives its size, or else the reason why it stays.
    pub async fn remove(&self, path: &Path, duplicates: &[Duplicate]) -> Result<u64, String> {
        let owned = path.to_owned();
        let (lock_file, status) =
            blocking(move || lock_file(&owned)).await.map_err(|e| e.to_string())?;
        let mut reason = "no copy of it is known".to_owned();
        for duplicate in duplicates {
            match self.remove_for(path, &status, duplicate).await {
                Ok(()) => return Ok(status.size),
                Err(error) => reason = format!("its copy cannot be confirmed: {error}"),
            }
        }
        blocking(move || drop(lock_file)).await;
        Err(reason)
    }

    async fn remove_for(
        &self,
        path: &Path,
        status: &FileStat,
        duplicate: &Duplicate,
    ) -> Result<()> {
        let at = &duplicate.at;
        if let Some((archive, member)) = at.as_member() {
            self.confirm_member(path, &archive, &member, duplicate).await?;
            let (owned, before) = (path.to_owned(), *status);
            let remove = move || Aside::new(owned, &before)?.remove();
            return blocking(remove).await.map_err(|error| Error::writing(path, &error));
        } else if self.is_same_name(path, at).await? {
            return Err(Error::new(Class::Unusable, at, "that is this very file"));
        }
        if status.kind == FileKind::Link {
            self.confirm_link(path, at).await?;
            let link = path.to_owned();
            return blocking(move || fs::remove_file(link))
                .await
                .map_err(|e| Error::writing(path, &e));
        }
        self.confirm_content(path, status, duplicate).await?;
        // The copy may be a link to this file that its server does not show as one. Then it is
        // gone while the file has another name.
        let (owned, before) = (path.to_owned(), *status);
        let aside = blocking(move || Aside::new(owned, &before)).await;
        let aside = aside.map_err(|error| Error::writing(path, &error))?;
        self.confirm_readable(at, status.size).await?;
        blocking(move || aside.remove()).await.map_err(|error| Error::writing(path, &error))
    }

    /// Fails unless `archive` has a `member` with the content of `path`.
    async fn confirm_member(
        &self,
        path: &Path,
        archive: &Location,
        member: &Path,
        duplicate: &Duplicate,
    ) -> Result<()> {
        let known = lock(&self.archives).entry(archive.clone()).or_default().clone();
        let (host, ours) =
            (self.engine.host(archive)?, self.engine.content_of(&Location::local(path)).await?);
        let ask = async || {
            let version = host.stat(archive).await.ok()?.version;
            host.identity(&version).filter(|_| !is_only_dated(&version))
        };
        let theirs = match &duplicate.arrival {
            Some(arrival)
                if arrival.validator.is_some()
                    && *known.identity.get_or_init(ask).await == arrival.validator =>
            {
                Some(Content::File(arrival.size, arrival.digest))
            }
            _ => {
                let (sources, folder) =
                    (std::slice::from_ref(archive), path.parent().unwrap_or(path));
                let index = known
                    .index
                    .get_or_init(|| self.engine.index(sources, Some(u64::MAX), folder))
                    .await;
                index.as_ref().map_err(Error::clone)?.0.get(member).cloned()
            }
        };
        if theirs == Some(ours) { Ok(()) } else { Err(differs(&duplicate.at)) }
    }

    /// Whether `other` is the same name in the same folder.
    async fn is_same_name(&self, path: &Path, other: &Location) -> Result<bool> {
        let (Some(folder), Some(other_folder)) = (path.parent(), other.parent()) else {
            return Ok(true);
        };
        // A site's tool cannot look for a name, and a query may name any file.
        let is_blind =
            self.engine.host(other)?.endpoint.capabilities().is_opaque || other.has_query();
        if is_blind || path.file_name() != other.name().as_deref() {
            return Ok(false);
        }
        let key = (folder.to_owned(), other_folder.clone());
        let answer = lock(&self.same_folders).entry(key).or_default().clone();
        answer.get_or_init(|| self.engine.is_same_folder(folder, &other_folder)).await.clone()
    }

    async fn confirm_link(&self, path: &Path, at: &Location) -> Result<()> {
        let (ours, theirs) = tokio::try_join!(
            async { self.engine.read_link(&Location::local(path)).await },
            self.engine.read_link(at)
        )?;
        if ours == theirs { Ok(()) } else { Err(differs(at)) }
    }

    async fn confirm_content(
        &self,
        path: &Path,
        status: &FileStat,
        duplicate: &Duplicate,
    ) -> Result<()> {
        let (at, ours) = (&duplicate.at, Location::local(path));
        let host = self.engine.host(at)?;
        let entry = host.stat(at).await?;
        if entry.kind != EntryKind::File
            || entry.version.size.is_some_and(|size| size != status.size)
        {
            return Err(differs(at));
        }
        if let Some(theirs) = at.local_path() {
            let theirs = blocking(move || FileStat::of_target(&theirs)).await;
            let theirs = theirs.map_err(|error| Error::reading(at, &error))?;
            if (theirs.device, theirs.inode) == (status.device, status.inode) {
                return Err(Error::new(Class::Unusable, at, "that is this very file"));
            }
        }
        let identity = host.identity(&entry.version).filter(|_| !is_only_dated(&entry.version));
        let is_same = match &duplicate.arrival {
            Some(arrival) if identity.is_some() && identity == arrival.validator => {
                self.engine.digest_of(&ours).await? == (arrival.size, arrival.digest)
            }
            _ => self.engine.is_same_content(&ours, at, status.size).await?,
        };
        if is_same { Ok(()) } else { Err(differs(at)) }
    }

    /// It is read and not only looked up, as servers cache what they know of a name.
    async fn confirm_readable(&self, at: &Location, size: u64) -> Result<()> {
        let host = self.engine.host(at)?;
        let first_byte = if size == 0 { crate::protocol::WHOLE } else { ByteRange::between(0, 1) };
        let read = async || {
            let mut body = host.endpoint.read(at, first_byte).await?.body;
            match futures::StreamExt::next(&mut body).await.transpose()? {
                None if size > 0 => Err(differs(at)),
                _ => Ok(()),
            }
        };
        host.with_retries(read).await
    }
}

/// Whether a web server's validator says no more than the size and the second. That is enough to
/// spare a download, but not to remove a file. nginx makes its entity tags of these two.
pub(crate) fn is_only_dated(version: &Version) -> bool {
    let Some(validator) = version.validator.as_deref() else { return true };
    let second = version.mtime.map_or(0, |time| time.0);
    validator.ends_with(" GMT") || validator.starts_with(&format!("\"{second:x}-"))
}

fn differs(at: &Location) -> Error {
    Error::new(Class::Unusable, at, "it has other content now")
}

/// Keeps other transfers away from `path`, and fails if anything is writing it.
fn lock_file(path: &Path) -> io::Result<(LockFile, FileStat)> {
    let being_written = || io::Error::other("another process is writing it");
    let lock_file = LockFile::try_take(path)?.ok_or_else(being_written)?;
    let status = FileStat::of(path)?;
    if status.kind == FileKind::File && has_writer(path)? {
        return Err(being_written());
    }
    Ok((lock_file, status))
}

/// A file under a hidden name. Unless it is removed, it gets its own name back.
struct Aside {
    path: PathBuf,
}

impl Aside {
    /// Fails if the file is no longer as it was `before` its copy was checked.
    fn new(path: PathBuf, before: &FileStat) -> io::Result<Self> {
        let now = FileStat::of(&path)?;
        // Removing another name of the same file changes its time of change too.
        if !now.is_unchanged_since(before) || (now.ctime != before.ctime && before.links == 1) {
            return Err(io::Error::other("it has just changed"));
        }
        fs::rename(&path, aside(&path))?;
        Ok(Self { path })
    }

    fn remove(self) -> io::Result<()> {
        fs::remove_file(aside(&self.path))
    }
}

impl Drop for Aside {
    fn drop(&mut self) {
        // If this fails, the next clean-up of the file tries again.
        put_back(&self.path).ignore_error();
    }
}

fn aside(path: &Path) -> PathBuf {
    temp_sibling(path, "removing")
}

/// Gives `path` its name back, if a removal was killed before it had confirmed the copy. One that was
/// killed later has left only its lock, which goes.
pub fn undo_removal(path: &Path) -> io::Result<()> {
    put_back(path)?;
    if FileStat::of(path).is_err() && LockFile::is_marked(path) {
        LockFile::try_take(path).ignore_error();
    }
    Ok(())
}

fn put_back(path: &Path) -> io::Result<()> {
    match (FileStat::of(&aside(path)), FileStat::of(path)) {
        (Err(_), _) => Ok(()),
        (Ok(_), Err(error)) if error.kind() == io::ErrorKind::NotFound => {
            fs::rename(aside(path), path)
        }
        (Ok(_), _) => {
            Err(io::Error::other(format!("an older one is at {}", printable(aside(path)))))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_of_a_killed_removal_goes_and_that_of_a_live_one_stays() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("gone");
        let (name, live) = (temp_sibling(&path, "lock"), LockFile::try_take(&path).unwrap());
        undo_removal(&path).unwrap();
        let holder = fs::read_link(&name).unwrap().display().to_string();
        drop(live);
        let dead = holder.replace(&format!(":{}", std::process::id()), ":99999999");
        std::os::unix::fs::symlink(dead, &name).unwrap();
        undo_removal(&path).unwrap();
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    }
}

//! The evidence on which a file is skipped, replaced or removed: that two files have the same
//! content, that two names are one folder, or that a source is absent.
//!
//! A size and a time may show that two files differ, never that they are the same. Each answer
//! here is yes, no, or an error that says why it could not be found.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use restage_base::{IgnoreError, blocking};
use restage_lfs_ext::internal::real_prefix;
use restage_lfs_ext::{Blocks, Digest, FileStat, StagedMetadata, open_regular};

use super::safeguard::Content;
use crate::checksum::has_checksum;
use crate::engine::reader::Reader;
use crate::error::{Class, Error, Result};
use crate::protocol::{Version, WHOLE, temp_name_for};
use crate::{Engine, Location};

/// Up to this size, reading a file back is quicker than having its server hash it.
pub(crate) const SMALL: u64 = 1 << 20;

/// What a staged file's hints say of it and its source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Likeness {
    /// Neither can have changed since the file arrived.
    Identical,
    /// Sizes and times agree, so only their content can tell.
    Alike,
    Different,
}

/// Compares the `present` file, which came as `arrival` says, with the version that its source has
/// `now`. That has an `identity` if each change is sure to show.
pub(crate) fn compare(
    arrival: &StagedMetadata,
    present: &FileStat,
    now: &Version,
    identity: Option<&str>,
) -> Likeness {
    let is_alike = arrival.describes(present)
        && arrival.validator.as_deref().is_some_and(|label| now.has_validator_of(label))
        && now.size.is_none_or(|size| size == arrival.size);
    match is_alike {
        true if arrival.identifies(present) && identity == arrival.validator.as_deref() => {
            Likeness::Identical
        }
        true => Likeness::Alike,
        false => Likeness::Different,
    }
}

impl Engine {
    /// Reads all of `file`, and gives its size and digest.
    pub(crate) async fn digest_of(&self, file: &Location) -> Result<(u64, Digest)> {
        if let Some(path) = file.local_path() {
            let read = move || {
                reading_unchanged(&path, |file, size| {
                    Ok((size, Blocks::of_file(file, size)?.digest()))
                })
            };
            return blocking(read).await.map_err(|error| Error::reading(file, &error));
        }
        let host = self.host(file)?;
        let read = async || {
            let mut reader = Reader::open(host.clone(), file.clone(), None).await?;
            let hasher = reader.hash(reader.version().size.unwrap_or(u64::MAX)).await?;
            Ok((hasher.count(), hasher.finalize().into()))
        };
        host.with_retries(read).await
    }

    /// Gives the target of the link `at`, or else reads all of the file.
    pub(crate) async fn content_of(&self, at: &Location) -> Result<Content> {
        match self.read_link(at).await? {
            Some(target) => Ok(Content::Link(target)),
            None => self.digest_of(at).await.map(|(size, digest)| Content::File(size, digest)),
        }
    }

    /// Whether two files of about `size` bytes have the same content now.
    pub(crate) async fn is_same_content(
        &self,
        a: &Location,
        b: &Location,
        size: u64,
    ) -> Result<bool> {
        match self.compare_on_server(a, b, size).await? {
            Some(is_same) => Ok(is_same),
            None => {
                let (a, b) = tokio::try_join!(self.digest_of(a), self.digest_of(b))?;
                Ok(a == b)
            }
        }
    }

    /// Compares without moving the data, if one file is large and the other's server can hash.
    pub(crate) async fn compare_on_server(
        &self,
        a: &Location,
        b: &Location,
        size: u64,
    ) -> Result<Option<bool>> {
        let (local, path, remote) = match (a.local_path(), b.local_path()) {
            (Some(path), None) if size > SMALL => (a, path, b),
            (None, Some(path)) if size > SMALL => (b, path, a),
            _ => return Ok(None),
        };
        let Some(checksum) = self.host(remote)?.endpoint.checksum(remote).await else {
            return Ok(None);
        };
        let read =
            move || reading_unchanged(&path, |file, size| has_checksum(file, size, &checksum));
        blocking(read).await.map(Some).map_err(|error| Error::reading(local, &error))
    }

    /// Whether `other` is another name for this host's `folder`, as `HOST:/d/` and `/d/` are at most
    /// centers. It makes a hidden entry here, and looks for it there.
    pub(crate) async fn is_same_folder(&self, folder: &Path, other: &Location) -> Result<bool> {
        // No host can have cached anything about a name that was never used.
        let probe = temp_name_for(&Location::local(&folder.join("probe")))?;
        let path = probe.local_path().unwrap_or_default();
        let there = other.join(path.file_name().unwrap_or_default().as_ref());
        let probe = blocking(move || fs::create_dir(&path).map(|()| Probe(path))).await;
        let probe = probe.map_err(|error| Error::writing(folder, &error))?;
        let found = self.host(other)?.stat(&there).await;
        blocking(move || drop(probe)).await;
        match found {
            Ok(_) => Ok(true),
            // Web servers often refuse all hidden names.
            Err(error) if matches!(error.class(), Class::Missing | Class::Denied) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Fails unless `source`, which a server has called missing, really is.
    pub(crate) async fn confirm_absence(&self, source: &Location) -> Result<()> {
        let host = self.host(source)?;
        let is_there = || Error::new(Class::Denied, source, "it is there, but cannot be read");
        if source.scheme().starts_with("http") && !source.names_folder() {
            // Some servers answer every HEAD with 404.
            return match host.with_retries(|| host.endpoint.read(source, WHOLE)).await {
                Ok(_) => Err(Error::new(
                    Class::Unusable,
                    source,
                    "HEAD calls it missing, and GET sends it",
                )),
                Err(error) if error.class() == Class::Missing => Ok(()),
                Err(error) => Err(error),
            };
        }
        if !host.endpoint.capabilities().has_vague_refusals {
            return Ok(());
        }
        // Only the listing of the nearest folder that can be entered tells.
        let mut child = source.clone();
        while let Some((folder, name)) = child.parent().zip(child.name()) {
            match host.list(&folder).await {
                Ok(entries) if entries.iter().any(|entry| entry.0 == name) => {
                    return Err(is_there());
                }
                Ok(_) => return Ok(()),
                Err(error) if error.class() == Class::Missing => child = folder,
                Err(error) => return Err(error),
            }
        }
        Err(Error::new(Class::Denied, source, "no folder above it can be listed"))
    }
}

/// An empty folder, which needs no OST. It is removed when this is dropped.
struct Probe(PathBuf);

impl Drop for Probe {
    fn drop(&mut self) {
        // One that stays is hidden, and no transfer copies it.
        fs::remove_dir(&self.0).ignore_error();
    }
}

/// Gives `read` the open file and its size, and fails if the file is written to meanwhile.
fn reading_unchanged<T>(
    path: &Path,
    read: impl FnOnce(&fs::File, u64) -> io::Result<T>,
) -> io::Result<T> {
    let (file, before) = open_regular(path)?;
    let result = read(&file, before.size)?;
    match FileStat::of_open(&file)?.is_unchanged_since(&before) {
        true => Ok(result),
        false => Err(io::Error::other("it changed while being read")),
    }
}

/// Gives the path that `location` has on this host, or would have if its SSH server shared this
/// host's file systems. Links are resolved as far as the path exists.
pub fn local_view(location: &Location) -> Option<PathBuf> {
    let path = match location.local_path() {
        Some(path) => path,
        None if matches!(location.scheme(), "sftp" | "scp") => std::env::home_dir()
            .unwrap_or_default()
            .join(OsString::from_vec(location.server_path())),
        None => return None,
    };
    Some(real_prefix(&path))
}

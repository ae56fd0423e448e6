//! Tells whether a transfer would bring what it brought before, and whether what it sent is still there.

use std::collections::BTreeMap;
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::path::PathBuf;

use futures::{StreamExt, TryStreamExt};
use restage_base::OsText;
use restage_lfs_ext::Digest;
use serde::{Deserialize, Serialize};

use super::list::ENTRIES_AT_ONCE;
use super::safety::safeguard::Content;
use crate::error::{Class, Result};
use crate::{Engine, Listed, Listing, Location, Source, Transfer};

/// What a source's listing tells of its state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inventory {
    /// This covers names, sizes, execute bits and the targets of links. If it differs, so does the source.
    pub outline: Digest,
    /// This covers the files' addresses, times and validators.
    pub versions: Digest,
    /// Any change of a file is sure to change `versions`.
    pub is_exact: bool,
    /// The files have this many bytes, if the server tells all sizes. An archive counts as it is.
    pub bytes: Option<u64>,
}

impl Engine {
    /// Lists the source of `transfer`, and reads none of its files but a list.
    #[doc(hidden)]
    pub async fn inventory(&self, transfer: &Transfer) -> Result<Inventory> {
        let (mut outline, mut versions) = (blake3::Hasher::new(), blake3::Hasher::new());
        let mut is_exact = true;
        let mut bytes = Some(0u64);
        for (path, entry) in self.entries(transfer).await? {
            let facts = match &entry {
                Listed::File(file) => {
                    let identity = file.identity();
                    is_exact &= identity.is_some() && !may_hide_change(file);
                    bytes = bytes.zip(file.size()).map(|(sum, size)| sum.saturating_add(size));
                    let version = (file.location().uri(), identity, file.mtime(), file.validator());
                    versions.update(serde_json::json!(version).to_string().as_bytes());
                    serde_json::json!([file.size(), file.mode().map(|mode| mode & 0o100)])
                }
                Listed::Link(target) => serde_json::json!(OsText(target.clone())),
                Listed::Folder(_) | Listed::Special => serde_json::Value::Null,
            };
            outline.update(serde_json::json!([OsText(path.into()), facts]).to_string().as_bytes());
        }
        Ok(Inventory {
            outline: outline.finalize().into(),
            versions: versions.finalize().into(),
            is_exact,
            bytes,
        })
    }

    /// Reads all of the source of `transfer`, and gives each file and link that it would bring, by
    /// its path below the destination. Nothing is kept.
    #[doc(hidden)]
    pub async fn contents(&self, transfer: &Transfer) -> Result<BTreeMap<PathBuf, Content>> {
        let filter = &transfer.filter()?;
        let read = async |(path, entry): (PathBuf, Listed)| match entry {
            Listed::File(archive) if transfer.unpack => {
                let sources = [archive.location().clone()];
                let index =
                    self.index(&sources, transfer.unpack_limit, &std::env::temp_dir()).await?;
                let folder = path.parent().unwrap_or(&path);
                let members = index.0.into_iter();
                let wanted =
                    members.filter(|(member, _)| transfer.list || filter.admits(member, false));
                Ok(wanted.map(|(member, content)| (folder.join(member), content)).collect())
            }
            Listed::File(file) => Ok(vec![(path, content_of(&file).await?)]),
            Listed::Link(target) => Ok(vec![(path, Content::Link(target))]),
            Listed::Folder(_) | Listed::Special => Result::Ok(Vec::new()),
        };
        let each = futures::stream::iter(self.entries(transfer).await?).map(read);
        Ok(each.buffered(8).try_concat().await?.into_iter().collect())
    }

    /// Gives what `transfer` reads, with its path below the destination. Archives stay closed.
    async fn entries(&self, transfer: &Transfer) -> Result<Vec<(PathBuf, Listed)>> {
        if !transfer.list {
            return self.entries_below(transfer, None).await;
        }
        let named = self.entries_of(&*self.respelled(transfer).await).await?;
        let each = futures::stream::iter(&named).map(|one| {
            let (own, top) = (one.destination.plain_path(), transfer.destination.plain_path());
            self.entries_below(one, own.strip_prefix(top).ok().map(Into::into))
        });
        each.buffered(ENTRIES_AT_ONCE).try_concat().await
    }

    /// A list gives each of its entries a `place`.
    async fn entries_below(
        &self,
        transfer: &Transfer,
        place: Option<PathBuf>,
    ) -> Result<Vec<(PathBuf, Listed)>> {
        let mut plain = Transfer { unpack: false, ..transfer.clone() };
        if transfer.unpack {
            // These choose among the members.
            plain.include.clear();
            plain.exclude.clear();
        }
        let name = PathBuf::from(transfer.source.name().unwrap_or_default());
        match self.list(&plain).await {
            Ok(Listing::File(file)) => {
                let path = match place {
                    Some(folder) if transfer.unpack => folder.join(name),
                    place => place.unwrap_or(name),
                };
                Ok(vec![(path, Listed::File(file))])
            }
            Ok(Listing::Tree(entries)) => {
                let place = place.unwrap_or_default();
                Ok(entries.into_iter().map(|(path, entry)| (place.join(path), entry)).collect())
            }
            Err(error) if error.class() == Class::Missing && transfer.optional => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    /// Whether something has the name `at`. It fails where the server cannot tell, and asks only once.
    #[doc(hidden)]
    pub async fn exists(&self, at: &Location) -> Result<bool> {
        if let Some(path) = at.local_path() {
            // A link that leads nowhere exists too.
            return match restage_base::blocking(move || restage_lfs_ext::FileStat::of(&path)).await
            {
                Ok(_) => Ok(true),
                Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(false),
                Err(error) => Err(crate::Error::new(Class::Unusable, at, error)),
            };
        }
        let host = self.host(at)?;
        match host.once(host.endpoint.stat(at)).await {
            Err(error) if error.class() == Class::Missing => Ok(false),
            found => found.map(|_| true),
        }
    }
}

/// A date proves nothing. An entity tag that is made of one, as nginx's is, counts once its second is over.
fn may_hide_change(file: &Source) -> bool {
    let is_date = file.validator().is_none_or(|validator| validator.ends_with(" GMT"));
    file.is_only_dated() && (is_date || file.mtime().is_none_or(|time| time.age().as_secs() < 2))
}

async fn content_of(file: &Source) -> Result<Content> {
    let (mut hasher, mut chunks) = (blake3::Hasher::new(), file.stream(0));
    while let Some(chunk) = chunks.try_next().await? {
        hasher.update(&chunk);
    }
    Ok(Content::File(hasher.count(), hasher.finalize().into()))
}

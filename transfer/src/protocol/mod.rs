//! What the engine asks of a protocol, and which module answers for which scheme.

mod http;
mod local;
mod netrc;

use std::ffi::OsString;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use restage_lfs_ext::{ByteRange, Mtime};
use serde::{Deserialize, Serialize};

use crate::error::{Class, Error, Result};
use crate::{Location, Settings};

pub(crate) const SCHEMES: &[&str] = &["file", "http", "https"];

/// Makes no connection yet.
pub(crate) fn endpoint(location: &Location, settings: &Settings) -> Result<Box<dyn Endpoint>> {
    Ok(match location.scheme() {
        "file" => Box::new(local::Local),
        "http" | "https" => Box::new(http::Http::new(settings)),
        scheme => return Err(unsupported(location, &format!("{scheme}://"))),
    })
}

pub(crate) type Body = BoxStream<'static, Result<Bytes>>;

/// What a source says about a file's content. Any part may be unknown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub size: Option<u64>,
    pub mtime: Option<Mtime>,
    /// Differs between two versions of the file on this source.
    pub validator: Option<String>,
}

impl Version {
    /// Whether nothing that both know differs.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        fn agree<T: PartialEq>(a: &Option<T>, b: &Option<T>) -> bool {
            a.is_none() || b.is_none() || a == b
        }
        agree(&self.size, &other.size) && agree(&self.validator, &other.validator)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum EntryKind {
    File,
    Folder,
    Link(OsString),
    /// A device, socket or pipe.
    Special,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub kind: EntryKind,
    pub version: Version,
    pub mode: Option<u32>,
}

impl Entry {
    pub(crate) fn bare(kind: EntryKind) -> Self {
        Self { kind, version: Version::default(), mode: None }
    }
}

/// A server's answer to a read.
pub(crate) struct Reading {
    pub version: Version,
    /// What `body` holds, which need not be what was asked for.
    pub range: ByteRange,
    pub body: Body,
}

/// The range that asks for a file of any size.
pub(crate) const WHOLE: ByteRange = ByteRange { offset: 0, length: u64::MAX };

/// One host, reached by one protocol. Calls may overlap.
#[async_trait]
pub(crate) trait Endpoint: Send + Sync {
    /// Follows links.
    async fn stat(&self, at: &Location) -> Result<Entry>;

    /// Does not follow links. The engine checks the names.
    async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>>;

    async fn read(&self, file: &Location, range: ByteRange) -> Result<Reading>;

    /// Replaces `file` once all of `body` is there. `entry` has the size, and perhaps the mode and
    /// time to keep.
    async fn write(&self, file: &Location, _entry: &Entry, _body: Body) -> Result<()> {
        Err(unsupported(file, "uploading"))
    }

    /// Succeeds if the folder is there already, but not for a link to one. `Missing` means that its
    /// parent is.
    async fn create_folder(&self, folder: &Location, mode: Option<u32>) -> Result<()>;

    /// Makes the folder's entries durable and, if given, sets its time.
    async fn finish_folder(&self, _folder: &Location, _mtime: Option<Mtime>) -> Result<()> {
        Ok(())
    }

    async fn create_link(&self, link: &Location, _target: &OsString) -> Result<()> {
        Err(unsupported(link, "storing a symbolic link"))
    }

    fn abilities(&self) -> Abilities;
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Abilities {
    /// Listings tell links from what they lead to, so a walk cannot loop.
    pub sees_links: bool,
    /// A read ends with an error if the file changed under it.
    pub notices_changes: bool,
    /// Several reads of one file can be faster than one.
    pub gains_from_streams: bool,
}

fn unsupported(location: &Location, what: &str) -> Error {
    Error::new(Class::Unusable, location, format!("{what} is not supported"))
}

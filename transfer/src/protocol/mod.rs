//! What the engine asks of a protocol, and which module answers for which scheme.

mod chirp;
mod ftp;
mod http;
pub(crate) mod local;
mod logged;
pub(crate) mod login;
mod netrc;
pub(crate) mod programs;
mod s3;
pub(crate) mod schemes;
mod session;
pub(crate) mod settings;
mod sftp;
pub(crate) mod tls;
mod tool;
mod wire;
mod xml;

use std::ffi::{OsStr, OsString};
use std::path::Path;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use restage_base::ByteRange;
use restage_lfs_ext::Mtime;
use restage_lfs_ext::internal::unique_sibling;
use serde::{Deserialize, Serialize};

use self::session::Pipelined;
pub(crate) use self::sftp::Transport;
pub(crate) use self::tool::Tool;
use crate::checksum::Checksum;
use crate::error::{Class, Error, Result};
use crate::{Location, Settings};

type Constructor = fn(&Location, &Settings) -> Box<dyn Endpoint>;

/// The schemes of each protocol, and how to make its endpoint for one host.
const PROTOCOLS: &[(&[&str], Constructor)] = &[
    (&["chirp"], |host, settings| {
        Box::new(Pipelined::new(chirp::Dialer {
            host: host.clone(),
            timeout: settings.stall_timeout,
        }))
    }),
    (&["file"], |_, _| Box::new(local::Local)),
    (&["ftp", "ftps"], |host, settings| match http::FtpProxy::of(host) {
        Some(proxy) => Box::new(http::Http::through(proxy, settings)),
        None => Box::new(ftp::Ftp::new(settings)),
    }),
    (&["http", "https"], |_, settings| Box::new(http::Http::new(settings))),
    (&["rclone"], |_, settings| Box::new(tool::rclone::Rclone::new(settings))),
    (&["root", "roots"], |_, settings| Box::new(tool::xrootd::Xrootd::new(settings))),
    (&["s3"], |_, settings| Box::new(s3::S3::new(settings))),
    (&["scp", "sftp"], |host, settings| {
        Box::new(Pipelined::new(sftp::Dialer::new(host.clone(), settings)))
    }),
];

/// Makes no connection yet. A site's tool may take over any scheme but `file`.
pub(crate) fn endpoint(location: &Location, settings: &Settings) -> Result<Box<dyn Endpoint>> {
    let scheme = location.scheme();
    if programs::is_out_of_reach(location, settings) {
        let reason = "it takes a tool, a credential_process or the user's ssh configuration, which the site's daemon does not use (recovery.user_programs); its owner can run `restage check`";
        return Err(Error::new(Class::Unusable, location, reason));
    }
    let endpoint = match (
        tool_for(location, settings),
        PROTOCOLS.iter().find(|(schemes, _)| schemes.contains(&scheme)),
    ) {
        (Some(tool), _) => Box::new(tool.clone()),
        (None, Some((_, construct))) => construct(location, settings),
        (None, None) => return Err(unsupported(location, &format!("{scheme}://"))),
    };
    Ok(if tracing::enabled!(tracing::Level::DEBUG) {
        Box::new(logged::Logged(endpoint))
    } else {
        endpoint
    })
}

fn tool_for<'a>(location: &Location, settings: &'a Settings) -> Option<&'a Tool> {
    let scheme = location.scheme();
    settings.tools.get(scheme).or(tool::SHIPPED.get(scheme)).filter(|_| scheme != "file")
}

pub(crate) type Body = BoxStream<'static, Result<Bytes>>;

/// No entity tag, date or time holds these characters.
const STAMP_MARK: &str = " #";

/// What a source says about a file's content. Any part may be unknown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub size: Option<u64>,
    pub mtime: Option<Mtime>,
    /// Differs between two versions of the file on this source.
    pub validator: Option<String>,
    /// A local file's inode and change time, which no program can set back. A file has none while
    /// it is so fresh that another write could get the same time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stamp: Option<String>,
}

impl Version {
    /// Makes a version for a server where a time in whole seconds is all that tells versions apart.
    fn dated(size: Option<u64>, seconds: Option<i64>) -> Self {
        Self {
            size,
            mtime: seconds.map(|seconds| Mtime(seconds, 0)),
            validator: seconds.map(|seconds| seconds.to_string()),
            stamp: None,
        }
    }

    /// Gives the validator, unless it is a weak entity tag, which different bytes may share.
    pub(crate) fn strong_validator(&self) -> Option<&str> {
        self.validator.as_deref().filter(|validator| !validator.starts_with("W/"))
    }

    /// Gives what a file's hints keep of it: the validator, then the stamp if there is one.
    pub(crate) fn label(&self) -> Option<String> {
        let validator = self.validator.as_ref()?;
        Some(match &self.stamp {
            Some(stamp) => [validator, STAMP_MARK, stamp].concat(),
            None => validator.clone(),
        })
    }

    /// Whether `label` was made of a version with the same strong validator, whatever its stamp.
    pub(crate) fn has_validator_of(&self, label: &str) -> bool {
        self.strong_validator() == Some(validator_in(label))
    }

    /// Whether nothing that both know differs.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        fn agree<T: PartialEq>(a: &Option<T>, b: &Option<T>) -> bool {
            a.is_none() || b.is_none() || a == b
        }
        agree(&self.size, &other.size) && agree(&self.validator, &other.validator)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum EntryKind {
    File,
    Folder,
    Link(OsString),
    /// A device, socket or pipe.
    Special,
    /// An index page points at something under this name, in a way that a copy cannot follow.
    Unclear,
    /// An object's key cannot be made a path, for this reason. The entry has a name that stands in for it.
    Unfit(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

/// An endpoint is one host, reached by one protocol. Calls may overlap.
#[async_trait]
pub(crate) trait Endpoint: Send + Sync {
    /// Follows links.
    async fn stat(&self, at: &Location) -> Result<Entry>;

    /// Does not follow links. The engine checks the names.
    async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>>;

    async fn read(&self, file: &Location, range: ByteRange) -> Result<Reading>;

    /// Asks the server to hash `file`, which spares reading it. Gives `None` if the server cannot.
    async fn checksum(&self, _file: &Location) -> Option<Checksum> {
        None
    }

    /// Gives the target, or `None` if something other than a link has this name.
    async fn read_link(&self, at: &Location) -> Result<Option<OsString>> {
        self.stat(at).await.map(|_| None)
    }

    /// Writes `ranges` to the same offsets in the local `scratch` file, if it has that ability.
    async fn read_into(
        &self,
        file: &Location,
        _ranges: &[ByteRange],
        _scratch: &Path,
    ) -> Result<()> {
        Err(unsupported(file, "reading into a file"))
    }

    /// Replaces `file` once all of `body` is there, checked and as durable as the protocol can make
    /// it. `entry` has the size, and perhaps the mode and time to keep. Tells what was stored. A draft
    /// gets the name that [`draft_name_for`] makes of `tag`.
    async fn write(
        &self,
        file: &Location,
        _entry: &Entry,
        _body: Body,
        _tag: &str,
    ) -> Result<Version> {
        Err(unsupported(file, "uploading"))
    }

    /// Does as [`write`](Self::write) does for a `draft` that has the first `offset` bytes already, or is
    /// new if there are none. Whatever happens, it is neither renamed nor removed.
    async fn write_from(
        &self,
        draft: &Location,
        _offset: u64,
        _entry: &Entry,
        _body: Body,
    ) -> Result<Version> {
        Err(unsupported(draft, "resuming an upload"))
    }

    /// Tells whether a draft beside `file` could be renamed, as far as that shows without making one.
    async fn may_rename(&self, _file: &Location) -> Result<bool> {
        Ok(true)
    }

    /// Does as [`write`](Self::write) does without a draft, so that a failure loses what was there.
    async fn write_in_place(
        &self,
        file: &Location,
        _entry: &Entry,
        _body: Body,
    ) -> Result<Version> {
        Err(unsupported(file, "uploading without a rename"))
    }

    /// Replaces `file` with its finished `draft`.
    async fn publish(&self, _draft: &Location, file: &Location) -> Result<()> {
        Err(unsupported(file, "renaming"))
    }

    async fn remove(&self, draft: &Location) -> Result<()> {
        Err(unsupported(draft, "removing"))
    }

    /// Gives the means to send a large file in parts, if the protocol has them.
    fn multipart(&self) -> Option<&dyn Multipart> {
        None
    }

    /// Asks the server to send `file` to `temp` on another server. Gives its MD5 if that has
    /// worked.
    async fn push(&self, _file: &Location, _draft: &Location) -> Option<String> {
        None
    }

    /// Checks what another server has pushed and publishes it, or else removes it.
    async fn adopt(
        &self,
        _draft: &Location,
        file: &Location,
        _entry: &Entry,
        _md5: Option<String>,
    ) -> Result<Version> {
        Err(unsupported(file, "a transfer between servers"))
    }

    /// Tells whether the folder is known to be new. It may be there already, but not as a link.
    /// `Missing` means that its parent is.
    async fn create_folder(&self, folder: &Location, mode: Option<u32>) -> Result<bool>;

    /// Makes the folder's entries durable and, if given, sets its time.
    async fn finish_folder(&self, _folder: &Location, _mtime: Option<Mtime>) -> Result<()> {
        Ok(())
    }

    async fn create_link(&self, link: &Location, _target: &OsString) -> Result<()> {
        Err(unsupported(link, "storing a symbolic link"))
    }

    /// Gives the number of files that may be under way, if the server has announced a limit.
    fn announced_limit(&self) -> Option<usize> {
        None
    }

    fn capabilities(&self) -> Capabilities;
}

/// An upload in parts, which may come in any order and from any host. It is known by an id.
#[async_trait]
pub(crate) trait Multipart: Send + Sync {
    async fn begin(&self, file: &Location) -> Result<String>;

    /// Whether the server says that it has no such upload, as after a bucket's rule has ended it.
    async fn is_gone(&self, file: &Location, id: &str) -> bool;

    /// Gives the server's receipt for the part. The first has the index 0.
    async fn put(
        &self,
        file: &Location,
        id: &str,
        index: usize,
        part: Vec<Bytes>,
    ) -> Result<String>;

    /// Makes `file` of the parts with these receipts, and checks that it has `size` bytes.
    async fn complete(
        &self,
        file: &Location,
        id: &str,
        receipts: Vec<String>,
        size: u64,
    ) -> Result<Version>;

    async fn abort(&self, file: &Location, id: &str) -> Result<()>;
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Capabilities {
    /// How many files may be under way, where that is not the number of connections.
    pub requests: Option<usize>,
    /// More connections than this are more than its servers commonly allow.
    pub connections: Option<usize>,
    /// An upload keeps the file's time.
    pub keeps_times: bool,
    /// Its validators are modification times, which different content may share.
    pub has_rough_versions: bool,
    /// It refuses a file that may not be read in the same words as one that is missing.
    pub has_vague_refusals: bool,
    /// Ranges come by way of [`Endpoint::read_into`].
    pub reads_into_files: bool,
    /// It knows nothing of a file before reading it, and may then be silent while a tape is fetched.
    pub is_opaque: bool,
    /// Listings tell links from what they lead to, so a walk cannot loop.
    pub sees_links: bool,
    /// A read ends with an error if the file changed under it.
    pub notices_changes: bool,
    /// Several reads of one file can be faster than one.
    pub gains_from_streams: bool,
    /// One of its servers can send a file straight to another, with [`Endpoint::push`].
    pub pushes: bool,
    /// An upload has a hidden name at first, which a kill leaves behind.
    pub has_drafts: bool,
    /// It can go on with a draft, by [`Endpoint::write_from`].
    pub resumes: bool,
}

/// Gives the validator with which a version's label begins.
pub(crate) fn validator_in(label: &str) -> &str {
    label.split_once(STAMP_MARK).map_or(label, |(validator, _)| validator)
}

fn unsupported(location: &Location, what: &str) -> Error {
    Error::new(Class::Unusable, location, format!("{what} is not supported"))
}

/// Gives a hidden sibling that no other upload uses.
pub(crate) fn temp_name_for(file: &Location) -> Result<Location> {
    let temp = file
        .parent()
        .zip(file.name())
        .map(|(folder, name)| folder.join(&unique_sibling(name.as_ref())));
    temp.ok_or_else(|| {
        Error::new(Class::Destination, file, "it has no name that a file could take")
    })
}

/// Does as [`temp_name_for`] does, and the name shows that it belongs to the transfer with `tag`.
pub(crate) fn draft_name_for(file: &Location, tag: &str) -> Result<Location> {
    let temp = temp_name_for(file)?;
    let mut name = temp.name().unwrap_or_default();
    name.push(format!("-{tag}"));
    Ok(temp.parent().unwrap_or(temp).join(name.as_ref()))
}

/// Whether [`draft_name_for`] has made `name` of `tag`.
pub(crate) fn is_draft_of(name: &OsStr, tag: &str) -> bool {
    restage_lfs_ext::is_temp_file(name)
        && name.as_encoded_bytes().ends_with(format!("-{tag}").as_bytes())
}

fn check_size(file: &Location, stored: Version, sent: u64) -> Result<Version> {
    match stored.size {
        Some(size) if size != sent => Err(Error::new(
            Class::Interrupted,
            file,
            format!("the server has stored {size} bytes of {sent}"),
        )),
        _ => Ok(stored),
    }
}

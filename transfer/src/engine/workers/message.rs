//! What a data job's coordinator and its workers say to each other. No file's content is in it.

use std::path::PathBuf;

use restage_base::{ByteRange, os_text};
use restage_lfs_ext::{BlockDigest, ProcessId};
use serde::{Deserialize, Serialize};

use crate::Location;
use crate::checksum::Checksum;
use crate::engine::batch::draft::Written;
use crate::engine::batch::row::Spot;
use crate::engine::holes::Zeros;
use crate::engine::upload::litter::Drafting;
use crate::engine::upload::stream::Fault;
use crate::engine::walk::Item;
use crate::error::{Error, Result};
use crate::protocol::{Entry, Version};

/// A message from the coordinator to a worker.
#[derive(Serialize, Deserialize)]
pub struct Order(pub(super) Down);

/// A message from a worker to the coordinator.
#[derive(Serialize, Deserialize)]
pub struct Answer(pub(super) Up);

/// Each task has a number.
#[derive(Serialize, Deserialize)]
pub(super) enum Down {
    Start(u64, Box<Task>),
    Cancel(u64),
    /// The bytes that were asked for first may pass.
    Grant,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Up {
    Note(u64, Note),
    Done(u64, Done),
    /// So many more bytes are to pass the job's bandwidth limit.
    Ask(usize),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Task {
    Ranges(Ranges),
    /// These small files are to become durable drafts.
    Row(Spot, Vec<Item>),
    Upload(Upload),
    Part(Part),
}

/// Ranges of one version of `source`, which go to the same offsets in a work file.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Ranges {
    pub source: Location,
    pub version: Version,
    pub ranges: Vec<ByteRange>,
    pub file: WorkFile,
    /// They are whole blocks, whose digests are wanted.
    pub is_hashed: bool,
    /// A checksum will tell whether they are of one version.
    pub is_verified: bool,
}

/// A file that the coordinator has made, and will publish.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct WorkFile {
    #[serde(with = "os_text")]
    pub path: PathBuf,
    pub inode: u64,
    /// It is to get this name, which `holder` has locked.
    #[serde(with = "os_text")]
    pub name: PathBuf,
    pub holder: ProcessId,
    pub zeros: Zeros,
}

/// One whole file that is to go to another host.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Upload {
    pub sources: Vec<Location>,
    pub entry: Entry,
    pub checksums: Vec<Checksum>,
    pub drafting: Drafting,
    pub to: Location,
    pub is_folder_new: bool,
}

/// One part of the upload with this `id`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Part {
    pub source: Location,
    pub version: Version,
    pub range: ByteRange,
    pub to: Location,
    pub id: String,
    pub index: usize,
}

/// What a task tells while it runs.
#[derive(Serialize, Deserialize)]
pub(super) enum Note {
    Retrying(Error),
    Warning(Error),
    /// An upload has so many bytes in place, and has read so many since its last note.
    Progress {
        done: u64,
        moved: u64,
    },
}

#[derive(Serialize, Deserialize)]
pub(super) enum Done {
    Ranges(Fetched),
    /// So many bytes were read. A file without a draft must be copied on its own.
    Row(u64, Vec<Result<Option<Written>>>),
    /// It tells whether the file had to be sent.
    Upload(Result<bool>),
    Part(Result<String, Fault>),
    /// The worker does not see the same files as the coordinator, which has to do this task itself. They
    /// may be on a node's own disk, or may just have changed.
    Declined,
}

/// What has come of [`Ranges`].
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Fetched {
    /// These are durable.
    pub written: Vec<ByteRange>,
    /// Each block comes with its index.
    pub digests: Vec<(u64, BlockDigest)>,
    /// The server sends a file only from its start.
    pub ignores_ranges: bool,
    pub error: Option<Error>,
}

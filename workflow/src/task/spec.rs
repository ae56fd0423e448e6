//! What a task is to do, and how it has ended. Both pass through files or to a worker.

use std::path::{Path, PathBuf};

use restage_base::{OsText, os_text};
use restage_lfs_ext::Digest;
use restage_lfs_ext::stored::Format;
use restage_transfer::Transfer;
use restage_transfer::internal::Inventory;
use serde::{Deserialize, Serialize};

use super::replication::ReplicationCost;
use crate::graph::Extract;
use crate::hash::Hash;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Folders {
    /// This folder in the state folder holds the journal, the logs, and the files of the tasks that
    /// are out.
    #[serde(with = "os_text")]
    pub record: PathBuf,
    /// This folder on scratch holds the volumes and the sandboxes.
    #[serde(with = "os_text")]
    pub work: PathBuf,
    /// The workflow's own, where relative paths start.
    #[serde(with = "os_text")]
    pub home: PathBuf,
}

impl Folders {
    pub(crate) fn item(&self, name: &str) -> PathBuf {
        self.work.join("volumes").join(name)
    }

    pub(crate) fn replica(&self, name: &str) -> PathBuf {
        self.work.join("replicas").join(name)
    }

    pub(crate) fn sandbox(&self, serial: u64) -> PathBuf {
        self.work.join("sandboxes").join(serial.to_string())
    }

    pub(crate) fn log(&self, job: &str) -> PathBuf {
        self.record.join("logs").join(format!("{job}.log"))
    }

    pub(crate) fn task_file(&self, serial: u64, extension: &str) -> PathBuf {
        task_file(&self.record, serial, extension)
    }
}

pub(crate) fn task_file(record: &Path, serial: u64, extension: &str) -> PathBuf {
    record.join("tasks").join(format!("{serial}.{extension}"))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Spec {
    pub folders: Folders,
    pub action: Action,
}

impl Format for Spec {
    const VERSION: u32 = 1;
    const LARGEST: u64 = 256 << 20;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Action {
    Job(Job),
    Fetch { item: ItemRef, transfer: Box<Transfer>, limit: u64 },
    Extract { item: ItemRef, extracts: Vec<Extract> },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ItemRef {
    pub id: usize,
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Job {
    pub name: String,
    pub interpreter: Vec<OsText>,
    pub program: OsText,
    pub arguments: Vec<OsText>,
    pub mounts: Vec<MountSpec>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MountSpec {
    pub volume: String,
    #[serde(with = "os_text")]
    pub path: PathBuf,
    pub input: Option<ItemRef>,
    pub output: Option<Output>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Output {
    pub item: ItemRef,
    pub limit: u64,
    /// There is no room for a copy, so the job writes on its input. If it fails, that is lost.
    pub is_in_place: bool,
    /// A later job mounts it.
    pub is_mounted: bool,
    pub is_extracted: bool,
    #[serde(rename = "insurance")]
    pub replication_cost: Option<ReplicationCost>,
}

/// Names one content of an item: the digest and the length of its manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ContentId {
    pub manifest: Digest,
    pub length: u64,
    /// Its files have this many bytes.
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Made {
    pub item: usize,
    pub label: ContentId,
    pub is_on_scratch: bool,
    /// How long its replica took, if it got one.
    pub replica_seconds: Option<f64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Success {
    pub seconds: f64,
    /// So many bytes went to or came from the origin.
    pub bytes: u64,
    pub made: Vec<Made>,
    /// Inputs that only their replicas still had.
    pub rescues: u64,
    /// So many of a worker's inputs were in its cache.
    pub hits: u64,
    pub from_peers: u64,
    pub from_scratch: u64,
    /// This holds the digest of each of a job's outputs, wanted or not, or that of a fetched source.
    pub contents: Vec<Hash>,
    /// A source was listed like this before it was fetched.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub inventory: Option<Box<Inventory>>,
    /// An extract's destination does not show what it was sent, so its absence there will mean nothing.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_unseen: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Outcome {
    Done(Success),
    Failed(String),
    /// It was stopped through no fault of its own.
    Interrupted(String),
    /// It has found no whole copy of these items.
    Lost(Vec<usize>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub serial: u64,
    pub outcome: Outcome,
}

impl Format for Report {
    const VERSION: u32 = 1;
}

impl From<std::io::Error> for Outcome {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

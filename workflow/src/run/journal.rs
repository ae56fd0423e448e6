//! `journal.jsonl`: all that a later coordinator must know, one line at a time, and what it adds
//! up to. Only the holder of the workflow's claim writes it.

use std::collections::{BTreeMap, HashMap};
use std::io::{self};
use std::path::{Path, PathBuf};

use restage_base::OsText;
use restage_lfs_ext::ProcessId;
use restage_lfs_ext::internal::jsonl;
use restage_scheduler::Dialect;
use serde::{Deserialize, Serialize};

use crate::task::spec::Folders;
use crate::task::start_marker::Handle;

/// How a workflow stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum State {
    /// Its coordinator is at work.
    Running,
    /// Its coordinator has ended before it did. Its jobs may go on.
    Stopped,
    /// All of its jobs have succeeded.
    Done,
    /// A job has failed for good.
    Failed,
    /// Somebody has cancelled it.
    Cancelled,
}

/// Sums over all of a workflow's runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stats {
    /// So many bytes came from the sources.
    pub bytes_fetched: u64,
    /// So many bytes were extracted.
    pub bytes_extracted: u64,
    /// The most of the budget that was given out at once.
    pub peak_bytes: u64,
    /// So many jobs that were done ran again, to make a lost volume anew.
    pub reruns: u64,
    /// So many volumes got a second copy.
    pub replicas: u64,
    /// So many workers were started.
    pub workers: u64,
    /// Where workers have found their jobs' volumes.
    pub cache_hits: u64,
    /// So many inputs came from another worker.
    pub from_peers: u64,
    /// So many inputs came from scratch.
    pub from_scratch: u64,
    /// So many jobs were given to workers.
    pub dispatches: u64,
    /// Choosing their workers took this long.
    pub dispatch_seconds: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Beginning {
    pub shape: String,
    pub jobs: usize,
    pub folders: Folders,
    pub scheduler: Option<Dialect>,
    pub options: Vec<OsText>,
    pub is_pool: bool,
    pub coordinator: ProcessId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum WorkKind {
    Task(usize),
    Fetch(usize),
    Worker,
}

/// A job or transfer that has failed for good.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Failure {
    /// This is its name.
    pub name: String,
    /// This says why it failed.
    pub reason: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub(super) enum Entry {
    Began(Beginning),
    /// Comes before the submission or the order.
    Started {
        serial: u64,
        what: WorkKind,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        worker: Option<u64>,
    },
    Submitted {
        serial: u64,
        handle: Handle,
    },
    /// A task that is done leaves its fingerprint.
    Ended {
        serial: u64,
        done: Option<u32>,
    },
    Failed(Failure),
    Tally(Stats),
    Over {
        state: State,
    },
}

/// Something that has started and not ended.
#[derive(Clone, Debug)]
pub(super) struct InFlight {
    pub what: WorkKind,
    pub worker: Option<u64>,
    pub handle: Option<Handle>,
}

#[derive(Debug, Default)]
pub(super) struct History {
    pub beginning: Option<Beginning>,
    pub done: HashMap<usize, u32>,
    pub out: BTreeMap<u64, InFlight>,
    pub last_serial: u64,
    /// The last run had these failures.
    pub failures: Vec<Failure>,
    pub ending: Option<State>,
    pub tally: Stats,
}

pub(super) fn path(record: &Path) -> PathBuf {
    record.join("journal.jsonl")
}

impl History {
    /// Reads the journal. The history is empty if the workflow has never run.
    pub(super) fn read(record: &Path) -> io::Result<Self> {
        let mut history = Self::default();
        for entry in jsonl::read(path(record))? {
            history.apply(entry?);
        }
        Ok(history)
    }

    fn apply(&mut self, entry: Entry) {
        match entry {
            Entry::Began(beginning) => {
                (self.beginning, self.failures, self.ending) = (Some(beginning), Vec::new(), None);
            }
            Entry::Started { serial, what, worker } => {
                self.out.insert(serial, InFlight { what, worker, handle: None });
                self.last_serial = serial;
            }
            Entry::Submitted { serial, handle } => {
                self.out.entry(serial).and_modify(|out| out.handle = Some(handle));
            }
            Entry::Ended { serial, done } => {
                if let (Some(InFlight { what: WorkKind::Task(task), .. }), Some(fingerprint)) =
                    (self.out.remove(&serial), done)
                {
                    self.done.insert(task, fingerprint);
                }
            }
            Entry::Failed(failure) => self.failures.push(failure),
            Entry::Tally(tally) => self.tally = tally,
            Entry::Over { state } => self.ending = Some(state),
        }
    }
}

pub(super) struct Journal {
    file: jsonl::Writer,
    pub history: History,
}

impl Journal {
    pub(super) fn open(record: &Path, history: History) -> io::Result<Self> {
        Ok(Self { file: jsonl::Writer::extend(&path(record))?, history })
    }

    /// It survives this process from now on. A crash of the host can cost the last lines, whose
    /// tasks then run again.
    pub(super) fn add(&mut self, entry: Entry) -> io::Result<()> {
        self.file
            .add(&entry)
            .and_then(|()| self.file.write_out())
            .map_err(|error| io::Error::other(format!("cannot write the journal: {error}")))?;
        if matches!(entry, Entry::Began(_) | Entry::Over { .. }) {
            self.file.sync()?;
        }
        self.history.apply(entry);
        Ok(())
    }

    /// Gives its serial.
    pub(super) fn start(&mut self, what: WorkKind, worker: Option<u64>) -> io::Result<u64> {
        let serial = self.history.last_serial + 1;
        self.add(Entry::Started { serial, what, worker }).map(|()| serial)
    }
}

//! `journal.jsonl`: all that a later coordinator must know, one line at a time, and what it adds
//! up to. Only the holder of the workflow's claim writes it.

use std::collections::{BTreeMap, HashMap};
use std::io::{self};
use std::path::{Path, PathBuf};

use restage_base::OsText;
use restage_lfs_ext::ProcessId;
use restage_lfs_ext::internal::jsonl;
use restage_scheduler::Dialect;
use restage_transfer::internal::Inventory;
use serde::{Deserialize, Serialize};

use super::fingerprint::Fingerprint;
use crate::hash::Hash;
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
    /// So many jobs still counted as done. Version 1 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub done: Option<usize>,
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

/// What was known of a task or a fetch at its start. A later run finds it by this, whatever else has
/// changed in the workflow.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Start {
    /// This is the task's name, or that of the volume which is fetched.
    pub name: String,
    /// A fetch has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<Fingerprint>,
    /// This is the stamp of a job's script, or the key of a fetch's source.
    pub stamp: Hash,
    /// Its report will call its items by these numbers.
    pub items: Vec<usize>,
}

/// What a task that is done has left.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    pub fingerprint: Fingerprint,
    /// This goes into its children's fingerprints.
    pub result: Hash,
    /// Each of its outputs has this digest. Version 1 has recorded none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub contents: Vec<Hash>,
    /// Its extracts went to a place that does not show them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unseen: bool,
}

/// What a source was like when it was last fetched or checked.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct SourceState {
    /// This goes into the fingerprints of its jobs, and changes with its content.
    pub edition: Hash,
    /// Version 1 has recorded none.
    pub content: Option<Hash>,
    pub inventory: Option<Inventory>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub(super) enum Entry {
    Began(Beginning),
    /// Comes before the submission or the order.
    Started {
        serial: u64,
        what: WorkKind,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        worker: Option<u64>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        start: Option<Start>,
    },
    Submitted {
        serial: u64,
        handle: Handle,
    },
    /// In version 1, a task that is done leaves a digest of its command here.
    Ended {
        serial: u64,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        done: Option<u32>,
    },
    /// A task has ended well, and so many jobs are done now.
    Done {
        serial: u64,
        name: String,
        record: Record,
        jobs_done: usize,
    },
    /// Jobs that were done must run again, and so many are left.
    Reopened {
        jobs_done: usize,
    },
    Source {
        key: Hash,
        state: SourceState,
    },
    /// All that version 1 has written above has been said again with names and fingerprints.
    Converted,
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
    pub start: Option<Start>,
}

#[derive(Debug, Default)]
pub(super) struct History {
    pub beginning: Option<Beginning>,
    /// Tasks go by their names, and are remembered when they leave the workflow.
    pub records: HashMap<String, Record>,
    pub sources: HashMap<Hash, SourceState>,
    pub jobs_done: usize,
    /// Unless it has been converted, a journal of version 1 has these tasks done, by their numbers.
    pub unconverted: Option<HashMap<usize, u32>>,
    pub out: BTreeMap<u64, InFlight>,
    pub last_serial: u64,
    /// The last run had these failures.
    pub failures: Vec<Failure>,
    pub ending: Option<State>,
    pub tally: Stats,
}

impl InFlight {
    /// Gives the entries that say of `serial` what this says.
    pub(super) fn entries(self, serial: u64) -> impl Iterator<Item = Entry> {
        let Self { what, worker, handle, start } = self;
        let submitted = handle.map(|handle| Entry::Submitted { serial, handle });
        [Entry::Started { serial, what, worker, start }].into_iter().chain(submitted)
    }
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

    pub(super) fn apply(&mut self, entry: Entry) {
        match entry {
            Entry::Began(beginning) => {
                match beginning.done {
                    Some(done) => self.jobs_done = done,
                    None => _ = self.unconverted.get_or_insert_default(),
                }
                (self.beginning, self.failures, self.ending) = (Some(beginning), Vec::new(), None);
            }
            Entry::Started { serial, what, worker, start } => {
                // Even a try that fails may undo some of what was done under another fingerprint.
                if let Some(Start { name, fingerprint: Some(own), .. }) = &start
                    && self.records.get(name).is_some_and(|record| record.fingerprint != *own)
                {
                    self.records.remove(name);
                }
                self.out.insert(serial, InFlight { what, worker, handle: None, start });
                self.last_serial = self.last_serial.max(serial);
            }
            Entry::Submitted { serial, handle } => {
                self.out.entry(serial).and_modify(|out| out.handle = Some(handle));
            }
            Entry::Ended { serial, done } => {
                if let (Some(InFlight { what: WorkKind::Task(task), .. }), Some(digest), Some(all)) =
                    (self.out.remove(&serial), done, &mut self.unconverted)
                    && all.insert(task, digest).is_none()
                    && self.beginning.as_ref().is_some_and(|beginning| task < beginning.jobs)
                {
                    self.jobs_done += 1;
                }
            }
            Entry::Done { serial, name, record, jobs_done } => {
                self.out.remove(&serial);
                self.records.insert(name, record);
                self.jobs_done = jobs_done;
            }
            Entry::Reopened { jobs_done } => self.jobs_done = jobs_done,
            Entry::Source { key, state } => _ = self.sources.insert(key, state),
            Entry::Converted => self.unconverted = None,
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
    pub(super) fn start(
        &mut self,
        what: WorkKind,
        worker: Option<u64>,
        start: Option<Start>,
    ) -> io::Result<u64> {
        let serial = self.history.last_serial + 1;
        self.add(Entry::Started { serial, what, worker, start }).map(|()| serial)
    }

    /// Notes that it has ended without a result.
    pub(super) fn end(&mut self, serial: u64) -> io::Result<()> {
        self.add(Entry::Ended { serial, done: None })
    }
}

//! `journal.jsonl`: all that a later coordinator must know, one line at a time, and what it adds
//! up to. Only the holder of the workflow's claim writes it.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Seek, Write};
use std::path::{Path, PathBuf};

use restage_base::OsText;
use restage_lfs_ext::stored::{self, Format};
use restage_lfs_ext::{ProcessId, open_regular};
use restage_scheduler::Dialect;
use serde::{Deserialize, Serialize};

use crate::task::spec::Folders;
use crate::task::start_marker::Handle;

#[derive(Serialize, Deserialize)]
struct Header {}

impl Format for Header {
    const VERSION: u32 = 1;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum State {
    Running,
    /// Its coordinator has ended before it did. Its jobs may go on.
    Stopped,
    Done,
    Failed,
    Cancelled,
}

/// Sums over all of a workflow's runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stats {
    pub bytes_fetched: u64,
    pub bytes_extracted: u64,
    /// The most of the budget that was given out at once.
    pub peak_bytes: u64,
    /// Of jobs that were done, for the sake of a lost volume.
    pub reruns: u64,
    pub replicas: u64,
    pub workers: u64,
    /// Where workers have found their jobs' volumes.
    pub cache_hits: u64,
    pub from_peers: u64,
    pub from_scratch: u64,
    pub dispatches: u64,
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

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Failure {
    pub name: String,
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
    /// With the task's fingerprint if it is done.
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
    /// Of the last run.
    pub failures: Vec<Failure>,
    pub ending: Option<State>,
    pub tally: Stats,
}

pub(super) fn path(record: &Path) -> PathBuf {
    record.join("journal.jsonl")
}

impl History {
    /// Empty if the workflow has never run.
    pub(super) fn read(record: &Path) -> io::Result<Self> {
        let (path, mut history) = (path(record), Self::default());
        let mut lines = match open_regular(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(history),
            opened => BufReader::new(opened.map_err(|error| stored::with_path(&path, error))?.0)
                .split(b'\n'),
        };
        let mut read = || {
            lines.next().map(|header| stored::decode::<Header>(&header?)).transpose()?;
            for line in &mut lines {
                match serde_json::from_slice(&line?) {
                    Ok(entry) => history.apply(entry),
                    // A kill leaves a line unfinished, and the next begins after it.
                    Err(error) if error.is_eof() => {}
                    Err(error) => return Err(error.into()),
                }
            }
            Ok(())
        };
        read().map_err(|error| stored::with_path(&path, error))?;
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
    file: File,
    pub history: History,
}

impl Journal {
    pub(super) fn open(record: &Path, history: History) -> io::Result<Self> {
        let mut file = stored::open_to_extend(&path(record))?;
        if file.stream_position()? == 0 {
            file.write_all(&stored::encode(&Header {})?)?;
        }
        Ok(Self { file, history })
    }

    /// It survives this process from now on. A crash of the host can cost the last lines, whose
    /// tasks then run again.
    pub(super) fn add(&mut self, entry: Entry) -> io::Result<()> {
        let mut line = vec![b'\n'];
        serde_json::to_writer(&mut line, &entry)?;
        self.file
            .write_all(&line)
            .map_err(|error| io::Error::other(format!("cannot write the journal: {error}")))?;
        if matches!(entry, Entry::Began(_) | Entry::Over { .. }) {
            self.file.sync_data()?;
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

//! A workflow as plain data. Tasks, volumes and items go by their place in its lists.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use restage_base::{OsText, printable};
use restage_planner::Script;
use restage_transfer::{Operand, SyntaxError, Transfer};
use serde::{Deserialize, Serialize};

use crate::text::Text;

/// The jobs and volumes of a workflow's file, checked.
pub struct Workflow {
    pub(crate) text: Text,
    pub(crate) programs: Vec<Program>,
    pub(crate) volumes: Vec<Volume>,
    /// The jobs come first, then the barriers, and then one task for each volume that has extracts.
    pub(crate) tasks: Vec<Task>,
    pub(crate) items: Vec<Item>,
    /// The tasks, each after its parents.
    pub(crate) order: Vec<usize>,
}

pub(crate) struct Program {
    pub path: PathBuf,
    /// A compiled program has none.
    pub script: Option<Script>,
}

pub(crate) struct Volume {
    pub name: String,
    pub line: usize,
    /// A scratch volume has none.
    pub source: Option<Box<Transfer>>,
    /// It is unknown only for a source that has not been measured yet.
    pub size: Option<u64>,
    pub extracts: Vec<Extract>,
    /// These are its states, in order.
    pub items: Vec<usize>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Extract {
    /// The path is within the volume. It may be a glob.
    pub path: OsText,
    pub destination: OsText,
    pub keys: Vec<OsText>,
    #[serde(skip)]
    pub line: usize,
}

pub(crate) struct Task {
    pub name: String,
    pub line: usize,
    pub work: Work,
    pub mounts: Vec<Mount>,
    pub children: Vec<usize>,
    /// Its result follows from theirs. An extraction also waits for readers, which are not among them.
    pub parents: Vec<usize>,
}

pub(crate) enum Work {
    Job {
        program: usize,
        arguments: Vec<OsString>,
        /// This goes into its fingerprint. It is the program, or the script that an interpreter is given.
        text: usize,
    },
    Extract,
    /// It stands between many parents and many children, in place of an edge for each pair.
    Barrier,
}

pub(crate) struct Mount {
    pub volume: usize,
    pub line: usize,
    pub path: PathBuf,
    pub writes: bool,
    /// What the task finds there. A volume's first writer finds nothing.
    pub input: Option<usize>,
    pub output: Option<usize>,
}

pub(crate) struct Item {
    pub volume: usize,
    /// How many jobs have written to it.
    pub version: usize,
    /// A source has none.
    pub maker: Option<usize>,
    pub users: Vec<usize>,
    /// The one among them that writes the next version, and so can take over its room.
    pub heir: Option<usize>,
}

impl Task {
    pub(crate) fn new(name: String, line: usize, work: Work) -> Self {
        Self { name, line, work, mounts: Vec::new(), children: Vec::new(), parents: Vec::new() }
    }

    /// Gives its inputs and outputs, in the order of its mounts.
    pub(crate) fn items(&self) -> impl Iterator<Item = usize> {
        self.mounts.iter().flat_map(|mount| [mount.input, mount.output]).flatten()
    }

    /// Gives the program whose file goes into its fingerprint.
    pub(crate) fn text(&self) -> Option<usize> {
        if let Work::Job { text, .. } = self.work { Some(text) } else { None }
    }

    pub(crate) fn is_barrier(&self) -> bool {
        matches!(self.work, Work::Barrier)
    }

    pub(crate) fn is_extraction(&self) -> bool {
        matches!(self.work, Work::Extract)
    }

    pub(crate) fn inputs(&self) -> impl Iterator<Item = usize> {
        self.mounts.iter().filter_map(|mount| mount.input)
    }

    pub(crate) fn outputs(&self) -> impl Iterator<Item = usize> {
        self.mounts.iter().filter_map(|mount| mount.output)
    }

    pub(crate) fn is_job(&self) -> bool {
        matches!(self.work, Work::Job { .. })
    }
}

impl Workflow {
    pub(crate) fn volume_of(&self, item: usize) -> &Volume {
        &self.volumes[self.items[item].volume]
    }

    /// Gives the most that it may hold.
    pub(crate) fn size(&self, item: usize) -> u64 {
        self.volume_of(item).size.unwrap_or(0)
    }

    pub(crate) fn is_source(&self, item: usize) -> bool {
        self.items[item].maker.is_none()
    }

    /// Whether a job reads it, and not only an extraction.
    pub(crate) fn is_mounted(&self, item: usize) -> bool {
        self.items[item].users.iter().any(|user| self.tasks[*user].is_job())
    }

    /// Names the item in a way that is fit for a file's name.
    pub(crate) fn item_name(&self, item: usize) -> String {
        format!("{}.{}", self.volume_of(item).name, self.items[item].version)
    }

    pub(crate) fn job_count(&self) -> usize {
        self.tasks.iter().filter(|task| task.is_job()).count()
    }

    /// Gives the jobs that wait for `task`, by an edge of their own or behind a barrier.
    pub(crate) fn jobs_after(&self, task: usize) -> Vec<usize> {
        let mut jobs = Vec::new();
        for &child in &self.tasks[task].children {
            match self.tasks[child].work {
                Work::Job { .. } => jobs.push(child),
                Work::Barrier => jobs.extend(&self.tasks[child].children),
                Work::Extract => {}
            }
        }
        jobs.sort_unstable();
        jobs.dedup();
        jobs
    }
}

impl Extract {
    pub(crate) fn shown(&self) -> String {
        restage_base::redact(&printable(&self.destination.0))
    }

    /// `data` holds the volume's files, and relative destinations start at `folder`.
    pub(crate) fn transfer(&self, data: &Path, folder: &Path) -> Result<Transfer, SyntaxError> {
        let mut source = Operand::default();
        source.push(data.join("").as_os_str().as_encoded_bytes(), true);
        source.push(self.path.0.as_encoded_bytes(), false);
        let keys: Vec<_> = self.keys.iter().map(|key| key.0.clone().into()).collect();
        Transfer::parse_with(
            &source,
            &self.destination.0.clone().into(),
            &keys,
            folder,
            &restage_transfer::Schemes::Any,
        )
        .map(Transfer::following_outer_links)
    }
}

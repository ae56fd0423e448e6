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
    /// The jobs, and then one task for each volume that has extracts.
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
}

pub(crate) struct Task {
    pub name: String,
    pub line: usize,
    pub work: Work,
    pub mounts: Vec<Mount>,
    pub children: Vec<usize>,
}

pub(crate) enum Work {
    Job { program: usize, arguments: Vec<OsString> },
    Extract,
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

    /// Gives a number that is the same for two workflows whose tasks and items mean the same.
    pub(crate) fn shape(&self) -> String {
        let mut hasher = blake3::Hasher::new();
        for task in &self.tasks {
            let mount =
                |mount: &Mount| (&self.volumes[mount.volume].name, mount.input, mount.output);
            let mounts: Vec<_> = task.mounts.iter().map(mount).collect();
            hasher.update(
                serde_json::json!([task.name, task.children, mounts]).to_string().as_bytes(),
            );
        }
        hasher.finalize().to_hex()[..16].into()
    }

    /// Changes if the task would do something else. A script's text is no part of it.
    pub(crate) fn fingerprint(&self, task: usize) -> u32 {
        let (task, mut hasher) = (&self.tasks[task], blake3::Hasher::new());
        let mut add = |word: &[u8]| _ = hasher.update(word).update(b"\0");
        if let Work::Job { program, arguments } = &task.work {
            add(self.programs[*program].path.file_name().unwrap_or_default().as_encoded_bytes());
            arguments.iter().for_each(|word| add(word.as_encoded_bytes()));
        }
        for mount in &task.mounts {
            let volume = &self.volumes[mount.volume];
            add(mount.path.as_os_str().as_encoded_bytes());
            // A signed URL's query is renewed.
            add(volume
                .source
                .as_ref()
                .map(|from| from.source().uri())
                .unwrap_or_default()
                .split('?')
                .next()
                .unwrap_or_default()
                .as_bytes());
            for extract in volume.extracts.iter().filter(|_| !task.is_job()) {
                add(extract.path.0.as_encoded_bytes());
                add(extract.destination.0.as_encoded_bytes());
            }
        }
        u32::from_le_bytes(*hasher.finalize().as_bytes().first_chunk().unwrap_or(&[0; 4]))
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
    }
}

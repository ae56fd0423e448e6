//! What a task's result depends on, in parts that tell what has changed.

use std::path::Path;

use restage_lfs_ext::FileStat;
use serde::{Deserialize, Serialize};

use crate::graph::{Program, Task, Work, Workflow};
use crate::hash::Hash;
use crate::task::manifest::digest_of;

/// It is taken when a task starts. A task is done for as long as it would get the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Fingerprint {
    /// This covers a job's program name and arguments, or an extraction's paths, destinations and keys.
    pub command: Hash,
    /// This covers the text of its script or program.
    pub script: Hash,
    /// This covers its mounts, and the addresses and keys of its sources.
    pub mounts: Hash,
    /// This covers what its sources hold.
    pub sources: Hash,
    /// This covers the results of its parents.
    pub upstream: Hash,
}

impl Fingerprint {
    /// Names the result of a task that has written volumes with these `contents`.
    pub(super) fn result(&self, name: &str, contents: &[Hash]) -> Hash {
        let parts = [self.command, self.script, self.mounts, self.sources, self.upstream];
        Hash::of(parts.iter().chain(contents).chain([&Hash::of([name])]).map(|part| part.bytes()))
    }

    pub(super) fn has_same_input(&self, other: &Self) -> bool {
        (self.sources, self.upstream) == (other.sources, other.upstream)
    }
}

/// A program's file, as it was when it was last read.
#[derive(Clone, Copy)]
struct Text {
    stamp: Hash,
    digest: Hash,
}

impl Text {
    fn read(program: &Program) -> Self {
        let stamp = stamp(&program.path);
        let digest = match program.script.as_ref().and_then(|script| script.mended_text()) {
            Some(text) => blake3::hash(text).to_string(),
            None => digest_of(&program.path).map(|digest| digest.to_hex()).unwrap_or_default(),
        };
        Self { stamp, digest: Hash::of([digest]) }
    }
}

/// Gives a value that an edit of the file changes, also one that is taken back.
fn stamp(path: &Path) -> Hash {
    let facts = FileStat::of_target(path).ok().map(|file| (file.size, file.mtime));
    Hash::of([format!("{facts:?}")])
}

/// Holds all that goes into fingerprints besides the workflow's own text.
pub(super) struct Fingerprinter {
    texts: Vec<Text>,
    /// Each volume has the name under which the journal knows its source.
    pub source_keys: Vec<Hash>,
    /// Each volume that is a source has this edition, once it is known.
    pub editions: Vec<Option<Hash>>,
    /// Each task has a result while it counts as done.
    pub results: Vec<Option<Hash>>,
}

impl Fingerprinter {
    /// Reads each of the workflow's programs.
    pub(super) fn new(workflow: &Workflow) -> Self {
        let source_keys = workflow.volumes.iter().map(|volume| {
            let Some(transfer) = &volume.source else { return Hash::default() };
            // A signed URL's query is renewed. If it names other data, the source's check finds that.
            let uri = transfer.source().uri();
            let address = uri.split('?').next().unwrap_or_default();
            // These say how the data comes and is stored, and not what it is.
            let is_aside = |key: &String| {
                ["mirror=", "stripes=", "stripe-size=", "cache=", "unpack-limit="]
                    .iter()
                    .any(|start| key.starts_with(start))
            };
            let keys = transfer.keys().into_iter().filter(|key| !is_aside(key));
            Hash::of([volume.name.clone(), address.into()].into_iter().chain(keys))
        });
        Self {
            texts: workflow.programs.iter().map(Text::read).collect(),
            source_keys: source_keys.collect(),
            editions: vec![None; workflow.volumes.len()],
            results: vec![None; workflow.tasks.len()],
        }
    }

    /// Looks at the file of the program at `index`. Gives its stamp, and whether its text has changed
    /// since the last look.
    pub(super) fn refresh(&mut self, workflow: &Workflow, index: usize) -> (Hash, bool) {
        let (program, known) = (&workflow.programs[index], self.texts[index]);
        // A script that had to be mended runs from a copy, which nobody edits.
        let is_copy = program.script.as_ref().is_some_and(|script| script.mended_text().is_some());
        if !is_copy && stamp(&program.path) != known.stamp {
            self.texts[index] = Text::read(program);
        }
        (self.texts[index].stamp, self.texts[index].digest != known.digest)
    }

    pub(super) fn script(&self, program: usize) -> Hash {
        self.texts[program].digest
    }

    /// Sums the results of the task's parents. That is also the result of a barrier, which so makes no
    /// difference to those behind it.
    pub(super) fn upstream(&self, task: &Task) -> Hash {
        let missing = || Hash::of(["not done"]);
        task.parents.iter().map(|parent| self.results[*parent].unwrap_or_else(missing)).sum()
    }

    pub(super) fn of(&self, workflow: &Workflow, index: usize) -> Fingerprint {
        let task = &workflow.tasks[index];
        let (command, script) = match &task.work {
            Work::Job { program, arguments, text } => {
                let name = workflow.programs[*program].path.file_name().unwrap_or_default();
                let words = [name].into_iter().chain(arguments.iter().map(|word| &**word));
                (Hash::of(words.map(|word| word.as_encoded_bytes())), self.script(*text))
            }
            Work::Extract | Work::Barrier => {
                let volumes = task.mounts.iter().map(|mount| &workflow.volumes[mount.volume]);
                let extracts = volumes.flat_map(|volume| &volume.extracts).map(|extract| {
                    let words =
                        [&extract.path, &extract.destination].into_iter().chain(&extract.keys);
                    Hash::of(words.map(|word| word.0.as_encoded_bytes()))
                });
                (extracts.sum(), Hash::default())
            }
        };
        let mounts = task.mounts.iter().map(|mount| {
            let version = |item: Option<usize>| {
                item.map_or(u64::MAX, |item| workflow.items[item].version as u64)
            };
            Hash::of([
                mount.path.as_os_str().as_encoded_bytes(),
                workflow.volumes[mount.volume].name.as_bytes(),
                &version(mount.input).to_le_bytes(),
                &version(mount.output).to_le_bytes(),
                &self.source_keys[mount.volume].bytes(),
            ])
        });
        let sources = task.mounts.iter().filter_map(|mount| {
            Some(Hash::of([
                self.source_keys[mount.volume].bytes(),
                self.editions[mount.volume]?.bytes(),
            ]))
        });
        Fingerprint {
            command,
            script,
            mounts: mounts.sum(),
            sources: sources.sum(),
            upstream: self.upstream(task),
        }
    }
}

/// Gives a value that is the same for two workflows whose items have the same numbers. Workers know
/// items by those.
pub(super) fn shape(workflow: &Workflow) -> String {
    Hash::of((0..workflow.items.len()).map(|item| workflow.item_name(item))).into()
}

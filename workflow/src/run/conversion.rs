//! Reads a journal of version 1, which knows tasks by their numbers and has no fingerprints.
//!
//! It does not tell which text a script had, or what a source held. Both are taken to be as they are now.

use restage_base::{Error, printable};
use restage_lfs_ext::{FileStat, stored};

use super::fingerprint::Fingerprinter;
use super::journal::{self, Entry, History, InFlight, Record, SourceState, Start, WorkKind};
use crate::graph::{Mount, Work, Workflow};
use crate::hash::Hash;
use crate::task::spec::{Action, Folders, Spec};

/// Version 1 had no barriers, so its extractions came right after its jobs.
fn numbered(workflow: &Workflow) -> Vec<usize> {
    (0..workflow.tasks.len()).filter(|task| !workflow.tasks[*task].is_barrier()).collect()
}

fn shape(workflow: &Workflow) -> String {
    let (mut hasher, tasks) = (blake3::Hasher::new(), numbered(workflow));
    let barriers = workflow.tasks.len() - tasks.len();
    for index in tasks {
        let (task, mut children) = (&workflow.tasks[index], workflow.jobs_after(index));
        let extractions =
            task.children.iter().filter(|child| workflow.tasks[**child].is_extraction());
        children.extend(extractions.map(|child| child - barriers));
        let mount =
            |mount: &Mount| (&workflow.volumes[mount.volume].name, mount.input, mount.output);
        let mounts: Vec<_> = task.mounts.iter().map(mount).collect();
        hasher.update(serde_json::json!([task.name, children, mounts]).to_string().as_bytes());
    }
    hasher.finalize().to_hex()[..16].into()
}

fn command_digest(workflow: &Workflow, task: usize) -> u32 {
    let (task, mut hasher) = (&workflow.tasks[task], blake3::Hasher::new());
    let mut add = |word: &[u8]| _ = hasher.update(word).update(b"\0");
    if let Work::Job { program, arguments, .. } = &task.work {
        add(workflow.programs[*program].path.file_name().unwrap_or_default().as_encoded_bytes());
        arguments.iter().for_each(|word| add(word.as_encoded_bytes()));
    }
    for mount in &task.mounts {
        let volume = &workflow.volumes[mount.volume];
        add(mount.path.as_os_str().as_encoded_bytes());
        let uri = volume.source.as_ref().map(|from| from.source().uri()).unwrap_or_default();
        add(uri.split('?').next().unwrap_or_default().as_bytes());
        for extract in volume.extracts.iter().filter(|_| !task.is_job()) {
            add(extract.path.0.as_encoded_bytes());
            add(extract.destination.0.as_encoded_bytes());
        }
    }
    u32::from_le_bytes(*hasher.finalize().as_bytes().first_chunk().unwrap_or(&[0; 4]))
}

/// Whether the task that is on file is another than the workflow has now. A pool's tasks are not on file.
fn was_started_otherwise(workflow: &Workflow, folders: &Folders, serial: u64, task: usize) -> bool {
    let task = &workflow.tasks[task];
    let spec = stored::read::<Spec>(&folders.task_file(serial, "task")).ok().flatten();
    match (spec.map(|spec| spec.action), &task.work) {
        (Some(Action::Job(job)), Work::Job { program, arguments, .. }) => {
            std::path::Path::new(&job.program.0).file_name()
                != workflow.programs[*program].path.file_name()
                || job.arguments.iter().map(|word| &word.0).ne(arguments)
                || job
                    .mounts
                    .iter()
                    .map(|mount| &mount.path)
                    .ne(task.mounts.iter().map(|mount| &mount.path))
        }
        (Some(Action::Extract { extracts, .. }), Work::Extract) => {
            let present = &workflow.volumes[task.mounts[0].volume].extracts;
            serde_json::json!(extracts) != serde_json::json!(present)
        }
        _ => false,
    }
}

/// Gives the entries that make `history` one of today, or `None` if nothing in it is of use.
pub(super) fn convert(
    workflow: &Workflow,
    history: &History,
    warn: &dyn Fn(&str),
) -> Result<Option<Vec<Entry>>, Error> {
    let (Some(done), Some(beginning)) = (&history.unconverted, &history.beginning) else {
        return Ok(Some(Vec::new()));
    };
    if beginning.shape != shape(workflow) {
        return done.is_empty().then_some(None).ok_or_else(|| {
            Error::Usage(format!(
                "{} has other jobs or mounts than when an earlier restage ran it, whose journal does not name them\n\
                 help: run it once as it was, and change it then; --restart begins anew, and discards what is done",
                workflow.text.name
            ))
        });
    }
    warn_of_newer_scripts(workflow, &beginning.folders, warn);
    let (mut prints, mut entries) = (Fingerprinter::new(workflow), Vec::new());
    for (at, _) in workflow.volumes.iter().enumerate().filter(|(_, volume)| volume.source.is_some())
    {
        let state = SourceState::default();
        prints.editions[at] = Some(state.edition);
        entries.push(Entry::Source { key: prints.source_keys[at], state });
    }
    let tasks = numbered(workflow);
    for &index in &workflow.order {
        let (task, mut fingerprint) = (&workflow.tasks[index], prints.of(workflow, index));
        if task.is_barrier() {
            prints.results[index] = Some(fingerprint.upstream);
        }
        let Some(digest) = tasks.binary_search(&index).ok().and_then(|number| done.get(&number))
        else {
            continue;
        };
        if *digest != command_digest(workflow, index) {
            fingerprint.command = Hash::default();
        }
        let result = fingerprint.result(&task.name, &[]);
        prints.results[index] = Some(result);
        let record = Record { fingerprint, result, contents: Vec::new(), is_unseen: false };
        entries.push(Entry::Done {
            serial: 0,
            name: task.name.clone(),
            record,
            jobs_done: history.jobs_done,
        });
    }
    for (&serial, out) in history.out.iter().filter(|(_, out)| out.start.is_none()) {
        let start = match out.what {
            WorkKind::Task(number) => {
                let Some(&index) = tasks.get(number) else { continue };
                let (task, mut fingerprint) = (&workflow.tasks[index], prints.of(workflow, index));
                if was_started_otherwise(workflow, &beginning.folders, serial, index) {
                    fingerprint.command = Hash::default();
                }
                let stamp = task.text().map(|program| prints.refresh(workflow, program).0);
                let (name, items) = (task.name.clone(), task.items().collect());
                Start {
                    name,
                    fingerprint: Some(fingerprint),
                    stamp: stamp.unwrap_or_default(),
                    items,
                }
            }
            WorkKind::Fetch(item) if item < workflow.items.len() => {
                let stamp = prints.source_keys[workflow.items[item].volume];
                Start {
                    name: workflow.volume_of(item).name.clone(),
                    fingerprint: None,
                    stamp,
                    items: vec![item],
                }
            }
            _ => continue,
        };
        entries.extend(InFlight { start: Some(start), ..out.clone() }.entries(serial));
    }
    entries.push(Entry::Converted);
    Ok(Some(entries))
}

fn warn_of_newer_scripts(workflow: &Workflow, folders: &Folders, warn: &dyn Fn(&str)) {
    let time = |path: &std::path::Path| FileStat::of_target(path).ok().map(|status| status.mtime);
    let written = time(&journal::path(&folders.record));
    for program in workflow.programs.iter().filter(|program| program.script.is_some()) {
        if written.is_some() && time(&program.path) > written {
            warn(&format!(
                "{} is newer than the journal of an earlier restage, which does not tell whether it has changed; \
                 its jobs that are done stay so, unless you give --restart",
                printable(&program.path)
            ));
        }
    }
}

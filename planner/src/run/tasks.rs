//! What is known of an array's tasks besides what the scheduler says now.
//!
//! `tasks.json` keeps what the scheduler has said, as Slurm forgets the tasks one by one. A PBS
//! without a job history never says, so there each task leaves its exit status in `tasks/`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use bstr::ByteSlice;
use restage_base::IgnoreError;
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_scheduler::{Indexes, JobId, JobState, TaskStates};
use serde::{Deserialize, Serialize};

use super::Run;
use crate::script::Script;
use crate::script::phase::Phase;

#[derive(Serialize, Deserialize)]
struct Seen {
    job: JobId,
    #[serde(flatten)]
    tasks: TaskStates,
}

impl Format for Seen {
    const VERSION: u32 = 1;
}

impl Run {
    /// Gives the tasks as the scheduler has last shown them.
    pub(crate) fn seen_tasks(&self) -> TaskStates {
        let seen = stored::read::<Seen>(&self.folder.join("tasks.json")).ok().flatten();
        let seen = seen.filter(|seen| self.jobs().compute.as_ref() == Some(&seen.job));
        seen.map(|seen| seen.tasks).unwrap_or_default()
    }

    /// Records the tasks, if that is news.
    pub(crate) fn remember_tasks(&self, tasks: &TaskStates) {
        if let Some(job) = self.jobs().compute.clone().filter(|_| *tasks != self.seen_tasks()) {
            let seen = Seen { job, tasks: tasks.clone() };
            stored::write(&self.folder.join("tasks.json"), &seen, Durability::Cached)
                .ignore_error();
        }
    }

    /// Gives the ends that the tasks have reported themselves.
    pub(crate) fn reported_tasks(&self) -> TaskStates {
        let prefix = format!("{}.", self.jobs().compute.as_ref().map_or("", JobId::number));
        let end = |entry: fs::DirEntry| {
            let task: u64 = entry.file_name().to_str()?.strip_prefix(&prefix)?.parse().ok()?;
            Some((task, restage_lfs_ext::read_file(&entry.path()).ok()?.trim() == b"0"))
        };
        let entries = fs::read_dir(self.folder.join("tasks")).into_iter().flatten().flatten();
        let ends: Vec<_> = entries.filter_map(end).collect();
        let with = |wanted| ends.iter().filter(|end| end.1 == wanted).map(|end| end.0).collect();
        TaskStates { failed: with(false), ..TaskStates::of(with(true), JobState::Done) }
    }

    /// Writes a script that runs the script `text` as one task, and reports its exit status. It has
    /// the same name and the same directives. Gives its path.
    pub(crate) fn write_task_launcher(&self, script: &Script, text: &[u8]) -> io::Result<PathBuf> {
        let quote = |word: &[u8]| shlex::bytes::try_quote(word).unwrap_or_default().into_owned();
        let words = script.interpreter().into_iter().map(|word| quote(word.as_encoded_bytes()));
        // Without a `#!` line, PBS has the login shell run it.
        let interpreter = match text.starts_with(b"#!") {
            true => bstr::join(" ", words),
            false => br#""${SHELL:-/bin/sh}""#.into(),
        };
        let reports = self.folder.join("tasks");
        let mut is_continued = false;
        let lines = text.lines_with_terminator().skip(usize::from(text.starts_with(b"#!")));
        let directives = lines.take_while(|line| {
            let line = line.trim_ascii();
            let belongs = is_continued || matches!(line, [] | [b'#' | b':', ..]);
            is_continued = line.ends_with(b"\\") && (is_continued || line.starts_with(b"#PBS"));
            belongs
        });
        let launcher = [
            &b"#!/bin/sh\n"[..],
            &bstr::concat(directives.filter(|line| !line.trim_ascii().starts_with(b":"))),
            b"\ntask=$(mktemp) && sed '1,/^exit \"$status\" # restage$/d' \"$0\" > \"$task\" || exit\n\
              stopped=\ntrap stopped=143 TERM\ntrap : HUP INT USR1 USR2\n",
            &interpreter,
            b" \"$task\"\nstatus=$?\nrm -f \"$task\"\necho \"${stopped:-$status}\" > ",
            &quote(reports.as_os_str().as_encoded_bytes()),
            b"/\"${PBS_JOBID%%[!0-9]*}.$PBS_ARRAY_INDEX\"\nexit \"$status\" # restage\n",
            text,
        ];
        let folder = self.folder.join("launcher");
        let path = folder.join(self.script_path().file_name().unwrap_or_default());
        stored::create_private_folder(&reports)?;
        stored::create_private_folder(&folder)?;
        stored::replace(&path, Durability::Cached, |out| out.write_all(&launcher.concat()))?;
        Ok(path)
    }

    /// Gives a test of whether a job that runs may have changed or used up the input at a path.
    /// `has_started` says that some of the compute job runs. While any task of an array waits, only
    /// what was staged for the other tasks alone is theirs to change.
    #[doc(hidden)]
    pub fn input_in_use(&self, has_started: bool) -> impl Fn(&Path) -> bool + use<> {
        let waiting = self.record.array.as_ref().map(|_| self.seen_tasks().waiting);
        let plan = |waiting: Indexes| Some((self.plan().ok()?, waiting));
        let (mut needed, mut released) = (HashSet::new(), HashSet::new());
        let array = waiting.filter(|waiting| !waiting.is_empty()).and_then(plan);
        if let Some((plan, waiting)) = &array {
            for step in plan.stage(Phase::In).iter().flat_map(|stage| &stage.steps) {
                let is_needed = step.index.is_none_or(|task| waiting.contains(&task));
                let places = if is_needed { &mut needed } else { &mut released };
                places.extend(step.transfer().and_then(|to| crate::plan::written(to).local_path()));
            }
        }
        let is_all_in_use = has_started && array.is_none();
        move |path| {
            let nearest =
                path.ancestors().find(|top| needed.contains(*top) || released.contains(*top));
            is_all_in_use || nearest.is_some_and(|top| !needed.contains(top))
        }
    }
}

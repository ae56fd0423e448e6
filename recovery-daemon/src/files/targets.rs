//! What a pass looks at: the inputs of waiting runs, or what lies at and below named paths.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use restage_base::{Error, printable};
use restage_lfs_ext::{FileKind, FileStat, HintStore, is_temp_file, real_path};
use restage_planner::{Input, InputKind, Run, UserRuns, Watched};

#[derive(Clone, Debug, Default)]
pub(crate) struct Target {
    pub path: PathBuf,
    /// What a run's record says should be there. Without it, the file's own hints count.
    pub expected: Option<InputKind>,
    pub mode: Option<u32>,
    pub jobs: Vec<String>,
    /// The user gave this very path, so silence would mislead.
    pub is_named: bool,
    /// A job that uses it has started.
    pub is_in_use: bool,
    /// Its job is about to start, or to start again.
    pub is_at_gate: bool,
    /// An earlier reading found it damaged.
    pub is_suspect: bool,
    /// A repair of it may have been killed.
    pub may_have_litter: bool,
}

impl Target {
    pub(super) fn is_file(&self) -> bool {
        matches!(self.expected, None | Some(InputKind::File(_)))
    }
}

/// The targets are sorted, so that a folder comes before what is in it.
#[derive(Default)]
pub(crate) struct Targets {
    /// Runs that expect different content at one path each have a target.
    pub by_path: BTreeMap<PathBuf, Vec<Target>>,
    pub errors: Vec<String>,
}

impl Targets {
    /// Tells whether all of the run's inputs could be read from its record.
    pub(crate) fn add_run(&mut self, run: &Run, job: &str, has_started: bool) -> bool {
        self.add_inputs(run, |_| true, Some((job, has_started)))
    }

    /// Adds one input of a run.
    pub(super) fn add_input(
        &mut self,
        input: Input,
        job: Option<&str>,
        is_in_use: bool,
    ) -> &mut Target {
        let target = self.add(input.path, Some(input.kind));
        target.mode = target.mode.or(input.mode);
        target.jobs.extend(job.map(Into::into));
        target.is_in_use |= is_in_use;
        target
    }

    pub(super) fn of_paths(
        paths: &[PathBuf],
        watched: &[Watched],
        user_runs: &UserRuns,
        store: &HintStore,
    ) -> Result<Self, Error> {
        let absolute =
            |path: &PathBuf| Ok(std::path::absolute(path)?.components().collect::<PathBuf>());
        let paths: Vec<_> = paths.iter().map(absolute).collect::<Result<_, Error>>()?;
        let mut targets = Self::default();
        for Watched { run, job, .. } in watched.iter().filter(|watched| !watched.facts.runs) {
            targets.add_inputs(
                run,
                |input| paths.iter().any(|path| input.starts_with(path)),
                Some((job.id().as_str(), false)),
            );
        }
        targets.errors.clear();
        for path in &paths {
            match FileStat::of_target(path) {
                Ok(status) if status.kind == FileKind::Folder => targets.add_folder(path),
                Ok(_) if FileStat::of(path).is_ok_and(|status| status.kind == FileKind::Link) => {
                    targets.add(real_path(path)?, None).is_named = true;
                }
                Ok(_) => targets.add(path.clone(), None).is_named = true,
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    targets.add_missing(path, user_runs, store)?
                }
                Err(error) => targets.errors.push(format!("{}: {error}", printable(path))),
            }
        }
        targets.all_mut().for_each(|target| target.may_have_litter = true);
        Ok(targets)
    }

    pub(crate) fn all_mut(&mut self) -> impl Iterator<Item = &mut Target> {
        self.by_path.values_mut().flatten()
    }

    fn add(&mut self, path: PathBuf, expected: Option<InputKind>) -> &mut Target {
        let digest = |kind: &Option<InputKind>| match kind {
            Some(InputKind::File(hints)) => hints.arrival.as_ref().map(|arrival| arrival.digest),
            _ => None,
        };
        let all = self.by_path.entry(path.clone()).or_default();
        let agrees = |target: &Target| {
            digest(&expected).is_none() || digest(&target.expected) == digest(&expected)
        };
        let at = all.iter().position(agrees).unwrap_or_else(|| {
            all.push(Target { path, expected: expected.clone(), ..Target::default() });
            all.len() - 1
        });
        &mut all[at]
    }

    /// Runs come newest first, and of those that expect the same content the newest record counts.
    fn add_inputs(
        &mut self,
        run: &Run,
        is_wanted: impl Fn(&Path) -> bool,
        job: Option<(&str, bool)>,
    ) -> bool {
        let is_in_use = job.map(|(_, has_started)| run.input_in_use(has_started));
        let mut add = |input: std::io::Result<Input>| {
            let input = input?;
            if is_wanted(&input.path) {
                let is_in_use = is_in_use.as_ref().is_some_and(|is_in_use| is_in_use(&input.path));
                self.add_input(input, job.map(|(id, _)| id), is_in_use);
            }
            Ok(())
        };
        let added = run.inputs().and_then(|mut inputs| inputs.try_for_each(&mut add));
        added.map_err(|error| self.errors.push(error.to_string())).is_ok()
    }

    fn add_folder(&mut self, folder: &Path) {
        let entries = fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        for entry in entries
            .map_err(|error| self.errors.push(format!("{}: {error}", printable(folder))))
            .unwrap_or_default()
        {
            match entry.file_type() {
                Ok(kind) if kind.is_dir() => self.add_folder(&entry.path()),
                Ok(kind) if kind.is_file() && !is_temp_file(&entry.file_name()) => {
                    self.add(entry.path(), None);
                }
                _ => {}
            }
        }
    }

    /// The attributes went with the file, but a run or the state folder may remember it.
    fn add_missing(
        &mut self,
        path: &Path,
        user_runs: &UserRuns,
        store: &HintStore,
    ) -> Result<(), Error> {
        let is_known = |targets: &Self| {
            targets
                .by_path
                .range(path.to_owned()..)
                .next()
                .is_some_and(|(found, _)| found.starts_with(path))
        };
        for run in user_runs.runs()?.flatten() {
            if is_known(self) {
                break;
            }
            self.add_inputs(&run, |input| input.starts_with(path), None);
        }
        match store.read_for_missing(path)? {
            _ if is_known(self) => {}
            Some(hints) => drop(self.add(path.into(), Some(InputKind::File(hints)))),
            None => self.errors.push(format!(
                "{}: no such file, and no record of where it came from",
                printable(path)
            )),
        }
        Ok(())
    }
}

//! One user's runs, and the settings with which they are submitted and followed.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use restage_base::{Error, Result, printable};
use restage_lfs_ext::stored;
use restage_scheduler::{Backend, Dialect, JobId, Scheduler, find_program};
use restage_transfer::Cache;

use crate::plan::Plan;
use crate::plan::request::Request;
use crate::run::Run;
use crate::script::Diagnostic;
use crate::settings::Settings;

pub(crate) const NO_COMMANDS: &str =
    "this site allows no commands in data jobs (data_jobs.commands)";

/// One user's runs, and the settings with which they are submitted and followed.
#[derive(Clone)]
pub struct UserRuns {
    pub(crate) state: PathBuf,
    /// The user has runs in these state folders too, as from before a spool was set.
    other_states: Vec<PathBuf>,
    pub(crate) settings: Settings,
    pub(crate) cache: Arc<Cache>,
}

impl UserRuns {
    /// Opens the runs in `state_folder`, which need not exist yet.
    pub fn new(state_folder: &Path, settings: Settings, cache: Arc<Cache>) -> Self {
        Self { state: state_folder.into(), other_states: Vec::new(), settings, cache }
    }

    /// Also looks after the runs in `folders`. New runs never go there.
    #[doc(hidden)]
    pub fn with_other_folders(self, folders: Vec<PathBuf>) -> Self {
        Self { other_states: folders, ..self }
    }

    /// Gives each folder that holds runs, and first the one that takes new runs.
    #[doc(hidden)]
    pub fn state_folders(&self) -> impl Iterator<Item = &Path> {
        std::iter::once(&self.state).chain(&self.other_states).map(PathBuf::as_path)
    }

    /// Opens the run that has `id`.
    #[doc(hidden)]
    pub fn run(&self, id: &str) -> io::Result<Run> {
        Run::with_id(&self.state, id).or_else(|error| {
            self.other_states.iter().find_map(|state| Run::with_id(state, id).ok()).ok_or(error)
        })
    }

    /// Gives the run whose compute job this is on `cluster`, without a search of all runs.
    #[doc(hidden)]
    pub fn run_of_compute_job(&self, job: &JobId, cluster: Option<&str>) -> Option<Run> {
        self.state_folders().find_map(|state| Run::indexed(state, job, cluster))
    }

    /// Gives the settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Gives the folder that holds the runs' records.
    pub fn state_folder(&self) -> &Path {
        &self.state
    }

    /// Fails for a script that is bad, or that this site does not allow. Contacts nothing.
    pub fn plan(&self, request: &Request) -> Result<Plan> {
        let plan = request.plan_with(&self.settings.schemes)?;
        let steps = plan.stages().flat_map(|(_, stage)| &stage.steps);
        let command = steps.filter(|step| step.transfer().is_none()).map(|step| step.line).min();
        match command.filter(|_| !self.settings.data_jobs.commands) {
            Some(line) => {
                let error = Diagnostic::new(NO_COMMANDS, request.script().line_span(line));
                Err(request.script().reject(&[
                    error.help("write a transfer, SOURCE -> DEST, or move it into the job")
                ]))
            }
            None => Ok(plan),
        }
    }

    /// Gives the real `sbatch` or `qsub`.
    pub fn submit_program(&self, dialect: Dialect) -> Result<PathBuf> {
        find_program(dialect.submit_command(), &self.settings.scheduler)
    }

    /// Finds one of the scheduler's commands, in `scheduler.path` or else in `PATH`.
    pub fn scheduler_program(&self, name: &str) -> Result<PathBuf> {
        find_program(name, &self.settings.scheduler)
    }

    pub(crate) fn connect(&self, backend: &Backend) -> Box<dyn Scheduler> {
        backend.connect(&self.settings.scheduler, &self.state)
    }

    /// Lists the runs, the newest first. A record that cannot be read is an error of its own.
    pub fn runs(&self) -> Result<impl Iterator<Item = io::Result<Run>> + use<>> {
        let folder = self.state.join("runs");
        let mut folders = match fs::read_dir(&folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            entries => entries
                .map_err(|error| stored::with_path(&folder, error))?
                .flatten()
                .map(|e| e.path())
                .collect(),
        };
        let others = self.other_states.iter().flat_map(|state| fs::read_dir(state.join("runs")));
        folders.extend(others.flatten().flatten().map(|entry| entry.path()));
        folders.sort_unstable_by(|a, b| b.file_name().cmp(&a.file_name()));
        // A run that is being submitted has no record yet.
        let is_there = |run: &io::Result<Run>| {
            !run.as_ref().is_err_and(|error| {
                matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
            })
        };
        Ok(folders.into_iter().map(|folder| Run::open(&folder)).filter(is_there))
    }

    /// Finds a run by its own id or that of any of its jobs. Schedulers use ids again, so the
    /// newest wins.
    pub fn find(&self, name: &str) -> Result<Run> {
        self.find_where(name, |_| true)
    }

    /// Does as [`find`](Self::find) does, but a run of this cluster wins over a newer one of another.
    #[doc(hidden)]
    pub async fn find_here(&self, name: &str) -> Result<Run> {
        let newest = self.find(name)?;
        let is_rival = |run: &Run| run.record.cluster != newest.record.cluster;
        if newest.id() == name || self.find_where(name, is_rival).is_err() {
            return Ok(newest);
        }
        let Ok(backend) = self.cluster_backend() else { return Ok(newest) };
        let here = self.connect(&backend).cluster().await.ok().flatten().map(|facts| facts.cluster);
        Ok(self.find_where(name, |run| run.is_elsewhere(here.as_ref()).is_none()).unwrap_or(newest))
    }

    fn find_where(&self, name: &str, is_wanted: impl Fn(&Run) -> bool) -> Result<Run> {
        let job = JobId::try_from(name.split(';').next().unwrap_or(name).to_owned())
            .map_err(Error::Usage)?;
        let (mut local, mut unreadable) = (None, None);
        for run in self.runs()? {
            let Ok(run) = run.map_err(|error| unreadable.get_or_insert(error)) else { continue };
            let is_meant =
                run.jobs().all().chain(&run.record.earlier_jobs).any(|id| id.matches(&job))
                    && is_wanted(&run);
            if run.id() == name {
                return Ok(run);
            } else if is_meant && !name.split('.').next().is_some_and(|id| id.contains('-')) {
                // A bare number means the cluster's job before the built-in scheduler's.
                if run.record.scheduler != Backend::Local || name.contains('.') {
                    return Ok(run);
                }
                local.get_or_insert(run);
            }
        }
        local.ok_or_else(|| {
            let doubt = unreadable.map(|error| format!(" (one record cannot be read: {error})"));
            Error::Failed(format!(
                "no run in {} has the job {name}{}",
                printable(&self.state),
                doubt.unwrap_or_default()
            ))
        })
    }

    /// Tells which scheduler this host's cluster has.
    pub fn cluster_dialect(&self) -> Result<Dialect> {
        Dialect::of_cluster(&self.settings.scheduler)
    }

    /// Gives the scheduler of a whole site.
    pub(crate) fn cluster_backend(&self) -> Result<Backend> {
        Ok(Backend::of(self.cluster_dialect()?, None))
    }
}

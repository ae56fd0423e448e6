//! One user's runs, and the settings with which they are submitted and followed.

use std::collections::HashMap;
use std::fs;
use std::io::{
    ErrorKind, {self},
};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use restage_base::{Error, Result, printable};
use restage_lfs_ext::stored;
use restage_transfer::Cache;

use crate::plan::{Phase, Plan};
use crate::request::Request;
use crate::run::Run;
use crate::scheduler::{
    Backend, Dialect, JobId, JobState, Queue, QueueFacts, Scheduler, find_program,
};
use crate::script::Diagnostic;
use crate::settings::Settings;
use crate::status::{RunStatus, assess};

pub(crate) const NO_COMMANDS: &str =
    "this site allows no commands in data jobs (data_jobs.commands)";

#[derive(Clone)]
pub struct Site {
    pub(crate) state: PathBuf,
    pub(crate) settings: Settings,
    pub(crate) cache: Arc<Cache>,
}

impl Site {
    pub fn new(state_folder: &Path, settings: Settings, cache: Arc<Cache>) -> Self {
        Self { state: state_folder.into(), settings, cache }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn state_folder(&self) -> &Path {
        &self.state
    }

    /// Fails for a script that is bad, or that this site does not allow. Contacts nothing.
    pub fn plan(&self, request: &Request) -> Result<Plan> {
        let plan = request.plan()?;
        let steps = plan.stages().flat_map(|(_, stage)| &stage.steps);
        let command = steps.filter(|step| step.transfer().is_none()).map(|step| step.line).min();
        match command.filter(|_| !self.settings.data_jobs.commands) {
            Some(line) => {
                let error = Diagnostic::new(NO_COMMANDS, request.script().line_span(line));
                Err(request.script().reject(&[
                    error.mend("write a transfer, SOURCE -> DEST, or move it into the job")
                ]))
            }
            None => Ok(plan),
        }
    }

    /// The real `sbatch` or `qsub`.
    pub fn submit_program(&self, dialect: Dialect) -> Result<PathBuf> {
        find_program(dialect.submit_command(), &self.settings.scheduler)
    }

    /// One of the scheduler's commands, from `scheduler.path` or else `PATH`.
    pub fn scheduler_program(&self, name: &str) -> Result<PathBuf> {
        find_program(name, &self.settings.scheduler)
    }

    pub(crate) fn connect(&self, backend: &Backend) -> Box<dyn Scheduler> {
        backend.connect(&self.settings.scheduler, &self.state)
    }

    /// The newest first. A record that cannot be read is an error of its own.
    pub fn runs(&self) -> Result<impl Iterator<Item = io::Result<Run>> + use<>> {
        let folder = self.state.join("runs");
        let mut folders = match fs::read_dir(&folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            entries => entries
                .map_err(|error| stored::at(&folder, error))?
                .flatten()
                .map(|e| e.path())
                .collect(),
        };
        folders.sort_unstable_by(|a, b| b.as_os_str().cmp(a.as_os_str()));
        // A run that is being submitted has no record yet.
        let is_there = |run: &io::Result<Run>| {
            !run.as_ref().is_err_and(|error| {
                matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
            })
        };
        Ok(folders.into_iter().map(|folder| Run::open(&folder)).filter(is_there))
    }

    /// By its own id or that of any of its jobs. Schedulers use ids again, so the newest wins.
    pub fn find(&self, name: &str) -> Result<Run> {
        let job = JobId::try_from(name.split(';').next().unwrap_or(name).to_owned())
            .map_err(Error::Usage)?;
        let (mut local, mut unreadable) = (None, None);
        for run in self.runs()? {
            let Ok(run) = run.map_err(|error| unreadable.get_or_insert(error)) else { continue };
            let is_meant =
                run.jobs().all().chain(&run.record.earlier_jobs).any(|id| id.is_meant_by(&job));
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

    /// Asks each scheduler once. A run that is found to be over is tidied up and its end recorded.
    pub async fn statuses(&self, runs: &[Run]) -> Result<Vec<RunStatus>> {
        let outcomes: Vec<_> = runs.iter().map(Run::outcome).collect();
        let open: Vec<_> = runs
            .iter()
            .zip(&outcomes)
            .filter(|(_, outcome)| outcome.is_none())
            .map(|(run, _)| run)
            .collect();
        let mut queues = self.queues(&open).await?;
        for (backend, queue) in &mut queues {
            let is_reported = |run: &Run, job: &JobId| {
                Phase::ALL.iter().any(|phase| {
                    run.report(*phase)
                        .ok()
                        .flatten()
                        .is_some_and(|r| r.job == *job && r.is_finished)
                })
            };
            let jobs = open
                .iter()
                .filter(|run| run.record.scheduler == *backend)
                .flat_map(|run| run.jobs().all().map(move |job| (run, job)));
            let gone: Vec<_> = jobs
                .filter(|(run, job)| !queue.contains_key(job) && !is_reported(run, job))
                .map(|(_, job)| job.clone())
                .collect();
            if !gone.is_empty() {
                queue.extend(self.connect(backend).history(&gone).await);
            }
        }
        let mut statuses = Vec::new();
        for (run, outcome) in runs.iter().zip(outcomes) {
            let status = match outcome {
                Some(outcome) => outcome,
                None => self.conclude(run, assess(run, &queues[&run.record.scheduler])).await,
            };
            statuses.push(self.explain_wait(run, RunStatus { recovery: run.events(), ..status }));
        }
        Ok(statuses)
    }

    /// Adds what restage itself keeps a stage-in waiting for.
    fn explain_wait(&self, run: &Run, status: RunStatus) -> RunStatus {
        let Some(job) = status.data_job(Phase::In).filter(|job| job.state.is_waiting()) else {
            return status;
        };
        let timing = run.record.is_just_in_time.then(|| run.timing()).flatten();
        let admission = || (job.state == JobState::Held).then(|| self.admission_wait(run))?;
        let waits_for = timing.map(|timing| timing.describe()).or_else(admission);
        RunStatus { waits_for, waits_until: timing.map(|timing| timing.begin), ..status }
    }

    /// What each scheduler knows of the jobs of `runs`, from one call.
    pub(crate) async fn queues(&self, runs: &[&Run]) -> Result<HashMap<Backend, Queue>> {
        let mut asked: HashMap<&Backend, Vec<JobId>> = HashMap::new();
        for run in runs {
            asked.entry(&run.record.scheduler).or_default().extend(run.jobs().all().cloned());
        }
        let mut queues = HashMap::new();
        for (backend, jobs) in asked {
            let queue = if jobs.is_empty() {
                Queue::new()
            } else {
                self.connect(backend).states(Some(&jobs)).await?
            };
            queues.insert(backend.clone(), queue);
        }
        Ok(queues)
    }

    pub fn cluster_dialect(&self) -> Result<Dialect> {
        Ok(if self.cluster_backend()? == Backend::Pbs { Dialect::Pbs } else { Dialect::Slurm })
    }

    /// `None` if the cluster has no queue of that name.
    pub async fn data_queue(&self) -> Result<Option<QueueFacts>> {
        self.connect(&self.cluster_backend()?).queue_facts(&self.settings.data_jobs.queue).await
    }

    /// The scheduler of a whole site.
    pub(crate) fn cluster_backend(&self) -> Result<Backend> {
        let dialect = self.settings.scheduler.name.unwrap_or_else(|| {
            match find_program("squeue", &self.settings.scheduler) {
                Ok(_) => Dialect::Slurm,
                Err(_) => Dialect::Pbs,
            }
        });
        let missing = |_| {
            Error::Usage("there is neither squeue nor qstat in PATH; set scheduler.path".into())
        };
        match dialect {
            Dialect::Slurm => Ok(Backend::Slurm { cluster: None }),
            Dialect::Pbs => find_program("qstat", &self.settings.scheduler)
                .map(|_| Backend::Pbs)
                .map_err(missing),
        }
    }

    pub async fn status(&self, run: &Run) -> Result<RunStatus> {
        Ok(self.statuses(std::slice::from_ref(run)).await?.remove(0))
    }

    async fn conclude(&self, run: &Run, (status, stranded): (RunStatus, Vec<JobId>)) -> RunStatus {
        // PBS leaves a job held for ever when the one before it is deleted unstarted.
        let is_clear = stranded.is_empty()
            || self.connect(&run.record.scheduler).cancel(&stranded).await.is_ok();
        let is_current = || Run::open(run.folder()).is_ok_and(|now| now.record == run.record);
        if status.state.is_over()
            && status.jobs.iter().all(|job| job.state.is_over())
            && is_clear
            && is_current()
        {
            run.forget_environment();
            self.cache.unpin(&run.id());
            let _ = run.save_outcome(&status);
        }
        status
    }
}

//! The built-in scheduler. It runs one chain in the foreground, and keeps each job's state in a
//! file so that other processes can ask for it or cancel it.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use restage_base::{IgnoreError, Result};
use restage_lfs_ext::internal::create_file;
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_lfs_ext::{FileKind, ProcessId};
use serde::{Deserialize, Serialize};
use tokio::process::Command;
use tokio::sync::Mutex;

use crate::environment::task_variables;
use crate::interface::{ComputeJob, DataJobSpec, Dependencies, QueueFacts, Scheduler, Submitted};
use crate::job::TaskStates;
use crate::job::{Hold, JobFacts, JobId, JobInfo, JobState, Launch, Queue, When};
use crate::supervise::{Failure, supervise};

const POLL: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
struct JobFile {
    driver: ProcessId,
    #[serde(flatten)]
    info: JobInfo,
}

impl Format for JobFile {
    const VERSION: u32 = 1;
}

struct Job {
    id: JobId,
    after: Vec<(When, JobId)>,
    begin: Option<DateTime<Utc>>,
    /// There is one for each index of an array.
    tasks: Vec<(Option<u64>, Command)>,
}

pub(crate) struct Local {
    folder: PathBuf,
    jobs: Mutex<Vec<Job>>,
}

impl Local {
    pub(crate) fn new(state: &Path) -> Self {
        Self { folder: state.join("local"), jobs: Mutex::default() }
    }

    fn file(&self, job: &JobId, extension: &str) -> PathBuf {
        self.folder.join(format!("{}.{extension}", job.number()))
    }

    fn is_marked(&self, job: &JobId, mark: &str) -> bool {
        FileKind::of(&self.file(job, mark)).is_some()
    }

    /// A folder has no OST that could be lost.
    fn mark(&self, job: &JobId, mark: &str) -> io::Result<()> {
        stored::create_private_folder(&self.file(job, mark))
    }

    fn new_id(&self) -> io::Result<JobId> {
        stored::create_private_folder(&self.folder)?;
        let number = |entry: io::Result<fs::DirEntry>| {
            entry.ok()?.path().file_stem()?.to_str()?.parse::<u64>().ok()
        };
        let mut number = fs::read_dir(&self.folder)?.filter_map(number).max().unwrap_or(0);
        loop {
            number += 1;
            let id = JobId(format!("{number}.local"));
            match create_file(&self.file(&id, "json"), 0o666, 0) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                created => return created.map(|_| id),
            }
        }
    }

    fn set(&self, job: &JobId, info: JobInfo) -> io::Result<()> {
        stored::write(
            &self.file(job, "json"),
            &JobFile { driver: ProcessId::current().clone(), info },
            Durability::Cached,
        )
    }

    fn get(&self, job: &JobId) -> io::Result<Option<JobInfo>> {
        let Some(JobFile { driver, info }) = stored::read(&self.file(job, "json"))? else {
            return Ok(None);
        };
        Ok(Some(match info.state {
            state if state.is_over() => info,
            JobState::Running if driver.is_running() == Some(false) => {
                JobInfo::because(JobState::Failed, "`restage run` was killed")
            }
            _ if driver.is_running() == Some(false) => JobInfo::new(JobState::Cancelled),
            JobState::Queued if self.is_marked(job, "hold") => {
                let held = JobInfo::new(JobState::Held);
                JobInfo {
                    facts: JobFacts { hold: Hold::OurKind, is_held_by_owner: true, ..held.facts },
                    ..held
                }
            }
            state => JobInfo::new(state),
        }))
    }

    async fn submit(
        &self,
        dependencies: &Dependencies,
        begin: Option<DateTime<Utc>>,
        tasks: impl FnOnce(&JobId) -> Vec<(Option<u64>, Command)>,
    ) -> Result<Submitted> {
        let id = self.new_id()?;
        self.set(&id, JobInfo::new(JobState::Queued))?;
        if dependencies.held {
            self.mark(&id, "hold")?;
        }
        self.jobs.lock().await.push(Job {
            tasks: tasks(&id),
            id: id.clone(),
            after: dependencies.after.clone(),
            begin,
        });
        Ok(Submitted { id: Some(id), ..Submitted::default() })
    }

    async fn run(
        &self,
        job: Job,
        is_interrupted: &(dyn Fn() -> bool + Sync),
    ) -> io::Result<JobInfo> {
        let is_cancelled = || is_interrupted() || self.is_marked(&job.id, "cancel");
        for (when, parent) in &job.after {
            let parent = self.get(parent)?.map(|info| info.state);
            let may_run = matches!(
                (when, parent),
                (When::Ok | When::Always, Some(JobState::Done))
                    | (When::Failed | When::Always, Some(JobState::Failed))
            );
            if !may_run {
                return Ok(JobInfo::new(JobState::Cancelled));
            }
        }
        while !is_cancelled() && (self.is_marked(&job.id, "hold") || job.begin > Some(Utc::now())) {
            tokio::time::sleep(POLL).await;
        }
        let mut result = JobInfo { exit_code: Some(0), ..JobInfo::new(JobState::Done) };
        let mut tasks: Option<TaskStates> = None;
        for (index, task) in job.tasks {
            if !is_cancelled() {
                self.set(&job.id, JobInfo::new(JobState::Running))?;
                let end = supervise(task, &is_cancelled).await;
                if let Some(index) = index {
                    let state = if end.is_ok() && !is_cancelled() {
                        JobState::Done
                    } else {
                        JobState::Failed
                    };
                    tasks
                        .get_or_insert_default()
                        .update(TaskStates::of([index].into_iter().collect(), state));
                }
                result = match end {
                    Ok(()) => result,
                    Err(Failure::Exited(code)) => {
                        JobInfo { exit_code: Some(code), ..JobInfo::new(JobState::Failed) }
                    }
                    Err(failure) => JobInfo {
                        launch: if matches!(failure, Failure::Unstartable(..)) {
                            Launch::Never
                        } else {
                            Launch::Started
                        },
                        ..JobInfo::because(JobState::Failed, failure.to_string())
                    },
                };
            }
        }
        Ok(JobInfo {
            tasks,
            ..if is_cancelled() { JobInfo::new(JobState::Cancelled) } else { result }
        })
    }
}

/// Gives a `PATH` with which a script can call restage's programs before they are installed.
fn path_with_own_folder() -> Option<OsString> {
    let own = std::env::current_exe().ok()?.parent()?.to_owned();
    std::env::join_paths(std::env::split_paths(&std::env::var_os("PATH")?).chain([own])).ok()
}

#[async_trait]
impl Scheduler for Local {
    async fn submit_data(
        &self,
        job: &DataJobSpec<'_>,
        dependencies: &Dependencies,
    ) -> Result<Submitted> {
        let mut command = Command::new(&job.command[0]);
        command.args(&job.command[1..]).arg("--echo").envs(restage_base::logging::for_child());
        self.submit(dependencies, job.begin, |_| vec![(None, command)]).await
    }

    async fn submit_compute(
        &self,
        job: &ComputeJob<'_>,
        dependencies: &Dependencies,
    ) -> Result<Submitted> {
        let indexes = job.job_options.indexes().map_err(restage_base::Error::Usage)?;
        let is_wanted = |index: &u64| job.only_tasks.is_none_or(|tasks| tasks.contains(index));
        let indexes: Vec<_> = if job.job_options.array.is_some() {
            indexes.into_iter().filter(is_wanted).map(Some).collect()
        } else {
            vec![None]
        };
        let (words, folder) = (&job.interpreter, job.job_options.working_folder(job.submit_folder));
        let task = |id: &JobId, index: Option<u64>| {
            let mut command = Command::new(&words[0]);
            command.args(&words[1..]).arg(job.submit_folder.join(job.script)).args(job.arguments);
            command.envs(job.environment).envs((job.job_variables)(id));
            command.envs(index.into_iter().flat_map(|index| task_variables(id, index)));
            command.envs(path_with_own_folder().map(|path| ("PATH", path)));
            command.current_dir(&folder).env("PWD", &folder);
            (index, command)
        };
        self.submit(dependencies, None, |id| indexes.iter().map(|index| task(id, *index)).collect())
            .await
    }

    async fn release(&self, job: &JobId) -> Result<()> {
        match fs::remove_dir(self.file(job, "hold")) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }

    async fn cancel(&self, jobs: &[JobId]) -> Result<()> {
        jobs.iter().try_for_each(|job| self.mark(job, "cancel"))?;
        Ok(())
    }

    async fn set_hold(&self, job: &JobId, is_held: bool) -> Result<()> {
        if is_held { Ok(self.mark(job, "hold")?) } else { self.release(job).await }
    }

    async fn requeue(&self, _job: &JobId) -> Result<()> {
        Err(restage_base::Error::Failed("the built-in scheduler cannot requeue a job".into()))
    }

    async fn set_begin(&self, _job: &JobId, _time: DateTime<Utc>) -> Result<()> {
        Err(restage_base::Error::Failed(
            "the built-in scheduler cannot move a job's begin time".into(),
        ))
    }

    fn forget(&self, jobs: &[JobId]) {
        for job in jobs {
            ["hold", "cancel"]
                .map(|mark| fs::remove_dir(self.file(job, mark)))
                .into_iter()
                .for_each(|result| result.ignore_error());
            fs::remove_file(self.file(job, "json")).ignore_error();
        }
    }

    async fn states(&self, jobs: Option<&[JobId]>) -> Result<Queue> {
        let jobs = jobs.unwrap_or_default();
        let known = jobs
            .iter()
            .filter_map(|job| self.get(job).transpose().map(|info| Ok((job.clone(), info?))));
        known.collect()
    }

    async fn queue_facts(&self, _queue: &str) -> Result<Option<QueueFacts>> {
        Ok(None)
    }

    async fn drive(&self, is_interrupted: &(dyn Fn() -> bool + Sync)) -> Result<()> {
        for job in std::mem::take(&mut *self.jobs.lock().await) {
            let id = job.id.clone();
            self.set(&id, self.run(job, is_interrupted).await?)?;
        }
        Ok(())
    }
}

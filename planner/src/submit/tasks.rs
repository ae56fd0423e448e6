//! Single commands as jobs of a cluster, for a caller that orders them itself.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use restage_base::{Error, Result, printable};
use restage_scheduler::{
    Dependencies, Dialect, JobId, JobInfo, Queue, Scheduler, Verdict, script_for,
};

use super::Submitter;
use super::attempt::Origin;
use super::chain::Submission;
use super::data_queue::{DataQueue, Load};
use crate::plan::request::Request;
use crate::run::{Input, Run};
use crate::script::Script;
use crate::user_runs::UserRuns;

/// A command that is to run as a job.
pub struct Task<'a> {
    /// It must be fit for a job's name on any scheduler.
    pub name: String,
    /// This is the program and its arguments.
    pub command: Vec<OsString>,
    /// Takes what the scheduler has to say.
    pub folder: &'a Path,
}

/// Submits single commands as jobs, for a caller that orders them itself.
pub struct Tasks<'a> {
    user_runs: &'a UserRuns,
    dialect: Dialect,
    /// These are the options for compute jobs. Data jobs inherit the account and the like.
    options: Vec<OsString>,
    scheduler: Box<dyn Scheduler>,
    /// All tasks have this folder, which marks their data jobs.
    folder: Option<PathBuf>,
}

impl<'a> Submitter<'a> {
    /// Contacts nothing yet.
    pub fn tasks(self, dialect: Dialect, options: Vec<OsString>) -> Result<Tasks<'a>> {
        self.submit_program(dialect)?;
        if let Some(word) = dialect.split(&options).operands.first() {
            let command = dialect.submit_command();
            return Err(Error::Usage(format!("{} is not an option of {command}", printable(word))));
        }
        let backend = request(dialect, &options, &[], None)?.backend()?;
        Ok(Tasks {
            user_runs: self.0,
            dialect,
            options,
            scheduler: self.connect(&backend),
            folder: None,
        })
    }
}

fn request(
    dialect: Dialect,
    options: &[OsString],
    command: &[OsString],
    like: Option<&Script>,
) -> Result<Request> {
    let name = like.map_or("the options", Script::name);
    let request = unchecked_request(dialect, options, command, like)?;
    let job_options = request.job_options();
    if request.is_array() || job_options.waits || job_options.is_dry_run {
        return Err(Error::Usage(format!(
            "{name}: such a job cannot be an array, a trial, or waited for"
        )));
    }
    Ok(request)
}

fn unchecked_request(
    dialect: Dialect,
    options: &[OsString],
    command: &[OsString],
    like: Option<&Script>,
) -> Result<Request> {
    let text = script_for(command, &like.map(Script::preamble).unwrap_or_default());
    let name = like.map_or("the options", Script::name);
    Request::independent(dialect, Script::read(name.into(), &text[..])?, dialect.split(options))
}

impl Tasks<'_> {
    /// Says that all tasks have `folder`. A job of the same number that has no mark of them is then
    /// neither cancelled nor waited for.
    #[doc(hidden)]
    pub fn within(self, folder: &Path) -> Self {
        Self { folder: Some(folder.into()), ..self }
    }

    /// Gives what the scheduler says of those of `jobs` that are these tasks'.
    async fn states(&self, jobs: &[JobId]) -> Result<Queue> {
        Ok(self.own(self.scheduler.states(Some(jobs)).await?))
    }

    fn own(&self, mut queue: Queue) -> Queue {
        let Some(folder) = &self.folder else { return queue };
        let name = folder.file_name().unwrap_or_default().to_string_lossy();
        let is_own = |id: &JobId, job: &JobInfo| {
            let is_its_run = |run: Run| {
                let is_of_tasks = run
                    .record
                    .options
                    .iter()
                    .any(|option| Path::new(&option.0).starts_with(folder));
                is_of_tasks
                    && run.sight(|_| Some(job), run.record.cluster.as_ref()).jobs.contains_key(id)
            };
            job.details.marks.contains(&*name)
                || self.user_runs.run_of_compute_job(id, None).is_some_and(is_its_run)
        };
        queue.retain(|id, job| is_own(id, job));
        queue
    }

    /// Fails if a job cannot take this script's directives.
    pub fn check(&self, script: &Script) -> Result<()> {
        request(self.dialect, &self.options, &[], Some(script)).map(drop)
    }

    /// Gives the directives of `script` that ask for resources, and that a job with only the common
    /// options would not follow. It fails if the script needs several nodes and that job has one.
    #[doc(hidden)]
    pub fn unmet_directives(&self, script: &Script) -> Result<Vec<String>> {
        let request = unchecked_request(self.dialect, &self.options, &[], Some(script))?;
        let (scripted, given) = request.scripted_and_given();
        let syntax = self.dialect.syntax();
        if syntax.asks_for_several_nodes(scripted) && !syntax.asks_for_several_nodes(given) {
            return Err(Error::Usage(format!(
                "{} asks for several nodes in a {} line, and a pool's worker has one\n\
                 help: run it without --pool, or give each worker those nodes after --",
                script.name(),
                syntax.names().directive
            )));
        }
        let unmet = scripted.iter().filter(|option| {
            syntax.is_resource(option)
                && !given
                    .iter()
                    .any(|other| (&other.name, &other.value) == (&option.name, &option.value))
        });
        Ok(unmet.map(|option| printable(option.written.join(" ".as_ref()))).collect())
    }

    /// Submits `task` as a compute job with the directives of `like`. Recovery watches over
    /// `inputs` while the job waits.
    pub async fn compute(
        &self,
        task: &Task<'_>,
        like: Option<&Script>,
        inputs: Vec<Input>,
    ) -> Result<JobId> {
        let mut options =
            self.dialect.syntax().logging_options(&task.name, task.folder.join("jobs.out"));
        options.extend(self.options.clone());
        let request = request(self.dialect, &options, &task.command, like)?;

        let quietly = Submission {
            engine: None,
            warn: &|_| {},
            relay: &|_| {},
            catch_signals: &|| Box::new(|| false),
        };
        let (plan, backend) = (self.user_runs.plan(&request)?, request.backend()?);
        let chain = self
            .user_runs
            .submitter()
            .start(&request, &plan, backend, Origin::Prestaged(inputs), &quietly)
            .await?;
        chain.run().jobs().compute.clone().ok_or_else(no_id)
    }

    /// Submits `task` to the data queue, with the time to move `bytes`.
    pub async fn data(&self, task: &Task<'_>, bytes: u64) -> Result<JobId> {
        let settings = &self.user_runs.settings.data_jobs;
        let compute = request(self.dialect, &self.options, &[], None)?;
        let queue = DataQueue::ask(settings, &*self.scheduler, compute.job_options()).await;
        let load = Load { bytes, files: 0, is_known: true };
        let job =
            queue.job("transfers", task.name.clone(), task.command.clone(), task.folder, load);
        self.scheduler.submit_data(&job, &Dependencies::default()).await?.id.ok_or_else(no_id)
    }

    /// Gives those of `jobs` that are over, each with how it has ended.
    pub async fn ended(&self, jobs: &[JobId]) -> Result<HashMap<JobId, String>> {
        let queue = self.states(jobs).await?;
        let ending = |job: &JobId| match queue.get(job) {
            Some(info) if !info.state.is_over() => None,
            Some(info) => Some(info.reason.clone().unwrap_or_else(|| info.state.to_string())),
            None => Some("gone from the queue".into()),
        };
        Ok(jobs.iter().filter_map(|job| Some((job.clone(), ending(job)?))).collect())
    }

    /// Tells how each of `jobs` stands. Those that have left the queue are looked up in the history.
    #[doc(hidden)]
    pub async fn verdicts(&self, jobs: &[JobId]) -> Result<HashMap<JobId, Verdict>> {
        let mut queue = self.states(jobs).await?;
        let gone: Vec<_> = jobs.iter().filter(|job| !queue.contains_key(job)).cloned().collect();
        if !gone.is_empty() {
            queue.extend(self.own(self.scheduler.history(&gone).await));
        }
        Ok(jobs.iter().map(|job| (job.clone(), Verdict::of(queue.get(job)))).collect())
    }

    /// Cancels `jobs`. One that is over already is no error.
    pub async fn cancel(&self, jobs: &[JobId]) -> Result<()> {
        let queue = self.states(jobs).await?;
        let lives = |job: &&JobId| queue.get(job).is_some_and(|job| !job.state.is_over());
        for some in jobs.iter().filter(lives).cloned().collect::<Vec<_>>().chunks(500) {
            self.scheduler.cancel(some).await?;
        }
        Ok(())
    }
}

fn no_id() -> Error {
    Error::Failed("the scheduler has given the job no id".into())
}

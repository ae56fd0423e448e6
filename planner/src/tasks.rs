//! Single commands as jobs of a cluster, for a caller that orders them itself.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use restage_base::{Error, Result, printable};

use crate::chain::{SHORTEST_WALLTIME, Submission};
use crate::request::Request;
use crate::run::Input;
use crate::scheduler::{DataJob, Dialect, JobId, Order, Scheduler, script_for};
use crate::script::Script;
use crate::site::Site;

pub struct Task<'a> {
    /// Fit for a job's name on any scheduler.
    pub name: String,
    pub command: Vec<OsString>,
    /// Takes what the scheduler has to say.
    pub folder: &'a Path,
}

pub struct Tasks<'a> {
    site: &'a Site,
    dialect: Dialect,
    /// For compute jobs. Data jobs inherit the account and the like.
    options: Vec<OsString>,
    scheduler: Box<dyn Scheduler>,
}

impl Site {
    /// Contacts nothing yet.
    pub fn tasks(&self, dialect: Dialect, options: Vec<OsString>) -> Result<Tasks<'_>> {
        self.submit_program(dialect)?;
        if let Some(word) = dialect.split(&options).operands.first() {
            let command = dialect.submit_command();
            return Err(Error::Usage(format!("{} is not an option of {command}", printable(word))));
        }
        let backend = request(dialect, &options, &[], None)?.backend()?;
        Ok(Tasks { site: self, dialect, options, scheduler: self.connect(&backend) })
    }
}

fn request(
    dialect: Dialect,
    options: &[OsString],
    command: &[OsString],
    like: Option<&Script>,
) -> Result<Request> {
    let text = script_for(command, &like.map(Script::preamble).unwrap_or_default());
    let name = like.map_or("the options", Script::name);
    let request =
        Request::new(dialect, Script::read(name.into(), &text[..])?, None, dialect.split(options))?;
    let traits = request.traits();
    if request.is_array() || traits.waits || traits.is_trial {
        return Err(Error::Usage(format!(
            "{name}: such a job cannot be an array, a trial, or waited for"
        )));
    }
    Ok(request)
}

impl Tasks<'_> {
    /// Fails if a job cannot take this script's directives.
    pub fn check(&self, script: &Script) -> Result<()> {
        request(self.dialect, &self.options, &[], Some(script)).map(drop)
    }

    /// With the directives of `like`. Recovery watches over `inputs` while the job waits.
    pub async fn compute(
        &self,
        task: &Task<'_>,
        like: Option<&Script>,
        inputs: Vec<Input>,
    ) -> Result<JobId> {
        let output = task.folder.join("jobs.out").into_os_string();
        let own: &[&str] = match self.dialect {
            Dialect::Slurm => &["--open-mode=append", "--job-name", &task.name, "--output"],
            Dialect::Pbs => &["-N", &task.name, "-S", "/bin/sh", "-j", "oe", "-o"],
        };
        let options: Vec<_> =
            own.iter().map(Into::into).chain([output]).chain(self.options.clone()).collect();
        let mut request = request(self.dialect, &options, &task.command, like)?;
        request.staged = Some(inputs);
        let quietly = Submission {
            engine: None,
            warn: &|_| {},
            relay: &|_| {},
            catch_signals: &|| Box::new(|| false),
        };
        let chain = self.site.submit(&request, &quietly).await?;
        chain.and_then(|chain| chain.run().jobs().compute.clone()).ok_or_else(no_id)
    }

    /// On the data queue, with the time to move `bytes`.
    pub async fn data(&self, task: &Task<'_>, bytes: u64) -> Result<JobId> {
        let settings = &self.site.settings.data_jobs;
        let limit = self.scheduler.walltime_limit(&settings.queue).await.unwrap_or(Duration::MAX);
        let time = Duration::from_secs(bytes / settings.assumed_rate.0.max(1))
            .saturating_add(SHORTEST_WALLTIME);
        let inherited = request(self.dialect, &self.options, &[], None)?.traits().inherited.clone();
        let job = DataJob {
            task: "transfers",
            name: task.name.clone(),
            command: task.command.clone(),
            folder: task.folder,
            queue: &settings.queue,
            walltime: time.min(settings.max_walltime).min(limit),
            begin: None,
            options: inherited.into_iter().chain(settings.options.iter().map(Into::into)).collect(),
        };
        self.scheduler.submit_data(&job, &Order::default()).await?.id.ok_or_else(no_id)
    }

    /// Those of `jobs` that are over, each with how it has ended.
    pub async fn ended(&self, jobs: &[JobId]) -> Result<HashMap<JobId, String>> {
        let queue = self.scheduler.states(Some(jobs)).await?;
        let ending = |job: &JobId| match queue.get(job) {
            Some(info) if !info.state.is_over() => None,
            Some(info) => Some(info.reason.clone().unwrap_or_else(|| info.state.to_string())),
            None => Some("gone from the queue".into()),
        };
        Ok(jobs.iter().filter_map(|job| Some((job.clone(), ending(job)?))).collect())
    }

    pub async fn cancel(&self, jobs: &[JobId]) -> Result<()> {
        for some in jobs.chunks(500) {
            self.scheduler.cancel(some).await?;
        }
        Ok(())
    }
}

fn no_id() -> Error {
    Error::Failed("the scheduler has given the job no id".into())
}

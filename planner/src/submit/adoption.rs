//! Makes a run around a job that plain `sbatch` has submitted, and the site's plugin has held.
//!
//! This runs with the owner's ids on the daemon's host. The submitter's variables are only data here,
//! and no source is contacted.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::{Path, PathBuf};

use chrono::{TimeDelta, Utc};
use restage_base::{Error, IgnoreError, Result};
use restage_lfs_ext::ProcessId;
use restage_scheduler::{
    Backend, CONFIGURATION_NAMES, Dialect, Environment, JobId, JobInfo, PlainSubmission, Plugin,
};
use serde::{Deserialize, Serialize};

use super::Submitter;
use super::attempt::{Attempt, Origin, Parts};
use super::chain::{Submission, record};
use crate::plan::request::Request;
use crate::queue::look::Depth;
use crate::run::{Record, Run};
use crate::script::Script;

/// A scheduler that refuses the data jobs for this long will go on doing so.
const PATIENCE: TimeDelta = TimeDelta::minutes(10);

/// What has come of an adoption.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Adoption {
    /// The job may go on, unless its owner has submitted it held.
    Accepted {
        /// It belongs to this run. There is none if it has nothing to stage.
        run: Option<String>,
        /// Its owner has submitted it held.
        is_held: bool,
    },
    /// The job is to end, and this run tells why.
    Refused(String),
}

impl Submitter<'_> {
    /// Adopts `job`, of which the scheduler says `info`. After an error it is to be tried again. A
    /// second call for the same job gives the same answer.
    #[doc(hidden)]
    pub async fn adopt(
        &self,
        job: &JobId,
        info: &JobInfo,
        plain: &PlainSubmission,
    ) -> Result<Adoption> {
        let plugin = Plugin::new(&self.settings.scheduler);
        let (ticket, arguments) = plain.arguments()?;
        let line = Dialect::Slurm.split(&arguments);
        let is_held = line.options.iter().any(|option| option.name == "hold");
        if let Some(earlier) = self.run_of_compute_job(job, None) {
            let is_same = earlier.record.ticket.as_ref() == Some(&ticket);
            if is_same && earlier.record.submitter.is_some() {
                return Ok(Adoption::Refused(earlier.id()));
            } else if is_same {
                return Ok(Adoption::Accepted { run: Some(earlier.id()), is_held });
            }
            // An older wrapper has submitted it, and has not told the plugin.
            let is_older = !earlier.record.is_marked && earlier.record.ticket.is_none();
            if is_older
                && self.queue().look_at_one(&earlier, Depth::Queue).await?.jobs.contains_key(job)
            {
                return Ok(Adoption::Accepted { run: None, is_held });
            }
        }
        let name = line
            .operands
            .first()
            .and_then(|path| Path::new(path).file_name())
            .unwrap_or("sbatch".as_ref());
        let (name, text) = (name.to_owned(), plugin.script(job).await?);
        let script = Script::read(restage_base::printable(&name), &text[..]);
        if script.as_ref().is_ok_and(|script| !script.has_directives()) {
            return Ok(Adoption::Accepted { run: None, is_held });
        }
        let (script, fault) = match script {
            Ok(script) => (script, None),
            Err(error) => (Script::read(String::new(), &b""[..])?, Some(error)),
        };
        let environment = environment(plain);
        let variable = |name: &str| environment.get(OsStr::new(name)).cloned();
        let folder =
            variable("SLURM_SUBMIT_DIR").map(PathBuf::from).or(info.details.folder.clone());
        let umask =
            variable("SLURM_UMASK").and_then(|mask| u32::from_str_radix(mask.to_str()?, 8).ok());
        let request = Request::assemble(
            Dialect::Slurm,
            script,
            name,
            line,
            folder.unwrap_or("/".into()),
            environment,
        );
        let record = Record {
            ticket: Some(ticket),
            umask: umask.unwrap_or(0o022),
            ..record(&request, Backend::Slurm { cluster: None })
        };

        let result = match fault {
            Some(error) => Err(error),
            None if info.facts.runs || info.state.is_over() => {
                Err(Error::Usage("the job was released before the daemon had seen it, so nothing is staged; submit it again".into()))
            }
            None => self.queue_data_jobs(job, &request, record.clone()).await,
        };
        let is_overdue = info.details.queued.is_some_and(|queued| Utc::now() - queued > PATIENCE);
        match result {
            Ok(run) => Ok(Adoption::Accepted { run: Some(run.id()), is_held }),
            Err(error) if matches!(error, Error::Usage(_)) || is_overdue => {
                let run = self.record_refusal(job, record, &error).await?;
                if let Some(path) = plugin
                    .error_file(job)
                    .await
                    .filter(|_| !info.facts.runs && !info.state.is_over())
                {
                    append(&path, &format!("restage: job {job} is not staged\nerror: {error}\n"))
                        .ignore_error();
                }
                Ok(Adoption::Refused(run.id()))
            }
            Err(error) => Err(error),
        }
    }

    async fn queue_data_jobs(&self, job: &JobId, request: &Request, record: Record) -> Result<Run> {
        let (plan, script) = (self.plan(request)?, request.script());
        if script.for_scheduler(&[]) != script.original() {
            return Err(Error::Usage(format!(
                "{}: a directive goes on in a line without #, which the job would run as a command",
                script.name()
            )));
        }
        let warnings = std::sync::Mutex::new(Vec::new());
        let warn =
            |warning: &str| restage_base::lock(&warnings).push(format!("warning: {warning}\n"));
        let quietly = Submission {
            engine: None,
            warn: &warn,
            relay: &|_| {},
            catch_signals: &|| Box::new(|| false),
        };
        let attempt =
            Attempt::prepare(self, request, &plan, &record.scheduler, Parts::ALL, &quietly).await?;
        let chain = self
            .submit_new(Attempt { origin: Origin::Adopted(job.clone()), ..attempt }, record)
            .await?;
        let warnings = restage_base::lock(&warnings).concat();
        if !warnings.is_empty() {
            append(&chain.run().folder().join("submission.log"), &warnings).ignore_error();
        }
        Ok(chain.run().clone())
    }

    async fn record_refusal(&self, job: &JobId, mut record: Record, error: &Error) -> Result<Run> {
        record.cluster =
            self.connect(&record.scheduler).cluster().await?.map(|facts| facts.cluster);
        record.submitter = Some(ProcessId::current().clone());
        (record.jobs.compute, record.refusal) = (Some(job.clone()), Some(error.to_string()));
        let run = Run::create(&self.state, record)?;
        run.save()?;
        run.index()?;
        Ok(run)
    }
}

/// A job from `--export=NONE` or the REST interface may have next to no variables.
fn environment(plain: &PlainSubmission) -> Environment {
    let is_basic = |name: &OsString| {
        let basic = ["HOME", "USER", "LOGNAME", "PATH", "RESTAGE_CONFIG"];
        basic.iter().chain(&CONFIGURATION_NAMES).any(|basic| name == basic)
    };
    std::env::vars_os().filter(|(name, _)| is_basic(name)).chain(plain.environment()).collect()
}

fn append(path: &Path, text: &str) -> std::io::Result<()> {
    restage_lfs_ext::stored::open_to_extend(path)?.write_all(text.as_bytes())
}

//! Starts a run, and waits for its end where the user asks for that.

use std::ffi::OsString;
use std::time::Duration;

use futures::future::OptionFuture;
use restage_base::{Error, IgnoreError, OsText, Result};
use restage_lfs_ext::internal::LUSTRE_STAND_IN;
use restage_lfs_ext::umask;
use restage_scheduler::{Backend, CONFIGURATION_NAMES, JobState, Scheduler, Waiter, When};
use restage_transfer::Engine;

use super::Submitter;
use super::attempt::{Attempt, Origin, Parts};
use crate::plan::Plan;
use crate::plan::request::Request;
use crate::run::status::RunStatus;
use crate::run::{Jobs, Record, Run};
use crate::user_runs::UserRuns;

/// `sbatch --wait` notices its job's end within this time.
const LONGEST_ANSWER: Duration = Duration::from_secs(60);

/// How to go about a submission.
pub struct Submission<'a> {
    /// With an engine, the sources and the space are checked first.
    pub engine: Option<&'a Engine>,
    /// It gets each warning.
    pub warn: &'a (dyn Fn(&str) + Sync),
    /// It gets what the scheduler's commands print on standard error.
    pub relay: &'a (dyn Fn(&str) + Sync),
    /// It is called when a signal must no longer end the process. Gives what tells whether one has
    /// come.
    pub catch_signals: &'a (dyn Fn() -> Box<dyn Fn() -> bool + Send + Sync> + Sync),
}

/// A run whose jobs are with the scheduler.
pub struct Chain {
    pub(super) run: Run,
    pub(super) output: Vec<u8>,
    pub(super) waiter: Option<Waiter>,
    pub(super) scheduler: Box<dyn Scheduler>,
    pub(super) is_interrupted: Box<dyn Fn() -> bool + Send + Sync>,
}

impl Submitter<'_> {
    /// Submits the run to the scheduler of the request's dialect. Gives `None` if the request only
    /// asks whether it would be accepted.
    pub async fn submit(
        &self,
        request: &Request,
        submission: &Submission<'_>,
    ) -> Result<Option<Chain>> {
        let (plan, backend) = (self.plan(request)?, request.backend()?);
        self.submit_program(request.dialect())?;
        if request.job_options().is_dry_run {
            let attempt =
                Attempt::prepare(self, request, &plan, &backend, Parts::ALL, submission).await?;
            let run = Run::create(&self.state, record(request, backend))?;
            let result = attempt.dry_run(&run).await;
            std::fs::remove_dir_all(run.folder()).ignore_error();
            return result.map(|()| None);
        }
        self.start(request, &plan, backend, Origin::Script, submission).await.map(Some)
    }

    /// Submits the run to the built-in scheduler. Nothing runs until the chain is told to finish.
    pub async fn submit_locally(
        &self,
        request: &Request,
        submission: &Submission<'_>,
    ) -> Result<Chain> {
        self.start(request, &self.plan(request)?, Backend::Local, Origin::Script, submission).await
    }

    pub(crate) async fn start(
        &self,
        request: &Request,
        plan: &Plan,
        backend: Backend,
        origin: Origin,
        submission: &Submission<'_>,
    ) -> Result<Chain> {
        let attempt =
            Attempt::prepare(self, request, plan, &backend, Parts::ALL, submission).await?;
        self.submit_new(Attempt { origin, ..attempt }, record(request, backend)).await
    }

    /// Makes the run's folder, and removes it again if the attempt leaves no job behind.
    pub(super) async fn submit_new(&self, attempt: Attempt<'_>, record: Record) -> Result<Chain> {
        let run = Run::create(&self.state, record)?;
        let folder = run.folder().to_owned();
        attempt.submit(run).await.map_err(|(error, is_undone)| {
            if is_undone {
                std::fs::remove_dir_all(folder).ignore_error();
            }
            error
        })
    }
}

/// These variables say where a login is kept, and hold no secret. A repair job needs them too.
const LOGIN_NAMES: [&str; 15] = [
    "AWS_CONFIG_FILE",
    "AWS_DEFAULT_REGION",
    "AWS_PROFILE",
    "AWS_REGION",
    "AWS_SHARED_CREDENTIALS_FILE",
    "HPSS_AUTH_METHOD",
    "HPSS_KEYTAB_PATH",
    "HPSS_PRINCIPAL",
    "KRB5CCNAME",
    "NETRC",
    "SSL_CERT_FILE",
    "X509_CERT_DIR",
    "X509_USER_CERT",
    "X509_USER_KEY",
    "X509_USER_PROXY",
];

pub(super) fn record(request: &Request, scheduler: Backend) -> Record {
    let is_setting = |name: &OsString| {
        let own =
            ["HOME", "PATH", "XDG_CONFIG_HOME", "RESTAGE_CONFIG", "RESTAGE_LOG", LUSTRE_STAND_IN];
        own.iter().chain(&CONFIGURATION_NAMES).chain(&LOGIN_NAMES).any(|kept| name == kept)
    };
    Record {
        submitted: chrono::Utc::now(),
        submitter: None,
        scheduler,
        dialect: request.dialect(),
        name: OsText(request.name().into()),
        script: OsText(request.file_name().into()),
        submit_folder: request.submit_folder().into(),
        options: request.options().cloned().map(OsText).collect(),
        script_arguments: request.script_arguments().iter().cloned().map(OsText).collect(),
        settings: request
            .environment()
            .iter()
            .filter(|(name, _)| is_setting(name))
            .map(|(name, value)| (OsText(name.clone()), OsText(value.clone())))
            .collect(),
        inherited: Some(request.job_options().inherited.iter().cloned().map(OsText).collect()),
        umask: umask(),
        when: When::default(),
        attempt: 1,
        jobs: Jobs::default(),
        earlier_jobs: Vec::new(),
        compute_result: None,
        demand: None,
        is_just_in_time: false,
        is_prestaged: false,
        edit_period: None,
        cluster: None,
        is_marked: false,
        ticket: None,
        refusal: None,
        array: None,
        judges_array: false,
        parked_begin: None,
        predecessors: Vec::new(),
        followed_requeue: None,
        is_made_by_job: false,
    }
}

impl Chain {
    /// Gives the run's record.
    pub fn run(&self) -> &Run {
        &self.run
    }

    /// Gives what the real command printed for the compute job.
    pub fn output(&self) -> &[u8] {
        &self.output
    }

    /// Whether [`finish`](Self::finish) is called for: the user asked to wait, or nothing else
    /// would run the jobs.
    pub fn is_foreground(&self) -> bool {
        self.waiter.is_some() || self.run.record.scheduler == Backend::Local
    }

    /// Waits for the run's end. Also gives the exit status of the real command, if that waited. A
    /// signal cancels a local run, and only ends the waiting for any other.
    pub async fn finish(mut self, user_runs: &UserRuns) -> Result<(RunStatus, Option<i32>)> {
        self.scheduler.drive(&self.is_interrupted).await?;
        if self.run.record.scheduler == Backend::Local {
            // Only this process can run a stage-out that the job has asked for.
            if !(self.is_interrupted)()
                && !self.run.is_cancelled()
                && !self.run.additions()?.is_empty()
            {
                user_runs
                    .submitter()
                    .provide_stage_outs(&mut self.run, &*self.scheduler, |_| true)
                    .await?;
                self.scheduler.drive(&self.is_interrupted).await?;
            }
            if (self.is_interrupted)() {
                self.run.mark_cancelled()?;
            }
            return Ok((user_runs.queue().status(&self.run).await?, None));
        }
        let until_over = async |first: Duration, longest: Duration| {
            let mut pause = first;
            loop {
                // The scheduler may be restarting, and a data job may have handed over to another.
                if let Ok(run) = Run::open(self.run.folder())
                    && let Ok(Some(status)) =
                        user_runs.submitter().follow(&[run]).await.map(|mut all| all.pop())
                    && status.state.is_over()
                {
                    return status;
                }
                tokio::time::sleep(pause).await;
                pause = pause.mul_f64(1.3).min(longest);
            }
        };
        // PBS's command never returns for a job that a failed dependency has deleted.
        let is_pointless = async {
            let status = until_over(Duration::from_secs(2), Duration::from_secs(300)).await;
            if status.compute_job().is_some_and(|job| job.state != JobState::Skipped) {
                tokio::time::sleep(LONGEST_ANSWER).await;
            }
        };
        let end = async {
            let code = tokio::select! {
                code = OptionFuture::from(self.waiter.map(Waiter::exit_code)) => code.transpose()?,
                () = is_pointless => None,
            };
            Ok((until_over(Duration::from_millis(200), Duration::from_secs(15)).await, code))
        };
        let signal = async {
            while !(self.is_interrupted)() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        tokio::select! {
            end = end => end,
            () = signal => Err(Error::Failed(format!("interrupted; the run goes on: restage status {}", self.run.label()))),
        }
    }
}

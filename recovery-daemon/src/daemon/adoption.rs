//! Turns the jobs that the site's plugin has held into runs. Each job's owner does the work, and root
//! changes the job's tag and lifts the hold, each in a way that the next pass can finish.

use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use chrono::{TimeDelta, Utc};

use restage_base::{Error, blocking, printable};
use restage_lfs_ext::stored::{self, Format};
use restage_planner::internal::{Adoption, Listing};
use restage_scheduler::{Dialect, JobId, JobInfo, JobState, Launch, Plugin, Tag};
use serde::{Deserialize, Serialize};

use super::user_task::Task;
use super::{Daemon, LOOKING, User};

/// A user's flood of jobs must not keep their waiting ones from being looked after.
const MOST_IN_A_PASS: usize = 32;
/// A job that has run for less than this may only be at the gate.
const AT_THE_GATE: TimeDelta = TimeDelta::seconds(30);

/// `plugin.json` in the site's folder, by which the plugin knows that a job that it holds will be
/// adopted. The spool would not do, as users could put something there that blocks the controller.
#[derive(Serialize, Deserialize)]
struct Promise {
    /// A pass comes before this many seconds since 1970.
    until: i64,
    /// A daemon with this process id on this host makes it. There is none for cron.
    #[serde(skip_serializing_if = "Option::is_none")]
    pid: Option<u32>,
    host: String,
}

impl Format for Promise {
    const VERSION: u32 = 1;
}

impl Daemon {
    /// This file is there at a site whose controller runs a Lua plugin.
    pub(super) fn promise_path(&self) -> PathBuf {
        self.settings.site_folder.join("plugin.json")
    }

    /// Has the plugin hold jobs up to the time `until`, and refuse them afterwards.
    pub(super) fn promise(&self, until: i64) -> io::Result<()> {
        std::fs::DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(&self.settings.site_folder)?;
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let promise = Promise { until, pid: self.always_delegates.then(std::process::id), host };
        stored::publish(&self.promise_path(), 0o644, &promise)
    }

    /// Promises the plugin another pass, and gives the folder in which the controller keeps its jobs. There
    /// is none if this daemon adopts no jobs.
    pub(super) async fn prepare_adoptions(&self) -> io::Result<Option<PathBuf>> {
        if !self.is_for_site() || self.user_runs.cluster_dialect().ok() != Some(Dialect::Slurm) {
            return Ok(None);
        }
        let plugin = Plugin::new(&self.user_runs.settings().scheduler);
        let Ok(Some(state)) = plugin.state_folder().await else { return Ok(None) };
        let folder = state.clone();
        // A site may run a Lua plugin of its own only. Where it has ours, that explains its refusals.
        if let Err(error) = blocking(move || std::fs::read_dir(folder)).await {
            tracing::info!("no job is adopted, as {} cannot be read: {error}", printable(&state));
            return Ok(None);
        }
        self.promise(self.user_runs.queue().next_site_pass().map_or(0, |time| time.timestamp()))?;
        Ok(Some(state))
    }

    /// Adopts the tagged jobs in a user's `listing`, and gives what went wrong.
    pub(super) async fn adopt(&self, user: User, listing: &Listing, state: &Path) -> Vec<String> {
        let plugin = Plugin::new(&self.user_runs.settings().scheduler);
        let mut jobs: Vec<_> = listing.jobs().iter().filter(|(_, job)| is_due(job)).collect();
        jobs.sort_by_key(|(id, _)| id.number().parse::<u64>().ok());
        let mut errors = Vec::new();
        for (id, job) in jobs.into_iter().take(MOST_IN_A_PASS) {
            if let Err(error) = self.adopt_job(&plugin, state, user, (id, job)).await {
                errors.push(format!("job {id}: cannot adopt it: {error}"));
            }
        }
        errors
    }

    async fn adopt_job(
        &self,
        plugin: &Plugin,
        state: &Path,
        user: User,
        (id, job): (&JobId, &JobInfo),
    ) -> Result<(), Error> {
        // Passes from cron may overlap, and the listing may be older than another's adoption.
        let Some(_lock) = self.holds.lock_adoption(id)? else { return Ok(()) };
        let Some(job) = plugin.job(id).await?.filter(|now| now.owner == job.owner && is_due(now))
        else {
            return Ok(());
        };
        let adoption = match Tag::of(&job) {
            Some(Tag::Held(run)) => Adoption::Accepted { run: Some(run), is_held: false },
            _ => {
                let (folder, number) = (state.to_owned(), id.clone());
                let submission = blocking(move || Plugin::submission(&folder, &number)).await?;
                let task = Task::Adopt { job: id.clone(), info: job.clone().into(), submission };
                let reply = self.ask(user, task, Some(LOOKING)).await.map_err(Error::Failed)?;
                reply.adoption.ok_or_else(|| Error::Failed("its worker gave no answer".into()))?
            }
        };
        // The worker's words go into a field that only root can write.
        let plain = |run: &str| {
            run.chars().filter(|c| c.is_ascii_hexdigit() || *c == '-').take(40).collect::<String>()
        };
        match adoption {
            Adoption::Refused(run) => {
                let remark = format!("is not staged; `restage status {id}` says why");
                plugin.retag(id, &job, Some(&Tag::Run(plain(&run))), Some(&remark)).await?;
                if !job.facts.runs && !job.state.is_over() {
                    plugin.cancel(id).await?;
                }
                (self.log)(&format!("job {id}: refused; its owner can see why"));
            }
            Adoption::Accepted { run, is_held } => {
                let run = run.as_deref().map(plain);
                if !is_held {
                    plugin
                        .retag(id, &job, Some(&Tag::Held(run.clone().unwrap_or_default())), None)
                        .await?;
                    plugin.release(id, &job).await?;
                }
                plugin
                    .retag(id, &job, run.filter(|run| !run.is_empty()).map(Tag::Run).as_ref(), None)
                    .await?;
                if self.always_delegates {
                    (self.log)(&format!("job {id}: adopted"));
                }
            }
        }
        Ok(())
    }
}

fn is_due(job: &JobInfo) -> bool {
    let is_past_the_gate =
        job.details.started.is_some_and(|started| Utc::now() - started > AT_THE_GATE);
    match Tag::of(job) {
        // One that has got past the hold gets a run too, which tells its owner that nothing was staged.
        Some(Tag::New) if job.state.is_over() => job.launch != Launch::Never,
        Some(Tag::New) => job.state != JobState::Running || is_past_the_gate,
        Some(Tag::Held(_)) => !job.state.is_over(),
        _ => false,
    }
}

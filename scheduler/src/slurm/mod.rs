//! Slurm, through `sbatch`, `squeue`, `scontrol`, `scancel` and `sinfo`.

mod launch;
pub(crate) mod options;
mod status;

use std::ffi::OsString;
use std::time::Duration;

use async_trait::async_trait;
use bstr::ByteSlice;
use chrono::{DateTime, Utc};
use restage_base::time::{format_clock, parse_clock};
use restage_base::{Error, IgnoreError, Result};
use tokio::process::Command;

use crate::call::{Call, is_operator, local_time, no_data_queue, refusal, submitted};
use crate::interface::{
    Allocation, ComputeJob, DataJobSpec, Dependencies, DryRun, QueueFacts, Scheduler, Submitted,
};
use crate::job::{JobId, Queue, When};
use crate::settings::SchedulerSettings;

/// With more jobs than this, asking for all is cheaper than naming them.
const MOST_NAMED: usize = 200;

pub(crate) struct Slurm {
    settings: SchedulerSettings,
    cluster: Option<String>,
}

impl Slurm {
    pub(crate) fn new(settings: &SchedulerSettings, cluster: Option<String>) -> Self {
        Self { settings: settings.clone(), cluster }
    }

    /// Each command has variables of its own, such as `SQUEUE_PARTITION`, that would hide jobs or
    /// give a data job the compute job's GPUs.
    fn call(&self, name: &'static str) -> Result<Call> {
        let mut call =
            Call::new(name, &self.settings)?.without(&format!("{}_", name.to_uppercase()));
        call.command.args(self.cluster.iter().map(|cluster| format!("--clusters={cluster}")));
        call.command.env_remove("SLURM_TIME_FORMAT");
        Ok(call)
    }

    /// Gives what Slurm adds to a dry run's start for a pending job: its node time, spread over the
    /// partition.
    async fn own_delay(&self, job: &JobId, partition: &str) -> Option<Duration> {
        let first_line = async |name, arguments: [&str; 2]| {
            let mut call = self.call(name).ok()?;
            call.command.arg("--noheader").args(arguments);
            let output = call.succeed().await.ok()?.stdout;
            Some(output.to_str_lossy().lines().next()?.trim().to_owned())
        };
        let all = first_line("sinfo", ["--format=%D", &format!("--partition={partition}")]).await?;
        let own = first_line("squeue", ["--format=%D %l", &format!("--jobs={job}")]).await?;
        let (nodes, limit) = own.split_once(' ')?;
        parse_clock(limit)?
            .checked_mul(nodes.split('-').next()?.parse().ok()?)?
            .checked_div(all.parse().ok()?)
    }

    async fn control(&self, arguments: &[&str]) -> Result<()> {
        let mut call = self.call("scontrol")?;
        call.command.args(arguments);
        let output = call.output(b"").await?;
        // It says so of an array's finished tasks too, and still acts on the others.
        let is_over = |line: &[u8]| {
            line.contains_str("already finished") || line.contains_str("Invalid job id")
        };
        let only_misses = !output.stderr.is_empty() && output.stderr.lines().all(is_over);
        if output.status.success() || only_misses {
            Ok(())
        } else {
            Err(refusal("scontrol", &output))
        }
    }
}

fn stamp(time: DateTime<Utc>) -> String {
    time.with_timezone(&chrono::Local).format("%FT%T").to_string()
}

fn list<'a>(jobs: impl Iterator<Item = &'a JobId>) -> String {
    jobs.map(JobId::as_str).collect::<Vec<_>>().join(",")
}

/// Of two `--dependency` options the last wins, so all go into one.
fn dependency_options(dependencies: &Dependencies, own: Option<String>) -> Result<Vec<String>> {
    let kind = |when| match when {
        When::Ok => "afterok",
        When::Always => "afterany",
        When::Failed => "afternotok",
    };
    let ours = dependencies.after.iter().map(|(when, job)| format!("{}:{job}", kind(*when)));
    let terms: Vec<_> =
        dependencies.also_after.clone().into_iter().chain(own).chain(ours).collect();
    if terms.len() > 1 && terms.iter().any(|term| term.contains('?')) {
        return Err(Error::Usage(
            "Slurm cannot join an OR list with a data job's own dependency".into(),
        ));
    }
    let mut options = Vec::new();
    if !terms.is_empty() {
        // Without the second, a job whose parent has failed waits for ever.
        options.extend([
            format!("--dependency={}", terms.join(",")),
            "--kill-on-invalid-dep=yes".into(),
        ]);
    }
    options.extend(dependencies.held.then(|| "--hold".into()));
    options.extend(dependencies.is_dry_run.then(|| "--test-only".into()));
    Ok(options)
}

#[async_trait]
impl Scheduler for Slurm {
    async fn submit_data(
        &self,
        job: &DataJobSpec<'_>,
        dependencies: &Dependencies,
    ) -> Result<Submitted> {
        let given = options::split(&job.options).options;
        let own = options::job_options(&[], &given, &Default::default()).dependency;
        let mut folder = OsString::from("--chdir=");
        folder.push(job.folder);
        let mut call = self.call("sbatch")?;
        call.command
            .args(["--parsable", "--ignore-pbs", "--nodes=1", "--ntasks=1", "--open-mode=append"])
            // `--export=NONE` would have the node log in as the user to get an environment.
            .arg("--export-file=/dev/null")
            .arg(folder)
            .arg(format!("--output={}.out", job.task))
            .arg(format!("--job-name={}", job.name))
            .arg(format!("--partition={}", job.queue))
            .arg(format!("--time={}", format_clock(job.walltime)))
            .args(job.begin.map(|time| format!("--begin={}", stamp(time))))
            .args(&job.options)
            .args(dependency_options(dependencies, own)?)
            .env_remove("SLURM_HINT")
            .env_remove("SLURM_HOSTFILE");
        let output = call.output(&job.script()).await?;
        if !output.status.success()
            && output.stderr.contains_str("nvalid partition")
            && !given.iter().any(|o| o.name == "partition")
        {
            return Err(no_data_queue(job.queue, "sbatch: invalid partition"));
        }
        submitted("sbatch", output, dependencies.is_dry_run)
    }

    async fn submit_compute(
        &self,
        job: &ComputeJob<'_>,
        dependencies: &Dependencies,
    ) -> Result<Submitted> {
        let ours = dependency_options(dependencies, None)?;
        let mut call = Call::new("sbatch", &self.settings)?;
        call.private_arguments = job.arguments.len();
        for option in &job.options {
            if option.name == options::NEXT_PART {
                call.command.args(&ours);
            }
            call.command.args(&option.written);
        }
        call.command.args(&ours).arg(job.script).args(job.arguments);
        call.command.current_dir(job.submit_folder);
        let waits = job.job_options.waits;
        if !waits {
            call.command.env_remove("SBATCH_WAIT");
        }
        call.submit(b"", waits, dependencies.is_dry_run).await
    }

    async fn release(&self, job: &JobId) -> Result<()> {
        let mut call = self.call("scontrol")?;
        call.command.args(["release", job.as_str()]);
        call.succeed().await.map(drop)
    }

    async fn cancel(&self, jobs: &[JobId]) -> Result<()> {
        let mut call = self.call("scancel")?;
        call.command.arg("--quiet").args(jobs.iter().map(JobId::as_str));
        call.succeed().await.map(drop)
    }

    async fn set_hold(&self, job: &JobId, is_held: bool) -> Result<()> {
        let hold = if is_operator() { "hold" } else { "uhold" };
        self.control(&[if is_held { hold } else { "release" }, job.as_str()]).await
    }

    async fn requeue(&self, job: &JobId) -> Result<()> {
        self.control(&["requeue", job.as_str()]).await?;
        // It would wait two minutes otherwise, and does if it has not left its nodes yet.
        self.control(&["update", &format!("job={job}"), "starttime=now"]).await.ignore_error();
        Ok(())
    }

    async fn set_begin(&self, job: &JobId, time: DateTime<Utc>) -> Result<()> {
        self.control(&["update", &format!("job={job}"), &format!("starttime={}", stamp(time))])
            .await
    }

    /// Slurm tells nothing of a job that waits for another, so it is asked about a dry run instead.
    async fn expected_start(
        &self,
        job: &DryRun<'_>,
        queued: Option<&JobId>,
    ) -> Option<DateTime<Utc>> {
        let DryRun { script, options, submit_folder, environment } = job;
        let variables = environment.iter();
        let mut call = Call::new("sbatch", &self.settings).ok()?;
        call.command
            .current_dir(submit_folder)
            .envs(variables.filter(|(name, _)| name.as_encoded_bytes().starts_with(b"SBATCH_")))
            .env_remove("SBATCH_WAIT")
            .env_remove("SLURM_TIME_FORMAT")
            .arg("--test-only")
            .args(options.iter().flat_map(|option| &option.written));
        let remarks = call.submit(script, false, true).await.ok()?.remarks;
        let word_after = |words| remarks.split_once(words)?.1.split_whitespace().next();
        let start = local_time(word_after(" to start at ")?, "%FT%T")?;
        match queued {
            Some(job) => Some(start - self.own_delay(job, word_after(" in partition ")?).await?),
            None => Some(start),
        }
    }

    async fn states(&self, jobs: Option<&[JobId]>) -> Result<Queue> {
        let mut call = self.call("squeue")?;
        call.command.args(["--noheader", "--all", "--states=all", "--Format", status::FORMAT]);
        let named = jobs.filter(|jobs| jobs.len() <= MOST_NAMED);
        call.command.args(named.map(|jobs| format!("--jobs={}", list(jobs.iter()))));
        let output = call.output(b"").await?;
        if !output.status.success() && !output.stderr.contains_str("Invalid job id") {
            return Err(refusal("squeue", &output));
        }
        Ok(status::parse(&output.stdout.to_str_lossy(), is_operator()))
    }

    /// Accounting remembers what the controller has forgotten, where a site keeps any.
    async fn history(&self, jobs: &[JobId]) -> Queue {
        let mut queue = Queue::new();
        for jobs in jobs.chunks(MOST_NAMED) {
            let Ok(mut call) = self.call("sacct") else { break };
            call.command.args([
                "-n",
                "-P",
                "-X",
                "-o",
                "JobID,State,ExitCode,NodeList",
                "-j",
                &list(jobs.iter()),
            ]);
            let Ok(output) = call.succeed().await else { break };
            status::add_accounted(&output.stdout.to_str_lossy(), &mut queue);
        }
        queue
    }

    fn follows_cancelled_jobs(&self) -> bool {
        true
    }

    async fn allocation(&self) -> Result<Option<Allocation>> {
        launch::allocation(&self.settings).await
    }

    fn launcher(&self, allocation: &Allocation, nodes: &[usize]) -> Result<Command> {
        launch::srun(&self.settings, allocation, nodes)
    }

    async fn queue_facts(&self, queue: &str) -> Result<Option<QueueFacts>> {
        let mut call = self.call("sinfo")?;
        call.command
            .args(["--noheader", "--format=%a %l %s %D"])
            .arg(format!("--partition={queue}"));
        let output = call.succeed().await?.stdout;
        let output = output.to_str_lossy();
        // One line for each partition of a list.
        let lines: Vec<Vec<_>> = output.lines().map(|line| line.split(' ').collect()).collect();
        let rows: Vec<[&str; 4]> =
            lines.into_iter().filter_map(|words| words.try_into().ok()).collect();
        Ok((!rows.is_empty()).then(|| QueueFacts {
            is_open: rows.iter().any(|[state, .., nodes]| *state == "up" && *nodes != "0"),
            is_narrow: rows
                .iter()
                .all(|[_, _, size, nodes]| matches!(*size, "1" | "0-1") || *nodes == "1"),
            walltime_limit: rows.iter().filter_map(|[_, limit, ..]| parse_clock(limit)).min(),
        }))
    }
}

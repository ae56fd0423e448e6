//! Slurm, through `sbatch`, `squeue`, `scontrol`, `scancel` and `sinfo`.

mod foreign;
mod launch;
mod limits;
pub(crate) mod options;
pub(crate) mod plugin;
mod status;

use std::ffi::OsString;
use std::time::Duration;

use async_trait::async_trait;
use bstr::ByteSlice;
use chrono::{DateTime, Utc};
use restage_base::time::{format_clock, parse_clock};
use restage_base::{Error, IgnoreError, Result};
use tokio::process::Command;
use tokio::sync::OnceCell;

use self::status::Separator;
use crate::call::{Call, is_operator, local_time, no_data_queue, refusal, submitted};
use crate::cluster::Cluster;
use crate::dependency::{DependencyList, keyword};
use crate::interface::{
    Allocation, ClusterFacts, ComputeJob, DataJobSpec, Dependencies, DryRun, QueueFacts, Scheduler,
    Submitted,
};
use crate::job::{JobId, Queue};
use crate::settings::SchedulerSettings;

/// With more jobs than this, asking for all is cheaper than naming them.
const MOST_NAMED: usize = 200;

pub(crate) struct Slurm {
    settings: SchedulerSettings,
    cluster: Option<String>,
    /// This is what `scontrol show config` prints.
    configuration: OnceCell<String>,
}

impl Slurm {
    pub(crate) fn new(settings: &SchedulerSettings, cluster: Option<String>) -> Self {
        Self { settings: settings.clone(), cluster, configuration: OnceCell::new() }
    }

    /// Each command has variables of its own, such as `SQUEUE_PARTITION`, that would hide jobs or
    /// give a data job the compute job's GPUs.
    fn call(&self, name: &'static str) -> Result<Call> {
        let mut call =
            Call::new(name, &self.settings)?.without(&format!("{}_", name.to_uppercase()));
        call.command.args(self.cluster.iter().map(|cluster| format!("--clusters={cluster}")));
        // The second has an array's list of tasks printed whole.
        call.command.env_remove("SLURM_TIME_FORMAT").env("SLURM_BITSTR_LEN", "0");
        Ok(call)
    }

    /// Gives what the program `name` prints for `arguments`.
    async fn ask(&self, name: &'static str, arguments: &[&str]) -> Result<String> {
        // `sacctmgr` has no `--clusters`.
        let mut call =
            if name == "sacctmgr" { Call::new(name, &self.settings) } else { self.call(name) }?;
        call.command.args(arguments);
        Ok(call.succeed().await?.stdout.to_str_lossy().into_owned())
    }

    /// Gives the values in the controller's configuration whose key starts with `key`.
    async fn configured(&self, key: &str) -> Result<Vec<&str>> {
        let text = self
            .configuration
            .get_or_try_init(|| self.ask("scontrol", &["show", "config"]))
            .await?;
        let values = text
            .lines()
            .filter(|line| line.starts_with(key))
            .filter_map(|line| line.split_once(" = "));
        Ok(values.map(|(_, value)| value.trim()).collect())
    }

    /// Lists the jobs that the option `which` chooses, or all.
    async fn list(&self, which: Option<String>) -> Result<Queue> {
        let squeue = async |options: &[String]| {
            let separator = Separator::new();
            let mut call = self.call("squeue")?;
            call.command.args([
                "--noheader",
                "--all",
                "--states=all",
                "--Format",
                &separator.format(),
            ]);
            call.command.args(options);
            let output = call.output(b"").await?;
            if !output.status.success() && !output.stderr.contains_str("Invalid job id") {
                return Err(refusal("squeue", &output));
            }
            Ok(status::parse(&output.stdout.to_str_lossy(), &separator, is_operator()))
        };
        let status::Listing { mut queue, revoked } = squeue(which.as_slice()).await?;
        if !revoked.is_empty() {
            // If the other cluster does not answer, the job counts as running there.
            let named =
                (revoked.len() <= MOST_NAMED).then(|| format!("--jobs={}", list(revoked.iter())));
            let options: Vec<_> = named.into_iter().chain(["--federation".into()]).collect();
            let there = squeue(&options).await.map(|listing| listing.queue).unwrap_or_default();
            queue.extend(there.into_iter().filter(|(job, _)| revoked.contains(job)));
        }
        Ok(queue)
    }

    /// Gives the time limit that the accounting database puts on a job, where that is enforced.
    async fn accounted_limit(&self, wish: &limits::Wish<'_>) -> Option<Duration> {
        let enforced = self.configured("AccountingStorageEnforce").await.ok()?.concat();
        if !enforced.contains("limits") {
            return None;
        }
        let user =
            format!("user={}", restage_lfs_ext::user_name(rustix::process::geteuid().as_raw()));
        let cluster = format!("cluster={}", self.configured("ClusterName").await.ok()?.concat());
        let ask =
            async |name, arguments: &[&str]| self.ask(name, arguments).await.unwrap_or_default();
        let associations = ["-nP", "show", "assoc", &user, &cluster, limits::ASSOCIATION_FORMAT];
        let partition = ["show", "partition", wish.partition];
        let (partition, associations, qualities) = tokio::join!(
            ask("scontrol", &partition),
            ask("sacctmgr", &associations),
            ask("sacctmgr", &["-nP", "show", "qos", limits::QOS_FORMAT]),
        );
        limits::time_limit(wish, &partition, &associations, &qualities)
    }

    /// Gives what Slurm adds to a dry run's start for a pending job: its node time, spread over the
    /// partition.
    async fn own_delay(&self, job: &JobId, partition: &str) -> Option<Duration> {
        let first_line = async |name, [format, which]: [&str; 2]| {
            let output = self.ask(name, &["--noheader", format, which]).await.ok()?;
            Some(output.lines().next()?.trim().to_owned())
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

fn own_user() -> String {
    format!("--user={}", rustix::process::geteuid().as_raw())
}

/// Of two lists of dependencies the last wins, so all go into one.
fn dependency_terms(dependencies: &Dependencies, own: Option<String>) -> Result<Vec<String>> {
    let ours = dependencies.after.iter().map(|(when, job)| format!("{}:{job}", keyword(*when)));
    let terms: Vec<_> =
        dependencies.also_after.clone().into_iter().chain(own).chain(ours).collect();
    if terms.len() > 1 && terms.iter().any(|term| term.contains('?')) {
        return Err(Error::Usage(
            "Slurm cannot join an OR list with a data job's own dependency".into(),
        ));
    }
    Ok(terms)
}

fn dependency_options(dependencies: &Dependencies, own: Option<String>) -> Result<Vec<String>> {
    let terms = dependency_terms(dependencies, own)?;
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
        // With several nodes, Slurm gives each one task, and the job outlives the failure of a worker's.
        let shape = match given.iter().any(|option| option.name == "nodes") {
            true => vec!["--no-kill".into()],
            false if job.nodes > 1 => vec![format!("--nodes={}", job.nodes), "--no-kill".into()],
            false => vec!["--nodes=1".into(), "--ntasks=1".into()],
        };
        let mut folder = OsString::from("--chdir=");
        folder.push(job.folder);
        let mut call = self.call("sbatch")?;
        call.command
            .args(["--parsable", "--ignore-pbs"])
            .args(shape)
            .arg("--open-mode=append")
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
        let mut ours = dependency_options(dependencies, None)?;
        ours.extend(
            (!job.job_options.has_comment).then(|| format!("--comment=restage:{}", job.mark)),
        );
        ours.extend(
            job.only_tasks.map(|tasks| format!("--array={tasks}{}", job.job_options.array_limit())),
        );
        let mut call = Call::new("sbatch", &self.settings)?;
        call.private_arguments = job.arguments.len();
        for option in &job.options {
            if option.name == options::NEXT_PART {
                call.command.args(&ours);
            }
            call.command.args(&option.written);
        }
        call.command.args(&ours).arg(job.script).args(job.arguments);
        job.set_variables(call.command.current_dir(job.submit_folder));
        call.command.envs(job.job_options.has_comment.then_some((plugin::IS_STAGED, "1")));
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
            .env(plugin::IS_STAGED, "1")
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
        let named = jobs.filter(|jobs| jobs.len() <= MOST_NAMED);
        self.list(named.map(|jobs| format!("--jobs={}", list(jobs.iter())))).await
    }

    async fn own_jobs(&self) -> Result<Queue> {
        self.list(Some(own_user())).await
    }

    async fn cluster(&self) -> Result<Option<ClusterFacts>> {
        let Some(name) = self.configured("ClusterName").await?.pop() else { return Ok(None) };
        let port = self.configured("SlurmctldPort").await?.concat();
        let hosts = self.configured("SlurmctldHost").await?;
        let address = |host: &str| format!("{}:{port}", host.split('(').next().unwrap_or(host));
        let cluster =
            Cluster { name: name.into(), controllers: hosts.into_iter().map(address).collect() };
        // An age of zero keeps jobs for ever.
        let age = self
            .configured("MinJobAge")
            .await?
            .concat()
            .trim_end_matches(" sec")
            .parse()
            .unwrap_or(1);
        let memory = if age == 0 { Duration::MAX } else { Duration::from_secs(age) };
        Ok(Some(ClusterFacts { cluster, memory }))
    }

    async fn redirect(&self, old: &JobId, new: &JobId) -> Result<()> {
        let options = ["--noheader", "--all", "--states=pending", "--format=%i %E", &own_user()];
        for line in self.ask("squeue", &options).await?.lines() {
            // An array's waiting tasks are listed as `4_[1-3]`, and changed by the array's id.
            if let Some((job, list)) = line.split_once(' ')
                && let Some(job) = job.split("_[").next().filter(|job| *job != new.as_str())
                && let Some(list) = DependencyList(list).redirected(old, new)
            {
                self.control(&["update", &format!("job={job}"), &format!("dependency={list}")])
                    .await?;
            }
        }
        Ok(())
    }

    async fn set_dependencies(&self, job: &JobId, dependencies: &Dependencies) -> Result<()> {
        let list = dependency_terms(dependencies, None)?.join(",");
        self.ask("scontrol", &["update", &format!("job={job}"), &format!("dependency={list}")])
            .await
            .map(drop)
    }

    async fn prepare_mail(&self, job: &JobId, inherited: &[OsString], tells: bool) -> Result<()> {
        if tells || !inherited.iter().any(|option| option == options::MAIL_ON_FAILURE) {
            return Ok(());
        }
        self.control(&["update", &format!("job={job}"), "MailType=NONE"]).await
    }

    async fn walltime_limit(&self, queue: &str, options: &[OsString]) -> Option<Duration> {
        let given = options::split(options).options;
        let named =
            |name| crate::options::last(&given.iter().collect::<Vec<_>>(), name).map(|o| o.text());
        let [partition, account, qos] = ["partition", "account", "qos"].map(named);
        let partition = partition.as_deref().unwrap_or(queue);
        let wish = limits::Wish { partition, account: account.as_deref(), qos: qos.as_deref() };
        let (facts, accounted) =
            tokio::join!(self.queue_facts(partition), self.accounted_limit(&wish));
        facts
            .ok()
            .flatten()
            .and_then(|facts| facts.walltime_limit)
            .into_iter()
            .chain(accounted)
            .min()
    }

    async fn usable_nodes(&self, queue: &str) -> Option<usize> {
        const USABLE: [&str; 6] = ["idle", "mix", "alloc", "comp", "plnd", "resv"];
        let partition = format!("--partition={queue}");
        let rows = self.ask("sinfo", &["--noheader", "--format=%t %D", &partition]).await.ok()?;
        // A star marks a node that does not answer.
        let is_usable = |state: &str| {
            USABLE.iter().any(|usable| state.starts_with(usable)) && !state.ends_with('*')
        };
        let rows = rows
            .lines()
            .filter_map(|row| row.split_once(' '))
            .filter(|(state, _)| is_usable(state));
        Some(rows.filter_map(|(_, count)| count.parse::<usize>().ok()).sum())
    }

    /// Accounting remembers what the controller has forgotten, where a site keeps any.
    async fn history(&self, jobs: &[JobId]) -> Queue {
        let mut queue = Queue::new();
        for jobs in jobs.chunks(MOST_NAMED) {
            let separator = Separator::new();
            let (delimiter, jobs) = (format!("--delimiter={}", separator.0), list(jobs.iter()));
            let options =
                ["-n", "-p", "-X", &delimiter, "-o", status::ACCOUNTED_FIELDS, "-j", &jobs];
            let Ok(output) = self.ask("sacct", &options).await else { break };
            status::add_accounted(&output, &separator, &mut queue);
        }
        queue
    }

    fn follows_cancelled_jobs(&self) -> bool {
        true
    }

    fn requeues_ended_jobs(&self) -> bool {
        true
    }

    async fn allocation(&self) -> Result<Option<Allocation>> {
        launch::allocation(&self.settings).await
    }

    fn launcher(&self, allocation: &Allocation, nodes: &[usize]) -> Result<Command> {
        launch::srun(&self.settings, allocation, nodes)
    }

    async fn queue_facts(&self, queue: &str) -> Result<Option<QueueFacts>> {
        let partition = format!("--partition={queue}");
        let output = self.ask("sinfo", &["--noheader", "--format=%a %l %s %D", &partition]).await?;
        // One line for each partition of a list.
        let lines: Vec<Vec<_>> = output.lines().map(|line| line.split(' ').collect()).collect();
        let rows: Vec<[&str; 4]> =
            lines.into_iter().filter_map(|words| words.try_into().ok()).collect();
        Ok((!rows.is_empty()).then(|| QueueFacts {
            is_open: rows.iter().any(|[state, .., nodes]| *state == "up" && *nodes != "0"),
            is_narrow: rows
                .iter()
                .all(|[_, _, size, nodes]| matches!(*size, "1" | "0-1") || *nodes == "1"),
            node_limit: rows.iter().try_fold(0, |most, [_, _, size, _]| {
                Some(size.rsplit('-').next()?.parse::<u32>().ok()?.max(most))
            }),
            walltime_limit: rows.iter().filter_map(|[_, limit, ..]| parse_clock(limit)).min(),
        }))
    }
}

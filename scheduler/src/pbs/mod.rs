//! OpenPBS, PBS Professional and Torque, through `qsub`, `qstat`, `qalter`, `qrls` and `qdel`.

pub(crate) mod options;
mod status;

use std::collections::HashSet;
use std::slice::from_ref;

use async_trait::async_trait;
use bstr::ByteSlice;
use chrono::{DateTime, Utc};
use restage_base::Result;
use restage_base::time::{format_clock, parse_clock};
use restage_lfs_ext::{read_file, stored};
use tokio::process::Command;
use tokio::sync::OnceCell;

use crate::call::{Call, find_program, is_operator, no_data_queue, refusal, submitted};
use crate::environment::{is_in_job, variable};
use crate::interface::{
    Allocation, ComputeJob, DataJobSpec, Dependencies, QueueFacts, Scheduler, Submitted,
};
use crate::job::{JobId, JobState, Queue, When};
use crate::settings::{PbsKind, SchedulerSettings};

/// With more jobs than this, asking for all is cheaper than naming them.
const MOST_NAMED: usize = 200;

pub(crate) struct Pbs {
    settings: SchedulerSettings,
    is_torque: OnceCell<bool>,
}

impl Pbs {
    pub(crate) fn new(settings: &SchedulerSettings) -> Self {
        Self { settings: settings.clone(), is_torque: OnceCell::new() }
    }

    async fn is_torque(&self) -> Result<bool> {
        let ask = async || {
            if self.settings.pbs != PbsKind::Auto {
                return Ok(self.settings.pbs == PbsKind::Torque);
            }
            let mut call = Call::new("qsub", &self.settings)?;
            call.command.arg("--version");
            let output = call.output(b"").await?;
            let said = [output.stdout, output.stderr].concat().to_ascii_lowercase();
            Ok(said.starts_with(b"version:"))
        };
        self.is_torque.get_or_try_init(ask).await.copied()
    }

    async fn dependency_options(
        &self,
        dependencies: &Dependencies,
        own: Option<String>,
    ) -> Result<Vec<String>> {
        let is_torque = self.is_torque().await?;
        let ours = dependencies.after.iter().map(|(when, job)| {
            let kind = match when {
                When::Ok => "afterok",
                When::Always => "afterany",
                When::Failed => "afternotok",
            };
            format!(
                "{kind}{}:{job}",
                if is_torque && job.as_str().contains("[]") { "array" } else { "" }
            )
        });
        let terms: Vec<_> =
            dependencies.also_after.clone().into_iter().chain(own).chain(ours).collect();
        let depend =
            (!terms.is_empty()).then(|| ["-W".into(), format!("depend={}", terms.join(","))]);
        Ok(depend.into_iter().flatten().chain(dependencies.held.then(|| "-h".into())).collect())
    }

    /// Asks for the text form, as the JSON holds only the first of several jobs, and is not always
    /// valid.
    async fn qstat(
        &self,
        flags: &[&str],
        named: &[JobId],
        wanted: Option<&[JobId]>,
    ) -> Result<Queue> {
        let output = self.call("qstat", flags, named).await?;
        Ok(status::parse(&output.to_str_lossy(), wanted, our_hold()))
    }

    /// A job that is over already is no error.
    async fn call(&self, name: &'static str, flags: &[&str], jobs: &[JobId]) -> Result<Vec<u8>> {
        let mut call = Call::new(name, &self.settings)?;
        call.command.args(flags).args(jobs.iter().map(JobId::as_str));
        let output = call.output(b"").await?;
        if status::only_misses_jobs(&output) {
            Ok(output.stdout)
        } else {
            Err(refusal(name, &output))
        }
    }
}

/// Names the kind of hold that recovery places. It is never the system's, which dependencies use
/// and clear.
fn our_hold() -> &'static str {
    if is_operator() { "o" } else { "u" }
}

fn lacks_queue(output: &std::process::Output) -> bool {
    !output.status.success() && output.stderr.contains_str("nknown queue")
}

fn stamp(time: DateTime<Utc>) -> String {
    time.with_timezone(&chrono::Local).format("%Y%m%d%H%M.%S").to_string()
}

#[async_trait]
impl Scheduler for Pbs {
    async fn submit_data(
        &self,
        job: &DataJobSpec<'_>,
        dependencies: &Dependencies,
    ) -> Result<Submitted> {
        let given = options::split(&job.options).options;
        let resources = options::resources(&given);
        let asks = |names: &[&str]| resources.iter().any(|resource| names.contains(&&**resource));
        let mut call = Call::new("qsub", &self.settings)?;
        let command = call.command.current_dir(job.folder).env_remove("PBS_DPREFIX");
        let mut default = |letter: &str, value: &std::ffi::OsStr| {
            if !given.iter().any(|option| option.name == letter) {
                command.arg(format!("-{letter}")).arg(value);
            }
        };
        default("N", job.name.as_ref());
        let server = job.server.filter(|_| !job.queue.contains('@'));
        let queue =
            server.map_or_else(|| job.queue.into(), |server| format!("{}@{server}", job.queue));
        default("q", queue.as_ref());
        default("S", "/bin/sh".as_ref());
        default("j", "oe".as_ref());
        default("o", job.folder.join(format!("{}.out", job.task)).as_ref());
        if let Some(time) = job.begin.filter(|time| *time > Utc::now()) {
            default("a", stamp(time).as_ref());
        }
        if !asks(&["walltime"]) {
            command.args(["-l", &format!("walltime={}", format_clock(job.walltime))]);
        }
        // `select` cannot be combined with the resources of a single chunk.
        match self.is_torque().await? {
            true if !asks(&["nodes", "procs"]) => drop(command.args(["-l", "nodes=1:ppn=1"])),
            false if !asks(&["select", "nodes", "ncpus", "mem", "vmem", "host", "arch"]) => {
                command.args(["-l", "select=1:ncpus=1"]);
            }
            _ => {}
        }
        command.args(
            given
                .iter()
                .filter(|option| !option.is_dependency())
                .flat_map(|option| &option.written),
        );
        command.args(
            self.dependency_options(dependencies, options::job_options(&[], &given).dependency)
                .await?,
        );
        let output = call.output(&job.script()).await?;
        if lacks_queue(&output) && !given.iter().any(|o| o.name == "q") {
            return Err(no_data_queue(&queue, "qsub: Unknown queue"));
        }
        submitted("qsub", output, false)
    }

    async fn submit_compute(
        &self,
        job: &ComputeJob<'_>,
        dependencies: &Dependencies,
    ) -> Result<Submitted> {
        let mut call = Call::new("qsub", &self.settings)?;
        call.private_arguments = job.arguments.len();
        call.command
            .current_dir(job.submit_folder)
            .args(job.options.iter().flat_map(|option| &option.written))
            .args(self.dependency_options(dependencies, None).await?)
            .arg(job.script)
            .args(job.arguments);
        call.submit(b"", job.job_options.waits, false).await
    }

    async fn release(&self, job: &JobId) -> Result<()> {
        let mut call = Call::new("qrls", &self.settings)?;
        call.command.arg(job.as_str());
        call.succeed().await.map(drop)
    }

    async fn cancel(&self, jobs: &[JobId]) -> Result<()> {
        self.call("qdel", &[], jobs).await.map(drop)
    }

    async fn set_hold(&self, job: &JobId, is_held: bool) -> Result<()> {
        self.call(if is_held { "qhold" } else { "qrls" }, &["-h", our_hold()], from_ref(job))
            .await
            .map(drop)
    }

    async fn set_begin(&self, job: &JobId, time: DateTime<Utc>) -> Result<()> {
        self.call("qalter", &["-a", &stamp(time)], from_ref(job)).await.map(drop)
    }

    async fn requeue(&self, job: &JobId) -> Result<()> {
        self.call("qrerun", &[], from_ref(job)).await.map(drop)
    }

    async fn states(&self, jobs: Option<&[JobId]>) -> Result<Queue> {
        self.qstat(&["-f"], jobs.filter(|jobs| jobs.len() <= MOST_NAMED).unwrap_or_default(), jobs)
            .await
    }

    async fn history(&self, jobs: &[JobId]) -> Queue {
        let mut queue = Queue::new();
        // To Torque, `-x` means XML.
        if !self.is_torque().await.unwrap_or(true) {
            for jobs in jobs.chunks(MOST_NAMED) {
                // An array's own exit status hides a failed task, so its tasks are asked for too.
                queue.extend(
                    self.qstat(&["-x", "-t", "-f"], jobs, Some(jobs)).await.unwrap_or_default(),
                );
            }
        }
        queue
    }

    /// Only a server that keeps a history can tell.
    async fn tasks_failed(&self, array: &JobId) -> bool {
        self.history(from_ref(array))
            .await
            .get(array)
            .is_some_and(|info| info.state == JobState::Failed)
    }

    async fn allocation(&self) -> Result<Option<Allocation>> {
        let Some(file) = variable("PBS_NODEFILE").filter(|_| is_in_job("PBS_JOBID")) else {
            return Ok(None);
        };
        let text =
            read_file(file.as_ref()).map_err(|error| stored::with_path(file.as_ref(), error))?;
        let text = text.to_str_lossy();
        // `pbsdsh` knows a node by the first line on which it stands.
        let mut seen = HashSet::new();
        let firsts = text.split_whitespace().enumerate().filter(|(_, node)| seen.insert(*node));
        let (numbers, nodes): (_, Vec<_>) =
            firsts.map(|(line, node)| (line, String::from(node))).unzip();
        Ok(Some(Allocation {
            here: nodes.first().cloned(),
            nodes,
            launcher: "pbsdsh",
            is_collective: false,
            numbers,
        }))
    }

    fn launcher(&self, allocation: &Allocation, nodes: &[usize]) -> Result<Command> {
        let mut command = Command::new(find_program("pbsdsh", &self.settings)?);
        command.args(["-n", &allocation.numbers[nodes[0]].to_string(), "--"]);
        Ok(command)
    }

    async fn queue_facts(&self, queue: &str) -> Result<Option<QueueFacts>> {
        let mut call = Call::new("qstat", &self.settings)?;
        call.command.args(["-Q", "-f", queue]);
        // A submission needs both answers, and gets them in the time of one.
        let output = tokio::join!(call.output(b""), self.is_torque()).0?;
        if lacks_queue(&output) {
            return Ok(None);
        } else if !output.status.success() {
            return Err(refusal("qstat", &output));
        }
        let text = output.stdout.to_str_lossy();
        let field = |name: &str| {
            text.lines().find_map(|line| line.trim().strip_prefix(name)?.strip_prefix(" = "))
        };
        Ok(Some(QueueFacts {
            is_open: [field("enabled"), field("started")] == [Some("True"); 2],
            is_narrow: [field("resources_max.nodect"), field("resources_max.ncpus")]
                .contains(&Some("1")),
            walltime_limit: field("resources_max.walltime").and_then(parse_clock),
        }))
    }
}

//! OpenPBS, PBS Professional and Torque, through `qsub`, `qstat`, `qalter`, `qrls` and `qdel`.

pub(crate) mod options;
mod status;

use std::collections::HashSet;
use std::ffi::OsString;
use std::slice::from_ref;
use std::time::Duration;

use async_trait::async_trait;
use bstr::ByteSlice;
use chrono::{DateTime, Utc};
use restage_base::time::{format_clock, parse_clock};
use restage_base::{IgnoreError, Result};
use restage_lfs_ext::{read_file, stored};
use tokio::process::Command;
use tokio::sync::OnceCell;

use self::status::Attributes;
use crate::call::{Call, is_operator, no_data_queue, refusal, submitted};
use crate::cluster::Cluster;
use crate::dependency::{DependencyList, keyword};
use crate::environment::{is_in_job, variable};
use crate::interface::{
    Allocation, ClusterFacts, ComputeJob, DataJobSpec, Dependencies, QueueFacts, Scheduler,
    Submitted,
};
use crate::job::Indexes;
use crate::job::{JobId, Queue};
use crate::programs::find_program;
use crate::settings::{PbsKind, SchedulerSettings};

/// With more jobs than this, one call asks for all. Each call takes one of a host's few hundred
/// privileged ports for a minute.
const MOST_NAMED: usize = 16;
const DEFAULT_HISTORY: Duration = Duration::from_secs(14 * 86_400);
/// A job with this begin time waits until it is given another.
const NEVER: &str = "203712310000";

pub(crate) struct Pbs {
    settings: SchedulerSettings,
    is_torque: OnceCell<bool>,
    /// This is what `qstat -B -f` prints.
    server: OnceCell<String>,
}

impl Pbs {
    pub(crate) fn new(settings: &SchedulerSettings) -> Self {
        Self { settings: settings.clone(), is_torque: OnceCell::new(), server: OnceCell::new() }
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
            let kind = keyword(*when);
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

    /// Gives the records of `jobs` in the text form, as the JSON is not always valid.
    async fn qstat(&self, flags: &[&str], jobs: &[JobId]) -> Result<String> {
        let mut text = String::new();
        for job in jobs {
            text += &self.call("qstat", flags, Some(job)).await?;
        }
        Ok(text)
    }

    /// A job that is over already is no error. No call names two jobs: given a forgotten id after
    /// live ones, `qdel` crashes the server.
    async fn call(
        &self,
        name: &'static str,
        flags: &[&str],
        job: Option<&JobId>,
    ) -> Result<String> {
        let mut call = Call::new(name, &self.settings)?;
        call.command.args(flags).args(job.map(JobId::as_str));
        let output = call.output(b"").await?;
        if status::only_misses_jobs(&output) {
            Ok(output.stdout.to_str_lossy().into_owned())
        } else {
            Err(refusal(name, &output))
        }
    }

    async fn alter(&self, job: &JobId, options: &[&str]) -> Result<()> {
        self.call("qalter", options, Some(job)).await.map(drop)
    }

    async fn server(&self) -> Result<Attributes<'_>> {
        let ask = async || {
            self.call("qstat", &["-B", "-f"], None).await.map(|text| text.replace("\n\t", ""))
        };
        Ok(Attributes::of(self.server.get_or_try_init(ask).await?))
    }

    /// Deletes the tasks of `array` that are in `range`, and are not `wanted`.
    async fn delete_other_tasks(&self, array: &JobId, range: &str, wanted: &Indexes) -> Result<()> {
        let all: Indexes = range.parse().map_err(restage_base::Error::Usage)?;
        let is_wanted = |task: &u64| wanted.contains(task);
        let all: Vec<_> = all.iter().copied().collect();
        for tasks in all.split(is_wanted).filter(|tasks| !tasks.is_empty()) {
            let range = match tasks {
                [first, second, ..] => {
                    format!("[{first}-{}:{}]", tasks[tasks.len() - 1], second - first)
                }
                _ => format!("[{}]", tasks[0]),
            };
            self.call("qdel", &[], Some(&JobId(array.as_str().replace("[]", &range)))).await?;
        }
        Ok(())
    }
}

/// Gives the shortest range that has all `tasks`. OpenPBS takes no list, and no range that ends where
/// it starts.
fn covering_range(tasks: &Indexes) -> String {
    let first = tasks.first().copied().unwrap_or(0);
    let divisor = |mut a: u64, mut b: u64| {
        while b != 0 {
            (a, b) = (b, a % b);
        }
        a
    };
    match tasks.iter().map(|task| task - first).fold(0, divisor) {
        0 => format!("{first}-{}:2", first + 1),
        step => format!("{first}-{}:{step}", tasks.last().unwrap_or(&first)),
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
        let is_torque = self.is_torque().await?;
        let is_shaped = match is_torque {
            true => asks(&["nodes", "procs"]),
            false => asks(&["select", "nodes", "ncpus", "mem", "vmem", "host", "arch"]),
        };
        match job.nodes {
            _ if is_shaped => {}
            nodes if is_torque => drop(command.args(["-l", &format!("nodes={nodes}:ppn=1")])),
            nodes => drop(command.args(["-l", &format!("select={nodes}:ncpus=1")])),
        }
        // Otherwise PBS may put all chunks on one node.
        let has_chunks =
            if is_shaped { options::has_several_chunks(&given) } else { job.nodes > 1 };
        if has_chunks && !is_torque && !asks(&["place"]) {
            command.args(["-l", "place=scatter"]);
        }
        command.args(
            given
                .iter()
                .filter(|option| !option.is_dependency())
                .flat_map(|option| &option.written),
        );
        command.args(
            self.dependency_options(
                dependencies,
                options::job_options(&[], &given, &Default::default()).dependency,
            )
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
        job.set_variables(&mut call.command);
        call.command
            .current_dir(job.submit_folder)
            .args(job.options.iter().flat_map(|option| &option.written))
            .args(self.dependency_options(dependencies, None).await?);
        let limit = job.job_options.array_limit();
        let mut thinned = None;
        match job.only_tasks {
            Some(tasks) if self.is_torque().await? => {
                call.command.args(["-t", &format!("{tasks}{limit}")]);
            }
            // It is held or waits for its stage-in, so no task starts before the others are deleted.
            Some(tasks) => {
                let (range, _) = thinned.insert((covering_range(tasks), tasks));
                call.command.args(["-J", &format!("{range}{limit}")]);
            }
            None => {}
        }
        call.command.arg(job.script).args(job.arguments);
        let submitted = call.submit(b"", job.job_options.waits, false).await?;
        if let Some((array, (range, tasks))) = submitted.id.as_ref().zip(thinned)
            && let Err(error) = self.delete_other_tasks(array, &range, tasks).await
        {
            self.cancel(from_ref(array)).await.ignore_error();
            return Err(error);
        }
        Ok(submitted)
    }

    async fn release(&self, job: &JobId) -> Result<()> {
        let mut call = Call::new("qrls", &self.settings)?;
        call.command.arg(job.as_str());
        call.succeed().await.map(drop)
    }

    async fn cancel(&self, jobs: &[JobId]) -> Result<()> {
        let mut result = Ok(());
        for job in jobs {
            result = result.and(self.call("qdel", &[], Some(job)).await.map(drop));
        }
        result
    }

    async fn set_hold(&self, job: &JobId, is_held: bool) -> Result<()> {
        self.call(if is_held { "qhold" } else { "qrls" }, &["-h", our_hold()], Some(job))
            .await
            .map(drop)
    }

    async fn set_begin(&self, job: &JobId, time: DateTime<Utc>) -> Result<()> {
        self.alter(job, &["-a", &stamp(time)]).await
    }

    async fn requeue(&self, job: &JobId) -> Result<()> {
        self.call("qrerun", &[], Some(job)).await.map(drop)
    }

    async fn states(&self, jobs: Option<&[JobId]>) -> Result<Queue> {
        let (mut queue, mut rest) = (Queue::new(), jobs.unwrap_or_default().to_vec());
        if jobs.is_none_or(|jobs| jobs.len() > MOST_NAMED) {
            queue = status::parse(&self.call("qstat", &["-f"], None).await?, jobs, our_hold());
            rest.retain(|job| !queue.contains_key(job));
            // That list lacks the jobs of other servers.
            if !rest.is_empty()
                && let Ok(Some(here)) = self.cluster().await
            {
                rest.retain(|job| job.is_of_other_server(&here.cluster.name));
            }
        }
        queue.extend(status::parse(&self.qstat(&["-f"], &rest).await?, Some(&rest), our_hold()));
        Ok(queue)
    }

    async fn history(&self, jobs: &[JobId]) -> Queue {
        let has_none = async || {
            self.cluster().await.ok().flatten().is_some_and(|facts| facts.memory.is_zero())
        };
        // To Torque, `-x` means XML.
        if self.is_torque().await.unwrap_or(true) || has_none().await {
            return Queue::new();
        }
        // An array's own exit status hides a failed task, so its tasks are asked for too.
        let text = self.qstat(&["-x", "-t", "-f"], jobs).await.unwrap_or_default();
        status::parse(&text, Some(jobs), our_hold())
    }

    async fn cluster(&self) -> Result<Option<ClusterFacts>> {
        let server = self.server().await?;
        let memory = match server.get("job_history_enable") {
            Some("True") => {
                server.get("job_history_duration").and_then(parse_clock).unwrap_or(DEFAULT_HISTORY)
            }
            _ => Duration::ZERO,
        };
        Ok(server.name.strip_prefix("Server: ").map(|name| ClusterFacts {
            cluster: Cluster { name: name.into(), controllers: Vec::new() },
            memory,
        }))
    }

    async fn judges_arrays(&self) -> bool {
        self.is_torque().await.unwrap_or(false)
    }

    async fn redirect(&self, old: &JobId, new: &JobId) -> Result<()> {
        let mut dependents: Vec<JobId> = Vec::new();
        let text = self.call("qstat", &["-f"], Some(old)).await?;
        status::for_each_job(&text, |_, job| {
            let terms = job.get("depend").unwrap_or_default().split(',');
            let ids =
                terms.filter(|term| term.starts_with("before")).flat_map(|term| term.split(':'));
            dependents
                .extend(ids.filter_map(|id| id.split('@').next()?.to_owned().try_into().ok()));
        });
        dependents.retain(|job| !job.matches(new));

        let mut lists = Vec::new();
        let text = self.qstat(&["-f"], &dependents).await?;
        status::for_each_job(&text, |id, job| {
            let list = DependencyList(job.get("depend").unwrap_or_default()).redirected(old, new);
            lists.extend(list.map(|list| (id, format!("depend={list}"))));
        });
        for (job, list) in lists {
            self.alter(&job, &["-W", &list]).await?;
        }
        Ok(())
    }

    /// To PBS, a job that exits with a failure has ended and is not aborted.
    async fn prepare_mail(&self, job: &JobId, inherited: &[OsString], tells: bool) -> Result<()> {
        if !tells || !inherited.windows(2).any(|pair| pair == options::MAIL_ON_ABORT) {
            return Ok(());
        }
        self.alter(job, &["-m", "ae"]).await
    }

    /// PBS takes up a job's dependencies only when the job leaves a routing queue. If they have ended
    /// by then, it deletes the job or runs it regardless. So such a job loses them, and waits for a
    /// begin time instead.
    async fn park(
        &self,
        job: &JobId,
        dependencies: &Dependencies,
    ) -> Result<Option<DateTime<Utc>>> {
        let mut begin = None;
        let text = self.call("qstat", &["-f"], Some(job)).await?;
        status::for_each_job(&text, |_, job| {
            let is_unrouted =
                job.get("depend").is_some() && !job.get("Hold_Types").unwrap_or("s").contains('s');
            begin = is_unrouted.then(|| job.time("Execution_Time").unwrap_or(Utc::now()));
        });
        if begin.is_some() {
            let kept = DependencyList(dependencies.also_after.as_deref().unwrap_or_default())
                .without_waits();
            self.alter(job, &["-a", NEVER]).await?;
            self.alter(job, &["-W", &format!("depend={}", kept.as_deref().unwrap_or("\"\""))])
                .await?;
        }
        Ok(begin)
    }

    async fn walltime_limit(&self, queue: &str, options: &[OsString]) -> Option<Duration> {
        let named = options::split(options).options.into_iter().rfind(|option| option.name == "q");
        let queue = named.map_or(queue.into(), |option| option.text());
        let (facts, server) = tokio::join!(self.queue_facts(&queue), self.server());
        let of_server = || parse_clock(server.ok()?.get("resources_max.walltime")?);
        facts.ok()??.walltime_limit.or_else(of_server)
    }

    /// A queue that has nodes of its own uses only those, and any other uses the nodes of no queue.
    async fn usable_nodes(&self, queue: &str) -> Option<usize> {
        const UNUSABLE: [&str; 5] = ["down", "offline", "unknown", "stale", "maintenance"];
        let text = self.call("pbsnodes", &["-a"], None).await.ok()?;
        let nodes: Vec<_> = text.split("\n\n").map(Attributes::of).collect();
        let own = Some(queue).filter(|_| nodes.iter().any(|node| node.get("queue") == Some(queue)));
        let is_usable =
            |state: &&str| !UNUSABLE.iter().any(|word| state.to_lowercase().contains(word));
        let states = nodes
            .iter()
            .filter(|node| node.get("queue") == own)
            .filter_map(|node| node.get("state"));
        Some(states.filter(is_usable).count())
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
            parts: Vec::new(),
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
            node_limit: ["resources_max.nodect", "resources_max.ncpus"]
                .into_iter()
                .filter_map(|name| field(name)?.parse().ok())
                .min(),
            walltime_limit: field("resources_max.walltime").and_then(parse_clock),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn some_tasks_are_submitted_as_the_shortest_range_that_has_them() {
        let range = |tasks: &str| covering_range(&tasks.parse().unwrap());
        assert_eq!(["7", "2,8,11", "3-4"].map(range), ["7-8:2", "2-11:3", "3-4:1"]);
    }
}

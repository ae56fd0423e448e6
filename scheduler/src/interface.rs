//! What each scheduler must do, and the jobs that it is given.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use restage_base::Result;
use tokio::io::BufReader;
use tokio::process::{Child, ChildStdout, Command};

use crate::cluster::Cluster;
use crate::environment::{Environment, is_of_own_job};
use crate::job::Indexes;
use crate::job::{JobId, Queue, When};
use crate::options::{CommandLine, JobOptions, Opt};

/// What a queue allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueFacts {
    /// It takes jobs and starts them.
    pub is_open: bool,
    /// A job there cannot take more than one node.
    pub is_narrow: bool,
    /// The queue sets this limit on a job's nodes.
    #[doc(hidden)]
    pub node_limit: Option<u32>,
    /// It takes no longer job than this.
    pub walltime_limit: Option<Duration>,
}

/// What a scheduler says of its cluster.
#[derive(Clone, Debug)]
pub struct ClusterFacts {
    /// It is this cluster.
    pub cluster: Cluster,
    /// It remembers a job for at least this long after its end.
    pub memory: Duration,
}

/// A job's place in its chain.
#[derive(Clone, Debug, Default)]
pub struct Dependencies {
    /// The job is submitted held.
    pub held: bool,
    /// It starts after each of these jobs has ended in that way.
    pub after: Vec<(When, JobId)>,
    /// The user's own dependencies, as the scheduler writes them.
    pub also_after: Option<String>,
    /// The scheduler is only asked whether it would accept the job.
    pub is_dry_run: bool,
}

/// A job for the data queue.
pub struct DataJobSpec<'a> {
    /// Names the file for what the scheduler catches.
    pub task: &'static str,
    /// The scheduler shows it under this name.
    pub name: String,
    /// The program and its arguments.
    pub command: Vec<OsString>,
    /// The run's folder, which takes what the scheduler has to say.
    pub folder: &'a Path,
    /// It runs on this queue.
    pub queue: &'a str,
    /// The server of the compute job's queue, if that names one.
    pub server: Option<&'a str>,
    /// It may run for this long.
    pub walltime: Duration,
    /// It gets this many nodes, unless its options say otherwise.
    pub nodes: u32,
    /// It does not start before this time.
    pub begin: Option<DateTime<Utc>>,
    /// Inherited, configured and the script's own, in rising order of authority.
    pub options: Vec<OsString>,
}

impl DataJobSpec<'_> {
    pub(crate) fn script(&self) -> Vec<u8> {
        // The job logs as the process does that submits it.
        let quote = |value| shlex::try_quote(value).unwrap_or_default();
        let export = restage_base::logging::for_child()
            .map(|(name, value)| format!("export {name}={}", quote(value)));
        script_for(&self.command, export.unwrap_or_default().as_bytes())
    }
}

/// Gives a script that has the directives in `preamble`, and runs `command`.
pub fn script_for(command: &[OsString], preamble: &[u8]) -> Vec<u8> {
    let words = command.iter().map(|word| word.as_encoded_bytes());
    let line = shlex::bytes::Quoter::new().allow_nul(true).join(words).unwrap_or_default();
    let end = if preamble.is_empty() || preamble.ends_with(b"\n") { "" } else { "\n" };
    [b"#!/bin/sh\n", preamble, end.as_bytes(), b"exec ", &line, b"\n"].concat()
}

/// A user's own script, as the scheduler is to get it.
pub struct ComputeJob<'a> {
    /// This file holds the script.
    pub script: &'a Path,
    /// The job bears this mark if it can. On PBS, the script's path must hold it.
    pub mark: &'a str,
    /// Of an array, only these tasks are to run.
    pub only_tasks: Option<&'a Indexes>,
    /// The script gets these arguments.
    pub arguments: &'a [OsString],
    /// The command line's options, without those that the chain has taken over.
    pub options: Vec<&'a Opt>,
    /// This is what all its options say together.
    pub job_options: &'a JobOptions,
    /// It is submitted from this folder.
    pub submit_folder: &'a Path,
    /// These are the submitter's variables.
    pub environment: &'a Environment,
    /// The program and arguments of the script's first line, for a scheduler that starts it itself.
    pub interpreter: Vec<OsString>,
    /// Gives the variables that a job with this id sees of itself.
    pub job_variables: &'a (dyn Fn(&JobId) -> Environment + Sync),
}

impl ComputeJob<'_> {
    /// Gives the submit command the job's variables, where they differ from this process's. A retry
    /// has only those that its transfers have used, so no others are taken away but another job's.
    pub(crate) fn set_variables(&self, command: &mut Command) {
        for (name, _) in std::env::vars_os() {
            if !self.environment.contains_key(&name) && is_of_own_job(&name) {
                command.env_remove(name);
            }
        }
        let all = self.environment.iter();
        command.envs(all.filter(|(name, value)| std::env::var_os(name).as_ref() != Some(value)));
    }
}

/// A compute job about which the scheduler is only asked.
pub struct DryRun<'a> {
    /// This is the script's text.
    pub script: Vec<u8>,
    /// These are the command line's options.
    pub options: Vec<&'a Opt>,
    /// It would be submitted from this folder.
    pub submit_folder: &'a Path,
    /// These are the submitter's variables.
    pub environment: &'a Environment,
}

/// The nodes of the job in which this process runs.
pub struct Allocation {
    /// Each node stands here once.
    pub nodes: Vec<String>,
    /// The other nodes know this one by this name or address.
    pub here: Option<String>,
    /// The program that starts a process on other nodes.
    pub launcher: &'static str,
    /// One launcher serves many nodes and passes its input on. Otherwise each node needs its own.
    pub is_collective: bool,
    /// The number by which the launcher knows each node, if it does not go by names.
    pub numbers: Vec<usize>,
    /// In a heterogeneous job, each node is in the part with this number. A launcher serves one part.
    pub parts: Vec<usize>,
}

/// What a family of schedulers calls things.
pub struct Names {
    /// The name for messages.
    pub product: &'static str,
    /// This program submits a job.
    pub submit: &'static str,
    /// The program that lists jobs.
    pub query: &'static str,
    /// A command line that shows whether the scheduler answers.
    pub ping: &'static str,
    /// What a script's line of options starts with.
    pub directive: &'static str,
    /// The name of a job whose script came from standard input.
    pub unnamed_job: &'static str,
}

/// How a family of schedulers reads its options. Nothing here runs a command.
pub trait Syntax: Sync {
    /// Gives the family's names.
    fn names(&self) -> Names;

    /// Takes the arguments of the submit command apart.
    fn split(&self, arguments: &[OsString]) -> CommandLine;

    /// Finds the options in the script `text`. What cannot be understood is left for the scheduler to judge.
    fn script_options(&self, text: &[u8], given: &[Opt], environment: &Environment) -> Vec<Opt>;

    /// Works out what the options say together.
    fn job_options(&self, scripted: &[Opt], given: &[Opt], environment: &Environment)
    -> JobOptions;

    /// Whether options may follow the script's name.
    fn takes_options_anywhere(&self) -> bool {
        false
    }

    /// Gives the file that the submit command reads for the script's `name`.
    fn find_script(&self, name: &Path, _given: &[Opt]) -> PathBuf {
        name.into()
    }

    /// Whether a job's mark goes in its comment. Otherwise it is in the path of its script.
    fn marks_by_comment(&self) -> bool {
        false
    }

    /// Whether a job with these options has more than one node.
    fn asks_for_several_nodes(&self, options: &[Opt]) -> bool;

    /// Whether `option` asks for something that a job's commands may count on, such as processors.
    fn is_resource(&self, option: &Opt) -> bool;

    /// Whether `--name` is one of its options.
    fn has_long_option(&self, _name: &str) -> bool {
        false
    }

    /// Gives the options for a job called `name`, with all its output in the file `output`.
    fn logging_options(&self, name: &str, output: PathBuf) -> Vec<OsString>;
}

/// A submit command that goes on until its job ends.
pub struct Waiter {
    pub(crate) child: Child,
    pub(crate) _output: BufReader<ChildStdout>,
}

impl Waiter {
    /// Waits for the command's end, and gives its exit status.
    pub async fn exit_code(self) -> Result<i32> {
        Ok(self.child.wait_with_output().await?.status.code().unwrap_or(1))
    }
}

/// What a scheduler has answered to a submission.
#[derive(Default)]
pub struct Submitted {
    /// There is none after a dry run.
    pub id: Option<JobId>,
    /// What the command printed.
    pub output: Vec<u8>,
    /// The command printed this on standard error.
    pub remarks: String,
    /// The command, if the user had it wait for the job.
    pub waiter: Option<Waiter>,
}

/// Does things to one scheduler's jobs. Each call has a time limit.
#[async_trait]
pub trait Scheduler: Send + Sync {
    /// Submits a job to the data queue.
    async fn submit_data(
        &self,
        job: &DataJobSpec<'_>,
        dependencies: &Dependencies,
    ) -> Result<Submitted>;

    /// Submits a user's script.
    async fn submit_compute(
        &self,
        job: &ComputeJob<'_>,
        dependencies: &Dependencies,
    ) -> Result<Submitted>;

    /// Lifts the hold with which `job` was submitted.
    async fn release(&self, job: &JobId) -> Result<()>;

    /// A job that is over already is no error.
    async fn cancel(&self, jobs: &[JobId]) -> Result<()>;

    /// Places or removes recovery's hold. A job that is over already is no error.
    async fn set_hold(&self, job: &JobId, is_held: bool) -> Result<()>;

    /// Stops a running job, and puts it back in the queue.
    async fn requeue(&self, job: &JobId) -> Result<()>;

    /// Sets the begin time of a job that has not started.
    async fn set_begin(&self, job: &JobId, time: DateTime<Utc>) -> Result<()>;

    /// Tells when the job would start if nothing but the other jobs held it up. `queued` is its own
    /// job, which is to be left out of the reckoning.
    async fn expected_start(
        &self,
        _job: &DryRun<'_>,
        _queued: Option<&JobId>,
    ) -> Option<DateTime<Utc>> {
        None
    }

    /// Drops what it keeps in the state folder about jobs that are over.
    fn forget(&self, _jobs: &[JobId]) {}

    /// Gives the states of `jobs`, or of all jobs, from one call.
    async fn states(&self, jobs: Option<&[JobId]>) -> Result<Queue>;

    /// Tells how jobs ended that have left the queue, as far as the scheduler keeps a history.
    async fn history(&self, _jobs: &[JobId]) -> Queue {
        Queue::new()
    }

    /// Describes `queue`, or gives `None` if there is no such queue.
    async fn queue_facts(&self, queue: &str) -> Result<Option<QueueFacts>>;

    /// Gives the longest job with these `options` that `queue` takes, if it has a limit and tells it.
    async fn walltime_limit(&self, _queue: &str, _options: &[OsString]) -> Option<Duration> {
        None
    }

    /// Counts the nodes on which `queue` can start jobs now, if the scheduler tells.
    async fn usable_nodes(&self, _queue: &str) -> Option<usize> {
        None
    }

    /// Describes the cluster, if the scheduler has one and names it. It is asked only once.
    async fn cluster(&self) -> Result<Option<ClusterFacts>> {
        Ok(None)
    }

    /// Lists this user's jobs, and perhaps others.
    async fn own_jobs(&self) -> Result<Queue> {
        self.states(None).await
    }

    /// Has this user's jobs that wait for the running job `old` wait for `new` instead. `old` must
    /// then exit with success, or PBS deletes them all the same.
    async fn redirect(&self, _old: &JobId, _new: &JobId) -> Result<()> {
        Err(restage_base::Error::Failed("this scheduler cannot change a dependency".into()))
    }

    /// Replaces the dependencies of the waiting `job`.
    async fn set_dependencies(&self, _job: &JobId, _dependencies: &Dependencies) -> Result<()> {
        Err(restage_base::Error::Failed("this scheduler cannot change a dependency".into()))
    }

    /// Prepares the running data job `job` to exit with a failure, of which its owner is to be told
    /// or not. `inherited` are the options that it has from its compute job.
    async fn prepare_mail(
        &self,
        _job: &JobId,
        _inherited: &[OsString],
        _tells: bool,
    ) -> Result<()> {
        Ok(())
    }

    /// Keeps `job`, which was just submitted with `dependencies`, from starting if the scheduler has
    /// not taken them up. Then gives the begin time with which it is to be set free.
    async fn park(
        &self,
        _job: &JobId,
        _dependencies: &Dependencies,
    ) -> Result<Option<DateTime<Utc>>> {
        Ok(None)
    }

    /// Whether a dependency on an array follows all of its tasks, and not just the last to end.
    async fn judges_arrays(&self) -> bool {
        true
    }

    /// Whether it starts a job that waits for any end of another, when that is cancelled in the queue.
    fn follows_cancelled_jobs(&self) -> bool {
        false
    }

    /// Whether a job's owner can put it back in the queue after it has ended.
    fn requeues_ended_jobs(&self) -> bool {
        false
    }

    /// Gives the nodes of the job in which this process runs, if it is one of this scheduler's.
    async fn allocation(&self) -> Result<Option<Allocation>> {
        Ok(None)
    }

    /// Gives the command that runs its further arguments on these of the allocation's `nodes`.
    fn launcher(&self, _allocation: &Allocation, _nodes: &[usize]) -> Result<Command> {
        Err(restage_base::Error::Failed("this scheduler starts nothing on other nodes".into()))
    }

    /// Runs the submitted jobs, if no daemon does.
    async fn drive(&self, _is_interrupted: &(dyn Fn() -> bool + Sync)) -> Result<()> {
        Ok(())
    }
}

/// Makes `name` fit for a job on any scheduler. PBS takes few characters, and Torque wants a letter
/// first, which `kind` gives it.
pub fn job_name(kind: &str, name: &str) -> String {
    let plain =
        name.chars().map(|c| if c.is_ascii_alphanumeric() || "._-".contains(c) { c } else { '_' });
    format!("{kind}-{}", plain.take(60).collect::<String>())
}

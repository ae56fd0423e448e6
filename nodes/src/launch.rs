//! The job's nodes, and how to start an agent or a worker on each.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use restage_base::{Error, IgnoreError};
use restage_lfs_ext::stored;
use restage_planner::UserRuns;
use restage_scheduler::{Backend, Dialect, Scheduler};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::task::JoinSet;

use crate::{JoinToken, host_name};

/// The agents get this long to clean up, and the scheduler to see them end.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);

pub(crate) struct Allocation<'a> {
    user_runs: &'a UserRuns,
    /// The job's scheduler, and what it says of the job. Outside a job there is none.
    job: Option<(Box<dyn Scheduler>, restage_scheduler::Allocation)>,
    pub nodes: Vec<String>,
    /// The other nodes know this one by this name or address.
    pub here: Option<String>,
    /// Each ends with the nodes that it was for.
    launchers: JoinSet<Vec<usize>>,
    token_folder: Option<TempDir>,
}

impl<'a> Allocation<'a> {
    pub(crate) async fn find(user_runs: &'a UserRuns) -> Result<Self, Error> {
        let mut job = None;
        for dialect in Dialect::ALL {
            let scheduler = Backend::of(dialect, None)
                .connect(&user_runs.settings().scheduler, user_runs.state_folder());
            if let Some(allocation) = scheduler.allocation().await? {
                job = Some((scheduler, allocation));
                break;
            }
        }
        let (nodes, here) = match &job {
            Some((_, allocation)) => (allocation.nodes.clone(), allocation.here.clone()),
            None => (vec![host_name()], Some("127.0.0.1".into())),
        };
        if nodes.is_empty() {
            return Err(Error::Failed("the scheduler names no node for this job".into()));
        }
        Ok(Self { user_runs, job, nodes, here, launchers: JoinSet::new(), token_folder: None })
    }

    pub(crate) fn is_job(&self) -> bool {
        self.job.is_some()
    }

    /// Gives the program that starts agents, for messages.
    pub(crate) fn launcher(&self) -> &'static str {
        self.job.as_ref().map_or("the agent", |(_, allocation)| allocation.launcher)
    }

    /// Writes the token to the state folder, for agents whose launcher passes no input on.
    fn token_file(&mut self, join_token: &JoinToken) -> Result<PathBuf, Error> {
        let tickets = self.user_runs.state_folder().join("tickets");
        stored::create_private_folder(&tickets)?;
        let path =
            self.token_folder.insert(tempfile::tempdir_in(tickets)?).path().join("ticket.json");
        join_token.write(&path)?;
        Ok(path)
    }

    /// Starts `restage WORDS... TOKEN [NODE]` on each of `nodes`.
    pub(crate) fn launch(
        &mut self,
        join_token: &JoinToken,
        words: &[&OsStr],
        nodes: Vec<usize>,
    ) -> Result<(), Error> {
        let program = self.user_runs.settings().data_jobs.program()?;
        let mut input = stored::encode(join_token)?;
        input.push(b'\n');
        let launcher = |this: &Self, nodes: &[usize]| match &this.job {
            Some((scheduler, allocation)) => {
                let mut command = scheduler.launcher(allocation, nodes)?;
                command.arg(&program);
                Ok::<_, Error>(command)
            }
            None => Ok(Command::new(&program)),
        };
        if self.job.as_ref().is_none_or(|(_, allocation)| allocation.is_collective) {
            let mut by_part = BTreeMap::<_, Vec<_>>::new();
            for node in nodes {
                let part = self.job.as_ref().and_then(|(_, job)| job.parts.get(node).copied());
                by_part.entry(part).or_default().push(node);
            }
            for nodes in by_part.into_values() {
                let mut command = launcher(self, &nodes)?;
                command.args(words).arg("-").args(self.nodes.first().filter(|_| !self.is_job()));
                self.spawn(&mut command, input.clone(), nodes)?;
            }
            return Ok(());
        }
        let file = self.token_file(join_token)?;
        for node in nodes {
            let mut command = launcher(self, &[node])?;
            command.args(words).arg(&file).arg(&self.nodes[node]);
            self.spawn(&mut command, Vec::new(), vec![node])?;
        }
        Ok(())
    }

    fn spawn(
        &mut self,
        command: &mut Command,
        input: Vec<u8>,
        nodes: Vec<usize>,
    ) -> Result<(), Error> {
        let unstartable =
            |error| Error::Failed(format!("cannot start {}: {error}", self.launcher()));
        // In a group of its own, as srun takes a Ctrl-C for a question.
        command.stdin(Stdio::piped()).stdout(Stdio::null()).process_group(0);
        command.envs(restage_base::logging::for_child());
        tracing::info!(
            "running {:?} {:?}",
            command.as_std().get_program(),
            command.as_std().get_args().collect::<Vec<_>>()
        );
        let mut child = command.spawn().map_err(unstartable)?;
        self.launchers.spawn(async move {
            if let Some(mut stdin) = child.stdin.take() {
                stdin.write_all(&input).await.ignore_error();
            }
            Launcher(child).wait().await.ignore_error();
            nodes
        });
        Ok(())
    }

    /// Gives the nodes of the next launcher that ends.
    pub(crate) async fn ended(&mut self) -> Vec<usize> {
        match self.launchers.join_next().await {
            Some(nodes) => nodes.unwrap_or_default(),
            None => std::future::pending().await,
        }
    }

    /// With `is_clean`, all agents are known to be leaving.
    pub(crate) async fn finish(mut self, is_clean: bool) {
        let all = async { while self.launchers.join_next().await.is_some() {} };
        tokio::time::timeout(if is_clean { SHUTDOWN_GRACE } else { SHUTDOWN_GRACE / 10 }, all)
            .await
            .ignore_error();
    }
}

/// A launcher is asked to end when it is dropped. Killed, srun would leave its step behind.
struct Launcher(tokio::process::Child);

impl Launcher {
    async fn wait(mut self) -> std::io::Result<std::process::ExitStatus> {
        self.0.wait().await
    }
}

impl Drop for Launcher {
    fn drop(&mut self) {
        let pid = self.0.id().and_then(|id| rustix::process::Pid::from_raw(id.try_into().ok()?));
        pid.map(|pid| rustix::process::kill_process(pid, rustix::process::Signal::TERM));
    }
}

//! The job's nodes, and how to start an agent on each.

use std::collections::HashSet;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use restage_base::{Error, printable};
use restage_lfs_ext::{read_file, stored};
use restage_planner::Site;
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::task::JoinSet;

use crate::{Ticket, host_name};

/// For the agents to clean up and the scheduler to see them end.
const FAREWELL: Duration = Duration::from_secs(10);

enum Kind {
    Alone,
    Slurm,
    /// With the line of the node file at which each node first stands.
    Pbs(Vec<usize>),
}

pub(super) struct Allocation<'a> {
    site: &'a Site,
    kind: Kind,
    pub nodes: Vec<String>,
    /// This node's name or address, as the others know it.
    pub here: Option<String>,
    /// Each ends with the nodes that it was for.
    launchers: JoinSet<Vec<usize>>,
    ticket_folder: Option<TempDir>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

async fn scontrol(site: &Site, arguments: &[&str]) -> Result<String, Error> {
    let mut command = Command::new(site.scheduler_program("scontrol")?);
    let output = command.args(arguments).stdin(Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(site.settings().scheduler.timeout, output).await;
    match output.map_err(|_| Error::Failed("scontrol does not answer".into()))?? {
        output if output.status.success() => Ok(String::from_utf8_lossy(&output.stdout).into()),
        output => {
            let complaint = printable(String::from_utf8_lossy(&output.stderr).trim());
            Err(Error::Failed(format!("scontrol {}: {complaint}", arguments.join(" "))))
        }
    }
}

impl<'a> Allocation<'a> {
    pub(super) async fn find(site: &'a Site) -> Result<Self, Error> {
        // `restage run` sets a scheduler's variables for the script's sake.
        let is_real = |id| variable(id).is_some_and(|id| !id.ends_with(".local"));
        let slurm_nodes = variable("SLURM_JOB_NODELIST").filter(|_| is_real("SLURM_JOB_ID"));
        let (kind, nodes, here) = if let Some(list) = slurm_nodes {
            let nodes = scontrol(site, &["show", "hostnames", &list]).await?;
            // After `salloc`, this is a login node.
            let mut here = None;
            if let Some(node) = variable("SLURMD_NODENAME") {
                let facts = scontrol(site, &["show", "node", &node]).await.unwrap_or_default();
                here = facts
                    .split_whitespace()
                    .find_map(|fact| fact.strip_prefix("NodeAddr="))
                    .map(String::from);
            }
            (Kind::Slurm, nodes.split_whitespace().map(String::from).collect(), here)
        } else if let Some(file) = variable("PBS_NODEFILE").filter(|_| is_real("PBS_JOBID")) {
            let text =
                read_file(file.as_ref()).map_err(|error| stored::at(file.as_ref(), error))?;
            let (text, mut seen) = (String::from_utf8_lossy(&text), HashSet::new());
            let firsts = text.split_whitespace().enumerate().filter(|(_, node)| seen.insert(*node));
            let (lines, nodes): (_, Vec<String>) =
                firsts.map(|(line, node)| (line, String::from(node))).unzip();
            let here = nodes.first().cloned();
            (Kind::Pbs(lines), nodes, here)
        } else {
            (Kind::Alone, vec![host_name()], Some("127.0.0.1".into()))
        };
        if nodes.is_empty() {
            return Err(Error::Failed("the scheduler names no node for this job".into()));
        }
        Ok(Self { site, kind, nodes, here, launchers: JoinSet::new(), ticket_folder: None })
    }

    pub(super) fn is_job(&self) -> bool {
        !matches!(self.kind, Kind::Alone)
    }

    /// The program that starts agents, for messages.
    pub(super) fn launcher(&self) -> &'static str {
        match self.kind {
            Kind::Alone => "the agent",
            Kind::Slurm => "srun",
            Kind::Pbs(_) => "pbsdsh",
        }
    }

    /// `pbsdsh` passes no input on, so its agents find the ticket in the state folder.
    fn ticket_file(&mut self, ticket: &Ticket) -> Result<PathBuf, Error> {
        let tickets = self.site.state_folder().join("tickets");
        stored::create_private_folder(&tickets)?;
        let path =
            self.ticket_folder.insert(tempfile::tempdir_in(tickets)?).path().join("ticket.json");
        ticket.write(&path)?;
        Ok(path)
    }

    pub(super) fn launch(&mut self, ticket: &Ticket, nodes: Vec<usize>) -> Result<(), Error> {
        let program = self.site.settings().data_jobs.program()?;
        let (mut command, mut input) = (Command::new(&program), stored::encode(ticket)?);
        input.push(b'\n');
        match &self.kind {
            Kind::Alone => drop(command.args(["agent", "-", &self.nodes[0]])),
            Kind::Slurm => {
                command = Command::new(self.site.scheduler_program("srun")?);
                // The job's own shape would otherwise be the step's.
                let is_shape = |name: &str| {
                    let shapes = [
                        "NTASKS",
                        "NPROCS",
                        "CPUS_PER",
                        "CPU_BIND",
                        "GPUS_PER",
                        "TRES_PER",
                        "DISTRIBUTION",
                        "HOSTFILE",
                        "HINT",
                    ];
                    name.starts_with("SRUN_")
                        || name
                            .strip_prefix("SLURM_")
                            .is_some_and(|rest| shapes.iter().any(|shape| rest.starts_with(shape)))
                };
                for (name, _) in
                    std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_shape))
                {
                    command.env_remove(name);
                }
                command
                    .args([
                        "--job-name=restage-bcast",
                        "--overlap",
                        "--whole",
                        "--ntasks-per-node=1",
                    ])
                    .args(["--kill-on-bad-exit=0", "--no-kill", "--wait=0", "--mpi=none"])
                    .args(["--input=all", "--export=ALL", "--chdir=/", "--quiet"])
                    .args(["--nodes", "--ntasks"].map(|option| format!("{option}={}", nodes.len())))
                    .args(
                        (nodes.len() == 1).then(|| format!("--nodelist={}", self.nodes[nodes[0]])),
                    )
                    .arg(program)
                    .args(["agent", "-"]);
            }
            Kind::Pbs(lines) => {
                let (lines, file) = (lines.clone(), self.ticket_file(ticket)?);
                for node in nodes {
                    command = Command::new(self.site.scheduler_program("pbsdsh")?);
                    command.args(["-n", &lines[node].to_string(), "--"]).arg(&program);
                    command.arg("agent").arg(&file).arg(&self.nodes[node]);
                    self.spawn(&mut command, Vec::new(), vec![node])?;
                }
                return Ok(());
            }
        }
        self.spawn(&mut command, input, nodes)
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
        let mut child = command.spawn().map_err(unstartable)?;
        self.launchers.spawn(async move {
            if let Some(mut stdin) = child.stdin.take() {
                let _ = stdin.write_all(&input).await;
            }
            let _ = Launcher(child).wait().await;
            nodes
        });
        Ok(())
    }

    /// The nodes of the next launcher that ends.
    pub(super) async fn ended(&mut self) -> Vec<usize> {
        match self.launchers.join_next().await {
            Some(nodes) => nodes.unwrap_or_default(),
            None => std::future::pending().await,
        }
    }

    /// With `is_clean`, all agents are known to be leaving.
    pub(super) async fn finish(mut self, is_clean: bool) {
        let all = async { while self.launchers.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(if is_clean { FAREWELL } else { FAREWELL / 10 }, all).await;
    }
}

/// Is asked to end when it is dropped. Killed, srun would leave its step behind.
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

//! Finds the nodes of the job in which this process runs, and starts a step on them.

use std::collections::HashSet;

use bstr::ByteSlice;
use restage_base::Result;
use tokio::process::Command;

use crate::call::Call;
use crate::environment::{is_in_job, own_node, variable};
use crate::interface::Allocation;
use crate::programs::find_program;
use crate::settings::SchedulerSettings;

/// `srun` takes the job's own shape from the variables that start so, after `SLURM_`.
const SHAPES: [&str; 9] = [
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

pub(super) async fn allocation(settings: &SchedulerSettings) -> Result<Option<Allocation>> {
    let Some(list) = variable("SLURM_JOB_NODELIST").filter(|_| is_in_job("SLURM_JOB_ID")) else {
        return Ok(None);
    };
    let show = async |what: &str, name: &str| {
        let mut call = Call::new("scontrol", settings)?;
        call.command.args(["show", what, name]);
        call.succeed().await.map(|output| output.stdout.to_str_lossy().into_owned())
    };
    let count = variable("SLURM_HET_SIZE").and_then(|count| count.parse().ok()).unwrap_or(0);
    let of_part = |part: usize| variable(&format!("SLURM_JOB_NODELIST_HET_GROUP_{part}"));
    // A step of one part knows the others' count, but may not know their nodes.
    let lists: Vec<_> = (0..count).map(of_part).collect::<Option<_>>().unwrap_or_default();
    let (mut nodes, mut parts, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
    for (part, list) in lists.iter().chain(lists.is_empty().then_some(&list)).enumerate() {
        for node in show("hostnames", list).await?.split_whitespace() {
            if seen.insert(node.to_owned()) {
                nodes.push(node.to_owned());
                parts.extend((!lists.is_empty()).then_some(part));
            }
        }
    }
    // After `salloc` this is a login node, which has no name of Slurm's.
    let mut here = None;
    if let Some(node) = own_node() {
        let facts = show("node", &node).await.unwrap_or_default();
        here = facts
            .split_whitespace()
            .find_map(|fact| fact.strip_prefix("NodeAddr="))
            .map(String::from);
    }
    Ok(Some(Allocation {
        nodes,
        here,
        launcher: "srun",
        is_collective: true,
        numbers: Vec::new(),
        parts,
    }))
}

/// Gives the start of a step with one task on each of `nodes`, which are all nodes, some of one
/// part of a heterogeneous job, or just one.
pub(super) fn srun(
    settings: &SchedulerSettings,
    allocation: &Allocation,
    nodes: &[usize],
) -> Result<Command> {
    let mut command = Command::new(find_program("srun", settings)?);
    let is_shape = |name: &str| {
        name.starts_with("SRUN_")
            || name
                .strip_prefix("SLURM_")
                .is_some_and(|rest| SHAPES.iter().any(|shape| rest.starts_with(shape)))
    };
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_shape)) {
        command.env_remove(name);
    }
    command
        .args(["--job-name=restage", "--overlap", "--whole", "--ntasks-per-node=1"])
        .args(["--kill-on-bad-exit=0", "--no-kill", "--wait=0", "--mpi=none"])
        .args(["--input=all", "--export=ALL", "--chdir=/", "--quiet"])
        .args(["--nodes", "--ntasks"].map(|option| format!("{option}={}", nodes.len())));
    let part = nodes.first().and_then(|node| allocation.parts.get(*node));
    command.args(part.map(|part| format!("--het-group={part}")));
    if nodes.len() == 1 || part.is_some() {
        let names: Vec<_> = nodes.iter().map(|node| &*allocation.nodes[*node]).collect();
        command.arg(format!("--nodelist={}", names.join(",")));
    }
    Ok(command)
}

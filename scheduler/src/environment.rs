//! The variables that a job sees, and the way by which the submitter's reach it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use restage_base::OsText;
use restage_lfs_ext::stored::{self, Durability, Format};
use serde::{Deserialize, Serialize};

use crate::job::JobId;

/// Variables by their names.
pub type Environment = BTreeMap<OsString, OsString>;

/// The variables that hold the index of an array's task.
pub const INDEX_NAMES: [&str; 3] = ["SLURM_ARRAY_TASK_ID", "PBS_ARRAY_INDEX", "PBS_ARRAYID"];
/// The variables that hold a job's id.
pub const JOB_ID_NAMES: [&str; 3] = ["SLURM_JOB_ID", "SLURM_JOBID", "PBS_JOBID"];
/// The variables by which the schedulers' commands find their configuration.
pub const CONFIGURATION_NAMES: [&str; 2] = ["SLURM_CONF", "PBS_CONF_FILE"];

/// Gives what a job sees of itself, under every scheduler's names.
pub fn job_variables(
    job: &JobId,
    name: &OsStr,
    submit_folder: &Path,
    home: Option<&OsStr>,
    is_array: bool,
) -> Environment {
    let id = OsStr::new(job.as_str());
    let mut variables = vec![
        ("RESTAGE_JOB_ID", id),
        ("SLURM_JOB_NAME", name),
        ("PBS_JOBNAME", name),
        ("SLURM_SUBMIT_DIR", submit_folder.as_os_str()),
        ("PBS_O_WORKDIR", submit_folder.as_os_str()),
    ];
    variables.extend(JOB_ID_NAMES.map(|name| (name, id)));
    variables.extend(home.map(|home| ("PBS_O_HOME", home)));
    if is_array {
        variables.extend([("SLURM_ARRAY_JOB_ID", id), ("PBS_ARRAY_ID", id)]);
    }
    variables.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
}

/// Gives what one task of an array sees differently from the array as a whole.
pub fn task_variables(job: &JobId, index: u64) -> Vec<(OsString, OsString)> {
    let task = job.as_str().replace("[]", &format!("[{index}]"));
    let indexes = INDEX_NAMES.map(|name| (name.into(), index.to_string().into()));
    indexes.into_iter().chain([("PBS_JOBID".into(), task.into())]).collect()
}

/// Whether a scheduler sets the variable `name` for each job.
pub fn is_set_by_scheduler(name: &str) -> bool {
    (name.starts_with("SLURM") || name.starts_with("PBS_")) && !CONFIGURATION_NAMES.contains(&name)
}

/// Whether the variable `name` describes one host or one job, and is wrong for any other.
pub fn belongs_to_host(name: &OsStr) -> bool {
    name.to_str().is_some_and(|name| {
        is_set_by_scheduler(name)
            || ["HOSTNAME", "KRB5CCNAME", "NCPUS"].contains(&name)
            || name.ends_with("_VISIBLE_DEVICES")
    })
}

/// Whether the variable `name` describes the job in which this process runs, or asked for it. It
/// must not reach the independent jobs that this process submits: `srun` there would take it for theirs.
pub fn is_of_own_job(name: &OsStr) -> bool {
    /// These say where jobs go and who pays, and not what one job is like.
    const GENERAL: [&str; 16] = [
        "ACCOUNT",
        "QOS",
        "PARTITION",
        "RESERVATION",
        "WCKEY",
        "CLUSTERS",
        "CONF",
        "CONF_SERVER",
        "JWT",
        "MPI_TYPE",
        "CONF_FILE",
        "DEFAULT",
        "SERVER",
        "EXEC",
        "HOME",
        "DPREFIX",
    ];
    /// Only a job has variables that start so, though a shell may have kept them.
    const SHAPES: [&str; 8] =
        ["JOB_", "ARRAY_", "NTASKS", "NPROCS", "NNODES", "MEM_PER", "CPUS_PER", "TRES_PER"];
    let is_inside = is_in_job("SLURM_JOB_ID") || is_in_job("PBS_JOBID");
    let text = name.to_str().unwrap_or_default();
    match text.split_once('_') {
        Some(("SLURM" | "SBATCH" | "SRUN" | "PBS", rest)) if GENERAL.contains(&rest) => false,
        Some(("SBATCH", "ARRAY_INX" | "WAIT")) => true,
        Some(("SLURM", rest)) if SHAPES.iter().any(|shape| rest.starts_with(shape)) => true,
        Some(("SBATCH" | "SRUN", _)) => is_inside,
        // PBS sets this to each job's processors.
        _ if text == "OMP_NUM_THREADS" => is_in_job("PBS_JOBID"),
        _ => is_inside && (belongs_to_host(name) || text == "TMPDIR"),
    }
}

/// Gives the id of the job in which this process runs.
pub fn own_job() -> Option<JobId> {
    JOB_ID_NAMES.into_iter().find_map(variable)?.try_into().ok()
}

/// Gives the number of processors that this process's job has on this node.
pub fn own_processors() -> Option<usize> {
    ["SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN"]
        .into_iter()
        .find_map(|name| variable(name)?.parse().ok())
}

/// Whether this process's job has more than one node. It does not ask the scheduler.
pub fn has_several_nodes() -> bool {
    let listed = || {
        let text = restage_lfs_ext::read_file(variable("PBS_NODEFILE")?.as_ref()).ok()?;
        let mut nodes = text.split(u8::is_ascii_whitespace).filter(|node| !node.is_empty());
        let first = nodes.next();
        Some(nodes.any(|node| Some(node) != first))
    };
    match is_in_job("SLURM_JOB_ID") {
        true => variable("SLURM_JOB_NUM_NODES").is_some_and(|count| count != "1"),
        false => is_in_job("PBS_JOBID") && listed() == Some(true),
    }
}

/// Gives the scheduler's name for this node, where it may differ from the host's.
pub fn own_node() -> Option<String> {
    variable("SLURMD_NODENAME")
}

/// Gives the name of the cluster whose job or prolog this process is, where Slurm tells it.
pub fn own_cluster() -> Option<String> {
    variable("SLURM_CLUSTER_NAME")
}

pub(crate) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Whether the variable `name` holds a cluster's job id. `restage run` sets it too, for the script's sake.
pub(crate) fn is_in_job(name: &str) -> bool {
    variable(name).is_some_and(|id| !id.ends_with(".local"))
}

/// The file `environment.json` in a record's folder. Others can read the variables that a scheduler
/// passes on, so the submitter's go by this owner-only file.
pub struct SavedEnvironment(PathBuf);

#[derive(Serialize, Deserialize)]
struct Saved {
    variables: Vec<(OsText, OsText)>,
}

impl Format for Saved {
    const VERSION: u32 = 1;
}

impl SavedEnvironment {
    /// Names the file in `folder`, which need not exist.
    pub fn of(folder: &Path) -> Self {
        Self(folder.join("environment.json"))
    }

    /// Gives the file's path.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Replaces the file.
    pub fn write(
        &self,
        variables: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> io::Result<()> {
        let variables =
            variables.into_iter().map(|(name, value)| (OsText(name), OsText(value))).collect();
        stored::write(&self.0, &Saved { variables }, Durability::Cached)
    }

    /// Gives `None` if the file has been removed.
    pub fn read(&self) -> io::Result<Option<Vec<(OsString, OsString)>>> {
        let pairs = |saved: Saved| {
            saved.variables.into_iter().map(|(name, value)| (name.0, value.0)).collect()
        };
        Ok(stored::read(&self.0)?.map(pairs))
    }
}

/// Runs this program again with `variables` and the further argument `--loaded`, and returns only if
/// that fails. A new process image takes them up in every library, the dynamic loader included. This
/// host's and this job's own variables stay.
pub fn restart_with(variables: Vec<(OsString, OsString)>, folder: Option<&Path>) -> io::Error {
    let mut command = match std::env::current_exe() {
        Ok(program) => Command::new(program),
        Err(error) => return error,
    };
    command.args(std::env::args_os().skip(1)).arg("--loaded").envs(variables);
    command.envs(std::env::vars_os().filter(|(name, _)| belongs_to_host(name)));
    if let Some(folder) = folder {
        command.current_dir(folder);
    }
    command.exec()
}

//! One interface to Slurm, PBS and the built-in scheduler.
//!
//! - A [`Dialect`] is a family of schedulers. Its [`Syntax`] reads their options and directives
//!   into [`JobOptions`], and runs nothing.
//! - A [`Backend`] names the scheduler that has a job. It connects to a [`Scheduler`], which submits,
//!   holds, cancels and lists jobs by running that scheduler's commands.
//! - A [`JobInfo`] is what a scheduler says of one [`JobId`].
//! - [`SavedEnvironment`] and [`restart_with`] bring the submitter's variables to a job.
//!
//! All that differs between schedulers is in their folders, and `backend.rs` is the table of them.
//! The planner exports what it has released of this crate. The rest is no interface, and may change
//! in any release.
//!
//! ```
//! use restage_scheduler::Dialect;
//!
//! let line = Dialect::Slurm.split(&["--hold".into(), "job.sh".into()]);
//! let options = Dialect::Slurm.syntax().job_options(&[], &line.options, &Default::default());
//! assert!(options.held && line.operands == ["job.sh"]);
//! ```

mod backend;
mod call;
mod cluster;
mod dependency;
mod environment;
mod interface;
mod job;
mod local;
mod options;
mod own_job;
mod pbs;
mod programs;
#[cfg(test)]
mod recorded;
mod settings;
mod slurm;
mod supervise;
mod verdict;

pub use backend::Backend;
pub use call::may_have_queued;
pub use cluster::Cluster;
pub use dependency::DependencyList;
pub use environment::{
    CONFIGURATION_NAMES, Environment, INDEX_NAMES, JOB_ID_NAMES, SavedEnvironment, belongs_to_host,
    has_several_nodes, is_of_own_job, is_set_by_scheduler, job_variables, own_cluster, own_job,
    own_node, own_processors, restart_with, task_variables,
};
pub use interface::{
    Allocation, ClusterFacts, ComputeJob, DataJobSpec, Dependencies, DryRun, Names, QueueFacts,
    Scheduler, Submitted, Syntax, Waiter, job_name, script_for,
};
pub use job::{
    Hold, JobDetails, JobFacts, JobId, JobInfo, JobState, Launch, Limit, NO_ID_YET, Queue, When,
};
pub use job::{Indexes, TaskStates};
pub use options::{CommandLine, JobOptions, Opt};
pub use own_job::OwnJob;
pub use programs::{find_program, is_called_by_wrapper, is_installed_as, real_command};
pub use settings::{Dialect, SchedulerSettings};
pub use slurm::plugin::{PlainSubmission, Plugin, Tag};
pub use supervise::{Failure, supervise};
pub use verdict::Verdict;

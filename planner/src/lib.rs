//! From a job script to a chain of scheduler jobs, and on to the end of its run.
//!
//! - A [`Script`] is a job script's text with its `#STAGEIN` and `#STAGEOUT` directives found.
//! - A [`Request`] is a script together with the arguments of `qsub` or `sbatch`, read in the
//!   [`Dialect`] of that scheduler.
//! - A [`Plan`] holds each [`Stage`]'s steps. It is a pure function of a request, the submitter's
//!   variables and the compute job's id.
//! - A [`Site`] is a state folder with settings. It checks a plan, submits the [`Chain`] of
//!   jobs, and later reports on, cancels or retries it.
//! - A [`Run`] is the folder that records one chain. A data job opens it and does its stage's work.
//! - A [`Watched`] run has its input and waits to compute. Recovery holds and releases its job.
//! - [`Tasks`] submits single commands as jobs, for a caller that orders them itself.
//! - [`admit`] and [`just_in_time`] decide when a stage-in begins. Both are pure functions.
//!
//! What differs between Slurm, PBS and the built-in scheduler lives under `scheduler/`.

mod admission;
mod chain;
mod cleanup;
mod commands;
mod data_job;
mod expiry;
mod heartbeat;
mod live;
mod occasion;
mod plan;
mod preflight;
mod released;
mod request;
mod reservations;
mod run;
mod safeguards;
mod scheduler;
mod script;
mod settings;
mod site;
mod status;
mod steer;
mod supervise;
mod tasks;
mod timing;
mod watch;

pub use admission::{
    AdmissionSettings, Applicant, Limit, Need, Pool, Standing, Tenancy, Tenant, Turn, Verdict,
    admit,
};
pub use chain::{Chain, Submission};
pub use commands::{Commands, Protection};
pub use data_job::DataJob;
pub use plan::{Phase, Plan, Stage, Step, When, Work};
#[doc(hidden)]
pub use released::*;
pub use request::{Invocation, Request};
pub use run::{Event, EventKind, Input, InputKind, Jobs, Run};
pub use scheduler::{Dialect, JobId, JobState, QueueFacts};
pub use script::Script;
pub use settings::{DataJobSettings, SchedulerSettings, Settings};
pub use site::Site;
pub use status::{JobStatus, RunState, RunStatus};
pub use supervise::{Failure, supervise};
pub use tasks::{Task, Tasks};
pub use timing::{TimingSettings, just_in_time};
pub use watch::{Hold, JobFacts, JobRef, Outlook, Snapshot, Watched};

/// What restage's other crates need of this one. It is no interface, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::plan::variables::UsedVariable;
}

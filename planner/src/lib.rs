//! From a job script to a chain of scheduler jobs, and on to the end of its run.
//!
//! - A [`Script`] is a job script's text with its `#STAGEIN` and `#STAGEOUT` directives found.
//! - A [`Request`] is a script together with the arguments of `qsub` or `sbatch`, read in the
//!   [`Dialect`] of that scheduler.
//! - A [`Plan`] holds each [`Stage`]'s steps. It is a pure function of a request, the submitter's
//!   variables and the compute job's id.
//! - [`UserRuns`] is a state folder with settings. Its [`Submitter`] queues a [`Chain`] of jobs, and
//!   cancels or retries it. Its [`QueueView`] tells how runs stand, and holds and admits their jobs.
//! - A [`Run`] is the folder that records one chain. A data job opens it and does its stage's work.
//! - A [`Watched`] run has its input and waits to compute. Recovery holds and releases its job.
//! - [`Tasks`] submits single commands as jobs, for a caller that orders them itself.
//! - [`admit`] and [`just_in_time`] decide when a stage-in begins. Both are pure functions.
//!
//! The modules import upwards in this order: `script`, `plan`, `run`, `queue`, `submit`, `execute`.
//!
//! ```
//! use restage_planner::{Phase, Request};
//!
//! let request = Request::for_script("../examples/wordcount.slurm".as_ref(), Vec::new())?;
//! let plan = request.plan()?;
//! assert!(plan.stage(Phase::In).is_some_and(|stage| !stage.steps.is_empty()));
//! # Ok::<(), restage_planner::Error>(())
//! ```

mod execute;
mod plan;
mod queue;
mod released;
mod run;
mod script;
mod settings;
mod submit;
mod user_runs;

pub use execute::data_job::DataJob;
pub use plan::request::{Invocation, Request};
pub use plan::shell_steps::{Commands, Protection};
pub use plan::{Plan, Stage, Step, Work};
pub use queue::QueueView;
pub use queue::admission::{
    AdmissionRequest, AdmissionState, Limit, Need, QueuePosition, Resource, RunUsage, ScratchUsage,
    Verdict, admit,
};
pub use queue::timing::just_in_time;
pub use queue::watch::{JobRef, Snapshot, WaitingRuns, Watched};
#[doc(hidden)]
pub use released::*;
pub use run::status::{JobStatus, RunState, RunStatus};
pub use run::{Event, EventKind, Input, InputKind, Jobs, Run};
pub use script::Script;
pub use script::phase::Phase;
pub use settings::{AdmissionSettings, DataJobSettings, Settings, TimingSettings};
pub use submit::Submitter;
pub use submit::chain::{Chain, Submission};
pub use submit::tasks::{Task, Tasks};
pub use user_runs::UserRuns;

/// What restage's other crates need of this one. It is no interface, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::plan::variables::UsedVariable;
    pub use crate::queue::look::Listing;
    pub use crate::queue::timing::FURTHEST_START;
    pub use crate::run::placement::Placement;
    pub use crate::submit::adoption::Adoption;
    pub use crate::submit::cancel_retry::Retry;
}

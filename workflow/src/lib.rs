//! Runs graphs of jobs that share input and pass files along.
//!
//! - A [`Workflow`] is a file's jobs and volumes, checked. Inside, each state that a volume passes
//!   through is an *item*, which one task makes and which never changes. So what is lost can be made
//!   again, and no copy can be stale.
//! - `flow` decides which task may take room next, and `pool::index` which worker gets it. Both are
//!   pure.
//! - [`run`] is the coordinator. It hands tasks to the scheduler or to a pool of workers, and keeps
//!   a journal, from which [`status`] reads and a later run goes on. That run compares each task's
//!   fingerprint with the recorded one, and does only what is new, changed or missing.
//! - [`perform`], [`work`] and [`enter`] are what runs elsewhere: one task, a worker, and the start
//!   of a job in a namespace.
//!
//! ```
//! # let folder = tempfile::tempdir()?;
//! # let file = folder.path().join("flow");
//! std::fs::write(&file, "job a /bin/true\nvolume v scratch 1M\nmount v a data")?;
//! let workflow = restage_workflow::Workflow::read(&file)?;
//! assert_eq!(workflow.least_room(None)?.0.to_string(), "1.0 MiB");
//! # Ok::<(), restage_base::Error>(())
//! ```

mod flow;
mod graph;
mod hash;
mod language;
mod pool;
mod released;
mod render;
mod run;
mod task;
mod text;

pub use graph::Workflow;
pub use pool::{Dispatch, PoolEviction, PoolSettings, work};
#[doc(hidden)]
pub use released::*;
#[doc(hidden)]
pub use run::{Due, Outlook, expire, outlook};
pub use run::{Failure, Settings, State, Stats, Status, Stop, cancel, run, status};
#[doc(hidden)]
pub use task::perform_under;
pub use task::{enter, perform, saved_environment};

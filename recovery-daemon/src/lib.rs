//! Keeps staged input whole: observe, decide, then hold, repair and release.
//!
//! - A [`Checker`] works on files, with their owner's ids. It compares each with its hints and its
//!   OSTs, and replaces a damaged one, fetching only what is lost. Each file that was not simply
//!   whole gives a [`Finding`] in a [`Report`].
//! - [`decide`] is the policy: a pure function from [`Observation`]s to [`Action`]s.
//! - A [`Daemon`] works on jobs. It makes one pass for `restage check`, or pass after pass for the
//!   daemon, and remembers its holds in files. It never opens a user's file: that is done in
//!   this process or in a worker that has the user's ids and calls [`serve`].
//!   The same pass admits stage-ins to scratch, and [`AllRuns`] lists all users' runs.
//!
//! ```
//! use restage_planner::UserRuns;
//! use restage_recovery::{Checker, Options};
//! use restage_transfer::Engine;
//!
//! async fn is_whole(runs: &UserRuns, engine: &Engine, job: &str) -> Result<bool, restage_base::Error> {
//!     let checker = Checker::new(runs, engine, Options::default());
//!     Ok(checker.repair_run(&runs.find(job)?, false, &[]).await.is_well())
//! }
//! ```

mod daemon;
mod files;
mod policy;
mod released;
mod settings;

#[doc(hidden)]
pub use daemon::serve_despite;
pub use daemon::{AllRuns, Daemon, Scope, become_user, serve, spool_folder};
pub use files::{Checker, Deactivation, Finding, Options, Outcome, Problem, Report};
pub use policy::{Action, Condition, JobRecoveryState, Observation, Policy, decide};
#[doc(hidden)]
pub use released::*;
pub use settings::Settings;

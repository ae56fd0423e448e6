//! Keeps staged input whole: observe, decide, then hold, repair and release.
//!
//! - A [`Checker`] works on files, with their owner's ids. It compares each with its hints and its
//!   OSTs, and replaces a damaged one, fetching only what is lost. Each file that was not simply
//!   whole gives a [`Finding`] in a [`Report`].
//! - [`decide`] is the policy: a pure function from [`Observation`]s to [`Action`]s.
//! - A [`Daemon`] works on jobs. It makes one pass for `restage check`, or pass after pass for the
//!   daemon, and remembers its holds in a ledger. It never opens a user's file: an *agent* does, in
//!   this process or in a worker that has the user's ids and calls [`serve`].
//!   The same pass admits stage-ins to scratch, and a [`AllRuns`] lists all users' runs.

mod daemon;
mod files;
mod policy;
mod released;
mod settings;

pub use daemon::{AllRuns, Daemon, Scope, become_user, serve, spool_folder};
pub use files::{Checker, Finding, Options, Outcome, Problem, Report};
pub use policy::{Action, Condition, JobRecoveryState, Observation, Policy, decide};
#[doc(hidden)]
pub use released::*;
pub use settings::Settings;

//! Checks and repairs files, with the ids of their owner.

mod archives;
mod check;
mod deactivation;
mod finding;
mod inspect;
mod links;
mod repair;
mod replacement;
mod search;
mod targets;

pub use self::check::{Checker, Options};
pub use self::deactivation::Deactivation;
pub use self::finding::{Finding, Outcome, Problem, Report};
pub(crate) use self::search::{Found, Search, Stretch};
pub(crate) use self::targets::Targets;

//! Finds damaged input and repairs it from its source.
//!
//! A [`Checker`] makes one pass, over named paths or over the inputs of all waiting runs. For each
//! file it compares what is there with the file's hints (`inspect`), and where blocks are missing
//! or wrong builds a replacement beside it (`replacement`), fetches those blocks alone, and renames
//! it into place (`repair`). Each file that was not simply whole gives a [`Finding`] in the
//! pass's [`Report`].

mod check;
mod finding;
mod inspect;
mod repair;
mod replacement;
mod targets;

pub use check::{Checker, Options};
pub use finding::{Finding, Outcome, Problem, Report};

//! The paths under which earlier releases exported what has since moved or been renamed.

pub use crate::Stats as Tally;

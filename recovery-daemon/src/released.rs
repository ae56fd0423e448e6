//! The paths under which earlier releases exported what has since moved or been renamed.

pub use crate::{AllRuns as Census, Daemon as Keeper, JobRecoveryState as Memory};

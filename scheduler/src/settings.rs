//! The scheduler's section of the configuration.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A family of schedulers that take the same options and directives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Dialect {
    /// Slurm, which also reads some of PBS's directives.
    Slurm,
    /// OpenPBS, PBS Professional and Torque.
    Pbs,
}

/// How to reach the scheduler.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SchedulerSettings {
    /// How long one of the scheduler's commands may take.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub timeout: Duration,
    /// The folder of the scheduler's commands, if `PATH` does not have them.
    pub path: Option<PathBuf>,
    /// Which scheduler the site's daemon asks, if the commands of both are there.
    pub name: Option<Dialect>,
    pub(crate) pbs: PbsKind,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum PbsKind {
    #[default]
    Auto,
    Openpbs,
    Torque,
}

impl Default for SchedulerSettings {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(30), path: None, name: None, pbs: PbsKind::Auto }
    }
}

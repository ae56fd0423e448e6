//! The planner's sections of the configuration.

use std::path::PathBuf;
use std::time::Duration;

use restage_transfer::Size;
use serde::Deserialize;

use crate::Dialect;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DataJobSettings {
    /// The zero-charge queue or partition.
    pub queue: String,
    /// Further scheduler options for every data job.
    pub options: Vec<String>,
    /// For a job whose size is unknown.
    #[serde(with = "humantime_serde")]
    pub default_walltime: Duration,
    #[serde(with = "humantime_serde")]
    pub max_walltime: Duration,
    /// Bytes a second, from which a size gives a walltime.
    pub assumed_rate: Size,
    /// Where data jobs find `restage`, if not where the submitting program lies.
    pub program: Option<PathBuf>,
}

impl Default for DataJobSettings {
    fn default() -> Self {
        Self {
            queue: "dataxfer".into(),
            options: Vec::new(),
            default_walltime: Duration::from_secs(6 * 3600),
            max_walltime: Duration::from_secs(7 * 24 * 3600),
            assumed_rate: Size(10 << 20),
            program: None,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SchedulerSettings {
    /// How long one of the scheduler's commands may take.
    #[serde(with = "humantime_serde")]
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

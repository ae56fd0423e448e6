//! The planner's sections of the configuration.

use std::path::PathBuf;
use std::time::Duration;

use restage_base::{Error, Result, Size};
use restage_lfs_ext::Kind;
use serde::Deserialize;

use crate::{AdmissionSettings, Dialect, TimingSettings};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    pub data_jobs: DataJobSettings,
    pub scheduler: SchedulerSettings,
    pub admission: AdmissionSettings,
    pub just_in_time: TimingSettings,
    /// How long the record of a run that is over stays.
    pub keep_runs: Duration,
    /// Holds each user's state folder, where the site's daemon finds it.
    pub spool: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        let (data_jobs, scheduler, admission, just_in_time) = Default::default();
        let keep_runs = Duration::from_secs(30 * 86_400);
        Self { data_jobs, scheduler, admission, just_in_time, keep_runs, spool: None }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DataJobSettings {
    /// The zero-charge queue or partition.
    pub queue: String,
    /// Further scheduler options for every data job.
    pub options: Vec<String>,
    /// For a job whose size is unknown.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub default_walltime: Duration,
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub max_walltime: Duration,
    /// Bytes a second, from which a size gives a walltime.
    pub assumed_rate: Size,
    /// Where data jobs find `restage`, if not where the submitting program lies.
    pub program: Option<PathBuf>,
    /// Whether directives may be commands.
    pub commands: bool,
}

impl DataJobSettings {
    /// The `restage` that data jobs run.
    pub fn program(&self) -> Result<PathBuf> {
        match &self.program {
            Some(program) => Ok(program.clone()),
            None => {
                let beside = std::env::current_exe()?.with_file_name("restage");
                let advice =
                    "data jobs need the program restage beside this one; or set data_jobs.program";
                if Kind::of(&beside) == Some(Kind::File) {
                    Ok(beside)
                } else {
                    Err(Error::Usage(advice.into()))
                }
            }
        }
    }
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
            commands: true,
        }
    }
}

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

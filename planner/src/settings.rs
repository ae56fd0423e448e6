//! The planner's sections of the configuration.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use restage_base::{Error, Result, Size};
use restage_lfs_ext::FileKind;
use restage_scheduler::SchedulerSettings;
use serde::Deserialize;

/// The planner's sections of the configuration.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// This says how data jobs are submitted.
    pub data_jobs: DataJobSettings,
    /// This says how the scheduler is reached.
    pub scheduler: SchedulerSettings,
    /// This holds the scratch budgets.
    pub admission: AdmissionSettings,
    /// This tunes `-begin auto`.
    pub just_in_time: TimingSettings,
    /// How long the record of a run that is over stays.
    pub keep_runs: Duration,
    /// Holds each user's state folder, where the site's daemon finds it.
    pub spool: Option<PathBuf>,
    /// The schemes that directives may name.
    pub schemes: restage_transfer::Schemes,
}

impl Default for Settings {
    fn default() -> Self {
        let (data_jobs, scheduler, admission, just_in_time) = Default::default();
        let keep_runs = Duration::from_secs(30 * 86_400);
        Self {
            data_jobs,
            scheduler,
            admission,
            just_in_time,
            keep_runs,
            spool: None,
            schemes: Default::default(),
        }
    }
}

/// How data jobs are submitted.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DataJobSettings {
    /// The zero-charge queue or partition.
    pub queue: String,
    /// Further scheduler options for every data job.
    pub options: Vec<String>,
    /// A job whose size is unknown gets this walltime.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub default_walltime: Duration,
    /// No data job asks for more time than this.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub max_walltime: Duration,
    /// Bytes a second, from which a size gives a walltime.
    pub assumed_rate: Size,
    /// Data jobs find `restage` here, if it is not beside the submitting program.
    pub program: Option<PathBuf>,
    /// Whether directives may be commands.
    pub commands: bool,
    /// A job of known size gets a node for each so many bytes.
    #[doc(hidden)]
    pub bytes_per_node: Size,
    /// Its size gives a job this many nodes at most.
    #[doc(hidden)]
    pub max_nodes: NonZeroU32,
}

impl DataJobSettings {
    /// Gives the `restage` that data jobs run.
    pub fn program(&self) -> Result<PathBuf> {
        match &self.program {
            Some(program) => Ok(program.clone()),
            None => {
                let beside = std::env::current_exe()?.with_file_name("restage");
                // A copy of a wrapper under the real command's name may stand alone.
                let search = std::env::var_os("PATH").unwrap_or_default();
                let listed = std::env::split_paths(&search).filter(|folder| folder.is_absolute());
                let mut places =
                    [beside].into_iter().chain(listed.map(|folder| folder.join("restage")));
                places.find(|path| FileKind::of(path) == Some(FileKind::File)).ok_or_else(|| {
                    Error::Usage("data jobs need the program restage beside this one or in PATH; or set data_jobs.program".into())
                })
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
            bytes_per_node: Size(1 << 40),
            max_nodes: NonZeroU32::MIN,
        }
    }
}

/// The `admission` section of the configuration.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AdmissionSettings {
    /// The input of one user's runs may take this much.
    pub budget: Option<Size>,
    /// The input of all users together may take this much.
    pub site_budget: Option<Size>,
    /// After this wait, a run goes before those with a higher priority.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub patience: Duration,
}

impl Default for AdmissionSettings {
    fn default() -> Self {
        Self { budget: None, site_budget: None, patience: Duration::from_secs(6 * 3600) }
    }
}

impl AdmissionSettings {
    /// Whether there is any budget.
    pub fn is_on(&self) -> bool {
        self.budget.is_some() || self.site_budget.is_some()
    }
}

/// The `just_in_time` section of the configuration.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TimingSettings {
    /// How long the input should be there before the compute job starts.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub margin: Duration,
    /// A daemon asks about one job's start this often.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub review: Duration,
}

impl Default for TimingSettings {
    fn default() -> Self {
        Self { margin: Duration::from_secs(600), review: Duration::from_secs(300) }
    }
}

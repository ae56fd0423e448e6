//! The `recovery` section of the configuration.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The `recovery` section of the configuration.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// The daemon makes a pass this often.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub interval: Duration,
    /// How long a lost OST is given to come back.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub grace: Duration,
    /// How long an OST may be silent.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub probe_deadline: Duration,
    /// The daemon tries a repair that has failed again after this long.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub retry_after: Duration,
    /// Whether a job that was running is started again after the repair.
    pub requeue: bool,
    pub(crate) repair_in: RepairIn,
    /// How many runs are repaired at once.
    pub parallel: NonZeroUsize,
    /// The daemon looks at this many waiting files a second, to find those that were purged.
    pub sweep_rate: u64,
    /// Whether a running job's input is replaced when it has lost an OST. Otherwise it is left to a
    /// check in place.
    pub repair_running: bool,
    /// Whether the site's daemon runs tools and ssh configurations of its users' choosing on its host.
    pub user_programs: bool,
    /// A text file for Prometheus's node exporter.
    pub metrics: Option<PathBuf>,
    /// The site's daemon remembers its holds in this folder of root's.
    pub site_folder: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RepairIn {
    /// Repairs run on this host, with the owner's ids.
    Process,
    /// Repairs run on the data queue.
    Job,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(10),
            grace: Duration::from_secs(60),
            probe_deadline: Duration::from_secs(25),
            retry_after: Duration::from_secs(300),
            requeue: false,
            repair_in: RepairIn::Process,
            parallel: const { NonZeroUsize::new(4).unwrap() },
            sweep_rate: 200,
            repair_running: true,
            user_programs: false,
            metrics: None,
            site_folder: "/var/lib/restage".into(),
        }
    }
}

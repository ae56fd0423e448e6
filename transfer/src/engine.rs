//! What all transfers of one process share: settings, hosts and counters.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use restage_lfs_ext::HintStore;
use serde::Deserialize;

use crate::blocking::lock;
use crate::error::Result;
use crate::host::Host;
use crate::{Location, Meter, protocol};

/// The `transfer` section of the configuration.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// Further tries for one file after a failure that may pass. Progress starts the count anew.
    pub retries: u32,
    /// The pause before the first of them. Each one doubles it.
    #[serde(with = "humantime_serde")]
    pub retry_delay: Duration,
    /// How long a connection may be silent.
    #[serde(with = "humantime_serde")]
    pub stall_timeout: Duration,
    /// The most connections to one host.
    pub connections: std::num::NonZeroUsize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            retries: 5,
            retry_delay: Duration::from_millis(250),
            stall_timeout: Duration::from_secs(60),
            connections: const { std::num::NonZeroUsize::new(32).unwrap() },
        }
    }
}

pub struct Engine {
    pub(crate) settings: Settings,
    pub(crate) hints: HintStore,
    pub(crate) meter: Arc<Meter>,
    hosts: Mutex<HashMap<(String, String), Arc<Host>>>,
}

impl Engine {
    pub fn new(settings: Settings, hints: HintStore) -> Self {
        Self { settings, hints, meter: Arc::default(), hosts: Mutex::default() }
    }

    pub fn meter(&self) -> &Arc<Meter> {
        &self.meter
    }

    pub fn hints(&self) -> &HintStore {
        &self.hints
    }

    pub(crate) fn host(&self, location: &Location) -> Result<Arc<Host>> {
        let (scheme, authority) = location.host();
        let key = (scheme.to_owned(), authority.to_owned());
        let mut hosts = lock(&self.hosts);
        if let Some(host) = hosts.get(&key) {
            return Ok(host.clone());
        }
        let host =
            Arc::new(Host::new(protocol::endpoint(location, &self.settings)?, &self.settings));
        hosts.insert(key, host.clone());
        Ok(host)
    }
}

//! What all transfers of one process share: settings, hosts and counters.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use restage_base::{Size, lock};
use restage_lfs_ext::HintStore;
use serde::Deserialize;

use crate::error::Result;
use crate::host::Host;
use crate::peers::PeerToken;
use crate::protocol::{Carrier, Tool};
use crate::throttle::Throttle;
use crate::{Cache, CacheSettings, Location, Meter, protocol};

/// What the files under way may hold in buffers, in KiB.
const MEMORY: usize = 64 << 10;

/// The `transfer` section of the configuration.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// Further tries for one file after a failure that may pass. Progress starts the count anew.
    pub retries: u32,
    /// The pause before the first of them. Each one doubles it.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub retry_delay: Duration,
    /// How long a connection may be silent.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub stall_timeout: Duration,
    /// The most connections to one host.
    pub connections: std::num::NonZeroUsize,
    /// Bytes a second, for all transfers of a process together.
    pub bandwidth: Option<Size>,
    pub(crate) ssh: Carrier,
    /// Files and folders with authorities to trust besides the system's.
    pub(crate) ca_certificates: Vec<PathBuf>,
    /// Bearer tokens, by host.
    pub(crate) token_files: BTreeMap<String, PathBuf>,
    /// Whether S3 without keys may ask the cloud's metadata service for some.
    pub(crate) s3_instance_credentials: bool,
    /// By URI scheme.
    pub(crate) tools: BTreeMap<String, Tool>,
    /// Set for a host that is another node of the job.
    #[serde(skip)]
    pub(crate) peer: Option<PeerToken>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            retries: 5,
            retry_delay: Duration::from_millis(250),
            stall_timeout: Duration::from_secs(60),
            connections: const { std::num::NonZeroUsize::new(32).unwrap() },
            bandwidth: None,
            ssh: Carrier::Auto,
            ca_certificates: Vec::new(),
            token_files: BTreeMap::new(),
            s3_instance_credentials: false,
            tools: BTreeMap::new(),
            peer: None,
        }
    }
}

pub struct Engine {
    pub(crate) settings: Settings,
    pub(crate) hints: HintStore,
    pub(crate) meter: Arc<Meter>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) memory: tokio::sync::Semaphore,
    throttle: Arc<Throttle>,
    hosts: Mutex<HashMap<(String, String), Arc<Host>>>,
}

impl Engine {
    pub fn new(settings: Settings, hints: HintStore) -> Self {
        lock(&protocol::SCHEMES).extend(settings.tools.keys().cloned());
        let (memory, throttle) =
            (tokio::sync::Semaphore::new(MEMORY), Arc::new(Throttle::new(settings.bandwidth)));
        let cache = Arc::new(Cache::new(CacheSettings::default(), hints.state_folder()));
        Self {
            settings,
            hints,
            cache,
            meter: Arc::default(),
            memory,
            throttle,
            hosts: Mutex::default(),
        }
    }

    pub fn with_cache(self, settings: CacheSettings) -> Self {
        Self { cache: Arc::new(Cache::new(settings, self.hints.state_folder())), ..self }
    }

    pub fn cache(&self) -> &Arc<Cache> {
        &self.cache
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
        let host = Arc::new(Host::new(
            protocol::endpoint(location, &self.settings)?,
            &self.settings,
            self.throttle.clone(),
        ));
        hosts.insert(key, host.clone());
        Ok(host)
    }
}

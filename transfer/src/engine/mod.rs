//! What all transfers of one process share: settings, hosts and counters.

pub(crate) mod archives;
pub(crate) mod batch;
pub(crate) mod copy;
pub(crate) mod download;
pub(crate) mod fetch;
pub(crate) mod file_copy;
pub(crate) mod finish;
pub(crate) mod folders;
mod holes;
pub(crate) mod host;
pub(crate) mod inventory;
pub(crate) mod journal;
mod links;
mod list;
pub(crate) mod listing;
pub(crate) mod matches;
pub(crate) mod outage;
pub(crate) mod partial_file;
pub(crate) mod peers;
pub(crate) mod preview;
pub(crate) mod read_through;
pub(crate) mod reader;
pub(crate) mod retry;
pub(crate) mod safety;
pub(crate) mod source;
mod start;
pub(crate) mod survey;
pub(crate) mod upload;
pub(crate) mod walk;
pub(crate) mod workers;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use restage_base::lock;
use restage_lfs_ext::HintStore;
use tokio::sync::{Semaphore, SemaphorePermit};

use self::host::Host;
use self::workers::Workers;
use crate::error::Result;
use crate::progress::throttle::Throttle;
use crate::{Cache, CacheSettings, Location, Meter, Settings, protocol};

/// What the files under way may hold in buffers, in KiB.
const MEMORY: usize = 64 << 10;
/// One file holds this many bytes of them at most.
const LARGEST_BUFFER: u64 = 8 << 20;
/// So many threads keep a network file system busy, and leave enough for other work.
const WRITERS: usize = 16;

/// Runs transfers. All of them share its connections, its limits and its meter.
pub struct Engine {
    pub(crate) settings: Settings,
    pub(crate) hints: HintStore,
    pub(crate) meter: Arc<Meter>,
    pub(crate) cache: Arc<Cache>,
    memory: Semaphore,
    /// Each permit is a thread for batches of small files.
    pub(crate) writers: Semaphore,
    throttle: Arc<Throttle>,
    workers: Mutex<Option<Arc<Workers>>>,
    hosts: Mutex<HashMap<(String, String), Arc<Host>>>,
}

impl Engine {
    /// Makes an engine that keeps hints in `hints`. It connects to nothing yet.
    pub fn new(settings: Settings, hints: HintStore) -> Self {
        crate::Schemes::note_engine(&settings);
        let (memory, throttle) =
            (Semaphore::new(MEMORY), Arc::new(Throttle::new(settings.bandwidth)));
        let cache = Arc::new(Cache::new(CacheSettings::default(), hints.state_folder()));
        Self {
            settings,
            hints,
            cache,
            meter: Arc::default(),
            memory,
            writers: Semaphore::new(WRITERS),
            throttle,
            workers: Mutex::default(),
            hosts: Mutex::default(),
        }
    }

    /// Gives it a cache with these settings.
    pub fn with_cache(self, settings: CacheSettings) -> Self {
        Self { cache: Arc::new(Cache::new(settings, self.hints.state_folder())), ..self }
    }

    /// Gives the schemes that it can reach.
    pub fn schemes(&self) -> crate::Schemes {
        crate::Schemes::of(&self.settings)
    }

    /// Gives its cache.
    pub fn cache(&self) -> &Arc<Cache> {
        &self.cache
    }

    /// Gives the meter that counts all its transfers.
    pub fn meter(&self) -> &Arc<Meter> {
        &self.meter
    }

    /// Gives the store of its hints.
    pub fn hints(&self) -> &HintStore {
        &self.hints
    }

    /// Whether reaching `location` may take a program that this process must not run.
    #[doc(hidden)]
    pub fn is_out_of_reach(&self, location: &Location) -> bool {
        protocol::programs::is_out_of_reach(location, &self.settings)
    }

    /// Whether any thread is at work on a batch.
    pub(crate) fn is_writing(&self) -> bool {
        self.writers.available_permits() < WRITERS
    }

    /// Waits until a file of `size` bytes may be under way.
    pub(crate) async fn buffers_for(&self, size: Option<u64>) -> Option<SemaphorePermit<'_>> {
        let kibibytes = size.map_or(512, |size| size.clamp(128 << 10, LARGEST_BUFFER) >> 10);
        self.memory.acquire_many(kibibytes as u32).await.ok()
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

//! One host's endpoint, and how hard it may be pressed.

use std::ffi::OsString;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use restage_base::lock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::retry::Backoff;
use super::upload::in_place::Renaming;
use crate::error::{Class, Error, Result};
use crate::progress::throttle::Throttle;
use crate::protocol::{Endpoint, Entry, Version};
use crate::{Location, Settings};

pub(crate) struct Host {
    pub endpoint: Box<dyn Endpoint>,
    pub settings: Settings,
    pub throttle: Arc<Throttle>,
    /// The shortest time that a request has taken.
    quickest: Mutex<Duration>,
    connections: Arc<Semaphore>,
    /// What is left of the configured number after the server's complaints.
    limit: AtomicUsize,
    quiet_until: Mutex<Instant>,
    /// It outlasted all retries for one file, so the next thousand get one try each.
    given_up: AtomicBool,
    pub renaming: Renaming,
}

/// The right to have one request under way.
pub(crate) struct Slot(Option<OwnedSemaphorePermit>);

impl Host {
    pub(crate) fn new(
        endpoint: Box<dyn Endpoint>,
        settings: &Settings,
        throttle: Arc<Throttle>,
    ) -> Self {
        let capabilities = endpoint.capabilities();
        let limit = capabilities
            .requests
            .unwrap_or(settings.connections.get().min(capabilities.connections.unwrap_or(1024)));
        Self {
            endpoint,
            settings: settings.clone(),
            throttle,
            quickest: Mutex::new(Duration::MAX),
            connections: Arc::new(Semaphore::new(limit)),
            limit: AtomicUsize::new(limit),
            quiet_until: Mutex::new(Instant::now()),
            given_up: AtomicBool::new(false),
            renaming: Renaming::default(),
        }
    }

    pub(crate) async fn slot(&self) -> Slot {
        let mut permit = self.connections.clone().acquire_owned().await.ok();
        while self.endpoint.announced_limit().is_some_and(|limit| self.shrink_towards(limit)) {
            permit.into_iter().for_each(OwnedSemaphorePermit::forget);
            permit = self.connections.clone().acquire_owned().await.ok();
        }
        let quiet_until = *lock(&self.quiet_until);
        if quiet_until > Instant::now() {
            tokio::time::sleep_until(quiet_until.into()).await;
        }
        Slot(permit)
    }

    /// Gives a slot that nobody is waiting for.
    pub(crate) fn spare_slot(&self) -> Option<Slot> {
        self.connections.clone().try_acquire_owned().ok().map(|permit| Slot(Some(permit)))
    }

    /// Gives a slot back, and learns from how its request ended.
    pub(crate) fn release<T>(&self, slot: Slot, result: &Result<T>) {
        match result.as_ref().map_err(Error::class) {
            Ok(_) => self.given_up.store(false, Relaxed),
            Err(Class::Busy(pause)) => {
                let pause = pause.unwrap_or_default().min(LONGEST_PAUSE);
                let mut quiet_until = lock(&self.quiet_until);
                *quiet_until = (Instant::now() + pause).max(*quiet_until);
                if self.shrink_towards(1) {
                    slot.0.into_iter().for_each(OwnedSemaphorePermit::forget);
                }
            }
            Err(_) => {}
        }
    }

    /// Lowers the limit by one, unless it is `floor` already. The caller then gives up a slot for good.
    fn shrink_towards(&self, floor: usize) -> bool {
        let one_less = |limit| (limit > floor.max(1)).then(|| limit - 1);
        self.limit.fetch_update(Relaxed, Relaxed, one_less).is_ok()
    }

    /// Whether a busy server's next complaint would still take a connection away.
    pub(crate) fn can_yield(&self) -> bool {
        self.limit.load(Relaxed) > 1
    }

    /// Whether one stream is unlikely to fill the link to it.
    pub(crate) fn is_far(&self) -> bool {
        (FAR..Duration::MAX).contains(&*lock(&self.quickest))
    }

    /// Tells how many files it can have under way.
    pub(crate) fn capacity(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub(crate) fn give_up(&self) {
        self.given_up.store(true, Relaxed);
    }

    pub(crate) fn is_given_up(&self) -> bool {
        self.given_up.load(Relaxed)
    }

    pub(crate) async fn once<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let slot = self.slot().await;
        let started = Instant::now();
        let result = request.await;
        let mut quickest = lock(&self.quickest);
        *quickest = started.elapsed().min(*quickest);
        self.release(slot, &result);
        result
    }

    /// Repeats `request` for as long as the settings allow.
    pub(crate) async fn with_retries<T, F>(&self, request: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut backoff = Backoff::default();
        loop {
            match self.once(request()).await {
                Ok(value) => return Ok(value),
                Err(error) => tokio::time::sleep(backoff.after(&error, self).ok_or(error)?).await,
            }
        }
    }

    /// Gives the label of `version`, if any change of the content is sure to change it.
    pub(crate) fn identity(&self, version: &Version) -> Option<String> {
        let is_exact = version.stamp.is_some() || !self.endpoint.capabilities().has_rough_versions;
        version.strong_validator().filter(|_| is_exact).and_then(|_| version.label())
    }

    pub(crate) async fn stat(&self, at: &Location) -> Result<Entry> {
        self.with_retries(|| self.endpoint.stat(at)).await
    }

    pub(crate) async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>> {
        self.with_retries(|| self.endpoint.list(folder)).await
    }
}

const FAR: Duration = Duration::from_millis(15);
/// However long a server asks for, the job's walltime runs.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

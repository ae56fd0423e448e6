//! When to try again, and with which of a file's sources.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use super::host::Host;
use crate::error::{Class, Error, Result};
use crate::{Engine, Location};

const LONGEST_DELAY: Duration = Duration::from_secs(60);

/// A busy server is well, and limits count by the minute. With the default pauses, so many more tries
/// take five minutes.
const MORE_TRIES_WHEN_BUSY: u32 = 7;

#[derive(Debug, Default)]
pub(crate) struct Backoff {
    failures: u32,
    complaints: u32,
}

impl Backoff {
    /// Gives the pause before the next try, or `None` if there is to be none.
    pub(crate) fn after(&mut self, error: &Error, host: &Host) -> Option<Duration> {
        if !error.is_temporary() || host.is_given_up() {
            return None;
        }
        let settings = &host.settings;
        // A server that limits connections turns some away until the number has come down.
        let is_crowded = matches!(error.class(), Class::Busy(_)) && host.can_yield();
        let is_vaguely_busy = error.class() == Class::Busy(None);
        let tries = match settings.retries {
            retries @ 1.. if is_vaguely_busy => retries.saturating_add(MORE_TRIES_WHEN_BUSY),
            retries => retries,
        };
        if is_crowded && self.complaints < settings.retries {
            self.complaints += 1;
        } else if self.failures < tries {
            self.failures += 1;
        } else {
            if error.class() == Class::Unreachable || is_vaguely_busy {
                host.give_up();
            }
            tracing::info!("giving up after {} more tries: {error}", self.failures);
            return None;
        }
        let delay = restage_base::time::backoff(self.failures, settings.retry_delay, LONGEST_DELAY);
        tracing::info!("trying again in about {delay:?}: {error}");
        // Files that failed together must not all come back together.
        Some(delay.mul_f64(1.0 + (RandomState::new().hash_one(()) % 256) as f64 / 1024.0))
    }

    pub(crate) fn reset(&mut self) {
        *self = Self::default();
    }
}

/// A server that only asks for fewer files at once is no trouble to speak of.
pub(crate) fn is_trouble(error: &Error) -> bool {
    error.class() != Class::Busy(Some(Duration::ZERO))
}

struct Candidate {
    backoff: Backoff,
    error: Option<Error>,
    /// There is none once the source is ruled out.
    pause: Option<Duration>,
}

/// Goes round a file's sources until one delivers or all are ruled out. A mirror is tried at once,
/// and pauses come only between rounds.
pub(crate) struct Failover<'a> {
    engine: &'a Engine,
    sources: &'a [Location],
    candidates: Vec<Candidate>,
    next: usize,
}

/// An attempt is one try with one source.
pub(crate) struct Attempt<'a> {
    pub index: usize,
    pub location: &'a Location,
    pub host: Arc<Host>,
}

impl<'a> Failover<'a> {
    pub(crate) fn new(engine: &'a Engine, sources: &'a [Location]) -> Self {
        let fresh =
            |_| Candidate { backoff: Backoff::default(), error: None, pause: Some(Duration::ZERO) };
        Self { engine, sources, candidates: sources.iter().map(fresh).collect(), next: 0 }
    }

    /// Fails with every source's last error when none is left.
    pub(crate) async fn attempt(&mut self) -> Result<Attempt<'a>> {
        loop {
            if self.next == self.sources.len() {
                let Some(pause) = self.candidates.iter().filter_map(|c| c.pause).min() else {
                    let errors = self.candidates.iter().filter_map(|c| c.error.clone());
                    let none = || Error::new(Class::Missing, "the file", "it has no source");
                    return Err(Error::of_all(errors).unwrap_or_else(none));
                };
                tokio::time::sleep(pause).await;
                self.next = 0;
            }
            let (index, candidate) = (self.next, &mut self.candidates[self.next]);
            self.next += 1;
            if candidate.pause.is_some() {
                let location = &self.sources[index];
                match self.engine.host(location) {
                    Ok(host) => return Ok(Attempt { index, location, host }),
                    Err(error) => (candidate.pause, candidate.error) = (None, Some(error)),
                }
            }
        }
    }

    /// Tells whether there will be another turn that is worth a warning. `progressed` means that this
    /// one brought bytes that stay.
    pub(crate) fn failed(
        &mut self,
        attempt: &Attempt<'_>,
        error: &Error,
        progressed: bool,
    ) -> bool {
        let candidate = &mut self.candidates[attempt.index];
        if progressed {
            candidate.backoff.reset();
        }
        candidate.pause = candidate.backoff.after(error, &attempt.host);
        candidate.error = Some(error.clone());
        is_trouble(error) && self.candidates.iter().any(|candidate| candidate.pause.is_some())
    }
}

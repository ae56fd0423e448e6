//! Whether a server's answers to `HEAD` can be believed. Where `GET` says otherwise, that counts.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use restage_base::lock;

use crate::Location;
use crate::protocol::Version;

/// More files than this are not under way at once.
const MOST_REMEMBERED: usize = 4096;

#[derive(Default)]
pub(super) struct Heads {
    claims: Mutex<HashMap<Location, Version>>,
    is_discredited: AtomicBool,
}

impl Heads {
    pub(super) fn are_believed(&self) -> bool {
        !self.is_discredited.load(Relaxed)
    }

    pub(super) fn discredit(&self) {
        self.is_discredited.store(true, Relaxed);
    }

    pub(super) fn remember(&self, at: &Location, claim: Version) {
        let mut claims = lock(&self.claims);
        if claims.len() == MOST_REMEMBERED {
            claims.clear();
        }
        claims.insert(at.clone(), claim);
    }

    /// Takes what a `GET` has said. A file that has really changed costs only some bytes from then on.
    pub(super) fn compare(&self, at: &Location, sent: &Version) {
        if lock(&self.claims).remove(at).is_some_and(|claim| !claim.agrees_with(sent)) {
            self.discredit();
        }
    }
}

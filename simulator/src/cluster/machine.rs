//! The processors, and when the scheduler expects to have them back.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use crate::Seconds;

pub(super) struct Machine {
    pub free: u32,
    /// The processors that each time limit frees.
    returns: BTreeMap<Seconds, u32>,
    /// The last reservation. The next one is seldom far from it, so the search starts here.
    horizon: Seconds,
    free_at_horizon: u32,
}

impl Machine {
    pub(super) fn new(processors: u32) -> Self {
        Self {
            free: processors,
            returns: BTreeMap::new(),
            horizon: Seconds::MIN,
            free_at_horizon: processors,
        }
    }

    pub(super) fn take(&mut self, width: u32, until: Seconds) {
        self.free -= width;
        *self.returns.entry(until).or_default() += width;
        if until > self.horizon {
            self.free_at_horizon -= width;
        }
    }

    pub(super) fn give_back(&mut self, width: u32, until: Seconds) {
        self.free += width;
        let expected = self.returns.entry(until).or_default();
        *expected -= width;
        if *expected == 0 {
            self.returns.remove(&until);
        }
        if until > self.horizon {
            self.free_at_horizon += width;
        }
    }

    /// Tells when `width` processors will be free at the latest, and how many more there will be
    /// then.
    pub(super) fn reserve(&mut self, width: u32, now: Seconds) -> (Seconds, u32) {
        for (&time, &freed) in self.returns.range((Excluded(self.horizon), Unbounded)) {
            if self.free_at_horizon >= width && time > now {
                break;
            }
            (self.horizon, self.free_at_horizon) = (time, self.free_at_horizon + freed);
        }
        for (&time, &freed) in self.returns.range(..=self.horizon).rev() {
            if time <= now || self.free_at_horizon - freed < width {
                self.horizon = time;
                return (time.max(now), self.free_at_horizon - width);
            }
            self.free_at_horizon -= freed;
        }
        self.horizon = Seconds::MIN;
        (now, self.free_at_horizon - width)
    }
}

//! Seeded random numbers, in streams that do not disturb each other.

use fastrand::Rng;

/// What chance is asked for. Each has numbers of its own, whatever the others draw.
#[derive(Clone, Copy)]
pub(crate) enum Stream {
    Job = 1,
    Node = 2,
}

impl Stream {
    pub(crate) fn of(self, index: usize, seed: u64) -> Rng {
        let mix = |state: u64, part: u64| Rng::with_seed(state ^ part).u64(..);
        Rng::with_seed([self as u64, index as u64].into_iter().fold(mix(seed, 0), mix))
    }
}

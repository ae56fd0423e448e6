//! Which replica goes first. Nothing here does I/O or reads a clock.

use serde::{Deserialize, Serialize};

/// Which replica a node's cache gives up first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Eviction {
    /// The least recently used.
    Lru,
    /// The least often used, and of those the least recently.
    Lfu,
    /// The one that came first.
    Fifo,
    /// Any may go first.
    Random,
}

/// Times are on any clock that stays below 2^42, such as milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// The replica was added at this time.
    pub added: i64,
    /// It was last used at this time.
    pub last_used: i64,
    /// It has been used this often.
    pub uses: u64,
}

impl Eviction {
    /// The lowest goes first. `chance` is a random number.
    pub fn rank(self, usage: Usage, chance: i64) -> i64 {
        match self {
            Self::Lru => usage.last_used,
            Self::Lfu => ((usage.uses.min(1 << 20) as i64) << 42) + usage.last_used,
            Self::Fifo => usage.added,
            Self::Random => chance,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_policy_has_its_own_victim() {
        let all = [(1, 9, 5, 7), (2, 3, 4, 7), (3, 8, 1, 7), (4, 9, 1, 0)];
        let victim = |policy: Eviction| {
            let rank = |(added, last_used, uses, chance)| {
                policy.rank(Usage { added, last_used, uses }, chance)
            };
            (0..all.len()).min_by_key(|at| rank(all[*at])).unwrap()
        };
        assert_eq!(
            [Eviction::Fifo, Eviction::Lru, Eviction::Lfu, Eviction::Random].map(victim),
            [0, 1, 2, 3]
        );
    }
}

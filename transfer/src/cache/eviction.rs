//! Which entries of a cache make way. Nothing here does I/O or reads a clock.

/// What [`evict`] needs to know of one entry.
#[derive(Clone, Copy, Debug, Default)]
pub struct EvictionCandidate {
    /// It takes this many bytes.
    pub size: u64,
    /// The time may be on any clock that all candidates share.
    pub last_used: i64,
    /// It must stay.
    pub is_needed: bool,
}

/// Gives the positions of the least recently used residents that free `bytes`. `None` if all that
/// are not needed would free less, in which case none should go.
pub fn evict(candidates: &[EvictionCandidate], bytes: u64) -> Option<Vec<usize>> {
    let mut order: Vec<_> = (0..candidates.len()).filter(|at| !candidates[*at].is_needed).collect();
    order.sort_by_key(|at| candidates[*at].last_used);
    let mut missing = bytes;
    order.retain(|at| {
        let goes = missing > 0;
        missing = missing.saturating_sub(candidates[*at].size);
        goes
    });
    (missing == 0).then_some(order)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_that_nobody_needs_go_or_else_none() {
        let candidates = [(5, 3, false), (5, 1, true), (5, 2, false), (5, 4, false)]
            .map(|(size, last_used, is_needed)| EvictionCandidate { size, last_used, is_needed });
        assert_eq!(evict(&candidates, 0), Some(vec![]));
        assert_eq!(evict(&candidates, 6), Some(vec![2, 0]));
        assert_eq!(evict(&candidates, 16), None);
    }
}

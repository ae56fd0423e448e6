//! Shares out the looks with which the daemon finds purged files. Nothing here does I/O or reads a clock.
//!
//! Users take turns, so that one user's millions of files do not keep another's from being looked at. In
//! each round the user whose job starts soonest goes first.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::User;

/// A user gets at most this many looks in a turn.
const TURN: u64 = 256;
/// Starting a user's worker counts as this many looks, so that a pass starts few.
const LEAST_COST: u64 = 50;

#[derive(Debug, Default)]
pub(super) struct Sweep {
    /// So many looks may be made now. A debt is paid off by later passes.
    credit: f64,
    /// These users have yet to have their turn in this round.
    round: VecDeque<User>,
}

impl Sweep {
    /// Adds the looks that `elapsed` allows at `rate` a second. No more are saved up than for one `interval`.
    pub(super) fn earn(&mut self, rate: u64, elapsed: Duration, interval: Duration) {
        let most = (rate as f64 * interval.as_secs_f64()).max(1.0);
        self.credit = most.min(self.credit + rate as f64 * elapsed.as_secs_f64());
    }

    /// Gives the looks for each user. `wishes` has the files that each has left, in their order of urgency.
    pub(super) fn share(&mut self, wishes: &[(User, u64)]) -> HashMap<User, u64> {
        let mut left: HashMap<_, _> =
            wishes.iter().copied().filter(|(_, files)| *files > 0).collect();
        let mut shares = HashMap::new();
        while self.credit >= 1.0 && !left.is_empty() {
            if self.round.is_empty() {
                self.round.extend(
                    wishes.iter().map(|(user, _)| user).filter(|user| left.contains_key(user)),
                );
            }
            let Some((user, files)) =
                self.round.pop_front().and_then(|user| left.remove_entry(&user))
            else {
                continue;
            };
            let looks = files.min(TURN).min(self.credit as u64);
            let share: &mut u64 = shares.entry(user).or_default();
            self.credit -= if *share == 0 { looks.max(LEAST_COST) } else { looks } as f64;
            *share += looks;
            left.extend((files > looks).then_some((user, files - looks)));
        }
        shares
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PASS: Duration = Duration::from_secs(10);

    fn passes(count: usize, rate: u64, wishes: &[(User, u64)]) -> Vec<HashMap<User, u64>> {
        let mut sweep = Sweep::default();
        let pass = |_| {
            sweep.earn(rate, PASS, PASS);
            sweep.share(wishes)
        };
        (0..count).map(pass).collect()
    }

    #[test]
    fn a_small_user_is_served_beside_a_huge_one_and_the_rate_is_kept() {
        for shares in passes(5, 200, &[(Some(1), 1 << 40), (Some(2), 60)]) {
            assert_eq!((shares[&Some(1)], shares[&Some(2)]), (1940, 60));
        }
        assert!(passes(5, 0, &[(Some(1), 9)]).iter().all(HashMap::is_empty));
    }

    #[test]
    fn many_users_take_turns_with_the_most_urgent_first() {
        let wishes: Vec<_> = (0..100).map(|uid| (Some(uid), 1)).collect();
        let passes = passes(3, 200, &wishes);
        assert!((0..40).all(|uid| passes[0].contains_key(&Some(uid))) && passes[0].len() == 40);
        assert!(
            wishes.iter().all(|(user, _)| passes.iter().any(|shares| shares.contains_key(user)))
        );
    }
}

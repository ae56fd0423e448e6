//! Which waiting stage-ins may begin. Nothing here does I/O or reads a clock.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

/// Something that input takes its bytes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Resource {
    /// This is the budget of one user.
    Budget {
        /// The user has this id.
        user: u32,
    },
    /// This is the budget of all users together.
    SiteBudget,
    /// This is one user's quota on one file system.
    Quota {
        /// The user has this id.
        user: u32,
        /// The file system has this device number.
        device: u64,
    },
    /// This is the free space of one file system.
    Disk {
        /// The file system has this device number.
        device: u64,
    },
}

/// How much of a resource there is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Limit {
    /// All runs together may take this many bytes.
    Total(u64),
    /// What is left beside the input that has been staged.
    Free(u64),
}

/// What a run needs of one resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Need {
    /// It needs this resource.
    pub pool: Resource,
    /// It needs this many bytes of it.
    pub bytes: u64,
    /// Needs with the same number are the same bytes, and count once.
    pub share: Option<u64>,
}

/// What decides when a run's compute job will start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueuePosition {
    /// The compute job is held.
    pub is_held: bool,
    /// The compute job does not start before this time.
    pub not_before: Option<DateTime<Utc>>,
    /// A higher number goes first.
    pub priority: i64,
    /// The run was submitted at this time.
    pub submitted: DateTime<Utc>,
}

/// How far a run has come with its room on scratch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AdmissionState {
    /// It waits for room, at this place in the queue.
    Waiting(QueuePosition),
    /// Admitted, with its input still to come.
    Staging,
    /// Its input is there.
    Staged,
}

/// What admission needs to know of one run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AdmissionRequest {
    /// The run needs all of these.
    pub needs: Vec<Need>,
    /// It has come this far.
    pub standing: AdmissionState,
}

/// What admission says to a run that waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// Its stage-in may start.
    Admitted,
    /// The pool is kept for it until runs have ended that free these bytes.
    Short {
        /// This resource is the reason.
        pool: Resource,
        /// So many bytes are lacking.
        missing: u64,
    },
    /// The pool is kept for a run that computes earlier.
    Behind {
        /// This resource is the reason.
        pool: Resource,
    },
    /// It would not fit even if all runs ended, so others may pass it.
    TooLarge {
        /// This resource is the reason.
        pool: Resource,
        /// So many bytes are lacking.
        missing: u64,
    },
}

impl QueuePosition {
    /// A priority may never rise while a job waits for its input, so after `patience` it is the
    /// longest wait that counts.
    fn rank(&self, patience: Duration, now: DateTime<Utc>) -> impl Ord + use<> {
        let is_overdue = (now - self.submitted).to_std().is_ok_and(|wait| wait >= patience);
        let priority = if is_overdue { i64::MAX } else { self.priority };
        (
            self.is_held,
            self.not_before.filter(|time| *time > now),
            Reverse(priority),
            self.submitted,
        )
    }
}

#[derive(Default)]
struct Use {
    bytes: HashMap<Resource, u64>,
    shares: HashSet<(Resource, u64)>,
}

impl Use {
    fn of(&self, pool: Resource) -> u64 {
        self.bytes.get(&pool).copied().unwrap_or(0)
    }

    /// Gives what `needs` would add to each pool, in the pools' order.
    fn growth(&self, needs: &[Need]) -> Vec<(Resource, u64)> {
        let mut alone = Self::default();
        for need in needs.iter().filter(|need| need.bytes > 0) {
            let is_there =
                need.share.is_some_and(|share| self.shares.contains(&(need.pool, share)));
            alone.add(&[Need { bytes: if is_there { 0 } else { need.bytes }, ..*need }]);
        }
        let mut growth: Vec<_> = alone.bytes.into_iter().collect();
        growth.sort();
        growth
    }

    fn add(&mut self, needs: &[Need]) {
        for need in needs {
            if need.share.is_none_or(|share| self.shares.insert((need.pool, share))) {
                let bytes = self.bytes.entry(need.pool).or_default();
                *bytes = bytes.saturating_add(need.bytes);
            }
        }
    }
}

/// Gives what `needs` take of each pool.
pub(super) fn totals(needs: &[Need]) -> Vec<(Resource, u64)> {
    Use::default().growth(needs)
}

/// Gives a verdict for the position of each request that waits, in the order of their turns. A
/// resource without a limit is never short.
pub fn admit(
    applicants: &[AdmissionRequest],
    limits: &HashMap<Resource, Limit>,
    patience: Duration,
    now: DateTime<Utc>,
) -> Vec<(usize, Verdict)> {
    let (mut used, mut staged, mut waiting) = (Use::default(), Use::default(), Vec::new());
    for (at, AdmissionRequest { needs, standing }) in applicants.iter().enumerate() {
        match standing {
            AdmissionState::Waiting(turn) => waiting.push((turn.rank(patience, now), at)),
            AdmissionState::Staging => used.add(needs),
            AdmissionState::Staged => {
                [&mut used, &mut staged].into_iter().for_each(|all| all.add(needs))
            }
        }
    }
    waiting.sort();
    let size = |pool: Resource| match limits.get(&pool) {
        None => u64::MAX,
        Some(Limit::Total(bytes)) => *bytes,
        Some(Limit::Free(bytes)) => bytes.saturating_add(staged.of(pool)),
    };
    let shortages = |used: &Use, needs| {
        let short = |(pool, bytes): (Resource, u64)| {
            let missing = bytes.saturating_sub(size(pool).saturating_sub(used.of(pool)));
            (missing > 0).then_some((pool, missing))
        };
        used.growth(needs).into_iter().filter_map(short).collect::<Vec<_>>()
    };

    let mut kept = HashSet::new();
    let judge = |(_, at): (_, usize)| {
        let needs = &applicants[at].needs[..];
        let short = shortages(&used, needs);
        let behind = needs.iter().find(|need| need.bytes > 0 && kept.contains(&need.pool));
        let verdict = match (shortages(&Use::default(), needs).first(), behind, short.first()) {
            (Some(&(pool, missing)), ..) if !short.is_empty() => {
                return (at, Verdict::TooLarge { pool, missing });
            }
            (_, Some(need), _) => Verdict::Behind { pool: need.pool },
            (.., Some(&(pool, missing))) => Verdict::Short { pool, missing },
            (.., None) => Verdict::Admitted,
        };
        match verdict {
            Verdict::Admitted => used.add(needs),
            // While it waits for its user's own pools, the others' runs go on.
            _ if short.iter().any(|(pool, _)| pool.is_personal()) => {
                kept.extend(short.iter().map(|(pool, _)| *pool).filter(|pool| pool.is_personal()));
            }
            Verdict::Behind { pool } if pool.is_personal() => {}
            _ => kept.extend(short.iter().map(|(pool, _)| *pool)),
        }
        (at, verdict)
    };
    waiting.into_iter().map(judge).collect()
}

impl Resource {
    fn is_personal(self) -> bool {
        matches!(self, Self::Budget { .. } | Self::Quota { .. })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SITE: Resource = Resource::SiteBudget;
    const PATIENCE: Duration = Duration::from_secs(100);

    fn at(seconds: i64) -> DateTime<Utc> {
        DateTime::from_timestamp(seconds, 0).unwrap()
    }

    fn run(standing: AdmissionState, bytes: u64, pools: &[Resource]) -> AdmissionRequest {
        AdmissionRequest {
            standing,
            needs: pools.iter().map(|&pool| Need { pool, bytes, share: None }).collect(),
        }
    }

    fn since(seconds: i64) -> AdmissionState {
        AdmissionState::Waiting(QueuePosition {
            submitted: at(seconds),
            ..QueuePosition::default()
        })
    }

    fn verdicts(runs: &[AdmissionRequest], limits: &[(Resource, Limit)]) -> Vec<Verdict> {
        let verdicts = admit(runs, &limits.iter().copied().collect(), PATIENCE, at(50));
        verdicts.into_iter().map(|(_, verdict)| verdict).collect()
    }

    #[test]
    fn a_small_run_does_not_pass_a_large_one_that_will_fit() {
        let runs = [(AdmissionState::Staged, 5), (since(1), 11), (since(2), 8), (since(3), 1)];
        assert_eq!(
            verdicts(
                &runs.map(|(standing, bytes)| run(standing, bytes, &[SITE])),
                &[(SITE, Limit::Total(10))]
            ),
            [
                Verdict::TooLarge { pool: SITE, missing: 1 },
                Verdict::Short { pool: SITE, missing: 3 },
                Verdict::Behind { pool: SITE }
            ]
        );
    }

    #[test]
    fn a_user_at_their_budget_holds_up_nobody_else() {
        let [ann, bob] = [1, 2].map(|user| [Resource::Budget { user }, SITE]);
        let runs =
            [run(AdmissionState::Staged, 4, &ann), run(since(1), 4, &ann), run(since(2), 1, &bob)];
        assert_eq!(
            verdicts(&runs, &[(ann[0], Limit::Total(5)), (SITE, Limit::Total(6))]),
            [Verdict::Short { pool: ann[0], missing: 3 }, Verdict::Admitted]
        );
    }

    #[test]
    fn shared_bytes_count_once() {
        let sharing = |standing| AdmissionRequest {
            standing,
            needs: vec![Need { pool: SITE, bytes: 8, share: Some(1) }],
        };
        let runs = [sharing(since(1)), sharing(since(2)), run(since(3), 2, &[SITE])];
        assert_eq!(verdicts(&runs, &[(SITE, Limit::Total(10))]), [Verdict::Admitted; 3]);
    }

    #[test]
    fn free_space_is_short_of_what_is_on_its_way_but_not_of_what_has_come() {
        let disk = Resource::Disk { device: 1 };
        for (standing, verdict) in [
            (AdmissionState::Staged, Verdict::Admitted),
            (AdmissionState::Staging, Verdict::Short { pool: disk, missing: 2 }),
        ] {
            let runs = [run(standing, 6, &[disk]), run(since(1), 6, &[disk])];
            assert_eq!(verdicts(&runs, &[(disk, Limit::Free(10))]), [verdict]);
        }
    }

    #[test]
    fn the_order_is_that_of_the_compute_jobs_but_a_long_wait_beats_a_priority() {
        let turns = [
            QueuePosition { is_held: true, ..QueuePosition::default() },
            QueuePosition { not_before: Some(at(900)), ..QueuePosition::default() },
            QueuePosition { submitted: at(150), ..QueuePosition::default() },
            QueuePosition {
                submitted: at(160),
                priority: 9,
                not_before: Some(at(170)),
                is_held: false,
            },
            QueuePosition { submitted: at(20), priority: -5, ..QueuePosition::default() },
        ];
        let runs = turns.map(|turn| run(AdmissionState::Waiting(turn), 1, &[]));
        let dependencies = admit(&runs, &HashMap::new(), PATIENCE, at(200));
        assert_eq!(dependencies.iter().map(|(at, _)| *at).collect::<Vec<_>>(), [4, 3, 2, 1, 0]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_budget_is_passed_and_every_run_gets_in(wishes in prop::collection::vec((0..3u32, 1..=10u64), 1..30)) {
            let budgets = (0..3).map(|user| (Resource::Budget { user }, 10)).chain([(SITE, 15)]);
            let limits = budgets.clone().map(|(pool, bytes)| (pool, Limit::Total(bytes))).collect();
            let mut runs: Vec<_> = (0..)
                .zip(wishes)
                .map(|(time, (user, bytes))| run(since(time), bytes, &[Resource::Budget { user }, SITE]))
                .collect();
            while !runs.is_empty() {
                for (at, verdict) in admit(&runs, &limits, PATIENCE, at(50)) {
                    if verdict == Verdict::Admitted {
                        runs[at].standing = AdmissionState::Staged;
                    }
                }
                for (pool, bytes) in budgets.clone() {
                    let needs = runs.iter().filter(|run| run.standing == AdmissionState::Staged).flat_map(|run| &run.needs);
                    prop_assert!(needs.filter(|need| need.pool == pool).map(|need| need.bytes).sum::<u64>() <= bytes);
                }
                let oldest = runs.iter().position(|run| run.standing == AdmissionState::Staged);
                runs.remove(oldest.expect("nothing is under way, and nothing is admitted"));
            }
        }
    }
}

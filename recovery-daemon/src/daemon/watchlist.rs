//! What the daemon knows of one user's runs from pass to pass, and which of them call for a look.
//! Nothing here does I/O.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use chrono::{DateTime, Utc};
use restage_lfs_ext::lustre::{Health, OstIndex};
use restage_planner::JobRef;
use restage_planner::internal::Placement;
use restage_scheduler::JobFacts;
use serde::{Deserialize, Serialize};

use crate::files::{Found, Stretch};

/// The health of each Lustre file system that this host mounts, by its name.
pub(super) type Healths = BTreeMap<String, Health>;

/// A user's worker may claim anything, and no real run lies on more OSTs.
const MOST_OSTS: usize = 8192;

/// What a user's worker says of a run whose input is there, and whose compute job is not over.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Watch {
    pub run: String,
    pub job: JobRef,
    pub facts: JobFacts,
    pub placement: Option<Placement>,
    /// It has about this many inputs.
    pub inputs: u64,
}

/// Why a run's input is looked at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Occasion {
    /// It has been found damaged.
    Troubled,
    /// It may have files on an OST that does not answer.
    Exposed,
    Sweep,
}

#[derive(Debug)]
pub(super) struct Item {
    pub watch: Watch,
    /// Its input is known to have nothing on these lost OSTs, whatever its placement says.
    cleared: HashSet<(String, OstIndex)>,
    /// A look at all of it goes on here.
    search: Stretch,
    /// The sweep goes on at this position, and has looked at this many inputs. It is done if there is none.
    sweep: Option<(u64, u64)>,
}

type Urgency = (bool, bool, Option<DateTime<Utc>>, Reverse<i64>);

impl Item {
    /// Gives the OSTs that may hold some of its input, and that do not answer or are gone.
    pub(super) fn exposure(&self, healths: &Healths) -> HashSet<(String, OstIndex)> {
        let of_system = |(name, health): (&String, &Health)| {
            let osts: Vec<_> = match &self.watch.placement {
                Some(placement) => placement
                    .osts
                    .get(name)
                    .into_iter()
                    .flat_map(|osts| osts.difference(&health.healthy))
                    .collect(),
                None => health.lost.keys().chain(&health.retired).collect(),
            };
            osts.into_iter().map(|ost| (name.clone(), *ost)).collect::<Vec<_>>()
        };
        healths.iter().flat_map(of_system).collect()
    }

    /// Records that all of its input has been looked at, and none is on a lost OST.
    pub(super) fn clear(&mut self, healths: &Healths) {
        (self.cleared, self.search) = (self.exposure(healths), Stretch::default());
    }

    /// Records what a look has found.
    pub(super) fn advance(&mut self, occasion: Occasion, found: &Found, healths: &Healths) {
        self.watch.placement = found.placement.clone().filter(is_plausible);
        match (occasion, found.damage, found.rest) {
            (_, suspect @ Some(_), _) => self.search = Stretch { suspect, ..Stretch::default() },
            (Occasion::Sweep, _, rest) => {
                let count = self.sweep.map_or(0, |(_, count)| count).saturating_add(found.count);
                self.sweep = rest.map(|position| (position, count));
            }
            (_, _, Some(from)) => self.search = Stretch { from, ..Stretch::default() },
            (_, _, None) => self.clear(healths),
        }
    }

    /// Leaves it out for the rest of this sweep, as its list cannot be read.
    pub(super) fn skip(&mut self) {
        self.sweep = None;
    }

    fn unswept(&self) -> u64 {
        self.sweep.map_or(0, |(_, count)| self.watch.inputs.saturating_sub(count).max(1))
    }

    /// Jobs that wait come first, then the soonest.
    fn urgency(&self) -> Urgency {
        let JobFacts { waits, start, priority, .. } = self.watch.facts;
        (!waits, start.is_none(), start, Reverse(priority))
    }
}

fn is_plausible(placement: &Placement) -> bool {
    placement.osts.iter().map(|(name, osts)| name.len() + osts.len() + 1).sum::<usize>()
        <= MOST_OSTS
}

#[derive(Debug, Default)]
pub(super) struct Watchlist {
    pub items: Vec<Item>,
}

impl Watchlist {
    /// Takes a new list of runs, and keeps what is known of those that were there before.
    pub(super) fn renew(&mut self, watches: impl Iterator<Item = Watch>) {
        let mut earlier: HashMap<_, _> =
            self.items.drain(..).map(|item| (item.watch.job.clone(), item)).collect();
        let mut listed = HashSet::new();
        for watch in watches.filter(|watch| listed.insert(watch.job.clone())) {
            let watch = Watch { placement: watch.placement.filter(is_plausible), ..watch };
            self.items.push(match earlier.remove(&watch.job) {
                Some(item) => Item { watch, ..item },
                None => Item {
                    watch,
                    cleared: HashSet::new(),
                    search: Stretch::default(),
                    sweep: Some((0, 0)),
                },
            });
        }
    }

    /// Gives the urgency of the next run to be swept, and the number of inputs that are left. If none
    /// is, the sweep begins again.
    pub(super) fn wish(&mut self) -> Option<(Urgency, u64)> {
        if self.items.iter().all(|item| item.sweep.is_none()) {
            self.items.iter_mut().for_each(|item| item.sweep = Some((0, 0)));
        }
        let left = || self.items.iter().filter(|item| item.sweep.is_some());
        Some((
            left().map(Item::urgency).min()?,
            left().map(Item::unswept).fold(0, u64::saturating_add),
        ))
    }

    /// Gives the looks that are due, each with its item's index, the most urgent first. The sweep gets
    /// `share` files.
    pub(super) fn looks(
        &mut self,
        is_troubled: impl Fn(&JobRef) -> bool,
        healths: &Healths,
        mut share: u64,
    ) -> Vec<(usize, Occasion, Stretch)> {
        self.items.sort_by_key(Item::urgency);
        let (mut exposed, mut troubled, mut swept) = (Vec::new(), Vec::new(), Vec::new());
        for (at, item) in self.items.iter_mut().enumerate() {
            let exposure = item.exposure(healths);
            item.cleared.retain(|ost| exposure.contains(ost));
            if is_troubled(&item.watch.job) {
                troubled.push((at, Occasion::Troubled, item.search));
                item.skip();
            } else if item.cleared.len() < exposure.len() {
                exposed.push((at, Occasion::Exposed, item.search));
            } else if let Some((from, _)) = item.sweep.filter(|_| share > 0) {
                let count = item.unswept().min(share);
                share -= count;
                swept.push((
                    at,
                    Occasion::Sweep,
                    Stretch { from, count: Some(count), suspect: None },
                ));
            }
        }
        [exposed, troubled, swept].concat()
    }
}

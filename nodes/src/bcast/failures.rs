//! Whose fault a failed transfer is. Nothing here does I/O.
//!
//! A node that sends a group of files on while it receives it also sends on what was done to it: a stall, or
//! wrong bytes. So a sender is at fault only once its own copy has proved whole.

use std::collections::HashMap;

use super::plan::{Holder, Order, ReplicaMap, Stock};

/// A node is given up after this many transfers of one group have brought it nothing.
const MOST_FAILURES: u32 = 5;
/// One node may have this many peers dropped.
const MOST_ACCUSATIONS: u32 = 2;

/// A case holds the failures of one group on one node.
#[derive(Default)]
struct Case {
    failures: u32,
    /// How often its bytes were thrown away.
    edition: u32,
    /// The sender's edition, when this node began to ask.
    senders_edition: u32,
    /// Some of its bytes are from an earlier sender.
    is_mixed: bool,
    /// Whom it has sent wrong bytes while its own were not yet verified.
    accuser: Option<usize>,
}

#[derive(Default)]
pub(super) struct FailureTracker {
    cases: HashMap<(usize, usize), Case>,
    accusations: HashMap<usize, u32>,
    /// The nodes that were dropped since this was last emptied, and why.
    pub dropped: Vec<(usize, String)>,
}

impl FailureTracker {
    fn case(&mut self, group: usize, node: usize) -> &mut Case {
        self.cases.entry((group, node)).or_default()
    }

    fn edition(&self, group: usize, node: usize) -> u32 {
        self.cases.get(&(group, node)).map_or(0, |case| case.edition)
    }

    pub(super) fn begin(&mut self, replicas: &mut ReplicaMap, Order { group, to, from }: Order) {
        replicas.groups[group].stock[to] = Stock::Coming(from);
        if let Holder::Node(from) = from
            && let edition @ 1.. = self.edition(group, from)
        {
            self.case(group, to).senders_edition = edition;
        }
    }

    pub(super) fn received(&mut self, replicas: &mut ReplicaMap, group: usize, node: usize) {
        replicas.groups[group].stock[node] = Stock::Held;
        if let Some(accuser) =
            self.cases.get_mut(&(group, node)).and_then(|case| case.accuser.take())
        {
            self.accuse(replicas, accuser, node, "it sent wrong bytes");
        }
    }

    /// False if the node should give up.
    pub(super) fn received_wrong(
        &mut self,
        replicas: &mut ReplicaMap,
        group: usize,
        node: usize,
    ) -> bool {
        let sender = withdraw(replicas, group, node);
        let case = self.case(group, node);
        let Case { failures, edition, senders_edition, is_mixed, .. } = *case;
        *case = Case { failures: failures + 1, edition: edition + 1, ..Case::default() };
        match sender.filter(|from| !is_mixed && self.edition(group, *from) == senders_edition) {
            Some(from) if replicas.groups[group].stock[from] == Stock::Held => {
                self.accuse(replicas, node, from, "it sent wrong bytes");
            }
            Some(from) => self.case(group, from).accuser = Some(node),
            None => {}
        }
        failures + 1 < MOST_FAILURES
    }

    /// False if the node should give up.
    pub(super) fn stumbled(
        &mut self,
        replicas: &mut ReplicaMap,
        group: usize,
        node: usize,
        bytes: u64,
        reason: &str,
    ) -> bool {
        let sender = withdraw(replicas, group, node);
        let senders_edition = std::mem::take(&mut self.case(group, node).senders_edition);
        let is_excused = |from: usize| {
            !replicas.nodes[from].is_present
                || replicas.groups[group].stock[from] != Stock::Held
                || self.edition(group, from) != senders_edition
        };
        let counts = bytes == 0 && sender.is_none_or(|from| !is_excused(from));
        if let Some(from) = sender.filter(|from| !is_excused(*from)) {
            self.accuse(replicas, node, from, reason);
        }
        let case = self.case(group, node);
        case.is_mixed |= bytes > 0;
        case.failures += u32::from(counts);
        case.failures < MOST_FAILURES
    }

    /// Forgives the transfers of `group` that are under way, as leaving out one of its files breaks
    /// them.
    pub(super) fn excuse(&mut self, replicas: &ReplicaMap, group: usize) {
        for node in 0..replicas.nodes.len() {
            let case = self.case(group, node);
            (case.edition, case.failures) = (case.edition + 1, 0);
        }
    }

    fn accuse(&mut self, replicas: &mut ReplicaMap, accuser: usize, accused: usize, reason: &str) {
        if replicas.nodes[accused].is_dropped {
            return;
        }
        let count = self.accusations.entry(accuser).or_default();
        *count += 1;
        if *count > MOST_ACCUSATIONS {
            replicas.nodes[accuser].is_cut_off = true;
        } else {
            replicas.nodes[accused].is_dropped = true;
            self.dropped.push((accused, reason.into()));
        }
    }
}

/// Gives the node that it was coming from.
fn withdraw(replicas: &mut ReplicaMap, group: usize, node: usize) -> Option<usize> {
    match std::mem::replace(&mut replicas.groups[group].stock[node], Stock::Wanted) {
        Stock::Coming(Holder::Node(from)) => Some(from),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::super::plan::{Row, Standing, plan};
    use super::*;

    /// Origin, 0, 1, 2, 3.
    fn chain() -> (ReplicaMap, FailureTracker) {
        let nodes = vec![Standing { is_present: true, ..Standing::default() }; 4];
        let groups = vec![Row { is_pushed: true, stock: vec![Stock::Wanted; 4] }];
        let (mut replicas, mut failures) =
            (ReplicaMap { nodes, groups, slots: 1 }, FailureTracker::default());
        plan(&replicas, 1).into_iter().for_each(|order| failures.begin(&mut replicas, order));
        (replicas, failures)
    }

    fn dropped(failures: &FailureTracker) -> Vec<usize> {
        failures.dropped.iter().map(|dropped| dropped.0).collect()
    }

    #[test]
    fn only_the_node_that_spoiled_the_bytes_is_dropped_in_whatever_order_they_report() {
        for order in [[0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1]] {
            let (mut replicas, mut failures) = chain();
            for node in order {
                match node {
                    0 | 1 => failures.received(&mut replicas, 0, node),
                    _ => assert!(failures.received_wrong(&mut replicas, 0, node)),
                }
            }
            [2, 3].into_iter().for_each(|node| failures.received(&mut replicas, 0, node));
            assert_eq!(dropped(&failures), [1]);
        }
    }

    #[test]
    fn a_node_that_waits_for_its_own_sender_has_not_stalled() {
        let (mut replicas, mut failures) = chain();
        failures.received(&mut replicas, 0, 0);
        assert!([3, 2, 1].into_iter().all(|node| failures.stumbled(
            &mut replicas,
            0,
            node,
            0,
            "stalled"
        )));
        assert_eq!(dropped(&failures), [0]);
    }

    #[test]
    fn a_node_that_reaches_nobody_is_sent_to_the_origin_and_at_last_gives_up() {
        let (mut replicas, mut failures) = chain();
        (0..3).for_each(|node| failures.received(&mut replicas, 0, node));
        let mut senders = Vec::new();
        while failures.stumbled(&mut replicas, 0, 3, 0, "cannot connect") {
            let order = plan(&replicas, 1)[0];
            failures.begin(&mut replicas, order);
            senders.push(order.from);
        }
        assert_eq!((dropped(&failures), &senders[2..]), (vec![2, 0], &[Holder::Origin; 2][..]));
    }
}

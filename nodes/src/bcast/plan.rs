//! Who asks whom for what. Nothing here does I/O or reads a clock.
//!
//! A group of files may be sent on by a node that is still receiving it. Pushes go in a fixed order, so that
//! with one slot the nodes form a chain in which every link is busy at once, and with more a tree.
//! Pulls run beside them, in slots of their own, and chance picks their order and their holders.

use fastrand::Rng;

/// How many pulls a node makes at once, and how many it serves. With more, nodes that are drawn
/// often hold all the others up.
const PULLS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Holder {
    Origin,
    Node(usize),
}

/// This is how far one node is with one group of files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stock {
    Wanted,
    Coming(Holder),
    Held,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Standing {
    pub is_present: bool,
    /// It has failed a peer, and is asked by nobody.
    pub is_dropped: bool,
    /// So many have failed it that the fault is likely its own. It asks only the origin.
    pub is_cut_off: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Row {
    pub is_pushed: bool,
    /// It has one item for each node.
    pub stock: Vec<Stock>,
}

#[derive(Clone, Debug)]
pub(super) struct ReplicaMap {
    pub nodes: Vec<Standing>,
    pub groups: Vec<Row>,
    pub slots: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Order {
    pub group: usize,
    pub to: usize,
    pub from: Holder,
}

/// The transfers of one kind that are under way.
struct Load {
    receiving: Vec<usize>,
    /// The origin's are last.
    sending: Vec<usize>,
}

impl Load {
    fn of(replicas: &ReplicaMap, is_pushed: bool) -> Self {
        let count = replicas.nodes.len();
        let mut load = Self { receiving: vec![0; count], sending: vec![0; count + 1] };
        for row in replicas.groups.iter().filter(|row| row.is_pushed == is_pushed) {
            for to in replicas.present() {
                if let Stock::Coming(from) = row.stock[to] {
                    load.add(to, from);
                }
            }
        }
        load
    }

    fn sending(&mut self, holder: Holder) -> &mut usize {
        let origin = self.receiving.len();
        &mut self.sending[if let Holder::Node(node) = holder { node } else { origin }]
    }

    fn add(&mut self, to: usize, from: Holder) {
        self.receiving[to] += 1;
        *self.sending(from) += 1;
    }
}

impl ReplicaMap {
    fn present(&self) -> impl Iterator<Item = usize> {
        (0..self.nodes.len()).filter(|node| self.nodes[*node].is_present)
    }

    fn serves(&self, node: usize) -> bool {
        self.nodes[node].is_present && !self.nodes[node].is_dropped
    }

    /// Gives the nodes that hold the group, or get it along links that lead back to a holder.
    /// Asking any other could close a ring in which all wait for each other.
    fn supplied(&self, row: &Row) -> Vec<usize> {
        let (mut followers, mut supplied) = (vec![Vec::new(); self.nodes.len()], Vec::new());
        for node in self.present() {
            match row.stock[node] {
                Stock::Held | Stock::Coming(Holder::Origin) => supplied.push(node),
                Stock::Coming(Holder::Node(from)) => followers[from].push(node),
                Stock::Wanted => {}
            }
        }
        let mut next = 0;
        while let Some(&node) = supplied.get(next) {
            supplied.append(&mut followers[node]);
            next += 1;
        }
        supplied.retain(|node| self.serves(*node));
        supplied
    }
}

/// Gives the transfers to begin now. The origin is asked only for what no node can supply.
pub(super) fn plan(replicas: &ReplicaMap, seed: u64) -> Vec<Order> {
    let (pushed, mut pulled): (Vec<_>, Vec<_>) =
        (0..replicas.groups.len()).partition(|at| replicas.groups[*at].is_pushed);
    let mut chance = Rng::with_seed(seed);
    chance.shuffle(&mut pulled);
    // Everything has to leave the origin once, so it must never idle.
    pulled.sort_by_cached_key(|at| {
        replicas.groups[*at].stock.iter().any(|stock| *stock != Stock::Wanted)
    });
    let pushes = assign(replicas, &pushed, (Load::of(replicas, true), replicas.slots), None);
    [pushes, assign(replicas, &pulled, (Load::of(replicas, false), PULLS), Some(&mut chance))]
        .concat()
}

fn assign(
    replicas: &ReplicaMap,
    groups: &[usize],
    (mut load, slots): (Load, usize),
    mut chance: Option<&mut Rng>,
) -> Vec<Order> {
    let (mut orders, mut free) = (Vec::new(), replicas.present().collect::<Vec<_>>());
    for &group in groups {
        let row = &replicas.groups[group];
        free.retain(|node| load.receiving[*node] < slots);
        let mut takers: Vec<_> =
            free.iter().copied().filter(|node| row.stock[*node] == Stock::Wanted).collect();
        let mut senders = if takers.is_empty() { continue } else { replicas.supplied(row) };
        let mut is_supplied = !senders.is_empty();
        chance.iter_mut().for_each(|chance| chance.shuffle(&mut takers));
        // One that nobody asks would end the chain.
        takers.sort_by_key(|node| replicas.nodes[*node].is_dropped);
        for to in takers {
            senders.retain(|node| load.sending[*node] < slots);
            let sender = match &mut chance {
                Some(chance) => chance.choice(&senders),
                None => senders.first(),
            };
            let from = match sender {
                _ if !is_supplied || replicas.nodes[to].is_cut_off => Holder::Origin,
                Some(node) => Holder::Node(*node),
                None => continue,
            };
            if *load.sending(from) < slots {
                load.add(to, from);
                is_supplied |= replicas.serves(to);
                senders.extend(replicas.serves(to).then_some(to));
                orders.push(Order { group, to, from });
            }
        }
    }
    orders
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn replicas(nodes: usize, slots: usize, pushed: &[bool]) -> ReplicaMap {
        let row =
            |is_pushed: &bool| Row { is_pushed: *is_pushed, stock: vec![Stock::Wanted; nodes] };
        let nodes = vec![Standing { is_present: true, ..Standing::default() }; nodes];
        ReplicaMap { nodes, groups: pushed.iter().map(row).collect(), slots }
    }

    fn senders(replicas: &ReplicaMap) -> Vec<Holder> {
        plan(replicas, 1).iter().map(|order| order.from).collect()
    }

    #[test]
    fn one_slot_makes_a_chain_and_two_a_tree_all_at_once() {
        use Holder::{Node, Origin};
        assert_eq!(senders(&replicas(4, 1, &[true, true])), [Origin, Node(0), Node(1), Node(2)]);
        assert_eq!(senders(&replicas(5, 2, &[true])), [Origin, Node(0), Node(0), Node(1), Node(1)]);
    }

    #[test]
    fn a_node_that_has_lost_its_sender_does_not_ask_its_own_follower() {
        let mut replicas = replicas(3, 2, &[true]);
        replicas.nodes[0].is_present = false;
        replicas.groups[0].stock[2] = Stock::Coming(Holder::Node(1));
        assert_eq!(plan(&replicas, 1), [Order { group: 0, to: 1, from: Holder::Origin }]);
    }

    #[test]
    fn pulls_come_in_random_order_from_random_holders_beside_the_pushes() {
        let mut replicas = replicas(4, 1, &[[true].as_slice(), &[false; 20]].concat());
        replicas.groups[1..].iter_mut().for_each(|row| row.stock[1..].fill(Stock::Held));
        let [first, second] = [1, 2].map(|seed| plan(&replicas, seed));
        assert_eq!((first.len(), &first[..4]), (4 + PULLS, &second[..4]));
        let pulls = || (0..9).map(|seed| plan(&replicas, seed)[4]);
        assert!(
            pulls().any(|order| order.group != first[4].group)
                && pulls().any(|order| order.from != first[4].from)
        );
    }

    proptest! {
            #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 300, ..Default::default() })]

            /// Transfers end in any order, and nodes die or are dropped in between.
            #[test]
            fn every_node_that_lives_gets_everything_within_its_slots(
                (nodes, slots) in (1..10usize, 1..3usize),
                pushed in prop::collection::vec(any::<bool>(), 1..12),
                (seed, mishaps) in (any::<u64>(), 0..3),
            ) {
                let (mut replicas, mut chance) = (replicas(nodes, slots, &pushed), fastrand::Rng::with_seed(seed));
                let (mut from_origin, mut left) = (0, mishaps);
                loop {
                    for Order { group, to, from } in plan(&replicas, chance.u64(..)) {
                        prop_assert!(replicas.groups[group].stock[to] == Stock::Wanted);
                        prop_assert!(!matches!(from, Holder::Node(node) if !replicas.serves(node)));
                        from_origin += usize::from(from == Holder::Origin);
                        replicas.groups[group].stock[to] = Stock::Coming(from);
                    }
                    let load = Load::of(&replicas, true);
                    prop_assert!(load.sending.iter().chain(&load.receiving).all(|count| *count <= slots));
                    let all: Vec<_> = (0..pushed.len()).flat_map(|group| replicas.present().map(move |to| (group, to))).collect();
                    let end = |&(group, to): &(usize, usize)| match replicas.groups[group].stock[to] {
                        Stock::Coming(Holder::Node(from)) if !replicas.nodes[from].is_present => Some((group, to, Stock::Wanted)),
                        Stock::Coming(Holder::Node(from)) if replicas.groups[group].stock[from] != Stock::Held => None,
                        Stock::Coming(_) => Some((group, to, Stock::Held)),
                        _ => None,
                    };
                    let Some((group, to, stock)) = chance.choice(all.iter().filter_map(end).collect::<Vec<_>>()) else {
                        prop_assert!(all.iter().all(|(group, to)| replicas.groups[*group].stock[*to] == Stock::Held));
                        break;
                    };
                    replicas.groups[group].stock[to] = stock;
                    if left > 0 && chance.u8(..5) == 0 {
                        left -= 1;
                        let node = &mut replicas.nodes[chance.usize(..nodes)];
    *node = Standing { is_present: node.is_present && chance.bool(), is_dropped: true, is_cut_off: chance.bool() };
                    }
                }
                prop_assert!(mishaps > 0 || from_origin == pushed.len());
            }
        }
}

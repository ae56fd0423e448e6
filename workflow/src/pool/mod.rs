//! Workers that are themselves jobs, for tasks that are too short for the scheduler.

mod dispatch;
pub(crate) mod events;
mod holdings;
mod index;
mod message;
mod settings;
mod worker;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::{Duration, Instant};

use restage_base::{Error, IgnoreError};
use restage_nodes::ControlServer;

pub use self::dispatch::Dispatch;
use self::dispatch::Waiting;
pub(crate) use self::events::{Departure, News};
pub use self::index::PoolEviction;
use self::index::{Index, Victim};
use self::message::{Down, Up, Wanted};
pub use self::settings::PoolSettings;
use self::worker::token_file;
pub use self::worker::work;
use crate::Workflow;
use crate::task::manifest::has_item;
use crate::task::spec::{ContentId, Folders, ItemRef, Job};

/// A worker is told of at most this many peers for one item.
const MOST_PEERS: usize = 3;

struct Member {
    line: usize,
    address: SocketAddr,
    slots: usize,
    /// Each task comes with its start, if this coordinator has seen that.
    running: HashMap<u64, (Waiting, Option<Instant>)>,
    /// It began at this time, unless it has worked for an earlier coordinator.
    joined: Option<Instant>,
    idle_since: Instant,
    is_leaving: bool,
}

/// A task that has been given its worker.
pub(crate) struct Placement {
    waiting: Waiting,
    pub worker: u64,
}

impl Placement {
    pub(crate) fn task(&self) -> usize {
        self.waiting.task
    }
}

/// Orders that wait until other workers have taken over what they evict.
struct Deferred {
    awaited: Vec<(u64, usize)>,
    worker: u64,
    orders: [Down; 2],
}

pub(crate) struct Pool<'a> {
    workflow: &'a Workflow,
    settings: &'a PoolSettings,
    folders: Folders,
    control: ControlServer<Up>,
    index: Index,
    /// Started or queued, and not yet heard from.
    pub awaited: HashSet<u64>,
    members: BTreeMap<u64, Member>,
    by_line: HashMap<usize, u64>,
    /// The last worker that has called has this many slots.
    slots: usize,
    queue: VecDeque<Waiting>,
    deferred: Vec<Deferred>,
    labels: HashMap<usize, ContentId>,
    on_scratch: HashSet<usize>,
    /// Last copies that a worker is writing to scratch, and still serves.
    saving: HashMap<usize, u64>,
    pub decisions: u64,
    pub deciding: Duration,
}

impl<'a> Pool<'a> {
    pub(crate) fn open(
        workflow: &'a Workflow,
        settings: &'a PoolSettings,
        folders: &Folders,
        is_local: bool,
    ) -> Result<Self, Error> {
        let mut nodes = settings.nodes.clone();
        nodes.interface = nodes.interface.filter(|_| !is_local);
        let control = ControlServer::open(&nodes, is_local.then_some("127.0.0.1"))?;
        control.join_token().write(&token_file(&folders.record))?;
        let (awaited, members, by_line, queue, deferred, labels, on_scratch, saving) =
            Default::default();
        Ok(Self {
            index: Index::new(nodes.cache_size.0, settings.eviction),
            slots: settings.slots.map_or(1, NonZeroUsize::get),
            folders: folders.clone(),
            decisions: 0,
            deciding: Duration::ZERO,
            workflow,
            settings,
            control,
            awaited,
            members,
            by_line,
            queue,
            deferred,
            labels,
            on_scratch,
            saving,
        })
    }

    /// Workers that have no coordinator then leave.
    pub(crate) fn close(record: &Path) {
        std::fs::remove_file(token_file(record)).ignore_error();
    }

    /// Tells how many tasks it should have been given, to choose well.
    pub(crate) fn admission_window(&self) -> usize {
        self.settings.window.get() + self.settings.most_workers.get().saturating_mul(self.slots)
    }

    /// Tells how many more workers its tasks call for.
    pub(crate) fn shortage(&self) -> usize {
        let tasks = self.queue.len()
            + self.members.values().map(|member| member.running.len()).sum::<usize>();
        let wanted = tasks.div_ceil(self.slots).min(self.settings.most_workers.get());
        wanted.saturating_sub(self.members.len() + self.awaited.len())
    }

    pub(crate) fn is_deserted(&self) -> bool {
        self.members.is_empty()
    }

    pub(crate) fn held_items(&self) -> impl Iterator<Item = usize> {
        self.labels
            .keys()
            .copied()
            .filter(|item| self.index.confirmed_holders(*item).next().is_some())
    }

    pub(crate) fn has_worker(&self, worker: u64) -> bool {
        self.members.contains_key(&worker)
    }

    pub(crate) fn is_running(&self, serial: u64) -> bool {
        self.members.values().any(|member| member.running.contains_key(&serial))
    }

    pub(crate) fn add_item(&mut self, item: usize, label: ContentId, is_on_scratch: bool) {
        self.labels.insert(item, label);
        self.on_scratch.extend(is_on_scratch.then_some(item));
    }

    /// Looks on scratch if no worker has it. One that has left may have saved it.
    pub(crate) fn is_lost(&mut self, item: usize) -> bool {
        if self.index.confirmed_holders(item).next().is_some() || self.saving.contains_key(&item) {
            return false;
        }
        let is_saved = has_item(&self.folders.item(&self.workflow.item_name(item)));
        if is_saved {
            self.on_scratch.insert(item)
        } else {
            self.on_scratch.remove(&item)
        };
        !is_saved
    }

    /// Removes `item` from all caches.
    pub(crate) fn remove_item(&mut self, item: usize) {
        for worker in self.index.holders(item).to_vec() {
            self.index.remove(worker, item);
            self.send(worker, &Down::Evict(vec![(item, false)]));
        }
        self.on_scratch.remove(&item);
        self.saving.remove(&item);
    }

    pub(crate) fn enqueue(&mut self, task: usize) {
        let own = &self.workflow.tasks[task];
        let inputs =
            own.inputs().map(|item| (item, self.labels.get(&item).map_or(0, |label| label.bytes)));
        let output = own.outputs().map(|item| self.workflow.size(item)).sum();
        self.queue.push_back(Waiting { task, inputs: inputs.collect(), output });
    }

    /// Takes back the tasks that have no worker yet.
    pub(crate) fn recall(&mut self) -> Vec<usize> {
        self.queue.drain(..).map(|waiting| waiting.task).collect()
    }

    fn send(&self, worker: u64, order: &Down) {
        self.members
            .get(&worker)
            .into_iter()
            .for_each(|member| self.control.send(member.line, order));
    }

    /// It must then be [started](Self::start).
    pub(crate) fn place(&mut self) -> Option<Placement> {
        let started = Instant::now();
        let active = || self.members.iter().filter(|(_, member)| !member.is_leaving);
        let free: Vec<_> = active()
            .filter(|(_, member)| member.running.len() < member.slots)
            .map(|pair| *pair.0)
            .collect();
        let (busy, slots) = active()
            .fold((0, 0), |sum, (_, member)| (sum.0 + member.running.len(), sum.1 + member.slots));
        let queue = (&self.queue, if free.is_empty() { 0 } else { self.settings.window.get() });
        let chosen = dispatch::choose(
            self.settings.dispatch,
            queue,
            &self.index,
            &free,
            busy as f64 / slots as f64,
        );
        let placement = chosen
            .and_then(|(at, worker)| Some(Placement { waiting: self.queue.remove(at)?, worker }));
        self.decisions += u64::from(placement.is_some());
        self.deciding += started.elapsed();
        placement
    }

    pub(crate) fn start(
        &mut self,
        Placement { waiting, worker }: Placement,
        serial: u64,
        job: Job,
    ) {
        let started = Instant::now();
        let inputs =
            waiting.inputs.iter().map(|(item, _)| self.wanted(*item, worker, None)).collect();
        self.index.take(worker, &waiting.inputs, waiting.output);
        let (victims, handovers) = self.index.make_room(worker);
        self.deciding += started.elapsed();
        self.members
            .entry(worker)
            .and_modify(|member| drop(member.running.insert(serial, (waiting, Some(started)))));
        let mut awaited = Vec::new();
        for handover in handovers {
            let eviction = self.eviction(handover.to, &handover.victims);
            self.send(handover.to, &eviction);
            self.send(
                handover.to,
                &Down::Take(self.wanted(handover.item, handover.to, Some(worker))),
            );
            awaited.push((handover.to, handover.item));
        }
        let orders = [self.eviction(worker, &victims), Down::Run { serial, job, inputs }];
        self.deferred.push(Deferred { awaited, worker, orders });
        self.send_deferred(|_| false);
    }

    fn send_deferred(&mut self, is_settled: impl Fn((u64, usize)) -> bool) {
        self.deferred
            .iter_mut()
            .for_each(|deferred| deferred.awaited.retain(|one| !is_settled(*one)));
        let due: Vec<_> =
            self.deferred.extract_if(.., |deferred| deferred.awaited.is_empty()).collect();
        for Deferred { worker, orders, .. } in due {
            let is_void =
                |order: &&Down| matches!(order, Down::Evict(victims) if victims.is_empty());
            orders
                .iter()
                .filter(|order| !is_void(order))
                .for_each(|order| self.send(worker, order));
        }
    }

    /// A last copy that is not on scratch goes there first.
    fn eviction(&mut self, worker: u64, victims: &[Victim]) -> Down {
        let saves = |victim: &Victim| {
            victim.is_last
                && !self.on_scratch.contains(&victim.item)
                && !self.saving.contains_key(&victim.item)
        };
        let orders: Vec<_> = victims.iter().map(|victim| (victim.item, saves(victim))).collect();
        self.saving.extend(orders.iter().filter(|order| order.1).map(|order| (order.0, worker)));
        Down::Evict(orders)
    }

    fn wanted(&self, item: usize, by: u64, first: Option<u64>) -> Wanted {
        let holders = fastrand::choose_multiple(
            self.index.confirmed_holders(item).filter(|holder| *holder != by),
            MOST_PEERS,
        );
        // One that is still fetching it may have it by then.
        let coming = self
            .index
            .holders(item)
            .iter()
            .copied()
            .find(|holder| *holder != by && holders.is_empty());
        let peers =
            first.into_iter().chain(holders).chain(self.saving.get(&item).copied()).chain(coming);
        let unknown = ContentId { manifest: blake3::hash(b"").into(), length: 0, bytes: 0 };
        Wanted {
            item: ItemRef { id: item, name: self.workflow.item_name(item) },
            label: self.labels.get(&item).copied().unwrap_or(unknown),
            peers: peers.filter_map(|peer| Some(self.members.get(&peer)?.address)).collect(),
        }
    }

    /// Dismisses the workers that have been idle for too long, or with `all` each that is idle.
    pub(crate) fn dismiss_idle(&mut self, all: bool) {
        // While tasks wait, another would only be asked for in its place.
        if !all && !self.queue.is_empty() {
            return;
        }
        let is_due = |member: &Member| {
            !member.is_leaving
                && member.running.is_empty()
                && (all || member.idle_since.elapsed() >= self.settings.idle)
        };
        let due: Vec<_> =
            self.members.iter().filter(|(_, member)| is_due(member)).map(|pair| *pair.0).collect();
        for worker in due {
            let victims: Vec<_> = self.index.caches[&worker]
                .items
                .keys()
                .map(|item| self.index.victim(worker, *item))
                .collect();
            self.index.remove_worker(worker);
            let eviction = self.eviction(worker, &victims);
            [eviction, Down::Leave].iter().for_each(|order| self.send(worker, order));
            self.members.entry(worker).and_modify(|member| member.is_leaving = true);
        }
    }
}

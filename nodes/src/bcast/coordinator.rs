//! Keeps the map of replicas in step with what the agents report, and gives the planner's orders.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use restage_base::{Error, printable};
use restage_lfs_ext::Digest;
use tokio::time::Instant;

use super::failures::FailureTracker;
use super::gateway::Gateway;
use super::manifest::Manifest;
use super::message::{Down, Up};
use super::plan::{Holder, ReplicaMap, Row, Standing, Stock, plan};
use super::{NodeReport, Report};
use crate::launch::Allocation;
use crate::net::server::Server;
use crate::{ControlEvent, ControlServer};

/// How long the first agent waits for the others, whose caches may spare the origin.
const GATHERING: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Awaited,
    TakingStock,
    Working,
    Finished,
    Failed,
}

struct Node {
    phase: Phase,
    line: Option<usize>,
    address: Option<SocketAddr>,
    report: NodeReport,
}

pub(super) struct Coordinator<'a> {
    control: ControlServer<Up>,
    manifest: Manifest,
    /// The manifest, as a message.
    greeting: Bytes,
    gateway: Arc<Gateway>,
    origin: Server,
    nodes: Vec<Node>,
    by_line: HashMap<usize, usize>,
    replicas: ReplicaMap,
    failures: FailureTracker,
    /// Files that the origin cannot deliver, and why.
    skipped: BTreeMap<usize, String>,
    first_ready: Option<Instant>,
    has_begun: bool,
    warn: &'a dyn Fn(&str),
}

impl<'a> Coordinator<'a> {
    pub(super) fn new(
        control: ControlServer<Up>,
        manifest: Manifest,
        gateway: Gateway,
        names: &[String],
        warn: &'a dyn Fn(&str),
    ) -> Result<Self, Error> {
        let (join_token, gateway) = (control.join_token(), Arc::new(gateway));
        let node = |name: &String| Node {
            phase: Phase::Awaited,
            line: None,
            address: None,
            report: NodeReport { name: name.clone(), ..NodeReport::default() },
        };
        let row = |is_pushed| Row { is_pushed, stock: vec![Stock::Wanted; names.len()] };
        let replicas = ReplicaMap {
            nodes: vec![Standing::default(); names.len()],
            groups: manifest.groups.iter().map(|group| row(group.is_pushed)).collect(),
            slots: join_token.settings.slots.get(),
        };
        let greeting = serde_json::to_vec(&BTreeMap::from([("Manifest", &manifest)]));
        Ok(Self {
            origin: Server::start(join_token.coordinator.ip(), join_token, gateway.clone())?,
            greeting: greeting.map_err(std::io::Error::from)?.into(),
            nodes: names.iter().map(node).collect(),
            by_line: HashMap::new(),
            failures: FailureTracker::default(),
            skipped: BTreeMap::new(),
            first_ready: None,
            has_begun: false,
            control,
            manifest,
            gateway,
            replicas,
            warn,
        })
    }

    fn in_phase(&self, phase: Phase) -> Vec<usize> {
        (0..self.nodes.len()).filter(|node| self.nodes[*node].phase == phase).collect()
    }

    pub(super) async fn run(mut self, mut allocation: Allocation<'_>) -> Result<Report, Error> {
        let patience = self.control.join_token().settings.start_timeout;
        let deadline = Instant::now() + patience;
        self.launch(&mut allocation, self.in_phase(Phase::Awaited))?;
        while self.nodes.iter().any(|node| !matches!(node.phase, Phase::Finished | Phase::Failed)) {
            let gathered =
                self.first_ready.map(|time| time + GATHERING).filter(|time| *time > Instant::now());
            let is_any_awaited = self.nodes.iter().any(|node| node.phase == Phase::Awaited);
            tokio::select! {
                biased;
                event = self.control.next() => self.handle(event),
                ended = allocation.ended() => self.relaunch(&mut allocation, ended)?,
                () = tokio::time::sleep_until(gathered.unwrap_or(deadline)), if gathered.is_some() => {}
                () = tokio::time::sleep_until(deadline), if is_any_awaited => {
                    let reason = format!("its agent has not called within {} s", patience.as_secs());
                    self.in_phase(Phase::Awaited).into_iter().for_each(|node| self.fail(node, &reason));
                }
            }
            if self.control.is_quiet() {
                self.give_orders();
            }
        }
        for line in self.nodes.iter().filter_map(|node| node.line) {
            self.control.send(line, &Down::Leave);
        }
        allocation.finish(self.nodes.iter().all(|node| node.line.is_some())).await;
        Ok(Report {
            files: self.manifest.files.len() as u64,
            bytes: self.manifest.files.iter().map(|file| file.size).sum(),
            origin_bytes: self.gateway.bytes.load(Relaxed),
            errors: self.skipped.into_values().collect(),
            nodes: self.nodes.into_iter().map(|node| node.report).collect(),
        })
    }

    fn launch(&self, allocation: &mut Allocation<'_>, nodes: Vec<usize>) -> Result<(), Error> {
        allocation.launch(self.control.join_token(), &["agent".as_ref()], nodes)
    }

    /// One node that is down can keep srun from starting any, so each gets a try of its own.
    fn relaunch(
        &mut self,
        allocation: &mut Allocation<'_>,
        ended: Vec<usize>,
    ) -> Result<(), Error> {
        for &node in &ended {
            match (self.nodes[node].phase, ended.len()) {
                (Phase::Awaited, 1) => {
                    self.fail(
                        node,
                        &format!("{} has ended without a call from there", allocation.launcher()),
                    );
                }
                (Phase::Awaited, _) => self.launch(allocation, vec![node])?,
                _ => {}
            }
        }
        Ok(())
    }

    fn send(&self, node: usize, message: &Down) {
        self.nodes[node].line.into_iter().for_each(|line| self.control.send(line, message));
    }

    /// Gives a node up. If it has everything in place, it is only lost to its peers.
    fn fail(&mut self, index: usize, reason: &str) {
        self.send(index, &Down::Leave);
        let node = &mut self.nodes[index];
        node.line.take().into_iter().for_each(|line| self.control.close(line));
        self.replicas.nodes[index].is_present = false;
        if node.phase != Phase::Finished {
            (node.phase, node.report.error) = (Phase::Failed, Some(printable(reason)));
        }
    }

    fn handle(&mut self, event: ControlEvent<Up>) {
        self.skip_failures();
        let (ControlEvent::Said(line, _) | ControlEvent::Gone(line, _)) = event;
        match (self.by_line.get(&line).copied(), event) {
            (None, ControlEvent::Said(_, Up::Hello { node })) => self.greet(line, &node),
            (None, _) => self.control.close(line),
            (Some(node), ControlEvent::Gone(_, error)) => {
                self.fail(node, &format!("its agent is lost: {error}"))
            }
            (Some(node), ControlEvent::Said(_, message)) => self.hear(node, message),
        }
        for (node, reason) in std::mem::take(&mut self.failures.dropped) {
            let report = &mut self.nodes[node].report;
            (self.warn)(&format!("{} is not asked any more: {}", report.name, printable(&reason)));
            report.dropped = Some(reason);
        }
    }

    fn greet(&mut self, line: usize, name: &str) {
        let is_it = |node: &Node| node.report.name == name && node.phase == Phase::Awaited;
        let Some(node) = self.nodes.iter().position(is_it) else {
            self.control.send(line, &Down::Leave);
            return self.control.close(line);
        };
        (self.nodes[node].phase, self.nodes[node].line) = (Phase::TakingStock, Some(line));
        self.by_line.insert(line, node);
        self.control.send_encoded(line, self.greeting.clone());
    }

    fn hear(&mut self, node: usize, message: Up) {
        match message {
            Up::Ready { address, cached } => self.admit(node, address, &cached),
            Up::Received { group, bytes, digests } => {
                self.nodes[node].report.received_bytes += bytes;
                let is_right = digests.iter().all(|(file, digest)| {
                    self.skipped.contains_key(file) || self.gateway.digest(*file) == Some(*digest)
                });
                self.send(node, &Down::Verdict { group, is_right });
                if is_right {
                    self.failures.received(&mut self.replicas, group, node);
                } else if !self.failures.received_wrong(&mut self.replicas, group, node) {
                    let file = &self.manifest.files[self.manifest.groups[group].files[0]];
                    self.fail(
                        node,
                        &format!("{} keeps arriving with wrong bytes", printable(&file.path)),
                    );
                }
            }
            Up::Stumbled { group, bytes, reason } => {
                self.nodes[node].report.received_bytes += bytes;
                if !self.failures.stumbled(&mut self.replicas, group, node, bytes, &reason) {
                    self.fail(node, &format!("nobody delivers to it: {reason}"));
                }
            }
            Up::Warning(text) => {
                (self.warn)(&format!("{}: {}", self.nodes[node].report.name, printable(text)))
            }
            Up::Finished => self.nodes[node].phase = Phase::Finished,
            Up::Failed(reason) => self.fail(node, &reason),
            Up::Hello { .. } => {}
        }
    }

    fn admit(&mut self, node: usize, address: SocketAddr, cached: &[(usize, Digest)]) {
        let (mut is_held, mut refused) = (vec![false; self.manifest.files.len()], Vec::new());
        for &(file, digest) in cached {
            if self.gateway.accept(file, digest) {
                is_held[file] = true;
                self.nodes[node].report.cached_bytes += self.manifest.files[file].size;
            } else {
                refused.push(file);
            }
        }
        for (group, row) in self.manifest.groups.iter().zip(&mut self.replicas.groups) {
            if group.files.iter().all(|file| is_held[*file]) {
                row.stock[node] = Stock::Held;
            }
        }
        self.send(node, &Down::Begin { refused });
        self.skipped.keys().for_each(|file| self.send(node, &Down::Skip(*file)));
        (self.nodes[node].phase, self.nodes[node].address) = (Phase::Working, Some(address));
        self.replicas.nodes[node].is_present = true;
        self.first_ready.get_or_insert_with(Instant::now);
    }

    fn skip_failures(&mut self) {
        for (file, reason) in self.gateway.take_failures() {
            self.skipped.insert(file, reason);
            let group = self.manifest.groups.iter().position(|group| group.files.contains(&file));
            group.into_iter().for_each(|group| self.failures.excuse(&self.replicas, group));
            let present =
                (0..self.nodes.len()).filter(|node| self.replicas.nodes[*node].is_present);
            present.for_each(|node| self.send(node, &Down::Skip(file)));
        }
    }

    fn give_orders(&mut self) {
        self.has_begun = self.has_begun || {
            let has_waited = self.first_ready.is_some_and(|time| time.elapsed() >= GATHERING);
            self.in_phase(Phase::TakingStock).is_empty()
                && (has_waited || self.in_phase(Phase::Awaited).is_empty())
        };
        for order in
            self.has_begun.then(|| plan(&self.replicas, fastrand::u64(..))).into_iter().flatten()
        {
            let from = match order.from {
                Holder::Node(node) => self.nodes[node].address,
                Holder::Origin => None,
            };
            let from = from.unwrap_or(self.origin.address);
            self.send(order.to, &Down::Fetch { group: order.group, from });
            self.failures.begin(&mut self.replicas, order);
        }
    }
}

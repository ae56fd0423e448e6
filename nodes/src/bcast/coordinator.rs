//! Keeps the board in step with what the agents report, and gives the planner's orders.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use restage_base::{Error, printable};
use restage_lfs_ext::Digest;
use tokio::time::Instant;

use super::failures::Blame;
use super::gateway::Gateway;
use super::launch::Allocation;
use super::manifest::Manifest;
use super::message::{Down, Up};
use super::plan::{Board, Holder, Row, Standing, Stock, plan};
use super::{NodeReport, Report};
use crate::net::server::Server;
use crate::{Hub, HubEvent};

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
    hub: Hub<Up>,
    manifest: Manifest,
    /// The manifest, as a message.
    greeting: Bytes,
    gateway: Arc<Gateway>,
    origin: Server,
    nodes: Vec<Node>,
    by_line: HashMap<usize, usize>,
    board: Board,
    blame: Blame,
    /// Files that the origin cannot deliver, and why.
    skipped: BTreeMap<usize, String>,
    first_ready: Option<Instant>,
    has_begun: bool,
    warn: &'a dyn Fn(&str),
}

impl<'a> Coordinator<'a> {
    pub(super) fn new(
        hub: Hub<Up>,
        manifest: Manifest,
        gateway: Gateway,
        names: &[String],
        warn: &'a dyn Fn(&str),
    ) -> Result<Self, Error> {
        let (ticket, gateway) = (hub.ticket(), Arc::new(gateway));
        let node = |name: &String| Node {
            phase: Phase::Awaited,
            line: None,
            address: None,
            report: NodeReport { name: name.clone(), ..NodeReport::default() },
        };
        let row = |is_pushed| Row { is_pushed, stock: vec![Stock::Wanted; names.len()] };
        let board = Board {
            nodes: vec![Standing::default(); names.len()],
            parcels: manifest.parcels.iter().map(|parcel| row(parcel.is_pushed)).collect(),
            slots: ticket.settings.slots.get(),
        };
        let greeting = serde_json::to_vec(&BTreeMap::from([("Manifest", &manifest)]));
        Ok(Self {
            origin: Server::start(ticket.coordinator.ip(), ticket, gateway.clone())?,
            greeting: greeting.map_err(std::io::Error::from)?.into(),
            nodes: names.iter().map(node).collect(),
            by_line: HashMap::new(),
            blame: Blame::default(),
            skipped: BTreeMap::new(),
            first_ready: None,
            has_begun: false,
            hub,
            manifest,
            gateway,
            board,
            warn,
        })
    }

    fn in_phase(&self, phase: Phase) -> Vec<usize> {
        (0..self.nodes.len()).filter(|node| self.nodes[*node].phase == phase).collect()
    }

    pub(super) async fn run(mut self, mut allocation: Allocation<'_>) -> Result<Report, Error> {
        let patience = self.hub.ticket().settings.start_timeout;
        let deadline = Instant::now() + patience;
        allocation.launch(self.hub.ticket(), self.in_phase(Phase::Awaited))?;
        while self.nodes.iter().any(|node| !matches!(node.phase, Phase::Finished | Phase::Failed)) {
            let gathered =
                self.first_ready.map(|time| time + GATHERING).filter(|time| *time > Instant::now());
            let is_any_awaited = self.nodes.iter().any(|node| node.phase == Phase::Awaited);
            tokio::select! {
                biased;
                event = self.hub.next() => self.handle(event),
                ended = allocation.ended() => self.relaunch(&mut allocation, ended)?,
                () = tokio::time::sleep_until(gathered.unwrap_or(deadline)), if gathered.is_some() => {}
                () = tokio::time::sleep_until(deadline), if is_any_awaited => {
                    let reason = format!("its agent has not called within {} s", patience.as_secs());
                    self.in_phase(Phase::Awaited).into_iter().for_each(|node| self.fail(node, &reason));
                }
            }
            if self.hub.is_quiet() {
                self.give_orders();
            }
        }
        for line in self.nodes.iter().filter_map(|node| node.line) {
            self.hub.send(line, &Down::Leave);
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
                (Phase::Awaited, _) => allocation.launch(self.hub.ticket(), vec![node])?,
                _ => {}
            }
        }
        Ok(())
    }

    fn send(&self, node: usize, message: &Down) {
        self.nodes[node].line.into_iter().for_each(|line| self.hub.send(line, message));
    }

    /// One that has everything in place is only lost to its peers.
    fn fail(&mut self, index: usize, reason: &str) {
        self.send(index, &Down::Leave);
        let node = &mut self.nodes[index];
        node.line.take().into_iter().for_each(|line| self.hub.close(line));
        self.board.nodes[index].is_present = false;
        if node.phase != Phase::Finished {
            (node.phase, node.report.error) = (Phase::Failed, Some(printable(reason)));
        }
    }

    fn handle(&mut self, event: HubEvent<Up>) {
        self.skip_failures();
        let (HubEvent::Said(line, _) | HubEvent::Gone(line, _)) = event;
        match (self.by_line.get(&line).copied(), event) {
            (None, HubEvent::Said(_, Up::Hello { node })) => self.greet(line, &node),
            (None, _) => self.hub.close(line),
            (Some(node), HubEvent::Gone(_, error)) => {
                self.fail(node, &format!("its agent is lost: {error}"))
            }
            (Some(node), HubEvent::Said(_, message)) => self.hear(node, message),
        }
        for (node, reason) in std::mem::take(&mut self.blame.dropped) {
            let report = &mut self.nodes[node].report;
            (self.warn)(&format!("{} is not asked any more: {}", report.name, printable(&reason)));
            report.dropped = Some(reason);
        }
    }

    fn greet(&mut self, line: usize, name: &str) {
        let is_it = |node: &Node| node.report.name == name && node.phase == Phase::Awaited;
        let Some(node) = self.nodes.iter().position(is_it) else {
            self.hub.send(line, &Down::Leave);
            return self.hub.close(line);
        };
        (self.nodes[node].phase, self.nodes[node].line) = (Phase::TakingStock, Some(line));
        self.by_line.insert(line, node);
        self.hub.send_encoded(line, self.greeting.clone());
    }

    fn hear(&mut self, node: usize, message: Up) {
        match message {
            Up::Ready { address, cached } => self.admit(node, address, &cached),
            Up::Received { parcel, bytes, digests } => {
                self.nodes[node].report.received_bytes += bytes;
                let is_right = digests.iter().all(|(file, digest)| {
                    self.skipped.contains_key(file) || self.gateway.digest(*file) == Some(*digest)
                });
                self.send(node, &Down::Verdict { parcel, is_right });
                if is_right {
                    self.blame.received(&mut self.board, parcel, node);
                } else if !self.blame.received_wrong(&mut self.board, parcel, node) {
                    let file = &self.manifest.files[self.manifest.parcels[parcel].files[0]];
                    self.fail(
                        node,
                        &format!("{} keeps arriving with wrong bytes", printable(&file.path)),
                    );
                }
            }
            Up::Stumbled { parcel, bytes, reason } => {
                self.nodes[node].report.received_bytes += bytes;
                if !self.blame.stumbled(&mut self.board, parcel, node, bytes, &reason) {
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
        for (parcel, row) in self.manifest.parcels.iter().zip(&mut self.board.parcels) {
            if parcel.files.iter().all(|file| is_held[*file]) {
                row.stock[node] = Stock::Held;
            }
        }
        self.send(node, &Down::Begin { refused });
        self.skipped.keys().for_each(|file| self.send(node, &Down::Skip(*file)));
        (self.nodes[node].phase, self.nodes[node].address) = (Phase::Working, Some(address));
        self.board.nodes[node].is_present = true;
        self.first_ready.get_or_insert_with(Instant::now);
    }

    fn skip_failures(&mut self) {
        for (file, reason) in self.gateway.take_failures() {
            self.skipped.insert(file, reason);
            let parcel =
                self.manifest.parcels.iter().position(|parcel| parcel.files.contains(&file));
            parcel.into_iter().for_each(|parcel| self.blame.excuse(&self.board, parcel));
            let present = (0..self.nodes.len()).filter(|node| self.board.nodes[*node].is_present);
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
            self.has_begun.then(|| plan(&self.board, fastrand::u64(..))).into_iter().flatten()
        {
            let from = match order.from {
                Holder::Node(node) => self.nodes[node].address,
                Holder::Origin => None,
            };
            let from = from.unwrap_or(self.origin.address);
            self.send(order.to, &Down::Fetch { parcel: order.parcel, from });
            self.blame.begin(&mut self.board, order);
        }
    }
}

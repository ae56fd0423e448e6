//! Shares the work of one engine among several nodes.
//!
//! The coordinator walks, decides, locks and publishes, just as it does alone. Only the moving of bytes
//! goes to its workers, in tasks of four kinds (see `message`), each to the node that has least to do.
//! A lost worker's tasks go to the others, and with none left the coordinator does the rest itself.
//! Carrying the messages is the caller's part.

pub(crate) mod message;
pub(crate) mod ranges;
mod worker;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use restage_base::lock;
use tokio::sync::Notify;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use self::message::{Answer, Done, Down, Note, Order, Part, Task, Up, Upload};
use super::batch::draft::Written;
use super::batch::row::Spot;
use super::file_copy::Outcome;
use super::host::Host;
use super::upload::stream::Fault;
use super::walk::Item;
use crate::error::{Class, Error, Result};
use crate::progress::event::{Event, Observer};
use crate::progress::meter::FileMeter;
use crate::protocol::Version;
use crate::{Engine, Throttle};

/// A node takes tasks for as long as it has less than this many bytes to move.
const ROOM: u64 = 8 << 20;
/// A task counts as this many bytes at least, which limits their number.
const LIGHTEST: u64 = 32 << 10;

/// The nodes that move a coordinator's bytes.
pub struct Workers {
    state: Mutex<State>,
    /// Tasks wait here in the order of their coming.
    queue: tokio::sync::Mutex<()>,
    has_changed: Notify,
    orders: UnboundedSender<(usize, Order)>,
    throttle: Arc<Throttle>,
}

#[derive(Default)]
struct State {
    nodes: BTreeMap<usize, Node>,
    /// Each task that is under way has its node, and a way to its caller.
    tasks: HashMap<u64, (usize, UnboundedSender<Up>)>,
    serial: u64,
    /// These are yet to be reported.
    warnings: Vec<Error>,
    losses: usize,
}

struct Node {
    name: String,
    load: u64,
    has_declined: bool,
}

/// Why a task has no result.
pub(crate) enum Undone {
    /// Its worker has gone, perhaps in the middle of it.
    Lost,
    /// The coordinator has to do it.
    Alone,
}

/// A task's place on a node. Dropping it cancels the task.
struct Running<'a> {
    workers: &'a Workers,
    id: u64,
    weight: u64,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let mut state = lock(&self.workers.state);
        if let Some((line, _)) = state.tasks.remove(&self.id) {
            state.nodes.entry(line).and_modify(|node| node.load -= self.weight);
            self.workers.send(line, Down::Cancel(self.id));
        }
        self.workers.has_changed.notify_one();
    }
}

impl Engine {
    /// Makes it share its work with the workers that join from now on. Gives their orders, each with the
    /// number of a worker's connection.
    #[doc(hidden)]
    pub fn coordinate(&self) -> (Arc<Workers>, UnboundedReceiver<(usize, Order)>) {
        let ((orders, outgoing), throttle) = (unbounded_channel(), self.throttle.clone());
        let (state, queue, has_changed) = Default::default();
        let workers = Arc::new(Workers { state, queue, has_changed, orders, throttle });
        *lock(&self.workers) = Some(workers.clone());
        (workers, outgoing)
    }

    /// Tells how many nodes move its bytes now.
    #[doc(hidden)]
    pub fn node_count(&self) -> usize {
        self.workers().map_or(1, |workers| workers.count())
    }

    pub(crate) fn workers(&self) -> Option<Arc<Workers>> {
        lock(&self.workers).clone().filter(|workers| !lock(&workers.state).nodes.is_empty())
    }

    /// Gives the workers, if several of them can read one `version` of a file on `host`.
    pub(crate) fn workers_for(&self, host: &Host, version: &Version) -> Option<Arc<Workers>> {
        let capabilities = host.endpoint.capabilities();
        let is_divisible = version.size > Some(0) && version.strong_validator().is_some();
        self.workers()
            .filter(|_| is_divisible && !capabilities.is_opaque && !capabilities.reads_into_files)
    }

    /// Tells how many workers have been lost so far, and reports what has not been said of them.
    pub(crate) fn report_workers(&self, observer: Observer<'_>) -> usize {
        let Some(workers) = lock(&self.workers).clone() else { return 0 };
        workers.report(observer);
        lock(&workers.state).losses
    }
}

impl Workers {
    /// Adds the worker on the node `name`, which has the connection `line`.
    pub fn join(&self, line: usize, name: String) {
        lock(&self.state).nodes.insert(line, Node { name, load: 0, has_declined: false });
        self.has_changed.notify_one();
    }

    /// Takes what a worker has said.
    pub fn hear(self: &Arc<Self>, line: usize, Answer(message): Answer) {
        match &message {
            Up::Note(id, _) | Up::Done(id, _) => {
                if let Some((_, caller)) = lock(&self.state).tasks.get(id) {
                    let _ = caller.send(message);
                }
            }
            &Up::Ask(bytes) => {
                let workers = self.clone();
                tokio::spawn(async move {
                    workers.throttle.acquire(bytes).await;
                    workers.send(line, Down::Grant);
                });
            }
        }
    }

    /// Gives a worker's tasks to the others, as it has gone for this `reason`.
    pub fn lose(&self, line: usize, reason: &str) {
        let mut state = lock(&self.state);
        state.tasks.retain(|_, (node, _)| *node != line);
        if let Some(Node { name, .. }) = state.nodes.remove(&line) {
            state.losses += 1;
            drop(state);
            self.warn(&name, reason);
        }
        self.has_changed.notify_one();
    }

    /// Has the next transfer say that the node `name` takes no part, for this `reason`.
    pub fn warn(&self, name: &str, reason: &str) {
        let warning = Error::new(
            Class::Unreachable,
            format!("the worker on {name}"),
            format!("{reason}; the others do its share"),
        );
        lock(&self.state).warnings.push(warning);
    }

    /// Warns once for each node.
    fn note_decline(&self, line: usize) {
        let state = &mut *lock(&self.state);
        if let Some(node) = state.nodes.get_mut(&line).filter(|node| !node.has_declined) {
            node.has_declined = true;
            let reason =
                "it does not see all files as the job's first node does, which copies those itself";
            state.warnings.push(Error::new(
                Class::Unusable,
                format!("the worker on {}", node.name),
                reason,
            ));
        }
    }

    pub(crate) fn count(&self) -> usize {
        lock(&self.state).nodes.len().max(1)
    }

    fn send(&self, line: usize, message: Down) {
        // With nobody to carry it, the worker is lost anyway.
        let _ = self.orders.send((line, Order(message)));
    }

    fn report(&self, observer: Observer<'_>) {
        let warnings = std::mem::take(&mut lock(&self.state).warnings);
        warnings.iter().for_each(|warning| observer(Event::Warning(warning)));
    }

    /// Waits for a node with room, and gives it `task`.
    async fn start(
        &self,
        task: Task,
        bytes: u64,
    ) -> Option<(Running<'_>, usize, UnboundedReceiver<Up>)> {
        let _turn = self.queue.lock().await;
        // A node has a second large task at hand when it finishes one.
        let weight = bytes.clamp(LIGHTEST, ROOM / 2);
        loop {
            {
                let state = &mut *lock(&self.state);
                let (&line, node) = state.nodes.iter_mut().min_by_key(|(_, node)| node.load)?;
                if node.load < ROOM {
                    let (id, (caller, answers)) = (state.serial, unbounded_channel());
                    (node.load, state.serial) = (node.load + weight, id + 1);
                    state.tasks.insert(id, (line, caller));
                    self.send(line, Down::Start(id, Box::new(task)));
                    return Some((Running { workers: self, id, weight }, line, answers));
                }
            }
            self.has_changed.notified().await;
        }
    }

    async fn run_once(
        &self,
        task: Task,
        bytes: u64,
        observer: Observer<'_>,
        meter: Option<&FileMeter>,
    ) -> Result<Done, Undone> {
        let (_running, line, mut answers) = self.start(task, bytes).await.ok_or(Undone::Alone)?;
        while let Some(answer) = answers.recv().await {
            match answer {
                Up::Done(_, Done::Declined) => {
                    self.note_decline(line);
                    self.report(observer);
                    return Err(Undone::Alone);
                }
                Up::Done(_, done) => return Ok(done),
                Up::Note(_, Note::Retrying(error)) => observer(Event::Retrying(&error)),
                Up::Note(_, Note::Warning(error)) => observer(Event::Warning(&error)),
                Up::Note(_, Note::Progress { done, moved }) => {
                    if let Some(meter) = meter {
                        meter.advance(moved);
                        meter.set(done, bytes);
                    }
                }
                Up::Ask(_) => {}
            }
        }
        self.report(observer);
        Err(Undone::Lost)
    }

    /// Gives `None` if the coordinator has to do it.
    async fn run(
        &self,
        task: Task,
        bytes: u64,
        observer: Observer<'_>,
        meter: Option<&FileMeter>,
    ) -> Option<Done> {
        loop {
            match self.run_once(task.clone(), bytes, observer, meter).await {
                Ok(done) => return Some(done),
                Err(Undone::Lost) => {}
                Err(Undone::Alone) => return None,
            }
        }
    }

    /// Gives the bytes that were read, and each file's draft.
    pub(crate) async fn write_row(
        &self,
        spot: Spot,
        files: Vec<Item>,
        observer: Observer<'_>,
    ) -> Result<(u64, Vec<Result<Option<Written>>>), Undone> {
        let bytes =
            files.iter().map(|item| item.entry.version.size.unwrap_or(0).max(LIGHTEST / 2)).sum();
        match self.run_once(Task::Row(spot, files), bytes, observer, None).await? {
            Done::Row(moved, drafts) => Ok((moved, drafts)),
            _ => Err(Undone::Alone),
        }
    }

    pub(crate) async fn upload(
        &self,
        upload: Upload,
        observer: Observer<'_>,
        meter: &FileMeter,
    ) -> Option<Result<Outcome>> {
        let bytes = upload.entry.version.size.unwrap_or(0);
        let Done::Upload(sent) =
            self.run(Task::Upload(upload), bytes, observer, Some(meter)).await?
        else {
            return None;
        };
        Some(
            sent.map(
                |is_sent| if is_sent { Outcome::Copied(None) } else { Outcome::Unchanged(None) },
            ),
        )
    }

    /// Gives the part's receipt, or `None` if the coordinator has to send it.
    pub(crate) async fn put_part(
        &self,
        part: Part,
        observer: Observer<'_>,
    ) -> Result<Option<String>, Fault> {
        let bytes = part.range.length;
        match self.run(Task::Part(part), bytes, observer, None).await {
            Some(Done::Part(receipt)) => receipt.map(Some),
            _ => Ok(None),
        }
    }
}

//! Keeps a pool's index in step with what its workers say, and with their coming and going.

use std::time::Instant;

use restage_nodes::ControlEvent;

use super::dispatch::Waiting;
use super::message::{Down, Up};
use super::{Member, Pool};
use crate::task::manifest::has_item;
use crate::task::spec::{Outcome, Report};

/// What the coordinator has to act on.
pub(crate) enum News {
    /// A task has ended. It comes with whether it has run for nearly as long as its worker.
    Ended(Report, bool),
    /// No copy is left on a worker or on scratch.
    Lost(usize),
    Gone(Departure),
}

/// The end of a worker.
pub(crate) struct Departure {
    pub worker: u64,
    /// There is none if it was dismissed.
    pub reason: Option<String>,
    /// It had the last copies of these items.
    pub lost: Vec<usize>,
    /// It was running these tasks. Each comes with whether it has run for nearly as long as the worker.
    pub tasks: Vec<(u64, bool)>,
}

impl Member {
    /// Whether a task that began at `start` has had nine tenths of this worker's time so far.
    fn is_long(&self, start: Option<Instant>) -> bool {
        start
            .zip(self.joined)
            .is_some_and(|(start, joined)| start.elapsed() * 10 >= joined.elapsed() * 9)
    }
}

impl Pool<'_> {
    /// Safe to cancel.
    pub(crate) async fn next(&mut self) -> Vec<News> {
        let event = self.control.next().await;
        let (ControlEvent::Said(line, _) | ControlEvent::Gone(line, _)) = event;
        match (self.by_line.get(&line).copied(), event) {
            (Some(worker), ControlEvent::Gone(_, error)) => {
                self.part_with(worker, error.to_string())
            }
            (Some(worker), ControlEvent::Said(_, message)) => self.hear(worker, message),
            (
                None,
                ControlEvent::Said(
                    _,
                    Up::Hello { worker, address, slots, items, running, reports },
                ),
            ) if self.awaited.remove(&worker) => {
                let joined = (running.is_empty() && items.is_empty() && reports.is_empty())
                    .then(Instant::now);
                let unknown =
                    |serial| (serial, (Waiting { task: 0, inputs: Vec::new(), output: 0 }, None));
                let running = running.into_iter().map(unknown).collect();
                self.slots = slots.max(1);
                let member = Member {
                    line,
                    address,
                    slots: self.slots,
                    running,
                    idle_since: Instant::now(),
                    joined,
                    is_leaving: false,
                };
                self.members.insert(worker, member);
                self.by_line.insert(line, worker);
                self.index.caches.entry(worker).or_default();
                self.send(worker, &Down::Welcome(self.folders.clone()));
                for (item, label) in
                    items.into_iter().filter(|(item, _)| *item < self.workflow.items.len())
                {
                    self.labels.insert(item, label);
                    self.index.add(worker, item, label.bytes).is_confirmed = true;
                }
                reports.into_iter().map(|report| News::Ended(report, false)).collect()
            }
            (None, _) => {
                self.control.send(line, &Down::Leave);
                self.control.close(line);
                Vec::new()
            }
        }
    }

    fn hear(&mut self, worker: u64, message: Up) -> Vec<News> {
        match message {
            Up::Ended(report, held) => {
                let member = self.members.get_mut(&worker).expect("a line belongs to a member");
                let Some((waiting, start)) = member.running.remove(&report.serial) else {
                    return Vec::new();
                };
                member.idle_since = Instant::now();
                let is_long = member.is_long(start);
                self.index.give_back(worker, &waiting.inputs, waiting.output);
                waiting
                    .inputs
                    .iter()
                    .for_each(|(item, _)| self.confirm(worker, *item, held.contains(item)));
                if let Outcome::Done(success) = &report.outcome {
                    for made in
                        success.made.iter().filter(|made| self.workflow.is_mounted(made.item))
                    {
                        self.index.add(worker, made.item, made.label.bytes).is_confirmed = true;
                    }
                }
                vec![News::Ended(report, is_long)]
            }
            Up::Saved(item) => {
                self.saving.remove(&item);
                self.on_scratch.extend(
                    has_item(&self.folders.item(&self.workflow.item_name(item))).then_some(item),
                );
                self.is_lost(item).then_some(News::Lost(item)).into_iter().collect()
            }
            Up::Taken(item, has_come) => {
                self.confirm(worker, item, has_come);
                self.send_deferred(|awaited| awaited == (worker, item));
                Vec::new()
            }
            Up::Hello { .. } => Vec::new(),
        }
    }

    fn confirm(&mut self, worker: u64, item: usize, is_there: bool) {
        match self.index.caches.get_mut(&worker).and_then(|cache| cache.items.get_mut(&item)) {
            Some(entry) if is_there => entry.is_confirmed = true,
            Some(entry) if entry.pins > 0 => entry.is_confirmed = false,
            Some(_) => self.index.remove(worker, item),
            // It was removed while it was on its way.
            None if is_there => self.send(worker, &Down::Evict(vec![(item, false)])),
            None => {}
        }
    }

    /// Tells a worker that its report is in the journal. False if it is gone.
    pub(crate) fn acknowledge(&self, worker: u64, serial: u64) -> bool {
        self.send(worker, &Down::Noted(serial));
        self.members.contains_key(&worker)
    }

    /// Sends away a worker that still answers, although the scheduler has ended its job.
    pub(crate) fn expel(&mut self, worker: u64) -> Vec<News> {
        self.send(worker, &Down::Leave);
        if let Some(member) = self.members.get(&worker) {
            self.control.close(member.line);
        }
        self.part_with(worker, "the scheduler has ended its job".into())
    }

    fn part_with(&mut self, worker: u64, reason: String) -> Vec<News> {
        let Some(member) = self.members.remove(&worker) else { return Vec::new() };
        self.by_line.remove(&member.line);
        self.send_deferred(|(awaited, _)| awaited == worker);
        let mut items = self.index.remove_worker(worker);
        items.extend(self.saving.extract_if(|_, saver| *saver == worker).map(|pair| pair.0));
        items.retain(|item| self.is_lost(*item));
        let tasks = member
            .running
            .iter()
            .map(|(serial, (_, start))| (*serial, member.is_long(*start)))
            .collect();
        let reason = (!member.is_leaving).then_some(reason);
        vec![News::Gone(Departure { worker, reason, lost: items, tasks })]
    }
}

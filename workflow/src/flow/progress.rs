//! Which tasks are ready, and which items take room.

use std::collections::BTreeSet;

use crate::graph::{Mount, Workflow};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Pending,
    Admitted,
    Done,
    Failed,
}

/// Which ready task is first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Preference {
    LeastNeed,
    /// One pipeline runs after the other.
    Depth,
}

/// A reservation is room for one item. Each item has its own, and a spare one for when its maker
/// runs again for the sake of another volume.
#[derive(Clone)]
pub(super) struct Progress<'a> {
    pub workflow: &'a Workflow,
    pub stages: Vec<Stage>,
    /// Each task has been done at least once or not, which is all that its children wait for.
    pub was_done: Vec<bool>,
    pub is_present: Vec<bool>,
    /// Each reservation is held or not.
    pub is_held: Vec<bool>,
    /// This tells for each item whether its maker's next run writes into the spare reservation.
    pub goes_spare: Vec<bool>,
    /// This counts for each item its users that are not done.
    demand: Vec<u32>,
    /// This counts for each task the parents and items that it waits for.
    blockers: Vec<u32>,
    /// This holds for each task the room that it would have to be given.
    pub needs: Vec<u64>,
    /// Need, rank and task.
    pub ready: BTreeSet<(u64, usize, usize)>,
    ranks: Vec<usize>,
    preference: Preference,
    pub used: u64,
    /// These reservations were given up since this was last emptied.
    pub freed: Vec<usize>,
}

impl<'a> Progress<'a> {
    /// It is of use once it has been [recounted](Self::recount).
    pub(super) fn new(workflow: &'a Workflow) -> Self {
        let (tasks, items) = (workflow.tasks.len(), workflow.items.len());
        let mut ranks = vec![0; tasks];
        workflow.order.iter().enumerate().for_each(|(rank, task)| ranks[*task] = rank);
        Self {
            workflow,
            stages: vec![Stage::Pending; tasks],
            was_done: vec![false; tasks],
            is_present: vec![false; items],
            is_held: vec![false; 2 * items],
            goes_spare: vec![false; items],
            demand: vec![0; items],
            blockers: vec![0; tasks],
            needs: vec![0; tasks],
            ready: BTreeSet::new(),
            ranks,
            preference: Preference::LeastNeed,
            used: 0,
            freed: Vec::new(),
        }
    }

    pub(super) fn size(&self, reservation: usize) -> u64 {
        self.workflow.size(reservation % self.is_present.len())
    }

    pub(super) fn reservation(&self, output: usize) -> usize {
        output + if self.goes_spare[output] { self.is_present.len() } else { 0 }
    }

    /// Gives the reservations that a task needs besides those of its scratch inputs, held or not.
    pub(super) fn reservations(&self, task: usize) -> impl Iterator<Item = usize> {
        let reservation = |mount: &Mount| match (mount.input, mount.output) {
            (Some(item), _) => self.workflow.is_source(item).then_some(item),
            (None, output) => output.map(|output| self.reservation(output)),
        };
        self.workflow.tasks[task].mounts.iter().filter_map(reservation)
    }

    pub(super) fn is_wanted(&self, item: usize) -> bool {
        self.demand[item] > 0
    }

    /// Works everything out anew from the stages and from what is present. A task that is done runs
    /// again if a pending one needs what it made, unless `restore` can bring that back.
    pub(super) fn recount(&mut self, mut restore: impl FnMut(usize) -> bool) {
        let workflow = self.workflow;
        self.demand.fill(0);
        for &task in workflow.order.iter().rev() {
            let stage = self.stages[task];
            for item in workflow.tasks[task].inputs().filter(|_| stage != Stage::Done) {
                self.demand[item] += 1;
                if let (Some(maker), Stage::Pending, false) =
                    (workflow.items[item].maker, stage, self.is_present[item])
                    && self.stages[maker] == Stage::Done
                {
                    self.is_present[item] = restore(item);
                    self.stages[maker] =
                        if self.is_present[item] { Stage::Done } else { Stage::Pending };
                }
            }
        }
        let count = self.is_present.len();
        for item in 0..count {
            if self.is_present[item] && !self.is_wanted(item) {
                self.is_present[item] = false;
                self.freed.push(item);
            }
            if workflow.items[item].maker.is_some_and(|maker| self.stages[maker] == Stage::Pending)
            {
                self.goes_spare[item] = self.is_present[item];
            }
            // A source that is on its way has its room already.
            let is_coming = workflow.is_source(item) && self.is_held[item] && self.is_wanted(item);
            (self.is_held[item], self.is_held[count + item]) =
                (self.is_present[item] || is_coming, false);
        }
        for task in (0..self.stages.len()).filter(|task| self.stages[*task] == Stage::Admitted) {
            for reservation in
                workflow.tasks[task].inputs().chain(self.reservations(task)).collect::<Vec<_>>()
            {
                self.is_held[reservation] = true;
            }
        }
        let held = (0..2 * count).filter(|reservation| self.is_held[*reservation]);
        self.used = held.fold(0, |sum, reservation| sum.saturating_add(self.size(reservation)));
        self.count_blockers();
    }

    fn count_blockers(&mut self) {
        let workflow = self.workflow;
        for (index, task) in workflow.tasks.iter().enumerate() {
            let is_missing = |item: &usize| !self.is_present[*item] && !workflow.is_source(*item);
            self.blockers[index] = task.inputs().filter(is_missing).count() as u32;
            let unheld = self.reservations(index).filter(|reservation| {
                !self.is_held[*reservation] || !self.is_source_reservation(*reservation)
            });
            self.needs[index] =
                unheld.fold(0, |sum, reservation| sum.saturating_add(self.size(reservation)));
        }
        for (_, task) in
            workflow.tasks.iter().enumerate().filter(|(index, _)| !self.was_done[*index])
        {
            task.children.iter().for_each(|child| self.blockers[*child] += 1);
        }
        self.prefer(self.preference);
    }

    pub(super) fn is_source_reservation(&self, reservation: usize) -> bool {
        reservation < self.is_present.len() && self.workflow.is_source(reservation)
    }

    pub(super) fn prefer(&mut self, preference: Preference) {
        self.preference = preference;
        self.ready.clear();
        (0..self.stages.len()).for_each(|task| self.wake(task));
    }

    fn key(&self, task: usize) -> (u64, usize, usize) {
        (
            if self.preference == Preference::Depth { 0 } else { self.needs[task] },
            self.ranks[task],
            task,
        )
    }

    pub(super) fn is_ready(&self, task: usize) -> bool {
        self.ready.contains(&self.key(task))
    }

    /// A writer also waits for the readers of what it will replace.
    fn wake(&mut self, task: usize) {
        let is_last =
            |mount: &Mount| !mount.writes || mount.input.is_none_or(|base| self.demand[base] == 1);
        if self.stages[task] == Stage::Pending
            && self.blockers[task] == 0
            && self.workflow.tasks[task].mounts.iter().all(is_last)
        {
            self.ready.insert(self.key(task));
        }
    }

    fn set_held(&mut self, reservation: usize, is_held: bool) {
        if std::mem::replace(&mut self.is_held[reservation], is_held) == is_held {
            return;
        }
        let size = self.size(reservation);
        let change = |sum: u64, adds: bool| {
            if adds { sum.saturating_add(size) } else { sum.saturating_sub(size) }
        };
        self.used = change(self.used, is_held);
        if self.is_source_reservation(reservation) {
            for &user in &self.workflow.items[reservation].users {
                let was_ready = self.ready.remove(&self.key(user));
                self.needs[user] = change(self.needs[user], !is_held);
                self.ready.extend(was_ready.then(|| self.key(user)));
            }
        }
    }

    pub(super) fn free(&mut self, reservation: usize) {
        self.set_held(reservation, false);
        self.is_present.get_mut(reservation).into_iter().for_each(|is_present| *is_present = false);
        self.freed.push(reservation);
    }

    pub(super) fn admit(&mut self, task: usize) {
        self.ready.remove(&self.key(task));
        self.stages[task] = Stage::Admitted;
        for reservation in self.reservations(task).collect::<Vec<_>>() {
            self.set_held(reservation, true);
        }
    }

    /// What it was to read stays, for a later run.
    pub(super) fn fail(&mut self, task: usize) {
        self.stages[task] = Stage::Failed;
        for reservation in self
            .reservations(task)
            .filter(|reservation| !self.is_source_reservation(*reservation))
            .collect::<Vec<_>>()
        {
            self.set_held(reservation, false);
        }
    }

    /// What a task has written over is not among the freed: its room has passed on.
    pub(super) fn finish(&mut self, index: usize) {
        let (workflow, task) = (self.workflow, &self.workflow.tasks[index]);
        self.stages[index] = Stage::Done;
        let mut unblocked: Vec<usize> = Vec::new();
        if !std::mem::replace(&mut self.was_done[index], true) {
            unblocked.extend(&task.children);
        }
        for mount in &task.mounts {
            if let Some(item) = mount.input {
                self.demand[item] -= 1;
                match self.demand[item] {
                    _ if mount.writes => {
                        self.set_held(item, false);
                        self.is_present[item] = false;
                    }
                    0 => self.free(item),
                    1 => workflow.items[item].heir.into_iter().for_each(|heir| self.wake(heir)),
                    _ => {}
                }
            }
            if let Some(item) = mount.output {
                let reservation = self.reservation(item);
                self.set_held(reservation, true);
                if reservation != item || !self.is_wanted(item) {
                    self.free(reservation);
                } else if !std::mem::replace(&mut self.is_present[item], true) {
                    unblocked.extend(&workflow.items[item].users);
                }
            }
        }
        for task in unblocked {
            self.blockers[task] = self.blockers[task].saturating_sub(1);
            self.wake(task);
        }
    }
}

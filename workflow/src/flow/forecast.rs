//! One order in which the remaining tasks could run, one at a time, and the room in use at each
//! step. A task may start out of turn as long as that order still fits afterwards. Then the first
//! in it can always start once the others have ended, and no deadlock can come about.

use std::ops::Range;

use super::progress::{Preference, Progress, Stage};

/// Takes a step that has been taken out of the reckoning.
const PAST: i128 = -(1 << 100);

/// Adds to a range and finds the maximum, both in logarithmic time.
struct Levels {
    /// A binary tree. Each node has what was added to all of its range, and its range's maximum.
    nodes: Vec<(i128, i128)>,
}

impl Levels {
    fn new(count: usize) -> Self {
        let mut levels = Self { nodes: vec![(0, 0); 2 * count.next_power_of_two()] };
        levels.add(count..usize::MAX, PAST);
        levels
    }

    fn add(&mut self, range: Range<usize>, amount: i128) {
        self.add_below(1, 0..self.nodes.len() / 2, &range, amount);
    }

    fn add_below(&mut self, node: usize, own: Range<usize>, range: &Range<usize>, amount: i128) {
        if range.start <= own.start && own.end <= range.end {
            self.nodes[node] = (self.nodes[node].0 + amount, self.nodes[node].1 + amount);
        } else if range.start < own.end && own.start < range.end {
            let middle = own.start.midpoint(own.end);
            self.add_below(2 * node, own.start..middle, range, amount);
            self.add_below(2 * node + 1, middle..own.end, range, amount);
            self.nodes[node].1 =
                self.nodes[node].0 + self.nodes[2 * node].1.max(self.nodes[2 * node + 1].1);
        }
    }

    /// Gives the place of the largest value, and that value.
    fn maximum(&self) -> (usize, u64) {
        let mut node = 1;
        while node < self.nodes.len() / 2 {
            node = 2 * node + usize::from(self.nodes[2 * node + 1].1 > self.nodes[2 * node].1);
        }
        (node - self.nodes.len() / 2, self.nodes[1].1.clamp(0, u64::MAX.into()) as u64)
    }
}

pub(super) struct Forecast {
    order: Vec<usize>,
    /// This holds the step of each task.
    steps: Vec<usize>,
    next: usize,
    levels: Levels,
    /// This holds for each reservation the steps during which it is held.
    spans: Vec<Range<usize>>,
    /// A source takes room only while it is used, and may have to be fetched again.
    pub refetches: bool,
}

impl Forecast {
    /// Gives one that has no steps, and lets any task start.
    pub(super) fn needless() -> Self {
        let levels = Levels::new(0);
        Self {
            order: Vec::new(),
            steps: Vec::new(),
            next: 0,
            levels,
            spans: Vec::new(),
            refetches: false,
        }
    }

    /// Gives the first that fits. Finding the best order is NP-hard, so only the two that suit
    /// shared input and long pipelines are tried. `Err` has the one that comes closest.
    pub(super) fn find(progress: &Progress<'_>, budget: u64) -> Result<Self, Box<Self>> {
        let mut closest: Option<Self> = None;
        for refetches in [false, true] {
            for preference in [Preference::LeastNeed, Preference::Depth] {
                let forecast = Self::new(progress.clone(), preference, refetches);
                if forecast.peak().1 <= budget {
                    return Ok(forecast);
                }
                closest =
                    closest.into_iter().chain([forecast]).min_by_key(|forecast| forecast.peak().1);
            }
        }
        Err(closest.expect("four were tried").into())
    }

    fn new(mut progress: Progress<'_>, preference: Preference, refetches: bool) -> Self {
        let (workflow, mut order) = (progress.workflow, Vec::new());
        for &task in &workflow.order {
            if progress.stages[task] == Stage::Admitted {
                progress.finish(task);
            }
        }
        progress.prefer(preference);
        let span = |is_held: &bool| Range { start: if *is_held { 0 } else { usize::MAX }, end: 0 };
        let mut spans: Vec<_> = progress.is_held.iter().map(span).collect();
        let mut steps = vec![usize::MAX; workflow.tasks.len()];
        while let Some(&(_, _, task)) = progress.ready.first() {
            let step = order.len();
            for mount in &workflow.tasks[task].mounts {
                let output = mount.output.map(|item| (progress.reservation(item), step + 1));
                for (reservation, end) in mount
                    .input
                    .map(|item| (item, step + usize::from(!mount.writes)))
                    .into_iter()
                    .chain(output)
                {
                    spans[reservation] = spans[reservation].start.min(step)..end;
                }
            }
            steps[task] = step;
            order.push(task);
            progress.admit(task);
            progress.finish(task);
        }
        let mut levels = Levels::new(order.len());
        for (reservation, span) in spans.iter_mut().enumerate() {
            // What is still held is kept for tasks that have failed.
            span.end = if progress.is_held[reservation] { order.len() } else { span.end };
            let size = progress.size(reservation).into();
            if refetches && progress.is_source_reservation(reservation) {
                *span = 0..0;
                let uses = workflow.items[reservation].users.iter().map(|user| steps[*user]);
                uses.filter(|step| *step < order.len())
                    .for_each(|step| levels.add(step..step + 1, size));
            } else if span.start < span.end {
                levels.add(span.clone(), size);
            } else {
                *span = 0..0;
            }
        }
        Self { order, steps, next: 0, levels, spans, refetches }
    }

    /// Gives the task at which most room is in use, and how much.
    pub(super) fn peak(&self) -> (Option<usize>, u64) {
        let (step, level) = self.levels.maximum();
        (self.order.get(step).copied(), level)
    }

    /// Gives the first task that has not started.
    pub(super) fn head(&mut self, progress: &Progress<'_>) -> Option<usize> {
        while progress.stages[*self.order.get(self.next)?] != Stage::Pending {
            self.next += 1;
        }
        Some(self.order[self.next])
    }

    /// Holds the task's reservations from now on, if the rest of the order then still fits.
    pub(super) fn bring_forward(
        &mut self,
        progress: &Progress<'_>,
        task: usize,
        budget: u64,
    ) -> bool {
        let Some(&step) = self.steps.get(task) else { return true };
        let mut changes = vec![(step..step.saturating_add(1), PAST)];
        changes.extend(progress.reservations(task).map(|reservation| {
            (0..self.spans[reservation].start, progress.size(reservation).into())
        }));
        changes.retain(|(range, _)| !range.is_empty());
        changes.iter().for_each(|(range, amount)| self.levels.add(range.clone(), *amount));
        let fits = self.peak().1 <= budget;
        if fits {
            progress.reservations(task).for_each(|reservation| self.spans[reservation].start = 0);
        } else {
            changes.into_iter().for_each(|(range, amount)| self.levels.add(range, -amount));
        }
        fits
    }

    /// Lets a reservation take over the room of one that was held from now up to its own start.
    pub(super) fn inherit(&mut self, reservation: usize) {
        if let Some(span) = self.spans.get_mut(reservation) {
            span.start = 0;
        }
    }

    pub(super) fn free(&mut self, reservation: usize, size: u64) {
        let span = self.spans.get_mut(reservation).map(std::mem::take).unwrap_or_default();
        if !span.is_empty() {
            self.levels.add(span, -i128::from(size));
        }
    }
}

//! The jobs that may start, by their places in the queue.
//!
//! An overloaded machine has a queue as long as its log, so the search for a job to backfill cannot
//! look at each. Each node of a tree over the places lists the shapes below it that no other beats
//! in both width and time. One of them fits a gap exactly if any job below does.

use super::{Place, Shape};

const FAN: usize = 16;

#[derive(Default)]
pub(super) struct Backlog {
    places: Vec<Option<Shape>>,
    /// The levels go from the parents of the places up to the root.
    levels: Vec<Vec<Vec<Shape>>>,
}

impl Backlog {
    pub(super) fn get(&self, place: Place) -> Option<Shape> {
        *self.places.get(place.0)?
    }

    pub(super) fn insert(&mut self, place: Place, shape: Shape) {
        self.extend_to(place.0);
        self.places[place.0] = Some(shape);
        let mut at = place.0;
        for level in &mut self.levels {
            at /= FAN;
            if !admit(&mut level[at], shape) {
                break;
            }
        }
    }

    pub(super) fn remove(&mut self, place: Place) {
        let Some(shape) = self.places.get_mut(place.0).and_then(Option::take) else { return };
        let mut at = place.0;
        for level in 0..self.levels.len() {
            at /= FAN;
            let Ok(rank) = self.levels[level][at].binary_search(&shape) else { break };
            let mut best = std::mem::take(&mut self.levels[level][at]);
            best.remove(rank);
            // Only what it alone has beaten can take its place.
            let next = best.get(rank).map_or(u32::MAX, |wider| wider.width);
            let is_near = |other: &&Shape| (shape.width..=next).contains(&other.width);
            let offer = |other: &Shape| _ = admit(&mut best, *other);
            match level.checked_sub(1) {
                None => children(&self.places, at).iter().flatten().filter(is_near).for_each(offer),
                Some(below) => children(&self.levels[below], at)
                    .iter()
                    .flatten()
                    .filter(is_near)
                    .for_each(offer),
            }
            self.levels[level][at] = best;
        }
    }

    /// What `fits` accepts, it must also accept narrower and shorter.
    pub(super) fn first(&self, fits: impl Fn(&Shape) -> bool) -> Option<Place> {
        let mut at = 0;
        for level in self.levels.iter().rev() {
            at = at * FAN + children(level, at).iter().position(|best| best.iter().any(&fits))?;
        }
        let offset = children(&self.places, at).iter().position(|job| job.iter().any(&fits))?;
        Some(Place(at * FAN + offset))
    }

    fn extend_to(&mut self, place: usize) {
        if place < self.places.len() {
            return;
        }
        self.places.resize((place + 1).next_multiple_of(FAN), None);
        let (mut count, mut level) = (self.places.len(), 0);
        while count > 1 {
            count = count.div_ceil(FAN);
            if level == self.levels.len() {
                let old_root = self.levels.last().map(|nodes| nodes[0].clone());
                self.levels.push(old_root.into_iter().collect());
            }
            self.levels[level].resize(count, Vec::new());
            level += 1;
        }
    }
}

/// `best` goes from narrow and long to wide and short. False if one of them is as good already.
fn admit(best: &mut Vec<Shape>, shape: Shape) -> bool {
    let rank = best.partition_point(|other| *other <= shape);
    let is_new = rank == 0 || best[rank - 1].limit > shape.limit;
    if is_new {
        best.retain(|other| other.width < shape.width || other.limit < shape.limit);
        best.insert(rank, shape);
    }
    is_new
}

fn children<T>(nodes: &[T], parent: usize) -> &[T] {
    &nodes[parent * FAN..nodes.len().min((parent + 1) * FAN)]
}

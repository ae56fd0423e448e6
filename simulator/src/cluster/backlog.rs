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
    /// From the parents of the places up to the root.
    levels: Vec<Vec<Vec<Shape>>>,
}

impl Backlog {
    pub(super) fn get(&self, place: Place) -> Option<Shape> {
        *self.places.get(place.0)?
    }

    pub(super) fn set(&mut self, place: Place, shape: Option<Shape>) {
        self.extend_to(place.0);
        self.places[place.0] = shape;
        let (mut at, mut best) = (place.0, Vec::<Shape>::new());
        for level in 0..self.levels.len() {
            at /= FAN;
            best.clear();
            match level.checked_sub(1) {
                None => best.extend(children(&self.places, at).iter().flatten()),
                Some(below) => best.extend(children(&self.levels[below], at).iter().flatten()),
            }
            best.sort_unstable();
            best.dedup_by(|wider, narrower| wider.limit >= narrower.limit);
            if self.levels[level][at] == best {
                break;
            }
            self.levels[level][at] = best.clone();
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

fn children<T>(nodes: &[T], parent: usize) -> &[T] {
    &nodes[parent * FAN..nodes.len().min((parent + 1) * FAN)]
}

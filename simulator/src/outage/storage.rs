//! The OSTs, and which of them hold a job's input.

use restage_base::ByteRange;
use restage_lfs_ext::lustre::{Layout, OstIndex, Osts};

use crate::Model;

pub(super) struct Storage<'a> {
    model: &'a Model,
    stripes: u32,
    pub healthy: Osts,
    pub lost: Osts,
}

#[derive(Clone)]
pub(super) struct File {
    pub size: u64,
    first: u32,
    /// They are listed only if they are not simply the first and those after it, as a queue can
    /// hold a million files.
    osts: Option<Box<[OstIndex]>>,
}

impl<'a> Storage<'a> {
    pub(super) fn new(model: &'a Model, stripes: u32) -> Self {
        Self { model, stripes, healthy: (0..model.osts).map(OstIndex).collect(), lost: Osts::new() }
    }

    pub(super) fn set_node(&mut self, node: usize, is_up: bool) {
        let (from, to) = match is_up {
            true => (&mut self.lost, &mut self.healthy),
            false => (&mut self.healthy, &mut self.lost),
        };
        for ost in (node as u32..self.model.osts).step_by(self.model.io_nodes as usize) {
            to.extend(from.take(&OstIndex(ost)));
        }
    }

    /// Places a file on the healthy OSTs from `first` on. With none, it is lost from the start.
    pub(super) fn create(&self, size: u64, first: u32) -> File {
        let mut file = File { size, first, osts: None };
        if self.is_damaged(&file) && !self.healthy.is_empty() {
            let first = OstIndex(first);
            let turn = self.healthy.range(first..).chain(self.healthy.range(..first));
            file.osts = Some(turn.take(self.stripes as usize).copied().collect());
        }
        file
    }

    /// A file counts as damaged even if none of its bytes are lost, as `stat` needs each of its
    /// OSTs.
    pub(super) fn is_damaged(&self, file: &File) -> bool {
        let Some(osts) = &file.osts else {
            let (end, count) = (file.first + self.stripes, self.model.osts);
            let mut within = self.lost.range(OstIndex(file.first)..OstIndex(end));
            return within.next().is_some()
                || self.lost.first().is_some_and(|lowest| lowest.0 + count < end);
        };
        osts.iter().any(|ost| self.lost.contains(ost))
    }

    pub(super) fn is_on(&self, file: &File, node: usize) -> bool {
        let (count, nodes) = (self.model.osts, self.model.io_nodes);
        let Some(osts) = &file.osts else {
            let mut its = (node as u32..count).step_by(nodes as usize);
            return its.any(|ost| (ost + count - file.first) % count < self.stripes);
        };
        osts.iter().any(|ost| ost.0 % nodes == node as u32)
    }

    fn layout(&self, file: &File) -> Layout {
        let in_turn = (file.first..).map(|ost| OstIndex(ost % self.model.osts));
        let in_turn = in_turn.take(self.stripes as usize);
        let osts = file.osts.as_deref().map_or_else(|| in_turn.collect(), Vec::from);
        Layout::striped(osts, self.model.stripe_size)
    }

    /// Every round of stripes loses the same, so one stands for all of a large file's.
    pub(super) fn lost_bytes(&self, file: &File) -> u64 {
        let layout = self.layout(file);
        let round = self.model.stripe_size * layout.components[0].osts().len() as u64;
        let lost = |size| ByteRange::total(&layout.lost_ranges(&self.lost, size));
        file.size / round * lost(round) + lost(file.size % round)
    }

    /// There must be a healthy OST.
    pub(super) fn repair(&self, file: &mut File) {
        let layout = self.layout(file).placed_on(&self.healthy, file.size, file.first as usize);
        file.osts = Some(layout.components[0].osts().into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_takes_its_osts_along_and_new_files_avoid_them() {
        let model = Model { osts: 8, io_nodes: 4, ..Model::default() };
        let mut storage = Storage::new(&model, 3);
        let mut files = [1, 2, 5, 6].map(|first| storage.create((9 << 20) + 7, first));
        storage.set_node(0, false);
        assert_eq!(files.each_ref().map(|f| storage.is_damaged(f)), [false, true, false, true]);
        assert!(files.iter().all(|file| storage.is_on(file, 0) == storage.is_damaged(file)));
        assert_eq!(storage.lost_bytes(&files[3]), 3 << 20);
        storage.repair(&mut files[3]);
        assert!(!storage.is_damaged(&files[3]));
        assert_eq!(*storage.create(1, 7).osts.unwrap(), [7, 1, 2].map(OstIndex));
    }
}

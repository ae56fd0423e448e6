//! The folder into which a batch goes, for as long as it is locked. Only this gives drafts their names,
//! or removes them.

use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use restage_base::IgnoreError;
use restage_lfs_ext::LockFile;
use restage_lfs_ext::internal::rename_new;

use super::hidden::HiddenFolder;
use super::row::Writer;
use super::{Brought, Landed};
use crate::engine::walk::Item;

pub(super) struct Workplace {
    pub writer: Arc<Writer>,
    pub hidden: Option<HiddenFolder>,

    lock_file: LockFile,
}

impl Workplace {
    pub(super) fn new(writer: Writer, hidden: Option<HiddenFolder>, lock_file: LockFile) -> Self {
        Self { writer: Arc::new(writer), hidden, lock_file }
    }

    /// Ends the lock, which a thread that waits for a lost OST would otherwise keep.
    pub(super) fn close(&self) {
        self.lock_file.release();
    }

    pub(super) fn discard(&self, item: &Item) {
        if self.lock_file.confirm().is_ok() {
            fs::remove_file(self.writer.spot.draft_of(item)).ignore_error();
        }
    }

    /// Gives durable drafts their names, or lists them in a hidden folder that has more to come.
    pub(super) fn publish(&self, drafts: Vec<Landed>, is_durable: bool, is_last: bool) -> Brought {
        let (spot, is_usable) = (&self.writer.spot, is_durable && self.lock_file.confirm().is_ok());
        let mut brought = Brought::default();
        for file in drafts {
            let rename =
                || rename_new(&spot.draft_of(&file.item), &spot.folder.join(file.item.name()));
            if is_usable && (self.hidden.is_some() || rename().is_ok()) {
                brought.landed.push(file);
            } else {
                self.discard(&file.item);
                brought.left.push(file.item);
            }
        }
        if let Some(hidden) = self.hidden.as_ref().filter(|_| is_usable && !is_last) {
            hidden.record(brought.landed.iter().map(|file| file.item.name())).ignore_error();
        }
        brought
    }

    /// Publishes the hidden folder with its `files`, and closes. Tells whether the folder is new, unless
    /// it may be missing.
    pub(super) fn publish_folder(&self, files: Vec<Landed>) -> (Option<bool>, Brought) {
        let names: HashSet<_> = files.iter().map(|file| file.item.name()).collect();
        let (is_new, refused) =
            match self.hidden.as_ref().filter(|_| self.lock_file.confirm().is_ok()) {
                Some(hidden) => hidden.publish(&names),
                None => (false, names),
            };
        self.close();
        let refused: HashSet<_> = refused.into_iter().map(PathBuf::from).collect();
        let (left, landed): (Vec<_>, Vec<_>) =
            files.into_iter().partition(|file| refused.contains(file.item.name()));
        let is_there = is_new || !landed.is_empty();
        (
            is_there.then_some(is_new),
            Brought { landed, left: left.into_iter().map(|file| file.item).collect() },
        )
    }
}

//! Uploads to a folder in which nothing may be renamed, such as a drop box. A file there has its final
//! name from its first byte.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use restage_base::{IgnoreError, lock};
use tokio::sync::OnceCell;

use super::Sending;
use super::stream::{Fault, UploadStream};
use crate::Location;
use crate::engine::file_copy::FileCopy;
use crate::engine::host::Host;
use crate::error::{Class, Error, Result};
use crate::progress::event::Event;
use crate::protocol::{EntryKind, Version};

/// What is known of renames in the folders of one host.
#[derive(Default)]
pub(crate) struct Renaming {
    by_folder: Mutex<HashMap<Option<Location>, Arc<OnceCell<bool>>>>,
    is_reported: AtomicBool,
}

impl Host {
    pub(super) async fn may_rename(&self, file: &Location) -> Result<bool> {
        let answer = lock(&self.renaming.by_folder).entry(file.parent()).or_default().clone();
        answer.get_or_try_init(|| self.endpoint.may_rename(file)).await.copied()
    }

    /// Learns from a refused rename to `file`, and tells whether sending it in place may work.
    pub(super) async fn give_up_renaming(&self, file: &Location) -> bool {
        let found = self.once(self.endpoint.stat(file)).await;
        // Writing through a link would change another file.
        let is_link = self.once(self.endpoint.read_link(file)).await.is_ok_and(|to| to.is_some());
        let is_fit = !is_link
            && found
                .map_or_else(|error| !error.is_temporary(), |entry| entry.kind == EntryKind::File);
        if is_fit {
            lock(&self.renaming.by_folder).insert(file.parent(), Arc::new(false.into()));
        }
        is_fit
    }
}

impl FileCopy<'_> {
    pub(super) async fn send_in_place(
        &self,
        Sending { target, to, entry, .. }: &Sending<'_>,
        stream: UploadStream,
    ) -> Result<Version, Fault> {
        if target.endpoint.read_link(to).await.is_ok_and(|link| link.is_some()) {
            target.endpoint.remove(to).await.map_err(Fault::Target)?;
        }
        if !target.renaming.is_reported.swap(true, Relaxed) {
            let reason = "the server allows no rename there, so files are written under their own names and can be seen before they are whole";
            let folder = to.parent().unwrap_or_else(|| (*to).clone());
            (self.observer)(Event::Warning(&Error::new(Class::Unusable, folder, reason)));
        }
        let before = self.meter.moved();
        let written = stream.feed(|body| target.endpoint.write_in_place(to, entry, body)).await;
        // The body is read only once the file is open, and a refusal to open it has left the old one.
        let is_begun = self.meter.moved() > before || matches!(written, Err(Fault::Source(_)));
        if written.is_err() && is_begun {
            let removed = target.endpoint.remove(to).await;
            if removed.as_ref().is_err_and(|error| error.class() != Class::Missing) {
                let reason = "a part of it stays on the server, which does not let it be removed";
                (self.observer)(Event::Warning(&Error::new(Class::Unusable, to, reason)));
            }
            removed.ignore_error();
        }
        written
    }
}

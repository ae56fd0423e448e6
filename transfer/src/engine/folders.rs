//! Makes the folders at a transfer's destination when they are first needed, and syncs them at its end.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use futures::future::LocalBoxFuture;
use futures::{FutureExt, StreamExt};
use restage_base::lock;
use tokio::sync::OnceCell;

use super::batch::Landed;
use super::copy::Copy;
use super::file_copy::Purpose;
use super::walk::Item;
use crate::Location;
use crate::error::{Class, Result};
use crate::progress::event::Arrived;
use crate::protocol::{Entry, EntryKind};

const FOLDERS_AT_ONCE: usize = 32;

/// A folder at the destination.
pub(crate) struct Folder {
    pub location: Location,
    parent: Option<Arc<Folder>>,
    /// This describes the folder that it is a copy of.
    pub entry: Option<Entry>,
    /// These small files have yet to be brought into it.
    pub small: Mutex<Vec<Arc<Item>>>,
    /// A killed copy had begun it, and could not report the files that it has.
    pub is_salvaged: AtomicBool,
    /// The result tells whether the folder is new.
    made: OnceCell<Result<bool>>,
}

impl Folder {
    pub(crate) fn new(
        location: Location,
        parent: Option<&Arc<Self>>,
        entry: Option<Entry>,
    ) -> Arc<Self> {
        let (small, is_salvaged, made) = (Mutex::default(), false.into(), OnceCell::new());
        Arc::new(Self { location, parent: parent.cloned(), entry, small, is_salvaged, made })
    }

    /// Gives its path, which is empty unless it is on this host.
    pub(crate) fn path(&self) -> PathBuf {
        self.location.local_path().unwrap_or_default().components().collect()
    }

    /// Whether it is known that it cannot be made.
    pub(crate) fn has_failed(&self) -> bool {
        matches!(self.made.get(), Some(Err(_)))
    }
}

impl Copy<'_> {
    /// Makes `folder` unless that has been done, and tells whether it is new.
    pub(crate) fn make<'a>(&'a self, folder: &'a Arc<Folder>) -> LocalBoxFuture<'a, Result<bool>> {
        let make = async || {
            let at = &folder.location;
            let (is_new, landed) = match &folder.parent {
                Some(parent) => {
                    self.make(parent).await?;
                    self.create(folder).await?
                }
                // The destination is the user's own choice, so it may be a link.
                None => match (self.create(folder).await, at.parent()) {
                    (Err(error), Some(parent)) if error.class() == Class::Missing => {
                        self.make(&Folder::new(parent, None, None)).await?;
                        self.create(folder).await?
                    }
                    (Err(error), _) if error.class() == Class::Destination => {
                        let found = self.target.stat(at).await.ok();
                        found.filter(|entry| entry.kind == EntryKind::Folder).ok_or(error)?;
                        (false, Vec::new())
                    }
                    (created, _) => created?,
                },
            };
            self.litter.add_folder(at);
            lock(&self.folders).push(folder.clone());
            if is_new || folder.is_salvaged.load(std::sync::atomic::Ordering::Relaxed) {
                self.written(at, at, None);
            }
            if folder.entry.is_some() {
                self.announce(at, Arrived::Folder);
            }
            self.report_landed(&folder.path(), landed);
            Ok(is_new)
        };
        async move { folder.made.get_or_init(make).await.clone() }.boxed_local()
    }

    /// Tells whether the folder is new, and gives the files that came with it.
    async fn create(&self, folder: &Folder) -> Result<(bool, Vec<Landed>)> {
        if let Some(created) = self.create_filled(folder).await {
            return Ok(created);
        }
        let mode = folder.entry.as_ref().and_then(|entry| entry.mode);
        let create = || self.target.endpoint.create_folder(&folder.location, mode);
        Ok((self.target.with_retries(create).await?, Vec::new()))
    }

    /// Makes the names in all folders durable, and gives an output's folders their times.
    pub(crate) async fn finish_folders(&self) {
        let mut folders = std::mem::take(&mut *lock(&self.folders));
        // The name of the highest folder that was made is in its parent.
        let above = folders.first().and_then(|highest| highest.location.parent());
        folders.extend(above.map(|above| Folder::new(above, None, None)));
        let paths = folders.iter().filter_map(|folder| folder.location.local_path());
        if self.purpose == Purpose::Input && self.sync_together(paths.collect()).await {
            return;
        }
        let finish = async |folder: Arc<Folder>| {
            let mtime = folder.entry.as_ref().and_then(|entry| entry.version.mtime);
            let mtime =
                mtime.filter(|_| self.purpose == Purpose::Output && folder.parent.is_some());
            let finish = || self.target.endpoint.finish_folder(&folder.location, mtime);
            if let Err(error) = self.target.with_retries(finish).await {
                self.fail(error);
            }
        };
        futures::stream::iter(folders).for_each_concurrent(FOLDERS_AT_ONCE, finish).await;
    }
}

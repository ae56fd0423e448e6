//! Lets one sync of a file system serve all the drafts that were written before it began.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use restage_base::{blocking, lock};
use restage_lfs_ext::FileStat;
use restage_lfs_ext::internal::FileSystemSync;

/// Fewer files are synced one by one, as a sync of the file system waits for other programs' data too.
pub(crate) const FEWEST_FILES: usize = 32;
/// Each sync writes the same bitmaps and inode tables again.
const DISTANCE: Duration = Duration::from_millis(100);

/// One transfer's syncers, by device. There is none where each file needs its own sync.
#[derive(Clone, Default)]
pub(crate) struct Syncers(Arc<Mutex<HashMap<u64, Option<Arc<Syncer>>>>>);

impl Syncers {
    /// This must be called before the drafts are written, or their errors could go unseen.
    pub(crate) fn of(&self, folder: &Path) -> Option<Arc<Syncer>> {
        let device = FileStat::of_target(folder).ok()?.device;
        let open = || Some(Arc::new(Syncer::new(FileSystemSync::of(folder)?)));
        lock(&self.0).entry(device).or_insert_with(open).clone()
    }
}

pub(crate) struct Syncer {
    file_system: Arc<FileSystemSync>,
    /// The last sync began at this time. There is none after a failure.
    last: tokio::sync::Mutex<Option<Instant>>,
}

impl Syncer {
    fn new(file_system: FileSystemSync) -> Self {
        Self { file_system: Arc::new(file_system), last: Some(Instant::now()).into() }
    }

    /// Tells whether all that has been written so far is durable now. An error does not say which file
    /// it is about, so after one nothing more is believed. While `more_comes`, syncs keep a distance.
    pub(crate) async fn sync(&self, more_comes: impl Fn() -> bool) -> bool {
        let asked = Instant::now();
        let mut last = self.last.lock().await;
        if let Some(earlier) = last.filter(|last| *last <= asked) {
            while more_comes() && earlier.elapsed() < DISTANCE {
                tokio::time::sleep(DISTANCE / 50).await;
            }
            let (began, file_system) = (Instant::now(), self.file_system.clone());
            // If this future is dropped, the result is never seen.
            *last = None;
            match blocking(move || file_system.sync()).await {
                Ok(()) => *last = Some(began),
                Err(error) => tracing::info!("the sync of a batch has failed: {error}"),
            }
        }
        last.is_some()
    }
}

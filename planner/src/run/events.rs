//! `events/`: what recovery did for a run. Several hosts may write, so each event is a file.

use std::{fs, io};

use chrono::{DateTime, Utc};
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_scheduler::JobId;
use serde::{Deserialize, Serialize};

use super::Run;

/// What recovery has done to a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum EventKind {
    /// It has held the compute job.
    Held,
    /// It has released the compute job.
    Released,
    /// It has repaired input.
    Repaired,
    /// It could not repair input.
    Failed,
    /// Input was lost under a job that had started.
    Running,
    /// It has started the compute job again.
    Requeued,
}

/// One thing that recovery has done to a run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// It happened at this time.
    pub time: DateTime<Utc>,
    /// It is of this kind.
    pub kind: EventKind,
    /// This says it in words.
    pub text: String,
    /// A repair fetched this many bytes.
    pub bytes_fetched: u64,
    /// It spared fetching this many.
    pub bytes_saved: u64,
    /// A repair has put a new file in the place of one that the running job may have had open.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_under_job: bool,
}

impl Format for Event {
    const VERSION: u32 = 1;
}

impl Event {
    /// Makes an event of the present time.
    pub fn new(kind: EventKind, text: impl Into<String>) -> Self {
        Self {
            time: Utc::now(),
            kind,
            text: text.into(),
            bytes_fetched: 0,
            bytes_saved: 0,
            is_under_job: false,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct RepairJob {
    job: JobId,
}

impl Format for RepairJob {
    const VERSION: u32 = 1;
}

impl Run {
    /// A failure that only repeats the last event is not recorded again.
    pub fn note(&self, event: &Event) -> io::Result<()> {
        if event.kind == EventKind::Failed
            && self.events().last().is_some_and(|last| last.text == event.text)
        {
            return Ok(());
        }
        let folder = self.folder.join("events");
        stored::create_private_folder(&folder)?;
        let name = format!("{}-{}.json", event.time.format("%Y%m%d-%H%M%S-%f"), std::process::id());
        stored::write(&folder.join(name), event, Durability::Cached)
    }

    /// Lists the events, the oldest first.
    pub fn events(&self) -> Vec<Event> {
        let entries = fs::read_dir(self.folder.join("events")).into_iter().flatten().flatten();
        let files = entries
            .map(|entry| entry.path())
            .filter(|path| path.extension().is_some_and(|end| end == "json"));
        let mut events: Vec<Event> = files.filter_map(|path| stored::read(&path).ok()?).collect();
        events.sort_by_key(|event| event.time);
        events
    }

    pub(crate) fn repair_job(&self) -> Option<JobId> {
        stored::read::<RepairJob>(&self.folder.join("repair.json")).ok()?.map(|record| record.job)
    }

    pub(crate) fn save_repair_job(&self, job: &JobId) -> io::Result<()> {
        stored::write(
            &self.folder.join("repair.json"),
            &RepairJob { job: job.clone() },
            Durability::Cached,
        )
    }
}

//! What workers and their coordinator tell each other.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::task::spec::{ContentId, Folders, ItemRef, Job, Report};

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Up {
    /// A worker says this to a coordinator that takes over too, and so tells all that one cannot
    /// know.
    Hello {
        worker: u64,
        address: SocketAddr,
        slots: usize,
        items: Vec<(usize, ContentId)>,
        running: Vec<u64>,
        reports: Vec<Report>,
    },
    /// A task has ended, and the worker now has these of its inputs.
    Ended(Report, Vec<usize>),
    /// The item is on scratch now, if the worker could put it there.
    Saved(usize),
    /// Whether it has come.
    Taken(usize, bool),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Down {
    Welcome(Folders),
    Run {
        serial: u64,
        job: Job,
        inputs: Vec<Wanted>,
    },
    /// Fetch what another worker is about to evict.
    Take(Wanted),
    /// The worker is to drop these items. It first copies those with `true` to scratch.
    Evict(Vec<(usize, bool)>),
    /// This report is in the journal.
    Noted(u64),
    /// The worker is to leave, after all that was ordered before.
    Leave,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Wanted {
    pub item: ItemRef,
    pub label: ContentId,
    /// They are asked in this order, and scratch last.
    pub peers: Vec<SocketAddr>,
}

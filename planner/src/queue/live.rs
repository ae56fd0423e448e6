//! The user's other runs that are not over, and the paths on this host that they use.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};

use restage_base::blocking;
use restage_lfs_ext::internal::real_prefix;
use restage_scheduler::JobState;
use restage_transfer::Transfer;
use restage_transfer::internal::local_view;

use super::QueueView;
use super::look::Depth;
use crate::plan::{Plan, Stage};
use crate::run::Run;
use crate::run::state::assess;
use crate::run::status::{RunState, RunStatus};
use crate::script::phase::Phase;

pub(crate) struct LiveRun {
    pub run: Run,
    pub plan: Plan,
    /// There is none if its jobs cannot be seen. Each of its jobs may then be still to come.
    pub status: Option<RunStatus>,
}

#[derive(Default)]
pub(crate) struct LiveRuns {
    pub runs: Vec<LiveRun>,
    /// The records that could not be read.
    pub errors: Vec<io::Error>,
}

impl QueueView<'_> {
    /// Gives the runs other than `own` whose plan `is_relevant`. The scheduler is asked only if
    /// there are any, and nothing is changed.
    pub(crate) async fn live_runs(
        &self,
        own: &str,
        is_relevant: impl Fn(&Plan) -> bool + Send + 'static,
    ) -> LiveRuns {
        let (user_runs, own) = (self.0.clone(), own.to_owned());
        let mut live =
            blocking(move || user_runs.queue().unfinished_runs(&own, &is_relevant)).await;
        let runs: Vec<_> = live.runs.iter().map(|other| &other.run).collect();
        let sightings = self.look(&runs, Depth::Queue).await.unwrap_or_default();
        for (other, sighting) in live.runs.iter_mut().zip(sightings) {
            other.status = match assess(&other.run, &sighting).status {
                status if status.state != RunState::Unknown => Some(status),
                _ => other.run.outcome().map(|outcome| outcome.status),
            };
        }
        live.runs
            .retain(|other| !other.status.as_ref().is_some_and(|status| status.state.is_over()));
        live
    }

    fn unfinished_runs(&self, own: &str, is_relevant: &dyn Fn(&Plan) -> bool) -> LiveRuns {
        let mut live = LiveRuns::default();
        let read = |run: io::Result<Run>| {
            let run = run?;
            if run.id() == own || run.final_status().is_some() {
                return Ok(None);
            }
            match run.plan() {
                // One that is being submitted has no plan yet, and its first job is still held.
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
                plan => Ok(Some(plan?).filter(is_relevant).map(|plan| LiveRun {
                    run,
                    plan,
                    status: None,
                })),
            }
        };
        match self.runs() {
            Ok(runs) => {
                for found in runs.map(read) {
                    match found {
                        Ok(other) => live.runs.extend(other),
                        Err(error) => live.errors.push(error),
                    }
                }
            }
            Err(error) => live.errors.push(io::Error::other(error)),
        }
        live
    }
}

impl LiveRun {
    pub(crate) fn data_job(&self, phase: Phase) -> Option<JobState> {
        Some(self.status.as_ref()?.data_job(phase)?.state)
    }

    fn compute_job(&self) -> Option<JobState> {
        Some(self.status.as_ref()?.compute_job()?.state)
    }

    pub(crate) fn has_computed(&self) -> bool {
        self.compute_job().is_some_and(JobState::is_over)
    }

    pub(crate) fn may_have_results(&self) -> bool {
        !self.compute_job().is_some_and(JobState::is_waiting)
    }
}

impl Plan {
    pub(crate) fn transfers(&self, phase: Phase) -> impl Iterator<Item = &Transfer> {
        self.stage(phase).into_iter().flat_map(Stage::transfers)
    }

    /// Gives the real paths at or below which the transfers of `phase` read, also by way of an SSH
    /// host that may share this one's file systems.
    pub(crate) fn local_sources(&self, phase: Phase) -> impl Iterator<Item = PathBuf> {
        self.transfers(phase).flat_map(Transfer::reads).filter_map(|at| local_view(&at))
    }

    /// Gives the real paths at or below which the transfers of `phase` write.
    pub(crate) fn local_destinations(&self, phase: Phase) -> impl Iterator<Item = PathBuf> {
        self.transfers(phase).filter_map(|transfer| local_view(transfer.destination()))
    }
}

/// Whether one of two real paths is at or below the other.
pub(crate) fn are_nested(a: &Path, b: &Path) -> bool {
    a.starts_with(b) || b.starts_with(a)
}

/// Whether the real `path` is at or below one of `tops`.
pub(crate) fn is_within(path: &Path, tops: &HashSet<PathBuf>) -> bool {
    path.ancestors().any(|top| tops.contains(top))
}

/// Gives each name one spelling, whatever links lead to its folder.
#[derive(Default)]
pub(crate) struct RealNames(HashMap<PathBuf, PathBuf>);

impl RealNames {
    /// A link at `path` itself is not followed.
    pub(crate) fn of(&mut self, path: &Path) -> PathBuf {
        let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else {
            return real_prefix(path);
        };
        self.0.entry(folder.into()).or_insert_with(|| real_prefix(folder)).join(name)
    }
}

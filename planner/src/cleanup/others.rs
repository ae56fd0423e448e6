//! What the user's other runs still need of the files that one run would remove.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use restage_transfer::{Location, Transfer};

use crate::plan::{Phase, Stage};
use crate::run::Run;
use crate::scheduler::JobState;
use crate::site::Site;

#[derive(Default)]
pub(super) struct Others {
    /// Inputs that have arrived.
    inputs: HashSet<PathBuf>,
    /// Of stage-ins that are not done: where they write, and where they read.
    to_come: Vec<(PathBuf, Vec<Location>)>,
    /// What stage-ins read on this host, and repairs would read again.
    sources: HashSet<PathBuf>,
    /// What stage-outs will read.
    results: HashSet<PathBuf>,
    /// The folders on the way to any of these.
    folders: HashSet<PathBuf>,
}

fn local(location: &Location) -> Option<PathBuf> {
    Some(location.local_path()?.components().collect())
}

fn is_within(path: &Path, tops: &HashSet<PathBuf>) -> bool {
    path.ancestors().any(|top| tops.contains(top))
}

impl Others {
    /// If the scheduler does not answer, each run that is not known to be over counts.
    pub(super) async fn of(site: &Site, own: &Run) -> io::Result<Self> {
        let runs = site.runs().map_err(io::Error::other)?.flatten();
        let runs: Vec<_> =
            runs.filter(|run| run.id() != own.id() && run.outcome().is_none()).collect();
        let statuses = site.statuses(&runs).await.unwrap_or_default();
        let mut others = Self::default();
        for (at, run) in runs.iter().enumerate() {
            let status = statuses.get(at);
            // One that is being submitted has no plan yet, and its stage-in is still held.
            let (false, Ok(plan)) =
                (status.is_some_and(|status| status.state.is_over()), run.plan())
            else {
                continue;
            };
            let transfers = |phase| plan.stage(phase).into_iter().flat_map(Stage::transfers);
            let read =
                |phase| transfers(phase).flat_map(Transfer::reads).filter_map(|at| local(&at));
            let results: HashSet<_> = read(Phase::Out).collect();
            let has_computed = status
                .and_then(|status| status.compute_job())
                .is_some_and(|job| job.state.is_over());
            for input in run.inputs()? {
                let path = input?.path;
                others.inputs.extend((!has_computed || is_within(&path, &results)).then_some(path));
            }
            if !has_computed {
                others.sources.extend(read(Phase::In));
            }
            if status
                .and_then(|status| status.data_job(Phase::In))
                .is_none_or(|job| job.state != JobState::Done)
            {
                let to_come = |transfer: &Transfer| {
                    Some((local(transfer.destination())?, transfer.reads().collect()))
                };
                others.to_come.extend(transfers(Phase::In).filter_map(to_come));
            }
            others.results.extend(results);
        }
        let places =
            others.to_come.iter().map(|(to, _)| to).chain(&others.sources).chain(&others.results);
        others.folders = places.flat_map(|place| place.ancestors()).map(Path::to_owned).collect();
        Ok(others)
    }

    /// A stage-in that finds a file in place must not lose it a moment later.
    pub(super) fn need_input(&self, path: &Path, sources: &[String]) -> bool {
        let is_read = |reads: &[Location]| {
            let mut sources = sources.iter().filter_map(|uri| uri.parse::<Location>().ok());
            sources.any(|source| reads.iter().any(|read| read.contains(&source)))
        };
        self.inputs.contains(path)
            || is_within(path, &self.sources)
            || self
                .to_come
                .iter()
                .any(|(to, reads)| path.starts_with(to) && (sources.is_empty() || is_read(reads)))
    }

    /// In a folder that runs share, a result may be another's.
    pub(super) fn need_result(&self, path: &Path) -> bool {
        self.inputs.contains(path)
            || is_within(path, &self.sources)
            || is_within(path, &self.results)
    }

    pub(super) fn need_folder(&self, path: &Path) -> bool {
        self.folders.contains(path) || self.need_result(path)
    }
}

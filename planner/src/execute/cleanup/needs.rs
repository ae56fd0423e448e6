//! What the user's other runs still need of the files that one run would remove. All paths here
//! are real, so that no link hides a need.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use restage_lfs_ext::internal::real_prefix;
use restage_scheduler::JobState;
use restage_transfer::internal::local_view;
use restage_transfer::{Location, Transfer};

use super::named::{NamedPaths, named_paths};
use crate::queue::live::{LiveRun, RealNames, is_within};
use crate::run::InputKind;
use crate::script::phase::Phase;

#[derive(Default)]
pub(super) struct Needs {
    /// Inputs that have arrived.
    inputs: HashSet<PathBuf>,
    /// Each transfer of a stage-in that is not done writes to the path, and reads the locations.
    to_come: Vec<(PathBuf, Vec<Location>)>,
    /// What stage-ins read on this host, and repairs would read again. Also what input links lead to.
    sources: HashSet<PathBuf>,
    /// What stage-outs will read.
    results: HashSet<PathBuf>,
    /// What scripts and commands that are still to end name.
    named: NamedPaths,
    /// The run that cleans up has written its input to these places, or read its results there.
    own_places: HashSet<PathBuf>,
    /// The folders on the way to what is needed.
    folders: HashSet<PathBuf>,
}

impl Needs {
    /// `common` are folders such as `$SCRATCH`, which every script names without needing all in them.
    pub(super) fn of(
        others: &[LiveRun],
        own_places: HashSet<PathBuf>,
        common: &HashSet<PathBuf>,
    ) -> io::Result<Self> {
        let mut needs = Self { own_places, ..Self::default() };
        let mut names = RealNames::default();
        others.iter().try_for_each(|other| needs.add(other, &mut names))?;
        needs.named.used.retain(|path| !common.contains(path));
        needs.named.entered.retain(|path| !common.contains(path));
        let places =
            needs.to_come.iter().map(|(to, _)| to).chain(&needs.sources).chain(&needs.results);
        needs.folders = places.flat_map(|place| place.ancestors()).map(Path::to_owned).collect();
        Ok(needs)
    }

    fn add(&mut self, other: &LiveRun, names: &mut RealNames) -> io::Result<()> {
        let results: HashSet<_> = other.plan.local_sources(Phase::Out).collect();
        for input in other.run.inputs()? {
            let input = input?;
            let real = names.of(&input.path);
            if !other.has_computed() && matches!(input.kind, InputKind::Link { .. }) {
                self.sources.insert(real_prefix(&input.path));
            }
            if !other.has_computed() || is_within(&real, &results) {
                self.inputs.insert(real);
            }
        }
        if !other.has_computed() {
            self.sources.extend(other.plan.local_sources(Phase::In));
        }
        if other.data_job(Phase::In) != Some(JobState::Done) {
            let to_come = |transfer: &Transfer| {
                Some((local_view(transfer.destination())?, transfer.reads().collect()))
            };
            self.to_come.extend(other.plan.transfers(Phase::In).filter_map(to_come));
        }
        self.results.extend(results);
        named_paths(other, &mut self.named).map_err(io::Error::other)
    }

    /// A stage-in that finds a file in place must not lose it a moment later.
    pub(super) fn has_input(&self, path: &Path, sources: &[Location]) -> bool {
        let is_read = |reads: &[Location]| {
            sources.iter().any(|source| reads.iter().any(|read| read.contains(&source.container())))
        };
        self.has_any(path)
            || self
                .to_come
                .iter()
                .any(|(to, reads)| path.starts_with(to) && (sources.is_empty() || is_read(reads)))
    }

    /// In a folder that runs share, a result may be another's.
    pub(super) fn has_result(&self, path: &Path) -> bool {
        self.has_any(path) || is_within(path, &self.results)
    }

    pub(super) fn has_folder(&self, path: &Path) -> bool {
        self.folders.contains(path) || self.has_result(path)
    }

    fn has_any(&self, path: &Path) -> bool {
        // A script that only makes or enters a folder above this run's own has no need of them.
        let is_entered =
            |top: &Path| self.named.entered.contains(top) && is_within(top, &self.own_places);
        self.inputs.contains(path)
            || is_within(path, &self.sources)
            || is_within(path, &self.named.used)
            || path.ancestors().any(is_entered)
    }
}

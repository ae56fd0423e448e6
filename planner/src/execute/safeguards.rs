//! What a data job tells the engine about the files that its transfers would replace.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use async_trait::async_trait;
use restage_base::{IgnoreError, blocking, lock};
use restage_lfs_ext::internal::jsonl;
use restage_lfs_ext::{Digest, FileStat, HintStore, Mtime};
use restage_transfer::internal::{
    ByHints, Content, Newcomer, Protection, Safeguard, Staged, local_view,
};
use restage_transfer::{Departed, Location, Transfer};

use super::cleanup::Sent;
use crate::plan::Plan;
use crate::queue::live::{RealNames, are_nested, is_within};
use crate::queue::reservations::Reservations;
use crate::run::edits::KEPT;
use crate::run::{Edits, Input, InputKind, Returned, Run};
use crate::script::phase::Phase;
use crate::user_runs::UserRuns;

/// Spares what an earlier attempt's job has written, and what other runs depend on.
pub(crate) struct StageIn<'a> {
    run: &'a Run,
    store: HintStore,
    edits: Option<Arc<Edits>>,
    pub reservations: Reservations<'a>,
}

impl<'a> StageIn<'a> {
    pub(crate) async fn new(
        user_runs: &'a UserRuns,
        run: &'a Run,
        plan: &Plan,
        store: &HintStore,
    ) -> io::Result<Self> {
        let reservations = Reservations::new(user_runs, &run.id(), plan, Phase::In, store).await;
        Ok(Self { run, store: store.clone(), edits: Edits::of(run)?.map(Arc::new), reservations })
    }
}

#[async_trait]
impl Safeguard for StageIn<'_> {
    async fn before_input(&self, path: &Path, is_taken: bool) -> Protection {
        if let Some(edits) = self.edits.clone().filter(|_| is_taken) {
            let (owned, store) = (path.to_owned(), self.store.clone());
            if blocking(move || edits.holds_edit(&owned, &store)).await {
                return match self.run.add_kept(path) {
                    Ok(()) => Protection::Keep(KEPT.into()),
                    Err(error) => {
                        Protection::Reserved(Content::Unknown, format!("{KEPT} ({error})"))
                    }
                };
            }
        }
        match self.reservations.settled(path, is_taken).await {
            Some(reservation) => Protection::Reserved(reservation.content, reservation.reason),
            None => Protection::None,
        }
    }
}

/// Knows which of the results are the run's own input, and which may be older than the run.
pub(crate) struct StageOut<'a> {
    run: &'a Run,
    by_hints: ByHints,
    /// These are the inputs that the stage-out reads, by real path.
    inputs: HashMap<PathBuf, Input>,
    returned: Vec<Returned>,
    /// The real path of each folder that was staged in and is read now, with its source.
    folders: Vec<(PathBuf, Location)>,
    reservations: Reservations<'a>,
    names: Arc<Mutex<RealNames>>,
    /// Nobody can tell whether all of the compute job has started.
    is_in_doubt: bool,
    /// Each destination that this job has written comes with its source. Both are hashed, as there may be millions.
    delivered: Mutex<HashMap<u64, u64>>,
    hasher: RandomState,
}

impl<'a> StageOut<'a> {
    pub(crate) async fn new(
        user_runs: &'a UserRuns,
        run: &'a Run,
        plan: &Plan,
        store: &HintStore,
        is_in_doubt: bool,
    ) -> io::Result<Self> {
        let mut sources: HashSet<_> = plan.local_sources(Phase::Out).collect();
        let (mut names, mut inputs) = (RealNames::default(), HashMap::new());
        // The job may have put a link in the place of an input that a transfer names.
        let named =
            plan.transfers(Phase::Out).filter_map(|transfer| transfer.source().local_path());
        sources.extend(named.map(|path| names.of(&path)));
        for input in run.inputs()? {
            let input = input?;
            let real = names.of(&input.path);
            if input.kind != InputKind::Folder && is_within(&real, &sources) {
                inputs.insert(real, input);
            }
        }
        let (by_hints, returned) = (ByHints(store.clone()), run.returned()?);
        let is_read = |place: &PathBuf| sources.iter().any(|top| are_nested(top, place));
        let folder = |transfer: &Transfer| {
            Some((local_view(transfer.destination()).filter(is_read)?, transfer.source().clone()))
        };
        let folders = plan.transfers(Phase::In).filter_map(folder).collect();
        let reservations = Reservations::new(user_runs, &run.id(), plan, Phase::Out, store).await;
        Ok(Self {
            run,
            by_hints,
            inputs,
            returned,
            folders,
            reservations,
            names: Arc::new(names.into()),
            is_in_doubt,
            delivered: Mutex::default(),
            hasher: RandomState::new(),
        })
    }

    async fn listed(&self, path: &Path) -> Option<Staged> {
        if self.inputs.is_empty() {
            return None;
        }
        let (names, owned) = (self.names.clone(), path.to_owned());
        let look = move || (lock(&names).of(&owned), std::fs::read_link(&owned).ok());
        let (real, link) = blocking(look).await;
        let input = self.inputs.get(&real)?;
        // A link counts only while it is as it arrived.
        let is_comparable = match &input.kind {
            InputKind::Link { target } => link.is_some_and(|now| now == target.0),
            _ => true,
        };
        is_comparable.then_some(Staged {
            source: input.sources().into_iter().next()?,
            arrival: input.arrival().cloned(),
            returned: self.returned_from(path),
        })
    }

    fn returned_from(&self, path: &Path) -> Vec<(u64, Digest)> {
        self.returned
            .iter()
            .filter(|sent| sent.path == path)
            .map(|sent| (sent.size, sent.digest))
            .collect()
    }
}

#[async_trait]
impl Safeguard for StageOut<'_> {
    async fn before_output(&self, path: &Path) -> Protection {
        match self.reservations.now(path, true).await.filter(|reservation| reservation.is_input) {
            Some(reservation) => Protection::Reserved(reservation.content, reservation.reason),
            None => Protection::None,
        }
    }

    async fn doubt(&self, path: &Path) -> Option<String> {
        let path = self.is_in_doubt.then(|| path.to_owned())?;
        let Mtime(seconds, nanos) = blocking(move || FileStat::of_target(&path)).await.ok()?.ctime;
        // Where times are whole seconds, it may have been written up to a second later.
        let latest = SystemTime::from(Mtime(seconds + i64::from(nanos == 0), nanos));
        (latest < std::time::SystemTime::from(self.run.record.submitted)).then(|| {
            "kept, as the file that would replace it is older than this run, whose job may never have \
             started; `restage retry --stage-out` sends it"
                .into()
        })
    }

    async fn origin(&self, path: &Path) -> Option<Staged> {
        match self.listed(path).await {
            Some(staged) => Some(staged),
            None => self.by_hints.origin(path).await,
        }
    }

    async fn newcomer(&self, path: &Path) -> Option<Newcomer> {
        if self.folders.is_empty() {
            return None;
        }
        let (names, owned) = (self.names.clone(), path.to_owned());
        let real = blocking(move || lock(&names).of(&owned)).await;
        let source = self.folders.iter().rev().find_map(|(place, source)| {
            real.strip_prefix(place)
                .ok()
                .filter(|below| below.file_name().is_some())
                .map(|below| source.join(below))
        })?;
        // What an earlier attempt has sent is older than this one.
        let since = self.run.record.submitted;
        let since = Mtime(since.timestamp(), since.timestamp_subsec_nanos());
        Some(Newcomer { source, since, returned: self.returned_from(path) })
    }

    fn departed(&self, path: &Path, to: &Location) {
        lock(&self.delivered)
            .insert(self.hasher.hash_one(to.container()), self.hasher.hash_one(path));
    }

    fn holds_other_result(&self, to: &Location, path: Option<&Path>) -> bool {
        let earlier = lock(&self.delivered).get(&self.hasher.hash_one(to)).copied();
        earlier.is_some() && earlier != path.map(|path| self.hasher.hash_one(path))
    }

    async fn only_in(&self, archive: &Location) -> io::Result<Option<PathBuf>> {
        let (list, archive) = (self.run.written_path(Phase::Out), archive.clone());
        blocking(move || {
            for sent in jsonl::read(list)? {
                let Sent { path, to, what } = sent?;
                let is_member = to.as_member().is_some_and(|(own, _)| own == archive);
                if is_member && what != Departed::Folder && FileStat::of(&path).is_err() {
                    return Ok(Some(path));
                }
            }
            Ok(None)
        })
        .await
    }

    fn returning(&self, path: &Path, (size, digest): (u64, Digest)) {
        // Without the line, a later attempt only saves this version once more than it need.
        self.run.add_returned(&Returned { path: path.into(), size, digest }).ignore_error();
    }
}

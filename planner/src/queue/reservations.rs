//! Keeps a data job from replacing what another of the user's runs depends on.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use restage_base::{blocking, lock};
use restage_lfs_ext::{FileKind, FileStat, HintStore};
use restage_scheduler::JobState;
use restage_transfer::internal::{Content, local_view};
use restage_transfer::{Location, Transfer};

use super::live::{LiveRun, RealNames, are_nested};
use crate::plan::{Plan, Stage, written};
use crate::run::{Input, InputKind, is_some_input};
use crate::script::phase::Phase;
use crate::user_runs::UserRuns;

/// What was learned of the other runs is believed for at least this long.
const FRESH: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_secs(1);
/// How long to wait for another run's stage-out to start. It may need this very job's place.
const QUEUED_STAGE_OUT: Duration = Duration::from_secs(60);

/// Another run depends on a path.
pub(crate) struct Reservation {
    /// What the path may hold without harm to that run.
    pub content: Content,
    pub reason: String,
    /// The state of that run's stage-out, if nothing else is left of it.
    stage_out: Option<JobState>,
    /// That run's compute job has yet to start.
    is_waiting: bool,
    /// It is input on which that run has yet to finish computing.
    pub is_input: bool,
}

impl Reservation {
    /// Whether a file of `size` is sure to be refused, by a run that is not about to end.
    pub(crate) fn refuses_at_once(&self, size: u64) -> bool {
        self.is_waiting && matches!(self.content, Content::File(reserved, _) if reserved != size)
    }
}

pub(crate) struct Reservations<'a> {
    user_runs: &'a UserRuns,
    own: String,
    store: HintStore,
    /// Where this stage writes. `None` if commands may put it anywhere.
    places: Option<Arc<Vec<PathBuf>>>,
    latest: tokio::sync::Mutex<Option<Arc<Snapshot>>>,
    began: Instant,
}

/// The other runs at one moment.
struct Snapshot {
    taken: SystemTime,
    good_until: Instant,
    runs: Vec<Other>,
    /// The inputs are listed by real path, each with its run's position.
    inputs: HashMap<PathBuf, Vec<(usize, Input)>>,
    names: std::sync::Mutex<RealNames>,
}

struct Other {
    live: LiveRun,
    /// The real paths that its stage-out reads.
    results: Vec<PathBuf>,
}

impl<'a> Reservations<'a> {
    /// Prepares to ask on behalf of one stage of the run `own`, which has `plan`.
    pub(crate) async fn new(
        user_runs: &'a UserRuns,
        own: &str,
        plan: &Plan,
        phase: Phase,
        store: &HintStore,
    ) -> Self {
        let plan = plan.clone();
        let places = blocking(move || {
            let places = plan.local_destinations(phase);
            (phase == Phase::Out || !has_commands(&plan)).then(|| Arc::new(places.collect()))
        })
        .await;
        Self {
            user_runs,
            own: own.into(),
            store: store.clone(),
            places,
            latest: None.into(),
            began: Instant::now(),
        }
    }

    /// Answers as [`now`](Self::now) does, after waiting for a run that has only its stage-out
    /// left.
    pub(crate) async fn settled(&self, path: &Path, is_taken: bool) -> Option<Reservation> {
        loop {
            let reservation = self.now(path, is_taken).await?;
            match reservation.stage_out {
                Some(JobState::Running) => {}
                Some(JobState::Queued) if self.began.elapsed() < QUEUED_STAGE_OUT => {}
                _ => return Some(reservation),
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// `is_taken` says that something has the name `path`.
    pub(crate) async fn now(&self, path: &Path, is_taken: bool) -> Option<Reservation> {
        let (path, mut status) = (path.to_owned(), None);
        if is_taken {
            let path = path.clone();
            status = blocking(move || FileStat::of(&path).ok()).await;
        }
        // Whoever has put the file there was at work by then, and shows in a later snapshot.
        let is_good = |snapshot: &Snapshot| match status {
            Some(status) => {
                snapshot.good_until > Instant::now()
                    && snapshot.taken > SystemTime::from(status.ctime)
            }
            None => snapshot.runs.is_empty() || snapshot.good_until > Instant::now(),
        };
        let (snapshot, store) = (self.snapshot(is_good).await, self.store.clone());
        if snapshot.runs.is_empty() {
            return None;
        }
        blocking(move || snapshot.reservation(&path, status, &store)).await
    }

    /// Waits while an earlier run's stage-in brings another source to one of `stage`'s destinations.
    /// Of two runs that start together, the later is then the one that is refused.
    pub(crate) async fn let_earlier_runs_go_first(&self, stage: &Stage) {
        let ours: HashMap<_, _> =
            stage.transfers().map(|transfer| (written(transfer), transfer.source())).collect();
        let is_rival = |Other { live, .. }: &Other| {
            let competes = |theirs: &Transfer| {
                ours.get(&written(theirs)).is_some_and(|ours| *ours != theirs.source())
            };
            live.run.id() < self.own
                && live.data_job(Phase::In) == Some(JobState::Running)
                && live.plan.transfers(Phase::In).any(competes)
        };
        while self.snapshot(|_| false).await.runs.iter().any(is_rival) {
            tokio::time::sleep(POLL).await;
        }
    }

    async fn snapshot(&self, is_good: impl Fn(&Snapshot) -> bool) -> Arc<Snapshot> {
        let mut latest = self.latest.lock().await;
        if let Some(snapshot) = latest.as_ref().filter(|snapshot| is_good(snapshot)) {
            return snapshot.clone();
        }
        let (taken, began, places) = (SystemTime::now(), Instant::now(), self.places.clone());
        let overlaps = move |theirs: &Path| {
            places.as_ref().is_none_or(|places| places.iter().any(|ours| are_nested(ours, theirs)))
        };
        let is_near = overlaps.clone();
        let is_relevant = move |plan: &Plan| {
            has_commands(plan)
                || plan
                    .local_destinations(Phase::In)
                    .chain(plan.local_sources(Phase::Out))
                    .any(|place| is_near(&place))
        };
        // A record that cannot be read must not stop all of the user's staging.
        let live = self.user_runs.queue().live_runs(&self.own, is_relevant).await.runs;
        let read = move || {
            let (mut names, mut inputs) = (RealNames::default(), HashMap::<_, Vec<_>>::new());
            for (at, other) in live.iter().enumerate() {
                let listed = other.run.inputs().into_iter().flatten().flatten();
                for input in listed.filter(|input| input.kind != InputKind::Folder) {
                    let real = names.of(&input.path);
                    if overlaps(&real) {
                        inputs.entry(real).or_default().push((at, input));
                    }
                }
            }
            let other = |live: LiveRun| Other {
                results: live.plan.local_sources(Phase::Out).collect(),
                live,
            };
            let runs = live.into_iter().map(other).collect();
            // With very many runs, asking again takes a tenth of the time at most.
            let good_until = Instant::now() + FRESH.max(began.elapsed() * 10);
            Snapshot { taken, good_until, runs, inputs, names: names.into() }
        };
        latest.insert(Arc::new(blocking(read).await)).clone()
    }
}

impl Snapshot {
    /// Gives the strictest of the reservations of `path`.
    fn reservation(
        &self,
        path: &Path,
        status: Option<FileStat>,
        store: &HintStore,
    ) -> Option<Reservation> {
        let real = lock(&self.names).of(path);
        let inputs = self.inputs.get(&real).map_or(&[][..], Vec::as_slice);
        let listed =
            inputs.iter().filter_map(|(at, input)| self.runs[*at].for_input(input, &real, store));
        let present = status.into_iter().flat_map(|status| {
            let real = &real;
            let others = self
                .runs
                .iter()
                .enumerate()
                .filter(|(at, _)| inputs.iter().all(|input| input.0 != *at));
            others.filter_map(move |(_, other)| other.for_unlisted(real, &status, store))
        });
        listed.chain(present).min_by_key(|found| {
            (found.stage_out.is_some(), !found.is_input, found.content != Content::Unknown)
        })
    }
}

impl Other {
    fn for_input(&self, input: &Input, real: &Path, store: &HintStore) -> Option<Reservation> {
        if self.live.has_computed() && !self.is_result(real) {
            return None;
        }
        if input.is_edited(store) {
            return Some(self.reserve(Content::Unknown, "its input, which has been changed there"));
        }
        let content = match &input.kind {
            InputKind::Link { target } => Content::Link(target.0.clone()),
            _ => input
                .arrival()
                .map_or(Content::Unknown, |arrival| Content::File(arrival.size, arrival.digest)),
        };
        let source = input.sources().first().map(|source| format!(", from {source}"));
        Some(self.reserve(content, &format!("other input{}", source.unwrap_or_default())))
    }

    /// Reserves a result, or an input that has arrived too recently to be on the run's list.
    fn for_unlisted(
        &self,
        real: &Path,
        status: &FileStat,
        store: &HintStore,
    ) -> Option<Reservation> {
        if status.kind != FileKind::File {
            return None;
        }
        let is_staging =
            self.live.data_job(Phase::In).is_none_or(|state| state == JobState::Running);
        if !is_some_input(real, status, store) {
            let is_new =
                SystemTime::from(status.ctime) >= SystemTime::from(self.live.run.first_submitted());
            let has_begun = self.live.may_have_results() || self.live.run.record.attempt > 1;
            let is_theirs = is_new && has_begun && self.is_result(real);
            let reserve = || self.reserve(Content::Unknown, "a result that has not left");
            return is_theirs.then(|| Reservation { is_input: false, ..reserve() });
        }
        let hints = store.read(real).ok()??;
        let (source, arrival) = (hints.sources.first()?.parse().ok()?, hints.arrival?);
        (is_staging && self.brings(real, &source)).then(|| {
            self.reserve(
                Content::File(arrival.size, arrival.digest),
                &format!("other input, from {source}"),
            )
        })
    }

    fn is_result(&self, real: &Path) -> bool {
        self.results.iter().any(|top| real.starts_with(top))
    }

    /// Whether its stage-in has a transfer that would bring `source` to `real`.
    fn brings(&self, real: &Path, source: &Location) -> bool {
        self.live.plan.transfers(Phase::In).any(|transfer| {
            transfer.reads().any(|read| read.contains(&source.container()))
                && local_view(transfer.destination()).is_some_and(|place| real.starts_with(place))
        })
    }

    fn reserve(&self, content: Content, what: &str) -> Reservation {
        let job = self.live.run.label();
        let doubt = if self.live.status.is_none() {
            ", and the scheduler cannot be asked whether it is over"
        } else {
            ""
        };
        let reason = format!(
            "job {job} needs this path for {what}{doubt}; give each run a path of its own, as with \
             $SLURM_JOB_ID, or wait until that job is over"
        );
        let stage_out = self.live.data_job(Phase::Out).filter(|_| self.live.has_computed());
        Reservation {
            content,
            reason,
            stage_out,
            is_waiting: !self.live.may_have_results(),
            is_input: !self.live.has_computed(),
        }
    }
}

fn has_commands(plan: &Plan) -> bool {
    plan.stage(Phase::In).is_some_and(Stage::has_commands)
}

//! Admits tasks, waits for news of them, and acts on it.

use std::collections::{HashMap, HashSet, VecDeque};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::future::LocalBoxFuture;
use futures::stream::FuturesUnordered;
use restage_base::{Error, blocking, counted};
use restage_lfs_ext::{FileKind, HintStore};
use restage_transfer::Engine;

use super::batch::Batch;
use super::confirmation::Unconfirmed;
use super::deliveries::Claims;
use super::fingerprint::Fingerprinter;
use super::journal::{Entry, Journal, State, Stats, WorkKind};
use super::orders::Survey;
use super::refusals::Refusals;
use super::{Settings, Stop, cancel_mark};
use crate::Workflow;
use crate::flow::{Flow, Removal};
use crate::pool::Pool;
use crate::task::manifest::{DATA, MANIFEST, Manifest, remove_item};
use crate::task::replication::FailureStats;
use crate::task::spec::{Folders, Report};

/// A cluster has this many jobs in its queue at once, unless the user says otherwise.
const QUEUED_JOBS: usize = 100;
const TICK: Duration = Duration::from_millis(200);
/// This much time passes between two lines about the progress.
const QUIET: Duration = Duration::from_secs(10);

/// What a running job was given besides its volumes' room.
#[derive(Default)]
pub(super) struct ExtraSpace {
    pub bytes: u64,
    pub may_replicate: bool,
    pub earlier_work: f64,
}

pub(super) struct Coordinator<'a> {
    pub workflow: &'a Workflow,
    pub settings: &'a Settings,
    pub engine: &'a Engine,
    pub log: &'a dyn Fn(&str),
    pub folders: Folders,
    pub programs: Vec<PathBuf>,
    pub journal: Journal,
    pub tally: Stats,
    pub flow: Flow<'a>,
    pub batch: Batch<'a>,
    pub pool: Option<Pool<'a>>,
    /// This process makes these transfers itself.
    pub transfers: FuturesUnordered<LocalBoxFuture<'a, Report>>,
    pub transfers_here: bool,
    pub most_jobs: usize,
    /// Admitted tasks, by a source that they wait for. Each of these is due or being fetched.
    pub awaiting: HashMap<usize, Vec<usize>>,
    pub jobs_due: VecDeque<usize>,
    pub transfers_due: VecDeque<WorkKind>,
    /// Jobs that are with the scheduler, and transfers that are under way.
    pub computing: usize,
    pub moving: usize,
    pub failed_sources: HashSet<usize>,
    /// This counts for each task or source how often it has failed, and how often it was
    /// interrupted.
    pub tries: HashMap<WorkKind, (u32, u32)>,
    /// Workers in a row that have ended without calling.
    pub failed_starts: u32,
    pub refusals: Refusals,
    pub failure_stats: FailureStats,
    pub extra_space: HashMap<u64, ExtraSpace>,
    /// This holds for each item the seconds that it would take to make again.
    pub work: HashMap<usize, f64>,
    pub sizes: HashMap<usize, u64>,
    /// This holds for each item the last serial from before it was made.
    pub made_after: HashMap<usize, u64>,
    pub prints: Fingerprinter,
    /// This counts for each task or source how often it has come out different.
    pub changes: HashMap<WorkKind, u32>,
    /// An earlier coordinator has started these fetches, so they may bring what a source no longer holds.
    pub old_fetches: HashSet<u64>,
    pub claims: Claims,
    pub surveys: FuturesUnordered<LocalBoxFuture<'a, Survey>>,
    /// These extractions have claimed their destinations, and may start.
    pub surveyed: HashSet<usize>,
    pub unconfirmed: Unconfirmed<'a>,
    /// These tasks have run for nearly as long as their workers.
    pub long_runners: HashSet<u64>,
}

impl<'a> Coordinator<'a> {
    pub(super) fn new(
        workflow: &'a Workflow,
        settings: &'a Settings,
        engine: &'a Engine,
        log: &'a dyn Fn(&str),
        (journal, batch, folders, budget): (Journal, Batch<'a>, Folders, u64),
        (prints, claims): (Fingerprinter, Claims),
    ) -> Result<Self, Error> {
        let is_local = settings.scheduler.is_none();
        let processors = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let (programs, transfers, awaiting, jobs_due, transfers_due, failed_sources) =
            Default::default();
        let (tries, failure_stats, extra_space, work, sizes, made_after) = Default::default();
        let mut coordinator = Self {
            pool: settings
                .pool
                .as_ref()
                .map(|pool| Pool::open(workflow, pool, &folders, is_local))
                .transpose()?,
            flow: Flow::new(workflow, budget),
            tally: journal.history.tally,
            transfers_here: is_local || settings.transfers_here.unwrap_or(settings.pool.is_some()),
            most_jobs: settings
                .most_jobs
                .map_or(if is_local { processors } else { QUEUED_JOBS }, NonZeroUsize::get),
            computing: 0,
            moving: 0,
            failed_starts: 0,
            refusals: Refusals::default(),
            workflow,
            settings,
            engine,
            log,
            folders,
            journal,
            batch,
            programs,
            transfers,
            awaiting,
            jobs_due,
            transfers_due,
            failed_sources,
            tries,
            failure_stats,
            extra_space,
            work,
            sizes,
            made_after,
            prints,
            claims,
            changes: HashMap::new(),
            old_fetches: HashSet::new(),
            surveys: FuturesUnordered::new(),
            surveyed: HashSet::new(),
            unconfirmed: Unconfirmed::default(),
            long_runners: HashSet::new(),
        };
        coordinator.prepare_programs()?;
        Ok(coordinator)
    }

    pub(super) fn name_of(&self, what: WorkKind) -> String {
        match what {
            WorkKind::Task(task) => self.workflow.tasks[task].name.clone(),
            WorkKind::Fetch(item) => format!("fetch {}", self.workflow.volume_of(item).name),
            WorkKind::Worker => "a worker".into(),
        }
    }

    pub(super) async fn drive(&mut self, stop: impl Future<Output = Stop>) -> Result<State, Error> {
        let (mut stop, mut ticks) = (std::pin::pin!(stop), tokio::time::interval(TICK));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let (mut spoken, mut told) = (Instant::now(), self.journal.history.jobs_done);
        loop {
            self.advance().await?;
            self.ask_about_workers();
            if self.flow.admitted() == 0 && self.moving == 0 {
                self.dismiss_workers().await?;
                (0..self.workflow.programs.len())
                    .for_each(|program| _ = self.look_at_script(program));
                return Ok(if self.flow.is_complete() { State::Done } else { State::Failed });
            }
            tokio::select! {
                stop = &mut stop => return Ok(if stop == Stop::Cancel { State::Cancelled } else { State::Stopped }),
                Some(report) = self.transfers.next() => self.settle(report)?,
                Some(survey) = self.surveys.next() => self.claim_destinations(survey)?,
                verdicts = self.unconfirmed.answer() => self.confirm(&verdicts).await?,
                news = news(&mut self.pool) => self.hear(news).await?,
                () = self.batch.child_exited() => self.poll().await?,
                _ = ticks.tick() => {
                    if FileKind::of(&cancel_mark(&self.folders.record)).is_some() {
                        return Ok(State::Cancelled);
                    }
                    self.poll().await?;
                    // Only a worker that is still there can have its reports confirmed.
                    if let Some(pool) = self.pool.as_mut().filter(|_| self.unconfirmed.len() == 0) {
                        pool.dismiss_idle(false);
                    }
                    self.save_tally()?;
                    if spoken.elapsed() >= QUIET && told != self.journal.history.jobs_done {
                        (spoken, told) = (Instant::now(), self.journal.history.jobs_done);
                        let all = counted(self.workflow.job_count() as u64, "job");
                        (self.log)(&format!("{} of {all} done", told));
                    }
                }
            }
        }
    }

    pub(super) fn save_tally(&mut self) -> std::io::Result<()> {
        self.tally.peak_bytes = self.tally.peak_bytes.max(self.flow.peak);
        if let Some(pool) = &mut self.pool {
            self.tally.dispatches += std::mem::take(&mut pool.decisions);
            self.tally.dispatch_seconds += std::mem::take(&mut pool.deciding).as_secs_f64();
        }
        // Time passes in deciding even while nothing happens.
        let earlier =
            Stats { dispatch_seconds: self.tally.dispatch_seconds, ..self.journal.history.tally };
        if self.tally == earlier { Ok(()) } else { self.journal.add(Entry::Tally(self.tally)) }
    }

    pub(super) async fn poll(&mut self) -> Result<(), Error> {
        for report in self.batch.poll().await {
            // A process here closes its line when it ends, and its last words come first.
            if self.settings.scheduler.is_some() {
                self.expel(report.serial).await?;
            }
            self.settle(report)?;
        }
        Ok(())
    }

    /// More are admitted than can run, so that their sources come while others compute.
    async fn advance(&mut self) -> Result<(), Error> {
        let width =
            self.pool.as_ref().map_or(self.most_jobs.saturating_mul(2), Pool::admission_window);
        loop {
            let has_room = self.flow.admitted() - self.unconfirmed.len() < width;
            let task = has_room.then(|| self.flow.admit()).flatten();
            self.remove_freed().await;
            let Some(task) = task else { return self.start_tasks().await };
            self.line_up(task);
        }
    }

    pub(super) fn line_up(&mut self, index: usize) {
        let task = &self.workflow.tasks[index];
        if task.is_barrier() {
            self.prints.results[index] = Some(self.prints.upstream(task));
            return self.flow.finish(index);
        }
        self.surveyed.remove(&index);
        let missing: Vec<_> = task.inputs().filter(|item| !self.flow.is_present(*item)).collect();
        if missing.iter().any(|item| self.failed_sources.contains(item)) {
            return self.flow.fail(index);
        }
        for (at, &item) in missing.iter().enumerate() {
            let waiting = self.awaiting.entry(item).or_insert_with(|| {
                self.transfers_due.push_back(WorkKind::Fetch(item));
                Vec::new()
            });
            waiting.extend((at == 0).then_some(index));
        }
        match &mut self.pool {
            _ if !missing.is_empty() => {}
            _ if !task.is_job() => self.transfers_due.push_back(WorkKind::Task(index)),
            Some(pool) => pool.enqueue(index),
            None => self.jobs_due.push_back(index),
        }
    }

    async fn remove_freed(&mut self) {
        for item in std::mem::take(&mut self.flow.given_up) {
            let volume = &self.workflow.volume_of(item).name;
            (self.log)(&format!(
                "volume {volume} makes way for other jobs, and is made again when it is needed"
            ));
        }
        let mut folders = Vec::new();
        for removal in self.flow.take_removals() {
            let (Removal::Item(item) | Removal::Replica(item)) = removal;
            let name = self.workflow.item_name(item);
            if removal == Removal::Item(item) {
                self.pool.iter_mut().for_each(|pool| pool.remove_item(item));
                self.work.remove(&item);
                self.sizes.remove(&item);
                self.made_after.remove(&item);
                folders.push((self.folders.item(&name), self.workflow.is_source(item)));
            }
            // One that has stood in for its item is no replica any more.
            if !self.flow.has_replica(item) {
                folders.push((self.folders.replica(&name), false));
            }
        }
        if !folders.is_empty() {
            let hints = self.engine.hints().clone();
            blocking(move || {
                folders
                    .iter()
                    .for_each(|(folder, is_source)| remove(folder, is_source.then_some(&hints)))
            })
            .await;
        }
    }

    /// They first save what a later run would need.
    async fn dismiss_workers(&mut self) -> Result<(), Error> {
        while let Some(pool) = self.pool.as_mut().filter(|pool| !pool.is_deserted()) {
            pool.dismiss_idle(true);
            let news = pool.next().await;
            self.hear(news).await?;
        }
        Ok(())
    }
}

async fn news(pool: &mut Option<Pool<'_>>) -> Vec<crate::pool::News> {
    match pool {
        Some(pool) => pool.next().await,
        None => std::future::pending().await,
    }
}

fn remove(folder: &std::path::Path, hints: Option<&HintStore>) {
    if let Some(hints) = hints {
        let files =
            Manifest::read(&folder.join(MANIFEST)).map(|read| read.0.files).unwrap_or_default();
        files.iter().for_each(|file| hints.forget(&folder.join(DATA).join(&file.path)));
    }
    remove_item(folder);
}

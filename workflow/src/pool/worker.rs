//! A job that runs other jobs, with their volumes in its node's cache.
//!
//! It outlives its coordinator: its tasks go on, and it calls whichever coordinator the join token names
//! next. If none comes, it leaves its volumes and its reports on scratch for a later one.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::LocalBoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use restage_base::{IgnoreError, blocking};
use restage_lfs_ext::FileKind;
use restage_lfs_ext::stored::{self, Durability};
use restage_nodes::{ControlClient, JoinToken, Store};

use super::holdings::{CachedItems, Provenance};
use super::message::{Down, Up, Wanted};
use crate::task::manifest::{DATA, has_item};
use crate::task::sandbox::{JobOutput, Sandbox};
use crate::task::scratch::replicate;
use crate::task::spec::{Folders, Job, Made, Outcome, Report, Success};
use crate::task::start_marker::may_start;

/// How long a worker with nothing to do waits for a coordinator.
const ORPHANED: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_millis(250);
/// A scheduler's signal may reach a job's processes this much sooner than the worker notices its own.
const SIGNAL_LAG: Duration = Duration::from_secs(5);

pub(super) fn token_file(record: &Path) -> PathBuf {
    record.join("ticket.json")
}

struct Worker<'a> {
    serial: u64,
    slots: usize,
    holdings: Arc<CachedItems>,
    line: Option<ControlClient<Down>>,
    folders: Option<Arc<Folders>>,
    running: BTreeSet<u64>,
    /// The reports are kept, each with its time, until a coordinator has noted them.
    reports: BTreeMap<u64, (Report, Instant)>,
    work: FuturesUnordered<LocalBoxFuture<'a, Up>>,
    is_stopping: &'a AtomicBool,
}

/// Returns when it is dismissed, or is asked to end, or has long had no coordinator. `node` names
/// its cache.
pub async fn work(
    record: &Path,
    (serial, is_job): (u64, bool),
    (node, slots): (&str, usize),
    is_cancelled: &dyn Fn() -> bool,
) -> io::Result<()> {
    let Ok(join_token) = JoinToken::read(&token_file(record)) else { return Ok(()) };
    if !may_start(record, serial, is_job)? {
        return Ok(());
    }
    let (holdings, is_stopping) =
        (Arc::new(CachedItems::new(Store::open(&join_token, node)?)), AtomicBool::new(false));
    let (line, folders, running, reports, work) = Default::default();
    let mut worker = Worker {
        serial,
        slots,
        holdings,
        line,
        folders,
        running,
        reports,
        work,
        is_stopping: &is_stopping,
    };
    let served = worker.serve(record, is_cancelled).await;
    is_stopping.store(true, Relaxed);
    // What ends now may have been cut short, and so may what ended just before the signal came.
    if is_cancelled() {
        worker.reports.retain(|_, (_, ended)| ended.elapsed() > SIGNAL_LAG);
    }
    while worker.work.next().await.is_some() {}
    if !matches!(served, Ok(true)) {
        worker.leave_all_on_scratch().await;
    }
    if let Some(line) = worker.line {
        line.close().await;
    }
    served.map(drop)
}

impl<'a> Worker<'a> {
    /// Tells whether it was dismissed.
    async fn serve(&mut self, record: &Path, is_cancelled: &dyn Fn() -> bool) -> io::Result<bool> {
        let (mut ticks, mut last_needed) = (tokio::time::interval(TICK), Instant::now());
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut complaint = None;
        loop {
            let heard = async {
                match &mut self.line {
                    Some(line) => line.receive().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                heard = heard => match heard {
                    Ok(Down::Leave) => return Ok(true),
                    Ok(order) => self.obey(order).await,
                    Err(_) => self.line = None,
                },
                Some(done) = self.work.next() => self.tell(done),
                _ = ticks.tick() => {
                    if self.line.is_none() {
                        match JoinToken::read(&token_file(record)) {
                            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
                            join_token => complaint = async { self.call(&join_token?).await }.await.err(),
                        }
                    }
                    if self.line.is_some() || !self.work.is_empty() {
                        last_needed = Instant::now();
                    }
                    if is_cancelled() {
                        return Ok(false);
                    }
                    if let Some(error) = complaint.as_ref().filter(|_| last_needed.elapsed() > ORPHANED) {
                        return Err(io::Error::other(format!("cannot reach the coordinator: {error}")));
                    }
                }
            }
        }
    }

    async fn call(&mut self, join_token: &JoinToken) -> io::Result<()> {
        let line = ControlClient::open(join_token).await?;
        line.send(&Up::Hello {
            worker: self.serial,
            address: self.holdings.store.serve(join_token, line.address())?,
            slots: self.slots,
            items: self.holdings.all().iter().map(|held| (held.item.id, held.label)).collect(),
            running: self.running.iter().copied().collect(),
            reports: self.reports.values().map(|(report, _)| report.clone()).collect(),
        });
        self.line = Some(line);
        Ok(())
    }

    fn tell(&mut self, message: Up) {
        if let Up::Ended(report, _) = &message {
            self.running.remove(&report.serial);
            self.reports.insert(report.serial, (report.clone(), Instant::now()));
        }
        self.line.iter().for_each(|line| line.send(&message));
    }

    async fn obey(&mut self, order: Down) {
        let holdings = self.holdings.clone();
        match (order, self.folders.clone()) {
            (Down::Welcome(folders), _) => self.folders = Some(folders.into()),
            (Down::Noted(serial), _) => drop(self.reports.remove(&serial)),
            (Down::Run { serial, job, inputs }, Some(folders)) => {
                self.running.insert(serial);
                let is_stopping = self.is_stopping;
                self.work.push(Box::pin(async move {
                    let ran = run(&holdings, &folders, (serial, job), &inputs, &|| {
                        is_stopping.load(Relaxed)
                    })
                    .await;
                    let items = inputs
                        .iter()
                        .map(|input| input.item.id)
                        .filter(|item| holdings.get(*item).is_some());
                    Up::Ended(
                        Report {
                            serial,
                            outcome: ran.map_or_else(|outcome| outcome, Outcome::Done),
                        },
                        items.collect(),
                    )
                }));
            }
            (Down::Take(wanted), Some(folders)) => {
                let take = async move {
                    Up::Taken(
                        wanted.item.id,
                        matches!(holdings.obtain(&wanted, &folders).await, Ok(Some(_))),
                    )
                };
                self.work.push(take.boxed_local());
            }
            // The next order may need the room.
            (Down::Evict(victims), Some(folders)) => {
                for (item, saves) in victims {
                    if saves {
                        let (held, folders) = (holdings.get(item), folders.clone());
                        blocking(move || {
                            held.map(|held| held.save(&folders.item(&held.item.name)))
                        })
                        .await;
                        self.tell(Up::Saved(item));
                    }
                    holdings.remove(item);
                }
            }
            _ => {}
        }
    }

    async fn leave_all_on_scratch(&mut self) {
        let Some(folders) = self.folders.clone() else { return };
        let (items, reports) = (self.holdings.all(), std::mem::take(&mut self.reports));
        // A workflow that has been discarded gets nothing.
        let leave = move || {
            for held in items.iter().filter(|_| FileKind::of(&folders.work).is_some()) {
                let folder = folders.item(&held.item.name);
                if !has_item(&folder) {
                    held.save(&folder).ignore_error();
                }
            }
            for (serial, (report, _)) in &reports {
                stored::write(&folders.task_file(*serial, "result"), report, Durability::Cached)
                    .ignore_error();
            }
        };
        blocking(leave).await;
    }
}

async fn run(
    holdings: &Arc<CachedItems>,
    folders: &Arc<Folders>,
    (serial, job): (u64, Job),
    wanted: &[Wanted],
    is_cancelled: &(dyn Fn() -> bool + Sync),
) -> Result<Success, Outcome> {
    let (mut success, mut found, mut lost) = (Success::default(), Vec::new(), Vec::new());
    for wanted in wanted {
        let obtained = holdings.obtain(wanted, folders).await;
        match obtained
            .map_err(|error| Outcome::Interrupted(format!("its worker's disk fails: {error}")))?
        {
            Some((held, provenance)) => {
                *match provenance {
                    Provenance::Cache => &mut success.hits,
                    Provenance::Peer => &mut success.from_peers,
                    Provenance::Scratch => &mut success.from_scratch,
                } += 1;
                found.push(held);
            }
            None => lost.push(wanted.item.id),
        }
    }
    if !lost.is_empty() {
        return Err(Outcome::Lost(lost));
    }
    let mut found = found.into_iter();
    let inputs =
        job.mounts.iter().map(|mount| mount.input.as_ref().and_then(|_| found.next())).collect();
    let folder = holdings.store.work_folder().join(serial.to_string());
    let (holdings, shared) = (holdings.clone(), folders.clone());
    let keep = move |job: &Job, seconds, harvests: Vec<JobOutput>| {
        for job_output in harvests {
            success.contents.push(job_output.manifest.content());
            success.made.extend(keep(&holdings, &shared, job, seconds, job_output)?);
        }
        Ok(Success { seconds, ..success })
    };
    Sandbox { folder, job, inputs }.run(folders, is_cancelled, keep).await
}

/// What jobs will mount stays in the cache, and what is to be extracted goes to scratch.
fn keep(
    holdings: &CachedItems,
    folders: &Folders,
    job: &Job,
    seconds: f64,
    job_output: JobOutput,
) -> io::Result<Option<Made>> {
    let Some(output) = &job.mounts[job_output.mount].output else { return Ok(None) };
    let (is_on_scratch, data) = (output.is_extracted, job_output.folder.join(DATA));
    let (mut label, mut replica_seconds) = (None, None);
    if is_on_scratch {
        let folder = folders.item(&output.item.name);
        label = Some(job_output.manifest.save(&folder, &|file| data.join(&file.path))?);
    } else {
        replica_seconds = replicate(folders, output, &job_output, seconds);
    }
    if output.is_mounted {
        label = Some(holdings.keep(&output.item, job_output)?);
    }
    Ok(label.map(|label| Made { item: output.item.id, label, is_on_scratch, replica_seconds }))
}

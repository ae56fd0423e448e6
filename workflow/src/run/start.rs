//! From a workflow and its journal to a coordinator, and to that one's end.

use std::path::Path;

use restage_base::{Error, IgnoreError, OsText, counted};
use restage_lfs_ext::{LockFile, ProcessId, stored, touch};
use restage_nodes::remove_tree;
use restage_planner::UserRuns;
use restage_transfer::Engine;
use serde::Serialize;

use super::batch::Batch;
use super::coordinator::Coordinator;
use super::fingerprint::shape;
use super::journal::{self, Beginning, Entry, History, Journal, State, WorkKind};
use super::review::{Reason, Review};
use super::{
    Settings, Status, Stop, call_off, cancel_mark, conversion, discard, expire, forget_secrets,
    preflight, record_of, resume,
};
use crate::Workflow;
use crate::task::save_environment;
use crate::task::spec::Folders;

/// At most this many reasons and doubts are logged. `plan --json` has all.
const MOST_LINES: usize = 20;

/// What a run of a workflow would do now.
#[doc(hidden)]
#[derive(Default, Serialize)]
pub struct Outlook {
    /// It has a journal.
    pub has_run: bool,
    /// These would start, in order.
    pub due: Vec<Due>,
    /// So many jobs and transfers are out, and would be taken over.
    pub started: usize,
    /// Each of these tells of a source or a result that could not be checked.
    pub unchecked: Vec<String>,
}

/// A job or an extraction that would start.
#[doc(hidden)]
#[derive(Serialize)]
pub struct Due {
    /// It has this name.
    pub name: String,
    /// This says why it would.
    pub reason: String,
}

/// Tells what [`run`] would do, and changes nothing. If the workflow has run before, the sources and the
/// destinations of what is done are asked.
#[doc(hidden)]
pub async fn outlook(
    workflow: &mut Workflow,
    (user_runs, engine): (&UserRuns, &Engine),
    warn: &dyn Fn(&str),
) -> Result<Outlook, Error> {
    let record = record_of(user_runs, &workflow.text.path)?;
    let mut history = History::read(&record)?;
    match conversion::convert(workflow, &history, warn)? {
        Some(entries) => entries.into_iter().for_each(|entry| history.apply(entry)),
        None => history = History::default(),
    }
    let review = Review::make(workflow, &history, &record, engine).await?;
    let folders = folders(workflow, &Settings::default(), &record, &history)?;
    let due = review.due(workflow, &history, &folders, None).await.into_iter();
    let describe = |(task, reason): (usize, Reason)| Due {
        name: workflow.tasks[task].name.clone(),
        reason: reason.describe(workflow, task),
    };
    Ok(Outlook {
        has_run: history.beginning.is_some(),
        due: due.map(describe).collect(),
        started: review.kept.values().filter(|work| **work != WorkKind::Worker).count(),
        unchecked: review.doubts,
    })
}

/// A workflow that is not done stays with the folder that has its volumes.
fn folders(
    workflow: &Workflow,
    settings: &Settings,
    record: &Path,
    history: &History,
) -> Result<Folders, Error> {
    let scratch = settings.scratch.as_deref().map(std::path::absolute).transpose()?;
    let work = scratch.map_or(record.join("scratch"), |scratch| {
        scratch.join("restage-workflows").join(record.file_name().unwrap_or_default())
    });
    let earlier = history.beginning.as_ref().filter(|_| history.ending != Some(State::Done));
    let work = earlier.map_or(work, |earlier| earlier.folders.work.clone());
    Ok(Folders { record: record.into(), work, home: workflow.text.folder().into() })
}

/// Gives the history to go on from, in today's form. That is `None` where the journal is to be discarded.
fn take_up(
    workflow: &Workflow,
    settings: &Settings,
    record: &Path,
    log: &dyn Fn(&str),
) -> Result<Option<History>, Error> {
    if settings.restarts {
        return Ok(None);
    }
    let history = History::read(record)?;
    let entries = conversion::convert(workflow, &history, log)?;
    entries.map(|entries| extend(record, history, entries)).transpose()
}

fn extend(record: &Path, history: History, entries: Vec<Entry>) -> Result<History, Error> {
    if entries.is_empty() {
        return Ok(history);
    }
    let mut journal = Journal::open(record, history)?;
    entries.into_iter().try_for_each(|entry| journal.add(entry))?;
    Ok(journal.history)
}

/// Runs what is new, changed or missing of a workflow. `log` gets what is worth a line.
pub async fn run(
    mut workflow: Workflow,
    (user_runs, engine): (&UserRuns, &Engine),
    settings: &Settings,
    log: &dyn Fn(&str),
    stop: impl Future<Output = Stop>,
) -> Result<Status, Error> {
    let record = record_of(user_runs, &workflow.text.path)?;
    stored::create_private_folder(&user_runs.state_folder().join("workflows"))?;
    let busy = || Error::Failed(format!("{} is being run already", workflow.text.name));
    let _lock = LockFile::try_take(&record)?.ok_or_else(busy)?;
    expire(user_runs).await;
    let history = take_up(&workflow, settings, &record, log)?;
    let (is_fresh, history) = (history.is_none(), history.unwrap_or_default());
    let mut stop = std::pin::pin!(stop);
    let stopped = || Error::Failed("stopped before anything was started".into());
    let mut review = tokio::select! {
        review = Review::make(&mut workflow, &history, &record, engine) => review?,
        _ = &mut stop => return Err(stopped()),
    };
    let mut history = extend(&record, history, std::mem::take(&mut review.entries))?;
    log_some(review.doubts.iter().cloned(), log);
    let is_as_before =
        |status: &Status| status.state == State::Done && status.jobs == workflow.job_count();
    if review.reasons.iter().all(Option::is_none)
        && let Some(status) = Status::of(&history).filter(is_as_before)
    {
        log(match review.doubts.is_empty() {
            true => "it is done already; --restart runs it again",
            false => "nothing is known to have changed; --restart runs it again",
        });
        // The record is in use, so it does not expire.
        touch(&journal::path(&record));
        return Ok(Status { unchecked: review.doubts, ..status });
    }

    let folders = folders(&workflow, settings, &record, &history)?;
    let mut batch = Batch::new(user_runs, settings.scheduler, settings.options.clone(), &record)?;
    let budget = tokio::select! {
        budget = preflight::check(&mut workflow, (user_runs, engine), settings, (&batch, &folders), log) => budget?,
        _ = &mut stop => return Err(stopped()),
    };
    if is_fresh {
        let earlier = History::read(&record)?;
        if earlier.beginning.is_some() {
            let mut journal = Journal::open(&record, earlier)?;
            call_off(user_runs, &mut journal).await?;
            discard(&journal.history);
        }
    } else if cannot_take_over(&workflow, settings, &history, &review) {
        if history.ending != Some(State::Cancelled)
            && history.out.values().any(|out| out.what != WorkKind::Worker)
        {
            log(
                "the jobs that are still out cannot be taken over after this change, and start again",
            );
        }
        let mut journal = Journal::open(&record, history)?;
        call_off(user_runs, &mut journal).await?;
        resume::abandon(&mut journal)?;
        history = journal.history;
        review.kept.retain(|serial, _| history.out.contains_key(serial));
    }
    let has_run = history.beginning.is_some();
    let mut journal = begin(&workflow, settings, &folders, history, review.jobs_done(&workflow))?;
    resume::sort_out(&mut journal, (&folders, &mut batch), &review.kept, log).await?;
    if has_run {
        explain(
            &workflow,
            review.due(&workflow, &journal.history, &folders, Some(budget)).await,
            log,
        );
    }
    let Review { prints, claims, doubts, .. } = review;
    let parts = (journal, batch, folders, budget);
    let mut coordinator =
        Coordinator::new(&workflow, settings, engine, log, parts, (prints, claims))?;
    let ended = async {
        coordinator.resume().await?;
        coordinator.drive(stop).await
    };
    let ended = ended.await;
    Ok(Status { unchecked: doubts, ..conclude(coordinator, ended).await? })
}

/// Whether what is out must be cancelled as a whole. A worker knows items by their numbers, and cannot
/// end one task alone.
fn cannot_take_over(
    workflow: &Workflow,
    settings: &Settings,
    history: &History,
    review: &Review,
) -> bool {
    let Some(earlier) = &history.beginning else { return false };
    let is_outdated = || {
        let mut tasks = history.out.iter().filter(|(_, out)| out.worker.is_some());
        // A journal of version 1 has been converted only if its workflow had the same shape.
        (earlier.done.is_some() && earlier.shape != shape(workflow))
            || tasks.any(|(serial, _)| !review.kept.contains_key(serial))
    };
    (earlier.scheduler, earlier.is_pool) != (settings.scheduler, settings.pool.is_some())
        || (earlier.is_pool && is_outdated())
}

/// Says why each task runs, and names those first that have been done before.
fn explain(workflow: &Workflow, mut due: Vec<(usize, Reason)>, log: &dyn Fn(&str)) {
    due.sort_by_key(|(_, reason)| *reason == Reason::NotDone);
    let line = |(task, reason): &(usize, Reason)| {
        format!("{} runs because {}", workflow.tasks[*task].name, reason.describe(workflow, *task))
    };
    log_some(due.iter().map(line), log);
}

fn log_some(lines: impl ExactSizeIterator<Item = String>, log: &dyn Fn(&str)) {
    let more = lines.len().saturating_sub(MOST_LINES);
    lines.take(MOST_LINES).for_each(|line| log(&line));
    if more > 0 {
        log(&format!("and {} of that kind", counted(more as u64, "more line")));
    }
}

fn begin(
    workflow: &Workflow,
    settings: &Settings,
    folders: &Folders,
    history: History,
    done: usize,
) -> Result<Journal, Error> {
    let (record, work) = (&folders.record, &folders.work);
    for folder in [
        record.join("tasks"),
        record.join("logs"),
        work.join("volumes"),
        work.join("replicas"),
        work.join("sandboxes"),
    ] {
        stored::create_private_folder(&folder)?;
    }
    std::fs::remove_dir(cancel_mark(record)).ignore_error();
    if settings.scheduler.is_some() {
        save_environment(record)?;
    }
    let mut journal = Journal::open(record, history)?;
    journal.add(Entry::Began(Beginning {
        shape: shape(workflow),
        jobs: workflow.job_count(),
        folders: folders.clone(),
        scheduler: settings.scheduler,
        options: settings.options.iter().cloned().map(OsText).collect(),
        is_pool: settings.pool.is_some(),
        coordinator: ProcessId::current().clone(),
        done: Some(done),
    }))?;
    Ok(journal)
}

/// After an error, as after a kill, the jobs go on for a later coordinator.
async fn conclude(
    mut coordinator: Coordinator<'_>,
    ended: Result<State, Error>,
) -> Result<Status, Error> {
    coordinator.transfers.clear();
    coordinator.save_tally()?;
    let Coordinator { mut journal, batch, folders, pool, .. } = coordinator;
    let state = *ended.as_ref().unwrap_or(&State::Stopped);
    drop(pool);
    if state != State::Stopped {
        batch.cancel_all().await?;
        forget_secrets(&folders.record);
    }
    journal.add(Entry::Over { state })?;
    if state == State::Done {
        [folders.work.clone(), folders.record.join("tasks")]
            .iter()
            .for_each(|folder| remove_tree(folder));
        folders.work.parent().map(std::fs::remove_dir);
    }
    ended?;
    Ok(Status::of(&journal.history).expect("it has begun"))
}

//! What is done with a user's ids, and how it is asked for. Root trusts nothing in a reply.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use futures::StreamExt;
use restage_base::{Error, IgnoreError, OsText};
use restage_lfs_ext::lustre::{Mount, Osts};
use restage_planner::internal::{Adoption, Listing};
use restage_planner::{
    AdmissionState, Event, EventKind, InputKind, Run, RunStatus, ScratchUsage, UserRuns, Verdict,
    Watched,
};
use restage_scheduler::{JobId, JobInfo, PlainSubmission};
use restage_transfer::Engine;
use serde::{Deserialize, Serialize};

use super::watchlist::Watch;
use crate::files::{Found, Search, Stretch, Targets};
use crate::settings::RepairIn;
use crate::{Checker, Options, Report};

const SEARCHES_AT_ONCE: usize = 16;
/// The scheduler waits for the gate, which therefore believes a failed ping sooner.
const DOUBT_AT_THE_GATE: Duration = Duration::from_millis(500);
/// A pass reviews at most this many begin times, as each costs several calls of the scheduler.
const REVIEWS_IN_A_PASS: usize = 20;

#[derive(Serialize, Deserialize)]
pub(super) enum Task {
    /// Reads the user's records, and looks at no input. Without a listing, it asks the scheduler itself.
    Survey {
        is_for_site: bool,
        listing: Option<Listing>,
        dry_run: bool,
    },
    LookAtAll {
        looks: Vec<Look>,
        options: Options,
    },
    /// Looks at a stretch of each run's input, for about `time`. The runs in `running` have started.
    Search {
        looks: Vec<(Look, Stretch)>,
        running: Vec<String>,
        time: Option<Duration>,
    },
    /// Without a `place`, the repair cannot be left to a job.
    Repair {
        run: String,
        runs: bool,
        options: Options,
        suspects: Vec<String>,
        place: Option<RepairIn>,
    },
    Check {
        paths: Vec<OsText>,
        options: Options,
    },
    /// Releases the stage-ins that are admitted, and brings forward those that are due sooner.
    Start {
        verdicts: Vec<(String, Verdict)>,
        to_review: Vec<String>,
    },
    Statuses,
    Note(Vec<(String, Event)>),
    /// Looks at one job's input, without a scheduler.
    Gate {
        job: JobId,
        cluster: Option<String>,
    },
    Adopt {
        job: JobId,
        info: Box<JobInfo>,
        submission: PlainSubmission,
    },
}

impl Task {
    /// Whether it may swap layouts.
    pub(super) fn swaps(&self) -> bool {
        matches!(self, Self::Repair { options, .. } | Self::Check { options, .. } if options.in_place)
    }
}

/// A run whose input is to be looked at.
#[derive(Serialize, Deserialize)]
pub(super) struct Look {
    pub run: String,
    pub job: String,
    pub has_started: bool,
    /// It has been found damaged before.
    pub is_troubled: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    /// The lost OSTs are passed on by mount, so that a silent one costs one deadline and not one
    /// for each worker.
    pub lost: BTreeMap<String, Osts>,
    pub task: Task,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Reply {
    pub watches: Vec<Watch>,
    /// Something may fall due though the scheduler shows no change.
    pub is_restless: bool,
    pub found: Vec<Result<Found, String>>,
    /// The list of these jobs' input could not be read.
    pub unread: HashSet<String>,
    /// These running jobs may have a damaged file open that a repair has replaced.
    pub at_risk: HashSet<String>,
    pub report: Report,
    /// Some records could not be read, so a job that is not listed may still be there.
    pub is_partial: bool,
    pub repair_job: Option<JobId>,
    pub tenancy: ScratchUsage,
    pub to_review: Vec<String>,
    /// These are the compute jobs of the runs that were admitted.
    pub admitted: Vec<JobId>,
    pub statuses: Vec<RunStatus>,
    pub adoption: Option<Adoption>,
}

/// Answers a daemon's request, as a worker process does.
pub async fn serve(
    user_runs: &UserRuns,
    engine: &Engine,
    request: &[u8],
) -> Result<Vec<u8>, Error> {
    serve_despite(None, user_runs, engine, request).await
}

/// Does as [`serve`] does. If there is `trouble` with the user's configuration, it keeps their input whole
/// without that, and does nothing in which that would have a say.
pub async fn serve_despite(
    trouble: Option<String>,
    user_runs: &UserRuns,
    engine: &Engine,
    request: &[u8],
) -> Result<Vec<u8>, Error> {
    let Request { lost, task } = serde_json::from_slice(request).map_err(std::io::Error::from)?;
    for mount in if lost.is_empty() { Vec::new() } else { Mount::all() } {
        mount.assume_lost(lost.get(&mount.id()).into_iter().flatten().copied());
    }
    let reply = perform(user_runs, engine, task, trouble).await.map_err(|error| error.to_string());
    Ok(serde_json::to_vec(&reply).map_err(std::io::Error::from)?)
}

pub(super) async fn perform(
    user_runs: &UserRuns,
    engine: &Engine,
    task: Task,
    trouble: Option<String>,
) -> Result<Reply, Error> {
    let mut reply = Reply::default();
    match task {
        Task::Survey { is_for_site, listing, dry_run } => {
            return survey(user_runs, is_for_site.then_some(listing.as_ref()), dry_run, trouble)
                .await;
        }
        Task::LookAtAll { looks, options } => {
            return Ok(look_at_all(user_runs, engine, &looks, options).await);
        }
        Task::Search { looks, running, time } => {
            let checker = Checker::new(user_runs, engine, Options::default());
            let running: Vec<_> = running.iter().flat_map(|run| user_runs.run(run)).collect();
            let deadline = time.map(|time| Instant::now() + time);
            let search = async |(look, stretch): (Look, Stretch)| {
                let Look { run, job, has_started, is_troubled: may_have_litter } = look;
                let run = user_runs.run(&run)?;
                let search = Search {
                    checker: &checker,
                    run,
                    job: &job,
                    has_started,
                    may_have_litter,
                    running: &running,
                    deadline,
                };
                search.through(stretch).await
            };
            let found = futures::stream::iter(looks).map(search).buffered(SEARCHES_AT_ONCE);
            reply.found =
                found.map(|found| found.map_err(|error| error.to_string())).collect().await;
        }
        Task::Repair { run, runs, options, suspects, place } => {
            let run = user_runs.run(&run)?;
            if place.is_some_and(|place| place == RepairIn::Job || needs_own_program(&run, engine))
            {
                // The size can only change the number of nodes.
                let bytes = match user_runs.settings().data_jobs.max_nodes.get() {
                    1 => 0,
                    _ => Checker::new(user_runs, engine, options).bytes_lost(&run, runs).await,
                };
                reply.repair_job = user_runs.submitter().submit_repair_of(&run, bytes).await?;
            }
            if reply.repair_job.is_none() {
                reply.report = Checker::new(user_runs, engine, options)
                    .repair_run(&run, runs, &suspects)
                    .await;
            }
        }
        Task::Check { paths, options } => {
            let paths: Vec<_> = paths.into_iter().map(|path| path.0.into()).collect();
            reply.report = Checker::new(user_runs, engine, options).check(&paths).await?;
        }
        Task::Start { verdicts, to_review } => {
            let errors = &mut reply.report.errors;
            for (run, verdict) in verdicts {
                let run = user_runs.run(&run)?;
                match user_runs.queue().apply_verdict(&run, verdict).await {
                    Ok(()) if verdict == Verdict::Admitted => {
                        reply.admitted.extend(run.jobs().compute.clone())
                    }
                    Ok(()) => {}
                    Err(error) => {
                        errors.push(format!("job {}: cannot admit it: {error}", run.label()))
                    }
                }
            }
            for run in to_review.iter().take(REVIEWS_IN_A_PASS) {
                let run = user_runs.run(run)?;
                if let Err(error) = user_runs.queue().review_timing(&run).await {
                    errors.push(format!("job {}: cannot time its stage-in: {error}", run.label()));
                }
            }
        }
        Task::Statuses => {
            if trouble.is_none() {
                user_runs.queue().expire().await.ignore_error();
                restage_workflow::expire(user_runs).await;
            }
            let unreadable = |error: std::io::Error| reply.report.errors.push(error.to_string());
            let (runs, errors): (Vec<_>, Vec<_>) = user_runs.runs()?.partition(Result::is_ok);
            errors.into_iter().filter_map(Result::err).for_each(unreadable);
            reply.statuses = user_runs
                .submitter()
                .follow(&runs.into_iter().flatten().collect::<Vec<_>>())
                .await?;
        }
        Task::Note(events) => {
            events.iter().try_for_each(|(run, event)| user_runs.run(run)?.note(event))?
        }
        Task::Adopt { job, info, submission } => {
            trouble.map_or(Ok(()), |trouble| Err(Error::Usage(trouble)))?;
            reply.adoption = Some(user_runs.submitter().adopt(&job, &info, &submission).await?);
        }
        Task::Gate { job, cluster } => {
            restage_lfs_ext::internal::shorten_doubt(DOUBT_AT_THE_GATE);
            let mut targets = Targets::default();
            if let Some(run) = user_runs.run_of_compute_job(&job, cluster.as_deref()) {
                // A task of an array, or a requeued job, may have used up some of its input.
                targets.add_run(&run, job.as_str(), true);
                for target in targets.all_mut() {
                    (target.is_at_gate, target.is_in_use) = (true, true);
                }
            }
            reply.report =
                Checker::new(user_runs, engine, Options { dry_run: true, ..Options::default() })
                    .check_files(targets, false)
                    .await;
        }
    }
    Ok(reply)
}

/// Reads the user's records. `listing` is given for the site's daemon, and holds the user's jobs if they have any.
async fn survey(
    user_runs: &UserRuns,
    listing: Option<Option<&Listing>>,
    dry_run: bool,
    trouble: Option<String>,
) -> Result<Reply, Error> {
    let mut waiting = match listing {
        Some(listing) => user_runs.queue().waiting_runs_in(listing).await?,
        None => user_runs.queue().waiting_runs(None).await?,
    };
    let is_partial = !waiting.errors.is_empty();
    if let Some(trouble) = trouble {
        // Their own budget is unknown, and their stage-ins would fail.
        waiting
            .tenancy
            .tenants
            .retain(|tenant| !matches!(tenant.applicant.standing, AdmissionState::Waiting(_)));
        waiting.errors.push(trouble);
    } else if !dry_run {
        user_runs.submitter().follow(&waiting.requeued).await.ignore_error();
        waiting
            .errors
            .extend(user_runs.queue().expire().await.err().map(|error| error.to_string()));
        restage_workflow::expire(user_runs).await;
    }
    let watch = |Watched { run, job, facts, .. }| {
        let placement = run.placement();
        let inputs =
            placement.as_ref().map_or_else(|| run.guess_inputs(), |placement| placement.inputs);
        Watch { run: run.id(), job, facts, placement, inputs }
    };
    Ok(Reply {
        watches: waiting.watched.into_iter().map(watch).collect(),
        is_restless: waiting.is_restless,
        tenancy: waiting.tenancy,
        to_review: waiting.to_review,
        report: Report { errors: waiting.errors, ..Report::default() },
        is_partial,
        ..Reply::default()
    })
}

async fn look_at_all(
    user_runs: &UserRuns,
    engine: &Engine,
    looks: &[Look],
    options: Options,
) -> Reply {
    let (mut reply, mut targets) = (Reply::default(), Targets::default());
    for Look { run, job, has_started, .. } in looks {
        let run = user_runs.run(run).map_err(|error| targets.errors.push(error.to_string())).ok();
        if !run.as_ref().is_some_and(|run| targets.add_run(run, job, *has_started)) {
            reply.unread.insert(job.clone());
        }
        if options.in_place && *has_started && run.is_some_and(|run| was_replaced_under_job(&run)) {
            reply.at_risk.insert(job.clone());
        }
    }
    let troubled: HashSet<_> =
        looks.iter().filter(|look| look.is_troubled).map(|look| &look.job).collect();
    for target in targets.all_mut() {
        target.may_have_litter = target.jobs.iter().any(|job| troubled.contains(job));
    }
    reply.report = Checker::new(user_runs, engine, options).check_files(targets, false).await;
    reply
}

fn was_replaced_under_job(run: &Run) -> bool {
    let events = run.events();
    events
        .iter()
        .rev()
        .take_while(|event| event.kind != EventKind::Requeued)
        .any(|event| event.is_under_job)
}

/// Whether a source of the run takes a program that this process must not run.
fn needs_own_program(run: &Run, engine: &Engine) -> bool {
    let mut asked = HashSet::new();
    let sources = run.inputs().into_iter().flatten().flatten().flat_map(|input| match input.kind {
        InputKind::File(hints) => hints.sources,
        _ => Vec::new(),
    });
    let mut sources = sources.flat_map(|uri| uri.parse::<restage_transfer::Location>());
    sources.any(|source| asked.insert(source.server()) && engine.is_out_of_reach(&source))
}

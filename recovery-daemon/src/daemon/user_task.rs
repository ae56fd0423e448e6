//! What is done with a user's ids, and how it is asked for. Root trusts nothing in a reply.

use std::collections::{BTreeMap, HashMap};

use restage_base::{Error, IgnoreError};
use restage_lfs_ext::lustre::{Mount, Osts};
use restage_planner::internal::{Adoption, Listing};
use restage_planner::{Event, JobRef, RunStatus, ScratchUsage, UserRuns, Verdict, WaitingRuns};
use restage_scheduler::{JobFacts, JobId, JobInfo, PlainSubmission};
use restage_transfer::Engine;
use serde::{Deserialize, Serialize};

use crate::files::Targets;
use crate::{Checker, Condition, Finding, Options, Problem, Report};

/// A pass reviews at most this many begin times, as each costs several calls of the scheduler.
const REVIEWS_IN_A_PASS: usize = 20;

#[derive(Serialize, Deserialize)]
pub(super) enum Task {
    /// Without a listing, the task asks the scheduler itself.
    Observe {
        is_for_site: bool,
        listing: Option<Listing>,
        verify: bool,
        force: bool,
        dry_run: bool,
        troubled: Vec<JobRef>,
    },
    Repair {
        run: String,
        runs: bool,
        force: bool,
        suspects: Vec<String>,
        as_job: bool,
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

#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    /// The lost OSTs are passed on by mount, so that a silent one costs one deadline and not one
    /// for each worker.
    pub lost: BTreeMap<String, Osts>,
    pub task: Task,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Reply {
    pub jobs: Vec<ObservedJob>,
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

#[derive(Serialize, Deserialize)]
pub(super) struct ObservedJob {
    pub run: String,
    pub job: JobRef,
    pub facts: JobFacts,
    pub condition: Condition,
    pub reason: Option<String>,
    pub suspects: Vec<String>,
}

/// Answers a daemon's request, as a worker process does.
pub async fn serve(
    user_runs: &UserRuns,
    engine: &Engine,
    request: &[u8],
) -> Result<Vec<u8>, Error> {
    let Request { lost, task } = serde_json::from_slice(request).map_err(std::io::Error::from)?;
    for mount in if lost.is_empty() { Vec::new() } else { Mount::all() } {
        mount.assume_lost(lost.get(&mount.id()).into_iter().flatten().copied());
    }
    let reply = perform(user_runs, engine, task).await.map_err(|error| error.to_string());
    Ok(serde_json::to_vec(&reply).map_err(std::io::Error::from)?)
}

pub(super) async fn perform(
    user_runs: &UserRuns,
    engine: &Engine,
    task: Task,
) -> Result<Reply, Error> {
    let mut reply = Reply::default();
    match task {
        Task::Observe { is_for_site, listing, verify, force, dry_run, troubled } => {
            let WaitingRuns { watched, tenancy, to_review, errors, requeued, .. } =
                match is_for_site {
                    true => user_runs.queue().waiting_runs_in(listing.as_ref()).await?,
                    false => user_runs.queue().waiting_runs(None).await?,
                };
            if !dry_run {
                user_runs.submitter().follow(&requeued).await.ignore_error();
            }
            (reply.tenancy, reply.to_review) = (tenancy, to_review);
            let (mut targets, mut unknown) = (Targets::default(), Vec::new());
            for watched in &watched {
                unknown.push(!targets.add_run(
                    &watched.run,
                    watched.job.id().as_str(),
                    watched.facts.runs,
                ));
            }
            for target in targets.all_mut() {
                target.may_have_litter =
                    troubled.iter().any(|job| target.jobs.iter().any(|id| id == job.id().as_str()));
            }
            reply.is_partial = !errors.is_empty();
            targets.errors.extend(errors);
            reply.report = Checker::new(
                user_runs,
                engine,
                Options { verify, force, dry_run, ..Options::default() },
            )
            .check_files(targets, false)
            .await;
            let mut by_job: HashMap<&str, Vec<&Finding>> = HashMap::new();
            for finding in &reply.report.findings {
                finding.jobs.iter().for_each(|job| by_job.entry(job).or_default().push(finding));
            }
            let see = |(watched, is_unknown): (restage_planner::Watched, bool)| {
                let findings = by_job.get(watched.job.id().as_str()).map_or(&[][..], Vec::as_slice);
                let worst = findings.iter().rev().max_by_key(|finding| condition(finding));
                let hidden =
                    findings.iter().filter(|finding| verify && finding.problem == Problem::Damaged);
                ObservedJob {
                    run: watched.run.id(),
                    facts: watched.facts,
                    job: watched.job,
                    condition: worst
                        .map_or(Condition::Whole, |f| condition(f))
                        .max(if is_unknown { Condition::Unknown } else { Condition::Whole }),
                    reason: worst.map(|finding| {
                        Finding { jobs: Vec::new(), ..(*finding).clone() }.to_string()
                    }),
                    suspects: hidden.map(|finding| finding.path.clone()).collect(),
                }
            };
            reply.jobs = watched.into_iter().zip(unknown).map(see).collect();
            if !dry_run {
                reply
                    .report
                    .errors
                    .extend(user_runs.queue().expire().await.err().map(|error| error.to_string()));
            }
        }
        Task::Repair { run, runs, force, suspects, as_job } => {
            let run = user_runs.run(&run)?;
            if as_job {
                reply.repair_job = user_runs.submitter().submit_repair(&run).await?;
            }
            if reply.repair_job.is_none() {
                reply.report =
                    Checker::new(user_runs, engine, Options { force, ..Options::default() })
                        .repair_run(&run, runs, &suspects)
                        .await;
            }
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
            user_runs.queue().expire().await.ignore_error();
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
            reply.adoption = Some(user_runs.submitter().adopt(&job, &info, &submission).await?);
        }
        Task::Gate { job, cluster } => {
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

/// An owner's edit is no reason to hold their job.
pub(super) fn condition(finding: &Finding) -> Condition {
    match finding.problem {
        Problem::Lost => Condition::Outage,
        Problem::Missing | Problem::Damaged | Problem::Replaced => Condition::Damaged,
        Problem::Unreadable if finding.is_lasting => Condition::Damaged,
        Problem::Unreadable => Condition::Unknown,
        Problem::Changed | Problem::Unprotected => Condition::Whole,
    }
}

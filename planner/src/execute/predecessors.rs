//! Has a stage-in wait for the stage-outs of the runs that its own depends on.

use std::time::{Duration, Instant};

use restage_base::time::backoff;
use restage_scheduler::{JobId, JobState, Tag};

use super::standing::Halt;
use crate::plan::Plan;
use crate::queue::look::Depth;
use crate::run::state::assess;
use crate::run::status::{RunState, RunStatus};
use crate::run::{Log, Run};
use crate::script::phase::Phase;
use crate::user_runs::UserRuns;

/// A job that has not started may need this very job's place, and is waited for only this long.
const PATIENCE: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A stage-in that has given up its place comes back after this long.
const LATER: Duration = Duration::from_secs(120);

enum Turn {
    Clear,
    Wait {
        is_running: bool,
    },
    /// Its results were due to leave, and have not.
    Stuck,
}

/// Returns when the predecessors' results have left.
pub(super) async fn wait_for_predecessors(
    user_runs: &UserRuns,
    run: &Run,
    plan: &Plan,
    log: &Log,
) -> Result<(), Halt> {
    let began = Instant::now();
    // The newest comes first, and has mostly waited for the others.
    for predecessor in &run.record.predecessors {
        for looks in 1.. {
            let is_unadopted = predecessor.run.is_empty()
                && awaits_adoption(user_runs, run, &predecessor.job).await;
            if is_unadopted && began.elapsed() > PATIENCE {
                return Err(Halt::GoesOn {
                    reason: format!("it waits for job {}", predecessor.job),
                    after: LATER,
                });
            } else if is_unadopted {
                tokio::time::sleep(backoff(looks, Duration::from_millis(250), LONGEST_PAUSE)).await;
                continue;
            }
            let other = match &*predecessor.run {
                "" => {
                    let cluster = run.record.cluster.as_ref().map(|cluster| &*cluster.name);
                    user_runs.run_of_compute_job(&predecessor.job, cluster)
                }
                id => user_runs.run(id).ok(),
            };
            let Some(other) = other else { break };
            // Retried since, it is the later of the two.
            if other.jobs().compute.as_ref() != Some(&predecessor.job)
                && other.record.submitted > run.record.submitted
            {
                break;
            }
            let status = match other.final_status() {
                Some(status) => Some(status),
                None => user_runs
                    .queue()
                    .look_at_one(&other, Depth::History)
                    .await
                    .ok()
                    .map(|seen| assess(&other, &seen).status),
            };
            let job = other.label();
            match status.map_or(Turn::Wait { is_running: false }, |status| {
                turn(&status, predecessor.is_alternative)
            }) {
                Turn::Stuck if may_read_results(plan, &other) => {
                    return Err(Halt::Failed(format!(
                        "the results of job {job} have not left, so this input may be outdated; retry that job first"
                    )));
                }
                Turn::Clear | Turn::Stuck => break,
                Turn::Wait { is_running: false } if began.elapsed() > PATIENCE => {
                    return Err(Halt::GoesOn {
                        reason: format!("it waits for job {job}"),
                        after: LATER,
                    });
                }
                Turn::Wait { .. } if looks == 1 => {
                    log.say(format_args!("waiting for the results of job {job} to leave"))
                }
                Turn::Wait { .. } => {}
            }
            tokio::time::sleep(backoff(
                looks,
                Duration::from_millis(250),
                LONGEST_PAUSE.min(began.elapsed() / 4 + Duration::from_secs(1)),
            ))
            .await;
        }
    }
    Ok(())
}

/// Whether `job` may still be waiting for the site's daemon to make a run of it.
async fn awaits_adoption(user_runs: &UserRuns, run: &Run, job: &JobId) -> bool {
    let queue =
        user_runs.connect(&run.record.scheduler).states(Some(std::slice::from_ref(job))).await;
    queue.map_or(true, |queue| {
        queue.values().any(|job| Tag::of(job) == Some(Tag::New) && !job.state.is_over())
    })
}

fn turn(status: &RunStatus, is_alternative: bool) -> Turn {
    let compute = status.compute_job().map(|job| job.state);
    match (compute, status.data_job(Phase::Out).map(|job| job.state)) {
        _ if matches!(status.state, RunState::Unknown | RunState::Submitting) => {
            Turn::Wait { is_running: false }
        }
        (Some(state), _) if !state.is_over() && is_alternative => Turn::Clear,
        (Some(state), _) if !state.is_over() => Turn::Wait { is_running: false },
        (_, Some(state)) if !state.is_over() => {
            Turn::Wait { is_running: state == JobState::Running }
        }
        (_, Some(JobState::Failed)) => Turn::Stuck,
        (Some(JobState::Done), Some(_)) if status.state != RunState::Done => Turn::Stuck,
        _ => Turn::Clear,
    }
}

/// Whether the stage-in of `plan` may read what the stage-out of `other` was to write.
fn may_read_results(plan: &Plan, other: &Run) -> bool {
    let Ok(theirs) = other.plan() else { return true };
    let has_commands =
        |plan: &Plan, phase| plan.stage(phase).is_some_and(|stage| stage.has_commands());
    let reads: Vec<_> = plan.transfers(Phase::In).flat_map(|transfer| transfer.reads()).collect();
    let mut writes = theirs.transfers(Phase::Out).map(|transfer| transfer.destination());
    has_commands(plan, Phase::In)
        || has_commands(&theirs, Phase::Out)
        || writes.any(|written| {
            reads.iter().any(|read| read.contains(written) || written.contains(read))
        })
}

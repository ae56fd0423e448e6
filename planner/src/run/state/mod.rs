//! Where a run stands, as one pure function of what its data jobs report and what the scheduler says.
//!
//! Only the scheduler can end a job. A data job's report of a failure counts once its job is over, as
//! one that is being requeued reports the same. A job that is not seen is gone only if it would have
//! been seen, and a run that is over may still come back for as long as the scheduler can requeue it.

mod chain;
mod compute;
#[cfg(test)]
mod tests;

use chrono::{DateTime, TimeDelta, Utc};
use restage_lfs_ext::FileKind;
use restage_scheduler::{JobId, JobInfo, JobState, TaskStates};

use self::chain::Chain;
use self::compute::{has_lost_stage_out, has_outrun_stage_out};
use super::identity::Sighting;
use super::outcome::{Outcome, Provisional};
use super::status::{RunState, RunStatus};
use super::{Record, Report, Run};
use crate::script::phase::Phase;

/// After this long, a submitter on another host is taken to have died, and no job of its turns up.
pub(crate) const LONGEST_SUBMISSION: TimeDelta = TimeDelta::hours(1);
/// A report from another host may take this long to show on NFS.
const REPORT_DELAY: TimeDelta = TimeDelta::minutes(2);

/// What is known of a run besides its record and the scheduler's answer.
#[derive(Clone, Debug, Default)]
struct Evidence {
    now: DateTime<Utc>,
    reports: [Option<Report>; 2],
    is_cancelled: bool,
    /// The stage-out was seen to be gone before the compute job had ended.
    is_stage_out_withdrawn: bool,
    submission: Submission,
    /// An earlier look has found the run to be over.
    earlier: Option<Provisional>,
    /// The scheduler has shown these of an array's tasks before.
    seen_tasks: TaskStates,
    /// These tasks have reported their own ends.
    reported_tasks: TaskStates,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Submission {
    #[default]
    Complete,
    UnderWay,
    /// Its submitter has died or given up. It may have queued all jobs by then.
    Interrupted {
        is_whole: bool,
    },
}

/// How a run stands, and what that calls for.
#[derive(Clone, Debug)]
pub(crate) struct Assessment {
    pub status: RunStatus,
    /// This is all that is known of the compute job.
    pub compute: Option<JobInfo>,
    /// These jobs live, but can never start or have nothing left to work for.
    pub stranded: Vec<JobId>,
    /// The compute job was requeued after its stage-out had ended.
    pub needs_stage_out: bool,
    /// The compute job is still parked, though its input is there.
    pub needs_begin: bool,
    /// Somebody has cancelled the stage-out alone, which is to be recorded before the scheduler forgets it.
    pub has_lost_stage_out: bool,
    /// This is to be recorded, if the run is over.
    pub outcome: Option<Outcome>,
    /// Nothing that is still to come needs the submitter's variables.
    pub is_spent: bool,
}

impl Assessment {
    /// Whether there is something to do besides recording the outcome.
    pub(crate) fn calls_for_action(&self) -> bool {
        !self.stranded.is_empty()
            || self.needs_stage_out
            || self.needs_begin
            || self.has_lost_stage_out
    }
}

/// The reports are read after the queue, so a job that has left the queue has said all it will.
pub(crate) fn assess(run: &Run, sighting: &Sighting) -> Assessment {
    let (record, now) = (&run.record, Utc::now());
    let is_whole = || {
        record.jobs.compute.is_some()
            && run.plan().is_ok_and(|plan| {
                plan.stage(Phase::Out).is_none() || record.jobs.stage_outs().count() > 0
            })
    };
    let submission = match &record.submitter {
        _ if record.refusal.is_some() => Submission::Interrupted { is_whole: false },
        None => Submission::Complete,
        Some(process)
            if process.is_running().unwrap_or(now - record.submitted < LONGEST_SUBMISSION) =>
        {
            Submission::UnderWay
        }
        // The submitter may have finished, and ended, since the record was read.
        Some(_) if FileKind::of(run.folder()).is_some() && !run.is_current() => {
            Submission::UnderWay
        }
        Some(_) => Submission::Interrupted { is_whole: is_whole() },
    };
    let is_gone = record.jobs.compute.as_ref().is_some_and(|job| !sighting.jobs.contains_key(job));
    let evidence = Evidence {
        now,
        reports: Phase::ALL.map(|phase| run.current_report(phase)),
        is_cancelled: run.is_cancelled(),
        is_stage_out_withdrawn: run.is_stage_out_withdrawn(),
        submission,
        earlier: run.outcome().and_then(|outcome| outcome.provisional),
        seen_tasks: record.array.as_ref().map(|_| run.seen_tasks()).unwrap_or_default(),
        reported_tasks: if record.judges_array && is_gone {
            run.reported_tasks()
        } else {
            Default::default()
        },
    };
    decide(run.id(), record, sighting, &evidence)
}

fn decide(run: String, record: &Record, sighting: &Sighting, evidence: &Evidence) -> Assessment {
    let mut chain = Chain::new(record, sighting, evidence);
    let stranded = if chain.is_certain() { chain.strand() } else { Vec::new() };
    let needs_stage_out = chain.is_certain() && has_outrun_stage_out(&chain);
    let (state, reason) = chain.state(needs_stage_out);
    let status = RunStatus {
        run,
        job: record.jobs.compute.clone(),
        name: restage_base::printable(&record.name.0),
        scheduler: record.scheduler.name().into(),
        submitted: record.submitted,
        attempt: record.attempt,
        state,
        reason,
        waits_for: None,
        waits_until: None,
        nodes: evidence.reports.iter().flatten().find_map(|report| report.compute_nodes),
        jobs: chain.rows().cloned().collect(),
        recovery: Vec::new(),
    };
    let is_over = state.is_over() && status.jobs.iter().all(|job| job.state.is_over());
    let outcome = is_over.then(|| Outcome {
        status: status.clone(),
        provisional: chain.provisional(state, &stranded),
    });
    let is_final = outcome.as_ref().is_some_and(|outcome| outcome.provisional.is_none());
    let is_given_up = evidence.is_cancelled || chain.is_abandoned;
    Assessment {
        is_spent: is_final || (is_over && (state == RunState::Done || is_given_up)),
        needs_begin: chain.compute_info.as_ref().is_some_and(|job| job.details.is_parked)
            && chain.stage_in.as_ref().is_some_and(|job| job.state == JobState::Done),
        has_lost_stage_out: chain.is_certain() && has_lost_stage_out(&chain),
        status,
        compute: chain.compute_info,
        stranded,
        needs_stage_out,
        outcome,
    }
}

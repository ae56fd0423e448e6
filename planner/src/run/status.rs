//! Where a run stands, from what its data jobs report and what the scheduler says.

use std::fmt;

use chrono::{DateTime, Utc};
use restage_lfs_ext::stored::Format;
use restage_scheduler::{JobId, JobInfo, JobState, Queue, When};
use serde::{Deserialize, Serialize};

use super::{Event, Record, Report, Run};
use crate::script::phase::Phase;

const COMPUTE: &str = "compute";
/// After this long, a submitter on another host is taken to have died.
const LONGEST_SUBMISSION: chrono::TimeDelta = chrono::TimeDelta::hours(1);

/// How a run stands as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RunState {
    /// Not all of its jobs are queued yet.
    Submitting,
    /// The stage-in has not started.
    Queued,
    /// Its stage-in is running.
    StagingIn,
    /// The input is there, and the compute job has not started.
    Waiting,
    /// Its compute job is running.
    Computing,
    /// Its stage-out is queued or running.
    StagingOut,
    /// All of its jobs have succeeded.
    Done,
    /// One of its jobs has failed.
    Failed,
    /// Somebody has cancelled it.
    Cancelled,
    /// Over, but the scheduler has forgotten how the compute job ended.
    Ended,
}

impl RunState {
    /// Whether nothing more will happen without a retry.
    pub fn is_over(self) -> bool {
        matches!(self, Self::Done | Self::Failed | Self::Cancelled | Self::Ended)
    }
}

impl fmt::Display for RunState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&format!("{self:?}").to_lowercase().replace("staging", "staging-"))
    }
}

/// All that `restage status` says of one run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunStatus {
    /// This is the run's id.
    pub run: String,
    /// The compute job.
    pub job: Option<JobId>,
    /// This is the compute job's name.
    pub name: String,
    /// This scheduler has its jobs.
    pub scheduler: String,
    /// The latest attempt was submitted at this time.
    pub submitted: DateTime<Utc>,
    /// This counts the attempts from 1.
    pub attempt: u32,
    /// The run is in this state.
    pub state: RunState,
    /// Why it failed.
    pub reason: Option<String>,
    /// What restage keeps its stage-in waiting for.
    #[serde(default)]
    pub waits_for: Option<String>,
    /// The time that `-begin auto` has chosen, until it comes.
    #[serde(default)]
    pub waits_until: Option<DateTime<Utc>>,
    /// The compute job has this many nodes, if a data job could learn that.
    #[serde(default)]
    pub nodes: Option<u64>,
    /// These are its jobs, in the order in which they run.
    pub jobs: Vec<JobStatus>,
    /// Holds, repairs and their failures, the oldest first.
    #[serde(default)]
    pub recovery: Vec<Event>,
}

impl Format for RunStatus {
    const VERSION: u32 = 1;
}

/// How one job of a run stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobStatus {
    /// `stage-in`, `compute` or `stage-out`.
    pub phase: String,
    /// This is the job's id.
    pub id: JobId,
    /// The job is in this state.
    pub state: JobState,
    /// It exited with this status.
    pub exit_code: Option<i32>,
    /// This says why it waits, or why it failed.
    pub reason: Option<String>,
    /// This and what follows are known of a data job that has started.
    pub started: Option<DateTime<Utc>>,
    /// It has run for this long.
    pub seconds: Option<f64>,
    /// So many files are finished.
    pub files: Option<u64>,
    /// So many files have been found.
    pub files_total: Option<u64>,
    /// So many bytes are in place.
    pub bytes: Option<u64>,
    /// So many bytes have been found.
    pub bytes_total: Option<u64>,
    /// The rate counts only what it really moved.
    pub bytes_per_second: Option<u64>,
    /// What the cache had already.
    #[serde(default)]
    pub files_cached: u64,
    /// So many bytes came from the cache.
    #[serde(default)]
    pub bytes_cached: u64,
    /// The first few things that it has left out or kept, and that its owner may not expect.
    #[serde(default)]
    pub warnings: Vec<String>,
}

impl RunStatus {
    /// Gives the job of `phase`, if the run has one.
    pub fn data_job(&self, phase: Phase) -> Option<&JobStatus> {
        self.jobs.iter().find(|job| job.phase == phase.name())
    }

    /// Gives the compute job, if the run has one.
    pub fn compute_job(&self) -> Option<&JobStatus> {
        self.jobs.iter().find(|job| job.phase == COMPUTE)
    }
}

impl JobStatus {
    fn new(phase: &str, id: &JobId, info: JobInfo, report: Option<&Report>) -> Self {
        let seconds = report
            .map(|report| (report.updated - report.started).num_milliseconds() as f64 / 1000.0);
        let progress = report.map(|report| report.progress);
        Self {
            phase: phase.into(),
            id: id.clone(),
            state: info.state,
            exit_code: info.exit_code,
            reason: info.reason,
            started: report.map(|report| report.started),
            seconds,
            files: progress.map(|progress| progress.files_done),
            files_total: progress.map(|progress| progress.files_total),
            bytes: progress.map(|progress| progress.bytes_done),
            bytes_total: progress.map(|progress| progress.bytes_total),
            files_cached: progress.map_or(0, |progress| progress.files_cached),
            bytes_cached: progress.map_or(0, |progress| progress.bytes_cached),
            warnings: report.map(|report| report.warnings.clone()).unwrap_or_default(),
            bytes_per_second: progress
                .zip(seconds)
                .map(|(p, seconds)| (p.bytes_moved as f64 / seconds.max(0.001)) as u64),
        }
    }

    pub(crate) fn info(&self) -> JobInfo {
        JobInfo {
            exit_code: self.exit_code,
            reason: self.reason.clone(),
            ..JobInfo::new(self.state)
        }
    }

    fn failure(&self) -> String {
        match (&self.reason, self.exit_code) {
            (Some(reason), _) => format!("{} failed: {reason}", self.phase),
            (None, Some(code)) => format!("{} failed with exit status {code}", self.phase),
            (None, None) => format!("{} failed", self.phase),
        }
    }
}

/// What is known of a run besides its record.
#[derive(Default)]
struct Evidence {
    reports: [Option<Report>; 2],
    is_cancelled: bool,
    submitter_lives: bool,
}

/// Gives the status, and the jobs that are still queued though they can never start. The reports
/// are read after the queue, so a job that has left the queue has said all it will.
pub(crate) fn assess(run: &Run, queue: &Queue) -> (RunStatus, Vec<JobId>) {
    let record = &run.record;
    let is_recent = || Utc::now() - record.submitted < LONGEST_SUBMISSION;
    // The submitter may have finished, and ended, since the record was read.
    let has_moved_on = || Run::open(run.folder()).is_ok_and(|now| now.record != *record);
    let evidence = Evidence {
        reports: Phase::ALL.map(|phase| {
            run.report(phase).ok().flatten().filter(|r| record.jobs.has(phase, &r.job))
        }),
        is_cancelled: run.is_cancelled(),
        submitter_lives: record.submitter.as_ref().is_some_and(|process| {
            process.is_running().unwrap_or_else(is_recent) || has_moved_on()
        }),
    };
    decide(run.id(), record, queue, &evidence)
}

fn decide(
    run: String,
    record: &Record,
    queue: &Queue,
    evidence: &Evidence,
) -> (RunStatus, Vec<JobId>) {
    let data_job = |phase: Phase, id: &JobId, report: &Option<Report>| {
        JobStatus::new(
            phase.name(),
            id,
            data_job_info(queue.get(id), report.as_ref()),
            report.as_ref(),
        )
    };
    let [report_in, report_out] = &evidence.reports;
    let known = record.compute_result.as_ref().or(record
        .jobs
        .compute
        .as_ref()
        .and_then(|id| queue.get(id)));
    let (out, twin, when) = stage_out_in_effect(record, queue, known, report_out.as_ref());
    let mut stage_in = record.jobs.stage_in.as_ref().map(|id| data_job(Phase::In, id, report_in));
    let mut stage_out = out.map(|id| data_job(Phase::Out, id, report_out));
    let mut compute = record.jobs.compute.as_ref().map(|id| {
        // A stage-out that has begun shows what it was waiting for.
        let implied = match (report_out, when) {
            (Some(report), _) if report.is_skipped => JobState::Cancelled,
            (Some(_), When::Ok) => JobState::Done,
            (Some(_), When::Failed) => JobState::Failed,
            _ => JobState::Unknown,
        };
        JobStatus::new(COMPUTE, id, known.cloned().unwrap_or(JobInfo::new(implied)), None)
    });

    let is_abandoned = record.submitter.is_some() && !evidence.submitter_lives;
    let has_no_input =
        stage_in.as_ref().is_some_and(|job| job.state.is_over() && job.state != JobState::Done);
    let is_unwanted = record.compute_result.is_none()
        && compute.as_ref().is_some_and(|job| {
            known.is_some_and(|info| info.has_never_started(None))
                || matches!(
                    (when, job.state),
                    (When::Ok, JobState::Failed | JobState::Cancelled)
                        | (When::Failed, JobState::Done)
                )
        });
    let mut stranded = Vec::new();
    for (job, is_doomed) in [
        (&mut stage_in, false),
        (&mut compute, has_no_input),
        (&mut stage_out, has_no_input || is_unwanted),
    ] {
        let Some(job) = job.as_mut().filter(|job| job.started.is_none()) else { continue };
        let is_doomed = is_doomed || is_abandoned;
        if is_doomed && job.state.is_waiting() {
            stranded.push(job.id.clone());
        }
        if job.state.is_waiting() || matches!(job.state, JobState::Cancelled | JobState::Unknown) {
            if evidence.is_cancelled && (is_doomed || job.state.is_over()) {
                (job.state, job.reason) = (JobState::Cancelled, None);
            } else if is_doomed {
                (job.state, job.reason) = (JobState::Skipped, None);
            }
        }
    }

    let is_twin_useless = is_abandoned || has_no_input || is_unwanted || report_out.is_some();
    let is_waiting = |id: &&JobId| queue.get(id).is_some_and(|info| info.state.is_waiting());
    stranded.extend(twin.filter(is_waiting).filter(|_| is_twin_useless).cloned());

    let jobs: Vec<_> = [stage_in, compute, stage_out].into_iter().flatten().collect();
    let first = |wanted: fn(JobState) -> bool| jobs.iter().find(|job| wanted(job.state));
    let (state, reason) =
        match (first(|state| !state.is_over()), first(|state| state == JobState::Failed)) {
            _ if evidence.submitter_lives => (RunState::Submitting, None),
            _ if is_abandoned => (RunState::Failed, Some("the submission was interrupted".into())),
            (Some(job), failed) => {
                let state = match (&*job.phase, job.state.is_waiting()) {
                    (COMPUTE, true) => RunState::Waiting,
                    (COMPUTE, false) => RunState::Computing,
                    ("stage-in", true) => RunState::Queued,
                    ("stage-in", false) => RunState::StagingIn,
                    _ => RunState::StagingOut,
                };
                (state, failed.map(JobStatus::failure))
            }
            _ if evidence.is_cancelled => (RunState::Cancelled, None),
            (None, Some(job)) => (RunState::Failed, Some(job.failure())),
            (None, None) => match (
                first(|state| state == JobState::Cancelled),
                first(|state| state == JobState::Unknown),
            ) {
                (Some(job), _) => (
                    RunState::Cancelled,
                    Some(format!("{} was cancelled, or what it depended on failed", job.phase)),
                ),
                (None, Some(job)) if job.phase != COMPUTE => {
                    (RunState::Failed, Some(format!("{} never ran", job.phase)))
                }
                (None, Some(_))
                    if jobs
                        .iter()
                        .any(|job| job.phase != COMPUTE && job.state == JobState::Unknown)
                        && when == When::Ok =>
                {
                    (
                        RunState::Failed,
                        Some("stage-out never ran: the compute job failed or was cancelled".into()),
                    )
                }
                (None, Some(_)) => (
                    RunState::Ended,
                    Some("the scheduler has forgotten how the compute job ended".into()),
                ),
                (None, None) => (RunState::Done, None),
            },
        };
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
        jobs,
        recovery: Vec::new(),
    };
    (status, stranded)
}

/// Gives the stage-out job that stands for the run, the other one if it has two, and the condition
/// on which the first one runs.
fn stage_out_in_effect<'a>(
    record: &'a Record,
    queue: &Queue,
    compute: Option<&JobInfo>,
    report: Option<&Report>,
) -> (Option<&'a JobId>, Option<&'a JobId>, When) {
    let (first, second) =
        (record.jobs.stage_out.as_ref(), record.jobs.stage_out_on_failure.as_ref());
    let (Some(after_success), Some(after_failure)) = (first, second) else {
        return (first.or(second), None, if second.is_some() { When::Failed } else { record.when });
    };
    let lives = |id: &JobId| queue.get(id).is_some_and(|info| !info.state.is_over());
    let has_failed = match (report, compute.map(|info| info.state)) {
        (Some(report), _) => report.job == *after_failure,
        // PBS takes an array for a success if its last task was one. That job then does the other's work.
        (None, Some(JobState::Failed)) if lives(after_success) && !lives(after_failure) => {
            return (first, second, When::Always);
        }
        (None, Some(state)) => matches!(state, JobState::Failed | JobState::Cancelled),
        (None, None) => lives(after_failure) && !lives(after_success),
    };
    if has_failed { (second, first, When::Failed) } else { (first, second, When::Ok) }
}

fn data_job_info(queued: Option<&JobInfo>, report: Option<&Report>) -> JobInfo {
    match (report, queued) {
        // The scheduler has put it back in the queue, as after the failure of a node.
        (Some(_), Some(info)) if info.state.is_waiting() => info.clone(),
        (Some(Report { is_skipped: true, failure, .. }), _) => {
            JobInfo { reason: failure.clone(), ..JobInfo::new(JobState::Skipped) }
        }
        (Some(Report { is_finished: true, failure: None, .. }), _) => JobInfo::new(JobState::Done),
        (Some(Report { is_finished: true, failure: Some(failure), .. }), _) => match queued {
            Some(info) if info.state == JobState::Cancelled => JobInfo::new(JobState::Cancelled),
            Some(JobInfo { state: JobState::Failed, reason: Some(reason), .. }) => {
                JobInfo::because(JobState::Failed, reason)
            }
            _ => JobInfo::because(JobState::Failed, failure),
        },
        (Some(_), None) => {
            JobInfo::because(JobState::Failed, "it was killed, perhaps at its time limit")
        }
        (None, Some(JobInfo { state: JobState::Failed | JobState::Done, reason: None, .. })) => {
            JobInfo::because(
                JobState::Failed,
                "it could not begin its work: see `restage logs`, and whether its node sees restage and the state folder",
            )
        }
        (_, Some(info)) => info.clone(),
        (None, None) => JobInfo::new(JobState::Unknown),
    }
}

#[cfg(test)]
mod tests {
    use JobState::{Cancelled, Done, Failed, Held, Queued, Running, Skipped, Unknown};

    use super::*;

    /// Takes each job as the scheduler shows it, and `Unknown` for one that it has forgotten. A
    /// data job that is `Done` or `Failed` has reported so.
    fn assess(when: When, states: [JobState; 3]) -> (RunState, Vec<JobState>, usize) {
        let frozen =
            include_bytes!("../../../tests/frozen/1/state/runs/20261219-000000000-000000/run.json");
        let record = Record { when, ..restage_lfs_ext::stored::decode(frozen).unwrap() };
        let ids: Vec<_> = record.jobs.all().cloned().collect();
        let queue = ids
            .iter()
            .cloned()
            .zip(states.map(JobInfo::new))
            .filter(|(_, info)| info.state != Unknown)
            .collect();
        let report = |at: usize| {
            let (job, failure) = (ids[at].clone(), (states[at] == Failed).then(|| "no".into()));
            let (started, updated, progress, steps_done) = Default::default();
            matches!(states[at], Done | Failed).then_some(Report {
                job,
                started,
                updated,
                is_finished: true,
                failure,
                progress,
                steps_done,
                compute_nodes: None,
                is_skipped: false,
                warnings: Vec::new(),
            })
        };
        let evidence = Evidence { reports: [report(0), report(2)], ..Evidence::default() };
        let (status, stranded) = decide(String::new(), &record, &queue, &evidence);
        (status.state, status.jobs.iter().map(|job| job.state).collect(), stranded.len())
    }

    #[test]
    fn the_first_job_that_is_not_over_gives_the_state() {
        assert_eq!(assess(When::Ok, [Running, Queued, Queued]).0, RunState::StagingIn);
        assert_eq!(assess(When::Ok, [Done, Held, Queued]).0, RunState::Waiting);
        assert_eq!(assess(When::Always, [Done, Failed, Queued]).0, RunState::StagingOut);
    }

    #[test]
    fn jobs_behind_a_deleted_stage_in_are_stranded() {
        assert_eq!(
            assess(When::Always, [Unknown, Queued, Queued]),
            (RunState::Failed, vec![Unknown, Skipped, Skipped], 2)
        );
    }

    #[test]
    fn a_stage_out_that_was_not_to_run_is_no_failure() {
        assert_eq!(
            assess(When::Failed, [Done, Done, Cancelled]),
            (RunState::Done, vec![Done, Done, Skipped], 0)
        );
    }

    #[test]
    fn a_forgotten_compute_job_is_judged_by_its_stage_out() {
        assert_eq!(assess(When::Ok, [Done, Unknown, Done]).0, RunState::Done);
        assert_eq!(assess(When::Ok, [Done, Unknown, Unknown]).0, RunState::Failed);
        assert_eq!(assess(When::Always, [Done, Unknown, Done]).0, RunState::Ended);
    }
}

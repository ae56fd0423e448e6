//! Gives each of a run's jobs its state, and the run the state that follows from those.

use restage_scheduler::{Backend, JobId, JobInfo, JobState, Launch, Queue, When};

use super::compute::with_tasks;
use super::{Evidence, LONGEST_SUBMISSION, REPORT_DELAY, Submission};
use crate::run::identity::Sighting;
use crate::run::outcome::Provisional;
use crate::run::status::{COMPUTE, JobStatus, RunState};
use crate::run::{Record, Report};
use crate::script::phase::Phase;

/// A run's jobs, each with the state that the evidence gives it.
pub(super) struct Chain<'a> {
    pub record: &'a Record,
    pub sighting: &'a Sighting,
    pub evidence: &'a Evidence,
    /// This is what the scheduler says now, on top of the ends that it has told before.
    pub known: Queue,
    pub compute_info: Option<JobInfo>,
    pub stage_in: Option<JobStatus>,
    pub compute: Option<JobStatus>,
    /// Of two stage-outs, this one stands for the run. It runs on the condition `when`.
    pub stage_out: Option<JobStatus>,
    pub twin: Option<&'a JobId>,
    pub when: When,
    pub is_abandoned: bool,
}

impl<'a> Chain<'a> {
    pub(super) fn new(record: &'a Record, sighting: &'a Sighting, evidence: &'a Evidence) -> Self {
        let mut known =
            evidence.earlier.as_ref().map(|earlier| earlier.ends.clone()).unwrap_or_default();
        for (id, job) in &sighting.jobs {
            // The scheduler does not know why a stranded job was cancelled.
            let was_stranded = known.get(id).is_some_and(|end| end.state == JobState::Skipped)
                && (job.state == JobState::Cancelled
                    || (job.state == JobState::Running && !job.details.is_restarted));
            if !was_stranded {
                known.insert(id.clone(), job.clone());
            }
        }
        let [report_in, report_out] = evidence.reports.each_ref().map(Option::as_ref);
        let is_sure = sighting.doubt.is_none();
        let data_job = |phase: Phase, id: &JobId, report| {
            JobStatus::new(phase.name(), id, data_job_info(known.get(id), report, is_sure), report)
        };
        let stage_in = record.jobs.stage_in.as_ref().map(|id| data_job(Phase::In, id, report_in));

        let listed = record.jobs.compute.as_ref().and_then(|id| known.get(id));
        let at_stage_out =
            report_out.and_then(|report| report.compute.as_ref()).filter(|job| job.state.is_over());
        let mut compute_info = with_tasks(record, listed.or(at_stage_out), evidence, is_sure);
        if let Some(result) = &record.compute_result {
            compute_info =
                Some(JobInfo { tasks: compute_info.and_then(|job| job.tasks), ..result.clone() });
        }
        let told =
            compute_info.as_ref().map(|job| job.state).filter(|state| *state != JobState::Unknown);
        let (out, twin, when) = stage_out_in_effect(record, &known, told, report_out);
        let is_unstaged = stage_in
            .as_ref()
            .is_some_and(|job| !job.state.is_over() || job.state == JobState::Skipped);
        // A stage-out that has begun shows what it was waiting for.
        let implied = match (report_out, when) {
            (Some(report), _) if report.is_skipped => JobState::Cancelled,
            (Some(_), When::Ok) if !record.judges_array => JobState::Done,
            (Some(_), When::Failed) if !record.judges_array => JobState::Failed,
            (None, _) if is_sure && is_unstaged => JobState::Cancelled,
            _ => JobState::Unknown,
        };
        let compute = record.jobs.compute.as_ref().map(|id| {
            let info = compute_info.clone().unwrap_or(JobInfo::new(implied));
            JobStatus::new(COMPUTE, id, JobInfo { state: told.unwrap_or(implied), ..info }, None)
        });
        let mut stage_out = out.map(|id| data_job(Phase::Out, id, report_out));
        if let Some(job) = stage_out
            .as_mut()
            .filter(|job| evidence.is_stage_out_withdrawn && job.state == JobState::Unknown)
        {
            job.state = JobState::Cancelled;
        }

        // The first job is submitted held, and released last of all.
        let is_released = || {
            let first = [&stage_in, &compute, &stage_out]
                .into_iter()
                .flatten()
                .find(|job| job.state != JobState::Done);
            first.is_none_or(|job| {
                job.started.is_some() || matches!(job.state, JobState::Queued | JobState::Running)
            }) || report_in.is_some_and(|report| report.started >= record.submitted)
        };
        let is_abandoned = matches!(evidence.submission, Submission::Interrupted { is_whole } if !(is_whole && is_released()));
        Self {
            record,
            sighting,
            evidence,
            known,
            compute_info,
            stage_in,
            compute,
            stage_out,
            twin,
            when,
            is_abandoned,
        }
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = &JobStatus> {
        [&self.stage_in, &self.compute, &self.stage_out].into_iter().flatten()
    }

    /// Whether anything may be concluded from a job's absence, or done to the others.
    pub(super) fn is_certain(&self) -> bool {
        self.sighting.doubt.is_none() && self.evidence.submission != Submission::UnderWay
    }

    pub(super) fn lives(&self, id: &JobId) -> bool {
        self.sighting.jobs.get(id).is_some_and(|job| !job.state.is_over())
    }

    /// Whether the scheduler keeps the job from starting. One that it has let go has had what it
    /// waited for, or its owner has set it free.
    fn is_waiting_for_job(&self, id: &JobId) -> bool {
        self.record.scheduler == Backend::Local
            || self
                .sighting
                .jobs
                .get(id)
                .is_none_or(|job| job.state.is_over() || job.facts.awaits_job)
    }

    /// Gives the jobs that are of no use any more, and calls them skipped.
    pub(super) fn strand(&mut self) -> Vec<JobId> {
        let state = |job: &Option<JobStatus>| job.as_ref().map(|job| job.state);
        let awaits = |job: &Option<JobStatus>| {
            job.as_ref().is_some_and(|job| self.is_waiting_for_job(&job.id))
        };
        let is_current = self.record.compute_result.is_none();
        let has_no_input = matches!(
            state(&self.stage_in),
            Some(JobState::Failed | JobState::Cancelled | JobState::Unknown)
        ) && awaits(&self.compute)
            && !self.compute_info.as_ref().is_some_and(|job| job.launch == Launch::Started);
        // PBS leaves a job held for ever when the one before it is deleted unstarted.
        let is_orphaned = self
            .record
            .jobs
            .stage_outs()
            .filter_map(|id| self.sighting.jobs.get(id))
            .filter(|job| job.state.is_waiting())
            .any(|job| {
                let compute = self.record.jobs.compute.as_ref().filter(|id| !self.lives(id));
                compute.is_some_and(|id| {
                    job.details.blocked_by.iter().any(|parent| parent.matches(id))
                })
            });
        let has_never_started = self.compute_info.as_ref().is_some_and(|job| {
            job.has_never_started(self.record.array.as_ref().map(|tasks| tasks.len()))
        });
        if let Some(job) =
            self.compute.as_mut().filter(|job| is_orphaned && job.state == JobState::Unknown)
        {
            job.state = JobState::Cancelled;
        }
        let is_undue = matches!(
            (self.when, state(&self.compute)),
            (When::Ok, Some(JobState::Failed | JobState::Cancelled))
                | (When::Failed, Some(JobState::Done))
        );
        let has_no_results =
            is_current && (has_no_input || is_orphaned || has_never_started || is_undue);
        let is_job_gone = state(&self.compute).is_some_and(JobState::is_over)
            && self.record.scheduler != Backend::Local
            && self.stage_in.as_ref().is_some_and(|job| !job.state.is_over());

        let has_no_results =
            has_no_results || (is_job_gone && state(&self.compute) == Some(JobState::Cancelled));
        let (is_abandoned, is_cancelled) = (self.is_abandoned, self.evidence.is_cancelled);
        let mut stranded = self.sighting.strays.clone();
        if let Some(job) = self.stage_in.as_mut().filter(|_| is_job_gone) {
            stranded.push(job.id.clone());
            (job.state, job.reason) = (JobState::Skipped, None);
        }
        for (job, is_useless) in [
            (&mut self.stage_in, false),
            (&mut self.compute, has_no_input),
            (&mut self.stage_out, has_no_results),
        ] {
            let Some(job) = job.as_mut().filter(|job| job.started.is_none()) else { continue };
            let is_useless = is_useless || is_abandoned;
            if is_useless && job.state.is_waiting() {
                stranded.push(job.id.clone());
            }
            if job.state.is_waiting()
                || matches!(job.state, JobState::Cancelled | JobState::Unknown)
            {
                if is_cancelled && (is_useless || job.state.is_over()) {
                    (job.state, job.reason) = (JobState::Cancelled, None);
                } else if is_useless {
                    (job.state, job.reason) = (JobState::Skipped, None);
                }
            }
        }
        let is_twin_useless = is_abandoned || has_no_results || self.evidence.reports[1].is_some();
        let is_waiting =
            |id: &&JobId| self.sighting.jobs.get(id).is_some_and(|job| job.state.is_waiting());
        stranded.extend(self.twin.filter(is_waiting).filter(|_| is_twin_useless).cloned());
        // The last goes first, or a job that waits for any end of another would start.
        stranded.reverse();
        stranded
    }

    pub(super) fn state(&self, needs_stage_out: bool) -> (RunState, Option<String>) {
        let first = |wanted: fn(JobState) -> bool| self.rows().find(|job| wanted(job.state));
        let failure = first(|state| state == JobState::Failed).map(JobStatus::failure);
        let forgotten = first(|state| state == JobState::Unknown);
        if self.evidence.submission == Submission::UnderWay {
            return (RunState::Submitting, None);
        }
        if let Some(doubt) =
            self.sighting.doubt.as_ref().filter(|_| forgotten.is_some() || self.is_abandoned)
        {
            return (RunState::Unknown, Some(doubt.clone()));
        }
        if self.is_abandoned {
            let reason = self.record.refusal.as_deref().unwrap_or("the submission was interrupted");
            return (RunState::Failed, Some(reason.into()));
        }
        if let Some(job) = first(|state| !state.is_over()) {
            let state = match (&*job.phase, job.state.is_waiting()) {
                (COMPUTE, true) => RunState::Waiting,
                (COMPUTE, false) => RunState::Computing,
                ("stage-in", true) => RunState::Queued,
                ("stage-in", false) => RunState::StagingIn,
                _ => RunState::StagingOut,
            };
            return (state, failure);
        }
        if self.evidence.is_cancelled {
            return (RunState::Cancelled, None);
        }
        let failed = |reason: &str| (RunState::Failed, Some(reason.into()));
        if needs_stage_out {
            return failed("the compute job was requeued, and its new results have not left");
        }
        if failure.is_some() {
            return (RunState::Failed, failure);
        }
        if let Some(job) = first(|state| state == JobState::Cancelled) {
            let what = job.describe_failed_tasks().filter(|_| job.phase == COMPUTE);
            let what = what.map_or(job.phase.clone(), |tasks| format!("compute ({tasks})"));
            return (
                RunState::Cancelled,
                Some(format!("{what} was cancelled, or what it depended on failed")),
            );
        }
        let has_no_stage_out =
            self.stage_out.as_ref().is_some_and(|job| job.state == JobState::Unknown);
        match forgotten {
            Some(job) if job.phase != COMPUTE => failed(&format!("{} never ran", job.phase)),
            Some(_) if has_no_stage_out && self.when == When::Ok => failed(
                "stage-out never ran: the compute job failed or was cancelled, or the stage-out was deleted",
            ),
            Some(_) => (
                RunState::Ended,
                Some("the scheduler has forgotten how the compute job ended".into()),
            ),
            None if self.stage_in.as_ref().is_some_and(|job| job.state == JobState::Skipped) => {
                failed("the compute job did not wait for its input")
            }
            None => (RunState::Done, None),
        }
    }

    /// Gives what a later look needs, unless nothing can change the run's end any more.
    pub(super) fn provisional(&self, state: RunState, stranded: &[JobId]) -> Option<Provisional> {
        let (record, evidence, now) = (self.record, self.evidence, self.evidence.now);
        let since = evidence.earlier.as_ref().map_or(now, |earlier| earlier.since);
        let is_unreported = |(job, report): (&Option<JobStatus>, &Option<Report>)| {
            job.as_ref().is_some_and(|job| !self.known.contains_key(&job.id))
                && !report.as_ref().is_some_and(|report| report.is_finished)
        };
        let may_report =
            [&self.stage_in, &self.stage_out].into_iter().zip(&evidence.reports).any(is_unreported);
        let may_change = !stranded.is_empty()
            || !self.is_certain()
            || self
                .sighting
                .jobs
                .values()
                .any(|job| job.details.may_run_again || !job.state.is_over())
            || (self.sighting.is_cluster_assumed && state != RunState::Done)
            || (self.is_abandoned && now - record.submitted < LONGEST_SUBMISSION)
            || (may_report && now - since < REPORT_DELAY);
        let end = |job: &JobInfo| JobInfo {
            exit_code: job.exit_code,
            reason: job.reason.clone(),
            launch: job.launch,
            ..JobInfo::new(job.state)
        };
        let mut ends: Queue = self
            .known
            .iter()
            .filter(|(_, job)| job.state.is_over())
            .map(|(id, job)| (id.clone(), end(job)))
            .collect();
        if !stranded.is_empty() {
            // Once these are cancelled, nothing else shows why.
            let rows = self
                .rows()
                .filter(|job| stranded.contains(&job.id) || job.state == JobState::Cancelled);
            ends.extend(rows.map(|job| (job.id.clone(), JobInfo::new(job.state))));
        }
        may_change.then_some(Provisional { since, ends })
    }
}

/// Gives the stage-out job that stands for the run, the other one if it has two, and the condition
/// on which the first one runs.
fn stage_out_in_effect<'a>(
    record: &'a Record,
    known: &Queue,
    compute: Option<JobState>,
    report: Option<&Report>,
) -> (Option<&'a JobId>, Option<&'a JobId>, When) {
    let (first, second) =
        (record.jobs.stage_out.as_ref(), record.jobs.stage_out_on_failure.as_ref());
    let (Some(after_success), Some(after_failure)) = (first, second) else {
        return (first.or(second), None, if second.is_some() { When::Failed } else { record.when });
    };
    let lives = |id: &JobId| known.get(id).is_some_and(|info| !info.state.is_over());
    let has_failed = match (report, compute) {
        (Some(report), _) => report.job == *after_failure,
        (None, Some(state)) => matches!(state, JobState::Failed | JobState::Cancelled),
        (None, None) => lives(after_failure) && !lives(after_success),
    };
    if has_failed { (second, first, When::Failed) } else { (first, second, When::Ok) }
}

/// `is_sure` says that a job which is not `listed` is gone.
fn data_job_info(listed: Option<&JobInfo>, report: Option<&Report>, is_sure: bool) -> JobInfo {
    match (report, listed) {
        // Such a job does nothing if it is requeued.
        (Some(report), _) if report.is_success() => JobInfo::new(JobState::Done),
        (_, Some(info)) if !info.state.is_over() || info.state == JobState::Skipped => info.clone(),
        (Some(Report { is_skipped: true, failure, .. }), _) => {
            JobInfo { reason: failure.clone(), ..JobInfo::new(JobState::Skipped) }
        }
        (_, None) if !is_sure => JobInfo::new(JobState::Unknown),
        (Some(Report { is_finished: true, failure: Some(failure), .. }), _) => match listed {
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

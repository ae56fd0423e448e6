//! Asks the schedulers how runs stand, and tidies up after those that are over.

use std::slice::from_ref;
use std::time::Duration;

use chrono::Utc;
use restage_base::{IgnoreError, Result};
use restage_scheduler::{Backend, JobState, QueueFacts};

use super::QueueView;
use super::look::Depth;
use crate::run::Run;
use crate::run::state::{Assessment, assess};
use crate::run::status::{RunState, RunStatus};
use crate::script::phase::Phase;

/// A scheduler needs a moment to act on a job's end, and answers for one job after another.
const SECOND_LOOK: Duration = Duration::from_millis(500);

impl QueueView<'_> {
    /// Tells how each run stands. One that is found to be over is tidied up and its end recorded.
    pub async fn reconcile(&self, runs: &[Run]) -> Result<Vec<RunStatus>> {
        Ok(self.settle(runs).await?.into_iter().map(|(status, _)| status).collect())
    }

    /// Does as [`reconcile`](Self::reconcile) does, and also gives the assessment of each run that
    /// had to be looked at.
    pub(crate) async fn settle(
        &self,
        runs: &[Run],
    ) -> Result<Vec<(RunStatus, Option<Assessment>)>> {
        let ended: Vec<_> = runs.iter().map(Run::final_status).collect();
        let open: Vec<_> =
            runs.iter().zip(&ended).filter(|(_, end)| end.is_none()).map(|(run, _)| run).collect();
        let mut assessments = self.assess_all(&open).await?;
        // No job is cancelled, or taken for cancelled, on the word of one answer.
        let doubtful: Vec<_> = (0..open.len())
            .filter(|at| {
                (!assessments[*at].0.stranded.is_empty() || assessments[*at].0.has_lost_stage_out)
                    && open[*at].record.scheduler != Backend::Local
            })
            .collect();
        if !doubtful.is_empty() {
            tokio::time::sleep(SECOND_LOOK).await;
            let again: Vec<_> = doubtful.iter().map(|at| open[*at]).collect();
            for (at, assessment) in doubtful.into_iter().zip(self.assess_all(&again).await?) {
                assessments[at] = assessment;
            }
        }
        let (mut settled, mut assessments) = (Vec::new(), assessments.into_iter());
        for (run, ended) in runs.iter().zip(ended) {
            let (status, assessment) = match (ended, &mut assessments) {
                (Some(status), _) => (status, None),
                (None, assessments) => {
                    let Some((assessment, is_sure)) = assessments.next() else { break };
                    (self.conclude(run, &assessment, is_sure).await, Some(assessment))
                }
            };
            let status = self.explain_wait(run, RunStatus { recovery: run.events(), ..status });
            settled.push((status, assessment));
        }
        Ok(settled)
    }

    /// Each assessment comes with whether the run's jobs could be seen.
    async fn assess_all(&self, runs: &[&Run]) -> Result<Vec<(Assessment, bool)>> {
        let sightings = self.look(runs, Depth::History).await?;
        Ok(runs
            .iter()
            .zip(sightings)
            .map(|(run, seen)| (assess(run, &seen), seen.doubt.is_none()))
            .collect())
    }

    /// Adds what restage itself keeps a stage-in waiting for.
    fn explain_wait(&self, run: &Run, status: RunStatus) -> RunStatus {
        let Some(job) = status.data_job(Phase::In).filter(|job| job.state.is_waiting()) else {
            return status;
        };
        let timing = run.record.is_just_in_time.then(|| run.timing()).flatten();
        let admission = || (job.state == JobState::Held).then(|| self.admission_wait(run))?;
        let waits_for = timing.map(|timing| timing.describe()).or_else(admission);
        RunStatus { waits_for, waits_until: timing.map(|timing| timing.begin), ..status }
    }

    /// Tells how `run` stands, as [`reconcile`](Self::reconcile) does for many.
    pub async fn status(&self, run: &Run) -> Result<RunStatus> {
        Ok(self.reconcile(from_ref(run)).await?.remove(0))
    }

    /// Does what the assessment calls for, and gives the status to show.
    async fn conclude(&self, run: &Run, assessment: &Assessment, is_sure: bool) -> RunStatus {
        let Assessment { status, stranded, outcome, .. } = assessment;
        let earlier = run.outcome();
        if !is_sure {
            return earlier.map_or_else(|| status.clone(), |earlier| earlier.status);
        }
        if let Some(tasks) = assessment.compute.as_ref().and_then(|job| job.tasks.as_ref()) {
            run.remember_tasks(tasks);
        }
        if !assessment.calls_for_action() && *outcome == earlier {
            return status.clone();
        }
        // A retry or a data job may have given the run other jobs since its record was read.
        if !run.is_current() {
            return RunStatus { state: RunState::Submitting, reason: None, ..status.clone() };
        }
        if assessment.has_lost_stage_out {
            run.mark_stage_out_withdrawn().ignore_error();
        }
        let scheduler = self.connect(&run.record.scheduler);
        if assessment.needs_begin {
            self.unpark(run).await.ignore_error();
        }
        if !stranded.is_empty() && scheduler.cancel(stranded).await.is_err() {
            return status.clone();
        }
        match outcome {
            Some(outcome) => {
                if assessment.is_spent {
                    run.forget_environment();
                }
                self.cache.unpin(&run.id());
                run.save_outcome(outcome).ignore_error();
            }
            None if earlier.is_some() => run.forget_outcome(),
            None => {}
        }
        status.clone()
    }

    /// Lets a compute job start that waits for a begin time in place of its stage-in.
    pub(crate) async fn unpark(&self, run: &Run) -> Result<()> {
        let Some((job, begin)) = run.jobs().compute.as_ref().zip(run.record.parked_begin) else {
            return Ok(());
        };
        self.connect(&run.record.scheduler).set_begin(job, begin.max(Utc::now())).await
    }

    /// Counts the nodes on which the data queue can start a job now, if the scheduler tells.
    #[doc(hidden)]
    pub async fn usable_data_nodes(&self) -> Option<usize> {
        self.connect(&self.cluster_backend().ok()?)
            .usable_nodes(&self.settings.data_jobs.queue)
            .await
    }

    /// Describes the data queue, or gives `None` if the cluster has no queue of that name.
    pub async fn data_queue(&self) -> Result<Option<QueueFacts>> {
        self.connect(&self.cluster_backend()?).queue_facts(&self.settings.data_jobs.queue).await
    }
}

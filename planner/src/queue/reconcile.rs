//! Asks the schedulers how runs stand, and tidies up after those that are over.

use std::collections::HashMap;

use restage_base::{IgnoreError, Result};
use restage_scheduler::{Backend, JobId, JobState, Queue, QueueFacts};

use super::QueueView;
use crate::run::Run;
use crate::run::status::{RunStatus, assess};
use crate::script::phase::Phase;

impl QueueView<'_> {
    /// Asks each scheduler once. A run that is found to be over is tidied up and its end recorded.
    pub async fn reconcile(&self, runs: &[Run]) -> Result<Vec<RunStatus>> {
        let outcomes: Vec<_> = runs.iter().map(Run::outcome).collect();
        let open: Vec<_> = runs
            .iter()
            .zip(&outcomes)
            .filter(|(_, outcome)| outcome.is_none())
            .map(|(run, _)| run)
            .collect();
        let mut queues = self.queues(&open).await?;
        for (backend, queue) in &mut queues {
            let is_reported = |run: &Run, job: &JobId| {
                Phase::ALL.iter().any(|phase| {
                    run.report(*phase)
                        .ok()
                        .flatten()
                        .is_some_and(|r| r.job == *job && r.is_finished)
                })
            };
            let jobs = open
                .iter()
                .filter(|run| run.record.scheduler == *backend)
                .flat_map(|run| run.jobs().all().map(move |job| (run, job)));
            let gone: Vec<_> = jobs
                .filter(|(run, job)| !queue.contains_key(job) && !is_reported(run, job))
                .map(|(_, job)| job.clone())
                .collect();
            if !gone.is_empty() {
                queue.extend(self.connect(backend).history(&gone).await);
            }
        }
        let mut statuses = Vec::new();
        for (run, outcome) in runs.iter().zip(outcomes) {
            let status = match outcome {
                Some(outcome) => outcome,
                None => self.conclude(run, assess(run, &queues[&run.record.scheduler])).await,
            };
            statuses.push(self.explain_wait(run, RunStatus { recovery: run.events(), ..status }));
        }
        Ok(statuses)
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

    /// Gives what each scheduler knows of the jobs of `runs`, from one call.
    pub(crate) async fn queues(&self, runs: &[&Run]) -> Result<HashMap<Backend, Queue>> {
        let mut asked: HashMap<&Backend, Vec<JobId>> = HashMap::new();
        for run in runs {
            asked.entry(&run.record.scheduler).or_default().extend(run.jobs().all().cloned());
        }
        let mut queues = HashMap::new();
        for (backend, jobs) in asked {
            let queue = if jobs.is_empty() {
                Queue::new()
            } else {
                self.connect(backend).states(Some(&jobs)).await?
            };
            queues.insert(backend.clone(), queue);
        }
        Ok(queues)
    }

    /// Tells how `run` stands, as [`reconcile`](Self::reconcile) does for many.
    pub async fn status(&self, run: &Run) -> Result<RunStatus> {
        Ok(self.reconcile(std::slice::from_ref(run)).await?.remove(0))
    }

    async fn conclude(&self, run: &Run, (status, stranded): (RunStatus, Vec<JobId>)) -> RunStatus {
        // PBS leaves a job held for ever when the one before it is deleted unstarted.
        let is_clear = stranded.is_empty()
            || self.connect(&run.record.scheduler).cancel(&stranded).await.is_ok();
        let is_current = || Run::open(run.folder()).is_ok_and(|now| now.record == run.record);
        if status.state.is_over()
            && status.jobs.iter().all(|job| job.state.is_over())
            && is_clear
            && is_current()
        {
            run.forget_environment();
            self.cache.unpin(&run.id());
            run.save_outcome(&status).ignore_error();
        }
        status
    }

    /// Describes the data queue, or gives `None` if the cluster has no queue of that name.
    pub async fn data_queue(&self) -> Result<Option<QueueFacts>> {
        self.connect(&self.cluster_backend()?).queue_facts(&self.settings.data_jobs.queue).await
    }
}

//! Submits a job that repairs a run's input on the data queue.

use restage_base::Result;
use restage_scheduler::{Backend, Dependencies, JobId, job_name};

use super::Submitter;
use super::data_queue::{DataQueue, Load};
use crate::run::Run;

impl Submitter<'_> {
    /// Submits a job that repairs the run's input, unless one is at it already. Gives `None` for a
    /// run of the built-in scheduler.
    pub async fn submit_repair(&self, run: &Run) -> Result<Option<JobId>> {
        self.submit_repair_of(run, 0).await
    }

    /// Does as [`submit_repair`](Self::submit_repair) does, for a repair that has about `bytes` to fetch.
    #[doc(hidden)]
    pub async fn submit_repair_of(&self, run: &Run, bytes: u64) -> Result<Option<JobId>> {
        let (backend, settings) = (&run.record.scheduler, &self.settings.data_jobs);
        if *backend == Backend::Local {
            return Ok(None);
        }
        let scheduler = self.connect(backend);
        if let Some(earlier) = run.repair_job() {
            let queue = scheduler.states(Some(std::slice::from_ref(&earlier))).await?;
            if queue.get(&earlier).is_some_and(|info| !info.state.is_over() && run.has_marked(info))
            {
                return Ok(Some(earlier));
            }
        }
        let compute = run.compute_options()?;
        let queue = DataQueue::ask(settings, &*scheduler, &compute).await;
        let name = job_name("repair", run.jobs().compute.as_ref().map_or("", JobId::number));
        let command = run.data_job_command(settings.program()?, "repair");
        let job =
            queue.job("repair", name, command, run.folder(), Load { bytes, ..Load::default() });
        let id = scheduler.submit_data(&job, &Dependencies::default()).await?.id;
        id.iter().try_for_each(|id| run.save_repair_job(id))?;
        Ok(id)
    }
}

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
        let (backend, settings) = (&run.record.scheduler, &self.settings.data_jobs);
        if *backend == Backend::Local {
            return Ok(None);
        }
        let scheduler = self.connect(backend);
        if let Some(earlier) = run.repair_job() {
            let queue = scheduler.states(Some(std::slice::from_ref(&earlier))).await?;
            if queue.get(&earlier).is_some_and(|info| !info.state.is_over()) {
                return Ok(Some(earlier));
            }
        }
        let options: Vec<_> = run.record.options.iter().map(|option| option.0.clone()).collect();
        let script = crate::Script::open(&run.script_path())?;
        let (dialect, none) = (run.record.dialect, Default::default());
        let given = dialect.split(&options).options;
        let syntax = dialect.syntax();
        let mut compute =
            syntax.job_options(&syntax.script_options(script.text(), &given, &none), &given, &none);
        // Only the record knows what came from the submitter's variables.
        if let Some(inherited) = &run.record.inherited {
            compute.inherited = inherited.iter().map(|option| option.0.clone()).collect();
        }
        let queue = DataQueue {
            settings,
            compute: &compute,
            limit: scheduler.walltime_limit(&settings.queue).await,
        };
        let name = job_name("repair", run.jobs().compute.as_ref().map_or("", JobId::number));
        let command = run.data_job_command(settings.program()?, "repair");
        let job = queue.job("repair", name, command, run.folder(), Load::default());
        let id = scheduler.submit_data(&job, &Dependencies::default()).await?.id;
        id.iter().try_for_each(|id| run.save_repair_job(id))?;
        Ok(id)
    }
}

//! Describes a job for the data queue. Stage-ins, stage-outs, repairs and a workflow's transfers
//! all get their account, queue and walltime here.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use restage_base::{Error, Result};
use restage_scheduler::{
    DataJobSpec, Dependencies, JobOptions, Scheduler, Submitted, When, job_name,
};
use restage_transfer::ThroughputEstimate;

use crate::plan::Stage;
use crate::run::{Role, Run};
use crate::settings::DataJobSettings;

const SHORTEST_WALLTIME: Duration = Duration::from_secs(15 * 60);

/// What a data job is to move, as far as that is known.
#[derive(Clone, Copy, Default)]
pub(crate) struct Load {
    pub bytes: u64,
    pub files: u64,
    /// There is no more than this.
    pub is_known: bool,
}

/// The data queue, as the jobs of one compute job see it.
pub(crate) struct DataQueue<'a> {
    pub settings: &'a DataJobSettings,
    pub scheduler: &'a dyn Scheduler,
    /// The compute job's options, from which its data jobs inherit.
    pub compute: &'a JobOptions,
    /// The longest job that the queue takes.
    pub limit: Option<Duration>,
}

impl<'a> DataQueue<'a> {
    /// Asks the scheduler for the limit.
    pub(crate) async fn ask(
        settings: &'a DataJobSettings,
        scheduler: &'a dyn Scheduler,
        compute: &'a JobOptions,
    ) -> Self {
        let queue = Self { settings, scheduler, compute, limit: None };
        Self { limit: scheduler.walltime_limit(&settings.queue, &queue.options()).await, ..queue }
    }

    fn options(&self) -> Vec<OsString> {
        let configured = self.settings.options.iter().map(OsString::from);
        self.compute.inherited.iter().cloned().chain(configured).collect()
    }

    /// Submits the job that does `stage` for `run`.
    pub(crate) async fn submit_stage(
        &self,
        run: &Run,
        role: Role,
        stage: &Stage,
        load: Load,
        dependencies: &Dependencies,
    ) -> Result<Submitted> {
        let kind = if role == Role::In { "in" } else { "out" };
        let name = job_name(kind, &run.record.name.0.to_string_lossy());
        let command = run.data_job_command(self.settings.program()?, role.task());
        let (own, mut limit) = (stage.scheduler_options(), self.limit);
        if !own.is_empty() {
            // They may name another queue, account or QOS.
            limit = self
                .scheduler
                .walltime_limit(&self.settings.queue, &[self.options(), own.clone()].concat())
                .await;
        }
        let load = stage.size.map_or(load, |size| Load { bytes: size.0, is_known: true, ..load });
        let mut job = DataQueue { limit, ..*self }.job(
            role.phase().name(),
            name,
            command,
            run.folder(),
            load,
        );
        job.begin = stage.begin;
        job.options.extend(own);
        let submitted = self.scheduler.submit_data(&job, dependencies).await;
        submitted.map_err(|error| refused(role.phase().name(), error))
    }

    /// Gives a job that runs `command`. What the scheduler catches goes to `folder/TASK.out`.
    pub(crate) fn job(
        &self,
        task: &'static str,
        name: String,
        command: Vec<OsString>,
        folder: &'a Path,
        load: Load,
    ) -> DataJobSpec<'a> {
        DataJobSpec {
            task,
            name,
            command,
            folder,
            queue: &self.settings.queue,
            server: self.compute.cluster.as_deref(),
            walltime: walltime(load, self.settings).min(self.limit.unwrap_or(Duration::MAX)),
            nodes: nodes(load, self.settings),
            begin: None,
            options: self.options(),
        }
    }
}

/// Gives the stage-out jobs that follow a compute job, each with the end after which it starts.
pub(crate) fn stage_outs(stage: &Stage, judges_array: bool) -> Vec<(Role, When)> {
    match stage.condition() {
        _ if judges_array => vec![(Role::Out, When::Always)],
        Some(when) => vec![(Role::Out, when)],
        None => vec![(Role::Out, When::Ok), (Role::OutOnFailure, When::Failed)],
    }
}

pub(crate) fn refused(job: &str, error: Error) -> Error {
    match error {
        Error::Failed(reason) => Error::Failed(format!("cannot submit the {job} job: {reason}")),
        other => other,
    }
}

fn nodes(load: Load, settings: &DataJobSettings) -> u32 {
    let wanted = load.bytes.div_ceil(settings.bytes_per_node.0.max(1));
    wanted.clamp(1, settings.max_nodes.get().into()) as u32
}

/// Gives whole minutes, with room for a rate of half the assumed one.
fn walltime(load: Load, settings: &DataJobSettings) -> Duration {
    let seconds = 2.0 * load.bytes as f64 / settings.assumed_rate.0.max(1) as f64
        + load.files as f64 * ThroughputEstimate::ASSUMED_SECONDS_PER_FILE;
    let needed =
        Duration::from_secs(60 * (seconds / 60.0).ceil().min(1e9) as u64) + SHORTEST_WALLTIME;
    if load.is_known { needed } else { needed.max(settings.default_walltime) }
        .min(settings.max_walltime)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_walltime_grows_with_the_size_up_to_the_limit() {
        let minutes = |bytes, is_known| {
            walltime(Load { bytes, files: 0, is_known }, &DataJobSettings::default()).as_secs() / 60
        };
        assert_eq!(minutes(0, true), 15);
        assert_eq!(minutes(3000 << 20, true), 25);
        assert_eq!(minutes(3000 << 20, false), 360);
        assert_eq!(minutes(u64::MAX, true), 7 * 24 * 60);
    }
}

//! Describes a job for the data queue. Stage-ins, stage-outs, repairs and a workflow's transfers
//! all get their account, queue and walltime here.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use restage_scheduler::{DataJobSpec, JobOptions};
use restage_transfer::ThroughputEstimate;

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
    /// The compute job's options, from which its data jobs inherit.
    pub compute: &'a JobOptions,
    /// The longest job that the queue takes.
    pub limit: Option<Duration>,
}

impl<'a> DataQueue<'a> {
    /// Gives a job that runs `command`. What the scheduler catches goes to `folder/TASK.out`.
    pub(crate) fn job(
        &self,
        task: &'static str,
        name: String,
        command: Vec<OsString>,
        folder: &'a Path,
        load: Load,
    ) -> DataJobSpec<'a> {
        let configured = self.settings.options.iter().map(OsString::from);
        DataJobSpec {
            task,
            name,
            command,
            folder,
            queue: &self.settings.queue,
            server: self.compute.cluster.as_deref(),
            walltime: walltime(load, self.settings).min(self.limit.unwrap_or(Duration::MAX)),
            begin: None,
            options: self.compute.inherited.iter().cloned().chain(configured).collect(),
        }
    }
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

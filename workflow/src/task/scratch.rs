//! A job whose volumes are on scratch.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use restage_base::IgnoreError;

use super::manifest::{DATA, Entry, MANIFEST, Manifest, replace_item};
use super::sandbox::{InputSource, JobOutput, Sandbox};
use super::spec::{Folders, ItemRef, Job, Made, Outcome, Output, Success};

pub(crate) struct Stored {
    pub folder: PathBuf,
    pub manifest: Manifest,
    pub is_replica: bool,
}

impl Stored {
    /// Gives the item, or else its replica.
    pub(crate) fn open(folders: &Folders, item: &ItemRef) -> Option<Self> {
        let open = |(folder, is_replica): (PathBuf, bool)| {
            Some(Self { manifest: Manifest::of_whole(&folder)?, folder, is_replica })
        };
        [(folders.item(&item.name), false), (folders.replica(&item.name), true)]
            .into_iter()
            .find_map(open)
    }
}

impl InputSource for Stored {
    fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    fn find(&self, file: &Entry) -> PathBuf {
        self.folder.join(DATA).join(&file.path)
    }

    fn folder(&self) -> Option<&Path> {
        Some(&self.folder)
    }

    fn spoil(&self, _: &Path) {
        std::fs::remove_file(self.folder.join(MANIFEST)).ignore_error();
    }
}

/// Gives the time that it took, if one was worth making and could be made.
pub(crate) fn replicate(
    folders: &Folders,
    output: &Output,
    job_output: &JobOutput,
    seconds: f64,
) -> Option<f64> {
    output
        .replication_cost
        .filter(|replication_cost| replication_cost.pays(seconds, job_output.manifest.bytes()))?;
    let (started, data) = (Instant::now(), job_output.folder.join(DATA));
    job_output
        .manifest
        .save(&folders.replica(&output.item.name), &|file| data.join(&file.path))
        .ok()?;
    Some(started.elapsed().as_secs_f64())
}

pub(super) async fn run(
    folders: &Folders,
    serial: u64,
    job: Job,
    is_cancelled: &(dyn Fn() -> bool + Sync),
) -> Result<Success, Outcome> {
    let open = |item: &ItemRef| Stored::open(folders, item).map(Arc::new);
    let inputs: Vec<_> = job.mounts.iter().map(|mount| open(mount.input.as_ref()?)).collect();
    let missing = job.mounts.iter().zip(&inputs).filter(|(_, input)| input.is_none());
    let lost: Vec<_> = missing.filter_map(|(mount, _)| Some(mount.input.as_ref()?.id)).collect();
    if !lost.is_empty() {
        return Err(Outcome::Lost(lost));
    }
    let (rescues, owned) =
        (inputs.iter().flatten().filter(|input| input.is_replica).count() as u64, folders.clone());
    let keep = move |job: &Job, seconds, harvests: Vec<JobOutput>| {
        let mut made = Vec::new();
        let contents = harvests.iter().map(|output| output.manifest.content()).collect();
        for job_output in harvests {
            let is_wanted = |output: &&Output| output.is_mounted || output.is_extracted;
            let Some(output) = job.mounts[job_output.mount].output.as_ref().filter(is_wanted)
            else {
                continue;
            };
            let replica_seconds = replicate(&owned, output, &job_output, seconds);
            let label = job_output.manifest.seal(&job_output.folder)?;
            replace_item(&job_output.folder, &owned.item(&output.item.name))?;
            made.push(Made { item: output.item.id, label, is_on_scratch: true, replica_seconds });
        }
        io::Result::Ok(Success { seconds, made, rescues, contents, ..Success::default() })
    };
    Sandbox { folder: folders.sandbox(serial), job, inputs }.run(folders, is_cancelled, keep).await
}

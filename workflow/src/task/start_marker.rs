//! Decides between a task's start and a coordinator that has lost track of it. Whichever makes the
//! claim first has its way, so no task runs twice, whenever a coordinator is killed.

use std::io::{self, ErrorKind};
use std::path::Path;

use restage_lfs_ext::{ProcessId, stored};
use restage_scheduler::JobId;
use serde::{Deserialize, Serialize};

use super::spec::task_file;

/// What runs a task or a worker.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Handle {
    Process(ProcessId),
    Job(JobId),
}

impl Handle {
    fn own(is_job: bool) -> Self {
        let id = restage_scheduler::own_job().filter(|_| is_job);
        id.map_or_else(|| Self::Process(ProcessId::current().clone()), Self::Job)
    }
}

/// Gives who has it: `None` is a coordinator. A link is made whole or not at all, also over NFS.
pub(crate) fn claim(record: &Path, serial: u64, by: Option<&Handle>) -> io::Result<Option<Handle>> {
    let path = task_file(record, serial, "claim");
    match std::os::unix::fs::symlink(serde_json::to_string(&by)?, &path) {
        Ok(()) => Ok(by.cloned()),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            Ok(serde_json::from_slice(std::fs::read_link(path)?.as_os_str().as_encoded_bytes())?)
        }
        Err(error) => Err(stored::with_path(&path, error)),
    }
}

/// A job that the scheduler has requeued finds its own claim.
pub(crate) fn may_start(record: &Path, serial: u64, is_job: bool) -> io::Result<bool> {
    let own = Handle::own(is_job);
    Ok(claim(record, serial, Some(&own))? == Some(own))
}

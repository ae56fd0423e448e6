//! All users' runs, each user's read by a process with that user's ids.

use std::path::Path;

use futures::StreamExt;
use restage_base::Error;
use restage_lfs_ext::{FileStat, user_folder, user_name};
use restage_planner::RunStatus;

use super::user_task::Task;
use super::{Daemon, LOOKING, Scope, USERS_AT_ONCE};

/// The runs of one user or of a whole site.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct AllRuns {
    /// Each run comes with its owner's name, the newest first. Their texts are the owners' own.
    pub runs: Vec<(String, RunStatus)>,
    /// These tell of what could not be read.
    pub errors: Vec<String>,
}

impl Daemon {
    /// Lists the runs that this daemon looks after, and those that are over.
    pub async fn all_runs(&self) -> Result<AllRuns, Error> {
        let users = match &self.scope {
            Scope::Own => vec![None],
            Scope::Site(spool) => users_of(spool)?.into_iter().map(Some).collect(),
        };
        let ask = async |uid| (uid, self.ask(uid, Task::Statuses, Some(LOOKING)).await);
        let mut all_runs = AllRuns::default();
        let mut replies = futures::stream::iter(users).map(ask).buffer_unordered(USERS_AT_ONCE);
        while let Some((uid, reply)) = replies.next().await {
            let name = user_name(uid.unwrap_or(rustix::process::geteuid().as_raw()));
            match reply {
                Ok(reply) => {
                    all_runs
                        .runs
                        .extend(reply.statuses.into_iter().map(|status| (name.clone(), status)));
                    all_runs.errors.extend(reply.report.errors);
                }
                Err(reason) if uid.is_none() => return Err(Error::Failed(reason)),
                Err(reason) => all_runs.errors.push(format!("user {name}: {reason}")),
            }
        }
        all_runs.runs.sort_by_key(|(_, status)| std::cmp::Reverse(status.submitted));
        Ok(all_runs)
    }
}

/// Lists the users who own the spool folder that has their name.
fn users_of(spool: &Path) -> Result<Vec<u32>, Error> {
    let entries = std::fs::read_dir(spool)
        .map_err(|error| restage_lfs_ext::stored::with_path(spool, error))?;
    let owner = |path: std::path::PathBuf| {
        let uid = FileStat::of(&path).ok()?.uid;
        (user_folder(spool, uid).ok()? == path).then_some(uid)
    };
    Ok(entries.flatten().filter_map(|entry| owner(entry.path())).collect())
}

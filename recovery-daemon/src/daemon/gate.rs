//! The scheduler's last question before it starts a job.

use std::time::Duration;

use restage_base::printable;
use restage_scheduler::JobId;

use super::holds::HoldStore;
use super::user_task::{Task, condition};
use super::worker::uid_of;
use super::{Daemon, Scope};
use crate::Condition;

/// What the site's daemon has recorded is believed for this long after it has last confirmed it.
const BELIEVED: Duration = Duration::from_secs(900);
/// The scheduler is waiting.
const LOOKING: Duration = Duration::from_secs(2);

impl Daemon {
    /// Tells why the job must not start yet. In any doubt, it may. Where this process can act as
    /// the job's owner, it looks for lost OSTs under the input. Otherwise it goes by the holds that
    /// the site's daemon has recorded.
    pub async fn gate(mut self, job: &JobId, owner: Option<&str>) -> Option<String> {
        self.always_delegates = true;
        let (me, owner) = (rustix::process::geteuid(), owner.and_then(uid_of));
        let uid = match (&self.scope, owner) {
            (Scope::Site(_), Some(owner)) if me.is_root() => Some(Some(owner)),
            (_, owner) => owner.is_none_or(|owner| owner == me.as_raw()).then_some(None),
        };
        if let Some(uid) = uid
            && let Ok(reply) = self.ask(uid, Task::Gate(job.clone()), Some(LOOKING)).await
            && let Some(finding) =
                reply.report.findings.iter().find(|finding| condition(finding) > Condition::Unknown)
        {
            return Some(printable(finding.to_string()));
        }
        let stores = [
            Some(HoldStore::public(&self.settings.site_folder)),
            (uid == Some(None)).then(|| HoldStore::private(self.user_runs.state_folder())),
        ];
        let is_known = stores
            .iter()
            .flatten()
            .any(|holds| holds.last_seen(job).is_some_and(|age| age < BELIEVED));
        is_known.then(|| "its input awaits repair".into())
    }
}

//! The scheduler's last question before it starts a job.

use std::time::Duration;

use restage_base::{Error, printable};
use restage_lfs_ext::FileKind;
use restage_scheduler::{JobId, Plugin, Tag};

use super::holds::HoldStore;
use super::user_task::Task;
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
            && let Ok(reply) = self
                .ask(
                    uid,
                    Task::Gate { job: job.clone(), cluster: restage_scheduler::own_cluster() },
                    Some(LOOKING),
                )
                .await
            && let Some(finding) = reply
                .report
                .findings
                .iter()
                .find(|finding| finding.condition() > Condition::Unknown)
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

    /// Does as [`gate`](Self::gate) does, and also stops a job that the site's plugin has held and its
    /// owner has released too soon. In Slurm's prolog, damage is no reason to stop a job that Slurm
    /// would cancel for it.
    #[doc(hidden)]
    pub async fn gate_with_scheduler(
        self,
        job: &JobId,
        owner: Option<&str>,
        is_prolog: bool,
    ) -> Result<Option<String>, Error> {
        let plugin = Plugin::new(&self.user_runs.settings().scheduler);
        let has_plugin = FileKind::of(&self.promise_path()).is_some();
        let objection = self.gate(job, owner).await;
        let must_ask = if objection.is_some() { is_prolog } else { has_plugin };
        if !must_ask {
            return Ok(objection);
        }
        let info = plugin.job(job).await?;
        if info.as_ref().and_then(Tag::of) == Some(Tag::New) {
            return Ok(Some("the site's daemon has yet to adopt it".into()));
        }
        Ok(objection.filter(|_| info.is_some_and(|info| info.details.is_requeueable)))
    }
}

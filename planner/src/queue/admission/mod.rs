//! Stage-ins wait, held, until their input fits the budgets, the quota and the free space.
//!
//! A submission records the run's `Demand`. On each pass every user's process draws up a
//! [`ScratchUsage`], the daemon puts them all to [`admit`], and each user's process carries out its
//! verdicts.

mod demand;
mod policy;
mod space;

use chrono::Utc;
use restage_base::{Result, Size};
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_scheduler::{Backend, Hold, JobId};
use serde::{Deserialize, Serialize};

use self::demand::Disks;
pub use self::policy::{
    AdmissionRequest, AdmissionState, Limit, Need, QueuePosition, Resource, Verdict, admit,
};
use super::QueueView;
use super::watch::Live;
use crate::run::Run;

/// One user's runs that have or want room, and the limits that this user's process can see.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScratchUsage {
    /// These runs take room or ask for it.
    pub tenants: Vec<RunUsage>,
    /// These limits apply to them.
    pub limits: Vec<(Resource, Limit)>,
}

/// What one run takes on scratch, or asks for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunUsage {
    /// This is the run's id.
    pub run: String,
    /// This is what it needs, and how far it has come.
    pub applicant: AdmissionRequest,
    /// What its record says now.
    pub verdict: Option<Verdict>,
    /// It takes its room for as long as one of these jobs is in the queue.
    #[serde(default)]
    #[doc(hidden)]
    pub jobs: Vec<JobId>,
}

/// `admission.json`
#[derive(Serialize, Deserialize)]
struct Decision {
    attempt: u32,
    verdict: Verdict,
}

impl Format for Decision {
    const VERSION: u32 = 1;
}

impl Run {
    fn verdict(&self) -> Option<Verdict> {
        let decision: Decision = stored::read(&self.folder().join("admission.json")).ok()??;
        (decision.attempt == self.record.attempt).then_some(decision.verdict)
    }

    fn awaits_admission(&self) -> bool {
        self.record.demand.as_ref().is_some_and(|demand| demand.awaits_admission)
    }
}

impl QueueView<'_> {
    /// Where the site's daemon admits, a user's own leaves the cluster's runs to it.
    pub(crate) async fn scratch_usage(&self, runs: &[Live], is_for_site: bool) -> ScratchUsage {
        let (mut scratch_usage, mut disks, now) =
            (ScratchUsage::default(), Disks::default(), Utc::now());
        let defers = std::cell::LazyCell::new(|| !is_for_site && self.has_site_daemon());
        for Live { run, stage_in, compute, report } in runs {
            let Some(demand) = &run.record.demand else { continue };
            let held = stage_in
                .filter(|job| job.waits && (job.is_held_by_owner || job.hold != Hold::Free));
            let verdict = held.and_then(|_| run.verdict());
            let standing = match held
                .filter(|_| run.awaits_admission() && verdict != Some(Verdict::Admitted))
            {
                None if report.as_ref().is_some_and(|report| report.is_finished) => {
                    AdmissionState::Staged
                }
                None => AdmissionState::Staging,
                // Room that it cannot use yet might be what the job that it waits for needs.
                Some(job) if !job.is_held_by_owner || job.awaits_job || job.start > Some(now) => {
                    continue;
                }
                Some(_) if run.record.submitter.is_some() => continue,
                Some(_) if run.record.scheduler != Backend::Local && *defers => continue,
                Some(_) => {
                    let Some(job) = compute else { continue };
                    AdmissionState::Waiting(QueuePosition {
                        is_held: job.is_held_by_owner || job.hold != Hold::Free,
                        not_before: job.start,
                        priority: job.priority,
                        submitted: run.record.submitted,
                    })
                }
            };
            let staged = report.as_ref().map_or(0, |report| report.progress.bytes_total);
            let applicant = AdmissionRequest { needs: demand.needs(staged, &mut disks), standing };
            let jobs = run.jobs().all().cloned().collect();
            scratch_usage.tenants.push(RunUsage { run: run.id(), applicant, verdict, jobs });
        }
        if scratch_usage
            .tenants
            .iter()
            .any(|tenant| matches!(tenant.applicant.standing, AdmissionState::Waiting(_)))
        {
            let user = rustix::process::geteuid().as_raw();
            let budget = self.settings.admission.budget;
            scratch_usage
                .limits
                .extend(budget.map(|size| (Resource::Budget { user }, Limit::Total(size.0))));
            for (device, folder) in disks.folders {
                let spaces = [
                    (Resource::Disk { device }, space::disk(&folder).await),
                    (Resource::Quota { user, device }, space::quota(&folder).await),
                ];
                let known = spaces
                    .into_iter()
                    .filter_map(|(pool, space)| Some((pool, Limit::Free(space?.free))));
                scratch_usage.limits.extend(known);
            }
        }
        scratch_usage
    }

    /// Releases the stage-in if it is admitted. With its owner's ids, that cannot undo an
    /// operator's hold.
    pub async fn apply_verdict(&self, run: &Run, verdict: Verdict) -> Result<()> {
        if let (Verdict::Admitted, Some(job)) = (verdict, &run.jobs().stage_in) {
            self.connect(&run.record.scheduler).release(job).await?;
        }
        let decision = Decision { attempt: run.record.attempt, verdict };
        Ok(stored::write(&run.folder().join("admission.json"), &decision, Durability::Cached)?)
    }

    /// Gives what a held stage-in waits for, if that is its admission.
    pub(crate) fn admission_wait(&self, run: &Run) -> Option<String> {
        let place = |pool| match pool {
            Resource::Budget { .. } => "your scratch budget",
            Resource::SiteBudget => "the site's scratch budget",
            Resource::Quota { .. } => "your quota",
            Resource::Disk { .. } => "the free space",
        };
        let wait = match run.awaits_admission().then(|| run.verdict())? {
            Some(Verdict::Admitted) => return None,
            None => "admission to scratch".into(),
            Some(Verdict::Short { pool, missing }) => {
                format!("{} more of {}, as other runs end", Size(missing), place(pool))
            }
            Some(Verdict::Behind { pool }) => {
                format!("its turn: {} is kept for a run that computes earlier", place(pool))
            }
            Some(Verdict::TooLarge { pool, missing }) => {
                format!(
                    "{} more of {} than the end of all runs would free",
                    Size(missing),
                    place(pool)
                )
            }
        };
        Some(match self.has_daemon_for(&run.record.scheduler) {
            true => wait,
            false => format!("{wait}; no daemon is running, so only `restage check` can admit it"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_demand_and_a_verdict_of_version_1_open() {
        let run =
            Run::open(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/frozen/1/waiting").as_ref())
                .unwrap();
        assert!(run.awaits_admission() && run.record.is_just_in_time);
        assert_eq!(
            run.verdict(),
            Some(Verdict::Short { pool: Resource::Budget { user: 0 }, missing: 34 << 20 })
        );
        let needs = run.record.demand.unwrap().needs(0, &mut Disks::default());
        assert!(policy::totals(&needs).contains(&(Resource::SiteBudget, 39 << 20)));
    }
}

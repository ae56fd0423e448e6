//! Admits all users' waiting stage-ins at once, and has each user's process act on the verdicts.

use std::collections::{HashMap, HashSet};
use std::io;

use restage_planner::{AdmissionState, Limit, Resource, RunUsage, Verdict, admit};

use super::user_task::Task;
use super::visit::Known;
use super::{Daemon, LOOKING, Scope, User};

/// A real run has a few hundred needs at most.
const MOST_NEEDS: usize = 1024;

/// One user's claim to scratch.
pub(super) struct Application<'a> {
    pub user: User,
    /// Their worker has said this. There is none if it has failed, or is still at work.
    pub known: Option<&'a mut Known>,
    /// Root has seen the jobs with these numbers in the queue.
    pub live: Option<&'a HashSet<String>>,
}

impl Application<'_> {
    fn owner(&self) -> u32 {
        self.user.unwrap_or(rustix::process::geteuid().as_raw())
    }

    fn is_open_to(&self, pool: Resource) -> bool {
        match pool {
            Resource::Budget { user } | Resource::Quota { user, .. } => user == self.owner(),
            Resource::SiteBudget | Resource::Disk { .. } => true,
        }
    }

    /// Gives the runs that take or want room: those that the worker has told of, and those of the
    /// `recorded` ones that are not known to be over.
    fn tenants(&self, recorded: &[RunUsage]) -> Vec<RunUsage> {
        let mut tenants =
            self.known.as_ref().map(|known| known.usage.tenants.clone()).unwrap_or_default();
        let told: HashSet<_> = tenants.iter().map(|tenant| tenant.run.clone()).collect();
        if self.live.is_some() || self.known.as_ref().is_none_or(|known| known.is_partial) {
            tenants.extend(recorded.iter().filter(|tenant| !told.contains(&tenant.run)).cloned());
        }
        if let Some(live) = self.live {
            // One job vouches for one run, so that a user cannot make up any number of them.
            let mut unclaimed: HashSet<&str> = live.iter().map(String::as_str).collect();
            tenants.retain(|tenant| tenant.jobs.iter().any(|job| unclaimed.remove(job.number())));
        }
        for tenant in &mut tenants {
            tenant.applicant.needs.retain(|need| self.is_open_to(need.pool));
            tenant.applicant.needs.truncate(MOST_NEEDS);
        }
        tenants
    }

    fn add_limits(&self, limits: &mut HashMap<Resource, Limit>) {
        for &(pool, limit) in self.known.iter().flat_map(|known| &known.usage.limits) {
            let choose = match pool {
                _ if pool == Resource::SiteBudget || !self.is_open_to(pool) => continue,
                // The most, so that no user's word can stop the others.
                Resource::Disk { .. } => Limit::max,
                _ => Limit::min,
            };
            limits.entry(pool).and_modify(|known| *known = choose(*known, limit)).or_insert(limit);
        }
    }
}

impl Daemon {
    /// Decides on all waiting stage-ins, and records the room that is taken then. Gives what each user's
    /// worker is to do about it.
    pub(super) fn admit(
        &self,
        mut applications: Vec<Application<'_>>,
    ) -> io::Result<Vec<(User, Task)>> {
        let (settings, store) = (&self.user_runs.settings().admission, self.holds.usage());
        let total = |size: restage_base::Size| Limit::Total(size.0);
        let mut limits = HashMap::from_iter(
            settings.site_budget.map(|size| (Resource::SiteBudget, total(size))),
        );
        let (mut recorded, mut tenants) = (Vec::new(), Vec::new());
        for (at, application) in applications.iter().enumerate() {
            limits.extend(
                settings
                    .budget
                    .map(|size| (Resource::Budget { user: application.owner() }, total(size))),
            );
            application.add_limits(&mut limits);
            recorded.push(store.read(application.user)?);
            tenants
                .extend(application.tenants(&recorded[at]).into_iter().map(|tenant| (at, tenant)));
        }

        let applicants: Vec<_> =
            tenants.iter().map(|(_, tenant)| tenant.applicant.clone()).collect();
        let (mut verdicts, mut waiting) = (vec![Vec::new(); applications.len()], 0);
        for (at, verdict) in admit(&applicants, &limits, settings.patience, chrono::Utc::now()) {
            let (user, tenant) = &mut tenants[at];
            if verdict == Verdict::Admitted {
                tenant.applicant.standing = AdmissionState::Staging;
            } else {
                waiting += 1;
            }
            if tenant.verdict != Some(verdict) {
                tracing::info!("the stage-in of run {}: {verdict:?}", tenant.run);
                verdicts[*user].push((tenant.run.clone(), verdict));
            }
        }
        self.metrics.borrow_mut().awaiting_admission = waiting;

        let mut taken = vec![Vec::new(); applications.len()];
        for (user, tenant) in tenants
            .into_iter()
            .filter(|(_, tenant)| !matches!(tenant.applicant.standing, AdmissionState::Waiting(_)))
        {
            taken[user].push(tenant);
        }
        let mut tasks = Vec::new();
        for (application, ((taken, recorded), verdicts)) in
            applications.iter_mut().zip(taken.into_iter().zip(recorded).zip(verdicts))
        {
            if taken != recorded
                && let Err(error) = store.write(application.user, taken)
            {
                // Room that is not on record would be given away twice.
                (self.log)(&format!("error: {error}"));
                continue;
            }
            let to_review = application
                .known
                .as_mut()
                .map(|known| std::mem::take(&mut known.to_review))
                .unwrap_or_default();
            if !verdicts.is_empty() || !to_review.is_empty() {
                tasks.push((application.user, Task::Start { verdicts, to_review }));
            }
        }
        Ok(tasks)
    }

    /// Has a user's worker carry out their verdicts, and gives what went wrong.
    pub(super) async fn start(&self, user: User, task: Task) -> Vec<String> {
        let reply = match self.ask(user, task, Some(LOOKING)).await {
            Ok(reply) => reply,
            Err(reason) => return vec![reason],
        };
        for job in reply.admitted {
            self.metrics.borrow_mut().count_admission();
            // `restage check` is silent when all is well.
            if self.always_delegates {
                (self.log)(&format!("job {job}: admitted to scratch"));
            }
        }
        reply.report.errors
    }

    pub(super) fn is_for_site(&self) -> bool {
        matches!(self.scope, Scope::Site(_))
    }
}

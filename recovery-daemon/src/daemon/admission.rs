//! Admits all users' waiting stage-ins at once, and has each user's process act on the verdicts.

use std::collections::HashMap;

use futures::StreamExt;
use restage_planner::{AdmissionRequest, Limit, Resource, ScratchUsage, Verdict, admit};

use super::pass::{LOOKING, USERS_AT_ONCE};
use super::user_task::Task;
use super::{Daemon, Scope};

/// What one user's process has said of that user's stage-ins.
pub(super) struct Application {
    /// There is none for this process's own user.
    pub uid: Option<u32>,
    pub tenancy: ScratchUsage,
    pub to_review: Vec<String>,
}

impl Daemon {
    /// Gives what went wrong.
    pub(super) async fn admit(&self, applications: Vec<Application>) -> Vec<String> {
        let settings = &self.user_runs.settings().admission;
        let total = |size: restage_base::Size| Limit::Total(size.0);
        let mut limits: HashMap<_, _> = settings
            .site_budget
            .map(|size| (Resource::SiteBudget, total(size)))
            .into_iter()
            .collect();
        let (mut applicants, mut tenants) = (Vec::new(), Vec::new());
        for (user, Application { uid, tenancy, .. }) in applications.iter().enumerate() {
            let owner = uid.unwrap_or(rustix::process::geteuid().as_raw());
            let is_open_to = |pool: Resource| match pool {
                Resource::Budget { user } | Resource::Quota { user, .. } => user == owner,
                Resource::SiteBudget | Resource::Disk { .. } => true,
            };
            limits.extend(
                settings.budget.map(|size| (Resource::Budget { user: owner }, total(size))),
            );
            for &(pool, limit) in tenancy.limits.iter().filter(|(pool, _)| is_open_to(*pool)) {
                match pool {
                    Resource::SiteBudget => {}
                    // The most, so that no user's word can stop the others.
                    Resource::Disk { .. } => {
                        _ = limits
                            .entry(pool)
                            .and_modify(|known| *known = limit.max(*known))
                            .or_insert(limit)
                    }
                    _ => {
                        _ = limits
                            .entry(pool)
                            .and_modify(|known| *known = limit.min(*known))
                            .or_insert(limit)
                    }
                }
            }
            for tenant in &tenancy.tenants {
                let needs = tenant.applicant.needs.iter().filter(|need| is_open_to(need.pool));
                applicants
                    .push(AdmissionRequest { needs: needs.copied().collect(), ..tenant.applicant });
                tenants.push((user, tenant));
            }
        }

        let (mut verdicts, mut waiting) = (vec![Vec::new(); applications.len()], 0);
        for (at, verdict) in admit(&applicants, &limits, settings.patience, chrono::Utc::now()) {
            let (user, tenant) = tenants[at];
            waiting += usize::from(verdict != Verdict::Admitted);
            if tenant.verdict != Some(verdict) {
                tracing::info!("the stage-in of run {}: {verdict:?}", tenant.run);
                verdicts[user].push((tenant.run.clone(), verdict));
            }
        }
        self.metrics.borrow_mut().awaiting_admission = waiting;

        let tasks = applications.into_iter().zip(verdicts);
        let tasks = tasks.filter(|(application, verdicts)| {
            !verdicts.is_empty() || !application.to_review.is_empty()
        });
        let carry_out = async |(Application { uid, to_review, .. }, verdicts)| {
            match self.ask(uid, Task::Start { verdicts, to_review }, Some(LOOKING)).await {
                Ok(reply) => {
                    for job in reply.admitted {
                        self.metrics.borrow_mut().count_admission();
                        // `restage check` is silent when all is well.
                        if self.always_delegates {
                            (self.log)(&format!("job {job}: admitted to scratch"));
                        }
                    }
                    reply.report.errors
                }
                Err(reason) => vec![reason],
            }
        };
        futures::stream::iter(tasks).map(carry_out).buffer_unordered(USERS_AT_ONCE).concat().await
    }

    pub(super) fn is_for_site(&self) -> bool {
        matches!(self.scope, Scope::Site(_))
    }
}

//! One pass, and the repairs that it calls for.

use std::collections::{HashMap, HashSet};
use std::io::IsTerminal;
use std::time::Duration;

use chrono::{DateTime, Utc};
use futures::StreamExt;
use restage_base::{Error, IgnoreError, blocking, printable};
use restage_lfs_ext::FileKind;
use restage_lfs_ext::lustre::Mount;
use restage_planner::internal::Listing;
use restage_planner::{Event, EventKind, JobRef};
use restage_scheduler::{Hold, JobFacts};

use super::admission::Application;
use super::holds::Entry;
use super::user_task::{ObservedJob, Task};
use super::worker::{spool_folder, uid_of};
use super::{Daemon, Scope};
use crate::settings::RepairIn;
use crate::{Action, Checker, Condition, Observation, Options, Outcome, Policy, Report, decide};

pub(super) const USERS_AT_ONCE: usize = 16;
/// A worker that only looks gets this long on top of the probe's deadline.
pub(super) const LOOKING: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub(super) struct RepairOrder {
    uid: Option<u32>,
    run: String,
    pub job: JobRef,
    runs: bool,
    force: bool,
    suspects: Vec<String>,
    start: Option<DateTime<Utc>>,
}

impl RepairOrder {
    /// Running jobs first, then the soonest, then the oldest.
    pub(super) fn urgency(&self) -> impl Ord + use<> {
        (!self.runs, self.start.is_none(), self.start, self.run.clone())
    }
}

#[derive(Default)]
pub(super) struct Pass {
    pub report: Report,
    pub orders: Vec<RepairOrder>,
    applications: Vec<Application>,
}

impl Options {
    /// A pass that reads all input would keep the others from admitting for too long.
    fn admits(self) -> bool {
        !self.dry_run && !self.verify
    }
}

impl Daemon {
    /// Makes one pass with all its repairs. With `paths`, only those are checked, and without a
    /// grace time.
    pub async fn check(
        &self,
        paths: &[std::path::PathBuf],
        options: Options,
    ) -> Result<Report, Error> {
        let policy = Policy { retry_after: Duration::ZERO, ..self.policy() };
        let (mut report, has_repaired) = if paths.is_empty() {
            // Somebody at a terminal is not cron.
            if options.admits() && !std::io::stderr().is_terminal() {
                self.user_runs.queue().beat(self.is_for_site(), None).ignore_error();
            }
            let Pass { mut report, orders, .. } = self.pass(options, &policy).await?;
            let has_repaired = !orders.is_empty();
            let repairs = futures::stream::iter(orders.clone()).map(|order| self.repair(order));
            let repaired: Vec<_> = repairs.buffered(self.settings.parallel.get()).collect().await;
            for (order, (job, mut repaired)) in orders.into_iter().zip(repaired) {
                // Jobs that share an input have stood in each other's way.
                if repaired.findings.iter().any(|finding| finding.outcome == Outcome::Busy) {
                    repaired.findings.retain(|finding| finding.outcome == Outcome::Repaired);
                    repaired.findings.extend(self.repair(order).await.1.findings);
                }
                report.supersede(job.id().as_str(), repaired);
            }
            (report, has_repaired)
        } else {
            let report = Checker::new(&self.user_runs, &self.engine, options).check(paths).await?;
            let has_repaired =
                report.findings.iter().any(|finding| finding.outcome == Outcome::Repaired);
            (report, has_repaired && !self.holds.entries().is_empty())
        };
        if has_repaired {
            // To release the jobs. Its findings are known, and its repairs have been tried.
            match self.pass(Options::default(), &policy).await {
                Ok(pass) => report.errors.extend(pass.report.errors),
                Err(error) => report.errors.push(error.to_string()),
            }
            report.errors.sort();
            report.errors.dedup();
        }
        Ok(report)
    }

    pub(super) fn policy(&self) -> Policy {
        Policy {
            grace: self.settings.grace,
            retry_after: self.settings.retry_after,
            requeue: self.settings.requeue,
        }
    }

    pub(super) async fn pass(&self, options: Options, policy: &Policy) -> Result<Pass, Error> {
        // Before the scheduler is asked, so that a hold that is in it is seen there too.
        let entries = self.holds.entries();
        // Two passes that saw the same room free would both give it away.
        let admission = options.admits().then(|| self.holds.lock_admission()).transpose();
        if self.always_delegates || self.is_for_site() {
            let probe = |mount: std::sync::Arc<Mount>| {
                blocking(move || {
                    Some((mount.id(), mount.probe(Duration::ZERO).ok()?.lost.into_keys().collect()))
                })
            };
            let lost =
                futures::future::join_all(blocking(Mount::all).await.into_iter().map(probe)).await;
            self.metrics.borrow_mut().lost = lost.into_iter().flatten().collect();
        }
        let mut pass = Pass::default();
        let mut users: HashMap<Option<u32>, Option<Listing>> = HashMap::from([(None, None)]);
        let mut known = HashSet::new();
        if let Scope::Site(_) = self.scope {
            let listings = self.user_runs.queue().listings().await?;
            if options.admits() {
                pass.report.errors.extend(self.adopt(&listings).await);
            }
            let listings: HashMap<_, _> = listings
                .into_iter()
                .filter_map(|(owner, jobs)| Some((uid_of(&owner)?, jobs)))
                .collect();
            // When the scheduler has forgotten a user's last job, their last run can be closed.
            known = self.visited.replace(listings.keys().copied().collect());
            let others =
                entries.values().filter_map(|entry| entry.uid).chain(known.iter().copied());
            users = others.map(|uid| (Some(uid), None)).collect();
            users.extend(listings.into_iter().map(|(uid, jobs)| (Some(uid), Some(jobs))));
        }
        self.metrics.borrow_mut().watched = 0;
        let check_user = async |(uid, listing): (Option<u32>, Option<Listing>)| {
            let is_new = uid.is_some_and(|uid| !known.contains(&uid));
            let tended = self.check_user((uid, is_new), listing, &entries, options, policy).await;
            tended.map_err(|reason| {
                uid.map_or_else(|| reason.clone(), |uid| format!("user {uid}: {reason}"))
            })
        };
        for result in futures::stream::iter(users)
            .map(check_user)
            .buffer_unordered(USERS_AT_ONCE)
            .collect::<Vec<_>>()
            .await
        {
            match result {
                Ok(Pass { report, orders, applications }) => {
                    pass.applications.extend(applications);
                    pass.report.files_checked =
                        pass.report.files_checked.saturating_add(report.files_checked);
                    pass.report.findings.extend(report.findings);
                    pass.report.errors.extend(report.errors);
                    pass.orders.extend(orders);
                }
                Err(reason) => pass.report.errors.push(reason),
            }
        }
        let applications = std::mem::take(&mut pass.applications);
        match admission.map(Option::flatten) {
            Ok(Some(_lock)) => pass.report.errors.extend(self.admit(applications).await),
            Err(error) if applications.iter().any(|user| !user.tenancy.tenants.is_empty()) => {
                pass.report.errors.push(error.to_string())
            }
            _ => {}
        }
        pass.orders.sort_by_key(RepairOrder::urgency);
        Ok(pass)
    }

    /// Looks after one user's jobs. One who `is_new` may have runs from before the spool was set.
    async fn check_user(
        &self,
        (uid, is_new): (Option<u32>, bool),
        listing: Option<Listing>,
        entries: &HashMap<JobRef, Entry>,
        options: Options,
        policy: &Policy,
    ) -> Result<Pass, String> {
        let entries: Vec<_> = entries.values().filter(|entry| entry.uid == uid).collect();
        let owned: Option<HashMap<JobRef, JobFacts>> =
            uid.map(|_| listing.iter().flat_map(Listing::snapshot).collect());
        let has_records = match (&self.scope, uid) {
            (Scope::Site(spool), Some(uid)) if !is_new => {
                FileKind::of(&spool_folder(spool, uid).map_err(|error| error.to_string())?)
                    .is_some()
            }
            _ => true,
        };
        let Options { verify, force, dry_run, .. } = options;
        let task = Task::Observe {
            is_for_site: uid.is_some(),
            listing,
            verify,
            force,
            dry_run,
            troubled: entries.iter().map(|entry| entry.job.clone()).collect(),
        };
        let limit = (!verify).then(|| self.settings.probe_deadline + LOOKING);
        let reply =
            if has_records { self.ask(uid, task, limit).await? } else { Default::default() };
        let applications =
            vec![Application { uid, tenancy: reply.tenancy, to_review: reply.to_review }];
        let mut pass = Pass { report: reply.report, orders: Vec::new(), applications };
        if dry_run {
            return Ok(pass);
        }
        // A record counts only for a job that its owner owns, and what the job does is the scheduler's to say.
        let vouch = |seen: ObservedJob| {
            Some(ObservedJob {
                facts: owned
                    .as_ref()
                    .map_or(Some(seen.facts), |owned| owned.get(&seen.job).copied())?,
                ..seen
            })
        };
        let mut listed = HashSet::new();
        let mut jobs: Vec<_> = reply
            .jobs
            .into_iter()
            .filter_map(vouch)
            .filter(|seen| listed.insert(seen.job.clone()))
            .collect();
        self.metrics.borrow_mut().watched += jobs.len();
        // The job is over, or its record is gone: no hold of ours may stay on it.
        for entry in
            entries.iter().filter(|entry| !listed.contains(&entry.job) && !reply.is_partial)
        {
            if uid.is_none()
                && self.user_runs.queue().is_elsewhere(&entry.job).await.unwrap_or(true)
            {
                continue;
            }
            let assumed = JobFacts { hold: Hold::OurKind, ..JobFacts::default() };
            let facts = owned
                .as_ref()
                .map_or(assumed, |owned| owned.get(&entry.job).copied().unwrap_or_default());
            jobs.push(ObservedJob {
                run: String::new(),
                job: entry.job.clone(),
                facts,
                condition: Condition::Whole,
                reason: None,
                suspects: Vec::new(),
            });
        }
        let mut notes = Vec::new();
        for seen in jobs {
            let entry = entries.iter().find(|entry| entry.job == seen.job);
            if (seen.condition > Condition::Unknown || entry.is_some())
                && let Err(error) =
                    self.act(uid, &seen, entry.copied(), policy, &mut pass.orders, &mut notes).await
            {
                pass.report.errors.push(format!("job {}: {error}", seen.job));
            }
        }
        pass.orders.iter_mut().for_each(|order| order.force = force);
        notes.retain(|(run, _)| !run.is_empty());
        if !notes.is_empty() {
            pass.report.errors.extend(self.ask(uid, Task::Note(notes), Some(LOOKING)).await.err());
        }
        Ok(pass)
    }

    async fn act(
        &self,
        uid: Option<u32>,
        seen: &ObservedJob,
        before: Option<&Entry>,
        policy: &Policy,
        orders: &mut Vec<RepairOrder>,
        notes: &mut Vec<(String, Event)>,
    ) -> Result<(), Error> {
        let job = &seen.job;
        let Some(_lock) = self.holds.lock(job)? else { return Ok(()) };
        let entry = self.holds.entry(job);
        // Another pass has held or released the job since the scheduler was asked.
        if entry.as_ref().map(|entry| entry.memory.is_held)
            != before.map(|entry| entry.memory.is_held)
        {
            return Ok(());
        }
        let (memory, earlier) =
            entry.map_or((None, Vec::new()), |entry| (Some(entry.memory), entry.suspects));
        let suspects = if seen.suspects.is_empty() && !seen.run.is_empty() {
            earlier
        } else {
            seen.suspects.clone()
        };
        let condition = seen.condition.max(if suspects.is_empty() {
            Condition::Whole
        } else {
            Condition::Damaged
        });
        let write = |memory| {
            self.holds.write(&Entry { job: job.clone(), uid, memory, suspects: suspects.clone() })
        };
        match memory {
            Some(memory) if !seen.suspects.is_empty() => write(memory)?,
            Some(_) if condition > Condition::Unknown => self.holds.touch(job),
            _ => {}
        }
        let mut note = |kind, text: String| {
            (self.log)(&format!("job {job}: {}", printable(&text)));
            self.metrics.borrow_mut().count(kind);
            notes.push((seen.run.clone(), Event::new(kind, text)));
        };
        let reason = seen.reason.as_deref().unwrap_or("its input is damaged");
        let observation = Observation { facts: seen.facts, condition, memory };
        for action in decide(&observation, policy, Utc::now()) {
            log_decision(job, &action, condition);
            match action {
                Action::Remember(memory) => write(memory)?,
                Action::Hold => self
                    .user_runs
                    .queue()
                    .hold(job)
                    .await
                    .map(|()| note(EventKind::Held, format!("held: {reason}")))?,
                Action::ReportRunning => {
                    note(EventKind::Running, format!("already running: {reason}"))
                }
                Action::Repair { .. } if self.repairing.borrow().contains(job) => {}
                Action::Repair { start } => {
                    let (run, runs) = (seen.run.clone(), seen.facts.runs);
                    orders.push(RepairOrder {
                        uid,
                        run,
                        job: job.clone(),
                        runs,
                        force: false,
                        suspects: suspects.clone(),
                        start,
                    });
                }
                Action::Requeue => match self.user_runs.queue().requeue(job).await {
                    Ok(()) => note(
                        EventKind::Requeued,
                        "requeued, to start again on the repaired input".into(),
                    ),
                    Err(error) => note(EventKind::Failed, format!("not requeued: {error}")),
                },
                Action::Release if seen.run.is_empty() => {
                    self.user_runs.queue().release(job).await?
                }
                Action::Release => {
                    self.user_runs.queue().release(job).await.map(|()| {
                        note(EventKind::Released, "released: its input is whole".into())
                    })?
                }
                Action::Forget => self.holds.remove(job)?,
            }
        }
        Ok(())
    }

    pub(super) async fn repair(&self, order: RepairOrder) -> (JobRef, Report) {
        let RepairOrder { uid, run, job, runs, force, suspects, .. } = order;
        // A job could not tell us whether damage that only reading shows is mended.
        let as_job = self.settings.repair_in == RepairIn::Job && suspects.is_empty() && !force;
        self.amend(&job, |entry| entry.memory.last_repair = Some(Utc::now())).await;
        let reply = self.ask(uid, Task::Repair { run, runs, force, suspects, as_job }, None).await;
        let report = match reply {
            Ok(reply) => {
                reply
                    .repair_job
                    .iter()
                    .for_each(|id| (self.log)(&format!("job {job}: its repair is job {id}")));
                Report { is_delegated: reply.repair_job.is_some(), ..reply.report }
            }
            Err(reason) => Report {
                errors: vec![format!("job {job}: {reason}")],
                is_delegated: true,
                ..Report::default()
            },
        };
        let is_mended = !report.is_delegated
            && report.findings.iter().all(|f| f.outcome == Outcome::Repaired || !f.is_repairable);
        let is_busy = report.findings.iter().any(|finding| finding.outcome == Outcome::Busy);
        self.amend(&job, |entry| {
            entry.suspects.retain(|_| !is_mended);
            // The other process may die, and the job must not wait long for that to be noticed.
            entry.memory.last_repair =
                Some(Utc::now() - if is_busy { self.settings.retry_after } else { Duration::ZERO });
        })
        .await;
        self.metrics.borrow_mut().add(&report);
        (job, report)
    }

    async fn amend(&self, job: &JobRef, change: impl FnOnce(&mut Entry)) {
        let _lock = loop {
            match self.holds.lock(job) {
                Ok(None) => tokio::time::sleep(Duration::from_millis(50)).await,
                lock_file => break lock_file,
            }
        };
        if let Some(mut entry) = self.holds.entry(job) {
            change(&mut entry);
            self.holds.write(&entry).ignore_error();
        }
    }
}

fn log_decision(job: &JobRef, action: &Action, condition: Condition) {
    let what = match action {
        Action::Hold => "holding it for its input",
        Action::ReportRunning => "it is running on its input",
        Action::Repair { .. } => "repairing its input",
        Action::Requeue => "starting it again for its input",
        Action::Release => "releasing it with its input",
        Action::Remember(_) | Action::Forget => return,
    };
    let state = match condition {
        Condition::Outage => "on a lost OST".into(),
        other => format!("{other:?}").to_lowercase(),
    };
    tracing::info!("job {job}: {what}, which is {state}");
}

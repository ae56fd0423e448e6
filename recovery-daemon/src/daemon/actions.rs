//! Carries out what the policy decides for one job: holds, repairs and releases.

use std::collections::HashMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use restage_base::{Error, IgnoreError, printable};
use restage_planner::{Event, EventKind, JobRef};
use restage_scheduler::JobFacts;

use super::holds::Entry;
use super::user_task::Task;
use super::visit::Round;
use super::{Daemon, User};

use crate::{Action, Condition, Observation, Options, Outcome, Report, decide};

/// A job, and the condition of its input.
pub(super) struct Observed {
    /// This is empty if the job has no run any more.
    pub run: String,
    pub job: JobRef,
    pub facts: JobFacts,
    pub condition: Condition,
    pub reason: Option<String>,
    /// Only reading shows these files to be damaged.
    pub suspects: Vec<String>,
}

#[derive(Clone)]
pub(super) struct RepairOrder {
    pub user: User,
    run: String,
    pub job: JobRef,
    runs: bool,
    options: Options,
    suspects: Vec<String>,
    start: Option<DateTime<Utc>>,
}

/// Running jobs come first, then the soonest, then the oldest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Urgency((bool, bool, Option<DateTime<Utc>>, String), pub JobRef);

impl RepairOrder {
    pub(super) fn urgency(&self) -> Urgency {
        Urgency((!self.runs, self.start.is_none(), self.start, self.run.clone()), self.job.clone())
    }
}

/// What is left to do about a job.
#[derive(Default)]
pub(super) struct Acted {
    pub order: Option<RepairOrder>,
    /// The user's worker is to record these events, each for its run.
    pub notes: Vec<(String, Event)>,
    pub error: Option<String>,
}

impl Daemon {
    /// Acts on a job. `entries` were recorded before the scheduler was asked about it.
    pub(super) async fn act(
        &self,
        user: User,
        seen: &Observed,
        entries: &HashMap<JobRef, Entry>,
        round: &Round,
    ) -> Acted {
        let mut acted = Acted::default();
        let result = self.try_act(user, seen, entries.get(&seen.job), round, &mut acted).await;
        Acted { error: result.err().map(|error| format!("job {}: {error}", seen.job)), ..acted }
    }

    async fn try_act(
        &self,
        uid: User,
        seen: &Observed,
        before: Option<&Entry>,
        round: &Round,
        Acted { order, notes, .. }: &mut Acted,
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
        let is_left_in_place = condition == Condition::Outage
            && seen.facts.runs
            && !self.settings.repair_running
            && !round.options.in_place;
        let observation = Observation { facts: seen.facts, condition, memory };
        for action in decide(&observation, &round.policy, Utc::now()) {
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
                Action::Repair { .. } if is_left_in_place => {}
                Action::Repair { start } => {
                    let (run, runs, suspects) =
                        (seen.run.clone(), seen.facts.runs, suspects.clone());
                    let options = Options { verify: false, ..round.options };
                    *order = Some(RepairOrder {
                        user: uid,
                        run,
                        job: job.clone(),
                        runs,
                        options,
                        suspects,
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

    pub(super) async fn repair(&self, order: RepairOrder) -> Report {
        let RepairOrder { user, run, job, runs, options, suspects, .. } = order;
        // A job could not tell us whether damage that only reading shows is mended, or a swap has blocked.
        let place = if suspects.is_empty() && !options.force && !options.in_place {
            Some(self.settings.repair_in)
        } else {
            None
        };
        // A job that goes on after a repair in place must not be requeued for it.
        let tried = || (!options.in_place).then(Utc::now);
        self.amend(&job, |entry| entry.memory.last_repair = tried()).await;
        let reply =
            self.ask(user, Task::Repair { run, runs, options, suspects, place }, None).await;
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
            entry.memory.last_repair = tried()
                .map(|now| now - if is_busy { self.settings.retry_after } else { Duration::ZERO });
        })
        .await;
        self.metrics.borrow_mut().add(&report);
        report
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

//! One user's part of a pass: adopt their new jobs, read their records, look at the input that calls for
//! it, and act on what was found. Each step is left out if nothing calls for it.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use restage_lfs_ext::FileKind;
use restage_lfs_ext::lustre::{OstIndex, Osts};
use restage_planner::internal::Listing;
use restage_planner::{JobRef, ScratchUsage};
use restage_scheduler::{Hold, JobFacts};

use super::actions::{Observed, RepairOrder};
use super::holds::Entry;
use super::user_task::{Look, Task};
use super::watchlist::{Healths, Item, Occasion, Watch, Watchlist};
use super::worker::spool_folder;
use super::{Daemon, LOOKING, Scope, User};
use crate::{Condition, Finding, Options, Policy, Problem, Report};

/// The records of a user whose jobs show no change are read again after this long.
const RECORDS_AGE: Duration = Duration::from_secs(600);
/// A daemon's look at a large run goes on in the next pass after this long.
const LONGEST_LOOK: Duration = Duration::from_secs(10);
const ACTIONS_AT_ONCE: usize = 8;
const MOST_ERRORS: usize = 100;

/// Which input a pass looks at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    All,
    /// It looks at the runs that are known or likely to be damaged, for as long as that takes.
    Suspects,
    /// It looks at those for a while, and at this many further files.
    Sweep(u64),
}

/// What all visits of one pass share.
pub(super) struct Round {
    pub healths: Healths,
    pub options: Options,
    pub policy: Policy,
    /// The plugin's jobs are to be adopted, and the controller keeps them in this folder.
    pub adoptions: Option<std::path::PathBuf>,
}

/// What the daemon knows of a user's runs between visits.
#[derive(Default)]
pub(super) struct Known {
    pub watchlist: Watchlist,
    pub usage: ScratchUsage,
    pub to_review: Vec<String>,
    /// Some records could not be read, so a job that is not listed may still be there.
    pub is_partial: bool,
    /// The records were read at this time, when the jobs and the OSTs were so, and nothing was due.
    rest: Option<(Instant, Option<u64>, Vec<Osts>)>,
    /// A worker has looked for runs from before the spool was set.
    is_met: bool,
}

pub(super) struct Visit {
    pub user: User,
    /// Root has seen these jobs of the user's. A user's own daemon has no listing.
    pub listing: Option<Listing>,
    /// These are the user's troubled jobs, as they were recorded before the scheduler was asked.
    pub entries: HashMap<JobRef, Entry>,
    pub known: Known,
    pub depth: Depth,
    pub round: Rc<Round>,
}

/// What a visit has found, and what is left to do.
#[derive(Default)]
pub(super) struct Visited {
    pub known: Known,
    pub report: Report,
    pub orders: Vec<RepairOrder>,
    /// The user's worker has told nothing of their runs.
    pub has_failed: bool,
    /// These running jobs may have a damaged file open that a repair has replaced.
    pub jobs_at_risk: Vec<String>,
}

impl Visit {
    pub(super) async fn make(mut self, daemon: &Daemon) -> Visited {
        let mut visited = Visited::default();
        if let Some((listing, folder)) = self.listing.as_ref().zip(self.round.adoptions.as_ref()) {
            visited.report.errors = daemon.adopt(self.user, listing, folder).await;
        }
        let owner = self.user.map(|uid| format!("user {uid}: ")).unwrap_or_default();
        match self.read_records(daemon).await {
            Ok(errors) => visited.report.errors.extend(errors),
            Err(reason) => {
                visited.report.errors.push(format!("{owner}{reason}"));
                (visited.has_failed, self.known.is_partial) = (true, true);
            }
        }
        self.vouch();
        let looked = match self.depth {
            _ if visited.has_failed => Err(None),
            Depth::All => self.look_at_all(daemon, &mut visited).await.map_err(Some),
            _ => self.look_at_some(daemon, &mut visited.report).await.map_err(Some),
        };
        let mut jobs = looked.unwrap_or_else(|reason| {
            visited.report.errors.extend(reason.map(|reason| format!("{owner}{reason}")));
            self.known_to_be_exposed()
        });
        if !self.round.options.dry_run {
            jobs.extend(self.departed(daemon).await);
            self.act(daemon, jobs, &mut visited).await;
        }
        visited.report.errors.truncate(MOST_ERRORS);
        Visited { known: self.known, ..visited }
    }

    /// Has the worker read the user's records, unless nothing can have changed. Gives its complaints.
    async fn read_records(&mut self, daemon: &Daemon) -> Result<Vec<String>, String> {
        let jobs = self.listing.as_ref().map(Listing::fingerprint);
        let osts: Vec<_> =
            self.round.healths.values().map(|health| health.healthy.clone()).collect();
        self.known.rest.take_if(|(when, were_jobs, were_osts)| {
            when.elapsed() > RECORDS_AGE || *were_jobs != jobs || *were_osts != osts
        });
        if self.known.rest.is_some() {
            return Ok(Vec::new());
        }
        let has_records = match (&daemon.scope, self.user) {
            (Scope::Site(spool), Some(uid)) if self.known.is_met => {
                FileKind::of(&spool_folder(spool, uid).map_err(|error| error.to_string())?)
                    .is_some()
            }
            _ => true,
        };
        let (is_for_site, dry_run) = (self.user.is_some(), self.round.options.dry_run);
        let task = Task::Survey { is_for_site, listing: self.listing.clone(), dry_run };
        let reply = if has_records {
            daemon.ask(self.user, task, Some(LOOKING)).await?
        } else {
            Default::default()
        };
        let known = &mut self.known;
        known.watchlist.renew(reply.watches.into_iter());
        (known.usage, known.to_review) = (reply.tenancy, reply.to_review);
        (known.is_partial, known.is_met) = (reply.is_partial, true);
        let is_at_rest = is_for_site && !reply.is_restless && reply.report.errors.is_empty();
        known.rest = is_at_rest.then(|| (Instant::now(), jobs, osts));
        Ok(reply.report.errors)
    }

    /// Gives the user's jobs, if root has asked for them.
    fn owned(&self) -> Option<HashMap<JobRef, JobFacts>> {
        self.user.map(|_| self.listing.iter().flat_map(Listing::snapshot).collect())
    }

    /// A record counts only for a job that its owner owns, and what the job does is the scheduler's to say.
    fn vouch(&mut self) {
        let Some(owned) = self.owned() else { return };
        self.known.watchlist.items.retain_mut(|Item { watch, .. }| {
            owned.get(&watch.job).map(|facts| watch.facts = *facts).is_some()
        });
    }

    fn look_at(&self, watch: &Watch) -> Look {
        let (run, job) = (watch.run.clone(), watch.job.id().to_string());
        Look {
            run,
            job,
            has_started: watch.facts.runs,
            is_troubled: self.entries.contains_key(&watch.job),
        }
    }

    async fn look_at_all(
        &mut self,
        daemon: &Daemon,
        visited: &mut Visited,
    ) -> Result<Vec<Observed>, String> {
        let looks: Vec<_> =
            self.known.watchlist.items.iter().map(|item| self.look_at(&item.watch)).collect();
        if looks.is_empty() {
            return Ok(Vec::new());
        }
        let options = self.round.options;
        let limit = (!options.verify).then(|| daemon.settings.probe_deadline + LOOKING);
        let reply = daemon.ask(self.user, Task::LookAtAll { looks, options }, limit).await?;
        let mut by_job: HashMap<&str, Vec<&Finding>> = HashMap::new();
        for finding in &reply.report.findings {
            finding.jobs.iter().for_each(|job| by_job.entry(job).or_default().push(finding));
        }
        let mut jobs = Vec::new();
        for item in &mut self.known.watchlist.items {
            let id = item.watch.job.id().to_string();
            let findings = by_job.get(&*id).map_or(&[][..], Vec::as_slice);
            let mut seen =
                observed(&item.watch, findings.iter().copied(), !reply.unread.contains(&id));
            let hidden = findings
                .iter()
                .filter(|finding| options.verify && finding.problem == Problem::Damaged);
            seen.suspects = hidden.map(|finding| finding.path.clone()).collect();
            if seen.condition <= Condition::Unknown {
                item.clear(&self.round.healths);
            }
            visited.jobs_at_risk.extend(reply.at_risk.contains(&id).then_some(id));
            jobs.push(seen);
        }
        visited.report.absorb(reply.report);
        Ok(jobs)
    }

    async fn look_at_some(
        &mut self,
        daemon: &Daemon,
        report: &mut Report,
    ) -> Result<Vec<Observed>, String> {
        let (share, time) = match self.depth {
            Depth::Sweep(share) => (share, Some(LONGEST_LOOK)),
            _ => (0, None),
        };
        let (entries, healths) = (&self.entries, &self.round.healths);
        let due = self.known.watchlist.looks(|job| entries.contains_key(job), healths, share);
        if due.is_empty() {
            return Ok(Vec::new());
        }
        let items = &self.known.watchlist.items;
        let looks = due
            .iter()
            .map(|(at, _, stretch)| (self.look_at(&items[*at].watch), *stretch))
            .collect();
        let running = items
            .iter()
            .filter(|item| item.watch.facts.runs)
            .map(|item| item.watch.run.clone())
            .collect();
        let limit = daemon.settings.probe_deadline + LOOKING;
        let reply =
            daemon.ask(self.user, Task::Search { looks, running, time }, Some(limit)).await?;
        let mut jobs = Vec::new();
        for ((at, occasion, _), found) in due.into_iter().zip(reply.found) {
            let item = &mut self.known.watchlist.items[at];
            match found {
                Ok(found) => {
                    item.advance(occasion, &found, healths);
                    let is_complete = occasion != Occasion::Sweep && found.rest.is_none();
                    jobs.push(observed(&item.watch, found.findings.iter(), is_complete));
                    report.findings.extend(found.findings);
                }
                Err(reason) => {
                    item.skip();
                    report.errors.push(reason);
                }
            }
        }
        Ok(jobs)
    }

    /// Where no look succeeds, perhaps because it waits for the lost OST, a run's placement is evidence enough.
    fn known_to_be_exposed(&self) -> Vec<Observed> {
        let of_item = |item: &Item| {
            let osts: Osts =
                item.exposure(&self.round.healths).into_iter().map(|(_, ost)| ost).collect();
            (item.watch.placement.is_some() && !osts.is_empty()).then(|| Observed {
                condition: Condition::Outage,
                reason: Some(format!(
                    "its input was put on the lost {}, and cannot be checked",
                    OstIndex::list(&osts)
                )),
                ..observed(&item.watch, std::iter::empty(), false)
            })
        };
        self.known.watchlist.items.iter().filter_map(of_item).collect()
    }

    /// Gives the troubled jobs that are over, or whose record is gone. No hold of ours may stay on them.
    async fn departed(&self, daemon: &Daemon) -> Vec<Observed> {
        if self.entries.is_empty() || self.known.is_partial {
            return Vec::new();
        }
        let watched: HashSet<_> =
            self.known.watchlist.items.iter().map(|item| &item.watch.job).collect();
        let (owned, mut jobs) = (self.owned(), Vec::new());
        for job in self.entries.keys().filter(|job| !watched.contains(job)) {
            let facts = match &owned {
                Some(owned) => owned.get(job).copied().unwrap_or_default(),
                None if daemon.user_runs.queue().is_elsewhere(job).await.unwrap_or(true) => {
                    continue;
                }
                None => JobFacts { hold: Hold::OurKind, ..JobFacts::default() },
            };
            let watch =
                Watch { run: String::new(), job: job.clone(), facts, placement: None, inputs: 0 };
            jobs.push(observed(&watch, std::iter::empty(), true));
        }
        jobs
    }

    async fn act(&self, daemon: &Daemon, mut jobs: Vec<Observed>, visited: &mut Visited) {
        jobs.retain(|seen| {
            seen.condition > Condition::Unknown || self.entries.contains_key(&seen.job)
        });
        let act = |seen| daemon.act(self.user, seen, &self.entries, &self.round);
        let mut results = futures::stream::iter(&jobs).map(act).buffered(ACTIONS_AT_ONCE);
        let mut notes = Vec::new();
        while let Some(acted) = results.next().await {
            visited.orders.extend(acted.order);
            visited.report.errors.extend(acted.error);
            notes.extend(acted.notes.into_iter().filter(|(run, _)| !run.is_empty()));
        }
        if !notes.is_empty() {
            visited
                .report
                .errors
                .extend(daemon.ask(self.user, Task::Note(notes), Some(LOOKING)).await.err());
        }
    }
}

/// Sums up `findings`. Input is whole only if the look `is_complete`.
fn observed<'a>(
    watch: &Watch,
    findings: impl DoubleEndedIterator<Item = &'a Finding>,
    is_complete: bool,
) -> Observed {
    let worst = findings.rev().max_by_key(|finding| finding.condition());
    let least = if is_complete { Condition::Whole } else { Condition::Unknown };
    Observed {
        run: watch.run.clone(),
        job: watch.job.clone(),
        facts: watch.facts,
        condition: worst.map_or(least, |finding| finding.condition().max(least)),
        reason: worst.map(Finding::to_reason),
        suspects: Vec::new(),
    }
}

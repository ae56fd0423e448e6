//! Makes passes, and keeps visits and repairs going between them. A pass waits for a user only briefly.
//! Whoever takes longer is left out of later passes until their visit has ended.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Deref;
use std::rc::Rc;
use std::time::{Duration, Instant};

use restage_base::{Error, blocking};
use restage_lfs_ext::lustre::Mount;
use restage_planner::internal::Listing;
use restage_planner::{AdmissionState, JobRef};

use super::actions::{RepairOrder, Urgency};
use super::admission::Application;
use super::holds::Entry;
use super::pool::Pool;
use super::sweep::Sweep;
use super::visit::{Depth, Known, Round, Visit, Visited};
use super::watchlist::Healths;
use super::worker::uid_of;
use super::{Daemon, USERS_AT_ONCE, User};
use crate::{Options, Policy, Report};

/// A pass at a site waits this long for a user's visit.
const PATIENCE: Duration = Duration::from_secs(2);
/// A repair keeps another user's first one waiting for this many intervals.
const REPAIR_PATIENCE: u32 = 3;

/// What has come to an end.
pub(super) enum News {
    /// A user's visit has found this. If it `awaits_pass`, it came too late for its own pass's admission.
    Visit {
        report: Report,
        jobs_at_risk: Vec<String>,
        awaits_pass: bool,
    },
    Repair(RepairOrder, Report),
    /// This went wrong when stage-ins were released.
    Errors(Vec<String>),
}

enum Done {
    Visit { user: User, pass: u64, depth: Depth, visited: Box<Visited> },
    Start(Vec<String>),
}

#[derive(Default)]
struct UserState {
    /// A visit that is under way has this.
    known: Option<Known>,
    watched: usize,
    /// The last visit has complained of this.
    errors: Vec<String>,
    has_failed: bool,
    /// The last visit ended after its pass.
    is_late: bool,
    /// What it has brought has yet to be put to admission.
    is_unheard: bool,
}

/// `D` leads to the daemon, and may outlive the next change of it.
pub(super) struct Passes<'a, D> {
    pub daemon: D,
    users: HashMap<User, UserState>,
    /// A user who was late before comes last.
    visits: Pool<'a, bool, Done>,
    pub repairs: Pool<'a, Urgency, (RepairOrder, Report)>,
    sweep: (Sweep, Instant),
    /// This counts the passes, and the times between them.
    serial: u64,
    pub news: Vec<News>,
}

impl<'a, D: Deref<Target = Daemon> + Clone + 'a> Passes<'a, D> {
    pub(super) fn new(daemon: D) -> Self {
        let mut passes = Self {
            visits: Pool::new(
                USERS_AT_ONCE,
                if daemon.is_for_site() { PATIENCE } else { Duration::MAX },
            ),
            repairs: Pool::new(1, Duration::MAX),
            daemon: daemon.clone(),
            users: HashMap::new(),
            sweep: (Sweep::default(), Instant::now()),
            serial: 0,
            news: Vec::new(),
        };
        passes.change_daemon(daemon);
        passes
    }

    pub(super) fn change_daemon(&mut self, daemon: D) {
        self.repairs.limit = daemon.settings.parallel.get();
        self.repairs.patience = daemon.settings.interval.saturating_mul(REPAIR_PATIENCE);
        self.daemon = daemon;
    }

    pub(super) fn is_idle(&self) -> bool {
        self.visits.is_empty() && self.repairs.is_empty()
    }

    /// Gives what each user's last visit has complained of.
    pub(super) fn complaints(&self) -> impl Iterator<Item = &String> {
        self.users.values().flat_map(|state| &state.errors)
    }

    /// Makes one pass. With [`Depth::Sweep`], the number of files is the sweep's to say.
    pub(super) async fn pass(
        &mut self,
        depth: Depth,
        options: Options,
        policy: Policy,
    ) -> Result<(), Error> {
        let daemon = self.daemon.clone();
        // Before the scheduler is asked, so that a hold that is in it is seen there too.
        let mut entries: HashMap<User, HashMap<JobRef, Entry>> = HashMap::new();
        for (job, entry) in daemon.holds.entries() {
            entries.entry(entry.uid).or_default().insert(job, entry);
        }
        // Two passes that saw the same room free would both give it away.
        let lock = options.admits().then(|| daemon.holds.lock_admission()).transpose();
        let healths = self.meanwhile(daemon.ping()).await;
        let mut listings = self.meanwhile(daemon.listings()).await?;
        let adoptions = if options.admits() {
            self.meanwhile(daemon.prepare_adoptions()).await
        } else {
            Ok(None)
        };
        let adoptions = adoptions.unwrap_or_else(|error| {
            self.news.push(News::Errors(vec![error.to_string()]));
            None
        });
        let round = Rc::new(Round { healths, options, policy, adoptions });
        self.serial += 1;

        let present: HashSet<User> = match daemon.is_for_site() {
            true => listings
                .keys()
                .chain(entries.keys().filter(|user| user.is_some()))
                .copied()
                .collect(),
            false => [None].into(),
        };
        for user in &present {
            self.users.entry(*user).or_insert_with(|| UserState {
                known: Some(Known::default()),
                ..UserState::default()
            });
        }
        let live: HashMap<User, HashSet<_>> = listings
            .iter()
            .map(|(user, listing)| {
                (
                    *user,
                    listing
                        .snapshot()
                        .into_iter()
                        .map(|(job, _)| job.id().number().to_owned())
                        .collect(),
                )
            })
            .collect();
        // When the scheduler has forgotten a user's last job, one more visit closes their last run.
        for (user, depth) in self.due(depth) {
            let Some(state) = self.users.get_mut(&user) else { continue };
            let Some(known) = state.known.take() else { continue };
            let (listing, entries) =
                (listings.remove(&user), entries.remove(&user).unwrap_or_default());
            let (visit, daemon, pass) = (
                Visit { user, listing, entries, known, depth, round: round.clone() },
                daemon.clone(),
                self.serial,
            );
            self.visits.push(user, state.is_late, async move {
                Done::Visit { user, pass, depth, visited: visit.make(&daemon).await.into() }
            });
        }
        self.wait_for_visits().await;
        self.serial += 1;
        daemon.metrics.borrow_mut().watched = self.users.values().map(|state| state.watched).sum();

        self.users.values_mut().for_each(|state| state.is_unheard = false);
        match lock.map(Option::flatten) {
            Ok(Some(_lock)) => {
                self.admit(&live)?;
                self.wait_for_visits().await;
            }
            Err(error)
                if self
                    .users
                    .values()
                    .flat_map(|state| &state.known)
                    .any(|known| !known.usage.tenants.is_empty()) =>
            {
                return Err(error.into());
            }
            _ => {}
        }

        self.users.retain(|user, state| present.contains(user) || state.known.is_none());
        Ok(())
    }

    /// Gives the users to be visited now, each with how far to look.
    fn due(&mut self, depth: Depth) -> Vec<(User, Depth)> {
        let busy: HashSet<_> = self.visits.tasks().map(|(user, _)| user).collect();
        // A slow user's stage-ins would never be admitted if each pass found them in another visit.
        let is_due = |user: &User, state: &UserState| {
            !(busy.contains(user)
                || state.is_unheard
                || (depth == Depth::Suspects && state.has_failed))
        };
        let mut due: Vec<_> =
            self.users.iter_mut().filter(|(user, state)| is_due(user, state)).collect();
        if !matches!(depth, Depth::Sweep(_)) {
            return due.into_iter().map(|(user, _)| (*user, depth)).collect();
        }
        let wish = |(user, state): &mut (&User, &mut UserState)| {
            Some((state.known.as_mut()?.watchlist.wish()?, **user))
        };
        let mut wishes: Vec<_> = due.iter_mut().filter_map(wish).collect();
        wishes.sort();
        let ((sweep, last), settings) = (&mut self.sweep, &self.daemon.settings);
        sweep.earn(
            settings.sweep_rate,
            std::mem::replace(last, Instant::now()).elapsed(),
            settings.interval,
        );
        let shares = sweep
            .share(&wishes.into_iter().map(|((_, files), user)| (user, files)).collect::<Vec<_>>());
        due.into_iter()
            .map(|(user, _)| (*user, Depth::Sweep(shares.get(user).copied().unwrap_or(0))))
            .collect()
    }

    /// Decides on the waiting stage-ins, and has their owners' workers release them. `live` has the numbers
    /// of each user's jobs.
    fn admit(&mut self, live: &HashMap<User, HashSet<String>>) -> Result<(), Error> {
        let busy: HashSet<_> = self.visits.tasks().map(|(user, _)| user).collect();
        let none = HashSet::new();
        let applications = self.users.iter_mut().map(|(user, state)| Application {
            user: *user,
            known: state.known.as_mut().filter(|_| !state.has_failed && !busy.contains(user)),
            live: user.map(|_| live.get(user).unwrap_or(&none)),
        });
        for (user, task) in self.daemon.admit(applications.collect())? {
            let daemon = self.daemon.clone();
            self.visits.push(
                user,
                false,
                async move { Done::Start(daemon.start(user, task).await) },
            );
        }
        Ok(())
    }

    async fn wait_for_visits(&mut self) {
        let (began, longest) =
            (Instant::now(), self.daemon.settings.interval.max(self.visits.patience));
        while !self.visits.is_stalled() && began.elapsed() < longest {
            self.step().await;
        }
    }

    /// Keeps visits and repairs going until `future` is done.
    async fn meanwhile<T>(&mut self, future: impl Future<Output = T>) -> T {
        let mut future = std::pin::pin!(future);
        loop {
            tokio::select! {
                result = &mut future => return result,
                () = self.step() => {}
            }
        }
    }

    /// Returns when a visit or a repair has ended or grown old. Nothing is lost if it is given up.
    pub(super) async fn step(&mut self) {
        tokio::select! {
            done = self.visits.next() => match done {
                Some(Done::Visit { user, pass, depth, visited }) => self.take(user, pass != self.serial, depth, *visited),
                Some(Done::Start(errors)) => self.news.push(News::Errors(errors)),
                None => {}
            },
            repaired = self.repairs.next() => {
                if let Some((order, report)) = repaired {
                    // Another swap would block too.
                    self.repairs.retain_waiting(|_, _| !report.is_swap_blocked);
                    self.news.push(News::Repair(order, report));
                }
            }
        }
    }

    fn take(&mut self, user: User, is_late: bool, depth: Depth, visited: Visited) {
        let Visited { known, report, orders, has_failed, jobs_at_risk } = visited;
        let waits = known
            .usage
            .tenants
            .iter()
            .any(|tenant| matches!(tenant.applicant.standing, AdmissionState::Waiting(_)));
        let state = UserState {
            is_unheard: is_late && !has_failed && (waits || !known.to_review.is_empty()),
            watched: known.watchlist.items.len(),
            errors: report.errors.clone(),
            known: Some(known),
            has_failed,
            is_late,
        };
        let is_unheard = state.is_unheard;
        self.users.insert(user, state);
        // A check tries each repair once, and looks again only to release the jobs.
        let is_first_look = depth != Depth::Suspects;
        if is_first_look {
            self.repairs.retain_waiting(|owner, _| owner != user);
            let under_way: HashSet<_> =
                self.repairs.tasks().map(|(_, urgency)| urgency.1.clone()).collect();
            orders
                .into_iter()
                .filter(|order| !under_way.contains(&order.job))
                .for_each(|order| self.order(order));
        }
        let report = if is_first_look {
            report
        } else {
            Report { errors: report.errors, ..Report::default() }
        };
        self.news.push(News::Visit {
            report,
            jobs_at_risk,
            awaits_pass: is_unheard && is_first_look,
        });
    }

    pub(super) fn order(&mut self, order: RepairOrder) {
        let daemon = self.daemon.clone();
        self.repairs.push(order.user, order.urgency(), async move {
            (order.clone(), daemon.repair(order).await)
        });
    }
}

impl Options {
    /// A pass that reads all input would keep the others from admitting for too long.
    pub(super) fn admits(self) -> bool {
        !self.dry_run && !self.verify
    }
}

impl Daemon {
    pub(super) fn policy(&self) -> Policy {
        Policy {
            grace: self.settings.grace,
            retry_after: self.settings.retry_after,
            requeue: self.settings.requeue,
        }
    }

    /// Asks each OST once. A check of one's own runs asks only those that its files lie on.
    async fn ping(&self) -> Healths {
        if !self.always_delegates && !self.is_for_site() {
            return Healths::new();
        }
        let probe = |mount: std::sync::Arc<Mount>| {
            blocking(move || Some((mount.probe(Duration::ZERO).ok()?, mount)))
        };
        let answers =
            futures::future::join_all(blocking(Mount::all).await.into_iter().map(probe)).await;
        let (mut healths, mut lost) = (Healths::new(), BTreeMap::new());
        for (health, mount) in answers.into_iter().flatten() {
            lost.insert(mount.id(), health.lost.keys().copied().collect());
            // Of two mounts of one file system, either may have lost an OST.
            let all = healths.entry(mount.name().into()).or_insert_with(|| health.clone());
            all.healthy.retain(|ost| health.healthy.contains(ost));
            all.lost.extend(health.lost);
        }
        self.metrics.borrow_mut().lost = lost;
        healths
    }

    /// Lists each user's jobs, for a site.
    async fn listings(&self) -> Result<HashMap<User, Listing>, Error> {
        let listings = if self.is_for_site() {
            self.user_runs.queue().listings().await?
        } else {
            BTreeMap::new()
        };
        Ok(listings
            .into_iter()
            .filter_map(|(owner, jobs)| Some((Some(uid_of(&owner)?), jobs)))
            .collect())
    }
}

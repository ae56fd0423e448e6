//! Asks OSTs whether they live: all at once, and each at most once at a time.
//!
//! `lfs check`, `lfs df` and a connection's state do not tell. A ping does, and needs no privilege.
//! One that gets no answer cannot be interrupted, so each has a thread that nobody waits for.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::mount::Mount;
use crate::layout::{OstIndex, Osts};

static DEADLINE_MILLISECONDS: AtomicU64 = AtomicU64::new(25_000);
static RETIRED: Mutex<BTreeMap<String, Osts>> = Mutex::new(BTreeMap::new());
/// After an eviction, a healthy OST has failed a ping and answered three seconds later. So an OST
/// that fails is asked again for this long, or for a sixth of the deadline if that is shorter.
static DOUBT_MILLISECONDS: AtomicU64 = AtomicU64::new(4_000);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(250);
const DEACTIVATED: &str = "deactivated";
/// An OST that was lost stays lost unless it answers within this time.
const SECOND_CHANCE: Duration = Duration::from_millis(500);
/// How long "lost" is believed without asking again.
const LOST_FOR: Duration = Duration::from_secs(1);

/// How long an OST may be silent before it counts as lost, for the whole process.
pub fn set_probe_deadline(deadline: Duration) {
    DEADLINE_MILLISECONDS.store(deadline.as_millis().min(u32::MAX.into()) as u64, Relaxed);
}

/// Gives the time for which an OST may be silent.
pub fn probe_deadline() -> Duration {
    Duration::from_millis(DEADLINE_MILLISECONDS.load(Relaxed))
}

/// Has this process call an OST lost once its pings have failed for `doubt`.
pub fn shorten_doubt(doubt: Duration) {
    DOUBT_MILLISECONDS.fetch_min(doubt.as_millis() as u64, Relaxed);
}

/// Names the OSTs that are gone for good, by file system, for the whole process. They are never asked.
pub fn set_retired(osts: BTreeMap<String, Osts>) {
    *restage_base::lock(&RETIRED) = osts;
}

/// Which of a file system's OSTs answer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// These have answered.
    pub healthy: Osts,
    /// Each lost OST comes with the answer to its ping.
    pub lost: BTreeMap<OstIndex, String>,
    /// The site has retired these. They are no outage, but files on them are damaged.
    pub retired: Osts,
}

#[derive(Debug, Default)]
pub(crate) struct Pings {
    records: Mutex<BTreeMap<OstIndex, Record>>,
    answered: Condvar,
}

#[derive(Debug, Default)]
struct Record {
    /// When the ping that is under way was sent.
    sent: Option<Instant>,
    /// The last answer, or silence, and when it came.
    verdict: Option<(Instant, Result<(), String>)>,
    is_assumed: bool,
}

impl Record {
    fn was_lost(&self) -> bool {
        matches!(self.verdict, Some((_, Err(_))))
    }
}

impl Pings {
    fn records(&self) -> MutexGuard<'_, BTreeMap<OstIndex, Record>> {
        restage_base::lock(&self.records)
    }
}

impl Mount {
    /// Gives the health of all OSTs, as it was at most `age` ago.
    pub fn probe(self: &Arc<Self>, age: Duration) -> io::Result<Health> {
        Ok(self.ask(&self.osts()?, age))
    }

    /// Takes another process's word that these are lost, and never asks them.
    pub fn assume_lost(&self, osts: impl IntoIterator<Item = OstIndex>) {
        let lost = || Record {
            sent: None,
            verdict: Some((Instant::now(), Err("lost".into()))),
            is_assumed: true,
        };
        self.pings.records().extend(osts.into_iter().map(|ost| (ost, lost())));
    }

    pub(crate) fn lost_among(self: &Arc<Self>, osts: &Osts, age: Duration) -> Osts {
        let Health { lost, retired, .. } = self.ask(osts, age);
        lost.into_keys().chain(retired).collect()
    }

    /// Whether this client has deactivated all of `osts`, so that no call here waits for them.
    pub(crate) fn has_deactivated(&self, osts: &Osts) -> bool {
        osts.iter().all(|ost| self.ping(*ost).is_err_and(|reason| reason == DEACTIVATED))
    }

    fn ask(self: &Arc<Self>, osts: &Osts, age: Duration) -> Health {
        let (now, deadline) = (Instant::now(), probe_deadline());
        let retired = restage_base::lock(&RETIRED).get(self.name()).map(|all| all & osts);
        let mut health = Health { retired: retired.unwrap_or_default(), ..Health::default() };
        let osts = &(osts - &health.retired);
        let mut records = self.pings.records();
        let mut awaited = Vec::new();
        for &ost in osts {
            let record = records.entry(ost).or_default();
            let (age, patience) = if record.was_lost() {
                (age.max(LOST_FOR), SECOND_CHANCE.min(deadline))
            } else {
                (age, deadline)
            };
            if record.is_assumed
                || record
                    .verdict
                    .as_ref()
                    .is_some_and(|(when, _)| now.saturating_duration_since(*when) <= age)
            {
                continue;
            }
            if record.sent.is_none() {
                record.sent = Some(now);
                if let Err(error) = self.send(ost, record.was_lost()) {
                    (record.sent, record.verdict) =
                        (None, Some((now, Err(format!("it cannot be asked: {error}")))));
                }
            }
            awaited.extend(record.sent.map(|sent| (ost, sent, sent + patience)));
        }
        for (ost, sent, limit) in awaited {
            let is_out = |records: &mut BTreeMap<_, Record>| {
                records.get(&ost).is_some_and(|record| record.sent == Some(sent))
            };
            let waited = self.pings.answered.wait_timeout_while(
                records,
                limit.saturating_duration_since(Instant::now()),
                is_out,
            );
            let silence;
            (records, silence) = waited.unwrap_or_else(PoisonError::into_inner);
            if let Some(record) =
                records.get_mut(&ost).filter(|record| silence.timed_out() && !record.was_lost())
            {
                record.verdict = Some((
                    Instant::now(),
                    Err(format!("no answer in {} s", deadline.as_secs_f32())),
                ));
            }
        }

        for &ost in osts {
            match records.get(&ost).and_then(|record| record.verdict.as_ref()) {
                Some((_, Err(reason))) => _ = health.lost.insert(ost, reason.clone()),
                _ => _ = health.healthy.insert(ost),
            }
        }
        health
    }

    fn ping(&self, ost: OstIndex) -> Result<(), String> {
        let is_absent = |answer: &io::Result<_>| {
            answer.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound)
        };
        match self
            .ping_files(ost)
            .into_iter()
            .map(crate::read_kernel_file)
            .find(|answer| !is_absent(answer))
        {
            Some(Ok(_)) => Ok(()),
            Some(Err(error)) if error.raw_os_error() == Some(nix::libc::ESHUTDOWN) => {
                Err(DEACTIVATED.into())
            }
            Some(Err(error)) => Err(error.to_string()),
            None => Err("this client does not know it".into()),
        }
    }

    fn send(self: &Arc<Self>, ost: OstIndex, was_lost: bool) -> io::Result<()> {
        let mount = self.clone();
        let doubt =
            Duration::from_millis(DOUBT_MILLISECONDS.load(Relaxed)).min(probe_deadline() / 6);
        let ping = move || {
            let (mut verdict, failed) = (mount.ping(ost), Instant::now());
            while !was_lost
                && verdict.as_ref().is_err_and(|reason| reason != DEACTIVATED)
                && failed.elapsed() < doubt
            {
                std::thread::sleep(ASK_AGAIN_AFTER.min(doubt));
                verdict = mount.ping(ost);
            }
            if let Some(record) = mount.pings.records().get_mut(&ost) {
                (record.sent, record.verdict) = (None, Some((Instant::now(), verdict)));
            }
            mount.pings.answered.notify_all();
        };
        std::thread::Builder::new().stack_size(64 << 10).spawn(ping).map(drop)
    }
}

//! Sums runs up, by time and by user. A run's figures are its owner's word, so no sum may overflow.

use std::collections::BTreeMap;

use chrono::{DateTime, Local, TimeDelta, Timelike, Utc};
use restage_planner::{EventKind, Phase, RunState, RunStatus};
use serde::Serialize;

const MOST_BARS: i64 = 48;

#[derive(Clone, Debug, Default, Serialize)]
pub(super) struct Figures {
    pub runs: u64,
    /// So many of those runs have failed.
    pub failed: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub files_cached: u64,
    pub bytes_cached: u64,
    pub repairs: u64,
    pub repair_bytes_fetched: u64,
    pub repair_bytes_saved: u64,
    /// The data jobs' time, times the nodes of their compute jobs.
    pub node_hours: f64,
}

#[derive(Debug, Serialize)]
pub(super) struct Period {
    pub start: DateTime<Utc>,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Debug, Serialize)]
pub(super) struct Summary {
    pub since: DateTime<Utc>,
    pub until: DateTime<Utc>,
    /// Runs whose compute job has not started, now.
    pub waiting: u64,
    pub total: Figures,
    pub period_seconds: i64,
    pub periods: Vec<Period>,
    pub users: BTreeMap<String, Figures>,
}

pub(super) fn is_waiting(status: &RunStatus) -> bool {
    matches!(status.state, RunState::Queued | RunState::StagingIn | RunState::Waiting)
}

impl Figures {
    fn add(&mut self, other: &Self) {
        for (sum, more) in [
            (&mut self.runs, other.runs),
            (&mut self.failed, other.failed),
            (&mut self.bytes_in, other.bytes_in),
            (&mut self.bytes_out, other.bytes_out),
            (&mut self.files_cached, other.files_cached),
            (&mut self.bytes_cached, other.bytes_cached),
            (&mut self.repairs, other.repairs),
            (&mut self.repair_bytes_fetched, other.repair_bytes_fetched),
            (&mut self.repair_bytes_saved, other.repair_bytes_saved),
        ] {
            *sum = sum.saturating_add(more);
        }
        self.node_hours += other.node_hours;
    }
}

/// Gives what a run has added, and when.
fn contributions(status: &RunStatus) -> impl Iterator<Item = (DateTime<Utc>, Figures)> {
    let data_jobs = Phase::ALL.into_iter().filter_map(|phase| {
        let job = status.data_job(phase)?;
        let bytes = |wanted| job.bytes.filter(|_| phase == wanted).unwrap_or(0);
        let figures = Figures {
            bytes_in: bytes(Phase::In),
            bytes_out: bytes(Phase::Out),
            files_cached: job.files_cached,
            bytes_cached: job.bytes_cached.min(bytes(Phase::In)),
            node_hours: job.seconds?.clamp(0.0, 1e9) * status.nodes.unwrap_or(1) as f64 / 3600.0,
            ..Figures::default()
        };
        Some((job.started?, figures))
    });
    let repairs =
        status.recovery.iter().filter(|event| event.kind == EventKind::Repaired).map(|event| {
            let (repair_bytes_fetched, repair_bytes_saved) =
                (event.bytes_fetched, event.bytes_saved);
            (
                event.time,
                Figures {
                    repairs: 1,
                    repair_bytes_fetched,
                    repair_bytes_saved,
                    ..Figures::default()
                },
            )
        });
    let run = Figures {
        runs: 1,
        failed: u64::from(status.state == RunState::Failed),
        ..Figures::default()
    };
    data_jobs.chain(repairs).chain([(status.submitted, run)])
}

pub(super) fn summarise(
    runs: &[(String, RunStatus)],
    since: DateTime<Utc>,
    until: DateTime<Utc>,
) -> Summary {
    let all = runs.iter().flat_map(|(user, status)| {
        contributions(status).map(move |(time, figures)| (user, time, figures))
    });
    let all: Vec<_> = all.filter(|(_, time, _)| *time >= since).collect();
    let first = all.iter().map(|(_, time, _)| *time).fold(until, DateTime::min);
    let lengths =
        [TimeDelta::minutes(5), TimeDelta::hours(1), TimeDelta::days(1), TimeDelta::weeks(1)];
    let fits =
        |length: &TimeDelta| (until - first).num_seconds() / length.num_seconds() < MOST_BARS;
    let length = lengths.into_iter().find(fits).unwrap_or(TimeDelta::days(30)).num_seconds();

    // Periods begin on the local clock's round times.
    let of_day = i64::from(until.with_timezone(&Local).num_seconds_from_midnight());
    let end = until.timestamp() - of_day % length + length.min(86_400);
    let count = ((end - 1 - first.timestamp()) / length + 1).max(12);
    let start =
        |at: i64| DateTime::from_timestamp(end - (count - at) * length, 0).unwrap_or_default();
    let mut summary = Summary {
        since,
        until,
        waiting: runs.iter().filter(|(_, status)| is_waiting(status)).count() as u64,
        total: Figures::default(),
        period_seconds: length,
        periods: (0..count)
            .map(|at| Period { start: start(at), figures: Figures::default() })
            .collect(),
        users: BTreeMap::new(),
    };
    for (user, time, figures) in all {
        let at = summary.periods.partition_point(|period| period.start <= time).saturating_sub(1);
        summary.periods[at].figures.add(&figures);
        summary.users.entry(user.clone()).or_default().add(&figures);
        summary.total.add(&figures);
    }
    summary
}

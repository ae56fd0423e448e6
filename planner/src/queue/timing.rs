//! `-begin auto`: the stage-in starts just in time for the compute job.
//!
//! The time is the scheduler's to keep, as the stage-in's begin time, so no daemon is needed. One
//! that runs asks again now and then, since jobs end before their time limits.

use std::time::Duration;

use chrono::{DateTime, Utc};
use restage_base::Result;
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_scheduler::{Hold, JobId, Scheduler};
use restage_transfer::ThroughputEstimate;
use serde::{Deserialize, Serialize};

use super::QueueView;
use crate::plan::Stage;
use crate::plan::estimate::Estimate;
use crate::plan::request::Request;
use crate::run::Run;

/// No expected start is believed that is further off than this. Slurm answers with a year or more
/// when a job without a time limit is in the way.
pub const FURTHEST_START: chrono::TimeDelta = chrono::TimeDelta::days(14);

/// Tells when to begin a transfer. Without an expected start, that is now.
pub fn just_in_time(
    expected_start: Option<DateTime<Utc>>,
    transfer: Duration,
    margin: Duration,
    now: DateTime<Utc>,
) -> DateTime<Utc> {
    let lead = chrono::TimeDelta::from_std(transfer.saturating_add(margin)).ok();
    expected_start
        .zip(lead)
        .and_then(|(start, lead)| start.checked_sub_signed(lead))
        .unwrap_or(now)
        .max(now)
}

/// `timing.json`, for a stage-in that was put off.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Timing {
    attempt: u32,
    transfer_seconds: u64,
    expected_start: Option<DateTime<Utc>>,
    pub begin: DateTime<Utc>,
    reviewed: DateTime<Utc>,
}

impl Format for Timing {
    const VERSION: u32 = 1;
}

impl Timing {
    /// Gives what the stage-in waits for.
    pub(crate) fn describe(&self) -> String {
        let local = |time: DateTime<Utc>| time.with_timezone(&chrono::Local).format("%F %T");
        let transfer = humantime::format_duration(Duration::from_secs(self.transfer_seconds));
        let start = local(self.expected_start.unwrap_or(self.begin));
        format!("{}, to stage in about {transfer} for a start at {start}", local(self.begin))
    }
}

impl Run {
    /// Gives the begin time that was chosen, or `None` once it has come.
    pub(crate) fn timing(&self) -> Option<Timing> {
        let timing: Timing = stored::read(&self.folder().join("timing.json")).ok()??;
        (timing.attempt == self.record.attempt && timing.begin > Utc::now()).then_some(timing)
    }

    fn save_timing(&self, timing: &Timing) -> std::io::Result<()> {
        stored::write(&self.folder().join("timing.json"), timing, Durability::Cached)
    }
}

/// Tells when the scheduler would start `request` if it had its input. `queued` is its job, if it
/// has one.
pub(crate) async fn dry_run(
    scheduler: &dyn Scheduler,
    request: &Request,
    queued: Option<&JobId>,
) -> Option<DateTime<Utc>> {
    scheduler
        .expected_start(&request.dry_run(), queued)
        .await
        .filter(|start| *start - Utc::now() < FURTHEST_START)
}

/// Gives the later of `dry_run` and the compute job's own begin time. Nobody can tell when a hold
/// will end.
async fn expected_start(
    scheduler: &dyn Scheduler,
    run: &Run,
    dry_run: Option<DateTime<Utc>>,
) -> Option<DateTime<Utc>> {
    let job = run.jobs().compute.as_ref()?;
    let facts = scheduler.states(Some(std::slice::from_ref(job))).await.ok()?.get(job)?.facts;
    // A job that is being adopted is still under the plugin's hold.
    let is_held = (facts.is_held_by_owner || facts.hold != Hold::Free)
        && !(run.record.is_adopted() && run.record.submitter.is_some());
    dry_run.max(run.record.parked_begin.or(facts.start)).filter(|_| !is_held)
}

impl QueueView<'_> {
    /// Estimates how long the stage takes, or gives `None` if its size is unknown.
    pub(crate) fn transfer_time(&self, stage: &Stage, estimate: &Estimate) -> Option<Duration> {
        let rate = self.settings.data_jobs.assumed_rate;
        let mut paces = std::collections::HashMap::new();
        let mut pace = |transfer: &restage_transfer::Transfer| {
            let source = transfer.source();
            *paces
                .entry(source.server())
                .or_insert_with(|| ThroughputEstimate::of(&self.state, source))
        };
        let unseen = stage.size.map(|size| size.0.saturating_sub(estimate.bytes));
        let unseen = unseen.or(estimate.is_complete.then_some(0))?;
        let mut time =
            stage.transfers().next().map(&mut pace).unwrap_or_default().time_for(unseen, 0, rate);
        for measured in &estimate.transfers {
            let pace = stage.steps[measured.step].transfer().map(&mut pace).unwrap_or_default();
            time += pace.time_for(measured.survey.bytes, measured.survey.files, rate);
        }
        Some(time)
    }

    /// Puts off a stage-in that is still held. Gives what to tell the user.
    pub(crate) async fn time_stage_in(
        &self,
        scheduler: &dyn Scheduler,
        run: &Run,
        transfer: Option<Duration>,
        dry_run: Option<DateTime<Utc>>,
    ) -> Result<String> {
        let at_once = |reason| Ok(format!("the stage-in begins at once, as {reason}"));
        let (Some(transfer), Some(job)) = (transfer, &run.jobs().stage_in) else {
            return at_once("its size is unknown; give -size");
        };
        let (expected_start, now) = (expected_start(scheduler, run, dry_run).await, Utc::now());
        let begin = just_in_time(expected_start, transfer, self.settings.just_in_time.margin, now);
        if begin == now {
            return at_once(match expected_start {
                Some(_) => "the compute job may start soon",
                None => "the scheduler cannot tell when the compute job will start",
            });
        }
        let (attempt, transfer_seconds) =
            (run.record.attempt, transfer.as_secs_f64().ceil() as u64);
        let timing = Timing { attempt, transfer_seconds, expected_start, begin, reviewed: now };
        run.save_timing(&timing)?;
        scheduler.set_begin(job, begin).await?;
        Ok(format!("the stage-in waits for {}", timing.describe()))
    }

    pub(crate) fn is_due_for_review(&self, run: &Run) -> bool {
        let is_due = |timing: Timing| {
            (Utc::now() - timing.reviewed)
                .to_std()
                .is_ok_and(|age| age >= self.settings.just_in_time.review)
        };
        run.record.is_just_in_time && run.timing().is_some_and(is_due)
    }

    /// Brings a stage-in forward if its compute job could now start earlier. It is never put off
    /// further: a job that waits for its input holds no place in the queue, and on a busy machine
    /// its expected start would recede for ever.
    pub async fn review_timing(&self, run: &Run) -> Result<()> {
        let (Some(earlier), Some(job)) = (run.timing(), &run.jobs().stage_in) else {
            return Ok(());
        };
        let scheduler = self.connect(&run.record.scheduler);
        let request = Request::of_run(run, &run.plan()?, run.environment()?.into_iter().collect())?;
        let dry_run = dry_run(&*scheduler, &request, run.jobs().compute.as_ref()).await;
        let (expected_start, now) = (expected_start(&*scheduler, run, dry_run).await, Utc::now());
        let transfer = Duration::from_secs(earlier.transfer_seconds);
        let begin = just_in_time(expected_start, transfer, self.settings.just_in_time.margin, now);
        let mut timing = Timing { reviewed: now, ..earlier };
        if begin < earlier.begin - chrono::TimeDelta::seconds(1) {
            scheduler.set_begin(job, begin).await?;
            (timing.begin, timing.expected_start) = (begin, expected_start);
        }
        Ok(run.save_timing(&timing)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timing_of_version_1_opens() {
        let timing: Timing =
            stored::decode(include_bytes!("../../../tests/frozen/1/waiting/timing.json")).unwrap();
        assert_eq!((timing.expected_start.unwrap() - timing.begin).num_minutes(), 10);
    }

    #[test]
    fn it_begins_a_transfer_and_a_margin_before_the_start_but_not_in_the_past() {
        let at = |seconds| DateTime::from_timestamp(seconds, 0).unwrap();
        let begin = |start: Option<i64>, transfer| {
            just_in_time(
                start.map(at),
                Duration::from_secs(transfer),
                Duration::from_secs(10),
                at(100),
            )
        };
        assert_eq!(begin(Some(1000), 90), at(900));
        assert_eq!(
            [begin(Some(150), 90), begin(None, 0), begin(Some(1000), u64::MAX)],
            [at(100); 3]
        );
    }
}

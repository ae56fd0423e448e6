//! The paths under which earlier releases exported what has since moved or been renamed.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::time::Duration;

use restage_base::Result;
pub use restage_base::{Error, normalise_text};
pub use restage_scheduler::{
    Dialect, Failure, Hold, JobFacts, JobId, JobState, QueueFacts, SchedulerSettings, When,
    supervise,
};

use crate::*;
pub use crate::{
    AdmissionRequest as Applicant, AdmissionState as Standing, QueuePosition as Turn,
    Resource as Pool, RunUsage as Tenant, ScratchUsage as Tenancy, UserRuns as Site,
    WaitingRuns as Outlook,
};

#[doc(hidden)]
impl UserRuns {
    #[deprecated = "use `submitter().submit()`"]
    pub async fn submit(
        &self,
        request: &Request,
        submission: &Submission<'_>,
    ) -> Result<Option<Chain>> {
        self.submitter().submit(request, submission).await
    }

    #[deprecated = "use `submitter().submit_locally()`"]
    pub async fn submit_locally(
        &self,
        request: &Request,
        submission: &Submission<'_>,
    ) -> Result<Chain> {
        self.submitter().submit_locally(request, submission).await
    }

    #[deprecated = "use `submitter().submit_repair()`"]
    pub async fn submit_repair(&self, run: &Run) -> Result<Option<JobId>> {
        self.submitter().submit_repair(run).await
    }

    #[deprecated = "use `submitter().tasks()`"]
    pub fn tasks(&self, dialect: Dialect, options: Vec<OsString>) -> Result<Tasks<'_>> {
        self.submitter().tasks(dialect, options)
    }

    #[deprecated = "use `submitter().cancel()`"]
    pub async fn cancel(&self, run: &Run) -> Result<bool> {
        self.submitter().cancel(run).await
    }

    #[deprecated = "use `submitter().retry()`"]
    pub async fn retry(
        &self,
        run: &Run,
        only_stage_out: bool,
        submission: &Submission<'_>,
    ) -> Result<Chain> {
        self.submitter().retry(run, only_stage_out, submission).await
    }

    #[deprecated = "use `queue().beat()`"]
    pub fn beat(&self, is_site: bool, interval: Option<Duration>) -> io::Result<()> {
        self.queue().beat(is_site, interval)
    }

    #[deprecated = "use `queue().stop_beating()`"]
    pub fn stop_beating(&self, is_site: bool) {
        self.queue().stop_beating(is_site)
    }

    #[deprecated = "use `queue().has_site_daemon()`"]
    pub fn has_site_keeper(&self) -> bool {
        self.queue().has_site_daemon()
    }

    #[deprecated = "use `queue().is_site_daemon_alive()`"]
    pub fn site_keeper_lives(&self) -> bool {
        self.queue().is_site_daemon_alive()
    }

    #[deprecated = "use `queue().has_own_daemon()`"]
    pub fn has_own_keeper(&self) -> bool {
        self.queue().has_own_daemon()
    }

    #[deprecated = "use `queue().expire()`"]
    pub async fn expire(&self) -> Result<()> {
        self.queue().expire().await
    }

    #[deprecated = "use `queue().unpin_ended()`"]
    pub async fn unpin_ended(&self) -> Result<()> {
        self.queue().unpin_ended().await
    }

    #[deprecated = "use `queue().waiting_runs()`"]
    pub async fn outlook(&self, snapshot: Option<&Snapshot>) -> Result<WaitingRuns> {
        self.queue().waiting_runs(snapshot).await
    }

    #[deprecated = "use `queue().snapshots()`"]
    pub async fn snapshots(&self) -> Result<BTreeMap<String, Snapshot>> {
        self.queue().snapshots().await
    }

    #[deprecated = "use `queue().hold()`"]
    pub async fn hold(&self, job: &JobRef) -> Result<()> {
        self.queue().hold(job).await
    }

    #[deprecated = "use `queue().release()`"]
    pub async fn release(&self, job: &JobRef) -> Result<()> {
        self.queue().release(job).await
    }

    #[deprecated = "use `queue().requeue()`"]
    pub async fn requeue(&self, job: &JobRef) -> Result<()> {
        self.queue().requeue(job).await
    }

    #[deprecated = "use `queue().reconcile()`"]
    pub async fn statuses(&self, runs: &[Run]) -> Result<Vec<RunStatus>> {
        self.queue().reconcile(runs).await
    }

    #[deprecated = "use `queue().status()`"]
    pub async fn status(&self, run: &Run) -> Result<RunStatus> {
        self.queue().status(run).await
    }

    #[deprecated = "use `queue().data_queue()`"]
    pub async fn data_queue(&self) -> Result<Option<QueueFacts>> {
        self.queue().data_queue().await
    }

    #[deprecated = "use `queue().review_timing()`"]
    pub async fn review_timing(&self, run: &Run) -> Result<()> {
        self.queue().review_timing(run).await
    }

    #[deprecated = "use `queue().apply_verdict()`"]
    pub async fn carry_out(&self, run: &Run, verdict: Verdict) -> Result<()> {
        self.queue().apply_verdict(run, verdict).await
    }
}

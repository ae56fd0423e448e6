//! What the recovery daemon needs of runs and schedulers: which compute jobs depend on staged input
//! now, and the means to hold them.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use chrono::Utc;
use restage_base::Result;
use restage_scheduler::{Backend, Cluster, JobFacts, JobId};
use serde::{Deserialize, Serialize};

use super::QueueView;
use super::admission::ScratchUsage;
use super::look::{Depth, Listing};
use crate::run::identity::Sighting;
use crate::run::state::{Assessment, assess};
use crate::run::{Report, Run};
use crate::script::phase::Phase;

/// The site's daemon leaves a run of another scheduler alone until it is this old.
const SETTLED: chrono::TimeDelta = chrono::TimeDelta::minutes(10);

/// A job, and the scheduler that has it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JobRef {
    scheduler: Backend,
    id: JobId,
    /// A user's own daemons on several clusters may share one state folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    cluster: Option<Cluster>,
}

impl JobRef {
    /// Names the scheduler in a way that is fit for a file's name.
    pub fn scheduler(&self) -> String {
        let name = self.scheduler.name();
        self.scheduler
            .other_cluster()
            .map_or(name.into(), |cluster| format!("{name}-{}", cluster.replace('/', "_")))
    }

    /// Gives the name of its cluster, if that is recorded.
    #[doc(hidden)]
    pub fn cluster(&self) -> Option<&str> {
        self.cluster.as_ref().map(|cluster| &*cluster.name)
    }

    /// Gives the job's id.
    pub fn id(&self) -> &JobId {
        &self.id
    }
}

impl fmt::Display for JobRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id.fmt(out)
    }
}

/// A run whose stage-in is done and whose compute job is not.
#[derive(Debug)]
#[non_exhaustive]
pub struct Watched {
    /// This is the run's record.
    pub run: Run,
    /// This is its compute job.
    pub job: JobRef,
    /// The scheduler says this of that job.
    pub facts: JobFacts,
}

/// What a pass needs to know of one user's runs.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct WaitingRuns {
    /// These runs have their input, and have yet to finish computing.
    pub watched: Vec<Watched>,
    /// This is what the runs take on scratch, or ask for.
    pub tenancy: ScratchUsage,
    /// The runs that are due for [`UserRuns::review_timing`].
    pub to_review: Vec<String>,
    /// Records that could not be read.
    pub errors: Vec<String>,
    /// These runs need a new stage-out, as their compute job was requeued.
    #[doc(hidden)]
    pub requeued: Vec<Run>,
    /// Something may fall due for these runs though the scheduler shows no change.
    #[doc(hidden)]
    pub is_restless: bool,
}

/// A run that has a job in the queue.
pub(crate) struct Live {
    pub run: Run,
    pub stage_in: Option<JobFacts>,
    pub compute: Option<JobFacts>,
    /// This is the report of this attempt's stage-in.
    pub report: Option<Report>,
}

/// A snapshot holds one user's jobs, as the scheduler showed them to root.
pub type Snapshot = Vec<(JobRef, JobFacts)>;

impl Listing {
    /// Gives the jobs that are not over.
    pub fn snapshot(&self) -> Snapshot {
        let live = self.queue.iter().filter(|(_, job)| !job.state.is_over());
        live.map(|(id, job)| {
            (JobRef { scheduler: self.scheduler.clone(), id: id.clone(), cluster: None }, job.facts)
        })
        .collect()
    }
}

impl QueueView<'_> {
    /// Finds the runs that a pass must look after. With a snapshot, only its jobs count.
    pub async fn waiting_runs(&self, snapshot: Option<&Snapshot>) -> Result<WaitingRuns> {
        let mut waiting = self.find_waiting(None, snapshot.is_some()).await?;
        if let Some(snapshot) = snapshot {
            waiting.keep_listed(snapshot);
        }
        Ok(waiting)
    }

    /// Does as [`waiting_runs`](Self::waiting_runs) does for the site's daemon, and asks the scheduler
    /// only about the runs for which `listing` shows something to do.
    #[doc(hidden)]
    pub async fn waiting_runs_in(&self, listing: Option<&Listing>) -> Result<WaitingRuns> {
        let mut waiting = self.find_waiting(listing, true).await?;
        let snapshot = listing.map(Listing::snapshot).unwrap_or_default();
        waiting.keep_listed(&snapshot);
        Ok(waiting)
    }

    async fn find_waiting(
        &self,
        listing: Option<&Listing>,
        is_for_site: bool,
    ) -> Result<WaitingRuns> {
        let (mut runs, mut waiting) = (Vec::new(), WaitingRuns::default());
        for run in self.runs()? {
            match run {
                Ok(run) if run.final_status().is_none() => runs.push(run),
                Ok(_) => {}
                Err(error) => waiting.errors.push(error.to_string()),
            }
        }
        let sightings = match listing {
            Some(listing) => listing.sight(&runs),
            None => self
                .look(&runs.iter().collect::<Vec<_>>(), Depth::Queue)
                .await?
                .into_iter()
                .map(Some)
                .collect(),
        };
        let (mut unsettled, mut tenants) = (Vec::new(), Vec::new());
        for (run, sighting) in runs.into_iter().zip(sightings) {
            let Some(sighting) = sighting else {
                unsettled.extend((Utc::now() - run.record.submitted > SETTLED).then_some(run));
                continue;
            };
            let assessment = assess(&run, &sighting);
            if let Some(tasks) = assessment.compute.as_ref().and_then(|job| job.tasks.as_ref()) {
                run.remember_tasks(tasks);
            }
            if is_unsettled(&run, &sighting, &assessment, listing.is_some()) {
                unsettled.push(run.clone());
            }
            let facts = |id: Option<&JobId>| {
                Some(sighting.jobs.get(id?).filter(|job| !job.state.is_over())?.facts)
            };
            let jobs = run.jobs();
            let (stage_in, compute) = (facts(jobs.stage_in.as_ref()), facts(jobs.compute.as_ref()));
            let report = run.report(Phase::In).unwrap_or_else(|error| {
                waiting.errors.push(error.to_string());
                None
            });
            let report = report.filter(|report| jobs.has(Phase::In, &report.job));
            let is_staged =
                run.record.is_prestaged || report.as_ref().is_some_and(Report::is_success);
            // Its report may show late on this host, and a submitter may die without a word.
            waiting.is_restless |= stage_in.is_some()
                || (compute.is_some() && jobs.stage_in.is_some() && !is_staged)
                || run.record.submitter.is_some() && run.record.refusal.is_none();
            if stage_in.is_some_and(|facts| facts.waits) && self.is_due_for_review(&run) {
                waiting.to_review.push(run.id());
            }
            if run.record.demand.is_some() && jobs.all().any(|id| facts(Some(id)).is_some()) {
                tenants.push(Live { run: run.clone(), stage_in, compute, report });
            }
            if let Some((id, facts)) = jobs.compute.clone().zip(compute).filter(|_| is_staged) {
                let job = JobRef {
                    scheduler: run.record.scheduler.clone(),
                    id,
                    cluster: run.record.cluster.clone(),
                };
                waiting.watched.push(Watched { run, job, facts });
            }
        }
        waiting.is_restless |= !unsettled.is_empty();
        match self.settle(&unsettled).await {
            Ok(settled) => {
                let is_requeued = |(_, assessment): (_, Option<Assessment>)| {
                    assessment.is_some_and(|it| it.needs_stage_out)
                };
                let runs = unsettled.into_iter().zip(settled.into_iter().map(is_requeued));
                waiting.requeued =
                    runs.filter(|(_, is_requeued)| *is_requeued).map(|(run, _)| run).collect();
            }
            Err(error) => waiting.errors.push(error.to_string()),
        }
        // Schedulers use ids again, and the newest run comes first.
        let mut seen = std::collections::HashSet::new();
        waiting.watched.retain(|watched| seen.insert(watched.job.clone()));
        waiting.tenancy = self.scratch_usage(&tenants, is_for_site).await;
        Ok(waiting)
    }

    /// Lists all of the cluster's jobs that are not over, by their owner's name or number.
    pub async fn snapshots(&self) -> Result<BTreeMap<String, Snapshot>> {
        let snapshots =
            self.listings().await?.into_iter().map(|(owner, jobs)| (owner, jobs.snapshot()));
        Ok(snapshots.filter(|(_, snapshot)| !snapshot.is_empty()).collect())
    }

    /// Whether `job` is known to be another cluster's, so that its number means nothing here.
    #[doc(hidden)]
    pub async fn is_elsewhere(&self, job: &JobRef) -> Result<bool> {
        if let Some(own) = &job.cluster {
            let here = self.connect(&job.scheduler).cluster().await?;
            return Ok(!here.is_some_and(|here| here.cluster.is_same(own)));
        }
        let Some(run) =
            self.run_of_compute_job(&job.id, None).filter(|run| run.final_status().is_none())
        else {
            return Ok(false);
        };
        let sighting = self.look_at_one(&run, Depth::Queue).await?;
        Ok(sighting.doubt.is_some() || sighting.is_cluster_assumed)
    }

    /// Places recovery's hold on `job`.
    pub async fn hold(&self, job: &JobRef) -> Result<()> {
        self.connect(&job.scheduler).set_hold(&job.id, true).await
    }

    /// Takes away the kind of hold that [`hold`](Self::hold) places.
    pub async fn release(&self, job: &JobRef) -> Result<()> {
        self.connect(&job.scheduler).set_hold(&job.id, false).await
    }

    /// Stops a running job, and has it start again.
    pub async fn requeue(&self, job: &JobRef) -> Result<()> {
        self.connect(&job.scheduler).requeue(&job.id).await
    }
}

impl WaitingRuns {
    /// Keeps the runs whose job `snapshot` has, and takes the job's name from there.
    fn keep_listed(&mut self, snapshot: &Snapshot) {
        let mut by_number: HashMap<&str, Vec<&JobRef>> = HashMap::new();
        for (job, _) in snapshot {
            by_number.entry(job.id.number()).or_default().push(job);
        }
        self.watched.retain_mut(|Watched { job: own, .. }| {
            let mut listed = by_number.get(own.id.number()).into_iter().flatten();
            let found =
                listed.find(|job| job.scheduler == own.scheduler && job.id.matches(&own.id));
            found.map(|job| *own = (*job).clone()).is_some()
        });
    }
}

/// Whether there is something to do about `run` that calls for a closer look. `has_all_jobs` says
/// that the sighting would show a job whose id was never recorded.
fn is_unsettled(
    run: &Run,
    sighting: &Sighting,
    assessment: &Assessment,
    has_all_jobs: bool,
) -> bool {
    let summary = |outcome: &crate::run::outcome::Outcome| {
        (outcome.status.state, outcome.provisional.is_some())
    };
    sighting.doubt.is_none()
        && (assessment.calls_for_action()
            || assessment.outcome.as_ref().map(summary) != run.outcome().as_ref().map(summary)
            || (run.record.submitter.is_some() && !has_all_jobs))
}

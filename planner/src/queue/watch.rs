//! What the recovery daemon needs of runs and schedulers: which compute jobs depend on staged input
//! now, and the means to hold them.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use chrono::Utc;
use restage_base::Result;
use restage_scheduler::{Backend, JobFacts, JobId};
use serde::{Deserialize, Serialize};

use super::QueueView;
use super::admission::ScratchUsage;
use crate::run::{Report, Run};
use crate::script::phase::Phase;

/// A run that is older than this and has no job in a snapshot is over.
const SETTLED: chrono::TimeDelta = chrono::TimeDelta::minutes(10);

/// A job, and the scheduler that has it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JobRef {
    scheduler: Backend,
    id: JobId,
}

impl JobRef {
    /// Names the scheduler in a way that is fit for a file's name.
    pub fn scheduler(&self) -> String {
        let name = self.scheduler.name();
        self.scheduler
            .other_cluster()
            .map_or(name.into(), |cluster| format!("{name}-{}", cluster.replace('/', "_")))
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

impl QueueView<'_> {
    /// Finds the runs that a pass must look after. With a snapshot, only its jobs count.
    pub async fn waiting_runs(&self, snapshot: Option<&Snapshot>) -> Result<WaitingRuns> {
        let (mut runs, mut errors) = (Vec::new(), Vec::new());
        for run in self.runs()? {
            match run {
                Ok(run) if run.outcome().is_none() => runs.push(run),
                Ok(_) => {}
                Err(error) => errors.push(error.to_string()),
            }
        }
        // By number, as `qsub` and `qstat` may spell the server differently.
        let mut known: HashMap<String, Snapshot> = HashMap::new();
        let mut learn = |job: JobRef, facts| {
            known.entry(job.id.number().into()).or_default().push((job, facts))
        };
        snapshot.into_iter().flatten().for_each(|(job, facts)| learn(job.clone(), *facts));
        if snapshot.is_none() {
            for (scheduler, queue) in self.queues(&runs.iter().collect::<Vec<_>>()).await? {
                queue.into_iter().for_each(|(id, info)| {
                    learn(JobRef { scheduler: scheduler.clone(), id }, info.facts)
                });
            }
        }
        let (mut watched, mut ending, mut tenants, mut to_review) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for run in runs {
            let live = |id: &JobId| {
                let is_it =
                    |job: &JobRef| job.scheduler == run.record.scheduler && job.id.matches(id);
                known
                    .get(id.number())?
                    .iter()
                    .find(|(job, facts)| is_it(job) && (facts.waits || facts.runs))
                    .cloned()
            };
            let jobs = run.jobs();
            let report =
                jobs.stage_in.as_ref().map(|_| run.report(Phase::In)).transpose().unwrap_or_else(
                    |error| {
                        errors.push(error.to_string());
                        None
                    },
                );
            let report =
                report.flatten().filter(|report| Some(&report.job) == jobs.stage_in.as_ref());
            let is_staged = run.record.is_prestaged
                || report
                    .as_ref()
                    .is_some_and(|report| report.is_finished && report.failure.is_none());
            let facts = |id: &Option<JobId>| id.as_ref().and_then(live).map(|(_, facts)| facts);
            if facts(&jobs.stage_in).is_some_and(|facts| facts.waits)
                && self.is_due_for_review(&run)
            {
                to_review.push(run.id());
            }
            if run.record.demand.is_some() && jobs.all().any(|id| live(id).is_some()) {
                tenants.push(Live {
                    run: run.clone(),
                    stage_in: facts(&jobs.stage_in),
                    compute: facts(&jobs.compute),
                    report,
                });
            }
            // The first job that is not done must be in the queue, or else the run needs a closer look.
            let next =
                if is_staged { None } else { jobs.stage_in.as_ref() }.or(jobs.compute.as_ref());
            match next.and_then(live) {
                Some((job, facts)) if is_staged => watched.push(Watched { run, job, facts }),
                Some(_) if run.record.submitter.is_none() => {}
                _ if snapshot.is_some() && Utc::now() - run.record.submitted < SETTLED => {}
                _ => ending.push(run),
            }
        }
        if let Err(error) = self.reconcile(&ending).await {
            errors.push(error.to_string());
        }
        // Schedulers use ids again, and the newest run comes first.
        let mut seen = std::collections::HashSet::new();
        watched.retain(|watched| seen.insert(watched.job.clone()));
        let tenancy = self.scratch_usage(&tenants, snapshot.is_some()).await;
        Ok(WaitingRuns { watched, tenancy, to_review, errors })
    }

    /// Lists all of the cluster's jobs that are not over, by their owner's name or number.
    pub async fn snapshots(&self) -> Result<BTreeMap<String, Snapshot>> {
        let scheduler = self.cluster_backend()?;
        let mut snapshots: BTreeMap<_, Snapshot> = BTreeMap::new();
        for (id, info) in self.connect(&scheduler).states(None).await? {
            if let Some(owner) = info.owner.filter(|_| !info.state.is_over()) {
                snapshots
                    .entry(owner)
                    .or_default()
                    .push((JobRef { scheduler: scheduler.clone(), id }, info.facts));
            }
        }
        Ok(snapshots)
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

//! What the recovery daemon needs of runs and schedulers: which compute jobs depend on staged input
//! now, and the means to hold them.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::time::Duration;

use chrono::{DateTime, Utc};
use restage_base::Result;
use serde::{Deserialize, Serialize};

use crate::admission::Tenancy;
use crate::plan::Phase;
use crate::run::{Report, Run};
use crate::scheduler::{Backend, DataJob, JobId, Order};
use crate::site::Site;

/// A run that is older than this and has no job in a snapshot is over.
const SETTLED: chrono::TimeDelta = chrono::TimeDelta::minutes(10);

/// A job, and the scheduler that has it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JobRef {
    scheduler: Backend,
    id: JobId,
}

impl JobRef {
    /// Fit for a file's name.
    pub fn scheduler(&self) -> String {
        match &self.scheduler {
            Backend::Slurm { cluster: Some(cluster) } => {
                format!("slurm-{}", cluster.replace('/', "_"))
            }
            other => other.name().into(),
        }
    }

    pub fn id(&self) -> &JobId {
        &self.id
    }
}

impl fmt::Display for JobRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id.fmt(out)
    }
}

/// Seen from this process, which places an operator's hold if it is root's and else a user's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Hold {
    #[default]
    Free,
    /// One of the kind that this process places, whoever placed it.
    OurKind,
    /// Another kind, on a scheduler where a release would clear that too.
    OtherKind,
}

/// An array may wait and run at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobFacts {
    pub waits: bool,
    pub runs: bool,
    pub hold: Hold,
    /// The scheduler's estimate.
    pub start: Option<DateTime<Utc>>,
    pub is_held_by_owner: bool,
    /// A dependency is not met yet.
    pub awaits_job: bool,
    pub priority: i64,
    pub nodes: Option<u64>,
}

/// A run whose stage-in is done and whose compute job is not.
#[derive(Debug)]
#[non_exhaustive]
pub struct Watched {
    pub run: Run,
    pub job: JobRef,
    pub facts: JobFacts,
}

/// What a pass needs to know of one user's runs.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Outlook {
    pub watched: Vec<Watched>,
    pub tenancy: Tenancy,
    /// The runs that are due for [`Site::review_timing`].
    pub to_review: Vec<String>,
    /// Records that could not be read.
    pub errors: Vec<String>,
}

/// A run that has a job in the queue.
pub(crate) struct Live {
    pub run: Run,
    pub stage_in: Option<JobFacts>,
    pub compute: Option<JobFacts>,
    /// Of this attempt's stage-in.
    pub report: Option<Report>,
}

/// One user's jobs, as the scheduler showed them to root.
pub type Snapshot = Vec<(JobRef, JobFacts)>;

impl Site {
    /// With a snapshot, only its jobs count.
    pub async fn outlook(&self, snapshot: Option<&Snapshot>) -> Result<Outlook> {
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
                    |job: &JobRef| job.scheduler == run.record.scheduler && job.id.is_meant_by(id);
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
        if let Err(error) = self.statuses(&ending).await {
            errors.push(error.to_string());
        }
        // Schedulers use ids again, and the newest run comes first.
        let mut seen = std::collections::HashSet::new();
        watched.retain(|watched| seen.insert(watched.job.clone()));
        let tenancy = self.tenancy(&tenants, snapshot.is_some()).await;
        Ok(Outlook { watched, tenancy, to_review, errors })
    }

    /// All of the cluster's jobs that are not over, by their owner's name or number.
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

    /// Has a job on the data queue repair the run's input, unless one is at it already. `None` for
    /// a run of the built-in scheduler.
    pub async fn submit_repair(&self, run: &Run) -> Result<Option<JobId>> {
        let (backend, settings) = (&run.record.scheduler, &self.settings.data_jobs);
        if *backend == Backend::Local {
            return Ok(None);
        }
        let scheduler = self.connect(backend);
        if let Some(earlier) = run.repair_job() {
            let queue = scheduler.states(Some(std::slice::from_ref(&earlier))).await?;
            if queue.get(&earlier).is_some_and(|info| !info.state.is_over()) {
                return Ok(Some(earlier));
            }
        }
        let options: Vec<_> = run.record.options.iter().map(|option| option.0.clone()).collect();
        let script = crate::Script::open(&run.script_path())?;
        let (dialect, none) = (run.record.dialect, Default::default());
        let given = dialect.split(&options).options;
        let inherited = dialect
            .traits(&dialect.script_options(&script, &given, &none), &given, &none)
            .inherited;
        let limit = scheduler.walltime_limit(&settings.queue).await;
        let job = DataJob {
            task: "repair",
            name: format!("repair-{}", run.jobs().compute.as_ref().map_or("", JobId::number)),
            command: vec![
                settings.program()?.into(),
                "data-job".into(),
                run.folder().into(),
                "repair".into(),
            ],
            folder: run.folder(),
            queue: &settings.queue,
            walltime: settings.default_walltime.min(limit.unwrap_or(Duration::MAX)),
            begin: None,
            options: inherited.into_iter().chain(settings.options.iter().map(Into::into)).collect(),
        };
        let id = scheduler.submit_data(&job, &Order::default()).await?.id;
        id.iter().try_for_each(|id| run.save_repair_job(id))?;
        Ok(id)
    }
}

//! Asks the schedulers about runs' jobs. Nothing is changed here.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use chrono::Utc;
use restage_base::{Error, Result};
use restage_scheduler::{Backend, Cluster, JobId, JobInfo, Queue, Scheduler};
use serde::{Deserialize, Serialize};

use super::QueueView;
use crate::run::Run;
use crate::run::identity::Sighting;

/// How far a look goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Depth {
    /// It asks only for the jobs that the scheduler still has.
    Queue,
    /// It also asks how jobs have ended that are gone, and for jobs whose ids were never recorded.
    History,
}

/// One user's jobs, as the scheduler has shown them to root.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub(super) scheduler: Backend,
    pub(super) cluster: Option<Cluster>,
    pub(super) queue: Queue,
}

impl Listing {
    /// Gives the jobs.
    pub fn jobs(&self) -> &Queue {
        &self.queue
    }

    /// Gives a number that changes with anything that bears on a run. Priorities and expected starts do
    /// not, and they change all the time.
    pub fn fingerprint(&self) -> u64 {
        let of_job = |(id, job): (&JobId, &JobInfo)| {
            let JobInfo { state, tasks, facts, details, .. } = job;
            let hold = (facts.hold, facts.is_held_by_owner, facts.awaits_job, details.is_parked);
            let history = (
                details.is_restarted,
                details.started.filter(|_| facts.runs),
                &details.admin_comment,
            );
            let mut hasher = DefaultHasher::new();
            format!("{id}{state:?}{tasks:?}{hold:?}{history:?}").hash(&mut hasher);
            hasher.finish()
        };
        self.queue.iter().map(of_job).fold(0, u64::wrapping_add)
    }
    /// Gives what the listing shows of each of `runs`, or `None` for one of another scheduler.
    pub(super) fn sight(&self, runs: &[Run]) -> Vec<Option<Sighting>> {
        // `qsub` and `qstat` may spell the server differently.
        let mut by_number: HashMap<&str, Vec<(&JobId, &JobInfo)>> = HashMap::new();
        for (id, job) in &self.queue {
            by_number.entry(id.number()).or_default().push((id, job));
        }
        let listed = |own: &JobId| {
            Some(by_number.get(own.number())?.iter().find(|(id, _)| id.matches(own))?.1)
        };
        let sight = |run: &Run| {
            let strays = if run.may_have_strays() { run.strays(&self.queue) } else { Vec::new() };
            Sighting { strays, ..run.sight(listed, self.cluster.as_ref()) }
        };
        runs.iter()
            .map(|run| (run.record.scheduler == self.scheduler).then(|| sight(run)))
            .collect()
    }
}

impl Run {
    fn may_have_strays(&self) -> bool {
        self.record.submitter.is_some() && self.record.scheduler != Backend::Local
    }

    /// Slurm drops a task that is cancelled in the queue without a trace. While the array is younger
    /// than the scheduler's `memory`, no task can be missing for any other reason.
    fn add_deleted_tasks(&self, sighting: &mut Sighting, memory: Duration) {
        let is_young = (Utc::now() - self.record.submitted).to_std().is_ok_and(|age| age < memory);
        let listed =
            self.jobs().compute.as_ref().and_then(|job| sighting.jobs.get_mut(job)?.tasks.as_mut());
        if let Some((all, tasks)) = self
            .record
            .array
            .as_ref()
            .zip(listed)
            .filter(|(_, tasks)| is_young && tasks.count() > 0)
        {
            tasks.failed = all.without(&tasks.done);
        }
    }

    /// Whether the scheduler's history may say more of `job` than is known.
    fn lacks_end_of(&self, job: &JobId, sighting: &Sighting) -> bool {
        let is_part = |listed: &JobInfo| {
            let (seen, all) = (listed.tasks.as_ref(), self.record.array.as_ref());
            listed.state.is_over()
                && seen.zip(all).is_some_and(|(seen, all)| seen.count() < all.len())
        };
        let is_reported = || {
            let mut reports =
                crate::Phase::ALL.into_iter().filter_map(|phase| self.current_report(phase));
            reports.any(|report| report.job == *job && report.is_success())
        };
        sighting.jobs.get(job).map_or_else(|| !is_reported(), is_part)
    }
}

impl QueueView<'_> {
    /// Gives what the schedulers show of each of `runs`. Fails if this host's own does not answer.
    pub(crate) async fn look(&self, runs: &[&Run], depth: Depth) -> Result<Vec<Sighting>> {
        let mut groups: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for (at, run) in runs.iter().enumerate() {
            let server = run.jobs().all().next().and_then(JobId::server);
            groups.entry((&run.record.scheduler, server)).or_default().push(at);
        }
        let mut sightings = vec![Sighting::default(); runs.len()];
        for ((backend, _), positions) in groups {
            let group: Vec<_> = positions.iter().map(|at| runs[*at]).collect();
            let seen = self.look_at(&*self.connect(backend), &group, depth).await?;
            for (at, sighting) in positions.into_iter().zip(seen) {
                sightings[at] = sighting;
            }
        }
        Ok(sightings)
    }

    /// Gives what the scheduler shows of `run`.
    pub(crate) async fn look_at_one(&self, run: &Run, depth: Depth) -> Result<Sighting> {
        Ok(self.look(&[run], depth).await?.remove(0))
    }

    async fn look_at(
        &self,
        scheduler: &dyn Scheduler,
        runs: &[&Run],
        depth: Depth,
    ) -> Result<Vec<Sighting>> {
        let ids: Vec<_> = runs.iter().flat_map(|run| run.jobs().all().cloned()).collect();
        let queue =
            if ids.is_empty() { Ok(Queue::new()) } else { scheduler.states(Some(&ids)).await };
        let queue = match queue {
            Ok(queue) => queue,
            Err(error) => return self.excuse(scheduler, runs, error).await,
        };
        let is_unproven =
            |run: &&Run| run.record.cluster.is_some() && !run.is_seen_in(|id| queue.get(id));
        let here = match runs.iter().any(is_unproven) {
            true => scheduler.cluster().await?.map(|facts| facts.cluster),
            false => None,
        };
        let mut sightings: Vec<_> =
            runs.iter().map(|run| run.sight(|id| queue.get(id), here.as_ref())).collect();
        if depth == Depth::Queue {
            return Ok(sightings);
        }
        let mut seen: Vec<_> =
            runs.iter().zip(&mut sightings).filter(|(_, seen)| seen.doubt.is_none()).collect();
        let mut gone = Vec::new();
        for (run, sighting) in &seen {
            gone.extend(run.jobs().all().filter(|job| run.lacks_end_of(job, sighting)).cloned());
        }
        if !gone.is_empty() {
            let history = scheduler.history(&gone).await;
            for (run, sighting) in &mut seen {
                run.add_history(sighting, &history);
            }
        }
        for (run, sighting) in &mut seen {
            if run.jobs().compute.as_ref().is_some_and(|job| {
                sighting.jobs.contains_key(job) && run.lacks_end_of(job, sighting)
            }) && let Ok(Some(facts)) = scheduler.cluster().await
            {
                run.add_deleted_tasks(sighting, facts.memory);
            }
        }
        seen.retain(|(run, _)| run.may_have_strays());
        if !seen.is_empty() {
            let own = scheduler.own_jobs().await?;
            for (run, sighting) in seen {
                sighting.strays = run.strays(&own);
            }
        }
        Ok(sightings)
    }

    /// A scheduler need not answer for runs of another cluster, or for those that are known to be over.
    async fn excuse(
        &self,
        scheduler: &dyn Scheduler,
        runs: &[&Run],
        error: Error,
    ) -> Result<Vec<Sighting>> {
        let is_of_other_kind = |run: &Run| {
            self.cluster_dialect().is_ok()
                && self.scheduler_program(run.record.dialect.syntax().names().query).is_err()
        };
        let doubt =
            |reason: &str| Sighting::in_doubt(reason.lines().next().unwrap_or_default().into());
        // Only PBS fails for the ids of another cluster, which name its server.
        if let Some(job) = runs.iter().find_map(|run| run.jobs().all().next())
            && let Some(server) = job.server()
            && let Ok(Some(here)) = scheduler.cluster().await
            && job.is_of_other_server(&here.cluster.name)
        {
            return Ok(vec![doubt(&format!("its jobs are on the cluster {server}")); runs.len()]);
        }
        let is_excused = runs.iter().all(|run| run.outcome().is_some() || is_of_other_kind(run));
        if is_excused { Ok(vec![doubt(&error.to_string()); runs.len()]) } else { Err(error) }
    }

    /// Lists all of the cluster's jobs, by their owner's name or number.
    #[doc(hidden)]
    pub async fn listings(&self) -> Result<BTreeMap<String, Listing>> {
        let backend = self.cluster_backend()?;
        let scheduler = self.connect(&backend);
        let (queue, facts) = tokio::join!(scheduler.states(None), scheduler.cluster());
        let cluster = facts.ok().flatten().map(|facts| facts.cluster);
        let mut listings = BTreeMap::new();
        for (id, job) in queue? {
            let Some(owner) = job.owner.clone() else { continue };
            let empty = || Listing {
                scheduler: backend.clone(),
                cluster: cluster.clone(),
                queue: Queue::new(),
            };
            listings.entry(owner).or_insert_with(empty).queue.insert(id, job);
        }
        Ok(listings)
    }
}

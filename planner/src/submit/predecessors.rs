//! Finds the runs that a new one depends on. Its stage-in must wait for their stage-outs, or it would
//! fetch a checkpoint before that has been replaced.

use std::ffi::OsStr;

use restage_scheduler::{Backend, Cluster, DependencyList, JobId, JobInfo, Scheduler, Tag, When};

use crate::plan::request::Request;
use crate::queue::look::Depth;
use crate::run::{Predecessor, Run};
use crate::user_runs::UserRuns;

#[derive(Default)]
pub(super) struct Predecessors {
    /// The stage-in checks these itself, when it starts.
    pub runs: Vec<Predecessor>,
    /// The scheduler keeps it waiting for these, where that is safe.
    pub jobs: Vec<(When, JobId)>,
}

impl Predecessors {
    /// A job that is `adopted` is older than some runs. The daemon takes such jobs in their order.
    pub(super) async fn of(
        user_runs: &UserRuns,
        request: &Request,
        scheduler: &dyn Scheduler,
        (backend, cluster): (&Backend, Option<&Cluster>),
        adopted: Option<&JobId>,
    ) -> Self {
        let list = DependencyList(request.job_options().dependency.as_deref().unwrap_or_default());
        let (ends, mut found) = (list.awaited_ends(), Self::default());
        if *backend == Backend::Local || (ends.is_empty() && !list.is_singleton()) {
            return found;
        }
        let named = |job: &JobId| ends.iter().find(|(_, named)| job.matches(named));
        let number = |job: Option<&JobId>| job?.number().parse::<u64>().ok();
        let is_earlier = |run: &Run| {
            number(adopted).is_none_or(|own| number(run.jobs().compute.as_ref()) < Some(own))
        };
        let is_namesake = |run: &Run| {
            list.is_singleton() && run.record.name.0 == request.name() && is_earlier(run)
        };
        // Before the records are read, so that a job that is adopted meanwhile is found in one of the two.
        let queue = match backend {
            Backend::Slurm { .. } if adopted.is_none() => {
                scheduler.own_jobs().await.unwrap_or_default()
            }
            _ => Default::default(),
        };
        let is_awaited = |id: &JobId, job: &JobInfo| {
            let name = job.details.name.as_deref().map(OsStr::new);
            named(id).is_some() || (list.is_singleton() && name == Some(request.name()))
        };
        let mut unadopted: Vec<_> = queue
            .iter()
            .filter(|(id, job)| Tag::of(job) == Some(Tag::New) && is_awaited(id, job))
            .map(|(id, _)| id.clone())
            .collect();
        let is_candidate = |run: &Run| {
            run.record.scheduler == *backend
                && run.is_elsewhere(cluster).is_none()
                && run
                    .jobs()
                    .compute
                    .as_ref()
                    .is_some_and(|job| named(job).is_some() || is_namesake(run))
                && run.final_status().is_none()
        };
        let runs: Vec<_> =
            user_runs.runs().into_iter().flatten().flatten().filter(is_candidate).collect();
        // If the scheduler does not answer, the stage-in's own check still holds.
        let sightings =
            user_runs.queue().look(&runs.iter().collect::<Vec<_>>(), Depth::Queue).await;
        // A job that waits for any end of another is deleted with it on PBS.
        let can_follow_any_end = scheduler.follows_cancelled_jobs();
        let mut has_namesake = false;
        for (at, run) in runs.iter().enumerate() {
            let Some(job) = run.jobs().compute.clone() else { continue };
            let sighting = sightings.as_ref().ok().map(|sightings| &sightings[at]);
            let lives = |id: &&JobId| {
                sighting.and_then(|seen| seen.jobs.get(id)).is_some_and(|job| !job.state.is_over())
            };
            let is_over = sighting.is_some() && !run.jobs().all().any(|id| lives(&id));
            if sighting.is_some_and(|seen| seen.doubt.is_some())
                || (is_over && named(&job).is_none())
            {
                continue;
            }
            let awaited: Vec<_> = match named(&job) {
                _ if list.is_alternatives() => Vec::new(),
                // The other tasks of its array may fail.
                Some((When::Ok, named)) if !named.as_str().contains('_') => {
                    let after_success =
                        run.jobs().stage_out.iter().filter(|_| run.record.when != When::Failed);
                    after_success.map(|id| (When::Ok, id)).collect()
                }
                // The newest comes first, and waits for the others of its name.
                None if std::mem::replace(&mut has_namesake, true) => Vec::new(),
                _ if !can_follow_any_end => Vec::new(),
                _ => run.jobs().stage_outs().chain([&job]).map(|id| (When::Always, id)).collect(),
            };
            found.jobs.extend(
                awaited
                    .into_iter()
                    .filter(|(_, id)| lives(id))
                    .map(|(when, id)| (when, id.clone())),
            );
            found.runs.push(Predecessor {
                run: run.id(),
                job,
                is_alternative: list.is_alternatives(),
            });
        }
        unadopted.retain(|job| !found.runs.iter().any(|known| known.job == *job));
        let is_alternative = list.is_alternatives();
        found.runs.extend(unadopted.into_iter().map(|job| Predecessor {
            run: String::new(),
            job,
            is_alternative,
        }));
        found
    }
}

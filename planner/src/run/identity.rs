//! Which of the jobs that a scheduler shows are a run's own.
//!
//! A job's number is no identity: clusters that share a home folder use the same numbers, and one
//! cluster uses them again after a reset. So each job bears the run's id as a mark. A data job has it
//! in its folder, and a compute job in its comment (Slurm) or in the path of its script (PBS). A compute
//! job that could not be marked is known by its marked siblings, or by its likeness to the record.

use std::path::{Path, PathBuf};

use chrono::TimeDelta;
use restage_lfs_ext::{real_path, user_name};
use restage_scheduler::{Backend, CONFIGURATION_NAMES, Cluster, JobId, JobInfo, Queue};

use super::Run;
use super::state::LONGEST_SUBMISSION;
use crate::script::phase::Phase;

/// Munge lets the clocks of one cluster differ by this much.
const SKEW: TimeDelta = TimeDelta::minutes(5);

/// What one answer of a scheduler shows of one run.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sighting {
    /// These jobs are surely the run's.
    pub jobs: Queue,
    /// This says why a job that is not among them may exist all the same.
    pub doubt: Option<String>,
    /// The record names no cluster, and nothing shows whether it is this one.
    pub is_cluster_assumed: bool,
    /// These jobs live and bear the mark, but the record does not have them.
    pub strays: Vec<JobId>,
}

impl Sighting {
    pub(crate) fn in_doubt(reason: String) -> Self {
        Self { doubt: Some(reason), ..Self::default() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Identity {
    Ours,
    Foreign,
    Doubtful,
}

impl Run {
    pub(crate) fn has_marked(&self, job: &JobInfo) -> bool {
        let (id, details) = (self.id(), &job.details);
        details.marks.contains(&id) || details.folder.as_ref().is_some_and(|own| own.ends_with(&id))
    }

    /// Whether `listed` shows one of the run's jobs with its mark, which proves the cluster.
    pub(crate) fn is_seen_in<'a>(&self, listed: impl Fn(&JobId) -> Option<&'a JobInfo>) -> bool {
        self.record.scheduler == Backend::Local
            || self.jobs().all().filter_map(listed).any(|job| self.has_marked(job))
    }

    /// Tells why the run's jobs are not to be expected on the cluster `here`.
    pub(crate) fn is_elsewhere(&self, here: Option<&Cluster>) -> Option<String> {
        let own = self.record.cluster.as_ref()?;
        let place = match here {
            Some(here) if own.is_same(here) => return None,
            Some(here) if own.name == here.name => {
                format!("{} at {}", own.name, own.controllers.join(" or "))
            }
            _ => own.name.clone(),
        };
        Some(format!("its jobs are on the cluster {}", restage_base::printable(place)))
    }

    /// Picks the run's own out of the jobs that are `listed` under its ids on the cluster `here`.
    pub(crate) fn sight<'a>(
        &self,
        listed: impl Fn(&JobId) -> Option<&'a JobInfo>,
        here: Option<&Cluster>,
    ) -> Sighting {
        let is_proven = self.is_seen_in(&listed);
        if let Some(reason) = self.is_elsewhere(here).filter(|_| !is_proven) {
            return Sighting::in_doubt(reason);
        }
        let (mut sighting, mut has_foreign) = (Sighting::default(), false);
        for (id, job) in self.jobs().all().filter_map(|id| Some((id, listed(id)?))) {
            match self.identify(id, job, is_proven, false) {
                Identity::Ours => drop(sighting.jobs.insert(id.clone(), self.unparked(job))),
                Identity::Foreign => has_foreign = true,
                Identity::Doubtful => {
                    sighting.doubt =
                        Some(format!("job {id} does not bear the run's mark, and may be another"));
                }
            }
        }
        sighting.is_cluster_assumed =
            self.record.cluster.is_none() && !is_proven && sighting.jobs.is_empty();
        if sighting.is_cluster_assumed && (has_foreign || self.has_other_configuration()) {
            sighting.doubt = Some("its jobs seem to be on another cluster".into());
        }
        sighting
    }

    /// Adds the run's own of the jobs in the scheduler's `history`.
    pub(crate) fn add_history(&self, sighting: &mut Sighting, history: &Queue) {
        let is_proven = !sighting.jobs.is_empty() || self.is_seen_in(|id| history.get(id));
        for (id, job) in self.jobs().all().filter_map(|id| Some((id, history.get(id)?))) {
            if self.identify(id, job, is_proven, true) != Identity::Ours {
                continue;
            }
            sighting.is_cluster_assumed = false;
            // What is listed of an array is newer than its history, but lacks the tasks that ended first.
            let listed = sighting.jobs.entry(id.clone()).or_insert_with(|| job.clone());
            if let Some((mut tasks, newer)) = job.tasks.clone().zip(listed.tasks.clone()) {
                tasks.update(newer);
                listed.tasks = Some(tasks);
            }
        }
    }

    /// Gives the jobs in `queue` that live and bear the mark, though their ids were never recorded.
    pub(crate) fn strays(&self, queue: &Queue) -> Vec<JobId> {
        let repair = self.repair_job();
        let is_recorded = |id: &JobId| self.jobs().all().chain(&repair).any(|own| own.matches(id));
        let is_stray = |(id, job): &(&JobId, &JobInfo)| {
            !job.state.is_over() && self.has_marked(job) && is_mine(job) && !is_recorded(id)
        };
        queue.iter().filter(is_stray).map(|(id, _)| id.clone()).collect()
    }

    fn identify(&self, id: &JobId, job: &JobInfo, has_sibling: bool, is_history: bool) -> Identity {
        let record = &self.record;
        if record.scheduler == Backend::Local || self.has_marked(job) {
            return Identity::Ours;
        }
        // One cluster never has two jobs of one number at a time.
        if has_sibling {
            return Identity::Ours;
        }
        let is_timely = job.details.queued.is_none_or(|queued| {
            (queued >= self.first_submitted() - SKEW
                || record.is_adopted()
                || record.is_made_by_job)
                && (queued <= record.submitted + LONGEST_SUBMISSION
                    || job.details.is_restarted
                    || is_history)
        });
        if record.jobs.compute.as_ref() != Some(id) || !is_mine(job) || !is_timely {
            return Identity::Foreign;
        }
        // Accounting keeps no comment.
        let shows_marks = !is_history && !job.details.marks.is_empty();
        let was_unmarked =
            || self.current_report(Phase::In).is_some_and(|report| report.is_compute_unmarked);
        match (self.resembles(job), record.is_marked && shows_marks && !was_unmarked()) {
            (true, false) => Identity::Ours,
            (false, true) => Identity::Foreign,
            _ => Identity::Doubtful,
        }
    }

    /// Whether `job` has the compute job's name and folder.
    fn resembles(&self, job: &JobInfo) -> bool {
        let is_own_folder = |folder: &PathBuf| {
            let is_it =
                |own: &Path| own == folder || real_path(own).is_ok_and(|own| own == *folder);
            is_it(self.submit_folder()) || self.plan().is_ok_and(|plan| is_it(plan.folder()))
        };
        job.details.name.as_ref().is_none_or(|name| *name == self.record.name.0.to_string_lossy())
            && job.details.folder.as_ref().is_none_or(is_own_folder)
    }

    fn has_other_configuration(&self) -> bool {
        let recorded = |name| {
            self.record.settings.iter().find(|(own, _)| own.0 == name).map(|(_, file)| &file.0)
        };
        CONFIGURATION_NAMES.into_iter().any(|name| {
            recorded(name).zip(std::env::var_os(name)).is_some_and(|(then, now)| *then != now)
        })
    }

    /// Shows a parked job as what it is meant to be: one that waits for its stage-in.
    fn unparked(&self, job: &JobInfo) -> JobInfo {
        let mut job = job.clone();
        job.details.is_parked &= self.record.parked_begin.is_some() && job.state.is_waiting();
        if job.details.is_parked {
            (job.facts.start, job.facts.awaits_job) = (self.record.parked_begin, true);
            job.reason = job.reason.map(|reason| reason.replace("BeginTime", "Dependency"));
        }
        job
    }
}

/// Slurm gives the owner's number, and PBS the name.
fn is_mine(job: &JobInfo) -> bool {
    let me = rustix::process::geteuid().as_raw();
    job.owner.as_ref().is_none_or(|owner| *owner == me.to_string() || *owner == user_name(me))
}

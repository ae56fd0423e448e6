//! The folder that records one run. Login, transfer and head nodes share it, so each file has one
//! writer at a time and is replaced by rename.

mod additions;
pub(crate) mod demand;
pub(crate) mod edits;
mod events;
pub(crate) mod identity;
mod inputs;
mod log;
pub(crate) mod outcome;
pub(crate) mod placement;
mod report;
pub(crate) mod request;
pub(crate) mod state;
pub(crate) mod status;
pub(crate) mod tasks;

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};

use chrono::{DateTime, Utc};
use restage_base::{IgnoreError, OsText, os_text};
use restage_lfs_ext::internal::jsonl;
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_lfs_ext::{LockFile, ProcessId};
use restage_scheduler::{
    Backend, Cluster, Dialect, Environment, Indexes, JobId, JobInfo, SavedEnvironment, When,
};
use serde::{Deserialize, Serialize};

use self::demand::Demand;
pub(crate) use self::edits::{Edits, Returned};
pub use self::events::{Event, EventKind};
pub(crate) use self::inputs::{Fresh, is_some_input};
pub use self::inputs::{Input, InputKind};
pub(crate) use self::log::{Echo, Log};
pub(crate) use self::report::{Amount, Report};

use crate::plan::Plan;
use crate::script::phase::Phase;

/// The jobs of a run's latest attempt.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Jobs {
    /// This job brings the input.
    pub stage_in: Option<JobId>,
    /// This job runs the user's script.
    pub compute: Option<JobId>,
    /// This job takes the results away.
    pub stage_out: Option<JobId>,
    /// Where a stage-out's steps have different conditions, `stage_out` follows a success and this
    /// job a failure. The scheduler then tells the two apart, even once it has forgotten the compute job.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stage_out_on_failure: Option<JobId>,
}

impl Jobs {
    /// Gives the jobs in the order in which they run.
    pub fn all(&self) -> impl DoubleEndedIterator<Item = &JobId> {
        [&self.stage_in, &self.compute, &self.stage_out, &self.stage_out_on_failure]
            .into_iter()
            .flatten()
    }

    pub(crate) fn has(&self, phase: Phase, job: &JobId) -> bool {
        match phase {
            Phase::In => self.stage_in.as_ref() == Some(job),
            Phase::Out => self.stage_outs().any(|own| own == job),
        }
    }

    pub(crate) fn stage_outs(&self) -> impl Iterator<Item = &JobId> {
        self.stage_out.iter().chain(&self.stage_out_on_failure)
    }

    pub(crate) fn slot(&mut self, role: Role) -> &mut Option<JobId> {
        match role {
            Role::In => &mut self.stage_in,
            Role::Out => &mut self.stage_out,
            Role::OutOnFailure => &mut self.stage_out_on_failure,
        }
    }
}

/// Which of a run's data jobs one is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    In,
    Out,
    OutOnFailure,
}

impl Role {
    pub(crate) fn phase(self) -> Phase {
        if self == Self::In { Phase::In } else { Phase::Out }
    }

    /// Gives the last word of its command line.
    pub(crate) fn task(self) -> &'static str {
        if self == Self::OutOnFailure { "stage-out-on-failure" } else { self.phase().name() }
    }
}

/// An earlier run whose results must have left before this run's stage-in begins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Predecessor {
    /// This is empty if the job came from plain `sbatch`, and the daemon had yet to adopt it.
    pub run: String,
    /// The dependency has named this compute job.
    pub job: JobId,
    /// It is one of an OR list, and so counts only if that job is over.
    pub is_alternative: bool,
}

/// `run.json`, written by whoever submits one of its jobs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub submitted: DateTime<Utc>,
    /// It is set for as long as the chain is incomplete.
    pub submitter: Option<ProcessId>,
    pub scheduler: Backend,
    pub dialect: Dialect,
    pub name: OsText,
    /// The name of its copy under `script/`.
    pub script: OsText,
    #[serde(with = "os_text")]
    pub submit_folder: PathBuf,
    pub options: Vec<OsText>,
    pub script_arguments: Vec<OsText>,
    /// The options that its data jobs get from the compute job. The first release left this out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inherited: Option<Vec<OsText>>,
    pub umask: u32,
    /// These variables serve a repair job that comes after the submitter's environment is gone.
    #[serde(default)]
    pub settings: Vec<(OsText, OsText)>,
    pub when: When,
    /// Counts from 1, and goes up with each retry.
    pub attempt: u32,
    pub jobs: Jobs,
    /// Earlier attempts had these jobs.
    pub earlier_jobs: Vec<JobId>,
    /// How the compute job ended, once a retry no longer includes it.
    pub compute_result: Option<JobInfo>,
    /// It is recorded if there was a budget when the run was submitted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub demand: Option<Demand>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_just_in_time: bool,
    /// It has no stage-in, and its submitter has listed its inputs.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_prestaged: bool,
    /// After a retry, this is the time in which an earlier compute job may have written to its input's
    /// paths. What has changed there is kept. `retry --force` leaves this empty.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub edit_period: Option<Range<DateTime<Utc>>>,
    /// Its jobs are on this cluster. The first release left this out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<Cluster>,
    /// The compute job was given the run's mark. Data jobs have always had it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_marked: bool,
    /// The compute job was submitted with plain `sbatch`, and the site's daemon has made the run. The
    /// plugin has given the submission this ticket.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ticket: Option<String>,
    /// The submission has failed for this reason, after it was too late to tell its submitter.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<String>,
    /// The compute job is an array that runs these tasks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub array: Option<Indexes>,
    /// The stage-out follows any end of the array, and sees for itself how the tasks have ended.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub judges_array: bool,
    /// The compute job waits for a begin time in place of its stage-in, which then gives it this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parked_begin: Option<DateTime<Utc>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub predecessors: Vec<Predecessor>,
    /// The compute job was requeued at this time, and has been given a new stage-out for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub followed_requeue: Option<DateTime<Utc>>,
    /// The compute job was running already when it made the run, by `restage stage-out`. The record has
    /// neither its script nor its options.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_made_by_job: bool,
}

impl Record {
    /// Whether the compute job is the one that plain `sbatch` has submitted.
    pub(crate) fn is_adopted(&self) -> bool {
        self.ticket.is_some() && self.attempt == 1
    }
}

impl Format for Record {
    const VERSION: u32 = 1;
}

/// `cancelled.json` is for the whole run, and `withdrawn.json` for its stage-out alone.
#[derive(Serialize, Deserialize)]
struct Cancellation {
    attempt: u32,
}

impl Format for Cancellation {
    const VERSION: u32 = 1;
}

/// The folder that records one chain of jobs.
#[derive(Clone, Debug)]
pub struct Run {
    folder: PathBuf,
    pub(crate) record: Record,
}

impl Run {
    pub(crate) fn create(state: &Path, record: Record) -> io::Result<Self> {
        let unique =
            blake3::hash(format!("{:?}{}", ProcessId::current(), record.submitted).as_bytes());
        let name =
            format!("{}-{}", record.submitted.format("%Y%m%d-%H%M%S%.3f"), &unique.to_hex()[..6]);
        let folder = state.join("runs").join(name.replace('.', ""));
        stored::create_private_folder(&folder.join("script"))?;
        Ok(Self { folder, record })
    }

    /// Reads the record in `folder`.
    pub fn open(folder: &Path) -> io::Result<Self> {
        Ok(Self { record: required(&folder.join("run.json"))?, folder: folder.into() })
    }

    /// Does as [`open`](Self::open) does, once nobody is changing the run's jobs. A job may start
    /// before its submitter has recorded it.
    #[doc(hidden)]
    pub async fn open_settled(folder: &Path) -> io::Result<Self> {
        for _ in 0..600 {
            if !LockFile::is_held(&folder.join("run.json")).unwrap_or(false) {
                break;
            }
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
        Self::open(folder)
    }

    /// Takes the right to change the run's jobs, and reads the record again. Gives `None` if another
    /// process has that right.
    pub(crate) fn lock(&self) -> io::Result<Option<(LockFile, Self)>> {
        let lock = LockFile::try_take(&self.folder.join("run.json"))?;
        lock.map(|lock| Ok((lock, Self::open(&self.folder)?))).transpose()
    }

    /// Whether the record has not changed since it was read.
    pub(crate) fn is_current(&self) -> bool {
        Self::open(&self.folder).is_ok_and(|now| now.record == self.record)
    }

    /// Gives the run's id, which sorts by the time of its submission.
    pub fn id(&self) -> String {
        self.folder.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// One of `state_folder`'s runs.
    pub fn with_id(state_folder: &Path, id: &str) -> io::Result<Self> {
        Self::open(&state_folder.join("runs").join(Path::new(id).file_name().unwrap_or_default()))
    }

    /// Gives the record's folder.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Gives the jobs of the latest attempt.
    pub fn jobs(&self) -> &Jobs {
        &self.record.jobs
    }

    /// Gives what users call it: the compute job's id.
    pub fn label(&self) -> String {
        self.jobs().compute.as_ref().map_or_else(|| self.id(), JobId::to_string)
    }

    /// Gives the folder from which it was submitted.
    pub fn submit_folder(&self) -> &Path {
        &self.record.submit_folder
    }

    /// Gives the state folder that holds it.
    pub fn state_folder(&self) -> &Path {
        self.folder.ancestors().nth(2).unwrap_or(&self.folder)
    }

    pub(crate) fn save(&self) -> io::Result<()> {
        // Until a first submission is complete, its jobs are held and a crash costs nothing.
        let is_provisional = self.record.submitter.is_some() && self.record.attempt == 1;
        let durability = if is_provisional { Durability::Cached } else { Durability::Synced };
        stored::write(&self.folder.join("run.json"), &self.record, durability)
    }

    /// Lets the compute job's id lead here at once, without a search of all runs.
    pub(crate) fn index(&self) -> io::Result<()> {
        let Some(job) = &self.jobs().compute else { return Ok(()) };
        let state = self.state_folder();
        stored::create_private_folder(&state.join("jobs"))?;
        let link = index_entry(state, job, None);
        // Another cluster's job of this number keeps an entry under that cluster's name.
        let theirs = Self::of_compute_job(state, job).and_then(|other| other.record.cluster);
        match theirs
            .filter(|theirs| self.record.cluster.as_ref().is_none_or(|own| own.name != theirs.name))
        {
            Some(theirs) => {
                fs::rename(&link, index_entry(state, job, Some(&theirs.name))).ignore_error()
            }
            None => fs::remove_file(&link).ignore_error(),
        }
        std::os::unix::fs::symlink(self.id(), link)
    }

    /// The record goes last, so that whoever comes next can finish this.
    pub(crate) fn remove(&self, jobs: &[JobId]) -> io::Result<()> {
        let cluster = self.record.cluster.as_ref().map(|cluster| &*cluster.name);
        let links = jobs.iter().flat_map(|job| {
            [None, cluster].map(|name| index_entry(self.state_folder(), job, name))
        });
        for link in
            links.filter(|link| fs::read_link(link).is_ok_and(|to| to.as_os_str() == &*self.id()))
        {
            fs::remove_file(link).ignore_error();
        }
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            if entry.file_name() != "run.json" && entry.file_name() != "outcome.json" {
                fs::remove_file(entry.path())
                    .or_else(|_| fs::remove_dir_all(entry.path()))
                    .ignore_error();
            }
        }
        match fs::remove_dir_all(&self.folder) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(stored::with_path(&self.folder, error))
            }
            _ => Ok(()),
        }
    }

    /// Gives the run whose compute job this is now, if any.
    pub fn of_compute_job(state_folder: &Path, job: &JobId) -> Option<Self> {
        Self::indexed(state_folder, job, None)
    }

    /// Does as [`of_compute_job`](Self::of_compute_job) does, but passes over the runs of other
    /// clusters than `cluster`.
    pub(crate) fn indexed(state_folder: &Path, job: &JobId, cluster: Option<&str>) -> Option<Self> {
        [None, cluster].into_iter().find_map(|entry| {
            let name = fs::read_link(index_entry(state_folder, job, entry)).ok()?;
            let run = Self::with_id(state_folder, name.to_str()?).ok()?;
            let is_here =
                cluster.zip(run.record.cluster.as_ref()).is_none_or(|(here, own)| own.name == here);
            (is_here && run.jobs().compute.as_ref()?.matches(job)).then_some(run)
        })
    }

    /// Gives the plan without what the job has added.
    pub(crate) fn submitted_plan(&self) -> io::Result<Plan> {
        required(&self.folder.join("plan.json"))
    }

    pub(crate) fn save_plan(&self, plan: &Plan) -> io::Result<()> {
        stored::write(&self.folder.join("plan.json"), plan, Durability::Synced)
    }

    /// Gives the place of the script as it was submitted.
    #[doc(hidden)]
    pub fn script_path(&self) -> PathBuf {
        self.folder
            .join("script")
            .join(Path::new(&self.record.script.0).file_name().unwrap_or_default())
    }

    pub(crate) fn save_environment(&self, environment: &Environment) -> io::Result<()> {
        SavedEnvironment::of(&self.folder).write(environment.clone())
    }

    /// Gives the submitter's variables, for as long as the run lasts.
    pub fn environment(&self) -> io::Result<Vec<(OsString, OsString)>> {
        let saved = SavedEnvironment::of(&self.folder);
        saved.read()?.ok_or_else(|| stored::with_path(saved.path(), ErrorKind::NotFound.into()))
    }

    /// Gives the command line of the data job for `task`. Queued jobs hold it, so it never changes.
    pub(crate) fn data_job_command(&self, program: PathBuf, task: &str) -> Vec<OsString> {
        vec![program.into(), "data-job".into(), self.folder.clone().into(), task.into()]
    }

    /// Gives this process the submitter's umask.
    #[doc(hidden)]
    pub fn adopt_umask(&self) {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(self.record.umask));
    }

    /// Gives the few of them that find programs and settings, and hold no secret.
    pub fn lasting_environment(&self) -> Vec<(OsString, OsString)> {
        self.record.settings.iter().map(|(name, value)| (name.0.clone(), value.0.clone())).collect()
    }

    pub(crate) fn forget_environment(&self) {
        fs::remove_file(self.folder.join("environment.json")).ignore_error();
    }

    fn save_cancellation(&self, file: &str) -> io::Result<()> {
        stored::write(
            &self.folder.join(file),
            &Cancellation { attempt: self.record.attempt },
            Durability::Cached,
        )
    }

    fn has_cancellation(&self, file: &str) -> bool {
        let mark = stored::read::<Cancellation>(&self.folder.join(file));
        mark.ok().flatten().is_some_and(|mark| mark.attempt == self.record.attempt)
    }

    pub(crate) fn mark_cancelled(&self) -> io::Result<()> {
        self.save_cancellation("cancelled.json")
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.has_cancellation("cancelled.json")
    }

    pub(crate) fn mark_stage_out_withdrawn(&self) -> io::Result<()> {
        self.save_cancellation("withdrawn.json")
    }

    pub(crate) fn is_stage_out_withdrawn(&self) -> bool {
        self.has_cancellation("withdrawn.json")
    }
}

fn index_entry(state: &Path, job: &JobId, cluster: Option<&str>) -> PathBuf {
    let suffix = match cluster {
        _ if job.as_str().ends_with(".local") => ".local".into(),
        Some(name) => format!("@{}", name.replace('/', "_")),
        None => String::new(),
    };
    state.join("jobs").join(format!("{}{suffix}", job.number()))
}

fn required<T: Format>(path: &Path) -> io::Result<T> {
    stored::read(path)?.ok_or_else(|| stored::with_path(path, ErrorKind::NotFound.into()))
}

/// Reads one of a run's lists of paths.
pub(crate) fn read_paths(list: PathBuf) -> io::Result<HashSet<PathBuf>> {
    jsonl::read(list)?.map(|path| path.map(|OsText(path)| path.into())).collect()
}

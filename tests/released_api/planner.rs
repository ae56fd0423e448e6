//! The released interface of `restage_planner`.

use chrono::DateTime;
use chrono::Utc;
use restage_planner::{
    AdmissionSettings, Applicant, Chain, Commands, DataJob, DataJobSettings, Dialect, Error, Event,
    EventKind, Failure, Hold, Input, InputKind, Invocation, JobFacts, JobId, JobRef, JobState,
    JobStatus, Jobs, Limit, Need, Outlook, Phase, Plan, Pool, Protection, QueueFacts, Request, Run,
    RunState, RunStatus, SchedulerSettings, Script, Settings, Site, Snapshot, Stage, Standing,
    Step, Submission, Task, Tasks, Tenancy, Tenant, TimingSettings, Turn, Verdict, Watched, When,
    Work, admit, just_in_time, normalise_text, supervise,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::ffi::OsString;
use std::fmt::Debug;
use std::fmt::Display;
use std::future::Future;
use std::hash::Hash;
use std::ops::Range;
use std::path::Path;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::process::Command;

implements!(AdmissionSettings: Clone + Debug + Default + DeserializeOwned + Send + Sync);
fn admission_settings_fields(
    AdmissionSettings { budget, site_budget, patience, .. }: &AdmissionSettings,
) {
    let _: &Option<restage_transfer::Size> = budget;
    let _: &Option<restage_transfer::Size> = site_budget;
    let _: &Duration = patience;
}
const _: fn(&AdmissionSettings) -> bool = AdmissionSettings::is_on;

implements!(Applicant: Clone + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn applicant_fields(Applicant { needs, standing }: &Applicant) {
    let _: &Vec<Need> = needs;
    let _: &Standing = standing;
}

implements!(Limit: Clone + Copy + Debug + DeserializeOwned + Eq + Ord + PartialEq + PartialOrd + Send + Serialize + Sync);
fn limit_variants(value: &Limit) {
    match value {
        Limit::Total(f0) => {
            let _: &u64 = f0;
        }
        Limit::Free(f0) => {
            let _: &u64 = f0;
        }
    }
}

implements!(Need: Clone + Copy + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn need_fields(Need { pool, bytes, share }: &Need) {
    let _: &Pool = pool;
    let _: &u64 = bytes;
    let _: &Option<u64> = share;
}

implements!(Pool: Clone + Copy + Debug + DeserializeOwned + Eq + Hash + Ord + PartialEq + PartialOrd + Send + Serialize + Sync);
fn pool_variants(value: &Pool) {
    match value {
        Pool::Budget { user } => {
            let _: &u32 = user;
        }
        Pool::SiteBudget => {}
        Pool::Quota { user, device } => {
            let _: &u32 = user;
            let _: &u64 = device;
        }
        Pool::Disk { device } => {
            let _: &u64 = device;
        }
    }
}

implements!(Standing: Clone + Copy + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn standing_variants(value: &Standing) {
    match value {
        Standing::Waiting(f0) => {
            let _: &Turn = f0;
        }
        Standing::Staging => {}
        Standing::Staged => {}
    }
}

implements!(Tenancy: Debug + Default + DeserializeOwned + Send + Serialize + Sync);
fn tenancy_fields(Tenancy { tenants, limits, .. }: &Tenancy) {
    let _: &Vec<Tenant> = tenants;
    let _: &Vec<(Pool, Limit)> = limits;
}

implements!(Tenant: Debug + DeserializeOwned + Send + Serialize + Sync);
fn tenant_fields(Tenant { run, applicant, verdict, .. }: &Tenant) {
    let _: &String = run;
    let _: &Applicant = applicant;
    let _: &Option<Verdict> = verdict;
}

implements!(Turn: Clone + Copy + Debug + Default + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn turn_fields(Turn { is_held, not_before, priority, submitted }: &Turn) {
    let _: &bool = is_held;
    let _: &Option<DateTime<Utc>> = not_before;
    let _: &i64 = priority;
    let _: &DateTime<Utc> = submitted;
}

implements!(Verdict: Clone + Copy + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn verdict_variants(value: &Verdict) {
    match value {
        Verdict::Admitted => {}
        Verdict::Short { pool, missing } => {
            let _: &Pool = pool;
            let _: &u64 = missing;
        }
        Verdict::Behind { pool } => {
            let _: &Pool = pool;
        }
        Verdict::TooLarge { pool, missing } => {
            let _: &Pool = pool;
            let _: &u64 = missing;
        }
    }
}

const _: fn(&[Applicant], &HashMap<Pool, Limit>, Duration, DateTime<Utc>) -> Vec<(usize, Verdict)> =
    admit;

implements!(Chain: Send + Sync);
const _: fn(&Chain) -> &Run = Chain::run;
const _: fn(&Chain) -> &[u8] = Chain::output;
const _: fn(&Chain) -> bool = Chain::is_foreground;
async fn chain_finish(a: Chain, b: &Site) -> Result<(RunStatus, Option<i32>), Error> {
    Chain::finish(a, b).await
}

implements!(Submission<'static>: Send + Sync);
fn submission_fields<'a>(Submission { engine, warn, relay, catch_signals }: &Submission<'a>) {
    let _: &Option<&'a restage_transfer::Engine> = engine;
    let _: &&'a (dyn Fn(&str) + Sync) = warn;
    let _: &&'a (dyn Fn(&str) + Sync) = relay;
    let _: &&'a (dyn Fn() -> Box<dyn Fn() -> bool + Send + Sync> + Sync) = catch_signals;
}

implements!(Commands: Clone + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn commands_lines(a: &Commands) -> impl Iterator<Item = (usize, String, &[Protection])> {
    Commands::lines(a)
}

implements!(Protection: Clone + Debug + Eq + PartialEq + Send + Sync);
fn protection_variants(value: &Protection) {
    match value {
        Protection::Hinted { source, destination } => {
            let _: &restage_transfer::Location = source;
            let _: &PathBuf = destination;
        }
        Protection::Deferred => {}
        Protection::Unprotected(f0) => {
            let _: &String = f0;
        }
        _ => {}
    }
}

implements!(DataJob<'static>: Send + Sync);
fn data_job_new<'a>(
    a: &'a Run,
    b: Phase,
    c: &'a restage_transfer::Engine,
    d: impl Fn(&[u8]) + Send + Sync + 'static,
) -> Result<DataJob<'a>, Error> {
    DataJob::new(a, b, c, d)
}
async fn data_job_succeeds<'a>(
    a: DataJob<'a>,
    b: &Site,
    c: impl Future<Output = &'static str>,
) -> bool {
    DataJob::succeeds(a, b, c).await
}

implements!(Error: Debug + Display + From<std::io::Error> + Send + Sync + std::error::Error);
fn error_variants(value: &Error) {
    match value {
        Error::Usage(f0) => {
            let _: &String = f0;
        }
        Error::Failed(f0) => {
            let _: &String = f0;
        }
        _ => {}
    }
}

implements!(Phase: Clone + Copy + Debug + DeserializeOwned + Display + Eq + PartialEq + Send + Serialize + Sync);
fn phase_variants(value: &Phase) {
    match value {
        Phase::In => {}
        Phase::Out => {}
    }
}
const _: [Phase; 2] = Phase::ALL;
const _: fn(Phase) -> &'static str = Phase::name;

implements!(Plan: Clone + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync + restage_lfs_ext::stored::Format);
const _: fn(&Plan) -> &Path = Plan::folder;
const _: fn(&Plan, Phase) -> Option<&Stage> = Plan::stage;
fn plan_stages(a: &Plan) -> impl Iterator<Item = (Phase, &Stage)> {
    Plan::stages(a)
}
const _: fn(&Plan) -> &[String] = Plan::warnings;

implements!(Stage: Clone + Debug + Default + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn stage_fields(
    Stage { retries, when, size, begin, is_just_in_time, cleans_up, steps, .. }: &Stage,
) {
    let _: &u32 = retries;
    let _: &When = when;
    let _: &Option<restage_transfer::Size> = size;
    let _: &Option<DateTime<Utc>> = begin;
    let _: &bool = is_just_in_time;
    let _: &bool = cleans_up;
    let _: &Vec<Step> = steps;
}
const _: fn(&Stage) -> Vec<OsString> = Stage::scheduler_options;
const _: fn(&Stage) -> Vec<Range<usize>> = Stage::batches;

implements!(Step: Clone + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn step_fields(Step { line, index, work, .. }: &Step) {
    let _: &usize = line;
    let _: &Option<u64> = index;
    let _: &Work = work;
}

implements!(When: Clone + Copy + Debug + Default + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn when_variants(value: &When) {
    match value {
        When::Ok => {}
        When::Always => {}
        When::Failed => {}
    }
}

implements!(Work: Clone + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn work_variants(value: &Work) {
    match value {
        Work::Transfer(f0) => {
            let _: &Box<restage_transfer::Transfer> = f0;
        }
        Work::Commands(f0) => {
            let _: &Commands = f0;
        }
    }
}

implements!(Invocation: Send + Sync);
fn invocation_variants(value: &Invocation) {
    match value {
        Invocation::PassThrough { arguments, input, warnings } => {
            let _: &Vec<OsString> = arguments;
            let _: &Option<Vec<u8>> = input;
            let _: &Vec<String> = warnings;
        }
        Invocation::Staged(f0) => {
            let _: &Box<Request> = f0;
        }
    }
}
const _: fn(Dialect, Vec<OsString>) -> Result<Invocation, Error> = Invocation::read;

implements!(Request: Debug + Send + Sync);
const _: fn(&Path, Vec<OsString>) -> Result<Request, Error> = Request::for_script;
const _: fn(&Request) -> Result<Plan, Error> = Request::plan;
const _: fn(&Request) -> &Script = Request::script;
const _: fn(&Request) -> Dialect = Request::dialect;
const _: fn(&Request) -> &OsStr = Request::name;

implements!(Event: Clone + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync + restage_lfs_ext::stored::Format);
fn event_fields(Event { time, kind, text, bytes_fetched, bytes_saved, .. }: &Event) {
    let _: &DateTime<Utc> = time;
    let _: &EventKind = kind;
    let _: &String = text;
    let _: &u64 = bytes_fetched;
    let _: &u64 = bytes_saved;
}
fn event_new(a: EventKind, b: impl Into<String>) -> Event {
    Event::new(a, b)
}

implements!(EventKind: Clone + Copy + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn event_kind_variants(value: &EventKind) {
    match value {
        EventKind::Held => {}
        EventKind::Released => {}
        EventKind::Repaired => {}
        EventKind::Failed => {}
        EventKind::Running => {}
        EventKind::Requeued => {}
        _ => {}
    }
}

implements!(Input: Clone + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn input_fields(Input { path, mode, kind, .. }: &Input) {
    let _: &PathBuf = path;
    let _: &Option<u32> = mode;
    let _: &InputKind = kind;
}
const _: fn(PathBuf, Option<u32>, InputKind) -> Input = Input::new;

implements!(InputKind: Clone + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn input_kind_variants(value: &InputKind) {
    match value {
        InputKind::File(f0) => {
            let _: &restage_lfs_ext::Hints = f0;
        }
        InputKind::Folder => {}
        InputKind::Link { target } => {
            let _: &restage_lfs_ext::OsText = target;
        }
    }
}

implements!(Jobs: Clone + Debug + Default + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn jobs_fields(Jobs { stage_in, compute, stage_out, .. }: &Jobs) {
    let _: &Option<JobId> = stage_in;
    let _: &Option<JobId> = compute;
    let _: &Option<JobId> = stage_out;
}
fn jobs_all(a: &Jobs) -> impl DoubleEndedIterator<Item = &JobId> {
    Jobs::all(a)
}

implements!(Run: Clone + Debug + Send + Sync);
const _: fn(&Run, &Event) -> std::io::Result<()> = Run::note;
const _: fn(&Run) -> Vec<Event> = Run::events;
fn run_inputs(a: &Run) -> std::io::Result<impl Iterator<Item = std::io::Result<Input>> + use<>> {
    Run::inputs(a)
}
const _: fn(&Run) -> Vec<(String, PathBuf)> = Run::logs;
const _: fn(&Path) -> std::io::Result<Run> = Run::open;
const _: fn(&Run) -> String = Run::id;
const _: fn(&Path, &str) -> std::io::Result<Run> = Run::with_id;
const _: fn(&Run) -> &Path = Run::folder;
const _: fn(&Run) -> &Jobs = Run::jobs;
const _: fn(&Run) -> String = Run::label;
const _: fn(&Run) -> &Path = Run::submit_folder;
const _: fn(&Run) -> &Path = Run::state_folder;
const _: fn(&Path, &JobId) -> Option<Run> = Run::of_compute_job;
const _: fn(&Run) -> std::io::Result<Vec<(OsString, OsString)>> = Run::environment;
const _: fn(&Run) -> Vec<(OsString, OsString)> = Run::lasting_environment;

implements!(Dialect: Clone + Copy + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn dialect_variants(value: &Dialect) {
    match value {
        Dialect::Slurm => {}
        Dialect::Pbs => {}
        _ => {}
    }
}
const _: fn(Dialect) -> &'static str = Dialect::submit_command;
const _: fn(Dialect, &mut Vec<OsString>, &str) -> bool = Dialect::take_flag;

implements!(JobId: Clone + Debug + DeserializeOwned + Display + Eq + Hash + Ord + PartialEq + PartialOrd + Send + Serialize + Sync + TryFrom<String>);
const _: fn(&JobId) -> &str = JobId::as_str;
const _: fn(&JobId) -> &str = JobId::number;
const _: fn(&JobId, &JobId) -> bool = JobId::is_meant_by;

implements!(JobState: Clone + Copy + Debug + DeserializeOwned + Display + Eq + Ord + PartialEq + PartialOrd + Send + Serialize + Sync);
fn job_state_variants(value: &JobState) {
    match value {
        JobState::Running => {}
        JobState::Held => {}
        JobState::Queued => {}
        JobState::Failed => {}
        JobState::Cancelled => {}
        JobState::Done => {}
        JobState::Skipped => {}
        JobState::Unknown => {}
        _ => {}
    }
}
const _: fn(JobState) -> bool = JobState::is_waiting;
const _: fn(JobState) -> bool = JobState::is_over;

implements!(QueueFacts: Clone + Copy + Debug + Eq + PartialEq + Send + Sync);
fn queue_facts_fields(QueueFacts { is_open, is_narrow, walltime_limit, .. }: &QueueFacts) {
    let _: &bool = is_open;
    let _: &bool = is_narrow;
    let _: &Option<Duration> = walltime_limit;
}

implements!(Script: Clone + Debug + Send + Sync);
const _: fn(&Path) -> Result<Script, Error> = Script::open;
fn script_read(a: String, b: impl std::io::Read) -> Result<Script, Error> {
    Script::read(a, b)
}
const _: fn(&Script) -> &str = Script::name;
const _: fn(&Script) -> bool = Script::has_directives;
fn script_warnings(a: &Script) -> impl Iterator<Item = String> {
    Script::warnings(a)
}
const _: fn(&Script) -> Vec<OsString> = Script::interpreter;
const _: fn(&Script) -> Option<&[u8]> = Script::mended_text;

const _: fn(&[u8]) -> Vec<u8> = normalise_text;

implements!(DataJobSettings: Clone + Debug + Default + DeserializeOwned + Send + Sync);
fn data_job_settings_fields(
    DataJobSettings {
        queue,
        options,
        default_walltime,
        max_walltime,
        assumed_rate,
        program,
        commands,
        ..
    }: &DataJobSettings,
) {
    let _: &String = queue;
    let _: &Vec<String> = options;
    let _: &Duration = default_walltime;
    let _: &Duration = max_walltime;
    let _: &restage_transfer::Size = assumed_rate;
    let _: &Option<PathBuf> = program;
    let _: &bool = commands;
}
const _: fn(&DataJobSettings) -> Result<PathBuf, Error> = DataJobSettings::program;

implements!(SchedulerSettings: Clone + Debug + Default + DeserializeOwned + Send + Sync);
fn scheduler_settings_fields(SchedulerSettings { timeout, path, name, .. }: &SchedulerSettings) {
    let _: &Duration = timeout;
    let _: &Option<PathBuf> = path;
    let _: &Option<Dialect> = name;
}

implements!(Settings: Clone + Debug + Default + Send + Sync);
fn settings_fields(
    Settings { data_jobs, scheduler, admission, just_in_time, keep_runs, spool, .. }: &Settings,
) {
    let _: &DataJobSettings = data_jobs;
    let _: &SchedulerSettings = scheduler;
    let _: &AdmissionSettings = admission;
    let _: &TimingSettings = just_in_time;
    let _: &Duration = keep_runs;
    let _: &Option<PathBuf> = spool;
}

implements!(Site: Clone + Send + Sync);
async fn site_carry_out(a: &Site, b: &Run, c: Verdict) -> Result<(), Error> {
    Site::carry_out(a, b, c).await
}
async fn site_submit(a: &Site, b: &Request, c: &Submission<'_>) -> Result<Option<Chain>, Error> {
    Site::submit(a, b, c).await
}
async fn site_submit_locally(a: &Site, b: &Request, c: &Submission<'_>) -> Result<Chain, Error> {
    Site::submit_locally(a, b, c).await
}
async fn site_expire(a: &Site) -> Result<(), Error> {
    Site::expire(a).await
}
async fn site_unpin_ended(a: &Site) -> Result<(), Error> {
    Site::unpin_ended(a).await
}
const _: fn(&Site, bool, Option<Duration>) -> std::io::Result<()> = Site::beat;
const _: fn(&Site, bool) = Site::stop_beating;
const _: fn(&Site) -> bool = Site::has_site_keeper;
const _: fn(&Site) -> bool = Site::site_keeper_lives;
const _: fn(&Site) -> bool = Site::has_own_keeper;
const _: fn(&Path, Settings, Arc<restage_transfer::Cache>) -> Site = Site::new;
const _: fn(&Site) -> &Settings = Site::settings;
const _: fn(&Site) -> &Path = Site::state_folder;
const _: fn(&Site, &Request) -> Result<Plan, Error> = Site::plan;
const _: fn(&Site, Dialect) -> Result<PathBuf, Error> = Site::submit_program;
const _: fn(&Site, &str) -> Result<PathBuf, Error> = Site::scheduler_program;
fn site_runs(a: &Site) -> Result<impl Iterator<Item = std::io::Result<Run>> + use<>, Error> {
    Site::runs(a)
}
const _: fn(&Site, &str) -> Result<Run, Error> = Site::find;
async fn site_statuses(a: &Site, b: &[Run]) -> Result<Vec<RunStatus>, Error> {
    Site::statuses(a, b).await
}
const _: fn(&Site) -> Result<Dialect, Error> = Site::cluster_dialect;
async fn site_data_queue(a: &Site) -> Result<Option<QueueFacts>, Error> {
    Site::data_queue(a).await
}
async fn site_status(a: &Site, b: &Run) -> Result<RunStatus, Error> {
    Site::status(a, b).await
}
async fn site_cancel(a: &Site, b: &Run) -> Result<bool, Error> {
    Site::cancel(a, b).await
}
async fn site_retry(a: &Site, b: &Run, c: bool, d: &Submission<'_>) -> Result<Chain, Error> {
    Site::retry(a, b, c, d).await
}
const _: fn(&Site, Dialect, Vec<OsString>) -> Result<Tasks<'_>, Error> = Site::tasks;
async fn site_review_timing(a: &Site, b: &Run) -> Result<(), Error> {
    Site::review_timing(a, b).await
}
async fn site_outlook(a: &Site, b: Option<&Snapshot>) -> Result<Outlook, Error> {
    Site::outlook(a, b).await
}
async fn site_snapshots(a: &Site) -> Result<BTreeMap<String, Snapshot>, Error> {
    Site::snapshots(a).await
}
async fn site_hold(a: &Site, b: &JobRef) -> Result<(), Error> {
    Site::hold(a, b).await
}
async fn site_release(a: &Site, b: &JobRef) -> Result<(), Error> {
    Site::release(a, b).await
}
async fn site_requeue(a: &Site, b: &JobRef) -> Result<(), Error> {
    Site::requeue(a, b).await
}
async fn site_submit_repair(a: &Site, b: &Run) -> Result<Option<JobId>, Error> {
    Site::submit_repair(a, b).await
}

implements!(JobStatus: Clone + Debug + DeserializeOwned + PartialEq + Send + Serialize + Sync);
fn job_status_fields(
    JobStatus {
        phase,
        id,
        state,
        exit_code,
        reason,
        started,
        seconds,
        files,
        files_total,
        bytes,
        bytes_total,
        bytes_per_second,
        files_cached,
        bytes_cached,
        ..
    }: &JobStatus,
) {
    let _: &String = phase;
    let _: &JobId = id;
    let _: &JobState = state;
    let _: &Option<i32> = exit_code;
    let _: &Option<String> = reason;
    let _: &Option<DateTime<Utc>> = started;
    let _: &Option<f64> = seconds;
    let _: &Option<u64> = files;
    let _: &Option<u64> = files_total;
    let _: &Option<u64> = bytes;
    let _: &Option<u64> = bytes_total;
    let _: &Option<u64> = bytes_per_second;
    let _: &u64 = files_cached;
    let _: &u64 = bytes_cached;
}

implements!(RunState: Clone + Copy + Debug + DeserializeOwned + Display + Eq + PartialEq + Send + Serialize + Sync);
fn run_state_variants(value: &RunState) {
    match value {
        RunState::Submitting => {}
        RunState::Queued => {}
        RunState::StagingIn => {}
        RunState::Waiting => {}
        RunState::Computing => {}
        RunState::StagingOut => {}
        RunState::Done => {}
        RunState::Failed => {}
        RunState::Cancelled => {}
        RunState::Ended => {}
        _ => {}
    }
}
const _: fn(RunState) -> bool = RunState::is_over;

implements!(RunStatus: Clone + Debug + DeserializeOwned + PartialEq + Send + Serialize + Sync + restage_lfs_ext::stored::Format);
fn run_status_fields(
    RunStatus {
        run,
        job,
        name,
        scheduler,
        submitted,
        attempt,
        state,
        reason,
        waits_for,
        waits_until,
        nodes,
        jobs,
        recovery,
        ..
    }: &RunStatus,
) {
    let _: &String = run;
    let _: &Option<JobId> = job;
    let _: &String = name;
    let _: &String = scheduler;
    let _: &DateTime<Utc> = submitted;
    let _: &u32 = attempt;
    let _: &RunState = state;
    let _: &Option<String> = reason;
    let _: &Option<String> = waits_for;
    let _: &Option<DateTime<Utc>> = waits_until;
    let _: &Option<u64> = nodes;
    let _: &Vec<JobStatus> = jobs;
    let _: &Vec<Event> = recovery;
}
const _: fn(&RunStatus, Phase) -> Option<&JobStatus> = RunStatus::data_job;
const _: fn(&RunStatus) -> Option<&JobStatus> = RunStatus::compute_job;

implements!(Failure: Debug + Display + Send + Sync + std::error::Error);
fn failure_variants(value: &Failure) {
    match value {
        Failure::Exited(f0) => {
            let _: &i32 = f0;
        }
        Failure::Killed(f0) => {
            let _: &i32 = f0;
        }
        Failure::Unstartable(f0, f1) => {
            let _: &String = f0;
            let _: &std::io::Error = f1;
        }
        _ => {}
    }
}

async fn call_supervise(a: Command, b: &(dyn Fn() -> bool + Sync)) -> Result<(), Failure> {
    supervise(a, b).await
}

implements!(Task<'static>: Send + Sync);
fn task_fields<'a>(Task { name, command, folder }: &Task<'a>) {
    let _: &String = name;
    let _: &Vec<OsString> = command;
    let _: &&'a Path = folder;
}

implements!(Tasks<'static>: Send + Sync);
fn tasks_check(a: &Tasks<'_>, b: &Script) -> Result<(), Error> {
    Tasks::check(a, b)
}
async fn tasks_compute(
    a: &Tasks<'_>,
    b: &Task<'_>,
    c: Option<&Script>,
    d: Vec<Input>,
) -> Result<JobId, Error> {
    Tasks::compute(a, b, c, d).await
}
async fn tasks_data(a: &Tasks<'_>, b: &Task<'_>, c: u64) -> Result<JobId, Error> {
    Tasks::data(a, b, c).await
}
async fn tasks_ended(a: &Tasks<'_>, b: &[JobId]) -> Result<HashMap<JobId, String>, Error> {
    Tasks::ended(a, b).await
}
async fn tasks_cancel(a: &Tasks<'_>, b: &[JobId]) -> Result<(), Error> {
    Tasks::cancel(a, b).await
}

implements!(TimingSettings: Clone + Debug + Default + DeserializeOwned + Send + Sync);
fn timing_settings_fields(TimingSettings { margin, review, .. }: &TimingSettings) {
    let _: &Duration = margin;
    let _: &Duration = review;
}

const _: fn(Option<DateTime<Utc>>, Duration, Duration, DateTime<Utc>) -> DateTime<Utc> =
    just_in_time;

implements!(Hold: Clone + Copy + Debug + Default + DeserializeOwned + Eq + Ord + PartialEq + PartialOrd + Send + Serialize + Sync);
fn hold_variants(value: &Hold) {
    match value {
        Hold::Free => {}
        Hold::OurKind => {}
        Hold::OtherKind => {}
    }
}

implements!(JobFacts: Clone + Copy + Debug + Default + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn job_facts_fields(
    JobFacts { waits, runs, hold, start, is_held_by_owner, awaits_job, priority, nodes }: &JobFacts,
) {
    let _: &bool = waits;
    let _: &bool = runs;
    let _: &Hold = hold;
    let _: &Option<DateTime<Utc>> = start;
    let _: &bool = is_held_by_owner;
    let _: &bool = awaits_job;
    let _: &i64 = priority;
    let _: &Option<u64> = nodes;
}

implements!(JobRef: Clone + Debug + DeserializeOwned + Display + Eq + Hash + Ord + PartialEq + PartialOrd + Send + Serialize + Sync);
const _: fn(&JobRef) -> String = JobRef::scheduler;
const _: fn(&JobRef) -> &JobId = JobRef::id;

implements!(Outlook: Debug + Default + Send + Sync);
fn outlook_fields(Outlook { watched, tenancy, to_review, errors, .. }: &Outlook) {
    let _: &Vec<Watched> = watched;
    let _: &Tenancy = tenancy;
    let _: &Vec<String> = to_review;
    let _: &Vec<String> = errors;
}

fn snapshot(a: Snapshot) -> Vec<(JobRef, JobFacts)> {
    a
}

implements!(Watched: Debug + Send + Sync);
fn watched_fields(Watched { run, job, facts, .. }: &Watched) {
    let _: &Run = run;
    let _: &JobRef = job;
    let _: &JobFacts = facts;
}

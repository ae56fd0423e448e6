//! The released interface of `restage_workflow`.

use restage_workflow::{
    Dispatch, Failure, PoolEviction, PoolSettings, Settings, State, Status, Stop, Tally, Workflow,
    cancel, enter, perform, run, saved_environment, status, work,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::ffi::OsString;
use std::fmt::Debug;
use std::future::Future;
use std::num::NonZeroUsize;
use std::path::Path;
use std::path::PathBuf;
use std::time::Duration;

implements!(Workflow: Send + Sync);
const _: fn(
    &Workflow,
    Option<restage_transfer::Size>,
) -> Result<(restage_transfer::Size, bool), restage_planner::Error> = Workflow::least_room;
const _: fn(&Path) -> Result<Workflow, restage_planner::Error> = Workflow::read;
const _: fn(&Workflow) -> Value = Workflow::to_json;
const _: fn(&Workflow) -> String = Workflow::to_dot;

implements!(Dispatch: Clone + Copy + Debug + PartialEq + Send + Sync);
fn dispatch_variants(value: &Dispatch) {
    match value {
        Dispatch::FirstAvailable => {}
        Dispatch::MaxComputeUtil => {}
        Dispatch::MaxCacheHit => {}
        Dispatch::GoodCacheCompute(f0) => {
            let _: &f64 = f0;
        }
        _ => {}
    }
}

implements!(PoolEviction: Clone + Copy + Debug + Eq + PartialEq + Send + Sync);
fn pool_eviction_variants(value: &PoolEviction) {
    match value {
        PoolEviction::Local(f0) => {
            let _: &restage_nodes::Eviction = f0;
        }
        PoolEviction::TwoMark => {}
        _ => {}
    }
}

implements!(PoolSettings: Clone + Debug + Send + Sync);
fn pool_settings_fields(
    PoolSettings { most_workers, slots, idle, dispatch, window, eviction, nodes, .. }: &PoolSettings,
) {
    let _: &NonZeroUsize = most_workers;
    let _: &Option<NonZeroUsize> = slots;
    let _: &Duration = idle;
    let _: &Dispatch = dispatch;
    let _: &NonZeroUsize = window;
    let _: &PoolEviction = eviction;
    let _: &restage_nodes::Settings = nodes;
}
const _: fn(NonZeroUsize, restage_nodes::Settings) -> PoolSettings = PoolSettings::new;

async fn call_work(
    a: &Path,
    b: (u64, bool),
    c: (&str, usize),
    d: &dyn Fn() -> bool,
) -> std::io::Result<()> {
    work(a, b, c, d).await
}

implements!(Failure: Clone + Debug + DeserializeOwned + Send + Serialize + Sync);
fn failure_fields(Failure { name, reason, .. }: &Failure) {
    let _: &String = name;
    let _: &String = reason;
}

implements!(Settings: Clone + Debug + Default + Send + Sync);
fn settings_fields(
    Settings {
        scheduler,
        options,
        most_jobs,
        pool,
        budget,
        scratch,
        transfers_here,
        retries,
        restarts,
        ..
    }: &Settings,
) {
    let _: &Option<restage_planner::Dialect> = scheduler;
    let _: &Vec<OsString> = options;
    let _: &Option<NonZeroUsize> = most_jobs;
    let _: &Option<PoolSettings> = pool;
    let _: &Option<restage_transfer::Size> = budget;
    let _: &Option<PathBuf> = scratch;
    let _: &Option<bool> = transfers_here;
    let _: &u32 = retries;
    let _: &bool = restarts;
}

implements!(State: Clone + Copy + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn state_variants(value: &State) {
    match value {
        State::Running => {}
        State::Stopped => {}
        State::Done => {}
        State::Failed => {}
        State::Cancelled => {}
        _ => {}
    }
}

implements!(Status: Debug + Send + Serialize + Sync);
fn status_fields(
    Status { state, jobs, done, started, failures, logs, volumes, tally, .. }: &Status,
) {
    let _: &State = state;
    let _: &usize = jobs;
    let _: &usize = done;
    let _: &usize = started;
    let _: &Vec<Failure> = failures;
    let _: &String = logs;
    let _: &String = volumes;
    let _: &Tally = tally;
}

implements!(Stop: Clone + Copy + Debug + Eq + PartialEq + Send + Sync);
fn stop_variants(value: &Stop) {
    match value {
        Stop::Cancel => {}
        Stop::Detach => {}
    }
}

implements!(Tally: Clone + Copy + Debug + Default + DeserializeOwned + PartialEq + Send + Serialize + Sync);
fn tally_fields(
    Tally {
        bytes_fetched,
        bytes_extracted,
        peak_bytes,
        reruns,
        replicas,
        workers,
        cache_hits,
        from_peers,
        from_scratch,
        dispatches,
        dispatch_seconds,
        ..
    }: &Tally,
) {
    let _: &u64 = bytes_fetched;
    let _: &u64 = bytes_extracted;
    let _: &u64 = peak_bytes;
    let _: &u64 = reruns;
    let _: &u64 = replicas;
    let _: &u64 = workers;
    let _: &u64 = cache_hits;
    let _: &u64 = from_peers;
    let _: &u64 = from_scratch;
    let _: &u64 = dispatches;
    let _: &f64 = dispatch_seconds;
}

async fn call_cancel(
    a: &restage_planner::Site,
    b: &Path,
    c: bool,
) -> Result<(), restage_planner::Error> {
    cancel(a, b, c).await
}

async fn call_run(
    a: Workflow,
    b: (&restage_planner::Site, &restage_transfer::Engine),
    c: &Settings,
    d: &dyn Fn(&str),
    e: impl Future<Output = Stop>,
) -> Result<Status, restage_planner::Error> {
    run(a, b, c, d, e).await
}

const _: fn(&restage_planner::Site, &Path) -> Result<Status, restage_planner::Error> = status;

const _: fn(Option<&Path>) -> std::io::Result<()> = enter;

async fn call_perform(
    a: &restage_transfer::Engine,
    b: &Path,
    c: u64,
    d: bool,
    e: &(dyn Fn() -> bool + Sync),
) -> std::io::Result<()> {
    perform(a, b, c, d, e).await
}

const _: fn(&Path) -> std::io::Result<Option<Vec<(OsString, OsString)>>> = saved_environment;

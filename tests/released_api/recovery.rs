//! The released interface of `restage_recovery`.

use chrono::DateTime;
use chrono::Utc;
use futures::Stream;
use restage_recovery::{
    Action, Census, Checker, Condition, Finding, Keeper, Memory, Observation, Options, Outcome,
    Policy, Problem, Report, Scope, Settings, become_user, decide, serve, spool_folder,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::convert::Infallible;
use std::fmt::Debug;
use std::fmt::Display;
use std::num::NonZeroUsize;
use std::path::Path;
use std::path::PathBuf;
use std::time::Duration;

implements!(Checker<'static>: Send + Sync);
fn checker_new<'a>(
    a: &'a restage_planner::Site,
    b: &'a restage_transfer::Engine,
    c: Options,
) -> Checker<'a> {
    Checker::new(a, b, c)
}
async fn checker_check<'a>(
    a: &Checker<'a>,
    b: &[PathBuf],
) -> Result<Report, restage_planner::Error> {
    Checker::check(a, b).await
}
async fn checker_repair_run<'a>(
    a: &Checker<'a>,
    b: &restage_planner::Run,
    c: bool,
    d: &[String],
) -> Report {
    Checker::repair_run(a, b, c, d).await
}

implements!(Finding: Clone + Debug + DeserializeOwned + Display + Send + Serialize + Sync);
fn finding_fields(
    Finding {
        path,
        jobs,
        problem,
        outcome,
        reason,
        is_repairable,
        lost_osts,
        size,
        ranges,
        bytes_fetched,
        bytes_saved,
        source,
        ..
    }: &Finding,
) {
    let _: &String = path;
    let _: &Vec<String> = jobs;
    let _: &Problem = problem;
    let _: &Outcome = outcome;
    let _: &Option<String> = reason;
    let _: &bool = is_repairable;
    let _: &Vec<restage_lfs_ext::lustre::OstIndex> = lost_osts;
    let _: &u64 = size;
    let _: &Vec<restage_lfs_ext::ByteRange> = ranges;
    let _: &u64 = bytes_fetched;
    let _: &u64 = bytes_saved;
    let _: &Option<String> = source;
}

implements!(Options: Clone + Copy + Debug + Default + Send + Sync);
fn options_fields(Options { verify, dry_run, force, .. }: &Options) {
    let _: &bool = verify;
    let _: &bool = dry_run;
    let _: &bool = force;
}

implements!(Outcome: Clone + Copy + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn outcome_variants(value: &Outcome) {
    match value {
        Outcome::Repaired => {}
        Outcome::Left => {}
        Outcome::Busy => {}
        Outcome::Failed => {}
        _ => {}
    }
}

implements!(Problem: Clone + Copy + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn problem_variants(value: &Problem) {
    match value {
        Problem::Missing => {}
        Problem::Lost => {}
        Problem::Damaged => {}
        Problem::Changed => {}
        Problem::Unprotected => {}
        Problem::Unreadable => {}
        _ => {}
    }
}

implements!(Report: Debug + Default + DeserializeOwned + Send + Serialize + Sync);
fn report_fields(Report { files_checked, findings, errors, .. }: &Report) {
    let _: &u64 = files_checked;
    let _: &Vec<Finding> = findings;
    let _: &Vec<String> = errors;
}
const _: fn(&Report) -> bool = Report::is_well;

implements!(Census: Debug + Default + Send + Sync);
fn census_fields(Census { runs, errors, .. }: &Census) {
    let _: &Vec<(String, restage_planner::RunStatus)> = runs;
    let _: &Vec<String> = errors;
}

async fn keeper_census(a: &Keeper) -> Result<Census, restage_planner::Error> {
    Keeper::census(a).await
}
async fn keeper_run(a: Keeper, b: impl Stream<Item = Keeper>) -> Infallible {
    Keeper::run(a, b).await
}
async fn keeper_gate(a: Keeper, b: &restage_planner::JobId, c: Option<&str>) -> Option<String> {
    Keeper::gate(a, b, c).await
}
async fn keeper_check(
    a: &Keeper,
    b: &[PathBuf],
    c: Options,
) -> Result<Report, restage_planner::Error> {
    Keeper::check(a, b, c).await
}
fn keeper_new(
    a: restage_planner::Site,
    b: restage_transfer::Engine,
    c: Settings,
    d: Scope,
    e: impl Fn(&str) + 'static,
) -> Keeper {
    Keeper::new(a, b, c, d, e)
}
const _: fn(&Keeper) -> &restage_transfer::Engine = Keeper::engine;

implements!(Scope: Clone + Debug + Send + Sync);
fn scope_variants(value: &Scope) {
    match value {
        Scope::Own => {}
        Scope::Site(f0) => {
            let _: &PathBuf = f0;
        }
    }
}

const _: fn(u32) -> Result<(), restage_planner::Error> = become_user;

async fn call_serve(
    a: &restage_planner::Site,
    b: &restage_transfer::Engine,
    c: &[u8],
) -> Result<Vec<u8>, restage_planner::Error> {
    serve(a, b, c).await
}

const _: fn(&Path, u32) -> Result<PathBuf, restage_planner::Error> = spool_folder;

implements!(Action: Clone + Copy + Debug + Eq + PartialEq + Send + Sync);
fn action_variants(value: &Action) {
    match value {
        Action::Remember(f0) => {
            let _: &Memory = f0;
        }
        Action::Hold => {}
        Action::ReportRunning => {}
        Action::Repair { start } => {
            let _: &Option<DateTime<Utc>> = start;
        }
        Action::Requeue => {}
        Action::Release => {}
        Action::Forget => {}
        _ => {}
    }
}

implements!(Condition: Clone + Copy + Debug + DeserializeOwned + Eq + Ord + PartialEq + PartialOrd + Send + Serialize + Sync);
fn condition_variants(value: &Condition) {
    match value {
        Condition::Whole => {}
        Condition::Unknown => {}
        Condition::Damaged => {}
        Condition::Outage => {}
    }
}

implements!(Memory: Clone + Copy + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn memory_fields(Memory { since, is_held, was_running, last_repair, start, .. }: &Memory) {
    let _: &DateTime<Utc> = since;
    let _: &bool = is_held;
    let _: &bool = was_running;
    let _: &Option<DateTime<Utc>> = last_repair;
    let _: &Option<DateTime<Utc>> = start;
}

implements!(Observation: Clone + Copy + Debug + Send + Sync);
fn observation_fields(Observation { facts, condition, memory }: &Observation) {
    let _: &restage_planner::JobFacts = facts;
    let _: &Condition = condition;
    let _: &Option<Memory> = memory;
}

implements!(Policy: Clone + Copy + Debug + Send + Sync);
fn policy_fields(Policy { grace, retry_after, requeue }: &Policy) {
    let _: &Duration = grace;
    let _: &Duration = retry_after;
    let _: &bool = requeue;
}

const _: fn(&Observation, &Policy, DateTime<Utc>) -> Vec<Action> = decide;

implements!(Settings: Clone + Debug + Default + DeserializeOwned + Send + Sync);
fn settings_fields(
    Settings {
        interval,
        grace,
        probe_deadline,
        retry_after,
        requeue,
        parallel,
        metrics,
        site_folder,
        ..
    }: &Settings,
) {
    let _: &Duration = interval;
    let _: &Duration = grace;
    let _: &Duration = probe_deadline;
    let _: &Duration = retry_after;
    let _: &bool = requeue;
    let _: &NonZeroUsize = parallel;
    let _: &Option<PathBuf> = metrics;
    let _: &PathBuf = site_folder;
}

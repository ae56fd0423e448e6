//! The released interface of `restage_simulator`.

use restage_simulator::{
    FailureLog, Failures, Format, Method, Mode, Model, Scenario, Skipped, Staging, Study, Trace,
};
use serde::Serialize;
use std::fmt::Debug;
use std::fmt::Display;
use std::path::Path;
use std::path::PathBuf;
use std::time::Duration;

implements!(FailureLog: Clone + Debug + Send + Sync);
const _: fn(&Path, &Trace) -> Result<FailureLog, restage_planner::Error> = FailureLog::read;
const _: fn(&FailureLog) -> u32 = FailureLog::node_count;

implements!(Failures: Clone + Debug + Send + Sync);
fn failures_variants(value: &Failures) {
    match value {
        Failures::Drawn { between, repair } => {
            let _: &Duration = between;
            let _: &Duration = repair;
        }
        Failures::Logged(f0) => {
            let _: &FailureLog = f0;
        }
        _ => {}
    }
}
const _: Duration = Failures::DEFAULT_BETWEEN;
const _: Duration = Failures::DEFAULT_REPAIR;

implements!(Model: Clone + Debug + Default + Send + Sync);
fn model_fields(
    Model {
        osts,
        io_nodes,
        stripe_size,
        failures,
        spares_running,
        input_size,
        output_size,
        spread,
        bandwidth,
        local_bandwidth,
        owner_delay,
        data_slots,
        recovery,
        just_in_time,
        ..
    }: &Model,
) {
    let _: &u32 = osts;
    let _: &u32 = io_nodes;
    let _: &u64 = stripe_size;
    let _: &Failures = failures;
    let _: &bool = spares_running;
    let _: &u64 = input_size;
    let _: &u64 = output_size;
    let _: &f64 = spread;
    let _: &u64 = bandwidth;
    let _: &u64 = local_bandwidth;
    let _: &Duration = owner_delay;
    let _: &u32 = data_slots;
    let _: &restage_recovery::Settings = recovery;
    let _: &restage_planner::TimingSettings = just_in_time;
}

implements!(Mode: Clone + Copy + Debug + Eq + PartialEq + Send + Serialize + Sync);
fn mode_variants(value: &Mode) {
    match value {
        Mode::Ideal => {}
        Mode::Requeue => {}
        Mode::Recover => {}
        _ => {}
    }
}
const _: fn(Mode) -> &'static str = Mode::name;

implements!(Method: Clone + Copy + Debug + Eq + PartialEq + Send + Serialize + Sync);
fn method_variants(value: &Method) {
    match value {
        Method::ByHand => {}
        Method::InJob => {}
        Method::DataQueue => {}
        Method::JustInTime => {}
        _ => {}
    }
}
const _: fn(Method) -> &'static str = Method::name;

implements!(Scenario: Clone + Debug + Send + Serialize + Sync);
fn scenario_fields(
    Scenario {
        mode,
        stripes,
        load,
        jobs,
        mean_wait,
        sd_wait,
        affected_jobs,
        affected_mean_wait,
        affected_sd_wait,
        affected_ideal_wait,
        failures,
        restarts,
        given_up,
        lost_node_hours,
        bytes_fetched,
        ..
    }: &Scenario,
) {
    let _: &Mode = mode;
    let _: &u32 = stripes;
    let _: &f64 = load;
    let _: &f64 = jobs;
    let _: &f64 = mean_wait;
    let _: &f64 = sd_wait;
    let _: &f64 = affected_jobs;
    let _: &Option<f64> = affected_mean_wait;
    let _: &Option<f64> = affected_sd_wait;
    let _: &Option<f64> = affected_ideal_wait;
    let _: &f64 = failures;
    let _: &f64 = restarts;
    let _: &f64 = given_up;
    let _: &f64 = lost_node_hours;
    let _: &f64 = bytes_fetched;
}

implements!(Staging: Clone + Debug + Send + Serialize + Sync);
fn staging_fields(
    Staging { method, load, node_hours, mean_wait, sd_wait, scratch_byte_hours, .. }: &Staging,
) {
    let _: &Method = method;
    let _: &f64 = load;
    let _: &f64 = node_hours;
    let _: &f64 = mean_wait;
    let _: &f64 = sd_wait;
    let _: &f64 = scratch_byte_hours;
}

implements!(Study<'static>: Clone + Debug + Send + Sync);
fn study_fields<'a>(
    Study { trace, model, modes, stripes, loads, seed, rounds, omits_zero_wait, .. }: &Study<'a>,
) {
    let _: &&'a Trace = trace;
    let _: &&'a Model = model;
    let _: &Vec<Mode> = modes;
    let _: &Vec<u32> = stripes;
    let _: &Vec<f64> = loads;
    let _: &u64 = seed;
    let _: &u32 = rounds;
    let _: &bool = omits_zero_wait;
}
fn study_new<'a>(a: &'a Trace, b: &'a Model) -> Study<'a> {
    Study::new(a, b)
}
fn study_scenarios<'a>(a: &Study<'a>) -> Result<Vec<Scenario>, restage_planner::Error> {
    Study::scenarios(a)
}
fn study_stagings<'a>(a: &Study<'a>) -> Result<Vec<Staging>, restage_planner::Error> {
    Study::stagings(a)
}

implements!(Format: Clone + Copy + Debug + Display + Eq + PartialEq + Send + Serialize + Sync);
fn format_variants(value: &Format) {
    match value {
        Format::Swf => {}
        Format::Sacct => {}
        Format::Pbs => {}
        _ => {}
    }
}

implements!(Skipped: Clone + Debug + Display + Send + Serialize + Sync);
fn skipped_fields(Skipped { reason, rows, first, .. }: &Skipped) {
    let _: &String = reason;
    let _: &u64 = rows;
    let _: &String = first;
}

implements!(Trace: Debug + Send + Sync);
fn trace_fields(
    Trace { format, processors, processors_from, processors_per_node, skipped, .. }: &Trace,
) {
    let _: &Format = format;
    let _: &u32 = processors;
    let _: &&'static str = processors_from;
    let _: &f64 = processors_per_node;
    let _: &Vec<Skipped> = skipped;
}
const _: fn(&[PathBuf], Option<u32>) -> Result<Trace, restage_planner::Error> = Trace::read;
const _: fn(&Trace) -> usize = Trace::job_count;
const _: fn(&Trace) -> i64 = Trace::seconds;
const _: fn(&Trace) -> f64 = Trace::utilisation;

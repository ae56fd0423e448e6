//! `restage simulate`

mod conclusion;
mod page;
mod tables;

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use restage_base::Size;
use restage_simulator::{FailureLog, Failures, Mode, Model, Study, Trace};
use serde_json::json;

use crate::config::Config;
use crate::{Outcome, exit_code, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A job log in the Standard Workload Format, `sacct -P` output or PBS accounting logs: files,
    /// plain or gzip, a folder of them, or - for standard input
    #[arg(required = true)]
    trace: Vec<PathBuf>,
    /// The machine's size [default: the log's header, else the most that it has in use at once]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    processors: Option<u32>,
    /// Stripe counts [default: 4,8,16,32]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    stripes: Vec<u32>,
    /// Load factors: at 2, jobs come twice as fast
    #[arg(long, value_name = "X,...", value_delimiter = ',', default_value = "1")]
    load: Vec<f64>,
    /// What to replay: three ways to meet failures, and the comparison of ways to stage
    #[arg(long, value_name = "PART,...", value_delimiter = ',')]
    only: Vec<Part>,
    /// Leave out the jobs that wait in no scenario
    #[arg(long)]
    omit_zero_wait: bool,
    /// For failures, file sizes and the choice of OSTs
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Pool this many seeds
    #[arg(long, value_name = "N", default_value_t = 1)]
    rounds: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also write a page with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Failures")]
    storage: Storage,
    #[command(flatten, next_help_heading = "Data")]
    data: Data,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    Ideal,
    Requeue,
    Recover,
    Staging,
}

/// The paper that the model follows has affected jobs wait about 100,000 s without recovery. This
/// is fitted to that, and is no figure of the paper's.
const FITTED_REPAIR: Duration = Duration::from_secs(28 * 3600);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Baseline {
    /// Its owner stages the input again, after --owner-delay
    OwnerRestages,
    /// It waits until the I/O node is back
    WaitForNode,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Running {
    /// It stays blocked until its OST is back or its time limit ends it, as by default
    Block,
    /// It starts again after the repair, as with recovery.requeue
    Requeue,
    /// It goes on after an operator's repair in place, as with recovery.repair_running off
    InPlace,
}

#[derive(clap::Args)]
struct Storage {
    /// How many OSTs scratch has [default: 64, or one for each I/O node if there are more]
    #[arg(long, value_name = "N")]
    osts: Option<u32>,
    /// How many I/O nodes serve them [default: one for each OST]
    #[arg(long, value_name = "N")]
    io_nodes: Option<u32>,
    /// A log of I/O-node failures, with the columns node, start, and end or duration
    #[arg(long, value_name = "FILE", conflicts_with_all = ["mtbf", "repair_time"])]
    failures: Option<PathBuf>,
    /// The mean time between one I/O node's failures [default: 337d]
    #[arg(long, value_name = "TIME", value_parser = restage_base::time::parse_duration)]
    mtbf: Option<Duration>,
    /// The mean time until a failed I/O node is back [default: 6h, or 28h with wait-for-node]
    #[arg(long, value_name = "TIME", value_parser = restage_base::time::parse_duration)]
    repair_time: Option<Duration>,
    /// How long restage gives a lost OST to come back [default: recovery.grace]
    #[arg(long, value_name = "TIME", value_parser = restage_base::time::parse_duration)]
    grace: Option<Duration>,
    /// Jobs read their input as they start, so failures spare those that run
    #[arg(long)]
    spare_running: bool,
    /// What becomes of a job that has lost input, without restage
    #[arg(long, value_name = "NAME", default_value = "owner-restages")]
    baseline: Baseline,
    /// What becomes of a job that loses input while it runs, with restage [default: as configured]
    #[arg(long, value_name = "NAME", conflicts_with = "spare_running")]
    running: Option<Running>,
    /// How long an operator takes to begin a repair in place [default: 0s]
    #[arg(long, value_name = "TIME", value_parser = restage_base::time::parse_duration)]
    operator_delay: Option<Duration>,
}

#[derive(clap::Args)]
struct Data {
    /// The median size of a job's input [default: 2G]
    #[arg(long, value_name = "SIZE")]
    input_size: Option<Size>,
    /// The median size of its output [default: that of the input]
    #[arg(long, value_name = "SIZE")]
    output_size: Option<Size>,
    /// Two thirds of the sizes are within this factor of the median [default: 4]
    #[arg(long, value_name = "X")]
    spread: Option<f64>,
    /// The size of a stripe [default: 1M]
    #[arg(long, value_name = "SIZE")]
    stripe_size: Option<Size>,
    /// Bytes a second, of each transfer [default: 100MB]
    #[arg(long, value_name = "SIZE")]
    bandwidth: Option<Size>,
    /// Bytes a second, of a copy within scratch [default: 1GB]
    #[arg(long, value_name = "SIZE")]
    local_bandwidth: Option<Size>,
    /// How many data jobs run at once [default: 16]
    #[arg(long, value_name = "N")]
    data_slots: Option<u32>,
    /// How long a person takes to begin a copy by hand, or to see that it is done [default: 0s]
    #[arg(long, value_name = "TIME", value_parser = restage_base::time::parse_duration)]
    owner_delay: Option<Duration>,
}

fn model(arguments: &Arguments, trace: &Trace) -> Result<Model, restage_base::Error> {
    let (Arguments { storage, data, .. }, config) = (arguments, Config::load()?);
    let log = storage.failures.as_ref().map(|path| FailureLog::read(path, trace)).transpose()?;
    let least_osts = storage.io_nodes.or(log.as_ref().map(FailureLog::node_count)).unwrap_or(0);
    let bytes = |size: Option<Size>, default| size.map_or(default, |size| size.0);
    let mut model = Model::default();
    model.osts = storage.osts.unwrap_or(model.osts.max(least_osts));
    model.io_nodes = storage.io_nodes.unwrap_or(model.osts);
    model.waits_for_node = storage.baseline == Baseline::WaitForNode;
    let repair = if model.waits_for_node { FITTED_REPAIR } else { Failures::DEFAULT_REPAIR };
    let drawn = Failures::Drawn {
        between: storage.mtbf.unwrap_or(Failures::DEFAULT_BETWEEN),
        repair: storage.repair_time.unwrap_or(repair),
    };
    model.failures = log.map_or(drawn, Failures::Logged);
    model.spares_running = storage.spare_running;
    (model.recovery, model.just_in_time) = (config.recovery, config.just_in_time);
    model.recovery.grace = storage.grace.unwrap_or(model.recovery.grace);
    if let Some(running) = storage.running {
        model.recovery.requeue = running == Running::Requeue;
        model.recovery.repair_running = running != Running::InPlace;
    }
    if storage.operator_delay.is_some() && model.recovery.repair_running {
        let reason = "--operator-delay is for repairs in place; add --running in-place";
        return Err(restage_base::Error::Usage(reason.into()));
    }
    model.operator_delay = storage.operator_delay.unwrap_or(model.operator_delay);
    model.input_size = bytes(data.input_size, model.input_size);
    model.output_size = bytes(data.output_size, model.input_size);
    model.spread = data.spread.unwrap_or(model.spread);
    model.stripe_size = bytes(data.stripe_size, model.stripe_size);
    model.bandwidth = bytes(data.bandwidth, model.bandwidth);
    model.local_bandwidth = bytes(data.local_bandwidth, model.local_bandwidth);
    model.data_slots = data.data_slots.unwrap_or(model.data_slots);
    model.owner_delay = data.owner_delay.unwrap_or(model.owner_delay);
    Ok(model)
}

pub(crate) fn main(arguments: Arguments) -> Outcome {
    let trace = Trace::read(&arguments.trace, arguments.processors)?;
    trace.skipped.iter().for_each(|rows| terminal::note(format_args!("restage: skipped {rows}")));
    let model = model(&arguments, &trace)?;
    let is_wanted = |part| arguments.only.is_empty() || arguments.only.contains(&part);
    let modes = [
        (Part::Ideal, Mode::Ideal),
        (Part::Requeue, Mode::Requeue),
        (Part::Recover, Mode::Recover),
    ];
    let mut study = Study::new(&trace, &model);
    study.modes = modes.iter().filter(|(part, _)| is_wanted(*part)).map(|pair| pair.1).collect();
    if !arguments.stripes.is_empty() {
        study.stripes = arguments.stripes.clone();
    }
    study.loads = arguments.load.clone();
    study.stripes.sort_unstable();
    study.stripes.dedup();
    study.loads.sort_by(f64::total_cmp);
    study.loads.dedup();
    (study.seed, study.rounds) = (arguments.seed, arguments.rounds);
    study.omits_zero_wait = arguments.omit_zero_wait;
    let scenarios = study.scenarios()?;
    let stagings = if is_wanted(Part::Staging) { study.stagings()? } else { Vec::new() };
    let warnings = tables::caveats(&study, &scenarios);
    warnings.iter().for_each(terminal::warn);
    let conclusion = conclusion::sentence(&study, &scenarios, &stagings);
    if arguments.json {
        let log = json!({
            "format": trace.format,
            "jobs": trace.job_count(),
            "seconds": trace.seconds(),
            "processors": trace.processors,
            "processors_per_node": trace.processors_per_node,
            "utilisation": trace.utilisation(),
            "skipped": trace.skipped,
        });
        let assumptions = tables::assumptions(&study);
        terminal::print_json(&json!({
            "conclusion": conclusion,
            "warnings": warnings,
            "trace": log,
            "assumptions": assumptions,
            "scenarios": scenarios,
            "staging": stagings,
        }))?;
    } else if arguments.html.as_deref() != Some("-".as_ref()) {
        let all = [tables::scenarios(&study, &scenarios), tables::stagings(&study, &stagings)];
        let drawn = all.iter().filter(|rows| rows.len() > 1).map(|rows| terminal::table(rows));
        let parts: Vec<_> = [tables::assumptions(&study).join("\n")]
            .into_iter()
            .chain(drawn)
            .chain([conclusion])
            .collect();
        terminal::print(parts.join("\n\n"))?;
    }
    if let Some(path) = &arguments.html {
        page::build(&study, &scenarios, &stagings)?.write(path)?;
    }
    exit_code(true)
}

//! `restage workflow run`

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use restage_base::{Error, Size};
use restage_nodes::Eviction;
use restage_scheduler::Dialect;
use restage_workflow::{Dispatch, PoolEviction, PoolSettings, Settings, State, Stop, Workflow};

use crate::context::Context;
use crate::{Outcome, exit_code, signals, terminal};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The workflow
    file: PathBuf,
    /// Who runs its jobs, or its workers
    #[arg(long, value_name = "NAME", default_value = "local")]
    scheduler: Scheduler,
    /// How many jobs run at once, or are in a cluster's queue [default: the processors; 100]
    #[arg(short, long, value_name = "N", conflicts_with = "pool")]
    jobs: Option<NonZeroUsize>,
    /// The most room that its volumes take [default: the free space; at most admission.budget]
    #[arg(long, value_name = "SIZE")]
    budget: Option<Size>,
    /// Where its volumes are kept [default: $SCRATCH, else the state folder]
    #[arg(long, value_name = "FOLDER")]
    scratch: Option<PathBuf>,
    /// Who fetches and extracts on a cluster [default: queue; with a pool, here]
    #[arg(long, value_name = "WHERE")]
    transfers: Option<Transfers>,
    /// Further tries for a job that fails
    #[arg(long, value_name = "N", default_value_t = 0)]
    retry: u32,
    /// Discard an earlier run, and begin anew
    #[arg(long)]
    restart: bool,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    /// Options of sbatch or qsub, for each job or worker
    #[arg(last = true, value_name = "SCHEDULER OPTION")]
    options: Vec<OsString>,
    #[command(flatten, next_help_heading = "A pool of workers")]
    workers: Workers,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Scheduler {
    Local,
    Slurm,
    Pbs,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Transfers {
    /// This process
    Here,
    /// Jobs on the data queue
    Queue,
}

#[derive(clap::Args)]
struct Workers {
    /// Run the jobs on up to N workers, with volumes in their nodes' caches
    #[arg(long, value_name = "N")]
    pool: Option<NonZeroUsize>,
    /// How many jobs a worker runs at once [default: its job's processors]
    #[arg(long, value_name = "N", requires = "pool")]
    slots: Option<NonZeroUsize>,
    /// When a worker that has nothing to do leaves [default: 1m]
    #[arg(long, value_name = "TIME", requires = "pool", value_parser = restage_base::time::parse_duration)]
    idle: Option<Duration>,
    /// Which job goes to which worker [default: good-cache-compute]
    #[arg(long, value_name = "POLICY", requires = "pool")]
    dispatch: Option<Policy>,
    /// From this share of busy slots on, good-cache-compute has a job wait for its data [default: 90]
    #[arg(long, value_name = "PERCENT", requires = "pool", value_parser = clap::value_parser!(u8).range(..=100))]
    threshold: Option<u8>,
    /// How many waiting jobs it chooses from [default: 1000]
    #[arg(long, value_name = "N", requires = "pool")]
    window: Option<NonZeroUsize>,
    /// Of each worker [default: nodes.cache_size]
    #[arg(long, value_name = "SIZE", requires = "pool")]
    cache_size: Option<Size>,
    /// What leaves a full cache [default: nodes.eviction]
    #[arg(long, value_name = "POLICY", requires = "pool")]
    eviction: Option<Victim>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Policy {
    FirstAvailable,
    MaxComputeUtil,
    MaxCacheHit,
    GoodCacheCompute,
}

#[derive(Clone, Copy, ValueEnum)]
enum Victim {
    Lru,
    Lfu,
    Fifo,
    Random,
    #[value(name = "2mark")]
    TwoMark,
}

impl Workers {
    fn settings(&self, nodes: restage_nodes::Settings) -> Option<PoolSettings> {
        let mut pool = PoolSettings::new(self.pool?, nodes);
        pool.slots = self.slots;
        pool.idle = self.idle.unwrap_or(pool.idle);
        pool.window = self.window.unwrap_or(pool.window);
        pool.nodes.cache_size = self.cache_size.unwrap_or(pool.nodes.cache_size);
        pool.dispatch = match (self.dispatch, self.threshold) {
            (Some(Policy::FirstAvailable), _) => Dispatch::FirstAvailable,
            (Some(Policy::MaxComputeUtil), _) => Dispatch::MaxComputeUtil,
            (Some(Policy::MaxCacheHit), _) => Dispatch::MaxCacheHit,
            (_, Some(percent)) => Dispatch::GoodCacheCompute(f64::from(percent) / 100.0),
            (_, None) => pool.dispatch,
        };
        pool.eviction = self.eviction.map_or(pool.eviction, |victim| match victim {
            Victim::Lru => PoolEviction::Local(Eviction::Lru),
            Victim::Lfu => PoolEviction::Local(Eviction::Lfu),
            Victim::Fifo => PoolEviction::Local(Eviction::Fifo),
            Victim::Random => PoolEviction::Local(Eviction::Random),
            Victim::TwoMark => PoolEviction::TwoMark,
        });
        Some(pool)
    }
}

pub(super) async fn main(arguments: Arguments) -> Outcome {
    let Context { user_runs, engine, nodes, .. } = Context::load()?;
    let mut settings = Settings::default();
    settings.scheduler = match arguments.scheduler {
        Scheduler::Local
            if !arguments.options.is_empty() || arguments.transfers == Some(Transfers::Queue) =>
        {
            return Err(Error::Usage(
                "scheduler options and the data queue need --scheduler slurm or pbs".into(),
            ));
        }
        Scheduler::Local => None,
        Scheduler::Slurm => Some(Dialect::Slurm),
        Scheduler::Pbs => Some(Dialect::Pbs),
    };
    (settings.options, settings.pool) = (arguments.options, arguments.workers.settings(nodes));
    (settings.most_jobs, settings.budget) = (arguments.jobs, arguments.budget);
    let scratch = std::env::var_os("SCRATCH").filter(|folder| !folder.is_empty());
    settings.scratch = arguments.scratch.or(scratch.map(Into::into));
    settings.transfers_here = arguments.transfers.map(|venue| venue == Transfers::Here);
    (settings.retries, settings.restarts) = (arguments.retry, arguments.restart);
    let (workflow, signal) =
        (Workflow::read_with(&arguments.file, engine.schemes())?, signals::stop());
    let stop = async { if signal.await == "SIGINT" { Stop::Cancel } else { Stop::Detach } };
    let log =
        |line: &str| terminal::note(format_args!("restage: {}", restage_base::printable(line)));
    let status =
        restage_workflow::run(workflow, (&user_runs, &engine), &settings, &log, stop).await?;
    if arguments.json {
        terminal::print_json(&status)?;
    } else {
        terminal::note(super::status::describe(&status));
    }
    exit_code(status.state == State::Done)
}

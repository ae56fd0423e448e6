//! The commands of `restage`.

use clap::{ArgAction, CommandFactory, FromArgMatches, Parser, Subcommand};

use super::{
    agent, bcast, cache, cancel, check, cp, daemon, data_job, doctor, gate, generate, layout, logs,
    ls, plan, probe, report, retry, run, simulate, snakemake, stage_out, status, worker, workflow,
};

/// Stage a batch job's data off its clock, and keep it whole while the job waits
#[derive(Parser)]
#[command(name = "restage", version, max_term_width = 100)]
#[command(
    after_help = "To submit to a cluster, use sbatch-staged or qsub-staged in place of sbatch or qsub.\n\
    Exit status: 0 success, 1 the work failed or damage remains, 2 bad usage, script or configuration."
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Log scheduler calls, retries and decisions; given twice, also requests and ignored errors
    #[arg(short, long, action = ArgAction::Count)]
    verbose: u8,
}

/// Reads the command line, and gives the command and the number of `-v` flags.
pub(crate) fn parse() -> (Command, u8) {
    let flag = Cli::command().get_arguments().find(|flag| flag.get_id() == "verbose").cloned();
    // After a script's name, a flag is the script's own, and among a scheduler's options it is theirs.
    let accept = |command: clap::Command| match command.get_name() {
        "run" | "plan" | "snakemake" => command,
        _ => command
            .args(flag.clone().map(|flag| flag.id("verbose-here").long("verbose").global(true))),
    };
    if std::env::args_os()
        .nth(1)
        .is_some_and(|word| ["submit", "sbatch", "qsub"].iter().any(|name| word == *name))
    {
        let message =
            "there is no such command; submit with the program sbatch-staged or qsub-staged";
        Cli::command().error(clap::error::ErrorKind::InvalidSubcommand, message).exit();
    }
    let matches = Cli::command().mut_subcommands(accept).get_matches();
    let later = matches
        .subcommand()
        .and_then(|(_, own)| own.try_get_one::<u8>("verbose-here").ok()?.copied());
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    (cli.command, cli.verbose.saturating_add(later.unwrap_or(0)))
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run a script's stage-in, compute and stage-out here, in the foreground
    Run(run::Arguments),
    /// Show a script's jobs and transfers, without changing or contacting anything
    Plan(plan::Arguments),
    /// Show where runs stand
    Status(status::Arguments),
    /// Print a run's logs
    Logs(logs::Arguments),
    /// Cancel all of a run's jobs
    Cancel(cancel::Arguments),
    /// Submit again what is left of a failed or cancelled run
    Retry(retry::Arguments),
    /// Inside a job, add a transfer to its stage-out
    StageOut(stage_out::Arguments),
    /// Copy a file, a folder's contents or a glob's matches
    Cp(cp::Arguments),
    /// Show what a source holds
    Ls(ls::Arguments),
    /// Check staged input, and repair it from its source
    Check(check::Arguments),
    /// Check and repair continuously, holding the jobs whose input is not whole
    Daemon(daemon::Arguments),
    /// Tell the scheduler whether a job may start: exit 1 means not yet
    Gate(gate::Arguments),
    /// Ask all OSTs of a Lustre file system whether they live
    Probe(probe::Arguments),
    /// Show a Lustre file's stripes, and what is lost of them
    Layout(layout::Arguments),
    /// List, prune or verify the shared cache
    Cache(cache::Arguments),
    /// Write an HTML report on the runs; for root at a site with a spool, on those of all users
    Report(report::Arguments),
    /// Put files on the own disk of every node of this job
    Bcast(bcast::Arguments),
    /// Run a graph of jobs that share volumes
    Workflow(Box<workflow::Arguments>),
    /// Submit and follow the jobs of a Snakemake workflow
    Snakemake(snakemake::Arguments),
    /// Replay a job log, to show what staging and recovery would gain
    Simulate(Box<simulate::Arguments>),
    /// Check the installation, and tell how to mend what is wrong
    Doctor(doctor::Arguments),
    /// Write the man pages, the shell completions and a sample configuration
    Generate(generate::Arguments),
    /// What a daemon runs with a user's ids
    #[command(hide = true)]
    Worker(worker::Arguments),
    /// What `bcast` runs on each node
    #[command(hide = true)]
    Agent(agent::Arguments),
    /// What a data job runs
    #[command(hide = true)]
    DataJob(data_job::Arguments),
}

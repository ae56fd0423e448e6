//! The five programs: arguments in, text out. The work is done by the other crates.
//!
//! Each function here is the whole of one program's `main`. `cli` defines `restage`'s arguments and
//! `commands` has one module for each of its commands. A `Context` holds the configuration and what
//! is built from it.

mod commands;
mod config;
mod context;
mod page;
mod signals;
mod terminal;

use std::process::ExitCode;

use clap::Parser;
use restage_base::Error;
use restage_scheduler::Dialect;

use self::commands::{cli, recov, wrapper};

/// The exit status, unless something kept the command from reaching one.
type Outcome = Result<ExitCode, Error>;

pub fn restage() -> ExitCode {
    let cli = cli::Cli::parse();
    conclude(commands::dispatch(cli.command))
}

pub fn qsub_staged() -> ExitCode {
    conclude(wrapper::main(Dialect::Pbs))
}

pub fn sbatch_staged() -> ExitCode {
    conclude(wrapper::main(Dialect::Slurm))
}

pub fn lfs_setrecov() -> ExitCode {
    conclude(async { recov::set(recov::Set::parse()) })
}

pub fn lfs_getrecov() -> ExitCode {
    conclude(async { recov::get(recov::Get::parse()) })
}

fn conclude(program: impl Future<Output = Outcome>) -> ExitCode {
    let runtime =
        tokio::runtime::Builder::new_current_thread().max_blocking_threads(64).enable_all().build();
    let outcome = runtime.map_err(Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(program);
        // Writes in progress get the time to end and clean up, but a hung one must not keep us.
        runtime.shutdown_timeout(std::time::Duration::from_secs(2));
        outcome
    });
    outcome.unwrap_or_else(|error| {
        terminal::note(format_args!("error: {error}"));
        ExitCode::from(if matches!(error, Error::Usage(_)) { 2 } else { 1 })
    })
}

fn exit_code(is_success: bool) -> Outcome {
    Ok(if is_success { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

//! The five programs: arguments in, text out. The work is done by the other crates.
//!
//! Each function here is the whole of one program's `main`. `commands` has one module for each of
//! `restage`'s commands, and those of the other four programs. A `Context` holds the configuration and what
//! is built from it.
//!
//! ```no_run
//! let status: std::process::ExitCode = restage::sbatch_staged();
//! ```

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

/// Runs the program `restage`.
pub fn restage() -> ExitCode {
    let (command, verbosity) = cli::parse();
    conclude(verbosity, commands::dispatch(command))
}

/// Runs the program `qsub-staged`.
pub fn qsub_staged() -> ExitCode {
    conclude(0, wrapper::main(Dialect::Pbs))
}

/// Runs the program `sbatch-staged`.
pub fn sbatch_staged() -> ExitCode {
    conclude(0, wrapper::main(Dialect::Slurm))
}

/// Runs the program `lfs-setrecov`.
pub fn lfs_setrecov() -> ExitCode {
    conclude(0, async { recov::set(recov::Set::parse()) })
}

/// Runs the program `lfs-getrecov`.
pub fn lfs_getrecov() -> ExitCode {
    conclude(0, async { recov::get(recov::Get::parse()) })
}

fn conclude(verbosity: u8, program: impl Future<Output = Outcome>) -> ExitCode {
    if let Err(reason) = restage_base::logging::start(verbosity) {
        terminal::note(format_args!("warning: {reason}"));
    }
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

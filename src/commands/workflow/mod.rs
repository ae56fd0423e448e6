//! `restage workflow`

mod internal;
mod plan;
mod run;
mod status;

use std::path::PathBuf;

use crate::context::Context;
use crate::{Outcome, exit_code};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run what is new, changed or missing of a workflow
    Run(Box<run::Arguments>),
    /// Check a workflow, and show it and what a run would do, without changing anything
    Plan(plan::Arguments),
    /// Show where a workflow stands
    Status(status::Arguments),
    /// End a workflow's coordinator and its jobs
    Cancel {
        /// The workflow
        file: PathBuf,
        /// Also remove its volumes, its logs and its journal
        #[arg(long)]
        discard: bool,
    },
    /// What a workflow's job runs
    #[command(hide = true)]
    Task(internal::Arguments),
    /// What a worker's job runs
    #[command(hide = true)]
    Worker(internal::Arguments),
    /// Start a job in a namespace
    #[command(hide = true)]
    Enter { sandbox: Option<PathBuf> },
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    match arguments.command {
        Command::Run(arguments) => run::main(*arguments).await,
        Command::Plan(arguments) => plan::main(arguments).await,
        Command::Status(arguments) => status::main(arguments),
        Command::Cancel { file, discard } => {
            restage_workflow::cancel(&Context::load()?.user_runs, &file, discard).await?;
            exit_code(true)
        }
        Command::Task(arguments) => internal::task(arguments).await,
        Command::Worker(arguments) => internal::worker(arguments).await,
        Command::Enter { sandbox } => {
            restage_workflow::enter(sandbox.as_deref())?;
            exit_code(true)
        }
    }
}

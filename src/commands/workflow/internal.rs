//! `restage workflow task` and `worker`, which are all that a workflow's jobs say.

use std::path::PathBuf;

use restage_base::Error;
use restage_nodes::host_name;

use crate::context::Context;
use crate::{Outcome, exit_code, signals};

/// Queued jobs hold this command line, so later versions must understand it.
#[derive(clap::Args)]
pub(super) struct Arguments {
    record: PathBuf,
    serial: u64,
    #[arg(long)]
    slots: Option<usize>,
    /// A cluster's scheduler has started this
    #[arg(long)]
    job: bool,
    /// The process has the submitter's variables already
    #[arg(long)]
    loaded: bool,
}

impl Arguments {
    /// Returns only where there is nothing to take up, and tells whether there is anything to do.
    fn take_up_environment(&self) -> Result<bool, Error> {
        if !self.job || self.loaded {
            return Ok(true);
        }
        let Some(variables) = restage_workflow::saved_environment(&self.record)? else {
            return Ok(false);
        };
        Err(restage_scheduler::restart_with(variables, None).into())
    }
}

pub(super) async fn task(arguments: Arguments) -> Outcome {
    let is_stopped = signals::flag();
    if arguments.take_up_environment()? {
        let state = arguments.record.ancestors().nth(2).unwrap_or(&arguments.record);
        let Context { engine, user_runs, .. } = Context::with_state(state)?;
        let scheduler = arguments.job.then_some(&user_runs.settings().scheduler);
        restage_workflow::perform_under(
            scheduler,
            &engine,
            &arguments.record,
            arguments.serial,
            &is_stopped,
        )
        .await?;
    }
    exit_code(true)
}

pub(super) async fn worker(arguments: Arguments) -> Outcome {
    let is_stopped = signals::flag();
    if arguments.take_up_environment()? {
        let processors = restage_scheduler::own_processors().filter(|_| arguments.job);
        let node =
            restage_scheduler::own_node().filter(|_| arguments.job).unwrap_or_else(host_name);
        let slots = arguments.slots.or(processors).unwrap_or(1);
        restage_workflow::work(
            &arguments.record,
            (arguments.serial, arguments.job),
            (&node, slots),
            &is_stopped,
        )
        .await?;
    }
    exit_code(true)
}

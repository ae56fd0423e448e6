//! `restage gate`

use std::process::ExitCode;

use restage_base::{Error, IgnoreError};
use restage_scheduler::JobId;

use crate::context::Context;
use crate::{Outcome, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The job that is about to start
    job: String,
    /// Its owner's name or number, which lets root look at its input
    #[arg(long)]
    user: Option<String>,
    /// Let a job with damaged input start if Slurm would cancel it instead of requeueing it
    #[arg(long)]
    prolog: bool,
}

/// A broken gate must not stop a cluster, so only a clear "no" exits 1.
pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let ask = async {
        let (job, context) =
            (JobId::try_from(arguments.job).map_err(Error::Usage)?, Context::load()?);
        let is_site = context.oversees_site();
        context
            .daemon(is_site, |_| ())?
            .gate_with_scheduler(&job, arguments.user.as_deref(), arguments.prolog)
            .await
    };
    match ask.await {
        Ok(Some(reason)) => {
            terminal::print(reason).ignore_error();
            return Ok(ExitCode::FAILURE);
        }
        Ok(None) => {}
        Err(error) => terminal::warn(format_args!("the job may start, unchecked: {error}")),
    }
    Ok(ExitCode::SUCCESS)
}

//! `restage retry`

use std::process::ExitCode;

use crate::context::Context;
use crate::{Outcome, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Any job of the run
    job: String,
    /// Run only the stage-out, whatever became of the compute job
    #[arg(long)]
    stage_out: bool,
    /// Stage input again that the job has changed, instead of keeping it
    #[arg(long, conflicts_with = "stage_out")]
    force: bool,
    /// Submit without checking the sources, the logins and the space
    #[arg(long)]
    no_check: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let context = Context::load()?;
    let run = context.user_runs.find(&arguments.job)?;
    let submission = context.submission(arguments.no_check);
    let chain = match arguments.force {
        true => context.user_runs.submitter().retry_restoring_input(&run, &submission).await?,
        false => {
            context.user_runs.submitter().retry(&run, arguments.stage_out, &submission).await?
        }
    };
    if chain.is_foreground() {
        return super::run_in_foreground(chain, &context).await;
    }
    terminal::print_bytes(chain.output())?;
    terminal::note(super::describe_jobs(chain.run()));
    Ok(ExitCode::SUCCESS)
}

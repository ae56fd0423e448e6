//! `restage retry`

use std::process::ExitCode;

use restage_planner::internal::Retry;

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
    /// Run all tasks of an array, not only those that have failed
    #[arg(long, conflicts_with = "stage_out")]
    all: bool,
    /// Submit without checking the sources, the logins and the space
    #[arg(long)]
    no_check: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let context = Context::load()?;
    let run = context.user_runs.find_here(&arguments.job).await?;
    let submission = context.submission(arguments.no_check);
    let retry = Retry {
        only_stage_out: arguments.stage_out,
        restores_input: arguments.force,
        all_tasks: arguments.all,
    };
    let chain = context.user_runs.submitter().retry_with(&run, retry, &submission).await?;
    let (mut kept, earlier) = (super::named_jobs(chain.run()), super::named_jobs(&run));
    kept.retain(|job| earlier.contains(job));
    if !kept.is_empty() {
        let verb = if kept.len() == 1 { "is" } else { "are" };
        terminal::note(format_args!(
            "restage: of the run's jobs, {} {verb} not run again",
            kept.join(" and ")
        ));
    }
    if chain.is_foreground() {
        return super::run_in_foreground(chain, &context).await;
    }
    terminal::print_bytes(chain.output())?;
    terminal::note(super::describe_jobs(chain.run()));
    Ok(ExitCode::SUCCESS)
}

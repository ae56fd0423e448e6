//! `restage cancel`

use std::process::ExitCode;

use crate::context::Context;
use crate::{Outcome, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Any job of each run
    #[arg(required = true, value_name = "JOB")]
    jobs: Vec<String>,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let user_runs = Context::load()?.user_runs;
    for run in
        arguments.jobs.iter().map(|job| user_runs.find(job)).collect::<Result<Vec<_>, _>>()?
    {
        let what = if user_runs.submitter().cancel(&run).await? {
            "is cancelled"
        } else {
            "was over already"
        };
        terminal::note(format_args!("restage: {} {what}", run.label()));
    }
    Ok(ExitCode::SUCCESS)
}

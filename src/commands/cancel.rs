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
    let mut runs = Vec::new();
    for job in &arguments.jobs {
        runs.push(user_runs.find_here(job).await?);
    }
    for run in runs {
        let what = if user_runs.submitter().cancel(&run).await? {
            "is cancelled"
        } else {
            "was over already"
        };
        terminal::note(format_args!("restage: {} {what}", run.label()));
    }
    Ok(ExitCode::SUCCESS)
}

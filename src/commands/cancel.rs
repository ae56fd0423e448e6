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
    let site = Context::load()?.site;
    for run in arguments.jobs.iter().map(|job| site.find(job)).collect::<Result<Vec<_>, _>>()? {
        let what =
            if site.submitter().cancel(&run).await? { "is cancelled" } else { "was over already" };
        terminal::note(format_args!("restage: {} {what}", run.label()));
    }
    Ok(ExitCode::SUCCESS)
}

//! `restage run`

use std::ffi::OsString;

use restage_planner::Request;

use crate::Outcome;
use crate::context::Context;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Start without checking the sources, the logins and the space
    #[arg(long)]
    no_check: bool,
    /// The job script (- for standard input), then its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "SCRIPT")]
    command: Vec<OsString>,
}

pub(crate) async fn main(mut arguments: Arguments) -> Outcome {
    let context = Context::load()?;
    let script = arguments.command.remove(0);
    let request = Request::for_script(script.as_ref(), arguments.command)?;
    let chain = context
        .user_runs
        .submitter()
        .submit_locally(&request, &context.submission(arguments.no_check))
        .await?;
    super::run_in_foreground(chain, &context).await
}

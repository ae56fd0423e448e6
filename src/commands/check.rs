//! `restage check`

use std::path::PathBuf;

use restage_planner::Error;
use restage_recovery::{Checker, Options};

use crate::context::Context;
use crate::terminal::{self, Bar};
use crate::{Outcome, exit_code, signals};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Files and folders. Without any, the inputs of all waiting runs
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Also read the content, and compare each block with its digest
    #[arg(long)]
    verify: bool,
    /// Only report
    #[arg(long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let context = Context::load()?;
    let mut options = Options::default();
    (options.verify, options.dry_run) = (arguments.verify, arguments.dry_run);
    let checker = Checker::new(&context.site, &context.engine, options);
    let check = signals::unless_stopped(checker.check(&arguments.paths));
    let report = Bar::new(true).during(context.engine.meter(), check).await;
    let report = report.map_err(|signal| Error::Failed(format!("stopped by {signal}")))??;
    if arguments.json {
        terminal::print_json(&report)?;
    } else {
        report.findings.iter().try_for_each(terminal::print)?;
        report.errors.iter().for_each(|error| terminal::note(format_args!("error: {error}")));
    }
    exit_code(report.is_well())
}

//! `restage check`

use std::path::PathBuf;

use restage_base::{Error, printable};
use restage_recovery::Options;

use crate::context::Context;
use crate::terminal::{self, Bar};
use crate::{Outcome, exit_code, signals};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Files and folders, repaired without a grace time. Without any, the inputs of all waiting runs
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Also read the content, and compare each block with its digest
    #[arg(long)]
    verify: bool,
    /// Only report
    #[arg(long)]
    dry_run: bool,
    /// Bring back the staged content of files that their owner has changed
    #[arg(long, conflicts_with = "site")]
    force: bool,
    /// Keep the inode of a file that has lost an OST, so that a running job goes on. Only after the MDS
    /// has deactivated the OST
    #[arg(long, conflicts_with = "dry_run")]
    in_place: bool,
    /// As root, check the runs of all users in the site's spool
    #[arg(long, conflicts_with = "paths")]
    site: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let mut options = Options::default();
    (options.verify, options.dry_run, options.force) =
        (arguments.verify, arguments.dry_run, arguments.force);
    options.in_place = arguments.in_place;
    let bar = Bar::new(true);
    let log = bar.clone();
    let daemon = Context::load()?.daemon(arguments.site, move |line| log.note(line))?;
    let check = signals::unless_stopped(daemon.check(&arguments.paths, options));
    let report = bar.during(daemon.engine().meter(), check).await;
    let report = report.map_err(|signal| Error::Failed(format!("stopped by {signal}")))??;
    if arguments.json {
        terminal::print_json(&report)?;
    } else {
        report
            .findings
            .iter()
            .try_for_each(|finding| terminal::print(printable(finding.to_string())))?;
        report.errors.iter().for_each(|error| {
            terminal::note(format_args!("error: {}", terminal::printable_lines(error)))
        });
        report.deactivation.iter().try_for_each(terminal::print)?;
    }
    exit_code(report.is_well())
}

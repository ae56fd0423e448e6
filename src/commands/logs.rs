//! `restage logs`

use std::io::{self, BufRead, BufReader};
use std::process::ExitCode;

use restage_base::printable;
use restage_lfs_ext::open_regular;
use serde::Serialize;

use crate::context::Context;
use crate::{Outcome, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Any job of the run
    job: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let run = Context::load()?.user_runs.find_here(&arguments.job).await?;
    let mut logs = Vec::new();
    for (name, path) in run.logs() {
        let lines = open_regular(&path).and_then(|(file, _)| {
            BufReader::new(file).split(b'\n').map(|line| Ok(terminal::tamed(&line?))).collect()
        });
        let lines: Vec<_> =
            lines.unwrap_or_else(|error: io::Error| vec![format!("cannot read this log: {error}")]);
        logs.push(Log { name, path: printable(path), lines });
    }
    let events: Vec<_> = run.events().iter().map(super::describe_event).collect();
    if !events.is_empty() {
        logs.push(Log {
            name: "recovery".into(),
            path: printable(run.folder().join("events")),
            lines: events,
        });
    }
    if arguments.json {
        terminal::print_json(&logs)?;
    } else if logs.is_empty() {
        terminal::note(format_args!("restage: no data job of {} has started", run.label()));
    } else {
        logs.iter().try_for_each(|log| {
            terminal::print(format_args!("==> {} <==\n{}", log.name, log.lines.join("\n")))
        })?;
    }
    Ok(ExitCode::SUCCESS)
}

#[derive(Serialize)]
struct Log {
    name: String,
    path: String,
    lines: Vec<String>,
}

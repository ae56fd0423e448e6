//! `restage workflow status`

use std::path::PathBuf;

use restage_base::{Size, counted, printable};
use restage_workflow::{State, Status};

use crate::context::Context;
use crate::{Outcome, exit_code, terminal};

const MOST_FAILURES: usize = 10;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The workflow
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn main(arguments: Arguments) -> Outcome {
    let status = restage_workflow::status(&Context::load()?.user_runs, &arguments.file)?;
    if arguments.json {
        terminal::print_json(&status)?;
    } else {
        terminal::print(describe(&status))?;
    }
    exit_code(true)
}

pub(super) fn describe(status: &Status) -> String {
    let (tally, state) = (&status.tally, format!("{:?}", status.state).to_lowercase());
    let started =
        if status.started > 0 { format!(", {} started", status.started) } else { String::new() };
    let mut lines = vec![format!(
        "{state}: {} of {} done{started}",
        status.done,
        counted(status.jobs as u64, "job")
    )];
    let failures = status.failures.iter().take(MOST_FAILURES);
    lines.extend(
        failures.map(|failure| {
            format!("  {} has failed: {}", failure.name, printable(&failure.reason))
        }),
    );
    lines.extend(
        status
            .failures
            .len()
            .checked_sub(MOST_FAILURES + 1)
            .map(|more| format!("  and {} more", more + 1)),
    );
    lines.push(format!(
        "  fetched {}, extracted {}, at most {} in volumes",
        Size(tally.bytes_fetched),
        Size(tally.bytes_extracted),
        Size(tally.peak_bytes)
    ));
    lines.extend(
        (tally.reruns > 0)
            .then(|| format!("  {} run again for lost volumes", counted(tally.reruns, "job"))),
    );
    let lookups = tally.cache_hits + tally.from_peers + tally.from_scratch;
    if lookups > 0 {
        lines.push(format!(
            "  {}: {:.1}% cache hits, {} from peers, {} from scratch",
            counted(tally.workers, "worker"),
            100.0 * tally.cache_hits as f64 / lookups as f64,
            tally.from_peers,
            tally.from_scratch
        ));
    }
    lines.push(format!("  logs: {}", status.logs));
    if !matches!(status.state, State::Done | State::Running) {
        lines.push("  `restage workflow run` goes on from here".into());
    }
    lines.join("\n")
}

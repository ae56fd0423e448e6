//! `restage logs`

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::process::ExitCode;

use serde_json::json;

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

pub(crate) fn main(arguments: Arguments) -> Outcome {
    let run = Context::load()?.site.find(&arguments.job)?;
    let logs = run.logs();
    let mut all = Vec::new();
    for (name, path) in &logs {
        let mut lines = BufReader::new(File::open(path)?)
            .split(b'\n')
            .map(|line| line.map(|line| terminal::tamed(&line)));
        if arguments.json {
            all.push(json!({ "name": name, "path": path.to_string_lossy(), "lines": lines.collect::<io::Result<Vec<_>>>()? }));
        } else {
            terminal::print(format_args!("==> {name} <=="))?;
            lines.try_for_each(|line| terminal::print(line?))?;
        }
    }
    if arguments.json {
        terminal::print_json(&all)?;
    } else if logs.is_empty() {
        terminal::note(format_args!("restage: no data job of {} has started", run.label()));
    }
    Ok(ExitCode::SUCCESS)
}

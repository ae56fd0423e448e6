//! `restage workflow plan`

use std::path::PathBuf;

use restage_base::{Size, counted};
use restage_workflow::Workflow;
use serde_json::Value;

use crate::context::Context;
use crate::{Outcome, exit_code, terminal};

/// Each table shows at most this many rows.
const MOST_ROWS: usize = 40;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The workflow
    file: PathBuf,
    /// Check that its volumes fit this [default: admission.budget]
    #[arg(long, value_name = "SIZE")]
    budget: Option<Size>,
    /// Print the graph for Graphviz
    #[arg(long, conflicts_with = "json")]
    dot: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn main(arguments: Arguments) -> Outcome {
    let context = Context::load()?;
    let allowed = context.user_runs.settings().admission.budget;
    let workflow = Workflow::read_with(&arguments.file, context.engine.schemes())?;
    let (room, refetches) =
        workflow.least_room(arguments.budget.into_iter().chain(allowed).min())?;
    if arguments.dot {
        return terminal::print(workflow.to_dot()).and_then(|()| exit_code(true));
    }
    let mut plan = workflow.to_json();
    if arguments.json {
        (plan["room"], plan["refetches"]) = (room.0.into(), refetches.into());
        return terminal::print_json(&plan).and_then(|()| exit_code(true));
    }
    let jobs = table(&plan["jobs"], ["JOB", "RUNS", "MOUNTS", "BEFORE"], |job| {
        let mount = |mount: &Value| {
            format!(
                "{} at {}{}",
                text(&mount["volume"]),
                text(&mount["path"]),
                if mount["writes"] == true { "" } else { " (ro)" }
            )
        };
        let command = joined(&job["command"], " ", text);
        let here = std::env::current_dir().unwrap_or_default().join("");
        let command = command.strip_prefix(&*here.to_string_lossy()).unwrap_or(&command).into();
        [
            text(&job["name"]),
            command,
            joined(&job["mounts"], ", ", mount),
            joined(&job["children"], " ", text),
        ]
    });
    let volumes = table(&plan["volumes"], ["VOLUME", "FROM", "SIZE", "EXTRACTS"], |volume| {
        let extract = |extract: &Value| {
            format!("{} -> {}", text(&extract["path"]), text(&extract["destination"]))
        };
        let size =
            volume["size"].as_u64().map_or("as it has".into(), |size| Size(size).to_string());
        [
            text(&volume["name"]),
            volume["source"].as_str().unwrap_or("scratch").into(),
            size,
            joined(&volume["extracts"], ", ", extract),
        ]
    });
    let is_unsized = list(&plan["volumes"]).iter().any(|volume| volume["size"].is_null());
    terminal::print(format_args!(
        "{jobs}{volumes}{}. One at a time they need {room}{}{}.",
        counted(list(&plan["jobs"]).len() as u64, "job"),
        if is_unsized { " and the sources that have no size here" } else { "" },
        if refetches { ", if sources are fetched more than once" } else { "" },
    ))?;
    exit_code(true)
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}

fn joined(values: &Value, between: &str, show: impl Fn(&Value) -> String) -> String {
    let more = list(values).len().checked_sub(9).map(|more| format!("and {} more", more + 1));
    list(values).iter().take(8).map(show).chain(more).collect::<Vec<_>>().join(between)
}

fn table(values: &Value, head: [&str; 4], row: impl Fn(&Value) -> [String; 4]) -> String {
    let rows: Vec<_> = [head.map(String::from)]
        .into_iter()
        .chain(list(values).iter().take(MOST_ROWS).map(row))
        .map(Vec::from)
        .collect();
    match list(values).len() {
        0 => String::new(),
        1..=MOST_ROWS => format!("{}\n\n", terminal::table(&rows)),
        count => format!(
            "{}\nand {} more, which --json shows\n\n",
            terminal::table(&rows),
            count - MOST_ROWS
        ),
    }
}

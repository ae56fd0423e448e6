//! `restage workflow plan`

use std::path::PathBuf;

use restage_base::{Size, counted};
use restage_workflow::{Outlook, Workflow};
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

pub(super) async fn main(arguments: Arguments) -> Outcome {
    let context = Context::load()?;
    let allowed = context.user_runs.settings().admission.budget;
    let mut workflow = Workflow::read_with(&arguments.file, context.engine.schemes())?;
    let (room, refetches) =
        workflow.least_room(arguments.budget.into_iter().chain(allowed).min())?;
    if arguments.dot {
        return terminal::print(workflow.to_dot()).and_then(|()| exit_code(true));
    }
    workflow.warnings().into_iter().for_each(terminal::warn);
    let is_unsized = workflow.has_unsized_source();
    let (mut plan, [job_count, volume_count]) =
        workflow.outline(if arguments.json { usize::MAX } else { MOST_ROWS });
    let parts = (&context.user_runs, &context.engine);
    let outlook =
        restage_workflow::outlook(&mut workflow, parts, &|warning| terminal::warn(warning)).await;
    // The workflow itself is sound, and `run --restart` would take it.
    let outlook = outlook.inspect_err(|error| terminal::warn(error)).ok();
    if arguments.json {
        (plan["room"], plan["refetches"]) = (room.0.into(), refetches.into());
        plan["next_run"] = serde_json::json!(outlook);
        return terminal::print_json(&plan).and_then(|()| exit_code(true));
    }
    let jobs = table(&plan["jobs"], job_count, ["JOB", "RUNS", "MOUNTS", "BEFORE"], |job| {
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
    let volumes =
        table(&plan["volumes"], volume_count, ["VOLUME", "FROM", "SIZE", "EXTRACTS"], |volume| {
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

    terminal::print(format_args!(
        "{jobs}{volumes}{}. One at a time they need {room}{}{}.",
        counted(job_count as u64, "job"),
        if is_unsized { " and the sources that have no size here" } else { "" },
        if refetches { ", if sources are fetched more than once" } else { "" },
    ))?;
    if let Some(outlook) = outlook.filter(|outlook| outlook.has_run) {
        outlook.unchecked.iter().for_each(terminal::warn);
        terminal::print(next_run(&outlook))?;
    }
    exit_code(true)
}

fn next_run(outlook: &Outlook) -> String {
    let taken_over = match outlook.started {
        0 => String::new(),
        count => format!(" take over {}, and", counted(count as u64, "task")),
    };
    if outlook.due.is_empty() {
        return format!("\nIt has run before. The next run would{taken_over} start nothing.");
    }
    let shown = serde_json::json!(outlook.due[..outlook.due.len().min(MOST_ROWS)]);
    let due = table(&shown, outlook.due.len(), ["TASK", "BECAUSE"], |due| {
        [text(&due["name"]), text(&due["reason"])]
    });
    format!("\nIt has run before. The next run would{taken_over} start:\n\n{}", due.trim_end())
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

/// `values` are the first of `count`.
fn table<const N: usize>(
    values: &Value,
    count: usize,
    head: [&str; N],
    row: impl Fn(&Value) -> [String; N],
) -> String {
    let rows: Vec<_> = [head.map(String::from)]
        .into_iter()
        .chain(list(values).iter().take(MOST_ROWS).map(row))
        .map(Vec::from)
        .collect();
    match count {
        0 => String::new(),
        1..=MOST_ROWS => format!("{}\n\n", terminal::table(&rows)),
        count => format!(
            "{}\nand {} more, which --json shows\n\n",
            terminal::table(&rows),
            count - MOST_ROWS
        ),
    }
}

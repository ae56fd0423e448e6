//! `restage plan`

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use restage_base::{Size, printable, redact};
use restage_planner::internal::UsedVariable;
use restage_planner::{Phase, Plan, Protection, Request, Stage, Step, Work};
use restage_scheduler::When;
use serde::Serialize;

use crate::context::Context;
use crate::{Outcome, terminal};

/// Of an array's steps from one line, the text shows only the first few.
const INDEXES_SHOWN: usize = 4;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The job script, or - for standard input
    script: PathBuf,
    /// The script's arguments. Put -- before the first one that starts with a dash
    #[arg(value_name = "ARGS")]
    arguments: Vec<OsString>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct PlanView {
    script: String,
    name: String,
    folder: String,
    stage_in: Option<StageView>,
    stage_out: Option<StageView>,
    variables: Vec<UsedVariable>,
}

#[derive(Serialize)]
struct StageView {
    queue: String,
    retries: u32,
    when: When,
    size: Option<Size>,
    begin: Option<chrono::DateTime<chrono::Utc>>,
    just_in_time: bool,
    cleanup: bool,
    scheduler_options: Vec<String>,
    steps: Vec<StepView>,
}

#[derive(Serialize)]
struct StepView {
    line: usize,
    index: Option<u64>,
    /// A transfer's own condition.
    when: Option<When>,
    /// Steps of one group run together.
    group: usize,
    #[serde(flatten)]
    work: WorkView,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum WorkView {
    Transfer { source: String, destination: String, keys: Vec<String> },
    Command { text: String, hints: Vec<HintView>, unprotected: Vec<String> },
}

/// Both are unknown if only the running command will tell.
#[derive(Serialize)]
struct HintView {
    source: Option<String>,
    destination: Option<String>,
}

pub(crate) fn main(arguments: Arguments) -> Outcome {
    let user_runs = Context::load()?.user_runs;
    let request = Request::for_script(&arguments.script, arguments.arguments)?;
    let plan = user_runs.plan(&request)?;
    plan.warnings().iter().for_each(terminal::warn);
    let view = PlanView::new(&request, &plan, &user_runs.settings().data_jobs.queue);
    if arguments.json { terminal::print_json(&view) } else { terminal::print(view.text()) }?;
    Ok(ExitCode::SUCCESS)
}

impl PlanView {
    fn new(request: &Request, plan: &Plan, queue: &str) -> Self {
        let [stage_in, stage_out] =
            Phase::ALL.map(|phase| plan.stage(phase).map(|stage| StageView::new(stage, queue)));
        Self {
            script: request.script().name().into(),
            name: printable(request.name()),
            folder: printable(plan.folder()),
            stage_in,
            stage_out,
            variables: plan.variables().into(),
        }
    }

    fn text(&self) -> String {
        let after = if self.stage_in.is_some() { ", after the stage-in" } else { "" };
        let compute = format!("compute: {} as job {}{after}", self.script, self.name);
        let stage_out = self.stage_out.as_ref().map(|stage| {
            let when = match stage.when {
                _ if stage.has_own_conditions() && stage.when == When::Ok => {
                    "if the compute job succeeds, or as a transfer's when= says"
                }
                _ if stage.has_own_conditions() && stage.when == When::Failed => {
                    "if the compute job fails, or as a transfer's when= says"
                }
                When::Ok => "if the compute job succeeds",
                When::Always => "when the compute job has ended",
                When::Failed => "if the compute job fails",
            };
            stage.text(&format!("stage-out: {when},"))
        });
        let parts = [
            self.stage_in.as_ref().map(|stage| stage.text("stage-in:")),
            Some(compute),
            stage_out,
            self.variables_text(),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join("\n")
    }

    fn variables_text(&self) -> Option<String> {
        let line = |UsedVariable { name, line, origin, value }: &UsedVariable| match (line, *origin)
        {
            (Some(line), _) => format!("\n      {name}={value} (from line {line})"),
            (_, "argument") => format!("\n      ${name}={value} (from the script's arguments)"),
            (_, origin) => format!("\n      {name}={value} (from the {origin})"),
        };
        let lines: String = self.variables.iter().map(line).collect();
        (!lines.is_empty()).then(|| format!("variables:{lines}"))
    }
}

impl StageView {
    fn new(stage: &Stage, queue: &str) -> Self {
        let batches = (1..).zip(stage.batches());
        let steps = batches.flat_map(|(group, batch)| {
            stage.steps[batch].iter().flat_map(move |step| step_views(step, group))
        });
        Self {
            queue: queue.into(),
            retries: stage.retries,
            when: stage.when,
            size: stage.size,
            begin: stage.begin,
            just_in_time: stage.is_just_in_time,
            cleanup: stage.cleans_up,
            scheduler_options: stage.scheduler_options().iter().map(printable).collect(),
            steps: steps.collect(),
        }
    }

    fn has_own_conditions(&self) -> bool {
        self.steps.iter().any(|step| step.when.is_some_and(|when| when != self.when))
    }

    fn text(&self, title: &str) -> String {
        let details = [
            Some(format!("{title} on queue {}", self.queue)),
            (self.retries > 0).then(|| format!("up to {} tries", self.retries + 1)),
            self.size.map(|size| size.to_string()),
            self.begin.map(|time| {
                format!("not before {}", time.with_timezone(&chrono::Local).format("%F %R"))
            }),
            self.just_in_time.then(|| "just in time".into()),
            (!self.scheduler_options.is_empty())
                .then(|| format!("with {}", self.scheduler_options.join(" "))),
        ];
        let mut lines = vec![details.into_iter().flatten().collect::<Vec<_>>().join(", ")];
        let mut group = 0;
        for same_line in self.steps.chunk_by(|a, b| a.line == b.line) {
            for step in same_line.iter().take(INDEXES_SHOWN) {
                let number = if std::mem::replace(&mut group, step.group) == step.group {
                    String::new()
                } else {
                    format!("{group}.")
                };
                lines.extend(step.text(&number));
            }
            if same_line.len() > INDEXES_SHOWN {
                lines.push(format!("      and so on, for {} indexes in all", same_line.len()));
            }
        }
        lines.extend(
            self.cleanup.then(|| {
                "      then remove what was staged in, and what has been staged out".into()
            }),
        );
        lines.join("\n")
    }
}

fn step_views(step: &Step, group: usize) -> Vec<StepView> {
    let view = |line, work| StepView { line, index: step.index, when: step.when, group, work };
    let command = |(line, text, protections): (usize, String, &[Protection])| {
        let (mut hints, mut unprotected) = (Vec::new(), Vec::new());
        for protection in protections {
            match protection {
                Protection::Hinted { source, destination } => {
                    hints.push(HintView {
                        source: Some(redact(&source.uri())),
                        destination: Some(printable(destination)),
                    });
                }
                Protection::Unprotected(reason) => unprotected.push(reason.clone()),
                _ => hints.push(HintView { source: None, destination: None }),
            }
        }
        view(line, WorkView::Command { text, hints, unprotected })
    };
    match &step.work {
        Work::Transfer(transfer) => {
            let (source, destination) =
                (transfer.source().to_string(), transfer.destination().to_string());
            let keys = transfer
                .keys()
                .into_iter()
                .chain(step.when.map(|when| format!("when={when}")))
                .collect();
            vec![view(step.line, WorkView::Transfer { source, destination, keys })]
        }
        Work::Commands(commands) => commands.lines().map(command).collect(),
    }
}

impl StepView {
    fn text(&self, number: &str) -> Vec<String> {
        let index = self.index.map(|index| format!(" [{index}]")).unwrap_or_default();
        let head = |what: String| {
            format!("  {number:>3} line {}{index}: {what}", self.line).trim_end().to_owned()
        };
        match &self.work {
            WorkView::Transfer { source, destination, keys } => {
                vec![head(format!("{source} -> {destination} {}", keys.join(" ")))]
            }
            WorkView::Command { text, hints, unprotected } => {
                let hints = hints.iter().map(|hint| {
                    match hint.source.as_ref().zip(hint.destination.as_ref()) {
                        Some((source, destination)) => {
                            format!("hint: {destination} comes from {source}")
                        }
                        None => "hint: taken from its arguments when it runs".into(),
                    }
                });
                let notes =
                    hints.chain(unprotected.iter().map(|reason| format!("unprotected: {reason}")));
                std::iter::once(head(format!("$ {text}")))
                    .chain(notes.map(|note| format!("        {note}")))
                    .collect()
            }
        }
    }
}

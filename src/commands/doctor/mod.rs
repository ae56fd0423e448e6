//! `restage doctor`

mod scheduler;
mod storage;

use std::path::PathBuf;
use std::process::ExitCode;

use restage_base::printable;
use serde::Serialize;

use crate::context::Context;
use crate::{Outcome, config, exit_code, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Folders that input is staged to [default: $SCRATCH, else the current one]
    #[arg(value_name = "FOLDER")]
    folders: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// Something works less well than it could.
    Warning,
    /// Runs will fail.
    Error,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    level: Level,
    text: String,
    mend: Option<String>,
}

fn ok(check: &'static str, text: impl ToString) -> Finding {
    Finding { check, level: Level::Ok, text: text.to_string(), mend: None }
}

fn warning(check: &'static str, text: impl ToString, mend: impl ToString) -> Finding {
    Finding { check, level: Level::Warning, text: text.to_string(), mend: Some(mend.to_string()) }
}

fn error(check: &'static str, text: impl ToString, mend: impl ToString) -> Finding {
    Finding { level: Level::Error, ..warning(check, text, mend) }
}

pub(crate) async fn main(mut arguments: Arguments) -> Outcome {
    let config = match config::Config::load() {
        Ok(config) => config,
        Err(failure) => {
            let failure = failure.to_string();
            let (text, mend) =
                failure.split_once("\nhelp: ").unwrap_or((&failure, "correct that file"));
            show(
                &[error("configuration", text.trim_start_matches("configuration "), mend)],
                arguments.json,
            )?;
            return Ok(ExitCode::from(2));
        }
    };
    let files: Vec<_> = config.files.iter().map(printable).collect();
    let mut findings = vec![ok(
        "configuration",
        if files.is_empty() { "none; the defaults apply".into() } else { files.join(", ") },
    )];
    findings.extend(config.spool.as_deref().map(storage::spool).into_iter().flatten());
    let uses_attributes = config.hints.attributes;
    match Context::load() {
        Err(failure) => findings.push(error(
            "state",
            failure,
            "have root remove that folder, or set RESTAGE_STATE",
        )),
        Ok(context) => {
            if arguments.folders.is_empty() {
                arguments.folders.push(
                    std::env::var_os("SCRATCH")
                        .map_or_else(std::env::current_dir, |path| Ok(path.into()))?,
                );
            }
            findings.extend(storage::state(context.user_runs.state_folder()));
            findings.extend(scheduler::examine(&context.user_runs).await);
            findings.extend(
                arguments
                    .folders
                    .iter()
                    .flat_map(|folder| storage::scratch(folder, uses_attributes)),
            );
            findings.push(storage::cache(context.engine.cache()));
            findings.push(scheduler::daemon(&context.user_runs));
        }
    }
    show(&findings, arguments.json)?;
    exit_code(findings.iter().all(|finding| finding.level != Level::Error))
}

fn show(findings: &[Finding], json: bool) -> Result<(), restage_base::Error> {
    if json {
        return terminal::print_json(&serde_json::json!({ "findings": findings }));
    }
    let mut rows = Vec::new();
    for Finding { check, level, text, mend } in findings {
        let level = match level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Error => "ERROR",
        };
        rows.push(vec![level.into(), check.to_string(), printable(text)]);
        rows.extend(
            mend.iter().map(|mend| vec![String::new(), String::new(), format!("mend: {mend}")]),
        );
    }
    terminal::print(terminal::table(&rows))
}

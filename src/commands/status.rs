//! `restage status`

use std::process::ExitCode;

use chrono::Local;
use restage_lfs_ext::counted;
use restage_planner::{JobId, JobStatus, Phase, RunStatus};
use restage_transfer::Size;

use crate::context::Context;
use crate::{Outcome, terminal};

/// Of the runs that are over, the table shows only the latest.
const ENDED_SHOWN: usize = 20;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Any job of a run. Without it, all runs under way and the latest that are over
    job: Option<String>,
    /// Print JSON. Without JOB, of all runs
    #[arg(long)]
    json: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let site = Context::load()?.site;
    if let Some(job) = &arguments.job {
        let status = site.status(&site.find(job)?).await?;
        if arguments.json {
            terminal::print_json(&status)
        } else {
            terminal::print(details(&status))
        }?;
        return Ok(ExitCode::SUCCESS);
    }
    let runs: Vec<_> = site.runs()?.filter_map(|run| run.map_err(terminal::warn).ok()).collect();
    let statuses = site.statuses(&runs).await?;
    match &statuses[..] {
        _ if arguments.json => terminal::print_json(&statuses)?,
        [] => terminal::note("restage: there are no runs"),
        _ => terminal::print(overview(&statuses))?,
    }
    Ok(ExitCode::SUCCESS)
}

fn label(status: &RunStatus) -> String {
    status.job.as_ref().map_or_else(|| status.run.clone(), JobId::to_string)
}

fn overview(newest_first: &[RunStatus]) -> String {
    let mut ended = 0;
    let shown = newest_first.iter().filter(|status| {
        ended += usize::from(status.state.is_over());
        !status.state.is_over() || ended <= ENDED_SHOWN
    });
    let row = |status: &RunStatus| {
        let bytes = |phase| status.data_job(phase).and_then(amount).unwrap_or("-".into());
        let submitted = status.submitted.with_timezone(&Local).format("%F %R").to_string();
        let trouble = status.recovery.last().filter(|event| {
            !status.state.is_over() && event.kind != restage_planner::EventKind::Released
        });
        let reason = status
            .reason
            .clone()
            .or(trouble.map(|event| restage_lfs_ext::printable(&event.text)))
            .unwrap_or_default();
        vec![
            label(status),
            status.name.clone(),
            status.state.to_string(),
            submitted,
            bytes(Phase::In),
            bytes(Phase::Out),
            reason,
        ]
    };
    let mut rows: Vec<_> = shown.map(row).collect();
    rows.push(
        ["JOB", "NAME", "STATE", "SUBMITTED", "IN", "OUT", "REASON"].map(String::from).into(),
    );
    rows.reverse();
    terminal::table(&rows)
}

fn details(status: &RunStatus) -> String {
    let row = |job: &JobStatus| {
        let exit =
            job.exit_code.filter(|code| *code != 0).map(|code| format!("exit status {code}"));
        let files = job.files.zip(job.files_total).map(|(done, total)| match done < total {
            true => format!("{done} of {}", counted(total, "file")),
            false => counted(done, "file"),
        });
        let cells = [
            Some(format!("  {}", job.phase)),
            Some(job.id.to_string()),
            Some(job.state.to_string()),
            files,
            amount(job),
            job.seconds.map(|seconds| format!("{seconds:.1} s")),
            job.bytes_per_second.map(|rate| format!("{}/s", Size(rate))),
            job.reason.clone().filter(|_| job.state.is_waiting()).or(exit),
        ];
        cells.map(Option::unwrap_or_default).into()
    };
    let attempt =
        if status.attempt > 1 { format!(", attempt {}", status.attempt) } else { String::new() };
    let submitted = status.submitted.with_timezone(&Local).format("%F %T");
    let head = format!(
        "{} ({}): {}\nsubmitted {submitted} to {}{attempt}",
        label(status),
        status.name,
        status.state,
        status.scheduler
    );
    let jobs = terminal::table(&status.jobs.iter().map(row).collect::<Vec<_>>());
    [head, jobs]
        .into_iter()
        .chain(status.recovery.iter().map(super::describe_event))
        .chain(status.reason.clone())
        .collect::<Vec<_>>()
        .join("\n")
}

fn amount(job: &JobStatus) -> Option<String> {
    let (done, total) = job.bytes.zip(job.bytes_total)?;
    Some(if done < total {
        format!("{} of {}", Size(done), Size(total))
    } else {
        Size(done).to_string()
    })
}

//! `restage report`

mod figures;

use std::path::PathBuf;
use std::time::Duration;

use chrono::{DateTime, Local, Utc};
use restage_base::{Size, counted, printable};
use restage_planner::{EventKind, RunState, RunStatus};
use restage_scheduler::JobState;

use self::figures::{Figures, Summary, is_waiting, summarise};
use super::status::{all_runs, label, trouble};
use crate::page::{Chart, Page};
use crate::{Outcome, exit_code, terminal};

const ROWS_SHOWN: usize = 100;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The HTML file to write, or - for standard output
    #[arg(default_value = "restage-report.html", conflicts_with = "json")]
    file: PathBuf,
    /// How far back to look
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = restage_base::time::parse_duration)]
    last: Duration,
    /// Print the figures as JSON instead
    #[arg(long)]
    json: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let (all_runs, now) = (all_runs(true).await?, Utc::now());
    let since = now - arguments.last.min(Duration::from_secs(10 * 365 * 86_400));
    let summary = summarise(&all_runs.runs, since, now);
    if arguments.json {
        terminal::print_json(&summary)?;
    } else {
        page(&summary, &all_runs.runs, &all_runs.errors).write(&arguments.file)?;
    }
    exit_code(all_runs.errors.is_empty())
}

fn local(time: DateTime<Utc>) -> String {
    time.with_timezone(&Local).format("%F %R").to_string()
}

fn hit_rate(figures: &Figures) -> String {
    format!("{:.0}%", 100.0 * figures.bytes_cached as f64 / figures.bytes_in.max(1) as f64)
}

fn hours(figures: &Figures) -> String {
    format!("{:.*}", if figures.node_hours < 10.0 { 2 } else { 0 }, figures.node_hours)
}

fn page(summary: &Summary, runs: &[(String, RunStatus)], errors: &[String]) -> Page {
    let (mut page, total) = (Page::new("Data staging"), &summary.total);
    page.paragraph(&format!(
        "{} of {}, from {} to {}.",
        counted(total.runs, "run"),
        counted(summary.users.len() as u64, "user"),
        local(summary.since),
        local(summary.until)
    ));
    page.figures(&[
        (
            summary.waiting.to_string(),
            if summary.waiting == 1 { "run waiting now" } else { "runs waiting now" },
        ),
        (total.failed.to_string(), if total.failed == 1 { "failed run" } else { "failed runs" }),
        (Size(total.bytes_in.saturating_add(total.bytes_out)).to_string(), "staged in and out"),
        (hit_rate(total), "of the input from the cache"),
        (total.repairs.to_string(), if total.repairs == 1 { "repair" } else { "repairs" }),
        (hours(total), "node-hours off the clock"),
    ]);
    page.charts(
        std::iter::once(waiting_chart(runs))
            .chain(charts(summary))
            .map(|chart| chart.stacked_bars()),
    );
    page.paragraph(
        "Node-hours are each data job's time, times the nodes of its compute job: what the job would have been \
         charged for moving the data itself.",
    );

    let row = |(user, status): &(String, RunStatus)| {
        let reason = trouble(status).or_else(|| scheduler_reason(status).map(String::from));
        let (name, state) = (printable(&status.name), status.state.to_string());
        let reason = reason.and_then(|text| text.lines().next().map(printable));
        vec![
            label(status),
            user.clone(),
            name,
            state,
            local(status.submitted),
            reason.unwrap_or_default(),
        ]
    };
    let head = ["Job", "User", "Name", "State", "Submitted", "Reason"];
    let failed = runs.iter().filter(|(_, status)| {
        status.state == RunState::Failed && status.submitted >= summary.since
    });
    section(&mut page, "Failed runs", &head, failed.map(row).collect());
    let waiting = runs.iter().rev().filter(|(_, status)| is_waiting(status));
    section(&mut page, "Waiting runs", &head, waiting.map(row).collect());

    let mut repairs = Vec::new();
    for (user, status) in runs {
        let events = status.recovery.iter().filter(|event| event.time >= summary.since);
        let events =
            events.filter(|event| matches!(event.kind, EventKind::Repaired | EventKind::Failed));
        repairs.extend(events.map(|event| {
            vec![local(event.time), label(status), user.clone(), printable(&event.text)]
        }));
    }
    repairs.sort_by(|a, b| b.cmp(a));
    section(&mut page, "Repairs", &["Time", "Job", "User", "What"], repairs);

    let mut users: Vec<_> = summary.users.iter().collect();
    users.sort_by_key(|(_, figures)| {
        std::cmp::Reverse(figures.bytes_in.saturating_add(figures.bytes_out))
    });
    let users = users.into_iter().map(|(user, figures)| {
        let [staged_in, staged_out] =
            [figures.bytes_in, figures.bytes_out].map(|bytes| Size(bytes).to_string());
        vec![
            user.clone(),
            figures.runs.to_string(),
            figures.failed.to_string(),
            staged_in,
            staged_out,
            hit_rate(figures),
            figures.repairs.to_string(),
            hours(figures),
        ]
    });
    section(
        &mut page,
        "Users",
        &["User", "Runs", "Failed", "In", "Out", "From the cache", "Repairs", "Node-hours"],
        users.collect(),
    );
    section(
        &mut page,
        "Left out",
        &["Reason"],
        errors.iter().map(|error| vec![printable(error.replace('\n', "; "))]).collect(),
    );
    page
}

fn section(page: &mut Page, title: &str, head: &[&str], mut rows: Vec<Vec<String>>) {
    if rows.is_empty() {
        return;
    }
    page.heading(title);
    if rows.len() > ROWS_SHOWN {
        page.paragraph(&format!("The first {ROWS_SHOWN} of {}.", rows.len()));
        rows.truncate(ROWS_SHOWN);
    }
    rows.insert(0, head.iter().map(ToString::to_string).collect());
    page.table(&rows);
}

/// Gives the scheduler's reason why the run's next job waits.
fn scheduler_reason(status: &RunStatus) -> Option<&str> {
    status.jobs.iter().find(|job| job.state.is_waiting())?.reason.as_deref()
}

fn cause_of_wait(status: &RunStatus) -> &'static str {
    let last = status.recovery.last();
    let awaits_repair =
        last.is_some_and(|event| matches!(event.kind, EventKind::Held | EventKind::Failed));
    let next = status.jobs.iter().find(|job| job.state.is_waiting());
    match (status.state, scheduler_reason(status)) {
        (RunState::Queued, _) if status.waits_until.is_some() => "a time",
        (RunState::Queued, _) if status.waits_for.is_some() => "scratch",
        (RunState::StagingIn, _) => "input",
        _ if awaits_repair => "repair",
        _ if next.is_some_and(|job| job.state == JobState::Held) => "a hold",
        (_, Some("BeginTime")) => "a time",
        (_, Some("Dependency" | "DependencyNeverSatisfied")) => "a job",
        (RunState::Queued, _) => "input",
        _ => "nodes",
    }
}

fn waiting_chart(runs: &[(String, RunStatus)]) -> Chart {
    let labels = ["scratch", "a time", "input", "repair", "a hold", "a job", "nodes"];
    let causes: Vec<_> = runs
        .iter()
        .filter(|(_, status)| is_waiting(status))
        .map(|(_, status)| cause_of_wait(status))
        .collect();
    let counts =
        labels.map(|label| causes.iter().filter(|cause| **cause == label).count() as f64).into();
    Chart {
        title: "What runs are waiting for".into(),
        unit: "runs".into(),
        labels: labels.map(String::from).into(),
        series: vec![("runs".into(), counts)],
    }
}

fn charts(summary: &Summary) -> [Chart; 5] {
    type Value = fn(&Figures) -> f64;
    let format = match summary.period_seconds {
        ..3600 => "%R",
        3600..86_400 => "%a %R",
        _ => "%b %-d",
    };
    let labels = summary
        .periods
        .iter()
        .map(|period| period.start.with_timezone(&Local).format(format).to_string());
    let chart = |title: &str, unit: &str, series: &[(&str, Value)]| {
        let values =
            |value: &Value| summary.periods.iter().map(|period| value(&period.figures)).collect();
        let series = series.iter().map(|(name, value)| (name.to_string(), values(value))).collect();
        Chart { title: title.into(), unit: unit.into(), labels: labels.clone().collect(), series }
    };
    let in_bytes = |mut chart: Chart| {
        let most = chart
            .series
            .iter()
            .flat_map(|(_, values)| values)
            .fold(0.0, |most: f64, value| most.max(*value));
        let power = ((most as u64).max(1).ilog2() / 10).min(5);
        chart
            .series
            .iter_mut()
            .flat_map(|(_, values)| values)
            .for_each(|value| *value /= 1024f64.powi(power as i32));
        Chart { unit: ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB"][power as usize].into(), ..chart }
    };
    [
        chart(
            "Runs submitted",
            "runs",
            &[("not failed", |f| (f.runs - f.failed) as f64), ("failed", |f| f.failed as f64)],
        ),
        in_bytes(chart(
            "Bytes staged",
            "",
            &[("in", |f| f.bytes_in as f64), ("out", |f| f.bytes_out as f64)],
        )),
        in_bytes(chart(
            "Cache hits",
            "",
            &[
                ("input from the cache", |f| f.bytes_cached as f64),
                ("other input", |f| (f.bytes_in - f.bytes_cached) as f64),
            ],
        )),
        in_bytes(chart(
            "Repairs",
            "",
            &[
                ("fetched", |f| f.repair_bytes_fetched as f64),
                ("saved over staging again", |f| f.repair_bytes_saved as f64),
            ],
        )),
        match summary.total.node_hours < 1.0 {
            true => chart(
                "Node time kept off the clock",
                "node-seconds",
                &[("time", |f| f.node_hours * 3600.0)],
            ),
            false => {
                chart("Node time kept off the clock", "node-hours", &[("time", |f| f.node_hours)])
            }
        },
    ]
}

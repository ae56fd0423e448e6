//! `restage status`

use std::io::IsTerminal;
use std::process::ExitCode;
use std::time::Duration;

use chrono::Local;
use restage_base::{Error, Size, counted, printable};
use restage_planner::{EventKind, JobStatus, Phase, RunState, RunStatus};
use restage_recovery::AllRuns;
use restage_scheduler::{JobId, JobState};
use unicode_width::UnicodeWidthStr;

use crate::context::Context;
use crate::{Outcome, exit_code, terminal};

/// Of the runs that are over, the table shows only the latest.
const ENDED_SHOWN: usize = 20;
/// A name is never cut to fewer letters.
const SHORTEST_NAME: usize = 8;
const WATCH_EVERY: Duration = Duration::from_secs(5);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Any job of a run. Without it, all runs under way and the latest that are over
    job: Option<String>,
    /// All runs; for root at a site with a spool, those of all users
    #[arg(long, conflicts_with = "job")]
    all: bool,
    /// Print JSON. Without JOB, of all runs
    #[arg(long)]
    json: bool,
    /// Show it again every 5 s, until the run or all runs are over. It exits with 1 unless JOB has succeeded
    #[arg(short, long, conflicts_with = "json")]
    watch: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    if arguments.watch {
        return watch(&arguments).await;
    }
    if let Some(job) = &arguments.job {
        let status = one_run(job).await?;
        if arguments.json {
            terminal::print_json(&status)
        } else {
            terminal::print(details(&status))
        }?;
        return Ok(ExitCode::SUCCESS);
    }
    let AllRuns { runs, .. } = all_runs(arguments.all).await?;
    match &runs[..] {
        _ if arguments.json => terminal::print_json(
            &runs.iter().map(|(user, status)| Owned { user, status }).collect::<Vec<_>>(),
        )?,
        [] => terminal::note("restage: there are no runs"),
        _ => terminal::print(overview(&runs, arguments.all))?,
    }
    Ok(ExitCode::SUCCESS)
}

async fn one_run(job: &str) -> Result<RunStatus, Error> {
    let user_runs = Context::load()?.user_runs;
    Ok(user_runs.submitter().follow(&[user_runs.find_here(job).await?]).await?.remove(0))
}

/// Gives what is to be shown, and whether all has gone well, if it is over.
async fn look(arguments: &Arguments) -> Result<(String, Option<bool>), Error> {
    if let Some(job) = &arguments.job {
        let status = one_run(job).await?;
        let is_success = matches!(status.state, RunState::Done | RunState::Ended);
        return Ok((details(&status), status.state.is_over().then_some(is_success)));
    }
    let AllRuns { runs, .. } = all_runs(arguments.all).await?;
    let text =
        if runs.is_empty() { "there are no runs".into() } else { overview(&runs, arguments.all) };
    Ok((text, runs.iter().all(|(_, status)| status.state.is_over()).then_some(true)))
}

/// A terminal is drawn anew, and anything else gets each change.
async fn watch(arguments: &Arguments) -> Outcome {
    let is_terminal = std::io::stdout().is_terminal();
    let mut shown: Option<String> = None;
    loop {
        let (text, ending) = match look(arguments).await {
            // The scheduler may be restarting.
            Err(Error::Failed(reason)) if shown.is_some() => (format!("error: {reason}"), None),
            looked => looked?,
        };
        if shown.as_ref() != Some(&text) {
            let before =
                if is_terminal { CLEAR_SCREEN } else { shown.as_ref().map_or("", |_| "\n") };
            terminal::print(format_args!("{before}{}", terminal::clip(&text)))?;
        }
        shown = Some(text);
        match ending {
            Some(is_success) => return exit_code(is_success),
            None => tokio::time::sleep(WATCH_EVERY).await,
        }
    }
}

#[derive(serde::Serialize)]
struct Owned<'a> {
    user: &'a str,
    #[serde(flatten)]
    status: &'a RunStatus,
}

/// Lists the user's runs or, with `all` and for root, those of the whole site. Warns of what cannot
/// be read.
pub(super) async fn all_runs(all: bool) -> Result<AllRuns, Error> {
    let context = Context::load()?;
    let is_site = all && context.oversees_site();
    let all_runs = context.daemon(is_site, |_| ())?.all_runs().await?;
    all_runs.errors.iter().for_each(|error| terminal::warn(terminal::printable_lines(error)));
    Ok(all_runs)
}

pub(super) fn label(status: &RunStatus) -> String {
    status.job.as_ref().map_or_else(|| printable(&status.run), JobId::to_string)
}

/// Tells why it has failed, or what restage keeps it waiting for.
pub(super) fn trouble(status: &RunStatus) -> Option<String> {
    let event = status
        .recovery
        .last()
        .filter(|event| !status.state.is_over() && event.kind != EventKind::Released);
    status.reason.clone().or_else(|| wait(status)).or(event.map(|event| event.text.clone()))
}

/// Gives the list's last column.
fn reason(status: &RunStatus) -> String {
    let trouble = trouble(status).and_then(|text| text.lines().next().map(printable));
    // Whatever has happened to its input, a run that is on hold does not start.
    let hold = hold(status).filter(|_| status.reason.is_none() && status.waits_for.is_none());
    let known = hold.into_iter().chain(trouble).reduce(|hold, more| format!("{hold}; {more}"));
    known.or_else(|| warnings(status).next()).unwrap_or_default()
}

/// Names a job that is on hold, with the scheduler's reason.
fn hold(status: &RunStatus) -> Option<String> {
    let job = status.jobs.iter().find(|job| job.state == JobState::Held)?;
    let reason = job.reason.as_ref().map(|reason| format!(": {}", printable(reason)));
    Some(format!("{} {} is on hold{}", job.phase, job.id, reason.unwrap_or_default()))
}

fn warnings(status: &RunStatus) -> impl Iterator<Item = String> {
    status.jobs.iter().flat_map(|job| &job.warnings).map(printable)
}

fn wait(status: &RunStatus) -> Option<String> {
    status.waits_for.as_ref().map(|what| format!("waits for {what}"))
}

fn overview(newest_first: &[(String, RunStatus)], all: bool) -> String {
    let mut ended = 0;
    let shown = newest_first.iter().filter(|(_, status)| {
        ended += usize::from(status.state.is_over());
        all || !status.state.is_over() || ended <= ENDED_SHOWN
    });
    let row = |(user, status): &(String, RunStatus)| {
        let bytes = |phase| status.data_job(phase).and_then(amount).unwrap_or("-".into());
        vec![
            label(status),
            user.clone(),
            printable(&status.name),
            status.state.to_string(),
            status.submitted.with_timezone(&Local).format("%F %R").to_string(),
            bytes(Phase::In),
            bytes(Phase::Out),
            reason(status),
        ]
    };
    let mut rows: Vec<_> = shown.map(row).collect();
    rows.push(
        ["JOB", "USER", "NAME", "STATE", "SUBMITTED", "IN", "OUT", "REASON"]
            .map(String::from)
            .into(),
    );
    rows.reverse();
    if !all {
        rows.iter_mut().for_each(|row| drop(row.remove(1)));
    }

    let columns = rows[0].len() - 1;
    shorten(&mut rows, 1 + usize::from(all), columns);
    fitted(rows, columns, 1)
}

/// Gives the width of a table of the first `columns`.
fn table_width(rows: &[Vec<String>], columns: usize) -> usize {
    let rows: Vec<_> = rows.iter().map(|row| row[..columns].to_vec()).collect();
    terminal::table(&rows).lines().map(|line| line.width()).max().unwrap_or(0)
}

/// Cuts the cells of `column` in the middle, as far as the first `columns` need it to fit the terminal.
fn shorten(rows: &mut [Vec<String>], column: usize, columns: usize) {
    let excess = table_width(rows, columns).saturating_sub(terminal::width());
    let widest = rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let most = widest.saturating_sub(excess).max(SHORTEST_NAME);
    for cell in rows.iter_mut().map(|row| &mut row[column]) {
        let letters: Vec<_> = cell.chars().collect();
        let cut = |kept: usize| -> String {
            let (start, end) = (&letters[..kept.div_ceil(2)], &letters[letters.len() - kept / 2..]);
            [start, &['…'], end].concat().into_iter().collect()
        };
        if cell.width() > most {
            *cell = (0..letters.len().min(most))
                .rev()
                .map(cut)
                .find(|short| short.width() <= most)
                .unwrap_or_default();
        }
    }
}

/// Makes a table. If that is too wide for the terminal, each row keeps its first `columns`, and the rest goes
/// on a line below. The first `headings` rows lose theirs.
fn fitted(mut rows: Vec<Vec<String>>, columns: usize, headings: usize) -> String {
    let (table, width) = (terminal::table(&rows), terminal::width());
    if table.lines().all(|line| line.width() <= width) {
        return table;
    }
    let rests: Vec<_> = rows.iter_mut().map(|row| row.split_off(columns)).collect();
    let (table, mut lines) = (terminal::table(&rows), Vec::new());
    for (at, (line, mut rest)) in table.lines().zip(rests).enumerate() {
        rest.retain(|cell| at >= headings && !cell.is_empty());
        lines.push(line.to_owned());
        lines.extend((!rest.is_empty()).then(|| format!("    {}", rest.join(", "))));
    }
    terminal::wrap(&lines.join("\n"), width)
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
            (job.bytes_cached > 0).then(|| format!("{} from the cache", Size(job.bytes_cached))),
            job.reason.clone().filter(|_| job.state.is_waiting()).or(exit),
            job.describe_failed_tasks().map(|tasks| format!("{tasks} failed")),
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
    let rows: Vec<Vec<_>> = status.jobs.iter().map(row).collect();
    let columns = (3..=7).rfind(|columns| table_width(&rows, *columns) <= terminal::width());
    let jobs = fitted(rows, columns.unwrap_or(3), 0);
    let lines = [head, jobs]
        .into_iter()
        .chain(warnings(status).map(|warning| format!("warning: {warning}")))
        .chain(status.recovery.iter().map(super::describe_event))
        .chain(status.reason.clone())
        .chain(wait(status));
    terminal::wrap(&lines.collect::<Vec<_>>().join("\n"), terminal::width())
}

fn amount(job: &JobStatus) -> Option<String> {
    let (done, total) = job.bytes.zip(job.bytes_total)?;
    Some(if done < total {
        format!("{} of {}", Size(done), Size(total))
    } else {
        Size(done).to_string()
    })
}

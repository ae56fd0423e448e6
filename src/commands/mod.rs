//! One module for each command of `restage`: its arguments, and what it prints.

pub(crate) mod agent;
pub(crate) mod bcast;
pub(crate) mod cache;
pub(crate) mod cancel;
pub(crate) mod check;
pub(crate) mod cli;
pub(crate) mod cp;
pub(crate) mod daemon;
pub(crate) mod data_job;
pub(crate) mod doctor;
pub(crate) mod gate;
pub(crate) mod generate;
pub(crate) mod layout;
pub(crate) mod logs;
pub(crate) mod ls;
mod man_examples;
pub(crate) mod plan;
pub(crate) mod probe;
pub(crate) mod recov;
pub(crate) mod report;
pub(crate) mod retry;
pub(crate) mod run;
pub(crate) mod simulate;
pub(crate) mod snakemake;
pub(crate) mod stage_out;
pub(crate) mod status;
pub(crate) mod worker;
pub(crate) mod workflow;
pub(crate) mod wrapper;

use restage_planner::{Chain, Run, RunState, RunStatus};
use restage_scheduler::JobId;

use self::cli::Command;
use crate::context::Context;
use crate::{Outcome, exit_code, terminal};

pub(crate) async fn dispatch(command: Command) -> Outcome {
    match command {
        Command::Run(arguments) => run::main(arguments).await,
        Command::Plan(arguments) => plan::main(arguments),
        Command::Status(arguments) => status::main(arguments).await,
        Command::Logs(arguments) => logs::main(arguments).await,
        Command::Cancel(arguments) => cancel::main(arguments).await,
        Command::Retry(arguments) => retry::main(arguments).await,
        Command::StageOut(arguments) => stage_out::main(arguments).await,
        Command::Cp(arguments) => cp::main(arguments).await,
        Command::Ls(arguments) => ls::main(arguments).await,
        Command::Check(arguments) => check::main(arguments).await,
        Command::Daemon(arguments) => daemon::main(arguments).await,
        Command::Gate(arguments) => gate::main(arguments).await,
        Command::Probe(arguments) => probe::main(arguments),
        Command::Layout(arguments) => layout::main(arguments),
        Command::Cache(arguments) => cache::main(arguments).await,
        Command::Report(arguments) => report::main(arguments).await,
        Command::Bcast(arguments) => bcast::main(arguments).await,
        Command::Agent(arguments) => agent::main(arguments).await,
        Command::Workflow(arguments) => workflow::main(*arguments).await,
        Command::Snakemake(arguments) => snakemake::main(arguments).await,
        Command::Simulate(arguments) => simulate::main(*arguments),
        Command::Doctor(arguments) => doctor::main(arguments).await,
        Command::Generate(arguments) => generate::main(arguments),
        Command::Worker(arguments) => worker::main(arguments).await,
        Command::DataJob(arguments) => data_job::main(arguments).await,
    }
}

fn bad_transfer(error: restage_transfer::SyntaxError) -> restage_base::Error {
    let help = error.mend.as_ref().map(|mend| format!("\nhelp: {mend}"));
    restage_base::Error::Usage(format!("{error}{}", help.unwrap_or_default()))
}

fn describe_event(event: &restage_planner::Event) -> String {
    format!(
        "{} {}",
        event.time.with_timezone(&chrono::Local).format("%F %T"),
        restage_base::printable(&event.text)
    )
}

pub(crate) fn describe_jobs(run: &Run) -> String {
    format!("restage: {}", named_jobs(run).join(", "))
}

/// Gives each of the run's jobs with its part in the chain.
fn named_jobs(run: &Run) -> Vec<String> {
    let jobs = run.jobs();
    let named = [
        ("stage-in", &jobs.stage_in),
        ("compute", &jobs.compute),
        ("stage-out", &jobs.stage_out),
        ("stage-out after a failure", &jobs.stage_out_on_failure),
    ];
    named.iter().filter_map(|(name, id)| Some(format!("{name} {}", id.as_ref()?))).collect()
}

pub(crate) fn explain_failure(status: &RunStatus) {
    let job = status.job.as_ref().map_or(&*status.run, JobId::as_str);
    terminal::note(format_args!(
        "error: {}",
        status.reason.as_deref().unwrap_or("the run was cancelled")
    ));
    terminal::note(format_args!("help: `restage retry {job}` runs what is left"));
}

/// Runs a chain of the built-in scheduler to its end.
async fn run_in_foreground(chain: Chain, context: &Context) -> Outcome {
    terminal::note(describe_jobs(chain.run()));
    let (status, _) = chain.finish(&context.user_runs).await?;
    if status.state != RunState::Done {
        explain_failure(&status);
    }
    exit_code(status.state == RunState::Done)
}

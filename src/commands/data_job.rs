//! `restage data-job`, which is all that a data job's script says.

use std::path::PathBuf;

use restage_base::Error;
use restage_lfs_ext::FileKind;
use restage_planner::{DataJob, Phase, Run};
use restage_recovery::{Checker, Options};
use restage_scheduler::restart_with;

use crate::context::Context;
use crate::terminal::{self, Bar};
use crate::{Outcome, exit_code, signals};

const AFTER_FAILURE: &str = "stage-out-on-failure";

/// Queued jobs hold this command line, so later versions must understand it.
#[derive(clap::Args)]
pub(crate) struct Arguments {
    run: PathBuf,
    #[arg(value_parser = ["stage-in", "stage-out", AFTER_FAILURE, "repair"])]
    phase: String,
    /// Show the log and the progress on standard error
    #[arg(long)]
    echo: bool,
    /// The process has the submitter's variables already
    #[arg(long)]
    loaded: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let stop = signals::stop();
    let run = Run::open_settled(&arguments.run).await?;
    let is_repair = arguments.phase == "repair";
    if !arguments.loaded {
        return Err(restart_as_submitter(&run, is_repair));
    }
    let context = Context::with_state(run.state_folder())?;
    if is_repair {
        let checker = Checker::new(&context.user_runs, &context.engine, Options::default());
        let watched = context.user_runs.queue().waiting_runs(None).await?.watched;
        let Some(watched) = watched.iter().find(|watched| watched.run.id() == run.id()) else {
            return exit_code(true);
        };
        let report = tokio::select! {
            report = checker.repair_run(&run, watched.facts.runs, &[]) => report,
            signal = stop => return Err(Error::Failed(format!("stopped by {signal}"))),
        };
        report.findings.iter().try_for_each(terminal::print)?;
        return exit_code(report.is_well());
    }
    let phase = if arguments.phase == Phase::In.name() { Phase::In } else { Phase::Out };
    let bar = Bar::new(arguments.echo);
    let echo = arguments.echo.then(|| bar.clone());
    let echo = move |line: &[u8]| echo.iter().for_each(|bar| bar.note(terminal::tamed(line)));
    let job = match &*arguments.phase {
        AFTER_FAILURE => DataJob::after_failure(&run, &context.engine, echo)?,
        _ => DataJob::new(&run, phase, &context.engine, echo)?,
    };
    exit_code(bar.during(context.engine.meter(), job.succeeds(&context.user_runs, stop)).await)
}

fn restart_as_submitter(run: &Run, is_repair: bool) -> Error {
    let error = match run.environment() {
        Err(error) if !is_repair => error,
        variables => {
            // A relative RESTAGE_CONFIG or PATH starts there.
            let folder = Some(run.submit_folder())
                .filter(|folder| FileKind::of(folder) == Some(FileKind::Folder));
            // They are kept no longer than a stage needs them.
            restart_with(variables.unwrap_or_else(|_| run.lasting_environment()), folder)
        }
    };
    Error::Failed(format!("cannot take up the submitter's environment: {error}"))
}

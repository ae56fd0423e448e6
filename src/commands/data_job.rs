//! `restage data-job`, which is all that a data job's script says.

use std::path::PathBuf;

use restage_base::Error;
use restage_lfs_ext::FileKind;
use restage_nodes::{Crew, JoinToken, host_name};
use restage_planner::{DataJob, Phase, Run};
use restage_recovery::{Checker, Options};
use restage_scheduler::{has_several_nodes, own_node, restart_with};

use crate::context::Context;
use crate::terminal::{self, Bar};
use crate::{Outcome, exit_code, signals};

const AFTER_FAILURE: &str = "stage-out-on-failure";
const WORKER: &str = "worker";

/// Queued jobs hold this command line, so later versions must understand it.
#[derive(clap::Args)]
pub(crate) struct Arguments {
    run: PathBuf,
    #[arg(value_parser = ["stage-in", "stage-out", AFTER_FAILURE, "repair", WORKER])]
    phase: String,
    /// For a worker, the file with its token, or - for standard input
    token: Option<PathBuf>,
    /// The name of a worker's node
    node: Option<String>,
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
    if !arguments.loaded {
        return Err(restart_as_submitter(&run, matches!(&*arguments.phase, "repair" | WORKER)));
    }
    let context = Context::with_state(run.state_folder())?;
    if arguments.phase == WORKER {
        run.adopt_umask();
        let token = JoinToken::read(&arguments.token.unwrap_or_else(|| "-".into()))?;
        let node = arguments.node.or_else(own_node).unwrap_or_else(host_name);
        return tokio::select! {
            worked = restage_nodes::work(&token, &node, &context.engine) => exit_code(worked.map(|()| true)?),
            _ = stop => exit_code(false),
        };
    }
    let mut crew = None;
    if has_several_nodes() && !arguments.echo {
        let words = ["data-job".as_ref(), run.folder().as_os_str(), WORKER.as_ref()];
        // One node can do all of the work.
        let started =
            Crew::start(&context.user_runs, &context.nodes, &context.engine, &words).await;
        crew = started
            .map_err(|error| terminal::warn(format_args!("the job uses one node: {error}")))
            .ok();
    }
    let outcome = work(&arguments, &run, &context, stop).await;
    if let Some(crew) = crew {
        crew.finish().await;
    }
    outcome
}

async fn work(
    arguments: &Arguments,
    run: &Run,
    context: &Context,
    stop: impl Future<Output = &'static str>,
) -> Outcome {
    if arguments.phase == "repair" {
        let checker = Checker::new(&context.user_runs, &context.engine, Options::default());
        let watched = context.user_runs.queue().waiting_runs(None).await?.watched;
        let Some(watched) = watched.iter().find(|watched| watched.run.id() == run.id()) else {
            return exit_code(true);
        };
        let report = tokio::select! {
            report = checker.repair_run(run, watched.facts.runs, &[]) => report,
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
        AFTER_FAILURE => DataJob::after_failure(run, &context.engine, echo)?,
        _ => DataJob::new(run, phase, &context.engine, echo)?,
    };
    exit_code(bar.during(context.engine.meter(), job.succeeds(&context.user_runs, stop)).await)
}

fn restart_as_submitter(run: &Run, may_be_late: bool) -> Error {
    let error = match run.environment() {
        Err(error) if !may_be_late => error,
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

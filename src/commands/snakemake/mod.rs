//! `restage snakemake`: the commands that Snakemake's `cluster-generic` executor calls.
//!
//! Every job becomes a run, also one without directives, so that one status command and one cancel
//! command serve all of a workflow's jobs.

mod jobscript;
mod profile;
mod properties;

use std::ffi::OsString;
use std::path::Path;

use restage_base::{Error, printable};
use restage_lfs_ext::{FileKind, read_file};
use restage_planner::{Phase, Plan, Request, Run, RunState, Script, UserRuns, Work};
use restage_scheduler::JobId;
use restage_transfer::Transfer;

use self::jobscript::JobScript;
use crate::context::Context;
use crate::{Outcome, exit_code, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Write a profile, with which `snakemake --profile FOLDER` submits through restage
    Profile(profile::Arguments),
    /// Submit a job with its rule's stagein and stageout parameters, and print its id
    Submit(Submit),
    /// Print running, success or failed, for a job together with its stage-in and stage-out
    Status {
        /// The id that `submit` has printed
        job: String,
    },
}

#[derive(clap::Args)]
#[command(override_usage = "restage snakemake submit [OPTIONS] [sbatch or qsub options] JOBSCRIPT")]
struct Submit {
    /// Submit without checking the sources, the logins and the space
    #[arg(long)]
    no_check: bool,
    /// Groups and rules that have nothing to stage, though Snakemake hides their parameters; '*' for all
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    unstaged: Vec<String>,
    /// Options for sbatch or qsub, and then the script that Snakemake has written
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    words: Vec<OsString>,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    match arguments.command {
        Command::Profile(arguments) => profile::write(&arguments)?,
        Command::Submit(arguments) => submit(arguments).await?,
        Command::Status { job } => terminal::print(status(&job).await?)?,
    }
    exit_code(true)
}

async fn submit(Submit { no_check, unstaged, words }: Submit) -> Result<(), Error> {
    let path = Path::new(words.last().expect("clap requires a word"));
    let job = JobScript::read(path)?;
    let directives = job.properties.directives(&unstaged).map_err(Error::Usage)?;
    job.properties.near_misses().for_each(terminal::warn);
    let context = Context::load()?;
    let dialect = context.user_runs.cluster_dialect()?;
    let line = dialect.split(&words);
    if line.has_no_script || line.operands != [path] {
        let name = dialect.submit_command();
        return Err(Error::Usage(format!("only options of {name} may come before the job script")));
    }
    let script = Script::read(job.properties.label(), job.with(&directives)?.as_bytes())?;
    if script.has_directives() && !job.has_status_command() {
        terminal::warn(
            "without `restage snakemake status`, Snakemake waits for ever after a failed stage-in, \
             and does not wait for a stage-out; `restage snakemake profile` sets it up",
        );
    }
    let request = Request::in_place_of(path, script, dialect, line)?;
    if let Some(output) =
        removed_output(&context.user_runs.plan(&request)?, &job.properties.outputs())
    {
        return Err(Error::Usage(format!(
            "{}: -cleanup would remove {} once it is staged out, and Snakemake would miss it\n\
             help: make the rule's output a file that stays, such as touch(\"done/NAME\")",
            job.properties.label(),
            printable(output)
        )));
    }
    job.forget_success()?;
    let submitted =
        context.user_runs.submitter().submit(&request, &context.submission(no_check)).await?;
    let chain = submitted
        .ok_or(Error::Usage("the options ask for a trial, so nothing was submitted".into()))?;
    let id = chain.run().label();
    if chain.is_foreground() {
        chain.finish(&context.user_runs).await?;
    }
    terminal::print(id)
}

/// Finds an output of the rule that lies in what the stage-out sends and then cleans up.
fn removed_output<'a>(plan: &Plan, outputs: &[&'a str]) -> Option<&'a str> {
    let stage = plan.stage(Phase::Out).filter(|stage| stage.cleans_up)?;
    let is_sent = |output: &&str| {
        let output = plan.folder().join(output);
        stage.steps.iter().any(|step| match &step.work {
            Work::Transfer(transfer) => sends(transfer, &output),
            Work::Commands(_) => false,
        })
    };
    outputs.iter().copied().find(is_sent)
}

/// Only what is certain counts, so a transfer that chooses among its files does not.
fn sends(transfer: &Transfer, file: &Path) -> bool {
    let chooses = |key: &String| key.starts_with("include=") || key.starts_with("exclude=");
    transfer.source().local_path().is_some_and(|source| file.starts_with(source))
        && !transfer.keys().iter().any(chooses)
}

/// An error here ends the whole workflow, so a scheduler that does not answer is none.
async fn status(job: &str) -> Result<&'static str, Error> {
    let user_runs = Context::load()?.user_runs;
    let run = find(&user_runs, job).await?;
    let status = match user_runs.submitter().follow(std::slice::from_ref(&run)).await {
        Ok(mut statuses) => statuses.remove(0),
        Err(error) => {
            terminal::warn(format_args!("cannot tell how job {job} stands: {error}"));
            return Ok("running");
        }
    };
    let reason = match status.state {
        RunState::Unknown => {
            return Err(Error::Failed(format!("job {job} is on another cluster than this host's")));
        }
        RunState::Done => return Ok("success"),
        RunState::Ended if has_left_success(&run) => return Ok("success"),
        RunState::Ended => "the job is gone, and has left no sign of success",
        state if state.is_over() => status.reason.as_deref().unwrap_or("it was cancelled"),
        _ => return Ok("running"),
    };
    terminal::note(format_args!("restage: job {job} ({}): {reason}", status.name));
    Ok("failed")
}

/// Snakemake asks every few seconds, so the index comes before a search through all runs.
async fn find(user_runs: &UserRuns, job: &str) -> Result<Run, Error> {
    let id = JobId::try_from(job.to_owned()).map_err(Error::Usage)?;
    match user_runs.run_of_compute_job(&id, None) {
        Some(run) => Ok(run),
        None => user_runs.find_here(job).await,
    }
}

/// The job's own word counts where the scheduler has forgotten how it ended.
fn has_left_success(run: &Run) -> bool {
    let script = read_file(&run.script_path()).unwrap_or_default();
    let marker = jobscript::marker_named_in(&String::from_utf8_lossy(&script));
    marker.is_some_and(|marker| FileKind::of(&marker).is_some())
}

//! `qsub-staged` and `sbatch-staged`.

use std::ffi::OsString;
use std::io::{IsTerminal, Write};
use std::os::unix::process::CommandExt;
use std::process::{ExitCode, Stdio};

use clap::{Arg, ArgAction, ValueHint};
use restage_base::{Error, IgnoreError};
use restage_lfs_ext::FileKind;
use restage_planner::{Invocation, RunState, Submission};
use restage_scheduler::{Dialect, is_called_by_wrapper, is_installed_as, real_command};

use crate::config;
use crate::context::Context;
use crate::{Outcome, commands, terminal};

const UNWATCHED: &str = "restage: no daemon or cron line watches this run, so lost input is not repaired; see \"restage doctor\"";

pub(crate) async fn main(dialect: Dialect) -> Outcome {
    let mut arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let name = dialect.submit_command();
    if is_called_by_wrapper() {
        return pass_through(name, &arguments, None);
    }
    let no_check = dialect.take_flag(&mut arguments, "--no-check");
    // Installed under the real command's name, it must answer as that. A program that reads both
    // streams as one, as Nextflow does, expects nothing else.
    let is_drop_in = is_installed_as(name);
    let is_silent = is_drop_in && !std::io::stderr().is_terminal();
    let own_answer = match arguments.first().and_then(|first| first.to_str()) {
        _ if is_drop_in => None,
        Some("--help") => Some(command(dialect).render_help().to_string()),
        Some("-h") if dialect == Dialect::Slurm => Some(command(dialect).render_help().to_string()),
        Some("--version") => Some(format!("{name}-staged {}", env!("CARGO_PKG_VERSION"))),
        _ => None,
    };
    if let Some(answer) = own_answer {
        return terminal::print(answer).map(|()| ExitCode::SUCCESS);
    }
    let warn = |warning: &str| {
        if !is_silent {
            terminal::warn(warning);
        }
    };
    let line = dialect.split(&arguments);
    let script = line.operands.first().filter(|script| *script != "-");
    let is_missing = |script: &OsString| {
        FileKind::of(&dialect.syntax().find_script(script.as_ref(), &line.options)).is_none()
    };
    if is_drop_in && script.is_some_and(is_missing) {
        return pass_through(name, &arguments, None);
    }
    let request = match Invocation::read(dialect, arguments)? {
        Invocation::Staged(request) => request,
        Invocation::PassThrough { arguments, input, warnings } => {
            warnings.iter().for_each(|warning| warn(warning));
            return pass_through(name, &arguments, input);
        }
    };
    let context = Context::load()?;
    let relay = |line: &str| {
        if !(is_silent && line.starts_with("restage: ")) {
            terminal::note(line);
        }
    };
    let submission = Submission { warn: &warn, relay: &relay, ..context.submission(no_check) };
    let Some(chain) = context.user_runs.submitter().submit(&request, &submission).await? else {
        return Ok(ExitCode::SUCCESS);
    };
    terminal::print_bytes(chain.output())?;
    if !chain.output().is_empty() {
        relay(&commands::describe_jobs(chain.run()));
        if context.user_runs.queue().is_unwatched(chain.run()) {
            relay(UNWATCHED);
        }
    }
    if !chain.is_foreground() {
        return Ok(ExitCode::SUCCESS);
    }
    let (status, code) = chain.finish(&context.user_runs).await?;
    let has_computed =
        status.compute_job().is_some_and(|job| job.state != restage_scheduler::JobState::Skipped);
    let is_success = matches!(status.state, RunState::Done | RunState::Ended);
    if !is_success && !is_silent {
        commands::explain_failure(&status);
    }
    Ok(ExitCode::from(
        code.filter(|code| *code != 0 && has_computed)
            .map_or(u8::from(!is_success), |code| code as u8),
    ))
}

/// Hands over to the real command `name`, whatever is wrong with the configuration.
fn pass_through(name: &str, arguments: &[OsString], input: Option<Vec<u8>>) -> Outcome {
    let mut command = real_command(name, &config::scheduler_settings())?;
    let failed = |error| Error::Failed(format!("cannot run the scheduler's command: {error}"));
    tracing::info!("there is nothing to stage, so {:?} takes over", command.get_program());
    command.args(arguments);
    let Some(input) = input else { return Err(failed(command.exec())) };
    let mut child = command.stdin(Stdio::piped()).spawn().map_err(failed)?;
    // If it refuses before reading, its own message says why.
    if let Some(mut stdin) = child.stdin.take() {
        stdin.write_all(&input).ignore_error();
    }
    Ok(ExitCode::from(child.wait()?.code().unwrap_or(1) as u8))
}

/// Describes the wrapper for the help, the man page and the completions. The real command judges
/// the arguments.
pub(crate) fn command(dialect: Dialect) -> clap::Command {
    let (name, is_slurm) = (dialect.submit_command(), dialect == Dialect::Slurm);
    let flag = |long: &'static str, help: &'static str| {
        Arg::new(long).long(long).help(help).action(ArgAction::SetTrue)
    };
    let script = Arg::new("SCRIPT")
        .value_hint(ValueHint::FilePath)
        .help("The job script. Without it, standard input");
    let arguments = Arg::new("ARGS").num_args(1..).help("The script's arguments");
    clap::Command::new(format!("{name}-staged"))
        .version(env!("CARGO_PKG_VERSION"))
        .about("Submit a job script with its #STAGEIN and #STAGEOUT directives as a chain of jobs")
        .override_usage(format!("{name}-staged [--no-check] [{name} options] [SCRIPT]{}", if is_slurm { " [ARGS]..." } else { "" }))
        .max_term_width(110)
        .disable_help_flag(true)
        .disable_version_flag(true)
        .arg(script)
        .args(is_slurm.then_some(arguments))
        .arg(flag("no-check", "Submit without checking the sources, the logins and the space"))
        .args([flag("help", "Print help"), flag("version", "Print version")])
        .after_help(format!(
            "It takes all of {name}'s options, and prints what {name} prints for the compute job. A script \
             without directives goes straight to {name}.\n\n\
             Directives:\n  \
             #STAGEIN  SOURCE -> DEST [sha256=HEX] [mirror=SOURCE] [exclude=GLOB] [cache=yes]...\n  \
             #STAGEIN  COMMAND\n  \
             #STAGEIN  -retry N -size SIZE -begin TIME|auto [{name} options]\n  \
             #STAGEOUT SOURCE -> DEST [when=ok|always|failed]\n  \
             #STAGEOUT -when ok|always|failed -cleanup\n\n\
             `restage plan SCRIPT` shows what would be done, and `restage status` how it goes."
        ))
}

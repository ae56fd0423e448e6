//! Runs a step's commands in bash, and follows its reports.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;

use bstr::ByteSlice;
use restage_base::{IgnoreError, printable};
use restage_lfs_ext::stored::{self, Durability};
use restage_lfs_ext::{HintStore, Hints};
use restage_scheduler::Environment;
use restage_transfer::internal::Safeguard;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::produced::Watch;
use crate::plan::scope::render;
use crate::plan::shell_steps::Commands;
use crate::plan::shell_steps::bindings::{Binding, Given};
use crate::plan::shell_steps::outline::Simple;
use crate::plan::shell_steps::paths::removal_components;
use crate::plan::shell_steps::tools::{self, Tool};
use crate::script::phase::Phase;
use crate::script::words::Word;

/// `__restage STATUS LINE [OUTPUT PROGRAM ARGUMENT...]` ends the script if the command before it
/// failed, as `set -e` alone does not after `a && b`. Else it reports, and waits for the answer.
/// Its trace would show the arguments, so it runs with standard error closed off.
const PRELUDE: &str = "set -e -o pipefail; exec {__restage_fd}<&0 </dev/null; \
    __restage() { [ \"$1\" = 0 ] || exit \"$1\"; shift; \
    printf '%s\\0' $# \"$PWD\" \"$@\" >&$__restage_fd; IFS= read -r _ <&$__restage_fd; } 2>/dev/null; \
    set --; ";

/// bash empties the file after `>` before it looks for the program. `__restage_find PROGRAM` fails
/// first if there is none. `__restage_into FILE PROGRAM` replaces FILE only if PROGRAM succeeds.
const REDIRECTION: &str = "__restage_find() { case $1 in */*) [ -f \"$1\" ] && [ -x \"$1\" ];; \
    *) type -- \"$1\" >/dev/null 2>&1;; esac || \
    { echo \"$1 is no program; the arrow of a transfer is ->\" >&2; return 127; }; }; \
    __restage_into() { local to=$1 draft status=0; shift; __restage_find \"$1\" || return; \
    if [ -f \"$to\" ] && [ -s \"$to\" ]; then draft=$(mktemp -- \"$to.XXXXXX\" 2>/dev/null || mktemp) || return; \
    \"$@\" > \"$draft\" && cat -- \"$draft\" > \"$to\" || status=$?; rm -f -- \"$draft\"; return $status; \
    else \"$@\" > \"$to\"; fi; }; ";

/// `scp FOLDER/ HOST:` fails without `-r`, yet is clear about what it wants.
const SCP_FOLDERS: &str = "scp() { local a; for a in \"${@:1:$#-1}\"; do case $a in */) \
    if [ -d \"$a\" ]; then set -- -r \"$@\"; break; fi;; esac; done; command scp \"$@\"; }; ";

pub(crate) struct Shell<'a> {
    pub phase: Phase,
    /// The job script's name, for bash's own messages.
    pub name: &'a str,
    pub folder: &'a Path,
    pub variables: Environment,
    /// Where the generated script is kept, as a command line is open to other users.
    pub script_file: &'a Path,
    pub output: File,
    pub hints: &'a HintStore,
    pub safeguard: &'a dyn Safeguard,
    pub warn: &'a (dyn Fn(&str) + Sync),
}

impl Commands {
    /// Gives the script for bash, with each line at its number in the job script. The values that
    /// it assigns are in the variables that come with it, and not in its text.
    fn script(&self, phase: Phase, variables: &Environment) -> (Vec<u8>, Environment) {
        let mut script = [PRELUDE, REDIRECTION].concat().into_bytes();
        if self.mentions("scp") {
            script.extend(SCP_FOLDERS.as_bytes());
        }
        let (outlines, mut values, mut number) = (self.outlines(), Environment::new(), 1);
        for (at, (line, outline)) in self.lines.iter().zip(&outlines).enumerate() {
            let (text, mut copied) = (line.text.as_bytes(), 0);
            // Blank lines would end up in a here-document.
            let gap = if outline.starts_afresh { line.number.saturating_sub(number) } else { 1 };
            script.resize(script.len() + gap, b'\n');
            number += gap;
            if outline.starts_afresh {
                // Nothing can be inserted in the lines that continue this one, so it assigns for them.
                let continued =
                    outlines[at + 1..].iter().take_while(|next| !next.starts_afresh).count();
                let given = self.lines[at..=at + continued].iter().map(|line| &line.given);
                let assignments: String =
                    given.map(|given| assignments(given, variables, &mut values)).collect();
                if !assignments.is_empty() || outline.commands.is_err() {
                    script
                        .extend(format!("__restage $? {}; {assignments}", line.number).as_bytes());
                }
            }
            for command in outline.commands.iter().flatten() {
                script.extend(&text[copied..command.start]);
                copied = instrument(command, text, line.number, phase, &mut script);
            }
            script.extend(&text[copied..]);
        }
        script.extend(b"\n__restage $? 0\n");
        (script, values)
    }

    /// Tells `arrived` of each file that got hints, and whether it was written now. A failure names the line.
    pub(crate) async fn run(
        &self,
        shell: Shell<'_>,
        arrived: &(dyn Fn(&Path, &Hints, bool) + Sync),
    ) -> Result<(), String> {
        let mut line = self.lines[0].number;
        let status = self.follow(shell, arrived, &mut line).await;
        let text = self
            .lines
            .iter()
            .find(|candidate| candidate.number == line)
            .map(|line| line.text.as_bytes());
        // Its arguments may hold a secret.
        let program =
            text.and_then(|text| text.fields().find(|word| !word.contains(&b'='))).unwrap_or(b"it");
        let program = printable(program.to_os_str_lossy());
        match status.map(|status| (status.code(), status.signal())) {
            Ok((Some(0), _)) => Ok(()),
            Ok((Some(127), _)) => {
                Err(format!("line {line}: {program} failed with status 127 (command not found)"))
            }
            Ok((Some(code), _)) => Err(format!("line {line}: {program} failed with status {code}")),
            Ok((None, signal)) => {
                Err(format!("line {line}: {program} was ended by signal {}", signal.unwrap_or(0)))
            }
            Err(error) => Err(format!("line {line}: {error}")),
        }
    }

    async fn follow(
        &self,
        shell: Shell<'_>,
        arrived: &(dyn Fn(&Path, &Hints, bool) + Sync),
        line: &mut usize,
    ) -> io::Result<ExitStatus> {
        let (script, values) = self.script(shell.phase, &shell.variables);
        stored::replace(shell.script_file, Durability::Cached, |out| out.write_all(&script))?;
        std::fs::create_dir_all(shell.folder)
            .map_err(|error| stored::with_path(shell.folder, error))?;
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let mut child = tokio::process::Command::new("bash")
            .args(["-c", "eval \"$(<\"$1\")\"", shell.name])
            .arg(shell.script_file)
            .current_dir(shell.folder)
            .env("PWD", shell.folder)
            .envs(&shell.variables)
            .envs(values)
            .stdin(OwnedFd::from(theirs))
            .stdout(shell.output.try_clone()?)
            .stderr(shell.output)
            .kill_on_drop(true)
            .spawn()
            .map_err(|error| stored::with_path(Path::new("bash"), error))?;
        let mut reports = BufReader::new(tokio::net::UnixStream::from_std(ours)?);
        let mut watch: Option<Watch> = None;
        loop {
            let report = tokio::select! {
                Some(report) = read_report(&mut reports) => report,
                status = child.wait() => return status,
            };
            let (store, finished) = (shell.hints.clone(), watch.take());
            *line = report
                .get(1)
                .and_then(|n| n.to_str()?.parse().ok())
                .filter(|n| *n > 0)
                .unwrap_or(*line);
            let next = tokio::task::spawn_blocking(move || {
                let produced = finished.map(|watch| watch.protect(&store)).transpose()?;
                io::Result::Ok((produced.unwrap_or_default(), watch_for(&report).transpose()?))
            });
            let produced;
            (produced, watch) = next.await??;
            produced.iter().for_each(|(path, hints, is_written)| arrived(path, hints, *is_written));
            if let Some(watch) = &mut watch {
                let warnings = watch.consult(shell.safeguard, shell.hints).await?;
                warnings.iter().for_each(|warning| (shell.warn)(warning));
            }
            // A shell that has ended reads no answer, and its status comes next.
            reports.get_mut().write_all(b"\n").await.ignore_error();
        }
    }
}

/// Gives the commands that set what a line is `given`. They take it from variables that are added
/// to `values`.
fn assignments(given: &Given, variables: &Environment, values: &mut Environment) -> String {
    let mut pass = |value: OsString| {
        let name = format!("__restage_{}", values.len());
        values.insert(name.clone().into(), value);
        format!("\"${name}\"")
    };
    let mut commands = String::new();
    for Binding { name, value, is_exported, .. } in &given.bindings {
        let value =
            render(value, |name| variables.get(name).cloned().or_else(|| std::env::var_os(name)));
        commands +=
            &format!("{}{name}={}; ", if *is_exported { "export " } else { "" }, pass(value));
    }
    if let Some(arguments) = &given.arguments {
        let words: Vec<_> = arguments.iter().map(|argument| pass(argument.0.clone())).collect();
        commands += &format!("set -- {}; ", words.join(" "));
    }
    commands
}

/// Adds what is to run before `command`, and tells from where on `text` is still to be added.
fn instrument(
    command: &Simple,
    text: &[u8],
    line: usize,
    phase: Phase,
    script: &mut Vec<u8>,
) -> usize {
    let written = |word: &Word| &text[word.span.clone()];
    let (status, joint) = if command.is_chained { ("0", " && ") } else { ("$?", "; ") };
    script.extend(format!("__restage {status} {line}").as_bytes());
    if phase == Phase::In && command.tool(text).is_some() && command.is_plain() {
        let output = command.output.as_ref().map_or(&b"''"[..], written);
        for word in std::iter::once(output).chain(command.words.iter().map(written)) {
            script.extend([b" ", word].concat());
        }
    }
    script.extend(joint.as_bytes());
    for name in removal_components(&command.words) {
        let check =
            format!(": \"${{{name}:?is empty, so the folder above would be removed}}\"{joint}");
        script.extend(check.as_bytes());
    }
    let (Some(program), Some(output)) = (command.words.first(), &command.output) else {
        return command.start;
    };
    if command.is_bare_redirection(text) {
        script.extend([b"__restage_into ", written(output), b" ", written(program)].concat());
        return command.end;
    }
    // An assignment before it may set PATH, and a keyword is no program.
    let is_keyword = matches!(written(program), b"!" | b"time");
    if command.is_plain()
        && command.assignments.is_empty()
        && command.obstacle.is_none()
        && !is_keyword
    {
        script.extend([b"__restage_find ", written(program), joint.as_bytes()].concat());
    }
    command.start
}

/// Gives the folder, the line, and perhaps the output file and a command.
async fn read_report(from: &mut BufReader<tokio::net::UnixStream>) -> Option<Vec<OsString>> {
    let mut field = async || {
        let mut field = Vec::new();
        from.read_until(0, &mut field).await.ok()?;
        field.pop().map(|_| OsString::from_vec(field))
    };
    let count: usize = field().await?.to_str()?.parse().ok()?;
    let mut report = Vec::new();
    for _ in 0..=count {
        report.push(field().await?);
    }
    Some(report)
}

fn watch_for(report: &[OsString]) -> Option<io::Result<Watch>> {
    let [folder, _, output, program, arguments @ ..] = report else { return None };
    let tool = Tool::named(Path::new(program).file_name()?.as_bytes())?;
    Some(Watch::begin(tools::read(tool, arguments, output, folder.as_ref()).ok()?))
}

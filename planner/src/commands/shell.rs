//! Runs a step's commands in bash, and follows its reports.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

use bstr::ByteSlice;
use restage_lfs_ext::stored::{self, Durability};
use restage_lfs_ext::{HintStore, Hints, printable};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::Commands;
use super::produced::Watch;
use super::tools::{self, Tool};
use crate::plan::Phase;
use crate::plan::variables::Environment;

/// `__restage STATUS LINE [OUTPUT PROGRAM ARGUMENT...]` ends the script if the command before it
/// failed, as `set -e` alone does not after `a && b`. Else it reports, and waits for the answer.
/// Its trace would show the arguments, so it runs with standard error closed off.
const PRELUDE: &str = "set -e -o pipefail; exec {__restage_fd}<&0 </dev/null; \
    __restage() { [ \"$1\" = 0 ] || exit \"$1\"; shift; \
    printf '%s\\0' $# \"$PWD\" \"$@\" >&$__restage_fd; IFS= read -r _ <&$__restage_fd; } 2>/dev/null; ";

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
}

impl Commands {
    /// With each line at its number in the job script.
    fn script(&self, phase: Phase) -> Vec<u8> {
        let mut script = Vec::from(PRELUDE);
        if self.mentions("scp") {
            script.extend(SCP_FOLDERS.as_bytes());
        }
        let mut number = 1;
        for (line, outline) in self.lines.iter().zip(self.outlines()) {
            let (text, mut copied) = (line.text.as_bytes(), 0);
            // Blank lines would end up in a here-document.
            let gap = if outline.starts_afresh { line.number.saturating_sub(number) } else { 1 };
            script.resize(script.len() + gap, b'\n');
            number += gap;
            match &outline.commands {
                Ok(commands) => {
                    for command in commands {
                        let (status, joint) =
                            if command.is_chained { ("0", " &&") } else { ("$?", ";") };
                        script.extend(&text[copied..command.start]);
                        script.extend(format!("__restage {status} {}", line.number).as_bytes());
                        if phase == Phase::In && command.tool(text).is_some() && command.is_plain()
                        {
                            let output = command
                                .output
                                .as_ref()
                                .map_or(&b"''"[..], |word| &text[word.span.clone()]);
                            let words = command.words.iter().map(|word| &text[word.span.clone()]);
                            std::iter::once(output)
                                .chain(words)
                                .for_each(|word| script.extend([b" ", word].concat()));
                        }
                        script.extend(format!("{joint} ").as_bytes());
                        copied = command.start;
                    }
                }
                Err(_) if outline.starts_afresh => {
                    script.extend(format!("__restage $? {}; ", line.number).as_bytes())
                }
                Err(_) => {}
            }
            script.extend(&text[copied..]);
        }
        script.extend(b"\n__restage $? 0\n");
        script
    }

    /// The line and the complaint, if bash cannot parse the commands.
    pub(crate) fn check_syntax(&self) -> Option<(usize, String)> {
        let text = bstr::join("\n", self.lines.iter().map(|line| line.text.as_bytes()));
        let mut bash = Command::new("bash");
        bash.args(["-O", "extglob", "-n"]).env("LC_ALL", "C").env_remove("BASH_ENV");
        let mut child =
            bash.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().ok()?;
        let mut input = child.stdin.take()?;
        let output = std::thread::scope(|scope| {
            scope.spawn(move || input.write_all(&text));
            child.wait_with_output()
        });
        let errors = output.ok()?.stderr;
        let (_, complaint) = ByteSlice::lines(&errors[..]).next()?.split_once_str("line ")?;
        let (number, complaint) = complaint.split_once_str(": ")?;
        let at = number.to_str().ok()?.parse::<usize>().ok()?.clamp(1, self.lines.len());
        Some((self.lines[at - 1].number, printable(complaint.to_os_str_lossy())))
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
        stored::replace(shell.script_file, Durability::Cached, |out| {
            out.write_all(&self.script(shell.phase))
        })?;
        std::fs::create_dir_all(shell.folder).map_err(|error| stored::at(shell.folder, error))?;
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let mut child = tokio::process::Command::new("bash")
            .args(["-c", "eval \"$(<\"$1\")\"", shell.name])
            .arg(shell.script_file)
            .current_dir(shell.folder)
            .env("PWD", shell.folder)
            .envs(&shell.variables)
            .stdin(OwnedFd::from(theirs))
            .stdout(shell.output.try_clone()?)
            .stderr(shell.output)
            .kill_on_drop(true)
            .spawn()
            .map_err(|error| stored::at(Path::new("bash"), error))?;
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
                (
                    finished.map(|watch| watch.protect(&store)).unwrap_or_default(),
                    watch_for(&report),
                )
            });
            let produced;
            (produced, watch) = next.await?;
            produced.iter().for_each(|(path, hints, is_written)| arrived(path, hints, *is_written));
            let _ = reports.get_mut().write_all(b"\n").await;
        }
    }
}

/// The folder, the line, and perhaps the output file and a command.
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

fn watch_for(report: &[OsString]) -> Option<Watch> {
    let [folder, _, output, program, arguments @ ..] = report else { return None };
    let tool = Tool::named(Path::new(program).file_name()?.as_bytes())?;
    Some(Watch::begin(tools::read(tool, arguments, output, folder.as_ref()).ok()?))
}

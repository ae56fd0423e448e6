//! Directives that are shell commands.
//!
//! Consecutive lines become one bash script. Before each simple command at its top level, the
//! script reports to the data job the line and, for a known tool, the folder and the arguments as
//! bash expands them. The data job looks at the destination before and after, so hints go only on
//! files that this very command produced.

mod outline;
mod produced;
mod shell;
mod tools;

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use restage_lfs_ext::{os_text, printable, redact};
use restage_transfer::Location;
use serde::{Deserialize, Serialize};

use self::outline::{Outline, Simple};
pub(crate) use self::shell::Shell;
use crate::plan::Phase;
use crate::plan::variables::{Environment, Variables};
use crate::script::Directive;
use crate::script::words::{self, Grammar, Word};

/// Commands that bring no input.
const HARMLESS: [&str; 22] = [
    "mkdir", "echo", "printf", "true", ":", "test", "[", "ls", "chmod", "chgrp", "set", "umask",
    "module", "date", "sleep", "rm", "rmdir", "hostname", "pwd", "unset", "source", ".",
];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commands {
    lines: Vec<Line>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Line {
    number: usize,
    #[serde(with = "os_text")]
    text: OsString,
    /// A forecast, for `restage plan`.
    #[serde(skip)]
    protection: Vec<Protection>,
}

/// Whether what a stage-in command brings can be repaired.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protection {
    Hinted {
        source: Location,
        destination: PathBuf,
    },
    /// It is a known tool, whose arguments are known only when it runs.
    Deferred,
    /// With the reason.
    Unprotected(String),
}

impl Commands {
    pub(crate) fn new(
        directives: &[&Directive],
        phase: Phase,
        variables: &Variables<'_>,
        folder: &Path,
    ) -> Self {
        let line = |directive: &&Directive| {
            // Only the blank after the keyword goes: a here-document may need its indentation.
            let text = directive.text.strip_prefix(b" ").or(directive.text.strip_prefix(b"\t"));
            let text = OsString::from_vec(text.unwrap_or(&directive.text).to_vec());
            Line { number: directive.line, text, protection: Vec::new() }
        };
        let mut commands = Self { lines: directives.iter().map(line).collect() };
        if phase == Phase::In {
            let outlines = commands.outlines();
            let mut forecast =
                Forecast { variables, assigned: Environment::new(), folder: Some(folder.into()) };
            for (line, outline) in commands.lines.iter_mut().zip(outlines) {
                line.protection = forecast.line(line.text.as_bytes(), &outline);
            }
        }
        commands
    }

    /// Each line's number, its text fit for a terminal, and what becomes of the input it brings.
    pub fn lines(&self) -> impl Iterator<Item = (usize, String, &[Protection])> {
        self.lines
            .iter()
            .map(|line| (line.number, redact(&printable(&line.text)), &line.protection[..]))
    }

    pub(crate) fn mentions(&self, word: &str) -> bool {
        self.lines.iter().any(|line| line.text.as_bytes().contains_str(word))
    }

    /// The line that starts with the name of a file that is data, not a program.
    pub(crate) fn line_that_runs_data(
        &self,
        variables: &Variables<'_>,
        folder: &Path,
    ) -> Option<usize> {
        let line = &self.lines[0];
        let words = words::split(line.text.as_bytes(), Grammar::Shell).ok()?;
        let program = variables.expand(words.first()?).ok()?;
        let status = restage_lfs_ext::Status::of_target(&folder.join(program.text())).ok()?;
        let is_data = status.kind == restage_lfs_ext::Kind::Folder || status.mode & 0o111 == 0;
        (is_data && words.len() == 2 && program.text().as_bytes().contains(&b'/'))
            .then_some(line.number)
    }

    fn outlines(&self) -> Vec<Outline> {
        outline::outline(self.lines.iter().map(|line| line.text.as_bytes()))
    }
}

/// Follows the lines as far as that is possible without running them.
struct Forecast<'a> {
    variables: &'a Variables<'a>,
    assigned: Environment,
    folder: Option<PathBuf>,
}

impl Forecast<'_> {
    fn line(&mut self, text: &[u8], outline: &Outline) -> Vec<Protection> {
        let mut found: Vec<_> = match &outline.commands {
            Ok(commands) => {
                commands.iter().flat_map(|command| self.command(text, command)).collect()
            }
            Err(reason) => vec![Protection::Unprotected((*reason).into())],
        };
        found.dedup();
        found
    }

    fn command(&mut self, text: &[u8], command: &Simple) -> Vec<Protection> {
        let unprotected = |reason: String| vec![Protection::Unprotected(reason)];
        if let Some(reason) = command.obstacle {
            return unprotected(reason.into());
        }
        let name = command.words.first().map_or(&b"export"[..], |word| &text[word.span.clone()]);
        match (name.to_str().unwrap_or_default(), command.tool(text)) {
            ("cd", _) => {
                let target = command.words.get(1).and_then(|word| self.expand(word));
                self.folder =
                    self.folder.take().zip(target).map(|(folder, target)| folder.join(target));
            }
            ("export", _) => {
                for word in command.assignments.iter().chain(command.words.iter().skip(1)) {
                    let assignment = self.expand(word).unwrap_or_default().into_vec();
                    let pair = assignment
                        .split_once_str("=")
                        .map(|pair| <[&[u8]; 2]>::from(pair).map(<[u8]>::to_vec));
                    self.assigned.extend(pair.map(|pair| pair.map(OsString::from_vec).into()));
                }
            }
            (name, None) if HARMLESS.contains(&name) && command.output.is_none() => {}
            (_, None) => {
                return unprotected(format!(
                    "{} is not a known tool",
                    printable(name.to_os_str_lossy())
                ));
            }
            (_, Some(_)) if !command.is_plain() => {
                return unprotected("an argument comes from a substitution".into());
            }
            (_, Some(tool)) => {
                let arguments: Option<Vec<_>> =
                    command.words[1..].iter().map(|word| self.expand(word)).collect();
                let output =
                    command.output.as_ref().map_or(Some(OsString::new()), |word| self.expand(word));
                let (Some(arguments), Some(output), Some(folder)) =
                    (arguments, output, &self.folder)
                else {
                    return vec![Protection::Deferred];
                };
                return match tools::read(tool, &arguments, &output, folder) {
                    Ok(fetches) => fetches.iter().map(tools::Fetch::forecast).collect(),
                    Err(reason) => unprotected(reason),
                };
            }
        }
        Vec::new()
    }

    fn expand(&self, word: &Word) -> Option<OsString> {
        let mut variables =
            Variables::new(self.variables.submitter(), self.variables.job.clone(), b"");
        variables.task =
            self.variables.task.clone().into_iter().chain(self.assigned.clone()).collect();
        variables.expand(word).ok().map(|operand| operand.text().into())
    }
}

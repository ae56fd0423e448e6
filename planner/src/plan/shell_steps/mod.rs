//! Directives that are shell commands.
//!
//! Consecutive lines become one bash script. Before each simple command at its top level, the
//! script reports to the data job the line and, for a known tool, the folder and the arguments as
//! bash expands them. The data job looks at the destination before and after, so hints go only on
//! files that this very command produced.

pub(crate) mod bindings;
mod mentions;
mod nested;
pub(crate) mod outline;
pub(crate) mod paths;
pub(crate) mod syntax;
pub(crate) mod tools;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use restage_base::{os_text, printable, redact};
use restage_scheduler::Environment;
use restage_transfer::Location;
use serde::{Deserialize, Serialize};

use self::bindings::{Binding, Given, Text};
use self::outline::{Outline, Simple};
use super::scope::{self, Scope};
use super::variables::Variables;
use crate::script::statements::{Language, statements};
use crate::script::words::{self, Grammar, Word};
use crate::script::{Diagnostic, Directive};

/// Commands that bring no input.
const HARMLESS: [&str; 22] = [
    "mkdir", "echo", "printf", "true", ":", "test", "[", "ls", "chmod", "chgrp", "set", "umask",
    "module", "date", "sleep", "rm", "rmdir", "hostname", "pwd", "unset", "source", ".",
];

/// Consecutive command lines, which run as one bash script.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commands {
    pub(crate) lines: Vec<Line>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Line {
    pub number: usize,
    #[serde(with = "os_text")]
    pub text: OsString,
    #[serde(flatten)]
    pub given: Given,
    /// A forecast, for `restage plan`.
    #[serde(skip)]
    protection: Vec<Protection>,
}

/// What reading a step's commands has shown. The spans are in the job script.
#[derive(Default)]
pub(crate) struct Findings {
    pub errors: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
    /// The submitter's variables without which the commands would mean something else.
    pub required: BTreeSet<String>,
}

/// Whether what a stage-in command brings can be repaired.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protection {
    /// What it brings gets hints.
    Hinted {
        /// It comes from here.
        source: Location,
        /// It is put here.
        destination: PathBuf,
    },
    /// It is a known tool, whose arguments are known only when it runs.
    Deferred,
    /// It cannot be repaired, for this reason.
    Unprotected(String),
}

impl Commands {
    pub(crate) fn new(
        directives: &[&Directive],
        variables: &mut Variables<'_>,
        folder: &Path,
    ) -> (Self, Findings) {
        // Only the blank after the keyword goes: a here-document may need its indentation.
        let indent =
            |directive: &Directive| usize::from(matches!(directive.text[..], [b' ' | b'\t', ..]));
        let texts: Vec<_> =
            directives.iter().map(|directive| &directive.text[indent(directive)..]).collect();
        let bytes = &bstr::join("\n", &texts);
        let mut lines: Vec<(Range<usize>, usize)> = Vec::new();
        for (text, directive) in texts.iter().zip(directives) {
            let start = lines.last().map_or(0, |(range, _)| range.end + 1);
            lines.push((start..start + text.len(), directive.start()));
        }
        let line_of = |at: usize| lines.partition_point(|(range, _)| range.start <= at) - 1;
        let statements = &statements(bytes, Language::Sh);
        let mut bound =
            bindings::bind(&Text { bytes, statements, lines: &lines }, variables, folder);
        let mut has_own_folder = false;
        for statement in statements {
            let Some(first) = statement.words.first() else { continue };
            variables.at = lines[line_of(first.span.start)].1;
            bound
                .errors
                .extend(paths::refuse_dashless_arrow(statement, bytes, variables, folder).err());
            paths::advise(statement, directives[0].phase, has_own_folder, variables, folder);
            has_own_folder |= matches!(first.plain(), Some(b"cd" | b"pushd"));
        }
        let locate = |found: Diagnostic| {
            let line = line_of(found.span.start);
            let (range, directive) = (&lines[line].0, directives[line]);
            let [start, end] = [found.span.start, found.span.end]
                .map(|at| at.min(range.end) - range.start + indent(directive));
            Diagnostic { span: directive.locate(&(start..end)), ..found }
        };
        let findings = Findings {
            errors: bound.errors.into_iter().map(locate).collect(),
            warnings: variables.warnings.take().into_iter().map(locate).collect(),
            required: bound.required,
        };
        let line = |((directive, text), given): ((&&Directive, &[u8]), Given)| Line {
            number: directive.line,
            text: OsString::from_vec(text.to_vec()),
            given,
            protection: Vec::new(),
        };
        (
            Self { lines: directives.iter().zip(texts).zip(bound.given).map(line).collect() },
            findings,
        )
    }

    /// Whether each task of an array needs the commands run for itself.
    pub(crate) fn uses_index(&self) -> bool {
        restage_scheduler::INDEX_NAMES.iter().any(|name| self.mentions(name))
    }

    /// Gives the commands as they run for the task that `variables` has selected, or for the job as
    /// a whole.
    pub(crate) fn for_task(&self, variables: &Variables<'_>) -> Self {
        let mut commands = self.clone();
        for line in commands.lines.iter_mut().filter(|_| variables.task.is_empty()) {
            line.given.bindings.retain(|binding| !variables.start.varies(&binding.value));
        }
        commands
    }

    /// Works out what `restage plan` says of the input that each line brings.
    pub(crate) fn forecast(&mut self, variables: &Variables<'_>, folder: &Path) {
        let outlines = self.outlines();
        let mut known = variables.start.job.clone();
        known.extend(variables.task.clone());
        let mut forecast =
            Forecast { submitter: variables.start.submitter, known, folder: Some(folder.into()) };
        for (line, outline) in self.lines.iter_mut().zip(outlines) {
            let value = |binding: &Binding| {
                (binding.name.clone().into(), variables.start.text(&binding.value, &variables.task))
            };
            forecast.known.extend(line.given.bindings.iter().map(value));
            line.protection = forecast.line(line.text.as_bytes(), &outline);
        }
    }

    /// Takes from `followed`, the same commands read with the script's assignments, the values of
    /// the variables that would otherwise be empty.
    pub(crate) fn fill_gaps(&mut self, followed: Self, submitter: &Environment) {
        for (line, mut followed) in self.lines.iter_mut().zip(followed.lines) {
            let is_gap =
                |binding: &Binding| !submitter.contains_key(std::ffi::OsStr::new(&binding.name));
            followed.given.bindings.retain(|binding| binding.is_mentioned && is_gap(binding));
            line.given = followed.given;
        }
    }

    /// Gives each line's number, its text fit for a terminal, and what becomes of the input that it
    /// brings.
    pub fn lines(&self) -> impl Iterator<Item = (usize, String, &[Protection])> {
        self.lines
            .iter()
            .map(|line| (line.number, redact(&printable(&line.text)), &line.protection[..]))
    }

    /// Whether `word` is in the commands, or in the name of a variable that their values come from.
    pub(crate) fn mentions(&self, word: &str) -> bool {
        self.lines.iter().any(|line| {
            let bindings = line.given.bindings.iter().filter(|binding| binding.is_mentioned);
            let mut sources = bindings.flat_map(|binding| scope::names(&binding.value));
            line.text.as_bytes().contains_str(word) || sources.any(|name| name.contains(word))
        })
    }

    /// Gives the line that starts with the name of a file that is data, not a program.
    pub(crate) fn line_that_runs_data(
        &self,
        variables: &Variables<'_>,
        folder: &Path,
    ) -> Option<usize> {
        let line = &self.lines[0];
        let words = words::split(line.text.as_bytes(), Grammar::Shell).ok()?;
        let program = variables.expand(words.first()?).ok()?;
        let status = restage_lfs_ext::FileStat::of_target(&folder.join(program.text())).ok()?;
        let is_data = status.kind == restage_lfs_ext::FileKind::Folder || status.mode & 0o111 == 0;
        (is_data && words.len() == 2 && program.text().as_bytes().contains(&b'/'))
            .then_some(line.number)
    }

    pub(crate) fn outlines(&self) -> Vec<Outline> {
        outline::outline(self.lines.iter().map(|line| line.text.as_bytes()))
    }
}

/// Follows the lines as far as that is possible without running them.
struct Forecast<'a> {
    submitter: &'a Environment,
    /// The job's variables, the script's, and those that the commands have assigned.
    known: Environment,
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
                    self.known.extend(pair.map(|pair| pair.map(OsString::from_vec).into()));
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
                let assigned = command
                    .assignments
                    .iter()
                    .filter_map(|word| text[word.span.clone()].split_str("=").next());
                let known = self
                    .known
                    .keys()
                    .filter(|name| self.submitter.get(*name) != self.known.get(*name));
                let mut names = assigned.chain(known.map(|name| name.as_bytes()));
                if let Some(reason) =
                    names.find_map(|name| tool.login_in_variable(name.to_str().ok()?))
                {
                    return unprotected(reason);
                }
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
        let start = scope::Start { submitter: self.submitter, job: &self.known, is_array: false };
        let no_script = Scope::default();
        let variables = Variables::new(start, &no_script);
        variables.expand(word).ok().map(|operand| operand.text().into())
    }
}

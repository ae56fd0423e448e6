//! The value that each variable has at each place in a script, found without running it.
//!
//! A value is kept as text and references to the variables that the script starts with. So it is
//! worked out once for all of an array's tasks, and a plan that holds it holds no secret of the
//! submitter's.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use restage_base::OsText;
use restage_scheduler::{Environment, INDEX_NAMES};
use serde::{Deserialize, Serialize};

use super::advice::NODE_LOCAL;
use super::request::Request;
use crate::script::effects::{ARGUMENTS, Change, Effect, FOLDER, effects};
use crate::script::read_shell_file;
use crate::script::statements::{Language, statements};
use crate::script::words::Part;

/// All values together may be this large. A script can double one on each line.
const BUDGET: usize = 16 << 20;
/// The job sees other values of these than the submitter does.
const PER_JOB: [&str; 6] = ["HOST", "HOSTNAME", "OLDPWD", "RANDOM", "SECONDS", "_"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Piece {
    Text(OsText),
    /// The value that the submitter, the job or an array's task gives it.
    Variable(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Submitter,
    Job,
    Argument,
    /// The script assigns it on this line.
    Script(usize),
}

#[derive(Clone, Debug)]
pub(crate) struct Value {
    pub pieces: Vec<Piece>,
    pub origin: Origin,
    /// Why the script may see another.
    pub doubt: Option<String>,
}

/// Why a variable has no value.
#[derive(Clone, Debug)]
pub(crate) enum Lack {
    /// Nobody is seen to set it.
    NeverSet,
    /// The script unsets it or lacks this argument, as this sentence says.
    Unset(String),
    /// The script sets it, but its value cannot be known, as this sentence says.
    Unknown(String),
}

struct Entry {
    at: usize,
    line: usize,
    value: Result<Value, Lack>,
}

/// The variables that a script starts with.
#[derive(Clone, Copy)]
pub(crate) struct Start<'a> {
    pub submitter: &'a Environment,
    pub job: &'a Environment,
    pub is_array: bool,
}

#[derive(Default)]
pub(crate) struct Scope {
    history: BTreeMap<String, Vec<Entry>>,
    /// Each of these variables is exported from its position on.
    exported: HashMap<String, usize>,
    /// A line on which each is set where no other line sees it.
    confined: HashMap<String, usize>,
    /// These are assigned from a variable that names a node's own disk.
    node_local: HashSet<String>,
    arguments: Vec<OsString>,
    /// From each of these positions on, so many arguments have been shifted away.
    shifts: Vec<(usize, Result<usize, String>)>,
    /// The positions of all changes.
    changes: Vec<usize>,
    /// The submitter's variables that the job inherits, unless it inherits all.
    passed: Option<Vec<OsString>>,
    spent: usize,
}

impl Start<'_> {
    fn value(&self, name: &str) -> Option<Value> {
        let key = OsStr::new(name);
        let origin = if self.job.contains_key(key) || (self.is_array && INDEX_NAMES.contains(&name))
        {
            Origin::Job
        } else {
            self.submitter.contains_key(key).then_some(Origin::Submitter)?
        };
        Some(Value { pieces: vec![Piece::Variable(name.into())], origin, doubt: None })
    }

    /// Gives the text of `pieces`, taking from `task` what differs between an array's tasks.
    pub(crate) fn text(&self, pieces: &[Piece], task: &Environment) -> OsString {
        let get = |name: &OsStr| task.get(name).or(self.job.get(name)).or(self.submitter.get(name));
        render(pieces, |name| get(name).cloned())
    }

    fn is_empty(&self, value: &Value) -> bool {
        !self.varies(&value.pieces) && self.text(&value.pieces, &Environment::new()).is_empty()
    }

    /// Whether each of an array's tasks has another value.
    pub(crate) fn varies(&self, pieces: &[Piece]) -> bool {
        self.is_array && names(pieces).any(|name| INDEX_NAMES.contains(&name))
    }
}

/// Gives the text of `pieces`, with `get` for their variables.
pub(crate) fn render(pieces: &[Piece], get: impl Fn(&OsStr) -> Option<OsString>) -> OsString {
    let text = |piece: &Piece| match piece {
        Piece::Text(text) => text.0.clone(),
        Piece::Variable(name) => get(name.as_ref()).unwrap_or_default(),
    };
    pieces.iter().map(text).collect()
}

/// Gives the variables that `pieces` refer to.
pub(crate) fn names(pieces: &[Piece]) -> impl Iterator<Item = &str> {
    pieces.iter().filter_map(|piece| match piece {
        Piece::Variable(name) => Some(&**name),
        Piece::Text(_) => None,
    })
}

fn literal(text: impl Into<OsString>) -> Piece {
    Piece::Text(OsText(text.into()))
}

impl Scope {
    pub(crate) fn of(request: &Request, start: Start<'_>) -> Self {
        let script = request.script();
        let mut scope = Self {
            arguments: request.arguments_in_job(),
            passed: request.job_options().passed.clone(),
            ..Self::default()
        };

        let folder = match request.job_options().starts_at_home {
            true => Err(Lack::Unknown("PBS starts the job in the home folder".into())),
            false => Ok(Value {
                pieces: vec![literal(request.working_folder())],
                origin: Origin::Job,
                doubt: None,
            }),
        };
        scope.history.insert(FOLDER.into(), vec![Entry { at: 0, line: 0, value: folder }]);
        let Some(language) = script.language() else { return scope };
        for effect in effects(&script.statements(), language) {
            let line = script.line_at(effect.at.saturating_sub(1));
            if let Change::Source(file) = &effect.change {
                for name in scope.overridden_by(file, effect.at, request, language, start) {
                    let change = Change::Unknown("in the file that it sources");
                    scope.apply(Effect { name, at: effect.at, change }, line, start);
                }
            }
            scope.apply(effect, line, start);
        }
        scope
    }

    /// Gives those of the script's variables that `file` sets again, if it can be read now.
    fn overridden_by(
        &self,
        file: &[Part],
        at: usize,
        request: &Request,
        language: Language,
        start: Start<'_>,
    ) -> Vec<String> {
        let Ok(name) = self.evaluate(file, at, start) else { return Vec::new() };
        let folder = self.folder(at, start).unwrap_or_else(|| request.working_folder());
        let code = read_shell_file(&folder.join(start.text(&name.pieces, &Environment::new())));
        let overrides = |Effect { name, change, .. }: &Effect| match change {
            Change::Export | Change::Confined | Change::Source(_) => false,
            // A default leaves the value as it is.
            Change::Assign(parts) => {
                !matches!(parts.last(), Some(Part::Variable { name: own, default: Some(_), .. }) if own == name)
            }
            _ => true,
        };
        let theirs = effects(&statements(&code.unwrap_or_default(), language), language);
        let names = theirs.into_iter().filter(overrides).map(|effect| effect.name);
        names.filter(|name| name != FOLDER && self.entry(name, at).is_some()).collect()
    }

    fn apply(&mut self, Effect { name, at, change }: Effect, line: usize, start: Start<'_>) {
        self.changes.push(at);
        let subject = match &*name {
            FOLDER => "changes its folder".into(),
            ARGUMENTS => "changes its arguments".into(),
            name => format!("sets {name}"),
        };
        let unknown = |how: &str| format!("the script {subject} on line {line} {how}");
        let value = match change {
            Change::Export => {
                self.exported.entry(name).or_insert(at);
                return;
            }
            Change::Source(_) => return,
            Change::Confined => {
                self.confined.entry(name).or_insert(line);
                return;
            }
            Change::Shift(count) => {
                let shifted = self.shifted(at).map(|earlier| earlier.saturating_add(count));
                return self.shifts.push((at, shifted));
            }
            Change::Unknown(how) if name == ARGUMENTS => {
                return self.shifts.push((at, Err(unknown(how))));
            }
            Change::Unknown(how) => Err(Lack::Unknown(unknown(how))),
            Change::Unset => Err(Lack::Unset(format!("the script unsets {name} on line {line}"))),
            Change::Assign(parts) => {
                if parts.iter().any(
                    |part| matches!(part, Part::Variable { name, .. } if self.is_node_local(name)),
                ) {
                    self.node_local.insert(name.clone());
                }
                let value = self
                    .evaluate(&parts, at, start)
                    .and_then(|value| self.settle(&name, value, at, start));
                value
                    .map(|value| Value { origin: Origin::Script(line), ..value })
                    .map_err(|how| Lack::Unknown(unknown(&how)))
            }
        };
        self.history.entry(name).or_default().push(Entry { at, line, value });
    }

    /// Gives what `name` holds after `value` is assigned to it.
    fn settle(
        &mut self,
        name: &str,
        mut value: Value,
        at: usize,
        start: Start<'_>,
    ) -> Result<Value, String> {
        if name == FOLDER
            && !start.text(&value.pieces, &Environment::new()).as_bytes().starts_with(b"/")
        {
            let earlier = self
                .above(FOLDER, at, start)
                .map_err(|_| "to one below a folder that is not known")?;
            value.pieces.splice(0..0, earlier.pieces.into_iter().chain([literal("/")]));
        }
        let is_itself = value.pieces == [Piece::Variable(name.into())];
        if value.doubt.is_some() && start.value(name).is_some() && !is_itself {
            return Err("from a variable whose value is not certain".into());
        }
        let size = |piece: &Piece| {
            size_of::<Piece>() + if let Piece::Text(text) = piece { text.0.len() } else { 0 }
        };
        self.spent += value.pieces.iter().map(size).sum::<usize>();
        Ok(value)
    }

    /// Gives the value of a word of the script that ends at `at`. An error says how it cannot be
    /// known.
    pub(crate) fn evaluate(
        &self,
        parts: &[Part],
        at: usize,
        start: Start<'_>,
    ) -> Result<Value, String> {
        let mut result = Value { pieces: Vec::new(), origin: Origin::Job, doubt: None };
        for part in parts {
            let value = match part {
                _ if self.spent + result.pieces.len() * size_of::<Piece>() > BUDGET => {
                    return Err("after more text than restage follows".into());
                }
                Part::Text { bytes, .. } => {
                    result
                        .pieces
                        .extend((!bytes.is_empty()).then(|| literal(OsStr::from_bytes(bytes))));
                    continue;
                }
                Part::Opaque { .. } => {
                    return Err(
                        "from a command, or an expansion that restage does not follow".into()
                    );
                }
                Part::Home { user, .. } if user.is_empty() => self
                    .operand("HOME", at, start)
                    .map_err(|_| "from a home folder that is not known")?,
                Part::Home { user, .. } => {
                    result.pieces.push(literal(
                        home_of(user).ok_or("from a home folder that is not known")?,
                    ));
                    continue;
                }
                Part::Variable { name, default, .. } => {
                    match (self.operand(name, at, start), default) {
                        (Ok(value), Some(default))
                            if default.replaces_empty && start.is_empty(&value) =>
                        {
                            self.evaluate(&default.parts, at, start)?
                        }
                        (Err(Lack::NeverSet | Lack::Unset(_)), Some(default)) => {
                            self.evaluate(&default.parts, at, start)?
                        }
                        (Ok(value), Some(_))
                            if value.origin == Origin::Submitter && !self.is_passed(name) =>
                        {
                            let doubt = format!(
                                "the job does not inherit {name}, and may take its default; the submitter's value is used"
                            );
                            Value { doubt: Some(doubt), ..value }
                        }
                        (Ok(value), _) => value,
                        (Err(Lack::Unknown(_)), _) => {
                            return Err(format!("from ${name}, whose value cannot be known"));
                        }
                        (Err(_), None) if is_argument(name) => {
                            return Err(format!("from ${name}, and it has no such argument"));
                        }
                        (Err(_), None) => return Err(format!("from ${name}, which is not set")),
                    }
                }
            };
            result.pieces.extend(value.pieces);
            result.doubt = result.doubt.or(value.doubt);
        }
        Ok(result)
    }

    /// Otherwise the job has `name` only if a login sets it.
    fn is_passed(&self, name: &str) -> bool {
        ["HOME", "LOGNAME", "USER"].contains(&name)
            || self.passed.as_ref().is_none_or(|passed| passed.iter().any(|passed| passed == name))
    }

    /// Gives what the script itself sees of `name`.
    fn operand(&self, name: &str, at: usize, start: Start<'_>) -> Result<Value, Lack> {
        let is_schedulers = restage_scheduler::is_set_by_scheduler(name);
        let is_own = self.entry(name, at).is_some();
        match self.above(if name == "PWD" { FOLDER } else { name }, at, start) {
            Err(lack) if name == "PWD" => stand_in(name, lack, start),
            Err(lack @ Lack::Unknown(_)) => stand_in(name, lack, start),
            Ok(Value { origin: Origin::Job, .. }) | Err(Lack::NeverSet)
                if INDEX_NAMES.contains(&name) =>
            {
                start.value(name).filter(|_| start.is_array).ok_or(Lack::NeverSet)
            }
            Ok(Value { origin: Origin::Submitter, .. }) | Err(Lack::NeverSet)
                if !is_own && (is_schedulers || PER_JOB.contains(&name)) =>
            {
                Err(Lack::Unknown(format!("{name} gets its value when the job runs")))
            }
            found => found,
        }
    }

    fn entry(&self, name: &str, at: usize) -> Option<&Entry> {
        let history = self.history.get(name)?;
        history[..history.partition_point(|entry| entry.at <= at)].last()
    }

    /// Gives what the last assignment before `at` has left, or else the value that the script
    /// starts with.
    fn above(&self, name: &str, at: usize, start: Start<'_>) -> Result<Value, Lack> {
        if let Ok(number @ 1..) = name.parse::<usize>() {
            let argument = self.arguments_at(at).map_err(Lack::Unknown)?.get(number - 1);
            let argument = argument
                .ok_or_else(|| Lack::Unset(format!("the script has no argument {number}")))?;
            return Ok(Value {
                pieces: vec![literal(argument)],
                origin: Origin::Argument,
                doubt: None,
            });
        }
        match self.entry(name, at) {
            Some(entry) => entry.value.clone(),
            None => start.value(name).ok_or(Lack::NeverSet),
        }
    }

    /// Gives what a directive at `at` sees of `name`.
    pub(crate) fn lookup(&self, name: &str, at: usize, start: Start<'_>) -> Result<Value, Lack> {
        let later = self.history.get(name).filter(|_| self.entry(name, at).is_none());
        match (self.above(name, at, start), later) {
            (Ok(value), _) if name == "PWD" => {
                let line = self.folder_change(at, start);
                let doubt = line.map(|line| format!("the script changes its folder on line {line}, and PWD stays the submitter's"));
                Ok(Value { doubt, ..value })
            }
            (Ok(value), Some(later)) => {
                let text = |value: &Value| start.text(&value.pieces, &Environment::new());
                let other = later.iter().find(|entry| !entry.value.as_ref().is_ok_and(|then| text(then) == text(&value)));
                let doubt = other.map(|Entry { line, .. }| {
                    format!("the script sets {name} only further down, on line {line}, so the submitter's value is used")
                });
                Ok(Value { doubt, ..value })
            }
            (Ok(value), None) => Ok(value),
            (Err(_), Some(later)) => match &later[..] {
                [only] => only.value.clone(),
                [first, second, ..] => Err(Lack::Unknown(format!(
                    "the script sets {name} only further down, and more than once: on lines {} and {}",
                    first.line, second.line
                ))),
                [] => Err(Lack::NeverSet),
            },
            (Err(Lack::NeverSet), None) => Err(self.confined.get(name).map_or(Lack::NeverSet, |line| {
                Lack::Unknown(format!("the script sets {name} on line {line} only for a function, a subshell or one command"))
            })),
            (Err(lack), None) => stand_in(name, lack, start),
        }
    }

    fn shifted(&self, at: usize) -> Result<usize, String> {
        let before = &self.shifts[..self.shifts.partition_point(|shift| shift.0 <= at)];
        before.last().map_or(Ok(0), |shift| shift.1.clone())
    }

    /// An error is a sentence on why they cannot be known.
    pub(crate) fn arguments_at(&self, at: usize) -> Result<&[OsString], String> {
        Ok(self.arguments.get(self.shifted(at)?..).unwrap_or_default())
    }

    /// Gives the variables that the script has given a certain value before `at`, and passes to
    /// programs.
    pub(crate) fn exported_at(
        &self,
        at: usize,
        start: Start<'_>,
    ) -> impl Iterator<Item = (&str, &Value)> {
        self.history.keys().filter_map(move |name| {
            let is_exported = self.exported.get(name).is_some_and(|from| *from <= at)
                || start.value(name).is_some();
            let value = self.entry(name, at)?.value.as_ref().ok()?;
            (is_exported && value.doubt.is_none()).then_some((&**name, value))
        })
    }

    /// Gives the variables that the script sets anywhere.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.history.keys().map(String::as_str).filter(|name| *name != FOLDER)
    }

    /// Whether `name` stands for a place on a compute node's own disk.
    pub(crate) fn is_node_local(&self, name: &str) -> bool {
        NODE_LOCAL.contains(&name) || self.node_local.contains(name)
    }

    pub(crate) fn has_change_between(&self, from: usize, to: usize) -> bool {
        self.changes.get(self.changes.partition_point(|at| *at <= from)).is_some_and(|at| *at <= to)
    }

    /// Gives the script's folder at `at`, if it is known.
    pub(crate) fn folder(&self, at: usize, start: Start<'_>) -> Option<PathBuf> {
        let pieces = self.above(FOLDER, at, start).ok()?.pieces;
        Some(PathBuf::from(start.text(&pieces, &Environment::new())).components().collect())
    }

    /// Gives the line of the last `cd` before `at`, unless it leads to where relative paths start
    /// anyway.
    pub(crate) fn folder_change(&self, at: usize, start: Start<'_>) -> Option<usize> {
        let line = self.entry(FOLDER, at).map(|entry| entry.line).filter(|line| *line > 0)?;
        let submit_folder = start.job.get(OsStr::new("PBS_O_WORKDIR")).map(PathBuf::from);
        let (folder, first) = (self.folder(at, start), self.folder(0, start).or(submit_folder));
        (folder.is_none() || folder != first).then_some(line)
    }
}

/// Gives the submitter's value, for a variable whose value in the script cannot be known.
fn stand_in(name: &str, lack: Lack, start: Start<'_>) -> Result<Value, Lack> {
    match (start.value(name), &lack) {
        (Some(value), Lack::Unknown(reason) | Lack::Unset(reason)) => Ok(Value {
            doubt: Some(format!("{reason}, so the submitter's value of {name} is used")),
            ..value
        }),
        _ => Err(lack),
    }
}

pub(crate) fn is_argument(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_digit())
}

pub(crate) fn home_of(user: &str) -> Option<PathBuf> {
    Some(nix::unistd::User::from_name(user).ok()??.dir)
}

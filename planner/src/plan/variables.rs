//! Expands variables and `~` in directives, and notes which values were used.

use std::cell::{Cell, RefCell};
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use restage_base::{closest, is_secret, printable, redact};
use restage_scheduler::{Environment, INDEX_NAMES};
use restage_transfer::Operand;
use serde::Serialize;

use super::advice::{self, NODE_LOCAL};
use super::scope::{self, Lack, Origin, Scope, Start, Value};
use crate::script::Diagnostic;
use crate::script::effects::with_csh_arguments;
use crate::script::words::{Part, Word};

/// How to make a value known that the script alone does not give.
pub(crate) const SET_IT_PLAINLY: &str =
    "assign it plainly above this line, or export it before you submit";

/// This is one value that directives use, as `restage plan` shows it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct UsedVariable {
    /// The variable has this name.
    pub name: String,
    /// The line of the script that assigns it.
    pub line: Option<usize>,
    /// `submitter`, `job`, `argument` or `script`.
    pub origin: &'static str,
    /// It is fit for a terminal, and has no secrets. An array's index stands as its variable.
    pub value: String,
}

pub(crate) struct Variables<'a> {
    pub start: Start<'a>,
    pub scope: &'a Scope,
    /// The variables of one array task hide the job's and the submitter's.
    pub task: Environment,
    /// The position in the script of the directive that is being expanded.
    pub at: usize,
    /// The submitter's variables that were used.
    pub used: RefCell<Environment>,
    pub used_index: Cell<bool>,
    pub used_job_id: RefCell<Option<Range<usize>>>,
    /// Their spans are in the directive. Only one task of an array adds to them.
    pub warnings: RefCell<Vec<Diagnostic>>,
    pub shown: RefCell<Vec<UsedVariable>>,
    pub is_repeat: bool,
}

impl<'a> Variables<'a> {
    pub(crate) fn new(start: Start<'a>, scope: &'a Scope) -> Self {
        Self {
            start,
            scope,
            task: Environment::new(),
            at: 0,
            used: RefCell::default(),
            used_index: Cell::default(),
            used_job_id: RefCell::default(),
            warnings: RefCell::default(),
            shown: RefCell::default(),
            is_repeat: false,
        }
    }

    /// A variable's value is never split at blanks.
    pub(crate) fn expand(&self, word: &Word) -> Result<Operand, Diagnostic> {
        let mut operand = Operand::default();
        self.append(&with_csh_arguments(&word.parts), &mut operand)?;
        Ok(operand)
    }

    fn append(&self, parts: &[Part], operand: &mut Operand) -> Result<(), Diagnostic> {
        let mut vanished = None;
        for part in parts {
            match part {
                Part::Text { bytes, quoted } => operand.push(bytes, *quoted),
                Part::Home { user, span } => operand.push(self.home(user, span)?.as_bytes(), true),
                Part::Variable { name, default, quoted, span } => {
                    match (self.get(name, span), default) {
                        (Ok((text, _)), Some(default))
                            if text.is_empty() && default.replaces_empty =>
                        {
                            self.append(&default.parts, operand)?
                        }
                        (Ok((text, _)), _) if text.is_empty() && operand.text().is_empty() => {
                            vanished = Some((name, span))
                        }
                        (Ok((text, is_literal)), _) => {
                            operand.push(text.as_bytes(), *quoted || is_literal)
                        }
                        (Err(Lack::Unknown(reason)), Some(default))
                            if !default.parts.is_empty() =>
                        {
                            self.warn(Diagnostic::new(
                                format!("{reason}, so the default is used"),
                                span.clone(),
                            ));
                            self.append(&default.parts, operand)?
                        }
                        (Err(Lack::NeverSet | Lack::Unset(_)), Some(default)) => {
                            self.append(&default.parts, operand)?
                        }
                        (Err(lack), _) => return Err(self.lacking(name, lack, span.clone())),
                    }
                }
                Part::Opaque { span } => {
                    let error = Diagnostic::new("only a shell can expand this", span.clone());
                    return Err(error
                        .help("put the value in a variable before you submit, or use a command"));
                }
            }
        }
        match vanished.filter(|_| matches!(operand.text().as_bytes(), [] | [b'/', ..])) {
            Some((name, span)) => {
                Err(Diagnostic::new(format!("the variable {name} is empty"), span.clone())
                    .help("give it a value before you submit"))
            }
            None => Ok(()),
        }
    }

    /// Gives the text, and whether it can hold no pattern.
    fn get(&self, name: &str, span: &Range<usize>) -> Result<(OsString, bool), Lack> {
        let value = self.scope.lookup(name, self.at, self.start)?;
        self.note(name, &value, span);
        for name in scope::names(&value.pieces) {
            let key = OsStr::new(name);
            if INDEX_NAMES.contains(&name) && self.start.is_array {
                self.used_index.set(true);
            } else if restage_scheduler::JOB_ID_NAMES.contains(&name) {
                self.used_job_id.replace(Some(span.clone()));
            } else if let Some(text) =
                self.start.submitter.get(key).filter(|_| !self.start.job.contains_key(key))
            {
                self.used.borrow_mut().insert(key.into(), text.clone());
            }
        }
        // The brackets in an array's id are no pattern.
        let is_literal = scope::names(&value.pieces)
            .any(|name| name.starts_with("PBS_") && name.ends_with("ID"));
        Ok((self.start.text(&value.pieces, &self.task), is_literal || name.starts_with("PBS_")))
    }

    /// Records a value for `restage plan`, and warns of what is doubtful about it.
    pub(crate) fn note(&self, name: &str, value: &Value, span: &Range<usize>) {
        if self.is_repeat {
            return;
        }
        if let Some(doubt) = &value.doubt {
            self.warn(Diagnostic::new(doubt, span.clone()));
        }
        if let Some(local) = scope::names(&value.pieces).find(|name| NODE_LOCAL.contains(name)) {
            self.warn(advice::node_local(&format!("${local}"), span.clone()));
        }
        let indexes = INDEX_NAMES.iter().filter(|_| self.start.is_array);
        let indexes = indexes.map(|name| (name.into(), format!("${name}").into())).collect();
        let text = printable(self.start.text(&value.pieces, &indexes));
        let mut sources = scope::names(&value.pieces).chain([name]);
        let is_hidden = !text.contains('/') && sources.any(|name| is_secret(name, &text));
        let (origin, line) = match value.origin {
            Origin::Submitter => ("submitter", None),
            Origin::Job => ("job", None),
            Origin::Argument => ("argument", None),
            Origin::Script(line) => ("script", Some(line)),
        };
        let value = if is_hidden || (is_secret(name, "") && !text.starts_with('/')) {
            "*".repeat(8)
        } else {
            redact(&text)
        };
        self.shown.borrow_mut().push(UsedVariable { name: name.into(), line, origin, value });
    }

    pub(crate) fn warn(&self, warning: Diagnostic) {
        if !self.is_repeat {
            self.warnings.borrow_mut().push(warning);
        }
    }

    fn home(&self, user: &str, span: &Range<usize>) -> Result<OsString, Diagnostic> {
        let home = match user {
            "" => self.get("HOME", span).ok().map(|(text, _)| text.into()).or(std::env::home_dir()),
            user => scope::home_of(user),
        };
        home.map(Into::into)
            .ok_or_else(|| Diagnostic::new(format!("~{user} has no home folder"), span.clone()))
    }

    /// Gives the error for a variable that has no value.
    pub(crate) fn lacking(&self, name: &str, lack: Lack, span: Range<usize>) -> Diagnostic {
        let known = self
            .start
            .submitter
            .keys()
            .chain(self.start.job.keys())
            .filter_map(|name| name.to_str());
        let unset = format!("no variable {name} is set");
        let (message, help) = match lack {
            Lack::Unset(reason) if scope::is_argument(name) => {
                (reason, "give it after the script's name".into())
            }
            Lack::Unknown(reason) if scope::is_argument(name) => {
                (reason, "assign it to a variable before that line".into())
            }
            Lack::Unknown(reason) if self.scope.is_node_local(name) => {
                (format!("{reason}; {}", advice::OTHER_NODE), advice::USE_BCAST.into())
            }
            Lack::Unknown(reason) | Lack::Unset(reason) => (reason, SET_IT_PLAINLY.into()),
            Lack::NeverSet if NODE_LOCAL.contains(&name) => {
                return advice::node_local(&format!("${name}"), span);
            }
            Lack::NeverSet if INDEX_NAMES.contains(&name) => {
                (unset, "this job is not an array".into())
            }
            Lack::NeverSet => match closest(name, known.chain(self.scope.names())) {
                Some(known) => (unset, format!("did you mean {known}?")),
                None => (unset, "export it before you submit".into()),
            },
        };
        Diagnostic::new(message, span).help(help)
    }
}

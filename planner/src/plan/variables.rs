//! The values of variables and of `~` in directives.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use restage_transfer::{Operand, closest};

use crate::scheduler::JobId;
use crate::script::Diagnostic;
use crate::script::words::{Part, Word};

pub(crate) type Environment = BTreeMap<OsString, OsString>;

pub(crate) const INDEX_NAMES: [&str; 3] = ["SLURM_ARRAY_TASK_ID", "PBS_ARRAY_INDEX", "PBS_ARRAYID"];

/// What one task of an array sees differently from the array as a whole.
pub(crate) fn task_variables(job: &JobId, index: u64) -> Vec<(OsString, OsString)> {
    let task = job.as_str().replace("[]", &format!("[{index}]"));
    let indexes = INDEX_NAMES.map(|name| (name.into(), index.to_string().into()));
    indexes.into_iter().chain([("PBS_JOBID".into(), task.into())]).collect()
}

pub(crate) struct Variables<'a> {
    submitter: &'a Environment,
    /// The job's own, which hide the submitter's.
    pub job: Environment,
    /// One array task's, which hide both.
    pub task: Environment,
    /// The script, in which a missing variable may be set too late.
    script: &'a [u8],
    pub used: RefCell<Environment>,
    pub used_index: Cell<bool>,
    pub used_job_id: RefCell<Option<Range<usize>>>,
}

impl<'a> Variables<'a> {
    pub(crate) fn new(submitter: &'a Environment, job: Environment, script: &'a [u8]) -> Self {
        let (task, used, used_index, used_job_id) = Default::default();
        Self { submitter, job, task, script, used, used_index, used_job_id }
    }

    pub(crate) fn submitter(&self) -> &'a Environment {
        self.submitter
    }

    fn get(&self, name: &str) -> Option<&OsStr> {
        let name = OsStr::new(name);
        self.task
            .get(name)
            .or(self.job.get(name))
            .or(self.submitter.get(name))
            .map(|value| &**value)
    }

    /// A variable's value is never split at blanks.
    pub(crate) fn expand(&self, word: &Word) -> Result<Operand, Diagnostic> {
        let mut operand = Operand::default();
        self.append(&word.parts, &mut operand)?;
        Ok(operand)
    }

    fn append(&self, parts: &[Part], operand: &mut Operand) -> Result<(), Diagnostic> {
        let mut vanished = None;
        for part in parts {
            match part {
                Part::Text { bytes, quoted } => operand.push(bytes, *quoted),
                Part::Home { user, span } => operand.push(self.home(user, span)?.as_bytes(), true),
                Part::Variable { name, default, quoted, span } => {
                    let value = self.note_use(name, span);
                    match (value.filter(|value| !value.is_empty()), default) {
                        // The brackets in an array's id are no pattern.
                        (Some(value), _) => {
                            operand.push(value.as_bytes(), *quoted || name.starts_with("PBS_"))
                        }
                        (None, Some(default)) => self.append(default, operand)?,
                        (None, None) if value.is_none() => return Err(self.unset(name, span)),
                        (None, None) if operand.text().is_empty() => vanished = Some((name, span)),
                        (None, None) => {}
                    }
                }
                Part::Opaque { span } => {
                    let error = Diagnostic::new("only a shell can expand this", span.clone());
                    return Err(error
                        .mend("put the value in a variable before you submit, or use a command"));
                }
            }
        }
        match vanished.filter(|_| matches!(operand.text().as_bytes(), [] | [b'/', ..])) {
            Some((name, span)) => {
                Err(Diagnostic::new(format!("the variable {name} is empty"), span.clone())
                    .mend("give it a value before you submit"))
            }
            None => Ok(()),
        }
    }

    fn note_use(&self, name: &str, span: &Range<usize>) -> Option<&OsStr> {
        let (key, value) = (OsStr::new(name), self.get(name));
        if INDEX_NAMES.contains(&name) && self.task.contains_key(key) {
            self.used_index.set(true);
        } else if ["SLURM_JOB_ID", "SLURM_JOBID", "PBS_JOBID"].contains(&name) {
            self.used_job_id.replace(Some(span.clone()));
        } else if let Some(value) = value.filter(|_| !self.job.contains_key(key)) {
            self.used.borrow_mut().insert(key.into(), value.into());
        }
        value
    }

    fn home(&self, user: &str, span: &Range<usize>) -> Result<OsString, Diagnostic> {
        let home = match user {
            "" => self
                .note_use("HOME", span)
                .map(OsString::from)
                .or(std::env::home_dir().map(Into::into)),
            user => nix::unistd::User::from_name(user).ok().flatten().map(|user| user.dir.into()),
        };
        home.ok_or_else(|| Diagnostic::new(format!("~{user} has no home folder"), span.clone()))
    }

    fn unset(&self, name: &str, span: &Range<usize>) -> Diagnostic {
        let is_set_in_script = self.script.lines().any(|line| {
            let line = line.trim_ascii_start();
            let line = ["export ", "setenv ", "set "]
                .iter()
                .find_map(|p| line.strip_prefix(p.as_bytes()))
                .unwrap_or(line);
            line.strip_prefix(name.as_bytes()).is_some_and(|rest| matches!(rest, [b'=' | b' ', ..]))
        });
        let known = self.submitter.keys().chain(self.job.keys()).chain(self.task.keys());
        let mend = if INDEX_NAMES.contains(&name) {
            "this job is not an array".into()
        } else if is_set_in_script {
            "the script sets it only when it runs: export it before you submit".into()
        } else if let Some(known) = closest(name, known.filter_map(|name| name.to_str())) {
            format!("did you mean {known}?")
        } else {
            "export it before you submit".into()
        };
        Diagnostic::new(format!("no variable {name} is set"), span.clone()).mend(mend)
    }
}

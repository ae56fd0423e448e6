//! Turns a request's directives into a plan.

use std::collections::HashSet;
use std::path::PathBuf;

use bstr::ByteSlice;
use chrono::{DateTime, Utc};
use restage_lfs_ext::OsText;
use restage_transfer::Transfer;

use super::mistakes::{self, is_arrow};
use super::variables::{Environment, INDEX_NAMES, Variables, task_variables};
use super::{Phase, Plan, Stage, Step, Work, options};
use crate::commands::Commands;
use crate::error::Result;
use crate::request::Request;
use crate::scheduler::JobId;
use crate::script::words::{self, Grammar, Word};
use crate::script::{Diagnostic, Directive, here_document_end};

struct Builder<'a> {
    request: &'a Request,
    job: &'a JobId,
    now: DateTime<Utc>,
    folder: PathBuf,
    variables: Variables<'a>,
    errors: Vec<Diagnostic>,
    warnings: Vec<Diagnostic>,
}

pub(crate) fn build(
    request: &Request,
    environment: &Environment,
    job: &JobId,
    now: DateTime<Utc>,
) -> Result<Plan> {
    let script = request.script();
    let directives = script.directives()?;
    let variables = Variables::new(environment, request.job_variables(job), script.text());
    let (folder, errors, warnings) = (request.working_folder(), Vec::new(), Vec::new());
    let mut builder = Builder { request, job, now, folder, variables, errors, warnings };
    let [stage_in, stage_out] = Phase::ALL.map(|phase| builder.stage(phase, directives));
    let Builder { folder, variables, mut errors, warnings, .. } = builder;
    if !errors.is_empty() {
        errors.sort_by_key(|error| error.span.start);
        return Err(script.reject(&errors));
    }
    let pairs = |map: Environment| {
        map.into_iter().map(|(name, value)| (OsText(name), OsText(value))).collect()
    };
    Ok(Plan {
        folder,
        stage_in,
        stage_out,
        job_variables: pairs(variables.job),
        used_variables: pairs(variables.used.into_inner()),
        warnings: script
            .warnings()
            .chain(warnings.iter().take(10).map(|w| w.render(script)))
            .collect(),
    })
}

impl Builder<'_> {
    fn stage(&mut self, phase: Phase, all: &[Directive]) -> Option<Stage> {
        let mut stage = Stage::default();
        let mut lines: Vec<&Directive> = Vec::new();
        let (mut first, mut document_end) = (None, None::<Vec<u8>>);
        for directive in all.iter().filter(|directive| directive.phase == phase) {
            first.get_or_insert(directive.line);
            // In a command's here-document, a line is whatever it is.
            let kind = match document_end.take() {
                Some(end) => {
                    document_end = Some(end).filter(|end| end != directive.text.trim_ascii());
                    Ok(Kind::Command)
                }
                None => classify(&directive.text).inspect(|kind| {
                    document_end = here_document_end(&directive.text)
                        .filter(|_| matches!(kind, Kind::Command));
                }),
            };
            let result = kind.and_then(|kind| match kind {
                Kind::Comment => Ok(()),
                Kind::Command => {
                    lines.push(directive);
                    Ok(())
                }
                Kind::Options(words) => self.options(&words, phase, &mut stage),
                Kind::Transfer(words) => {
                    self.commands(&std::mem::take(&mut lines), phase, &mut stage);
                    self.transfer(&words, directive, &mut stage)
                }
            });
            if let Err(error) = result {
                self.errors.push(Diagnostic { span: directive.locate(&error.span), ..error });
            }
        }
        self.commands(&lines, phase, &mut stage);
        let has_work = !stage.steps.is_empty() || stage.cleans_up;
        if let Some(line) = first.filter(|_| !has_work) {
            let message = format!("there is no {phase} job, as no directive gives it any work");
            self.warnings.push(Diagnostic::new(message, self.request.script().line_span(line)));
        }
        has_work.then_some(stage)
    }

    fn options(
        &mut self,
        words: &[Word],
        phase: Phase,
        stage: &mut Stage,
    ) -> Result<(), Diagnostic> {
        self.variables.task.clear();
        let expand =
            |word: &Word| Ok((self.variables.expand(word)?.text().into(), word.span.clone()));
        let words = words.iter().map(expand).collect::<Result<_, _>>()?;
        options::apply(
            words,
            stage,
            &options::Context { phase, dialect: self.request.dialect(), now: self.now },
        )
    }

    fn transfer(
        &mut self,
        words: &[Word],
        directive: &Directive,
        stage: &mut Stage,
    ) -> Result<(), Diagnostic> {
        let words: Vec<_> = words.iter().filter(|word| !is_arrow(word)).collect();
        let line = directive.line;
        // A trial with the first index tells whether there is one transfer or one for each.
        self.variables.used_index.set(false);
        self.variables.used_job_id.take();
        let indexes = self.request.indexes();
        self.select_task(indexes.as_ref().map_or(Some(0), |indexes| indexes.first().copied()));
        if self.parse_transfer(&words)?.asks_for_cache() && directive.phase == Phase::Out {
            let key = words
                .iter()
                .rfind(|word| directive.text[word.span.clone()].contains_str("cache="))
                .unwrap_or(&words[0]);
            return Err(Diagnostic::new("cache= is for #STAGEIN only", key.span.clone()));
        }
        if self.variables.used_index.get() {
            let mut destinations = HashSet::new();
            for &index in
                indexes.map_err(|message| Diagnostic::new(message, words[0].span.clone()))?
            {
                self.select_task(Some(index));
                let transfer = self.parse_transfer(&words)?;
                if !destinations.insert(transfer.destination().clone())
                    && destinations.len() == 1
                    && index_clash(&transfer)
                {
                    let error = Diagnostic::new(
                        "each index would overwrite the same file",
                        words[1].span.clone(),
                    );
                    return Err(
                        error.mend("use the index here too, or end it with / to make it a folder")
                    );
                }
                stage.steps.push(Step {
                    line,
                    index: Some(index),
                    work: Work::Transfer(transfer.into()),
                });
            }
        } else {
            self.select_task(None);
            stage.steps.push(Step {
                line,
                index: None,
                work: Work::Transfer(self.parse_transfer(&words)?.into()),
            });
        }
        if let Some(span) = self.variables.used_job_id.take().filter(|_| self.request.is_array()) {
            let written = &directive.text[span.clone()];
            if !(self.variables.used_index.get() && written.contains_str("PBS")) {
                let message =
                    "this is the id of the whole array, while each task sees an id of its own";
                let warning = Diagnostic::new(message, directive.locate(&span));
                self.warnings.push(
                    warning
                        .mend("use $SLURM_ARRAY_JOB_ID or $PBS_ARRAY_ID, here and in the script"),
                );
            }
        }
        Ok(())
    }

    fn select_task(&mut self, index: Option<u64>) {
        self.variables.task =
            index.into_iter().flat_map(|index| task_variables(self.job, index)).collect();
    }

    fn parse_transfer(&self, words: &[&Word]) -> Result<Transfer, Diagnostic> {
        let operands =
            words.iter().map(|word| self.variables.expand(word)).collect::<Result<Vec<_>, _>>()?;
        Transfer::parse(&operands[0], &operands[1], &operands[2..], &self.folder).map_err(|error| {
            Diagnostic {
                span: words[error.operand].span.clone(),
                message: error.message,
                mend: error.mend,
            }
        })
    }

    fn commands(&mut self, lines: &[&Directive], phase: Phase, stage: &mut Stage) {
        let Some(first) = lines.first() else { return };
        let names_index =
            |line: &&Directive| INDEX_NAMES.iter().any(|name| line.text.contains_str(name));
        let indexes = match self.request.indexes() {
            _ if !lines.iter().any(names_index) || !self.request.is_array() => vec![None],
            Ok(indexes) => indexes.iter().copied().map(Some).collect(),
            Err(message) => {
                return self
                    .errors
                    .push(Diagnostic::new(message, first.locate(&(1..first.text.len()))));
            }
        };
        for index in indexes {
            self.select_task(index);
            let commands = Commands::new(lines, phase, &self.variables, &self.folder);
            stage.steps.push(Step { line: first.line, index, work: Work::Commands(commands) });
        }
    }
}

/// Whether a destination that all indexes share is surely one file.
fn index_clash(transfer: &Transfer) -> bool {
    let has_extension =
        |name: std::ffi::OsString| std::path::Path::new(&name).extension().is_some();
    !transfer.destination().names_folder()
        && !transfer.source().names_folder()
        && transfer.destination().name().is_some_and(has_extension)
}

enum Kind {
    Comment,
    Options(Vec<Word>),
    Transfer(Vec<Word>),
    Command,
}

fn classify(text: &[u8]) -> Result<Kind, Diagnostic> {
    let is_option = matches!(text.trim_ascii_start(), [b'-', rest @ ..] if !rest.starts_with(b">"));
    let words = match words::split(text, Grammar::Transfer) {
        Ok(words) => words,
        Err(error) if is_option || text.contains_str(" -> ") => return Err(error),
        // A command's quotation may go on in the next line. The shell has the last word.
        Err(_) => return Ok(Kind::Command),
    };
    mistakes::typography(text, &words)?;
    match words.iter().position(is_arrow) {
        _ if words.is_empty() => Ok(Kind::Comment),
        Some(_) if is_option => Err(Diagnostic::new("options and a transfer cannot share a line", words[0].span.clone())
            .mend("give the options a directive of their own, or write ./ before a name that starts with a dash")),
        None if is_option => Ok(Kind::Options(words)),
        Some(arrow) => mistakes::misshapen_transfer(&words, arrow).map(|()| Kind::Transfer(words)),
        None => mistakes::broken_transfer(text, &words).map(|()| Kind::Command),
    }
}

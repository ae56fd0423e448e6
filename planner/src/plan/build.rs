//! Turns a request's directives into a plan.

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsStr;
use std::path::PathBuf;

use bstr::ByteSlice;
use chrono::{DateTime, Utc};
use restage_base::{OsText, Result};
use restage_scheduler::{Environment, JobId, When, task_variables};
use restage_transfer::{Location, Schemes, Transfer};

use super::advice::Relative;
use super::mistakes::{self, is_arrow};
use super::request::Request;
use super::scope::{Scope, Start};
use super::shell_steps::Commands;
use super::variables::Variables;
use super::{Plan, Stage, Step, Work, advice, fingerprint, options};
use crate::script::phase::Phase;
use crate::script::words::{self, Grammar, Word};
use crate::script::{Diagnostic, Directive, here_document_end};

/// An array's directives may make this many steps in all.
const MOST_STEPS: usize = 1_000_000;

struct Builder<'a> {
    /// Only so many of an array's indexes get steps.
    tasks: usize,
    request: &'a Request,
    job: &'a JobId,
    now: DateTime<Utc>,
    schemes: &'a Schemes,
    folder: PathBuf,
    variables: Variables<'a>,
    errors: Vec<Diagnostic>,
    warnings: Vec<Diagnostic>,
    /// What `-when` has said.
    when: Cell<Option<When>>,
    /// The submitter's variables that commands use.
    required: BTreeSet<String>,
}

pub(crate) fn build(
    request: &Request,
    environment: &Environment,
    job: &JobId,
    now: DateTime<Utc>,
    schemes: &Schemes,
) -> Result<Plan> {
    let (script, tasks) = (request.script(), request.indexes().map_or(1, <[u64]>::len));
    // A plan for one index shows at little cost how large the whole one would be.
    if tasks.saturating_mul(script.directives()?.len()) > MOST_STEPS {
        let sample = build_for(1, request, environment, job, now, schemes)?;
        let steps = sample.stages().flat_map(|(_, stage)| &stage.steps);
        if let Some(step) = steps.filter(|step| step.index.is_some()).nth(MOST_STEPS / tasks) {
            let message =
                format!("with {tasks} indexes, the directives make more than {MOST_STEPS} steps");
            let error = Diagnostic::new(message, script.line_span(step.line));
            return Err(
                script.reject(&[error.help("stage a folder or a list=yes once for all tasks")])
            );
        }
    }
    build_for(usize::MAX, request, environment, job, now, schemes)
}

/// Makes the plan for an array's first `tasks`.
fn build_for(
    tasks: usize,
    request: &Request,
    environment: &Environment,
    job: &JobId,
    now: DateTime<Utc>,
    schemes: &Schemes,
) -> Result<Plan> {
    let script = request.script();
    let directives = script.directives()?;
    let job_variables = request.job_variables(job);
    let start = Start { submitter: environment, job: &job_variables, is_array: request.is_array() };
    let scope = Scope::of(request, start);
    let mut builder = Builder {
        tasks,
        request,
        job,
        now,
        schemes,
        folder: request.working_folder(),
        variables: Variables::new(start, &scope),
        errors: Vec::new(),
        warnings: Vec::new(),
        when: Cell::new(None),
        required: BTreeSet::new(),
    };
    let [stage_in, stage_out] = Phase::ALL.map(|phase| builder.stage(phase, directives));
    let Builder { folder, variables, mut errors, mut warnings, required, .. } = builder;
    warnings.sort_by_key(|warning| warning.span.start);
    let mut said = HashSet::new();
    warnings.retain(|warning| said.insert(warning.message.clone()));
    let shown: BTreeSet<_> = variables.shown.take().into_iter().collect();
    let hashed =
        |name: String| Some((name.clone(), fingerprint(environment.get(OsStr::new(&name))?)));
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
        used_variables: pairs(variables.used.take()),
        job_variables: pairs(job_variables.clone()),
        command_variables: required.into_iter().filter_map(hashed).collect(),
        follows_script: true,
        variables: shown.into_iter().collect(),
        warnings: script
            .warnings()
            .chain(warnings.iter().take(10).map(|w| w.render(script)))
            .collect(),
    })
}

/// Gives the commands of a plan of version 1 those of the script's variables that would otherwise be
/// empty. Its transfers and all other values stay as they were submitted.
pub(crate) fn follow_script(
    plan: &mut Plan,
    phase: Phase,
    request: &Request,
    job: &JobId,
) -> Result<()> {
    let (script, job_variables) = (request.script(), request.job_variables(job));
    let start = Start {
        submitter: request.environment(),
        job: &job_variables,
        is_array: request.is_array(),
    };
    let (scope, directives) = (Scope::of(request, start), script.directives()?);
    let stage = if phase == Phase::In { &mut plan.stage_in } else { &mut plan.stage_out };
    for step in stage.iter_mut().flat_map(|stage| &mut stage.steps) {
        let Work::Commands(commands) = &mut step.work else { continue };
        let numbers: HashSet<_> = commands.lines().map(|(number, ..)| number).collect();
        let lines: Vec<_> = directives.iter().filter(|line| numbers.contains(&line.line)).collect();
        let (followed, findings) =
            Commands::new(&lines, &mut Variables::new(start, &scope), &plan.folder);
        if !findings.errors.is_empty() {
            return Err(script.reject(&findings.errors));
        } else if followed.uses_index() && request.is_array() && step.index.is_none() {
            let message = "these commands use a value that differs between the array's tasks";
            let error = Diagnostic::new(message, script.line_span(step.line));
            return Err(script.reject(&[error.help("submit the script again")]));
        }
        commands.fill_gaps(followed, request.environment());
    }
    Ok(())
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
                    // An earlier command may load a module, or define a function.
                    let search = self
                        .request
                        .environment()
                        .get(OsStr::new("PATH"))
                        .filter(|_| lines.is_empty());
                    if let Some(warning) =
                        search.and_then(|search| mistakes::unknown_program(&directive.text, search))
                    {
                        self.variables.warn(warning);
                    }
                    lines.push(directive);
                    Ok(())
                }
                Kind::Options(words) => {
                    self.variables.at = directive.start();
                    self.options(&words, phase, &mut stage)
                }
                Kind::Transfer(words) => {
                    self.commands(&std::mem::take(&mut lines), phase, &mut stage);
                    self.transfer(&words, directive, &mut stage)
                }
            });
            let located =
                |found: Diagnostic| Diagnostic { span: directive.locate(&found.span), ..found };
            self.warnings.extend(self.variables.warnings.take().into_iter().map(located));
            self.errors.extend(result.err().map(located));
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
        self.select_task(None);
        self.variables.is_repeat = false;
        self.variables.used_index.set(false);
        let expand =
            |word: &Word| Ok((self.variables.expand(word)?.text().into(), word.span.clone()));
        let expanded = words.iter().map(expand).collect::<Result<_, _>>()?;
        if self.variables.used_index.get() {
            let message = "an array has one data job, so its options cannot use the index";
            return Err(Diagnostic::new(
                message,
                words[0].span.start..words[words.len() - 1].span.end,
            ));
        }
        options::apply(
            expanded,
            stage,
            &options::Context {
                phase,
                dialect: self.request.dialect(),
                now: self.now,
                when: &self.when,
            },
        )
    }

    fn transfer(
        &mut self,
        words: &[Word],
        directive: &Directive,
        stage: &mut Stage,
    ) -> Result<(), Diagnostic> {
        let mut words: Vec<_> = words.iter().filter(|word| !is_arrow(word)).collect();
        let line = directive.line;
        (self.variables.at, self.variables.is_repeat) = (directive.start(), false);
        // A trial with the first index tells whether there is one transfer or one for each.
        self.variables.used_index.set(false);
        self.variables.used_job_id.take();
        let indexes = self.request.indexes();
        self.select_task(indexes.as_ref().map_or(Some(0), |indexes| indexes.first().copied()));
        let when = self.take_when(&mut words, directive.phase)?;
        let source =
            if directive.phase == Phase::Out { Relative::JobsFile } else { Relative::Other };
        for (word, relative) in words.iter().zip([source, Relative::Other]) {
            let text = self.variables.expand(word)?;
            advice::on_location(&self.variables, text.text(), relative, &self.folder, &word.span);
        }
        if let Some((key, phase)) = misplaced_key(&self.parse_transfer(&words)?, directive.phase) {
            let word = words
                .iter()
                .rfind(|word| directive.text[word.span.clone()].contains_str(key))
                .unwrap_or(&words[0]);
            return Err(Diagnostic::new(format!("{key} is for {phase} only"), word.span.clone()));
        }
        self.variables.is_repeat = true;
        if self.variables.used_index.get() {
            let mut destinations = HashMap::new();
            let indexes =
                indexes.map_err(|message| Diagnostic::new(message, words[0].span.clone()))?;
            for &index in indexes.iter().take(self.tasks) {
                self.select_task(Some(index));
                let transfer = self.parse_transfer(&words)?;
                let file = sure_file(&transfer)
                    .filter(|_| !transfer.is_optional() || !transfer.destination().names_folder());
                let earlier =
                    file.and_then(|file| destinations.insert(file, transfer.source().clone()));
                if earlier.is_some_and(|source| source != *transfer.source()) {
                    let error = Diagnostic::new(
                        "each index would overwrite the same file",
                        words[1].span.clone(),
                    );
                    return Err(error.help("use the index here too"));
                }
                stage.steps.push(Step {
                    line,
                    index: Some(index),
                    when,
                    work: Work::Transfer(transfer.into()),
                });
            }
        } else {
            self.select_task(None);
            stage.steps.push(Step {
                line,
                index: None,
                when,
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
                        .help("use $SLURM_ARRAY_JOB_ID or $PBS_ARRAY_ID, here and in the script"),
                );
            }
        }
        Ok(())
    }

    /// Removes the key `when=` from a transfer's words. The engine knows nothing of it.
    fn take_when(&self, words: &mut Vec<&Word>, phase: Phase) -> Result<Option<When>, Diagnostic> {
        let mut when = None;
        for word in words.split_off(2) {
            let key = self.variables.expand(word)?;
            let Some(value) = key
                .text()
                .as_encoded_bytes()
                .strip_prefix(b"when=")
                .filter(|_| phase == Phase::Out)
            else {
                words.push(word);
                continue;
            };
            let refusal = |message| Diagnostic::new(message, word.span.clone());
            let named = When::named(&value.to_str_lossy())
                .ok_or_else(|| refusal("when= takes ok, always or failed"))?;
            if when.replace(named).is_some_and(|earlier| earlier != named) {
                return Err(refusal("when= is given twice"));
            }
        }
        Ok(when)
    }

    fn select_task(&mut self, index: Option<u64>) {
        self.variables.task =
            index.into_iter().flat_map(|index| task_variables(self.job, index)).collect();
    }

    fn parse_transfer(&self, words: &[&Word]) -> Result<Transfer, Diagnostic> {
        let operands =
            words.iter().map(|word| self.variables.expand(word)).collect::<Result<Vec<_>, _>>()?;
        Transfer::parse_with(&operands[0], &operands[1], &operands[2..], &self.folder, self.schemes)
            .map_err(|error| Diagnostic {
                span: words[error.operand].span.clone(),
                message: error.message,
                help: error.mend,
            })
    }

    fn commands(&mut self, lines: &[&Directive], phase: Phase, stage: &mut Stage) {
        let Some(first) = lines.first() else { return };
        self.select_task(None);
        self.variables.is_repeat = false;
        let (commands, findings) = Commands::new(lines, &mut self.variables, &self.folder);
        self.errors.extend(findings.errors);
        self.warnings.extend(findings.warnings);
        self.required.extend(findings.required);
        let indexes = match self.request.indexes() {
            _ if !commands.uses_index() || !self.request.is_array() => vec![None],
            Ok(indexes) => indexes.iter().take(self.tasks).copied().map(Some).collect(),
            Err(message) => {
                return self
                    .errors
                    .push(Diagnostic::new(message, first.locate(&(1..first.text.len()))));
            }
        };
        for index in indexes {
            self.select_task(index);
            let mut commands = commands.for_task(&self.variables);
            if phase == Phase::In {
                commands.forecast(&self.variables, &self.folder);
            }
            stage.steps.push(Step {
                line: first.line,
                index,
                when: None,
                work: Work::Commands(commands),
            });
        }
    }
}

/// Gives a key of `transfer` that has no place in `phase`, and the directive that it is for.
pub(crate) fn misplaced_key(
    transfer: &Transfer,
    phase: Phase,
) -> Option<(&'static str, &'static str)> {
    match phase {
        Phase::In => transfer.packs().then_some(("pack=", "#STAGEOUT")),
        Phase::Out if transfer.unpacks() => Some(("unpack=", "#STAGEIN")),
        Phase::Out => transfer.asks_for_cache().then_some(("cache=", "#STAGEIN")),
    }
}

/// Gives the file that `transfer` writes, if its names show that it writes just one.
fn sure_file(transfer: &Transfer) -> Option<Location> {
    let (source, destination) = (transfer.source(), transfer.destination());
    let has_extension =
        |at: &Location| at.name().filter(|name| std::path::Path::new(name).extension().is_some());
    if transfer.packs() {
        return Some(destination.clone());
    } else if source.names_folder()
        || transfer.fills_folder()
        || transfer.reads().next().as_ref() != Some(source)
    {
        return None;
    }
    match destination.names_folder() {
        true => has_extension(source).map(|name| destination.join(name.as_ref())),
        false => has_extension(destination).map(|_| destination.clone()),
    }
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
            .help("give the options a directive of their own, or write ./ before a name that starts with a dash")),
        None if is_option => Ok(Kind::Options(words)),
        Some(arrow) => mistakes::misshapen_transfer(&words, arrow).map(|()| Kind::Transfer(words)),
        None => mistakes::broken_transfer(text, &words).map(|()| Kind::Command),
    }
}

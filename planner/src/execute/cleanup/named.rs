//! The paths that another run's script and commands name. It may need them without a transfer.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use restage_base::Result;
use restage_lfs_ext::internal::real_prefix;
use restage_scheduler::{Environment, INDEX_NAMES, JobId};

use crate::plan::request::Request;
use crate::plan::scope::{Scope, Start};
use crate::queue::live::LiveRun;
use crate::script::phase::Phase;
use crate::script::statements::{Language, Statement, statements};
use crate::script::words::{Part, Word};

/// The paths that a script names are kept as real paths.
#[derive(Default)]
pub(super) struct NamedPaths {
    /// Given to a program, or named in a redirection.
    pub used: HashSet<PathBuf>,
    /// These are only made or entered.
    pub entered: HashSet<PathBuf>,
}

/// Adds those that `other` has still to use.
pub(super) fn named_paths(other: &LiveRun, all: &mut NamedPaths) -> Result<()> {
    // Its own variables are gone once it has no data job left, and this process has the likeliest ones.
    let environment = other.run.environment().unwrap_or_else(|_| std::env::vars_os().collect());
    let request = Request::of_run(&other.run, &other.plan, environment.into_iter().collect())?;
    let job =
        request.job_variables(&other.run.jobs().compute.clone().unwrap_or_else(JobId::placeholder));
    let start = Start { submitter: request.environment(), job: &job, is_array: request.is_array() };
    let scope = Scope::of(&request, start);
    let mut found = NamedPaths::default();
    if !other.has_computed() {
        for statement in request.script().statements() {
            let at = statement
                .words
                .iter()
                .chain(&statement.files)
                .map(|word| word.span.start)
                .min()
                .unwrap_or(0);
            let folder = scope.folder(at, start).unwrap_or_else(|| request.working_folder());
            add(&statement, &folder, &|word| known_start(word, &scope, at, start), &mut found);
        }
    }
    for directive in request.script().directives()?.iter().filter(|line| line.phase == Phase::Out) {
        for statement in if directive.text.contains_str(" -> ") {
            Vec::new()
        } else {
            statements(&directive.text, Language::Sh)
        } {
            add(
                &statement,
                other.plan.folder(),
                &|word| known_start(word, &scope, directive.start(), start),
                &mut found,
            );
        }
    }
    let own = [other.plan.folder(), other.run.submit_folder()].map(real_prefix);
    let real = |paths: HashSet<PathBuf>| {
        let real = paths.into_iter().map(|path| real_prefix(&path));
        real.filter(|path| !own.iter().any(|folder| folder.starts_with(path))).collect::<Vec<_>>()
    };
    all.used.extend(real(found.used));
    all.entered.extend(real(found.entered));
    Ok(())
}

fn add(
    statement: &Statement,
    folder: &Path,
    text_of: &dyn Fn(&Word) -> Vec<u8>,
    found: &mut NamedPaths,
) {
    let is_assignment =
        |word: &&Word| word.bare_text().next().is_some_and(|text| text.contains(&b'='));
    let words: Vec<_> = statement.words.iter().skip_while(is_assignment).collect();
    let program = words.first().and_then(|word| word.plain()).unwrap_or_default();
    let path = |word: &Word| {
        let text = text_of(word);
        // `--input=PATH` names a path too.
        let text = text.rsplit_str("=").next().unwrap_or_default();
        (!text.is_empty() && !text.starts_with(b"-")).then(|| folder.join(OsStr::from_bytes(text)))
    };
    found.used.extend(statement.files.iter().filter_map(path));
    match program {
        b"echo" | b"printf" | b"export" | b"setenv" | b"set" => {}
        b"cd" | b"pushd" | b"mkdir" => {
            found.entered.extend(words.into_iter().skip(1).filter_map(path))
        }
        _ => found.used.extend(words.into_iter().filter_map(path)),
    }
}

/// Gives the text of `word`. If some of it is a pattern or cannot be known, only the folder before
/// that.
fn known_start(word: &Word, scope: &Scope, at: usize, start: Start<'_>) -> Vec<u8> {
    let any_task: Environment = INDEX_NAMES.iter().map(|name| (name.into(), "*".into())).collect();
    let text = |part: &Part| match scope.evaluate(std::slice::from_ref(part), at, start) {
        Ok(value) => start.text(&value.pieces, &any_task).into_encoded_bytes(),
        Err(_) => b"*".into(),
    };
    let mut text: Vec<u8> = word.parts.iter().flat_map(text).collect();
    if let Some(unknown) = text.find_byteset("*?[{") {
        text.truncate(text[..unknown].rfind_byte(b'/').unwrap_or(0));
    }
    text
}

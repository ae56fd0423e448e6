//! Finds the job script's variables in the shell code that a command hands on, as `bash -c '...'`
//! and `./tidy.sh` do.

use std::collections::BTreeSet;
use std::path::Path;

use bstr::ByteSlice;

use super::mentions::{Mention, mentions};
use super::paths::text_of;
use crate::plan::variables::Variables;
use crate::script::effects::{Change, effects};
use crate::script::read_shell_file;
use crate::script::statements::{Language, Statement, statements};
use crate::script::words::{Part, Word};

const RUNNERS: [&str; 7] = ["bash", "sh", "dash", "ksh", "zsh", "source", "."];

/// Each has the span of the word that holds or names the code.
pub(crate) fn nested_mentions(
    statement: &Statement,
    variables: &Variables<'_>,
    folder: &Path,
) -> Vec<Mention> {
    let Some((word, code)) = code_of(&statement.words, variables, folder) else {
        return Vec::new();
    };
    let own = effects(&statements(&code, Language::Sh), Language::Sh);
    let own: BTreeSet<_> = own
        .iter()
        .filter(|effect| !matches!(effect.change, Change::Export))
        .map(|effect| &*effect.name)
        .collect();
    let scripts: BTreeSet<_> = variables.scope.names().collect();
    mentions(&code)
        .into_iter()
        .filter(|mention| scripts.contains(&*mention.name) && !own.contains(&*mention.name))
        .map(|mention| Mention { span: word.span.clone(), ..mention })
        .collect()
}

fn code_of<'a>(
    words: &'a [Word],
    variables: &Variables<'_>,
    folder: &Path,
) -> Option<(&'a Word, Vec<u8>)> {
    let is_runner = |word: &Word| {
        let name = word.plain().and_then(|path| path.rsplit_str("/").next());
        RUNNERS.iter().any(|runner| Some(runner.as_bytes()) == name)
    };
    let is_option = |word: &Word| word.plain().is_some_and(|text| text.starts_with(b"-"));
    let file =
        |word: &'a Word| Some((word, read_shell_file(&folder.join(text_of(word, variables)?))?));
    // A program such as `timeout` or `xargs` may stand before the shell.
    let runner = words
        .iter()
        .enumerate()
        .position(|(at, word)| is_runner(word) && (at == 0 || word.plain() != Some(b".")));
    let Some(runner) = runner else {
        let program = words.first()?;
        text_of(program, variables)?.as_encoded_bytes().contains(&b'/').then_some(())?;
        return file(program);
    };
    let rest = &words[runner + 1..];
    let (options, operands) = rest.split_at(rest.iter().take_while(|word| is_option(word)).count());
    let operand = operands.first()?;
    if !options.iter().filter_map(Word::plain).any(|option| option.ends_with(b"c")) {
        return file(operand);
    }
    let literal = |part: &'a Part| match part {
        Part::Text { bytes, .. } => &bytes[..],
        _ => b"x",
    };
    Some((operand, operand.parts.iter().flat_map(literal).copied().collect()))
}

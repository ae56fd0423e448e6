//! What a script's commands do to its variables, its arguments and its folder.

use std::collections::{BTreeSet, HashMap};

use bstr::ByteSlice;

use super::statements::{Language, Place, Statement};
use super::words::{Fallback, Part, Word};

/// The script's arguments and its folder go under names that no variable can have.
pub(crate) const ARGUMENTS: &str = "<arguments>";
pub(crate) const FOLDER: &str = "<folder>";

#[derive(Clone, Debug)]
pub(crate) struct Effect {
    pub name: String,
    /// The position in the script from which it holds.
    pub at: usize,
    pub change: Change,
}

#[derive(Clone, Debug)]
pub(crate) enum Change {
    /// For the folder, the value may be relative to the one before.
    Assign(Vec<Part>),
    Export,
    Unset,
    Shift(usize),
    /// It is set in a way that only running the script would show, as this phrase says.
    Unknown(&'static str),
    /// It is set where the rest of the script does not see it, as in a subshell.
    Confined,
    /// The file of this name is sourced, and may set any variable.
    Source(Vec<Part>),
}

const BY_COMMAND: Change = Change::Unknown("from what a command reads or computes");

#[derive(Default)]
struct Reader {
    effects: Vec<Effect>,
    /// What each function sets when it is called.
    functions: HashMap<Vec<u8>, BTreeSet<String>>,
    /// The names that a function has declared as its own.
    locals: BTreeSet<(Vec<u8>, String)>,
    /// Names that `declare` has given a type, and in csh those of shell variables.
    special: BTreeSet<String>,
    exports_all: bool,
}

/// Gives the effects of `statements` in the order of the script.
pub(crate) fn effects(statements: &[Statement], language: Language) -> Vec<Effect> {
    let mut reader = Reader::default();
    for statement in statements {
        let changes = match language {
            Language::Sh => reader.sh(statement),
            Language::Csh => reader.csh(statement),
        };
        changes.into_iter().for_each(|effect| reader.record(effect, &statement.place));
        if statement.place == Place::Top
            && statement.words.first().and_then(Word::plain) == Some(b"exit")
        {
            break;
        }
    }
    reader.effects
}

impl Reader {
    fn record(&mut self, effect: Effect, place: &Place) {
        let change = match (place, effect.change) {
            (Place::Top, change)
            | (_, change @ Change::Confined)
            | (Place::Uncertain(_), change @ Change::Source(_)) => change,
            (_, Change::Export | Change::Source(_)) => return,
            (Place::Uncertain(reason), _) => Change::Unknown(reason),
            (Place::Subshell, _) => Change::Confined,
            (Place::Function(function), _) => {
                let is_local = self.locals.contains(&(function.clone(), effect.name.clone()));
                if !is_local && effect.name != ARGUMENTS {
                    self.functions.entry(function.clone()).or_default().insert(effect.name.clone());
                }
                Change::Confined
            }
        };
        self.effects.push(Effect { change, ..effect });
    }

    fn sh(&mut self, statement: &Statement) -> Vec<Effect> {
        let mut effects = Vec::new();
        statement.words.iter().for_each(|word| defaults_assigned(word, &mut effects));
        let count = statement.words.iter().take_while(|word| assignment(word).is_some()).count();
        let (assignments, command) = statement.words.split_at(count);
        for word in assignments {
            match command.is_empty() {
                true => self.assign(word, &mut effects),
                // `NAME=value command` sets it for that command alone.
                false => effects.extend(named(word, Change::Confined)),
            }
        }
        let skipped =
            command.iter().take_while(|word| matches!(word.plain(), Some(b"builtin" | b"command")));
        let Some((program, arguments)) = command[skipped.count()..].split_first() else {
            return effects;
        };
        let end = arguments.last().unwrap_or(program).span.end;
        let whole = |name: &str, change| Effect { name: name.into(), at: end, change };
        let flags: Vec<u8> = arguments
            .iter()
            .filter_map(|word| word.plain()?.strip_prefix(b"-"))
            .flatten()
            .copied()
            .collect();
        let operands = || {
            arguments.iter().filter(|word| !word.plain().is_some_and(|text| text.starts_with(b"-")))
        };
        match program.plain().unwrap_or_default() {
            b"export" | b"readonly" | b"declare" | b"typeset" | b"local" => {
                let is_export = program.plain() == Some(b"export");
                for word in operands() {
                    self.declare(word, &flags, is_export, &statement.place, &mut effects);
                }
            }
            b"unset" if !flags.contains(&b'f') => {
                effects.extend(operands().filter_map(|word| named(word, Change::Unset)))
            }
            b"read" | b"mapfile" | b"readarray" => {
                effects.extend(
                    read_names(arguments)
                        .filter_map(|word| named(word, Change::Unknown("with read"))),
                );
            }
            b"for" | b"select" => {
                let counted = arguments.iter().filter(|word| assignment(word).is_some());
                effects.extend(
                    arguments
                        .first()
                        .into_iter()
                        .chain(counted)
                        .filter_map(|word| named(word, BY_COMMAND)),
                );
            }
            b"getopts" => effects.extend(arguments.get(1).and_then(|word| named(word, BY_COMMAND))),
            b"printf" if arguments.first().and_then(Word::plain) == Some(b"-v") => {
                effects.extend(arguments.get(1).and_then(|word| named(word, BY_COMMAND)));
            }
            b"let" | b"eval" => {
                effects.extend(assigned_in_text(arguments).map(|name| whole(&name, BY_COMMAND)))
            }
            b"shift" => effects.push(whole(ARGUMENTS, shift(arguments))),
            b"set" => {
                let has = |text: &[u8]| arguments.iter().any(|word| word.plain() == Some(text));
                let is_switched = |sign: u8| {
                    arguments
                        .iter()
                        .filter_map(Word::plain)
                        .any(|text| text[0] == sign && text.contains(&b'a'))
                };
                self.exports_all = (self.exports_all || is_switched(b'-')) && !is_switched(b'+');
                let starts_with_option = arguments
                    .first()
                    .is_none_or(|word| word.plain().is_some_and(|text| b"-+".contains(&text[0])));
                if has(b"--") || !starts_with_option {
                    effects.push(whole(ARGUMENTS, Change::Unknown("with set")));
                }
            }
            b"source" | b"." => effects.extend(
                arguments.first().map(|file| whole("", Change::Source(file.parts.clone()))),
            ),
            b"cd" | b"pushd" | b"popd" => effects.push(whole(FOLDER, enter(program, arguments))),
            function => {
                let names = self.functions.get(function).into_iter().flatten();
                effects.extend(names.map(|name| whole(name, Change::Unknown("in a function"))));
            }
        }
        effects
    }

    fn assign(&self, word: &Word, effects: &mut Vec<Effect>) {
        let Some((name, value)) = assignment(word) else { return };
        let change = match value.filter(|_| !self.special.contains(&name)) {
            Some(parts) => Change::Assign(parts),
            None => Change::Unknown("as an array or a number"),
        };
        effects.push(Effect { name, at: word.span.end, change });
        effects.extend(named(word, Change::Export).filter(|_| self.exports_all));
    }

    /// Reads one operand of `export`, `declare` or their kin.
    fn declare(
        &mut self,
        word: &Word,
        flags: &[u8],
        is_export: bool,
        place: &Place,
        effects: &mut Vec<Effect>,
    ) {
        let Some(Effect { name, .. }) = named(word, Change::Export) else { return };
        if let Place::Function(function) = place
            && !is_export
            && !flags.contains(&b'g')
        {
            self.locals.insert((function.clone(), name));
        } else if !is_export && flags.find_byteset("aAilnu").is_some() {
            self.special.insert(name);
        }
        self.assign(word, effects);
        effects.extend(named(word, Change::Export).filter(|_| is_export || flags.contains(&b'x')));
    }

    fn csh(&mut self, statement: &Statement) -> Vec<Effect> {
        let Some((program, arguments)) = statement.words.split_first() else { return Vec::new() };
        let end = arguments.last().unwrap_or(program).span.end;
        let whole = |name: &str, change| Effect { name: name.into(), at: end, change };
        let first = |change| {
            arguments
                .first()
                .and_then(|word| named(word, change))
                .map(|effect| Effect { at: end, ..effect })
        };
        match program.plain().unwrap_or_default() {
            b"set" => {
                let mut effects = csh_set(arguments, &statement.files);
                self.special.extend(effects.iter().map(|effect| effect.name.clone()));
                for effect in effects.iter_mut().filter(|effect| effect.name == "argv") {
                    *effect = whole(ARGUMENTS, Change::Unknown("with set"));
                }
                effects
            }
            b"setenv" => {
                let value = csh_value(arguments.get(1).map_or(&[], |word| &word.parts));
                let effects = first(value).into_iter().chain(first(Change::Export));
                // A shell variable hides one of the environment.
                effects.filter(|effect| !self.special.contains(&effect.name)).collect()
            }
            b"unset" | b"unsetenv" => {
                let effects: Vec<_> =
                    arguments.iter().filter_map(|word| named(word, Change::Unset)).collect();
                self.special.retain(|name| effects.iter().all(|effect| effect.name != *name));
                effects
            }
            b"@" | b"foreach" => first(BY_COMMAND).into_iter().collect(),
            b"eval" => assigned_in_text(arguments).map(|name| whole(&name, BY_COMMAND)).collect(),
            b"shift" if arguments.is_empty() => vec![whole(ARGUMENTS, Change::Shift(1))],
            b"source" => arguments
                .iter()
                .take(1)
                .map(|file| whole("", Change::Source(file.parts.clone())))
                .collect(),
            b"cd" | b"chdir" | b"pushd" | b"popd" => vec![whole(FOLDER, enter(program, arguments))],
            _ => Vec::new(),
        }
    }
}

/// Gives the name that `word` starts with, and the rest of its first part.
fn split_name(word: &Word) -> Option<(String, &[u8])> {
    let Some(Part::Text { bytes, .. }) = word.parts.first() else { return None };
    let length =
        bytes.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count();
    let (name, rest) = bytes.split_at(length);
    (!name.first()?.is_ascii_digit()).then(|| (name.to_str_lossy().into_owned(), rest))
}

fn named(word: &Word, change: Change) -> Option<Effect> {
    Some(Effect { name: split_name(word)?.0, at: word.span.end, change })
}

/// Gives the name and the value in `NAME=value`. An element of an array has no value that could be
/// followed.
fn assignment(word: &Word) -> Option<(String, Option<Vec<Part>>)> {
    let (name, rest) = split_name(word)?;
    let (earlier, start) = match rest {
        [b'=', start @ ..] => (None, start),
        [b'+', b'=', start @ ..] => (Some(variable(&name, Vec::new(), word)), start),
        [b'[', ..] if word.bare_text().any(|text| text.contains_str("]=")) => {
            return Some((name, None));
        }
        _ => return None,
    };
    let start = Part::Text { bytes: start.into(), quoted: true };
    Some((
        name,
        Some(earlier.into_iter().chain([start]).chain(word.parts[1..].iter().cloned()).collect()),
    ))
}

/// `${name:-parts}`
fn variable(name: &str, parts: Vec<Part>, word: &Word) -> Part {
    let default = Some(Fallback { parts, replaces_empty: true, assigns: false });
    Part::Variable { name: name.into(), default, quoted: true, span: word.span.clone() }
}

/// `${NAME:=value}` assigns wherever it stands.
fn defaults_assigned(word: &Word, effects: &mut Vec<Effect>) {
    for part in &word.parts {
        if let Part::Variable {
            name, default: Some(Fallback { assigns: true, .. }), span, ..
        } = part
        {
            effects.push(Effect {
                name: name.clone(),
                at: span.end,
                change: Change::Assign(vec![part.clone()]),
            });
        }
    }
}

/// Gives the operands of `read`, without its options and their values.
fn read_names(arguments: &[Word]) -> impl Iterator<Item = &Word> {
    let takes_value = |word: &Word| {
        word.plain()
            .is_some_and(|text| text.starts_with(b"-") && b"dinNpu".contains(&text[text.len() - 1]))
    };
    let before = std::iter::once(false).chain(arguments.iter().map(takes_value));
    arguments.iter().zip(before).filter(|(_, is_value)| !is_value).map(|(word, _)| word)
}

/// Gives the names before an `=`, `++` or `--` in the text that `eval` or `let` gets.
fn assigned_in_text(arguments: &[Word]) -> impl Iterator<Item = String> {
    let texts = arguments.iter().flat_map(|word| &word.parts).map(|part| match part {
        Part::Text { bytes, .. } => bytes.to_str_lossy().into_owned(),
        _ => "?".into(),
    });
    let text = texts
        .collect::<Vec<_>>()
        .join(" ")
        .replace("==", "?")
        .replace("++", "=")
        .replace("--", "=");
    let mut sides: Vec<_> = text.split('=').collect();
    sides.pop();
    let name = |side: &str| {
        let side = side.trim_end_matches([' ', '+', '-', '*', '/']);
        let name = side.rsplit(|c: char| !c.is_ascii_alphanumeric() && c != '_').next()?;
        name.starts_with(|c: char| !c.is_ascii_digit()).then(|| name.to_owned())
    };
    sides.into_iter().filter_map(name).collect::<Vec<_>>().into_iter()
}

fn shift(arguments: &[Word]) -> Change {
    let count = match arguments.first() {
        None => Some(1),
        Some(word) => word.plain().and_then(|text| text.to_str().ok()?.parse().ok()),
    };
    count.map_or(Change::Unknown("with a shift that is computed"), Change::Shift)
}

fn enter(program: &Word, arguments: &[Word]) -> Change {
    let target = arguments.iter().find(|word| !matches!(word.plain(), Some(b"--" | b"-P" | b"-L")));
    match target {
        None if program.plain() == Some(b"cd") => {
            Change::Assign(vec![Part::Home { user: String::new(), span: program.span.clone() }])
        }
        Some(word) if !word.plain().is_some_and(|text| b"-+".contains(&text[0])) => {
            Change::Assign(word.parts.clone())
        }
        _ => Change::Unknown("by going back to an earlier folder"),
    }
}

/// `set a = 1 b=2 c`
fn csh_set(arguments: &[Word], files: &[Word]) -> Vec<Effect> {
    let mut effects = Vec::new();
    let mut words = arguments.iter().peekable();
    while let Some(word) = words.next() {
        let Some((name, rest)) = split_name(word) else { continue };
        let has_sign =
            rest.is_empty() && words.next_if(|sign| sign.plain() == Some(b"=")).is_some();
        let (last, change) = match (has_sign.then(|| words.next()).flatten(), assignment(word)) {
            (Some(value), _) => (value, csh_value(&value.parts)),
            (_, Some((_, Some(parts)))) => (word, csh_value(&parts)),
            _ if rest.is_empty() => (word, Change::Assign(Vec::new())),
            _ => (word, Change::Unknown("as an array or a number")),
        };
        // `$<` reads a line, and is taken for a dollar sign and a redirection.
        let reads = matches!(last.parts.last(), Some(Part::Text { bytes, .. }) if bytes == b"$")
            || !files.is_empty();
        let change = if reads { Change::Unknown("with read") } else { change };
        effects.push(Effect { name, at: last.span.end, change });
    }
    effects
}

fn csh_value(parts: &[Part]) -> Change {
    let parts = with_csh_arguments(parts);
    // csh takes what follows a name for a subscript or a modifier, as in `$file:r`.
    let is_modified = |pair: &[Part]| match pair {
        [Part::Variable { .. }, Part::Text { bytes, .. }] => {
            matches!(bytes[..], [b'[', ..] | [b':', b'a'..=b'z', ..])
        }
        _ => false,
    };
    if parts.windows(2).any(is_modified) { BY_COMMAND } else { Change::Assign(parts) }
}

/// Gives the same parts with `$argv[1]` as `$1`.
pub(crate) fn with_csh_arguments(parts: &[Part]) -> Vec<Part> {
    let mut parts = parts.to_vec();
    for at in 1..parts.len() {
        if let [Part::Variable { name, .. }, Part::Text { bytes, .. }] = &mut parts[at - 1..=at]
            && name == "argv"
            && let Some((number, rest)) =
                bytes.strip_prefix(b"[").and_then(|text| text.split_once_str("]"))
            && !number.is_empty()
            && number.iter().all(u8::is_ascii_digit)
        {
            *name = number.to_str_lossy().into_owned();
            *bytes = rest.to_vec();
        }
    }
    parts
}

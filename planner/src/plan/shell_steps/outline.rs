//! Finds the simple commands that a script is sure to run one after the other.

use bstr::ByteSlice;

use super::tools::Tool;
use crate::script::here_document_end;
use crate::script::words::{self, Grammar, Part, Word};

pub(crate) struct Outline {
    /// Whether all that came before has ended where this line starts.
    pub starts_afresh: bool,
    /// An error is the reason why the line cannot be taken apart.
    pub commands: Result<Vec<Simple>, &'static str>,
}

#[derive(Default)]
pub(crate) struct Simple {
    /// Where it starts in its line.
    pub start: usize,
    /// How many words it has. A redirection counts as one.
    pub length: usize,
    /// Where the name of its output ends.
    pub end: usize,
    /// Whether `&&` precedes it.
    pub is_chained: bool,
    pub assignments: Vec<Word>,
    pub words: Vec<Word>,
    /// The file after `>`.
    pub output: Option<Word>,
    pub obstacle: Option<&'static str>,
}

impl Simple {
    pub(crate) fn tool(&self, text: &[u8]) -> Option<Tool> {
        let program = &text[self.words.first().filter(|_| self.obstacle.is_none())?.span.clone()];
        Tool::named(program.rsplit_str("/").next()?)
    }

    /// Whether it is `A > B` and nothing else, as a transfer is whose arrow has lost its dash.
    pub(crate) fn is_bare_redirection(&self, text: &[u8]) -> bool {
        let [program] = &self.words[..] else { return false };
        self.length == 2
            && self.output.is_some()
            && program.span.start == self.start
            && !matches!(&text[program.span.clone()], b"exec" | b":")
    }

    /// Whether expanding its words a second time is sure to give the same and to run nothing.
    pub(crate) fn is_plain(&self) -> bool {
        fn is_plain(part: &Part) -> bool {
            match part {
                Part::Opaque { .. } => false,
                Part::Variable { name, default, .. } => {
                    !["RANDOM", "SRANDOM", "SECONDS", "_"].contains(&&**name)
                        && default.iter().flat_map(|default| &default.parts).all(is_plain)
                }
                _ => true,
            }
        }
        self.words.iter().chain(&self.output).flat_map(|word| &word.parts).all(is_plain)
    }
}

pub(crate) fn outline<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Vec<Outline> {
    const COMPOUND: &str = "it is part of a loop, a condition or a group";
    const LOST: &str = "a quotation, here-document or case spans several lines here";
    let (mut depth, mut is_open, mut is_lost) = (0, false, false);
    let line = |text: &[u8]| {
        let starts_afresh = depth == 0 && !is_open && !is_lost;
        let words = words::split(text, Grammar::Shell).unwrap_or_else(|_| {
            is_lost = true;
            Vec::new()
        });
        let (mut is_compound, mut at_command) = (false, true);
        for word in &words {
            let written = &text[word.span.clone()];
            let change = match written {
                b"(" => 1,
                b")" => -1,
                b"if" | b"for" | b"while" | b"until" | b"select" | b"{" if at_command => 1,
                b"fi" | b"done" | b"}" if at_command => -1,
                _ => 0,
            };
            is_lost |= at_command && matches!(written, b"case" | b"function" | b"coproc");
            is_compound |= change != 0 || written == b"[[";
            depth += change;
            let leads = matches!(
                written,
                b"if"
                    | b"while"
                    | b"until"
                    | b"then"
                    | b"else"
                    | b"elif"
                    | b"do"
                    | b"{"
                    | b"!"
                    | b"time"
            );
            at_command = if word.is_operator() {
                written.find_byteset("<>").is_none()
            } else {
                at_command && leads
            };
        }
        is_lost |= depth < 0 || here_document_end(text).is_some();
        if let Some(last) = words.last() {
            // After `name()`, the function's body may follow on the next line.
            is_open = matches!(&text[last.span.clone()], b"&&" | b"||" | b"|" | b"|&")
                || text.trim_ascii_end().ends_with(b"()");
        }
        let commands = match () {
            () if is_lost => Err(LOST),
            () if is_compound || is_open || !starts_afresh => Err(COMPOUND),
            () => simple_commands(text, words),
        };
        Outline { starts_afresh, commands }
    };
    lines.map(line).collect()
}

fn simple_commands(text: &[u8], words: Vec<Word>) -> Result<Vec<Simple>, &'static str> {
    let mut commands = Vec::new();
    let (mut current, mut is_chained): (Option<Simple>, _) = (None, false);
    let mut words = words.into_iter();
    while let Some(word) = words.next() {
        let written = &text[word.span.clone()];
        if matches!(written, b";" | b"&&") {
            commands.extend(current.take());
            is_chained = written == b"&&";
            continue;
        }
        let command = current.get_or_insert_with(|| Simple {
            start: word.span.start,
            is_chained,
            ..Simple::default()
        });
        command.length += 1;
        match written {
            b"||" | b"&" | b";;" => return Err("it may fail or go on in the background"),
            b"|" | b"|&" => command.obstacle = Some("it is a pipeline"),
            b">" | b"1>" | b">|" => {
                command.output = words.next();
                command.end = command.output.as_ref().map_or(word.span.end, |file| file.span.end);
            }
            b">>" | b"1>>" | b"&>" | b"&>>" | b">&" | b"1>&" => {
                (command.output, _) = (None, words.next())
            }
            b"2>&" if command.output.is_some() => (command.output, _) = (None, words.next()),
            _ if word.is_operator() => drop(words.next()),
            _ if command.words.is_empty() && is_assignment(written) => {
                command.assignments.push(word)
            }
            _ => command.words.push(word),
        }
    }
    commands.extend(current);
    Ok(commands)
}

fn is_assignment(word: &[u8]) -> bool {
    let name = word.split_once_str("=").map_or(&b""[..], |(name, _)| name);
    !name.is_empty() && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(script: &str) -> Vec<(bool, Option<usize>)> {
        let outlines = outline(script.lines().map(str::as_bytes));
        outlines.iter().map(|o| (o.starts_afresh, o.commands.as_ref().ok().map(Vec::len))).collect()
    }

    #[test]
    fn only_the_top_level_is_taken_apart() {
        assert_eq!(
            counts("a; b && c done\nfor x in 1; do\ncp $x y\ndone\nd |\ne\nf || g\nh"),
            [
                (true, Some(3)),
                (true, None),
                (false, None),
                (false, None),
                (true, None),
                (false, None),
                (true, None),
                (true, Some(1))
            ]
        );
    }

    #[test]
    fn nothing_is_certain_after_a_here_document_or_an_open_quote() {
        for first in ["cat <<E", "echo 'a", "case $x in"] {
            assert_eq!(counts(&format!("{first}\ncp a b")), [(true, None), (false, None)]);
        }
    }
}

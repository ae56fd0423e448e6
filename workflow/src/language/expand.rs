//! Lines into words, with loops unrolled and variables replaced.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use restage_base::{Error, closest, printable};

use crate::text::Text;

const MOST_STATEMENTS: usize = 10_000_000;
const DEEPEST: usize = 16;

struct Line {
    number: usize,
    words: Vec<OsString>,
    /// A loop has these lines.
    body: Vec<Line>,
}

type Each<'a> = &'a mut dyn FnMut(usize, &[OsString]) -> Result<(), Error>;

/// A file's lines, split into words and nested in their loops.
pub(super) struct Outline<'a> {
    text: &'a Text,
    lines: Vec<Line>,
}

impl<'a> Outline<'a> {
    pub(super) fn of(text: &'a Text) -> Result<Self, Error> {
        Ok(Self { text, lines: nest(text)? })
    }

    /// Calls `each` with the line and the words of every statement.
    pub(super) fn statements(&self, each: Each<'_>) -> Result<(), Error> {
        Expansion { text: self.text, variables: Vec::new(), count: 0, each }.lines(&self.lines)
    }
}

fn nest(text: &Text) -> Result<Vec<Line>, Error> {
    let (mut open, mut body) = (Vec::<(Line, Vec<Line>)>::new(), Vec::new());
    let mut lines = (1..).zip(text.bytes.split(|byte| *byte == b'\n'));
    while let Some((number, line)) = lines.next() {
        let mut line = Cow::from(line.trim_ascii());
        while !line.starts_with(b"#") && line.ends_with(b"\\") {
            line.to_mut().pop();
            line.to_mut().extend(lines.next().map_or(&b""[..], |next| next.1.trim_ascii_end()));
        }
        let refuse = |message| text.refuse(number, message, None);
        if line.contains(&0) {
            return Err(refuse("this is not text"));
        }
        // Most lines of a generated file are plain, and there may be millions.
        let words = if line.iter().any(|byte| b"\"'\\#".contains(byte)) {
            let words =
                shlex::bytes::split(&line).ok_or_else(|| refuse("a quote is not closed"))?;
            words.into_iter().map(OsString::from_vec).collect()
        } else {
            let words = line.split(|byte| b" \t".contains(byte)).filter(|word| !word.is_empty());
            words.map(|word| OsStr::from_bytes(word).into()).collect()
        };
        let line = Line { number, words, body: Vec::new() };
        let is_first = |keyword: &&str| {
            line.words.first().is_some_and(|word| word.eq_ignore_ascii_case(keyword))
        };
        match ["for", "end"].into_iter().find(is_first) {
            None if line.words.is_empty() => {}
            Some("for") if open.len() == DEEPEST => {
                return Err(refuse("loops are nested too deeply"));
            }
            Some("for") => open.push((line, std::mem::take(&mut body))),
            Some("end") => {
                let (head, outer) = open.pop().ok_or_else(|| refuse("this ends no loop"))?;
                let inner = std::mem::replace(&mut body, outer);
                body.push(Line { body: inner, ..head });
            }
            _ => body.push(line),
        }
    }
    match open.pop() {
        Some((head, _)) => Err(text.refuse(head.number, "this loop has no `end`", None)),
        None => Ok(body),
    }
}

struct Expansion<'a> {
    text: &'a Text,
    /// These are the variables of the loops, the innermost last.
    variables: Vec<(Vec<u8>, OsString)>,
    count: usize,
    each: Each<'a>,
}

fn is_name(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_'
}

impl Expansion<'_> {
    fn lines(&mut self, lines: &[Line]) -> Result<(), Error> {
        for line in lines {
            self.step(line)?;
            let mut words = Cow::from(&line.words);
            if words
                .iter()
                .any(|word| word.as_bytes().contains(&b'$') || word.as_bytes().starts_with(b"~/"))
            {
                words = line
                    .words
                    .iter()
                    .map(|word| self.word(word.as_bytes(), line.number))
                    .collect::<Result<_, _>>()?;
            }
            if words[0].eq_ignore_ascii_case("for") {
                self.repeat(line, &words)?;
            } else {
                (self.each)(line.number, &words)?;
            }
        }
        Ok(())
    }

    fn step(&mut self, line: &Line) -> Result<(), Error> {
        self.count += 1;
        match self.count {
            ..MOST_STATEMENTS => Ok(()),
            _ => Err(self.text.refuse(
                line.number,
                "the loops make more than ten million lines",
                None,
            )),
        }
    }

    fn repeat(&mut self, line: &Line, words: &[OsString]) -> Result<(), Error> {
        let refuse = |message| {
            self.text.refuse(line.number, message, Some("for i in 1..10, or for s in a b c".into()))
        };
        let (name, values) = match words {
            [_, name, keyword, values @ ..] if keyword == "in" && !values.is_empty() => {
                (name.as_bytes(), values)
            }
            _ => return Err(refuse("a loop needs a name and values")),
        };
        if name.is_empty() || !name.iter().all(is_name) {
            return Err(refuse("a variable's name is letters, digits and _"));
        }
        let ranges: Vec<_> = values.iter().map(|value| range(value)).collect();
        if ranges.iter().flatten().any(|(range, _)| range.is_empty()) {
            return Err(refuse("this range is empty"));
        }
        for (value, range) in values.iter().zip(ranges) {
            let values: Box<dyn Iterator<Item = OsString>> = match range {
                Some((range, width)) => {
                    Box::new(range.map(move |number| format!("{number:0width$}").into()))
                }
                None => Box::new(std::iter::once(value.clone())),
            };
            for value in values {
                self.step(line)?;
                self.variables.push((name.into(), value));
                self.lines(&line.body)?;
                self.variables.pop();
            }
        }
        Ok(())
    }

    /// `$NAME`, `${NAME}`, `$$` and a leading `~/`.
    fn word(&self, mut rest: &[u8], line: usize) -> Result<OsString, Error> {
        let mut word = Vec::new();
        if rest.starts_with(b"~/") {
            word.extend(self.value(b"HOME", line)?.as_bytes());
            rest = &rest[1..];
        }
        while let Some(at) = rest.iter().position(|byte| *byte == b'$') {
            word.extend(&rest[..at]);
            let is_braced = rest.get(at + 1) == Some(&b'{');
            let after = &rest[at + 1 + usize::from(is_braced)..];
            let (name, after) =
                after.split_at(after.iter().take_while(|byte| is_name(byte)).count());
            rest = match (is_braced, name, after) {
                (false, [], _) => {
                    word.push(b'$');
                    after.strip_prefix(b"$").unwrap_or(after)
                }
                (false, _, after) | (true, [_, ..], [b'}', after @ ..]) => {
                    word.extend(self.value(name, line)?.as_bytes());
                    after
                }
                _ => {
                    return Err(self.text.refuse(
                        line,
                        "expected ${NAME}",
                        Some("$$ is a dollar sign".into()),
                    ));
                }
            };
        }
        word.extend(rest);
        Ok(OsString::from_vec(word))
    }

    fn value(&self, name: &[u8], line: usize) -> Result<OsString, Error> {
        let own = self.variables.iter().rev().find(|variable| variable.0 == name);
        own.map(|variable| variable.1.clone())
            .or_else(|| std::env::var_os(OsStr::from_bytes(name)))
            .ok_or_else(|| {
                let name = printable(OsStr::from_bytes(name));
                let of_loops = || {
                    self.variables
                        .iter()
                        .map(|variable| String::from_utf8_lossy(&variable.0).into_owned())
                };
                let known: Vec<_> = of_loops()
                    .chain(std::env::vars_os().map(|(name, _)| printable(name)))
                    .collect();
                let braced = of_loops()
                    .find(|own| name.starts_with(own))
                    .map(|own| format!("${{{own}}}{}", &name[own.len()..]));
                let meant = braced
                    .or(closest(&name, known.iter().map(String::as_str))
                        .map(|name| format!("${name}")));
                self.text.refuse(
                    line,
                    format!("no variable {name} is set"),
                    meant.map(|meant| format!("did you mean {meant}?")),
                )
            })
    }
}

/// `FIRST..LAST`, with the number of digits that a leading zero asks for.
fn range(word: &OsStr) -> Option<(std::ops::RangeInclusive<u64>, usize)> {
    let (first, last) = word.to_str()?.split_once("..")?;
    let width = if first.starts_with('0') { first.len() } else { 0 };
    Some((first.parse().ok()?..=last.parse().ok()?, width))
}

//! Takes a sh or csh script apart into simple commands, and tells for each whether it is sure to run.

use std::iter::Peekable;
use std::vec::IntoIter;

use bstr::ByteSlice;

use super::quotation::quoted_lines;
use super::words::{self, Part, Word};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Language {
    Sh,
    Csh,
}

/// A statement is one simple command. The head of a `for` loop is one too.
#[derive(Debug)]
pub(crate) struct Statement {
    pub words: Vec<Word>,
    /// The files that its redirections name.
    pub files: Vec<Word>,
    pub place: Place,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// It runs exactly once.
    Top,
    /// It may run or not, for the reason given.
    Uncertain(&'static str),
    /// What it sets ends with its parentheses.
    Subshell,
    /// It runs when the function of this name is called.
    Function(Vec<u8>),
}

const CONDITION: Place = Place::Uncertain("under a condition");
const LOOP: Place = Place::Uncertain("in a loop");

/// A compound command that has begun and not ended.
struct Frame {
    closer: &'static [u8],
    place: Place,
}

struct Parser<'a> {
    text: &'a [u8],
    tokens: Peekable<IntoIter<Word>>,
    frames: Vec<Frame>,
    /// A function's name, between its head and its body.
    function: Option<Vec<u8>>,
    /// The next command follows `&&`, `||` or `|`.
    is_joined: bool,
    /// Nothing from this position on is sure to run, or to have been read rightly.
    lost: Option<usize>,
    statements: Vec<Statement>,
}

pub(crate) fn statements(text: &[u8], language: Language) -> Vec<Statement> {
    let lines: Vec<_> = text.split_str("\n").collect();
    let blank = |(line, is_quoted): (&&[u8], bool)| {
        if is_quoted { vec![b' '; line.len()] } else { line.to_vec() }
    };
    let text = &bstr::join("\n", lines.iter().zip(quoted_lines(&lines)).map(blank));
    let (tokens, lost) = words::tokens(text);
    let mut parser = Parser {
        text,
        tokens: tokens.into_iter().peekable(),
        frames: Vec::new(),
        function: None,
        is_joined: false,
        lost,
        statements: Vec::new(),
    };
    while let Some(first) = parser.tokens.next() {
        match language {
            Language::Sh => parser.sh(first),
            Language::Csh => parser.csh(first),
        }
    }
    parser.statements
}

impl<'a> Parser<'a> {
    fn written(&self, word: &Word) -> &'a [u8] {
        &self.text[word.span.clone()]
    }

    fn peek(&mut self) -> &'a [u8] {
        let text = self.text;
        self.tokens.peek().map_or(b"", |word| &text[word.span.clone()])
    }

    /// Reads what begins with `first`, which stands where a command may.
    fn sh(&mut self, first: Word) {
        match self.written(&first) {
            b"if" => self.open(b"fi", CONDITION),
            b"while" | b"until" => self.open(b"done", LOOP),
            b"for" | b"select" => {
                self.open(b"done", LOOP);
                self.simple(first);
            }
            b"case" => {
                self.open(b"esac", CONDITION);
                self.skip_through(b"in");
                self.skip_pattern();
            }
            b";;" => self.skip_pattern(),
            b"{" => self.open(b"}", Place::Uncertain("in a group of commands")),
            b"(" if self.text.get(first.span.end) == Some(&b'(') => {
                let arithmetic = Word {
                    parts: vec![Part::Text { bytes: b"let".into(), quoted: false }],
                    ..first
                };
                let words = std::iter::once(arithmetic).chain(self.parenthesised()).collect();
                self.push(words, Vec::new());
            }
            b"(" => self.open(b")", Place::Subshell),
            closer @ (b"fi" | b"done" | b"esac" | b"}" | b")") => self.close(closer),
            b"function" => {
                self.function = self.tokens.next().map(|name| self.written(&name).into());
                if self.peek() == b"(" {
                    self.skip_through(b")");
                }
            }
            b"[[" => {
                self.skip_through(b"]]");
                self.is_joined = false;
            }
            b"then" | b"elif" | b"else" | b"do" | b"!" | b"time" => {}
            _ => self.command_or_operator(first),
        }
    }

    fn csh(&mut self, first: Word) {
        match self.written(&first) {
            keyword @ (b"if" | b"else") => {
                if keyword == b"else" && self.peek() == b"if" {
                    self.tokens.next();
                }
                if self.peek() == b"(" {
                    self.tokens.next();
                    self.parenthesised();
                }
                match self.peek() {
                    b"then" if keyword == b"if" => self.open(b"endif", CONDITION),
                    rest => self.is_joined = rest != b"\n",
                }
            }
            b"foreach" | b"while" => {
                self.open(b"end", LOOP);
                self.simple(first);
            }
            b"switch" => self.open(b"endsw", CONDITION),
            b"(" => self.open(b")", Place::Subshell),
            closer @ (b"endif" | b"end" | b"endsw" | b")") => self.close(closer),
            b"goto" => _ = self.lost.get_or_insert(first.span.start),
            b"then" => self.is_joined = false,
            _ => self.command_or_operator(first),
        }
    }

    fn command_or_operator(&mut self, first: Word) {
        match self.written(&first) {
            b"&&" => {
                // An assignment cannot fail, so what follows it is sure to run.
                let is_assignment = |word: &Word| {
                    let written = self.written(word);
                    written == b"export"
                        || (written.contains(&b'=') && written.find_byteset("(`").is_none())
                };
                let is_sure = |last: &Statement| {
                    let is_adjacent =
                        |word: &Word| self.text[word.span.end..first.span.start].trim().is_empty();
                    last.place == Place::Top
                        && last.words.iter().all(is_assignment)
                        && last.words.last().is_some_and(is_adjacent)
                };
                self.is_joined = !self.statements.last().is_some_and(is_sure);
            }
            b"||" | b"|" | b"|&" => self.is_joined = true,
            b";" | b"&" | b"\n" | b";;" => {}
            _ => self.simple(first),
        }
    }

    fn simple(&mut self, first: Word) {
        let (mut words, mut files) = (Vec::<Word>::new(), Vec::new());
        let mut next = Some(first);
        while let Some(word) = next {
            match self.written(&word) {
                b"(" if self.peek() == b")"
                    && words.len() == 1
                    && !self.written(&words[0]).ends_with(b"=") =>
                {
                    self.tokens.next();
                    self.function = Some(self.written(&words[0]).into());
                    return;
                }
                // An array, a pattern or a process. Its value cannot be known.
                b"(" => {
                    let opaque = Part::Opaque { span: word.span.clone() };
                    match words.last_mut().filter(|last| last.span.end == word.span.start) {
                        Some(last) => last.parts.push(opaque),
                        None => words.push(Word { parts: vec![opaque], ..word }),
                    }
                    let inner = self.parenthesised();
                    if words.first().and_then(Word::plain) == Some(b"for") {
                        words.extend(inner);
                    }
                }
                _ if word.is_operator() => {
                    files.extend(self.tokens.next_if(|file| !file.is_operator()))
                }
                _ => words.push(word),
            }
            let is_end = matches!(
                self.peek(),
                b";" | b";;" | b"\n" | b"&" | b"&&" | b"||" | b"|" | b"|&" | b")"
            );
            next = if is_end { None } else { self.tokens.next() };
        }
        self.is_joined |= matches!(self.peek(), b"&" | b"|" | b"|&");
        self.push(words, files);
    }

    fn push(&mut self, words: Vec<Word>, files: Vec<Word>) {
        let is_lost =
            self.lost.zip(words.first()).is_some_and(|(lost, word)| word.span.start >= lost);
        let place = match self.frames.last() {
            _ if is_lost => Place::Uncertain("after a line that cannot be followed"),
            Some(frame) => frame.place.clone(),
            None if self.is_joined => CONDITION,
            None => Place::Top,
        };
        self.is_joined = false;
        self.statements.push(Statement { words, files, place });
    }

    /// A frame keeps the place of one around it that is a function or a subshell.
    fn open(&mut self, closer: &'static [u8], place: Place) {
        let place = match (self.frames.last().map(|frame| &frame.place), self.function.take()) {
            (Some(Place::Subshell), _) => Place::Subshell,
            _ if place == Place::Subshell => place,
            (Some(outer @ Place::Function(_)), _) => outer.clone(),
            (_, Some(name)) => Place::Function(name),
            _ => place,
        };
        self.is_joined = false;
        self.frames.push(Frame { closer, place });
    }

    fn close(&mut self, closer: &[u8]) {
        self.frames.pop_if(|frame| frame.closer == closer);
    }

    /// Gives the words up to the parenthesis that closes the one just read.
    fn parenthesised(&mut self) -> Vec<Word> {
        let (mut depth, mut words) = (1, Vec::new());
        while depth > 0
            && let Some(word) = self.tokens.next()
        {
            depth +=
                i32::from(self.written(&word) == b"(") - i32::from(self.written(&word) == b")");
            words.extend(Some(word).filter(|word| !word.is_operator()));
        }
        words
    }

    fn skip_through(&mut self, last: &[u8]) {
        let text = self.text;
        self.tokens.find(|word| &text[word.span.clone()] == last);
    }

    /// Skips a pattern of `case`, if another one follows.
    fn skip_pattern(&mut self) {
        while matches!(self.peek(), b"\n" | b"&") {
            self.tokens.next();
        }
        if self.peek() != b"esac" {
            self.skip_through(b")");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives the first word of each command that is sure to run.
    fn certain(script: &str, language: Language) -> String {
        let all = statements(script.as_bytes(), language);
        let top = all.iter().filter(|statement| statement.place == Place::Top);
        let firsts =
            top.filter_map(|statement| Some(&script[statement.words.first()?.span.clone()]));
        firsts.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn only_the_top_level_of_sh_is_sure_to_run() {
        for compound in [
            "if x; then y; elif z\nthen y; else y; fi",
            "for n in fi done; do y; done > f",
            "for ((i = 0; i < 3; i++)); do y; done",
            "while [[ a < b && ( c ) ]]; do case $x in a|b) y;; (c) y\n;; *) y; esac; done",
            "f() {\n y\n}\nfunction g { y; }\nh ()\n( y )",
            "( y; y ) | { y; }",
            "[[ x ]] && y ||\n y",
            "y | y; y &",
        ] {
            assert_eq!(certain(&format!("a\n{compound}\nb"), Language::Sh), "a b", "{compound}");
        }
    }

    #[test]
    fn quotations_and_continued_lines_hold_no_commands() {
        let script = "a 'x\ny' \"it's\ny\" \\\n y # don't\nb <<E\nit's\nE\nc $(y\ny) <(y); v=(y\ny); e=1 && d";
        assert_eq!(certain(script, Language::Sh), "a b c v= e=1 d");
        assert_eq!(certain("a\nb it's\nc", Language::Sh), "a b");
    }

    #[test]
    fn only_the_top_level_of_csh_is_sure_to_run() {
        for compound in [
            "if ( $?x ) y",
            "if (! -e f) then\ny\nelse if ($a == 1) then\ny\nelse\ny\nendif",
            "foreach n (1 2)\nwhile ($n < 3)\ny\nend\nend",
            "switch ($x)\ncase a:\ny\nbreaksw\nendsw",
        ] {
            assert_eq!(certain(&format!("a\n{compound}\nb"), Language::Csh), "a b", "{compound}");
        }
        assert_eq!(certain("a\nif ($x) goto skip\nb\nskip:", Language::Csh), "a");
    }
}

//! Directives that would pass for commands, but were surely meant as something else.

use std::ffi::OsStr;
use std::ops::Range;

use bstr::ByteSlice;
use restage_lfs_ext::FileKind;

use crate::script::Diagnostic;
use crate::script::words::{Part, Word};

const FORM: &str = "a transfer is SOURCE -> DEST [key=value...]";

pub(super) fn is_arrow(word: &Word) -> bool {
    matches!(&word.parts[..], [Part::Text { bytes, quoted: false }] if bytes == b"->")
}

/// Refuses what a word processor or a web page has made of the plain characters.
pub(super) fn typography(text: &[u8], words: &[Word]) -> Result<(), Diagnostic> {
    for word in words {
        let written = &text[word.span.clone()];
        let (length, help) = match written.chars().next() {
            Some('“' | '”' | '„') => (3, "type \" instead"),
            Some('‘' | '’') => (3, "type ' instead"),
            Some('–' | '—' | '−') => (3, "type - instead"),
            Some('\u{a0}') => (2, "type a blank instead"),
            _ if word
                .bare_text()
                .any(|text| text.contains_str("\u{a0}->") || text.contains_str("->\u{a0}")) =>
            {
                (written.len(), "type ordinary blanks around ->")
            }
            _ => continue,
        };
        let span = word.span.start..word.span.start + length;
        return Err(Diagnostic::new("this is a typographic character", span).help(help));
    }
    Ok(())
}

/// Fails if a line that has no arrow was meant as a transfer.
pub(super) fn broken_transfer(text: &[u8], words: &[Word]) -> Result<(), Diagnostic> {
    for (at, word) in words.iter().enumerate() {
        let written = &text[word.span.clone()];
        let is_wrong_arrow =
            ["=>", "-->", "→", "⟶", "<-", "->>"].iter().any(|a| a.as_bytes() == written);
        let is_split_arrow =
            written == b"-" && words.len() == 4 && text[words[2].span.clone()] == *b">";
        if at == 1 && (is_wrong_arrow || is_split_arrow) {
            return Err(Diagnostic::new("this is not the arrow", word.span.clone()).help(FORM));
        }
        if at <= 1 && word.bare_text().any(|text| text.contains_str("->")) {
            let start = word.span.start + written.find("->").unwrap_or(0);
            let error = Diagnostic::new("the arrow must stand alone", start..start + 2);
            return Err(error.help("put a blank on each side"));
        }
    }
    let Some(first) = words.first() else { return Ok(()) };
    let start =
        first.bare_text().next().unwrap_or_default().split_str("/").next().unwrap_or_default();
    let is_remote =
        start.len() > 1 && start.contains(&b':') && start.find_byteset("=(){}").is_none();
    if is_remote || (text[first.span.clone()].ends_with(b"/") && !start.contains(&b'=')) {
        return Err(missing_arrow(first.span.clone()));
    }
    Ok(())
}

/// Gives a warning if the command `text` is two words that look like a source and a destination, and the
/// first is no program in `search`. It is no error, as the data queue's nodes may have other programs.
pub(super) fn unknown_program(text: &[u8], search: &OsStr) -> Option<Diagnostic> {
    const SHELLS_OWN: &str = "alias builtin cd command declare do eval exec export if ml module pushd read readonly set source time trap until while";
    let [name, argument] = text.to_str().ok()?.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let is_name = name.starts_with(char::is_alphanumeric)
        && name.chars().all(|letter| letter.is_alphanumeric() || "._-".contains(letter));
    let is_unknown = is_name
        && argument.contains(['/', ':', '$'])
        && !SHELLS_OWN.split(' ').any(|own| own == name)
        && std::env::split_paths(search).all(|folder| FileKind::of(&folder.join(name)).is_none());
    let is_result = name.contains('/')
        && (name.contains('*') || name.contains("SCRATCH"))
        && !["bin/", ".sh", ".py", "="].iter().any(|sign| name.contains(sign))
        && argument.split('/').next().is_some_and(|start| start.contains(':'));
    let start = text.find(name).filter(|_| is_unknown || is_result)?;
    let message = "this line runs as a command, but its first word seems to be no program";
    Some(Diagnostic::new(message, start..start + name.len()).help(FORM))
}

pub(crate) fn missing_arrow(span: Range<usize>) -> Diagnostic {
    Diagnostic::new("this is no command, and a transfer needs an arrow", span).help(FORM)
}

pub(crate) fn dashless_arrow(span: Range<usize>) -> Diagnostic {
    Diagnostic::new("this would run the source as a program, and empty the destination", span)
        .help("the arrow of a transfer is ->")
}

/// Fails unless a line whose arrow is the word at `arrow` has one source and a destination.
pub(super) fn misshapen_transfer(words: &[Word], arrow: usize) -> Result<(), Diagnostic> {
    let span = words[arrow].span.clone();
    if let Some(second) = words.iter().filter(|word| is_arrow(word)).nth(1) {
        let error = Diagnostic::new("a transfer has one arrow", second.span.clone());
        return Err(error.help("write one transfer on each line"));
    }
    match arrow {
        0 => Err(Diagnostic::new("the source is missing", span).help(FORM)),
        1 if words.len() == 2 => {
            Err(Diagnostic::new("the destination is missing", span).help(FORM))
        }
        1 => Ok(()),
        _ => Err(Diagnostic::new(
            "a transfer has one source",
            words[0].span.start..words[arrow - 1].span.end,
        )
        .help("quote a name that holds blanks, or write one transfer on each line")),
    }
}

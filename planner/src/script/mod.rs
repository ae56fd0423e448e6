//! A job script as bytes, and where its directives are.

mod diagnostic;
pub(crate) mod effects;
pub(crate) mod phase;
mod quotation;
mod scan;
pub(crate) mod statements;
pub(crate) mod words;

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use bstr::ByteSlice;
use restage_base::{Error, Result, normalise_text, printable};
use restage_lfs_ext::{FileKind, open_regular};

pub(crate) use self::diagnostic::Diagnostic;
use self::phase::Phase;
pub(crate) use self::quotation::{here_document_end, quoted_lines};
use self::statements::{Language, Statement};

const LARGEST: u64 = 4 << 20;
/// No site can let Slurm take a larger script than this.
const LARGEST_PLAIN: u64 = 512 << 20;

/// A job script's text, with its directives found.
#[derive(Clone, Debug)]
pub struct Script {
    name: String,
    original: Vec<u8>,
    /// The text has plain line ends and no byte-order mark. Spans point into this.
    text: Vec<u8>,
    line_starts: Vec<usize>,
    scan: scan::Scan,
}

/// What follows `#STAGEIN` or `#STAGEOUT`, with its continuation lines joined.
#[derive(Clone, Debug)]
pub(crate) struct Directive {
    pub phase: Phase,
    pub line: usize,
    pub text: Vec<u8>,
    /// Where each of the joined pieces starts: in `text`, and in the script.
    pieces: Vec<(usize, usize)>,
}

impl Directive {
    /// Tells where its text starts in the script.
    pub(crate) fn start(&self) -> usize {
        self.pieces[0].1
    }

    /// Gives the place in the script of `span` in the directive's text.
    pub(crate) fn locate(&self, span: &Range<usize>) -> Range<usize> {
        let piece = self.pieces.partition_point(|&(start, _)| start <= span.start);
        let (start, origin) = self.pieces[piece.saturating_sub(1)];
        origin + span.start - start..origin + span.end - start
    }
}

impl Script {
    /// Reads the script at `path`.
    pub fn open(path: &Path) -> Result<Self> {
        let name = printable(path);
        let file = open(path).map_err(|error| Self::unreadable(&name, &error))?;
        Self::read(name, file)
    }

    /// Reads a file that may be too large for a script with directives.
    pub(crate) fn bytes_of(path: &Path) -> std::io::Result<Vec<u8>> {
        Self::bytes_from(open(path)?)
    }

    /// Reads on past the limit for a script with directives, as long as what it reads could be a script.
    pub(crate) fn bytes_from(mut from: impl Read) -> std::io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        from.by_ref().take(LARGEST + 1).read_to_end(&mut bytes)?;
        if bytes.starts_with(b"#") && bytes.len() as u64 > LARGEST {
            from.take(LARGEST_PLAIN).read_to_end(&mut bytes)?;
        }
        Ok(bytes)
    }

    /// Whether `bytes` are a script that is too large to be read here, and has no directives.
    pub(crate) fn is_large_and_plain(bytes: &[u8]) -> bool {
        (LARGEST + 2..LARGEST_PLAIN).contains(&(bytes.len() as u64))
            && !Phase::ALL.iter().any(|phase| bytes.contains_str(phase.directive()))
    }

    pub(crate) fn unreadable(name: &str, error: &std::io::Error) -> Error {
        Error::Usage(format!("cannot read the script {name}: {error}"))
    }

    /// Reads no further than a script may be long.
    pub fn read(name: String, from: impl Read) -> Result<Self> {
        let mut bytes = Vec::new();
        from.take(LARGEST + 1)
            .read_to_end(&mut bytes)
            .map_err(|error| Self::unreadable(&name, &error))?;
        if bytes.len() as u64 > LARGEST {
            return Err(Error::Usage(format!(
                "{name} is larger than 4 MiB, which is too large for a job script; stage data with #STAGEIN"
            )));
        }
        let text = normalise_text(&bytes);
        let breaks = text.iter().enumerate().filter(|(_, byte)| **byte == b'\n');
        let line_starts = std::iter::once(0).chain(breaks.map(|(at, _)| at + 1)).collect();
        let scan = scan::scan(&text);
        Ok(Self { name, original: bytes, text, line_starts, scan })
    }

    /// Gives the name under which messages show it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether there is anything for restage to do, or to object to.
    pub fn has_directives(&self) -> bool {
        !self.scan.directives.is_empty() || !self.scan.errors.is_empty()
    }

    /// Gives a warning for each of the lines that look like directives and are none, ready to print.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.scan.warnings.iter().take(diagnostic::MOST).map(|warning| warning.render(self))
    }

    /// Gives what the `#!` line names, so that the script needs no permission to execute.
    pub fn interpreter(&self) -> Vec<OsString> {
        let line = self.text.lines().next().and_then(|line| line.strip_prefix(b"#!"));
        let line = line.unwrap_or_default().trim_ascii();
        let (program, argument) = line.split_at(line.find_byteset(" \t").unwrap_or(line.len()));
        let words = [if program.is_empty() { b"bash" } else { program }, argument.trim_ascii()];
        words
            .into_iter()
            .filter(|word| !word.is_empty())
            .map(|word| OsString::from_vec(word.into()))
            .collect()
    }

    /// Gives `None` for a script in another language than a shell's.
    pub(crate) fn language(&self) -> Option<Language> {
        let named = self.text.starts_with(b"#!").then(|| self.interpreter().join(" ".as_ref()));
        let Some(named) = named.as_ref().map(|line| line.as_encoded_bytes()) else {
            // PBS runs it in the login shell, so only its text can tell.
            let is_csh = |(_, line): (_, &[u8])| {
                line.starts_with(b"setenv ") || (line.starts_with(b"set ") && line.contains(&b'='))
            };
            return Some(if self.lines().any(is_csh) { Language::Csh } else { Language::Sh });
        };
        named.fields().find_map(|word| match word.rsplit_str("/").next()? {
            b"csh" | b"tcsh" | b"bsd-csh" => Some(Language::Csh),
            b"sh" | b"bash" | b"dash" | b"ash" | b"ksh" | b"ksh93" | b"mksh" | b"zsh" => {
                Some(Language::Sh)
            }
            _ => None,
        })
    }

    /// Gives its own commands, if it is a shell script.
    pub(crate) fn statements(&self) -> Vec<Statement> {
        let read = |language| statements::statements(&self.for_scheduler(&[]), language);
        self.language().map(read).unwrap_or_default()
    }

    /// Gives the number of the line that holds `position`, counted from 1.
    pub(crate) fn line_at(&self, position: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= position)
    }

    /// Gives its text as an interpreter needs it, if the file is otherwise.
    pub fn mended_text(&self) -> Option<&[u8]> {
        (self.text != self.original).then_some(&self.text)
    }

    /// Gives the comments between the `#!` line and the first command, where a scheduler's
    /// directives are.
    pub(crate) fn preamble(&self) -> Vec<u8> {
        let mut continues = false;
        let lines =
            self.text.lines_with_terminator().skip(usize::from(self.text.starts_with(b"#!")));
        let comments = lines.take_while(|line| {
            let line = line.trim_ascii();
            let belongs = continues || line.is_empty() || line.starts_with(b"#");
            continues = line.ends_with(b"\\") && (continues || line.starts_with(b"#PBS"));
            belongs
        });
        comments.flatten().copied().collect()
    }

    pub(crate) fn original(&self) -> &[u8] {
        &self.original
    }

    pub(crate) fn text(&self) -> &[u8] {
        &self.text
    }

    pub(crate) fn directives(&self) -> Result<&[Directive]> {
        if let Some(at) = self.text.iter().position(|byte| *byte == 0) {
            let nul = Diagnostic::new("the script holds a NUL byte", at..at + 1);
            return Err(self.reject(&[nul.help("a job script is text; is this the right file?")]));
        }
        match &self.scan.errors[..] {
            [] => Ok(&self.scan.directives),
            errors => Err(self.reject(errors)),
        }
    }

    pub(crate) fn reject(&self, errors: &[Diagnostic]) -> Error {
        let shown: Vec<_> = errors.iter().take(diagnostic::MOST).map(|e| e.render(self)).collect();
        Error::Usage(shown.join("\n\nerror: "))
    }

    /// Gives the text for the scheduler: without the `omitted` spans, and with all of every
    /// directive in a comment.
    pub(crate) fn for_scheduler(&self, omitted: &[Range<usize>]) -> Vec<u8> {
        let mut text = self.text.clone();
        omitted.iter().for_each(|span| text[span.clone()].fill(b' '));
        self.scan.bare_lines.iter().for_each(|&start| text[start] = b'#');
        text
    }

    /// Gives each line without its end, and where it starts.
    pub(crate) fn lines(&self) -> impl Iterator<Item = (usize, &[u8])> {
        self.line_starts.iter().copied().zip(self.text.split(|byte| *byte == b'\n'))
    }

    /// Gives the span of line `number`, counted from 1, without its indentation.
    pub(crate) fn line_span(&self, number: usize) -> Range<usize> {
        let start = self.line_starts[(number - 1).min(self.line_starts.len() - 1)];
        let end = self.line_starts.get(number).map_or(self.text.len(), |next| next - 1);
        end - self.text[start..end].trim_ascii_start().len()..end
    }
}

fn open(path: &Path) -> std::io::Result<File> {
    match FileKind::of(path) {
        Some(FileKind::File) => open_regular(path).map(|(file, _)| file),
        _ => File::open(path),
    }
}

/// Gives the text of a file that a script runs or sources, if it can be read now and may be shell
/// code.
pub(crate) fn read_shell_file(path: &std::path::Path) -> Option<Vec<u8>> {
    let (mut file, _) =
        restage_lfs_ext::open_regular(path).ok().filter(|(_, status)| status.size < 1 << 18)?;
    let mut text = Vec::new();
    std::io::Read::read_to_end(&mut file, &mut text).ok()?;
    let first_line = text.lines().next().unwrap_or_default();
    let is_shell = !first_line.starts_with(b"#!") || first_line.contains_str("sh");
    (is_shell && !text.contains(&0)).then_some(text)
}

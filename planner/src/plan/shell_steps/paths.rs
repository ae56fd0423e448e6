//! Looks at the paths in commands for the mistakes that would cost data.

use std::ffi::OsString;
use std::path::Path;

use bstr::ByteSlice;
use restage_lfs_ext::{FileKind, FileStat};

use crate::plan::advice::{self, Relative};
use crate::plan::dashless_arrow;
use crate::plan::variables::Variables;
use crate::script::Diagnostic;
use crate::script::phase::Phase;
use crate::script::statements::Statement;
use crate::script::words::{Part, Word};

/// Their arguments are no paths.
const WORDY: [&str; 17] = [
    "echo", "printf", "module", "ml", "date", "sleep", "export", "set", "unset", "umask", "exit",
    "hostname", "for", "ssh", "hsi", "conda", "mail",
];
/// No program's name ends in one of these.
const DATA: [&str; 40] = [
    "bam", "bz2", "chk", "cpt", "csv", "dat", "dcd", "fa", "fasta", "fastq", "fits", "fq", "gz",
    "h5", "hdf5", "jpg", "json", "log", "mat", "nc", "npy", "npz", "parquet", "pdb", "pdf", "pkl",
    "png", "pt", "root", "sam", "tar", "tgz", "tsv", "txt", "vcf", "xml", "xz", "yaml", "zip",
    "zst",
];

/// Warns of doubtful paths in `statement`. `has_own_folder` says that an earlier command of the
/// step has changed the folder.
pub(crate) fn advise(
    statement: &Statement,
    phase: Phase,
    has_own_folder: bool,
    variables: &Variables<'_>,
    folder: &Path,
) {
    let mut words = statement
        .words
        .iter()
        .skip_while(|word| word.bare_text().next().is_some_and(|text| text.contains(&b'=')));
    let program = words.next().and_then(Word::plain);
    let is_removal = phase == Phase::Out && program == Some(b"rm");
    let is_wordy = program.is_some_and(|name| WORDY.iter().any(|wordy| wordy.as_bytes() == name));
    for word in words.filter(|_| !is_wordy).chain(&statement.files) {
        let Some(text) = text_of(word, variables) else { continue };
        let bytes = text.as_encoded_bytes();
        let is_option = matches!(bytes, [] | [b'-' | b'+', ..])
            || bytes.contains(&b'=')
            || bytes.iter().all(u8::is_ascii_digit);
        if !is_option {
            let start = match () {
                () if has_own_folder => Relative::Deliberate,
                () if is_removal => Relative::JobsFile,
                () => Relative::Other,
            };
            advice::on_location(variables, &text, start, folder, &word.span);
        }
    }
}

/// Fails for `A > B` where A is data, which would empty B. Warns where A may yet become a program.
pub(crate) fn refuse_dashless_arrow(
    statement: &Statement,
    text: &[u8],
    variables: &Variables<'_>,
    folder: &Path,
) -> Result<(), Diagnostic> {
    let ([first, keys @ ..], [output]) = (&statement.words[..], &statement.files[..]) else {
        return Ok(());
    };
    let between = first.span.end..output.span.start.max(first.span.end);
    let is_key = |word: &Word| {
        word.span.start > output.span.start && text[word.span.clone()].contains(&b'=')
    };
    let written = &text[first.span.clone()];
    if text[between.clone()].trim() != b">" || !keys.iter().all(is_key) || written.contains(&b'=') {
        return Ok(());
    }
    let Some(name) = text_of(first, variables) else { return Ok(()) };
    let (path, bytes) = (folder.join(&name), name.as_encoded_bytes());
    let status = FileStat::of_target(&path).ok();
    let is_program =
        status.is_some_and(|status| status.kind == FileKind::File && status.mode & 0o111 != 0);
    let has_data_name =
        path.extension().is_some_and(|end| DATA.iter().any(|data| end.eq_ignore_ascii_case(data)));
    let is_path = bytes.contains(&b'/');
    let error = dashless_arrow(between);
    if has_data_name
        || bytes.contains(&b'*')
        || bytes.ends_with(b"/")
        || (is_path && status.is_some() && !is_program)
    {
        return Err(error);
    } else if (is_path || status.is_some()) && !is_program {
        variables
            .warn(Diagnostic { message: "this runs the first name as a program".into(), ..error });
    }
    Ok(())
}

/// Gives the variables that stand for a whole part of a path in a command that removes files, such
/// as `RUN` in `rm -rf $SCRATCH/$RUN`.
pub(crate) fn removal_components(words: &[Word]) -> Vec<&str> {
    let has =
        |start: &[u8]| words.iter().filter_map(Word::plain).any(|word| word.starts_with(start));
    let removes =
        match words.first().and_then(Word::plain).and_then(|path| path.rsplit_str("/").next()) {
            Some(b"rm") => true,
            Some(b"find") => has(b"-delete"),
            Some(b"rsync") => has(b"--delete"),
            _ => false,
        };
    let mut names = Vec::new();
    for parts in words.iter().filter(|_| removes).map(|word| &word.parts) {
        let text = |at: usize| match parts.get(at) {
            Some(Part::Text { bytes, .. }) => Some(&bytes[..]),
            _ => None,
        };
        for (at, part) in parts.iter().enumerate() {
            let Part::Variable { name, default: None, .. } = part else { continue };
            let follows_slash = at > 0 && text(at - 1).is_some_and(|text| text.ends_with(b"/"));
            let next = text(at + 1).and_then(|text| text.first());
            let ends_part = at + 1 == parts.len() || matches!(next, Some(b'/' | b'*'));
            if (follows_slash && ends_part) || (at == 0 && next == Some(&b'/')) {
                names.push(&**name);
            }
        }
    }
    names
}

/// Expands `word` without noting its use, and without a warning.
pub(crate) fn text_of(word: &Word, variables: &Variables<'_>) -> Option<OsString> {
    let mut quiet = Variables::new(variables.start, variables.scope);
    (quiet.at, quiet.is_repeat) = (variables.at, true);
    Some(quiet.expand(word).ok()?.text().into())
}

//! Looks at the paths in commands for the mistakes that would cost data.

use std::ffi::OsString;
use std::path::Path;

use bstr::ByteSlice;
use restage_lfs_ext::{Kind, Status};

use crate::plan::variables::Variables;
use crate::plan::{advice, dashless_arrow};
use crate::script::Diagnostic;
use crate::script::statements::Statement;
use crate::script::words::Word;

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
pub(super) fn advise(
    statement: &Statement,
    has_own_folder: bool,
    variables: &Variables<'_>,
    folder: &Path,
) {
    let mut words = statement
        .words
        .iter()
        .skip_while(|word| word.bare_text().next().is_some_and(|text| text.contains(&b'=')));
    let is_wordy = words
        .next()
        .and_then(Word::plain)
        .is_some_and(|name| WORDY.iter().any(|wordy| wordy.as_bytes() == name));
    for word in words.filter(|_| !is_wordy).chain(&statement.files) {
        let Some(text) = text_of(word, variables) else { continue };
        let bytes = text.as_encoded_bytes();
        let is_option = matches!(bytes, [] | [b'-' | b'+', ..])
            || bytes.contains(&b'=')
            || bytes.iter().all(u8::is_ascii_digit);
        if !is_option {
            advice::on_location(variables, &text, !has_own_folder, folder, &word.span);
        }
    }
}

/// Fails for `A > B` where A is data, which would empty B. Warns where A may yet become a program.
pub(super) fn refuse_dashless_arrow(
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
    let status = Status::of_target(&path).ok();
    let is_program =
        status.is_some_and(|status| status.kind == Kind::File && status.mode & 0o111 != 0);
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
    } else if is_path && !is_program {
        variables
            .warn(Diagnostic { message: "this runs the first name as a program".into(), ..error });
    }
    Ok(())
}

/// Without a note of its use, and without a warning.
fn text_of(word: &Word, variables: &Variables<'_>) -> Option<OsString> {
    let mut quiet = Variables::new(variables.start, variables.scope);
    (quiet.at, quiet.is_repeat) = (variables.at, true);
    Some(quiet.expand(word).ok()?.text().into())
}

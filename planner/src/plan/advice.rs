//! Warnings about directives that are valid, but may not mean what their author thinks.

use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;

use bstr::ByteSlice;
use restage_base::printable;
use restage_transfer::Location;

use super::variables::Variables;
use crate::script::Diagnostic;

/// The variables by which centers name a compute node's own disk.
pub(crate) const NODE_LOCAL: [&str; 6] =
    ["TMPDIR", "SLURM_TMPDIR", "PBS_JOBFS", "PBS_TMPDIR", "LOCAL_SCRATCH", "L_SCRATCH"];
pub(super) const OTHER_NODE: &str = "the data job runs on another node than the compute job";
pub(super) const USE_BCAST: &str =
    "stage to a shared file system, and copy from there with `restage bcast` in the job";

pub(super) fn node_local(place: &str, span: Range<usize>) -> Diagnostic {
    Diagnostic::new(format!("{place} is each node's own, and {OTHER_NODE}"), span).help(USE_BCAST)
}

/// Which of the script's `cd` commands may mislead the author of a relative path.
#[derive(Clone, Copy)]
pub(crate) enum Relative {
    /// None does, as the commands have chosen a folder of their own.
    Deliberate,
    /// Any does, as it names what the job has written.
    JobsFile,
    /// One above the directive does.
    Other,
}

/// Warns of what is doubtful about `text`, which names a file.
pub(crate) fn on_location(
    variables: &Variables<'_>,
    text: &OsStr,
    relative: Relative,
    folder: &Path,
    span: &Range<usize>,
) {
    let bytes = text.as_encoded_bytes();
    // In a URL, `%a` and `%A` begin an escape.
    let letters = if bytes.contains_str("://") { &b"jJx"[..] } else { b"jJxAa" };
    if let Some(pair) = bytes.windows(2).find(|pair| pair[0] == b'%' && letters.contains(&pair[1]))
    {
        let variable = match pair[1] {
            b'x' => "SLURM_JOB_NAME",
            b'A' => "SLURM_ARRAY_JOB_ID",
            b'a' => "SLURM_ARRAY_TASK_ID",
            _ => "SLURM_JOB_ID",
        };
        let message = format!(
            "{} is replaced in #SBATCH lines only, and stays as it is here",
            pair.as_bstr()
        );
        variables
            .warn(Diagnostic::new(message, span.clone()).help(format!("write ${{{variable}}}")));
    }
    if Path::new(text).starts_with("/dev/shm") {
        variables.warn(node_local("/dev/shm", span.clone()));
    }
    let is_relative = Path::new(text).is_relative()
        && !bytes.contains_str("://")
        && Location::parse(text, folder).is_ok_and(|at| at.local_path().is_some());
    let change_before = |at| variables.scope.folder_change(at, variables.start);
    let change = match relative {
        Relative::Deliberate => None,
        Relative::JobsFile => change_before(variables.at).or(change_before(usize::MAX)),
        Relative::Other => change_before(variables.at),
    };
    if let Some(line) = change.filter(|_| is_relative) {
        let message = format!(
            "a relative path starts at {}, whatever the cd on line {line} does",
            printable(folder)
        );
        variables.warn(Diagnostic::new(message, span.clone()).help("write the whole path"));
    }
}

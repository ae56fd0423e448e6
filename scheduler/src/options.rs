//! What the options of `sbatch` and `qsub` say, in terms that both share.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::environment::Environment;
use crate::job::Indexes;

/// An option may come from the command line, the environment or the script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Opt {
    /// Slurm's long name; PBS's letter, or the attribute's name for `-W`.
    pub name: String,
    /// A flag has none.
    pub value: Option<OsString>,
    /// The arguments that give this option and no other.
    pub written: Vec<OsString>,
    /// The arguments that it came from.
    pub source: Range<usize>,
    /// This is its place in the script, if it stands there.
    pub span: Option<Range<usize>>,
}

/// The arguments of a submit command, taken apart.
#[derive(Clone, Debug, Default)]
pub struct CommandLine {
    /// These are its options, in order.
    pub options: Vec<Opt>,
    /// The script, then its arguments.
    pub operands: Vec<OsString>,
    /// The first operand stands at this place among the arguments, or would.
    pub script_position: usize,
    /// It submits no script: an interactive job, or a command given as an argument.
    pub has_no_script: bool,
}

/// What the chain needs to know about the compute job.
#[derive(Clone, Debug, Default)]
pub struct JobOptions {
    /// The job has this name.
    pub name: Option<OsString>,
    /// It starts in this folder.
    pub folder: Option<PathBuf>,
    /// It is an array with these indexes.
    pub array: Option<String>,
    /// It waits for other jobs, as this says in the scheduler's words.
    pub dependency: Option<String>,
    /// It is submitted held.
    pub held: bool,
    /// The submit command waits for its end.
    pub waits: bool,
    /// The scheduler is only asked whether it would accept it.
    pub is_dry_run: bool,
    /// The submit command prints no id.
    pub quiet: bool,
    /// It goes to this cluster or server.
    pub cluster: Option<String>,
    /// Its owner has given it a comment.
    pub has_comment: bool,
    /// Options that the data jobs get too.
    pub inherited: Vec<OsString>,
    /// Variables that options set for the job.
    pub exported: Environment,
    /// The names of the variables that the job gets, unless it gets all of the submitter's.
    pub passed: Option<Vec<OsString>>,
    /// The script's arguments, if an option gives them.
    pub arguments: Option<Vec<OsString>>,
    /// The job starts in the home folder, and not in the one from which it was submitted.
    pub starts_at_home: bool,
}

/// Gives the names in a list such as `A,B=1`.
pub(crate) fn listed_names(list: &std::ffi::OsStr) -> Vec<OsString> {
    let list = list.to_string_lossy();
    list.split(',').filter_map(|item| item.trim().split('=').next()).map(Into::into).collect()
}

impl Opt {
    /// Whether it keeps the submit command from printing the id.
    pub fn is_quiet(&self) -> bool {
        matches!(&*self.name, "quiet" | "z")
    }

    /// Whether it names jobs to wait for.
    pub fn is_dependency(&self) -> bool {
        matches!(&*self.name, "dependency" | "depend")
    }

    /// Whether it makes the submit command wait for the job's end.
    pub fn is_wait(&self) -> bool {
        matches!(&*self.name, "wait" | "block")
    }

    /// Whether it makes the job an array.
    pub fn is_array(&self) -> bool {
        matches!(&*self.name, "array" | "J" | "t")
    }

    pub(crate) fn text(&self) -> String {
        self.value.as_deref().unwrap_or_default().to_string_lossy().into_owned()
    }
}

/// Gives each line of `text` with its position.
pub(crate) fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    text.split(|byte| *byte == b'\n')
        .scan(0, |next, line| Some((std::mem::replace(next, *next + line.len() + 1), line)))
}

/// The last of a repeated option wins.
pub(crate) fn last<'a>(options: &[&'a Opt], name: &str) -> Option<&'a Opt> {
    options.iter().rev().find(|option| option.name == name).copied()
}

/// Gives the words of a scheduler's directive, which starts at `start` in the script, as options.
pub(crate) fn directive_options(
    line: &[u8],
    start: usize,
    split: impl Fn(&[OsString]) -> CommandLine,
) -> Vec<Opt> {
    let mut words: Vec<(Vec<u8>, Range<usize>)> = Vec::new();
    let (mut quote, mut escaped, mut in_word) = (None, false, false);
    for (at, &byte) in (start..).zip(line) {
        let is_bare = quote.is_none() && !escaped;
        if is_bare && (byte.is_ascii_whitespace() || byte == b'#') {
            in_word = false;
            if byte == b'#' { break } else { continue }
        }
        if is_bare && byte == b'\\' && line.get(at - start + 1) == Some(&b'\n') {
            continue;
        }
        if !std::mem::replace(&mut in_word, true) {
            words.push((Vec::new(), at..at));
        }
        let Some((word, span)) = words.last_mut() else { break };
        span.end = at + 1;
        match byte {
            _ if std::mem::take(&mut escaped) => word.push(byte),
            b'\\' => escaped = true,
            b'"' | b'\'' if quote.is_none() => quote = Some(byte),
            _ if quote == Some(byte) => quote = None,
            _ => word.push(byte),
        }
    }
    let arguments: Vec<_> = words.iter().map(|(word, _)| bytes_to_os(word).to_owned()).collect();
    let place = |option: Opt| {
        let span = words[option.source.start].1.start..words[option.source.end - 1].1.end;
        Opt { span: Some(span), ..option }
    };
    split(&arguments).options.into_iter().map(place).collect()
}

pub(crate) fn bytes_to_os(bytes: &[u8]) -> &OsStr {
    std::os::unix::ffi::OsStrExt::from_bytes(bytes)
}

/// `A=1,B="x,y",C` as pairs. A name without a value adds nothing to the submitter's variables.
pub(crate) fn assignments(list: &OsStr) -> Environment {
    let pair = |item: &[u8]| {
        let (name, value) = item.split_at(item.iter().position(|byte| *byte == b'=')?);
        let value = match &value[1..] {
            [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => inner,
            value => value,
        };
        Some((bytes_to_os(name.trim_ascii()).into(), bytes_to_os(value).into()))
    };
    comma_separated(list.as_encoded_bytes()).filter_map(pair).collect()
}

pub(crate) fn comma_separated(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quote = None;
    list.split(move |&byte| {
        match byte {
            b'"' | b'\'' if quote.is_none() => quote = Some(byte),
            _ if quote == Some(byte) => quote = None,
            _ => {}
        }
        byte == b',' && quote.is_none()
    })
}

impl JobOptions {
    /// Reads the array's indexes, which are written like `1,4-10:2%3`.
    pub fn indexes(&self) -> Result<Vec<u64>, String> {
        let Some(array) = &self.array else { return Ok(Vec::new()) };
        let indexes: Indexes = array.parse()?;
        if indexes.is_empty() {
            return Err(format!("the array {array:?} has no indexes"));
        }
        Ok(indexes.iter().copied().collect())
    }

    /// Gives the array's limit on tasks at once, with its `%`.
    pub(crate) fn array_limit(&self) -> &str {
        self.array.as_deref().and_then(|array| Some(&array[array.find('%')?..])).unwrap_or_default()
    }

    /// Gives the folder at which relative paths start.
    pub fn working_folder(&self, submit_folder: &Path) -> PathBuf {
        submit_folder.join(self.folder.as_deref().unwrap_or(Path::new(""))).components().collect()
    }
}

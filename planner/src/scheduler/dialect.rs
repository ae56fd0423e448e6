//! What the options of `sbatch` and `qsub` say, in terms that both share.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{pbs, slurm};
use crate::plan::variables::Environment;
use crate::script::Script;

/// More transfers than this would make a plan too large to keep.
const MOST_INDEXES: u64 = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Dialect {
    Slurm,
    /// OpenPBS, PBS Professional and Torque.
    Pbs,
}

/// One option, from the command line, the environment or the script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Opt {
    /// Slurm's long name; PBS's letter, or the attribute's name for `-W`.
    pub name: String,
    pub value: Option<OsString>,
    /// The arguments that give this option and no other.
    pub written: Vec<OsString>,
    /// The arguments that it came from.
    pub source: Range<usize>,
    /// Its place in the script.
    pub span: Option<Range<usize>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct CommandLine {
    pub options: Vec<Opt>,
    /// The script, then its arguments.
    pub operands: Vec<OsString>,
    /// It submits no script: an interactive job, or a command given as an argument.
    pub has_no_script: bool,
}

/// What the chain needs to know about the compute job.
#[derive(Clone, Debug, Default)]
pub(crate) struct Traits {
    pub name: Option<OsString>,
    pub folder: Option<PathBuf>,
    pub array: Option<String>,
    pub dependency: Option<String>,
    pub held: bool,
    pub waits: bool,
    pub is_trial: bool,
    pub quiet: bool,
    pub cluster: Option<String>,
    /// Options that the data jobs get too.
    pub inherited: Vec<OsString>,
    /// Variables that options set for the job.
    pub exported: Environment,
    /// The names of the variables that the job gets, unless it gets all of the submitter's.
    pub passed: Option<Vec<OsString>>,
}

/// The names in a list such as `A,B=1`.
pub(super) fn listed_names(list: &std::ffi::OsStr) -> Vec<OsString> {
    let list = list.to_string_lossy();
    list.split(',').filter_map(|item| item.trim().split('=').next()).map(Into::into).collect()
}

impl Dialect {
    pub fn submit_command(self) -> &'static str {
        match self {
            Self::Slurm => "sbatch",
            Self::Pbs => "qsub",
        }
    }

    /// Removes a flag of ours from among the options, and tells whether it was there.
    pub fn take_flag(self, arguments: &mut Vec<OsString>, flag: &str) -> bool {
        // After the script's name it is the script's own argument.
        let is_option = |at: &usize| {
            arguments[*at] == flag && self.split(&arguments[..*at]).operands.is_empty()
        };
        (0..arguments.len()).find(is_option).map(|at| arguments.remove(at)).is_some()
    }

    /// By the directives that the script has.
    pub(crate) fn of(script: &Script) -> Self {
        let has = |prefix: &[u8]| {
            script.lines().any(|(_, line)| line.trim_ascii_start().starts_with(prefix))
        };
        if has(b"#PBS") && !has(b"#SBATCH") { Self::Pbs } else { Self::Slurm }
    }

    pub(crate) fn split(self, arguments: &[OsString]) -> CommandLine {
        match self {
            Self::Slurm => slurm::options::split(arguments),
            Self::Pbs => pbs::options::split(arguments),
        }
    }

    /// What cannot be understood is left for the scheduler to judge.
    pub(crate) fn script_options(
        self,
        script: &Script,
        given: &[Opt],
        environment: &Environment,
    ) -> Vec<Opt> {
        match self {
            Self::Slurm => slurm::options::in_script(script, given),
            Self::Pbs => pbs::options::in_script(script, given, environment),
        }
    }

    pub(crate) fn traits(
        self,
        scripted: &[Opt],
        given: &[Opt],
        environment: &Environment,
    ) -> Traits {
        match self {
            Self::Slurm => slurm::options::traits(scripted, given, environment),
            Self::Pbs => pbs::options::traits(scripted, given),
        }
    }

    /// The user's dependencies for the stage-in, and those that the compute job keeps.
    pub(crate) fn share_dependency(self, dependency: &str) -> (Option<String>, Option<String>) {
        // `A?B,C` would silently become `A?B?C`. The compute job follows the stage-in in any case.
        if dependency.contains('?') {
            return (Some(dependency.replace("aftercorr", "afterany")), None);
        }
        let of_others = dependency
            .split(',')
            .filter(|term| !matches!(term.split(':').next(), Some("singleton" | "on" | "runone")));
        let earlier =
            of_others.filter(|term| !term.starts_with("before") && !term.starts_with("sync"));
        let earlier: Vec<_> = earlier.map(|term| term.replace("aftercorr", "afterany")).collect();
        ((!earlier.is_empty()).then(|| earlier.join(",")), Some(dependency.into()))
    }

    pub(crate) fn has_long_option(self, name: &str) -> bool {
        self == Self::Slurm && slurm::options::long_name(name).is_some()
    }

    /// The argument that a data job cannot take, and why.
    pub(crate) fn check_data_options(self, arguments: &[OsString]) -> Result<(), (usize, String)> {
        let line = self.split(arguments);
        if !line.operands.is_empty() {
            return Err((arguments.len() - line.operands.len(), "expected an option here".into()));
        }
        for option in &line.options {
            let traits = self.traits(&[], std::slice::from_ref(option), &Environment::new());
            let refusal = match traits {
                _ if matches!(&*option.name, "wrap" | "I") => "a data job runs only its directives",
                Traits { held: true, .. } => {
                    "a data job cannot be held; use -begin, or hold the compute job"
                }
                Traits { array: Some(_), .. } => "a data job cannot be an array",
                Traits { waits: true, .. }
                | Traits { is_trial: true, .. }
                | Traits { quiet: true, .. } => {
                    "this option is for the command line, not for a data job"
                }
                Traits { dependency: Some(list), .. } if list.contains('?') => {
                    "a data job cannot take an OR list"
                }
                Traits { cluster: Some(_), .. } => "a data job runs on the compute job's cluster",
                _ => continue,
            };
            return Err((option.source.start, refusal.into()));
        }
        Ok(())
    }
}

impl Opt {
    pub(crate) fn is_quiet(&self) -> bool {
        matches!(&*self.name, "quiet" | "z")
    }

    pub(crate) fn is_dependency(&self) -> bool {
        matches!(&*self.name, "dependency" | "depend")
    }

    pub(crate) fn is_wait(&self) -> bool {
        matches!(&*self.name, "wait" | "block")
    }

    pub(super) fn text(&self) -> String {
        self.value.as_deref().unwrap_or_default().to_string_lossy().into_owned()
    }
}

/// The last of a repeated option wins.
pub(super) fn last<'a>(options: &[&'a Opt], name: &str) -> Option<&'a Opt> {
    options.iter().rev().find(|option| option.name == name).copied()
}

/// The words of a scheduler's directive, which starts at `start` in the script, as options.
pub(super) fn directive_options(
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

pub(super) fn bytes_to_os(bytes: &[u8]) -> &OsStr {
    std::os::unix::ffi::OsStrExt::from_bytes(bytes)
}

/// `A=1,B="x,y",C` as pairs. A name without a value adds nothing to the submitter's variables.
pub(super) fn assignments(list: &OsStr) -> Environment {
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

pub(super) fn comma_separated(list: &[u8]) -> impl Iterator<Item = &[u8]> {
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

impl Traits {
    /// From `1,4-10:2%3`.
    pub(crate) fn indexes(&self) -> Result<Vec<u64>, String> {
        let Some(array) = &self.array else { return Ok(Vec::new()) };
        let mut indexes = std::collections::BTreeSet::new();
        for range in array.split('%').next().unwrap_or_default().trim_matches(['[', ']']).split(',')
        {
            let (range, step) = range.split_once(':').unwrap_or((range, "1"));
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let (Ok(first), Ok(last), Ok(step @ 1..)) =
                (first.parse::<u64>(), last.parse(), step.parse())
            else {
                return Err(format!("cannot read the array's indexes {array:?}"));
            };
            indexes.extend((first..=last).step_by(step).take(MOST_INDEXES as usize + 1));
            if indexes.len() as u64 > MOST_INDEXES {
                return Err(format!(
                    "the array has more than {MOST_INDEXES} indexes; stage their folder instead"
                ));
            }
        }
        if indexes.is_empty() {
            return Err(format!("the array {array:?} has no indexes"));
        }
        Ok(indexes.into_iter().collect())
    }

    pub(crate) fn working_folder(&self, submit_folder: &Path) -> PathBuf {
        submit_folder.join(self.folder.as_deref().unwrap_or(Path::new(""))).components().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_or_list_goes_to_the_stage_in_alone() {
        let share = |list| Dialect::Slurm.share_dependency(list);
        assert_eq!(share("afterok:1?afterok:2"), (Some("afterok:1?afterok:2".into()), None));
        assert_eq!(share("singleton"), (None, Some("singleton".into())));
        assert_eq!(share("aftercorr:1,singleton").0.as_deref(), Some("afterany:1"));
    }

    #[test]
    fn array_ranges_have_steps_and_limits() {
        let indexes =
            |array: &str| Traits { array: Some(array.into()), ..Traits::default() }.indexes();
        assert_eq!(indexes("7,1-5:2%2"), Ok(vec![1, 3, 5, 7]));
        assert!(
            ["1-x", "1-3:0", "3-1", "0-999999999999"].iter().all(|array| indexes(array).is_err())
        );
    }
}

//! Gives commands the values that the job script has assigned above them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;

use restage_base::OsText;
use serde::{Deserialize, Serialize};

use super::mentions::{ALL_ARGUMENTS, Mention, mentions};
use super::nested::nested_mentions;
use crate::plan::advice::NODE_LOCAL;
use crate::plan::scope::{self, Lack, Piece};
use crate::plan::variables::Variables;
use crate::script::Diagnostic;
use crate::script::effects::{ARGUMENTS, Change, effects};
use crate::script::statements::{Language, Place, Statement};
use crate::script::words::Word;

/// bash sets these itself.
const BASHS_OWN: [&str; 22] = [
    "_",
    "EPOCHREALTIME",
    "EPOCHSECONDS",
    "EUID",
    "FUNCNAME",
    "GROUPS",
    "HOSTNAME",
    "HOSTTYPE",
    "IFS",
    "LINENO",
    "OLDPWD",
    "OPTARG",
    "OPTIND",
    "OSTYPE",
    "PIPESTATUS",
    "PPID",
    "PWD",
    "RANDOM",
    "REPLY",
    "SECONDS",
    "SRANDOM",
    "UID",
];
/// What a script exports under these names suits its own node and its own programs, and can break
/// `ssh` or `sort` in a data job. A command gets them only if it names them.
const FOR_THE_JOB_ALONE: [&str; 8] =
    ["HOME", "LD_LIBRARY_PATH", "LD_PRELOAD", "PYTHONHOME", "SHELLOPTS", "TEMP", "TMP", "TMPDIR"];

/// An assignment that is made before a command's line runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Binding {
    pub name: String,
    pub value: Vec<Piece>,
    pub is_exported: bool,
    /// The commands name it, and do not only pass it on.
    pub is_mentioned: bool,
}

/// What one line of commands is given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Given {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bindings: Vec<Binding>,
    /// The script's arguments, where the commands use them and they differ from the line before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub arguments: Option<Vec<OsText>>,
}

/// The lines of one step, joined by line ends.
pub(crate) struct Text<'a> {
    pub bytes: &'a [u8],
    pub statements: &'a [Statement],
    /// Each line has a range in `bytes`, and a position in the job script.
    pub lines: &'a [(Range<usize>, usize)],
}

#[derive(Default)]
pub(crate) struct Bound {
    pub given: Vec<Given>,
    /// Their spans are in the joined text, as those of the warnings in `variables` are.
    pub errors: Vec<Diagnostic>,
    /// The submitter's variables without which the commands would mean something else.
    pub required: BTreeSet<String>,
}

pub(crate) fn bind(text: &Text<'_>, variables: &mut Variables<'_>, folder: &Path) -> Bound {
    let mut own = BTreeMap::new();
    for effect in effects(text.statements, Language::Sh) {
        if !matches!(effect.change, Change::Export) {
            own.entry(effect.name).or_insert(effect.at);
        }
    }
    let has_functions =
        text.statements.iter().any(|statement| matches!(statement.place, Place::Function(_)));
    let is_foreign = |mention: &Mention| {
        let is_argument = scope::is_argument(&mention.name) || mention.name == ALL_ARGUMENTS;
        let set_at = own.get(if is_argument { ARGUMENTS } else { &mention.name });
        !is_bashs_own(&mention.name) && set_at.is_none_or(|at| *at > mention.span.start)
    };
    let mut foreign = mentions(text.bytes);
    let place =
        |at: usize| text.lines[text.lines.partition_point(|(range, _)| range.start <= at) - 1].1;
    let mut handed_on = BTreeSet::new();
    for statement in text.statements {
        let Some(first) = statement.words.first() else { continue };
        variables.at = place(first.span.start);
        for mention in nested_mentions(statement, variables, folder) {
            handed_on.insert(mention.name.clone());
            foreign.push(mention);
        }
    }
    foreign.retain(is_foreign);
    // From here on, anything may have been set in a way that does not show.
    let loads = |statement: &&Statement| {
        matches!(
            statement.words.first().and_then(Word::plain),
            Some(b"source" | b"." | b"module" | b"ml" | b"eval")
        )
    };
    let loaded_at =
        text.statements.iter().find(loads).map(|statement| statement.words[0].span.start);

    let mut bound = Bound::default();
    for mention in &foreign {
        variables.at = place(mention.span.start);
        let may_be_own = scope::is_argument(&mention.name) && has_functions;
        if !may_be_own {
            let may_be_loaded = loaded_at.is_some_and(|at| at < mention.span.start);
            check(mention, may_be_loaded, variables, &mut bound);
        }
    }
    let names: BTreeSet<_> = foreign.iter().map(|mention| &*mention.name).collect();
    let (mut current, mut arguments, mut previous) = (BTreeMap::new(), None, None);
    for (_, at) in text.lines {
        let mut given = Given::default();
        if previous
            .replace(*at)
            .is_none_or(|previous| variables.scope.has_change_between(previous, *at))
        {
            given = given_at(*at, &names, variables);
            for binding in &mut given.bindings {
                binding.is_exported |= handed_on.contains(&binding.name);
            }
            given.arguments =
                given.arguments.filter(|now| arguments.replace(now.clone()).as_ref() != Some(now));
            given.bindings.retain(|binding| {
                let earlier = current.insert(binding.name.clone(), binding.clone());
                earlier
                    .map_or(binding.value != [Piece::Variable(binding.name.clone())], |earlier| {
                        earlier != *binding
                    })
            });
        }
        bound.given.push(given);
    }
    bound
}

/// Refuses a variable that the script sets to something unknown, as an empty one in
/// `rm -rf $SCRATCH/$RUN` would take all of scratch. Warns of one that nobody is seen to set.
fn check(mention: &Mention, may_be_loaded: bool, variables: &Variables<'_>, bound: &mut Bound) {
    let Mention { name, span, is_optional } = mention;
    if name == ALL_ARGUMENTS {
        let unknown = variables.scope.arguments_at(variables.at).err();
        return bound.errors.extend(
            unknown.map(|reason| variables.lacking("1", Lack::Unknown(reason), span.clone())),
        );
    }
    match variables.scope.lookup(name, variables.at, variables.start) {
        Ok(value) => {
            variables.note(name, &value, span);
            let is_empty = !variables.start.varies(&value.pieces)
                && variables.start.text(&value.pieces, &variables.task).is_empty();
            if is_empty && !is_optional {
                variables
                    .warn(Diagnostic::new(format!("the variable {name} is empty"), span.clone()));
            }
            let is_submitters = |name: &&str| {
                let key = std::ffi::OsStr::new(name);
                variables.start.submitter.contains_key(key)
                    && !variables.start.job.contains_key(key)
            };
            bound
                .required
                .extend(scope::names(&value.pieces).filter(is_submitters).map(String::from));
        }
        Err(Lack::NeverSet | Lack::Unset(_)) if *is_optional => {}
        Err(Lack::NeverSet) => {
            let mut warning = variables.lacking(name, Lack::NeverSet, span.clone());
            if !NODE_LOCAL.contains(&&**name) {
                warning.message += ", so it is empty unless a module or a sourced file sets it";
            }
            variables.warn(warning);
        }
        Err(lack) if may_be_loaded || *is_optional => {
            variables.warn(variables.lacking(name, lack, span.clone()))
        }
        Err(lack) => bound.errors.push(variables.lacking(name, lack, span.clone())),
    }
}

/// Gives all that commands at `at` are to see: the variables that they mention, and what is
/// exported.
fn given_at(at: usize, mentioned: &BTreeSet<&str>, variables: &Variables<'_>) -> Given {
    let (scope, start) = (variables.scope, variables.start);
    let mut bindings = BTreeMap::new();
    for (name, value) in scope.exported_at(at, start) {
        let is_mentioned = mentioned.contains(name);
        let mut value = value.pieces.clone();
        if name == "PATH" && !is_mentioned {
            // A command finds the programs that it would find without the script, and then its own.
            value.splice(0..0, [Piece::Variable(name.into()), Piece::Text(OsText(":".into()))]);
        }
        if is_mentioned || !(FOR_THE_JOB_ALONE.contains(&name) || is_bashs_own(name)) {
            bindings.insert(
                name,
                Binding { name: name.into(), value, is_exported: true, is_mentioned },
            );
        }
    }
    let (arguments, names): (Vec<&str>, Vec<&str>) =
        mentioned.iter().partition(|name| scope::is_argument(name) || **name == ALL_ARGUMENTS);
    for name in names {
        if let Ok(value) = scope.lookup(name, at, start) {
            let binding = Binding {
                name: name.into(),
                value: value.pieces,
                is_exported: false,
                is_mentioned: true,
            };
            bindings.entry(name).or_insert(binding);
        }
    }
    let arguments = scope.arguments_at(at).ok().filter(|_| !arguments.is_empty());
    Given {
        bindings: bindings.into_values().collect(),
        arguments: arguments.map(|all| all.iter().cloned().map(OsText).collect()),
    }
}

fn is_bashs_own(name: &str) -> bool {
    BASHS_OWN.contains(&name) || name.starts_with("BASH")
}

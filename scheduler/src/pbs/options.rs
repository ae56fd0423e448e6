//! How `qsub` reads its command line and a script's directives. OpenPBS and Torque agree on which
//! of the letters they share take a value. Torque takes options after the script's name too.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use bstr::ByteSlice;

use crate::environment::Environment;
use crate::interface::{Names, Syntax};
use crate::options::{
    CommandLine, JobOptions, Opt, assignments, bytes_to_os, comma_separated, directive_options,
    last, lines,
};

const WITH_VALUE: &[u8] = b"aAbcCdDeFijJkKlLmMNopPqrRStTuvwW";
const INHERITED: [&str; 5] = ["A", "P", "p", "u", "group_list"];
pub(super) const MAIL_ON_ABORT: [&str; 2] = ["-m", "a"];

pub(crate) fn split(arguments: &[OsString]) -> CommandLine {
    let mut line = CommandLine::default();
    let mut at = 0;
    while let Some(argument) = arguments.get(at) {
        if line.operands.is_empty() {
            line.script_position = at;
        }
        let letters = argument.as_encoded_bytes().strip_prefix(b"-").unwrap_or_default();
        if letters.is_empty() || line.has_no_script {
            line.operands.push(argument.clone());
            at += 1;
            continue;
        }
        line.has_no_script |= letters.starts_with(b"-");
        let mut end = at + 1;
        for (position, letter) in letters.iter().enumerate().filter(|_| !line.has_no_script) {
            let (name, flag) =
                (char::from(*letter).to_string(), bytes_to_os(&[b'-', *letter]).to_owned());
            if !WITH_VALUE.contains(letter) {
                line.options.push(Opt {
                    name,
                    value: None,
                    written: vec![flag],
                    source: at..end,
                    span: None,
                });
                continue;
            }
            let mut value =
                Some(bytes_to_os(&letters[position + 1..])).filter(|value| !value.is_empty());
            if value.is_none() && end < arguments.len() {
                (value, end) = (Some(&*arguments[end]), end + 1);
            }
            let option = |name, value: Option<&OsStr>, whole: Option<&OsStr>| {
                let written = [Some(&*flag), whole].into_iter().flatten().map(Into::into).collect();
                Opt { name, value: value.map(Into::into), written, source: at..end, span: None }
            };
            match value.filter(|_| *letter == b'W') {
                Some(list) => line.options.extend(attributes(list.as_encoded_bytes()).iter().map(
                    |attribute| {
                        let (key, value) =
                            attribute.split_once_str("=").unwrap_or((attribute, b""));
                        option(
                            key.trim_ascii().to_str_lossy().into(),
                            Some(bytes_to_os(value)),
                            Some(bytes_to_os(attribute)),
                        )
                    },
                )),
                None => line.options.push(option(name, value, value)),
            }
            break;
        }
        at = end;
    }
    line.has_no_script |= line.options.iter().any(|option| option.name == "I");
    if line.operands.is_empty() {
        line.script_position = arguments.len();
    }
    line
}

/// A comma inside a value, as in `depend=afterok:1,afterany:2`, starts no new attribute.
fn attributes(list: &[u8]) -> Vec<Vec<u8>> {
    let mut attributes: Vec<Vec<u8>> = Vec::new();
    for item in comma_separated(list) {
        match attributes.last_mut() {
            Some(last) if !item.contains(&b'=') => last.extend([b",", item].concat()),
            _ => attributes.push(item.to_vec()),
        }
    }
    attributes
}

/// Gives the names of the resources that `-l` options ask for.
pub(super) fn resources(options: &[Opt]) -> Vec<String> {
    let lists = options
        .iter()
        .filter(|option| option.name == "l")
        .filter_map(|option| option.value.as_deref());
    lists.flat_map(assignments).map(|(name, _)| name.to_string_lossy().into_owned()).collect()
}

/// Whether `-l select` asks for more than one chunk.
pub(super) fn has_several_chunks(options: &[Opt]) -> bool {
    let lists = options
        .iter()
        .filter(|option| option.name == "l")
        .filter_map(|option| option.value.as_deref());
    lists.flat_map(assignments).any(|(name, chunks)| {
        let chunks = chunks.to_string_lossy();
        let count = chunks.split(':').next().and_then(|count| count.parse::<u32>().ok());
        name == "select" && (chunks.contains('+') || count > Some(1))
    })
}

pub(crate) fn in_script(text: &[u8], given: &[Opt], environment: &Environment) -> Vec<Opt> {
    let prefix =
        last(&given.iter().collect::<Vec<_>>(), "C").and_then(|option| option.value.as_deref());
    let prefix = prefix.or(environment.get(OsStr::new("PBS_DPREFIX")).map(|prefix| &**prefix));
    let prefix = prefix.map_or(&b"#PBS"[..], OsStr::as_encoded_bytes);
    let mut options = Vec::new();
    let mut lines = lines(text).filter(|_| !prefix.is_empty());
    while let Some((start, mut line)) = lines.next() {
        if let Some(rest) = line.trim_ascii_start().strip_prefix(prefix) {
            let (from, mut to) = (start + line.len() - rest.len(), start + line.len());
            while let Some((start, next)) = line.ends_with(b"\\").then(|| lines.next()).flatten() {
                (line, to) = (next, start + next.len());
            }
            options.extend(directive_options(&text[from..to], from, split));
        } else if !matches!(line.trim_ascii_start(), [] | [b'#' | b':', ..]) {
            break;
        }
    }
    options
}

/// Reads the list of `-v` into names, each with its value if it has one. Quotes and `\,` keep a comma
/// in a value.
fn variables(list: &[u8]) -> Vec<(OsString, Option<OsString>)> {
    let (mut items, mut item, mut quote) = (Vec::new(), Vec::new(), None);
    let mut bytes = list.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' if bytes.next_if_eq(&b',').is_some() => item.push(b','),
            b'"' | b'\'' if quote.is_none() => quote = Some(byte),
            _ if quote == Some(byte) => quote = None,
            b',' if quote.is_none() => items.push(std::mem::take(&mut item)),
            _ => item.push(byte),
        }
    }
    let pair = |item: Vec<u8>| {
        let (name, value) =
            item.split_once_str("=").map_or((&item[..], None), |(n, v)| (n, Some(v)));
        (bytes_to_os(name.trim_ascii()).into(), value.map(|value| bytes_to_os(value).into()))
    };
    items.into_iter().chain([item]).filter(|item| !item.is_empty()).map(pair).collect()
}

/// Gives a data job's options for mail. The owner of a job that fails hears of it under `a` or `e`.
fn mail(options: &[&Opt]) -> Vec<OsString> {
    let points = last(options, "m").map(|option| match option.text() {
        points if points.contains(['a', 'e']) => MAIL_ON_ABORT.map(OsString::from),
        _ => ["-m", "n"].map(OsString::from),
    });
    let addresses = last(options, "M").map(|option| option.written.clone());
    points.into_iter().flatten().chain(addresses.into_iter().flatten()).collect()
}

pub(crate) fn job_options(
    scripted: &[Opt],
    given: &[Opt],
    environment: &Environment,
) -> JobOptions {
    let all: Vec<_> = scripted.iter().chain(given).collect();
    let value = |name| last(&all, name).and_then(|option| option.value.clone());
    // Several of these add up, but the command line's replace the script's.
    let lists = |name: &str| {
        let source = if given.iter().any(|option| option.name == name) { given } else { scripted };
        source.iter().filter(|option| option.name == name).cloned().collect::<Vec<_>>()
    };
    let dependencies: Vec<_> =
        lists("depend").iter().map(|list| list.text().trim_matches('"').to_owned()).collect();
    let is_true = |option: &Opt| option.text().starts_with(['t', 'T', 'y', 'Y', '1']);
    // Only the last list counts, and with `-V` the submitter's own value wins over it.
    let listed = variables(value("v").unwrap_or_default().as_encoded_bytes());
    let passes_all = last(&all, "V").is_some();
    let is_overruled = |name: &OsString| passes_all && environment.contains_key(name);
    JobOptions {
        name: value("N"),
        folder: value("d").or(value("w")).map(Into::into),
        array: last(&all, "J").or(last(&all, "t")).map(Opt::text),
        dependency: Some(dependencies.join(",")).filter(|list| !list.is_empty()),
        held: last(&all, "h").is_some(),
        waits: last(&all, "block").is_some_and(is_true),
        is_dry_run: false,
        quiet: last(&all, "z").is_some(),
        cluster: last(&all, "q").and_then(|queue| Some(queue.text().split_once('@')?.1.into())),
        inherited: INHERITED
            .iter()
            .filter_map(|name| last(&all, name))
            .flat_map(|o| o.written.clone())
            .chain(mail(&all))
            .collect(),
        has_comment: false,
        // Torque takes a script's arguments from `-F`.
        arguments: value("F")
            .and_then(|list| shlex::bytes::split(list.as_encoded_bytes()))
            .map(|words| words.iter().map(|word| bytes_to_os(word).into()).collect()),
        starts_at_home: value("d").or(value("w")).is_none(),
        passed: (!passes_all).then(|| listed.iter().map(|(name, _)| name.clone()).collect()),
        exported: listed
            .into_iter()
            .filter(|(name, _)| !is_overruled(name))
            .filter_map(|(name, value)| Some((name, value?)))
            .collect(),
    }
}

/// The options of `qsub`.
pub(crate) struct Qsub;

impl Syntax for Qsub {
    fn names(&self) -> Names {
        Names {
            product: "PBS",
            submit: "qsub",
            query: "qstat",
            ping: "qstat -B",
            directive: "#PBS",
            unnamed_job: "STDIN",
        }
    }

    fn asks_for_several_nodes(&self, options: &[Opt]) -> bool {
        let lists = options.iter().filter(|option| option.name == "l").map(Opt::text);
        let is_several = |resource: &str| match resource.trim().split_once('=') {
            Some(("select" | "nodes", chunks)) => {
                chunks.contains('+')
                    || chunks.split(':').next().and_then(|count| count.parse::<u64>().ok())
                        > Some(1)
            }
            _ => false,
        };
        lists.into_iter().any(|list| list.split(',').any(is_several))
    }

    fn is_resource(&self, option: &Opt) -> bool {
        matches!(&*option.name, "l" | "q")
    }

    fn split(&self, arguments: &[OsString]) -> CommandLine {
        split(arguments)
    }

    fn script_options(&self, text: &[u8], given: &[Opt], environment: &Environment) -> Vec<Opt> {
        in_script(text, given, environment)
    }

    fn job_options(
        &self,
        scripted: &[Opt],
        given: &[Opt],
        environment: &Environment,
    ) -> JobOptions {
        job_options(scripted, given, environment)
    }

    fn takes_options_anywhere(&self) -> bool {
        true
    }

    fn logging_options(&self, name: &str, output: PathBuf) -> Vec<OsString> {
        ["-N", name, "-S", "/bin/sh", "-j", "oe", "-o"]
            .map(OsString::from)
            .into_iter()
            .chain([output.into()])
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options_of(script: &str, arguments: &str) -> JobOptions {
        let given = split(&arguments.split(' ').map(OsString::from).collect::<Vec<_>>()).options;
        let environment = Environment::from([("OWN".into(), "mine".into())]);
        job_options(&in_script(script.as_bytes(), &given, &environment), &given, &environment)
    }

    #[test]
    fn dependencies_add_up_but_the_command_line_replaces_the_scripts() {
        let script = "#PBS -W depend=afterok:1,afterany:2,group_list=g\n  #PBS -Wdepend=after:3\n";
        assert_eq!(options_of(script, "job").dependency.unwrap(), "afterok:1,afterany:2,after:3");
        let job_options = options_of(script, "-hW depend=afterok:9 job");
        assert_eq!((job_options.dependency.unwrap(), job_options.held), ("afterok:9".into(), true));
        assert_eq!(job_options.inherited, ["-W", "group_list=g"]);
    }

    #[test]
    fn only_the_last_list_of_variables_counts_and_the_environment_wins_over_it() {
        let exported = |arguments| {
            let pairs = options_of("#PBS -v S=1\n", arguments).exported.into_iter();
            pairs
                .map(|(name, value)| format!("{}={}", name.display(), value.display()))
                .collect::<Vec<_>>()
        };
        assert_eq!(exported(r"-v A=1 -v B=x\,y,OWN=2 job"), ["B=x,y", "OWN=2"]);
        assert_eq!(exported("-V -v B=1,OWN=2 job"), ["B=1"]);
        assert_eq!(exported("job"), ["S=1"]);
    }

    #[test]
    fn options_may_follow_the_script() {
        let line = split(&["-h", "job", "-N", "late"].map(OsString::from));
        assert_eq!(
            (line.options.len(), line.operands, line.script_position),
            (2, vec!["job".into()], 1)
        );
    }

    #[test]
    fn directives_continue_and_end_at_the_first_command() {
        let script = "#!/bin/sh\n: x\n#PBS -l nodes=128, walltime=12:00\n#PBS -N a \\\n -v 'A=1,B=\"x,y\"'\nrun\n#PBS -h\n";
        let job_options = options_of(script, "job");
        assert_eq!((job_options.name.unwrap(), job_options.held), ("a".into(), false));
        assert_eq!(job_options.exported[OsStr::new("B")], "x,y");
    }
}

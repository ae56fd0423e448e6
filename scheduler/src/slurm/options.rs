//! How `sbatch` reads its command line, its variables and a script's directives.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use restage_lfs_ext::FileKind;

use crate::environment::Environment;
use crate::interface::{Names, Syntax};
use crate::options::{
    CommandLine, JobOptions, Opt, assignments, bytes_to_os, directive_options, last, lines,
    listed_names,
};
use crate::pbs;

/// Separates the parts of a heterogeneous job.
pub(super) const NEXT_PART: &str = ":";

/// These take a value only after `=`, if at all.
const WITHOUT_VALUE: &str = "contiguous exclusive get-user-env help hold ignore-pbs nice no-kill no-requeue \
    oom-kill-step overcommit oversubscribe parsable propagate quiet reboot requeue spread-job stepmgr \
    test-only usage use-min-nodes verbose version wait";
const WITH_VALUE: &str = "account acctg-freq array batch bb bbf begin chdir cluster cluster-constraint clusters \
    comment constraint container container-id core-spec cores-per-socket cpu-freq cpus-per-gpu cpus-per-task \
    deadline delay-boot dependency distribution error exclude export export-file extra extra-node-info gid \
    gpu-bind gpu-freq gpus gpus-per-node gpus-per-socket gpus-per-task gres gres-flags hint input job-name \
    kill-on-invalid-dep licenses mail-type mail-user mcs-label mem mem-bind mem-per-cpu mem-per-gpu mincpus \
    network nodefile nodelist nodes ntasks ntasks-per-core ntasks-per-gpu ntasks-per-node ntasks-per-socket \
    open-mode output partition power prefer priority profile qos reservation segment signal sockets-per-node \
    switches thread-spec threads-per-core time time-min tmp tres-bind tres-per-task uid wait-all-nodes wckey \
    workdir wrap";
const LETTERS: &str = "a:array A:account b:begin B:extra-node-info c:cpus-per-task C:constraint d:dependency \
    D:chdir e:error F:nodefile G:gpus h:help H:hold i:input J:job-name k:no-kill L:licenses m:distribution \
    M:clusters n:ntasks N:nodes o:output O:overcommit p:partition q:qos Q:quiet s:oversubscribe S:core-spec \
    t:time v:verbose V:version w:nodelist W:wait x:exclude";
const VARIABLES: [(&str, &str); 8] = [
    ("SBATCH_ACCOUNT", "account"),
    ("SBATCH_ARRAY_INX", "array"),
    ("SLURM_CLUSTERS", "clusters"),
    ("SBATCH_CLUSTERS", "clusters"),
    ("SBATCH_EXPORT", "export"),
    ("SBATCH_JOB_NAME", "job-name"),
    ("SBATCH_WAIT", "wait"),
    ("SBATCH_WCKEY", "wckey"),
];
const INHERITED: [&str; 6] = ["account", "nice", "priority", "wckey", "uid", "gid"];

/// Gives the option of which `written` is the name, or the start of the name.
pub(crate) fn long_name(written: &str) -> Option<&'static str> {
    let all = || WITHOUT_VALUE.split_whitespace().chain(WITH_VALUE.split_whitespace());
    let mut candidates = all().filter(|name| name.starts_with(written));
    let name = all()
        .find(|name| *name == written)
        .or(candidates.next().filter(|_| candidates.next().is_none()))?;
    Some(match name {
        "workdir" => "chdir",
        "cluster" => "clusters",
        name => name,
    })
}

fn takes_value(name: &str) -> bool {
    WITH_VALUE.split_whitespace().any(|known| known == name)
}

pub(crate) fn split(arguments: &[OsString]) -> CommandLine {
    let mut options = Vec::new();
    let mut at = 0;
    while let Some(argument) = arguments.get(at) {
        let mut add =
            |name: &str, mut written: Vec<OsString>, attached: Option<&[u8]>, takes_next: bool| {
                let next = arguments.get(at + 1).filter(|_| takes_next && attached.is_none());
                written.extend(next.cloned());
                let value = attached.map(|value| bytes_to_os(value).to_owned()).or(next.cloned());
                let source = at..at + 1 + usize::from(next.is_some());
                options.push(Opt { name: name.into(), value, written, source, span: None });
            };
        match argument.as_encoded_bytes() {
            b":" => add(NEXT_PART, vec![argument.clone()], None, false),
            b"--" => {
                at += 1;
                break;
            }
            [b'-', b'-', long @ ..] => {
                let (name, attached) =
                    long.split_once_str("=").map_or((long, None), |(n, v)| (n, Some(v)));
                let name = name.to_str_lossy();
                // A plugin's option, or a newer one. The word after it is its value, unless that is the script.
                let is_value = |next: &OsString| {
                    !next.as_encoded_bytes().starts_with(b"-")
                        && FileKind::of(Path::new(next)) != Some(FileKind::File)
                };
                let known = long_name(&name);
                let takes_next =
                    known.map_or_else(|| arguments.get(at + 1).is_some_and(is_value), takes_value);
                add(known.unwrap_or(&name), vec![argument.clone()], attached, takes_next);
            }
            [b'-', letters @ ..] if !letters.is_empty() => {
                for (position, letter) in letters.iter().enumerate() {
                    let name = LETTERS
                        .split_whitespace()
                        .find(|pair| pair.as_bytes()[0] == *letter)
                        .map(|pair| &pair[2..]);
                    let rest = &letters[position + 1..];
                    if name.is_none_or(|name| takes_value(name) || name == "no-kill") {
                        let written = bytes_to_os(&[&[b'-', *letter], rest].concat()).into();
                        let name = name.unwrap_or_default();
                        add(
                            name,
                            vec![written],
                            Some(rest).filter(|rest| !rest.is_empty()),
                            takes_value(name),
                        );
                        break;
                    }
                    add(
                        name.unwrap_or_default(),
                        vec![bytes_to_os(&[b'-', *letter]).into()],
                        None,
                        false,
                    );
                }
            }
            _ => break,
        }
        at = options.last().map_or(at + 1, |option| option.source.end);
    }
    let has_no_script =
        options.iter().any(|option| matches!(&*option.name, "wrap" | "help" | "usage" | "version"));
    CommandLine { options, operands: arguments[at..].to_vec(), has_no_script }
}

pub(crate) fn in_script(text: &[u8], given: &[Opt]) -> Vec<Opt> {
    let mut options = Vec::new();
    for (start, line) in lines(text) {
        if let Some(rest) = line.strip_prefix(b"#SBATCH").or(line.strip_prefix(b"#SLURM")) {
            if matches!(rest.trim_ascii(), b"hetjob" | b"packjob") {
                options.extend(split(&[NEXT_PART.into()]).options);
            }
            options.extend(directive_options(rest, start + line.len() - rest.len(), split));
        } else if !matches!(line.trim_ascii_start(), [] | [b'#', ..]) {
            break;
        }
    }
    if given.iter().chain(&options).any(|option| option.name == "ignore-pbs") {
        return options;
    }
    // sbatch obeys these wherever they stand, and over its own.
    let pbs_lines =
        lines(text).filter_map(|(start, line)| Some((start + 4, line.strip_prefix(b"#PBS")?)));
    let translated = pbs_lines
        .flat_map(|(start, line)| directive_options(line, start, pbs::options::split))
        .filter_map(|option| {
            let name = match &*option.name {
                "A" => "account",
                "J" | "t" => "array",
                "N" => "job-name",
                "depend" => "dependency",
                "h" => "hold",
                "p" => "nice",
                "v" => "export",
                _ => return None,
            };
            Some(Opt { name: name.into(), ..option })
        });
    let first_part =
        options.iter().position(|option| option.name == NEXT_PART).unwrap_or(options.len());
    options.splice(first_part..first_part, translated);
    options
}

pub(crate) fn job_options(
    scripted: &[Opt],
    given: &[Opt],
    environment: &Environment,
) -> JobOptions {
    let from_variable = |(variable, name): (&str, &str)| {
        let value = Some(environment.get(std::ffi::OsStr::new(variable))?.clone());
        Some(Opt { name: name.into(), value, written: Vec::new(), source: 0..0, span: None })
    };
    let variables: Vec<_> = VARIABLES.into_iter().filter_map(from_variable).collect();
    let sources = [scripted, &variables, given];
    let first: Vec<_> =
        sources.iter().flat_map(|list| list.iter().take_while(|o| o.name != NEXT_PART)).collect();
    let all: Vec<_> = sources.iter().copied().flatten().collect();
    let value = |name| last(&first, name).and_then(|option| option.value.clone());
    let inherit = |name: &'static str| {
        let mut argument = OsString::from(format!("--{name}"));
        argument
            .extend(last(&first, name)?.value.iter().flat_map(|value| ["=".as_ref(), &**value]));
        Some(argument)
    };
    JobOptions {
        name: value("job-name"),
        folder: value("chdir").map(Into::into),
        array: last(&first, "array").map(Opt::text),
        dependency: last(&first, "dependency")
            .or(last(&all, "dependency"))
            .map(Opt::text)
            .filter(|list| !list.is_empty()),
        held: last(&all, "hold").is_some(),
        waits: last(&all, "wait").is_some(),
        is_dry_run: last(&all, "test-only").is_some(),
        quiet: last(&all, "quiet").is_some(),
        cluster: last(&first, "clusters").map(Opt::text),
        inherited: INHERITED.into_iter().filter_map(inherit).collect(),
        arguments: None,
        starts_at_home: false,
        passed: value("export")
            .map(|list| listed_names(&list))
            .filter(|names| !names.iter().any(|name| name.eq_ignore_ascii_case("ALL"))),
        exported: value("export").map(|list| assignments(&list)).unwrap_or_default(),
    }
}

/// The options of `sbatch`.
pub(crate) struct Sbatch;

impl Syntax for Sbatch {
    fn names(&self) -> Names {
        Names {
            product: "Slurm",
            submit: "sbatch",
            query: "squeue",
            ping: "scontrol ping",
            directive: "#SBATCH",
            unnamed_job: "sbatch",
        }
    }

    fn split(&self, arguments: &[OsString]) -> CommandLine {
        split(arguments)
    }

    fn script_options(&self, text: &[u8], given: &[Opt], _: &Environment) -> Vec<Opt> {
        in_script(text, given)
    }

    fn job_options(
        &self,
        scripted: &[Opt],
        given: &[Opt],
        environment: &Environment,
    ) -> JobOptions {
        job_options(scripted, given, environment)
    }

    fn has_long_option(&self, name: &str) -> bool {
        long_name(name).is_some()
    }

    fn logging_options(&self, name: &str, output: PathBuf) -> Vec<OsString> {
        ["--open-mode=append", "--job-name", name, "--output"]
            .map(OsString::from)
            .into_iter()
            .chain([output.into()])
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(text: &str) -> CommandLine {
        split(&text.split(' ').map(OsString::from).collect::<Vec<_>>())
    }

    fn options_of(script: &str, arguments: &str, variables: &[(&str, &str)]) -> JobOptions {
        let given = line(arguments).options;
        let environment =
            variables.iter().map(|(name, value)| (name.into(), value.into())).collect();
        job_options(&in_script(script.as_bytes(), &given), &given, &environment)
    }

    #[test]
    fn the_script_is_the_first_word_that_no_option_takes() {
        for text in
            ["-HJ x job -H", "--dep afterok:1 --exclusive job -H", "--plugin v -N2 : -n1 -- job -H"]
        {
            assert_eq!(line(text).operands, ["job", "-H"], "{text}");
        }
        assert!(line("--wrap true").has_no_script);
    }

    #[test]
    fn the_command_line_beats_variables_which_beat_the_script() {
        let script = "#!/bin/sh\n#SBATCH -A s -J 'a b' # -H\n #SBATCH -a 1-2\nrun\n#SBATCH -H\n";
        let plain = options_of(script, "job", &[]);
        assert_eq!((plain.name.unwrap(), plain.held, plain.array), ("a b".into(), false, None));
        assert_eq!(plain.inherited, ["--account=s"]);
        assert_eq!(
            options_of(script, "job", &[("SBATCH_ACCOUNT", "v")]).inherited,
            ["--account=v"]
        );
        assert_eq!(
            options_of(script, "-Ac --nice job", &[("SBATCH_ACCOUNT", "v")]).inherited,
            ["--account=c", "--nice"]
        );
    }

    #[test]
    fn pbs_lines_count_unless_they_are_ignored() {
        let script = "#SBATCH -d afterok:1\nrun\n#PBS -W depend=afterany:2\n";
        assert_eq!(options_of(script, "job", &[]).dependency.unwrap(), "afterany:2");
        assert_eq!(options_of(script, "--ignore-pbs job", &[]).dependency.unwrap(), "afterok:1");
    }
}

//! How `sbatch` reads its command line, its variables and a script's directives.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use restage_lfs_ext::FileKind;

use super::foreign;
use crate::environment::Environment;
use crate::interface::{Names, Syntax};
use crate::options::{
    CommandLine, JobOptions, Opt, assignments, bytes_to_os, directive_options, last, lines,
    listed_names,
};

/// Separates the parts of a heterogeneous job.
pub(super) const NEXT_PART: &str = ":";

/// These take a value only after `=`, if at all. The tables cover Slurm 22.05 to 26.05.
const WITHOUT_VALUE: &str = "consolidate-segments contiguous exclusive external get-user-env help hold \
    ignore-pbs nice no-kill no-requeue oom-kill-step overcommit oversubscribe parsable propagate quiet reboot \
    requeue resv-ports spread-job spread-segments stepmgr test-only usage use-min-nodes verbose version wait";
const WITH_VALUE: &str = "account acctg-freq array autocomplete batch bb bbf begin chdir cluster \
    cluster-constraint clusters comment constraint container container-id container-type context core-spec \
    cores-per-socket cpu-freq cpus-per-gpu cpus-per-task deadline delay-boot dependency distribution error \
    exclude export export-file extra extra-node-info gid gpu-bind gpu-freq gpus gpus-per-node gpus-per-socket \
    gpus-per-task gres gres-flags hint input job-name kill-on-invalid-dep licenses mail-type mail-user \
    mcs-label mem mem-bind mem-per-cpu mem-per-gpu mem-update mincpus network nodefile nodelist nodes ntasks \
    ntasks-per-core ntasks-per-gpu ntasks-per-node ntasks-per-socket ntasks-per-tres open-mode output \
    partition power prefer priority profile qos reservation resources segment signal sockets-per-node \
    switches tasks-per-node thread-spec threads-per-core time time-min tmp tres-bind tres-per-task uid \
    wait-all-nodes wckey workdir wrap";
/// With one of these, `sbatch` reads no script.
const WITHOUT_SCRIPT: [&str; 5] = ["wrap", "help", "usage", "version", "autocomplete"];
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
pub(super) const MAIL_ON_FAILURE: &str = "--mail-type=FAIL";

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
    let is_external =
        options.iter().take_while(|o| o.name != NEXT_PART).any(|o| o.name == "external");
    let has_no_script =
        is_external || options.iter().any(|option| WITHOUT_SCRIPT.contains(&&*option.name));
    CommandLine { options, operands: arguments[at..].to_vec(), script_position: at, has_no_script }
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
    // sbatch obeys these over its own.
    let translated = foreign::options(text);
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
    // Slurm adds these options up. It tells of a failure under `END` too.
    let mail_types = first.iter().filter(|option| option.name == "mail-type");
    let mail_types =
        mail_types.map(|option| option.text().to_uppercase()).collect::<Vec<_>>().join(",");
    let wanted = mail_types.rsplit("NONE").next().unwrap_or_default();
    let wants_mail = wanted.split(',').any(|kind| matches!(kind, "FAIL" | "END" | "ALL"));
    let mail = wants_mail.then(|| [Some(MAIL_ON_FAILURE.into()), inherit("mail-user")]);
    let mail = mail.into_iter().flatten().flatten();
    JobOptions {
        name: value("job-name"),
        folder: value("chdir").map(Into::into),
        array: last(&first, "array").map(Opt::text).filter(|list| !list.is_empty()),
        dependency: last(&first, "dependency")
            .or(last(&all, "dependency"))
            .map(Opt::text)
            .filter(|list| !list.is_empty()),
        held: last(&all, "hold").is_some(),
        waits: last(&all, "wait").is_some(),
        is_dry_run: last(&all, "test-only").is_some(),
        quiet: last(&all, "quiet").is_some(),
        cluster: last(&first, "clusters").map(Opt::text),
        has_comment: last(&all, "comment").is_some(),
        inherited: INHERITED.into_iter().filter_map(inherit).chain(mail).collect(),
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

    /// Looks in the folder of the command line's `--chdir`, and then in `PATH`.
    fn find_script(&self, name: &Path, given: &[Opt]) -> PathBuf {
        if matches!(name.as_os_str().as_encoded_bytes(), [b'.' | b'/', ..]) {
            return name.into();
        }
        let folder = given.iter().rev().find(|option| option.name == "chdir");
        let folder =
            PathBuf::from(folder.and_then(|option| option.value.clone()).unwrap_or_default());
        let search = std::env::var_os("PATH").unwrap_or_default();
        let search = std::env::split_paths(&search).map(|listed| folder.join(listed));
        let mut places =
            std::iter::once(folder.clone()).chain(search).map(|place| place.join(name));
        places
            .find(|path| FileKind::of(path).is_some_and(|kind| kind != FileKind::Folder))
            .unwrap_or(name.into())
    }

    fn marks_by_comment(&self) -> bool {
        true
    }

    fn asks_for_several_nodes(&self, options: &[Opt]) -> bool {
        // A range such as `1-4` may get one.
        let least = |option: &Opt| option.text().split(['-', ',']).next()?.parse::<u64>().ok();
        options.iter().any(|option| option.name == NEXT_PART)
            || options.iter().rfind(|option| option.name == "nodes").and_then(least) > Some(1)
    }

    fn is_resource(&self, option: &Opt) -> bool {
        const STARTS: [&str; 11] = [
            "nodes",
            "ntasks",
            "cpus",
            "mem",
            "gres",
            "gpu",
            "tres",
            "constraint",
            "exclusive",
            "partition",
            "licenses",
        ];
        option.name == "time" || STARTS.iter().any(|start| option.name.starts_with(start))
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
    fn lsfs_lines_take_the_place_of_pbss() {
        let folder = |script| options_of(script, "job", &[]).folder.unwrap();
        assert_eq!(folder("#SBATCH -D own\n#PBS -d pbs\n"), Path::new("pbs"));
        assert_eq!(folder("#BSUB -x -cwd lsf -n 4\n#PBS -d pbs\n"), Path::new("lsf"));
        let late = format!("#SBATCH -D own\n{}#PBS -d pbs\n", "true\n".repeat(101));
        assert_eq!(folder(&late), Path::new("own"));
    }

    #[test]
    fn data_jobs_inherit_only_the_wish_for_mail_on_failure() {
        let inherited = |script| options_of(script, "job", &[]).inherited;
        let wish = ["--mail-type=FAIL", "--mail-user=a"];
        assert_eq!(inherited("#SBATCH --mail-type=begin,end --mail-user a"), wish);
        assert_eq!(inherited("#PBS -m abe -M a"), wish);
        assert!(inherited("#SBATCH --mail-type=BEGIN --mail-user=a").is_empty());
    }

    #[test]
    fn pbs_lines_count_unless_they_are_ignored() {
        let script = "#SBATCH -d afterok:1\nrun\n#PBS -W depend=afterany:2\n";
        assert_eq!(options_of(script, "job", &[]).dependency.unwrap(), "afterany:2");
        assert_eq!(options_of(script, "--ignore-pbs job", &[]).dependency.unwrap(), "afterok:1");
    }
}

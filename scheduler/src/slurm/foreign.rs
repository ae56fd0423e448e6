//! The lines for other schedulers that `sbatch` obeys: LSF's if there are any, and else PBS's.

use std::ffi::OsString;

use crate::options::{CommandLine, Opt, directive_options, lines};
use crate::pbs;

/// `sbatch` looks no further than this many lines that are no comments.
const MOST_COMMANDS: usize = 100;

/// Gives the options in those lines of the script `text`, under Slurm's names.
pub(super) fn options(text: &[u8]) -> Vec<Opt> {
    let mut commands = 0;
    let read: Vec<_> = lines(text)
        .take_while(|(_, line)| {
            commands += usize::from(!line.starts_with(b"#"));
            commands <= MOST_COMMANDS
        })
        .collect();
    let with_prefix = |prefix: &str, split: fn(&[OsString]) -> CommandLine| {
        let rest = |&(start, line): &(usize, &[u8])| {
            Some(directive_options(
                line.strip_prefix(prefix.as_bytes())?,
                start + prefix.len(),
                split,
            ))
        };
        read.iter().filter_map(rest).collect::<Vec<_>>()
    };
    let lsf = with_prefix("#BSUB", split_lsf);
    if !lsf.is_empty() {
        return lsf.concat();
    }
    let mut options: Vec<Opt> = Vec::new();
    for mut option in
        with_prefix("#PBS", pbs::options::split).concat().into_iter().filter_map(from_pbs)
    {
        // Its lists of variables add up.
        let earlier = options.iter().rev().find(|earlier| earlier.name == "export");
        if let Some(earlier) = earlier.filter(|_| option.name == "export") {
            option.value = Some(format!("{},{}", earlier.text(), option.text()).into());
        }
        options.push(option);
    }
    options
}

/// Keeps the two of LSF's options that matter to a chain.
fn split_lsf(arguments: &[OsString]) -> CommandLine {
    let option = |(at, pair): (usize, &[OsString])| {
        let name = match pair[0].to_str()? {
            "-cwd" | "-c" => "chdir",
            "-J" => "job-name",
            _ => return None,
        };
        let (value, written) = (Some(pair[1].clone()), pair.to_vec());
        Some(Opt { name: name.into(), value, written, source: at..at + 2, span: None })
    };
    let options = arguments.windows(2).enumerate().filter_map(option).collect();
    CommandLine { options, ..CommandLine::default() }
}

fn from_pbs(mut option: Opt) -> Option<Opt> {
    let name = match &*option.name {
        "A" => "account",
        "d" | "w" => "chdir",
        "J" | "t" => "array",
        "M" => "mail-user",
        "N" => "job-name",
        "depend" => "dependency",
        "h" => "hold",
        "m" => {
            let points = option.text().to_lowercase();
            let wants_mail = points.contains(['a', 'e']) && !points.contains('n');
            option.value = Some(if wants_mail { "FAIL" } else { "NONE" }.into());
            "mail-type"
        }
        "p" => "nice",
        "v" => "export",
        _ => return None,
    };
    Some(Opt { name: name.into(), ..option })
}

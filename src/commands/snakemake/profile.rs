//! A Snakemake profile that names restage's commands.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use restage_base::{Error, printable};
use restage_lfs_ext::internal::write_file;
use restage_lfs_ext::{FileKind, stored};
use serde_json::Value;

use super::properties::in_shell;
use crate::terminal;

/// Snakemake runs its cancel command as one word, so that has to be a program of its own. It kills that
/// program after two seconds, which a busy scheduler may need, so a child does the work.
const CANCEL: &str = "#!/bin/sh\nrestage cancel \"$@\" &\nwait $!\n";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Where to write it, such as ~/.config/snakemake/restage
    folder: PathBuf,
    /// Options for `restage snakemake submit`, and then for sbatch or qsub. They may hold
    /// Snakemake's placeholders, such as {threads}
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    options: Vec<String>,
}

pub(super) fn write(Arguments { folder, options }: &Arguments) -> Result<(), Error> {
    let folder = std::path::absolute(folder)?;
    let [config, cancel] = ["config.yaml", "restage-cancel"].map(|name| folder.join(name));
    if let Some(present) = [&config, &cancel].into_iter().find(|path| FileKind::of(path).is_some())
    {
        let name = printable(present);
        return Err(Error::Usage(format!("{name} exists; edit it, or name another folder")));
    }
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_=:,./@%+{}".contains(c);
    let word = |option: &String| match !option.is_empty() && option.chars().all(is_plain) {
        true => format!(" {option}"),
        false => format!(" {}", in_shell(option)),
    };
    let submit =
        format!("restage snakemake submit{}", options.iter().map(word).collect::<String>());
    let text = format!(
        "executor: cluster-generic\n\
         cluster-generic-submit-cmd: {}\n\
         cluster-generic-status-cmd: restage snakemake status\n\
         cluster-generic-cancel-cmd: {}\n\
         # Snakemake gives each call of the cancel command two seconds.\n\
         cluster-generic-cancel-nargs: 1\n\
         # Each check asks the scheduler.\n\
         max-status-checks-per-second: 2\n",
        Value::from(submit),
        Value::from(cancel.to_string_lossy()),
    );
    fs::create_dir_all(&folder).map_err(|error| stored::with_path(&folder, error))?;
    write_program(&cancel).map_err(|error| stored::with_path(&cancel, error))?;
    write_file(&config, text.as_bytes()).map_err(|error| stored::with_path(&config, error))?;
    terminal::note(format_args!(
        "restage: run `snakemake --profile {} --jobs N`",
        printable(&folder)
    ));
    Ok(())
}

fn write_program(path: &Path) -> io::Result<()> {
    write_file(path, CANCEL.as_bytes())?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o755))
}

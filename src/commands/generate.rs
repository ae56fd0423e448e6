//! `restage generate`

use std::path::{Path, PathBuf};
use std::{fs, io};

use chrono::{DateTime, Utc};
use clap::CommandFactory;
use clap_complete::Shell;
use restage_lfs_ext::internal::write_file;
use restage_lfs_ext::stored;
use restage_scheduler::Dialect;

use super::{cli, man_examples, recov, wrapper};
use crate::{Outcome, exit_code};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Where `man` and the shells look, such as ~/.local/share or /usr/local/share
    #[arg(value_name = "SHARE")]
    folder: PathBuf,
}

pub(crate) fn main(Arguments { folder }: Arguments) -> Outcome {
    let programs = [
        cli::Cli::command(),
        wrapper::command(Dialect::Slurm),
        wrapper::command(Dialect::Pbs),
        recov::Set::command(),
        recov::Get::command(),
    ];
    for mut program in programs {
        let name = program.get_name().to_owned();
        let mut described = program.clone().disable_help_subcommand(true);
        described.build();
        write_manual(&described, &folder.join("man/man1"))?;
        for (shell, file) in [
            (Shell::Bash, format!("bash-completion/completions/{name}")),
            (Shell::Zsh, format!("zsh/site-functions/_{name}")),
            (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut program, &name, &mut script);
            write(&folder.join(file), &script)?;
        }
    }
    write(&folder.join("doc/restage/config.yaml"), include_bytes!("../../packaging/config.yaml"))?;
    exit_code(true)
}

/// Writes one page for the command, and one for each of its subcommands.
fn write_manual(command: &clap::Command, folder: &Path) -> io::Result<()> {
    let manual = clap_mangen::Man::new(command.clone())
        .source(concat!("restage ", env!("CARGO_PKG_VERSION")))
        .date(date().format("%F").to_string())
        .manual("User Commands");
    let mut page = Vec::new();
    manual.render(&mut page)?;
    let mut page =
        String::from_utf8_lossy(&page).replace("\n.SH EXTRA\n", "\n.SH NOTES\n").into_bytes();
    let name = command.get_display_name().unwrap_or(command.get_name());
    page.extend(man_examples::sections(name).unwrap_or_default().bytes());
    write(&folder.join(manual.get_filename()), &page)?;
    let mut shown = command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set());
    shown.try_for_each(|subcommand| write_manual(subcommand, folder))
}

/// Gives today, unless a packager asks for the same pages from each build.
fn date() -> DateTime<Utc> {
    let asked = std::env::var("SOURCE_DATE_EPOCH").ok().and_then(|seconds| seconds.parse().ok());
    asked.and_then(|seconds| DateTime::from_timestamp(seconds, 0)).unwrap_or_else(Utc::now)
}

fn write(path: &Path, content: &[u8]) -> io::Result<()> {
    let written =
        fs::create_dir_all(path.parent().unwrap_or(path)).and_then(|()| write_file(path, content));
    written.map_err(|error| stored::with_path(path, error))
}

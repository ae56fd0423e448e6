//! Finds a scheduler's own programs, past any wrapper of ours that a site has installed under their
//! names.
//!
//! A link or this very file shows what it is. A copy or a shell script does not, so each call of a
//! submit command says who makes it and which files have been tried. A wrapper that finds itself
//! called in this way passes its arguments on to the next file of that name.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use bstr::ByteSlice;
use restage_base::{Error, Result};
use restage_lfs_ext::{FileKind, FileStat, read_file, read_kernel_file, real_path};

use crate::settings::SchedulerSettings;

/// Holds the caller's process id and start, and then the files, separated as in `PATH`.
const CALLER: &str = "RESTAGE_CALLER";
/// A prolog gets no `PATH` at all.
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
/// Sites install schedulers here, outside the `PATH` of a service.
const USUAL_FOLDERS: [&str; 5] = [
    "/opt/slurm/bin",
    "/opt/slurm/current/bin",
    "/usr/local/slurm/bin",
    "/cm/shared/apps/slurm/current/bin",
    "/opt/pbs/bin",
];
/// No shell script that calls a wrapper is longer than this.
const LARGEST_SCRIPT: u64 = 64 << 10;

/// Gives the scheduler's program `name`: from `scheduler.path`, `PATH`, or where it usually is.
pub fn find_program(name: &str, settings: &SchedulerSettings) -> Result<PathBuf> {
    let tried = tried_by_caller().unwrap_or_default();
    let is_fit = |path: &PathBuf| {
        is_program(path) && !is_wrapper(path, name) && !tried.contains(&real(path))
    };
    let installed = std::iter::once_with(installed_folders).flatten();
    let folders = settings.path.iter().cloned().chain(search_path()).chain(installed);
    folders.filter_map(|folder| std::path::absolute(folder.join(name)).ok()).find(is_fit).ok_or_else(|| {
        Error::Usage(format!(
            "there is no {name} in PATH\n\
             help: set scheduler.path in the configuration, or use `restage run` to work without a cluster"
        ))
    })
}

/// Gives the command that runs the submit command `name`, and that no wrapper stages a second time.
pub fn real_command(name: &str, settings: &SchedulerSettings) -> Result<Command> {
    let program = find_program(name, settings)?;
    let own = std::process::id();
    let caller = Process::of(own).map(|process| process.name).unwrap_or_default();
    let files = tried_by_caller().unwrap_or_default().into_iter().chain([real(&program)]);
    let list = std::env::join_paths([caller.into()].into_iter().chain(files));
    let mut command = Command::new(program);
    command.envs(list.map(|list| (CALLER, list)));
    Ok(command)
}

/// Whether a wrapper has started this process in the belief that it is the scheduler's command.
pub fn is_called_by_wrapper() -> bool {
    tried_by_caller().is_some()
}

/// Whether this wrapper may have been called as `name`: by a link, a copy or a shell script.
pub fn is_installed_as(name: &str) -> bool {
    let is_named = |own: OsString| Path::new(&own).file_name().is_some_and(|called| called == name);
    let calls_wrapper = |path: PathBuf| {
        FileStat::of_target(&path).is_ok_and(|status| status.size <= LARGEST_SCRIPT)
            && read_file(&real(&path)).is_ok_and(|text| text.contains_str(format!("{name}-staged")))
    };
    let first = || search_path().map(|folder| folder.join(name)).find(|path| is_program(path));
    std::env::args_os().next().is_some_and(is_named) || first().is_some_and(calls_wrapper)
}

/// Gives the files that have led here, if a wrapper has called them. Jobs inherit the variable, so it
/// counts only below the process that has set it.
fn tried_by_caller() -> Option<Vec<PathBuf>> {
    let list = std::env::var_os(CALLER)?;
    let mut list = std::env::split_paths(&list);
    let caller = list.next()?;
    let own = Process::of(std::process::id());
    let mut ancestors = std::iter::successors(own, |process| Process::of(process.parent));
    ancestors.any(|process| Path::new(&process.name) == caller).then(|| list.collect())
}

struct Process {
    /// Its id and its start together name it for good.
    name: String,
    parent: u32,
}

impl Process {
    fn of(id: u32) -> Option<Self> {
        let status = read_kernel_file(format!("/proc/{id}/stat")).ok()?;
        let fields: Vec<_> = status.rsplit_once_str(")")?.1.to_str().ok()?.split(' ').collect();
        Some(Self {
            name: format!("{id}-{}", fields.get(20)?),
            parent: fields.get(2)?.parse().ok()?,
        })
    }
}

fn search_path() -> impl Iterator<Item = PathBuf> {
    let path = std::env::var_os("PATH").filter(|path| !path.is_empty());
    std::env::split_paths(&path.unwrap_or(DEFAULT_PATH.into())).collect::<Vec<_>>().into_iter()
}

/// Gives the folders that the schedulers' own configuration points to, and then the usual ones.
fn installed_folders() -> Vec<PathBuf> {
    let file = |variable, default: &str| {
        PathBuf::from(std::env::var_os(variable).unwrap_or(default.into()))
    };
    let value = |file: &Path, key: &str| {
        let text = String::from_utf8(read_file(file).ok()?).ok()?;
        let value =
            text.lines().find_map(|line| line.trim().strip_prefix(key)?.strip_prefix('='))?;
        Some(PathBuf::from(value.split([':', ' ', '#']).next()?))
    };
    let slurm = file("SLURM_CONF", "/etc/slurm/slurm.conf");
    let prefixes = [
        value(&file("PBS_CONF_FILE", "/etc/pbs.conf"), "PBS_EXEC"),
        value(&slurm, "PluginDir").and_then(|plugins| Some(plugins.parent()?.parent()?.into())),
        // Slurm is often installed with `PREFIX/etc/slurm.conf`.
        slurm
            .parent()
            .filter(|folder| folder.ends_with("etc"))
            .and_then(Path::parent)
            .map(Into::into),
    ];
    let configured = prefixes.into_iter().flatten().map(|prefix: PathBuf| prefix.join("bin"));
    configured.chain(USUAL_FOLDERS.map(PathBuf::from)).collect()
}

fn real(path: &Path) -> PathBuf {
    real_path(path).unwrap_or_else(|_| path.into())
}

fn is_program(path: &Path) -> bool {
    FileStat::of_target(path)
        .is_ok_and(|status| status.kind == FileKind::File && status.mode & 0o111 != 0)
}

fn is_wrapper(path: &Path, name: &str) -> bool {
    let identity =
        |path: &Path| FileStat::of_target(path).ok().map(|status| (status.device, status.inode));
    identity(path) == identity("/proc/self/exe".as_ref())
        || real(path).ends_with(format!("{name}-staged"))
}

//! A home folder, a state folder and a clean environment, in which the built programs run.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal};
use serde_json::Value;
use tempfile::TempDir;

use crate::Daemon;

pub struct Sandbox {
    folder: TempDir,
    variables: BTreeMap<OsString, OsString>,
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub line: String,
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Default for Sandbox {
    fn default() -> Self {
        Self::new()
    }
}

impl Sandbox {
    pub fn new() -> Self {
        let folder = tempfile::Builder::new().prefix("restage-").tempdir().unwrap();
        // Servers that root starts read it as another user.
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        let mut sandbox = Self { folder, variables: BTreeMap::new() };
        sandbox.set("PATH", "/usr/local/bin:/usr/bin:/bin:/usr/sbin");
        sandbox.add_to_path(&Self::programs());
        for (name, path) in [("HOME", ""), ("SCRATCH", "scratch"), ("RESTAGE_STATE", "state")] {
            sandbox.set(name, sandbox.path(path).components().collect::<PathBuf>());
        }
        let nodes =
            format!("nodes: {{folder: {}, interface: lo}}", sandbox.path("disks").display());
        sandbox.write(
            ".config/restage/config.yaml",
            format!("transfer: {{retries: 3, retry_delay: 10ms}}\n{nodes}"),
        );
        sandbox
    }

    /// Where cargo has put the five programs.
    pub fn programs() -> PathBuf {
        std::env::current_exe().unwrap().ancestors().nth(2).unwrap().into()
    }

    pub fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.variables.insert(name.into(), value.as_ref().into());
    }

    pub fn add_to_path(&mut self, folder: &Path) {
        let rest = std::env::split_paths(&self.variables[OsStr::new("PATH")]);
        self.set("PATH", std::env::join_paths(std::iter::once(folder.into()).chain(rest)).unwrap());
    }

    /// On top of short pauses between retries, and of nodes that use `disks` and loopback.
    pub fn configure(&mut self, yaml: &str) {
        self.set("RESTAGE_CONFIG", self.write("config.yaml", yaml));
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(relative)
    }

    pub fn write(&self, relative: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    /// A shell script.
    pub fn write_program(&self, relative: &str, text: &str) -> PathBuf {
        // Written by a child: a file that another thread's fork holds open for writing cannot be run.
        let draft = self.write(format!("{relative}.draft"), format!("#!/bin/bash\n{text}\n"));
        self.sh(&format!("install {relative}.draft {relative}")).succeeds();
        fs::remove_file(draft).unwrap();
        self.path(relative)
    }

    #[track_caller]
    pub fn read(&self, relative: impl AsRef<Path>) -> Vec<u8> {
        let path = self.path(relative);
        fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    }

    #[track_caller]
    pub fn text(&self, relative: impl AsRef<Path>) -> String {
        String::from_utf8_lossy(&self.read(relative)).into()
    }

    pub fn has(&self, relative: impl AsRef<Path>) -> bool {
        self.path(relative).symlink_metadata().is_ok()
    }

    /// The sorted names in a folder.
    pub fn names(&self, relative: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(relative)).into_iter().flatten();
        let mut names: Vec<String> =
            entries.map(|entry| entry.unwrap().file_name().to_string_lossy().into()).collect();
        names.sort();
        names
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(&self.variables).current_dir(&self.folder).stdin(Stdio::null());
        command
    }

    /// Runs a line of bash, as a user would type it.
    pub fn sh(&self, line: &str) -> Ran {
        let output =
            self.command("timeout").args(["-k5", "600", "bash", "-c", line]).output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Ran {
            line: line.into(),
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Starts one command, whose output goes to the file `log`.
    pub fn spawn(&self, line: &str, log: &str) -> Daemon {
        Daemon::start(self.command("bash").args(["-c", &format!("exec {line}")]), &self.path(log))
    }

    /// The ids of this sandbox's processes whose command line or environment holds all `words`.
    pub fn processes(&self, words: &[&str]) -> Vec<i32> {
        let own = self.path("").components().collect::<PathBuf>();
        let find = |entry: fs::DirEntry| {
            let facts = ["cmdline", "environ"]
                .map(|name| fs::read(entry.path().join(name)).unwrap_or_default());
            let facts = String::from_utf8_lossy(&facts.concat()).replace('\0', " ");
            let is_meant = words.iter().chain(&[own.to_str()?]).all(|word| facts.contains(word));
            entry.file_name().to_str()?.parse().ok().filter(|_| is_meant)
        };
        fs::read_dir("/proc").unwrap().flatten().filter_map(find).collect()
    }

    /// Sends `signal` to those that [`processes`](Self::processes) finds, of which there must be one.
    #[track_caller]
    pub fn signal(&self, words: &[&str], signal: Signal) {
        let found = self.processes(words);
        assert!(!found.is_empty(), "no process has {words:?}");
        for id in found {
            let _ = rustix::process::kill_process(Pid::from_raw(id).unwrap(), signal);
        }
    }

    /// `text` with this sandbox's folder as `~`.
    pub fn abridge(&self, text: &str) -> String {
        text.replace(self.folder.path().to_str().unwrap(), "~")
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(
            self.code,
            Some(code),
            "`{}` printed:\n{}{}",
            self.line,
            self.stdout,
            self.stderr
        );
        self
    }

    #[track_caller]
    pub fn succeeds(self) -> Self {
        self.exits(0)
    }

    /// On either stream.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        let (line, said) = (&self.line, format!("{}{}", self.stdout, self.stderr));
        assert!(said.contains(words), "`{line}` did not say {words:?}, but:\n{said}");
        self
    }

    #[track_caller]
    pub fn is_silent(self) -> Self {
        assert_eq!((&*self.stdout, &*self.stderr), ("", ""), "from `{}`", self.line);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error} in {self:#?}"))
    }

    /// The last word of standard output, such as a job's id.
    #[track_caller]
    pub fn word(&self) -> String {
        self.stdout
            .split_whitespace()
            .last()
            .unwrap_or_else(|| panic!("no output from {self:#?}"))
            .into()
    }
}

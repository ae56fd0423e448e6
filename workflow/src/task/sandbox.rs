//! Runs a job in a folder of its own that has its mounts.

use std::fs;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use restage_base::{IgnoreError, Size, blocking, printable, redact};
use restage_lfs_ext::{FileKind, FileStat, open_regular, stored, umask};
use restage_nodes::remove_tree;
use restage_scheduler::{Failure, supervise};
use tokio::process::Command;

use super::links::JobView;
use super::manifest::{DATA, Entry, MANIFEST, Manifest, set_mode, walk};
use super::namespace::{Binding, View};
use super::spec::{Folders, Job, MountSpec, Outcome};

/// Where an input's files are.
pub(crate) trait InputSource: Send + Sync + 'static {
    fn manifest(&self) -> &Manifest;

    fn find(&self, file: &Entry) -> PathBuf;

    /// Gives the item's folder, if a job may take it away and write on it.
    fn folder(&self) -> Option<&Path>;

    /// A job has written to the file that was found at `path`.
    fn spoil(&self, path: &Path);
}

/// What a job has left in a volume.
pub(crate) struct JobOutput {
    pub mount: usize,
    /// The folder is within the sandbox. It has the files under `data`.
    pub folder: PathBuf,
    pub manifest: Manifest,
}

pub(crate) struct Sandbox<S> {
    pub folder: PathBuf,
    pub job: Job,
    /// There is one for each mount.
    pub inputs: Vec<Option<Arc<S>>>,
}

/// The linked files are listed for each mount.
type Linked = Vec<Vec<(PathBuf, FileStat)>>;

impl<S: InputSource> Sandbox<S> {
    fn home(&self) -> PathBuf {
        self.folder.join("job")
    }

    fn place(&self, mount: usize) -> PathBuf {
        match &self.job.mounts[mount].path {
            path if path.is_absolute() => self.folder.join(format!("mount-{mount}")),
            path => self.home().join(path),
        }
    }

    /// `keep` gets the job's seconds and its volumes, and the sandbox is removed afterwards.
    pub(crate) async fn run<T: Send + 'static>(
        self,
        folders: &Folders,
        is_cancelled: &(dyn Fn() -> bool + Sync),
        keep: impl FnOnce(&Job, f64, Vec<JobOutput>) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Outcome> {
        let (log, sandbox) = (folders.log(&self.job.name), Arc::new(self));
        let (shared, path) = (sandbox.clone(), log.clone());
        let prepared =
            blocking(move || io::Result::Ok((shared.prepare()?, open_log(&path)?))).await;
        let ran = match prepared {
            Ok((linked, output)) => {
                let started = Instant::now();
                let ended = sandbox.supervise(folders, output, is_cancelled).await;
                Ok((linked, started.elapsed().as_secs_f64(), ended))
            }
            Err(error) => Err(Outcome::Interrupted(format!("cannot set up its sandbox: {error}"))),
        };
        blocking(move || {
            let kept = ran.and_then(|(linked, seconds, ended)| {
                let last_words = close_log(&log);
                sandbox.check_inputs(linked)?;
                ended.map_err(|outcome| match outcome {
                    Outcome::Failed(reason) => Outcome::Failed(reason + &last_words),
                    other => other,
                })?;
                Ok(keep(&sandbox.job, seconds, sandbox.job_output()?)?)
            });
            remove_tree(&sandbox.folder);
            kept
        })
        .await
    }

    fn prepare(&self) -> io::Result<Linked> {
        remove_tree(&self.folder);
        fs::create_dir_all(self.home()).map_err(|error| stored::with_path(&self.folder, error))?;
        let prepare = |(at, (mount, input)): (usize, (&MountSpec, &Option<Arc<S>>))| {
            let place = self.place(at);
            match (input, &mount.output) {
                (None, _) => fs::create_dir_all(place)?,
                (Some(input), None) => {
                    return input.manifest().link_to(&place, &|file| input.find(file));
                }
                (Some(input), Some(output)) => {
                    match input.folder().filter(|_| output.is_in_place) {
                        Some(item) => {
                            fs::create_dir_all(&place)?;
                            fs::remove_file(item.join(MANIFEST))?;
                            fs::rename(item.join(DATA), &place)?;
                            input.manifest().set_modes(&place, !0)?;
                        }
                        None => input.manifest().copy_to(&place, &|file| input.find(file))?,
                    }
                }
            }
            Ok(Vec::new())
        };
        self.job.mounts.iter().zip(&self.inputs).enumerate().map(prepare).collect()
    }

    fn command(&self, folders: &Folders) -> io::Result<Command> {
        let Job { name, interpreter, program, arguments, mounts } = &self.job;
        let binding = |(at, mount): (usize, &MountSpec)| Binding {
            from: self.place(at),
            to: self.home().join(&mount.path),
            is_read_only: mount.output.is_none(),
        };
        let view = View {
            home: self.home(),
            bindings: mounts.iter().enumerate().map(binding).filter(Binding::is_of_use).collect(),
            interpreter: interpreter.clone(),
            program: program.clone(),
            arguments: arguments.clone(),
        };
        let mut command = Command::from(view.command(&self.folder)?);
        command.current_dir(self.home()).env("PWD", self.home());
        command.env("RESTAGE_JOB_NAME", name).env("RESTAGE_WORKFLOW_DIR", &folders.home);
        Ok(command)
    }

    async fn supervise(
        self: &Arc<Self>,
        folders: &Folders,
        log: fs::File,
        is_cancelled: &(dyn Fn() -> bool + Sync),
    ) -> Result<(), Outcome> {
        let mut command = self.command(folders)?;
        command.stdout(log.try_clone()?).stderr(log);
        let (is_full, mut excess) = (AtomicBool::new(false), None);
        let must_end = || is_cancelled() || is_full.load(Relaxed);
        let watch = async {
            let mut pause = Duration::from_secs(1);
            while excess.is_none() && self.job.mounts.iter().any(|mount| mount.output.is_some()) {
                tokio::time::sleep(pause).await;
                let (sandbox, started) = (self.clone(), Instant::now());
                excess = blocking(move || sandbox.excess()).await;
                // A large tree is looked at seldom, for the file system's sake.
                pause = Duration::from_secs(1).max(started.elapsed() * 50);
            }
            is_full.store(excess.is_some(), Relaxed);
            std::future::pending().await
        };
        let ended = tokio::select! {
            ended = supervise(command, &must_end) => ended,
            never = watch => never,
        };
        match (excess, ended) {
            (Some(excess), _) => Err(excess),
            // A job that catches the signal may end well without having finished.
            _ if is_cancelled() => Err(Outcome::Interrupted("it was stopped".into())),
            (None, Ok(())) => Ok(()),
            (None, Err(failure @ Failure::Killed(KILL | TERM))) => {
                Err(Outcome::Interrupted(failure.to_string()))
            }
            (None, Err(failure)) => Err(Outcome::Failed(failure.to_string())),
        }
    }

    fn excess(&self) -> Option<Outcome> {
        self.job.mounts.iter().enumerate().find_map(|(at, mount)| {
            let (limit, mut bytes) = (mount.output.as_ref()?.limit, 0);
            walk(&self.place(at), &mut |_, status| {
                bytes += if status.kind == FileKind::File { status.size } else { 0 };
                Ok(())
            })
            .ignore_error();
            (bytes > limit).then(|| {
                Outcome::Failed(format!(
                    "it has put {} into volume {}, whose size is {}",
                    Size(bytes),
                    mount.volume,
                    Size(limit)
                ))
            })
        })
    }

    fn check_inputs(&self, linked: Linked) -> Result<(), Outcome> {
        let mut result = Ok(());
        for ((files, input), mount) in linked.iter().zip(&self.inputs).zip(&self.job.mounts) {
            for (path, before) in files {
                // A file that is gone or has been repaired is another one, which the job has not touched.
                let Some(now) = FileStat::of(path).ok().filter(|now| now.inode == before.inode)
                else {
                    continue;
                };
                if now.mode != before.mode {
                    set_mode(path, before.mode)?;
                }
                if now.is_unchanged_since(before) {
                    continue;
                }
                input.iter().for_each(|input| input.spoil(path));
                result = Err(Outcome::Failed(format!(
                    "the read-only volume {} was written to while it ran",
                    mount.volume
                )));
            }
        }
        result
    }

    /// All volumes must still be in their places, as a link may lead from one into another.
    fn mend_links(&self) -> Result<(), Outcome> {
        let mounts = || self.job.mounts.iter().enumerate();
        if mounts().all(|(_, mount)| mount.output.is_none()) {
            return Ok(());
        }
        let seen = mounts().map(|(at, mount)| (self.home().join(&mount.path), self.place(at)));
        let view = JobView::new(&self.folder, seen.collect())?;
        for (at, mount) in mounts() {
            let is_folder =
                FileStat::of(&self.place(at)).is_ok_and(|status| status.kind == FileKind::Folder);
            if let Some(output) = mount.output.as_ref().filter(|_| is_folder) {
                let failed = |error| Outcome::Failed(format!("volume {}: {error}", mount.volume));
                view.mend(at, output.limit).map_err(failed)?;
            }
        }
        Ok(())
    }

    fn job_output(&self) -> Result<Vec<JobOutput>, Outcome> {
        self.excess().map_or(Ok(()), Err)?;
        self.mend_links()?;
        let written =
            self.job.mounts.iter().enumerate().filter(|(_, mount)| mount.output.is_some());
        let job_output = |(mount, spec): (usize, &MountSpec)| {
            let (place, folder) = (self.place(mount), self.folder.join(format!("item-{mount}")));
            if !FileStat::of(&place).is_ok_and(|status| status.kind == FileKind::Folder) {
                return Err(Outcome::Failed(format!(
                    "it has removed its mount point {}",
                    printable(&spec.path)
                )));
            }
            set_mode(&place, 0o777 & !umask())?;
            fs::create_dir(&folder).and_then(|()| fs::rename(place, folder.join(DATA)))?;
            let manifest = Manifest::scan(&folder.join(DATA));
            let manifest = manifest
                .map_err(|error| Outcome::Failed(format!("volume {}: {error}", spec.volume)))?;
            Ok(JobOutput { mount, folder, manifest })
        };
        written.map(job_output).collect()
    }
}

const KILL: i32 = rustix::process::Signal::KILL.as_raw();
const TERM: i32 = rustix::process::Signal::TERM.as_raw();

/// The log of an earlier try gets the first number that is free: `NAME.log.1` is the oldest.
fn open_log(path: &Path) -> io::Result<fs::File> {
    if FileKind::of(path).is_some() {
        let numbered = (1..).map(|number| path.with_extension(format!("log.{number}")));
        let free = numbered.into_iter().find(|other| FileKind::of(other).is_none());
        fs::rename(path, free.unwrap_or_default())
            .map_err(|error| stored::with_path(path, error))?;
    }
    restage_lfs_ext::internal::open_to_append(path).map_err(|error| stored::with_path(path, error))
}

/// Removes it if it is empty. Otherwise gives its last line and its place, to follow a reason.
fn close_log(path: &Path) -> String {
    let Ok((mut file, status)) = open_regular(path) else { return String::new() };
    if status.size == 0 {
        fs::remove_file(path).ignore_error();
        return String::new();
    }
    let mut tail = Vec::new();
    file.seek(SeekFrom::Start(status.size.saturating_sub(300)))
        .and_then(|_| file.take(300).read_to_end(&mut tail))
        .ignore_error();
    let line = tail.trim_ascii().rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    format!(": {} (see {})", redact(&printable(&*String::from_utf8_lossy(line))), printable(path))
}

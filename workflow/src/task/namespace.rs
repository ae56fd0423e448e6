//! Gives a job absolute mount points, in a mount namespace of its own. Nothing here needs privileges
//! where users may have namespaces.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use restage_base::{OsText, os_text, printable};
use restage_lfs_ext::internal::{create_file, write_file};
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_lfs_ext::{FileKind, FileStat, real_path};
use rustix::fs::{Access, StatVfsMountFlags};
use rustix::mount::{MountFlags, MountPropagationFlags, UnmountFlags};
use rustix::process::{getegid, geteuid};
use rustix::thread::UnshareFlags;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(super) struct Binding {
    #[serde(with = "os_text")]
    pub from: PathBuf,
    #[serde(with = "os_text")]
    pub to: PathBuf,
    pub is_read_only: bool,
}

impl Binding {
    fn moves(&self) -> bool {
        self.from != self.to
    }

    /// Permissions keep anyone but root from writing.
    pub(super) fn is_of_use(&self) -> bool {
        self.moves() || (self.is_read_only && geteuid().is_root())
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct View {
    #[serde(with = "os_text")]
    pub home: PathBuf,
    pub bindings: Vec<Binding>,
    pub interpreter: Vec<OsText>,
    pub program: OsText,
    pub arguments: Vec<OsText>,
}

impl Format for View {
    const VERSION: u32 = 1;
}

impl View {
    /// Only a process with one thread may enter a user namespace, so that takes another.
    pub(super) fn command(&self, sandbox: &Path) -> io::Result<Command> {
        if self.bindings.is_empty() {
            return Ok(self.job(self.program.0.clone()));
        }
        stored::write(&sandbox.join("view.json"), self, Durability::Cached)?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0("restage").args(["workflow", "enter"]).arg(sandbox);
        Ok(command)
    }

    fn job(&self, program: OsString) -> Command {
        let mut words = self.interpreter.iter().map(|word| word.0.clone()).chain([program]);
        let mut command = Command::new(words.next().unwrap_or_default());
        command.args(words).args(self.arguments.iter().map(|word| &word.0));
        command
    }

    fn bind(&self, sandbox: &Path) -> io::Result<OsString> {
        let spare = sandbox.join("shadow");
        fs::create_dir(&spare)?;
        let mut shadows = Vec::new();
        for binding in &self.bindings {
            make_mount_point(&binding.to, &spare, &mut shadows)
                .map_err(|error| stored::with_path(&binding.to, error))?;
        }
        // What a job put there would be lost unnoticed.
        shadows.iter().try_for_each(|shadow| make_read_only(shadow))?;
        // A mount may hide any of these.
        std::env::set_current_dir(&self.home)?;
        let sources: Vec<_> = self
            .bindings
            .iter()
            .map(|binding| File::open(&binding.from))
            .collect::<Result<_, _>>()?;
        let program = File::open(&self.program.0)?;
        let mut pairs: Vec<_> = self.bindings.iter().zip(sources).collect();
        pairs.sort_by_key(|(binding, _)| binding.moves());
        for (binding, source) in pairs {
            let bound =
                rustix::mount::mount_bind(by_descriptor(&source), &binding.to).map_err(Into::into);
            let bound = bound.and_then(|()| {
                if binding.is_read_only { make_read_only(&binding.to) } else { Ok(()) }
            });
            bound.map_err(|error| stored::with_path(&binding.to, error))?;
        }
        if FileKind::of(self.program.0.as_ref()).is_some() {
            return Ok(self.program.0.clone());
        }
        rustix::io::fcntl_setfd(&program, rustix::io::FdFlags::empty())?;
        Ok(by_descriptor(Box::leak(Box::new(program))).into())
    }
}

fn by_descriptor(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Becomes the job of `sandbox`, and so returns only with an error. Without a sandbox, it only
/// finds out whether it could.
pub fn enter(sandbox: Option<&Path>) -> io::Result<()> {
    let Some(sandbox) = sandbox else { return unshare() };
    let view: View = stored::read(&sandbox.join("view.json"))?.ok_or(io::ErrorKind::NotFound)?;
    let program = match unshare() {
        Ok(()) => view.bind(sandbox)?,
        Err(error) if view.bindings.iter().any(Binding::moves) => return Err(error),
        Err(_) => view.program.0.clone(),
    };
    let mut job = view.job(program);
    let error = job.exec();
    Err(io::Error::other(format!("cannot start {}: {error}", printable(job.get_program()))))
}

fn unshare() -> io::Result<()> {
    // SAFETY: the call is unsafe for its flag that splits the table of descriptors, which is not given.
    #[allow(unsafe_code)]
    let try_with = |flags| unsafe { rustix::thread::unshare_unsafe(flags | UnshareFlags::NEWNS) };
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    let as_user = |_| {
        try_with(UnshareFlags::NEWUSER)?;
        let set = |name: &str, text: &str| {
            write_file(&Path::new("/proc/self").join(name), text.as_bytes())
        };
        set("setgroups", "deny")?;
        set("uid_map", &format!("{uid} {uid} 1"))?;
        set("gid_map", &format!("{gid} {gid} 1"))
    };
    let private = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
    let entered = try_with(UnshareFlags::empty()).or_else(as_user);
    entered.and_then(|()| Ok(rustix::mount::mount_change("/", private)?)).map_err(|error| {
        io::Error::other(format!(
            "an absolute mount point needs a user namespace, and {} allows none ({error}); use a relative one",
            restage_nodes::host_name()
        ))
    })
}

/// The flags that a more privileged namespace has set must be repeated.
fn make_read_only(mount: &Path) -> io::Result<()> {
    let present = rustix::fs::statvfs(mount)?.f_flag;
    let locked = [
        (StatVfsMountFlags::NOSUID, MountFlags::NOSUID),
        (StatVfsMountFlags::NODEV, MountFlags::NODEV),
        (StatVfsMountFlags::NOEXEC, MountFlags::NOEXEC),
    ];
    let kept: MountFlags =
        locked.into_iter().filter(|pair| present.contains(pair.0)).map(|pair| pair.1).collect();
    Ok(rustix::mount::mount_remount(mount, kept | MountFlags::BIND | MountFlags::RDONLY, "")?)
}

/// Where the user may not make it, the folder above is replaced by one in memory that has the same
/// entries. So is `/`, even for root.
fn make_mount_point(path: &Path, spare: &Path, shadows: &mut Vec<PathBuf>) -> io::Result<()> {
    let existing =
        path.ancestors().find_map(|above| real_path(above).ok()).unwrap_or_else(|| "/".into());
    let is_open =
        existing != Path::new("/") && rustix::fs::access(&existing, Access::WRITE_OK).is_ok();
    if FileKind::of(path).is_none() && !is_open && !shadows.contains(&existing) {
        shadow(&existing, spare)?;
        shadows.push(existing);
    }
    fs::create_dir_all(path)
}

fn shadow(folder: &Path, spare: &Path) -> io::Result<()> {
    rustix::mount::mount("tmpfs", spare, "tmpfs", MountFlags::empty(), c"mode=755")?;
    // Otherwise the entry that it lies in would bring it along.
    rustix::mount::mount_change(spare, MountPropagationFlags::UNBINDABLE)?;
    for entry in fs::read_dir(folder)? {
        let (from, to) = entry.map(|entry| (entry.path(), spare.join(entry.file_name())))?;
        match FileStat::of(&from).map(|status| status.kind) {
            Ok(FileKind::Link) => symlink(fs::read_link(&from)?, &to)?,
            Ok(FileKind::Folder) => fs::create_dir(&to)
                .and_then(|()| Ok(rustix::mount::mount_bind_recursive(&from, &to)?))?,
            Ok(_) => create_file(&to, 0o666, 0)
                .and_then(|_| Ok(rustix::mount::mount_bind(&from, &to)?))?,
            Err(_) => {}
        }
    }
    rustix::mount::mount_change(spare, MountPropagationFlags::PRIVATE)?;
    if folder != Path::new("/") {
        return Ok(rustix::mount::mount_move(spare, folder)?);
    }
    std::env::set_current_dir(spare)?;
    match rustix::process::pivot_root(".", ".") {
        Ok(()) => rustix::mount::unmount(".", UnmountFlags::DETACH)?,
        // A node without a disk runs in the kernel's first root, which cannot be replaced.
        Err(_) => rustix::process::chroot(".")?,
    }
    std::env::set_current_dir("/")
}

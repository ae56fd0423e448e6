//! Finds out whether a path is on Lustre, and which client serves it.

use std::collections::BTreeMap;
use std::ffi::OsStr;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};
use std::{fs, io};

use rustix::fs::{Mode, OFlags};

use super::create::Surveys;
use super::ioctl;
use super::probe::Pings;
use crate::fs::stat::device_of;
use crate::layout::{Layout, OstIndex, Osts};

/// Tests name a folder in this variable that stands in for Lustre's files in `/proc` and `/sys`.
pub const LUSTRE_STAND_IN: &str = "RESTAGE_LUSTRE_STAND_IN";

const LUSTRE: u32 = 0x0BD0_0BD0;
const FUSE: u32 = 0x6573_5546;
/// ext4, XFS, Btrfs and tmpfs, which have no cached attributes that could be out of date.
const LOCAL: [u32; 4] = [0xEF53, 0x5846_5342, 0x9123_683E, 0x0102_1994];

/// A device number is used again after an unmount.
const REMEMBERED: Duration = Duration::from_secs(5);

/// If this is set, a FUSE mount counts as Lustre, and this folder as `/sys/fs/lustre`. Tests use
/// it.
static STAND_IN: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| std::env::var_os(LUSTRE_STAND_IN).map(Into::into));

#[derive(Clone)]
pub(crate) enum FileSystem {
    Local,
    Lustre(Arc<Mount>),
    Other,
}

impl FileSystem {
    /// `folder` gives a folder on `device`. It is not called if the device is known.
    pub(crate) fn of(
        device: u64,
        folder: impl FnOnce() -> io::Result<PathBuf>,
    ) -> io::Result<Self> {
        static KNOWN: Mutex<BTreeMap<u64, (Instant, FileSystem)>> = Mutex::new(BTreeMap::new());
        let known = || restage_base::lock(&KNOWN);
        if let Some((_, found)) =
            known().get(&device).filter(|(when, _)| when.elapsed() < REMEMBERED)
        {
            return Ok(found.clone());
        }
        let folder = folder()?;
        // A file that is mounted on its own has a folder on another device.
        if device_of(&folder)? != device {
            return Ok(Self::Other);
        }
        let found = match rustix::fs::statfs(&folder)?.f_type as u32 {
            LUSTRE => Self::lustre(&folder, device)?,
            FUSE if STAND_IN.is_some() => Self::lustre(&folder, device)?,
            magic if LOCAL.contains(&magic) => Self::Local,
            _ => Self::Other,
        };
        known().insert(device, (Instant::now(), found.clone()));
        Ok(found)
    }

    fn lustre(folder: &Path, device: u64) -> io::Result<Self> {
        let unknown = || io::Error::other("cannot tell which Lustre client serves it");
        let (file_system, instance) =
            own_client(folder, device).or_else(|| any_client(device)).ok_or_else(unknown)?;
        let (file_system, instance) = (&*file_system, &*instance);
        static MOUNTS: Mutex<Vec<Arc<Mount>>> = Mutex::new(Vec::new());
        let mut mounts = restage_base::lock(&MOUNTS);
        let known = mounts
            .iter()
            .find(|mount| (&*mount.name, &*mount.instance) == (file_system, instance))
            .cloned();
        Ok(Self::Lustre(known.unwrap_or_else(|| {
            let mount = Arc::new(Mount {
                name: file_system.into(),
                instance: instance.into(),
                pings: Pings::default(),
                surveys: Surveys::default(),
            });
            mounts.push(mount.clone());
            mount
        })))
    }
}

/// Asks for the names of the file system and of this mount of it. Any folder of the mount will do,
/// and the nearest may not be readable.
fn own_client(folder: &Path, device: u64) -> Option<(String, String)> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let real = crate::real_path(folder).ok()?;
    let folder = real
        .ancestors()
        .take_while(|folder| device_of(folder).is_ok_and(|own| own == device))
        .find_map(|folder| rustix::fs::open(folder, flags, Mode::empty()).ok())?;
    let name = ioctl::client_name(&folder.into()).ok()?;
    name.split_once("-clilov-").map(|(name, instance)| (name.into(), instance.into()))
}

/// Where no folder can be read, the mount table names the file system. If it is mounted twice, the
/// other mount's pings are as good.
fn any_client(device: u64) -> Option<(String, String)> {
    let number = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    let table = crate::read_kernel_file("/proc/self/mountinfo").ok()?;
    let table = String::from_utf8_lossy(&table);
    let line = table.lines().find(|line| line.split(' ').nth(2) == Some(&number))?;
    let source = line.split_once(" - ")?.1.split(' ').nth(1)?;
    let name = source.split_once(":/")?.1.split('/').next()?;
    let instance = |connection: String| {
        let instance = connection.strip_prefix(name)?.strip_prefix("-OST")?.split_once("-osc-")?.1;
        (!instance.starts_with("MDT")).then(|| instance.to_owned())
    };
    Some((name.into(), connections().filter_map(instance).min()?))
}

/// Lists this host's connections to OSTs, each as `FSNAME-OSTxxxx-osc-INSTANCE`.
fn connections() -> impl Iterator<Item = String> {
    let entries = parameter_folders().flat_map(|folder| fs::read_dir(folder.join("osc")));
    entries.flatten().filter_map(|entry| entry.ok()?.file_name().into_string().ok())
}

/// A mount of a Lustre file system has its own connection to each OST.
#[derive(Debug)]
pub struct Mount {
    name: String,
    instance: String,
    pub(crate) pings: Pings,
    pub(crate) surveys: Surveys,
}

impl Mount {
    /// Finds the mount of `path`, or gives `None` if it is not on Lustre.
    pub fn of(path: &Path) -> io::Result<Option<Arc<Self>>> {
        Ok(match FileSystem::of(device_of(path)?, || crate::fs::stat::folder_near(path, true))? {
            FileSystem::Lustre(mount) => Some(mount),
            _ => None,
        })
    }

    /// Lists this host's Lustre clients.
    pub fn all() -> Vec<Arc<Self>> {
        let table = crate::read_kernel_file("/proc/self/mounts").unwrap_or_default();
        let client = |line: &[u8]| {
            let [source, point, kind, ..] =
                line.split(|byte| *byte == b' ').collect::<Vec<_>>()[..]
            else {
                return None;
            };
            let is_stand_in = STAND_IN
                .as_ref()
                .is_some_and(|folder| folder.starts_with(OsStr::from_bytes(point)))
                && kind.starts_with(b"fuse");
            // A server's targets have this type too.
            let is_client = kind == b"lustre" && source.windows(2).any(|pair| pair == b":/");
            let point = String::from_utf8_lossy(point).replace("\\040", " ");
            (is_client || is_stand_in).then(|| Self::of(point.as_ref()).ok().flatten()).flatten()
        };
        table.split(|byte| *byte == b'\n').filter_map(client).collect()
    }

    /// Gives the file system's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Tells two mounts of one file system apart.
    pub fn id(&self) -> String {
        format!("{}-{}", self.name, self.instance)
    }

    /// Gives a file's layout or a folder's default one, if there is one. The inner error says why
    /// it cannot be understood.
    pub fn layout(path: &Path) -> io::Result<Option<Result<Layout, &'static str>>> {
        Ok(xattr::get_deref(path, crate::layout::LAYOUT)?.map(|bytes| Layout::decode(&bytes)))
    }

    pub(crate) fn osts(&self) -> io::Result<Osts> {
        let (prefix, suffix) = (format!("{}-OST", self.name), format!("-osc-{}", self.instance));
        let index = |name: String| {
            u32::from_str_radix(name.strip_prefix(&prefix)?.strip_suffix(&suffix)?, 16)
                .ok()
                .map(OstIndex)
        };
        let osts: Osts = connections().filter_map(index).collect();
        if osts.is_empty() {
            return Err(io::Error::other(format!(
                "/sys/fs/lustre/osc shows no OST of {}",
                self.id()
            )));
        }
        Ok(osts)
    }

    /// Reading one of these asks the OST, and wakes an idle connection.
    pub(crate) fn ping_files(&self, ost: OstIndex) -> Vec<PathBuf> {
        parameter_folders()
            .map(|folder| {
                folder.join(format!("osc/{}-{ost}-osc-{}/ping", self.name, self.instance))
            })
            .collect()
    }
}

/// Older releases keep in `/proc` what newer ones have in `/sys`.
fn parameter_folders() -> impl Iterator<Item = &'static Path> {
    let real = ["/sys/fs/lustre", "/proc/fs/lustre"].map(Path::new);
    STAND_IN.as_deref().into_iter().chain(real.into_iter().filter(|_| STAND_IN.is_none()))
}

//! The spool, the state folder, scratch and the cache.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use restage_base::{IgnoreError, Size, counted, printable};
use restage_lfs_ext::lustre::{self, Mount, OstIndex};
use restage_lfs_ext::{FileKind, FileStat, read_kernel_file, temp_sibling, user_name};
use restage_transfer::Cache;

use super::{Finding, error, ok, warning};

/// Older clients ask the OSTs even for what the MDT knows.
const OLDEST_LUSTRE: (u32, u32) = (2, 14);

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Whether `folder` can be written, or made.
fn is_writable(folder: &Path) -> bool {
    let nearest =
        folder.ancestors().find(|folder| FileKind::of(folder).is_some()).unwrap_or(folder);
    let access = rustix::fs::Access::WRITE_OK | rustix::fs::Access::EXEC_OK;
    FileKind::of(nearest) == Some(FileKind::Folder) && rustix::fs::access(nearest, access).is_ok()
}

/// Examines a folder in which each user makes one of their own.
fn common_folder(check: &'static str, folder: &Path) -> Option<Finding> {
    let name = printable(folder);
    let mend = format!("as root, install -d -o root -m 1777 {name}");
    match FileStat::of_target(folder) {
        Err(failure) => Some(error(check, format!("{name}: {failure}"), mend)),
        Ok(status) if status.kind != FileKind::Folder => {
            Some(error(check, format!("{name} is not a folder"), mend))
        }
        Ok(status) if status.mode & 0o022 != 0 && status.mode & 0o1000 == 0 => {
            Some(error(check, format!("users can rename each other's folders in {name}"), mend))
        }
        Ok(_) => None,
    }
}

pub(super) fn spool(spool: &Path) -> Vec<Finding> {
    let name = printable(spool);
    let mend = format!("as root, install -d -o root -m 1777 {name}");
    let mut findings =
        vec![common_folder("spool", spool).unwrap_or_else(|| match FileStat::of_target(spool) {
            Ok(status) if status.uid != 0 => error(
                "spool",
                format!("{} owns {name}, and can replace any user's folder", user_name(status.uid)),
                mend,
            ),
            Ok(status) if status.mode & 0o002 == 0 => {
                warning("spool", format!("new users cannot make their folders in {name}"), mend)
            }
            _ => ok("spool", format!("{name} is root's, and has room for each user")),
        })];
    for entry in fs::read_dir(spool).into_iter().flatten().flatten().filter(|_| is_root()) {
        let (path, user) = (printable(entry.path()), printable(entry.file_name()));
        let is_own = |status: FileStat| {
            restage_lfs_ext::user_folder(spool, status.uid).is_ok_and(|own| own == entry.path())
        };
        if !user.starts_with('.') && !FileStat::of(&entry.path()).is_ok_and(is_own) {
            let text =
                format!("{path} is not a folder that only its user can write, so it is ignored");
            findings.push(warning(
                "spool",
                text,
                "see who has made it; then remove it, or chmod 700 it",
            ));
        }
    }
    findings
}

pub(super) fn state(folder: &Path) -> Vec<Finding> {
    let name = printable(folder);
    if !is_writable(folder) {
        return vec![error(
            "state",
            format!("cannot write in {name}"),
            "set RESTAGE_STATE to a folder that all nodes see",
        )];
    }
    let mut findings = vec![ok("state", format!("records go to {name}"))];
    if FileStat::of_target(folder).is_ok_and(|status| status.mode & 0o022 != 0) {
        findings.push(error(
            "state",
            format!("others can write in {name}, and so run commands as you"),
            format!("chmod 700 {name}"),
        ));
    }
    if std::env::var_os("SCRATCH")
        .is_some_and(|scratch| !scratch.is_empty() && folder.starts_with(scratch))
    {
        let text =
            format!("{name} is on scratch, where a purge or a lost OST takes the records too");
        findings.push(warning("state", text, "move it with RESTAGE_STATE or `spool`"));
    }
    findings
}

pub(super) fn scratch(folder: &Path, uses_attributes: bool) -> Vec<Finding> {
    let name = printable(folder);
    let probe = temp_sibling(&folder.join("doctor"), &std::process::id().to_string());
    let mount = Mount::of(folder).ok().flatten();
    let mut findings: Vec<_> = match &mount {
        Some(mount) => health(mount),
        None => vec![ok(
            "Lustre",
            format!("{name} is not on it; purged and corrupt input is still repaired"),
        )],
    };
    let attribute = lustre::create(&probe, 0o600, Default::default(), 0)
        .map(|_| xattr::set(&probe, "user.recov", b"x"));
    fs::remove_file(&probe).ignore_error();
    findings.push(match attribute {
        Err(failure) if failure.kind() == io::ErrorKind::NotFound => {
            warning("attributes", format!("{name} does not exist, so it was not checked"), format!("mkdir -p {name}"))
        }
        Err(failure) => error("attributes", format!("cannot write in {name}: {failure}"), "name a folder on scratch that you can write"),
        Ok(_) if !uses_attributes => ok("attributes", "switched off; hints go to the state folder"),
        Ok(Ok(())) => ok("attributes", format!("{name} keeps hints with the files")),
        Ok(Err(failure)) => warning(
            "attributes",
            format!("{name} takes none ({failure}): hints go to the state folder, and do not follow a renamed file"),
            "mount it with user_xattr, or accept this with `hints: {attributes: false}`",
        ),
    });
    findings
}

fn health(mount: &std::sync::Arc<Mount>) -> Vec<Finding> {
    let name = mount.name();
    let mut findings = vec![match mount.probe(Duration::ZERO) {
        Ok(health) if health.lost.is_empty() => ok(
            "Lustre",
            format!("{name} has {}, and all answer", counted(health.healthy.len() as u64, "OST")),
        ),
        Ok(health) => warning(
            "Lustre",
            format!("{name} has lost {}", OstIndex::list(health.lost.keys())),
            "`restage check` repairs staged input; docs/operators.md has the steps for a lost OST, and `lustre.retired` names one that is gone for good",
        ),
        Err(failure) => error(
            "Lustre",
            format!("cannot probe {name}: {failure}"),
            "make /sys/fs/lustre readable here",
        ),
    }];
    let version =
        String::from_utf8_lossy(&read_kernel_file("/sys/fs/lustre/version").unwrap_or_default())
            .into_owned();
    let numbers: Vec<u32> = version.trim().split('.').map_while(|part| part.parse().ok()).collect();
    if matches!(numbers[..], [major, minor, ..] if (major, minor) < OLDEST_LUSTRE) {
        let text = format!("with client {}, a look at a file on a lost OST hangs", version.trim());
        findings.push(error("Lustre", text, "upgrade the client to 2.14 or later"));
    }
    findings
}

pub(super) fn cache(cache: &Cache) -> Finding {
    let settings = cache.settings();
    if let Some(finding) =
        settings.folder.as_deref().and_then(|folder| common_folder("cache", folder))
    {
        return Finding { level: super::Level::Warning, ..finding };
    }
    let mend = "set cache.folder to one on scratch with mode 1777";
    match cache.folder().and_then(|folder| Ok((folder, cache.list()?))) {
        Err(failure) => warning(
            "cache",
            format!("it is bypassed: {failure}"),
            "correct cache.folder or cache.group",
        ),
        Ok((folder, _)) if !is_writable(folder) => {
            warning("cache", format!("it is bypassed: cannot write in {}", printable(folder)), mend)
        }
        Ok(_) if settings.default && settings.folder.is_none() => warning(
            "cache",
            "all input is cached in the state folder, which may have a small quota",
            mend,
        ),
        Ok((folder, entries)) => {
            let used = Size(entries.iter().map(|entry| entry.size).fold(0, u64::saturating_add));
            ok("cache", format!("{used} of {} in {}", settings.limit, printable(folder)))
        }
    }
}

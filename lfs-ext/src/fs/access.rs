//! Gives a new file the access, the project and the attributes of the one that it is to replace.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};

use restage_base::{IgnoreError, printable};
use xattr::FileExt;

use super::lustre::ioctl;
use crate::FileStat;

/// They are asked for by name, as not every server lists them.
const ACLS: [&str; 2] = ["system.posix_acl_access", "system.nfs4_acl"];
const SECURITY_LABEL: &str = "security.selinux";

/// What a replacement could not be given. Only root can give a file any group or, on Lustre, any project.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withheld {
    /// The old file had this group, which had access of its own.
    Group(u32),
    /// The old file counted to this project.
    Project(u32),
}

impl std::fmt::Display for Withheld {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Group(id) => write!(out, "the group {id}"),
            Self::Project(id) => write!(out, "the project id {id}"),
        }
    }
}

/// Gives `new` the group and the project of `old`, and tells which of them it was refused.
pub(crate) fn copy_ownership(
    old: &File,
    status: &FileStat,
    new: &File,
) -> io::Result<Vec<Withheld>> {
    let mut withheld = Vec::new();
    if FileStat::of_open(new)?.gid != status.gid
        && std::os::unix::fs::fchown(new, None, Some(status.gid)).is_err()
        && (status.mode >> 3 & 0o7 != status.mode & 0o7 || attribute(old, ACLS[0])?.is_some())
    {
        withheld.push(Withheld::Group(status.gid));
    }
    if let Some(id) = ioctl::project(old)
        && ioctl::project(new) != Some(id)
        && ioctl::set_project(new, id).is_err()
    {
        withheld.push(Withheld::Project(id));
    }
    Ok(withheld)
}

/// Gives `new` the user attributes and exactly the ACL of `old`, whatever it has inherited from its
/// folder. A copy of Lustre's own attributes would pin the file to its old OSTs.
pub(crate) fn copy_attributes(old: &File, new: &File) -> io::Result<()> {
    let failed = |name: OsString, error: io::Error| {
        io::Error::new(error.kind(), format!("cannot keep its {}: {error}", printable(name)))
    };
    // Its hints are written anew.
    let is_users = |name: &OsString| {
        let name = name.as_encoded_bytes();
        name.starts_with(b"user.") && name != b"user.recov" && name != b"user.recov.meta"
    };
    for name in old.list_xattr().into_iter().flatten().filter(is_users) {
        if let Some(value) = old.get_xattr(&name)? {
            new.set_xattr(&name, &value).map_err(|error| failed(name, error))?;
        }
    }
    if let Ok(Some(label)) = old.get_xattr(SECURITY_LABEL) {
        // The policy has the last word.
        new.set_xattr(SECURITY_LABEL, &label).ignore_error();
    }
    for name in ACLS {
        let changed = match (attribute(old, name)?, attribute(new, name)?) {
            (wanted, present) if wanted == present => Ok(()),
            (Some(wanted), _) => new.set_xattr(name, &wanted),
            (None, _) => new.remove_xattr(name),
        };
        changed.map_err(|error| failed("ACL".into(), error))?;
    }
    Ok(())
}

fn attribute(file: &File, name: &str) -> io::Result<Option<Vec<u8>>> {
    match file.get_xattr(name) {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
        value => value,
    }
}

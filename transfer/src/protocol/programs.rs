//! Keeps a process from running a program of the user's choosing, as a worker on the daemon's host must.
//!
//! A tool may come from the user's configuration, or read a file of theirs that holds commands. ssh's
//! configuration can name programs in half a dozen ways, and can change after it was checked.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use restage_lfs_ext::FileStat;

use super::{Settings, tool_for};
use crate::Location;

static IS_FORBIDDEN: AtomicBool = AtomicBool::new(false);

/// From now on this process runs no tool, and its ssh reads only the system's configuration.
pub fn forbid_user_programs() {
    IS_FORBIDDEN.store(true, Relaxed);
}

pub(crate) fn are_user_programs_forbidden() -> bool {
    IS_FORBIDDEN.load(Relaxed)
}

/// Whether reaching `location` may take a program that this process must not run.
pub(crate) fn is_out_of_reach(location: &Location, settings: &Settings) -> bool {
    let location = &location.container();
    let has_ssh_config =
        || std::env::home_dir().is_some_and(|home| FileStat::of(&home.join(".ssh/config")).is_ok());
    are_user_programs_forbidden()
        && (tool_for(location, settings).is_some()
            || matches!(location.scheme(), "rclone" | "root" | "roots")
            || (location.scheme() == "s3" && super::s3::needs_program())
            || (matches!(location.scheme(), "scp" | "sftp") && has_ssh_config()))
}

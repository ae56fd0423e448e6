//! Names a process so that another can later tell whether it still runs.

use std::fs;
use std::sync::LazyLock;

use restage_base::IgnoreError;
use serde::{Deserialize, Serialize};

use crate::read_kernel_file;

/// Names one process on one host, even after its number has been used again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProcessId {
    host: String,
    /// The boot and the process namespace: where `pid` has its meaning.
    space: String,
    pid: u32,
    /// The start is in clock ticks since boot. It is needed because process ids are used again.
    started: u64,
}

static CURRENT: LazyLock<ProcessId> = LazyLock::new(|| {
    let boot = read_kernel_file("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let boot = String::from_utf8_lossy(&boot);
    let namespace = fs::read_link("/proc/self/ns/pid").unwrap_or_default();
    let space = blake3::hash(format!("{boot}{}", namespace.display()).as_bytes());
    let pid = std::process::id();
    ProcessId {
        host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
        space: space.to_hex()[..12].to_owned(),
        pid,
        started: start_time(pid).unwrap_or_default(),
    }
});

impl ProcessId {
    /// Identifies this process.
    pub fn current() -> &'static Self {
        &CURRENT
    }

    /// Identifies another process on this host.
    pub fn of(pid: u32) -> Self {
        Self { pid, started: start_time(pid).unwrap_or_default(), ..CURRENT.clone() }
    }

    /// Asks it to end, if it runs on this host.
    pub fn terminate(&self) {
        let pid = self.pid.try_into().ok().and_then(rustix::process::Pid::from_raw);
        if let (Some(pid), Some(true)) = (pid, self.is_running()) {
            rustix::process::kill_process(pid, rustix::process::Signal::TERM).ignore_error();
        }
    }

    /// Spells the id so that it can be a file's name on any file system.
    pub(crate) fn to_name(&self) -> String {
        format!("{}_{}_{}_{}", self.pid, self.started, self.space, self.host)
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        let [pid, started, space, host] = name.splitn(4, '_').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(Self {
            host: host.into(),
            space: space.into(),
            pid: pid.parse().ok()?,
            started: started.parse().ok()?,
        })
    }

    /// Gives `None` for a process on another host, about which nothing can be known here.
    pub fn is_running(&self) -> Option<bool> {
        if (&self.host, &self.space) != (&CURRENT.host, &CURRENT.space) {
            return None;
        }
        let pid = rustix::process::Pid::from_raw(self.pid.try_into().ok()?)?;
        // Another user's process may be hidden from /proc, but it still refuses a signal.
        let is_foreign = || rustix::process::test_kill_process(pid) == Err(rustix::io::Errno::PERM);
        Some(start_time(self.pid).map_or_else(is_foreign, |started| started == self.started))
    }
}

impl std::fmt::Display for ProcessId {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "process {} on {}", self.pid, restage_base::printable(&self.host))
    }
}

/// Reads this process's umask. Asking with the system call would change it for a moment, under
/// other threads.
pub fn umask() -> u32 {
    let status = read_kernel_file("/proc/self/status").unwrap_or_default();
    let field = |line: &str| u32::from_str_radix(line.strip_prefix("Umask:")?.trim(), 8).ok();
    String::from_utf8_lossy(&status).lines().find_map(field).unwrap_or(0o077)
}

/// Gives `None` once the process has ended, even if its parent has not collected it yet.
fn start_time(pid: u32) -> Option<u64> {
    let stat = read_kernel_file(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    fields.next().filter(|state| *state != "Z")?;
    fields.nth(18)?.parse().ok()
}

#[cfg(test)]
impl ProcessId {
    pub(crate) fn ended() -> Self {
        Self { started: CURRENT.started + 1, ..CURRENT.clone() }
    }

    pub(crate) fn elsewhere() -> Self {
        Self { host: "elsewhere".into(), ..CURRENT.clone() }
    }
}

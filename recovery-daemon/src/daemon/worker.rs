//! Has a task done by a process that has a user's ids, and nothing of root's.

use std::ffi::CString;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use nix::unistd::{Uid, User};
use restage_base::{Error, IgnoreError, logging, printable};
use restage_lfs_ext::internal::LUSTRE_STAND_IN;
use rustix::process::{Pid, Signal};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStderr, Command};

use super::user_task::{Reply, Request, Task, perform};
use super::{Daemon, Scope};

const LARGEST_REPLY: u64 = 64 << 20;
const MOST_RELAYED: u64 = 1 << 20;
/// Of root's environment, a user's worker gets only what finds the site's programs and settings.
const PASSED_ON: [&str; 6] =
    ["PATH", "TZ", "LANG", "RESTAGE_CONFIG", LUSTRE_STAND_IN, "SSL_CERT_FILE"];

/// Gives the state folder of user `uid` in the site's spool.
pub fn spool_folder(spool: &Path, uid: u32) -> Result<PathBuf, Error> {
    restage_lfs_ext::user_folder(spool, uid).map_err(|error| Error::Usage(error.to_string()))
}

/// Gives up root for good. A worker does this before anything else.
pub fn become_user(uid: u32) -> Result<(), Error> {
    let change = || {
        let user = User::from_uid(Uid::from_raw(uid))?.ok_or(nix::Error::ENOENT)?;
        nix::unistd::initgroups(
            &CString::new(user.name).map_err(|_| nix::Error::EINVAL)?,
            user.gid,
        )?;
        nix::unistd::setresgid(user.gid, user.gid, user.gid)?;
        nix::unistd::setresuid(user.uid, user.uid, user.uid)?;
        // No terminal of root's to open.
        nix::unistd::setsid().map(drop)
    };
    change().map_err(|error| Error::Failed(format!("cannot become user {uid}: {error}")))
}

/// Reads a user's name or number.
pub(super) fn uid_of(owner: &str) -> Option<u32> {
    owner.parse().ok().or_else(|| Some(User::from_name(owner).ok()??.uid.as_raw()))
}

/// Asks a worker to end when its task is given up. It is not waited for, as it may be stuck.
struct Worker(Child);

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some(pid) = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            rustix::process::kill_process(pid, Signal::TERM).ignore_error();
        }
    }
}

impl Daemon {
    /// `uid` is `None` for this process's own user.
    pub(super) async fn ask(
        &self,
        uid: Option<u32>,
        task: Task,
        limit: Option<Duration>,
    ) -> Result<Reply, String> {
        // A swap that blocks keeps its process from ending.
        if uid.is_none() && !self.always_delegates && !task.swaps() {
            return perform(&self.user_runs, &self.engine, task, None)
                .await
                .map_err(|error| error.to_string());
        }
        let request = Request { lost: self.metrics.borrow().lost.clone(), task };
        let mut worker =
            Worker(self.worker(uid).map_err(|error| format!("cannot start a worker: {error}"))?);
        let Ok(reply) =
            tokio::time::timeout(limit.unwrap_or(Duration::MAX), converse(&mut worker.0, &request))
                .await
        else {
            worker.0.start_kill().ignore_error();
            return Err("its worker gave no answer in time".into());
        };
        reply.map_err(|error| format!("its worker failed: {error}"))?.map_err(printable)
    }

    fn worker(&self, uid: Option<u32>) -> Result<Child, Error> {
        // This very program, even after an upgrade has replaced its file.
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0("restage")
            .arg("worker")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        if let (Some(uid), Scope::Site(spool)) = (uid, &self.scope) {
            let user = User::from_uid(Uid::from_raw(uid))
                .ok()
                .flatten()
                .ok_or_else(|| Error::Failed(format!("there is no user {uid}")))?;
            command.arg(format!("--uid={uid}")).env_clear().current_dir("/");
            command.envs(std::env::vars_os().filter(|(name, _)| {
                PASSED_ON
                    .iter()
                    .chain(&restage_scheduler::CONFIGURATION_NAMES)
                    .any(|passed| name == passed)
            }));
            command.env("HOME", &user.dir).env("USER", &user.name).env("LOGNAME", &user.name);
            command.env("RESTAGE_STATE", spool_folder(spool, uid)?);
        }
        let mut child = command.envs(logging::for_child()).spawn()?;
        if let Some(errors) = child.stderr.take() {
            tokio::spawn(relay_errors(errors, uid));
        }
        Ok(child)
    }
}

/// Shows a worker's standard error on ours. A user's worker can write anything, so each line is
/// marked as its own, and what exceeds [`MOST_RELAYED`] is dropped.
async fn relay_errors(mut errors: ChildStderr, uid: Option<u32>) {
    let mark = uid.map_or("worker: ".into(), |uid| format!("worker of user {uid}: "));
    let mut lines =
        BufReader::new((&mut errors).take(uid.map_or(u64::MAX, |_| MOST_RELAYED))).split(b'\n');
    while let Ok(Some(line)) = lines.next_segment().await {
        logging::relay(&[mark.as_bytes(), &line].concat());
    }
    if let Ok(dropped @ 1..) = tokio::io::copy(&mut errors, &mut tokio::io::sink()).await {
        logging::relay(
            format!("{mark}{} more of its log were dropped", restage_base::Size(dropped))
                .as_bytes(),
        );
    }
}

async fn converse(child: &mut Child, request: &Request) -> std::io::Result<Result<Reply, String>> {
    let (Some(mut input), Some(output)) = (child.stdin.take(), child.stdout.take()) else {
        return Err(std::io::ErrorKind::BrokenPipe.into());
    };
    // If it has ended already, its reply says why.
    input.write_all(&serde_json::to_vec(request)?).await.ignore_error();
    drop(input);
    let mut line = Vec::new();
    BufReader::new(output.take(LARGEST_REPLY)).read_until(b'\n', &mut line).await?;
    Ok(serde_json::from_slice(&line)?)
}

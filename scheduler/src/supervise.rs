//! Runs a job's program on this host, and leaves none of its processes behind.

use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};
use tokio::process::Command;

const POLL: Duration = Duration::from_millis(100);
/// This much time passes between asking a job to end and killing it.
const GRACE: Duration = Duration::from_secs(5);

/// Why a supervised program has not succeeded.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// It exited with this status.
    #[error("it exited with status {0}")]
    Exited(i32),
    /// This signal ended it.
    #[error("it was ended by signal {0}")]
    Killed(i32),
    /// The program of this name could not be started.
    #[error("cannot start {0}: {1}")]
    Unstartable(String, std::io::Error),
}

/// The process group is killed when this is dropped.
struct Group(Option<Pid>);

impl Group {
    fn signal(&self, signal: Signal) {
        self.0.map(|group| rustix::process::kill_process_group(group, signal));
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

/// Runs `task` in a session of its own, and ends all of its processes when it ends or
/// `is_cancelled`.
pub async fn supervise(
    mut task: Command,
    is_cancelled: &(dyn Fn() -> bool + Sync),
) -> Result<(), Failure> {
    let detach = || {
        rustix::process::setsid()?;
        Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?)
    };
    // A session of its own has no terminal to prompt on, as in a batch job, and ends as a whole.
    // SAFETY: between fork and exec, `detach` makes two system calls and nothing else.
    #[allow(unsafe_code)]
    unsafe {
        task.pre_exec(detach);
    }
    let program = restage_base::printable(task.as_std().get_program());
    let unstartable = |error| Failure::Unstartable(program.clone(), error);
    let mut child = task.stdin(Stdio::null()).spawn().map_err(unstartable)?;
    let group = Group(child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)));
    let mut asked: Option<Instant> = None;
    let status = loop {
        match tokio::time::timeout(POLL, child.wait()).await {
            Ok(status) => break status.map_err(unstartable)?,
            Err(_) if asked.is_none() && is_cancelled() => {
                group.signal(Signal::TERM);
                asked = Some(Instant::now());
            }
            Err(_) if asked.is_some_and(|asked| asked.elapsed() > GRACE) => {
                group.signal(Signal::KILL)
            }
            Err(_) => {}
        }
    };
    match (status.code(), status.signal()) {
        (Some(0), _) => Ok(()),
        (Some(code), _) => Err(Failure::Exited(code)),
        (None, signal) => Err(Failure::Killed(signal.unwrap_or(0))),
    }
}

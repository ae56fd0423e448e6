//! Has an SSH host hash a file. SFTP tells only sizes and whole seconds, and reading a large file
//! back to compare it would cost as much as copying it again.

use std::process::Stdio;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bstr::ByteSlice;
use restage_base::lock;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout};
use tokio::sync::Semaphore;

use crate::Location;
use crate::checksum::{Algorithm, Checksum};

/// Each is a login, and keeps one of the host's cores busy.
const MOST_SHELLS: usize = 4;
const LONGEST_LINE: u64 = 4 << 10;
const READY: &str = "restage-is-ready";

/// The shells on one host. They are started when needed, and each serves many files.
pub(super) struct Shells {
    idle: Mutex<Vec<Shell>>,
    turns: Semaphore,
    /// Many accounts are for SFTP only, and are not asked again.
    is_refused: AtomicBool,
}

struct Shell {
    _ssh: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

impl Default for Shells {
    fn default() -> Self {
        Self {
            idle: Mutex::default(),
            turns: Semaphore::new(MOST_SHELLS),
            is_refused: false.into(),
        }
    }
}

impl Shells {
    /// Gives `None` if the host gives no shell, has no `sha256sum`, or cannot read the file.
    pub(super) async fn sha256(&self, file: &Location, timeout: Duration) -> Option<Checksum> {
        let _turn = self.turns.acquire().await.ok()?;
        let idle = lock(&self.idle).pop();
        let mut shell = match idle {
            Some(shell) => shell,
            None if self.is_refused.load(Relaxed) => return None,
            None => {
                let started = tokio::time::timeout(timeout, Shell::start(file, timeout)).await;
                let started = started.ok().flatten();
                self.is_refused.fetch_or(started.is_none(), Relaxed);
                started?
            }
        };
        // Between single quotes, only another one means anything to a shell.
        let path = file.server_path().replace("'", r"'\''");
        let command = [b"sha256sum < '", &path[..], b"' || echo failed\n"].concat();
        shell.input.write_all(&command).await.ok()?;
        let answer = shell.line().await?;
        lock(&self.idle).push(shell);
        Checksum::parse(Algorithm::Sha256, answer.split(' ').next()?).ok()
    }
}

impl Shell {
    async fn start(host: &Location, timeout: Duration) -> Option<Self> {
        // Hashing may take any time, so ssh itself must notice a connection that has died.
        let keep_alive = format!("-oServerAliveInterval={}", timeout.as_secs().max(1));
        let mut command = super::system::ssh(host, &[keep_alive]);
        command.arg("sh").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut ssh = command.spawn().ok()?;
        let (input, output) = (ssh.stdin.take()?, BufReader::new(ssh.stdout.take()?));
        let mut shell = Self { _ssh: ssh, input, output };
        shell.input.write_all(format!("echo {READY}\n").as_bytes()).await.ok()?;
        // A login script may print something first.
        while shell.line().await? != READY {}
        Some(shell)
    }

    /// Gives `None` once the shell has ended.
    async fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        (&mut self.output).take(LONGEST_LINE).read_until(b'\n', &mut line).await.ok()?;
        Some(line.strip_suffix(b"\n")?.to_str_lossy().into_owned())
    }
}

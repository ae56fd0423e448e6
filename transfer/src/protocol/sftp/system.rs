//! The user's own `ssh`, which knows their aliases, jump hosts, certificates and tickets.

use std::io;
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::time::Duration;

use futures::FutureExt;
use restage_base::IgnoreError;
use restage_lfs_ext::FileKind;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use super::Carried;
use crate::Location;
use crate::error::Class;
use crate::protocol::programs::are_user_programs_forbidden;
use crate::protocol::session::Refusal;

const SYSTEM_CONFIG: &str = "/etc/ssh/ssh_config";
/// On current processors these are several times faster than OpenSSH's first choice.
const FAST_CIPHERS: [&str; 2] = ["aes128-gcm@openssh.com", "aes256-gcm@openssh.com"];

pub(super) fn is_installed() -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
        .any(|folder| FileKind::of(&folder.join("ssh")) == Some(FileKind::File))
}

pub(super) fn ssh(host: &Location, options: &[String]) -> Command {
    let (user, name, port) = host.address();
    let mut command = Command::new("ssh");
    if are_user_programs_forbidden() {
        command.args([
            "-F",
            FileKind::of(SYSTEM_CONFIG.as_ref()).map_or("/dev/null", |_| SYSTEM_CONFIG),
        ]);
    }
    // As sftp does: none of what a login session's configuration may ask for.
    command.args([
        "-T",
        "-x",
        "-a",
        "-oBatchMode=yes",
        "-oClearAllForwardings=yes",
        "-oPermitLocalCommand=no",
        "-oRemoteCommand=none",
    ]);
    command
        .args(user.iter().flat_map(|user| ["-l", user]))
        .args(port.map(|port| format!("-p{port}")))
        .args(options);
    // A jump host's ssh does not inherit the batch mode. Without a terminal it cannot ask either.
    command
        .args(["--", name])
        .env("SSH_ASKPASS_REQUIRE", "force")
        .env("SSH_ASKPASS", "false")
        .kill_on_drop(true);
    command
}

/// Gives the ciphers that the configuration allows, the fast ones first.
async fn ciphers(host: &Location) -> Option<String> {
    let output = ssh(host, &["-G".into()]).stdin(Stdio::null()).output().await.ok()?.stdout;
    let settings = String::from_utf8_lossy(&output);
    let mut allowed: Vec<_> =
        settings.lines().find_map(|line| line.strip_prefix("ciphers "))?.split(',').collect();
    allowed.sort_by_key(|cipher| !FAST_CIPHERS.contains(cipher));
    Some(format!("-oCiphers={}", allowed.join(",")))
}

pub(super) async fn connect(host: &Location, timeout: Duration) -> io::Result<Carried> {
    let ciphers = tokio::time::timeout(timeout, ciphers(host)).await.ok().flatten();
    let options: Vec<_> = ["-s".into()].into_iter().chain(ciphers).collect();
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    for end in [&ours, &theirs] {
        rustix::net::sockopt::set_socket_send_buffer_size(end, 1 << 20).ignore_error();
    }
    let mut command = ssh(host, &options);
    let mut child = command
        .arg("sftp")
        .stdin(OwnedFd::from(theirs.try_clone()?))
        .stdout(OwnedFd::from(theirs))
        .stderr(Stdio::piped())
        .spawn()?;
    let mut errors =
        BufReader::new(child.stderr.take().ok_or(io::ErrorKind::BrokenPipe)?).split(b'\n');
    let (last_words, said) = tokio::sync::watch::channel(Vec::new());
    let reading = tokio::spawn(async move {
        while let Ok(Some(line)) = errors.next_segment().await {
            last_words.send_modify(|lines: &mut Vec<String>| {
                lines.drain(..lines.len().saturating_sub(2));
                lines.push(String::from_utf8_lossy(&line).trim().into());
            });
        }
    });
    let cause = async move {
        tokio::time::timeout(Duration::from_secs(2), async { (child.wait().await, reading.await) })
            .await
            .ignore_error();
        refusal(said.borrow().join(" "))
    };
    Ok(Carried { stream: tokio::net::UnixStream::from_std(ours)?, cause: cause.boxed() })
}

fn refusal(said: String) -> Refusal {
    let has = |words: &[&str]| words.iter().any(|words| said.contains(words));
    match () {
        () if has(&["Permission denied", "Host key verification", "authentication failures"]) => {
            Refusal(Class::Login, format!("{said} (`ssh HOST` must work without a prompt)"))
        }
        () if has(&[
            "subsystem request failed",
            "Bad configuration",
            "bad configuration",
            "Bad owner",
        ]) =>
        {
            Refusal(Class::Unusable, said)
        }
        () if said.is_empty() => Refusal(Class::Unreachable, "ssh has ended without a word".into()),
        () => Refusal(Class::Unreachable, said),
    }
}

//! A channel of libssh2's, for hosts without `ssh`. It knows `known_hosts`, the agent and the usual
//! key files, but no `ssh_config`.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use futures::FutureExt;
use restage_base::IgnoreError;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use ssh2::{BlockDirections, Channel, CheckResult, KnownHostFileKind, MethodType, Session};

use super::Carried;
use crate::Location;
use crate::error::{Class, without_number};
use crate::protocol::session::Refusal;

/// Each item lists the signatures that one kind of host key makes.
const HOST_KEYS: [&str; 5] = [
    "ssh-ed25519",
    "ecdsa-sha2-nistp256",
    "ecdsa-sha2-nistp384",
    "ecdsa-sha2-nistp521",
    "rsa-sha2-512,rsa-sha2-256",
];

pub(super) fn connect(host: &Location, timeout: Duration) -> io::Result<Carried> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    theirs.set_nonblocking(true)?;
    let ((ended, cause), host) = (tokio::sync::oneshot::channel(), host.clone());
    std::thread::Builder::new().spawn(move || {
        let carried = open(&host, timeout).and_then(|(session, channel, socket)| {
            carry(&session, channel, &socket, &theirs)
                .map_err(|error| Refusal(Class::Interrupted, without_number(error)))
        });
        ended.send(carried.err())
    })?;
    let cause = cause.map(|cause| {
        cause
            .ok()
            .flatten()
            .unwrap_or_else(|| Refusal(Class::Interrupted, "the connection was closed".into()))
    });
    Ok(Carried { stream: tokio::net::UnixStream::from_std(ours)?, cause: cause.boxed() })
}

fn open(host: &Location, timeout: Duration) -> Result<(Session, Channel, TcpStream), Refusal> {
    let (user, name, port) = host.address();
    let (port, home) = (port.unwrap_or(22), std::env::home_dir().unwrap_or_default().join(".ssh"));
    let (session, socket) = trusted_session(name, port, &home, timeout)?;
    let user = user
        .or_else(|| ["USER", "LOGNAME"].iter().find_map(|variable| std::env::var(variable).ok()))
        .unwrap_or_default();
    let with_key =
        |key: &&str| session.userauth_pubkey_file(&user, None, &home.join(key), None).is_ok();
    if session.userauth_agent(&user).is_err()
        && !["id_ed25519", "id_ecdsa", "id_rsa"].iter().any(with_key)
    {
        return Err(Refusal(
            Class::Login,
            format!(
                "Permission denied: the server takes no key of {user:?} from the agent or ~/.ssh"
            ),
        ));
    }
    let unusable = |error: ssh2::Error| Refusal(Class::Unusable, error.message().into());
    let mut channel = session.channel_open("session", 8 << 20, 32 << 10, None).map_err(unusable)?;
    channel
        .handle_extended_data(ssh2::ExtendedData::Ignore)
        .and_then(|()| channel.subsystem("sftp"))
        .map_err(unusable)?;
    Ok((session, channel, socket))
}

/// A server has several keys and shows one, which need not be the one that is known.
fn trusted_session(
    name: &str,
    port: u16,
    home: &Path,
    timeout: Duration,
) -> Result<(Session, TcpStream), Refusal> {
    let unreachable = |error: io::Error| {
        Refusal(Class::Unreachable, format!("cannot connect: {}", without_number(error)))
    };
    for kind in HOST_KEYS {
        let mut attempts = (name, port)
            .to_socket_addrs()
            .map_err(unreachable)?
            .map(|address| TcpStream::connect_timeout(&address, timeout));
        let first = attempts.next().unwrap_or(Err(ErrorKind::NotFound.into()));
        let socket = first
            .or_else(|error| attempts.find(Result::is_ok).unwrap_or(Err(error)))
            .map_err(unreachable)?;
        let shake = || {
            socket.set_nodelay(true)?;
            let mut session = Session::new()?;
            session.set_timeout(timeout.as_millis().min(u32::MAX.into()) as u32);
            session.set_tcp_stream(socket.try_clone()?);
            session.method_pref(MethodType::HostKey, kind)?;
            let mut known = session.known_hosts()?;
            for file in [&home.join("known_hosts"), Path::new("/etc/ssh/ssh_known_hosts")] {
                let text = restage_lfs_ext::read_file(file).unwrap_or_default();
                // Line by line, as one that libssh2 cannot read would end the file.
                String::from_utf8_lossy(&text)
                    .lines()
                    .for_each(|line| drop(known.read_str(line, KnownHostFileKind::OpenSSH)));
            }
            let is_known = |(key, _): (&[u8], _)| {
                matches!(known.check_port(name, port, key), CheckResult::Match)
            };
            match session.handshake() {
                // The server has no key of this kind.
                Err(error) if error.message().contains("exchange") => Ok(None),
                shaken => shaken
                    .map(|()| session.host_key().is_some_and(is_known).then_some(session))
                    .map_err(io::Error::from),
            }
        };
        if let Some(session) = shake().map_err(unreachable)? {
            return Ok((session, socket));
        }
    }
    Err(Refusal(
        Class::Login,
        "Host key verification failed: none of the server's keys is in known_hosts".into(),
    ))
}

/// Bytes on their way in one direction.
struct Lane {
    buffer: Vec<u8>,
    filled: std::ops::Range<usize>,
}

impl Lane {
    /// Tells whether anything moved.
    fn advance(&mut self, mut from: impl Read, mut to: impl Write) -> io::Result<bool> {
        let moved = match self.filled.is_empty() {
            true => from.read(&mut self.buffer).inspect(|length| self.filled = 0..*length),
            false => to
                .write(&self.buffer[self.filled.clone()])
                .inspect(|length| self.filled.start += length),
        };
        match moved {
            Ok(0) if self.filled.is_empty() => Err(ErrorKind::UnexpectedEof.into()),
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                Ok(false)
            }
            moved => moved.map(|length| length > 0),
        }
    }
}

fn carry(
    session: &Session,
    mut channel: Channel,
    socket: &TcpStream,
    local: &UnixStream,
) -> io::Result<()> {
    session.set_blocking(false);
    let [mut up, mut down] =
        [32 << 10, 256 << 10].map(|size| Lane { buffer: vec![0; size], filled: 0..0 });
    let is_sending =
        || matches!(session.block_directions(), BlockDirections::Outbound | BlockDirections::Both);
    let wait = |remote, ours| {
        poll(
            &mut [PollFd::new(socket, remote), PollFd::new(local, ours)],
            Some(&Timespec { tv_sec: 0, tv_nsec: 100_000_000 }),
        )
    };
    // A packet that is half sent must be finished by the call that began it.
    let finish = |step: &mut dyn FnMut() -> io::Result<bool>| loop {
        match step()? {
            false if is_sending() => drop(wait(PollFlags::OUT, PollFlags::empty())),
            moved => return io::Result::Ok(moved),
        }
    };
    loop {
        let sent = if up.filled.is_empty() {
            up.advance(local, io::sink())?
        } else {
            finish(&mut || up.advance(local, &mut channel))?
        };
        let received = if down.filled.is_empty() {
            finish(&mut || down.advance(&mut channel, local))?
        } else {
            down.advance(io::empty(), local)?
        };
        if !sent && !received {
            let when = |is_wanted: bool, flag| if is_wanted { flag } else { PollFlags::empty() };
            let ours = when(up.filled.is_empty(), PollFlags::IN)
                | when(!down.filled.is_empty(), PollFlags::OUT);
            wait(when(down.filled.is_empty(), PollFlags::IN), ours).ignore_error();
        }
    }
}

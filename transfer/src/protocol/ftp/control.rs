//! One control connection. Commands are bytes and may be sent several at a time, which the FTP
//! crates allow neither of.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bstr::ByteSlice;
use rustix::net::sockopt;
use rustls::pki_types::ServerName;
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader,
};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

const LONGEST_REPLY: u64 = 1 << 20;
const KEEP_ALIVE: Duration = Duration::from_secs(30);

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Debug)]
pub(super) struct Reply {
    pub code: u16,
    /// It holds all lines of the reply, without the code at the start of the first.
    pub text: Vec<u8>,
}

impl Reply {
    pub(super) fn is_done(&self) -> bool {
        (200..300).contains(&self.code)
    }

    /// Reads the port from `229 ... (|||PORT|)` or `227 ... (H,H,H,H,P,P)`. The address is not
    /// taken: behind NAT it is wrong, and elsewhere it could point at a third party.
    pub(super) fn port(&self) -> Option<u16> {
        let numbers = self
            .text
            .split(|byte| !byte.is_ascii_digit())
            .filter_map(|digits| digits.to_str().ok()?.parse::<u16>().ok());
        match (self.code, &numbers.collect::<Vec<_>>()[..]) {
            (229, [.., port]) => Some(*port),
            (227, [.., _, _, _, _, high @ ..256, low @ ..256]) => Some(high << 8 | low),
            _ => None,
        }
    }
}

async fn read_reply(input: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Reply> {
    let (mut input, mut all) = (input.take(LONGEST_REPLY), Vec::new());
    loop {
        let start = all.len();
        if input.read_until(b'\n', &mut all).await? == 0 || !all.ends_with(b"\n") {
            return Err(io::Error::other("the connection was closed"));
        }
        let code = all
            .get(..3)
            .and_then(|code| code.to_str().ok()?.parse().ok())
            .ok_or_else(|| io::Error::other("the server does not speak FTP"))?;
        if all[start..].starts_with(&all[..3]) && all[start + 3] != b'-' {
            return Ok(Reply {
                code,
                text: all[3..]
                    .trim_ascii()
                    .strip_prefix(b"-")
                    .unwrap_or(all[3..].trim_ascii())
                    .to_vec(),
            });
        }
    }
}

/// Each control connection has a session cache of its own, so that its data connections resume this
/// very session.
pub(super) struct Tls {
    pub connector: TlsConnector,
    pub name: ServerName<'static>,
}

pub(super) struct Control {
    stream: BufReader<Box<dyn Stream>>,
    peer: SocketAddr,
    tls: Option<Tls>,
    timeout: Duration,
    /// The lines of `FEAT`, in upper case.
    pub features: Vec<String>,
    pub home: Vec<u8>,
    needs_epsv: bool,
}

impl Control {
    pub(super) async fn connect(host: &str, port: u16, timeout: Duration) -> io::Result<Self> {
        let stream = within(timeout, TcpStream::connect((host, port))).await?;
        stream.set_nodelay(true)?;
        // It is silent during a long transfer, and a firewall would forget it. A NOOP would do too, but
        // servers differ in when they answer one.
        let pause = KEEP_ALIVE.min(timeout / 2).max(Duration::from_secs(1));
        sockopt::set_socket_keepalive(&stream, true)?;
        sockopt::set_tcp_keepidle(&stream, pause)?;
        sockopt::set_tcp_keepintvl(&stream, pause.max(KEEP_ALIVE / 3))?;
        let (peer, stream) =
            (stream.peer_addr()?, BufReader::new(Box::new(stream) as Box<dyn Stream>));
        Ok(Self {
            stream,
            peer,
            tls: None,
            timeout,
            features: Vec::new(),
            home: Vec::new(),
            needs_epsv: peer.is_ipv6(),
        })
    }

    /// Whatever was received in the clear and not read yet is dropped.
    pub(super) async fn secure(self, tls: Tls) -> io::Result<Self> {
        let stream =
            within(self.timeout, tls.connector.connect(tls.name.clone(), self.stream.into_inner()))
                .await?;
        Ok(Self { stream: BufReader::new(Box::new(stream)), tls: Some(tls), ..self })
    }

    pub(super) fn has(&self, feature: &str) -> bool {
        self.features.iter().any(|line| line.starts_with(feature))
    }

    pub(super) async fn send(&mut self, commands: &[Vec<u8>]) -> io::Result<()> {
        for command in commands {
            let is_secret = command.starts_with(b"PASS") || command.starts_with(b"ACCT");
            tracing::debug!(
                "sending {}",
                String::from_utf8_lossy(if is_secret { &command[..4] } else { command })
            );
        }
        let text: Vec<u8> =
            commands.iter().flat_map(|command| [command, &b"\r\n"[..]].concat()).collect();
        // Some servers lose what shares a TLS record with an earlier command.
        for part in text.split_inclusive(|byte| *byte == b'\n' && self.tls.is_some()) {
            within(self.timeout, async {
                self.stream.write_all(part).await.and(self.stream.flush().await)
            })
            .await?;
        }
        Ok(())
    }

    pub(super) async fn reply(&mut self) -> io::Result<Reply> {
        self.reply_within(self.timeout).await
    }

    pub(super) async fn reply_within(&mut self, limit: Duration) -> io::Result<Reply> {
        loop {
            // GridFTP's markers of progress.
            match within(limit, read_reply(&mut self.stream)).await? {
                Reply { code: 110..=119, .. } => {}
                reply => return Ok(reply),
            }
        }
    }

    /// Sends the commands and reads their replies in one round trip.
    pub(super) async fn ask<const N: usize>(
        &mut self,
        commands: [Vec<u8>; N],
    ) -> io::Result<[Reply; N]> {
        self.send(&commands).await?;
        let mut replies = Vec::new();
        for _ in 0..N {
            replies.push(self.reply().await?);
        }
        replies.try_into().map_err(|_| io::ErrorKind::UnexpectedEof.into())
    }

    /// Gives the command that asks for a data port.
    pub(super) fn passive(&self) -> Vec<u8> {
        if self.needs_epsv { "EPSV" } else { "PASV" }.into()
    }

    /// Takes the reply to [`passive`](Self::passive), and asks in the other way if it is a refusal.
    pub(super) async fn insist(&mut self, reply: Reply) -> io::Result<Reply> {
        if reply.port().is_some() || self.needs_epsv || reply.code == 421 {
            return Ok(reply);
        }
        let [extended] = self.ask(["EPSV".into()]).await?;
        self.needs_epsv = extended.port().is_some();
        Ok(if self.needs_epsv { extended } else { reply })
    }

    /// Sends `command`, and connects to `port` for its data.
    pub(super) async fn open_data(
        &mut self,
        port: u16,
        command: Vec<u8>,
    ) -> io::Result<Result<Box<dyn Stream>, Reply>> {
        self.send(&[command]).await?;
        let data = within(self.timeout, TcpStream::connect((self.peer.ip(), port))).await;
        let reply = self.reply().await?;
        Ok(match (&self.tls, reply.code) {
            (Some(tls), 100..200) => Ok(Box::new(
                within(self.timeout, tls.connector.connect(tls.name.clone(), data?)).await?,
            )),
            (None, 100..200) => Ok(Box::new(data?)),
            _ => Err(reply),
        })
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    step: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let stalled =
        |_| io::Error::other(format!("stalled: nothing moved for {} s", limit.as_secs_f32()));
    tokio::time::timeout(limit, step).await.map_err(stalled)?
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_reply_ends_with_its_own_code_and_no_sooner(lines in prop::collection::vec("(211-|200 | )[a-z0-9 ]{0,9}", 0..4), port: u16) {
            let text = format!("211-first\r\n{}211 last\r\n227 Mode (10,0,0,1,{},{}).\r\n", lines.iter().map(|l| format!("{l}\r\n")).collect::<String>(), port >> 8, port & 255);
            let mut input = text.as_bytes();
            prop_assert!(futures::executor::block_on(read_reply(&mut input)).unwrap().text.ends_with(b"last"));
            prop_assert_eq!(futures::executor::block_on(read_reply(&mut input)).unwrap().port(), Some(port));
        }

        #[test]
        fn no_text_yields_a_code_that_it_does_not_hold(text in "(227|229|[-+ 0-9,|\r\n]){0,20}") {
            if let Ok(reply) = futures::executor::block_on(read_reply(&mut text.as_bytes())) {
                prop_assert!(text.contains(&reply.code.to_string()) && reply.port().is_none_or(|_| reply.code / 10 == 22));
            }
        }
    }
}

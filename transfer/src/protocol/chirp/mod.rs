//! Chirp, the protocol of the Cooperative Computing Tools. Its server answers in order.

mod reply;

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{FutureExt, TryFutureExt};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use restage_base::IgnoreError;
use restage_lfs_ext::Mtime;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

use self::reply::{Reply, Shape, line};
use super::Entry;
use super::session::{Answer, Connector, Handle, Refusal, Session};
use super::wire::{Inbox, Wire};
use crate::Location;
use crate::error::{Class, without_number};

const PORT: u16 = 9094;
const IN_WORD: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'\\');

pub(super) struct Dialer {
    pub host: Location,
    pub timeout: Duration,
}

#[async_trait]
impl Connector for Dialer {
    type Session = Chirp;
    const PUSHES: bool = true;

    async fn connect(&self) -> Result<Chirp, Refusal> {
        let (_, name, port) = self.host.address();
        let connect = async {
            let stream = TcpStream::connect((name, port.unwrap_or(PORT))).await?;
            stream.set_nodelay(true)?;
            let (input, mut output) = stream.into_split();
            let mut input = BufReader::with_capacity(64 << 10, input);
            io::Result::Ok(log_in(&mut input, &mut output).await?.then_some((input, output)))
        };
        let connected = tokio::time::timeout(self.timeout, connect)
            .await
            .unwrap_or(Err(io::ErrorKind::TimedOut.into()));
        let connected = connected.map_err(|error| {
            Refusal(Class::Unreachable, format!("cannot connect: {}", without_number(error)))
        })?;
        let refused = || {
            Refusal(
                Class::Login,
                "the server takes none of the logins unix, hostname and address".into(),
            )
        };
        let (mut input, output) = connected.ok_or_else(refused)?;
        let read = |inbox: Inbox<Shape, Reply>| async move {
            let mut id = 0u32;
            while !input.fill_buf().await?.is_empty() {
                inbox.deliver(id, reply::read(&mut input, inbox.expected(id)?).await?);
                id = id.wrapping_add(1);
            }
            Ok(())
        };
        Ok(Chirp(Wire::start(output, self.timeout, read)))
    }
}

/// Offers each method in turn. The server agrees to it, tries it, and says who we then are.
async fn log_in(
    input: &mut BufReader<OwnedReadHalf>,
    output: &mut OwnedWriteHalf,
) -> io::Result<bool> {
    for method in ["unix", "hostname", "address"] {
        output.write_all(format!("{method}\n").as_bytes()).await?;
        if line(input).await? != b"yes" {
            continue;
        }
        let mut challenge = None;
        if method == "unix" {
            // We show who we are by making the file that the server names, but no other kind of file.
            let path = Path::new(&OsString::from_vec(line(input).await?)).to_owned();
            let is_challenge =
                path.file_name().is_some_and(|name| name.as_bytes().starts_with(b"challenge."));
            challenge = Some(path).filter(|path| {
                is_challenge && restage_lfs_ext::internal::create_file(path, 0o666, 0).is_ok()
            });
            output.write_all(if challenge.is_some() { b"yes\n" } else { b"no\n" }).await?;
            if challenge.is_none() {
                continue;
            }
        }
        let verdict = line(input).await;
        challenge.into_iter().for_each(|path| std::fs::remove_file(path).ignore_error());
        if verdict? == b"yes" && line(input).await? == b"yes" {
            let (_method, _subject) = (line(input).await?, line(input).await?);
            return Ok(true);
        }
    }
    Ok(false)
}

pub(super) struct Chirp(Wire<Shape, Reply>);

fn word(bytes: &[u8]) -> String {
    percent_encode(bytes, IN_WORD).to_string()
}

fn path(at: &Location) -> String {
    word(&at.server_path())
}

impl Chirp {
    fn ask(&self, request: String, data: Bytes, shape: Shape) -> Answer<Reply> {
        let is_slow = ["fsync", "md5", "thirdput"].iter().any(|verb| request.starts_with(verb));
        let reply = self.0.send(shape, is_slow, |_| [format!("{request}\n").into(), data]);
        reply
            .map(|reply| {
                reply.and_then(|reply| {
                    if reply.number < 0 { Err(reply::refusal(reply.number)) } else { Ok(reply) }
                })
            })
            .boxed()
    }

    fn done(&self, request: String) -> Answer<()> {
        self.ask(request, Bytes::new(), Shape::Nothing).map_ok(drop).boxed()
    }

    fn bytes(&self, request: String) -> Answer<Bytes> {
        self.ask(request, Bytes::new(), Shape::Bytes).map_ok(|reply| reply.bytes).boxed()
    }

    fn entry(&self, request: String) -> Answer<Entry> {
        self.ask(request, Bytes::new(), Shape::Stat)
            .map_ok(|mut reply| reply.entries.remove(0).1)
            .boxed()
    }

    fn handle(&self, request: String) -> Answer<Handle> {
        self.ask(request, Bytes::new(), Shape::Stat)
            .map_ok(|reply| reply.number.to_string().into())
            .boxed()
    }
}

impl Session for Chirp {
    fn is_alive(&self) -> bool {
        self.0.is_alive()
    }

    fn chunk(&self) -> u64 {
        512 << 10
    }

    fn stat(&self, at: &Location, follows: bool) -> Answer<Entry> {
        self.entry(format!("{} {}", if follows { "stat" } else { "lstat" }, path(at)))
    }

    fn list(self: Arc<Self>, folder: &Location) -> Answer<Vec<(OsString, Entry)>> {
        self.ask(format!("getlongdir {}", path(folder)), Bytes::new(), Shape::Listing)
            .map_ok(|reply| reply.entries)
            .boxed()
    }

    fn read_link(&self, at: &Location) -> Answer<OsString> {
        self.bytes(format!("readlink {} 4096", path(at)))
            .map_ok(|target| OsStr::from_bytes(&target).into())
            .boxed()
    }

    fn open(&self, file: &Location) -> Answer<Handle> {
        self.handle(format!("open {} r 0", path(file)))
    }

    fn create(&self, file: &Location, mode: u32) -> Answer<Handle> {
        self.handle(format!("open {} wct {mode}", path(file)))
    }

    fn stat_open(&self, file: &Handle) -> Answer<Entry> {
        self.entry(format!("fstat {}", word(file)))
    }

    fn read(&self, file: &Handle, offset: u64, length: u64) -> Answer<Bytes> {
        self.bytes(format!("pread {} {length} {offset}", word(file)))
    }

    fn write(&self, file: &Handle, offset: u64, bytes: Bytes) -> Answer<()> {
        let length = bytes.len() as i64;
        let written =
            self.ask(format!("pwrite {} {length} {offset}", word(file)), bytes, Shape::Nothing);
        // Only a full disk makes a write short.
        written
            .map(
                move |reply| if reply?.number == length { Ok(()) } else { Err(reply::refusal(-6)) },
            )
            .boxed()
    }

    fn sync(&self, file: &Handle) -> Answer<()> {
        self.done(format!("fsync {}", word(file)))
    }

    fn close(&self, file: &Handle) -> Answer<()> {
        self.done(format!("close {}", word(file)))
    }

    fn set_time(&self, at: &Location, Mtime(seconds, _): Mtime) -> Answer<()> {
        self.done(format!("utime {} {seconds} {seconds}", path(at)))
    }

    fn rename(self: Arc<Self>, from: &Location, to: &Location) -> Answer<()> {
        self.done(format!("rename {} {}", path(from), path(to)))
    }

    fn remove(&self, file: &Location) -> Answer<()> {
        self.done(format!("unlink {}", path(file)))
    }

    fn make_folder(&self, at: &Location, mode: u32) -> Answer<()> {
        self.done(format!("mkdir {} {mode}", path(at)))
    }

    fn make_link(&self, at: &Location, target: &OsString) -> Answer<()> {
        self.done(format!("symlink {} {}", word(target.as_bytes()), path(at)))
    }

    fn syncs_folders(&self) -> bool {
        true
    }

    fn has_md5(&self) -> bool {
        true
    }

    fn md5(&self, file: &Location) -> Option<Answer<String>> {
        Some(self.bytes(format!("md5 {}", path(file))).map_ok(hex::encode).boxed())
    }

    fn push(&self, file: &Location, to: &Location) -> Option<Answer<()>> {
        let (_, name, port) = to.address();
        (to.scheme() == "chirp").then(|| {
            self.done(format!(
                "thirdput {} {}:{} {}",
                path(file),
                word(name.as_bytes()),
                port.unwrap_or(PORT),
                path(to)
            ))
        })
    }
}

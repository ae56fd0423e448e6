//! Messages between a coordinator and its nodes, in order, over one TCP connection each.
//!
//! Each side sends a random number, and both derive the connection's key from these and the secret.
//! A frame is a length, a keyed hash and JSON. The hash covers the frame's direction and serial, so
//! that neither side can be played by someone without the secret. Empty frames are heartbeats.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use restage_base::IgnoreError;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::task::{JoinHandle, JoinSet};

use super::address::{host_name, listening_address};
use super::token::{Secret, random};
use crate::{JoinToken, Settings};

/// The frames of one direction.
struct FrameMac {
    key: [u8; 32],
    serial: u64,
}

impl FrameMac {
    fn next(&mut self, body: &[u8]) -> blake3::Hash {
        self.serial += 1;
        blake3::Hasher::new_keyed(&self.key)
            .update(&self.serial.to_be_bytes())
            .update(body)
            .finalize()
    }
}

struct Connection {
    reader: (BufReader<OwnedReadHalf>, FrameMac),
    writer: (BufWriter<OwnedWriteHalf>, FrameMac),
    patience: Duration,
}

async fn read((from, seal): &mut (BufReader<OwnedReadHalf>, FrameMac)) -> io::Result<Vec<u8>> {
    let stranger = || io::Error::new(ErrorKind::PermissionDenied, "it does not know the secret");
    let (length, mut hash) = (from.read_u32().await?, [0; 32]);
    // The first is empty, so that a stranger cannot have memory set aside.
    if seal.serial == 0 && length > 0 {
        return Err(stranger());
    }
    from.read_exact(&mut hash).await?;
    let mut body = vec![0; length as usize];
    from.read_exact(&mut body).await?;
    if seal.next(&body) == hash { Ok(body) } else { Err(stranger()) }
}

async fn write(
    (to, seal): &mut (BufWriter<OwnedWriteHalf>, FrameMac),
    body: &[u8],
) -> io::Result<()> {
    to.write_u32(body.len().try_into().map_err(io::Error::other)?).await?;
    to.write_all(seal.next(body).as_bytes()).await?;
    to.write_all(body).await?;
    to.flush().await
}

async fn in_time<T>(
    patience: Duration,
    step: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let silent = |_| io::Error::other(format!("it was silent for {} s", patience.as_secs_f32()));
    tokio::time::timeout(patience, step).await.map_err(silent)?.map_err(|error| {
        match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => {
                io::Error::other("it has ended")
            }
            _ => error,
        }
    })
}

impl Connection {
    async fn open(mut stream: TcpStream, join_token: &JoinToken, is_hub: bool) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let (ours, mut theirs) = (random()?, [0; 32]);
        stream.write_all(&ours).await?;
        stream.read_exact(&mut theirs).await?;
        let numbers = if is_hub { [ours, theirs] } else { [theirs, ours] }.concat();
        let seal = |is_down| {
            let key = join_token.secret.derive(if is_down { "down " } else { "up " }, &numbers);
            FrameMac { key: key.into(), serial: 0 }
        };
        let (reader, writer) = stream.into_split();
        let mut reader = (BufReader::new(reader), seal(!is_hub));
        let mut writer = (BufWriter::new(writer), seal(is_hub));
        write(&mut writer, &[]).await?;
        read(&mut reader).await?;
        Ok(Self { reader, writer, patience: join_token.settings.stall_timeout })
    }

    /// Serves the connection until the other side is gone. When `outgoing` ends, it is told to go.
    async fn run<In: DeserializeOwned>(
        mut self,
        mut outgoing: UnboundedReceiver<Bytes>,
        deliver: impl Fn(In),
    ) -> io::Error {
        let speak = async {
            while let Some(body) = tokio::time::timeout(self.patience / 4, outgoing.recv())
                .await
                .unwrap_or(Some(Bytes::new()))
                && write(&mut self.writer, &body).await.is_ok()
            {}
            self.writer.0.shutdown().await.ignore_error();
            // What it has said by now is still to be read.
            std::future::pending().await
        };
        let listen = async {
            loop {
                match in_time(self.patience, read(&mut self.reader)).await {
                    Ok(body) if body.is_empty() => {}
                    Ok(body) => match serde_json::from_slice(&body) {
                        Ok(message) => deliver(message),
                        Err(error) => {
                            return io::Error::other(format!("it runs another version: {error}"));
                        }
                    },
                    Err(error) => return error,
                }
            }
        };
        tokio::select! {
            error = listen => error,
            never = speak => never,
        }
    }
}

fn encode(message: &impl Serialize) -> Bytes {
    serde_json::to_vec(message).expect("a message has no map and no foreign text").into()
}

/// A node's end.
pub struct ControlClient<In> {
    outgoing: UnboundedSender<Bytes>,
    incoming: UnboundedReceiver<io::Result<In>>,
    task: JoinHandle<()>,
    address: IpAddr,
}

impl<In: DeserializeOwned + Send + 'static> ControlClient<In> {
    /// Connects to the coordinator that the token names.
    pub async fn open(join_token: &JoinToken) -> io::Result<Self> {
        let connect = async {
            let stream = TcpStream::connect(join_token.coordinator).await?;
            Ok((stream.local_addr()?.ip(), Connection::open(stream, join_token, false).await?))
        };
        let (address, connection) = in_time(join_token.settings.stall_timeout, connect).await?;
        let ((outgoing, queue), (arrivals, incoming)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let task = tokio::spawn(async move {
            let error = connection.run(queue, |message| drop(arrivals.send(Ok(message)))).await;
            let _ = arrivals.send(Err(error));
        });
        Ok(Self { outgoing, incoming, task, address })
    }

    /// Gives this node's address on the network that leads to the coordinator.
    pub fn address(&self) -> IpAddr {
        self.address
    }

    /// Queues `message` for the coordinator.
    pub fn send(&self, message: &impl Serialize) {
        let _ = self.outgoing.send(encode(message));
    }

    /// Fails when the coordinator is gone.
    pub async fn receive(&mut self) -> io::Result<In> {
        self.incoming.recv().await.unwrap_or_else(|| Err(ErrorKind::NotConnected.into()))
    }

    /// Returns when all that was sent has been read.
    pub async fn close(self) {
        drop(self.outgoing);
        self.task.await.ignore_error();
    }
}

/// What has happened on one of a server's connections, which go by their numbers.
pub enum ControlEvent<In> {
    /// Each line has a number of its own.
    Said(usize, In),
    /// The connection has ended for this reason.
    Gone(usize, io::Error),
}

enum Incoming<In> {
    Opened(usize, UnboundedSender<Bytes>),
    Event(ControlEvent<In>),
}

/// The coordinator's end of all lines.
pub struct ControlServer<In> {
    join_token: JoinToken,
    lines: HashMap<usize, UnboundedSender<Bytes>>,
    arrivals: UnboundedReceiver<Incoming<In>>,
    /// This task ends with the server.
    _listener: JoinSet<()>,
}

pub(crate) fn listen(address: IpAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    let unusable = |error| io::Error::other(format!("cannot listen on {address}: {error}"));
    socket.bind(SocketAddr::new(address, 0)).map_err(unusable)?;
    socket.listen(4096)
}

/// Runs `serve` for each connection, for as long as this is polled.
pub(crate) async fn accept<F>(listener: TcpListener, mut serve: impl FnMut(TcpStream) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut connections = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(connections.spawn(serve(stream))),
            // Out of descriptors, until others close.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
        while connections.try_join_next().is_some() {}
    }
}

impl<In: DeserializeOwned + Send + 'static> ControlServer<In> {
    /// Listens with a new secret, on `nodes.interface` or the address of `name`, by default this
    /// host's.
    pub fn open(settings: &Settings, name: Option<&str>) -> io::Result<Self> {
        // Each node takes a descriptor or two, and the usual soft limit is 1024.
        let limit = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ignore_error();
        let name = name.map_or_else(host_name, String::from);
        let listener = listen(listening_address(settings.interface.as_deref(), &name)?)?;
        let (coordinator, settings) = (listener.local_addr()?, settings.clone());
        let join_token = JoinToken { coordinator, secret: Secret::new()?, settings };
        let ((sender, arrivals), shared, mut count) =
            (mpsc::unbounded_channel(), join_token.clone(), 0);
        let mut task = JoinSet::new();
        task.spawn(accept(listener, move |stream| {
            count += 1;
            let (join_token, sender, id) = (shared.clone(), sender.clone(), count);
            async move {
                let opened = Connection::open(stream, &join_token, true);
                let Ok(connection) = in_time(join_token.settings.stall_timeout, opened).await
                else {
                    return;
                };
                let (outgoing, queue) = mpsc::unbounded_channel();
                let _ = sender.send(Incoming::Opened(id, outgoing));
                let tell = |event| drop(sender.send(Incoming::Event(event)));
                let error =
                    connection.run(queue, |message| tell(ControlEvent::Said(id, message))).await;
                tell(ControlEvent::Gone(id, error));
            }
        }));
        Ok(Self { join_token, lines: HashMap::new(), arrivals, _listener: task })
    }

    /// Gives the token with which others can connect.
    pub fn join_token(&self) -> &JoinToken {
        &self.join_token
    }

    /// Waits for the next event on a connection that has not been closed.
    pub async fn next(&mut self) -> ControlEvent<In> {
        loop {
            match self.arrivals.recv().await {
                Some(Incoming::Opened(id, line)) => drop(self.lines.insert(id, line)),
                Some(Incoming::Event(event)) => match event {
                    ControlEvent::Said(id, _) if self.lines.contains_key(&id) => return event,
                    ControlEvent::Gone(id, _) if self.lines.remove(&id).is_some() => return event,
                    _ => {}
                },
                None => std::future::pending().await,
            }
        }
    }

    /// Whether [`next`](Self::next) would have to wait.
    pub fn is_quiet(&self) -> bool {
        self.arrivals.is_empty()
    }

    /// Queues `message` for the connection of that number.
    pub fn send(&self, line: usize, message: &impl Serialize) {
        self.send_encoded(line, encode(message));
    }

    /// Sends a message that is encoded already, which spares encoding a large one for each of many.
    pub(crate) fn send_encoded(&self, line: usize, message: Bytes) {
        self.lines.get(&line).map(|line| line.send(message));
    }

    /// What was sent is still delivered.
    pub fn close(&mut self, line: usize) {
        self.lines.remove(&line);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_holders_of_the_secret_hear_each_other() {
        let mut control =
            ControlServer::<String>::open(&Settings::default(), Some("127.0.0.1")).unwrap();
        let forged = JoinToken { secret: Secret::new().unwrap(), ..control.join_token().clone() };
        assert!(ControlClient::<String>::open(&forged).await.is_err());

        let mut line = ControlClient::<String>::open(control.join_token()).await.unwrap();
        line.send(&"up");
        let ControlEvent::Said(id, said) = control.next().await else { panic!("it is gone") };
        control.send(id, &"down");
        assert_eq!((&*said, &*line.receive().await.unwrap()), ("up", "down"));
        line.close().await;
        assert!(matches!(control.next().await, ControlEvent::Gone(gone, _) if gone == id));
    }
}

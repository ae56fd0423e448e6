//! The network between a client and a server on loopback: it counts, and may be long, narrow or faulty.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

const CHUNK: usize = 64 << 10;

/// Rates are in bytes a second, each way.
#[derive(Clone, Copy)]
pub struct Link {
    pub round_trip: Duration,
    pub stream_rate: f64,
    pub total_rate: f64,
}

impl Link {
    pub const NEAR: Self = Self { round_trip: Duration::ZERO, stream_rate: 1e12, total_rate: 1e12 };
    pub const FAR: Self =
        Self { round_trip: Duration::from_millis(30), stream_rate: 20e6, total_rate: 100e6 };
}

/// What befalls the one connection that carries a certain byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Cut,
    Stall,
}

/// When the wire is next free.
type Clock = Mutex<Instant>;

struct Shared {
    link: Link,
    clocks: [Clock; 2],
    bytes: AtomicU64,
    connections: AtomicU64,
    fault: Mutex<Option<(u64, Fault)>>,
    is_stalled: AtomicBool,
    is_stopped: AtomicBool,
}

pub struct Relay {
    addresses: Vec<SocketAddr>,
    shared: Arc<Shared>,
}

impl Relay {
    /// Leads from each of `ports` on `host` to the same port on 127.0.0.1.
    pub fn start(host: Ipv4Addr, ports: impl IntoIterator<Item = u16>, link: Link) -> Self {
        Self::between(host, &ports.into_iter().map(|port| (port, port)).collect::<Vec<_>>(), link)
    }

    /// Leads from the first port of each pair on `host` to the second on 127.0.0.1.
    pub fn between(host: Ipv4Addr, ports: &[(u16, u16)], link: Link) -> Self {
        let ((bytes, connections, fault, is_stalled, is_stopped), clocks) =
            (Default::default(), [(); 2].map(|()| Clock::new(Instant::now())));
        let shared =
            Arc::new(Shared { link, clocks, bytes, connections, fault, is_stalled, is_stopped });
        let addresses: Vec<_> =
            ports.iter().map(|(port, _)| SocketAddr::from((host, *port))).collect();
        for (address, &(_, port)) in addresses.iter().zip(ports) {
            let (listener, shared) = (TcpListener::bind(address).unwrap(), shared.clone());
            std::thread::spawn(move || {
                for client in
                    listener.incoming().flatten().take_while(|_| !shared.is_stopped.load(SeqCst))
                {
                    let shared = shared.clone();
                    std::thread::spawn(move || shared.connect(&client, port));
                }
            });
        }
        Self { addresses, shared }
    }

    /// Both ways, since the last call.
    pub fn take_bytes(&self) -> u64 {
        self.shared.bytes.swap(0, SeqCst)
    }

    pub fn take_connections(&self) -> u64 {
        self.shared.connections.swap(0, SeqCst)
    }

    /// Counts bytes from here on.
    pub fn fail_after(&self, bytes: u64, fault: Fault) {
        self.take_bytes();
        self.shared.is_stalled.store(true, SeqCst);
        *self.shared.fault.lock().unwrap() = Some((bytes, fault));
    }

    /// Cuts the connections that have stalled, as a server's timeout would.
    pub fn end_stall(&self) {
        self.shared.is_stalled.store(false, SeqCst);
    }

    pub fn has_failed(&self) -> bool {
        self.shared.fault.lock().unwrap().is_none()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.end_stall();
        self.shared.is_stopped.store(true, SeqCst);
        self.addresses.iter().for_each(|address| drop(TcpStream::connect(address)));
    }
}

impl Shared {
    fn connect(&self, client: &TcpStream, port: u16) {
        self.connections.fetch_add(1, SeqCst);
        // The handshake.
        std::thread::sleep(self.link.round_trip);
        let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { return };
        std::thread::scope(|scope| {
            scope.spawn(|| self.carry(client, &server, &self.clocks[0]));
            self.carry(&server, client, &self.clocks[1]);
        });
    }

    fn carry(&self, mut from: &TcpStream, mut to: &TcpStream, shared: &Clock) {
        let (link, _) = (self.link, to.set_nodelay(true));
        let (sender, in_flight) =
            mpsc::sync_channel::<(Instant, Vec<u8>)>(if link.round_trip.is_zero() {
                1
            } else {
                4096
            });
        let sleep_until =
            |time: Instant| std::thread::sleep(time.saturating_duration_since(Instant::now()));
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let is_whole = in_flight.iter().all(|(due, bytes)| {
                    sleep_until(due);
                    to.write_all(&bytes).is_ok()
                });
                let _ = if is_whole {
                    to.shutdown(Shutdown::Write)
                } else {
                    from.shutdown(Shutdown::Both)
                };
            });
            let (own, mut buffer) = (Clock::new(Instant::now()), vec![0; CHUNK]);
            while let Ok(length @ 1..) = from.read(&mut buffer) {
                let count = self.bytes.fetch_add(length as u64, SeqCst);
                let fault = self
                    .fault
                    .lock()
                    .unwrap()
                    .take_if(|(after, _)| count >= *after && length > 1000);
                if let Some((_, fault)) = fault {
                    while fault == Fault::Stall && self.is_stalled.load(SeqCst) {
                        std::thread::sleep(Duration::from_millis(100));
                    }
                    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
                    break;
                }
                let occupy = |clock: &Clock, rate: f64| {
                    let mut free = clock.lock().unwrap();
                    *free =
                        Instant::now().max(*free) + Duration::from_secs_f64(length as f64 / rate);
                    *free
                };
                let sent = occupy(&own, link.stream_rate).max(occupy(shared, link.total_rate));
                if sender.send((sent + link.round_trip / 2, buffer[..length].to_vec())).is_err() {
                    break;
                }
                // A little ahead, so that oversleeping does not leave the wire idle.
                sleep_until(sent - Duration::from_millis(4));
            }
            drop(sender);
        });
    }
}

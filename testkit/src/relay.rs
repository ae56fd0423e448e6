//! A long, narrow network between a client and a server on loopback.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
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

/// When the wire is next free.
type Clock = Mutex<Instant>;

pub struct Relay {
    pub port: u16,
    is_stopped: Arc<AtomicBool>,
}

impl Relay {
    pub fn start(server_port: u16, link: Link) -> Self {
        Self::on(
            TcpListener::bind("127.0.0.1:0").unwrap(),
            server_port,
            link,
            &Arc::new([(); 2].map(|()| Clock::new(Instant::now()))),
        )
    }

    fn on(listener: TcpListener, server_port: u16, link: Link, clocks: &Arc<[Clock; 2]>) -> Self {
        let relay =
            Self { port: listener.local_addr().unwrap().port(), is_stopped: Arc::default() };
        let (is_stopped, clocks) = (relay.is_stopped.clone(), clocks.clone());
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !is_stopped.load(SeqCst)) {
                let clocks = clocks.clone();
                std::thread::spawn(move || {
                    // The handshake.
                    std::thread::sleep(link.round_trip);
                    let Ok(server) = TcpStream::connect(("127.0.0.1", server_port)) else { return };
                    std::thread::scope(|scope| {
                        scope.spawn(|| carry(&client, &server, link, &clocks[0]));
                        carry(&server, &client, link, &clocks[1]);
                    });
                });
            }
        });
        relay
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.is_stopped.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn carry(mut from: &TcpStream, mut to: &TcpStream, link: Link, shared: &Clock) {
    let _ = to.set_nodelay(true);
    let (sender, in_flight) = mpsc::sync_channel::<(Instant, Vec<u8>)>(4096);
    let sleep_until =
        |time: Instant| std::thread::sleep(time.saturating_duration_since(Instant::now()));
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let is_whole = in_flight.iter().all(|(due, bytes)| {
                sleep_until(due);
                to.write_all(&bytes).is_ok()
            });
            let _ =
                if is_whole { to.shutdown(Shutdown::Write) } else { from.shutdown(Shutdown::Both) };
        });
        let (own, mut buffer) = (Clock::new(Instant::now()), vec![0; CHUNK]);
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let occupy = |clock: &Clock, rate: f64| {
                let mut free = clock.lock().unwrap();
                *free = Instant::now().max(*free) + Duration::from_secs_f64(length as f64 / rate);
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

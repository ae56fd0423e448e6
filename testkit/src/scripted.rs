//! A web server whose every answer the test decides, for the faults that nginx does not have.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub path: String,
    /// With names in lower case.
    pub headers: HashMap<String, String>,
    pub body: Vec<u8>,
    /// How many requests with this method came before.
    pub earlier: usize,
}

impl Request {
    /// The start and the end of the range asked for.
    pub fn range(&self) -> Option<(usize, usize)> {
        let (first, last) = self.headers.get("range")?.strip_prefix("bytes=")?.split_once('-')?;
        Some((first.parse().ok()?, last.parse::<usize>().map_or(usize::MAX, |last| last + 1)))
    }
}

pub struct Reply {
    status: u16,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    /// Where the body breaks off, and whether the connection then stays open.
    fault: Option<(usize, bool)>,
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        let length = body.len();
        Self { status, headers: Vec::new(), body, fault: None }.header("Content-Length", length)
    }

    /// What a correct server answers when it is asked for `range` of `content`.
    pub fn file(content: &[u8], range: Option<(usize, usize)>) -> Self {
        let reply = match range.map(|(start, end)| (start, end.min(content.len()))) {
            Some((start, end)) => Self::new(206, &content[start..end])
                .header("Content-Range", format!("bytes {start}-{}/{}", end - 1, content.len())),
            None => Self::new(200, content),
        };
        reply.header("ETag", format!("\"{}\"", &blake3::hash(content).to_hex()[..8]))
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self = self.without(name);
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(present, _)| present != name);
        self
    }

    pub fn cut_after(self, bytes: usize) -> Self {
        Self { fault: Some((bytes, false)), ..self }
    }

    pub fn stall_after(self, bytes: usize) -> Self {
        Self { fault: Some((bytes, true)), ..self }
    }
}

pub struct Scripted {
    pub port: u16,
    requests: Arc<Mutex<Vec<Request>>>,
    is_stopped: Arc<AtomicBool>,
}

impl Scripted {
    pub fn start(answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self {
            port: listener.local_addr().unwrap().port(),
            requests: Arc::default(),
            is_stopped: Arc::default(),
        };
        let (answer, requests, is_stopped) =
            (Arc::new(answer), server.requests.clone(), server.is_stopped.clone());
        std::thread::spawn(move || {
            for stream in
                listener.incoming().flatten().take_while(|_| !is_stopped.load(Ordering::SeqCst))
            {
                let (answer, requests) = (answer.clone(), requests.clone());
                std::thread::spawn(move || serve(stream, &*answer, &requests));
            }
        });
        server
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn requests(&self, method: &str) -> Vec<Request> {
        self.requests
            .lock()
            .unwrap()
            .iter()
            .filter(|request| request.method == method)
            .cloned()
            .collect()
    }
}

impl Drop for Scripted {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn serve(
    mut stream: TcpStream,
    answer: &dyn Fn(&Request) -> Reply,
    requests: &Mutex<Vec<Request>>,
) -> Option<()> {
    let mut reader = BufReader::new(stream.try_clone().ok()?);
    let head: Vec<_> =
        reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let mut words = head.first()?.split(' ').map(String::from);
    let (method, path) = (words.next()?, words.next()?);
    let headers = head.iter().filter_map(|line| line.split_once(": "));
    let headers: HashMap<_, _> =
        headers.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect();
    let mut body =
        vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body).ok()?;
    let request = {
        let mut requests = requests.lock().unwrap();
        let earlier = requests.iter().filter(|request| request.method == method).count();
        requests.push(Request { method, path, headers, body, earlier });
        requests.last()?.clone()
    };
    let reply = answer(&request);
    let headers: String =
        reply.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    stream
        .write_all(
            format!("HTTP/1.1 {} Scripted\r\nConnection: close\r\n{headers}\r\n", reply.status)
                .as_bytes(),
        )
        .ok()?;
    if request.method != "HEAD" {
        let (length, stalls) = reply
            .fault
            .filter(|(length, _)| *length < reply.body.len())
            .unwrap_or((reply.body.len(), false));
        stream.write_all(&reply.body[..length]).ok()?;
        if stalls {
            let _ = reader.read(&mut [0]);
        }
    }
    Some(())
}

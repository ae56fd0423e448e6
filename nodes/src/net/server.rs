//! Serves replicas to the holders of the secret: `GET /NAME.NAME...` gives them one after another.
//!
//! A name means something only to the [`FileSource`], so no request reaches any other file.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use http_body_util::StreamBody;
use hyper::body::{Frame, Incoming};
use hyper::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use restage_transfer::Throttle;
use tokio::task::JoinSet;

use super::control::{accept, listen};
use crate::JoinToken;

pub(crate) const SEPARATOR: &str = ".";
/// One request may name this many replicas.
pub(crate) const MOST_NAMES: usize = 256;
/// What is sent between two looks at the bandwidth limit.
const PIECE: usize = 128 << 10;
/// Longer than a client keeps an unused connection.
const IDLE: Duration = Duration::from_secs(120);

pub(crate) type Body = BoxStream<'static, io::Result<Bytes>>;

pub(crate) trait FileSource: Send + Sync + 'static {
    fn size(&self, name: &str) -> Option<u64>;

    /// Does nothing until it is polled.
    fn read(self: Arc<Self>, name: &str, offset: u64) -> Body;
}

pub(crate) struct Server {
    pub address: SocketAddr,
    /// Ends with the server.
    _listener: JoinSet<()>,
}

struct Handler<C> {
    source: Arc<C>,
    token: blake3::Hash,
    throttle: Option<Arc<Throttle>>,
}

impl Server {
    pub(crate) fn start(
        on: IpAddr,
        join_token: &JoinToken,
        source: Arc<impl FileSource>,
    ) -> io::Result<Self> {
        let listener = listen(on)?;
        let address = listener.local_addr()?;
        let throttle =
            join_token.settings.bandwidth.map(|rate| Arc::new(Throttle::new(Some(rate))));
        let counter =
            Arc::new(Handler { source, token: join_token.secret.token(address), throttle });
        let mut task = JoinSet::new();
        task.spawn(accept(listener, move |stream| {
            let (counter, _) = (counter.clone(), stream.set_nodelay(true));
            let service = hyper::service::service_fn(move |request| {
                std::future::ready(Ok::<_, Infallible>(counter.answer(&request)))
            });
            let connection = hyper::server::conn::http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(IDLE)
                .serve_connection(TokioIo::new(stream), service);
            async { drop(connection.await) }
        }));
        Ok(Self { address, _listener: task })
    }
}

type Frames = StreamBody<BoxStream<'static, io::Result<Frame<Bytes>>>>;

impl<C: FileSource> Handler<C> {
    fn answer(&self, request: &Request<Incoming>) -> Response<Frames> {
        let (status, headers, body) = match self.find(request) {
            Ok((offset, size, body)) => {
                let mut headers = vec![(CONTENT_LENGTH, (size - offset).to_string())];
                if offset == 0 {
                    (StatusCode::OK, headers, body)
                } else {
                    headers.push((CONTENT_RANGE, format!("bytes {offset}-{}/{size}", size - 1)));
                    (StatusCode::PARTIAL_CONTENT, headers, body)
                }
            }
            Err(status) => (status, Vec::new(), futures::stream::empty().boxed()),
        };
        let mut response =
            Response::new(StreamBody::new(self.paced(body).map_ok(Frame::data).boxed()));
        *response.status_mut() = status;
        let headers =
            headers.into_iter().filter_map(|(name, text)| Some((name, text.parse().ok()?)));
        response.headers_mut().extend(headers);
        response
    }

    /// Gives the offset, the size of the whole, and the bytes from that offset on.
    fn find(&self, request: &Request<Incoming>) -> Result<(u64, u64, Body), StatusCode> {
        let header = |name| request.headers().get(name)?.to_str().ok();
        let token = header(AUTHORIZATION).and_then(|text| text.strip_prefix("Bearer "));
        // Hashes are compared in constant time.
        if token.and_then(|token| blake3::Hash::from_hex(token).ok()) != Some(self.token) {
            return Err(StatusCode::UNAUTHORIZED);
        }
        if request.method() != Method::GET {
            return Err(StatusCode::METHOD_NOT_ALLOWED);
        }
        let names: Vec<_> = request.uri().path().trim_start_matches('/').split(SEPARATOR).collect();
        let size: Option<u64> = names.iter().map(|name| self.source.size(name)).sum();
        let size = size.filter(|_| names.len() <= MOST_NAMES).ok_or(StatusCode::NOT_FOUND)?;
        let read = |name: &str, offset| self.source.clone().read(name, offset);
        if let [name] = names[..] {
            let range = header(RANGE).and_then(|text| text.strip_prefix("bytes=")?.split_once('-'));
            let offset = range.and_then(|(first, _)| first.parse().ok()).filter(|at| *at < size);
            return Ok((offset.unwrap_or(0), size, read(name, offset.unwrap_or(0))));
        }
        // Files that come together are small, and the wait for each would add up.
        let bodies: Vec<_> =
            names.iter().map(|name| read(name, 0).try_collect::<Vec<_>>()).collect();
        let files = futures::stream::iter(bodies).buffered(32);
        Ok((
            0,
            size,
            files.map_ok(|chunks| futures::stream::iter(chunks).map(Ok)).try_flatten().boxed(),
        ))
    }

    fn paced(&self, body: Body) -> Body {
        let Some(throttle) = self.throttle.clone() else { return body };
        let pieces = body.map_ok(|chunk| {
            let starts = futures::stream::iter((0..chunk.len()).step_by(PIECE));
            starts.map(move |start| Ok(chunk.slice(start..chunk.len().min(start + PIECE))))
        });
        let paid = pieces.try_flatten().and_then(move |piece| {
            let throttle = throttle.clone();
            async move {
                throttle.acquire(piece.len()).await;
                Ok(piece)
            }
        });
        paid.boxed()
    }
}

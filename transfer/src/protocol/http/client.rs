//! Sends requests: logins, redirects, time limits, and what a failure means.

use std::error::Error as _;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{FutureExt, Stream, StreamExt, TryFutureExt};
use percent_encoding::percent_decode_str;
use reqwest::cookie::Jar;
use reqwest::header::{ACCEPT_ENCODING, CONTENT_LENGTH, EXPECT, LOCATION};
use reqwest::{Method, RequestBuilder, Response, redirect};
use restage_base::lock;
use url::Url;

use super::FtpProxy;
use crate::error::{Class, Error, Result};
use crate::protocol::netrc::Netrc;
use crate::protocol::settings::expand;
use crate::protocol::{Body, tls};
use crate::{Location, Settings};

pub(super) const MOST_REDIRECTS: usize = 30;
/// A server may take this many times the stall timeout to answer a whole upload, as it stores or hashes it.
const SLOW: u32 = 10;
/// It gets a further second for each so many bytes.
const SLOWEST_RATE: u64 = 10 << 20;
/// A body that waits for the server's leave goes out after this time anyway, as with curl.
const LEAVE: Duration = Duration::from_secs(1);

pub(super) struct Client {
    /// Loading the system's certificates takes longer than many a transfer, so plain HTTP has a
    /// client without them.
    plain: OnceLock<Result<reqwest::Client, String>>,
    secure: OnceLock<Result<reqwest::Client, String>>,
    /// They live as long as the process, and go only to the hosts that they are for.
    cookies: Arc<Jar>,
    pub ftp_proxy: Option<FtpProxy>,
    netrc: Netrc,
    settings: Settings,
    timeout: Duration,
}

impl Client {
    pub(super) fn new(settings: &Settings) -> Self {
        let (plain, secure) = (OnceLock::new(), OnceLock::new());
        Self {
            plain,
            secure,
            cookies: Arc::default(),
            ftp_proxy: None,
            netrc: Netrc::load(),
            settings: settings.clone(),
            timeout: settings.stall_timeout,
        }
    }

    /// Follows redirects, each time from the original URL, as a signed one soon expires.
    pub(super) async fn send(
        &self,
        method: Method,
        at: &Location,
        headers: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response> {
        let mut url = url(at)?;
        for _ in 0..=MOST_REDIRECTS {
            let request = self.execute(at, &url, headers(self.request(method.clone(), at, &url)?));
            // A server may have to copy what it moves.
            let timeout = self.timeout * if method == "MOVE" { SLOW } else { 1 };
            let response = self.within(timeout, at, request).await?;
            // A redirect's query may be a signature that looks like none.
            tracing::debug!(
                "{method} {}{}: {}",
                url.origin().ascii_serialization(),
                url.path(),
                response.status()
            );
            match self.redirection(at, &response)? {
                Some(next) => url = next,
                None => return Ok(response),
            }
        }
        Err(Error::new(Class::Unusable, at, "it redirects in a loop"))
    }

    /// Gives the address to which `response` leads.
    pub(super) fn redirection(&self, at: &Location, response: &Response) -> Result<Option<Url>> {
        let target =
            response.headers().get(LOCATION).filter(|_| response.status().is_redirection());
        let Some(target) = target.filter(|_| self.settings.peer.is_none()) else { return Ok(None) };
        let (url, refuse) = (response.url(), |reason| Err(Error::new(Class::Unusable, at, reason)));
        let may_be_plain = url.scheme() == "http"
            || self.settings.plain_redirects.iter().any(|host| Some(&**host) == url.host_str());
        match url.join(&String::from_utf8_lossy(target.as_bytes())) {
            Ok(next) if next.scheme() == "http" && !may_be_plain => refuse(
                "it redirects from HTTPS to HTTP, which only transfer.plain_redirects allows",
            ),
            Ok(next) if ["http", "https", url.scheme()].contains(&next.scheme()) => Ok(Some(next)),
            _ => refuse("it redirects to something other than a web address"),
        }
    }

    /// Sends a `PUT` of `at` to `url`. It may take any time, as long as the body keeps moving. One that
    /// `asks_first` gives the server a moment to answer before the body comes.
    pub(super) async fn upload(
        &self,
        at: &Location,
        url: &Url,
        (body, size): (Body, Option<u64>),
        asks_first: bool,
    ) -> Result<Response> {
        let (mut request, mut pause) = (self.request(Method::PUT, at, url)?, Duration::ZERO);
        if let Some(size) = size {
            request = request.header(CONTENT_LENGTH, size);
        }
        if asks_first {
            (request, pause) =
                (request.header(EXPECT, "100-continue"), LEAVE.min(self.timeout / 2));
        }
        let watch =
            Arc::new(Mutex::new(Watch { moved: Instant::now(), sent: 0, size, error: None }));
        let body = Watch::follow(watch.clone(), body);
        let body = futures::stream::once(tokio::time::sleep(pause).map(|()| body)).flatten();
        let mut response =
            std::pin::pin!(self.execute(at, url, request.body(reqwest::Body::wrap_stream(body))));
        loop {
            match tokio::time::timeout(self.timeout / 4, &mut response).await {
                Ok(Ok(response)) => {
                    tracing::debug!("PUT {at}: {}", response.status());
                    return Ok(response);
                }
                Ok(Err(error)) => {
                    return Err(lock(&watch).error.take().unwrap_or(error));
                }
                Err(_) => lock(&watch).check(at, self.timeout)?,
            }
        }
    }

    pub(super) async fn chunk(&self, at: &Location, from: &mut Response) -> Result<Option<Bytes>> {
        self.within(self.timeout, at, from.chunk().map_err(|error| self.failure(at, &error))).await
    }

    async fn within<T>(
        &self,
        timeout: Duration,
        at: &Location,
        step: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let result = tokio::time::timeout(timeout, step).await;
        result.map_err(|_| Error::stalled(at, timeout))?
    }

    async fn execute(&self, at: &Location, url: &Url, request: RequestBuilder) -> Result<Response> {
        let failure = |error| self.failure(at, &error);
        match self.ftp_proxy.as_ref().filter(|_| url.scheme() == "ftp") {
            Some(proxy) => proxy.send(at, url, request.build().map_err(failure)?).await,
            None => request.send().await.map_err(failure),
        }
    }

    fn failure(&self, at: &Location, error: &reqwest::Error) -> Error {
        failure_with(at, error, &self.settings)
    }

    /// Each host gets its own login and no other's.
    fn request(&self, method: Method, at: &Location, url: &Url) -> Result<RequestBuilder> {
        let user = percent_decode_str(url.username()).decode_utf8_lossy();
        let user = Some(&*user).filter(|user| !user.is_empty());
        let login = self.netrc.login(url.host_str().unwrap_or_default(), user);
        let mut anonymous = url.clone();
        let _ = anonymous.set_username("");
        let secure = url.scheme() == "https";
        let client = if secure { &self.secure } else { &self.plain }
            .get_or_init(|| build(&self.settings, secure, self.cookies.clone()));
        let client = client.as_ref().map_err(|reason| Error::new(Class::Unusable, at, reason))?;
        let request = client.request(method, anonymous).header(ACCEPT_ENCODING, "identity");
        Ok(match (self.token(at, url)?, login) {
            (Some(token), _) => request.bearer_auth(token),
            (None, Some(login)) => request.basic_auth(&login.user, Some(&login.password)),
            (None, None) => request,
        })
    }

    /// Read anew for each request, as tokens are short-lived and renewed in place.
    fn token(&self, at: &Location, url: &Url) -> Result<Option<String>> {
        if let Some(token) = &self.settings.peer {
            return Ok(Some(token.0.clone()));
        }
        let (host, tokens) = (url.host_str().unwrap_or_default(), &self.settings.token_files);
        let named = tokens.get(&format!("{host}:{}", url.port_or_known_default().unwrap_or(0)));
        // Without a port it means HTTPS, so that a script cannot have it sent in the clear.
        let Some(file) = named.or(tokens.get(host).filter(|_| url.scheme() == "https")) else {
            return Ok(None);
        };
        let path = expand(file);
        let unreadable = |error| {
            Error::new(
                Class::Login,
                at,
                format!("cannot read the token in {}: {error}", path.display()),
            )
        };
        Ok(Some(
            String::from_utf8_lossy(&restage_lfs_ext::read_file(&path).map_err(unreadable)?)
                .trim()
                .into(),
        ))
    }
}

/// How far an upload's body has come.
struct Watch {
    moved: Instant,
    sent: u64,
    /// It is known at the body's end, if not before.
    size: Option<u64>,
    error: Option<Error>,
}

impl Watch {
    fn follow(watch: Arc<Mutex<Self>>, mut body: Body) -> impl Stream<Item = Result<Bytes>> {
        futures::stream::poll_fn(move |context| {
            let next = std::task::ready!(body.poll_next_unpin(context));
            let mut watch = lock(&watch);
            watch.moved = Instant::now();
            match &next {
                Some(Ok(bytes)) => watch.sent += bytes.len() as u64,
                Some(Err(error)) => watch.error = Some(error.clone()),
                None => watch.size = Some(watch.sent),
            }
            next.into()
        })
    }

    /// Fails if it has stalled.
    fn check(&self, at: &Location, mut timeout: Duration) -> Result<()> {
        if self.size == Some(self.sent) {
            timeout = timeout * SLOW + Duration::from_secs(self.sent / SLOWEST_RATE);
        }
        if self.moved.elapsed() < timeout { Ok(()) } else { Err(Error::stalled(at, timeout)) }
    }
}

/// It follows no redirect, and takes proxies from the usual variables.
pub(in crate::protocol) fn build(
    settings: &Settings,
    secure: bool,
    cookies: Arc<Jar>,
) -> Result<reqwest::Client, String> {
    let mut trust = if secure { tls::trusting(settings) } else { tls::trusting_nobody() }?;
    // HTTP/2 would put all of a file's streams on one connection.
    trust.alpn_protocols = vec![b"http/1.1".into()];
    let builder =
        reqwest::Client::builder().user_agent(concat!("restage/", env!("CARGO_PKG_VERSION")));
    let builder = if settings.peer.is_some() { builder.no_proxy() } else { builder };
    builder
        // XRootD 5.5 overlooks `content-length`, and then stores an empty file.
        .http1_title_case_headers()
        .cookie_provider(cookies)
        .redirect(redirect::Policy::none())
        .tls_backend_preconfigured(trust)
        .build()
        .map_err(|error| cause(&error))
}

pub(super) fn url(at: &Location) -> Result<Url> {
    Url::parse(&at.uri()).map_err(|error| Error::new(Class::Unusable, at, error))
}

/// Does as [`failure`] does for a request, which may have failed over a certificate.
pub(in crate::protocol) fn failure_with(
    at: &Location,
    error: &reqwest::Error,
    settings: &Settings,
) -> Error {
    match tls::explain(&cause(error), settings) {
        Some(reason) => Error::new(Class::Login, at, reason),
        None => failure(at, error),
    }
}

pub(in crate::protocol) fn failure(at: &Location, error: &reqwest::Error) -> Error {
    let cause = cause(error);
    if error.is_connect() {
        Error::new(Class::Unreachable, at, format!("cannot connect: {cause}"))
    } else {
        Error::new(Class::Interrupted, at, cause)
    }
}

/// The innermost error says what happened. The outer ones repeat the URL, secrets and all.
fn cause(error: &reqwest::Error) -> String {
    let innermost = std::iter::successors(error.source(), |&error| error.source()).last();
    innermost.map_or_else(|| "the request failed".into(), crate::error::without_number)
}

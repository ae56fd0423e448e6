//! Sends requests: logins, redirects, time limits, and what a failure means.

use std::error::Error as _;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::StreamExt;
use percent_encoding::percent_decode_str;
use reqwest::header::{ACCEPT_ENCODING, LOCATION};
use reqwest::{Method, RequestBuilder, Response, redirect};
use restage_base::lock;
use url::Url;

use crate::error::{Class, Error, Result};
use crate::protocol::netrc::Netrc;
use crate::protocol::{Body, tls};
use crate::{Location, Settings};

const MOST_REDIRECTS: usize = 10;

pub(super) struct Client {
    /// Loading the system's certificates takes longer than many a transfer, so plain HTTP has a
    /// client without them.
    plain: OnceLock<Result<reqwest::Client, String>>,
    secure: OnceLock<Result<reqwest::Client, String>>,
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
            let request = headers(self.request(method.clone(), at, &url)?).send();
            let response = self.in_time(at, request).await?;
            // A redirect's query may be a signature that looks like none.
            tracing::debug!(
                "{method} {}{}: {}",
                url.origin().ascii_serialization(),
                url.path(),
                response.status()
            );
            let target =
                response.headers().get(LOCATION).filter(|_| response.status().is_redirection());
            let Some(target) = target.filter(|_| self.settings.peer.is_none()) else {
                return Ok(response);
            };
            let refuse = |reason| Err(Error::new(Class::Unusable, at, reason));
            url = match url.join(&String::from_utf8_lossy(target.as_bytes())) {
                Ok(next) if next.scheme() == "https" || next.scheme() == url.scheme() => next,
                Ok(next) if next.scheme() == "http" => {
                    return refuse("it redirects from HTTPS to HTTP");
                }
                _ => return refuse("it redirects to something other than a web address"),
            };
        }
        Err(Error::new(Class::Unusable, at, "it redirects in a loop"))
    }

    /// Sends a `PUT`. It may take any time, as long as the body keeps moving.
    pub(super) async fn upload(
        &self,
        at: &Location,
        body: Body,
        headers: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response> {
        let watch = Arc::new(Mutex::new((Instant::now(), None)));
        let watched = watch.clone();
        let body = body.inspect(move |chunk| {
            *lock(&watched) = (Instant::now(), chunk.as_ref().err().cloned());
        });
        let request = headers(self.request(Method::PUT, at, &url(at)?)?);
        let mut response = std::pin::pin!(request.body(reqwest::Body::wrap_stream(body)).send());
        loop {
            let deadline = lock(&watch).0 + self.timeout;
            match tokio::time::timeout_at(deadline.into(), &mut response).await {
                Ok(Ok(response)) => {
                    tracing::debug!("PUT {at}: {}", response.status());
                    return Ok(response);
                }
                Ok(Err(error)) => {
                    return Err(lock(&watch).1.take().unwrap_or_else(|| failure(at, &error)));
                }
                Err(_) if lock(&watch).0.elapsed() < self.timeout => {}
                Err(_) => return Err(Error::stalled(at, self.timeout)),
            }
        }
    }

    pub(super) async fn chunk(&self, at: &Location, from: &mut Response) -> Result<Option<Bytes>> {
        self.in_time(at, from.chunk()).await
    }

    async fn in_time<T>(
        &self,
        at: &Location,
        step: impl Future<Output = reqwest::Result<T>>,
    ) -> Result<T> {
        let result = tokio::time::timeout(self.timeout, step).await;
        result.map_err(|_| Error::stalled(at, self.timeout))?.map_err(|error| failure(at, &error))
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
            .get_or_init(|| build(&self.settings, secure));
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
        let path =
            match (file.strip_prefix("~"), file.to_str().and_then(|name| name.strip_prefix('$'))) {
                (Ok(rest), _) => std::env::home_dir().unwrap_or_default().join(rest),
                (_, Some(variable)) => {
                    std::env::var_os(variable).map_or_else(|| file.clone(), Into::into)
                }
                _ => file.clone(),
            };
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

/// It follows no redirect, and takes proxies from the usual variables.
pub(in crate::protocol) fn build(
    settings: &Settings,
    secure: bool,
) -> Result<reqwest::Client, String> {
    let mut trust =
        if secure { tls::trusting(&settings.ca_certificates) } else { tls::trusting_nobody() }?;
    // HTTP/2 would put all of a file's streams on one connection.
    trust.alpn_protocols = vec![b"http/1.1".into()];
    let builder =
        reqwest::Client::builder().user_agent(concat!("restage/", env!("CARGO_PKG_VERSION")));
    let builder = if settings.peer.is_some() { builder.no_proxy() } else { builder };
    builder
        // XRootD 5.5 overlooks `content-length`, and then stores an empty file.
        .http1_title_case_headers()
        .redirect(redirect::Policy::none())
        .tls_backend_preconfigured(trust)
        .build()
        .map_err(|error| cause(&error))
}

pub(super) fn url(at: &Location) -> Result<Url> {
    Url::parse(&at.uri()).map_err(|error| Error::new(Class::Unusable, at, error))
}

pub(super) fn failure(at: &Location, error: &reqwest::Error) -> Error {
    let cause = cause(error);
    if cause.contains("certificate") {
        Error::new(Class::Login, at, format!("the server is not trusted: {cause}"))
    } else if error.is_connect() {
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

//! FTP by way of the web proxy in `ftp_proxy`, which is asked for `ftp://` addresses over HTTP. reqwest
//! sends no such request.

use hyper::Uri;
use hyper::header::{HOST, HeaderValue, PROXY_AUTHORIZATION};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use reqwest::{Body, Request, Response, ResponseBuilderExt};
use tokio::net::TcpStream;
use url::Url;

use crate::Location;
use crate::error::{Class, Error, Result, without_number};

pub(in crate::protocol) struct FtpProxy(Intercept);

impl FtpProxy {
    /// Gives the proxy for `host`, unless there is none or `no_proxy` names the host.
    pub(in crate::protocol) fn of(host: &Location) -> Option<Self> {
        let variable =
            |name: &str| std::env::var(name).or_else(|_| std::env::var(name.to_uppercase())).ok();
        let proxy = variable("ftp_proxy").filter(|_| host.scheme() == "ftp")?;
        let matcher =
            Matcher::builder().all(proxy).no(variable("no_proxy").unwrap_or_default()).build();
        let as_web: Uri = format!("http://{}/", host.host().1).parse().ok()?;
        matcher.intercept(&as_web).map(Self)
    }

    /// Sends the method, headers and body of `request` for `url`, on a connection of its own.
    pub(super) async fn send(
        &self,
        at: &Location,
        url: &Url,
        mut request: Request,
    ) -> Result<Response> {
        let proxy = self.0.uri();
        let name = proxy.host().unwrap_or_default().trim_matches(['[', ']']);
        let failure = |class, error: &dyn std::fmt::Display| {
            Error::new(class, at, format!("ftp_proxy {name}: {}", without_number(error)))
        };
        if proxy.scheme_str() != Some("http") {
            return Err(failure(Class::Unusable, &"only an http:// proxy can be used"));
        }
        let mut url = url.clone();
        // The login is in a header. This fails only for a URL without a host.
        let _ = url.set_username("");
        let mut outgoing =
            hyper::Request::new(request.body_mut().take().unwrap_or_else(|| Body::from("")));
        *outgoing.uri_mut() =
            url.as_str().parse().map_err(|error| failure(Class::Unusable, &error))?;
        *outgoing.method_mut() = request.method().clone();
        let headers = outgoing.headers_mut();
        *headers = request.headers().clone();
        headers.extend(HeaderValue::from_str(url.authority()).ok().map(|host| (HOST, host)));
        headers.extend(self.0.basic_auth().map(|login| (PROXY_AUTHORIZATION, login.clone())));

        let stream = TcpStream::connect((name, proxy.port_u16().unwrap_or(80))).await;
        let stream = TokioIo::new(stream.map_err(|error| failure(Class::Unreachable, &error))?);
        let broken = |error: hyper::Error| failure(Class::Interrupted, &error);
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(stream).await.map_err(broken)?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(outgoing).await.map_err(broken)?.into_parts();
        let mut answer = hyper::Response::builder().status(head.status).url(url);
        answer.headers_mut().into_iter().for_each(|headers| headers.clone_from(&head.headers));
        Ok(answer.body(Body::wrap(body)).map_err(|error| failure(Class::Unusable, &error))?.into())
    }
}

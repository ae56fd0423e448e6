//! Logs in, and keeps control connections for the next file.

use std::io;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use bstr::ByteSlice;
use restage_base::lock;

use super::control::{Control, Reply, Tls};
use crate::error::{Class, Error, Result, without_number};
use crate::protocol::netrc::Netrc;
use crate::protocol::tls;
use crate::{Location, Settings};

/// Servers close idle connections.
const KEPT: Duration = Duration::from_secs(20);
/// The port on which TLS starts at once.
const IMPLICIT_TLS: u16 = 990;

pub(super) struct Pool {
    pub settings: Settings,
    idle: Mutex<Vec<(Instant, Control)>>,
    trust: OnceLock<Result<rustls::ClientConfig, String>>,
}

impl Pool {
    pub(super) fn new(settings: &Settings) -> Arc<Self> {
        Arc::new(Self {
            settings: settings.clone(),
            idle: Mutex::default(),
            trust: OnceLock::new(),
        })
    }

    pub(super) async fn take(&self, at: &Location) -> Result<Control> {
        let idle = lock(&self.idle).pop().filter(|(since, _)| since.elapsed() < KEPT);
        match idle {
            Some((_, control)) => Ok(control),
            None => self.log_in(at).await.map_err(|error| {
                let cause = without_number(error);
                match tls::explain(&cause, &self.settings) {
                    Some(reason) => Error::new(Class::Login, at, reason),
                    None => Error::new(Class::Unreachable, at, format!("cannot connect: {cause}")),
                }
            })?,
        }
    }

    /// Takes back a connection, which must await no reply.
    pub(super) fn put(&self, control: Control) {
        lock(&self.idle).push((Instant::now(), control));
    }

    async fn log_in(&self, at: &Location) -> io::Result<Result<Control>> {
        let (user, name, port) = at.address();
        let (is_secure, is_implicit) =
            (at.scheme() == "ftps", at.scheme() == "ftps" && port == Some(IMPLICIT_TLS));
        let mut control =
            Control::connect(name, port.unwrap_or(21), self.settings.stall_timeout).await?;
        if is_implicit {
            control = control.secure(self.tls(name)?).await?;
        }
        let greeting = control.reply().await?;
        if !greeting.is_done() {
            return Ok(Err(refusal(at, &greeting)));
        }
        if is_secure && !is_implicit {
            let [agreed] = control.ask(["AUTH TLS".into()]).await?;
            if !agreed.is_done() {
                return Ok(Err(Error::new(Class::Login, at, "the server offers no TLS")));
            }
            control = control.secure(self.tls(name)?).await?;
        }
        let netrc = Netrc::load();
        let login = netrc.login(name, user.as_deref());
        let user = user.or(login.map(|login| login.user.clone())).unwrap_or("anonymous".into());
        let line = |verb: &str, text: &str| {
            format!("{verb} {}", text.replace(['\r', '\n'], "")).into_bytes()
        };
        let [mut verdict] = control.ask([line("USER", &user)]).await?;
        if verdict.code == 331 {
            [verdict] = control
                .ask([line("PASS", login.map_or("restage@", |login| &login.password))])
                .await?;
        }
        if !verdict.is_done() {
            return Ok(Err(refusal(at, &verdict)));
        }
        if is_secure && !control.ask(["PBSZ 0".into(), "PROT P".into()]).await?[1].is_done() {
            return Ok(Err(Error::new(Class::Login, at, "the server will not protect the data")));
        }
        let [features, binary, home] =
            control.ask(["FEAT".into(), "TYPE I".into(), "PWD".into()]).await?;
        control.features = features
            .text
            .lines()
            .map(|line| line.trim_ascii().to_str_lossy().to_uppercase())
            .collect();
        control.home = home
            .text
            .split_str("\"")
            .nth(1)
            .unwrap_or_default()
            .trim_end_with(|c| c == '/')
            .to_vec();
        Ok(if binary.is_done() { Ok(control) } else { Err(refusal(at, &binary)) })
    }

    fn tls(&self, name: &str) -> io::Result<Tls> {
        let mut config = self
            .trust
            .get_or_init(|| tls::trusting(&self.settings))
            .clone()
            .map_err(io::Error::other)?;
        config.resumption = rustls::client::Resumption::in_memory_sessions(64);
        Ok(Tls {
            connector: Arc::new(config).into(),
            name: name.to_owned().try_into().map_err(io::Error::other)?,
        })
    }
}

pub(super) fn refusal(at: &Location, reply: &Reply) -> Error {
    let text = reply
        .text
        .lines()
        .map(|line| line.trim_ascii().to_str_lossy())
        .collect::<Vec<_>>()
        .join(" ");
    let has = |words: &[&str]| words.iter().any(|words| text.to_lowercase().contains(words));
    let (class, advice) = match reply.code {
        _ if has(&["too many", "maximum number"]) => (Class::Busy(None), ""),
        452 | 552 => (Class::Destination, " (no space or quota is left there)"),
        _ if has(&["no space", "quota", "writing to local file"]) => {
            (Class::Destination, " (no space or quota may be left there)")
        }
        // ProFTPD says this as if it would pass.
        _ if has(&["restart not permitted"]) => (Class::Unusable, ""),
        421 => (Class::Busy(None), ""),
        530 | 532 => (Class::Login, " (logins are read from ~/.netrc; ftps:// uses TLS)"),
        ..500 => (Class::Interrupted, ""),
        _ if has(&["permission denied"]) => (Class::Denied, ""),
        _ if reply.code == 550 || has(&["no such file"]) => (Class::Missing, ""),
        _ => (Class::Unusable, ""),
    };
    Error::new(class, at, format!("the server answers {} {text}{advice}", reply.code))
}

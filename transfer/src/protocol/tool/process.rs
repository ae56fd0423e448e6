//! Runs a tool, and tells what its failure means.

use std::process::Stdio;
use std::time::Duration;

use bstr::ByteSlice;
use bytes::{Bytes, BytesMut};
use futures::{StreamExt, TryStreamExt};
use restage_base::{IgnoreError, printable, redact};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStdout, Command};
use tokio::task::JoinHandle;

use crate::Location;
use crate::error::{Class, Error, Result};
use crate::protocol::{Body, unsupported};

const LARGEST_TEXT: usize = 256 << 20;

pub(super) struct Running {
    at: Location,
    name: String,
    child: Child,
    last_words: JoinHandle<Vec<u8>>,
}

impl Running {
    pub(super) fn start(command: &mut Command, at: &Location) -> Result<Self> {
        let child = command.stderr(Stdio::piped()).kill_on_drop(true).spawn();
        let name = printable(command.as_std().get_program());
        let mut child = child.map_err(|error| {
            Error::new(
                Class::Unusable,
                at,
                format!("cannot run {name}: {}", crate::error::without_number(error)),
            )
        })?;
        let mut errors = child.stderr.take();
        let last_words = tokio::spawn(async move {
            let mut said = Vec::new();
            while let Some(errors) = &mut errors
                && errors.read_buf(&mut said).await.is_ok_and(|length| length > 0)
            {
                said.drain(..said.len().saturating_sub(600));
            }
            said
        });
        Ok(Self { at: at.clone(), name, child, last_words })
    }

    /// Runs `command` to its end, and gives what it has printed.
    pub(super) async fn ask(
        command: &mut Command,
        at: &Location,
        timeout: Duration,
    ) -> Result<Vec<u8>> {
        let running = Self::start(command.stdin(Stdio::null()).stdout(Stdio::piped()), at)?;
        let text = tokio::time::timeout(timeout, running.text()).await;
        text.map_err(|_| Error::stalled(at, timeout))?
    }

    pub(super) async fn text(self) -> Result<Vec<u8>> {
        let (at, mut text) = (self.at.clone(), Vec::new());
        let mut output = self.output()?;
        while let Some(chunk) = output.try_next().await? {
            text.extend_from_slice(&chunk);
            if text.len() > LARGEST_TEXT {
                return Err(Error::new(Class::Unusable, at, "its tool prints more than 256 MiB"));
            }
        }
        Ok(text)
    }

    /// Gives its standard output, which ends with an error if it fails.
    pub(super) fn output(mut self) -> Result<Body> {
        let output = self.child.stdout.take().ok_or_else(|| unsupported(&self.at, "reading"))?;
        Ok(futures::stream::try_unfold((self, output), Self::next).boxed())
    }

    /// Its standard input ends only after all of `input`. Otherwise it is killed first.
    pub(super) async fn feed(mut self, mut input: Body) -> Result<()> {
        let mut is_taken = true;
        while is_taken && let Some(bytes) = input.next().await {
            if bytes.is_err() {
                self.child.kill().await.ignore_error();
            }
            is_taken = match (&mut self.child.stdin, bytes?) {
                (Some(stdin), bytes) => stdin.write_all(&bytes).await.is_ok(),
                (None, _) => false,
            };
        }
        let early = Error::new(Class::Interrupted, &self.at, "its tool has ended early");
        self.finish().await?;
        if is_taken { Ok(()) } else { Err(early) }
    }

    pub(super) async fn finish(mut self) -> Result<()> {
        drop(self.child.stdin.take());
        let status = self
            .child
            .wait()
            .await
            .map_err(|error| Error::new(Class::Interrupted, &self.at, error))?;
        if status.success() {
            return Ok(());
        }
        let said = self
            .last_words
            .await
            .unwrap_or_default()
            .fields()
            .map(|word| word.to_str_lossy())
            .collect::<Vec<_>>()
            .join(" ");
        let class = failure_class(status.code(), &said.to_lowercase());
        Err(Error::new(
            class,
            &self.at,
            format!("{} failed ({status}): {}", self.name, redact(&said)),
        ))
    }

    async fn next(
        (running, mut output): (Self, ChildStdout),
    ) -> Result<Option<(Bytes, (Self, ChildStdout))>> {
        let mut buffer = BytesMut::with_capacity(64 << 10);
        match output.read_buf(&mut buffer).await {
            Ok(0) => running.finish().await.map(|()| None),
            Ok(_) => Ok(Some((buffer.freeze(), (running, output)))),
            Err(error) => Err(Error::new(Class::Interrupted, &running.at, error)),
        }
    }
}

/// A tool also says "not found" of a host, a library or a key, and none of these means that the
/// file is absent.
fn failure_class(code: Option<i32>, said: &str) -> Class {
    let has = |words: &[&str]| words.iter().any(|words| said.contains(words));
    let is_about_login = has(&["credential", "authenticat", "keytab", "x509", "certificate"]);
    let is_about_tool = has(&["command not found", "shared object", "host not found"]);
    match code {
        _ if is_about_login || has(&["permission denied", "not authorized"]) => Class::Denied,
        Some(126 | 127) => Class::Unusable,
        _ if has(&["didn't find section"]) => Class::Unusable,
        _ if !is_about_tool && has(&["no such file", "enoent", "not found"]) => Class::Missing,
        _ => Class::Interrupted,
    }
}

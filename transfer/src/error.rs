//! Failures, classed by what to do next.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use restage_base::printable;
use serde::{Deserialize, Serialize};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of failure an error is, which tells what to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Class {
    /// No such file. Another source may have it.
    Missing,
    /// The login was refused, or the server is not trusted. Another source may allow it.
    Login,
    /// This file may not be read. Another source may allow it.
    Denied,
    /// No connection came about. Try again.
    Unreachable,
    /// The connection broke or the server failed. Try again.
    Interrupted,
    /// The server asks for fewer connections, and perhaps for a pause.
    Busy(Option<Duration>),
    /// The source is no longer the version with which the transfer began. Start over.
    Changed,
    /// This source cannot deliver. Another may.
    Unusable,
    /// The destination cannot take the file, whatever the source.
    Destination,
}

/// A failure, with the location at which it happened.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Error {
    class: Class,
    message: String,
    cause: Option<Cause>,
}

/// A failure of a write after which a new start would help.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Cause {
    Outage,
    Overtaken,
    Redirected,
    RenameRefused,
}

impl Error {
    pub(crate) fn new(class: Class, subject: impl Display, reason: impl Display) -> Self {
        // Servers have a say in the reason.
        Self {
            class,
            message: format!("{subject}: {}", printable(reason.to_string())),
            cause: None,
        }
    }

    pub(crate) fn reading(subject: impl Display, error: &io::Error) -> Self {
        let class = match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => Class::Missing,
            ErrorKind::PermissionDenied => Class::Denied,
            ErrorKind::StaleNetworkFileHandle | ErrorKind::TimedOut => Class::Interrupted,
            _ => Class::Unusable,
        };
        Self::new(class, subject, without_number(error))
    }

    pub(crate) fn writing(path: &Path, error: &io::Error) -> Self {
        let subject = format!("cannot write {}", printable(path));
        let cause = match error.kind() {
            ErrorKind::HostUnreachable => Some(Cause::Outage),
            ErrorKind::AlreadyExists => Some(Cause::Overtaken),
            _ => None,
        };
        Self { cause, ..Self::new(Class::Destination, subject, without_number(error)) }
    }

    pub(crate) fn changed(subject: impl Display) -> Self {
        Self::new(Class::Changed, subject, "it changed during the transfer")
    }

    pub(crate) fn redirected(subject: impl Display) -> Self {
        let error = Self::new(Class::Interrupted, subject, "the server wants it sent elsewhere");
        Self { cause: Some(Cause::Redirected), ..error }
    }

    pub(crate) fn stalled(subject: impl Display, timeout: Duration) -> Self {
        let reason = format!("stalled: nothing moved for {} s", timeout.as_secs_f32());
        Self::new(Class::Interrupted, subject, reason)
    }

    /// Speaks of `file` instead of the `temp` that stood in for it.
    pub(crate) fn renamed(self, temp: impl Display, file: impl Display) -> Self {
        Self { message: self.message.replace(&temp.to_string(), &file.to_string()), ..self }
    }

    /// Gives the failures of all of a file's sources as one. It is `Missing` only if they all are.
    pub(crate) fn of_all(errors: impl IntoIterator<Item = Self>) -> Option<Self> {
        errors.into_iter().reduce(|first, next| Self {
            class: if first.class == Class::Missing { next.class } else { first.class },
            message: format!("{first}; {next}"),
            cause: None,
        })
    }

    pub(crate) fn with_class(self, class: Class) -> Self {
        Self { class, ..self }
    }

    /// Marks the failure of a finished draft's rename.
    pub(crate) fn of_rename(self) -> Self {
        let is_refusal = matches!(self.class, Class::Denied | Class::Unusable | Class::Missing);
        Self { cause: is_refusal.then_some(Cause::RenameRefused), ..self }
    }

    pub(crate) fn is_rename_refused(&self) -> bool {
        self.cause == Some(Cause::RenameRefused)
    }

    /// Tells what kind of failure it is.
    pub fn class(&self) -> Class {
        self.class
    }

    /// Whether the destination has lost an OST, so that a new file would do.
    pub(crate) fn is_outage(&self) -> bool {
        self.cause == Some(Cause::Outage)
    }

    /// Whether somebody else has taken the destination's name meanwhile.
    pub(crate) fn is_overtaken(&self) -> bool {
        self.cause == Some(Cause::Overtaken)
    }

    /// Whether the endpoint has learnt where to send an upload, and needs its body once more.
    pub(crate) fn is_redirected(&self) -> bool {
        self.cause == Some(Cause::Redirected)
    }

    /// Whether the same request may work at some later time, if not at once.
    pub(crate) fn may_pass(&self) -> bool {
        self.is_temporary() || self.class == Class::Login
    }

    pub(crate) fn is_temporary(&self) -> bool {
        use Class::{Busy, Changed, Interrupted, Unreachable};
        matches!(self.class, Unreachable | Interrupted | Busy(_) | Changed)
    }
}

pub(crate) fn without_number(error: impl Display) -> String {
    let text = error.to_string();
    text.split_once(" (os error").map_or(&*text, |(words, _)| words).to_owned()
}

//! Says on standard error why things happen, when that is asked for.
//!
//! `info` has calls to the scheduler, retries and the daemon's decisions. `debug` adds each request
//! to a server, and each error that is ignored on purpose.

use std::fmt::Display;
use std::io::{self, Write};
use std::panic::Location;
use std::sync::OnceLock;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::{FilterExt, Targets, filter_fn};
use tracing_subscriber::prelude::*;

use crate::secret::redact;
use crate::text::printable;

/// The variable that holds a level, or a list such as `info,restage_transfer=debug`.
pub const VARIABLE: &str = "RESTAGE_LOG";

static CHOICE: OnceLock<String> = OnceLock::new();

/// Starts logging as `verbosity` says, which counts `-v` flags, or else as [`VARIABLE`] does. A bad
/// value gives an error, and no log.
pub fn start(verbosity: u8) -> Result<(), String> {
    let choice = match verbosity {
        0 => std::env::var(VARIABLE).unwrap_or_default(),
        1 => "info".into(),
        _ => "debug".into(),
    };
    if choice.is_empty() {
        return Ok(());
    }
    // Any word would pass for the name of a module.
    let is_meant = |item: &str| item.parse::<LevelFilter>().is_ok() || item.starts_with("restage");
    let targets = choice.parse::<Targets>().ok().filter(|_| choice.split(',').all(is_meant));
    let targets = targets.ok_or_else(|| {
        format!("{VARIABLE} takes a level such as info or debug, not {}", printable(&choice))
    })?;
    // Other crates log headers and keys, which no pattern could be trusted to hide.
    let own = filter_fn(|event| event.target().starts_with("restage"));
    let layer = tracing_subscriber::fmt::layer().with_writer(|| Redacting);
    tracing_subscriber::registry()
        .with(layer.with_filter(targets.and(own)))
        .try_init()
        .ignore_error();
    CHOICE.get_or_init(|| choice);
    Ok(())
}

/// Gives the variable that makes a child of ours log as this process does.
pub fn for_child() -> Option<(&'static str, &'static str)> {
    Some((VARIABLE, CHOICE.get()?))
}

/// Shows `line` on standard error, without secrets and without anything that a terminal would obey.
pub fn relay(line: &[u8]) {
    let line = redact(&printable(&*String::from_utf8_lossy(line.trim_ascii_end())));
    let line = line.split(' ').map(without_query).collect::<Vec<_>>().join(" ");
    // There is nowhere else to say that this has failed.
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// A URL's query may be a secret that looks like none, so a log has no query at all.
fn without_query(word: &str) -> String {
    match word.split_once('?').filter(|(start, _)| start.contains("://")) {
        Some((start, rest)) => format!("{start}?...{}", if rest.ends_with(':') { ":" } else { "" }),
        None => word.into(),
    }
}

/// Gets each event in one piece.
struct Redacting;

impl Write for Redacting {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        relay(event);
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Drops a result whose failure changes nothing for the caller.
pub trait IgnoreError {
    /// Logs the error with the caller's place in the source.
    fn ignore_error(self);
}

impl<T, E: Display> IgnoreError for Result<T, E> {
    #[track_caller]
    fn ignore_error(self) {
        let place = Location::caller();
        if let Err(error) = self {
            tracing::debug!("ignored at {}:{}: {error}", place.file(), place.line());
        }
    }
}

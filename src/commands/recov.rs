//! `lfs-setrecov` and `lfs-getrecov`.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use restage_base::{Error, printable, redact};
use restage_lfs_ext::{Hints, real_path};
use restage_transfer::Location;
use serde_json::json;

use crate::context::Context;
use crate::{Outcome, terminal};

/// Set the sources from which a file can be repaired, and record it as it is now
#[derive(Parser)]
#[command(name = "lfs-setrecov", version)]
pub(crate) struct Set {
    file: PathBuf,
    /// URIs, host:path or paths, in the order in which to try them
    #[arg(required = true, value_name = "URI")]
    sources: Vec<OsString>,
}

/// Print the sources from which a file can be repaired, one a line
#[derive(Parser)]
#[command(name = "lfs-getrecov", version)]
pub(crate) struct Get {
    file: PathBuf,
    /// Print all of the hints as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn set(arguments: Set) -> Outcome {
    let (context, folder) = (Context::load()?, std::env::current_dir()?);
    let uri = |source: &OsString| {
        let location = Location::parse(source, &folder).map(|location| location.uri());
        location.map_err(|reason| Error::Usage(format!("{}: {reason}", redact(&printable(source)))))
    };
    let sources = arguments.sources.iter().map(uri).collect::<Result<_, _>>()?;
    let set = real_path(&arguments.file)
        .and_then(|path| context.engine.hints().set_sources(&path, sources));
    set.map_err(|error| failure(&arguments.file, &error))?;
    Ok(ExitCode::SUCCESS)
}

pub(crate) fn get(arguments: Get) -> Outcome {
    let context = Context::load()?;
    let hints = real_path(&arguments.file).and_then(|path| context.engine.hints().read(&path));
    let hints =
        hints.and_then(|hints| hints.ok_or_else(|| io::Error::other("it has no recovery hints")));
    let Hints { sources, arrival } = hints.map_err(|error| failure(&arguments.file, &error))?;
    if arguments.json {
        let arrival = arrival.as_ref();
        terminal::print_json(&json!({
            "sources": sources,
            "size": arrival.map(|arrival| arrival.size),
            "mtime": arrival.and_then(|arrival| chrono::DateTime::from_timestamp(arrival.mtime.0, arrival.mtime.1)),
            "validator": arrival.map(|arrival| &arrival.validator),
            "digest": arrival.map(|arrival| arrival.digest),
        }))?;
    } else {
        sources.iter().try_for_each(|source| terminal::print(printable(source)))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn failure(file: &Path, error: &io::Error) -> Error {
    Error::Failed(format!("{}: {error}", printable(file)))
}

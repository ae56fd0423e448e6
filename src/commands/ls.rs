//! `restage ls`

use std::ffi::OsString;

use chrono::{DateTime, Local, Utc};
use restage_base::{Error, Size, printable};
use restage_transfer::Transfer;
use restage_transfer::internal::Seen;
use serde_json::{Value, json};

use crate::context::Context;
use crate::{Outcome, exit_code, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A path, a URI or [USER@]HOST:PATH. Quote a glob, so that the shell leaves it alone
    location: OsString,
    /// Show all that lies below its folders too
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let engine = Context::limited(None)?.engine;
    // A source is read as in a transfer, whose destination plays no part here.
    let (source, nowhere) = (arguments.location.into(), OsString::from("/dev/null/nowhere").into());
    let transfer =
        Transfer::parse_with(&source, &nowhere, &[], &std::env::current_dir()?, &engine.schemes());
    let all = engine.look(&transfer.map_err(super::bad_transfer)?, arguments.recursive).await;
    let all = all.map_err(|error| Error::Failed(error.to_string()))?;
    if arguments.json {
        terminal::print_json(&all.iter().map(as_json).collect::<Vec<_>>())?;
    } else if !all.is_empty() {
        terminal::print(terminal::table(&all.iter().map(row).collect::<Vec<_>>()))?;
    }
    exit_code(true)
}

fn time(seen: &Seen) -> Option<DateTime<Utc>> {
    DateTime::from_timestamp(seen.mtime?.0, 0)
}

fn as_json(seen: &Seen) -> Value {
    json!({
        "name": seen.path.to_string_lossy(),
        "location": seen.location.to_string(),
        "kind": seen.kind,
        "size": seen.size,
        "modified": time(seen),
        "target": seen.target.as_ref().map(|target| target.to_string_lossy()),
    })
}

fn row(seen: &Seen) -> Vec<String> {
    let ending = match &seen.target {
        Some(target) => format!(" -> {}", printable(target)),
        None => if seen.kind == "folder" { "/" } else { "" }.into(),
    };
    vec![
        seen.size.map_or("-".into(), |size| Size(size).to_string()),
        time(seen)
            .map_or("-".into(), |time| time.with_timezone(&Local).format("%F %R").to_string()),
        printable(&seen.path) + &ending,
    ]
}

//! `restage cp`

use std::ffi::OsString;
use std::time::Instant;

use restage_base::{Error, Size, counted};
use restage_transfer::internal::{ByHints, Safeguard, Seen, Step, Unguarded};
use restage_transfer::{Event, Location, Operand, Purpose, Transfer};
use serde_json::json;

use crate::context::Context;
use crate::terminal::{self, Bar};
use crate::{Outcome, exit_code, signals};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A path, a URI or [USER@]HOST:PATH. Quote a glob, so that the shell leaves it alone
    source: OsString,
    /// A folder's contents land in it. A file becomes it, or goes into it if it is a folder
    #[arg(value_name = "DEST")]
    destination: OsString,
    /// sha256=HEX, md5=HEX, blake3=HEX, mirror=SOURCE, include=GLOB, exclude=GLOB, optional=yes,
    /// list=yes, unpack=yes, unpack-limit=SIZE, pack=yes, stripes=N, stripe-size=SIZE, cache=yes
    #[arg(value_name = "KEY=VALUE")]
    keys: Vec<OsString>,
    /// Copy as a stage-out does: keep the files' times, and record no hints
    #[arg(long)]
    keep_times: bool,
    /// Let an unchanged copy replace the file that it was made of, even if that has been edited since
    #[arg(long)]
    force: bool,
    /// Show what would be copied where, and copy nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// The most bytes a second, such as 50M
    #[arg(long, value_name = "SIZE")]
    bandwidth: Option<Size>,
    /// Print nothing but errors and warnings
    #[arg(short, long)]
    quiet: bool,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let Arguments { source, destination, keys, keep_times, force, dry_run, bandwidth, quiet, json } =
        arguments;
    let engine = Context::limited(bandwidth)?.engine;
    let keys: Vec<Operand> = keys.into_iter().map(Operand::from).collect();
    let transfer = Transfer::parse_with(
        &source.into(),
        &destination.into(),
        &keys,
        &std::env::current_dir()?,
        &engine.schemes(),
    )
    .map_err(super::bad_transfer)?;
    if keep_times && transfer.asks_for_cache() {
        return Err(Error::Usage("cache= is for input, and --keep-times for output".into()));
    }
    let purpose = if keep_times { Purpose::Output } else { Purpose::Input };
    if dry_run {
        let steps = engine.preview(&transfer, purpose).await;
        return show(&steps.map_err(|error| Error::Failed(error.to_string()))?, quiet, json);
    }
    let (bar, started) = (Bar::new(!quiet), Instant::now());
    let observe = |event: Event<'_>| match event {
        Event::Failed(_) | Event::Warning(_) => bar.note(event),
        _ if quiet || event.is_routine() => {}
        _ => bar.note(event),
    };
    let by_hints = ByHints(engine.hints().clone());
    let safeguard: &dyn Safeguard = if force { &Unguarded } else { &by_hints };

    let copy = engine.copy_guarded(&transfer, purpose, safeguard, &observe);
    let summary = bar.during(engine.meter(), signals::unless_stopped(copy)).await;
    let summary = summary.map_err(|signal| {
        Error::Failed(format!("stopped by {signal}; the same command goes on from here"))
    })?;
    let seconds = started.elapsed().as_secs_f64();
    if json {
        terminal::print_json(&json!({
            "copied": summary.copied,
            "cached": summary.cached,
            "unchanged": summary.unchanged,
            "kept": summary.kept,
            "failed": summary.failed,
            "bytes": summary.bytes,
            "seconds": seconds,
            "errors": summary.failures.iter().map(ToString::to_string).collect::<Vec<_>>(),
        }))?;
    } else if !quiet && summary.copied + summary.unchanged + summary.kept > 0 {
        terminal::note(format_args!(
            "{summary} ({seconds:.1} s, {}/s)",
            Size((summary.bytes as f64 / seconds) as u64)
        ));
    }
    if summary.kept > 0 && !force && !quiet && !json {
        terminal::note("help: where a file was kept for its edits, --force replaces it");
    }
    exit_code(summary.failed == 0)
}

fn show(steps: &[(Seen, Location, Step)], quiet: bool, json: bool) -> Outcome {
    let verb = |step: &Step| match step {
        Step::Create => "create",
        Step::Replace => "replace",
        Step::Skip => "skip",
    };
    let due: Vec<_> = steps.iter().filter(|(.., step)| *step != Step::Skip).collect();
    let bytes: u64 = due.iter().filter_map(|(seen, ..)| seen.size).sum();
    let unchanged = steps.len() - due.len();
    if json {
        let one = |(seen, to, step): &(Seen, Location, Step)| json!({"source": seen.location.to_string(), "destination": to.to_string(), "size": seen.size, "action": verb(step)});
        let files: Vec<_> = steps.iter().map(one).collect();
        terminal::print_json(&json!({"files": files, "bytes": bytes, "unchanged": unchanged}))?;
    } else if !quiet {
        for (seen, to, step) in &due {
            terminal::print(format_args!("{:7} {} -> {to}", verb(step), seen.location))?;
        }
        let more = if due.iter().any(|(seen, ..)| seen.kind == "file" && seen.size.is_none()) {
            " or more"
        } else {
            ""
        };
        terminal::note(format_args!(
            "would copy {}, {}{more}; {unchanged} unchanged",
            counted(due.len() as u64, "file"),
            Size(bytes)
        ));
    }
    exit_code(true)
}

//! `restage cache`

use std::time::Duration;

use restage_base::{Size, counted, printable};
use restage_transfer::{Cache, Cached, Pruning};
use serde_json::json;

use crate::context::Context;
use crate::{Outcome, exit_code, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show what the cache holds, the most recently used first
    List,
    /// Remove what exceeds the limit, and unfinished fetches. What a run needs always stays
    Prune {
        /// Remove the least recently used until this much is left
        #[arg(long, value_name = "SIZE")]
        to: Option<Size>,
        /// Remove what has not been used for this long
        #[arg(long, value_name = "TIME", value_parser = restage_base::time::parse_duration)]
        unused: Option<Duration>,
        /// Remove all that no run needs
        #[arg(long, conflicts_with_all = ["to", "unused"])]
        all: bool,
        /// Only report
        #[arg(long)]
        dry_run: bool,
    },
    /// Read all of it, and remove what is damaged. Exits 1 if anything was
    Verify,
}

pub(crate) async fn main(Arguments { action, json }: Arguments) -> Outcome {
    let context = Context::load()?;
    let cache = context.engine.cache();
    // Without an answer from the scheduler, runs count as not over.
    context.user_runs.queue().unpin_ended().await.err().into_iter().for_each(terminal::warn);
    match action {
        Action::List => list(cache, json),
        Action::Verify => verify(cache, json),
        Action::Prune { to, unused, all, dry_run } => {
            let mut pruning = Pruning::default();
            (pruning.down_to, pruning.unused_for, pruning.dry_run) =
                (to.or(all.then_some(Size(0))), unused, dry_run);
            prune(cache, pruning, json)
        }
    }
}

fn total<'a>(entries: impl IntoIterator<Item = &'a Cached>) -> Size {
    Size(entries.into_iter().map(|entry| entry.size).fold(0, u64::saturating_add))
}

fn name(entry: &Cached) -> String {
    match &entry.sources[..] {
        [] => entry.digest.to_string(),
        [only] => only.clone(),
        [first, more @ ..] => format!("{first} (and {} more)", more.len()),
    }
}

fn list(cache: &Cache, json: bool) -> Outcome {
    let (entries, folder, limit) =
        (cache.list()?, printable(cache.folder()?), cache.settings().limit);
    if json {
        terminal::print_json(
            &json!({"folder": folder, "limit": limit, "bytes": total(&entries), "entries": entries}),
        )?;
        return exit_code(true);
    }
    let row = |entry: &Cached| {
        let used = entry
            .last_used
            .map(|time| time.with_timezone(&chrono::Local).format("%F %R").to_string());
        let needed = if entry.is_needed { "yes" } else { "no" };
        vec![Size(entry.size).to_string(), used.unwrap_or("-".into()), needed.into(), name(entry)]
    };
    if !entries.is_empty() {
        let head = ["SIZE", "LAST USED", "NEEDED", "SOURCE"].map(String::from).into();
        terminal::print(terminal::table(
            &std::iter::once(head).chain(entries.iter().map(row)).collect::<Vec<_>>(),
        ))?;
    }
    terminal::print(format_args!(
        "{}, {} of {limit}, in {folder}",
        counted(entries.len() as u64, "file"),
        total(&entries)
    ))?;
    exit_code(true)
}

fn prune(cache: &Cache, pruning: Pruning, json: bool) -> Outcome {
    let (removed, unfinished) = cache.prune(pruning)?;
    if json {
        terminal::print_json(
            &json!({"removed": removed, "bytes": total(&removed), "unfinished_bytes": unfinished}),
        )?;
        return exit_code(true);
    }
    let verb = if pruning.dry_run { "would remove" } else { "removed" };
    removed.iter().try_for_each(|entry| terminal::print(format_args!("{verb} {}", name(entry))))?;
    let needed = total(cache.list()?.iter().filter(|entry| entry.is_needed));
    let parts = [
        Some(format!("{verb} {}, {}", counted(removed.len() as u64, "file"), total(&removed))),
        (unfinished.0 > 0).then(|| format!("{unfinished} of unfinished fetches")),
        (needed.0 > 0).then(|| format!("runs need {needed}")),
    ];
    terminal::print(parts.into_iter().flatten().collect::<Vec<_>>().join("; "))?;
    exit_code(true)
}

fn verify(cache: &Cache, json: bool) -> Outcome {
    let (entries, mut damaged) = (cache.list()?, Vec::new());
    for entry in &entries {
        let Err(error) = cache.verify(entry) else { continue };
        entry.remove()?;
        if !json {
            terminal::print(format_args!("{}: {error}; removed", name(entry)))?;
        }
        damaged.push(
            json!({"sources": entry.sources, "digest": entry.digest, "reason": error.to_string()}),
        );
    }
    if json {
        terminal::print_json(
            &json!({"checked": entries.len(), "bytes": total(&entries), "damaged": damaged}),
        )?;
    } else {
        let files = counted(entries.len() as u64, "file");
        terminal::print(format_args!(
            "read {files}, {}; {} damaged",
            total(&entries),
            damaged.len()
        ))?;
    }
    exit_code(damaged.is_empty())
}

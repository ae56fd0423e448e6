//! `restage layout`

use std::path::PathBuf;
use std::time::Duration;

use restage_base::{ByteRange, Error, Size, counted, printable};
use restage_lfs_ext::FileStat;
use restage_lfs_ext::lustre::{Component, Layout, Mount, OstIndex, Osts, Store};
use serde_json::json;

use crate::context::Context;
use crate::{Outcome, exit_code, terminal};

const PICTURE_WIDTH: u64 = 64;
const RANGES_SHOWN: usize = 8;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A file on Lustre, or a folder for its default layout
    file: PathBuf,
    /// Show what the loss of these OSTs would cost, such as 2,5 or OST000a
    #[arg(long, value_name = "OSTS", value_delimiter = ',', value_parser = ost)]
    lost: Option<Vec<OstIndex>>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn ost(text: &str) -> Result<OstIndex, std::num::ParseIntError> {
    text.strip_prefix("OST")
        .map_or_else(|| text.parse(), |hex| u32::from_str_radix(hex, 16))
        .map(OstIndex)
}

pub(crate) fn main(arguments: Arguments) -> Outcome {
    let (context, path, name) = (Context::load()?, &arguments.file, printable(&arguments.file));
    let failed = |error: std::io::Error| Error::Failed(format!("{name}: {error}"));
    let mount = Mount::of(path)
        .map_err(failed)?
        .ok_or_else(|| Error::Usage(format!("{name} is not on a Lustre file system")))?;
    let status = FileStat::of_target(path).map_err(failed)?;
    let layout = Mount::layout(path)
        .map_err(failed)?
        .ok_or_else(|| Error::Failed(format!("{name} has no layout of its own")))?;
    let layout = layout.map_err(|reason| {
        Error::Failed(format!(
            "{name}: {reason}; after the loss of any OST, a repair fetches all of it"
        ))
    })?;
    // The MDT's size may lag, while the hints' is exact.
    let staged = context.engine.hints().read(path).ok().flatten().and_then(|hints| hints.arrival);
    let staged = staged.filter(|arrival| status.is_damaged && status.mtime.matches(arrival.mtime));
    let size = if status.kind == restage_lfs_ext::FileKind::File {
        staged.map_or(status.size, |arrival| arrival.size)
    } else {
        0
    };
    let lost: Osts = match &arguments.lost {
        Some(assumed) => assumed.iter().copied().collect(),
        None if status.is_damaged => {
            mount.probe(Duration::from_secs(1))?.lost.into_keys().collect()
        }
        None => Osts::new(),
    };
    let lost: Osts = lost.intersection(&layout.osts()).copied().collect();
    let ranges = layout.lost_ranges(&lost, size);
    if arguments.json {
        let components: Vec<_> = layout.components.iter().map(component_json).collect();
        let lost_bytes = ByteRange::total(&ranges);
        terminal::print_json(
            &json!({"size": size, "components": components, "lost_osts": lost, "lost_ranges": ranges, "lost_bytes": lost_bytes}),
        )?;
    } else {
        terminal::print(format_args!(
            "{name}: {}\n{}",
            Size(size),
            text(&layout, size, &lost, &ranges)
        ))?;
    }
    exit_code(!status.is_damaged)
}

fn component_json(component: &Component) -> serde_json::Value {
    let kind = match component.store {
        Store::Osts(_) => "osts",
        Store::Mdt => "mdt",
        Store::Extension => "extension",
        Store::Released { .. } => "released",
        _ => "unwritten",
    };
    json!({
        "kind": kind, "mirror": component.mirror, "stale": component.is_stale, "start": component.start,
        "end": Some(component.end).filter(|end| *end != u64::MAX), "stripe_size": component.stripe_size,
        "pool": component.pool, "osts": component.osts(),
    })
}

fn text(layout: &Layout, size: u64, lost: &Osts, ranges: &[ByteRange]) -> String {
    let mut lines = Vec::new();
    for component in &layout.components {
        lines.push(heading(component));
        for (stripe, ost) in component.osts().iter().enumerate() {
            let (mark, note) = if lost.contains(ost) { ('X', " lost") } else { ('#', "") };
            let cells: String = cells(component, stripe, size)
                .map(|holds| if holds { mark } else { '.' })
                .collect();
            lines.push(format!("  {ost} |{cells}|{note}"));
        }
    }
    if !lost.is_empty() {
        let (bytes, count) =
            (Size(ByteRange::total(ranges)), counted(ranges.len() as u64, "range"));
        lines.push(format!("lost with {}: {bytes} in {count}", OstIndex::list(lost)));
        lines.extend(
            ranges
                .iter()
                .take(RANGES_SHOWN)
                .map(|range| format!("  {} bytes at {}", range.length, range.offset)),
        );
        lines.extend((ranges.len() > RANGES_SHOWN).then(|| "  and more; --json lists all".into()));
    }
    lines.join("\n")
}

fn heading(component: &Component) -> String {
    let stripes =
        |count: u64| format!("{} of {}", counted(count, "stripe"), Size(component.stripe_size));
    let what = match &component.store {
        Store::Osts(osts) => stripes(osts.len() as u64),
        Store::Unwritten { stripe_count: 0 } => "the default stripes, not written yet".into(),
        Store::Unwritten { stripe_count: u16::MAX } => {
            "stripes on all OSTs, not written yet".into()
        }
        Store::Unwritten { stripe_count } => {
            format!("{}, not written yet", stripes((*stripe_count).into()))
        }
        Store::Mdt => "on the MDT".into(),
        Store::Extension => format!("room to grow, by {} at a time", Size(component.stripe_size)),
        _ => "released to an archive".into(),
    };
    let end =
        if component.end == u64::MAX { "the end".into() } else { Size(component.end).to_string() };
    let notes = [
        (component.mirror > 0).then(|| format!(", mirror {}", component.mirror)),
        component.is_stale.then(|| ", stale".into()),
        component.pool.as_ref().map(|pool| format!(", pool {}", printable(pool))),
    ];
    format!(
        "from {} to {end}: {what}{}",
        Size(component.start),
        notes.into_iter().flatten().collect::<String>()
    )
}

/// Tells for each of the component's first chunks whether `stripe` holds it.
fn cells(component: &Component, stripe: usize, size: u64) -> impl Iterator<Item = bool> {
    let chunks = component.start / component.stripe_size
        ..component.end.min(size).div_ceil(component.stripe_size);
    let start = move |chunk: u64| (chunk * component.stripe_size).max(component.start);
    chunks
        .take(PICTURE_WIDTH as usize)
        .map(move |chunk| component.stripe_at(start(chunk)) == Some(stripe))
}

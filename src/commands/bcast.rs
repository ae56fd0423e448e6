//! `restage bcast`

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::Instant;

use restage_base::{Error, Size, counted};
use restage_nodes::{Broadcast, NodeReport};
use restage_transfer::{Location, Operand, Transfer};

use crate::context::Context;
use crate::{Outcome, exit_code, signals, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Paths, URIs or quoted globs. A folder's contents land in DEST
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<OsString>,
    /// A path on each node, where %n is the node's name. A single file becomes it, unless it ends
    /// in / or is a folder
    #[arg(value_name = "DEST")]
    destination: OsString,
    /// Take only the files that match
    #[arg(long, value_name = "GLOB")]
    include: Vec<String>,
    /// Leave out what matches
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Give read-only hard links to the cache's replicas, where DEST is on the same disk
    #[arg(long)]
    link: bool,
    /// Pull files up to this size, and push larger ones [default: nodes.pull_threshold]
    #[arg(long, value_name = "SIZE")]
    pull_threshold: Option<Size>,
    /// How many pushes a node sends at once [default: nodes.slots]
    #[arg(long, value_name = "N")]
    slots: Option<NonZeroUsize>,
    /// The most bytes a second that each node sends, and that it receives
    #[arg(long, value_name = "SIZE")]
    bandwidth: Option<Size>,
    /// Print nothing but errors
    #[arg(short, long)]
    quiet: bool,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let Context { user_runs, engine, nodes: mut settings, .. } = Context::load()?;
    settings.pull_threshold = arguments.pull_threshold.unwrap_or(settings.pull_threshold);
    settings.slots = arguments.slots.unwrap_or(settings.slots);
    settings.bandwidth = arguments.bandwidth.or(settings.bandwidth);
    let folder = std::env::current_dir()?;
    let place = Location::parse(&arguments.destination, &folder).map_err(Error::Usage)?;
    if place.local_path().is_none() {
        return Err(Error::Usage(format!("DEST must be a path on the nodes, and not {place}")));
    }
    let escaped =
        folder.as_os_str().as_encoded_bytes().split(|byte| *byte == b'%').collect::<Vec<_>>();
    let escaped: OsString = std::os::unix::ffi::OsStringExt::from_vec(escaped.join(&b"%%"[..]));
    let destination = Path::new(&escaped).join(&arguments.destination);
    let includes = arguments.include.iter().map(|glob| format!("include={glob}"));
    let keys = includes.chain(arguments.exclude.iter().map(|glob| format!("exclude={glob}")));
    let keys: Vec<_> = keys.map(|key| Operand::from(OsString::from(key))).collect();
    let nowhere = Operand::from(OsString::from("/dev/null"));
    let parse = |source: OsString| {
        Transfer::parse_with(&source.into(), &nowhere, &keys, &folder, &engine.schemes())
    };
    let sources: Result<Vec<_>, _> = arguments.sources.into_iter().map(parse).collect();
    let broadcast = Broadcast {
        site: &user_runs,
        engine: &engine,
        settings: &settings,
        sources: &sources.map_err(super::bad_transfer)?,
        destination: &destination,
        may_link: arguments.link,
        warn: &|warning| {
            if !arguments.quiet {
                terminal::warn(warning)
            }
        },
    };
    let started = Instant::now();
    let report = signals::unless_stopped(broadcast.run()).await;
    let report = report.map_err(|signal| Error::Failed(format!("stopped by {signal}")))??;
    let seconds = started.elapsed().as_secs_f64();
    let of_nodes = report
        .nodes
        .iter()
        .filter_map(|node| Some(format!("{}: {}", node.name, node.error.as_ref()?)));
    let errors: Vec<_> = report.errors.iter().cloned().chain(of_nodes).collect();
    errors.iter().for_each(|error| terminal::note(format_args!("error: {error}")));
    if arguments.json {
        let mut summary = serde_json::to_value(&report).map_err(std::io::Error::from)?;
        summary["seconds"] = seconds.into();
        terminal::print_json(&summary)?;
    } else if !arguments.quiet {
        let total = |count: fn(&NodeReport) -> u64| report.nodes.iter().map(count).sum::<u64>();
        terminal::note(format_args!(
            "{}, {}, on {} of {} ({seconds:.1} s): {} from the origin, {} from peers, {} from caches",
            counted(report.files - report.errors.len() as u64, "file"),
            Size(report.bytes),
            total(|node| node.error.is_none().into()),
            counted(report.nodes.len() as u64, "node"),
            Size(report.origin_bytes),
            Size(total(|node| node.received_bytes).saturating_sub(report.origin_bytes)),
            Size(total(|node| node.cached_bytes)),
        ));
    }
    exit_code(errors.is_empty())
}

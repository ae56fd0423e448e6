//! `restage probe`

use std::path::PathBuf;
use std::time::{Duration, Instant};

use restage_base::{Error, counted, printable};
use restage_lfs_ext::lustre::{Mount, OstIndex, set_probe_deadline};
use serde_json::json;

use crate::context::Context;
use crate::{Outcome, exit_code, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Any path on the Lustre file system
    mount: PathBuf,
    /// How long an OST may be silent before it counts as lost [default: 25s]
    #[arg(long, value_name = "TIME", value_parser = restage_base::time::parse_duration)]
    deadline: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(arguments: Arguments) -> Outcome {
    Context::load()?;
    arguments.deadline.into_iter().for_each(set_probe_deadline);
    let (name, started) = (printable(&arguments.mount), Instant::now());
    let mount =
        Mount::of(&arguments.mount).map_err(|error| Error::Usage(format!("{name}: {error}")))?;
    let mount =
        mount.ok_or_else(|| Error::Usage(format!("{name} is not on a Lustre file system")))?;
    let health = mount.probe(Duration::ZERO)?;
    let (total, seconds) =
        (health.healthy.len() + health.lost.len(), started.elapsed().as_secs_f64());
    if arguments.json {
        let lost: Vec<_> = health
            .lost
            .iter()
            .map(|(ost, reason)| json!({"index": ost, "name": ost.to_string(), "reason": reason}))
            .collect();
        terminal::print_json(
            &json!({"file_system": mount.name(), "osts": total, "healthy": health.healthy, "lost": lost, "retired": health.retired, "seconds": seconds}),
        )?;
    } else {
        health.lost.iter().try_for_each(|(ost, reason)| {
            terminal::print(format_args!("{ost} is lost: {reason}"))
        })?;
        if !health.retired.is_empty() {
            terminal::print(format_args!("retired: {}", OstIndex::list(&health.retired)))?;
        }
        terminal::print(format_args!(
            "{}: {} of {} healthy ({seconds:.2} s)",
            mount.name(),
            health.healthy.len(),
            counted(total as u64, "OST")
        ))?;
    }
    exit_code(health.lost.is_empty())
}

//! `restage agent`

use std::path::PathBuf;

use restage_nodes::{JoinToken, host_name};

use crate::{Outcome, exit_code, signals};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A file, or - for standard input
    ticket: PathBuf,
    /// [default: the name that Slurm has for this node]
    node: Option<String>,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let node = arguments.node.or(std::env::var("SLURMD_NODENAME").ok()).unwrap_or_else(host_name);
    let ticket = JoinToken::read(&arguments.ticket)?;
    let ended = signals::unless_stopped(restage_nodes::agent(&ticket, &node)).await;
    exit_code(ended.ok().transpose()?.is_some())
}

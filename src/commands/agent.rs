//! `restage agent`

use std::path::PathBuf;

use restage_nodes::{JoinToken, host_name};

use crate::{Outcome, exit_code, signals};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A file, or - for standard input
    token: PathBuf,
    /// [default: the name that Slurm has for this node]
    node: Option<String>,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let node = arguments.node.or(std::env::var("SLURMD_NODENAME").ok()).unwrap_or_else(host_name);
    let token = JoinToken::read(&arguments.token)?;
    let ended = signals::unless_stopped(restage_nodes::agent(&token, &node)).await;
    exit_code(ended.ok().transpose()?.is_some())
}

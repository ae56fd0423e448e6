//! `restage daemon`

use std::process::ExitCode;

use futures::StreamExt;
use tokio::signal::unix::{SignalKind, signal};

use crate::context::Context;
use crate::{Outcome, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// As root, look after the runs of all users in the site's spool
    #[arg(long)]
    site: bool,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    let load = || Context::load()?.daemon(arguments.site, log);
    let daemon = load()?;
    let successors =
        futures::stream::poll_fn(|context| hangup.poll_recv(context)).filter_map(async |()| {
            let loaded = load().inspect(|_| log("the configuration was read again"));
            loaded
                .inspect_err(|error| {
                    log(&format!("error: {error}; the earlier configuration stays"))
                })
                .ok()
        });
    log(concat!("restage ", env!("CARGO_PKG_VERSION"), " is watching"));
    tokio::select! {
        never = daemon.run(successors) => match never {},
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    log("stopped");
    Ok(ExitCode::SUCCESS)
}

fn log(line: &str) {
    // systemd's journal has times of its own.
    match std::env::var_os("JOURNAL_STREAM") {
        Some(_) => terminal::note(line),
        None => terminal::note(format_args!("{} {line}", chrono::Local::now().format("%F %T"))),
    }
}

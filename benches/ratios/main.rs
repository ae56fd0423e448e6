//! restage against a peer or a bound, measured in the same run. `cargo bench -- NAME...` runs the
//! benchmarks whose names contain one of the words.

// Benchmarks may stat what they like.
#![allow(clippy::disallowed_methods)]

mod bcast;
mod center;
mod daemon;
mod lustre;
mod measure;
mod memory;
mod repair;
mod several_nodes;
mod simulator;
mod speed;
mod submit;
mod workflow;

use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;

const BENCHMARKS: &[(&str, fn())] = &[
    ("submit", submit::chain),
    ("plugin", submit::plugin),
    ("repair-blocks", repair::blocks),
    ("lustre-repair", lustre::repair),
    ("lustre-probe", lustre::probe),
    ("pass", lustre::pass),
    ("daemon", daemon::million_files),
    ("cache-shared", center::shared_input),
    ("cache-warm", center::warm_stage_in),
    ("admission", center::budget),
    ("bcast-capped", bcast::capped),
    ("bcast-sbcast", bcast::against_sbcast),
    ("bcast-small", bcast::small_files),
    ("workflow-traffic", workflow::traffic),
    ("workflow-capacity", workflow::capacity),
    ("workflow-hits", workflow::hits),
    ("workflow-threshold", workflow::threshold),
    ("workflow-dispatch", workflow::dispatch),
    ("simulator", simulator::scale),
    ("several-nodes", several_nodes::capped),
    ("speed-local-small", speed::local_small),
    ("speed-local-large", speed::local_large),
    ("speed-http-large", speed::http_large),
    ("speed-ssh-large", speed::ssh_large),
    ("speed-http-far", speed::http_far),
    ("speed-ssh-far", speed::ssh_far),
    ("speed-ftp-far", speed::ftp_far),
    ("speed-chirp-far", speed::chirp_far),
    ("many-files", speed::many_files),
    ("million-files", speed::million_files),
    ("memory-large-file", memory::large_file),
];

fn main() -> ExitCode {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for (name, benchmark) in BENCHMARKS {
        if words.is_empty() || words.iter().any(|word| name.contains(word)) {
            println!("{name}");
            benchmark();
        }
    }
    match measure::MISSES.load(Relaxed) {
        0 => ExitCode::SUCCESS,
        misses => {
            eprintln!("targets missed: {misses}");
            ExitCode::FAILURE
        }
    }
}

//! Timing, and the form of a result.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use restage_testkit::Sandbox;

/// Counts the targets that have been missed so far.
pub(crate) static MISSES: AtomicU32 = AtomicU32::new(0);

pub(crate) fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

/// Runs the rivals in turn, `rounds` times, and gives each one's median.
pub(crate) fn medians<const N: usize>(
    rounds: usize,
    mut rivals: [&mut dyn FnMut() -> f64; N],
) -> [f64; N] {
    let results: Vec<[f64; N]> =
        (0..rounds).map(|_| rivals.each_mut().map(|rival| rival())).collect();
    std::array::from_fn(|rival| {
        let mut times: Vec<_> = results.iter().map(|round| round[rival]).collect();
        times.sort_by(f64::total_cmp);
        times[rounds / 2]
    })
}

/// The most memory that a command had resident, in MiB.
pub(crate) fn peak_memory(sandbox: &Sandbox, command: &str) -> f64 {
    sandbox.sh(&format!("/usr/bin/time -f %M -o peak {command}")).succeeds();
    sandbox.text("peak").trim().parse::<f64>().unwrap() / 1024.0
}

pub(crate) fn at_most(what: &str, ours: f64, peer: f64, unit: &str, target: f64) {
    let ratio = ours / peer;
    let is_met = ratio <= target;
    MISSES.fetch_add(u32::from(!is_met), Relaxed);
    let verdict = if is_met { "met" } else { "MISSED" };
    println!("  {what}: {ours:.3} / {peer:.3} {unit} = {ratio:.3} (at most {target}: {verdict})");
}

//! The simulator's time and memory, on logs of the size that a center has.

use std::fmt::Write;

use restage_testkit::Sandbox;

use crate::measure::{at_most, medians, peak_memory, seconds};

/// 2,048 processors, three quarters in use. Widths and times are log-uniform.
fn log(jobs: usize) -> String {
    let (mut chance, mut now) = (fastrand::Rng::with_seed(1), 0);
    let mut text = "; MaxNodes: 512\n; MaxProcs: 2048\n".to_owned();
    for id in 0..jobs {
        now += chance.u64(..380);
        let (width, time) =
            (2f64.powf(chance.f64() * 10.0) as u32, 2f64.powf(chance.f64() * 14.3) as u32);
        let limit = time * chance.u32(1..5);
        writeln!(text, "{id} {now} -1 {time} {width} -1 -1 {width} {limit} -1 1 1 1 1 1 1 -1 -1")
            .unwrap();
    }
    text
}

pub(crate) fn scale() {
    let sandbox = Sandbox::new();
    for (name, jobs) in [("small", 50_000), ("log", 500_000)] {
        sandbox.write(name, log(jobs));
    }
    let line = |log: &str| format!("restage simulate --only recover --stripes 32 {log}");
    let time = |log: &str| seconds(|| drop(sandbox.sh(&line(log)).succeeds()));
    let [small, one] = medians(3, [&mut || time("small"), &mut || time("log")]);
    at_most("500,000 jobs", one, 5.0, "s", 1.0);
    at_most("500,000 jobs", peak_memory(&sandbox, &line("log")), 300.0, "MiB", 1.0);
    at_most("500,000 / 50,000 jobs", one, small, "s", 15.0);
    println!("  at load 2, where the queue grows without end: {:.1} s", time("log --load 2"));
}

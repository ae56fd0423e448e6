//! What a repair asks of the source.

use restage_testkit::{Nginx, Sandbox, corrupt, noise};

use crate::measure::at_most;

const BLOCK: u64 = 64 << 10;

pub(crate) fn blocks() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::start(&sandbox);
    sandbox.write("www/f", noise(1, 512 << 20));
    sandbox.sh(&format!("restage cp {}/f f", nginx.url())).succeeds();
    nginx.take_requests();
    // A hundred scattered sectors, and a stretch of 256 blocks.
    (0..100).for_each(|at| corrupt(&sandbox.path("f"), at * 61 * BLOCK + 4096, 512));
    corrupt(&sandbox.path("f"), 7000 * BLOCK, 256 * BLOCK as usize);
    sandbox.sh("restage check --verify f && cmp f www/f").succeeds();
    let mebibytes = |bytes: u64| bytes as f64 / f64::from(1 << 20);
    at_most(
        "sent by nginx / damaged blocks",
        mebibytes(nginx.take_bytes_sent()),
        mebibytes(356 * BLOCK),
        "MiB",
        1.02,
    );
}

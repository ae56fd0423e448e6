//! Memory does not grow with the work.

use restage_testkit::{Nginx, Sandbox};

use crate::measure::{at_most, peak_memory};

pub(crate) fn large_file() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::start(&sandbox);
    sandbox.sh("truncate -s 10G www/f").succeeds();
    for (what, source) in
        [("10 GiB from a local file", "www".into()), ("10 GiB over HTTP", nginx.url())]
    {
        at_most(
            what,
            peak_memory(&sandbox, &format!("restage cp {source}/f copy")),
            100.0,
            "MiB",
            1.0,
        );
        sandbox.sh("rm copy").succeeds();
    }
}

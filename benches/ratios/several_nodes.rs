//! A stage-in on four nodes of a real Slurm against one on a single node. Each node reaches the SSH
//! server through a narrow link of its own, of which restage knows nothing.

use std::net::Ipv4Addr;
use std::time::SystemTime;

use restage_testkit::{Cluster, Link, Protocol, Relay, Server, age, free_port, noise};

use crate::measure::at_most;

const NODES: usize = 4;
const LINK: Link = Link { total_rate: 8e6, ..Link::NEAR };

pub(crate) fn capped() {
    let mut cluster = Cluster::of_nodes(NODES);
    let server = Server::start(&mut cluster, Protocol::Ssh);
    let ports = [(); NODES].map(|()| free_port());
    let links = ports.map(|port| Relay::between(Ipv4Addr::LOCALHOST, &[(port, server.port)], LINK));
    // The first port serves the node on which the job is submitted too.
    let ssh = format!(
        "ports=({} {}); exec /usr/bin/ssh -F $HOME/.ssh/config -o 'HostKeyAlias [127.0.0.1]:{}' \
         -p ${{ports[${{SLURMD_NODENAME#node}} + 0]}} \"$@\"",
        ports[0],
        ports.map(|port| port.to_string()).join(" "),
        server.port
    );
    cluster.write_program("bin/ssh", &ssh);

    age(&cluster.write("www/large/f", noise(1, 512 << 20)), 1);
    for at in 0..8000 {
        let size = if at % 200 == 0 { 4 << 20 } else { 1024 + at * 7919 % 90_001 };
        age(&cluster.write(format!("www/tree/{}/{at}", at / 100), noise(at, size as usize)), 1);
    }
    for name in ["large", "tree"] {
        let size = format!(
            "find www/{name} -type f -printf '%s\\n' | awk '{{ sum += $1 }} END {{ print sum }}'"
        );
        let size: f64 = cluster.sh(&size).word().parse().unwrap();
        let [(one, _), (four, traffic)] = [1, NODES].map(|nodes| {
            cluster.sh("rm -rf out; sync").succeeds();
            let source = format!("direct:$HOME/www/{name}/");
            cluster
                .script(&format!("#STAGEIN -N {nodes}\n#STAGEIN {source} -> out/\ntouch started"));
            // `--wait` looks only every half minute, so the compute job's start ends the time.
            let submitted = SystemTime::now();
            cluster.wrapper("--wait job.sh").succeeds();
            let started = cluster.path("started").metadata().unwrap().modified().unwrap();
            let time = started.duration_since(submitted).unwrap().as_secs_f64();
            cluster.sh(&format!("diff -r www/{name} out")).succeeds();
            (time, links.iter().map(Relay::take_bytes).sum::<u64>() as f64)
        });
        at_most(&format!("{name}: four nodes / one node"), four, one, "s", 1.0 / 3.2);
        at_most(&format!("{name}: traffic / data"), traffic / 1e6, size / 1e6, "MB", 1.05);
    }
}

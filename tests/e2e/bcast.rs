//! `restage bcast`, alone and on a real Slurm with four nodes.

use std::path::PathBuf;

use restage_testkit::{Cluster, Daemon, Nginx, Sandbox, age, corrupt, noise, tree, wait_until};
use rustix::process::Signal;
use serde_json::Value;

const LARGE: usize = 3 << 20;
const NODES: [&str; 4] = ["node1", "node2", "node3", "node4"];

/// Fills `www` with files on both sides of the pull threshold, and gives their size.
fn inputs(sandbox: &Sandbox) -> u64 {
    let sizes = [LARGE, LARGE + 1, 0].into_iter().chain((0..300).map(|at| at * 13));
    let write = |(at, size): (usize, usize)| {
        age(&sandbox.write(format!("www/{}/f {at}", at % 3), noise(at as u64, size)), 1);
        size as u64
    };
    sizes.enumerate().map(write).sum()
}

fn total(report: &Value, field: &str) -> u64 {
    report["nodes"].as_array().unwrap().iter().map(|node| node[field].as_u64().unwrap()).sum()
}

/// The files in a node's cache whose paths hold `part`.
fn cached(sandbox: &Sandbox, node: &str, part: &str) -> Vec<PathBuf> {
    let found = sandbox.sh(&format!("find disks -type f -size +0 -path '*/{node}/*{part}*'"));
    found.stdout.lines().map(|line| sandbox.path(line)).collect()
}

#[test]
fn outside_a_job_it_serves_this_machine_and_knows_when_a_source_has_changed() {
    let sandbox = Sandbox::new();
    let size = inputs(&sandbox);
    sandbox
        .sh("chmod 755 'www/0/f 0'; ln -s nowhere www/link; mkdir www/empty; touch www/$'\\xe9\\n'")
        .succeeds();
    let moved = |to: &str| {
        let report = sandbox.sh(&format!("restage bcast --json www {to}")).succeeds().json();
        assert_eq!(tree(&sandbox.path(to)), tree(&sandbox.path("www")));
        report["origin_bytes"].as_u64().unwrap()
    };
    sandbox.sh("chmod 700 www www/2").succeeds();
    assert_eq!(moved("a"), size);
    assert_eq!(sandbox.sh("stat -c %a a a/2").stdout, "700\n700\n");
    sandbox.sh("echo mine >> 'a/1/f 1'").succeeds();
    assert_eq!([moved("b"), moved("b")], [LARGE as u64 + 1, 0]);
    sandbox.write("www/1/f 1", noise(999, LARGE));
    assert_eq!(moved("b"), LARGE as u64);
    sandbox.sh("for f in disks/*/*/objects/*; do chmod u+w $f; printf x >> $f; done").succeeds();
    assert_eq!(moved("c"), size - 1);
}

#[test]
fn sources_land_as_with_cp_and_what_cannot_work_is_refused() {
    let mut sandbox = Sandbox::new();
    sandbox.configure("transfer: {tools: {vault: {get: [printf, '%s', '{path}']}}}");
    sandbox
        .sh("mkdir d e; echo 1 > d/a; echo 2 > d/b.tmp; echo 3 > e/a; ln -s ../e trap")
        .succeeds();
    let landed = |line: &str| {
        sandbox
            .sh(&format!("restage bcast -q {line} && find o -type f | sort | xargs; rm -r o"))
            .stdout
    };
    assert_eq!(landed("d/a o/new"), "o/new\n");
    assert_eq!(landed("d/a o/%%n/"), "o/%n/a\n");
    assert_eq!(landed("--exclude '*.tmp' d vault://h/tape o"), "o/a o/tape\n");
    assert_eq!(landed("'d/*.tmp' e/a o"), "o/a o/b.tmp\n");
    sandbox.sh("restage bcast d e o").exits(2).says("two sources would be put at a");
    sandbox.sh("restage bcast d host:o").exits(2).says("DEST must be a path");
    sandbox.sh("restage bcast absent o").exits(1).says("absent: No such file");
    sandbox
        .sh("mkdir -p s/trap; echo 4 > s/trap/a; restage bcast s .")
        .exits(1)
        .says("in this folder's way");
}

#[test]
fn the_cache_stays_within_its_size_and_spares_what_is_linked() {
    let mut sandbox = Sandbox::new();
    sandbox.configure("nodes: {cache_size: 7M}");
    for (seed, name) in (0..).zip(["a", "b", "c"]) {
        sandbox.write(name, noise(seed, LARGE));
    }
    sandbox.sh("restage bcast --link a o/ && restage bcast b o/ && restage bcast c o/").succeeds();
    assert_eq!(sandbox.sh("stat -c %h:%a o/a").word(), "2:444");
    assert_eq!(sandbox.sh("restage bcast --json a c p").succeeds().json()["origin_bytes"], 0);
    sandbox
        .sh("cat a b c > all; restage bcast all o/ && cmp all o/all")
        .succeeds()
        .says("no room for 1 file");
    assert_eq!((cached(&sandbox, "*", "objects").len(), sandbox.names("o").len()), (2, 4));
}

#[test]
fn a_full_disk_is_named_and_left_clean() {
    let sandbox = Sandbox::new();
    sandbox.write("f", noise(1, LARGE));
    let inside =
        "mount -t tmpfs -o size=1m tmpfs small; restage bcast f small/; echo $? $(ls -A small)";
    let ran = sandbox.sh(&format!("mkdir small; unshare -rm sh -c '{inside}'"));
    assert_eq!(ran.says("small/f: No space left").says("on 0 of 1 node").stdout, "1\n");
}

#[test]
fn a_cache_of_version_1_serves() {
    let sandbox = Sandbox::new();
    let frozen = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen/1/node-cache");
    sandbox
        .sh(&format!(
            "mkdir -p disks/restage-$(id -un); cp -r {frozen} disks/restage-$(id -un)/$(uname -n)"
        ))
        .succeeds();
    let ran = sandbox
        .sh("seq 5 > f; restage cp -q f staged; restage bcast --json staged out && cmp f out");
    assert_eq!(total(&ran.succeeds().json(), "cached_bytes"), 10);
}

#[test]
fn on_pbs_each_node_gets_one_agent_and_the_ticket_is_removed() {
    let mut sandbox = Sandbox::new();
    inputs(&sandbox);
    // Like the real one, it passes on neither input nor the caller's variables.
    sandbox.write_program(
        "bin/pbsdsh",
        "echo $2 >> $HOME/indexes; shift 3; exec env -i \"$@\" < /dev/null",
    );
    sandbox.add_to_path(&sandbox.path("bin"));
    sandbox.set("PBS_NODEFILE", sandbox.write("nodes", "a.site\na.site\nb.site\n"));
    sandbox.sh("PBS_JOBID=1.head restage bcast www out/%n").succeeds().says("on 2 of 2 nodes");
    assert_eq!(tree(&sandbox.path("out/b.site")), tree(&sandbox.path("www")));
    assert_eq!(
        (&*sandbox.sh("sort indexes | xargs").stdout, sandbox.names("state/tickets").len()),
        ("0 2\n", 0)
    );
}

#[test]
fn the_origin_is_read_once_and_a_later_job_moves_nothing() {
    let cluster = Cluster::of_nodes(4);
    let (nginx, size) = (Nginx::start(&cluster), inputs(&cluster));
    for (job, from_origin, from_caches) in [("a", size, 0), ("b", 0, 4 * size)] {
        let line = format!(
            "http_proxy=http://127.0.0.1:1 no_proxy=localhost restage bcast --json http://localhost:{}/ {job}/%n > report",
            nginx.port
        );
        let id = cluster
            .sh(&format!("sbatch --parsable -N4 -n8 -c2 -o log --wrap '{line}; touch {job}.done'"))
            .succeeds()
            .word();
        wait_until(&format!("job {id} is done"), || cluster.has(format!("{job}.done")));
        assert_eq!(cluster.text("log"), "");
        let report = cluster.sh("cat report").json();
        assert_eq!(
            (&report["origin_bytes"], total(&report, "cached_bytes")),
            (&from_origin.into(), from_caches)
        );
        let files = nginx
            .take_requests()
            .into_iter()
            .filter(|line| line[0] == "GET" && !line[4].ends_with('/'));
        assert_eq!(files.map(|line| line[2].parse::<u64>().unwrap()).sum::<u64>(), from_origin);
        NODES
            .iter()
            .for_each(|node| drop(cluster.sh(&format!("diff -r www {job}/{node}")).succeeds()));
        assert_eq!(cluster.processes(&["restage agent"]), [0; 0]);
    }
}

/// A broadcast of one file that is slow enough to be disturbed, with all nodes in mid-transfer.
fn under_way(cluster: &Cluster) -> Daemon {
    let line = "salloc -Q -N4 sh -c 'restage bcast --json --bandwidth 500K f out/%n/ > report'";
    let run = cluster.spawn(line, "log");
    wait_until("the last node has bytes", || !cached(cluster, "node4", "draft").is_empty());
    run
}

fn four_nodes() -> Cluster {
    let mut cluster = Cluster::of_nodes(4);
    cluster.configure("nodes: {stall_timeout: 6s}");
    cluster.write("f", noise(1, LARGE));
    cluster
}

fn whole(cluster: &Cluster) -> Vec<&'static str> {
    NODES
        .into_iter()
        .filter(|node| cluster.sh(&format!("cmp f out/{node}/f")).code == Some(0))
        .collect()
}

fn agent(node: &str) -> [String; 2] {
    ["restage agent".into(), format!("SLURMD_NODENAME={node}")]
}

#[test]
fn the_rest_carry_on_when_a_peer_dies_or_stalls() {
    for (node, signal, words) in
        [("node1", Signal::KILL, "it has ended"), ("node2", Signal::STOP, "it was silent")]
    {
        let cluster = four_nodes();
        let mut run = under_way(&cluster);
        cluster.signal(&agent(node).each_ref().map(|word| &**word), signal);
        assert_eq!(run.wait().code(), Some(1));
        cluster.sh("cat log").says(&format!("error: {node}: its agent is lost: {words}"));
        assert_eq!(
            whole(&cluster),
            NODES.into_iter().filter(|other| *other != node).collect::<Vec<_>>()
        );
    }
}

#[test]
fn a_peer_that_serves_wrong_bytes_is_dropped() {
    let cluster = four_nodes();
    cluster.sh("salloc -N1 -w node1 restage bcast f first").succeeds();
    let mut run = under_way(&cluster);
    wait_until("the first node has its copy", || cluster.has("out/node1/f"));
    cluster.sh("chmod u+w disks/*/node1/objects/*").succeeds();
    corrupt(&cached(&cluster, "node1", "objects")[0], LARGE as u64 - 10, 10);
    assert!(run.wait().success(), "{}", cluster.text("log"));
    assert_eq!(whole(&cluster), NODES);
    assert_eq!(cluster.text("log"), "warning: node1 is not asked any more: it sent wrong bytes\n");
}

#[test]
fn strangers_get_nothing_and_agents_end_with_the_command() {
    let cluster = four_nodes();
    let _run = under_way(&cluster);
    let id = cluster.processes(&agent("node2").each_ref().map(|word| &**word))[0];
    let address = cluster.sh(&format!("ss -Hltnp | awk '/pid={id},/ {{print $4}}'")).word();
    assert!(address.starts_with("127.0.0.1:"));
    for token in [String::new(), "0".repeat(64)] {
        let line = format!(
            "curl -so /dev/null -w '%{{http_code}}' -H 'Authorization: Bearer {token}' {address}/0"
        );
        assert_eq!(cluster.sh(&line).word(), "401");
    }
    assert!(
        cluster
            .sh(&format!("xargs -0 < /proc/{id}/cmdline"))
            .stdout
            .ends_with("/restage agent -\n")
    );
    cluster.signal(&["restage bcast", "SLURM_JOB_ID"], Signal::KILL);
    wait_until("the agents have ended", || cluster.processes(&["restage agent"]).is_empty());
    assert!(cached(&cluster, "*", "draft").is_empty());
}

#[test]
fn a_missing_node_and_a_file_that_the_origin_refuses_stop_nothing_else() {
    let mut cluster = four_nodes();
    inputs(&cluster);
    let refusal = r#"location ~ "f [04]$" { if ($request_method = GET) { return 403; } }"#;
    let nginx = Nginx::with(&cluster, "", refusal);
    let line = format!(
        "touch allocated; until test -e go; do sleep 0.1; done; restage bcast {}/ out/%n",
        nginx.url()
    );
    let mut run = cluster.spawn(&format!("salloc -k -N4 sh -c '{line}'"), "log");
    wait_until("the job has its nodes", || cluster.has("allocated"));
    cluster.kill_node(3);
    cluster.write("go", "");
    assert_eq!(run.wait().code(), Some(1));
    cluster
        .sh("cat log")
        .says("error: node3: ")
        .says("f%200: the server answers 403")
        .says("301 files")
        .says("on 3 of 4");
    cluster
        .sh("rm 'www/0/f 0' 'www/1/f 4'; for n in 1 2 4; do diff -r www out/node$n || exit; done")
        .succeeds();
    cluster.sh("scontrol update node=node3 state=down reason=killed").succeeds();
}

#[test]
fn links_that_leave_the_source_bring_their_data_and_one_without_any_is_named() {
    let sandbox = Sandbox::new();
    let make = "mkdir -p blobs/d snapshot; echo 1 > blobs/a; echo 2 > blobs/d/b; ln -s ../a blobs/d/up; cd snapshot
        ln -s ../blobs/a model; ln -s $HOME/blobs/d folder; ln -s model inner";
    sandbox.sh(make).succeeds();
    sandbox.sh("restage bcast snapshot/ out/ && mv blobs gone").succeeds();
    assert_eq!(
        sandbox.sh("cat out/{model,inner,folder/b,folder/up} | xargs; find out -type l").stdout,
        "1 1 2 1\nout/inner\n"
    );
    sandbox
        .sh("restage bcast snapshot/ again/ --exclude folder")
        .exits(1)
        .says("the link model leads to ../blobs/a");
}

#[test]
fn a_file_that_is_written_once_serves_later_jobs_unless_it_has_been_changed() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir in; for f in kept removed edited; do echo $f > in/$f; done; touch -d -1hour in/*; sleep 2").succeeds();
    let origin_bytes = |to: &str| {
        sandbox.sh(&format!("restage bcast --json in/ {to}/")).succeeds().json()["origin_bytes"]
            .clone()
    };
    assert_eq!(origin_bytes("first"), 20);
    assert_eq!(
        sandbox.sh("stat -c %h first/kept; rm first/removed; echo EDITED > first/edited").stdout,
        "2\n"
    );
    assert_eq!(origin_bytes("second"), 7);
    sandbox.sh("echo KEPT > first/kept; diff -r in second").succeeds();
    assert_eq!(origin_bytes("third"), 0);
    sandbox.sh("diff -r in third").succeeds();
}

#[test]
fn each_part_of_a_heterogeneous_job_is_served() {
    let cluster = Cluster::of_nodes(3);
    cluster.write("data", "x");
    cluster.write(
        "job.sh",
        "#!/bin/bash\n#SBATCH -N1 -o log\n#SBATCH hetjob\n#SBATCH -N2\nrestage bcast data on/%n/",
    );
    cluster.sh("sbatch job.sh").succeeds();
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.sh("cat on/*/data").stdout, "xxx", "{}", cluster.text("log"));
}

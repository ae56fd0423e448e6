//! The workloads of BAD-FS and of data diffusion, scaled down, on a real Slurm with four nodes.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use restage_testkit::{Cluster, Link, Protocol, Server, noise};
use serde_json::Value;

use crate::measure::{at_most, seconds};

const MIB: usize = 1 << 20;
const SLURM: &str = "--scheduler slurm";
const POOL: &str = "--scheduler slurm --pool 4 --slots 1";

fn cluster() -> (Cluster, Server) {
    let mut cluster = Cluster::of_nodes(4);
    cluster.sh("scontrol update partition=dataxfer nodes=ALL").succeeds();
    let server = Server::behind(&mut cluster, Protocol::WebDav, Link::NEAR, "");
    cluster.set("URL", &server.url);
    (cluster, server)
}

/// Gives the status, and the time.
fn run(cluster: &Cluster, options: &str) -> (Value, f64) {
    let mut status = Value::Null;
    let time = seconds(|| {
        status = cluster
            .sh(&format!("restage workflow run flow --restart --json {options}"))
            .succeeds()
            .json()
    });
    (status, time)
}

/// Each stage reads its batch file and the last stage's pipe, and writes a pipe and an endpoint.
fn pipelines(cluster: &Cluster, (width, depth): (usize, usize), batch: usize, pipe: usize) {
    cluster.write("stage.sh", format!("set -e; cat batch/* pipe/* 2>&1 | cksum > sum; head -c {pipe} /dev/zero > pipe/next; seq 1000 > pipe/end"));
    let mut text = format!(
        "for i in 1..{width}\nvolume p$i scratch {}\nextract p$i end $URL/end.$i\nend\n",
        pipe + 4096
    );
    for stage in 0..depth {
        cluster.write(format!("www/batch{stage}"), noise(stage as u64, batch));
        let after = stage
            .checked_sub(1)
            .map(|last| format!("parent j{last}.$i child j{stage}.$i"))
            .unwrap_or_default();
        text += &format!(
            "volume b{stage} $URL/batch{stage}\nfor i in 1..{width}\njob j{stage}.$i stage.sh\n{after}
            mount b{stage} j{stage}.$i batch\nmount p$i j{stage}.$i pipe\nend\n"
        );
    }
    cluster.write("flow", text);
}

pub(crate) fn traffic() {
    let ((cluster, server), (width, depth), (batch, pipe)) =
        (cluster(), (8, 2), (16 * MIB, 4 * MIB));
    pipelines(&cluster, (width, depth), batch, pipe);
    let least = (depth * batch + width * 3893) as f64 / 1e6;
    for (name, options) in [("each job the scheduler's", SLURM), ("a pool", POOL)] {
        run(&cluster, options);
        at_most(
            &format!("{name}: traffic / batch and endpoints"),
            server.relay.take_bytes() as f64 / 1e6,
            least,
            "MB",
            1.05,
        );
    }
    for stage in 0..depth {
        let submit = |pipeline| {
            let own = format!("$SCRATCH/{stage}.{pipeline}");
            let input = if stage > 0 {
                format!("#STAGEIN $URL/pipe{pipeline}/ -> {own}/pipe/")
            } else {
                String::new()
            };
            let output = if stage + 1 < depth {
                format!("pipe/ -> $URL/pipe{pipeline}/")
            } else {
                format!("pipe/end -> $URL/end.{pipeline}")
            };
            let work = format!("mkdir -p {own}/pipe; cd {own}; bash $HOME/stage.sh");
            cluster.submit("", &format!("#STAGEIN $URL/batch{stage} -> {own}/batch/\n{input}\n{work}\n#STAGEOUT {own}/{output}"))
        };
        for job in (0..width).map(submit).collect::<Vec<_>>() {
            cluster.wait_for(&job, "done");
        }
    }
    let traffic = server.relay.take_bytes() as f64 / 1e6;
    println!("  staged job by job: {traffic:.3} / {least:.3} MB = {:.3}", traffic / least);
}

pub(crate) fn capacity() {
    let ((cluster, server), budget) = (cluster(), 64 * MIB);
    for (name, batch, pipe) in
        [("batch-heavy", budget * 3 / 4, 4096), ("pipe-heavy", 4096, budget * 3 / 10)]
    {
        pipelines(&cluster, (16, 4), batch, pipe);
        server.relay.take_bytes();
        let (is_over, mut peak) = (AtomicBool::new(false), 0.0_f64);
        let (status, time) = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    // Each file once, whatever names it has, and all in one short look.
                    let sum = "find scratch -type f -printf '%i %s\\n' | sort -uk1,1 | awk '{sum += $2} END {print sum + 0}'";
                    peak = peak.max(cluster.sh(sum).word().parse().unwrap());
                }
            });
            let result = run(&cluster, &format!("{SLURM} --transfers here --budget {budget}"));
            is_over.store(true, Relaxed);
            result
        });
        let fetched = status["bytes_fetched"].as_f64().unwrap() / (4 * batch) as f64;
        println!(
            "  {name}: {} of 64 jobs done, {} failed, in {time:.1} s; batch data fetched {fetched:.2} times",
            status["done"],
            status["failures"].as_array().unwrap().len()
        );
        at_most(&format!("{name}: peak use / budget"), peak / 1e6, budget as f64 / 1e6, "MB", 1.0);
    }
}

/// Jobs that each read one of `files`, drawn by chance. With `is_staged`, all files are on scratch
/// before the first of them is ready. Otherwise the order of admission alone groups them by file.
fn readers(
    cluster: &Cluster,
    (jobs, files): (usize, usize),
    size: usize,
    command: &str,
    is_staged: bool,
) {
    let mut chance = fastrand::Rng::with_seed(1);
    (0..files)
        .for_each(|file| drop(cluster.write(format!("www/{file}/f"), noise(file as u64, size))));
    let job = |job| format!("job j{job} {command}\nmount v{} j{job} in\n", chance.usize(..files));
    let (last, mut text) = (files - 1, (0..jobs).map(job).collect::<String>());
    text += &format!("for f in 0..{last}\nvolume v$f $URL/$f/f\nend\n");
    if is_staged {
        text += &format!(
            "for f in 0..{last}\njob first$f true\nmount v$f first$f in\nparent first$f child all\nend\n"
        );
        text += &format!("job all true\nfor j in 0..{}\nparent all child j$j\nend", jobs - 1);
    }
    cluster.write("flow", text);
}

pub(crate) fn hits() {
    let (cluster, _server) = cluster();
    readers(&cluster, (2000, 20), MIB, "cksum in/f", true);
    let policies = ["good-cache-compute", "max-cache-hit", "max-compute-util", "first-available"];
    let cases = policies.map(|policy| (policy, "lru")).into_iter().chain([(policies[3], "2mark")]);
    for (policy, eviction) in cases {
        let (status, time) = run(
            &cluster,
            &format!(
                "{POOL} --dispatch {policy} --cache-size 6M --eviction {eviction} -- --exclusive"
            ),
        );
        let counts =
            ["cache_hits", "from_peers", "from_scratch"].map(|name| status[name].as_f64().unwrap());
        let [hits, peers, scratch] = counts.map(|count| 100.0 * count / counts.iter().sum::<f64>());
        println!(
            "  {policy}, {eviction}: {hits:.1}% hits, {peers:.1}% from peers, {scratch:.1}% from scratch, {time:.1} s"
        );
        if policy == policies[0] {
            at_most("misses / jobs", 100.0 - hits, 100.0, "%", 0.05);
        }
    }
}

/// Sixteen slots, so that one which is free leaves 94% in use. Half of the jobs read one file, and its
/// worker alone cannot keep up with them.
pub(crate) fn threshold() {
    let (cluster, _server) = cluster();
    readers(&cluster, (800, 8), MIB, "sleep 0.1", true);
    let skewed = (1..4).fold(cluster.text("flow"), |text, file| {
        text.replace(&format!("mount v{file} j"), "mount v0 j")
    });
    cluster.write("flow", skewed);
    for policy in [
        "max-compute-util",
        "good-cache-compute",
        "good-cache-compute --threshold 50",
        "max-cache-hit",
    ] {
        let (status, time) = run(
            &cluster,
            &format!(
                "{SLURM} --pool 4 --slots 4 --dispatch {policy} --cache-size 8M -- --exclusive"
            ),
        );
        println!("  {policy}: {} copies from peers, {time:.1} s", status["from_peers"]);
    }
}

pub(crate) fn dispatch() {
    let (cluster, _server) = cluster();
    readers(&cluster, (105_000, 1000), 1024, "true", false);
    let line = format!(
        "/usr/bin/time -q -f '%M %e %U %S' -o used restage workflow run flow {POOL} -- --exclusive"
    );
    let mut coordinator = cluster.spawn(&line, "log");
    let status = || cluster.sh("sleep 2; restage workflow status flow --json || echo {}").json();
    while status()["dispatches"].as_u64() < Some(5000) {
        assert!(coordinator.is_running(), "{}", cluster.text("log"));
    }
    cluster.sh("restage workflow cancel flow").succeeds();
    let (_, status) = (coordinator.wait(), status());
    let used: Vec<f64> =
        cluster.text("used").split_whitespace().map(|word| word.parse().unwrap()).collect();
    let (jobs, deciding) =
        (status["dispatches"].as_f64().unwrap(), status["dispatch_seconds"].as_f64().unwrap());
    at_most("3,750 / decisions", 3750.0, jobs / deciding, "a second", 1.0);
    at_most(
        "3,750 / jobs by all the coordinator's processor time",
        3750.0,
        jobs / (used[2] + used[3]),
        "a second",
        1.0,
    );
    println!(
        "  {jobs} jobs in {} s of it; {:.0} a second in all",
        used[2] + used[3],
        jobs / used[1]
    );
    at_most("the coordinator", used[0] / 1024.0, 300.0, "MiB", 1.0);
}

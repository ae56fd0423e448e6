//! The shared cache and admission, on a real Slurm.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use restage_testkit::{Cluster, Kind, Link, Protocol, Sandbox, Server, age, noise, wait_until};

use crate::measure::{at_most, medians, seconds};

const JOBS: usize = 32;
/// One link of 20 MB/s, however many streams share it.
const SLOW: Link = Link { total_rate: 20e6, ..Link::FAR };

/// With room for all jobs at once.
fn cluster() -> Cluster {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.sh("scontrol update partition=dataxfer oversubscribe=force:8").succeeds();
    cluster
}

fn serve(sandbox: &mut Sandbox, size: usize) -> Server {
    let server = Server::behind(sandbox, Protocol::Http, SLOW, "");
    age(&sandbox.write("www/input", noise(1, size)), 1);
    server
}

fn wait_for_all(cluster: &Cluster, jobs: &[String]) {
    for job in jobs {
        cluster.wait_for(job, "done");
    }
}

pub(crate) fn shared_input() {
    let (mut cluster, size) = (cluster(), 128 << 20);
    let server = serve(&mut cluster, size);
    cluster.sh("scontrol update partition=dataxfer state=down").succeeds();
    let script = format!(
        "#STAGEIN {}/input -> $SCRATCH/$SLURM_JOB_ID cache=yes\ncmp www/input scratch/$SLURM_JOB_ID",
        server.url
    );
    let jobs: Vec<_> = (0..JOBS).map(|_| cluster.submit("", &script)).collect();
    cluster.sh("scontrol update partition=dataxfer state=up").succeeds();
    wait_for_all(&cluster, &jobs);
    let waited = cluster
        .sh("grep -l 'another process that fetches' state/runs/*/stage-in.log | wc -l")
        .word();
    println!("  {waited} of {JOBS} stage-ins found the fetch under way");
    at_most(
        "traffic / size",
        server.relay.take_bytes() as f64 / 1e6,
        size as f64 / 1e6,
        "MB",
        1.05,
    );
}

pub(crate) fn budget() {
    let (mut cluster, size) = (cluster(), |job: usize| (1 + job * 7 % 16) << 20);
    let budget = (0..JOBS).map(size).sum::<usize>() / 4;
    cluster
        .configure(&format!("{{recovery: {{interval: 500ms}}, admission: {{budget: {budget}}}}}"));
    let _daemon = cluster.spawn("restage daemon", "daemon.log");
    wait_until("the daemon makes passes", || cluster.has("state/keeper.json"));
    let is_over = AtomicBool::new(false);
    let peak = std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut peak = 0;
            while !is_over.load(Relaxed) {
                let entries =
                    std::fs::read_dir(cluster.path("scratch")).into_iter().flatten().flatten();
                // A download's lock and journal are not input.
                let data = entries
                    .filter(|entry| entry.path().extension().is_none_or(|end| end == "part"));
                peak = peak.max(data.filter_map(|entry| Some(entry.metadata().ok()?.len())).sum());
                std::thread::sleep(Duration::from_millis(2));
            }
            peak
        });
        let submit = |job| {
            cluster.write(format!("in/{job}"), noise(job as u64, size(job)));
            cluster.submit("", &format!("#STAGEIN in/{job} -> $SCRATCH/\nsleep 1; cmp in/{job} scratch/{job}\n#STAGEOUT -cleanup"))
        };
        wait_for_all(&cluster, &(0..JOBS).map(submit).collect::<Vec<_>>());
        is_over.store(true, Relaxed);
        watcher.join().unwrap()
    });
    println!("  all {JOBS} jobs are done, and {} files are left", cluster.names("scratch").len());
    at_most("peak use / budget", peak as f64 / 1e6, budget as f64 / 1e6, "MB", 1.0);
}

pub(crate) fn warm_stage_in() {
    let mut sandbox = Sandbox::new();
    let server = serve(&mut sandbox, 256 << 20);
    sandbox.write("job.sh", format!("#STAGEIN {}/input -> $SCRATCH/ cache=yes", server.url));
    let stage_in = |forget: &str| {
        sandbox.sh(&format!("rm -rf scratch {forget}; sync -f .")).succeeds();
        let time = seconds(|| drop(sandbox.sh("restage run job.sh").succeeds()));
        sandbox.sh("cmp www/input scratch/input").succeeds();
        time
    };
    let [cold, warm] = medians(3, [&mut || stage_in("state/cache"), &mut || stage_in("")]);
    at_most("warm / cold", warm, cold, "s", 0.1);
}

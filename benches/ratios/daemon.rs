//! The site's daemon over 10,000 waiting runs with a million files, on a real Slurm.

use std::fs;
use std::time::{Duration, Instant};

use restage_lfs_ext::lustre::Layout;
use restage_testkit::{Cluster, Kind, Lustre};

use crate::measure::at_most;

const RUNS: usize = 10_000;
const FILES: usize = 100;
const OSTS: u32 = 100;

/// Copies one real run for as many real jobs. Each has 99 local files, and one on the stand-in for Lustre.
/// Gives the number of runs on OST 0.
fn populate(cluster: &Cluster) -> usize {
    cluster
        .sh(&format!("mkdir tree; for n in $(seq {}); do echo x > tree/$n; done", FILES - 1))
        .succeeds();
    let job = cluster
        .submit("--begin=2099-01-01", "#STAGEIN tree -> in/2\n#STAGEIN tree/1 -> $SCRATCH/2");
    cluster.wait_for(&job, "waiting");
    let submit = format!(
        "seq {} | xargs -P4 -I@ sbatch -Q -J job.sh --begin=2099-01-01 --wrap true",
        RUNS - 1
    );
    cluster.sh(&submit).succeeds();
    let first = format!("spool/root/runs/{}", cluster.names("spool/root/runs")[0]);
    let time = fs::metadata(cluster.path("scratch/2")).unwrap().modified().unwrap();
    let ost_of = |id: usize| {
        let layout =
            xattr::get(cluster.path(format!("scratch/{id}")), "lustre.lov").unwrap().unwrap();
        Layout::decode(&layout).unwrap().osts().first().unwrap().0
    };
    for id in 3..=RUNS + 1 {
        for file in ["run.json", "stage-in.json", "inputs.jsonl"] {
            let text = cluster.text(format!("{first}/{file}"));
            let text = text
                .replace("\"compute\":\"2\"", &format!("\"compute\":\"{id}\""))
                .replace(",\"is_marked\":true", "");
            let text = text
                .replace("/in/2", &format!("/in/{id}"))
                .replace("scratch/2", &format!("scratch/{id}"));
            cluster.write(format!("{first}-{id}/{file}"), text);
        }
        fs::create_dir(cluster.path(format!("in/{id}"))).unwrap();
        for file in 1..FILES {
            fs::hard_link(
                cluster.path(format!("in/2/{file}")),
                cluster.path(format!("in/{id}/{file}")),
            )
            .unwrap();
        }
        fs::File::open(cluster.write(format!("scratch/{id}"), "x\n"))
            .unwrap()
            .set_modified(time)
            .unwrap();
        let placement = format!(
            r#"{{"version":1,"inputs":{},"osts":{{"scratch":[{}]}}}}"#,
            FILES + 1,
            ost_of(id)
        );
        cluster.write(format!("{first}-{id}/placement.json"), placement);
    }
    (2..=RUNS + 1).filter(|id| ost_of(*id) == 0).count()
}

fn metric(cluster: &Cluster, name: &str) -> f64 {
    let text = fs::read_to_string(cluster.path("metrics")).unwrap_or_default();
    text.lines()
        .find_map(|line| line.strip_prefix(&format!("restage_{name} "))?.parse().ok())
        .unwrap_or(0.0)
}

/// Waits for the end of the next pass, and gives its duration.
fn next_pass(cluster: &Cluster) -> f64 {
    let (passes, began) = (metric(cluster, "passes_total"), Instant::now());
    while metric(cluster, "passes_total") == passes {
        assert!(began.elapsed().as_secs() < 120, "{}", cluster.text("daemon.log"));
        std::thread::sleep(Duration::from_millis(20));
    }
    metric(cluster, "pass_duration_seconds")
}

pub(crate) fn million_files() {
    let mut cluster = Cluster::with(Kind::Slurm, "MaxJobCount=20000");
    let (lustre, top) =
        (Lustre::stand_in(&mut cluster, OSTS), cluster.path("").display().to_string());
    cluster.configure(&format!("spool: {top}spool\nrecovery: {{grace: 1h, probe_deadline: 25s, metrics: metrics, site_folder: {top}site}}"));
    let state = cluster.path("spool/root");
    cluster.set("RESTAGE_STATE", state);
    cluster.sh("install -d -m 1777 spool; install -d -m 700 spool/root; sync -f .").succeeds();
    let affected = populate(&cluster);
    cluster.sh("sync -f .").succeeds();

    let mut daemon =
        cluster.spawn("/usr/bin/time -f %M -o peak restage daemon --site", "daemon.log");
    println!("  the first pass, which reads all records: {:.2} s", next_pass(&cluster));
    next_pass(&cluster);
    lustre.take_requests();
    let mut times = [(); 5].map(|()| next_pass(&cluster));
    times.sort_by(f64::total_cmp);
    assert_eq!(
        [metric(&cluster, "watched_jobs"), metric(&cluster, "holds_total")],
        [RUNS as f64, 0.0]
    );
    at_most("a healthy pass, with its sweep", times[2], 1.0, "s", 1.0);
    let requests = lustre.take_requests();
    println!(
        "  for each pass: {} pings of {OSTS} OSTs, and {} files on Lustre",
        requests.pings / 5,
        requests.files.len() / 5
    );

    lustre.lose(0);
    let (lost, mut passes) = (Instant::now(), 0.0);
    while metric(&cluster, "held_jobs") < affected as f64 && passes < 10.0 {
        next_pass(&cluster);
        passes += 1.0;
    }
    assert_eq!(cluster.sh("squeue -h -o %r | grep -c JobHeldAdmin").word(), affected.to_string());
    println!("  {affected} jobs were held {:.1} s after the loss", lost.elapsed().as_secs_f64());
    at_most("passes until then", passes, 2.0, "", 1.0);
    cluster.sh(&format!("pkill -TERM -P {}", daemon.id())).succeeds();
    daemon.wait();
    at_most(
        "the daemon or its largest worker",
        cluster.text("peak").trim().parse::<f64>().unwrap() / 1024.0,
        100.0,
        "MiB",
        1.0,
    );
    cluster.sh("scancel --me").succeeds();
}

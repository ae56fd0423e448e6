//! The probe, a repair and a pass, on the stand-in for Lustre.

use restage_testkit::{Cluster, Kind, Link, Lustre, Nginx, Relay, Sandbox, noise};

use crate::measure::{at_most, medians, peak_memory, seconds};

pub(crate) fn repair() {
    let mut sandbox = Sandbox::new();
    let (lustre, nginx) = (Lustre::stand_in(&mut sandbox, 40), Nginx::start(&sandbox));
    let _far =
        Relay::start([127, 0, 0, 2].into(), [nginx.port], Link { total_rate: 20e6, ..Link::FAR });
    sandbox.write("www/f", noise(1, 512 << 20));
    let staging = seconds(|| {
        drop(
            sandbox
                .sh(&format!("restage cp http://127.0.0.2:{}/f scratch/f stripes=32", nginx.port))
                .succeeds(),
        )
    });
    nginx.take_requests();
    // An OST that only fails its pings is asked again for some seconds, whatever the file's size.
    lustre.lose(5);
    lustre.deactivate_on_client(5);
    let repair =
        seconds(|| drop(sandbox.sh("restage check scratch/f").succeeds().says("repaired")));
    at_most(
        "sent by nginx / lost",
        nginx.take_bytes_sent() as f64 / f64::from(1 << 20),
        16.0,
        "MiB",
        1.02,
    );
    at_most("repair of 1 stripe in 32 / staging again", repair, staging, "s", 0.0667);
}

pub(crate) fn probe() {
    let mut sandbox = Sandbox::new();
    let lustre = Lustre::stand_in(&mut sandbox, 512);
    let [healthy] =
        medians(9, [&mut || seconds(|| drop(sandbox.sh("restage probe scratch").succeeds()))]);
    at_most("512 OSTs", healthy, 0.3, "s", 1.0);
    (0..256).for_each(|ost| lustre.silence(ost, 3.0));
    let report = sandbox.sh("restage probe --deadline 2s --json scratch").exits(1).json();
    assert_eq!(report["lost"].as_array().unwrap().len(), 256);
    at_most(
        "256 of them silent / the deadline",
        report["seconds"].as_f64().unwrap(),
        2.0,
        "s",
        1.1,
    );
}

/// One real run, copied 10,000 times for as many real jobs, each with an input of its own.
pub(crate) fn pass() {
    const RUNS: u32 = 10_000;
    let mut cluster = Cluster::with(Kind::Slurm, "MaxJobCount=20000");
    cluster.write("in", "x");
    let job = cluster.submit("--hold", "#STAGEIN in -> $SCRATCH/in");
    cluster.wait_for(&job, "waiting");
    let gate = || {
        seconds(|| {
            drop(cluster.command(Sandbox::programs().join("restage")).args(["gate", &job]).output())
        })
    };
    cluster
        .sh(&format!("seq {} | xargs -P4 -I@ sbatch -Q -J job.sh --hold --wrap true", RUNS - 1))
        .succeeds();
    let first = format!("state/runs/{}", cluster.names("state/runs")[0]);
    let time = std::fs::metadata(cluster.path("scratch/in")).unwrap().modified().unwrap();
    for id in 3..=RUNS + 1 {
        for file in ["run.json", "stage-in.json", "inputs.jsonl"] {
            let text = cluster
                .text(format!("{first}/{file}"))
                .replace(",\"is_marked\":true", "")
                .replace("\"compute\":\"2\"", &format!("\"compute\":\"{id}\""));
            cluster.write(
                format!("{first}-{id}/{file}"),
                text.replace("scratch/in", &format!("scratch/{id}")),
            );
        }
        std::fs::File::open(cluster.write(format!("scratch/{id}"), "x"))
            .unwrap()
            .set_modified(time)
            .unwrap();
    }
    at_most("restage gate", medians(21, [&mut || gate()])[0] * 1e3, 10.0, "ms", 1.0);
    cluster.write_program("bin/squeue", "echo >> $HOME/queries; exec /usr/bin/squeue \"$@\"");
    let programs = cluster.path("bin");
    cluster.add_to_path(&programs);
    assert_eq!(cluster.sh("restage check --json").succeeds().json()["files_checked"], RUNS);
    at_most("scheduler queries", cluster.text("queries").len() as f64, 1.0, "", 1.0);
    let [time] =
        medians(5, [&mut || seconds(|| drop(cluster.sh("restage check").succeeds().is_silent()))]);
    at_most("a pass over 10,000 waiting runs", time, 1.0, "s", 1.0);
    at_most("its memory", peak_memory(&cluster, "restage check"), 100.0, "MiB", 1.0);
    cluster.sh("scancel --me").succeeds();
}

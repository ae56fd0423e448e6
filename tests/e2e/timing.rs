//! `-begin auto`.

use restage_testkit::{Cluster, Kind, Nginx, noise, wait_until};

const SCRIPT: &str = "#STAGEIN -begin auto -size 600M\n#STAGEIN touch staged\ntest -e staged";

/// In seconds since 1970.
fn begin_time(cluster: &Cluster, job: &str) -> i64 {
    let ask = match cluster.kind {
        Kind::Slurm => format!("squeue -h -j {job} -o %S"),
        _ => format!("qstat -f {job} | sed -n 's/.*Execution_Time = //p'"),
    };
    cluster.sh(&format!("date +%s -d \"$({ask})\"")).succeeds().word().parse().unwrap()
}

fn stage_in(cluster: &Cluster, job: &str) -> String {
    cluster.status(job)["jobs"][0]["id"].as_str().unwrap().into()
}

#[test]
fn it_begins_the_transfer_time_and_the_margin_before_the_jobs_own_begin_time() {
    for kind in [Kind::Slurm, Kind::Pbs] {
        let cluster = Cluster::start(kind);
        let job = cluster.submit(cluster.either("--begin=2099-01-01", "-a 209901010000"), SCRIPT);
        assert_eq!(
            begin_time(&cluster, &job) - begin_time(&cluster, &stage_in(&cluster, &job)),
            60 + 600
        );
        cluster
            .sh(&format!("restage status {job}"))
            .says("waits for 2098-12-31 23:49:00, to stage in about 1m");

        cluster.write(".config/restage/config.yaml", "just_in_time: {review: 0s}");
        let sooner = cluster
            .either("scontrol update starttime=now job=", "qalter -a $(date +%Y%m%d%H%M.%S) ");
        cluster.sh(&format!("{sooner}{job} && restage check")).succeeds().is_silent();
        cluster.wait_for(&job, "done");
    }
}

#[test]
fn it_follows_slurms_estimate_forward_but_never_back() {
    let mut cluster = Cluster::start(Kind::Slurm);
    cluster.configure("just_in_time: {review: 0s, margin: 5m}");
    let ahead = cluster.submit("--exclusive -t 120", "sleep 200");
    wait_until("the machine is full", || cluster.describe(&ahead).contains("JobState=RUNNING"));
    let job = cluster.submit("-t 60", SCRIPT);
    let lead = || begin_time(&cluster, &stage_in(&cluster, &job)) - begin_time(&cluster, &ahead);
    assert_eq!(lead(), (120 - 5 - 1) * 60);
    for (limit, minutes) in [(180, 114), (30, 24)] {
        cluster
            .sh(&format!("scontrol update job={ahead} timelimit={limit} && restage check"))
            .succeeds();
        assert_eq!(lead(), minutes * 60);
    }
    cluster.sh(&format!("scancel {ahead}")).succeeds();
    wait_until("the input is staged", || {
        cluster.sh("restage check").succeeds().code.is_some() && cluster.has("staged")
    });
    cluster.wait_for(&job, "done");
}

#[test]
fn without_an_estimate_it_begins_at_once() {
    for (kind, options, script, reason) in [
        (Kind::Slurm, "", SCRIPT, "the compute job may start soon"),
        (Kind::Slurm, "--hold", SCRIPT, "cannot tell when"),
        (
            Kind::Slurm,
            "--begin=2099-01-01",
            "#STAGEIN -begin auto\n#STAGEIN touch staged",
            "give -size",
        ),
        (Kind::Pbs, "", SCRIPT, "cannot tell when"),
    ] {
        let cluster = Cluster::start(kind);
        cluster.script(script);
        cluster
            .wrapper(&format!("{options} job.sh"))
            .succeeds()
            .says("begins at once")
            .says(reason);
        wait_until("the input is staged", || cluster.has("staged"));
    }
}

#[test]
fn a_hosts_rate_is_learned_from_earlier_transfers() {
    let cluster = Cluster::start(Kind::Slurm);
    let nginx = Nginx::start(&cluster);
    cluster.write("www/small", noise(0, 1 << 20));
    cluster.sh("truncate -s 1000M www/large").succeeds();
    let lead = || {
        let script = format!("#STAGEIN -begin auto\n#STAGEIN {}/large -> $SCRATCH/", nginx.url());
        let job = cluster.submit("--begin=2099-01-01", &script);
        begin_time(&cluster, &job) - begin_time(&cluster, &stage_in(&cluster, &job)) - 600
    };
    assert_eq!(lead(), 101);
    cluster.sh(&format!("restage cp --bandwidth 1M {}/small .", nginx.url())).succeeds();
    assert!(lead() > 500);
}

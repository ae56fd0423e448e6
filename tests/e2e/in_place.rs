//! Repairs that keep the inode, under a job that runs.

use std::io::Read;

use restage_testkit::{Cluster, Kind, Lustre, wait_until};

use crate::lustre::osts;
use crate::outages::Scratch;
use crate::site::{ALICE, as_user, prepare};

#[test]
fn an_open_descriptor_and_all_names_stay_valid() {
    let (Scratch { sandbox, lustre, nginx }, ost) = Scratch::staged();
    let facts = "stat -c '%i %a %Y %h' scratch/f";
    let before =
        sandbox.sh(&format!("mkdir scratch/d; ln scratch/f scratch/d/other; {facts}")).stdout;
    let mut reader = std::fs::File::open(sandbox.path("scratch/f")).unwrap();
    lustre.lose(ost);
    lustre.deactivate_on_mds(ost);
    nginx.take_requests();
    let advice = format!("the clients may now deactivate OST{ost:04x}");
    sandbox
        .sh("restage check --in-place scratch/f")
        .succeeds()
        .says("repaired in place")
        .says(&advice);
    let mut content = Vec::new();
    reader.read_to_end(&mut content).unwrap();
    assert!(content == sandbox.read("www/f"));
    assert_eq!((sandbox.sh(facts).stdout, nginx.take_bytes_sent()), (before, 1 << 20));
    sandbox
        .sh("restage check --verify scratch/; find scratch/ -name '.restage*'")
        .succeeds()
        .is_silent();
}

#[test]
fn a_swap_that_blocks_is_left_behind_and_stops_the_others() {
    let Scratch { mut sandbox, lustre, nginx: _nginx } = Scratch::new();
    sandbox.configure("recovery: {probe_deadline: 3s}");
    sandbox.sh("for f in a b c; do restage cp $URL scratch/$f stripes=all; done").succeeds();
    lustre.lose(2);
    let report = sandbox.sh("restage check --in-place --json scratch/").exits(1).json();
    let reasons = report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .map(|finding| finding["reason"].as_str().unwrap());
    assert_eq!(
        reasons.filter(|reason| *reason == "an earlier swap has blocked").count(),
        2,
        "{report}"
    );
    assert_eq!(report["deactivation"]["safe"], false);
    lustre.deactivate_on_mds(2);
    wait_until("the worker has ended", || sandbox.processes(&["worker"]).is_empty());
    sandbox
        .sh("restage check --in-place scratch/ && for f in a b c; do cmp www/f scratch/$f; done")
        .succeeds();
    assert_eq!(sandbox.names("scratch"), ["a", "b", "c"]);
}

#[test]
fn a_read_only_file_is_swapped_from_a_client_that_has_deactivated_the_ost() {
    let (Scratch { sandbox, lustre, nginx: _nginx }, ost) = Scratch::staged();
    sandbox.sh("chmod 444 scratch/f").succeeds();
    lustre.lose(ost);
    lustre.deactivate_on_mds(ost);
    sandbox
        .sh("restage check --in-place scratch/f")
        .exits(1)
        .says("read-only")
        .says("must not deactivate");
    lustre.deactivate_on_client(ost);
    sandbox.sh("restage check --in-place scratch/f && cmp www/f scratch/f").succeeds();
    assert_eq!(sandbox.sh("stat -c %a scratch/f").word(), "444");
}

/// Gives a job that has opened its input, and reads it once the file `go` is there.
fn running_job(cluster: &Cluster) -> String {
    let script = "#!/bin/sh\n#STAGEIN source -> $SCRATCH/f\nexec < $SCRATCH/f; echo >> starts
        until [ -e go ]; do sleep 0.1; done; cat > result\n";
    cluster.write("job.sh", script);
    let job =
        as_user(cluster, ALICE, "echo data > source; sbatch-staged ../job.sh").succeeds().word();
    wait_until("it runs", || cluster.has(format!("{ALICE}/starts")));
    job
}

#[test]
fn a_running_job_goes_on_after_the_operators_check() {
    let mut cluster = prepare(Cluster::start(Kind::Slurm));
    let lustre = Lustre::stand_in(&mut cluster, 4);
    cluster
        .sh("sed -i 's/grace/repair_running: false, requeue: true, grace/' config.yaml")
        .succeeds();
    running_job(&cluster);
    let ost = osts(&cluster, "scratch/f")[0];
    let _daemon = cluster.spawn("restage daemon --site", "daemon.log");
    lustre.lose(ost);
    wait_until("it is reported", || cluster.text("daemon.log").contains("already running"));
    lustre.deactivate_on_mds(ost);
    cluster
        .sh("restage check --site --in-place")
        .succeeds()
        .says("repaired in place")
        .says("may now deactivate");
    cluster.write(format!("{ALICE}/go"), "");
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.sh(&format!("cat {ALICE}/result {ALICE}/starts")).stdout, "data\n\n");
}

#[test]
fn a_job_whose_input_was_renamed_under_it_is_named() {
    for is_by_owner in [false, true] {
        let mut cluster = prepare(Cluster::start(Kind::Slurm));
        let lustre = Lustre::stand_in(&mut cluster, 4);
        let job = running_job(&cluster);
        lustre.lose(osts(&cluster, "scratch/f")[0]);
        match is_by_owner {
            true => as_user(&cluster, ALICE, "restage check $SCRATCH/f").succeeds(),
            false => cluster.sh("restage check --site").succeeds(),
        };
        cluster
            .sh("restage check --site --in-place")
            .says(&format!("job {job}: input was replaced under it"));
    }
}

//! The scripts in `examples/` do what they say.

use restage_testkit::{Cluster, Kind, Sandbox};

fn copy_examples(sandbox: &Sandbox) {
    let copy = "cd $0; scripts/own-files examples | tar -cT - | tar -xC $HOME --strip-components 1";
    sandbox.sh(&format!("sh -c '{copy}' {}", env!("CARGO_MANIFEST_DIR"))).succeeds();
}

#[test]
fn each_example_runs_without_a_cluster_and_again() {
    for (example, words) in [
        ("wordcount.slurm", "words"),
        ("wordcount.pbs", "words"),
        ("array.slurm", "3 files"),
        ("repair.sh", "repaired with 64.0 KiB"),
    ] {
        let sandbox = Sandbox::new();
        copy_examples(&sandbox);
        // Without its state, the next run gets the same job numbers.
        for before in ["", "", "rm -r state;"] {
            let line = format!("{before} PATH=/usr/bin:/bin $(which restage) run {example}");
            let ran = sandbox.sh(&line).succeeds().says(words);
            assert!(!ran.stderr.contains("warning"), "{}", ran.stderr);
        }
    }
}

#[test]
fn the_workflow_example_sends_only_its_extracts_home() {
    let sandbox = Sandbox::new();
    copy_examples(&sandbox);
    sandbox.sh("restage workflow run words.workflow").succeeds().says("6 of 6 jobs done");
    assert_eq!(
        sandbox.names("results"),
        ["longer-than-3.txt", "longer-than-5.txt", "longer-than-7.txt"]
    );
}

#[test]
fn the_examples_run_on_their_schedulers() {
    for (kind, example) in [(Kind::Slurm, "wordcount.slurm"), (Kind::Pbs, "wordcount.pbs")] {
        let cluster = Cluster::start(kind);
        copy_examples(&cluster);
        let job = cluster.wrapper(example).succeeds().word();
        cluster.wait_for(&job, "done");
        assert!(cluster.text(format!("results/{job}/counts.txt")).contains("scratch"));
    }
}

//! What version 1 of each format stored still opens. The files under `tests/frozen` never change.

use restage_testkit::{Sandbox, corrupt};

/// The frozen state folder and files, moved from `/frozen` into the sandbox.
fn thawed() -> Sandbox {
    let sandbox = Sandbox::new();
    let thaw = "cp -r $0/tests/frozen/1/. . && grep -rlZ /frozen state | xargs -0 sed -i \"s|/frozen|$PWD|g\"
        seq 400000 > source";
    sandbox.sh(&thaw.replace("$0", env!("CARGO_MANIFEST_DIR"))).succeeds();
    sandbox
}

#[test]
fn a_failed_run_shows_its_status_and_logs_and_is_retried() {
    let sandbox = thawed();
    let recorded = sandbox.sh("restage status --json 2.local").succeeds().json();
    assert_eq!(
        (&recorded["state"], &recorded["jobs"][0]["bytes"]),
        (&"failed".into(), &2_688_895.into())
    );
    sandbox.sh("rm state/runs/*/outcome.json").succeeds();
    assert_eq!(sandbox.sh("restage status --json 2.local").succeeds().json(), recorded);
    sandbox.sh("restage logs 2.local").succeeds().says("stage-in done");
    sandbox
        .sh("restage check scratch && cmp source scratch/input")
        .succeeds()
        .says("missing; repaired");
    sandbox.sh("touch scratch/result; restage retry 2.local").succeeds();
    assert!(sandbox.has("results/result"));
}

#[test]
fn a_queued_data_job_runs_from_its_record() {
    let sandbox = thawed();
    sandbox.sh("cp environment.json state/runs/*/; rm state/runs/*/stage-in.json; restage data-job state/runs/* stage-in").succeeds();
    assert_eq!(sandbox.text("scratch/greeting"), "hello\n");
}

#[test]
fn attributes_and_a_block_table_guide_a_repair() {
    let sandbox = thawed();
    let restore = "cp source f; touch -d @1700000000.5 f; setfattr -n user.recov.meta -v 0s$(base64 -w0 user.recov.meta) f
        setfattr -n user.recov -v file://$PWD/source f";
    sandbox.sh(restore).succeeds();
    corrupt(&sandbox.path("f"), 1 << 20, 1);
    sandbox
        .sh("restage check --verify f && cmp source f")
        .succeeds()
        .says("repaired with 64.0 KiB");
}

#[test]
fn a_cache_lists_its_entries_and_honours_its_pins() {
    let sandbox = thawed();
    let listed = sandbox.sh("mv cache state; restage cache prune --all >&2 && restage cache verify >&2 && restage cache list --json").succeeds().json();
    let entry = &listed["entries"][0];
    assert_eq!(
        (&entry["sources"][0], &entry["size"], &entry["needed"]),
        (&"/frozen/small".into(), &10.into(), &true.into())
    );
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let sandbox = thawed();
    sandbox.sh("sed -i 's/\"version\":1/\"version\":99/' state/runs/*/run.json; restage status 2.local").exits(1).says("needs a newer restage");
}

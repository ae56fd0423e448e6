//! What each version of each format stored still opens. The files under `tests/frozen` never change.

use restage_testkit::{Sandbox, corrupt};

/// The frozen state folder and files, moved from `/frozen` into the sandbox.
fn thawed(version: u32) -> Sandbox {
    let (sandbox, project) = (Sandbox::new(), env!("CARGO_MANIFEST_DIR"));
    let thaw = format!("cp -r {project}/tests/frozen/{version}/. . && grep -rlZ /frozen state | xargs -0 sed -i \"s|/frozen|$PWD|g\"
        seq 400000 > source");
    sandbox.sh(&thaw).succeeds();
    sandbox
}

#[test]
fn a_failed_run_shows_its_status_and_logs_and_is_retried() {
    let sandbox = thawed(1);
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
    let sandbox = thawed(1);
    sandbox.sh("cp environment.json state/runs/*/; rm state/runs/*/stage-in.json; restage data-job state/runs/* stage-in").succeeds();
    assert_eq!(sandbox.text("scratch/greeting"), "hello\n");
}

#[test]
fn a_queued_command_of_version_1_gets_the_variables_that_its_script_sets() {
    let sandbox = thawed(1);
    let alter = "cp environment.json state/runs/*/; cd state/runs/*; rm stage-in.json
        sed -i 's/$GREETING/$GREETING $RUN/' plan.json script/job.sh; sed -i '2s/.*/RUN=run7/' script/job.sh";
    sandbox.sh(alter).succeeds();
    sandbox.sh("restage data-job state/runs/* stage-in").succeeds();
    assert_eq!(sandbox.text("scratch/greeting"), "hello run7\n");
}

#[test]
fn a_run_of_version_2_remembers_its_variables_and_what_its_job_has_changed() {
    let sandbox = thawed(2);
    sandbox.sh("touch ready; restage retry 2.local").succeeds().says("state: kept");
    assert_eq!([sandbox.text("final"), sandbox.text("project/state")], ["3\n"; 2]);
    assert_eq!(sandbox.names("project"), ["mesh", "state"]);
}

#[test]
fn an_array_of_another_cluster_keeps_its_tasks_and_its_provisional_end() {
    let mut cluster =
        restage_testkit::Cluster::with(restage_testkit::Kind::Slurm, "ClusterName=other");
    let frozen = thawed(3);
    cluster.set("RESTAGE_STATE", frozen.path("state"));
    let status = cluster.status("3");
    assert_eq!(
        (&status["state"], &status["jobs"][0]["failed_tasks"]),
        (&"failed".into(), &serde_json::json!([2]))
    );
    cluster.sh("restage retry 3").exits(1).says("the cluster test");

    // On its own cluster, which has forgotten the jobs.
    let place = frozen.text("state/runs/20261220-000000000-000000/run.json");
    let controller =
        cluster.sh("echo $(hostname -s):$(sed -n 's/SlurmctldPort=//p' $SLURM_CONF)").word();
    frozen.write(
        "state/runs/20261220-000000000-000000/run.json",
        place.replace("\"test\"", "\"other\"").replace("head:7000", &controller),
    );
    let again = cluster.sh("restage retry 3").succeeds().word();
    cluster.wait_for(&again, "done");
    assert_eq!(frozen.text("out"), "2\n");
}

#[test]
fn hints_of_version_1_spare_a_copy_only_of_the_same_content() {
    let sandbox = Sandbox::new();
    // Their validator ends before the inode.
    let make_old = r#"setfattr -n user.recov.meta -v 0s$(getfattr --only-values -n user.recov.meta f | sed 's/ #[^"]*//' | base64 -w0) f"#;
    let copy = |content| {
        let write = format!("echo {content} > source; touch -d @1700000000 source");
        let line = format!("{write}; restage cp --json source f && cmp source f && {make_old}");
        sandbox.sh(&line).succeeds().json()["copied"].clone()
    };
    assert_eq!(["one", "one", "two"].map(copy), [1, 0, 1]);
}

#[test]
fn attributes_and_a_block_table_guide_a_repair() {
    let sandbox = thawed(1);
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
    let sandbox = thawed(1);
    let listed = sandbox.sh("mv cache state; restage cache prune --all >&2 && restage cache verify >&2 && restage cache list --json").succeeds().json();
    let entry = &listed["entries"][0];
    assert_eq!(
        (&entry["sources"][0], &entry["size"], &entry["needed"]),
        (&"/frozen/small".into(), &10.into(), &true.into())
    );
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let sandbox = thawed(1);
    sandbox.sh("sed -i 's/\"version\":1/\"version\":99/' state/runs/*/run.json; restage status 2.local").exits(1).says("needs a newer restage");
}

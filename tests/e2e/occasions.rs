//! Which results leave after which end of the compute job.

use restage_testkit::{Cluster, Kind, Sandbox};

with_and_without_history! {
    each_result_leaves_after_its_own_kind_of_end
    one_failed_task_is_an_arrays_failure
    a_job_that_never_started_stages_nothing_out
}

const THREE: &str = "touch log result core
    #STAGEOUT log -> out/ when=always\n#STAGEOUT result -> out/\n#STAGEOUT core -> out/ when=failed";

fn each_result_leaves_after_its_own_kind_of_end(cluster: Cluster) {
    let job = cluster.submit("", &format!("{THREE}\ntest -e mended"));
    cluster.wait_for_empty_queue();
    cluster.wait_for(&job, "failed");
    assert_eq!(cluster.names("out"), ["core", "log"]);

    cluster.sh(&format!("rm -r out; touch mended; restage retry {job}")).succeeds();
    cluster.wait_for(&job, "done");
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.names("out"), ["log", "result"]);
}

fn one_failed_task_is_an_arrays_failure(cluster: Cluster) {
    let index = cluster.either("SLURM_ARRAY_TASK_ID", "PBS_ARRAY_INDEX");
    let script = format!("{THREE}\ntest ${index} = 2");
    let job = cluster.submit(cluster.either("--array=1-2", "-J 1-2"), &script);
    cluster.wait_for_empty_queue();
    cluster.wait_for(&job, "failed");
    assert_eq!(cluster.names("out"), ["core", "log"]);
}

fn a_job_that_never_started_stages_nothing_out(cluster: Cluster) {
    cluster.sh("echo leftover > log; mkdir out; echo good > out/log").succeeds();
    for lines in ["#STAGEOUT -when always\n#STAGEOUT log -> out/", THREE] {
        let job = cluster.submit(cluster.hold_option(), lines);
        cluster.sh(&format!("{} {job}", cluster.either("scancel", "qdel"))).succeeds();
        restage_testkit::wait_until("the run is over", || {
            cluster.status(&job);
            cluster.queued().is_empty()
        });
        assert_eq!((cluster.names("out").len(), &*cluster.text("out/log")), (1, "good\n"));
        assert_ne!(cluster.status(&job)["state"], "done");
    }
}

#[test]
fn conditions_that_disagree_or_cannot_apply_are_refused() {
    let sandbox = Sandbox::new();
    for script in [
        "#STAGEOUT -when ok\n#STAGEOUT a -> b\n#STAGEOUT -when always",
        "#STAGEOUT a -> b when=never",
        "#STAGEIN a -> b when=failed",
    ] {
        sandbox.write("job", script);
        sandbox.sh("restage plan job").exits(2).says("when");
    }
}

#[test]
fn a_clean_up_does_not_follow_a_result_that_always_leaves() {
    let sandbox = Sandbox::new();
    sandbox.write("in", "input");
    sandbox.write("job", format!("#STAGEIN in -> $SCRATCH/\n#STAGEOUT -cleanup\n{THREE}\nfalse"));
    sandbox.sh("restage run job").exits(1);
    assert!(sandbox.has("scratch/in") && sandbox.has("result") && sandbox.has("out/log"));
}

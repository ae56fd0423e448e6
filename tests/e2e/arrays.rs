//! Arrays of which some tasks fail, wait or are deleted.

use restage_testkit::{Cluster, Kind, Sandbox, wait_until};

with_and_without_history! {
    a_retry_runs_only_the_failed_tasks_and_all_results_leave
    when_failed_follows_a_task_that_is_not_the_last
    a_deleted_task_is_no_success
}
on_each_scheduler!(@ torque Torque when_failed_follows_a_task_that_is_not_the_last);

fn ran(cluster: &Cluster) -> String {
    cluster.sh("sort ran | xargs").stdout.trim().into()
}

fn a_retry_runs_only_the_failed_tasks_and_all_results_leave(cluster: Cluster) {
    let (option, index) = cluster.array("1-5");
    let id = cluster.either("$SLURM_ARRAY_JOB_ID", "$PBS_ARRAY_ID");
    let job = cluster.submit(
        &option,
        &format!(
            "echo {index} >> ran; case {index} in 1|2|4) test -e mended || exit 3;; esac
        mkdir -p \"work/{id}\"; echo {index} > \"work/{id}/{index}\"
        #STAGEOUT work/{id}/{index} -> results/"
        ),
    );
    let status = cluster.wait_for(&job, "failed");
    assert_eq!(status["jobs"][0]["failed_tasks"], serde_json::json!([1, 2, 4]));
    cluster.sh(&format!("restage status '{job}'")).succeeds().says("tasks 1-2,4");
    cluster.wait_for_empty_queue();
    assert!(!cluster.has("results"));

    cluster.sh(&format!("touch mended; restage retry '{job}'")).succeeds();
    cluster.wait_for(&job, "done");
    assert_eq!(ran(&cluster), "1 1 2 2 3 4 4 5");
    assert_eq!(cluster.names("results"), ["1", "2", "3", "4", "5"]);
}

fn when_failed_follows_a_task_that_is_not_the_last(cluster: Cluster) {
    let (option, index) = cluster.array("1-2");
    let submit = |failing: u8| {
        let job = cluster.submit(&option, &format!(
            "[ {index} = 1 ] || sleep 1; [ {index} != {failing} ]\n#STAGEOUT -when failed\n#STAGEOUT job.sh -> logs-{failing}"
        ));
        cluster.wait_for_empty_queue();
        job
    };
    cluster.wait_for(&submit(1), "failed");
    cluster.wait_for(&submit(0), "done");
    assert!(cluster.has("logs-1") && !cluster.has("logs-0"));
}

fn a_deleted_task_is_no_success(cluster: Cluster) {
    let (option, index) = cluster.array("1-3");
    let job = cluster.submit(
        &format!("{option} {}", cluster.hold_option()),
        &format!("echo {index} >> ran\n#STAGEOUT ran -> out"),
    );
    cluster.delete(&if cluster.kind == Kind::Slurm {
        format!("{job}_2")
    } else {
        job.replace("[]", "[2]")
    });
    cluster.release(&job);
    cluster.wait_for_empty_queue();
    let status = cluster.status(&job);
    assert!(status["state"] != "done" && !cluster.has("out"), "{status}");
    assert_eq!(status["jobs"][0]["failed_tasks"], serde_json::json!([2]));
    cluster.sh(&format!("restage retry '{job}'")).succeeds();
    cluster.wait_for(&job, "done");
    assert_eq!(ran(&cluster), "1 2 3");
}

#[test]
fn all_tasks_run_again_on_request_or_if_the_script_counts_them() {
    let cluster = Cluster::start(Kind::Slurm);
    for (line, flag, words) in
        [("true", "--all", ""), ("echo $SLURM_ARRAY_TASK_COUNT", "", "all tasks run again")]
    {
        cluster.sh("rm -f ran mended").succeeds();
        let body = format!(
            "{line}; echo $SLURM_ARRAY_TASK_ID >> ran; test $SLURM_ARRAY_TASK_ID = 1 -o -e mended\n#STAGEOUT true"
        );
        let job = cluster.submit("--array=1-2", &body);
        cluster.wait_for(&job, "failed");
        cluster.sh(&format!("touch mended; restage retry {flag} {job}")).succeeds().says(words);
        cluster.wait_for(&job, "done");
        assert_eq!(ran(&cluster), "1 1 2 2");
    }
}

#[test]
fn the_input_of_waiting_tasks_is_repaired_while_another_task_runs() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.sh("for name in 1 2 shared; do echo $name > source-$name; done").succeeds();
    let job = cluster.submit(
        "--array=1-2%1",
        "#STAGEIN source-$SLURM_ARRAY_TASK_ID -> in/\n#STAGEIN source-shared -> in/
        rm in/source-$SLURM_ARRAY_TASK_ID || exit; touch began; until [ -e go ]; do sleep 0.1; done; cat in/source-shared",
    );
    wait_until("the first task runs", || cluster.has("began"));
    cluster.sh("rm in/*; restage check").succeeds().says("repaired");
    assert_eq!(cluster.names("in"), ["source-2", "source-shared"]);
    cluster.write("go", "");
    cluster.wait_for(&job, "done");
}

#[test]
fn the_built_in_scheduler_retries_only_failed_tasks() {
    let sandbox = Sandbox::new();
    sandbox.write("job", "#SBATCH -a 1-3\necho $SLURM_ARRAY_TASK_ID >> ran; test $SLURM_ARRAY_TASK_ID != 2 -o -e mended\n#STAGEOUT ran -> out");
    sandbox.sh("restage run job").exits(1).says("task 2");
    sandbox.sh("touch mended; restage retry 1.local").succeeds();
    assert_eq!(sandbox.text("out"), "1\n2\n3\n2\n");
}

#[test]
fn too_many_steps_in_all_are_refused_at_the_line_that_makes_them() {
    let sandbox = restage_testkit::Sandbox::new();
    let lines = "#STAGEIN a.$SLURM_ARRAY_TASK_ID -> b/\n".repeat(100);
    sandbox.write("job.sh", format!("#!/bin/sh\n#SBATCH -a 1-100000\n{lines}"));
    sandbox.sh("restage plan job.sh").exits(2).says("more than 1000000 steps").says("job.sh:13");
}

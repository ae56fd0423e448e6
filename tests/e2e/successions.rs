//! Runs that depend on other runs, as the steps of a checkpointed job do.

use restage_testkit::{Cluster, Kind, wait_until};

with_and_without_history! {
    each_step_goes_on_from_the_result_of_the_one_before
    a_step_that_follows_any_end_runs_after_a_failure_too
    a_retried_step_follows_the_retry_of_the_one_before
}

/// The stage-out is slow, so a stage-in that did not wait for it would win the race.
fn counter(cluster: &Cluster, more: &str) -> String {
    cluster.write("archive/count", "0\n");
    format!(
        "#STAGEIN archive/count -> scratch/count
        echo $(( $(cat scratch/count) + 1 )) > scratch/count; {more}
        #STAGEOUT sleep 2\n#STAGEOUT scratch/count -> archive/count"
    )
}

fn each_step_goes_on_from_the_result_of_the_one_before(cluster: Cluster) {
    let body = counter(&cluster, "");
    let first = cluster.submit(cluster.hold_option(), &body);
    let second = cluster.submit(&cluster.depending_on(&format!("afterok:{first}")), &body);
    let third = cluster.submit(&cluster.depending_on(&format!("afterany:{second}")), &body);
    cluster.release(&first);
    cluster.wait_for(&second, "done");
    cluster.wait_for(&third, "done");
    assert_eq!(cluster.text("archive/count"), "3\n");
}

fn a_step_that_follows_any_end_runs_after_a_failure_too(cluster: Cluster) {
    let first = cluster.submit(
        cluster.hold_option(),
        &counter(&cluster, "exit 1").replace("scratch/", "elsewhere/"),
    );
    let second =
        cluster.submit(&cluster.depending_on(&format!("afterany:{first}")), &counter(&cluster, ""));
    cluster.release(&first);
    cluster.wait_for(&second, "done");
    assert_eq!(cluster.text("archive/count"), "1\n");
}

fn a_retried_step_follows_the_retry_of_the_one_before(cluster: Cluster) {
    let first = cluster.submit(
        cluster.hold_option(),
        &counter(&cluster, "test -e mended && until [ -e go ]; do sleep 0.1; done")
            .replace("scratch/", "own/"),
    );
    let second =
        cluster.submit(&cluster.depending_on(&format!("afterok:{first}")), &counter(&cluster, ""));
    cluster.release(&first);
    cluster.wait_for(&first, "failed");
    wait_until("the second is over", || {
        ["failed", "cancelled"].contains(&cluster.status(&second)["state"].as_str().unwrap())
    });
    cluster
        .sh(&format!(
            "touch mended; restage retry --force {first} && restage retry {second} && touch go"
        ))
        .succeeds();
    cluster.wait_for(&second, "done");
    assert_eq!(cluster.text("archive/count"), "2\n");
}

#[test]
fn a_job_that_submits_itself_counts_on() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.submit(
        "",
        &counter(&cluster, "[ $(cat scratch/count) = 3 ] || sbatch-staged -d $SLURM_JOB_ID job.sh"),
    );
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.text("archive/count"), "3\n");
}

#[test]
fn singletons_take_turns_and_stop_where_a_result_has_not_left() {
    let cluster = Cluster::start(Kind::Slurm);
    let body = counter(&cluster, "until [ -e go ]; do sleep 0.1; done")
        .replace("sleep 2", "sleep 1; [ $(cat scratch/count) != 2 -o -e mended ]");
    let [_, second, third] = [(); 3].map(|()| cluster.submit("-d singleton -J turns", &body));
    cluster.write("go", "");
    let reason = cluster.wait_for(&third, "failed")["reason"].to_string();
    assert!(reason.contains(&format!("the results of job {second} have not left")), "{reason}");
    assert_eq!([cluster.text("archive/count"), cluster.text("scratch/count")], ["1\n", "2\n"]);

    cluster
        .sh(&format!("touch mended; restage retry {second} && restage retry {third}"))
        .succeeds();
    cluster.wait_for(&third, "done");
    assert_eq!(cluster.text("archive/count"), "3\n");
}

#[test]
fn what_waits_for_a_stage_out_follows_it_into_its_next_job() {
    let cluster = Cluster::start(Kind::Slurm);
    let job = cluster.submit("", "#STAGEOUT -t 1\n#STAGEOUT job.sh -> first\n#STAGEOUT [ -e begun ] || { touch begun; sleep 100; }; touch left");
    let stage_out = cluster.job_of(&job, "stage-out");
    cluster.sh(&format!("sbatch -d afterok:{stage_out} --wrap 'ls left > seen'")).succeeds();
    wait_until("the stage-out runs", || cluster.has("begun"));
    cluster.sh(&format!("scontrol update job={stage_out} EndTime=now+20")).succeeds();
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.text("seen"), "left\n");
}

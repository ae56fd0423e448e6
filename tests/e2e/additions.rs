//! `restage stage-out`, by which a job names its results as it runs.

use restage_testkit::{Cluster, Kind, Sandbox};

const NAMED_LATE: &str =
    "out=run-$$; mkdir $out; restage stage-out $out/ saved/ || exit 9; sleep 1; echo late > $out/r";
const FAILS: &str = "echo half > r; echo why > l; restage stage-out l saved/ when=always; exit 3\n#STAGEOUT r -> saved/";

/// A job on PBS finds the test's state folder only with the submitter's variables, and its login shell
/// resets `PATH` even so.
fn submit(cluster: &Cluster, options: &str, body: &str) -> String {
    let options = format!("{} {options}", cluster.either("", "-V"));
    cluster.submit(&options, &format!("PATH=${{PBS_O_PATH:-$PATH}}\n{body}"))
}

fn a_run_without_a_stage_out_gets_one(cluster: Cluster) {
    cluster.write("data", "x");
    let job = submit(&cluster, "", &format!("#STAGEIN data -> in\n{NAMED_LATE}"));
    cluster.wait_for(&job, "done");
    assert_eq!(cluster.text("saved/r"), "late\n");
}

fn a_job_without_directives_gets_a_run(cluster: Cluster) {
    let job = submit(&cluster, "", NAMED_LATE);
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.text("saved/r"), "late\n");
    cluster.wait_for(&job, "done");
}

fn the_tasks_of_an_array_share_one_stage_out(cluster: Cluster) {
    let (option, index) = cluster.array("1-3");
    let index = index.trim_start_matches('$');
    submit(&cluster, &option, &format!("echo x > r${index}; restage stage-out r${index} saved/"));
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.names("saved"), ["r1", "r2", "r3"]);
    assert_eq!(
        cluster.sh("restage status --json").json().to_string().matches("\"run\":").count(),
        1
    );
}

fn an_addition_has_a_condition_of_its_own(cluster: Cluster) {
    let job = submit(&cluster, "", FAILS);
    restage_testkit::wait_until("the log has left", || cluster.has("saved/l"));
    cluster.wait_for(&job, "failed");
    assert_eq!(cluster.names("saved"), ["l"]);
}

fn a_retry_forgets_what_the_failed_job_has_named(cluster: Cluster) {
    cluster.write("data", "x");
    let job = submit(
        &cluster,
        "",
        &format!(
            "#STAGEIN data -> in\nif mkdir once; then restage stage-out never saved/; exit 3; fi\n{NAMED_LATE}"
        ),
    );
    cluster.wait_for(&job, "failed");
    cluster.sh(&format!("restage retry '{job}'")).succeeds();
    cluster.wait_for(&job, "done");
    assert_eq!(cluster.names("saved"), ["r"]);
}

on_each_scheduler! {
    a_run_without_a_stage_out_gets_one
    a_job_without_directives_gets_a_run
    the_tasks_of_an_array_share_one_stage_out
    an_addition_has_a_condition_of_its_own
    a_retry_forgets_what_the_failed_job_has_named
}

#[test]
fn a_local_run_carries_out_additions_and_a_shell_cannot_make_any() {
    let sandbox = Sandbox::new();
    let run = |body: &str| {
        sandbox.write("job.sh", format!("#!/bin/sh\n{body}\n"));
        sandbox.sh("rm -rf saved; restage run job.sh")
    };
    run(NAMED_LATE).succeeds();
    assert_eq!(sandbox.text("saved/r"), "late\n");
    run(FAILS).exits(1);
    assert_eq!(sandbox.names("saved"), ["l"]);
    run("restage stage-out never saved/").exits(1).says("restage stage-out: ");
    sandbox.sh("restage stage-out a b").exits(2).says("this is no job");
}

#[test]
fn an_added_transfer_needs_neither_an_earlier_one_nor_the_jobs_folder_and_gets_its_logins() {
    let sandbox = Sandbox::new();
    let job = "#!/bin/bash\nmkdir w; cd w; echo 1 > ../a; restage stage-out ../absent ../home/; restage stage-out ../a ../home/
        RCLONE_CONFIG_OWN_TYPE=alias RCLONE_CONFIG_OWN_REMOTE=$HOME/far restage stage-out ../a rclone://own/a; cd ..; rmdir w";
    sandbox.write("job.sh", job);
    sandbox.sh("restage run job.sh").exits(1).says("absent");
    assert_eq!([sandbox.text("home/a"), sandbox.text("far/a")], ["1\n", "1\n"]);
}

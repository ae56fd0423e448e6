//! Job numbers that mean other jobs, and jobs whose numbers nobody was told.

use restage_testkit::{Cluster, Kind, wait_until};
use rustix::process::Signal;

const WAITING: &str = "#STAGEIN -begin now+1day\n#STAGEIN job.sh -> in\ntrue\n#STAGEOUT in -> out";

/// Makes the record into one of the first release, which names no cluster and no mark.
fn strip_record(cluster: &Cluster) {
    let strip =
        r#"sed -i -E 's/,"cluster":\{"name[^}]*\}//; s/,"is_marked":true//' state/runs/*/run.json"#;
    cluster
        .sh(&format!(
            "{strip}; scontrol update job=2 comment=; ! grep -q controllers state/runs/*/run.json"
        ))
        .succeeds();
}

fn finish(cluster: &Cluster, job: &str) {
    cluster.sh("scontrol update job=1 starttime=now").succeeds();
    cluster.wait_for(job, "done");
}

#[test]
fn another_cluster_neither_touches_nor_ends_a_run() {
    for (name, is_released) in [("other", false), ("test", false), ("other", true)] {
        let home = Cluster::start(Kind::Slurm);
        let job = home.submit("", WAITING);
        if is_released {
            strip_record(&home);
        }
        let mut other = Cluster::with(Kind::Slurm, &format!("ClusterName={name}"));
        other.set("RESTAGE_STATE", home.path("state"));
        assert_eq!(other.status(&job)["state"], "unknown");
        other
            .sh("for job in 1 2 3; do sbatch --hold -J job.sh --wrap true; done; scancel 1")
            .succeeds();
        other.sh("restage status && restage check").succeeds().says("cluster");
        other.sh(&format!("restage cancel {job}")).exits(1).says("cluster");
        other.sh(&format!("restage retry {job}")).exits(1).says("cluster");
        assert_eq!(other.queued().len(), 2);
        finish(&home, &job);
        assert_eq!(other.status(&job)["state"], "done");
    }
}

#[test]
fn a_hold_for_lost_input_is_left_to_the_cluster_that_has_placed_it() {
    let home = Cluster::start(Kind::Slurm);
    home.write("source", "x");
    let job = home.submit("--begin=2099-01-01", "#STAGEIN source -> in");
    home.wait_for(&job, "waiting");
    home.sh("mv source aside; rm in; restage check").exits(1).says("held");
    let mut other = Cluster::with(Kind::Slurm, "ClusterName=other");
    other.set("RESTAGE_STATE", home.path("state"));
    other.sh("sbatch --hold --wrap true; sbatch --hold --wrap true; restage check").succeeds();
    assert!(other.describe(&job).contains("JobHeldUser"));
    home.sh("mv aside source; restage check").succeeds().says("released");
}

#[test]
fn a_workflow_is_not_cancelled_by_number_on_another_cluster() {
    let home = Cluster::start(Kind::Slurm);
    home.write_program("a.sh", "true");
    home.write("w.workflow", "job a a.sh\n");
    let mut coordinator =
        home.spawn("restage workflow run --scheduler slurm w.workflow -- --hold", "log");
    wait_until("its job is recorded", || {
        home.sh("grep -q '\"1\"' state/workflows/*/journal.jsonl").code == Some(0)
    });
    coordinator.end(Signal::KILL);
    let mut other = Cluster::with(Kind::Slurm, "ClusterName=other");
    other.set("RESTAGE_STATE", home.path("state"));
    other
        .sh(&format!(
            "sbatch --hold --wrap true; cd {}; restage workflow cancel w.workflow",
            home.path("").display()
        ))
        .succeeds();
    assert_eq!(other.queued().len(), 1);
}

#[test]
fn a_number_means_the_run_of_this_cluster() {
    let home = Cluster::start(Kind::Slurm);
    let mut other = Cluster::with(Kind::Slurm, "ClusterName=other");
    other.set("RESTAGE_STATE", home.path("state"));
    let [job, same] = [&home, &other].map(|cluster| cluster.submit("", WAITING));
    assert_eq!(job, same);
    home.sh(&format!("restage cancel {job}")).succeeds();
    home.wait_for_empty_queue();
    finish(&other, &job);
    assert_eq!(home.status(&job)["state"], "cancelled");
}

#[test]
fn a_number_that_is_used_again_is_not_the_runs() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.submit("", WAITING);
    // The record now names the next three jobs, as it would after a reset of the cluster.
    let renumber = r#"scancel 3 2 1; sed -i 's/"stage_in":"1","compute":"2","stage_out":"3"/"stage_in":"4","compute":"5","stage_out":"6"/' state/runs/*/run.json"#;
    cluster
        .sh(&format!("{renumber}; for job in 4 5 6; do sbatch --hold --wrap true; done"))
        .succeeds();
    cluster.sh("restage cancel 5 && restage check").succeeds().says("was over already");
    assert_eq!(cluster.queued().len(), 3);
}

#[test]
fn a_run_of_the_first_release_and_one_with_a_comment_are_known_without_a_mark() {
    for options in ["", "--comment=mine"] {
        let cluster = Cluster::start(Kind::Slurm);
        let job = cluster.submit(&format!("--hold {options}"), "#STAGEIN job.sh -> in");
        cluster.wait_for(&job, "waiting");
        if options.is_empty() {
            strip_record(&cluster);
        } else {
            assert!(cluster.sh(&format!("squeue -h -j {job} -o %k")).stdout == "mine\n");
        }
        // Slurm purges its jobs only now and then, so the record forgets the stage-in instead.
        cluster.sh(r#"sed -i 's/"stage_in":"1"/"stage_in":"77"/; s/"job":"1"/"job":"77"/' state/runs/*/{run,stage-in}.json"#).succeeds();
        cluster.sh("rm in; restage check").succeeds().says("repaired");
        cluster.sh(&format!("restage cancel {job}")).succeeds().says("is cancelled");
        cluster.wait_for_empty_queue();
    }
}

#[test]
fn a_run_on_another_pbs_server_does_not_hide_the_others() {
    let cluster = Cluster::start(Kind::Pbs);
    cluster.submit("", WAITING);
    cluster.sh("sed -i 's/head/other/g' state/runs/*/run.json").succeeds();
    cluster.submit("", WAITING);
    cluster
        .sh("restage status")
        .succeeds()
        .says("its jobs are on the cluster other")
        .says("queued");
}

/// Puts a script in front of the submit command. It submits each job, and runs `action` in place of
/// telling the id of the job with `number`.
fn lose_answer(cluster: &mut Cluster, number: u8, action: &str) {
    let name = cluster.either("sbatch", "qsub");
    let real = cluster.sh(&format!("which {name}")).word();
    let calls = cluster.path("calls");
    let text = format!(
        "[ $1 != --version ] || exec {real} $1; echo >> {0}; [ $(wc -l < {0}) = {number} ] || exec {real} \"$@\"
        {real} \"$@\" > /dev/null; {action}",
        calls.display()
    );
    let program = cluster.write_program(&format!("bin/{name}"), &text);
    cluster.add_to_path(program.parent().unwrap());
    cluster.script("#STAGEIN touch staged\ntrue\n#STAGEOUT true");
}

on_each_scheduler! {
    a_job_whose_id_was_never_told_is_taken_back
    a_killed_submission_is_taken_back_though_nobody_looks
}

fn a_job_whose_id_was_never_told_is_taken_back(mut cluster: Cluster) {
    lose_answer(&mut cluster, 2, "echo 'Socket timed out' >&2; exit 1");
    cluster.wrapper("job.sh").exits(1).says("timed out");
    cluster.wait_for_empty_queue();
    assert!(!cluster.has("staged"));
}

fn a_killed_submission_is_taken_back_though_nobody_looks(mut cluster: Cluster) {
    let reached = cluster.path("reached");
    lose_answer(
        &mut cluster,
        1,
        &format!("touch {}; while kill -0 $PPID; do sleep 0.1; done", reached.display()),
    );
    let mut submitter =
        cluster.spawn(cluster.either("sbatch-staged job.sh", "qsub-staged job.sh"), "log");
    wait_until("the stage-in is queued", || cluster.has("reached"));
    assert_eq!(cluster.queued().len(), 1);
    submitter.end(Signal::KILL);
    cluster.wait_for_empty_queue();
    assert!(!cluster.has("staged"));
}

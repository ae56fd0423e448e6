//! What users and schedulers do to a run's jobs without asking restage.

use restage_testkit::{Cluster, Kind, Sandbox, wait_until};

with_and_without_history! {
    a_stage_in_that_is_requeued_goes_on
    nothing_is_staged_for_a_deleted_compute_job
    a_running_stage_in_stops_when_its_compute_job_is_seen_to_be_gone
    a_deleted_stage_out_is_all_that_a_retry_runs
    cancelling_a_run_whose_first_job_is_forgotten_harms_nothing
    a_data_job_that_runs_out_of_time_goes_on_in_another
}

const COPY: &str = "#STAGEIN job.sh -> in\ncp in result; echo >> computed\n#STAGEOUT result -> out";
/// Its first run waits to be ended.
const ONCE: &str = "[ -e begun ] || { touch begun; sleep 100; }";

fn wait_for_file(cluster: &Cluster, name: &str) {
    wait_until(&format!("{name} is there"), || cluster.has(name));
}

fn a_stage_in_that_is_requeued_goes_on(cluster: Cluster) {
    let job = cluster.submit("", &format!("#STAGEIN {ONCE}\n{COPY}"));
    wait_for_file(&cluster, "begun");
    cluster.requeue(&cluster.job_of(&job, "stage-in"));
    cluster.wait_for(&job, "done");
    assert!(cluster.has("out"));
}

fn nothing_is_staged_for_a_deleted_compute_job(cluster: Cluster) {
    let first = cluster.submit(cluster.hold_option(), "true");
    let job = cluster.submit(&cluster.depending_on(&format!("afterany:{first}")), COPY);
    cluster.delete(&job);
    cluster.release(&first);
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.wait_for(&job, "cancelled")["jobs"][0]["state"], "skipped");
    assert!(!cluster.has("in"));
}

fn a_running_stage_in_stops_when_its_compute_job_is_seen_to_be_gone(cluster: Cluster) {
    let job = cluster.submit("", &format!("#STAGEIN {ONCE}\n{COPY}"));
    wait_for_file(&cluster, "begun");
    cluster.delete(&job);
    cluster.wait_for(&job, "cancelled");
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.status(&job)["state"], "cancelled");
    assert!(!cluster.has("in"));
}

fn a_deleted_stage_out_is_all_that_a_retry_runs(cluster: Cluster) {
    let job = cluster.submit(cluster.hold_option(), COPY);
    cluster.wait_for(&job, "waiting");
    cluster.delete(&cluster.job_of(&job, "stage-out"));
    assert_eq!(cluster.status(&job)["state"], "waiting");
    cluster.release(&job);
    cluster.wait_for_empty_queue();
    if !cluster.keeps_history() {
        cluster.sh(&format!("restage retry {job}")).exits(1).says("--stage-out");
    }
    let flag = if cluster.keeps_history() { "" } else { "--stage-out" };
    cluster.sh(&format!("restage retry {flag} {job}")).succeeds();
    cluster.wait_for_empty_queue();
    assert!(cluster.has("out") && cluster.text("computed") == "\n");
}

fn cancelling_a_run_whose_first_job_is_forgotten_harms_nothing(cluster: Cluster) {
    let job = cluster.submit(cluster.hold_option(), COPY);
    cluster.wait_for(&job, "waiting");
    wait_until("the stage-in has left", || cluster.queued().len() == 2);
    cluster.sh(&format!("restage cancel {job}")).succeeds();
    cluster.wait_for(&job, "cancelled");
    cluster.wait_for(&cluster.submit("", COPY), "done");
}

/// On Slurm a limit is at least a minute, of which an operator takes most away.
fn a_data_job_that_runs_out_of_time_goes_on_in_another(cluster: Cluster) {
    let limit = cluster.either("-t 1", "-l walltime=20");
    let job = cluster.submit(
        "",
        &format!(
            "#STAGEIN {limit}\n#STAGEIN job.sh -> first\n#STAGEIN echo >> tries; {ONCE}\n{COPY}"
        ),
    );
    let stage_in = cluster.job_of(&job, "stage-in");
    wait_for_file(&cluster, "begun");
    if cluster.kind == Kind::Slurm {
        cluster.sh(&format!("scontrol update job={stage_in} EndTime=now+20")).succeeds();
    }
    cluster.wait_for(&job, "done");
    assert_ne!(cluster.job_of(&job, "stage-in"), stage_in);
    let logs = cluster
        .sh(&format!("restage logs {stage_in}"))
        .says("its time is up; the stage-in goes on in job");
    assert_eq!(
        logs.stdout.matches("/first:").count(),
        1,
        "a finished step ran again: {}",
        logs.stdout
    );
    assert_eq!([cluster.text("tries"), cluster.text("computed")], ["\n\n", "\n"]);
}

#[test]
fn a_data_job_that_gets_nowhere_ends_at_its_time_limit() {
    let cluster = Cluster::start(Kind::Pbs);
    let job = cluster
        .submit("", "#STAGEIN -l walltime=4\n#STAGEIN echo >> tries; sleep 100\ntouch computed");
    let status = cluster.wait_for(&job, "failed");
    assert!(status["reason"].as_str().unwrap().contains("time limit"), "{status}");
    assert!(cluster.text("tries") == "\n" && !cluster.has("computed"));
}

#[test]
fn a_status_does_not_end_a_run_whose_data_job_is_on_its_way_back_to_the_queue() {
    let hooks = Sandbox::new();
    let slow = hooks.path("slow");
    let epilog = hooks.write_program(
        "epilog",
        &format!("while [ -e {} ]; do /bin/sleep 0.1; done", slow.display()),
    );
    let cluster = Cluster::with(Kind::Slurm, &format!("Epilog={}", epilog.display()));
    let job = cluster.submit("", &format!("#STAGEIN {ONCE}\n{COPY}"));
    wait_for_file(&cluster, "begun");
    hooks.write("slow", "");
    cluster.sh("scontrol requeue 1").succeeds();
    wait_until("it has reported its end", || {
        cluster.sh("restage logs 1").stdout.contains("stage-in failed")
    });
    assert_eq!(cluster.status(&job)["state"], "staging-in");
    std::fs::remove_file(slow).unwrap();
    wait_until("it has left its node", || cluster.describe("1").contains("JobState=PENDING"));
    cluster.sh("scontrol update job=1 starttime=now+2").succeeds();
    cluster.wait_for(&job, "done");
}

#[test]
fn a_requeued_compute_job_gets_a_new_stage_out_with_the_submitters_variables() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.script("echo >> computed; test -e mended\n#STAGEOUT echo $TOKEN >> out");
    let job = cluster.sh("TOKEN=s3cret sbatch-staged job.sh").succeeds().word();
    cluster.wait_for(&job, "failed");
    cluster.write("mended", "");
    cluster.requeue(&job);
    cluster.wait_for_empty_queue();
    cluster.wait_for(&job, "done");
    assert_eq!([cluster.text("out"), cluster.text("computed")], ["s3cret\n", "\n\n"]);

    // Its variables are gone now, so only somebody who has them can take the third results away.
    wait_until("a second has passed", || {
        cluster.sh("find out -newermt '-2 seconds'").stdout.is_empty()
    });
    cluster.requeue(&job);
    cluster.wait_for_empty_queue();
    assert!(cluster.wait_for(&job, "failed")["reason"].as_str().unwrap().contains("TOKEN"));
    cluster.sh("TOKEN=s3cret restage check").succeeds();
    cluster.wait_for(&job, "done");
    assert_eq!(cluster.text("out"), "s3cret\ns3cret\n");
}

#[test]
fn a_requeued_data_job_finishes_what_has_failed_and_repeats_nothing() {
    let cluster = Cluster::start(Kind::Slurm);
    let job =
        cluster.submit("", &format!("#STAGEIN echo >> staged\n{COPY}\n#STAGEOUT test -e mended"));
    cluster.wait_for(&job, "failed");
    cluster.write("mended", "");
    for data_job in ["1", "3"] {
        cluster.requeue(data_job);
    }
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.wait_for(&job, "done")["attempt"], 1);
    assert_eq!([cluster.text("staged"), cluster.text("computed")], ["\n"; 2]);
}

#[test]
fn a_stage_out_that_is_requeued_too_soon_waits_for_the_compute_job() {
    let cluster = Cluster::start(Kind::Slurm);
    let job = cluster.submit("", "echo $SLURM_RESTART_COUNT > result; test -e mended\n#STAGEOUT -when always\n#STAGEOUT result -> out\n#STAGEOUT test -e mended");
    cluster.wait_for(&job, "failed");
    cluster.sh(&format!("touch mended; scontrol requeuehold {job}")).succeeds();
    cluster.requeue("2");
    wait_until("it has made way", || {
        cluster.sh("restage logs 2").stdout.contains("a new stage-out waits")
    });
    cluster
        .sh(&format!("scontrol release {job}; scontrol update job={job} starttime=now+2"))
        .succeeds();
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.text("out"), "1\n");
}

#[test]
fn a_stage_out_stops_when_its_compute_job_is_requeued_under_it() {
    let cluster = Cluster::start(Kind::Slurm);
    let job = cluster.submit("", "echo partial > result; test ! -e begun && echo whole > result
        #STAGEOUT touch begun; until grep -q partial result; do sleep 0.1; done; sleep 2\n#STAGEOUT result -> out");
    wait_for_file(&cluster, "begun");
    cluster.requeue(&job);
    cluster.wait_for_empty_queue();
    cluster.wait_for(&job, "failed");
    assert!(!cluster.has("out"));
}

#[test]
fn an_array_whose_failed_task_is_requeued_is_staged_out() {
    let cluster = Cluster::start(Kind::Slurm);
    let job = cluster
        .submit("-a 1-2", "test $SLURM_ARRAY_TASK_ID = 1 -o -e mended\n#STAGEOUT job.sh -> out");
    cluster.wait_for(&job, "failed");
    cluster
        .sh(&format!("touch mended; scontrol requeuehold {job}_2 && restage status {job}"))
        .succeeds();
    cluster
        .sh(&format!("scontrol release {job}_2; scontrol update job={job}_2 starttime=now+2"))
        .succeeds();
    cluster.wait_for(&job, "done");
    assert!(cluster.has("out"));
}

#[test]
fn slurms_own_hold_after_a_failed_prolog_stays_the_owners_to_lift() {
    let hooks = Sandbox::new();
    let prolog = hooks.write_program("prolog", "[ $SLURM_JOB_ID != 2 -o -e $0.passes ]");
    let cluster = Cluster::with(Kind::Slurm, &format!("Prolog={}", prolog.display()));
    cluster.write("source", "x");
    let job = cluster.submit("", "#STAGEIN source -> in");
    wait_until("Slurm holds it", || cluster.status(&job)["jobs"][1]["state"] == "held");
    let reason = || cluster.sh(&format!("squeue -h -j {job} -o %r")).stdout;
    let before = reason();
    cluster.sh("rm in; restage check").succeeds().says("repaired");
    assert_eq!(reason(), before);
    hooks.write("prolog.passes", "");
    let lift = format!(
        "scontrol update node=node1 state=resume; scontrol release {job}; scontrol update job={job} starttime=now+2"
    );
    cluster.sh(&lift).succeeds();
    cluster.wait_for(&job, "done");
}

#[test]
fn the_owner_is_mailed_when_a_data_job_fails_and_only_then() {
    let hooks = Sandbox::new();
    let mailer = hooks.write_program("mailer", "echo \"$@\" >> $0.log");
    let slurm = Cluster::with(Kind::Slurm, &format!("MailProg={}", mailer.display()));
    let pbs = Cluster::start(Kind::Pbs);
    for (cluster, wish, log) in [
        (&slurm, "--mail-type=FAIL --mail-user", hooks.path("mailer.log")),
        (&pbs, "-m a -M", pbs.path("pbs/mail")),
    ] {
        cluster.wait_for(&cluster.submit(&format!("{wish} content"), COPY), "done");
        let job = cluster.submit(&format!("{wish} worried"), "#STAGEOUT false");
        cluster.wait_for(&job, "failed");
        let mail = || std::fs::read_to_string(&log).unwrap_or_default();
        wait_until("the mail is sent", || mail().contains("worried"));
        assert!(!mail().contains("content"), "{}", mail());
    }
}

#[test]
fn a_job_in_a_routing_queue_runs_with_its_input_or_not_at_all() {
    for cluster in [Cluster::start(Kind::Pbs), Cluster::without_history()] {
        let late = cluster.submit("-h -q route", COPY);
        cluster.wait_for(&late, "waiting");
        wait_until("the stage-in has left", || cluster.queued().len() == 2);
        cluster.release(&late);
        cluster.wait_for(&late, "done");

        let orphan =
            cluster.submit("-h -q route", "#STAGEIN -begin now+1day\n#STAGEIN true\ntouch ran");
        cluster.delete(&cluster.job_of(&orphan, "stage-in"));
        cluster.release(&orphan);
        assert!(cluster.describe(&orphan).contains("job_state = W"));
        assert_eq!(cluster.status(&orphan)["jobs"][1]["state"], "skipped");
        cluster.wait_for_empty_queue();

        cluster.submit("-h -q route", "#STAGEIN false\ntouch ran\n#STAGEOUT true");
        cluster.wait_for_empty_queue();
        assert!(!cluster.has("ran"));
    }
}

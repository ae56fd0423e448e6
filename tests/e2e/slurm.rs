//! What only Slurm has, and faults that need a scheduler's command to misbehave.

use restage_testkit::{Cluster, Kind, wait_until};
use rustix::process::Signal;

const SIMPLE: &str = "#STAGEIN touch staged\ntest -e staged && echo \"$@\" > computed\n#STAGEOUT computed -> results/";

#[test]
fn options_and_arguments_reach_the_compute_job() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.script(
        "#STAGEIN job.sh -> $WHERE/\ncd - && echo \"$@\" $SLURM_JOB_NAME $PWD/$(ls) > ../seen",
    );
    cluster.sh("mkdir work; cp job.sh work").succeeds();
    let submitted = cluster
        .wrapper("--parsable -Jname -D work --export=ALL,WHERE=../copy job.sh 'a b' --no-check")
        .succeeds();
    assert_eq!(submitted.stdout, "2\n");
    cluster.wait_for("2", "done");
    assert!(
        cluster.abridge(&cluster.text("seen")).starts_with("a b --no-check name ~/work/job.sh")
    );
    assert!(cluster.has("copy/job.sh"));
}

#[test]
fn an_or_list_does_not_make_the_stage_in_optional() {
    let cluster = Cluster::start(Kind::Slurm);
    let [never, soon] = ["--hold", "--hold"].map(|options| cluster.submit(options, "true"));
    let job = cluster
        .submit(&format!("-d 'afterok:{never}?afterok:{soon}'"), "#STAGEIN false\ntouch computed");
    assert_eq!(cluster.status(&job)["state"], "queued");
    cluster.release(&soon);
    cluster.wait_for(&job, "failed");
    wait_until("only the held job is left", || cluster.queued() == [never.clone()]);
    assert!(!cluster.has("computed"));
}

#[test]
fn a_heterogeneous_job_waits_as_a_whole() {
    let cluster = Cluster::with(Kind::Slurm, "");
    for (options, directives) in
        [("", "#SBATCH -n1\n#SBATCH hetjob\n#SBATCH -n1"), ("-n1 : -n1", "")]
    {
        let job =
            cluster.submit(options, &format!("{directives}\n#STAGEIN -begin now+1day\n{SIMPLE}"));
        let parts = cluster.sh(&format!("squeue -h -j {job} -o %i:%E")).succeeds().stdout;
        assert_eq!(
            parts.lines().filter(|part| part.contains('+') && part.contains("afterok")).count(),
            2,
            "{parts}"
        );
        cluster.sh(&format!("restage cancel {job}+1")).succeeds();
        cluster.wait_for_empty_queue();
    }
}

#[test]
fn a_trial_submits_nothing() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.script(SIMPLE);
    cluster.wrapper("--test-only job.sh").succeeds().says("in partition batch");
    cluster.wrapper("--test-only -N128 job.sh").exits(1);
    assert!(
        cluster.queued().is_empty()
            && cluster.names("state/runs").is_empty()
            && !cluster.has("staged")
    );
}

#[test]
fn the_users_variables_steer_only_the_compute_job() {
    let mut cluster = Cluster::start(Kind::Slurm);
    for (name, value) in
        [("SBATCH_PARTITION", "batch"), ("SBATCH_ARRAY_INX", "0-1"), ("SQUEUE_PARTITION", "batch")]
    {
        cluster.set(name, value);
    }
    let status = cluster.wait_for(&cluster.submit("", SIMPLE), "done");
    let stage_in = cluster.describe(status["jobs"][0]["id"].as_str().unwrap());
    assert!(
        stage_in.contains("Partition=dataxfer") && !stage_in.contains("ArrayTaskId"),
        "{stage_in}"
    );
}

#[test]
fn a_data_job_takes_its_own_options() {
    let cluster = Cluster::start(Kind::Slurm);
    let job = cluster
        .submit("", "#STAGEIN -retry 1 -t 7 --partition batch -begin now+1day\n#STAGEIN true");
    assert_eq!(cluster.sh("squeue -h -j 1 -o %P,%l").word(), "batch,7:00");
    assert_eq!(job, "2");
}

/// Puts a command in front of `sbatch` that runs `action` at its second call.
fn intercept_second_sbatch(cluster: &mut Cluster, action: &str) {
    let (calls, real) = (cluster.path("calls"), cluster.sh("which sbatch").word());
    let text = format!(
        "echo >> {0}; [ $(wc -l < {0}) = 2 ] && {{ {action}; }}; exec {real} \"$@\"",
        calls.display()
    );
    let program = cluster.write_program("bin/sbatch", &text);
    cluster.add_to_path(program.parent().unwrap());
    cluster.script(SIMPLE);
}

#[test]
fn a_scheduler_that_hangs_costs_only_the_time_limit() {
    let mut cluster = Cluster::start(Kind::Slurm);
    intercept_second_sbatch(&mut cluster, "exec sleep 500");
    cluster.configure("scheduler: {timeout: 3s}");
    cluster.wrapper("job.sh").exits(1).says("sbatch timed out");
    cluster.wait_for_empty_queue();
    assert!(!cluster.has("staged"));
}

#[test]
fn a_signal_during_the_submission_takes_it_back() {
    let mut cluster = Cluster::start(Kind::Slurm);
    intercept_second_sbatch(
        &mut cluster,
        "kill -INT $PPID; until grep -q '^ShdPnd:.0*$' /proc/$PPID/status; do :; done",
    );
    cluster.wrapper("job.sh").exits(1).says("interrupted");
    cluster.wait_for_empty_queue();
    assert!(!cluster.has("staged"));
}

#[test]
fn the_jobs_of_a_killed_submitter_never_start_and_are_cleared() {
    let mut cluster = Cluster::start(Kind::Slurm);
    intercept_second_sbatch(
        &mut cluster,
        "touch reached; while kill -0 $PPID; do sleep 0.1; done; exit 1",
    );
    let mut submitter = cluster.spawn("sbatch-staged job.sh", "log");
    wait_until("the stage-in is submitted", || cluster.has("reached"));
    submitter.end(Signal::KILL);
    cluster.sh("restage status").succeeds().says("the submission was interrupted");
    cluster.wait_for_empty_queue();
    assert!(!cluster.has("staged"));
}

#[test]
fn a_wrapper_may_take_the_real_commands_name() {
    let mut cluster = Cluster::start(Kind::Slurm);
    cluster.script(SIMPLE);
    cluster.sh("mkdir bin; ln -s $(which sbatch-staged) bin/sbatch").succeeds();
    let folder = cluster.path("bin");
    cluster.add_to_path(&folder);
    cluster.sh("sbatch --version").succeeds().says("slurm");
    cluster.sh("sbatch --wrap true && sbatch --wait job.sh").succeeds();
    assert!(cluster.has("results/computed"));
}

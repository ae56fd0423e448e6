//! What holds on every scheduler.

use restage_testkit::{Cluster, Kind, Nginx, corrupt, noise, wait_until};

on_each_scheduler! {
    input_arrives_the_job_computes_and_results_leave
    failed_stage_in_never_starts_compute
    failed_stage_out_keeps_results_and_retry_runs_only_it
    failed_compute_skips_stage_out_and_retry_skips_stage_in
    when_always_and_failed_follow_a_failed_compute
    a_refused_job_takes_the_others_back
    a_missing_data_queue_is_explained
    a_missing_source_is_reported_before_anything_is_submitted
    data_jobs_inherit_the_account_but_not_the_size
    the_environment_reaches_data_jobs_privately_and_is_removed
    a_held_job_gets_its_input_and_check_keeps_it_whole
    the_users_dependency_is_kept_and_may_make_the_source
    cancel_ends_all_jobs_and_retry_brings_them_back
    a_deleted_stage_in_leaves_no_job_behind
    an_array_gets_one_transfer_for_each_index
    a_failed_task_keeps_an_arrays_results_back
    a_script_may_come_from_standard_input_with_crlf
    a_script_without_directives_passes_through
    waiting_covers_the_stage_out_and_gives_the_jobs_status
    a_quiet_submission_prints_nothing
    a_stage_out_alone_follows_even_the_shortest_job
    a_begin_time_delays_the_stage_in
}
on_each_scheduler!(@ torque Torque
    input_arrives_the_job_computes_and_results_leave
    failed_stage_in_never_starts_compute
    an_array_gets_one_transfer_for_each_index
    cancel_ends_all_jobs_and_retry_brings_them_back
);

#[test]
fn waiting_ends_though_pbs_never_tells_of_a_job_that_it_has_deleted() {
    waiting_covers_the_stage_out_and_gives_the_jobs_status(Cluster::without_history());
}

const SIMPLE: &str = "#STAGEIN in -> $SCRATCH/in
    cp scratch/in scratch/out; echo >> computed
    #STAGEOUT $SCRATCH/out -> results/";

fn phases(status: &serde_json::Value) -> Vec<&str> {
    status["jobs"].as_array().unwrap().iter().map(|job| job["state"].as_str().unwrap()).collect()
}

fn data_job(cluster: &Cluster, job: &str, position: usize) -> String {
    cluster.status(job)["jobs"][position]["id"].as_str().unwrap().into()
}

fn input_arrives_the_job_computes_and_results_leave(cluster: Cluster) {
    let nginx = Nginx::start(&cluster);
    cluster.write("www/ref.fa", noise(1, 3 << 20));
    cluster.write("reads/a", "a");
    cluster.script(&format!(
        "#STAGEIN {0}/ref.fa -> $SCRATCH/ref.fa
        #STAGEIN reads/ -> $SCRATCH/reads/
        mkdir scratch/out; cat scratch/ref.fa scratch/reads/a > scratch/out/all
        #STAGEOUT $SCRATCH/out/ -> {0}/results/${1}/",
        nginx.url(),
        cluster.either("SLURM_JOB_ID", "PBS_JOBID"),
    ));
    let submitted = cluster.wrapper("job.sh").succeeds();
    let job = submitted.word();
    assert_eq!(submitted.stdout, format!("{}{job}\n", cluster.either("Submitted batch job ", "")));

    let status = cluster.wait_for(&job, "done");
    assert!(
        cluster.read(format!("www/results/{job}/all")) == [noise(1, 3 << 20), b"a".into()].concat()
    );
    assert_eq!(phases(&status), ["done"; 3]);
    assert_eq!(status["jobs"][0]["bytes"], (3 << 20) + 1);
    assert_eq!(cluster.status(&data_job(&cluster, &job, 2))["job"], *job);
    cluster.sh(&format!("restage logs {job}")).succeeds().says("stage-out done: 1 file");
    cluster.sh("restage status").succeeds().says("3.0 MiB");
}

fn failed_stage_in_never_starts_compute(cluster: Cluster) {
    let job = cluster.submit("--no-check", &format!("{SIMPLE}\n#STAGEOUT -when always"));
    cluster.wait_for_empty_queue();
    let status = cluster.wait_for(&job, "failed");
    assert_eq!(phases(&status), ["failed", "skipped", "skipped"]);
    assert!(status["reason"].as_str().unwrap().contains("/in: No such file"), "{status}");
    assert!(!cluster.has("computed"));

    cluster.write("in", "late");
    cluster.sh(&format!("restage retry {job}")).succeeds();
    assert_eq!(cluster.wait_for(&job, "done")["attempt"], 2);
    assert_eq!(cluster.text("results/out"), "late");
}

fn failed_stage_out_keeps_results_and_retry_runs_only_it(cluster: Cluster) {
    cluster.write("blocked", "a file where the folder should be");
    let job = cluster.submit(
        "",
        "echo >> computed; echo result > out\n#STAGEOUT echo >> first\n#STAGEOUT out -> blocked/",
    );
    assert_eq!(phases(&cluster.wait_for(&job, "failed")), ["done", "failed"]);
    assert_eq!(cluster.text("out"), "result\n");

    cluster.sh(&format!("rm blocked; restage retry {job}")).succeeds();
    cluster.wait_for(&job, "done");
    assert_eq!(
        [cluster.text("blocked/out"), cluster.text("computed"), cluster.text("first")],
        ["result\n", "\n", "\n"]
    );
    cluster.sh(&format!("restage retry {job}")).exits(1).says("nothing is left");
}

fn failed_compute_skips_stage_out_and_retry_skips_stage_in(cluster: Cluster) {
    cluster.write("in", "x");
    let job =
        cluster.submit("", &format!("#STAGEIN echo >> staged\n{SIMPLE}\ntest -e mended || exit 3"));
    let status = cluster.wait_for(&job, "failed");
    assert_eq!(
        (phases(&status), &status["jobs"][1]["exit_code"]),
        (vec!["done", "failed", "skipped"], &3.into())
    );
    cluster.wait_for_empty_queue();
    assert!(!cluster.has("results"));

    cluster.sh(&format!("touch mended; restage retry {job}")).succeeds();
    cluster.wait_for(&job, "done");
    assert_eq!([cluster.text("results/out"), cluster.text("staged")], ["x", "\n"]);
}

fn when_always_and_failed_follow_a_failed_compute(cluster: Cluster) {
    cluster.write("in", "x");
    let submit = |when: &str, code: u8| {
        cluster.submit("", &format!("#STAGEIN in -> $SCRATCH/\nexit {code}\n#STAGEOUT -when {when}\n#STAGEOUT in -> {when}-{code}"))
    };
    for (job, state) in [
        (submit("always", 1), "failed"),
        (submit("failed", 1), "failed"),
        (submit("failed", 0), "done"),
    ] {
        cluster.wait_for(&job, state);
    }
    assert_eq!(
        ["always-1", "failed-1", "failed-0"].map(|name| cluster.has(name)),
        [true, true, false]
    );
}

fn a_refused_job_takes_the_others_back(cluster: Cluster) {
    cluster.write("in", "x");
    let bad = cluster.either("--partition=nosuch", "-q nosuch");
    for (options, body, job) in
        [(bad, SIMPLE.into(), "compute"), ("", format!("{SIMPLE}\n#STAGEOUT {bad}"), "stage-out")]
    {
        cluster.script(&body);
        let refused = cluster
            .wrapper(&format!("{options} job.sh"))
            .exits(1)
            .says(&format!("cannot submit the {job} job"));
        assert_eq!(refused.stdout, "");
        cluster.wait_for_empty_queue();
    }
    assert!(
        !cluster.has("scratch")
            && !cluster.has("computed")
            && cluster.names("state/runs").is_empty()
    );
}

fn a_missing_data_queue_is_explained(mut cluster: Cluster) {
    cluster.write("in", "x");
    cluster.script(SIMPLE);
    cluster.configure("data_jobs: {queue: nosuch}");
    cluster.wrapper("job.sh").exits(2).says("no queue nosuch").says("queue: NAME");
    cluster.configure("data_jobs: {queue: batch}");
    cluster.wait_for(&cluster.wrapper("job.sh").succeeds().word(), "done");
}

fn a_missing_source_is_reported_before_anything_is_submitted(cluster: Cluster) {
    cluster.script(SIMPLE);
    cluster.wrapper("job.sh").exits(1).says("job.sh:4: ").says("No such file").says("--no-check");
    cluster.script("#STAGEIN in -> $NOWHERE/in");
    cluster.wrapper("job.sh").exits(2).says("job.sh:4:16");
    assert!(cluster.queued().is_empty() && cluster.names("state/runs").is_empty());
}

fn data_jobs_inherit_the_account_but_not_the_size(cluster: Cluster) {
    cluster.write("in", "x");
    let (slurm, pbs) = (
        "#SBATCH -A lab --nice=7 -c 2 --array=0-1 -t 3",
        "#PBS -A lab -p 7 -l select=1:ncpus=2 -J 0-1",
    );
    let body = format!(
        "{}\n#STAGEIN -begin now+1day\n{SIMPLE}\n#STAGEOUT -size 9T",
        cluster.either(slurm, pbs)
    );
    let job = cluster.submit("", &body);
    let [stage_in, stage_out] =
        [0, 2].map(|position| cluster.describe(&data_job(&cluster, &job, position)));
    let slurm = "Partition=dataxfer|Account=lab|Nice=7|NumNodes=1|NumCPUs=1 |TimeLimit=00:16:00";
    let pbs =
        "queue = dataxfer|Account_Name = lab|Priority = 7|select = 1:ncpus=1|walltime = 00:16:00";
    for fact in cluster.either(slurm, pbs).split('|') {
        assert!(stage_in.contains(fact), "no {fact} in {stage_in}");
    }
    assert!(!stage_in.contains("ArrayTaskId") && !stage_in.contains("[].head\n"), "{stage_in}");
    assert!(
        stage_out.contains("04:00:00"),
        "the queue's limit does not cap the walltime: {stage_out}"
    );
}

fn the_environment_reaches_data_jobs_privately_and_is_removed(mut cluster: Cluster) {
    cluster.set("TOKEN", "s3cret");
    let job = cluster
        .submit(cluster.hold_option(), "#STAGEIN echo $TOKEN > in\n#STAGEOUT echo $TOKEN > out");
    cluster.wait_for(&job, "waiting");
    let holders = || {
        cluster.sh("grep -rl s3cret state $(ls -d slurm/state/hash.*/job.[13] 2>/dev/null) | xargs -r stat -c %a").stdout
    };
    assert_eq!(holders(), "600\n");
    assert!(!cluster.describe(&data_job(&cluster, &job, 2)).contains("s3cret"));
    cluster.release(&job);
    cluster.wait_for_empty_queue();
    assert_eq!([cluster.text("in"), cluster.text("out"), holders()], ["s3cret\n", "s3cret\n", ""]);
}

fn a_held_job_gets_its_input_and_check_keeps_it_whole(cluster: Cluster) {
    let nginx = Nginx::start(&cluster);
    cluster.write("www/set/big", noise(1, 4 << 20));
    cluster.write("www/set/sub/small", "small");
    let body =
        format!("#STAGEIN {}/set/ -> $SCRATCH/set/\ndiff -r www/set scratch/set", nginx.url());
    let job = cluster.submit(cluster.hold_option(), &body);
    assert_eq!(phases(&cluster.wait_for(&job, "waiting")), ["done", "held"]);
    cluster.sh("restage check --verify").succeeds().is_silent();

    nginx.take_requests();
    corrupt(&cluster.path("scratch/set/big"), 1 << 20, 100);
    cluster
        .sh("rm -r scratch/set/sub; restage check --verify")
        .succeeds()
        .says(&format!("small (job {job}): missing; repaired"));
    assert_eq!(nginx.take_bytes_sent(), (64 << 10) + 5);
    cluster.sh("restage check --verify").succeeds().is_silent();
    cluster.release(&job);
    cluster.wait_for(&job, "done");
    cluster.sh("rm -r scratch; restage check").succeeds().is_silent();
}

fn the_users_dependency_is_kept_and_may_make_the_source(cluster: Cluster) {
    let first = cluster.submit(cluster.hold_option(), "echo made > in");
    let directive =
        format!("{}afterok:{first}", cluster.either("#SBATCH --dependency=", "#PBS -W depend="));
    let job = cluster.submit("", &format!("{directive}\n{SIMPLE}"));
    let compute = cluster.describe(&job);
    for parent in [&first, &data_job(&cluster, &job, 0)] {
        assert!(compute.contains(&format!("afterok:{parent}")), "{compute}");
    }
    cluster.release(&first);
    cluster.wait_for(&job, "done");
    assert_eq!(cluster.text("results/out"), "made\n");
}

fn cancel_ends_all_jobs_and_retry_brings_them_back(cluster: Cluster) {
    cluster.write("in", "x");
    let body = format!(
        "#STAGEIN touch began; until [ -e go ]; do sleep 0.1; done\n{SIMPLE}\n#STAGEOUT -when always"
    );
    let job = cluster.submit("", &body);
    wait_until("the stage-in runs", || cluster.has("began"));
    cluster.sh(&format!("restage retry {job}")).exits(1).says("still staging-in");
    cluster.sh(&format!("restage cancel {}", data_job(&cluster, &job, 0))).succeeds();
    cluster.wait_for_empty_queue();
    cluster.wait_for(&job, "cancelled");
    assert!(!cluster.has("computed"));
    cluster.sh(&format!("touch go; restage retry {job}")).succeeds();
    cluster.wait_for(&job, "done");
}

fn a_deleted_stage_in_leaves_no_job_behind(cluster: Cluster) {
    let job = cluster.submit("", &format!("#STAGEIN -begin now+1day\n{SIMPLE}"));
    cluster
        .sh(&format!("{} {}", cluster.either("scancel", "qdel"), data_job(&cluster, &job, 0)))
        .succeeds();
    cluster.wait_for(&job, "cancelled");
    cluster.wait_for_empty_queue();
    assert!(!cluster.has("computed"));
}

fn an_array_gets_one_transfer_for_each_index(cluster: Cluster) {
    let (option, index) = cluster.array("1-3");
    cluster.sh("for i in 1 2 3 4; do echo $i > in$i; done").succeeds();
    let body = SIMPLE
        .replace("in ", &format!("in{index} "))
        .replace("/in\n", &format!("/in{index}\n"))
        .replace("/out", &format!("/out{index}"));
    let job = cluster.submit(&option, &body);
    cluster.wait_for(&job, "done");
    assert_eq!(cluster.names("results"), ["out1", "out2", "out3"]);
    assert_eq!((cluster.text("results/out2"), cluster.has("scratch/in4")), ("2\n".into(), false));
}

fn a_failed_task_keeps_an_arrays_results_back(cluster: Cluster) {
    let (option, index) = cluster.array("1-3");
    // The failed task is not the last to end, which PBS takes for a success.
    let body = format!(
        "[ {index} = 1 ] && echo $$ > out && exit 1\nuntil [ -s out ] && ! kill -0 $(<out); do sleep 0.1; done\n#STAGEOUT out -> results/"
    );
    let job = cluster.submit(&option, &body);
    cluster.wait_for(&job, "failed");
    assert!(!cluster.has("results"));
    cluster.sh(&format!("restage retry --stage-out '{job}'")).succeeds();
    cluster.wait_for_empty_queue();
    assert!(cluster.has("results/out"));
}

fn a_script_may_come_from_standard_input_with_crlf(cluster: Cluster) {
    cluster.write("in", "x");
    cluster.script(SIMPLE);
    cluster
        .write("windows.sh", format!("\u{feff}{}", cluster.text("job.sh").replace('\n', "\r\n")));
    cluster.wait_for(&cluster.wrapper("< windows.sh").succeeds().word(), "done");
    assert_eq!(cluster.text("results/out"), "x");
}

fn a_script_without_directives_passes_through(cluster: Cluster) {
    cluster.script("##STAGEIN off -> on\necho >> computed");
    for arguments in ["job.sh", "< job.sh"] {
        assert_eq!(cluster.wrapper(arguments).succeeds().stderr, "");
    }
    cluster
        .wrapper(cluster.either("-p nosuch job.sh", "-q nosuch job.sh"))
        .exits(if cluster.kind == Kind::Slurm { 1 } else { 170 });
    cluster.wait_for_empty_queue();
    assert_eq!((cluster.text("computed"), cluster.has("state")), ("\n\n".into(), false));
}

fn waiting_covers_the_stage_out_and_gives_the_jobs_status(cluster: Cluster) {
    let wait = cluster.either("--wait job.sh", "-W block=true job.sh");
    cluster.write("in", "x");
    cluster.script(&format!("{SIMPLE}\nexit 3\n#STAGEOUT -when always"));
    cluster.wrapper(wait).exits(3);
    assert_eq!(cluster.text("results/out"), "x");
    cluster.script("#STAGEIN false");
    cluster.wrapper(wait).exits(1).says("stage-in failed: line 4: false failed with status 1");
}

fn a_quiet_submission_prints_nothing(cluster: Cluster) {
    cluster.write("in", "x");
    cluster.script(&format!("{}\n{SIMPLE}", cluster.either("#SBATCH --quiet", "#PBS -z")));
    cluster.wrapper(cluster.either("-Q job.sh", "-z job.sh")).succeeds().is_silent();
    cluster.wait_for_empty_queue();
    assert!(cluster.has("results/out"));
}

fn a_stage_out_alone_follows_even_the_shortest_job(cluster: Cluster) {
    cluster.write("out", "x");
    let [free, held] = ["", cluster.hold_option()]
        .map(|options| cluster.submit(options, "#STAGEOUT out -> results/"));
    cluster.wait_for(&free, "done");
    assert_eq!(phases(&cluster.status(&held)), ["held", "queued"]);
}

fn a_begin_time_delays_the_stage_in(cluster: Cluster) {
    let job = cluster.submit("", "#STAGEIN -begin 2099-01-31T22:00\n#STAGEIN true");
    let status = cluster.wait_for(&job, "queued");
    assert_eq!(status["jobs"][0]["state"], "queued");
    let description = cluster.describe(&data_job(&cluster, &job, 0));
    assert!(
        description.contains(cluster.either("StartTime=2099-01-31T22:00:00", "job_state = W")),
        "{description}"
    );
}

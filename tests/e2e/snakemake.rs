//! `restage snakemake`, called by the real Snakemake, and the recipe for Nextflow.

use restage_testkit::{Cluster, Kind, Nginx, Ran, age, noise, wait_until};
use rustix::process::Signal;

const SNAKEMAKE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/target/tools/snakemake/bin/snakemake --profile profile --jobs 8 ",
    "--seconds-between-status-checks 1 --max-status-checks-per-second 10 --scheduler greedy"
);

/// Writes the profile with `options`, and a Snakefile from `rules`, which are indented by eight.
fn prepare(cluster: &Cluster, options: &str, rules: &str) {
    let lines = rules.lines().map(|line| line.strip_prefix("        ").unwrap_or(line));
    cluster.write("Snakefile", lines.collect::<Vec<_>>().join("\n") + "\n");
    cluster.sh(&format!("restage snakemake profile profile {options}")).succeeds();
}

/// This machine has the commands of both schedulers. The tests also count bytes, and streams that
/// meet in a file overlap a little.
fn name_scheduler(cluster: &mut Cluster) {
    let name = cluster.either("slurm", "pbs");
    cluster.configure(&format!("scheduler: {{name: {name}}}\ntransfer: {{connections: 1}}"));
}

fn snakemake(cluster: &Cluster, arguments: &str) -> Ran {
    cluster.sh(&format!("{SNAKEMAKE} {arguments}"))
}

/// Submits a script like Snakemake's by hand.
fn submit(cluster: &Cluster, options: &str, params: &str, command: &str) -> Ran {
    let properties = format!(r#"{{"rule": "r", "output": ["out/a"], "params": {{{params}}}}}"#);
    let command = format!("cd {} && {command} && exit 0 || exit 1", cluster.path("").display());
    cluster.write("snakejob.sh", format!("#!/bin/sh\n# properties = {properties}\n{command}\n"));
    cluster.sh(&format!("restage snakemake submit {options} snakejob.sh"))
}

fn verdict(cluster: &Cluster, job: &str) -> String {
    let mut word = String::new();
    wait_until("the job is over", || {
        word = cluster.sh(&format!("restage snakemake status {job}")).succeeds().word();
        word != "running"
    });
    word
}

fn three_jobs_share_one_download_and_the_next_rule_finds_their_results_delivered(
    mut cluster: Cluster,
) {
    const SIZE: usize = 1 << 20;
    name_scheduler(&mut cluster);
    let nginx = Nginx::start(&cluster);
    age(&cluster.write("www/ref", noise(1, SIZE)), 1);
    cluster.set("URL", nginx.url());
    let rules = r#"
        import os
        SAMPLES = ["a", "b c", "d"]
        rule last:
            input: expand("done/{sample}", sample=SAMPLES)
            output: "all"
            params: threshold=float("nan")
            shell: "cat archive/* > {output}"
        rule count:
            output: touch("done/{sample}")
            params:
                folder=os.environ["SCRATCH"] + "/{sample}",
                stagein='$URL/ref -> "$SCRATCH/{sample}/ref" cache=yes',
                stageout=["sleep 3", {"source": "scratch/{sample}/size", "destination": "archive/{sample}"}]
            shell: "wc -c < {params.folder:q}/ref > {params.folder:q}/size""#;
    prepare(&cluster, cluster.either("-J 'smk {rule}' -c {threads}", "-V -N smk-{rule}"), rules);
    let ran = snakemake(&cluster, "").succeeds();
    assert!(!ran.stderr.contains("warning"), "{}", ran.stderr);
    assert_eq!(cluster.text("all"), format!("{SIZE}\n").repeat(3));
    assert_eq!(nginx.take_bytes_sent(), SIZE as u64);
    cluster.sh("restage status").says(cluster.either("smk count", "smk-count"));
}

fn success_takes_the_job_and_its_data_jobs_even_if_the_scheduler_forgets(mut cluster: Cluster) {
    name_scheduler(&mut cluster);
    cluster.write("data", "x");
    let stage_in = r#""stagein": "data -> $SCRATCH/data""#;
    for (params, command, expected) in [
        ("", "true", "success"),
        ("", "false", "failed"),
        (stage_in, "test -f scratch/data", "success"),
        (stage_in, "kill -9 $$", "failed"),
        (r#""stagein": "missing -> $SCRATCH/""#, "true", "failed"),
        (r#""stageout": "missing -> archive/""#, "true", "failed"),
        (
            "",
            &format!(
                "export PATH={}:$PATH RESTAGE_STATE=$PWD/state && restage stage-out missing archive/",
                cluster.sh("echo $PATH").word()
            ),
            "failed",
        ),
    ] {
        let ran = submit(&cluster, "--no-check", params, command).succeeds();
        assert_eq!(ran.stdout, format!("{}\n", ran.word()));
        assert_eq!(verdict(&cluster, &ran.word()), expected, "{params} {command}");
    }
    cluster.wait_for_empty_queue();
}

on_each_scheduler! {
    three_jobs_share_one_download_and_the_next_rule_finds_their_results_delivered
}

mod ends {
    use super::*;

    with_and_without_history! {
        success_takes_the_job_and_its_data_jobs_even_if_the_scheduler_forgets
    }
}

#[test]
fn a_dict_carries_any_name_and_the_clean_up_takes_input_and_results() {
    let cluster = Cluster::start(Kind::Slurm);
    let name = "it's \"é\" $HOME;*#";
    cluster.write(format!("data/{name}"), "mine");
    cluster.write("data/it's \"é\" $HOME;other#", "not mine");
    cluster.write("name", name);
    let rules = r#"
        NAMES = {"first": open("name").read()}
        rule copy:
            output: touch("out/{sample}")
            params:
                stagein=lambda wildcards: {"source": "data/" + NAMES[wildcards.sample], "destination": "scratch/"},
                stageout=lambda wildcards: [{"source": "result", "destination": "archive/" + NAMES[wildcards.sample]}, "-cleanup"]
            shell: "cat scratch/* > result""#;
    prepare(&cluster, "", rules);
    let ran = snakemake(&cluster, "out/first").succeeds();
    assert!(!ran.stderr.contains("warning"), "{}", ran.stderr);
    assert_eq!(cluster.text(format!("archive/{name}")), "mine");
    assert!(cluster.names("scratch").is_empty() && !cluster.has("result"));
}

#[test]
fn a_failed_stage_in_ends_the_workflow_with_its_reason() {
    let cluster = Cluster::start(Kind::Slurm);
    let rules = r#"
        rule r:
            output: touch("out")
            params: stagein="missing -> $SCRATCH/"
            shell: "true""#;
    prepare(&cluster, "--no-check", rules);
    snakemake(&cluster, "").exits(1).says("stage-in").says("missing").says("Error in rule r");
    assert!(!cluster.has("out"));
    cluster.wait_for_empty_queue();
}

#[test]
fn hidden_parameters_are_refused_until_the_user_vouches_for_them() {
    let cluster = Cluster::start(Kind::Slurm);
    let rules = r#"
        rule odd:
            output: touch("odd")
            params: kinds={1, 2}
            shell: "true"
        rule first:
            output: touch("first")
            group: "pair"
            shell: "true"
        rule second:
            input: "first"
            output: touch("second")
            group: "pair"
            shell: "true""#;
    prepare(&cluster, "", rules);
    snakemake(&cluster, "--keep-going odd second")
        .exits(1)
        .says("`--unstaged odd`")
        .says("`--unstaged pair`");
    cluster.sh("restage snakemake profile profile").exits(2).says("exists");
    cluster.sh("rm -r profile; restage snakemake profile profile --unstaged odd,pair").succeeds();
    snakemake(&cluster, "odd second").succeeds();
    assert!(cluster.has("odd") && cluster.has("second"));
}

#[test]
fn an_interrupt_cancels_the_data_jobs_too() {
    let cluster = Cluster::start(Kind::Slurm);
    let rules = r#"
        rule r:
            output: touch("out")
            params: stagein="touch started; sleep 600", stageout="out -> archive/"
            shell: "true""#;
    prepare(&cluster, "", rules);
    // Snakemake waits only two seconds for a cancellation.
    let real = cluster.sh("which scancel").word();
    cluster.write_program("slow/scancel", &format!("sleep 3; exec {real} \"$@\""));
    // It also cancels none of the jobs that it is checking at that moment, so it is given no time to check.
    let line = format!(
        "env --default-signal=INT PATH=$PWD/slow:$PATH {SNAKEMAKE} --seconds-between-status-checks 1000"
    );
    let mut snakemake = cluster.spawn(&line, "log");
    wait_until("the stage-in runs", || {
        cluster.has("started") && cluster.text("log").contains("external jobid")
    });
    snakemake.signal(Signal::INT);
    cluster.wait_for_empty_queue();
    wait_until("the run is cancelled", || {
        cluster.sh("restage status").stdout.contains("cancelled")
    });
}

#[test]
fn mistakes_are_named_before_anything_is_queued() {
    let cluster = Cluster::start(Kind::Slurm);
    for (options, params, code, words) in [
        ("", r#""stageout": ["out/ -> archive/", "-cleanup"]"#, 2, "-cleanup would remove out/a"),
        ("", r#""stagein": "a b -> c""#, 2, "rule r:"),
        ("", r#""stagein": "missing -> c""#, 1, "missing"),
        ("", r#""stagein": 5"#, 2, "rule r: stagein: expected text"),
        ("sbatch", "", 2, "only options of sbatch"),
        ("-p nosuch", "", 1, "partition"),
    ] {
        assert_eq!(submit(&cluster, options, params, "true").exits(code).says(words).stdout, "");
    }
    assert!(cluster.queued().is_empty());
    submit(&cluster, "", r#""stage_in": "a -> b""#, "true").succeeds().says("write stagein");
    cluster.write(
        "bare.sh",
        "#!/bin/sh\n# properties = {\"params\": {\"stagein\": \"true\"}}\ntouch 1.jobfinished\n",
    );
    cluster.sh("restage snakemake submit bare.sh").succeeds().says("waits for ever");
    cluster
        .sh("echo true > plain.sh; restage snakemake submit plain.sh")
        .exits(2)
        .says("needs the line");
}

#[test]
fn a_scheduler_that_does_not_answer_does_not_end_the_workflow() {
    let cluster = Cluster::start(Kind::Slurm);
    let job = submit(&cluster, "--hold", "", "true").succeeds().word();
    cluster.write_program(
        "down/squeue",
        "echo 'squeue: error: Unable to contact slurm controller' >&2; exit 1",
    );
    let ran = cluster.sh(&format!("PATH=$PWD/down:$PATH restage snakemake status {job}"));
    assert_eq!(ran.succeeds().says("Unable to contact").stdout, "running\n");
}

/// Nextflow is not run. Its `.command.run` has `beforeScript` inside a function, and it calls
/// `sbatch` from `PATH` in the task's folder and reads both streams as one.
#[test]
fn a_script_in_the_shape_of_nextflows_is_staged_by_the_wrapper_under_the_name_sbatch() {
    let cluster = Cluster::start(Kind::Slurm);
    let home = cluster.path("").display().to_string();
    cluster.write("data", "x");
    let script = format!(
        "#!/bin/bash\n#SBATCH -J nf-COUNT\n#SBATCH --no-requeue\nNXF_CHDIR={home}work\nset -e\nset -u\n\
         nxf_main() {{\n    [[ \"${{NXF_CHDIR:-}}\" ]] && cd \"$NXF_CHDIR\"\n    set +u\n    \
         #STAGEIN '{home}data' -> '{home}scratch/data' cache=yes\n    set -u\n    cp {home}scratch/data out\n}}\nnxf_main\n"
    );
    cluster.write("work/.command.run", script);
    let line = "mkdir shim; ln -s \"$(command -v sbatch-staged)\" shim/sbatch; cd work; PATH=~/shim:$PATH sbatch .command.run 2>&1";
    let ran = cluster.sh(line).succeeds();
    assert_eq!(ran.stdout, format!("Submitted batch job {}\n", ran.word()));
    cluster.wait_for(&ran.word(), "done");
    assert_eq!(cluster.text("work/out"), "x");
}

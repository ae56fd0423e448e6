//! `restage run`, and the checks at submit time.

use restage_testkit::{Nginx, Reply, Sandbox, Scripted, free_port, wait_until};
use rustix::process::Signal;

fn with_script(text: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("in", "input\n");
    sandbox.write("job", text);
    sandbox
}

#[test]
fn a_script_may_be_in_any_language() {
    for (interpreter, body) in [
        ("/bin/bash", "cp scratch/in \"$1\""),
        (
            "/bin/tcsh -f",
            "set name = $argv[1]\ncat << END > /dev/null\n#STAGEIN no -> no\nEND\ncp scratch/in $name",
        ),
        (
            "/usr/bin/env python3",
            "'''\n#STAGEIN no -> no\n'''\nimport shutil, sys\nshutil.copy('scratch/in', sys.argv[1])",
        ),
    ] {
        let sandbox = with_script(&format!(
            "#!{interpreter}\n#STAGEIN in -> $SCRATCH/\n{body}\n#STAGEOUT out -> results/\n"
        ));
        sandbox.sh("restage run job out").succeeds();
        assert_eq!(sandbox.text("results/out"), "input\n", "{interpreter}");
    }
}

#[test]
fn standard_output_is_the_jobs_own() {
    let sandbox = with_script(
        "#STAGEIN echo noise\necho $PBS_JOBID $SLURM_JOB_ID\n#STAGEOUT echo $PBS_JOBID > id",
    );
    assert_eq!(sandbox.sh("restage run job").succeeds().says("noise").stdout, "2.local 2.local\n");
    assert_eq!(sandbox.text("id"), "2.local\n");
}

#[test]
fn steps_keep_their_order() {
    let sandbox = with_script(
        "#STAGEIN in -> a\n#STAGEIN a -> b\n#STAGEIN tr a-z A-Z < b > c\n#STAGEIN c -> d\n",
    );
    sandbox.sh("restage run job").succeeds();
    assert_eq!(sandbox.text("d"), "INPUT\n");
}

#[test]
fn neighbouring_transfers_run_together() {
    // Neither is answered before both have been asked for.
    let both = std::sync::Barrier::new(2);
    let server = Scripted::start(move |request| {
        if request.method == "GET" {
            both.wait();
        }
        Reply::file(b"x", None)
    });
    let sandbox = with_script(&format!("#STAGEIN {0}/a -> a\n#STAGEIN {0}/b -> b\n", server.url()));
    sandbox.sh("restage run job").succeeds();
    assert!(sandbox.has("a") && sandbox.has("b"));
}

#[test]
fn retry_gives_a_stage_more_tries_without_repeating_what_is_done() {
    let sandbox = with_script(
        "#STAGEIN -retry 1\n#STAGEIN echo >> first\n#STAGEIN in -> a\n#STAGEIN echo >> tries; false\n",
    );
    sandbox
        .sh("restage run job")
        .exits(1)
        .says("line 4: echo failed")
        .says("restage retry 2.local");
    assert_eq!([sandbox.text("first"), sandbox.text("tries")], ["\n", "\n\n"]);
}

#[test]
fn each_file_is_counted_once_whichever_try_has_moved_it() {
    let sandbox = with_script(
        "#STAGEIN in -> a\n#STAGEOUT -retry 1\n#STAGEOUT a -> first\n#STAGEOUT test -e mended\n\
         #STAGEOUT results/ -> out/\nmkdir results; echo 1 > results/x; echo 2 > results/y\n",
    );
    let counts = || {
        let job = &sandbox.sh("restage status --json 2").json()["jobs"][2];
        ["files", "files_total", "bytes", "bytes_total"].map(|key| job[key].as_u64().unwrap())
    };
    sandbox.sh("restage run job").exits(1);
    assert_eq!(counts(), [1, 1, 6, 6]);
    sandbox
        .sh("mkdir -p out/y; touch mended; restage retry 2")
        .exits(1)
        .says("stage-in 1.local and compute 2.local are not run again");
    assert_eq!(counts(), [2, 3, 8, 10]);
    sandbox.sh("rmdir out/y; restage retry 2").succeeds().says("stage-out done: 3 files, 10 B");
    assert_eq!(counts(), [3, 3, 10, 10]);
    sandbox.sh("rm mended; restage retry --stage-out 2").exits(1);
    sandbox.sh("touch mended; restage retry 2").succeeds();
    assert_eq!(counts(), [3, 3, 10, 10]);
}

#[test]
fn a_retry_does_not_succeed_because_unsent_results_have_vanished() {
    for transfer in [
        "results/ -> wall/out/",
        "results/* -> wall/out/",
        "results/ -> wall/out.tar pack=yes",
        "results/x -> wall/x optional=yes",
        "results/list -> wall/ list=yes optional=yes",
        "in -> wall/out/\n#STAGEOUT results/ -> wall/out/",
        "test ! -f wall\n#STAGEOUT results/ -> wall/out/",
    ] {
        let mut sandbox = with_script(&format!(
            "#STAGEOUT {transfer}\n#STAGEOUT touch complete\n#STAGEOUT -cleanup -retry 1\n\
             mkdir results; echo x | tee results/x results/y results/list wall\n"
        ));
        sandbox.configure("transfer: {retries: 0}");
        sandbox.sh("restage run --no-check job").exits(1);
        sandbox
            .sh("rm wall results/x; restage retry 1")
            .exits(1)
            .says("results/x, and it has vanished since (1 file in all)");
        assert!(!sandbox.has("complete") && sandbox.has("results/y"), "{transfer}");
        // What is left is sent at once, unless a command comes first.
        assert_eq!(
            sandbox.has("wall"),
            !transfer.starts_with("test") && !transfer.contains("optional"),
            "{transfer}"
        );
        sandbox
            .sh("restage retry 1 && test -e complete && restage status 1")
            .succeeds()
            .says("vanished");
    }
}

#[test]
fn a_command_may_rename_what_an_earlier_try_has_not_sent() {
    let sandbox = with_script(
        "#STAGEOUT test -e mended && gzip results/x\n#STAGEOUT results/ -> out/\nmkdir results; echo 1 > results/x\n",
    );
    sandbox.sh("restage run job").exits(1);
    sandbox.sh("touch mended; restage retry 1 && test -e out/x.gz").succeeds();
}

#[test]
fn results_that_were_sent_may_go_before_a_retry() {
    let sandbox = with_script(
        "#STAGEOUT results/ -> out/\n#STAGEOUT rm -r results\nmkdir -p results out/y; echo 1 | tee results/x results/y\n",
    );
    sandbox.sh("restage run job").exits(1).says("the steps from line 2 on are not tried");
    sandbox.sh("rm results/x; rmdir out/y; restage retry 1 && cmp out/x out/y").succeeds();
}

#[test]
fn a_retry_stages_again_what_was_purged_meanwhile() {
    let sandbox = with_script("#STAGEIN in -> $SCRATCH/\ntest -e mended && cat scratch/in");
    sandbox.sh("restage run job").exits(1).says("compute failed with exit status 1");
    let retried =
        sandbox.sh("rm -r scratch; touch mended; SCRATCH=/elsewhere restage retry 2").succeeds();
    assert_eq!(retried.stdout, "input\n");
}

#[test]
fn a_signal_or_cancel_ends_the_job_with_its_children() {
    for by_signal in [true, false] {
        let sandbox = with_script(
            "sleep 500 & echo $! > pid.new; mv pid.new pid; wait\n#STAGEOUT -when always\n#STAGEOUT in -> out",
        );
        let mut run = sandbox.spawn("restage run job", "log");
        wait_until("the job runs", || sandbox.has("pid"));
        sandbox.sh("restage status 1.local").succeeds().says("computing");
        if by_signal {
            run.signal(Signal::INT);
        } else {
            sandbox.sh("restage cancel 1.local").succeeds();
        }
        assert_eq!(run.wait().code(), Some(1));
        wait_until("its child has ended", || {
            sandbox.sh("grep -q 'State:.[RS]' /proc/$(cat pid)/status").code != Some(0)
        });
        assert_eq!(sandbox.sh("restage status --json 1.local").json()["state"], "cancelled");
        assert!(!sandbox.has("out"));
    }
}

#[test]
fn refused_logins_dead_servers_and_lack_of_space_are_found_first() {
    let server = Scripted::start(|request| match &*request.path {
        "/huge" => Reply::new(200, "").header("Content-Length", 1u64 << 60),
        _ => Reply::new(401, ""),
    });
    for (directive, cause) in [
        (format!("#STAGEIN {}/private -> a", server.url()), "401 Unauthorized"),
        (format!("#STAGEOUT a -> {}/private/", server.url()), "401 Unauthorized"),
        (format!("#STAGEIN http://127.0.0.1:{}/a -> a", free_port()), "Connection refused"),
        (format!("#STAGEIN {}/huge -> a", server.url()), "not enough space"),
        ("#STAGEIN -size 900P\n#STAGEIN in -> a".into(), "not enough space"),
        ("#STAGEIN in -> job/a".into(), "job: it is not a folder"),
        ("#STAGEIN *.fa -> a/".into(), "nothing matches"),
    ] {
        let sandbox = with_script(&format!("{directive}\ntouch computed"));
        sandbox.sh("restage run job").exits(1).says(cause).says("nothing was submitted");
        assert!(!sandbox.has("computed"));
    }
}

#[test]
fn an_optional_source_may_be_missing_but_not_broken() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::with(&sandbox, "", "location /broken { return 500; }");
    for (name, code) in [("missing", 0), ("broken", 1)] {
        sandbox.write("job", format!("#STAGEIN {}/{name} -> a optional=yes\n", nginx.url()));
        sandbox.sh("restage run job").exits(code);
    }
}

#[test]
fn an_unknown_job_is_an_error() {
    let sandbox = Sandbox::new();
    for command in ["status", "logs", "cancel", "retry"] {
        sandbox.sh(&format!("restage {command} 77")).exits(1).says("has the job 77");
    }
    sandbox.sh("restage status ../x").exits(2).says("not a job id");
    assert_eq!(sandbox.sh("restage status --json").succeeds().stdout, "[]\n");
}

//! `restage workflow`: on the built-in scheduler here, and on clusters and pools in the modules.

mod cluster;
mod links;
mod pool;
mod reruns;

use restage_testkit::{Daemon, Nginx, Sandbox, noise, wait_until};
use rustix::process::Signal;
use serde_json::Value;

/// `step.sh COMMAND` notes its job's name in `ran`, and waits while the file `stay-NAME` exists.
fn write(sandbox: &Sandbox, workflow: &str) {
    let step = "#!/bin/bash\nhome=$RESTAGE_WORKFLOW_DIR name=$RESTAGE_JOB_NAME
        echo $name >> $home/ran; echo $SLURMD_NODENAME > $home/on-$name
        while test -e $home/stay-$name; do sleep 0.05; done; eval \"$1\"";
    sandbox.write("step.sh", step);
    sandbox.write("flow", workflow);
}

/// The jobs that have started, in that order.
fn ran(sandbox: &Sandbox) -> String {
    sandbox.sh("xargs < ran").stdout.trim().into()
}

fn run(sandbox: &Sandbox, options: &str) -> Value {
    sandbox.sh(&format!("restage workflow run flow --json {options}")).succeeds().json()
}

/// Starts a run, and returns once `job` has started, which then waits.
fn run_until(sandbox: &Sandbox, options: &str, job: &str) -> Daemon {
    sandbox.write(format!("stay-{job}"), "");
    let coordinator = sandbox.spawn(&format!("restage workflow run flow {options}"), "log");
    wait_until(&format!("{job} has started"), || sandbox.has(format!("on-{job}")));
    coordinator
}

#[track_caller]
fn succeeds(sandbox: &Sandbox, mut coordinator: Daemon) {
    sandbox.sh("rm -f stay-*").succeeds();
    assert!(coordinator.wait().success(), "{}", sandbox.text("log"));
}

/// `a`, `b` and `c` each add their name to a volume. `w` only takes time, between `b` and `c`.
const CHAIN: &str = "volume p scratch 1M
    for j in a b c
        job $j step.sh 'echo $j >> p/x'
        mount p $j p
    end
    job w step.sh true
    parent a child b\nparent b child w\nparent w child c
    extract p x out";

/// Four pipelines that share the source at `$URL`.
const PIPELINES: &str = "volume ref $URL/ 1 MB
    for i in 1..4
        job a$i step.sh 'cp ref/d/data pipe/big; echo $i > pipe/n; echo litter > here'
        job b$i step.sh 'cmp ref/d/data pipe/big && echo $$((2 * $$(cat pipe/n))) > pipe/x'
        parent a$i child b$i
        volume p$i scratch 1 MB
        mount ref a$i ref\nmount ref b$i ref\nmount p$i a$i pipe\nmount p$i b$i pipe
        extract p$i x $URL/../home/out.$i
    end";

fn pipelines(sandbox: &mut Sandbox) -> Nginx {
    let nginx = Nginx::start(sandbox);
    sandbox.write("www/ref/d/data", noise(1, 500_000));
    sandbox.set("URL", format!("{}/ref", nginx.url()));
    write(sandbox, &PIPELINES.replace("$URL/../", &format!("{}/", nginx.url())));
    nginx
}

#[track_caller]
fn check_pipelines(sandbox: &Sandbox, nginx: &Nginx) {
    assert_eq!(sandbox.sh("cat www/home/* | xargs").stdout, "2 4 6 8\n");
    let requests = nginx.take_requests();
    let count = |method: &str, end: &str| {
        requests.iter().filter(|line| line[0] == method && line[4].ends_with(end)).count()
    };
    assert_eq!((count("GET", "/data"), count("PUT", "")), (1, 4));
    assert_eq!(sandbox.sh("find scratch state -name 'environment.json' -o -name ticket.json -o -path 'scratch/*'").stdout, "");
}

#[test]
fn a_source_comes_once_and_only_extracts_go_home() {
    let mut sandbox = Sandbox::new();
    let nginx = pipelines(&mut sandbox);
    let status = run(&sandbox, "--budget 3MB -j 4");
    check_pipelines(&sandbox, &nginx);
    assert!(status["peak_bytes"].as_u64() <= Some(3_000_000) && status["bytes_extracted"] == 8);
    sandbox.sh("restage workflow run flow").succeeds().says("done already");
    sandbox.sh("restage workflow run flow --restart -j 1 && wc -l ran").succeeds().says("16 ran");
}

#[test]
fn a_plan_shows_jobs_and_volumes_or_draws_them_and_refuses_what_cannot_fit() {
    let mut sandbox = Sandbox::new();
    sandbox.set("URL", "ftp://home.example/data");
    write(&sandbox, &PIPELINES.replace("1..4", "1..1").replace("/../", "/"));
    insta::assert_snapshot!(
        sandbox
            .sh("restage workflow plan flow; restage workflow plan --dot flow")
            .succeeds()
            .stdout
    );
    for command in ["plan", "run"] {
        let refuse = |budget| {
            sandbox.sh(&format!("restage workflow {command} flow --budget {budget}")).exits(2)
        };
        refuse("900K").says("volume ref can never fit").says("flow:1");
        refuse("1.5MB").says("while a1 runs can never fit").says("flow:3");
    }
    assert!(!sandbox.has("ran"));
}

#[test]
fn a_failed_jobs_writes_never_show_and_the_same_command_goes_on() {
    // With the smaller budget there is no room for a copy, so the volume has to be made again.
    for (budget, expected) in [("3M", "a b b w c"), ("1M", "a b a b w c")] {
        let sandbox = Sandbox::new();
        write(&sandbox, &CHAIN.replace("p/x'", "p/x; ! ls $$home/break-$j'"));
        sandbox.write("break-b", "");
        let failed = sandbox.sh(&format!("restage workflow run flow --budget {budget}")).exits(1);
        failed.says("b has failed: it exited with status 1: ").says("break-b (see ");
        sandbox
            .sh("restage workflow status flow; rm break-b")
            .succeeds()
            .says("failed: 1 of 4 jobs done");
        run(&sandbox, &format!("--budget {budget}"));
        assert_eq!((&*ran(&sandbox), &*sandbox.text("out")), (expected, "a\nb\nc\n"));
    }
}

#[test]
fn a_job_cannot_change_a_source_or_outgrow_its_volume_and_stops_no_other() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir d; echo 1 > d/f").succeeds();
    write(
        &sandbox,
        "volume d d\nvolume p scratch 1K\nvolume q scratch 1K\nvolume large d 1
        job vandal step.sh 'chmod u+w d/f; echo 2 > d/f'\nmount d vandal d
        job glutton step.sh 'seq 9999 > p/x; sleep 600'\nmount p glutton p
        job starved true\nmount large starved d
        job reader step.sh 'cp d/f q/'\nmount d reader d\nmount q reader q\nextract q f out",
    );
    let ran = sandbox.sh("restage workflow run flow -j 1").exits(1).says("vandal has failed");
    ran.says("into volume p, whose size is 1.0 KiB")
        .says("has 2 B, and the volume's size is 1 B")
        .says("1 of 4 jobs done");
    assert_eq!(sandbox.text("out"), "1\n");
}

#[test]
fn absolute_mount_points_need_a_namespace_and_leave_no_trace() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir d; echo 1 > d/f").succeeds();
    write(
        &sandbox,
        "volume d d\nvolume p scratch 1K\nextract p x out
        job a sh -c 'cat /mydata/deep/f > /tmp/x; id -u >> /tmp/x; ! touch /mydata/deep/new && ! touch /new'
        mount d a /mydata/deep\nmount p a /tmp",
    );
    let as_user = "unshare --map-user 7 --map-group 7";
    let none = format!(
        "unshare -r sh -c 'echo 1 > /proc/sys/user/max_user_namespaces; {as_user} restage workflow run flow'"
    );
    sandbox.sh(&none).exits(2).says("needs a user namespace").says("flow:5");
    sandbox.sh(&format!("{as_user} restage workflow run flow && test ! -e /mydata")).succeeds();
    assert_eq!(sandbox.text("out"), "1\n7\n");
}

#[test]
fn a_lost_volume_reruns_its_makers_from_the_last_replica_and_nothing_else() {
    // The first volume gets a replica, to measure what one costs.
    for (lost, expected) in [("volumes", "a b w b c"), ("*", "a b w a b c")] {
        let sandbox = Sandbox::new();
        write(&sandbox, CHAIN);
        let coordinator = run_until(&sandbox, "", "w");
        sandbox.sh(&format!("rm -f scratch/*/*/{lost}/p.*/data/x")).succeeds();
        succeeds(&sandbox, coordinator);
        assert_eq!((&*ran(&sandbox), &*sandbox.text("out")), (expected, "a\nb\nc\n"));
    }
}

#[test]
fn after_a_kill_it_takes_over_the_running_job_and_redoes_nothing() {
    let sandbox = Sandbox::new();
    write(&sandbox, CHAIN);
    let mut first = run_until(&sandbox, "", "b");
    sandbox.sh("restage workflow run flow").exits(1).says("is being run already");
    first.end(Signal::KILL);
    sandbox
        .sh("restage workflow status flow")
        .succeeds()
        .says("stopped: 1 of 4 jobs done, 1 started");
    sandbox.sh("printf '\\n{\"event\":\"sta' | tee -a state/workflows/*/journal.jsonl").succeeds();
    let second = run_until(&sandbox, "", "b");
    wait_until("it has taken over", || sandbox.text("log").contains("1 taken over"));
    succeeds(&sandbox, second);
    assert_eq!((&*ran(&sandbox), &*sandbox.text("out")), ("a b w c", "a\nb\nc\n"));
}

#[test]
fn however_often_it_is_killed_each_job_runs_once() {
    for options in ["-j 3", "--pool 3"] {
        let sandbox = Sandbox::new();
        let step = |job| format!("job {job}$i step.sh 'echo {job} >> p/x'\nmount p$i {job}$i p\n");
        write(
            &sandbox,
            &format!(
                "for i in 1..12\nvolume p$i scratch 1K\n{}{}parent a$i child b$i\nextract p$i x out/$i\nend",
                step("a"),
                step("b")
            ),
        );
        for lines in (1..100).step_by(7) {
            let mut coordinator =
                sandbox.spawn(&format!("restage workflow run flow {options}"), "log");
            let written = || {
                sandbox
                    .sh("cat state/workflows/*/journal.jsonl | grep -c 'started\\|ended'")
                    .word()
                    .parse::<u32>()
                    .unwrap()
            };
            wait_until("it has come so far", || written() >= lines || !coordinator.is_running());
            coordinator.end(Signal::KILL);
        }
        run(&sandbox, options);
        assert_eq!(
            sandbox.sh("sort ran | uniq -d; cat out/* | sort | uniq -c | xargs").stdout,
            "12 a 12 b\n",
            "{options}"
        );
    }
}

#[test]
fn cancelling_ends_the_jobs_and_discarding_leaves_nothing() {
    let sandbox = Sandbox::new();
    write(&sandbox, CHAIN);
    let mut coordinator = run_until(&sandbox, "", "b");
    sandbox
        .sh("restage workflow cancel flow; restage workflow status flow")
        .succeeds()
        .says("cancelled: 1 of 4");
    assert_eq!((coordinator.wait().code(), sandbox.processes(&["step.sh"]).len()), (Some(1), 0));
    sandbox
        .sh("restage workflow cancel --discard flow; find scratch state/workflows -mindepth 2")
        .succeeds()
        .is_silent();
}

#[test]
fn a_run_of_version_1_goes_on() {
    let sandbox = Sandbox::new();
    write(&sandbox, CHAIN);
    run(&sandbox, "");
    let frozen = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen/1/workflow");
    let thaw = format!(
        "record=$(echo $PWD/state/workflows/*); rm -r ran out $record; cp -r {frozen}/record $record; cp -r {frozen}/work .
        sed -i \"s|/frozen/record|$record|g; s|/frozen|$PWD|g\" $record/journal.jsonl $record/tasks/*.task"
    );
    sandbox.sh(&thaw).succeeds();
    sandbox.sh("restage workflow task state/workflows/* 2").succeeds();
    run(&sandbox, "");
    assert_eq!((&*ran(&sandbox), &*sandbox.text("out")), ("b w c", "a\nb\nc\n"));
}

#[test]
fn the_next_run_sees_a_mended_source_and_a_mended_extract() {
    for options in ["", "--pool 1"] {
        let sandbox = Sandbox::new();
        sandbox.sh("mkdir in; echo bad > in/x; touch in/gone").succeeds();
        let flow = "volume s in\nvolume v scratch 1K\njob a step.sh 'grep good s/x && mkdir -m 700 v/d && cp s/* v/d'
            mount s a s\nmount v a v\nextract v typo out";
        write(&sandbox, flow);
        let attempt = || sandbox.sh(&format!("restage workflow run flow {options}"));
        attempt().exits(1).says("a has failed");
        sandbox.sh("echo good > in/x; rm in/gone").succeeds();
        attempt().exits(1).says("extract v has failed: typo: No such file");
        write(&sandbox, &flow.replace("typo", "."));
        attempt().succeeds();
        assert_eq!(
            sandbox.sh("stat -c %a out/d; ls out/d; cat out/d/x ran").stdout,
            "700\nx\ngood\na\na\n"
        );
    }
}

#[test]
fn files_that_share_a_content_share_neither_a_time_nor_a_jobs_damage() {
    for options in ["-j 1", "--pool 1"] {
        let sandbox = Sandbox::new();
        write(
            &sandbox,
            "volume u scratch 1K\nvolume v scratch 1K\nvolume w scratch 1K\nextract w f out
            job a step.sh 'echo 1 | tee u/f v/f v/old; touch -d 2001-01-01 v/old'\nmount u a u\nmount v a v
            job bad step.sh 'chmod u+w u/f; echo 2 > u/f'\nmount u bad u ro
            job rude chmod 000 v/f v/old\nmount v rude v ro
            job good step.sh 'test v/f -nt v/old && cp v/f w/'\nmount v good v ro\nmount w good w
            parent a child bad rude\nparent rude child good",
        );
        // Root's jobs get read-only mounts, and could do none of this.
        let ran = sandbox
            .sh(&format!("unshare --map-user 7 --map-group 7 restage workflow run flow {options}"));
        ran.exits(1)
            .says("bad has failed: the read-only volume u was written to")
            .says("3 of 4 jobs done");
        assert_eq!(sandbox.text("out"), "1\n");
    }
}

#[test]
fn a_journal_that_a_crash_has_left_ending_in_zeros_is_read_and_extended() {
    for command in ["run flow && test -s out", "cancel --discard flow"] {
        let sandbox = Sandbox::new();
        write(&sandbox, CHAIN);
        run_until(&sandbox, "", "w").end(Signal::KILL);
        sandbox
            .sh("head -c 64 /dev/zero | tee -a state/workflows/*/journal.jsonl; rm stay-w")
            .succeeds();
        sandbox.sh(&format!("restage workflow status flow; restage workflow {command}")).succeeds();
    }
}

#[test]
fn a_coordinator_on_another_host_runs_only_while_its_lock_has_a_heartbeat() {
    let sandbox = Sandbox::new();
    write(&sandbox, CHAIN);
    run_until(&sandbox, "", "w").end(Signal::KILL);
    let elsewhere = r#"cd state/workflows; host="s/\"host\":\"[^\"]*/&-other/g"; sed -i "$host" */journal.jsonl
        lock=$(echo .restage-*.lock); ln -sfn "$(readlink $lock | sed "$host")" $lock"#;
    sandbox.sh(elsewhere).succeeds();
    let state = || sandbox.sh("restage workflow status --json flow").json()["state"].clone();
    assert_eq!(state(), "running");
    sandbox.sh("touch -h -d -1hour state/workflows/.restage-*.lock; rm stay-w").succeeds();
    assert_eq!(state(), "stopped");
}

#[test]
fn extracts_that_would_land_on_one_path_are_refused_and_nothing_is_lost() {
    let sandbox = Sandbox::new();
    let flow = "for i in 1..3
        volume p$i scratch 1K\nmount p$i j$i p
        job j$i step.sh 'cd p; echo $i > x; mkdir d; echo $i > d/$i; echo same > d/README'
        extract p$i d merged/\nextract p$i x results/\nend";
    write(&sandbox, flow);
    sandbox
        .sh("restage workflow plan flow")
        .succeeds()
        .says("volumes p1 and p2 both send d to merged/");
    let refused = sandbox.sh("restage workflow run flow -j 1").exits(1);
    refused.says("results/x, where extract p1 puts something else").says("3 of 3 jobs done");
    // Nor does a later run, or another spelling of the folder, get past it.
    write(&sandbox, &flow.replace("results/", "link$i/"));
    sandbox
        .sh("for i in 1 2 3; do ln -s results link$i; done; restage workflow run flow")
        .exits(1)
        .says("would land on");
    write(&sandbox, &flow.replace("results/", "results/$i"));
    run(&sandbox, "");
    assert_eq!(sandbox.sh("cat results/[1-3] merged/* | xargs").stdout, "1 2 3 1 2 3 same\n");
    assert_eq!(ran(&sandbox), "j1 j2 j3");
}

#[test]
fn each_try_keeps_its_log() {
    let sandbox = Sandbox::new();
    write(&sandbox, "job a step.sh 'wc -l < $$home/ran; false'");
    sandbox.sh("restage workflow run flow --retry 1; restage workflow run flow").exits(1);
    assert_eq!(
        sandbox.sh("cd state/workflows/*/logs; cat a.log.1 a.log.2 a.log | xargs").stdout,
        "1 2 3\n"
    );
}

#[test]
fn an_old_record_expires_unless_it_has_the_only_copy_of_a_result() {
    let sandbox = Sandbox::new();
    write(&sandbox, CHAIN);
    let make = "cp flow done; sed 's/extract p x/extract p typo/' flow > unsent; echo 'job a false' > failed
        for name in done unsent failed; do restage workflow run $name; done
        touch -d -1year state/workflows/*/journal.jsonl state/workflows/.expired; restage workflow run flow";
    sandbox.sh(make).succeeds();
    assert_eq!(sandbox.sh("ls state/workflows | cut -d- -f1 | xargs").stdout, "flow unsent\n");
    let age = "touch -d -1year state/workflows/*/journal.jsonl state/workflows/.expired";
    sandbox.sh(&format!("{age}; restage workflow run flow")).succeeds().says("done already");
}

#[test]
fn a_barrier_orders_all_pairs_without_an_edge_for_each() {
    let sandbox = Sandbox::new();
    let flow = |count: usize| {
        let all = |letter| (1..=count).map(|at| format!(" {letter}{at}")).collect::<String>();
        format!(
            "for i in 1..{count}\njob a$i step.sh true\njob b$i step.sh true\nvolume p$i scratch 1
            mount p$i a$i p\nmount p$i b$i p\nend\nparent{} child{}",
            all("a"),
            all("b")
        )
    };
    write(&sandbox, &flow(20_000));
    sandbox
        .sh("ulimit -v 2000000; restage workflow plan flow")
        .succeeds()
        .says("and 19992 more")
        .says("40000 jobs");
    let plan = sandbox.sh("restage workflow plan flow --json").json();
    assert_eq!(plan["barriers"][0]["children"].as_array().unwrap().len(), 20_000);

    write(&sandbox, &flow(33));
    let plan = sandbox.sh("restage workflow plan flow --json").json();
    assert_eq!(plan["jobs"][0]["children"].as_array().unwrap().len(), 33);
    run(&sandbox, "--pool 1 --slots 4");
    assert_eq!(sandbox.sh("cut -c1 ran | uniq -c | xargs").stdout, "33 a 33 b\n");
    sandbox.sh("restage workflow run flow").succeeds().says("done already");
    write(&sandbox, &format!("{}\nparent b7 child a9", flow(33)));
    sandbox.sh("restage workflow plan flow").exits(2).says("wait for each other").says("a9 -> b7");
}

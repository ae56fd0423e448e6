//! The same command runs what is new, changed or missing.

use restage_testkit::{Nginx, Ran, Sandbox, wait_until};
use rustix::process::Signal;

use super::{CHAIN, ran, run, run_until, succeeds, write};

/// Runs the workflow, and checks that just these jobs start, as `plan` has said before.
#[track_caller]
fn rerun(sandbox: &Sandbox, options: &str, jobs: &str) -> Ran {
    let plan = sandbox.sh("restage workflow plan flow --json").succeeds().json();
    let due =
        plan["next_run"]["due"].as_array().unwrap().iter().map(|due| due["name"].as_str().unwrap());
    let mut due: Vec<_> = due.filter(|name| !name.starts_with("extract ")).collect();
    due.sort_unstable();
    let output = sandbox.sh(&format!(": > ran; restage workflow run flow {options}")).succeeds();
    assert_eq!(sandbox.sh("sort ran | xargs").stdout.trim(), jobs, "{}", output.stderr);
    assert_eq!(due.join(" "), jobs);
    output
}

/// Each sample is a source, and `sum` gathers what their jobs have made.
fn samples(sandbox: &Sandbox, count: usize) {
    let flow = "volume total scratch 1K\njob sum step.sh 'cat p*/x > t/x'\nmount total sum t\nextract total x total
        for i in 1..N
            volume s$i in/$i\nvolume p$i scratch 1K\njob j$i step.sh 'cat s/* > p/x'
            mount s$i j$i s\nmount p$i j$i p\nextract p$i x out/$i
            parent j$i child sum\nmount p$i sum p$i ro
        end";
    write(sandbox, &flow.replace('N', &count.to_string()));
}

#[test]
fn only_what_is_new_changed_or_missing_runs() {
    for options in ["", "--pool 2"] {
        let sandbox = Sandbox::new();
        sandbox.sh("mkdir in; for i in 1 2 3 4; do echo $i > in/$i; done").succeeds();
        samples(&sandbox, 3);
        rerun(&sandbox, options, "j1 j2 j3 sum");
        sandbox.sh("touch in/* step.sh").succeeds();
        rerun(&sandbox, options, "").says("done already");

        samples(&sandbox, 4);
        rerun(&sandbox, options, "j4 sum").says("j4 runs because it has not been done yet");
        assert_eq!(sandbox.text("total"), "1\n2\n3\n4\n");

        sandbox.sh("cp -p in/2 old; echo 7 > in/2; touch -r old in/2").succeeds();
        sandbox
            .sh("restage workflow plan flow")
            .says("source s2 has changed")
            .says("j2 runs before it");
        rerun(&sandbox, options, "j2 sum");
        assert_eq!(sandbox.text("total"), "1\n7\n3\n4\n");

        sandbox.sh("rm out/3").succeeds();
        rerun(&sandbox, options, "j3").says("out/3 is gone").says("extract p3 needs volume p3");
        // An edited result is left alone, but it no longer stands in for its volume.
        sandbox.sh("echo 9 > out/1; rm total").succeeds();
        rerun(&sandbox, options, "j1 sum");
        assert_eq!(sandbox.sh("cat out/1 total | xargs").stdout, "9 1 7 3 4\n");

        sandbox.sh("sed -i '$a # edited' step.sh").succeeds();
        rerun(&sandbox, options, "j1 j2 j3 j4 sum").says("j1 runs because step.sh has changed");
        assert_eq!(sandbox.sh("cat out/1 out/1.conflict-* | xargs").stdout, "1 9\n");
        assert_eq!(sandbox.sh("find scratch -mindepth 1").stdout, "");
    }
}

#[test]
fn a_source_on_a_server_is_compared_and_one_that_cannot_be_is_named() {
    let mut sandbox = Sandbox::new();
    let nginx = Nginx::start(&sandbox);
    sandbox.set("URL", nginx.url());
    sandbox.sh("mkdir -p www; cd www; echo 1 > f; tar czf a.tgz f; md5sum f > list").succeeds();
    write(
        &sandbox,
        "volume file $URL/f\nvolume list $URL/list list=yes\nvolume tar $URL/a.tgz 1K unpack=yes
        for v in file list tar\njob $v step.sh true\nmount $v $v in\nend",
    );
    rerun(&sandbox, "", "file list tar");
    sandbox.sh("touch -d -1hour www/*").succeeds();
    rerun(&sandbox, "", "");
    nginx.take_requests();
    rerun(&sandbox, "", "");
    assert!(
        nginx.take_requests().iter().all(|line| line[0] != "GET" || line[4].ends_with("/list"))
    );
    sandbox.sh("cd www; echo 2 > f; tar czf a.tgz f; md5sum f > list").succeeds();
    rerun(&sandbox, "", "file list tar");
    drop(nginx);
    rerun(&sandbox, "", "").says("source file could not be checked");
}

#[test]
fn a_job_that_was_changed_while_it_ran_is_ended_and_the_others_are_taken_over() {
    let flow = |word: &str, jobs: &str| {
        format!(
            "for j in {jobs}\nvolume p$j scratch 1K\nmount p$j $j p\nextract p$j x out/$j\nend
            job a step.sh 'echo {word} > p/x'\njob b step.sh 'echo b > p/x'\njob c step.sh 'mkdir -p p; echo c > p/x'"
        )
    };
    // A worker cannot end one of its tasks alone.
    for (options, expected) in [("-j 3", "a a b c c"), ("--pool 1 --slots 3", "a a b b c c")] {
        let sandbox = Sandbox::new();
        write(&sandbox, &flow("old", "a b"));
        sandbox.sh("touch stay-b stay-c").succeeds();
        let mut first = run_until(&sandbox, options, "a");
        wait_until("all run", || sandbox.has("on-b") && sandbox.has("on-c"));
        first.end(Signal::TERM);
        // The volumes get other numbers too.
        sandbox.write("flow", flow("new", "c b a"));
        let second = sandbox.spawn(&format!("restage workflow run flow {options}"), "log");
        wait_until("they run again", || {
            ran(&sandbox).split(' ').count() == expected.split(' ').count()
        });
        succeeds(&sandbox, second);
        assert_eq!(
            sandbox.sh("cat out/* | xargs; sort ran | xargs").stdout,
            format!("new b c\n{expected}\n")
        );
    }
}

#[test]
fn a_script_that_is_edited_under_a_running_job_is_named_and_run_again() {
    let sandbox = Sandbox::new();
    write(&sandbox, CHAIN);
    let coordinator = run_until(&sandbox, "", "b");
    sandbox.sh("sed '$a # edited' step.sh > new; mv new step.sh").succeeds();
    succeeds(&sandbox, coordinator);
    assert!(sandbox.text("log").contains("step.sh has changed while the workflow ran"));
    rerun(&sandbox, "", "a b c w");
    rerun(&sandbox, "", "");
}

#[test]
fn what_has_used_a_volume_that_comes_out_different_is_done_again() {
    let flow = |word: &str| {
        format!(
            "volume u scratch 1K\nvolume v scratch 1K
            job draw step.sh 'date +%N | tee u/x > v/x'\nmount u draw u\nmount v draw v
            job one step.sh 'cp in/x p/'\nmount u one in ro\njob two step.sh 'cp in/x p/ # {word}'\nmount v two in ro
            for j in one two\nparent draw child $j\nvolume $j scratch 1K\nmount $j $j p\nextract $j x out/$j\nend"
        )
    };
    for options in ["", "--pool 2"] {
        let sandbox = Sandbox::new();
        write(&sandbox, &flow("first"));
        run(&sandbox, options);
        let first = sandbox.text("out/one");
        sandbox.write("flow", flow("second"));
        sandbox
            .sh(&format!("restage workflow run flow {options}"))
            .succeeds()
            .says("draw has come out different");
        assert_eq!(sandbox.text("out/one"), sandbox.text("out/two"));
        assert_ne!(sandbox.text("out/one"), first);
        rerun(&sandbox, options, "").says("3 of 3 jobs done");
    }
}

#[test]
fn a_result_that_another_has_replaced_is_missing() {
    let sandbox = Sandbox::new();
    for name in ["a", "b", "a"] {
        let flow =
            "volume N scratch 1K\njob N step.sh 'echo N > p/x'\nmount N N p\nextract N x out";
        write(&sandbox, &flow.replace('N', name));
        rerun(&sandbox, "", name);
        assert_eq!(sandbox.text("out").trim(), name);
    }
}

#[test]
fn a_frozen_journal_with_fingerprints_and_a_delivery_spares_its_job() {
    let sandbox = Sandbox::new();
    let frozen = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen/4/workflow");
    let thaw = format!(
        "echo 'job a true' > flow; restage workflow run flow; record=$(echo $PWD/state/workflows/*); rm -r $record
        cp -r {frozen}/. .; mv record $record; sed -i \"s|/frozen/record|$record|g; s|/frozen|$PWD|g\" $record/*.jsonl $record/*/*.json"
    );
    sandbox.sh(&thaw).succeeds();
    rerun(&sandbox, "", "").says("done already");
    let more =
        "volume q scratch 1K\njob b count.sh x\nmount p b in ro\nmount q b p\nparent a child b";
    sandbox.write("flow", sandbox.text("flow") + more);
    rerun(&sandbox, "", "b");
}

#[test]
fn an_earlier_delivery_is_named_where_it_stays_and_makes_way_where_it_must() {
    let sandbox = Sandbox::new();
    let flow = |commands| {
        format!(
            "volume p scratch 1K\njob a step.sh 'cd p; mkdir d; {commands}'\nmount p a p\nextract p . out/"
        )
    };
    write(&sandbox, &flow("echo 1 > d/f; echo > old; ln -s d m"));
    rerun(&sandbox, "", "a");
    write(&sandbox, &flow("echo 1 > d/f; mkdir m; echo 2 > m/f"));
    rerun(&sandbox, "", "a").says("that this one does not make").says("out/old");
    assert_eq!(sandbox.sh("cat out/d/f out/m/f | xargs").stdout, "1 2\n");
    write(&sandbox, &format!("{}\nvolume all out", flow("true")));
    sandbox.sh("restage workflow plan flow").succeeds().says("this extract writes into source all");
}

#[test]
fn a_script_that_an_interpreter_is_given_counts_as_the_jobs_own() {
    let sandbox = Sandbox::new();
    write(&sandbox, "job a bash -e $HOME/step.sh true");
    rerun(&sandbox, "", "a");
    sandbox.sh("sed -i '$a # edited' step.sh").succeeds();
    rerun(&sandbox, "", "a").says("step.sh has changed");
}

#[test]
fn a_change_within_one_second_shows_on_a_server_that_tells_only_seconds() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::with(&sandbox, "", "etag off;");
    write(&sandbox, &format!("volume s {}/f\njob a step.sh true\nmount s a s", nginx.url()));
    for content in ["1", "2"] {
        sandbox
            .sh(&format!("mkdir -p www; echo {content} > www/f; touch -d 2020-01-01 www/f"))
            .succeeds();
        rerun(&sandbox, "", "a");
    }
    sandbox.sh("rm www/f").succeeds();
    rerun(&sandbox, "", "").says("source s is gone");
}

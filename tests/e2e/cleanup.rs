//! `-cleanup`, and the expiry of records.

use restage_testkit::{Cluster, Kind, Protocol, Ran, Sandbox, Server, wait_until};

fn with_inputs(sandbox: &Sandbox) {
    sandbox.sh("mkdir -p in/d/empty scratch; for f in a b d/c; do echo $f > in/$f; done; ln -s a in/link").succeeds();
}

fn run(sandbox: &Sandbox, script: &str) -> Ran {
    sandbox.write("job.sh", format!("#STAGEOUT -cleanup\n{script}\n"));
    sandbox.sh("restage run job.sh")
}

fn left(sandbox: &Sandbox) -> String {
    sandbox
        .sh("cd scratch && find . -mindepth 1 -printf '%P\\n' | sort | xargs")
        .succeeds()
        .stdout
        .trim()
        .into()
}

#[test]
fn all_that_was_staged_in_or_out_goes_with_the_folders_made_for_it() {
    let sandbox = Sandbox::new();
    with_inputs(&sandbox);
    let script = "#STAGEIN in/ -> $SCRATCH/job/in/\n#STAGEIN cp in/a $SCRATCH/copied
        mkdir -p scratch/job/out/d; echo r > scratch/job/out/d/r; ln -s d scratch/job/out/l\n#STAGEOUT $SCRATCH/job/out/ -> results/";
    run(&sandbox, script).succeeds().says("clean-up removed 7 files");
    assert_eq!(
        (left(&sandbox), sandbox.text("results/l/r"), sandbox.text("in/d/c")),
        ("".into(), "r\n".into(), "d/c\n".into())
    );
}

#[test]
fn nothing_else_goes() {
    let sandbox = Sandbox::new();
    with_inputs(&sandbox);
    sandbox.sh("restage cp in/b scratch/in/ && mkdir scratch/out results; echo old > scratch/out/same; cp -p scratch/out/same results/").succeeds();
    let script = "#STAGEIN in/ -> $SCRATCH/in/
        cd scratch; echo edit >> in/a; touch in/d/mine; for f in sent later log.tmp; do echo 1 > out/$f; done; echo 1 > one; echo 2 > two; touch -d -1hour one
        #STAGEOUT $SCRATCH/out/ -> results/ exclude=*.tmp
        #STAGEOUT $SCRATCH/one -> results/clash\n#STAGEOUT $SCRATCH/two -> results/clash
        #STAGEOUT echo 2 >> scratch/out/later; rm results/sent";
    run(&sandbox, script)
        .succeeds()
        .says("in/a: it has changed")
        .says("sent: its copy cannot be confirmed");
    assert_eq!(
        left(&sandbox),
        "in in/a in/b in/d in/d/mine one out out/later out/log.tmp out/same out/sent"
    );
}

#[test]
fn nothing_goes_until_the_whole_stage_out_has_succeeded() {
    let sandbox = Sandbox::new();
    with_inputs(&sandbox);
    let script = "#STAGEIN in/a -> $SCRATCH/\necho r > scratch/r\n#STAGEOUT $SCRATCH/r -> results/\n#STAGEOUT test -e ready || kill -KILL $PPID";
    run(&sandbox, script).exits(1);
    assert_eq!(left(&sandbox), "a r");
    sandbox.sh("touch ready; restage retry 2").succeeds();
    assert_eq!(left(&sandbox), "");
}

#[test]
fn the_only_copy_stays_under_whatever_name_its_folder_has() {
    let mut sandbox = Sandbox::new();
    let _ssh = Server::start(&mut sandbox, Protocol::Ssh);
    let web = Server::start(&mut sandbox, Protocol::WebDav);
    sandbox
        .sh("mkdir -p scratch/d; ln -s scratch/d alias; ln -s ../scratch/d www/d; echo i > input")
        .succeeds();
    for place in ["direct:$SCRATCH/d/", "direct:$HOME/alias/", &format!("{}/d/", web.url)] {
        run(&sandbox, &format!("echo r > scratch/d/r\n#STAGEOUT $SCRATCH/d/ -> {place}"))
            .succeeds();
        assert_eq!(sandbox.text("scratch/d/r"), "r\n", "{place}");
        run(&sandbox, &format!("#STAGEIN {place} -> $SCRATCH/d/")).succeeds();
        assert_eq!(sandbox.text("scratch/d/r"), "r\n", "{place}");
    }
    // The stage-out has promised this one too, though its source has another copy.
    run(&sandbox, "#STAGEIN input -> $SCRATCH/d/\n#STAGEOUT $SCRATCH/d/ -> direct:$SCRATCH/d/")
        .succeeds();
    assert_eq!(left(&sandbox), "d d/input d/r");
}

#[test]
fn input_stays_if_its_source_has_gone_or_changed() {
    let sandbox = Sandbox::new();
    with_inputs(&sandbox);
    let body = "rm in/b; cp -p in/d/c times; echo D/C > in/d/c; touch -r times in/d/c";
    run(&sandbox, &format!("#STAGEIN in/ -> $SCRATCH/\n{body}"))
        .succeeds()
        .says("it has other content now");
    assert_eq!(left(&sandbox), "b d d/c");
}

#[test]
fn a_file_that_is_open_for_writing_stays() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir scratch; touch scratch/{open,shut}").succeeds();
    let _writer = std::fs::File::options().append(true).open(sandbox.path("scratch/open")).unwrap();
    run(&sandbox, "#STAGEOUT $SCRATCH/ -> results/")
        .succeeds()
        .says("another process is writing it");
    assert_eq!(left(&sandbox), "open");
}

#[test]
fn what_another_run_reads_writes_or_names_stays() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.sh("mkdir -p scratch/out; ln -s scratch/out alias").succeeds();
    let other = cluster.submit(
        "--hold",
        "#STAGEIN true\nwc $SCRATCH/out/named\n#STAGEOUT alias/theirs -> elsewhere/",
    );
    cluster.wait_for(&other, "waiting");
    let script = "touch scratch/out/{named,theirs,own}\n#STAGEOUT $SCRATCH/out/ -> results/\n#STAGEOUT -cleanup";
    cluster.wait_for(&cluster.submit("", script), "done");
    assert_eq!(left(&cluster), "out out/named out/theirs");
}

#[test]
fn a_repaired_input_goes_too() {
    let sandbox = Sandbox::new();
    with_inputs(&sandbox);
    run(&sandbox, "#STAGEIN in/a -> $SCRATCH/\nrm scratch/a; restage check scratch/a")
        .succeeds()
        .says("repaired");
    assert_eq!(left(&sandbox), "");
}

#[test]
fn an_input_that_runs_share_goes_with_the_last() {
    let cluster = Cluster::start(Kind::Slurm);
    with_inputs(&cluster);
    let script = "#STAGEIN in/ -> $SCRATCH/in/\ndiff -r in scratch/in\n#STAGEOUT -cleanup";
    let [first, second] = [(); 2].map(|()| {
        let job = cluster.submit("--hold", script);
        cluster.wait_for(&job, "waiting");
        job
    });
    let last = cluster.submit("", &format!("#STAGEIN -begin now+1day\n{script}"));
    for job in [&first, &second] {
        cluster.release(job);
        cluster.wait_for(job, "done");
        assert!(cluster.has("scratch/in/d/c"));
    }
    cluster.sh(&format!("restage logs {first}")).says("another run needs it");
    cluster
        .sh(&format!("scontrol update job={} starttime=now", last.parse::<u32>().unwrap() - 1))
        .succeeds();
    cluster.wait_for(&last, "done");
    assert_eq!((left(&cluster), cluster.names("state/bequests").len()), ("".into(), 0));
}

#[test]
fn the_records_of_old_runs_expire_but_not_those_of_waiting_ones() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.write("local.sh", "#STAGEIN true");
    let waiting = cluster.submit("--hold", "#STAGEIN true");
    cluster.wait_for(&waiting, "waiting");
    cluster.sh("restage run local.sh && restage run local.sh").succeeds();
    cluster.sh("find state -exec touch -h -d -31days {} +; touch $(ls state/runs/*/outcome.json | tail -1)").succeeds();
    cluster.sh("restage check").succeeds().is_silent();
    wait_until("one is gone", || cluster.names("state/runs").len() == 2);
    assert_eq!(
        (cluster.names("state/local"), cluster.names("state/jobs").len()),
        (vec!["3.json".into(), "4.json".into()], 2)
    );
    assert_eq!(cluster.status(&waiting)["state"], "waiting");
}

//! `-cleanup`, and the expiry of records.

use restage_testkit::{Cluster, Kind, Ran, Sandbox, wait_until};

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

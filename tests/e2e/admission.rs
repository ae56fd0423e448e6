//! Stage-ins that wait for room on scratch.

use restage_testkit::{Cluster, Daemon, Kind, Sandbox, noise, wait_until};
use rustix::process::Signal;

use crate::site::{ALICE, MALLORY, as_user, site};

fn daemon(sandbox: &Sandbox) -> Daemon {
    let daemon = sandbox.spawn("restage daemon", "daemon.log");
    wait_until("the daemon makes passes", || {
        sandbox.sh("restage doctor").stdout.contains("is making passes\n")
    });
    daemon
}

/// With the inputs `1`, `2` and `3`, of that many MiB.
fn cluster(kind: Kind, budget: &str) -> (Cluster, Daemon) {
    let mut cluster = Cluster::start(kind);
    cluster
        .configure(&format!("{{recovery: {{interval: 200ms}}, admission: {{budget: {budget}}}}}"));
    (1..=3).for_each(|size| drop(cluster.write(size.to_string(), noise(0, size << 20))));
    let daemon = daemon(&cluster);
    (cluster, daemon)
}

fn staging(input: &str, name: &str) -> String {
    format!("#STAGEIN {input} -> $SCRATCH/{name}\necho {name} >> order\n#STAGEOUT -cleanup")
}

/// A run that has its input, and keeps it until it is released.
fn occupant(cluster: &Cluster, input: &str) -> String {
    let job = cluster.submit(cluster.hold_option(), &staging(input, "occupant"));
    cluster.wait_for(&job, "waiting");
    job
}

fn wait_for_reason(sandbox: &Sandbox, job: &str, words: &str) {
    wait_until(words, || sandbox.sh(&format!("restage status {job}")).stdout.contains(words));
}

#[test]
fn a_stage_in_is_held_until_it_fits_and_a_small_one_does_not_pass_it() {
    for kind in [Kind::Slurm, Kind::Pbs] {
        let (cluster, _daemon) = cluster(kind, "3M");
        let first = occupant(&cluster, "2");
        let [large, small] = [("3", "large"), ("1", "small")]
            .map(|(input, name)| cluster.submit("", &staging(input, name)));
        wait_for_reason(&cluster, &large, "waits for 2.0 MiB more of your scratch budget");
        wait_for_reason(&cluster, &small, "waits for its turn");
        assert_eq!(cluster.status(&large)["jobs"][0]["state"], "held");
        assert_eq!(cluster.names("scratch"), ["occupant"]);
        cluster.release(&first);
        cluster.wait_for(&small, "done");
        assert_eq!(cluster.text("order"), "occupant\nlarge\nsmall\n");
    }
}

#[test]
fn the_run_that_will_compute_first_is_admitted_first() {
    for kind in [Kind::Slurm, Kind::Pbs] {
        let (cluster, _daemon) = cluster(kind, "1M");
        let first = occupant(&cluster, "1");
        let low = cluster.submit(cluster.either("--nice=1000", "-p -9"), &staging("1", "low"));
        let high = cluster.submit("", &staging("1", "high"));
        wait_for_reason(&cluster, &high, "more of your scratch budget");
        cluster.sh(&format!("restage cancel {first}")).succeeds();
        cluster.wait_for(&low, "done");
        assert_eq!(cluster.text("order"), "high\nlow\n");
    }
}

#[test]
fn a_run_takes_no_room_from_the_one_that_it_depends_on() {
    for kind in [Kind::Slurm, Kind::Pbs] {
        let (cluster, _daemon) = cluster(kind, "1M");
        let first = occupant(&cluster, "1");
        let parent =
            cluster.submit(cluster.either("--nice=1000", "-p -9"), &staging("1", "parent"));
        let after = format!("{}afterok:{parent}", cluster.either("-d ", "-W depend="));
        let child = cluster.submit(&after, &staging("1", "child"));
        cluster.release(&first);
        // Slurm takes a minute to show that a held job's dependency is met.
        cluster.wait_for(if kind == Kind::Slurm { &parent } else { &child }, "done");
    }
}

#[test]
fn an_input_that_runs_share_counts_once() {
    let (cluster, _daemon) = cluster(Kind::Slurm, "3M");
    occupant(&cluster, "3");
    occupant(&cluster, "3");
    wait_for_reason(&cluster, &cluster.submit("", &staging("3", "elsewhere")), "3.0 MiB more");
}

#[test]
fn what_can_never_fit_is_refused() {
    let (cluster, _daemon) = cluster(Kind::Slurm, "2M");
    for (options, body) in
        [("", "#STAGEIN 3 -> $SCRATCH/"), ("--no-check", "#STAGEIN -size 3M\n#STAGEIN true")]
    {
        cluster.script(body);
        cluster
            .wrapper(&format!("{options} job.sh"))
            .exits(1)
            .says("can never fit: it needs 3.0 MiB");
    }
    cluster.write("config.yaml", "admission: {budget: 1000P}");
    cluster.script("#STAGEIN -size 100P\n#STAGEIN true");
    cluster.wrapper("job.sh").exits(1).says("the whole file system");
    assert!(cluster.queued().is_empty() && cluster.names("state/runs").is_empty());
}

#[test]
fn without_a_daemon_nothing_is_held() {
    let (cluster, mut running) = cluster(Kind::Slurm, "1M");
    occupant(&cluster, "1");
    for signal in [Signal::TERM, Signal::KILL] {
        running.end(signal);
        cluster.sh("restage check").succeeds();
        cluster.script(&staging("1", "free"));
        let submitted = cluster.wrapper("job.sh").succeeds().says("no daemon is running");
        cluster.wait_for(&submitted.word(), "done");
        running = daemon(&cluster);
    }
}

#[test]
fn a_killed_daemons_holds_are_explained_and_taken_over() {
    let (cluster, mut daemon) = cluster(Kind::Slurm, "1M");
    let first = occupant(&cluster, "1");
    let [second, third] =
        ["second", "third"].map(|name| cluster.submit("--hold", &staging("1", name)));
    daemon.end(Signal::KILL);
    wait_for_reason(&cluster, &second, "no daemon is running");
    cluster.release(&first);
    cluster.wait_for(&first, "done");
    wait_until("a check admits one", || {
        cluster.sh("for n in 1 2 3 4; do restage check & done; wait").is_silent();
        cluster.status(&second)["state"] == "waiting"
    });
    assert_eq!(cluster.status(&third)["jobs"][0]["state"], "held");
}

#[test]
fn a_killed_stage_in_gives_its_room_back() {
    let (cluster, _daemon) = cluster(Kind::Slurm, "1M");
    let doomed = cluster.submit(
        "",
        "#STAGEIN -size 1M\n#STAGEIN echo $PPID > pid; while kill -0 $PPID; do sleep 0.1; done",
    );
    let next = cluster.submit("", &staging("1", "next"));
    wait_until("it is staging", || cluster.has("pid") && cluster.text("pid").ends_with('\n'));
    wait_for_reason(&cluster, &next, "1.0 MiB more");
    cluster.sh("kill -KILL $(cat pid)").succeeds();
    cluster.wait_for(&next, "done");
    cluster.wait_for(&doomed, "failed");
}

#[test]
fn a_run_waits_for_its_quota() {
    let mut cluster = Cluster::start(Kind::Slurm);
    let recorded = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/recorded/quota");
    cluster
        .write_program("bin/quota", &format!("grep -A2 '^Disk' {recorded}/$(cat $HOME/usage).txt"));
    let programs = cluster.path("bin");
    cluster.add_to_path(&programs);
    cluster.configure("{recovery: {interval: 200ms}, admission: {budget: 1T}}");
    cluster.write("usage", "over-soft");
    let _daemon = daemon(&cluster);
    cluster.script("#STAGEIN -size 11M\n#STAGEIN true");
    cluster.wrapper("job.sh").exits(1).says("your quota in");
    let job = cluster.submit("", "#STAGEIN -size 6M\n#STAGEIN true");
    wait_for_reason(&cluster, &job, "6.0 MiB more of your quota");
    cluster.write("usage", "within");
    cluster.wait_for(&job, "done");
}

#[test]
fn a_local_run_waits_for_free_space() {
    let mut sandbox = Sandbox::new();
    sandbox.configure("{recovery: {interval: 100ms}, admission: {budget: 1T}}");
    sandbox.write("in", noise(0, 3 << 20));
    sandbox.write("job.sh", "#STAGEIN in -> $SCRATCH/\ncmp in scratch/in");
    let steps = "mkdir scratch; mount -t tmpfs -o size=4M none scratch; head -c 2M /dev/zero > scratch/other
        restage daemon & trap \"kill $!\" EXIT; until test -e state/keeper.json; do sleep .05; done
        restage run job.sh & until restage status | grep \"1.0 MiB more of the free space\"; do sleep .05; done
        rm scratch/other; wait $!";
    sandbox.sh(&format!("unshare -rm timeout 60 bash -ec '{steps}'")).succeeds();
}

mod site {
    use super::*;

    #[test]
    fn the_sites_budget_is_for_all_users_and_root_sees_who_waits() {
        let cluster = site();
        let settings = cluster.text("config.yaml") + "\nadmission: {site_budget: 3M}";
        cluster.write("config.yaml", settings);
        let _daemon = cluster.spawn("restage daemon --site", "daemon.log");
        wait_until("it makes passes", || cluster.has("spool/.keeper.json"));
        let submit = |user, name: &str| {
            let line = format!(
                "printf '#!/bin/sh\\n#STAGEIN -size 2M\\n#STAGEIN true' | sbatch-staged --hold -J '{name}'"
            );
            as_user(&cluster, user, &line).succeeds().says("held until the daemon admits it").word()
        };
        let (first, second) = (submit(ALICE, "first"), submit(MALLORY, "<script>"));
        wait_until("the second waits", || {
            let listing = cluster.sh("restage status --all").succeeds().stdout;
            let has = |user, words| {
                listing.lines().any(|line| line.contains(user) && line.contains(words))
            };
            has(ALICE, "waiting") && has(MALLORY, "1.0 MiB more of the site's scratch budget")
        });
        assert!(!as_user(&cluster, MALLORY, "restage status --all").stdout.contains(ALICE));
        let report = cluster.sh("restage report -").succeeds().says("&lt;script&gt;").says(ALICE);
        assert!(!report.stdout.contains("<script"));

        // An operator's hold is not ours to release.
        let stage_in = second.parse::<u32>().unwrap() - 1;
        cluster.sh(&format!("scontrol hold {stage_in}")).succeeds();
        as_user(&cluster, ALICE, &format!("restage cancel {first}")).succeeds();
        let third = submit(ALICE, "third");
        wait_until("the third is admitted", || {
            cluster.text("daemon.log").contains(&format!("job {third}: admitted"))
        });
        assert_eq!(cluster.sh(&format!("squeue -h -j {stage_in} -o %r")).word(), "JobHeldAdmin");
    }
}

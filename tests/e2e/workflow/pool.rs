//! A pool of workers.

use restage_testkit::{Cluster, Kind, Sandbox, noise, wait_until};
use rustix::process::Signal;

use super::{CHAIN, check_pipelines, pipelines, ran, run, run_until, succeeds, write};

/// A worker for each node.
const POOL: &str = "--scheduler slurm --pool 3 --slots 1";
const APART: &str = "-- --exclusive";

#[test]
fn a_miss_goes_to_a_peer_and_the_pool_grows_and_shrinks_with_its_queue() {
    let mut cluster = Cluster::of_nodes(3);
    let nginx = pipelines(&mut cluster);
    let more = "job first step.sh true\nmount ref first ref\nparent first child a1 a2 a3 a4\njob last step.sh true\nparent b1 b2 b3 b4 child last";
    cluster.write("flow", format!("{}\n{more}", cluster.text("flow")));
    cluster.sh("touch stay-a{1,2,3,4} stay-last").succeeds();
    let coordinator = run_until(&cluster, &format!("{POOL} --idle 1s {APART}"), "first");
    assert_eq!(cluster.queued().len(), 1);
    cluster.sh("rm stay-first").succeeds();
    wait_until("three nodes work", || cluster.sh("sort -u on-a? | grep -c node").word() == "3");
    cluster.sh("rm stay-a?").succeeds();
    wait_until("idle workers have left", || cluster.has("on-last") && cluster.queued().len() == 1);
    succeeds(&cluster, coordinator);
    check_pipelines(&cluster, &nginx);
    let status = cluster.sh("restage workflow status flow --json").json();
    assert!(status["from_peers"].as_u64() >= Some(2) && status["reruns"] == 0, "{status}");
    cluster.wait_for_empty_queue();
}

#[test]
fn a_lost_workers_job_runs_elsewhere_after_those_that_made_its_volume() {
    for signal in [Signal::KILL, Signal::STOP] {
        let mut cluster = Cluster::of_nodes(2);
        cluster.configure("nodes: {stall_timeout: 6s}");
        write(&cluster, CHAIN);
        let coordinator = run_until(&cluster, &format!("{POOL} {APART}"), "c");
        cluster.signal(&["workflow worker"], signal);
        wait_until("it is missed", || {
            cluster.text("log").contains("c is tried again: its worker was lost")
        });
        succeeds(&cluster, coordinator);
        assert_eq!((&*ran(&cluster), &*cluster.text("out")), ("a b w c b c", "a\nb\nc\n"));
    }
}

#[test]
fn workers_wait_for_the_next_coordinator_or_leave_their_volumes_on_scratch() {
    let cluster = Cluster::of_nodes(2);
    write(&cluster, CHAIN);
    run_until(&cluster, POOL, "b").end(Signal::KILL);
    cluster.sh("touch stay-w; rm stay-b").succeeds();
    run_until(&cluster, POOL, "w").end(Signal::KILL);
    assert_eq!(cluster.sh("squeue -h -t all | wc -l").word(), "1");
    cluster.sh("scancel -n wf-worker").succeeds();
    cluster.wait_for_empty_queue();
    cluster.sh("rm stay-w").succeeds();
    run(&cluster, POOL);
    assert_eq!((&*ran(&cluster), &*cluster.text("out")), ("a b w w c", "a\nb\nc\n"));
}

#[test]
fn workers_run_on_pbs_too() {
    let mut cluster = Cluster::start(Kind::Pbs);
    let nginx = pipelines(&mut cluster);
    run(&cluster, "--scheduler pbs --pool 2");
    check_pipelines(&cluster, &nginx);
}

#[test]
fn a_volume_that_vanishes_from_a_workers_disk_is_made_again() {
    let sandbox = Sandbox::new();
    write(&sandbox, CHAIN);
    let coordinator = run_until(&sandbox, "--pool 1", "w");
    sandbox.sh("find disks -type f -size -9c -size +0 -delete").succeeds();
    succeeds(&sandbox, coordinator);
    assert_eq!((&*ran(&sandbox), &*sandbox.text("out")), ("a b w b c", "a\nb\nc\n"));
}

#[test]
fn caches_that_are_too_small_lose_nothing_under_any_policy() {
    let sandbox = Sandbox::new();
    (0..6).for_each(|at| drop(sandbox.write(format!("in/{at}/f"), noise(at, 100_000))));
    let workflow = "job all true
        for i in 0..5
            volume s$i in/$i\nvolume p$i scratch 100 KB
            job a$i cp s/f p/\nmount s$i a$i s\nmount p$i a$i p\nparent a$i child all
            for k in 1..3
                job b$i.$k cmp s/f p/f\nmount s$i b$i.$k s\nmount p$i b$i.$k p ro\nparent all child b$i.$k
            end
        end";
    write(&sandbox, workflow);
    sandbox
        .sh("restage workflow run flow --pool 2 --cache-size 150KB")
        .exits(2)
        .says("can never fit a worker");
    for (dispatch, eviction) in [
        ("first-available", "2mark"),
        ("max-compute-util", "lfu"),
        ("max-cache-hit", "random"),
        ("good-cache-compute", "2mark"),
    ] {
        let status = run(
            &sandbox,
            &format!(
                "--restart --pool 3 --cache-size 300KB --dispatch {dispatch} --eviction {eviction}"
            ),
        );
        assert_eq!(
            (&status["reruns"], &status["bytes_fetched"]),
            (&0.into(), &600_000.into()),
            "{dispatch}"
        );
    }
}

#[test]
fn a_pool_says_which_directives_it_does_not_follow_and_refuses_several_nodes() {
    let cluster = Cluster::of_nodes(2);
    write(&cluster, "job a step.sh 'srun hostname | wc -l > $$home/tasks'");
    cluster.sh("sed -i '1a #SBATCH -N2 --time=7 -J name' step.sh").succeeds();
    let line = "restage workflow run flow --scheduler slurm --pool 1";
    cluster.sh(line).exits(2).says("step.sh asks for several nodes");
    cluster
        .sh(&format!("{line} -- -N 2"))
        .succeeds()
        .says("step.sh asks for --time=7, which a pool");
    assert_eq!(cluster.text("tasks"), "2\n");
}

#[test]
fn a_pool_on_pbs_refuses_several_nodes() {
    let cluster = Cluster::start(Kind::Pbs);
    for request in ["select=2:ncpus=1", "select=1:ncpus=1+1:ncpus=2", "nodes=2:ppn=4"] {
        write(&cluster, "job a step.sh true");
        cluster.sh(&format!("sed -i '1a #PBS -l {request}' step.sh")).succeeds();
        cluster
            .sh("restage workflow run flow --scheduler pbs --pool 1")
            .exits(2)
            .says("step.sh asks for several nodes in a #PBS line");
    }
    assert_eq!(cluster.queued(), [""; 0]);
}

//! Each job as a job of a cluster.

use restage_testkit::{Cluster, Kind, corrupt, wait_until};
use rustix::process::Signal;

use super::{CHAIN, check_pipelines, pipelines, ran, run, run_until, succeeds, write};

#[test]
fn jobs_keep_their_directives_and_transfers_go_to_the_data_queue() {
    for mut cluster in [Cluster::of_nodes(2), Cluster::start(Kind::Pbs)] {
        let nginx = pipelines(&mut cluster);
        cluster.sh("sed -i '1a #SBATCH --time=7\\n#PBS -l walltime=7:00' step.sh").succeeds();
        let coordinator =
            run_until(&cluster, cluster.either("--scheduler slurm", "--scheduler pbs"), "b1");
        cluster
            .sh(cluster.either("squeue -o %j:%l", "qstat -f"))
            .says(cluster.either("wf-b1:7:00", "7:00"));
        succeeds(&cluster, coordinator);
        check_pipelines(&cluster, &nginx);
        if cluster.kind == Kind::Slurm {
            assert_eq!(cluster.sh("squeue -h -t all -p dataxfer | wc -l").word(), "5");
        }
    }
}

#[test]
fn a_killed_coordinator_a_cancelled_job_and_a_lost_volume_cost_only_their_own_work() {
    let cluster = Cluster::of_nodes(2);
    write(&cluster, CHAIN);
    let options = "--scheduler slurm --transfers here";
    run_until(&cluster, options, "b").end(Signal::KILL);
    cluster.sh("touch stay-w; rm stay-b").succeeds();
    run_until(&cluster, options, "w").end(Signal::KILL);
    cluster.sh("scancel -n wf-w; rm -r scratch/*/*/volumes/*").succeeds();
    cluster.wait_for_empty_queue();
    cluster.sh("rm stay-*").succeeds();
    let status = run(&cluster, options);
    assert_eq!(
        (&*cluster.text("out"), &status["reruns"]),
        ("a\nb\nc\n", &1.into()),
        "{}",
        ran(&cluster)
    );
    assert_eq!(cluster.sh("sort ran | xargs").stdout, "a b b c w w\n");
}

#[test]
fn recovery_repairs_the_source_of_a_job_that_waits() {
    let mut cluster = Cluster::of_nodes(1);
    let _nginx = pipelines(&mut cluster);
    cluster.sh("scontrol update partition=batch state=down").succeeds();
    let coordinator =
        cluster.spawn("restage workflow run flow --scheduler slurm --transfers here", "log");
    wait_until("the jobs wait", || {
        cluster.sh("grep -c submitted state/workflows/*/journal.jsonl").stdout == "4\n"
    });
    let data =
        cluster.sh("f=$(echo scratch/*/*/volumes/ref.0/data/d/data); chmod u+w $f; echo $f").word();
    corrupt(&cluster.path(data), 100, 10);
    cluster
        .sh("restage check --verify && scontrol update partition=batch state=up")
        .succeeds()
        .says("repaired");
    succeeds(&cluster, coordinator);
    assert_eq!(cluster.sh("cat www/home/* | xargs; grep -c lost log").stdout, "2 4 6 8\n0\n");
}

#[test]
fn cancelling_without_a_coordinator_empties_the_queue_and_a_refused_job_is_named() {
    let cluster = Cluster::of_nodes(1);
    write(&cluster, CHAIN);
    cluster
        .sh("restage workflow run flow --scheduler slurm -- -p absent")
        .exits(1)
        .says("cannot start a: ")
        .says("invalid partition");
    run_until(&cluster, "--scheduler slurm", "a").end(Signal::TERM);
    assert_eq!(cluster.queued().len(), 1);
    cluster.sh("restage workflow cancel flow").succeeds();
    assert_eq!(cluster.queued().len(), 0);
}

#[test]
fn a_scheduler_that_refuses_for_a_while_only_delays_the_run() {
    let mut cluster = Cluster::of_nodes(1);
    write(&cluster, CHAIN);
    let limited = "echo >> $HOME/calls; case $(wc -l < $HOME/calls) in 2 | 3 | 7) echo too many jobs >&2; exit 1; esac";
    cluster.write_program("bin/sbatch", &format!("{limited}; exec /usr/bin/sbatch \"$@\""));
    let folder = cluster.path("bin");
    cluster.add_to_path(&folder);
    cluster.sh("restage workflow run flow --scheduler slurm").succeeds().says("too many jobs");
    assert_eq!((&*ran(&cluster), &*cluster.text("out")), ("a b w c", "a\nb\nc\n"));
}

/// The script goes on, and exits with 0, when its command is ended.
const HALF: &str = "volume p scratch 1K\nmount p a p\nextract p x out
    job a step.sh 'echo half > p/x; test -e $$home/pid || sh -c \"echo \\$$$$ > $$home/pid; exec sleep 600\" && echo whole >> p/x; true'";

#[test]
fn a_result_counts_only_with_the_schedulers_verdict() {
    for options in ["--transfers here", "--pool 1"] {
        let mut cluster = Cluster::of_nodes(1);
        write(&cluster, HALF);
        // Slurm's signal does not find restage, which is the worst that a race between the two can do.
        let program = cluster.write_program("hidden", "(setsid restage \"$@\" &) | cat");
        cluster.configure(&format!("data_jobs: {{program: {}}}", program.display()));
        let coordinator =
            cluster.spawn(&format!("restage workflow run flow --scheduler slurm {options}"), "log");
        wait_until("it has written half", || cluster.sh("test -s pid").code == Some(0));
        cluster.sh("scancel -p batch; kill $(cat pid)").succeeds();
        succeeds(&cluster, coordinator);
        assert_eq!((&*ran(&cluster), &*cluster.text("out")), ("a a", "half\nwhole\n"), "{options}");
    }
}

#[test]
fn a_job_that_has_used_up_its_time_limit_is_not_sent_again() {
    for options in ["-- -l walltime=3", "--pool 1 -- -l walltime=3"] {
        let cluster = Cluster::start(Kind::Pbs);
        write(&cluster, "job a step.sh 'sleep 600'");
        let failed =
            cluster.sh(&format!("restage workflow run flow --scheduler pbs {options}")).exits(1);
        failed.says("a has failed: it has used up its time limit");
        assert_eq!(ran(&cluster), "a");
    }
}

#[test]
fn the_coordinators_own_job_does_not_shape_its_jobs() {
    let cluster = Cluster::of_nodes(2);
    write(
        &cluster,
        "job a step.sh '(srun echo task; squeue -hj $$SLURM_JOB_ID -o %l; echo $$SLURM_ARRAY_TASK_ID) > $$home/seen'",
    );
    cluster.sh("sed -i '1a #SBATCH -t 7' step.sh").succeeds();
    let own = "SLURM_JOB_ID=999 SLURM_NTASKS=2 SLURM_NNODES=2 SLURM_ARRAY_TASK_ID=5 SBATCH_TIMELIMIT=9 SBATCH_ARRAY_INX=1-5";
    cluster.sh(&format!("{own} restage workflow run flow --scheduler slurm")).succeeds();
    assert_eq!(cluster.text("seen"), "task\n7:00\n\n");
}

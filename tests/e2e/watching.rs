//! What the daemon asks of the servers, and how it finds what is lost, purged or beyond checking.

use restage_testkit::{Cluster, Kind, Lustre, wait_until};

use crate::daemon::Waiting;
use crate::lustre::osts;

fn passes(cluster: &Cluster) -> u64 {
    let text =
        if cluster.has("metrics.prom") { cluster.text("metrics.prom") } else { String::new() };
    text.lines()
        .find_map(|line| line.strip_prefix("restage_passes_total ")?.parse().ok())
        .unwrap_or(0)
}

fn wait_for_passes(cluster: &Cluster, count: u64) {
    let before = passes(cluster);
    wait_until("the passes are made", || passes(cluster) >= before + count);
}

#[test]
fn a_healthy_pass_only_pings_and_a_loss_looks_only_at_its_own_runs() {
    let run = Waiting::on(Kind::Slurm, "grace: 1h, sweep_rate: 0");
    let Waiting { cluster, lustre, .. } = &run;
    let other = cluster.submit("--begin=2099-01-01", "#STAGEIN job.sh -> $SCRATCH/g");
    cluster.wait_for(&other, "waiting");
    let spared = osts(cluster, "scratch/g");
    let lost = osts(cluster, "scratch/f").into_iter().find(|ost| !spared.contains(ost)).unwrap();
    lustre.take_requests();
    let _daemon = cluster.spawn("restage daemon", "daemon.log");
    wait_for_passes(cluster, 3);
    let (requests, passes) = (lustre.take_requests(), passes(cluster));
    assert!(
        requests.files.is_empty() && requests.pings <= 8 * (passes + 1),
        "{requests:?} in {passes}"
    );
    lustre.lose(lost);
    wait_until("the job is held", || run.is_held());
    wait_for_passes(cluster, 2);
    assert_eq!(lustre.take_requests().files, ["f".into()].into());
}

#[test]
fn a_second_loss_finds_a_repaired_run_and_one_that_has_no_placement() {
    let run = Waiting::on(Kind::Slurm, "grace: 0s, sweep_rate: 0");
    let before = osts(&run.cluster, "scratch/f");
    run.cluster.sh("rm state/runs/*/placement.json").succeeds();
    let _daemon = run.cluster.spawn("restage daemon", "daemon.log");
    // A call that is under way at the moment of a loss would hang, so each comes while the daemon only pings.
    wait_for_passes(&run.cluster, 1);
    run.lose();
    wait_until("it is released", || run.events().len() == 3);
    wait_for_passes(&run.cluster, 2);
    run.lustre.lose(
        osts(&run.cluster, "scratch/f").into_iter().find(|ost| !before.contains(ost)).unwrap(),
    );
    wait_until("it is released again", || run.events().len() == 6);
    run.cluster.sh("cmp www/f scratch/f && test -e state/runs/*/placement.json").succeeds();
}

#[test]
fn the_sweep_comes_to_every_file_and_to_the_soonest_job_first() {
    let mut cluster = Cluster::start(Kind::Slurm);
    cluster.configure("recovery: {interval: 200ms, sweep_rate: 250}");
    cluster.sh("mkdir tree; touch tree/{1..300}").succeeds();
    let jobs = [("2099", "later"), ("2098", "sooner")].map(|(year, name)| {
        let job =
            cluster.submit(&format!("--begin={year}-01-01"), &format!("#STAGEIN tree -> {name}"));
        cluster.wait_for(&job, "waiting");
        job
    });
    cluster.sh("rm later/1 sooner/{1,99,300}").succeeds();
    let _daemon = cluster.spawn("restage daemon", "daemon.log");
    wait_until("all is back", || cluster.sh("diff tree later && diff tree sooner").code == Some(0));
    let log = cluster.text("daemon.log");
    assert!(
        log.find(&format!("job {}: held", jobs[1])).unwrap()
            < log.find(&format!("job {}: held", jobs[0])).unwrap()
    );
}

#[test]
fn input_on_a_removed_ost_holds_its_job_and_names_the_cause() {
    for command in ["check", "daemon"] {
        let run = Waiting::on(Kind::Slurm, "sweep_rate: 0");
        run.lustre.remove(osts(&run.cluster, "scratch/f")[0]);
        let _process = run.cluster.spawn(&format!("restage {command}"), "log");
        wait_until("the hold is recorded", || !run.events().is_empty());
        assert!(run.is_held());
        run.cluster.sh(&format!("restage status {}", run.job)).says("an OST that was removed");
    }
}

#[test]
fn input_behind_a_broken_folder_holds_its_job_until_that_is_mended() {
    let mut cluster = Cluster::start(Kind::Slurm);
    let _lustre = Lustre::stand_in(&mut cluster, 2);
    let job = cluster.submit("--begin=2099-01-01", "#STAGEIN job.sh -> in/f");
    cluster.wait_for(&job, "waiting");
    cluster
        .sh("mv in aside; ln -s in in; restage check")
        .exits(1)
        .says("held")
        .says("symbolic links");
    cluster.sh("rm in; mv aside in; restage check").succeeds().says("released");
}

#[test]
fn a_repair_by_hsi_has_the_login_of_the_stage_in() {
    let mut cluster = Cluster::start(Kind::Slurm);
    let hsi = cluster.write_program("tools/hsi", r#"case "$*" in *"-A keytab -k "*"my key"*) ;; *) exit 1 ;; esac
        case "$*" in *"get f"*) echo tape > f ;; *) read -r _ _ _ file _; eval "echo tape > $file" ;; esac"#);
    cluster.add_to_path(hsi.parent().unwrap());
    let job =
        cluster.submit("--hold", "#STAGEIN hsi -q -A keytab -k 'my key' -l ann 'get f : archived'");
    cluster.wait_for(&job, "waiting");
    cluster.sh("rm f; cd /; restage check").succeeds();
    assert_eq!(cluster.text("f"), "tape\n");
    cluster.script("#STAGEIN scp -i key lab:f .\n#STAGEIN AWS_PROFILE=lab aws s3 cp s3://b/k .");
    cluster.sh("restage plan job.sh").says("without -i").says("without AWS_PROFILE");
}

#[test]
fn a_repair_job_knows_where_the_submitter_keeps_a_login() {
    let mut cluster = Cluster::start(Kind::Slurm);
    let hsi = cluster.write_program("tools/hsi", r#"[ "$HPSS_KEYTAB_PATH" = /key ] || exit 1
        case "$*" in *"get f"*) echo tape > f ;; *) read -r _ _ _ file _; eval "echo tape > $file" ;; esac"#);
    cluster.add_to_path(hsi.parent().unwrap());
    cluster.configure("recovery: {repair_in: job}");
    cluster.script("#STAGEIN hsi 'get f : archived'");
    let job = cluster.sh("HPSS_KEYTAB_PATH=/key sbatch-staged --hold job.sh").succeeds().word();
    cluster.wait_for(&job, "waiting");
    cluster.sh("rm f; restage check");
    wait_until("it is back", || cluster.has("f") && cluster.text("f") == "tape\n");
}

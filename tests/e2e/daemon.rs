//! Holds, repairs and releases, for one user.

use restage_testkit::{Cluster, Kind, Lustre, Nginx, Sandbox, corrupt, noise, wait_until};
use rustix::process::Signal;

use crate::lustre::osts;

/// A job that waits for its begin time, with `scratch/f` staged.
pub(crate) struct Waiting {
    pub job: String,
    nginx: Nginx,
    pub cluster: Cluster,
    pub lustre: Lustre,
}

impl Waiting {
    pub(crate) fn on(kind: Kind, settings: &str) -> Self {
        Self::with(Cluster::start(kind), |cluster| Lustre::stand_in(cluster, 8), settings, "")
    }

    fn with(
        mut cluster: Cluster,
        lustre: impl FnOnce(&mut Cluster) -> Lustre,
        settings: &str,
        options: &str,
    ) -> Self {
        let (lustre, nginx) = (lustre(&mut cluster), Nginx::start(&cluster));
        cluster.configure(&format!(
            "recovery: {{interval: 200ms, metrics: metrics.prom, {settings}}}"
        ));
        cluster.write("www/f", noise(1, 6 << 20));
        let later = cluster.either("--begin=2099-01-01", "-a 209901010000");
        let job = cluster.submit(
            &format!("{later} {options}"),
            &format!(
                "#STAGEIN {}/f -> $SCRATCH/f stripes=3 stripe-size=1M\ncmp www/f scratch/f",
                nginx.url()
            ),
        );
        cluster.wait_for(&job, "waiting");
        nginx.take_requests();
        Self { job, nginx, cluster, lustre }
    }

    pub(crate) fn lose(&self) -> u32 {
        let ost = osts(&self.cluster, "scratch/f")[0];
        self.lustre.lose(ost);
        ost
    }

    pub(crate) fn is_held(&self) -> bool {
        self.cluster.status(&self.job)["jobs"][1]["state"] == "held"
    }

    pub(crate) fn events(&self) -> Vec<String> {
        let status = self.cluster.status(&self.job);
        status["recovery"]
            .as_array()
            .unwrap()
            .iter()
            .map(|event| event["kind"].as_str().unwrap().into())
            .collect()
    }

    fn start_now(&self) {
        self.cluster.sh(&format!("scontrol update job={} starttime=now", self.job)).succeeds();
    }
}

mod anywhere {
    use super::*;

    #[test]
    fn the_daemon_holds_repairs_and_releases_and_the_job_computes_on_whole_input() {
        let run = Waiting::with(
            Cluster::start(Kind::Slurm),
            |cluster| Lustre::attach(cluster),
            "grace: 1h",
            "",
        );
        let cluster = &run.cluster;
        run.lose();
        let mut daemon = cluster.spawn("restage daemon", "daemon.log");
        wait_until("the job is held", || run.is_held());
        run.start_now();
        cluster.sh(&format!("restage gate {}", run.job)).exits(1);

        cluster
            .write("config.yaml", "recovery: {interval: 200ms, metrics: metrics.prom, grace: 0s}");
        daemon.signal(Signal::HUP);
        let status = cluster.wait_for(&run.job, "done");
        assert_eq!(run.events(), ["held", "repaired", "released"]);
        let repair = &status["recovery"][1];
        assert_eq!([&repair["bytes_fetched"], &repair["bytes_saved"]], [2 << 20, 4 << 20]);
        assert_eq!(run.nginx.take_bytes_sent(), 2 << 20);
        cluster
            .sh(&format!("restage status {0}; restage logs {0}", run.job))
            .says("saving 4.0 MiB")
            .says("==> recovery");
        wait_until("the metrics are out", || {
            cluster.text("metrics.prom").contains("\nrestage_releases_total 1\n")
        });
        assert!(daemon.end(Signal::TERM).success());
        assert!(cluster.text("daemon.log").contains("repaired with 2.0 MiB"));
    }
}

#[test]
fn cron_remembers_the_grace_time_and_releases_a_job_whose_ost_returns() {
    for kind in [Kind::Slurm, Kind::Pbs] {
        let run = Waiting::on(kind, "grace: 1h");
        run.cluster.sh("restage check").succeeds().is_silent();
        let ost = run.lose();
        run.cluster.sh("restage check --dry-run").exits(1);
        assert!(!run.is_held());
        run.cluster
            .sh("restage check & restage check; wait; restage check")
            .exits(1)
            .says("lost with OST");
        assert!(run.is_held());
        run.lustre.bring_back(ost);
        run.cluster.sh("restage check").succeeds();
        assert_eq!(
            (run.is_held(), run.events(), run.nginx.take_bytes_sent()),
            (false, vec!["held".into(), "released".into()], 0)
        );
    }
}

#[test]
fn cron_repairs_once_the_grace_time_is_over() {
    let run = Waiting::on(Kind::Pbs, "grace: 2s");
    run.lose();
    run.cluster.sh("restage check").exits(1);
    wait_until("a pass repairs it", || run.cluster.sh("restage check").code == Some(0));
    assert_eq!(
        (run.is_held(), run.events()),
        (false, ["held", "repaired", "released"].map(String::from).into())
    );
}

#[test]
fn a_failed_repair_keeps_the_job_held_until_one_succeeds() {
    let run = Waiting::on(Kind::Slurm, "");
    corrupt(&run.cluster.path("scratch/f"), 0, 9);
    run.cluster.sh("mv www/f aside; restage check --verify").exits(1).says("404");
    run.cluster.sh("restage check").exits(1).says("404");
    assert_eq!((run.is_held(), run.events()), (true, vec!["held".into(), "failed".into()]));
    run.cluster.sh("mv aside www/f; restage check && cmp www/f scratch/f").succeeds();
    assert!(!run.is_held());
}

#[test]
fn the_users_own_hold_stays() {
    for kind in [Kind::Slurm, Kind::Pbs] {
        let cluster = Cluster::start(kind);
        let hold = cluster.hold_option();
        let run = Waiting::with(cluster, |cluster| Lustre::stand_in(cluster, 8), "grace: 0s", hold);
        run.lose();
        run.cluster.sh("restage check && restage check").succeeds().says("repaired");
        assert!(run.is_held());
    }
}

#[test]
fn a_restarted_daemon_releases_what_the_killed_one_held() {
    let run = Waiting::on(Kind::Slurm, "grace: 1h");
    run.lose();
    let mut daemon = run.cluster.spawn("restage daemon", "first.log");
    wait_until("the job is held", || run.is_held());
    daemon.end(Signal::KILL);
    run.cluster.write("config.yaml", "recovery: {interval: 200ms, grace: 0s}");
    let _daemon = run.cluster.spawn("restage daemon", "second.log");
    wait_until("the job is released", || !run.is_held());
    run.cluster.sh("cmp www/f scratch/f").succeeds();
}

#[test]
fn a_repair_may_run_on_the_data_queue() {
    let run = Waiting::on(Kind::Slurm, "grace: 0s, repair_in: job");
    run.lose();
    run.cluster.sh("restage check").says("its repair is job 3");
    assert!(run.cluster.describe("3").contains("Partition=dataxfer"));
    wait_until("the job has repaired it", || run.events().contains(&"repaired".into()));
    run.cluster.sh("restage check && cmp www/f scratch/f").succeeds();
    assert!(!run.is_held());
}

#[test]
fn a_repair_job_has_its_runs_account_and_keeps_to_the_longest_walltime() {
    let mut cluster = Cluster::start(Kind::Slurm);
    cluster.configure("recovery: {repair_in: job, grace: 0}\ndata_jobs: {max_walltime: 1200}");
    cluster.write("in", "x");
    cluster.script("#STAGEIN in -> $SCRATCH/");
    let job = cluster.sh("SBATCH_ACCOUNT=proj7 sbatch-staged --hold job.sh").succeeds().word();
    cluster.wait_for(&job, "waiting");
    cluster.sh("rm scratch/in; restage check").says("its repair is job 3");
    cluster.sh("scontrol show job 3").says("Account=proj7").says("TimeLimit=00:20:00");
}

#[test]
fn the_soonest_job_is_repaired_first() {
    let run = Waiting::on(Kind::Slurm, "parallel: 1");
    run.cluster.write("www/g", "x");
    let sooner = run
        .cluster
        .submit("--begin=2098-01-01", &format!("#STAGEIN {}/g -> $SCRATCH/g", run.nginx.url()));
    run.cluster.wait_for(&sooner, "waiting");
    run.nginx.take_requests();
    run.cluster.sh("rm scratch/[fg]; restage check").succeeds();
    assert_eq!(run.nginx.take_requests()[0][4], "/g");
}

#[test]
fn a_running_job_is_reported_and_requeued_on_request() {
    let mut cluster = Cluster::start(Kind::Slurm);
    let lustre = Lustre::stand_in(&mut cluster, 8);
    cluster.configure("recovery: {grace: 0s, requeue: true}");
    cluster.sh("echo x | tee used > in").succeeds();
    let job = cluster.submit("", "#STAGEIN in -> $SCRATCH/\n#STAGEIN used -> $SCRATCH/\nrm scratch/used; touch began; sleep 500");
    wait_until("it runs", || cluster.has("began"));
    cluster.sh("restage check").succeeds().is_silent();
    lustre.lose(osts(&cluster, "scratch/in")[0]);
    cluster
        .sh("restage check")
        .succeeds()
        .says("already running")
        .says("repaired")
        .says("requeued");
    assert!(cluster.describe(&job).contains("Restarts=1") && !cluster.has("scratch/used"));
}

#[test]
fn the_gate_stops_a_start_that_no_pass_has_seen_coming_and_fails_open() {
    let hooks = Sandbox::new();
    let mut cluster = Cluster::with(
        Kind::Slurm,
        &format!("PrologSlurmctld={}", hooks.write_program("prolog", "exec $0.real").display()),
    );
    let lustre = Lustre::stand_in(&mut cluster, 8);
    let variables =
        cluster.sh("declare -p PATH HOME RESTAGE_STATE RESTAGE_LUSTRE_STAND_IN SLURM_CONF").stdout;
    hooks.write_program(
        "prolog.real",
        &format!("{variables}exec {}/packaging/slurm-gate", env!("CARGO_MANIFEST_DIR")),
    );
    let run = Waiting::with(cluster, |_| lustre, "grace: 0s", "");
    let gate = format!("restage gate {}", run.job);
    run.cluster.sh(&format!("{gate} && restage gate 999")).succeeds().is_silent();
    run.lose();
    run.cluster.sh(&gate).exits(1).says("lost with OST");
    run.cluster
        .sh(&format!("RESTAGE_CONFIG=nosuch {gate} && restage gate ../x"))
        .succeeds()
        .says("may start, unchecked");
    run.start_now();
    wait_until("Slurm has requeued it", || run.cluster.describe(&run.job).contains("Restarts=1"));
    run.cluster.sh("restage check").succeeds();
    wait_until("it may start again", || {
        run.cluster.sh(&format!("scontrol update job={} starttime=now", run.job)).code == Some(0)
    });
    run.cluster.wait_for(&run.job, "done");
}

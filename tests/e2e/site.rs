//! Root's daemon over a shared spool, with two of Debian's own accounts as its users.

use restage_testkit::{Cluster, Kind, Lustre, Ran, wait_until};

pub(crate) const ALICE: &str = "games";
pub(crate) const MALLORY: &str = "news";

fn site_on_lustre() -> (Cluster, Lustre) {
    let mut cluster = site();
    let lustre = Lustre::stand_in(&mut cluster, 8);
    (cluster, lustre)
}

pub(crate) fn site() -> Cluster {
    prepare(Cluster::start(Kind::Slurm))
}

/// Gives `cluster` a spool, and a home folder for each account.
pub(crate) fn prepare(mut cluster: Cluster) -> Cluster {
    assert!(
        rustix::process::geteuid().is_root(),
        "this test needs root; docs/contributing.md names those that do"
    );
    let top = cluster.path("").display().to_string();
    cluster.configure(&format!(
        "spool: {top}spool\nrecovery: {{grace: 0s, interval: 200ms, site_folder: {top}site}}"
    ));
    let prepare = format!(
        "set -e; mkdir bin; cp $(which restage sbatch-staged lfs-setrecov lfs-getrecov) bin; install -d -m 1777 spool; chmod -R go+rX .
        for user in {ALICE} {MALLORY}; do install -d -o $user -m 700 $user; done; echo top-secret > secret; chmod 600 secret"
    );
    cluster.sh(&prepare).succeeds();
    let programs = cluster.path("bin");
    cluster.add_to_path(&programs);
    cluster
}

pub(crate) fn as_user(cluster: &Cluster, user: &str, line: &str) -> Ran {
    let script =
        cluster.write("line", format!("cd {user}; unset RESTAGE_STATE; HOME=$PWD; {line}"));
    cluster.sh(&format!(
        "setpriv --reuid {user} --regid {user} --init-groups bash {}",
        script.display()
    ))
}

/// Stages the user's `source` to `target`, for a job that then waits.
pub(crate) fn waiting_job(cluster: &Cluster, user: &str, target: &str) -> String {
    let submit = format!(
        "echo {user} > source; printf '#!/bin/sh\\n#STAGEIN source -> %s\\n' {target} | sbatch-staged --begin=2099-01-01"
    );
    let job = as_user(cluster, user, &submit).succeeds().word();
    wait_until("its input is there", || {
        as_user(cluster, user, &format!("restage status {job}")).stdout.contains("waiting")
    });
    job
}

pub(crate) fn reason(cluster: &Cluster, job: &str) -> String {
    cluster.sh(&format!("squeue -h -j {job} -o %r")).word()
}

#[test]
fn root_holds_and_the_owner_repairs() {
    let (cluster, lustre) = site_on_lustre();
    let job = waiting_job(&cluster, ALICE, "$SCRATCH/f");
    let ost = crate::lustre::osts(&cluster, "scratch/f")[0];
    cluster.sh(&format!("mv {ALICE}/source aside")).succeeds();
    lustre.lose(ost);
    cluster.sh("restage check --site").exits(1).says("No such file");
    assert_eq!(reason(&cluster, &job), "JobHeldAdmin");
    as_user(&cluster, MALLORY, &format!("restage gate {job} --user {ALICE}"))
        .exits(1)
        .says("awaits repair");
    cluster.sh(&format!("restage gate {job} --user {ALICE}")).exits(1).says("lost with OST");

    cluster
        .sh(&format!(
            "mv aside {ALICE}/source; sed -i 's/grace/retry_after: 0s, grace/' config.yaml"
        ))
        .succeeds();
    let _daemon = cluster.spawn("restage daemon --site", "daemon.log");
    wait_until("the job is released", || {
        as_user(&cluster, ALICE, &format!("restage status {job}")).stdout.contains("released")
    });
    assert_eq!(
        cluster.sh("stat -c %U scratch/f; cat scratch/f; find spool/* -user root").stdout,
        format!("{ALICE}\n{ALICE}\n")
    );
    as_user(&cluster, ALICE, "restage daemon --site").exits(2).says("for root");
}

#[test]
fn a_user_needs_no_privilege_for_their_own_jobs() {
    let (cluster, lustre) = site_on_lustre();
    let job = waiting_job(&cluster, ALICE, "$SCRATCH/f");
    lustre.lose(crate::lustre::osts(&cluster, "scratch/f")[0]);
    as_user(&cluster, ALICE, "mv source aside; restage check").exits(1);
    assert_eq!(reason(&cluster, &job), "JobHeldUser");
    as_user(&cluster, ALICE, "mv aside source; restage check").succeeds().says("released");
}

#[test]
fn a_forged_record_cannot_hold_another_users_job() {
    let (cluster, _lustre) = site_on_lustre();
    let (victim, own) = (waiting_job(&cluster, ALICE, "f"), waiting_job(&cluster, MALLORY, "f"));
    let forge = format!(
        "rm f source; sed -i 's/\"compute\":\"{own}\"/\"compute\":\"{victim}\"/' ../spool/{MALLORY}/runs/*/run.json"
    );
    as_user(&cluster, MALLORY, &forge).succeeds();
    cluster.sh("restage check --site").succeeds().is_silent();
    cluster.sh(&format!("restage gate {victim} --user {ALICE}")).succeeds();
    assert_eq!(reason(&cluster, &victim), "BeginTime");
}

#[test]
fn a_hint_or_a_link_reaches_nothing_that_its_owner_cannot() {
    let (cluster, _lustre) = site_on_lustre();
    waiting_job(&cluster, MALLORY, "in/f");
    let (inputs, top) =
        (format!("../spool/{MALLORY}/runs/*/inputs.jsonl"), cluster.path("").display().to_string());
    // The digest is right too, so only the permissions stand in the way.
    let digest = blake3::hash(b"top-secret\n");
    let point_at_secret = format!(
        "cp {inputs} kept; rm in/f; sed -i 's|{top}{MALLORY}/source|{top}secret|; s/blake3:[0-9a-f]*/blake3:{digest}/; s/\"size\":5/\"size\":11/' {inputs}"
    );
    as_user(&cluster, MALLORY, &point_at_secret).succeeds();
    cluster.sh("restage check --site").exits(1).says("Permission denied");
    assert!(cluster.names(&format!("{MALLORY}/in")).is_empty());

    as_user(&cluster, MALLORY, &format!("cat kept > {inputs}; rmdir in; ln -s ../{ALICE} in"))
        .succeeds();
    cluster.sh("restage check --site").exits(1).says("Permission denied");
    as_user(&cluster, MALLORY, &format!("ln -sf {top}secret {inputs}")).succeeds();
    assert!(
        !cluster
            .sh("restage check --site")
            .exits(1)
            .says("Permission denied")
            .stderr
            .contains("top-secret")
    );
    assert!(cluster.names(ALICE).is_empty());
}

#[test]
fn names_that_someone_else_has_taken_in_the_spool_stop_nobody() {
    let cluster = site();
    as_user(
        &cluster,
        MALLORY,
        &format!("cd ../spool; mkdir -m 777 {ALICE} .keeper.json; touch {ALICE}+1"),
    )
    .succeeds();
    waiting_job(&cluster, ALICE, "f");
    assert!(
        cluster.names(&format!("spool/{ALICE}")).is_empty()
            && cluster.has(format!("spool/{ALICE}+2/runs"))
    );
    as_user(&cluster, MALLORY, &format!("rm -r ../spool/{ALICE} ../spool/{ALICE}+1")).succeeds();
    let _daemon = cluster.spawn("restage daemon --site", "daemon.log");
    as_user(&cluster, ALICE, "rm f").succeeds();
    wait_until("it is repaired", || cluster.has(format!("{ALICE}/f")));
    cluster.sh("test -f spool/.keeper.json").succeeds();
}

//! No user can have root's daemon run their program, or keep it from looking after the others.

use restage_testkit::{Cluster, Daemon, Reply, Scripted, wait_until};

use crate::site::{ALICE, MALLORY, as_user, reason, site, waiting_job};

/// Starts the daemon, for which each account's home is its folder in the sandbox.
fn daemon(cluster: &Cluster) -> Daemon {
    let moved = |line: &str| match line.split(':').collect::<Vec<_>>()[..] {
        [user @ (ALICE | MALLORY), _, uid, gid, ..] => {
            format!("{user}:x:{uid}:{gid}::{}:/bin/sh\n", cluster.path(user).display())
        }
        _ => format!("{line}\n"),
    };
    cluster.write("passwd", cluster.text("/etc/passwd").lines().map(moved).collect::<String>());
    let line = "unshare -m sh -c 'mount --bind passwd /etc/passwd && exec restage daemon --site'";
    let daemon = cluster.spawn(line, "daemon.log");
    wait_until("it makes passes", || cluster.has("spool/.keeper.json"));
    daemon
}

fn configure(cluster: &Cluster, user: &str, yaml: &str) {
    as_user(
        cluster,
        user,
        &format!("mkdir -p .config/restage; echo \"{yaml}\" > .config/restage/config.yaml"),
    )
    .succeeds();
}

fn add_to_site(cluster: &Cluster, yaml: &str) {
    cluster.write("config.yaml", format!("{}\n{yaml}", cluster.text("config.yaml")));
}

fn submit(cluster: &Cluster, user: &str, directive: &str) -> String {
    let line = format!(
        "printf '#!/bin/sh\\n#STAGEIN %s\\n' \"{directive}\" | sbatch-staged --begin=2099-01-01"
    );
    as_user(cluster, user, &line).succeeds().word()
}

fn wait_for(cluster: &Cluster, user: &str, job: &str, words: &str) {
    wait_until(words, || {
        as_user(cluster, user, &format!("restage status {job}")).stdout.contains(words)
    });
}

#[test]
fn a_users_own_programs_run_in_a_job_unless_the_site_allows_them() {
    let cluster = site();
    add_to_site(&cluster, "admission: {budget: 1M}");
    let program = "#!/bin/sh\necho ${0##*/} ${SLURM_JOB_ID:-here} $(tr -d '\\0' < /proc/$PPID/cmdline) >> ${0%/*}/callers\n";
    cluster.write("scontrol", format!("{program}exec /usr/bin/scontrol \"$@\"\n"));
    cluster.write("fetch", format!("{program}echo data\n"));
    as_user(&cluster, MALLORY, "install ../scontrol ../fetch .").succeeds();
    configure(
        &cluster,
        MALLORY,
        "{scheduler: {path: $PWD}, transfer: {tools: {mine: {get: [$PWD/fetch]}}}}",
    );
    let running = daemon(&cluster);
    let job = submit(&cluster, MALLORY, "mine://h/f -> f");
    wait_for(&cluster, MALLORY, &job, "): waiting");
    as_user(&cluster, MALLORY, "rm f").succeeds();
    wait_for(&cluster, MALLORY, &job, "released");
    let callers = || cluster.text(format!("{MALLORY}/callers"));
    assert!(
        !callers().contains("worker") && cluster.text("daemon.log").contains("its repair is job"),
        "{}",
        callers()
    );

    drop(running);
    cluster.sh("sed -i 's/grace/user_programs: true, grace/' config.yaml").succeeds();
    let _daemon = daemon(&cluster);
    as_user(&cluster, MALLORY, "rm f").succeeds();
    wait_until("the worker runs the tool", || callers().contains("fetch here restageworker"));
}

#[test]
fn a_users_ssh_configuration_is_not_read_on_the_daemons_host() {
    let cluster = site();
    let job = waiting_job(&cluster, MALLORY, "f");
    let prepare = format!(
        "mkdir .ssh; echo \"ProxyCommand touch $PWD/ran\" > .ssh/config; rm f
        sed -i 's|file://[^\"]*|sftp://127.0.0.1:1/f|' ../spool/{MALLORY}/runs/*/inputs.jsonl"
    );
    cluster.sh("scontrol update partition=dataxfer state=down").succeeds();
    as_user(&cluster, MALLORY, &prepare).succeeds();
    let _daemon = daemon(&cluster);
    wait_until("it is left to a job", || cluster.text("daemon.log").contains("its repair is job"));
    assert!(!cluster.has(format!("{MALLORY}/ran")) && reason(&cluster, &job) == "JobHeldAdmin");
}

#[test]
fn no_failure_frees_the_sites_budget() {
    let cluster = site();
    add_to_site(&cluster, "admission: {site_budget: 1M}");
    cluster.sh("sed -i 's/grace/metrics: metrics.prom, grace/' config.yaml; head -c 700000 /dev/zero > big").succeeds();
    let mut running = daemon(&cluster);
    let first = submit(&cluster, MALLORY, "../big -> f");
    wait_for(&cluster, MALLORY, &first, "): waiting");
    let second = submit(&cluster, ALICE, "../big -> f");
    wait_for(&cluster, ALICE, &second, "the site's scratch budget");

    for (harm, complaint) in [
        (
            "mkdir -p .config/restage; echo 'transfer: {retrys: 3}' > .config/restage/config.yaml"
                .to_owned(),
            "retrys",
        ),
        (format!("truncate -s 1G ../spool/{MALLORY}/runs/*/run.json"), "the limit is"),
        (format!("chmod 777 ../spool/{MALLORY}"), "nobody else can write"),
    ] {
        drop(running);
        as_user(&cluster, MALLORY, &harm).succeeds();
        cluster.sh("rm metrics.prom").succeeds();
        running = daemon(&cluster);
        wait_until(complaint, || {
            cluster.has("metrics.prom") && cluster.text("daemon.log").contains(complaint)
        });
        assert!(cluster.text("metrics.prom").contains("\nrestage_admissions_total 0\n"), "{harm}");
    }
    cluster.sh(&format!("scancel {first}")).succeeds();
    wait_for(&cluster, ALICE, &second, "): waiting");
}

#[test]
fn a_stuck_worker_delays_nobody_else() {
    let cluster = site();
    let jobs = [ALICE, MALLORY].map(|user| waiting_job(&cluster, user, "f"));
    // Whoever opens a file with a lease waits, as for a server that is down.
    let lease = "import fcntl, signal, sys, time\nsignal.signal(signal.SIGIO, lambda *_: print('broken', flush=True))\n\
        file = open(sys.argv[1], 'r+')\nfcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)\nprint('taken', flush=True)\ntime.sleep(999)";
    cluster.write("lease.py", lease);
    let _holder =
        cluster.spawn(&format!("python3 lease.py spool/{MALLORY}/runs/*/run.json"), "lease.log");
    wait_until("it has the lease", || cluster.text("lease.log").contains("taken"));
    let _daemon = daemon(&cluster);
    wait_until("the worker waits", || cluster.text("lease.log").contains("broken"));
    let stuck = cluster.processes(&["worker", &format!("USER={MALLORY}")]);
    as_user(&cluster, ALICE, "rm f").succeeds();
    wait_for(&cluster, ALICE, &jobs[0], "released");
    assert_eq!(
        (stuck.len(), cluster.processes(&["worker", &format!("USER={MALLORY}")])),
        (1, stuck)
    );
}

#[test]
fn endless_repairs_of_one_user_leave_a_slot_for_another() {
    let cluster = site();
    cluster.sh("sed -i 's/grace/parallel: 1, grace/' config.yaml").succeeds();
    let gate = cluster.path("stalls");
    let server = Scripted::start(move |request| {
        Reply::file(b"some data", request.range()).stall_after(if gate.exists() {
            1
        } else {
            usize::MAX
        })
    });
    for name in ["f", "g"] {
        let job = submit(&cluster, MALLORY, &format!("{}/f -> {name}", server.url()));
        wait_for(&cluster, MALLORY, &job, "): waiting");
    }
    let (job, before) = (waiting_job(&cluster, ALICE, "f"), server.requests("GET").len());
    cluster.sh(&format!("touch stalls; rm {MALLORY}/[fg]")).succeeds();
    let _daemon = daemon(&cluster);
    wait_until("a repair stalls", || server.requests("GET").len() > before);
    as_user(&cluster, ALICE, "rm f").succeeds();
    wait_for(&cluster, ALICE, &job, "released");
    assert_eq!(server.requests("GET").len(), before + 1);
}

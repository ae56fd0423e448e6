//! Plain `sbatch` at a site that has the Lua plugin and root's daemon.

use restage_testkit::{Cluster, Daemon, Sandbox, wait_until};
use rustix::process::Signal;

use crate::site::{ALICE, MALLORY, as_user, prepare};

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging");
const COPY: &str =
    "#!/bin/sh\n#STAGEIN source -> $WORK/in\ncp $WORK/in $WORK/out\n#STAGEOUT $WORK/out -> saved\n";

struct Site {
    daemon: Daemon,
    cluster: Cluster,
    _hooks: Sandbox,
}

impl Site {
    /// The plugin is called from a site's own, which has a comment of its own. The gate is installed.
    fn start() -> Self {
        let hooks = Sandbox::new();
        let prolog = hooks.write_program("prolog", "exec $0.real");
        let extra = format!("JobSubmitPlugins=lua\nPrologSlurmctld={}", prolog.display());
        let cluster = prepare(Cluster::with_files(&extra, |sandbox| {
            let site = sandbox.path("site");
            let own = format!(
                "local restage = dofile('{PACKAGING}/job_submit.lua')
                restage.site_folder = '{}'
                function slurm_job_submit(job, partitions, uid)
                    job.admin_comment = 'own words'
                    return restage.job_submit(job, partitions, uid)
                end",
                site.display()
            );
            sandbox.write("slurm/job_submit.lua", own);
        }));
        let variables = cluster.sh("declare -p PATH HOME RESTAGE_CONFIG SLURM_CONF").stdout;
        hooks.write_program("prolog.real", &format!("{variables}exec {PACKAGING}/slurm-gate"));
        let daemon = cluster.spawn("restage daemon --site", "daemon.log");
        wait_until("the daemon has made a pass", || cluster.has("site/plugin.json"));
        Self { daemon, cluster, _hooks: hooks }
    }

    fn write(&self, user: &str, text: &str) {
        self.cluster.write("draft", text);
        as_user(&self.cluster, user, &format!("cp ../draft job.sh; echo {user} > source"))
            .succeeds();
    }

    #[track_caller]
    fn submit(&self, user: &str, options: &str, text: &str) -> String {
        self.write(user, text);
        as_user(&self.cluster, user, &format!("WORK=$PWD/w0rk sbatch --parsable {options}"))
            .succeeds()
            .word()
    }

    #[track_caller]
    fn wait_for(&self, user: &str, job: &str, state: &str) -> String {
        let mut status = String::new();
        wait_until(&format!("{job} is {state}"), || {
            status = as_user(&self.cluster, user, &format!("restage status {job}")).stdout;
            status.contains(&format!("): {state}"))
        });
        status
    }
}

#[test]
fn each_users_job_becomes_a_run_of_theirs_and_shows_no_value_to_others() {
    let site = Site::start();
    let cluster = &site.cluster;
    let held = site.submit(ALICE, "--hold job.sh", COPY);
    let script =
        "#!/bin/sh\n#STAGEIN printenv WORK > \"$1\"\ncp \"$1\" result\n#STAGEOUT result -> saved\n";
    let free = site.submit(MALLORY, "job.sh '100% a b'", script);
    site.wait_for(ALICE, &held, "waiting");
    site.wait_for(MALLORY, &free, "done");
    assert!(cluster.text(format!("{MALLORY}/saved")).ends_with("/w0rk\n"));
    let seen = as_user(cluster, MALLORY, "scontrol show job; cat ../site/*.json").stdout
        + &cluster.text("daemon.log");
    assert!(seen.contains("AdminComment=own words restage:2") && !seen.contains("w0rk"), "{seen}");

    as_user(cluster, ALICE, "rm w0rk/in").succeeds();
    wait_until("the input is repaired", || cluster.has(format!("{ALICE}/w0rk/in")));
    as_user(cluster, ALICE, &format!("scontrol release {held}")).succeeds();
    site.wait_for(ALICE, &held, "done");
    assert_eq!(
        cluster.sh(&format!("stat -c %U {ALICE}/saved; cat {ALICE}/saved")).stdout,
        format!("{ALICE}\n{ALICE}\n")
    );
}

#[test]
fn a_jobs_own_dependency_array_and_begin_time_are_kept() {
    let site = Site::start();
    let cluster = &site.cluster;
    let first = site.submit(
        ALICE,
        "--hold job.sh",
        "#!/bin/sh\necho late > made\n#STAGEOUT sleep 1; cp made archived\n",
    );
    let script = "#!/bin/sh\n#STAGEIN archived -> in-$SLURM_ARRAY_TASK_ID\ntest -s in-$SLURM_ARRAY_TASK_ID\n";
    let array = site.submit(ALICE, &format!("-d afterok:{first} -a 4,6 job.sh"), script);
    let later = site.submit(MALLORY, "--begin=2099-01-01 job.sh", COPY);
    site.wait_for(ALICE, &array, "queued");
    site.wait_for(MALLORY, &later, "waiting");
    assert!(cluster.describe(&later).contains("StartTime=2099-01-01"));
    as_user(cluster, ALICE, &format!("scontrol release {first}")).succeeds();
    site.wait_for(ALICE, &array, "done");
    assert_eq!(cluster.text(format!("{ALICE}/in-6")), "late\n");
}

#[test]
fn a_wrappers_job_waits_for_the_results_of_one_that_is_not_adopted_yet() {
    let mut site = Site::start();
    site.write(
        ALICE,
        "#!/bin/sh\n#STAGEIN count -> $SLURM_JOB_ID/count\necho >> $SLURM_JOB_ID/count
        #STAGEOUT sleep 2\n#STAGEOUT $SLURM_JOB_ID/count -> count\n",
    );
    site.daemon.signal(Signal::STOP);
    let submit = "touch count; sbatch-staged -d afterok:$(sbatch --parsable job.sh) job.sh
        sbatch -d singleton job.sh; sbatch-staged --parsable -d singleton job.sh";
    let last = as_user(&site.cluster, ALICE, submit).succeeds().word();
    site.daemon.signal(Signal::CONT);
    site.wait_for(ALICE, &last, "done");
    assert_eq!(site.cluster.text(format!("{ALICE}/count")).len(), 4);
}

#[test]
fn a_job_that_the_gate_has_ended_before_its_adoption_says_why() {
    let mut site = Site::start();
    site.daemon.signal(Signal::STOP);
    let job = site.submit(ALICE, "--no-requeue job.sh", COPY);
    site.cluster.release(&job);
    site.cluster.wait_for_empty_queue();
    site.daemon.signal(Signal::CONT);
    assert!(
        site.wait_for(ALICE, &job, "failed").contains("released before the daemon had seen it")
    );
}

#[test]
fn the_wrappers_jobs_and_plain_scripts_are_left_alone() {
    let site = Site::start();
    site.write(
        ALICE,
        &format!(
            "{COPY}[ -e nested ] || {{ touch nested; sbatch -d afterok:$SLURM_JOB_ID job.sh; }}\n"
        ),
    );
    as_user(&site.cluster, ALICE, "export WORK=$PWD/work; sbatch-staged --comment=mine job.sh")
        .succeeds();
    site.cluster.wait_for_empty_queue();
    as_user(&site.cluster, ALICE, "export WORK=$PWD/work; sbatch-staged job.sh").succeeds();
    let quoted =
        site.submit(ALICE, "job.sh", "#!/bin/sh\ncat > quoted <<END\n#STAGEIN a -> b\nEND\n");
    site.cluster.wait_for_empty_queue();
    assert!(
        site.cluster.has(format!("{ALICE}/quoted"))
            && !site.cluster.describe(&quoted).contains("restage:")
    );
    let runs = as_user(&site.cluster, ALICE, "restage status").stdout;
    assert_eq!((runs.lines().count(), runs.matches(" done ").count()), (4, 3), "{runs}");
}

#[test]
fn a_bad_directive_ends_the_job_and_its_owner_sees_why() {
    let site = Site::start();
    let job =
        site.submit(ALICE, "job.sh", "#!/bin/sh\n#STAGEIN source -> $NOWHERE/in\ntouch computed\n");
    assert!(site.wait_for(ALICE, &job, "failed").contains("NOWHERE"));
    site.cluster.wait_for_empty_queue();
    assert!(site.cluster.text(format!("{ALICE}/slurm-{job}.out")).contains("job.sh:2:"));
    assert!(site.cluster.describe(&job).contains(&format!("`restage status {job}` says why")));
    assert!(!site.cluster.has(format!("{ALICE}/computed")));
}

#[test]
fn without_a_daemon_only_scripts_with_directives_are_refused() {
    for signal in [Signal::TERM, Signal::KILL] {
        let mut site = Site::start();
        site.daemon.end(signal);
        site.write(ALICE, COPY);
        as_user(&site.cluster, ALICE, "sbatch job.sh").exits(1).says("sbatch-staged");
        as_user(
            &site.cluster,
            ALICE,
            "sbatch --wrap true && WORK=work sbatch-staged --wait job.sh",
        )
        .succeeds();
    }
}

#[test]
fn a_job_that_is_released_too_soon_does_not_start_without_its_input() {
    let mut site = Site::start();
    site.daemon.signal(Signal::STOP);
    let job = site.submit(ALICE, "job.sh", COPY);
    site.cluster.release(&job);
    wait_until("the gate has sent it back", || {
        let facts = site.cluster.describe(&job);
        facts.contains("Restarts=1") && facts.contains("JobState=PENDING")
    });
    site.daemon.signal(Signal::CONT);
    site.wait_for(ALICE, &job, "done");
}

#[test]
fn an_adopted_run_is_retried_with_its_options() {
    let site = Site::start();
    let job = site.submit(ALICE, "-c 2 -t 7 -J named job.sh", &format!("{COPY}test -e mended\n"));
    site.wait_for(ALICE, &job, "failed");
    let again =
        as_user(&site.cluster, ALICE, &format!("touch mended; WORK=$PWD/w0rk restage retry {job}"))
            .succeeds()
            .word();
    site.wait_for(ALICE, &job, "done");
    assert_eq!(
        site.cluster.sh(&format!("squeue -h -t all -j {again} -o %j,%c,%l")).word(),
        "named,2,7:00"
    );
}

#[test]
fn a_job_from_slurmrestd_is_staged() {
    let site = Site::start();
    let (cluster, home) = (&site.cluster, site.cluster.path(ALICE));
    site.write(ALICE, COPY);
    let newest = as_user(
        cluster,
        ALICE,
        "slurmrestd -s list 2>&1 | grep -o 'openapi/v0[.0-9]*' | sort | tail -1",
    )
    .stdout;
    let (version, environment) = match newest.trim().strip_prefix("openapi/") {
        Some(version) => (version.to_owned(), serde_json::json!({"WORK": home.join("rest")})),
        None => {
            let parser = as_user(
                cluster,
                ALICE,
                "slurmrestd -d list 2>&1 | grep -o 'v0[.0-9]*' | sort | tail -1",
            )
            .word();
            (parser, serde_json::json!([format!("WORK={}", home.join("rest").display())]))
        }
    };
    let job = serde_json::json!({"name": "rest", "current_working_directory": home, "environment": environment});
    let body = serde_json::json!({"script": COPY, "job": job}).to_string();
    let head = format!(
        "POST /slurm/{version}/job/submit HTTP/1.1\r\nContent-Type: application/json\r\nAccept: application/json"
    );
    cluster.write(
        "request",
        format!("{head}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len()),
    );
    // Without an address, it answers one connection on its standard streams.
    let plugins = if environment.is_object() { newest.trim() } else { "slurmctld" };
    let serve = format!(
        "(cat ../request; until [ -s answer ]; do sleep 0.1; done) |
        SLURMRESTD_SECURITY=disable_unshare_sysv,disable_unshare_files slurmrestd -a rest_auth/local -s {plugins} 2>&1 | tee answer"
    );
    as_user(cluster, ALICE, &serve).says("200 OK");
    site.wait_for(ALICE, "1", "done");
    assert!(cluster.has(format!("{ALICE}/rest/in")) && cluster.has(format!("{ALICE}/saved")));
}

#[test]
fn the_plugin_works_as_it_is() {
    let cluster = Cluster::with_files("JobSubmitPlugins=lua", |sandbox| {
        sandbox.set("RESTAGE_CONFIG", sandbox.path("config.yaml"));
        sandbox.sh(&format!("mkdir -p slurm; cp {PACKAGING}/job_submit.lua slurm")).succeeds();
    });
    let cluster = prepare(cluster);
    let _daemon = cluster.spawn("restage daemon --site", "daemon.log");
    wait_until("the daemon has made a pass", || cluster.has("site/plugin.json"));
    cluster.write("job.sh", "#!/bin/sh\n#SBATCH -n1\n#SBATCH hetjob\n#SBATCH -n1\n#STAGEIN touch staged\n#STAGEIN -begin now+1day\n");
    let job = as_user(&cluster, ALICE, "sbatch --parsable ../job.sh").succeeds().word();
    let parts = || cluster.sh(&format!("squeue -h -j {job} -o %Q:%E")).stdout;
    wait_until("both parts wait for the stage-in", || {
        parts().lines().filter(|part| part.contains("afterok") && !part.starts_with("0:")).count()
            == 2
    });
}

//! The doctor, the report, and a site's switches.

use restage_testkit::{Cluster, Kind, Lustre, Sandbox, noise};

/// Each as `level check: text`. All but the good ones must have a mend.
fn diagnose(sandbox: &Sandbox, code: i32) -> String {
    let findings = sandbox.sh("restage doctor --json").exits(code).json();
    let line = |finding: &serde_json::Value| {
        assert_eq!(finding["mend"].is_null(), finding["level"] == "ok", "{finding}");
        let [level, check, text] =
            ["level", "check", "text"].map(|field| finding[field].as_str().unwrap());
        format!("{level} {check}: {text}\n")
    };
    findings["findings"].as_array().unwrap().iter().map(line).collect()
}

#[track_caller]
fn finds(sandbox: &Sandbox, code: i32, wanted: &[&str]) {
    let findings = sandbox.abridge(&diagnose(sandbox, code));
    wanted
        .iter()
        .for_each(|words| assert!(findings.contains(words), "no {words:?} in:\n{findings}"));
}

#[test]
fn the_doctor_knows_a_data_queue_that_is_fit_missing_or_shut() {
    for kind in [Kind::Slurm, Kind::Pbs] {
        let mut cluster = Cluster::start(kind);
        cluster.write(".config/restage/config.yaml", cluster.either("", "scheduler: {name: pbs}"));
        cluster.sh("mkdir scratch").succeeds();
        finds(
            &cluster,
            0,
            &["ok scheduler", "ok data queue", "ok attributes", "ok Lustre", "warning daemon"],
        );
        assert!(cluster.names("scratch").is_empty());
        if kind == Kind::Slurm {
            cluster.sh("scontrol update partition=dataxfer state=down maxtime=infinite").succeeds();
            finds(
                &cluster,
                1,
                &[
                    "error data queue: dataxfer does not start",
                    "warning data queue: a job on dataxfer may run for ever",
                ],
            );
        }
        cluster.configure("data_jobs: {queue: nosuch}");
        finds(&cluster, 1, &["error data queue: there is no queue nosuch"]);
    }
}

#[test]
fn the_doctor_names_what_is_wrong_with_folders_and_configuration() {
    let mut sandbox = Sandbox::new();
    sandbox.write_program("bin/sinfo", "exec sleep infinity");
    let lustre = Lustre::stand_in(&mut sandbox, 4);
    lustre.lose(2);
    sandbox.sh("mkdir -m 777 spool state").succeeds();
    let top = sandbox.path("").display().to_string();
    sandbox.configure(&format!("{{spool: {top}spool, scheduler: {{path: {top}bin, timeout: 100ms}}, cache: {{group: users}}}}"));
    finds(
        &sandbox,
        1,
        &[
            "error spool: users can rename",
            "error state: others can write",
            "error scheduler",
            "has lost OST0002",
            "warning cache",
        ],
    );
    sandbox.configure("admission:\n  budgit: 1T");
    finds(&sandbox, 2, &["error configuration: ~/config.yaml", "line 2"]);
    sandbox.sh("restage doctor").exits(2).says("mend: did you mean `budget`?");
}

#[test]
fn the_report_adds_up_what_the_runs_did() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.write("in", noise(0, 1 << 20));
    let submit = |options, name| {
        cluster.submit(
            options,
            &format!("#STAGEIN in -> $SCRATCH/{name} cache=yes\n#STAGEOUT $SCRATCH/{name} -> out"),
        )
    };
    let done = cluster.wait_for(&submit("", "one"), "done");
    let waiting = cluster.wait_for(&submit("--hold", "two"), "waiting");
    cluster.sh("rm scratch/two; restage check").succeeds();

    let report = cluster.sh("restage report --json").succeeds().json();
    let figures = ["runs", "bytes_in", "bytes_out", "bytes_cached", "repairs"]
        .map(|name| report["total"][name].as_u64().unwrap());
    assert_eq!(
        (figures, &report["waiting"], &done["nodes"]),
        ([2, 2 << 20, 1 << 20, 1 << 20, 1], &1.into(), &1.into())
    );
    let jobs = [&done, &waiting].into_iter().flat_map(|status| status["jobs"].as_array().unwrap());
    let seconds: f64 = jobs.filter_map(|job| job["seconds"].as_f64()).sum();
    assert!((report["total"]["node_hours"].as_f64().unwrap() * 3600.0 - seconds).abs() < 1e-6);

    cluster.sh("restage report").succeeds();
    let page = cluster.text("restage-report.html");
    assert_eq!((page.matches("<svg").count(), page.contains("<b>50%</b>")), (6, true));
    assert!(!page.contains("src=") && !page.contains("href="));
}

#[test]
fn failed_runs_show_in_the_report_and_fit_a_narrow_terminal() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.write("in", "x");
    let long = "a-folder-with-a-long-name/".repeat(4);
    let failed = cluster.submit(
        "",
        &format!("#STAGEIN -size 1 MB\n#STAGEIN in -> copy\n#STAGEOUT {long}absent -> out"),
    );
    let watched = cluster
        .sh(&format!("COLUMNS=80 restage status --watch {failed}"))
        .exits(1)
        .says("): failed");
    let overview = cluster.sh("COLUMNS=80 restage status --watch").succeeds();
    for text in [watched.stdout, overview.stdout] {
        assert!(text.lines().all(|line| line.chars().count() <= 80), "{text}");
        assert_eq!(text.matches("a-folder-with-a-long-name/").count(), 4, "{text}");
    }
    cluster.wait_for(&cluster.submit("--begin now+1day", "#STAGEIN in -> later"), "waiting");
    let page = cluster.sh("restage report -").succeeds();
    page.says("Failed runs").says("absent").says("failed run<").says("run waiting now");
    restage_testkit::wait_until("its begin time shows", || {
        cluster.sh("restage report -").stdout.contains("BeginTime")
    });
}

#[test]
fn a_long_name_or_row_leaves_the_table_whole() {
    let sandbox = Sandbox::new();
    let name = "alignment-of-all-samples-to-the-reference-2";
    sandbox.write(name, "#!/bin/sh\n#STAGEOUT r/ -> o/\nmkdir -p r o/c; head -c 102400 /dev/zero | tee r/a r/b > r/c\n");
    sandbox.sh(&format!("restage run {name}")).exits(1);
    let list = sandbox.sh("COLUMNS=80 restage status").stdout;
    let row = list.lines().nth(1).unwrap();
    assert!(row.contains(" align") && row.contains('…') && row.ends_with("of 300.0 KiB"), "{list}");
    sandbox.sh("restage status").says(name);
    // Each of these letters takes two columns.
    let wide = "気候".repeat(20);
    sandbox.sh(&format!("cp {name} {wide}; restage run {wide}")).exits(1);
    let list = sandbox.sh("COLUMNS=80 restage status").stdout;
    let row = list.lines().find(|line| line.contains('気')).unwrap();
    assert!(row.chars().count() + row.matches(['気', '候']).count() <= 80, "{list}");
    let details = sandbox.sh("COLUMNS=60 restage status 1").stdout;
    let mut rows = details.lines().skip_while(|line| !line.starts_with("  stage-out"));
    assert!(rows.next().unwrap().ends_with("2 of 3 files"), "{details}");
    assert!(rows.next().unwrap().starts_with("    200.0 KiB of 300.0 KiB, "), "{details}");
}

#[test]
fn the_list_of_runs_names_a_hold() {
    for kind in [Kind::Slurm, Kind::Pbs] {
        let cluster = Cluster::start(kind);
        let job = cluster.submit(cluster.hold_option(), "#STAGEIN job.sh -> copy");
        cluster.wait_for(&job, "waiting");
        let reason = cluster.either("JobHeldUser", "held by its owner");
        cluster.sh("restage status").says(&format!("compute {job} is on hold: {reason}"));
        cluster
            .sh("rm copy; restage check && restage status")
            .says(&format!("is on hold: {reason}"));
    }
}

#[test]
fn a_schedulers_complaint_keeps_its_lines() {
    let cluster = Cluster::start(Kind::Slurm);
    let job = cluster.submit("--hold", "#STAGEIN job.sh -> copy");
    cluster.wait_for(&job, "waiting");
    cluster.write_program("broken/squeue", "printf 'first\\nsecond\\n' >&2; exit 1");
    cluster.sh("PATH=$PWD/broken:$PATH restage check").exits(1).says("first\n  second");
}

#[test]
fn a_submission_says_when_nothing_watches_its_input() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.write("job.sh", "#!/bin/sh\n#STAGEIN job.sh -> copy\n");
    let is_warned =
        || cluster.wrapper("job.sh").succeeds().stderr.contains("no daemon or cron line");
    assert!(is_warned());
    let _daemon = cluster.spawn("restage daemon", "log");
    restage_testkit::wait_until("the daemon has made a pass", || cluster.has("state/keeper.json"));
    assert!(!is_warned());
}

#[test]
fn a_report_on_no_runs_is_still_a_page() {
    Sandbox::new().sh("restage report -").succeeds().says("0 runs of 0 users");
}

#[test]
fn a_site_can_switch_commands_off() {
    let cluster = Cluster::start(Kind::Slurm);
    let queued = cluster.submit("", "#STAGEIN -begin now+1day\n#STAGEIN touch computed");
    cluster.write(".config/restage/config.yaml", "data_jobs: {commands: false}");
    for program in ["sbatch-staged", "restage plan", "restage run"] {
        cluster
            .sh(&format!("{program} job.sh"))
            .exits(2)
            .says("allows no commands")
            .says("job.sh:5");
    }
    cluster.sh("scontrol update job=1 starttime=now").succeeds();
    assert!(
        cluster.wait_for(&queued, "failed")["reason"].to_string().contains("allows no commands")
            && !cluster.has("computed")
    );
    cluster.wait_for(&cluster.submit("", "#STAGEIN job.sh -> copy"), "done");
}

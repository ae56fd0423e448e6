//! The log says why things happen, and holds no secret.

use restage_testkit::{Cluster, Kind, Protocol, Reply, Sandbox, Scripted, Server, wait_until};

#[test]
fn each_level_adds_its_own_events_and_none_is_the_default() {
    let sandbox = Sandbox::new();
    let log = |line: &str| {
        let server = Scripted::start(|request| match (&*request.method, request.earlier) {
            ("GET", 0) => Reply::new(502, ""),
            _ => Reply::file(b"data", request.range()),
        });
        let said =
            sandbox.sh(&format!("rm -f f; {line} -q {}/f f", server.url())).succeeds().stderr;
        ["trying again", "GET http://127.0.0.1"].map(|words| said.contains(words))
    };
    assert_eq!(log("restage cp"), [false, false]);
    for line in ["restage -v cp", "restage cp -v", "RESTAGE_LOG=info restage cp"] {
        assert_eq!(log(line), [true, false], "{line}");
    }
    for line in ["restage -vv cp", "RESTAGE_LOG=restage_transfer=debug restage cp"] {
        assert_eq!(log(line), [true, true], "{line}");
    }
    sandbox.sh("RESTAGE_LOG=loud restage status").succeeds().says("takes a level");
}

#[test]
fn a_flag_after_a_scripts_name_is_the_scripts() {
    let sandbox = Sandbox::new();
    sandbox.write("job", "#STAGEIN true\necho \"$1\"");
    assert_eq!(sandbox.sh("restage run job -v").succeeds().stdout, "-v\n");
    sandbox.sh("restage -vv run job").succeeds().says("ignored at planner/src/");
}

#[test]
fn no_level_shows_a_secret_in_any_program_or_data_job() {
    let mut cluster = Cluster::start(Kind::Slurm);
    let ftp = Server::start(&mut cluster, Protocol::Ftp);
    let web = Scripted::start(|request| match request.path.starts_with("/f") {
        true => Reply::new(302, "").header("Location", "/signed?x=hush1"),
        false => Reply::file(b"data", request.range()),
    });
    let host = ftp.address.split(':').next().unwrap();
    cluster.write("www/g", "data");
    cluster.write(".netrc", format!("machine {host} login anonymous password hush2\nmachine 127.0.0.1 login u password hush3"));
    cluster.set("RESTAGE_LOG", "trace");
    cluster.script(&format!(
        "#STAGEIN {}/f?token=hush4 -> f\n#STAGEIN {}/g -> g",
        web.url(),
        ftp.url
    ));
    let submitted =
        cluster.wrapper("--export=ALL,X=hush5 job.sh hush6").succeeds().says("running sbatch");
    let job = submitted.word();
    cluster.wait_for(&job, "done");
    let logs = cluster.sh(&format!("restage logs {job}")).says("GET http://").says("sending PASS");
    let all = [submitted.stderr, logs.stdout, logs.stderr].concat();
    // The second is `u:hush3` as a header has it.
    assert!(!all.contains("hush") && !all.contains("dTpodXNoMw"), "{all}");
}

#[test]
fn a_flag_reaches_the_data_jobs_and_no_query_reaches_the_log() {
    let cluster = Cluster::start(Kind::Slurm);
    let web = Scripted::start(|request| Reply::file(b"data", request.range()));
    let job = cluster.submit(
        "--no-check",
        &format!("#STAGEIN test -e go\n#STAGEIN {}/f?x=hush -> f", web.url()),
    );
    cluster.wait_for(&job, "failed");
    cluster.sh(&format!("touch go; restage -vv retry {job}")).succeeds();
    cluster.wait_for(&job, "done");
    let log = cluster.sh("cat state/runs/*/stage-in.out").says("/f?...").stdout;
    assert!(!log.contains("hush"), "{log}");
}

#[test]
fn the_daemon_logs_its_decisions_and_what_its_workers_say() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.write("in", "x");
    let job = cluster.submit("--hold", "#STAGEIN in -> $SCRATCH/");
    cluster.wait_for(&job, "waiting");
    cluster.sh("rm scratch/in").succeeds();
    let _daemon = cluster.spawn("restage -vv daemon", "log");
    wait_until("both are in the log", || {
        let log = cluster.text("log");
        log.contains(&format!("job {job}: repairing its input, which is damaged"))
            && log.lines().any(|line| line.starts_with("worker: ") && line.contains("read /"))
    });
}

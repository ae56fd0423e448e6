//! Data jobs that have several nodes of a real Slurm.

use restage_testkit::{
    Cluster, Kind, Link, Lustre, Nginx, Protocol, Sandbox, Server, age, noise, tree, wait_until,
};
use rustix::process::Signal;

use crate::lustre::osts;

const LARGE: u64 = 48 << 20;

/// Four nodes, whose workers each note in `work` how many bytes they have read and written.
fn cluster() -> Cluster {
    cluster_with("", "")
}

/// Has further keys for `data_jobs`, and further sections.
fn cluster_with(keys: &str, sections: &str) -> Cluster {
    let mut cluster = Cluster::of_nodes(4);
    let program = cluster.write_program(
        "counted",
        &format!(
            r#"[ "$3" = worker ] || exec {0} "$@"
            {0} "$@"
            awk '/char/ {{ sum += $2 }} END {{ print sum }}' /proc/$$/io >> {1}"#,
            Sandbox::programs().join("restage").display(),
            cluster.path("work").display()
        ),
    );
    cluster
        .configure(&format!("data_jobs: {{program: {}, {keys}}}\n{sections}", program.display()));
    cluster
}

/// Checks that each of the four workers has moved a fair part of `bytes`.
#[track_caller]
fn all_have_worked(cluster: &Cluster, bytes: u64) {
    wait_until("they have left", || {
        cluster.has("work") && cluster.text("work").lines().count() == 4
    });
    let work = cluster.text("work");
    assert!(work.lines().all(|moved| moved.parse::<u64>().unwrap() > bytes / 32), "{work}");
}

/// Fills `folder` with small and larger files, and gives their size.
fn fill(sandbox: &Sandbox, folder: &str) -> u64 {
    let write = |at: u64| {
        let size = if at.is_multiple_of(100) { 3 << 20 } else { 20_000 + at };
        age(&sandbox.write(format!("{folder}/{}/f {at}", at % 7), noise(at, size as usize)), 1);
        size
    };
    (0..1200).map(write).sum()
}

fn large(sandbox: &Sandbox, path: &str) {
    age(&sandbox.write(path, noise(1, LARGE as usize)), 1);
}

fn log(cluster: &Cluster, job: &str) -> String {
    cluster.sh(&format!("restage logs {job}")).succeeds().stdout
}

#[test]
fn a_large_file_is_read_once_and_has_the_hint_that_one_node_gives() {
    let cluster = cluster();
    let nginx = Nginx::with(&cluster, "", "limit_rate 20m;");
    large(&cluster, "www/f");
    let job = cluster.submit("", &format!("#STAGEIN -N 4\n#STAGEIN {}/f -> f", nginx.url()));
    let status = cluster.wait_for(&job, "done");
    assert!(log(&cluster, &job).contains("with workers on 4 nodes"), "{status}");
    all_have_worked(&cluster, LARGE);
    let sent = nginx.take_bytes_sent();
    assert!((LARGE..LARGE * 21 / 20).contains(&sent), "{sent}");

    cluster.sh(&format!("cmp www/f f && restage cp {}/f alone", nginx.url())).succeeds();
    let hint = |file| cluster.sh(&format!("lfs-getrecov --json {file}")).succeeds().json();
    let digest = |file| hint(file).to_string().split("digest").nth(1).unwrap()[..60].to_owned();
    assert_eq!(digest("f"), digest("alone"));
    restage_testkit::corrupt(&cluster.path("f"), 30 << 20, 1);
    let report = cluster.sh("restage check --verify --json f && cmp www/f f").succeeds().json();
    assert_eq!(report["findings"][0]["bytes_fetched"], 64 << 10);
}

#[test]
fn a_tree_is_shared_out_protected_and_cleaned_up() {
    let cluster = cluster();
    let bytes = fill(&cluster, "project");
    let script =
        "#STAGEIN -N 4\n#STAGEIN project/ -> in/\n#STAGEOUT -cleanup\n#STAGEOUT job.sh -> x";
    let job = cluster.submit("--hold", script);
    cluster.wait_for(&job, "waiting");
    all_have_worked(&cluster, bytes);
    assert_eq!(tree(&cluster.path("in")), tree(&cluster.path("project")));
    cluster.sh("rm 'in/3/f 3' 'in/2/f 100'; restage check && diff -r project in").succeeds();
    cluster.release(&job);
    cluster.wait_for(&job, "done");
    assert_eq!(cluster.sh("find in -type f").stdout, "");
}

#[test]
fn a_stage_out_shares_out_files_and_parts() {
    for protocol in [Protocol::Ssh, Protocol::S3] {
        let mut cluster = cluster();
        let server = Server::start(&mut cluster, protocol);
        let bytes = match protocol {
            Protocol::S3 => {
                cluster.write("out/f", noise(1, 2 * LARGE as usize)).metadata().unwrap().len()
            }
            _ => fill(&cluster, "out"),
        };
        let job =
            cluster.submit("", &format!("#STAGEOUT -N 4\n#STAGEOUT out/ -> {}/d/", server.url));
        cluster.wait_for(&job, "done");
        all_have_worked(&cluster, bytes);
        assert!(server.relay.take_bytes() < bytes * 21 / 20, "{protocol:?}");
        cluster.sh(&format!("restage cp {}/d/ back", server.url)).succeeds();
        assert_eq!(tree(&cluster.path("back")), tree(&cluster.path("out")));
    }
}

#[test]
fn a_lost_workers_share_goes_to_the_others() {
    for (source, lost) in [("f", &["node3"][..]), ("tree/", &["node2", "node4"]), ("f", &["node"])]
    {
        let mut cluster = cluster();
        let link = Link { total_rate: 20e6, ..Link::NEAR };
        let server = Server::behind(&mut cluster, Protocol::Http, link, "");
        large(&cluster, "www/f");
        fill(&cluster, "www/tree");
        let script =
            format!("#STAGEIN -N 4 -retry 0\n#STAGEIN {}/{source} -> in/{source}", server.url);
        let (job, mut sent) = (cluster.submit("", &script), 0);
        wait_until("it is under way", || {
            sent += server.relay.take_bytes();
            sent > 10 << 20
        });
        for node in lost {
            cluster.signal(
                &[" worker ", "--loaded", &format!("SLURMD_NODENAME={node}")],
                Signal::KILL,
            );
        }
        cluster.wait_for(&job, "done");
        assert!(log(&cluster, &job).contains("the others do its share"));
        cluster.sh(&format!("diff -r www/{source} in/{source}")).succeeds();
        assert_eq!(cluster.sh("find in -name '.*'").stdout, "");
        cluster.sh("restage check --verify in").succeeds();
    }
}

#[test]
fn a_cancelled_job_stops_its_workers_and_the_retry_goes_on() {
    let mut cluster = cluster();
    let link = Link { total_rate: 15e6, ..Link::NEAR };
    let server = Server::behind(&mut cluster, Protocol::Http, link, "");
    large(&cluster, "www/f");
    let job = cluster.submit("", &format!("#STAGEIN -N 4\n#STAGEIN {}/f -> in/f", server.url));
    let mut sent = 0;
    wait_until("most of it has come", || {
        sent += server.relay.take_bytes();
        sent > 36 << 20
    });
    cluster.sh(&format!("restage cancel {job}")).succeeds();
    wait_until("the workers are gone", || cluster.processes(&[" worker "]).is_empty());
    cluster.wait_for_empty_queue();
    assert!(!cluster.has("in/f"));
    server.relay.take_bytes();
    let job = cluster.sh(&format!("restage retry {job}")).succeeds().word();
    cluster.wait_for(&job, "done");
    assert!(server.relay.take_bytes() < LARGE * 3 / 4);
    cluster.sh("cmp www/f in/f && restage check --verify in/f").succeeds();
    assert_eq!(cluster.names("in"), ["f"]);
}

#[test]
fn the_bandwidth_limit_is_the_whole_jobs() {
    let mut cluster = cluster_with("", "transfer: {bandwidth: 1M}");
    let server = Server::start(&mut cluster, Protocol::Http);
    large(&cluster, "www/f");
    let started = std::time::Instant::now();
    let (_job, mut sent) =
        (cluster.submit("", &format!("#STAGEIN -N 4\n#STAGEIN {}/f -> f", server.url)), 0);
    wait_until("some is written", || {
        sent = cluster.sh("du -sB1 .*.part | cut -f1").stdout.trim().parse().unwrap_or(0);
        sent >= 8 << 20
    });
    // This bound holds however slow the machine is.
    assert!(sent <= (started.elapsed().as_secs() + 2) << 20, "{sent}");
}

#[test]
fn a_checksum_and_a_server_without_ranges_work_as_on_one_node() {
    let cluster = cluster();
    let nginx = Nginx::with(&cluster, "", "location /whole { max_ranges 0; }");
    large(&cluster, "www/f");
    let sum = cluster.sh("ln www/f www/whole; sha256sum www/f | cut -c-64").word();
    let script = |sum: &str, to: &str| {
        format!(
            "#STAGEIN -N 4 -retry 0\n#STAGEIN {0}/f -> {to} sha256={sum}\n#STAGEIN {0}/whole -> whole",
            nginx.url()
        )
    };
    cluster.wait_for(&cluster.submit("", &script(&sum, "f")), "done");
    cluster.sh("cmp www/f f && cmp www/f whole").succeeds();
    let job = cluster.submit("", &script(&"0".repeat(64), "wrong"));
    cluster.wait_for(&job, "failed");
    assert!(log(&cluster, &job).contains("checksum mismatch") && !cluster.has("wrong"));
}

#[test]
fn the_size_decides_up_to_the_sites_limit_and_the_script_has_the_last_word() {
    let cluster = cluster_with("bytes_per_node: 1G, max_nodes: 3", "");
    cluster.write("in", "x");
    for (options, nodes) in
        [("-size 1G", 1), ("-size 1.5G", 2), ("-size 9G", 3), ("-size 9G -N 1", 1)]
    {
        let job = cluster.submit("", &format!("#STAGEIN {options}\n#STAGEIN in -> out"));
        cluster.wait_for(&job, "done");
        let described = cluster.describe(&cluster.job_of(&job, "stage-in"));
        assert!(described.contains(&format!("NumNodes={nodes} ")), "{options}: {described}");
    }
}

#[test]
fn a_large_repair_gets_several_nodes() {
    let mut cluster =
        cluster_with("bytes_per_node: 4M, max_nodes: 4", "recovery: {grace: 0s, repair_in: job}");
    let (lustre, nginx) = (Lustre::stand_in(&mut cluster, 8), Nginx::start(&cluster));
    large(&cluster, "www/f");
    let script =
        format!("#STAGEIN -N 1\n#STAGEIN {}/f -> $SCRATCH/f stripes=3 stripe-size=1M", nginx.url());
    let job = cluster.submit("--begin=2099-01-01", &script);
    cluster.wait_for(&job, "waiting");
    nginx.take_requests();
    lustre.lose(osts(&cluster, "scratch/f")[0]);
    cluster.sh("restage check").says("its repair is job 3");
    assert!(cluster.describe("3").contains("NumNodes=4"));
    all_have_worked(&cluster, LARGE / 3);
    cluster.sh("restage check && cmp www/f scratch/f").succeeds();
    assert_eq!(nginx.take_bytes_sent(), LARGE / 3);
}

#[test]
fn on_pbs_the_chunks_are_scattered() {
    let mut cluster = Cluster::start(Kind::Pbs);
    cluster.configure("data_jobs: {bytes_per_node: 1G, max_nodes: 2}");
    for (options, chunks) in [("-l select=3", "3"), ("-size 5G", "2:ncpus=1")] {
        let job =
            cluster.submit("", &format!("#STAGEOUT {options}\n#STAGEOUT job.sh -> out\nsleep 60"));
        let described = cluster.describe(&cluster.job_of(&job, "stage-out"));
        assert!(described.contains(&format!("select = {chunks}")), "{described}");
        assert!(described.contains("place = scatter"), "{described}");
    }
}

#[test]
fn the_doctor_compares_the_sites_limit_with_the_queues() {
    let cluster = cluster_with("max_nodes: 3", "");
    cluster.sh("restage doctor").says("may take many nodes").says("MaxNodes=3");
    let limited = |nodes| {
        cluster.sh(&format!("scontrol update partition=dataxfer maxnodes={nodes}; restage doctor"))
    };
    limited(2).exits(1).says("a job on dataxfer can have only 2");
    assert!(!limited(4).stdout.contains("MaxNodes"));
}

#[test]
fn a_worker_that_was_given_up_writes_nothing_to_the_published_file() {
    let mut cluster = cluster_with("", "nodes: {stall_timeout: 4s}");
    let server =
        Server::behind(&mut cluster, Protocol::Http, Link { total_rate: 20e6, ..Link::NEAR }, "");
    large(&cluster, "www/f");
    let overwrite = "dd if=/dev/zero of=f bs=1M count=48 conv=notrunc; touch zeroed; until [ -e go ]; do sleep 0.1; done";
    let job = cluster.submit(
        "",
        &format!("#STAGEIN -N 4\n#STAGEIN {}/f -> f\n#STAGEIN {overwrite}", server.url),
    );
    let mut sent = 0;
    wait_until("it is under way", || {
        sent += server.relay.take_bytes();
        sent > 10 << 20
    });
    let workers = [" worker ", "--loaded"];
    cluster.signal(&workers, Signal::STOP);
    wait_until("the job has written over it", || cluster.has("zeroed"));
    cluster.signal(&workers, Signal::CONT);
    wait_until("they have left", || cluster.processes(&workers).is_empty());
    cluster.write("go", "");
    cluster.wait_for(&job, "done");
    assert!(cluster.read("f").iter().all(|byte| *byte == 0));
}

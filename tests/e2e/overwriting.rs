//! Nothing is replaced that the user has not asked to replace.

use restage_testkit::{Cluster, Kind, Protocol, Sandbox, Server};

on_each_scheduler! {
    a_later_run_may_share_a_path_but_not_bring_other_content_to_it
    input_that_another_copy_has_replaced_is_found
}

fn a_later_run_may_share_a_path_but_not_bring_other_content_to_it(cluster: Cluster) {
    cluster
        .sh("echo one > one; echo two > two; cp one twin; mkdir scratch; ln -s scratch alias")
        .succeeds();
    let submit = |options, source: &str, place| {
        cluster.submit(
            options,
            &format!("#STAGEIN {source} -> {place}/in\ncp scratch/in {source}.seen"),
        )
    };
    let first = submit(cluster.hold_option(), "one", "scratch");
    cluster.wait_for(&first, "waiting");
    let refused = cluster.wait_for(&submit("", "two", "alias"), "failed");
    assert!(refused["reason"].as_str().unwrap().contains(&format!("job {first} needs this path")));
    cluster.wait_for(&submit("", "twin", "scratch"), "done");
    cluster.wait_for(&cluster.submit("", "#STAGEOUT two -> alias/in"), "failed");
    cluster.release(&first);
    cluster.wait_for(&first, "done");
    assert_eq!(cluster.text("one.seen"), "one\n");
    cluster.wait_for(&submit("", "two", "alias"), "done");
    assert_eq!(cluster.text("two.seen"), "two\n");
}

fn input_that_another_copy_has_replaced_is_found(cluster: Cluster) {
    cluster.sh("echo one > one; echo two > two").succeeds();
    let job = cluster.submit(cluster.hold_option(), "#STAGEIN one -> $SCRATCH/in");
    cluster.wait_for(&job, "waiting");
    let found = cluster.sh("restage cp two scratch/in && restage check --json").exits(1).json();
    assert_eq!(found["findings"][0]["problem"], "replaced");
    cluster.sh(&format!("restage gate {job}")).exits(1);
    cluster.sh(&format!("restage check --force && restage gate {job}")).succeeds();
    assert_eq!(cluster.text("scratch/in"), "one\n");
}

#[test]
fn a_retry_keeps_a_checkpoint_unless_it_is_forced() {
    for staging in ["in/ -> $SCRATCH/", "cp in/state in/mesh $SCRATCH/"] {
        let sandbox = Sandbox::new();
        sandbox.sh("mkdir in scratch; echo 0 > in/state; echo mesh > in/mesh").succeeds();
        sandbox.write(
            "job",
            format!("#STAGEIN {staging}\ncd scratch; cat state mesh; echo $(($(<state) + 1)) > state; rm mesh; false"),
        );
        assert_eq!(sandbox.sh("restage run job").exits(1).stdout, "0\nmesh\n");
        for step in ["1\nmesh\n", "2\nmesh\n"] {
            assert_eq!(sandbox.sh("restage retry 2").says("state: kept").stdout, step, "{staging}");
        }
        assert_eq!(sandbox.sh("restage retry --force 2").stdout, "0\nmesh\n");
    }
}

#[test]
fn a_round_trip_undoes_no_edit() {
    for (there, back) in [("", ""), ("direct:", "direct:"), ("", "direct:")] {
        let mut sandbox = Sandbox::new();
        let _server = Server::start(&mut sandbox, Protocol::Ssh);
        sandbox
            .sh("mkdir project; for f in edited computed both linked; do echo old > project/$f; done")
            .succeeds();
        sandbox.write(
            "job",
            format!(
                "#STAGEIN {there}$HOME/project/ -> work/\n#STAGEOUT work/ -> {back}$HOME/project/
                echo usr | tee project/edited project/both project/linked project/new
                echo job | tee work/computed work/both work/new; ln -sf new work/linked"
            ),
        );
        sandbox.sh("restage run job").succeeds().says("edited: kept").says("both.conflict-");
        let held = sandbox
            .sh("cd project; cat edited computed both linked new *.conflict-* | xargs")
            .stdout;
        assert_eq!(held, "usr job job job job usr usr usr\n");
    }
}

#[test]
fn a_link_does_not_replace_the_file_that_it_leads_to() {
    let mut sandbox = Sandbox::new();
    let _server = Server::start(&mut sandbox, Protocol::Ssh);
    sandbox.sh("mkdir project work; echo data > project/f; ln -s project alias").succeeds();
    for target in ["$HOME/project/f", "../project/f", "$HOME/alias/f"] {
        for host in ["", "direct:"] {
            let copy = format!(
                "ln -sf {target} work/f; restage cp --keep-times work/ {host}$HOME/project/"
            );
            sandbox.sh(&copy).succeeds().says("only leads to it");
            assert!(
                !sandbox.path("project/f").is_symlink() && sandbox.text("project/f") == "data\n"
            );
        }
    }
}

#[test]
fn a_stage_out_of_links_alone_says_that_the_data_stays_behind() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "job",
        "mkdir out; echo r > real; ln -s ../real out/r\n#STAGEOUT out/ -> far/results/",
    );
    sandbox.sh("restage run job").succeeds().says("1 link sent without the data");
    sandbox.sh("restage status 1").says("stays behind");
}

#[test]
fn a_copy_never_lands_on_what_it_has_yet_to_read() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p run/out/out; echo outer > run/out/f; echo inner > run/out/out/f; ln -s run alias").succeeds();
    for operands in ["run/out/ run/", "run/out/ alias/", "'run/out/*' run/"] {
        sandbox.sh(&format!("restage cp {operands}")).exits(1).says("has yet to be read");
        assert_eq!(sandbox.text("run/out/f"), "outer\n");
    }
    sandbox.sh("rm -r run/out/out; restage cp run/out/ run/ && cmp run/f run/out/f").succeeds();
}

#[test]
fn no_upload_to_webdav_removes_a_folder_or_an_older_file() {
    for protocol in [Protocol::Rclone, Protocol::WebDav] {
        let mut sandbox = Sandbox::new();
        let server = Server::start(&mut sandbox, protocol);
        sandbox.sh("mkdir -p src www/d/taken; echo new > src/taken; echo precious | tee www/d/taken/f www/old").succeeds();
        sandbox
            .sh(&format!("restage cp src/ {}/d/", server.url))
            .exits(1)
            .says("a folder has this name");
        sandbox
            .sh(&format!("restage cp src/taken {}/old md5={}", server.url, "0".repeat(32)))
            .exits(1);
        assert_eq!([sandbox.text("www/d/taken/f"), sandbox.text("www/old")], ["precious\n"; 2]);
    }
}

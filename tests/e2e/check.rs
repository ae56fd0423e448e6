//! `restage check` on named paths.

use std::os::unix::fs::MetadataExt;

use restage_testkit::{Nginx, Sandbox, age, corrupt, noise};

const SIZE: usize = 8 << 20;
const BLOCK: u64 = 64 << 10;

/// `scratch/f`, from `www/f` with the mirror `www/mirror`.
fn staged() -> (Sandbox, Nginx) {
    let sandbox = Sandbox::new();
    let nginx = Nginx::start(&sandbox);
    for name in ["www/f", "www/mirror"] {
        age(&sandbox.write(name, noise(1, SIZE)), 1);
    }
    sandbox.sh(&format!("restage cp {0}/f scratch/f mirror={0}/mirror", nginx.url())).succeeds();
    nginx.take_requests();
    (sandbox, nginx)
}

fn is_whole(sandbox: &Sandbox) -> bool {
    sandbox.read("scratch/f") == noise(1, SIZE) && sandbox.names("scratch") == ["f"]
}

#[test]
fn only_the_damaged_blocks_are_fetched() {
    let (sandbox, nginx) = staged();
    let file = sandbox.path("scratch/f");
    corrupt(&file, 0, 1);
    corrupt(&file, 10 * BLOCK - 1, 2);
    corrupt(&file, SIZE as u64 - 1, 1);
    sandbox.sh("chmod 440 scratch/f; restage check scratch").succeeds().is_silent();
    let before = file.metadata().unwrap();
    sandbox
        .sh("chmod u+w scratch/f; setfattr -n user.mine -v kept scratch/f; chmod u-w scratch/f")
        .succeeds();

    let forecast = sandbox.sh("restage check --verify --dry-run --json scratch").exits(1).json();
    assert_eq!(
        forecast["findings"][0]["ranges"][1],
        serde_json::json!({"offset": 9 * BLOCK, "length": 2 * BLOCK})
    );
    assert!(nginx.take_requests().is_empty() && !is_whole(&sandbox));

    let finding =
        &sandbox.sh("restage check --verify --json scratch").succeeds().json()["findings"][0];
    assert_eq!(
        (nginx.take_bytes_sent(), finding["bytes_fetched"].as_u64()),
        (4 * BLOCK, Some(4 * BLOCK))
    );
    let after = file.metadata().unwrap();
    assert_eq!(
        (after.mode(), after.modified().unwrap()),
        (before.mode(), before.modified().unwrap())
    );
    assert_eq!(xattr::get(&file, "user.mine").unwrap().unwrap(), b"kept");
    assert!(is_whole(&sandbox));
    sandbox.sh("restage check --verify scratch").succeeds().is_silent();
}

#[test]
fn a_file_of_the_wrong_size_is_mended_without_verify() {
    for (size, fetched) in [("-100000", 2 * BLOCK), ("+5", 0)] {
        let (sandbox, nginx) = staged();
        sandbox.sh(&format!("touch -r scratch/f t; truncate -s {size} scratch/f; touch -r t scratch/f; restage check scratch/f")).succeeds();
        assert_eq!((is_whole(&sandbox), nginx.take_bytes_sent()), (true, fetched));
    }
}

#[test]
fn a_changed_source_gives_way_to_the_mirror() {
    let (sandbox, nginx) = staged();
    corrupt(&sandbox.path("scratch/f"), BLOCK, 10);
    sandbox.write("www/f", noise(2, SIZE));
    sandbox.sh("restage check --verify scratch/f").succeeds().says("/mirror");
    assert_eq!((is_whole(&sandbox), nginx.take_bytes_sent()), (true, BLOCK));
}

#[test]
fn with_no_good_source_left_the_file_stays_as_it_was() {
    let (sandbox, _nginx) = staged();
    corrupt(&sandbox.path("scratch/f"), BLOCK, 10);
    let damaged = sandbox.read("scratch/f");
    // Its size and time, and so its entity tag, stay the same.
    corrupt(&sandbox.path("www/f"), BLOCK + 100, 10);
    sandbox
        .sh("rm www/mirror; restage check --verify scratch/f")
        .exits(1)
        .says("the source has changed")
        .says("404");
    assert!(sandbox.read("scratch/f") == damaged && sandbox.names("scratch") == ["f"]);
}

#[test]
fn an_edited_file_is_reported_and_never_overwritten() {
    for edit in ["echo mine >> scratch/f", "echo mine | dd of=scratch/f conv=notrunc"] {
        let (sandbox, nginx) = staged();
        sandbox.sh(edit).succeeds();
        let edited = sandbox.read("scratch/f");
        sandbox.sh("restage check --verify scratch").exits(1).says("changed since it was staged");
        assert!(sandbox.read("scratch/f") == edited && nginx.take_requests().is_empty());
    }
}

#[test]
fn a_touched_file_stays_protected() {
    let (sandbox, _nginx) = staged();
    sandbox.sh("touch -d tomorrow scratch/f; restage check scratch").succeeds().is_silent();
    corrupt(&sandbox.path("scratch/f"), 0, 10);
    sandbox.sh("restage check --verify scratch").succeeds();
    assert!(is_whole(&sandbox));
}

#[test]
fn without_its_block_table_a_file_is_fetched_whole() {
    let (sandbox, nginx) = staged();
    corrupt(&sandbox.path("scratch/f"), 0, 10);
    sandbox.sh("rm -r state; restage check --verify scratch").succeeds();
    assert_eq!((is_whole(&sandbox), nginx.take_bytes_sent()), (true, SIZE as u64));
}

#[test]
fn a_purged_folder_comes_back_from_its_runs_record() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p src/void; echo x > src/run; chmod 750 src/run; ln -s run src/link; touch src/empty").succeeds();
    sandbox.write("job", "#STAGEIN src -> $SCRATCH/in");
    sandbox.sh("restage run job && rm -r scratch && restage check scratch/in").succeeds();
    assert_eq!(
        restage_testkit::tree(&sandbox.path("scratch/in")),
        restage_testkit::tree(&sandbox.path("src"))
    );
}

#[test]
fn a_path_that_cannot_be_checked_is_named() {
    let sandbox = Sandbox::new();
    sandbox.write("d/plain", "x");
    sandbox.sh("restage check d").succeeds().is_silent();
    sandbox.sh("restage check d/plain").succeeds().says("it has no hints");
    sandbox.sh("restage check nosuch").exits(1).says("nosuch: no such file");
}

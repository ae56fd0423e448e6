//! `restage cp`: where things land, and what is kept.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use restage_testkit::{Nginx, Sandbox, age, noise, tree, wait_until};
use sha2::Digest;

const ODD_NAMES: [&[u8]; 9] =
    [b"a b", b"'q\"", b"$HOME", b"100%41", b"#x?y", b"-rf", b"new\nline", b"caf\xe9", b".hidden"];

fn odd_tree(sandbox: &Sandbox, top: &str) {
    for (seed, name) in (0..).zip(ODD_NAMES) {
        sandbox.write(
            sandbox.path(top).join("sub dir").join(OsStr::from_bytes(name)),
            noise(seed, 100),
        );
    }
    sandbox.write(format!("{top}/empty"), "");
    sandbox.write(format!("{top}/large"), noise(0, 3_000_000));
    std::fs::create_dir(sandbox.path(top).join("void")).unwrap();
}

#[test]
fn a_folder_arrives_with_its_odd_names_links_and_modes() {
    let sandbox = Sandbox::new();
    odd_tree(&sandbox, "src");
    sandbox
        .sh("cd src; chmod 555 large; ln -s . loop; ln -s nowhere dangling; mkfifo pipe")
        .succeeds();
    sandbox.sh("restage cp src deep/er/copy").succeeds().says("pipe: left out");
    sandbox.sh("rm src/pipe").succeeds();
    assert_eq!(tree(&sandbox.path("deep/er/copy")), tree(&sandbox.path("src")));
    assert_eq!(sandbox.sh("stat -c %a deep/er/copy/large").word(), "555");
}

#[test]
fn a_folder_goes_up_to_nginx_and_comes_back() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::start(&sandbox);
    odd_tree(&sandbox, "src");
    sandbox.sh(&format!("restage cp src {}/a/b/", nginx.url())).succeeds();
    assert_eq!(tree(&sandbox.path("www/a/b")), tree(&sandbox.path("src")));
    // An index page leaves dot files out.
    sandbox.sh(&format!("rm src/*/.hidden; restage cp {}/a/b back", nginx.url())).succeeds();
    assert_eq!(tree(&sandbox.path("back")), tree(&sandbox.path("src")));
}

#[test]
fn a_file_becomes_the_destination_or_goes_into_it() {
    let sandbox = Sandbox::new();
    sandbox.write("f", "x");
    sandbox
        .sh("mkdir there; restage cp f new/name && restage cp f made/ && restage cp f there")
        .succeeds();
    assert!(["new/name", "made/f", "there/f"].iter().all(|path| sandbox.text(path) == "x"));
}

#[test]
fn a_globs_matches_go_into_the_destination() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::start(&sandbox);
    for name in ["r1/a.fq", "r2/b.fq", "r2/.c.fq", "r2/d.txt", "r2/e.fq/inner", "x[1]"] {
        sandbox.write(format!("www/{name}"), name);
    }
    for (source, copy) in [("www".into(), "local"), (nginx.url(), "remote")] {
        sandbox.sh(&format!("restage cp '{source}/r*/*.fq' {copy}")).succeeds();
        assert_eq!(sandbox.names(copy), ["a.fq", "b.fq", "e.fq"]);
        assert!(sandbox.has(format!("{copy}/e.fq/inner")));
    }
    sandbox.sh("restage cp 'www/x[1]' literal && test -f literal").succeeds();
    sandbox
        .sh("touch www/r2/a.fq; restage cp 'www/*/a.fq' clash")
        .exits(1)
        .says("would get the same name");
}

#[test]
fn include_and_exclude_choose_among_a_folders_files() {
    let sandbox = Sandbox::new();
    for name in ["a.fa", "b.txt", "sub/c.fa", "tmp/d.fa", "docs/e.txt"] {
        sandbox.write(format!("src/{name}"), name);
    }
    sandbox.sh("restage cp src out 'include=*.fa' exclude=tmp/").succeeds();
    assert_eq!(
        (sandbox.names("out"), sandbox.names("out/sub")),
        (vec!["a.fa".into(), "sub".into()], vec!["c.fa".into()])
    );
}

#[test]
fn a_wrong_checksum_leaves_the_old_file_and_a_mirror_may_be_right() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::start(&sandbox);
    let content = noise(1, 2_500_000);
    sandbox.write("good", &content);
    sandbox.write("bad", noise(2, 2_500_000));
    let (sha256, md5) =
        (hex::encode(sha2::Sha256::digest(&content)), hex::encode(md5::Md5::digest(&content)));
    for key in [
        format!("sha256={sha256}"),
        format!("md5={}", md5.to_uppercase()),
        format!("blake3={}", blake3::hash(&content)),
    ] {
        for (destination, folder) in
            [("out/f".into(), "out"), (format!("{}/f", nginx.url()), "www")]
        {
            sandbox.write(format!("{folder}/f"), "old");
            sandbox
                .sh(&format!("restage cp bad {destination} {key}"))
                .exits(1)
                .says("checksum mismatch");
            assert_eq!(
                (sandbox.names(folder), sandbox.text(format!("{folder}/f"))),
                (vec!["f".into()], "old".into())
            );
            sandbox
                .sh(&format!("restage cp bad {destination} {key} mirror=missing mirror=good"))
                .succeeds();
            assert!(sandbox.read(format!("{folder}/f")) == content);
        }
    }
}

#[test]
fn input_gets_a_fresh_time_and_output_keeps_its_own() {
    let sandbox = Sandbox::new();
    age(&sandbox.write("old", "x"), 100);
    sandbox.write("job", "#STAGEIN old -> in\n#STAGEOUT old -> out\n");
    sandbox.sh("restage run job").succeeds();
    let time = |name| sandbox.path(name).metadata().unwrap().mtime();
    assert!(time("in") > time("old") + 99 * 86_400);
    assert_eq!(time("out"), time("old"));
    sandbox.sh("lfs-getrecov out").exits(1);
}

#[test]
fn a_second_copy_moves_only_what_changed() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::start(&sandbox);
    for (source, flags) in [("www".into(), ""), ("www".into(), "--keep-times"), (nginx.url(), "")] {
        for name in ["same", "newer", "edited"] {
            sandbox.write(format!("www/{name}"), name);
        }
        let copy = format!("restage cp {flags} --json {source}/ out");
        sandbox
            .sh(&format!("rm -rf out; {copy}; echo more >> www/newer; echo mine >> out/edited"))
            .succeeds();
        let summary = sandbox.sh(&copy).succeeds().json();
        assert_eq!([&summary["copied"], &summary["unchanged"]], [2, 1], "{copy}");
        assert_eq!(tree(&sandbox.path("out")), tree(&sandbox.path("www")));
    }
}

#[test]
fn one_failing_file_does_not_stop_the_others() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p src/sub out/b elsewhere; touch src/{a,b,c} src/sub/x; ln -s ../elsewhere out/sub").succeeds();
    sandbox
        .sh("restage cp src out")
        .exits(1)
        .says("out/b: is a directory")
        .says("a link is in the way");
    assert!(sandbox.has("out/a") && sandbox.has("out/c") && sandbox.names("elsewhere").is_empty());
}

#[test]
fn a_copy_onto_its_source_or_a_device_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir src; echo x > src/f; ln -s src link; mkfifo pipe").succeeds();
    for arguments in ["src src/inner", "src link", "src/f link/", "'src/*' link"] {
        sandbox
            .sh(&format!("restage cp {arguments}"))
            .exits(1)
            .says("is the source, or lies inside it");
    }
    sandbox.sh("restage cp src/f pipe").exits(1).says("a device, socket or pipe");
    sandbox.sh("restage cp src/f ./src/f").exits(2);
    assert_eq!(sandbox.names("src"), ["f"]);
}

#[test]
fn a_full_disk_is_named_and_leaves_the_old_file() {
    let sandbox = Sandbox::new();
    sandbox.write("large", noise(1, 3 << 20));
    let inside = "mount -t tmpfs -o size=1m none small; echo old > small/f; restage cp large small/f; echo $? $(ls -A small) $(cat small/f)";
    let ran = sandbox
        .sh(&format!("mkdir small; unshare -rm sh -c '{inside}'"))
        .says("No space left on device");
    assert_eq!(ran.stdout, "1 f old\n");
}

#[test]
fn two_copies_to_one_file_take_turns() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::with(&sandbox, "", "limit_rate 2m;");
    sandbox.write("www/f", noise(1, 3 << 20));
    let copy = format!("restage cp {}/f out/f", nginx.url());
    let mut first = sandbox.spawn(&copy, "log");
    wait_until("the first has begun", || !sandbox.names("out").is_empty());
    sandbox.sh(&copy).succeeds().says("1 unchanged");
    assert!(first.wait().success() && sandbox.read("out/f") == noise(1, 3 << 20));
    assert_eq!(sandbox.names("out"), ["f"]);
}

#[test]
fn a_terminal_gets_a_progress_bar_and_a_pipe_does_not() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::with(&sandbox, "", "limit_rate 1m;");
    sandbox.write("www/f", noise(1, 2 << 20));
    sandbox
        .sh(&format!("TERM=xterm script -qec 'restage cp {}/f a' /dev/null", nginx.url()))
        .succeeds()
        .says("0/1 files");
    assert_eq!(
        sandbox
            .sh(&format!("TERM=xterm restage cp {}/f b", nginx.url()))
            .succeeds()
            .stderr
            .lines()
            .count(),
        1
    );
}

#[test]
fn a_sparse_file_stays_sparse_through_a_copy_and_a_repair() {
    let sandbox = Sandbox::new();
    let make = "mkdir d; cd d; echo a > large; truncate -s 40M large; echo z >> large; truncate -s 900K small";
    sandbox.sh(&format!("{make}; truncate -s 80M large; head -c 2M /dev/zero > dense")).succeeds();
    sandbox.sh("restage cp d/ in && restage cp --keep-times d/ out").succeeds();
    sandbox.sh("rm in/large; restage cp d/ in && diff -r d in && diff -r d out").succeeds();
    restage_testkit::corrupt(&sandbox.path("in/large"), 40 << 20, 1);
    sandbox.sh("restage check --verify in && cmp d/large in/large").succeeds();
    let kibibytes = |files| {
        sandbox.sh(&format!("du -kc {files} | tail -1 | cut -f1")).word().parse::<u64>().unwrap()
    };
    assert!(kibibytes("{in,out}/{large,small}") < 300 && kibibytes("in/dense") >= 2048);
}

#[test]
fn a_share_that_refuses_times_and_modes_gets_its_files() {
    let mut sandbox = Sandbox::new();
    let share = restage_testkit::Lustre::stand_in(&mut sandbox, 1);
    share.refuse_times_and_modes();
    sandbox.sh("mkdir d; for n in $(seq 9); do seq $n > d/$n; done; seq 400000 > d/large; chmod 444 d/*").succeeds();
    for (command, to) in [("cp", "in"), ("cp --keep-times", "out"), ("bcast", "spread")] {
        sandbox
            .sh(&format!("restage {command} d/ scratch/{to} && diff -r d scratch/{to}"))
            .succeeds();
    }
    assert_eq!(sandbox.sh("restage cp --json d/ scratch/in").succeeds().json()["copied"], 0);
}

#[test]
fn an_edit_under_way_shows_though_its_time_is_put_back() {
    let sandbox = Sandbox::new();
    restage_testkit::age(&sandbox.write("f", restage_testkit::noise(1, 8 << 20)), 1);
    let mut copy = sandbox.spawn("restage cp --keep-times --bandwidth 4M f out/f", "log");
    restage_testkit::wait_until("it has begun", || {
        sandbox.sh("find out -name '*.part' -size +9k | grep -q .").code == Some(0)
    });
    let edit = |block| format!("printf edit | dd of=f bs=1M seek={block} conv=notrunc");
    copy.signal(rustix::process::Signal::STOP);
    sandbox.sh(&format!("touch -r f time; {}; {}; touch -r time f", edit(0), edit(7))).succeeds();
    copy.signal(rustix::process::Signal::CONT);
    assert!(copy.wait().success());
    sandbox.sh("cmp f out/f").succeeds();
}

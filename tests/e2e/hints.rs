//! `lfs-setrecov`, `lfs-getrecov`, and where hints are kept.

use restage_testkit::{Nginx, Sandbox, corrupt, noise};

#[test]
fn sources_are_set_printed_and_readable_as_an_attribute() {
    let sandbox = Sandbox::new();
    sandbox.write("f", "x");
    sandbox
        .sh("chmod 444 f; lfs-setrecov f https://data.example/f lab:dir/f 'my copy'")
        .succeeds()
        .is_silent();
    let expected = "https://data.example/f\nsftp://lab/~/dir/f\nfile://~/my%20copy";
    assert_eq!(
        sandbox.abridge(sandbox.sh("lfs-getrecov f").succeeds().stdout.trim_end()),
        expected
    );
    assert_eq!(
        sandbox.abridge(&sandbox.sh("getfattr --only-values -n user.recov f").succeeds().stdout),
        expected
    );
    assert_eq!(
        sandbox.sh("lfs-getrecov --json f").json()["digest"],
        format!("blake3:{}", blake3::hash(b"x"))
    );
    assert_eq!(sandbox.sh("stat -c %a f").word(), "444");
}

#[test]
fn bad_arguments_are_named() {
    let sandbox = Sandbox::new();
    sandbox.write("f", "x");
    sandbox.sh("lfs-getrecov f").exits(1).says("no recovery hints");
    sandbox.sh("lfs-getrecov nosuch").exits(1).says("nosuch: No such file");
    sandbox.sh("lfs-setrecov . /x").exits(1).says("not a regular file");
    sandbox.sh("lfs-setrecov f").exits(2);
    assert!(
        !sandbox
            .sh("lfs-setrecov f ftp://me:hunter2@h/f")
            .exits(2)
            .says(".netrc")
            .stderr
            .contains("hunter2")
    );
}

#[test]
fn new_sources_do_not_bless_damage() {
    let sandbox = Sandbox::new();
    sandbox.write("first", noise(1, 2 << 20));
    sandbox.sh("restage cp first f; mv first second").succeeds();
    corrupt(&sandbox.path("f"), 5, 5);
    sandbox
        .sh("lfs-setrecov f second && restage check --verify f && cmp f second")
        .succeeds()
        .says("repaired");
}

#[test]
fn a_file_system_without_attributes_is_protected_from_the_state_folder() {
    let sandbox = Sandbox::new();
    sandbox.write("source", noise(1, 2 << 20));
    let inside = "set -e; mount -t ramfs none plain; restage cp source plain/f; ! setfattr -n user.x plain/f
        lfs-getrecov plain/f
        touch -r plain/f time; dd if=/dev/zero of=plain/f bs=1 count=9 conv=notrunc; touch -r time plain/f
        restage check --verify plain; rm plain/f; restage check plain/f; cmp source plain/f; lfs-getrecov plain/f";
    let ran = sandbox
        .sh(&format!("mkdir plain; unshare -rm bash -c '{inside}'"))
        .succeeds()
        .says("not supported");
    ran.says("/source\n").says("damaged; repaired with 64.0 KiB").says("missing; repaired");
}

#[test]
fn a_token_stays_out_of_attributes_and_messages() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::start(&sandbox);
    sandbox.write("www/f", "x");
    sandbox.write("job", format!("#STAGEIN {}/f?token=s3cret -> f", nginx.url()));
    let said = sandbox
        .sh("restage run job 2>&1; restage logs 1.local; getfattr -d f; rm f; restage check f")
        .succeeds()
        .says("repaired")
        .stdout;
    assert!(!said.contains("s3cret"), "{said}");
}

//! What holds on every protocol, against its real server. A new one joins with one line.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use restage_testkit::Protocol::{self, *};
use restage_testkit::{Fault, Lustre, Sandbox, Server, age, corrupt, noise, tree, wait_until};
use rustix::process::Signal;

/// Each protocol gets the tests that hold everywhere, and those that are named beside it.
macro_rules! conform {
    ($($module:ident: $protocol:ident [$($test:ident)*],)*) => {
        $(mod $module {
            conform!(@ $protocol
                a_tree_goes_up_and_comes_back_and_is_not_copied_twice
                globs_match_and_what_is_missing_is_named
                a_repair_takes_only_its_blocks_of_the_same_version
                a_wrong_checksum_fails_an_upload
                $($test)*
            );
        })*
    };
    (@ $protocol:ident $($test:ident)*) => {
        $(#[test]
        fn $test() {
            let mut sandbox = super::Sandbox::new();
            let server = super::Server::start(&mut sandbox, super::Protocol::$protocol);
            super::$test(sandbox, &server);
        })*
    };
}

conform! {
    http: Http [a_repair_spares_the_wire a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    webdav: WebDav [a_repair_spares_the_wire a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    rclone: Rclone [a_repair_spares_the_wire a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    apache: Apache [a_repair_spares_the_wire a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    ssh: Ssh [a_repair_spares_the_wire a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    libssh2: Libssh2 [a_repair_spares_the_wire a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    chirp: Chirp [a_repair_spares_the_wire a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    s3: S3 [a_repair_spares_the_wire a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    // Plain FTP cannot be told where to stop, so its server sends more than a repair takes.
    ftp: Ftp [a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    ftps: Ftps [a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    bare_ftp: BareFtp [a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    proftpd: ProFtpd [a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    pure_ftpd: PureFtpd [a_broken_transfer_goes_on a_failed_upload_leaves_the_old_file],
    // Without a version, no two parts of a file are known to belong together.
    xrootd: Xrootd [a_repair_spares_the_wire a_broken_transfer_starts_over a_failed_upload_leaves_the_old_file],
    rclone_remote: RcloneRemote [a_repair_spares_the_wire a_failed_upload_leaves_the_old_file],
    root: Root [a_repair_reads_little_more_than_it_needs a_failed_upload_leaves_the_old_file],
    // GridFTP's data does not pass the relay, so its server is killed instead.
    gridftp: GridFtp [a_repair_spares_the_wire a_download_outlives_its_session a_failed_upload_leaves_the_old_file],
    // A tool writes under the final name, so no old file survives it.
    gsiftp: Gsiftp [a_repair_spares_the_wire a_download_outlives_its_session],
}

const SIZE: usize = 9 << 20;

fn is_any(server: &Server, protocols: &[Protocol]) -> bool {
    protocols.contains(&server.protocol)
}

/// Apache's entity tag for `path` says nothing until the file is a second old.
fn let_settle(sandbox: &Sandbox, server: &Server, path: &str) {
    let is_weak = || sandbox.sh(&format!("curl -sI {}/{path}", server.url)).stdout.contains("W/");
    wait_until("its tag is strong", || server.protocol != Apache || !is_weak());
}

fn a_tree_goes_up_and_comes_back_and_is_not_copied_twice(sandbox: Sandbox, server: &Server) {
    let is_file_system = is_any(server, &[Ssh, Libssh2, Chirp]);
    let odd: [(&[u8], bool); 10] = [
        (b"a b", true),
        (b"'q\"", true),
        (b"$HOME", true),
        (b"-rf", true),
        (b"100%41", server.protocol != Gsiftp),
        (b"#x?y", !is_any(server, &[Gsiftp, Xrootd, Root])),
        (b".hidden", !is_any(server, &[Http, WebDav, RcloneRemote])),
        (b"caf\xe9", !is_any(server, &[S3, GridFtp, Gsiftp, RcloneRemote])),
        ("é".as_bytes(), !is_any(server, &[GridFtp, Gsiftp])),
        (b"new\nline", is_any(server, &[Http, WebDav, Ssh, Libssh2])),
    ];
    for (seed, (name, is_possible)) in (0..).zip(odd) {
        let folder = sandbox.path(if is_possible { "src/sub dir" } else { "impossible" });
        age(&sandbox.write(folder.join(OsStr::from_bytes(name)), noise(seed, 100)), 9);
    }
    // What a protocol cannot name is refused, and never stored under another name.
    if is_any(server, &[Ftp, GridFtp, Gsiftp, S3, Xrootd, Root]) {
        sandbox.sh(&format!("restage cp impossible {}/other/", server.url)).exits(1).says(" name ");
    }
    sandbox.write("src/empty", "");
    sandbox.write("src/large", noise(0, SIZE));
    sandbox.sh(if is_any(server, &[S3, Gsiftp]) { ":" } else { "mkdir src/void" }).succeeds();
    sandbox
        .sh(if is_file_system {
            "cd src; chmod 755 large; ln -s . loop; ln -s nowhere dangling"
        } else {
            ":"
        })
        .succeeds();
    let (up, down) = (
        format!("restage cp --json src {}/a/b/", server.url),
        format!("restage cp --json {}/a/b/ back", server.url),
    );

    sandbox.sh(&format!("{up} && touch www/last")).succeeds();
    let_settle(&sandbox, server, "last");
    sandbox.sh(&down).succeeds();
    assert_eq!(tree(&sandbox.path("back")), tree(&sandbox.path("src")));
    if server.protocol != S3 {
        let mut stored = tree(&sandbox.path("www/a/b"));
        stored.retain(|name, _| !name.ends_with(".__acl"));
        assert_eq!(stored, tree(&sandbox.path("src")));
    }
    if is_file_system || server.protocol == GridFtp {
        assert_eq!(
            sandbox.sh("stat -c %Y www/a/b/*/-rf").word(),
            sandbox.sh("stat -c %Y src/*/-rf").word()
        );
    }
    if !is_any(server, &[Gsiftp, Xrootd]) {
        sandbox.write("src/empty", "no longer");
        for copy in [up, down] {
            assert_eq!(sandbox.sh(&copy).succeeds().json()["copied"], 1, "{copy}");
        }
        assert_eq!(sandbox.text("back/empty"), "no longer");
    }
}

fn globs_match_and_what_is_missing_is_named(sandbox: Sandbox, server: &Server) {
    let url = &server.url;
    sandbox.sh(&format!("mkdir -p src/r{{1,2}}; touch src/r1/a.fq src/r2/{{b.fq,c.txt}}; restage cp src {url}/set/")).succeeds();
    sandbox
        .sh(&format!(
            "restage cp '{url}/set/r*/*.fq' {url}/chosen/ && restage cp {url}/chosen/ back"
        ))
        .succeeds();
    assert_eq!(sandbox.names("back"), ["a.fq", "b.fq"]);
    assert!(
        !sandbox
            .sh(&format!("restage cp {url}/nosuch x"))
            .exits(1)
            .says("/nosuch: ")
            .stderr
            .contains("trying on")
    );
    sandbox.sh(&format!("restage cp {url}/nosuch x optional=yes && restage cp {url}/nosuch y mirror={url}/set/r2/c.txt")).succeeds();
    assert!(!sandbox.has("x") && sandbox.has("y"));
}

/// Stages `f` in from the server, and gives what damages three of its blocks.
fn staged<'a>(sandbox: &'a Sandbox, server: &Server) -> impl Fn() + use<'a> {
    sandbox.write("source", noise(1, SIZE));
    sandbox.sh(&format!("restage cp source {0}/f && restage cp {0}/f f", server.url)).succeeds();
    || {
        for offset in [1 << 20, 5 << 20, SIZE as u64 - 1] {
            corrupt(&sandbox.path("f"), offset, 1);
        }
    }
}

fn a_repair_spares_the_wire(sandbox: Sandbox, server: &Server) {
    staged(&sandbox, server)();
    // GridFTP's data does not pass the relay, but has a network to itself.
    let on_loopback =
        || sandbox.sh("awk '/lo:/ { print $2 }' /proc/net/dev").word().parse::<u64>().unwrap();
    let (_, before) = (server.relay.take_bytes(), on_loopback());
    sandbox.sh("restage check --verify f && cmp f source").succeeds();
    let bytes = if is_any(server, &[GridFtp, Gsiftp]) {
        on_loopback() - before
    } else {
        server.relay.take_bytes()
    };
    assert!((3 * (64 << 10)..5 * (64 << 10)).contains(&bytes), "{bytes}");
}

fn a_repair_reads_little_more_than_it_needs(sandbox: Sandbox, server: &Server) {
    staged(&sandbox, server)();
    server.relay.take_bytes();
    sandbox.sh("restage check --verify f && cmp f source").succeeds();
    let bytes = server.relay.take_bytes();
    assert!((3 * (64 << 10)..12 * (64 << 10)).contains(&bytes), "{bytes}");
}

fn a_repair_takes_only_its_blocks_of_the_same_version(sandbox: Sandbox, server: &Server) {
    let damage = staged(&sandbox, server);
    damage();
    let report = sandbox.sh("restage check --verify --json f && cmp f source").succeeds().json();
    assert_eq!(report["findings"][0]["bytes_fetched"], 3 * (64 << 10));

    damage();
    sandbox.write("source", noise(2, SIZE));
    sandbox
        .sh(&format!("restage cp source {}/f; restage check --verify f", server.url))
        .exits(1)
        .says("the source has changed");
}

fn a_download_outlives_its_session(sandbox: Sandbox, server: &Server) {
    sandbox.write("www/f", noise(1, 64 << 20));
    let copy =
        format!("sh -c 'restage -v cp --bandwidth 16M {}/f out/f; echo $? > status'", server.url);
    let _copy = sandbox.spawn(&copy, "log");
    wait_until("some of it is on the disk", || {
        sandbox.sh("du -sk out/.*.part | awk '$1 > 2000' | grep -q .").code == Some(0)
    });
    // The oldest process listens, and each other one serves a session.
    let mut processes = sandbox.processes(&["globus-gridftp-server"]);
    processes.sort();
    sandbox.sh(&format!(
        "kill -KILL {}",
        processes[1..].iter().map(|id| format!("{id} ")).collect::<String>()
    ));
    wait_until("it has ended", || sandbox.has("status"));
    sandbox.sh("cmp www/f out/f && cat log").succeeds().says("trying again");
    assert_eq!(sandbox.names("out"), ["f"]);
}

fn a_broken_transfer_starts_over(sandbox: Sandbox, server: &Server) {
    sandbox.write("www/f", noise(1, SIZE));
    server.relay.fail_after(6 << 20, Fault::Cut);
    let copy = format!("restage cp --json {}/f out/f && cmp www/f out/f", server.url);
    let moved = sandbox.sh(&copy).succeeds().json()["bytes"].as_u64().unwrap();
    assert!(server.relay.has_failed() && moved > SIZE as u64, "{moved}");
    assert_eq!(sandbox.names("out"), ["f"]);
}

fn a_broken_transfer_goes_on(mut sandbox: Sandbox, server: &Server) {
    sandbox.configure("transfer: {stall_timeout: 4s, connections: 1}");
    sandbox.write("source", noise(1, SIZE));
    let (copy, relay) = (format!("restage cp {}/f out/f", server.url), &server.relay);
    relay.fail_after(5 << 20, Fault::Cut);
    sandbox.sh(&format!("restage cp source {}/f", server.url)).succeeds();
    assert!(relay.has_failed());
    let_settle(&sandbox, server, "f");
    for fault in [Fault::Cut, Fault::Stall] {
        relay.fail_after(6 << 20, fault);
        let moved =
            sandbox.sh(&format!("rm -rf out; {copy} --json && cmp source out/f")).succeeds().json()
                ["bytes"]
                .as_u64()
                .unwrap();
        assert!(relay.has_failed() && moved == SIZE as u64, "{fault:?}: {moved}");
    }
    relay.fail_after(6 << 20, Fault::Stall);
    let mut killed = sandbox.spawn(&format!("{copy}2"), "log");
    wait_until("some of it is on the disk", || {
        sandbox.sh("find out -name '*.journal' -size +2k | grep -q .").code == Some(0)
            && relay.has_failed()
    });
    killed.end(Signal::KILL);
    assert!(!sandbox.has("out/f2"));
    let moved =
        sandbox.sh(&format!("{copy}2 --json && cmp source out/f2")).succeeds().json()["bytes"]
            .as_u64()
            .unwrap();
    assert!(moved < SIZE as u64 - (3 << 20), "{moved}");
    assert_eq!(sandbox.names("out"), ["f", "f2"]);
}

fn a_wrong_checksum_fails_an_upload(sandbox: Sandbox, server: &Server) {
    sandbox.write("new", "data");
    sandbox
        .sh(&format!("restage cp new {}/f md5={}", server.url, "0".repeat(32)))
        .exits(1)
        .says("checksum mismatch");
}

fn a_failed_upload_leaves_the_old_file(mut sandbox: Sandbox, server: &Server) {
    sandbox.write("new", noise(1, SIZE));
    let wrong = format!("restage cp new {}/d/f md5={}", server.url, "0".repeat(32));
    sandbox
        .sh(&format!("echo old > old; restage cp old {}/d/f && {wrong}", server.url))
        .exits(1)
        .says("checksum mismatch");
    sandbox.sh(&format!("restage cp {}/d/f back && cmp old back", server.url)).succeeds();
    if is_any(server, &[Ssh, Libssh2, Ftp, Ftps, GridFtp]) {
        wait_until("the draft is gone", || sandbox.names("www/d") == ["f"]);
        let disk = Lustre::stand_in(&mut sandbox, 1);
        sandbox.sh("chmod 777 scratch; ln -s $SCRATCH www/full; cp old scratch/f").succeeds();
        disk.set_full(true);
        let said = sandbox.sh(&format!("restage cp new {}/full/f", server.url)).exits(1).stderr;
        assert!(
            said.to_lowercase().contains("no space") && sandbox.text("scratch/f") == "old\n",
            "{said}"
        );
        disk.take_hangs();
    }
}

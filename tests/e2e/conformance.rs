//! What holds on every protocol, against its real server. A new one joins with one line.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use restage_testkit::Protocol::{self, *};
use restage_testkit::{Fault, Lustre, Sandbox, Server, age, corrupt, noise, tree, wait_until};
use rustix::process::Signal;

macro_rules! conform {
    ($($module:ident: $protocol:ident,)*) => {
        $(mod $module {
            conform!(@ $protocol
                a_tree_goes_up_and_comes_back_and_is_not_copied_twice
                globs_match_and_what_is_missing_is_named
                a_repair_fetches_only_its_blocks_of_the_same_version
                a_broken_transfer_goes_on_and_leaves_nothing_partial
                a_failed_upload_leaves_the_old_file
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
    http: Http,
    webdav: WebDav,
    rclone: Rclone,
    xrootd: Xrootd,
    ssh: Ssh,
    libssh2: Libssh2,
    ftp: Ftp,
    ftps: Ftps,
    bare_ftp: BareFtp,
    gridftp: GridFtp,
    gsiftp: Gsiftp,
    chirp: Chirp,
    s3: S3,
}

const SIZE: usize = 9 << 20;

fn is_any(server: &Server, protocols: &[Protocol]) -> bool {
    protocols.contains(&server.protocol)
}

fn a_tree_goes_up_and_comes_back_and_is_not_copied_twice(sandbox: Sandbox, server: &Server) {
    let is_file_system = is_any(server, &[Ssh, Libssh2, Chirp]);
    let odd: [(&[u8], bool); 10] = [
        (b"a b", true),
        (b"'q\"", true),
        (b"$HOME", true),
        (b"-rf", true),
        (b"100%41", server.protocol != Gsiftp),
        (b"#x?y", !is_any(server, &[Gsiftp, Xrootd])),
        (b".hidden", !is_any(server, &[Http, WebDav])),
        (b"caf\xe9", !is_any(server, &[S3, GridFtp, Gsiftp])),
        ("é".as_bytes(), !is_any(server, &[GridFtp, Gsiftp])),
        (b"new\nline", is_any(server, &[Http, WebDav, Ssh, Libssh2])),
    ];
    for (seed, (name, is_possible)) in (0..).zip(odd) {
        let folder = sandbox.path(if is_possible { "src/sub dir" } else { "impossible" });
        age(&sandbox.write(folder.join(OsStr::from_bytes(name)), noise(seed, 100)), 9);
    }
    // What a protocol cannot name is refused, and never stored under another name.
    if is_any(server, &[Ftp, GridFtp, Gsiftp, S3, Xrootd]) {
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

    sandbox.sh(&format!("{up} && {down}")).succeeds();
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

fn a_repair_fetches_only_its_blocks_of_the_same_version(sandbox: Sandbox, server: &Server) {
    sandbox.write("source", noise(1, SIZE));
    sandbox.sh(&format!("restage cp source {0}/f && restage cp {0}/f f", server.url)).succeeds();
    let damage =
        || [1 << 20, 5 << 20, SIZE as u64 - 1].map(|offset| corrupt(&sandbox.path("f"), offset, 1));
    damage();
    // GridFTP's data does not pass the relay, but has a network to itself.
    let on_loopback =
        || sandbox.sh("awk '/lo:/ { print $2 }' /proc/net/dev").word().parse::<u64>().unwrap();
    let (_, before) = (server.relay.take_bytes(), on_loopback());
    let report = sandbox.sh("restage check --verify --json f && cmp f source").succeeds().json();
    assert_eq!(report["findings"][0]["bytes_fetched"], 3 * (64 << 10));
    // Plain FTP cannot be told where to stop.
    let bytes = if is_any(server, &[GridFtp, Gsiftp]) {
        on_loopback() - before
    } else {
        server.relay.take_bytes()
    };
    assert!(bytes < 5 * (64 << 10) || is_any(server, &[Ftp, Ftps, BareFtp]));

    damage();
    sandbox.write("source", noise(2, SIZE));
    sandbox
        .sh(&format!("restage cp source {}/f; restage check --verify f", server.url))
        .exits(1)
        .says("the source has changed");
}

fn a_broken_transfer_goes_on_and_leaves_nothing_partial(mut sandbox: Sandbox, server: &Server) {
    if is_any(server, &[GridFtp, Gsiftp]) {
        // Its data does not pass the relay, so all that can be broken is the connection as a whole.
        let (scheme, _) = server.url.split_once(':').unwrap();
        return drop(
            sandbox
                .sh(&format!("restage cp {scheme}://127.0.0.1:1/f f || ls f"))
                .exits(2)
                .says("refused"),
        );
    }
    // Without a version, no two parts are known to belong together.
    let starts_over = server.protocol == Xrootd;
    sandbox.configure("transfer: {stall_timeout: 4s, connections: 1}");
    sandbox.write("source", noise(1, SIZE));
    let (copy, relay) = (format!("restage cp {}/f out/f", server.url), &server.relay);
    relay.fail_after(5 << 20, Fault::Cut);
    sandbox.sh(&format!("restage cp source {}/f", server.url)).succeeds();
    assert!(relay.has_failed());
    for fault in [Fault::Cut, Fault::Stall] {
        relay.fail_after(6 << 20, fault);
        let moved =
            sandbox.sh(&format!("rm -rf out; {copy} --json && cmp source out/f")).succeeds().json()
                ["bytes"]
                .as_u64()
                .unwrap();
        assert!(relay.has_failed() && (moved == SIZE as u64 || starts_over), "{fault:?}: {moved}");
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
    assert!(moved < SIZE as u64 - (3 << 20) || starts_over, "{moved}");
    assert_eq!(sandbox.names("out"), ["f", "f2"]);
}

fn a_failed_upload_leaves_the_old_file(mut sandbox: Sandbox, server: &Server) {
    sandbox.write("new", noise(1, if server.protocol == Gsiftp { 9 } else { SIZE }));
    let wrong = format!("restage cp new {}/d/f md5={}", server.url, "0".repeat(32));
    if server.protocol == Gsiftp {
        // A tool writes under the final name.
        return drop(sandbox.sh(&wrong).exits(1).says("checksum mismatch"));
    }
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

//! "Unchanged" and "done" are said only of the right bytes.

use restage_testkit::{Lustre, Protocol, Reply, Sandbox, Scripted, Server, noise};

/// Gives `path` other content of the same size, with the same time.
fn rewrite(sandbox: &Sandbox, path: &str, seed: u64, size: usize) {
    sandbox.write(path, noise(seed, size));
    sandbox.sh(&format!("touch -d @1700000000 {path}")).succeeds();
}

#[test]
fn another_file_with_the_same_size_and_second_is_copied() {
    for protocol in [Protocol::Ssh, Protocol::Libssh2, Protocol::Ftp, Protocol::Chirp] {
        let mut sandbox = Sandbox::new();
        let server = Server::start(&mut sandbox, protocol);
        let url = &server.url;
        for size in [100, 2 << 20] {
            for (from, to, operands) in [
                ("www/in", "in", format!("{url}/in in")),
                ("www/in", "timed", format!("--keep-times {url}/in timed")),
                ("out", "www/out", format!("--keep-times out {url}/out")),
                ("out", "here", "out here".into()),
                ("out", "there", "--keep-times out there".into()),
            ] {
                let copy =
                    || sandbox.sh(&format!("restage cp --json {operands}")).succeeds().json();
                for seed in [1, 2] {
                    rewrite(&sandbox, from, seed, size);
                    copy();
                    assert!(sandbox.read(to) == noise(seed, size), "{operands}, {size}");
                }
                assert_eq!(copy()["unchanged"], 1, "{operands}, {size}");
            }
        }
    }
}

#[test]
fn a_large_file_is_confirmed_over_ssh_without_being_fetched() {
    let mut sandbox = Sandbox::new();
    let server = Server::start(&mut sandbox, Protocol::Ssh);
    let copy = |to| {
        sandbox
            .sh(&format!("restage cp {}/f {to} cache=yes && cmp www/f {to}", server.url))
            .succeeds()
    };
    for seed in [1, 2] {
        rewrite(&sandbox, "www/f", seed, 4 << 20);
        copy("first");
        server.relay.take_bytes();
        copy("first");
        copy("second");
        assert!(server.relay.take_bytes() < 1 << 20);
    }
}

#[test]
fn bcast_serves_no_stale_file_that_was_unpacked_with_the_same_size_and_time() {
    let sandbox = Sandbox::new();
    for seed in [1, 2] {
        rewrite(&sandbox, "db/f", seed, 1000);
        sandbox.sh(&format!("restage bcast db/ node{seed} && cmp db/f node{seed}/f")).succeeds();
    }
}

#[test]
fn a_download_must_have_the_size_that_was_announced() {
    let sandbox = Sandbox::new();
    let server = Scripted::start(|request| match &*request.method {
        "HEAD" => Reply::new(200, [0; 1000]),
        _ => Reply::new(200, [0; 600]).without("Content-Length"),
    });
    sandbox.sh(&format!("restage cp {}/f f", server.url())).exits(1);
    assert!(!sandbox.has("f"));
}

#[test]
fn a_weak_tag_joins_no_ranges() {
    let sandbox = Sandbox::new();
    let server = Scripted::start(|request| {
        let is_first = request.method == "GET" && request.earlier == 0;
        let reply = Reply::file(&noise(u64::from(is_first), 3 << 20), request.range());
        if is_first { reply.cut_after(1 << 20) } else { reply }.header("ETag", "W/\"same\"")
    });
    sandbox.sh(&format!("restage cp {}/f f", server.url())).succeeds();
    assert!(sandbox.read("f") == noise(0, 3 << 20));
}

#[test]
fn an_upload_that_the_server_does_not_show_in_full_has_failed() {
    let sandbox = Sandbox::new();
    sandbox.write("f", "result");
    for (status, reason) in [(200, "0"), (404, "cannot be confirmed"), (500, "500")] {
        let server = Scripted::start(move |request| match &*request.method {
            "PUT" => Reply::new(201, ""),
            "HEAD" | "GET" if request.path == "/f" => Reply::new(status, ""),
            "HEAD" | "GET" => Reply::new(200, ""),
            _ => Reply::new(405, ""),
        });
        sandbox.sh(&format!("restage cp f {}/f", server.url())).exits(1).says(reason);
    }
}

#[test]
fn optional_skips_only_what_is_absent() {
    let mut sandbox = Sandbox::new();
    let ftp = Server::behind(
        &mut sandbox,
        Protocol::Ftp,
        restage_testkit::Link::NEAR,
        "deny_file=secret",
    );
    sandbox.sh("echo s > www/secret").succeeds();
    let web = Scripted::start(|request| match (&*request.path, &*request.method) {
        ("/headless", "GET") => Reply::new(200, "there"),
        ("/headless", _) => Reply::new(404, ""),
        (path, _) => Reply::new(path[1..].parse().unwrap(), ""),
    });
    let copy = |source: String| sandbox.sh(&format!("restage cp {source} f optional=yes"));
    for path in ["401", "403", "500", "headless"] {
        copy(format!("{}/{path}", web.url())).exits(1);
    }
    copy(format!("{}/secret", ftp.url)).exits(1);
    copy("http://127.0.0.1:1/f".into()).exits(1);
    copy(format!("{}/404", web.url())).succeeds();
    copy(format!("{}/no/such", ftp.url)).succeeds();
    assert!(!sandbox.has("f"));
}

#[test]
fn an_error_at_close_fails_the_copy_and_leaves_the_old_file() {
    let mut sandbox = Sandbox::new();
    let disk = Lustre::stand_in(&mut sandbox, 1);
    sandbox.sh("echo newer > f; echo old > scratch/f").succeeds();
    disk.fail_at_close();
    for command in ["cp", "cp --keep-times", "bcast"] {
        sandbox.sh(&format!("restage {command} f $SCRATCH/f")).exits(1).says("quota");
        assert_eq!(sandbox.text("scratch/f"), "old\n");
    }
}

#[test]
fn a_lock_that_could_not_be_removed_stops_no_later_fetch() {
    let mut sandbox = Sandbox::new();
    let disk = Lustre::stand_in(&mut sandbox, 1);
    sandbox.configure(&format!("cache: {{folder: {}/cache}}", disk.folder.display()));
    sandbox.sh("mkdir in; for f in a b c; do echo $f > in/$f; done").succeeds();
    for failures in 1..=4 {
        disk.fail_unlinks(failures);
        let copy =
            format!("echo {failures} >> in/a; timeout 100 restage cp in/ out{failures}/ cache=yes");
        sandbox.sh(&format!("{copy} && diff -r in out{failures}")).succeeds();
    }
}

#[test]
fn a_token_is_known_by_its_shape() {
    let sandbox = Sandbox::new();
    let server = Scripted::start(|request| Reply::file(b"data", request.range()));
    let jwt = "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJ4In0.c2lnbmF0dXJlLW9mLXg";
    for (name, value) in [("jwt", jwt), ("x", jwt), ("t", "q8Zr2LmV0xKp7WbN4sYd9HcE1uFa6TgJ")] {
        sandbox.write("job", format!("#STAGEIN {}/f?v=2&{name}={value} -> {name}", server.url()));
        let shown = format!(
            "restage run job; getfattr -d {name}; cat state/runs/*/*.log; restage status --json"
        );
        let ran = sandbox.sh(&shown).says("v=2");
        assert!(!(ran.stdout + &ran.stderr).contains(value) && sandbox.text(name) == "data");
    }
}

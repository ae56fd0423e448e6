//! Servers that misbehave.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use restage_testkit::{Nginx, Reply, Request, Sandbox, Scripted, corrupt, noise, wait_until};
use rustix::process::Signal;

const SIZE: usize = 1_900_000;
const CUT: usize = 700_000;

/// Serves the same content to all, as `alter` says. The copy must be right.
fn survives(
    alter: impl Fn(&Request, &[u8]) -> Reply + Send + Sync + 'static,
) -> (Sandbox, Scripted) {
    let (mut sandbox, content) = (Sandbox::new(), noise(1, SIZE));
    sandbox.configure("transfer: {stall_timeout: 2s}");
    let server = Scripted::start(move |request| alter(request, &content));
    sandbox.sh(&format!("restage cp {}/f out/f", server.url())).succeeds();
    assert!(sandbox.read("out/f") == noise(1, SIZE));
    assert_eq!(sandbox.names("out"), ["f"]);
    (sandbox, server)
}

fn starts(server: &Scripted) -> Vec<usize> {
    server
        .requests("GET")
        .iter()
        .map(|request| request.range().map_or(0, |(start, _)| start))
        .collect()
}

#[test]
fn a_cut_or_stalled_connection_goes_on_where_it_stopped() {
    for fault in [Reply::cut_after, Reply::stall_after] {
        let (_, server) =
            survives(move |request, content| fault(Reply::file(content, request.range()), CUT));
        assert_eq!(starts(&server), [0, CUT, 2 * CUT]);
    }
}

#[test]
fn progress_earns_new_tries() {
    let (_, server) =
        survives(|request, content| Reply::file(content, request.range()).cut_after(100_000));
    assert_eq!(starts(&server).len(), 19);
}

#[test]
fn a_wrong_or_ignored_range_is_never_appended() {
    type Answer = fn((usize, usize)) -> Option<(usize, usize)>;
    let answers: [Answer; 4] = [
        |_| None,
        |(a, b)| Some((a / 2, b)),
        |(a, b)| Some((a + 7, b)),
        |(a, _)| Some((a, a + 300_000)),
    ];
    for answer in answers {
        let (sandbox, _server) = survives(move |request, content| match request.earlier {
            0 => Reply::file(content, request.range()).cut_after(CUT),
            _ => Reply::file(content, request.range().and_then(answer)),
        });
        corrupt(&sandbox.path("out/f"), 1_000_000, 10);
        corrupt(&sandbox.path("out/f"), 1_500_000, 10);
        sandbox.sh("restage check --verify out/f").succeeds();
        assert!(sandbox.read("out/f") == noise(1, SIZE));
    }
}

#[test]
fn a_source_that_changes_is_never_mixed() {
    for has_validator in [true, false] {
        let (has_changed, old) = (AtomicBool::new(false), noise(2, SIZE));
        survives(move |request, new| {
            let reply = match has_changed.fetch_or(request.method == "GET", SeqCst) {
                false => Reply::file(&old, request.range()).cut_after(CUT),
                true => Reply::file(new, request.range()),
            };
            if has_validator { reply } else { reply.without("ETag") }
        });
    }
}

#[test]
fn stored_compression_and_unknown_sizes_arrive_as_they_are() {
    let (_, server) =
        survives(|_, content| Reply::file(content, None).header("Content-Encoding", "gzip"));
    assert_eq!(server.requests("GET")[0].headers["accept-encoding"], "identity");
    survives(|_, content| Reply::file(content, None).without("Content-Length"));
}

#[test]
fn a_signed_redirect_is_renewed_and_gets_no_login() {
    let (sandbox, content) = (Sandbox::new(), noise(1, SIZE));
    let storage = Scripted::start(move |request| match &*request.method {
        "GET" => Reply::file(&content, request.range()).cut_after(CUT),
        _ => Reply::new(403, ""),
    });
    let port = storage.port;
    let portal = Scripted::start(move |request| {
        match request.headers.get("authorization").map(|login| &**login) {
            Some("Basic bWU6cHc=") => Reply::new(302, "")
                .header("Location", format!("http://localhost:{port}/f?sig={}", request.earlier)),
            _ => Reply::new(401, ""),
        }
    });
    sandbox.write(".netrc", "machine 127.0.0.1 login me password pw");
    sandbox.sh(&format!("restage cp {}/f f", portal.url())).succeeds();
    assert!(sandbox.read("f") == noise(1, SIZE));
    let requests = storage.requests("GET");
    assert!(requests.iter().all(|request| !request.headers.contains_key("authorization")));
    assert!(requests.windows(2).all(|pair| pair[0].path != pair[1].path));
    assert_eq!(sandbox.sh("lfs-getrecov f").word(), format!("{}/f", portal.url()));
}

#[test]
fn a_busy_server_is_waited_for_and_a_refusal_is_final() {
    let started = std::time::Instant::now();
    survives(|request, content| match (&*request.method, request.earlier) {
        ("GET", 0) => Reply::new(429, "").header("Retry-After", 1),
        ("GET", 1) => Reply::new(503, ""),
        _ => Reply::file(content, request.range()),
    });
    assert!(started.elapsed().as_secs() >= 1);
    for status in [403, 404] {
        let server = Scripted::start(move |request| {
            if request.method == "GET" { Reply::new(status, "") } else { Reply::new(200, "x") }
        });
        Sandbox::new()
            .sh(&format!("restage cp {}/f f", server.url()))
            .exits(1)
            .says(&status.to_string());
        assert_eq!(server.requests("GET").len(), 1);
    }
}

#[test]
fn a_killed_copy_leaves_no_partial_file_and_the_next_resumes() {
    for signal in [Signal::KILL, Signal::TERM] {
        let (sandbox, content, is_slow) =
            (Sandbox::new(), noise(1, SIZE), Arc::new(AtomicBool::new(true)));
        let stalls = is_slow.clone();
        let server = Scripted::start(move |request| {
            Reply::file(&content, request.range()).stall_after(if stalls.load(SeqCst) {
                1_800_000
            } else {
                SIZE
            })
        });
        let copy = format!("restage cp {}/f out/f", server.url());
        let mut first = sandbox.spawn(&copy, "log");
        wait_until("blocks are in the journal", || {
            sandbox.sh("find out -name '*.journal' -size +600c | grep -q .").code == Some(0)
        });
        first.end(signal);
        assert!(!sandbox.has("out/f"));
        is_slow.store(false, SeqCst);
        sandbox.sh(&copy).succeeds();
        assert!(
            sandbox.read("out/f") == noise(1, SIZE) && *starts(&server).last().unwrap() >= 1 << 20
        );
        assert_eq!(sandbox.names("out"), ["f"]);
    }
}

#[test]
fn a_listing_cannot_lead_outside_the_destination() {
    let server = Scripted::start(|request| match &*request.path {
        "/d/" => Reply::new(
            200,
            r#"<a href="../up"> <a href="%2e%2e%2fup"> <a href="/abs"> <a href="x%2f..%2f..%2fup"> <a href="ok">"#,
        ),
        _ => Reply::new(200, "content"),
    });
    let sandbox = Sandbox::new();
    sandbox.sh(&format!("restage cp {}/d/ out/in", server.url())).succeeds();
    assert_eq!(
        (sandbox.names("out"), sandbox.names("out/in")),
        (vec!["in".into()], vec!["ok".into()])
    );
}

#[test]
fn a_listing_that_loops_ends() {
    let server = Scripted::start(|_| Reply::new(200, r#"<a href="a/"> <a href="b/">"#));
    Sandbox::new()
        .sh(&format!("restage cp {}/ out", server.url()))
        .exits(1)
        .says("probably a loop");
}

#[test]
fn a_server_without_webdav_gets_a_plain_put() {
    let server = Scripted::start(|request| match (&*request.method, request.earlier) {
        ("PUT", 0) => Reply::new(500, ""),
        ("PUT", _) => Reply::new(201, ""),
        _ => Reply::new(501, ""),
    });
    Sandbox::new().sh(&format!("echo x > f; restage cp f {}/d/", server.url())).succeeds();
    let last = server.requests("PUT").pop().unwrap();
    assert_eq!((&*last.path, &*last.body), ("/d/f", &b"x\n"[..]));
}

#[test]
fn certificates_are_checked() {
    let sandbox = Sandbox::new();
    let (certificate, key) = restage_testkit::certificate(&sandbox, "127.0.0.1");
    let nginx = Nginx::with(
        &sandbox,
        "ssl",
        &format!(
            "ssl_certificate {}; ssl_certificate_key {};",
            certificate.display(),
            key.display()
        ),
    );
    sandbox.write("www/f", "x");
    let copy = format!("restage cp https://127.0.0.1:{}/f f", nginx.port);
    sandbox.sh(&copy).exits(1).says("not trusted");
    sandbox.sh(&format!("SSL_CERT_FILE=ca.pem {copy}")).succeeds();
    sandbox.write("site.yaml", "transfer: {ca_certificates: [ca.pem]}");
    sandbox.sh(&format!("rm f; RESTAGE_CONFIG=site.yaml {copy}")).succeeds();
    assert_eq!(sandbox.text("f"), "x");
}

//! Web servers that are unlike nginx, and with which curl works.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use restage_testkit::{Nginx, Reply, Request, Sandbox, Scripted, certificate, corrupt, noise};

const SIZE: usize = 5 << 20;

fn cookie(request: &Request) -> &str {
    request.headers.get("cookie").map_or("", String::as_str)
}

#[test]
fn a_login_by_cookie_works_and_the_cookie_stays_with_its_host() {
    let sandbox = Sandbox::new();
    let portal = Scripted::start(|request| match request.headers.get("authorization") {
        Some(_) => Reply::new(302, "")
            .header("Location", &request.path[1..])
            .header("Set-Cookie", "portal=1"),
        None => Reply::new(401, ""),
    });
    let login = format!("http://localhost:{}", portal.port);
    let archive = Scripted::start(move |request| match (&*request.path, cookie(request)) {
        ("/back", _) => {
            Reply::new(302, "").header("Location", "/f").header("Set-Cookie", "session=1; Path=/")
        }
        (_, "session=1") => Reply::file(b"data", request.range()),
        _ => Reply::new(302, "")
            .header("Location", format!("{login}/http://{}/back", request.headers["host"])),
    });
    sandbox.write(".netrc", "machine localhost login ann password word");
    sandbox
        .sh(&format!("restage cp {}/f f && rm f && restage cp {0}/f f", archive.url()))
        .succeeds();
    assert_eq!(sandbox.text("f"), "data");
    // Each process logs in once, as none stores a cookie.
    assert_eq!(portal.requests("HEAD").iter().map(cookie).collect::<Vec<_>>(), ["", ""]);
    assert!(portal.requests("GET").is_empty());
}

#[test]
fn a_login_page_is_not_taken_for_the_data() {
    let sandbox = Sandbox::new();
    let server = Scripted::start(|request| match &*request.path {
        "/reads.fq" => Reply::new(302, "").header("Location", "/welcome.html"),
        "/dataset" => Reply::new(302, "").header("Location", "/sso/start"),
        "/old.html" => Reply::new(302, "").header("Location", "/new.html"),
        _ => Reply::new(200, "<html>").header("Content-Type", "text/html"),
    });
    for name in ["reads.fq", "dataset"] {
        sandbox.sh(&format!("restage cp {}/{name} got", server.url())).exits(1).says("login");
        assert!(!sandbox.has("got"));
    }
    sandbox.sh(&format!("restage cp {}/old.html got", server.url())).succeeds();
    assert_eq!(sandbox.text("got"), "<html>");
}

type Files = Arc<Mutex<HashMap<String, Vec<u8>>>>;

/// A server that stores what it is sent, and takes `pause` to answer.
fn pool(pause: Duration) -> (Scripted, Files) {
    let files = Files::default();
    let shared = files.clone();
    let server = Scripted::start(move |request| {
        let path = request.path.split('?').next().unwrap();
        match &*request.method {
            "PUT" => {
                std::thread::sleep(pause);
                shared.lock().unwrap().insert(path.into(), request.body.clone());
                Reply::new(201, "")
            }
            "HEAD" | "GET" => shared
                .lock()
                .unwrap()
                .get(path)
                .map_or(Reply::new(404, ""), |file| Reply::file(file, request.range())),
            _ => Reply::new(405, ""),
        }
    });
    (server, files)
}

#[test]
fn an_upload_follows_a_redirect_that_comes_after_its_body() {
    let mut sandbox = Sandbox::new();
    sandbox.configure("transfer: {retries: 0}");
    let nginx = Nginx::start(&sandbox);
    let behind = nginx.url();
    let door = Scripted::start(move |request| {
        let target = if request.path.starts_with("/loop") { "" } else { &behind };
        Reply::new(307, "").header("Location", format!("{target}{}", request.path))
    });
    sandbox.write("d/large", noise(1, SIZE));
    sandbox.write("d/empty", "");
    let ran = sandbox.sh(&format!("restage cp d/ {}/d/ && diff -r d www/d", door.url())).succeeds();
    assert!(!ran.stderr.contains("warning"), "{ran:?}");
    sandbox.sh(&format!("restage cp d/empty {}/loop/f", door.url())).exits(1).says("loop");
}

#[test]
fn an_upload_follows_a_redirect_of_a_server_that_hangs_up_at_once() {
    let (sandbox, (pool, files)) = (Sandbox::new(), pool(Duration::ZERO));
    let (door, behind) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), pool.url());
    let address = door.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut client in door.incoming().flatten() {
            let lines = BufReader::new(&client).lines().map_while(Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let path = head[0].split(' ').nth(1).unwrap();
            let _ = write!(
                client,
                "HTTP/1.1 307 Go\r\nLocation: {behind}{path}?ticket=1\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
            );
        }
    });
    sandbox.write("f", noise(1, 8 * SIZE));
    sandbox.sh(&format!("restage cp f http://{address}/f")).succeeds();
    assert!(*files.lock().unwrap() == [("/f".into(), noise(1, 8 * SIZE))].into());
}

#[test]
fn a_server_may_think_long_after_an_upload() {
    let (mut sandbox, (pool, files)) = (Sandbox::new(), pool(Duration::from_secs(4)));
    sandbox.configure("transfer: {stall_timeout: 2s, retries: 0}");
    sandbox.sh(&format!("echo result > f; restage cp f {}/f", pool.url())).succeeds();
    assert_eq!(files.lock().unwrap()["/f"], b"result\n");
}

/// Copies from `server`, damages the copy in two places, and has it repaired.
#[track_caller]
fn copies_and_repairs(server: &Scripted, options: &str) {
    let sandbox = Sandbox::new();
    sandbox.write("original", noise(1, SIZE));
    sandbox.sh(&format!("restage cp {}/f f {options} && cmp f original", server.url())).succeeds();
    corrupt(&sandbox.path("f"), 1 << 20, 1);
    corrupt(&sandbox.path("f"), 4 << 20, 1);
    sandbox.sh("restage check --verify f && cmp f original").succeeds();
}

#[test]
fn get_outranks_head() {
    let heads: [fn() -> Reply; 6] = [
        || Reply::new(404, ""),
        || Reply::new(500, ""),
        || Reply::new(0, ""),
        || Reply::new(200, ""),
        || Reply::new(200, "").header("Content-Length", 2 * SIZE).header("ETag", "\"head\""),
        || Reply::new(200, "").header("Content-Length", SIZE).header("ETag", "\"head\""),
    ];
    for head in heads {
        let content = noise(1, SIZE);
        let server = Scripted::start(move |request| match &*request.method {
            "HEAD" => head(),
            _ => Reply::file(&content, request.range()),
        });
        copies_and_repairs(&server, "");
    }
}

#[test]
fn a_checksum_decides_between_servers_with_their_own_tags() {
    let content = noise(1, SIZE);
    let checksum = format!("blake3={}", blake3::hash(&content));
    let server = Scripted::start(move |request| {
        let tag = format!("\"{}{}\"", request.method, request.earlier);
        Reply::file(&content, request.range()).header("ETag", tag).cut_after(SIZE / 8)
    });
    copies_and_repairs(&server, &checksum);
}

#[test]
fn a_limit_without_advice_gets_more_tries_than_a_failure() {
    let sandbox = Sandbox::new();
    let server = Scripted::start(|request| match request.earlier {
        ..8 => Reply::new(429, ""),
        _ => Reply::file(b"data", request.range()),
    });
    sandbox.sh(&format!("restage cp {}/f f", server.url())).succeeds();
    assert_eq!(sandbox.text("f"), "data");
}

fn secure(sandbox: &Sandbox, name: &str, directives: &str) -> Nginx {
    let files = sandbox.path(name).display().to_string();
    sandbox.write("www/f", "data");
    Nginx::with(
        sandbox,
        "ssl",
        &format!("ssl_certificate {files}.pem; ssl_certificate_key {files}.key; {directives}"),
    )
}

#[test]
fn a_self_signed_certificate_counts_if_it_is_trusted_and_names_its_server() {
    let sandbox = Sandbox::new();
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2";
    sandbox.sh(&format!("{new} -subj /CN=lab -keyout other.key -out other.pem")).succeeds();
    for (names, is_right) in [
        ("/CN=lab -addext subjectAltName=IP:127.0.0.1", true),
        ("/CN=127.0.0.1", true),
        ("/CN=127.0.0.1 -addext subjectAltName=IP:127.0.0.2", false),
        ("/CN=127.0.0.10", false),
    ] {
        sandbox
            .sh(&format!("rm -f f; {new} -subj {names} -keyout own.key -out own.pem"))
            .succeeds();
        let nginx = secure(&sandbox, "own", "");
        let copy = |trusted| {
            sandbox.sh(&format!(
                "SSL_CERT_FILE={trusted} restage cp https://127.0.0.1:{}/f f",
                nginx.port
            ))
        };
        copy("other.pem").exits(1).says("not trusted");
        copy("own.pem").exits(i32::from(!is_right));
    }
}

#[test]
fn a_client_certificate_is_shown_when_it_is_asked_for() {
    let mut sandbox = Sandbox::new();
    certificate(&sandbox, "127.0.0.1");
    sandbox.set("SSL_CERT_FILE", sandbox.path("ca.pem"));
    let demand = format!(
        "ssl_verify_client on; ssl_client_certificate {};",
        sandbox.path("ca.pem").display()
    );
    let (strict, open) = (secure(&sandbox, "server", &demand), secure(&sandbox, "server", ""));
    let copy = |nginx: &Nginx, variables| {
        sandbox.sh(&format!("rm -f f; {variables} restage cp https://127.0.0.1:{}/f f", nginx.port))
    };
    sandbox.sh("cat server.pem server.key ca.pem > proxy").succeeds();
    sandbox.write(
        "named.yaml",
        "transfer: {client_certificate: ~/server.pem, client_key: ~/server.key}",
    );
    sandbox.write("keyless.yaml", "transfer: {client_certificate: server.pem}");
    copy(&strict, "").exits(1);
    copy(&strict, "X509_USER_PROXY=proxy").succeeds();
    copy(&strict, "X509_USER_CERT=server.pem X509_USER_KEY=server.key").succeeds();
    copy(&strict, "RESTAGE_CONFIG=named.yaml").succeeds();
    copy(&strict, "RESTAGE_CONFIG=keyless.yaml").exits(1).says("server.pem: it holds no PEM key");
    copy(&open, "X509_USER_PROXY=gone").succeeds();
}

#[test]
fn only_a_named_host_may_redirect_to_plain_http() {
    let mut sandbox = Sandbox::new();
    certificate(&sandbox, "127.0.0.1");
    sandbox.set("SSL_CERT_FILE", sandbox.path("ca.pem"));
    let plain = Nginx::start(&sandbox);
    let door = secure(&sandbox, "server", &format!("return 302 {}/f;", plain.url()));
    let copy = format!("restage cp https://127.0.0.1:{}/f f", door.port);
    sandbox.sh(&copy).exits(1).says("transfer.plain_redirects");
    sandbox.configure("transfer: {plain_redirects: [127.0.0.1]}");
    sandbox.sh(&copy).succeeds();
}

#[test]
fn the_systems_authorities_are_found_where_each_distribution_has_them() {
    let sandbox = Sandbox::new();
    certificate(&sandbox, "127.0.0.1");
    let nginx = secure(&sandbox, "server", "");
    let copy = |bundle: &str| {
        let system = format!("mount -t tmpfs none /etc && install -D ca.pem /etc/{bundle}");
        let copy = format!("restage cp https://127.0.0.1:{}/f f", nginx.port);
        sandbox.sh(&format!(
            "rm -f f; unset SSL_CERT_FILE SSL_CERT_DIR; unshare -rm sh -c '{system} && {copy}'"
        ))
    };
    // These are Debian's, RHEL's two, and that of SLES.
    for bundle in [
        "ssl/certs/ca-certificates.crt",
        "pki/tls/certs/ca-bundle.crt",
        "pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
        "ssl/ca-bundle.pem",
    ] {
        copy(bundle).succeeds();
    }
    copy("elsewhere.pem").exits(1).says("not trusted");
}

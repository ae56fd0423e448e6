//! FTP servers as archives and drop boxes set them up.

use restage_testkit::Protocol::{self, *};
use restage_testkit::{Link, Reply, Sandbox, Scripted, Server, noise, tree, wait_until};

fn serving(protocol: Protocol, extra: &str) -> (Sandbox, Server) {
    let mut sandbox = Sandbox::new();
    let server = Server::behind(&mut sandbox, protocol, Link::NEAR, extra);
    sandbox.write("d/small", "result");
    sandbox.write("d/large", noise(1, 6 << 20));
    (sandbox, server)
}

#[test]
fn a_drop_box_gets_its_files_and_no_draft() {
    for (protocol, extra) in [
        (Ftp, "anon_other_write_enable=NO"),
        (Ftp, "cmds_denied=RNFR,RNTO,DELE,SIZE,MDTM,LIST,RETR"),
        (Ftp, "cmds_denied=RNTO"),
        (ProFtpd, "<Limit RNFR RNTO DELE>\nDenyAll\n</Limit>"),
        (PureFtpd, "--norename --keepallfiles"),
    ] {
        let (sandbox, server) = serving(protocol, extra);
        sandbox
            .sh(&format!("restage cp d/ {}/in/", server.url))
            .succeeds()
            .says("allows no rename");
        assert_eq!(tree(&sandbox.path("www/in")), tree(&sandbox.path("d")), "{extra}");
    }
}

#[test]
fn a_server_that_renames_is_not_taken_for_a_drop_box() {
    for protocol in [Ftp, ProFtpd, PureFtpd] {
        let (sandbox, server) = serving(protocol, "");
        let copies = format!(
            "restage cp d/ {0}/ && restage cp d/ {0}/in/ && restage cp d/large {0}/small",
            server.url
        );
        let ran = sandbox.sh(&copies).succeeds();
        assert!(!ran.stderr.contains("warning"), "{ran:?}");
    }
}

#[test]
fn epsv_serves_where_pasv_is_refused() {
    let (sandbox, server) = serving(Ftp, "cmds_denied=PASV");
    sandbox
        .sh(&format!(
            "restage cp d/ {0}/d/ && restage cp {0}/d/ back && diff -r d back",
            server.url
        ))
        .succeeds();
}

#[test]
fn links_arrive_as_links_from_each_server() {
    for protocol in [Ftp, ProFtpd, PureFtpd] {
        let (sandbox, server) = serving(protocol, "");
        sandbox.sh("mkdir www/d; mv d www/d/v2; cd www/d; ln -s v2 latest; ln -s v2/small note; ln -s . loop").succeeds();
        sandbox.sh(&format!("restage cp {}/d/ in", server.url)).succeeds();
        assert_eq!(tree(&sandbox.path("in")), tree(&sandbox.path("www/d")), "{protocol:?}");
    }
}

#[test]
fn the_control_connection_is_kept_alive() {
    let (sandbox, server) = serving(Ftp, "");
    let _upload =
        sandbox.spawn(&format!("restage cp --bandwidth 10K d/large {}/f", server.url), "log");
    let timers = format!("ss -tno dst {}", server.address);
    wait_until("it has a timer", || sandbox.sh(&timers).stdout.contains("keepalive"));
}

#[test]
fn ftp_proxy_is_asked_for_ftp_addresses_unless_no_proxy_says_otherwise() {
    let (mut sandbox, server) = serving(Ftp, "");
    let proxy = Scripted::start(|request| match (&*request.method, &*request.path) {
        ("PUT", _) => Reply::new(201, ""),
        (_, "ftp://archive.invalid/d/") => {
            Reply::new(200, "<a href='f'>f</a> <a href='f;type=a'>view</a>")
                .header("Content-Type", "text/html")
        }
        (_, "ftp://archive.invalid/d/f") => {
            Reply::file(b"result", request.range()).header("Content-Type", "text/plain")
        }
        _ => Reply::new(404, ""),
    });
    sandbox.set("ftp_proxy", proxy.url());
    sandbox
        .sh("restage cp ftp://archive.invalid/d/ in && restage cp in/f ftp://archive.invalid/d/f")
        .succeeds();
    assert_eq!(
        (sandbox.names("in"), &proxy.requests("PUT")[0].body[..]),
        (vec!["f".into()], &b"result"[..])
    );
    sandbox
        .sh(&format!("no_proxy=127.0.0.0/8 restage cp in/f {}/f && cmp in/f www/f", server.url))
        .succeeds();
}

#[test]
fn ftp_proxy_is_never_asked_for_a_range() {
    let (mut sandbox, content) =
        (restage_testkit::Sandbox::new(), restage_testkit::noise(1, 3 << 20));
    let served = content.clone();
    let proxy = Scripted::start(move |request| Reply::file(&served, request.range()));
    sandbox.set("ftp_proxy", proxy.url());
    sandbox.sh("restage cp ftp://archive.invalid/f f").succeeds();
    restage_testkit::corrupt(&sandbox.path("f"), 2 << 20, 1);
    sandbox.sh("restage check --verify f").succeeds();
    assert!(sandbox.read("f") == content);
    assert!(proxy.requests("GET").iter().all(|request| request.range().is_none()));
}

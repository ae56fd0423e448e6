//! What only one protocol has, and what takes two servers.

use restage_testkit::{
    Fault, Link, Nginx, Protocol, Reply, Sandbox, Scripted, Server, corrupt, noise,
};

fn serving(protocol: Protocol) -> (Sandbox, Server) {
    let mut sandbox = Sandbox::new();
    let server = Server::start(&mut sandbox, protocol);
    sandbox.write("www/f", noise(1, 6 << 20));
    (sandbox, server)
}

#[test]
fn ssh_knows_aliases_and_jump_hosts_and_takes_one_connection_for_a_folder() {
    let (sandbox, server) = serving(Protocol::Ssh);
    // More than are under way at once, so that listings wait for files and files for listings.
    (0..1500)
        .for_each(|seed| drop(sandbox.write(format!("www/{}/{seed}", seed % 40), noise(seed, 10))));
    sandbox.sh("restage cp lab:$HOME/www/ a && diff -r www a").succeeds();
    assert_eq!(server.relay.take_connections(), 1);
    let jump = format!(
        "printf 'Host behind\\nHostName 127.0.0.1\\nPort {}\\nProxyJump lab\\n' >> .ssh/config",
        server.port
    );
    sandbox.sh(&format!("{jump}; restage cp scp://behind$HOME/www/f b && cmp www/f b")).succeeds();
    assert_eq!(server.relay.take_connections(), 1);
}

#[test]
fn an_scp_commands_hint_leads_to_a_repair() {
    let (sandbox, _server) = serving(Protocol::Ssh);
    sandbox.write("job", "#STAGEIN scp -F .ssh/config lab:$HOME/www/f f\n#STAGEOUT scp -F .ssh/config www/ lab:$HOME/sent/");
    sandbox.sh("mkdir sent; restage run job && cmp www/f sent/www/f").succeeds();
    corrupt(&sandbox.path("f"), 0, 9);
    sandbox
        .sh("restage check --verify f && cmp www/f f")
        .succeeds()
        .says("64.0 KiB from scp://lab/");
}

#[test]
fn an_unknown_host_or_key_is_refused_without_a_prompt_or_a_second_try() {
    for protocol in [Protocol::Ssh, Protocol::Libssh2] {
        let (sandbox, server) = serving(protocol);
        let copy = format!("TERM=dumb script -qec 'restage cp {}/ copy' /dev/null", server.url);
        sandbox
            .sh(&format!("mv .ssh/known_hosts aside; {copy}"))
            .exits(1)
            .says("Host key verification failed");
        server.relay.take_connections();
        sandbox
            .sh(&format!("mv aside .ssh/known_hosts; rm .ssh/id_ed25519; {copy}"))
            .exits(1)
            .says("Permission denied");
        assert_eq!(server.relay.take_connections(), 1);
    }
}

#[test]
fn without_an_ssh_program_libssh2_carries_the_transfer() {
    let (sandbox, server) = serving(Protocol::Ssh);
    sandbox
        .sh(&format!("PATH=/nowhere $(which restage) cp {}/f f && cmp www/f f", server.url))
        .succeeds();
}

#[test]
fn a_servers_connection_limit_is_found_and_kept() {
    for (protocol, limit) in
        [(Protocol::Ftp, "max_clients=2"), (Protocol::Http, "limit_conn all 2; limit_rate 400k;")]
    {
        let mut sandbox = Sandbox::new();
        let server = Server::behind(&mut sandbox, protocol, Link::NEAR, limit);
        sandbox.configure("transfer: {retries: 5, retry_delay: 100ms}");
        (0..24).for_each(|seed| drop(sandbox.write(format!("www/{seed}"), noise(seed, 50_000))));
        sandbox.sh(&format!("restage cp {}/ copy && diff -r www copy", server.url)).succeeds();
    }
}

#[test]
fn ftp_logs_in_from_netrc_and_checks_the_certificate() {
    let (sandbox, server) = serving(Protocol::Ftps);
    let copy = format!("restage cp {}/f f", server.url);
    sandbox.sh(&format!("SSL_CERT_FILE=/dev/null {copy}")).exits(1).says("not trusted");
    sandbox.write(
        ".netrc",
        format!(
            "machine {} login alice password hunter2",
            server.address.split(':').next().unwrap()
        ),
    );
    assert!(!sandbox.sh(&copy).exits(1).says("530").stderr.contains("hunter2"));
}

#[test]
fn one_chirp_server_sends_to_another_itself() {
    let (sandbox, source) = serving(Protocol::Chirp);
    let mut elsewhere = Sandbox::new();
    let target = Server::start(&mut elsewhere, Protocol::Chirp);
    sandbox.sh(&format!("restage cp {}/f {}/d/f", source.url, target.url)).succeeds();
    assert!(elsewhere.read("www/d/f") == noise(1, 6 << 20) && source.relay.take_bytes() < 10_000);
}

#[test]
fn a_mirror_on_another_protocol_takes_over_in_mid_file() {
    let (mut sandbox, first) = serving(Protocol::Http);
    let second = Server::start(&mut sandbox, Protocol::Ssh);
    // With several streams, the others would make up for the one that is cut.
    sandbox.configure("transfer: {connections: 1}");
    first.relay.fail_after(4 << 20, Fault::Cut);
    let summary = sandbox
        .sh(&format!("restage cp --json {}/f f mirror={}/f && cmp f www/f", first.url, second.url))
        .succeeds()
        .json();
    assert!(summary["bytes"] == 6 << 20 && second.relay.take_bytes() > 1 << 20, "{summary}");
}

#[test]
fn s3_takes_its_endpoint_and_keys_from_a_profile_or_goes_anonymous() {
    let server = Scripted::start(|request| {
        Reply::file(b"x", request.range()).header("Last-Modified", "Sat, 19 Dec 2026 01:00:00 GMT")
    });
    let sandbox = Sandbox::new();
    sandbox.write(
        ".aws/config",
        format!("[profile lab]\nregion = north\nendpoint_url = {}\n", server.url()),
    );
    let signature = |line: &str| {
        sandbox.sh(&format!("rm -f f; {line} restage cp s3://bucket/key f")).succeeds();
        server.requests("GET").pop().unwrap().headers.remove("authorization").unwrap_or_default()
    };
    assert_eq!(signature("AWS_PROFILE=lab"), "");
    sandbox.write(".aws/credentials", "[lab]\naws_access_key_id=FILE\naws_secret_access_key=s\n");
    let signed = signature("AWS_PROFILE=lab");
    assert!(signed.contains("Credential=FILE/") && signed.contains("/north/s3/"), "{signed}");
    assert!(
        signature("AWS_PROFILE=lab AWS_ACCESS_KEY_ID=VARIABLE AWS_SECRET_ACCESS_KEY=s")
            .contains("Credential=VARIABLE/")
    );
    sandbox
        .sh(&format!(
            "AWS_ENDPOINT_URL={} AWS_PROFILE=nosuch restage cp s3://bucket/key f",
            server.url()
        ))
        .exits(1)
        .says("no AWS profile nosuch");
}

#[test]
fn a_token_goes_to_its_host_and_a_proxy_is_used() {
    let server = Scripted::start(|request| {
        Reply::new(200, format!("{} {:?}", request.path, request.headers.get("authorization")))
    });
    let mut sandbox = Sandbox::new();
    sandbox.write("token", "abc\n");
    sandbox
        .configure(&format!("transfer: {{token_files: {{'127.0.0.1:{}': ~/token}}}}", server.port));
    sandbox
        .sh(&format!(
            "restage cp {0}/f a && http_proxy={0} restage cp http://localhost:9/f b",
            server.url()
        ))
        .succeeds();
    assert_eq!(
        [sandbox.text("a"), sandbox.text("b")],
        ["/f Some(\"Bearer abc\")", "http://localhost:9/f None"]
    );
}

#[test]
fn more_streams_join_where_one_is_slow_and_never_more_than_allowed() {
    let mut sandbox = Sandbox::new();
    let nginx = Nginx::with(&sandbox, "", "limit_rate 4m;");
    sandbox.configure("transfer: {connections: 3}");
    sandbox.write("www/f", noise(1, 40 << 20));
    sandbox.sh(&format!("restage cp {}/f f && cmp f www/f", nginx.url())).succeeds();
    let requests = nginx.take_requests();
    let connections: std::collections::HashSet<_> =
        requests.iter().filter(|request| request[0] == "GET").map(|request| &request[3]).collect();
    assert!((2..=4).contains(&connections.len()), "{requests:?}");
}

#[test]
fn a_bandwidth_limit_slows_a_copy_down() {
    let sandbox = Sandbox::new();
    sandbox.write("f", noise(1, 3 << 20));
    assert!(
        sandbox.sh("restage cp --json --bandwidth 2M f g").succeeds().json()["seconds"]
            .as_f64()
            .unwrap()
            > 1.4
    );
}

mod tools {
    use super::*;

    /// Does what restage expects of hsi. HPSS itself cannot run here.
    const HSI: &str = r#"echo "$*" >> $HOME/sessions
        one() {
            eval "set -- $1"
            case $1$2 in
            get-) cat "$HOME/archive/$4" ;;
            put-P) cat > "$HOME/archive/$5" ;;
            get-O) IFS=: read -r from to length <<< "$3"
                dd if="$HOME/archive/$6" of="$4" iflag=skip_bytes,count_bytes oflag=seek_bytes skip=$from seek=$to count=$length conv=notrunc ;;
            esac
        }
        if [[ ${!#} == [gp][eu]t* ]]; then one "${!#}"; else while read -r line; do one "$line" || exit; done; fi"#;

    #[test]
    fn hsi_gets_all_of_a_repairs_ranges_in_one_session() {
        let mut sandbox = Sandbox::new();
        sandbox.write_program("bin/hsi", HSI);
        sandbox.add_to_path(&sandbox.path("bin"));
        sandbox.write("source", noise(1, 4 << 20));
        sandbox.sh("mkdir archive; restage cp source 'hsi://me@/~/a b' && restage cp 'hsi://me@/~/a b' f && rm sessions").succeeds();
        (0..3).for_each(|at| corrupt(&sandbox.path("f"), at << 20, 9));
        sandbox
            .sh("restage check --verify f && cmp f source")
            .succeeds()
            .says("repaired with 192.0 KiB");
        assert_eq!(sandbox.text("sessions"), "-q -l me\n");
        sandbox.sh("restage cp 'hsi:///a;rm b' g").exits(1).says("cannot take a name");
    }

    #[test]
    fn a_sites_tool_gets_names_as_data_and_its_failure_leaves_no_file() {
        let mut sandbox = Sandbox::new();
        sandbox.configure("transfer: {tools: {vault: {get: [printf, '%s|', '{host}', '{path}']}, flaky: {get: [sh, -c, 'echo half; exit 3']}}}");
        sandbox.sh("restage cp 'vault://h/$(x) {host}' f").succeeds();
        assert_eq!(sandbox.text("f"), "h|/$(x) {host}|");
        sandbox.sh("restage cp flaky://h/f g").exits(1).says("sh failed (exit status: 3)");
        sandbox.sh("restage cp f vault://h/f").exits(1).says("uploading is not supported");
        assert!(!sandbox.has("g"));
    }
}

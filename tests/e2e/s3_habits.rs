//! Buckets, keys and profiles with which the aws command works.

use restage_testkit::{Protocol, Reply, Request, Sandbox, Scripted, Server, noise};

fn signature(request: &Request) -> &str {
    request.headers.get("authorization").map_or("", String::as_str)
}

fn with_keys(server: &Scripted) -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.set("AWS_ENDPOINT_URL", server.url());
    sandbox.write(
        ".aws/credentials",
        "[default]\naws_access_key_id = key\naws_secret_access_key = secret\n",
    );
    sandbox
}

/// A real server whose bucket has these keys, spelled as in a URL. Each holds `data`.
fn bucket(keys: &[&str]) -> (Sandbox, Server) {
    let mut sandbox = Sandbox::new();
    let server = Server::start(&mut sandbox, Protocol::S3);
    sandbox.write("data", "data");
    for key in keys {
        sandbox
            .sh(&format!(
                "curl -sf --path-as-is -T data 'http://127.0.0.1:{}/bucket/{key}'",
                server.port
            ))
            .succeeds();
    }
    (sandbox, server)
}

#[test]
fn a_bucket_is_followed_to_its_region() {
    let redirects: [fn() -> Reply; 2] = [
        || Reply::new(301, "").header("x-amz-bucket-region", "eu-west-1"),
        || Reply::new(400, "<Error><Region>eu-west-1</Region></Error>"),
    ];
    for redirect in redirects {
        let server =
            Scripted::start(move |request| match signature(request).contains("/eu-west-1/s3/") {
                true => Reply::file(b"data", request.range()),
                false => redirect(),
            });
        with_keys(&server).sh("printf data > f; restage cp f s3://lab/f").succeeds();
        assert_eq!(server.requests("PUT").last().unwrap().body, b"data");
    }
}

#[test]
fn a_key_is_literal_and_one_with_escapes_is_still_found() {
    let (sandbox, _server) = bucket(&["t=00%253A00/a%2Bb", "old%20name", "x%20y", "x%2520y"]);
    sandbox
        .sh("restage cp s3://bucket/t=00%3A00/a+b in/ && restage cp 's3://bucket/t=00%3A*' glob/")
        .succeeds();
    sandbox
        .sh("restage cp s3://bucket/old%20name in/ && restage cp s3://bucket/x%20y in/")
        .succeeds();
    assert_eq!(sandbox.names("in"), ["a+b", "old name", "x%20y"]);
    sandbox.sh("printf XX | dd of=in/a+b conv=notrunc; restage check --force --verify in && cmp data in/a+b").succeeds();
    sandbox.sh("restage cp data s3://bucket/up/100%41 && restage cp s3://bucket/up/ back && cmp data back/100%41").succeeds();
    assert!(sandbox.has("glob/t=00%3A00/a+b"));
}

#[test]
fn an_odd_key_is_named_and_stops_no_other() {
    let (sandbox, _server) = bucket(&["d/a", "d/x", "d/x/y", "d//z", "d/./w", "d/bell%07"]);
    sandbox
        .sh("restage cp s3://bucket/d/ in")
        .exits(1)
        .says("the key d/x is also")
        .says("the key d// and")
        .says("the key d/./ and");
    assert_eq!(sandbox.names("in"), ["a", "bell\x07", "x"]);
    sandbox.sh("cmp data in/x/y && restage cp s3://bucket/d//z z && restage cp s3://bucket/d/x x && cmp z x").succeeds();
}

#[test]
fn a_listing_of_several_pages_is_read_to_its_end() {
    let server = Scripted::start(|request| {
        let page = |key, more| {
            format!(
                "<ListBucketResult><Contents><Key>d/{key}</Key><Size>1</Size></Contents>{more}</ListBucketResult>"
            )
        };
        match &request.path {
            path if path.contains("marker=d%2Fb") => Reply::new(200, page("c", "")),
            path if path.contains("token=t") => {
                Reply::new(200, page("b", "<IsTruncated>true</IsTruncated>"))
            }
            path if path.contains('?') => {
                Reply::new(200, page("a", "<NextContinuationToken>t</NextContinuationToken>"))
            }
            _ => Reply::file(b"x", request.range()),
        }
    });
    let sandbox = with_keys(&server);
    sandbox.sh("restage cp s3://lab/d/ in").succeeds();
    assert_eq!(sandbox.names("in"), ["a", "b", "c"]);
}

#[test]
fn checksum_headers_can_be_switched_off() {
    let server = Scripted::start(|request| {
        match request.headers.keys().any(|name| name.contains("checksum")) {
            true => Reply::new(400, "<Error><Message>Unknown checksum header</Message></Error>"),
            false => Reply::file(b"data", None),
        }
    });
    let sandbox = with_keys(&server);
    sandbox.sh("printf data > f; restage cp f s3://lab/f").exits(1).says("when_required");
    sandbox.sh("AWS_REQUEST_CHECKSUM_CALCULATION=WHEN_REQUIRED restage cp f s3://lab/f").succeeds();

    let (sandbox, _server) = bucket(&[]);
    sandbox.write(".aws/config", "[default]\nrequest_checksum_calculation = when_required");
    sandbox.write("large", noise(1, 9 << 20));
    sandbox
        .sh("restage cp large s3://bucket/f && restage cp s3://bucket/f back && cmp large back")
        .succeeds();
}

#[test]
fn a_profile_names_its_endpoint_by_a_services_section_and_its_keys_by_a_program() {
    let (server, sandbox) =
        (Scripted::start(|request| Reply::file(b"x", request.range())), Sandbox::new());
    let issue = |expiration| {
        let keys = format!(
            r#"{{"Version": 1, "AccessKeyId": "'$1'", "SecretAccessKey": "s", "Expiration": "{expiration}"}}"#
        );
        sandbox.write_program("issuer", &format!("echo >> calls; echo '{keys}'"))
    };
    let config = |services| {
        let endpoints = format!(
            "[services lab]\nsqs =\n  endpoint_url = http://127.0.0.1:1\ns3 =\n  endpoint_url = {}",
            server.url()
        );
        let process =
            format!("credential_process = \"{}\" ISSUED", sandbox.path("issuer").display());
        sandbox.write(".aws/config", format!("[default]\nendpoint_url = http://127.0.0.1:1\nservices = {services}\n{process}\n{endpoints}"));
    };
    config("lab");
    for (expiration, calls) in [("2999-01-01T00:00:00Z", 1), ("2001-01-01T00:00:00+00:00", 2)] {
        issue(expiration);
        sandbox.sh("rm -f calls f; restage cp s3://lab/f f").succeeds();
        assert_eq!(sandbox.text("calls").len(), calls);
    }
    assert!(signature(&server.requests("GET")[0]).contains("Credential=ISSUED/"));
    sandbox.write_program("issuer", "echo hunter2");
    assert!(
        !sandbox
            .sh("restage cp s3://lab/f g")
            .exits(1)
            .says("credential_process")
            .stderr
            .contains("hunter2")
    );
    config("typo");
    sandbox.sh("restage cp s3://lab/f g").exits(1).says("[services typo]");
}

#[test]
fn a_public_bucket_is_read_without_the_keys_that_it_refuses() {
    let server = Scripted::start(|request| match signature(request) {
        "" if request.method != "PUT" => Reply::file(b"data", request.range()),
        _ => Reply::new(403, ""),
    });
    let sandbox = with_keys(&server);
    sandbox.sh("restage cp s3://anonymous@open/f named").succeeds();
    assert_eq!(server.requests("HEAD").iter().map(signature).collect::<Vec<_>>(), [""]);
    sandbox.sh("restage cp s3://open/f found && cmp named found").succeeds();
    sandbox.sh("restage cp found s3://open/g").exits(1).says("access is denied");
    assert!(server.requests("PUT").iter().all(|request| !signature(request).is_empty()));
}

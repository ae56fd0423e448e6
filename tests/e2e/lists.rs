//! Transfers whose source is a list.

use restage_testkit::{Nginx, Sandbox};

fn published(sandbox: &Sandbox) -> Nginx {
    sandbox.sh("mkdir -p www/v1/sub; cd www/v1; echo a > 'a b'; echo c > sub/c; echo x > other; sha256sum 'a b' sub/c > SUMS").succeeds();
    Nginx::start(sandbox)
}

#[test]
fn a_list_of_checksums_brings_its_files_verified() {
    let sandbox = Sandbox::new();
    let nginx = published(&sandbox);
    let copy = |rest: &str| {
        sandbox.sh(&format!("restage cp --json {}/v1/SUMS {rest} list=yes", nginx.url()))
    };
    let files = |folder| sandbox.sh(&format!("cd {folder}; find . -type f | sort")).stdout;
    assert_eq!(copy("in").succeeds().json()["copied"], 2);
    assert_eq!(files("in"), "./a b\n./sub/c\n");
    assert_eq!(copy("in").succeeds().json()["unchanged"], 2);
    copy("part exclude=sub/").succeeds();
    assert_eq!(files("part"), "./a b\n");
    copy(&format!("none md5={}", "0".repeat(32))).exits(1).says("SUMS: checksum mismatch");

    sandbox.sh("cp -r www/v1 mirror; echo d > www/v1/sub/c").succeeds();
    copy("spoilt").exits(1).says("sub/c: checksum mismatch");
    assert_eq!(files("spoilt"), "./a b\n");
    copy("spoilt mirror=mirror/SUMS").succeeds();
    assert_eq!(sandbox.text("spoilt/sub/c"), "c\n");
}

#[test]
fn only_the_users_own_list_may_name_what_lies_elsewhere() {
    let sandbox = Sandbox::new();
    let nginx = published(&sandbox);
    let list =
        format!("{}/v1/other\n{}\n", nginx.url(), sandbox.write("private/key", "secret").display());
    sandbox.write("www/list", list);
    sandbox
        .sh(&format!("restage cp {}/list in list=yes", nginx.url()))
        .exits(1)
        .says("line 2: a list from a server");
    assert!(!sandbox.has("in"));
    sandbox
        .sh("restage cp www/list in list=yes && restage cp absent in list=yes optional=yes")
        .succeeds();
    assert_eq!(sandbox.names("in"), ["key", "other"]);
}

#[test]
fn a_runs_listed_input_is_protected_and_its_listed_results_leave() {
    let sandbox = Sandbox::new();
    let nginx = published(&sandbox);
    let script = format!(
        "#STAGEIN {}/v1/SUMS -> in list=yes\nprintf X | dd of=in/sub/c conv=notrunc; restage check --force --verify in\n\
         mkdir out; cp in/sub/c out/r; touch out/junk; echo r > out/keep\n\
         #STAGEOUT -cleanup\n#STAGEOUT out/keep -> saved list=yes",
        nginx.url()
    );
    sandbox.write("job.sh", script);
    sandbox.sh("restage run job.sh").succeeds();
    assert_eq!((sandbox.names("saved"), &*sandbox.text("saved/r")), (vec!["r".into()], "c\n"));
    assert_eq!(sandbox.names("out"), ["junk", "keep"]);
}

#[test]
fn a_blank_at_the_end_of_a_line_counts_only_if_the_file_has_it() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir v; cd v; echo 1 > a; echo 2 > 'b '; md5sum 'b ' > exact; md5sum a | sed 's/$/  /' > edited").succeeds();
    sandbox.sh("restage cp v/exact in list=yes && restage cp v/edited in list=yes").succeeds();
    assert_eq!(sandbox.names("in"), ["a", "b "]);
}

#[test]
fn an_optional_list_is_skipped_only_if_no_mirror_may_have_it() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::with(
        &sandbox,
        "",
        "if ($request_method = HEAD) { return 404; } location /locked { return 403; }",
    );
    let copy = |mirror| {
        sandbox.sh(&format!(
            "restage cp gone in list=yes optional=yes mirror={}/{mirror}",
            nginx.url()
        ))
    };
    copy("gone").succeeds().says("skipped");
    copy("locked").exits(1);
}

//! `restage ls`, and `restage cp --dry-run`.

use restage_testkit::{Protocol, Sandbox, Server, age, tree};
use serde_json::Value;

fn column(list: &Value, field: &str) -> Vec<String> {
    list.as_array().unwrap().iter().map(|one| one[field].to_string().replace('"', "")).collect()
}

#[test]
fn ls_shows_a_folder_a_glob_or_a_file() {
    for protocol in [Protocol::Http, Protocol::Ssh, Protocol::Ftp, Protocol::S3] {
        let mut sandbox = Sandbox::new();
        let server = Server::start(&mut sandbox, protocol);
        sandbox
            .sh(&format!(
                "mkdir -p d/sub; echo abc > d/a.fq; touch d/sub/b; restage cp d/ {}/d/",
                server.url
            ))
            .succeeds();
        let ls = |rest: &str| sandbox.sh(&format!("restage ls {}/{rest}", server.url));
        let folder = ls("d/ --json").succeeds().json();
        assert_eq!(
            [column(&folder, "name"), column(&folder, "kind"), column(&folder, "size")],
            [["a.fq", "sub"], ["file", "folder"], ["4", "null"]]
        );
        assert_eq!(column(&ls("d -R --json").succeeds().json(), "name"), ["a.fq", "sub", "sub/b"]);
        for one in ["d/a.fq", "'d/*.fq'"] {
            let shown = ls(one).succeeds().stdout;
            assert!(shown.starts_with("4 B  ") && shown.ends_with("  a.fq\n"), "{shown}");
        }
        ls("nosuch").exits(1).says("nosuch");
    }
}

#[test]
fn a_dry_run_says_what_the_copy_then_does_and_changes_nothing() {
    let mut sandbox = Sandbox::new();
    let server = Server::start(&mut sandbox, Protocol::Ssh);
    for (options, to, folder) in [
        ("", "in".into(), "in"),
        ("--keep-times", "out".into(), "out"),
        ("", format!("{}/up", server.url), "www/up"),
    ] {
        let copy = |flags: &str| {
            sandbox.sh(&format!("restage cp {options} {flags} d/ {to} exclude=*.tmp")).succeeds()
        };
        sandbox.sh("rm -rf d").succeeds();
        ["changed", "same", "x.tmp"]
            .iter()
            .for_each(|name| age(&sandbox.write(format!("d/{name}"), "1"), 1));
        copy("--dry-run").says("would copy 2 files, 2 B");
        assert!(!sandbox.has(folder));
        copy("");
        sandbox.sh("echo 2 > d/changed; mkdir d/new; touch d/new/f").succeeds();
        let before = tree(&sandbox.path(folder));
        assert_eq!(
            column(&copy("-n --json").json()["files"], "action"),
            ["replace", "create", "skip"]
        );
        assert_eq!(tree(&sandbox.path(folder)), before);
        assert_eq!(copy("--json").json()["copied"], 2);
    }
    sandbox.sh("restage cp --dry-run nosuch in").exits(1).says("No such file");
}

//! Command directives, and the hints that they leave.

use restage_testkit::{Nginx, Sandbox, corrupt, noise};

fn run(sandbox: &Sandbox, lines: &str) -> restage_testkit::Ran {
    let directives: String =
        lines.lines().map(|line| format!("#STAGEIN {}\n", line.trim_start())).collect();
    sandbox.write("job", directives);
    sandbox.sh("restage run job")
}

fn sources(sandbox: &Sandbox, file: &str) -> String {
    sandbox.abridge(sandbox.sh(&format!("lfs-getrecov {file}")).stdout.trim())
}

#[test]
fn consecutive_lines_are_one_script_that_stops_at_the_first_failure() {
    let sandbox = Sandbox::new();
    run(
        &sandbox,
        "mkdir d; cd d\nX=1\nfor n in a b; do\necho $X$n >> list\ndone\ncat > doc <<E\n- a -> b\nE",
    )
    .succeeds();
    assert_eq!([sandbox.text("d/list"), sandbox.text("d/doc")], ["1a\n1b\n", "- a -> b\n"]);
    for failing in ["false", "false && true", "false | cat", "nosuch-program"] {
        run(&sandbox, &format!("true\n{failing}\ntouch reached")).exits(1).says("line 2: ");
        assert!(!sandbox.has("reached"), "{failing}");
    }
}

#[test]
fn real_tools_leave_hints_on_what_they_produced() {
    let sandbox = Sandbox::new();
    let url = Nginx::start(&sandbox);
    let (_nginx, url) = (&url, url.url());
    sandbox.write("www/f", noise(1, 2 << 20));
    sandbox.write("data/sub/a.txt", "a");
    sandbox.write("scratch/tree/older", "not from there");
    let lines = format!(
        "cd $SCRATCH && wget -q {url}/f
        NAME=$(echo by-curl); curl -sf {url}/f -o $NAME
        curl -sf {url}/f > redirected
        cp -r ../data new
        cp ../data/sub/*.txt .
        rsync -a ../data/ tree
        scp ../www/f by-scp"
    );
    run(&sandbox, &lines).succeeds();
    for file in ["f", "by-curl", "redirected"] {
        assert_eq!(sources(&sandbox, &format!("scratch/{file}")), format!("{url}/f"));
    }
    for file in ["new/sub/a.txt", "a.txt", "tree/sub/a.txt"] {
        assert_eq!(
            sources(&sandbox, &format!("scratch/{file}")),
            "file://~/scratch/../data/sub/a.txt"
        );
    }
    assert_eq!(sources(&sandbox, "scratch/tree/older"), "");
    for file in ["scratch/by-curl", "scratch/by-scp"] {
        corrupt(&sandbox.path(file), 0, 10);
        sandbox
            .sh(&format!("restage check --verify {file} && cmp {file} www/f"))
            .succeeds()
            .says("repaired with 64.0 KiB");
    }
}

#[test]
fn no_hint_is_guessed() {
    let sandbox = Sandbox::new();
    let nginx = Nginx::start(&sandbox);
    sandbox.write("www/f", "content");
    sandbox.write("kept", "mine");
    let lines = format!(
        "curl -s {0}/f | rev > piped
        curl -s -r 0-2 {0}/f -o part
        curl -s {0}/f -o edited; echo more >> edited
        cp -n www/f kept
        if true; then cp www/f conditional; fi
        cp $(echo www/f) substituted",
        nginx.url()
    );
    run(&sandbox, &lines).succeeds();
    for file in ["piped", "part", "edited", "kept", "conditional", "substituted"] {
        sandbox.sh(&format!("lfs-getrecov {file}")).exits(1).says("no recovery hints");
    }
}

/// HPSS cannot run here, and scp needs no server to show which arguments it gets.
#[test]
fn the_papers_hsi_and_scp_lines_work_as_printed() {
    let mut sandbox = Sandbox::new();
    sandbox.write_program(
        "bin/hsi",
        "printf '<%s>' \"$@\" > hsi-arguments; set -- ${!#}; echo archived > $2",
    );
    sandbox.write_program("bin/scp", "printf '<%s>' \"$@\" > scp-arguments");
    sandbox.add_to_path(&sandbox.path("bin"));
    let scratch = sandbox.path("").display().to_string();
    let script = format!(
        "#PBS -l nodes=128, walltime=12:00
        #STAGEIN hsi -q -A keytab -k my_keytab_file -l user \"get {scratch}destination_file : input_file\"
        mkdir output
        #STAGEOUT scp {scratch}output/ user@destination_host:/home/user/"
    );
    sandbox.write("job", script);
    sandbox.sh("restage run job").succeeds();
    let arguments = |name| sandbox.abridge(&sandbox.text(name));
    assert_eq!(
        arguments("hsi-arguments"),
        "<-q><-A><keytab><-k><my_keytab_file><-l><user><get ~/destination_file : input_file>"
    );
    assert_eq!(arguments("scp-arguments"), "<-r><~/output/><user@destination_host:/home/user/>");
    let keytab = format!("{scratch}my_keytab_file").replace('/', "%2F");
    let source = format!("hsi://user;auth=keytab;keytab={keytab}@/~/input_file");
    assert_eq!(sources(&sandbox, "destination_file"), source);
}

#[test]
fn logs_hold_the_output_but_neither_arguments_nor_escapes() {
    let sandbox = Sandbox::new();
    run(&sandbox, "printf 'said\\033[2J\\n'\nfalse --password=hunter2").exits(1);
    let logs =
        sandbox.sh("restage logs 1.local; restage status 1.local").says("said\\u{1b}[2J").stdout;
    assert!(!logs.contains("hunter2"), "{logs}");
}

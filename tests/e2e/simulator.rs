//! `restage simulate`

use restage_testkit::Sandbox;

fn world() -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.set("LOG", concat!(env!("CARGO_MANIFEST_DIR"), "/examples/jobs.swf"));
    sandbox
}

#[test]
fn the_table_of_a_schedule_with_one_failure() {
    let sandbox = Sandbox::new();
    let rest = "-1 ".repeat(13);
    sandbox
        .write("log", format!("; MaxProcs: 1\n1 0 -1 1000 1 {rest}\n2 10 -1 100 1 {rest}\n3 20\n"));
    sandbox.write("failures", "node,start,duration\n2,990,3h\n");
    let options = "--osts 4 --input-size 400M --spread 1 --bandwidth 1M --local-bandwidth 100M";
    let ran =
        sandbox.sh(&format!("restage simulate log --failures failures --spare-running {options}"));
    insta::assert_snapshot!(
        ran.succeeds().says("skipped 1 row: fewer than 18 fields (at log:4)").stdout
    );
}

#[test]
fn the_json_has_each_mode_and_stripe_count_and_depends_on_the_seed_alone() {
    let sandbox = world();
    let simulate = |rest: &str| {
        sandbox.sh(&format!("restage simulate --json --mtbf 20d {rest}")).succeeds().json()
    };
    let first = simulate("$LOG");
    let scenarios = first["scenarios"].as_array().unwrap();
    let names: Vec<_> = scenarios
        .iter()
        .map(|s| format!("{}{}", s["mode"].as_str().unwrap(), s["stripes"]))
        .collect();
    assert_eq!((names.len(), &*names[0], &*names[11]), (12, "ideal4", "recover32"));
    assert_eq!(scenarios[0]["sd_wait"], scenarios[9]["sd_wait"]);
    assert!(scenarios[11]["bytes_fetched"].as_f64() < scenarios[10]["bytes_fetched"].as_f64());
    sandbox
        .sh("mkdir d; head -n 100 $LOG | gzip > d/1; tail -n +101 $LOG | sed 's/$/\\r/' > d/2")
        .succeeds();
    assert_eq!([simulate("d"), simulate("- < $LOG")], [first.clone(), first.clone()]);
    assert_ne!(simulate("$LOG --seed 2")["scenarios"], first["scenarios"]);
}

#[test]
fn the_page_has_charts_by_stripe_count_load_and_staging() {
    let sandbox = world();
    sandbox.sh("restage simulate $LOG --mtbf 20d --html page.html").succeeds().says("MEAN WAIT");
    let page = sandbox.text("page.html");
    assert_eq!((page.matches("<svg").count(), page.contains("NaN")), (11, false));
}

#[test]
fn bad_input_is_named_and_exits_2() {
    let sandbox = world();
    for (arguments, words) in [
        ("missing", "cannot read missing"),
        ("/bin/sh", "it is not text"),
        ("$LOG --stripes 65", "with 64 OSTs"),
        ("$LOG --load 0", "a load must be"),
        ("$LOG --bandwidth 0", "a bandwidth"),
        ("$LOG --failures $LOG", "line 1"),
    ] {
        sandbox.sh(&format!("restage simulate {arguments}")).exits(2).says(words);
    }
}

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
    assert!(page.contains("</h1>\n<p class=\"lead\">At load 1 with 32 stripes, against owners"));
}

#[test]
fn every_entry_in_a_legend_has_a_line() {
    let sandbox = world();
    for options in ["--mtbf 20d", "--mtbf 20d --stripes 8 --only ideal,recover", "--mtbf 9000d"] {
        let page =
            sandbox.sh(&format!("restage simulate $LOG {options} --html -")).succeeds().stdout;
        let mut entries = 0;
        for chart in page
            .split("<svg")
            .skip(1)
            .filter(|chart| chart.contains("\nideal\n") || chart.contains("\nrecover\n"))
        {
            let of = |tag| chart.lines().filter(move |line| line.starts_with(tag));
            let colours =
                of("<rect").skip(1).filter_map(|line| line.split("fill=").nth(1)?.get(..9));
            for colour in colours {
                let is_line = |line: &str| line.contains(colour) && line.matches(',').count() > 1;
                assert!(of("<polyline").any(is_line), "{options}: {colour} in {chart}");
                entries += 1;
            }
        }
        assert!(entries >= 8, "{options}: {entries}");
    }
}

#[test]
fn the_named_baseline_is_an_owner_who_never_acts_and_a_repair_of_28_hours() {
    let sandbox = world();
    let simulate = |rest: &str| {
        sandbox
            .sh(&format!("restage simulate $LOG --json --mtbf 60d --stripes 32 --rounds 5 {rest}"))
            .succeeds()
            .json()
    };
    let (named, spelled) =
        (simulate("--baseline wait-for-node"), simulate("--owner-delay 1000d --repair-time 28h"));
    assert_eq!(named["scenarios"], spelled["scenarios"]);
    assert_eq!(named["staging"], simulate("")["staging"]);
    assert!(named["assumptions"].to_string().contains("waits until the I/O node is back"));
    assert!(
        named["conclusion"]
            .as_str()
            .unwrap()
            .contains("against jobs that wait for the failed node")
    );
}

#[test]
fn running_jobs_fare_as_the_daemon_is_configured_unless_an_option_says_otherwise() {
    let mut sandbox = world();
    let mut recovered = |recovery: &str, option: &str| {
        sandbox.configure(&format!("recovery: {{{recovery}}}"));
        let line =
            format!("restage simulate $LOG --json --mtbf 20d --stripes 32 --only recover {option}");
        sandbox.sh(&line).succeeds().json()["scenarios"][0].clone()
    };
    let choices =
        [("", "block"), ("requeue: true", "requeue"), ("repair_running: false", "in-place")];
    let [blocked, requeued, in_place] = choices.map(|(recovery, name)| {
        let configured = recovered(recovery, "");
        assert_eq!(configured, recovered("requeue: true", &format!("--running {name}")));
        configured["lost_node_hours"].as_f64().unwrap()
    });
    assert!(
        in_place < requeued.min(blocked) && requeued != blocked,
        "{in_place} {requeued} {blocked}"
    );
}

#[test]
fn a_table_of_failures_from_another_year_is_pointed_out_in_every_form_of_output() {
    let sandbox = Sandbox::new();
    sandbox.write("log", "JobID|Submit|Start|End|NCPUS\n1|2025-03-01T08:00:00|2025-03-01T08:00:00|2025-03-05T20:00:00|8\n");
    sandbox.write("failures", "node,start,duration\noss3,2024-03-02T10:00:00,5h\n");
    let words = "no failure falls within the job log: the table covers 2024-03-02 10:00";
    for form in ["--json", "--html -"] {
        let ran =
            sandbox.sh(&format!("restage simulate log --failures failures {form}")).succeeds();
        assert!(ran.stderr.contains(words) && ran.stdout.contains(words), "{ran:?}");
        ran.says("this study says nothing about recovery");
    }
    sandbox.write("failures", "node,start,duration\n");
    sandbox.sh("restage simulate log --failures failures").exits(2).says("it has no failure");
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
        ("$LOG --operator-delay 1h", "add --running in-place"),
        ("$LOG --failures $LOG", "line 1"),
    ] {
        sandbox.sh(&format!("restage simulate {arguments}")).exits(2).says(words);
    }
}

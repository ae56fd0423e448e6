//! Folders of small files, which are written in batches.

use restage_testkit::{Lustre, Sandbox, noise, tree, wait_until};
use rustix::process::Signal;

use crate::lustre::osts;

/// Makes `from/`, with a few files at its top and `count` in `from/many/`.
fn source(count: u64) -> Sandbox {
    let sandbox = Sandbox::new();
    for n in 0..count {
        sandbox.write(format!("from/many/{n}"), noise(n, 10_000));
    }
    for name in ["a", "b", "many/deep/c"] {
        sandbox.write(format!("from/{name}"), name);
    }
    sandbox
}

fn is_whole(sandbox: &Sandbox, copy: &str) {
    assert_eq!(tree(&sandbox.path("from")), tree(&sandbox.path(copy)));
    sandbox.sh("find . -name '.restage-*'").succeeds().is_silent();
    sandbox.sh(&format!("restage check --verify {copy}")).succeeds().is_silent();
}

#[test]
fn each_file_gets_its_hints_and_its_mode_in_a_new_folder_and_in_an_old_one() {
    let sandbox = source(100);
    sandbox.sh("chmod 555 from/many/7; chmod 750 from/many; mkdir -p old/many").succeeds();
    for copy in ["new", "old"] {
        let summary = sandbox.sh(&format!("restage cp --json from/ {copy}/")).succeeds().json();
        assert_eq!((&summary["copied"], &summary["bytes"]), (&103.into(), &1_000_013.into()));
        is_whole(&sandbox, copy);
        sandbox.sh(&format!("lfs-getrecov {copy}/many/7")).says("from/many/7");
        assert_eq!(sandbox.sh(&format!("stat -c %a {copy}/many/7")).word(), "555");
    }
    assert_eq!(sandbox.sh("stat -c %a new/many").word(), "750");
}

#[test]
fn a_second_copy_brings_only_what_is_new_or_changed() {
    for flags in ["", "--keep-times"] {
        let sandbox = source(100);
        let copy = format!("restage cp --json {flags} from/ to/");
        sandbox.sh(&copy).succeeds();
        sandbox.sh("rm to/many/1; cp -p from/many/2 time; cp from/many/3 from/many/2; touch -r time from/many/2").succeeds();
        let summary = sandbox.sh(&copy).succeeds().json();
        assert_eq!(
            (&summary["copied"], &summary["unchanged"]),
            (&2.into(), &101.into()),
            "{flags}"
        );
        is_whole(&sandbox, "to");
    }
}

#[test]
fn a_killed_copy_shows_nothing_partial_and_keeps_what_was_durable() {
    for is_new in [true, false] {
        let sandbox = source(200);
        if !is_new {
            sandbox.sh("mkdir -p to/many").succeeds();
        }
        let _copy = sandbox.spawn("restage cp --bandwidth 300K from/ to/", "log");
        let progress =
            if is_new { "find to -name '*.synced' -size +0" } else { "ls to/many | grep -v deep" };
        wait_until("a batch is durable", || !sandbox.sh(progress).stdout.is_empty());
        sandbox.signal(&["cp"], Signal::KILL);
        wait_until("it has ended", || sandbox.processes(&["cp"]).is_empty());
        assert_eq!(sandbox.has("to/many"), !is_new);
        sandbox
            .sh("for f in $(ls to/many | grep -v deep); do cmp to/many/$f from/many/$f || exit; done")
            .succeeds();
        // A crash of the host could leave this of a draft that was not synced.
        sandbox
            .sh("for d in to/.restage-*.new; do [ ! -d $d ] || echo torn > $d/99; done")
            .succeeds();
        let summary = sandbox.sh("restage cp --json from/ to/").succeeds().json();
        assert!(summary["unchanged"].as_u64() > Some(5), "{summary}");
        is_whole(&sandbox, "to");
    }
}

#[test]
fn of_two_writers_one_copies_each_file() {
    let sandbox = source(300);
    sandbox
        .sh("restage cp --json from/ to/ > one & restage cp --json from/ to/ > two; wait $!")
        .succeeds();
    let copied = |name: &str| sandbox.sh(&format!("cat {name}")).json()["copied"].as_u64().unwrap();
    assert_eq!(copied("one") + copied("two"), 303);
    is_whole(&sandbox, "to");
}

#[test]
fn a_folder_that_somebody_makes_meanwhile_gets_the_files_and_keeps_its_own() {
    let sandbox = source(40);
    let _copy = sandbox
        .spawn("sh -c 'restage cp --bandwidth 200K from/many/ to/; echo $? > status'", "log");
    wait_until("it is being filled", || !sandbox.sh("ls -d .restage-*.new").stdout.is_empty());
    sandbox.sh("mkdir -m 711 to; echo mine > to/own").succeeds();
    wait_until("it has ended", || sandbox.sh("cat status").stdout == "0\n");
    sandbox.sh("mv to/own . && diff -r from/many to && [ $(stat -c %a to) = 711 ]").succeeds();
    sandbox.sh("find . -name '.restage-*'").is_silent();
}

#[test]
fn a_sync_that_fails_vouches_for_no_file() {
    let sandbox = source(100);
    let faults = "strace -f -qq -o trace -e trace=syncfs,fsync -e inject=syncfs,fsync:error=EIO";
    sandbox.sh(&format!("{faults} restage cp from/ to/")).exits(1).says("Input/output error");
    sandbox.sh("find to -type f").is_silent();
    sandbox.sh("restage cp from/ to/").succeeds();
    is_whole(&sandbox, "to");
}

#[test]
fn a_stage_in_knows_the_osts_and_modes_of_its_batches() {
    let mut sandbox = source(40);
    let lustre = Lustre::stand_in(&mut sandbox, 4);
    lustre.lose(1);
    sandbox.write("job.sh", "#!/bin/sh\n#STAGEIN from/ -> scratch/in/\ntrue\n");
    sandbox.sh("chmod 440 from/many/7; restage run job.sh && diff -r from scratch/in").succeeds();
    let used: std::collections::BTreeSet<_> =
        (0..40).flat_map(|n| osts(&sandbox, &format!("scratch/in/many/{n}"))).collect();
    let placement = sandbox.sh("cat $(find . -name placement.json)").json();
    let recorded = placement["osts"]["scratch"].as_array().unwrap();
    assert!(
        !used.contains(&1) && used.iter().all(|ost| recorded.contains(&(*ost).into())),
        "{placement}"
    );
    sandbox.sh("grep 'many/7\"' $(find . -name inputs.jsonl)").says("\"mode\":288");
    assert_eq!(lustre.take_hangs(), [""; 0]);
}

/// Starts a slow copy of `from/many/`, and waits until it has made some of its files durable.
fn under_way(sandbox: &Sandbox) -> restage_testkit::Daemon {
    let copy = sandbox.spawn("restage cp --bandwidth 300K from/many/ to", "log");
    wait_until("some are durable", || {
        sandbox.sh("find . -name '*.synced' -size +30c | grep -q .").code == Some(0)
    });
    copy
}

#[test]
fn a_killed_copys_files_do_not_turn_up_in_another() {
    for count in [1, 20] {
        let sandbox = source(200);
        under_way(&sandbox).end(Signal::KILL);
        (0..count).for_each(|n| drop(sandbox.write(format!("other/x{n}"), "x")));
        sandbox.sh("restage cp other/ to && diff -r other to").succeeds();
        sandbox.sh("find . -name '.restage-*'").succeeds().is_silent();
    }
}

#[test]
fn files_that_vanish_from_the_hidden_folder_are_copied_again() {
    let sandbox = source(200);
    let mut copy = under_way(&sandbox);
    sandbox.sh("ls .restage-*.new/* | head -5 | xargs rm").succeeds();
    assert!(copy.wait().success());
    sandbox.sh("diff -r from/many to").succeeds();
}

//! Files that lose an OST. The tests in `anywhere` also run on a real Lustre, and use up four OSTs.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use restage_testkit::{Lustre, Nginx, Reply, Sandbox, Scripted, noise, wait_until};
use rustix::process::Signal;
use serde_json::Value;

const MIB: usize = 1 << 20;

pub(crate) fn layout(sandbox: &Sandbox, file: &str) -> Value {
    sandbox.sh(&format!("restage layout --json {file}")).json()
}

/// Of the last component.
pub(crate) fn osts(sandbox: &Sandbox, file: &str) -> Vec<u32> {
    let components = layout(sandbox, file)["components"].as_array().unwrap().clone();
    serde_json::from_value(components.last().unwrap()["osts"].clone()).unwrap()
}

/// `scratch/f` on four OSTs of the stand-in, of which the second is lost.
fn damaged() -> (Sandbox, Lustre, Nginx) {
    let mut sandbox = Sandbox::new();
    let (lustre, nginx) = (Lustre::stand_in(&mut sandbox, 8), Nginx::start(&sandbox));
    sandbox.write("www/f", noise(1, 8 * MIB));
    sandbox.sh(&format!("restage cp {}/f scratch/f stripes=4", nginx.url())).succeeds();
    lustre.lose(osts(&sandbox, "scratch/f")[1]);
    nginx.take_requests();
    (sandbox, lustre, nginx)
}

mod anywhere {
    use super::*;

    #[test]
    fn files_of_every_shape_survive_with_only_their_lost_bytes_fetched() {
        let mut sandbox = Sandbox::new();
        let (lustre, nginx) = (Lustre::attach(&mut sandbox), Nginx::start(&sandbox));
        for (seed, (name, size)) in
            (0..).zip([("plain", 5 * MIB + 77), ("progressive", 10 * MIB), ("short", 10)])
        {
            sandbox.write(format!("www/{name}"), noise(seed, size));
        }
        (0..16).for_each(|seed| drop(sandbox.write(format!("www/many/{seed}"), noise(seed, 3000))));
        // One stripe up to 1 MiB, then all OSTs.
        let default = "d00bd60bc00000000000000000000200000000000000000000000000000000000000000000000000000000000000000000001000000000008000000020000000\
            0000000000000000000000000000000000000000000000000000100000000000ffffffffffffffffa00000002000000000000000000000000000000000000000\
            d00bd10b0100000000000000000000000000000000000000000010000100ffffd00bd10b010000000000000000000000000000000000000000001000ffffffff";
        let stage = format!(
            "set -e; mkdir scratch/pfl; setfattr -n lustre.lov -v 0x{default} scratch/pfl
            restage cp {0}/plain scratch/ stripes=all stripe-size=256K; restage cp {0}/progressive scratch/pfl/
            restage cp {0}/short scratch/ stripes=all; restage cp {0}/many/ scratch/many stripes=all
            setfattr -n user.mine -v kept scratch/plain; chmod 440 scratch/plain; ln scratch/plain scratch/pfl/link",
            nginx.url()
        );
        sandbox.sh(&stage).succeeds();
        let facts = "stat -c '%a %u %g %Y' scratch/plain";
        let (before, stripes) = (sandbox.sh(facts).stdout, osts(&sandbox, "scratch/plain").len());
        let ost = osts(&sandbox, "scratch/many/0")[0];
        let ost = if osts(&sandbox, "scratch/short")[0] == ost {
            osts(&sandbox, "scratch/many/1")[0]
        } else {
            ost
        };
        lustre.lose(ost);

        sandbox.sh("restage probe scratch").exits(1).says(&format!("OST{ost:04x} is lost"));
        sandbox.sh("restage layout scratch/plain").exits(1).says("X").says("| lost");
        sandbox.sh("lfs-getrecov scratch/plain && lfs-setrecov scratch/plain $(lfs-getrecov scratch/plain)").succeeds();
        sandbox.sh("restage cp scratch/plain copy").exits(1).says("has stripes on the lost OST");
        sandbox.sh("restage plan scratch/short").exits(2).says("has stripes on the lost OST");
        sandbox.sh("restage cp www/progressive scratch/pfl/new && restage cp www/plain scratch/new && restage layout scratch/new").succeeds();
        let files = ["plain", "pfl/progressive", "short"]
            .map(String::from)
            .into_iter()
            .chain((0..16).map(|n| format!("many/{n}")));
        let lost: u64 = files
            .map(|file| {
                layout(&sandbox, &format!("scratch/{file}"))["lost_bytes"].as_u64().unwrap()
            })
            .sum();

        nginx.take_requests();
        sandbox.sh("restage check scratch/").succeeds().says("repaired");
        assert_eq!(nginx.take_bytes_sent(), lost);
        let compare = "cmp {www,scratch}/plain && cmp {www,scratch}/short && cmp {www,scratch/pfl}/progressive && diff -r {www,scratch}/many";
        sandbox.sh(&format!("{compare} && cmp www/progressive scratch/pfl/new && test scratch/plain -ef scratch/pfl/link")).succeeds();
        assert_eq!(
            (sandbox.sh(facts).stdout, osts(&sandbox, "scratch/plain").len()),
            (before, stripes - 1)
        );
        assert_eq!(layout(&sandbox, "scratch/pfl/progressive")["components"][0]["end"], MIB);
        sandbox
            .sh("restage check --verify scratch/; find scratch/ -name '.restage*'")
            .succeeds()
            .is_silent();
    }

    #[test]
    fn a_sparse_file_survives_a_further_loss_during_its_repair() {
        let mut sandbox = Sandbox::new();
        let lustre = Lustre::attach(&mut sandbox);
        let mut content = [noise(1, 4 * MIB), vec![0; 8 * MIB]].concat();
        content[12 * MIB - 1] = 1;
        sandbox.write("original", &content);
        sandbox.sh("touch empty; restage cp empty scratch/f stripes=3 stripe-size=1M && dd if=original of=scratch/f bs=64K conv=sparse,notrunc,fsync").succeeds();
        let (stripes, lose, is_armed) =
            (osts(&sandbox, "scratch/f"), lustre.loser(), AtomicBool::new(true));
        let (second, mount) = (stripes[2], sandbox.path(""));
        let server = Scripted::start(move |request| {
            if request.method == "GET" && is_armed.swap(false, SeqCst) {
                // A call that is under way at that moment would hang, whatever restage does.
                wait_until("the remains are copied", || {
                    // Each of its threads then waits for work or for this very answer.
                    let is_idle =
                        "! grep -qvE 'futex|ep_poll|epoll|nanosleep' /proc/$(cat pid)/task/*/wchan";
                    let mut look = std::process::Command::new("sh");
                    look.args(["-c", is_idle]).current_dir(&mount);
                    (0..3).all(|_| look.status().unwrap().success())
                });
                lose(second);
            }
            Reply::file(&content, request.range())
        });
        sandbox.sh(&format!("lfs-setrecov scratch/f {}/f", server.url())).succeeds();
        lustre.lose(stripes[1]);
        let finding = &sandbox
            .sh("echo $$ > pid; exec restage check --json scratch/f")
            .succeeds()
            .json()["findings"][0];
        assert_eq!(finding["lost_osts"].as_array().unwrap().len(), 2);
        assert!(finding["bytes_fetched"].as_u64().unwrap() < 5 * MIB as u64, "{finding}");
        sandbox.sh("cmp original scratch/f").succeeds();
    }
}

#[test]
fn the_stand_in_objects_to_each_call_that_hangs() {
    let (sandbox, lustre, _nginx) = damaged();
    for call in [
        "stat scratch/f",
        "cat scratch/f",
        "dd if=scratch/f bs=4K count=1 iflag=direct",
        "dd if=scratch/f bs=4K skip=2048",
        "echo > scratch/new",
    ] {
        sandbox.sh(&format!("{call} > /dev/null; sync scratch/new"));
        assert!(!lustre.take_hangs().is_empty(), "{call}");
    }
}

#[test]
fn a_repair_keeps_the_shape_and_takes_an_unused_ost() {
    let (sandbox, _lustre, nginx) = damaged();
    let before = osts(&sandbox, "scratch/f");
    insta::assert_snapshot!("layout", sandbox.sh("restage layout scratch/f").exits(1).stdout);
    sandbox
        .sh("restage check scratch/f && cmp www/f scratch/f")
        .succeeds()
        .says("2.0 MiB of 8.0 MiB lost with OST0001")
        .says("saving 6.0 MiB");
    let after = osts(&sandbox, "scratch/f");
    assert_eq!([after[0], after[2], after[3]], [before[0], before[2], before[3]]);
    assert!(!before.contains(&after[1]));
    assert_eq!(nginx.take_bytes_sent(), 2 * MIB as u64);
}

#[test]
fn several_osts_may_be_lost_at_once() {
    let (sandbox, lustre, nginx) = damaged();
    [0, 4, 5, 6].into_iter().for_each(|ost| lustre.lose(ost));
    sandbox.sh("restage check scratch/f && cmp www/f scratch/f").succeeds();
    assert_eq!((nginx.take_bytes_sent(), osts(&sandbox, "scratch/f").len()), (4 * MIB as u64, 3));
}

#[test]
fn no_room_and_no_source_lose_nothing() {
    let (sandbox, lustre, _nginx) = damaged();
    lustre.set_full(true);
    sandbox.sh("restage check scratch/f").exits(1).says("No space left on device");
    lustre.set_full(false);
    sandbox.sh("mv www/f aside; restage check scratch/f").exits(1).says("404");
    sandbox.write("www/f", noise(2, 8 * MIB));
    sandbox.sh("restage check scratch/f").exits(1).says("the source has changed");
    assert_eq!(sandbox.names("scratch"), ["f"]);
    lustre.bring_back(1);
    sandbox.sh("cmp aside scratch/f").succeeds();
}

#[test]
fn an_edited_file_needs_force_and_a_touched_one_does_not() {
    let (sandbox, lustre, _nginx) = damaged();
    lustre.bring_back(1);
    sandbox.sh("touch scratch/f; restage check scratch/f").succeeds().is_silent();
    lustre.lose(1);
    sandbox.sh("restage check scratch/f; echo mine | dd of=scratch/f conv=notrunc; touch -d tomorrow scratch/f").succeeds().says("repaired");
    lustre.lose(0);
    sandbox.sh("restage check scratch/f").exits(1).says("--force");
    sandbox.sh("restage check --force scratch/f && cmp www/f scratch/f").succeeds();
}

#[test]
fn sources_that_are_set_after_the_loss_need_force() {
    let mut sandbox = Sandbox::new();
    let lustre = Lustre::stand_in(&mut sandbox, 2);
    sandbox.sh("echo x > source; cp source scratch/f").succeeds();
    lustre.lose(0);
    sandbox.sh("restage check scratch/").exits(1).says("it has no hints");
    sandbox.sh("lfs-setrecov scratch/f source && restage check scratch/f").exits(1).says("--force");
    sandbox.sh("restage check --force scratch/f && cmp source scratch/f").succeeds();
}

#[test]
fn a_second_checker_stands_back_and_a_killed_one_is_cleaned_up_after() {
    for comes_back in [false, true] {
        let (sandbox, lustre, _nginx) = damaged();
        let (content, is_slow) = (noise(1, 8 * MIB), Arc::new(AtomicBool::new(true)));
        let stalls = is_slow.clone();
        let server = Scripted::start(move |r| {
            Reply::file(&content, r.range()).stall_after(if stalls.load(SeqCst) {
                9
            } else {
                usize::MAX
            })
        });
        sandbox.sh(&format!("lfs-setrecov scratch/f {}/f", server.url())).succeeds();
        let mut first = sandbox.spawn("restage check scratch/f", "log");
        wait_until("it fetches", || !server.requests("GET").is_empty());
        sandbox.sh("restage check scratch/f").says("another process is repairing it");
        first.end(Signal::KILL);
        assert_eq!(sandbox.names("scratch").len(), 3);
        is_slow.store(false, SeqCst);
        if comes_back {
            lustre.bring_back(1);
        }
        sandbox.sh("restage check scratch/f && cmp www/f scratch/f").succeeds();
        assert_eq!(sandbox.names("scratch"), ["f"]);
    }
}

#[test]
fn a_silent_ost_counts_as_lost_and_is_asked_once_at_a_time() {
    let (mut sandbox, lustre, _nginx) = damaged();
    lustre.silence(1, 3.0);
    sandbox.configure("recovery: {probe_deadline: 1s}");
    sandbox
        .sh("restage probe scratch")
        .exits(1)
        .says("OST0001 is lost: no answer in 1 s")
        .says("7 of 8 OSTs healthy");
    sandbox.sh("restage check scratch/f && cmp www/f scratch/f").succeeds();
    assert_eq!(lustre.most_pings_at_once(), 1);
}

#[test]
fn records_on_lustre_avoid_a_lost_ost_and_never_hang() {
    let mut sandbox = Sandbox::new();
    let lustre = Lustre::stand_in(&mut sandbox, 2);
    sandbox.set("RESTAGE_STATE", lustre.folder.join("state"));
    sandbox.write("job", "#STAGEIN job -> $SCRATCH/in\n");
    sandbox.sh("restage run job && restage run job").succeeds();
    lustre.lose(0);
    sandbox.sh("restage status; restage logs 2.local; restage check").says("lost OST0000");
    sandbox.sh("restage run job").succeeds();
}

#[test]
fn off_lustre_striping_is_ignored_and_probing_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo x > f; restage cp f g stripes=4 stripe-size=4M && cmp f g").succeeds();
    sandbox.sh("restage cp f g stripe-size=1000").exits(2).says("multiple of 64K");
    sandbox.sh("restage probe .").exits(2).says("not on a Lustre file system");
    sandbox.sh("restage layout f").exits(2).says("not on a Lustre file system");
}

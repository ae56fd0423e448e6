//! The shared cache.

use restage_testkit::{Cluster, Kind, Lustre, Nginx, Sandbox, age, corrupt, noise, wait_until};
use rustix::process::Signal;

use crate::site::{ALICE, MALLORY, as_user, site};

const SIZE: usize = 3 << 20;

/// Serves the files `a`, `b` and `c` at `$URL`.
fn serve(sandbox: &mut Sandbox, directives: &str) -> Nginx {
    // The tests count bytes, and streams that meet in a file overlap a little.
    sandbox.write(".config/restage/config.yaml", "transfer: {connections: 1, retry_delay: 10ms}");
    let nginx = Nginx::with(sandbox, "", directives);
    for (seed, name) in (0..).zip(["a", "b", "c"]) {
        age(&sandbox.write(format!("www/{name}"), noise(seed, SIZE)), 1);
    }
    sandbox.set("URL", nginx.url());
    nginx
}

fn world(settings: &str, directives: &str) -> (Sandbox, Nginx) {
    let mut sandbox = Sandbox::new();
    sandbox.configure(settings);
    let nginx = serve(&mut sandbox, directives);
    (sandbox, nginx)
}

/// The names of the sources that it holds, the most recently used first.
fn held(sandbox: &Sandbox) -> String {
    let listing = sandbox.sh("restage cache list --json").succeeds().json();
    let entries = listing["entries"].as_array().unwrap().iter();
    entries.map(|entry| entry["sources"][0].as_str().unwrap().rsplit('/').next().unwrap()).collect()
}

fn object(sandbox: &Sandbox) -> std::path::PathBuf {
    sandbox.sh("chmod u+w state/cache/objects/*").succeeds();
    sandbox.path("state/cache/objects").join(&sandbox.names("state/cache/objects")[0])
}

#[test]
fn a_source_is_fetched_once_and_again_when_it_changes() {
    let (sandbox, nginx) = world("", "");
    sandbox.sh("restage cp $URL/a one cache=yes; echo mine >> one").succeeds();
    sandbox
        .sh("restage cp $URL/a two cache=yes && cmp www/a two")
        .succeeds()
        .says("1 from the cache");
    assert_eq!(nginx.take_bytes_sent(), SIZE as u64);
    assert_eq!(sandbox.sh("lfs-getrecov two").word(), format!("{}/a", nginx.url()));

    // In the same size, and each right after the last fetch.
    for seed in [7, 8] {
        sandbox.write("www/a", noise(seed, SIZE));
        sandbox.sh("restage cp $URL/a two cache=yes && cmp www/a two").succeeds();
    }
}

#[test]
fn the_sites_default_covers_other_hosts_unless_a_transfer_declines() {
    let (sandbox, _nginx) = world("cache: {default: true}", "");
    sandbox
        .sh("restage cp $URL/a a && restage cp $URL/b b cache=no && restage cp www/c c")
        .succeeds();
    assert_eq!(held(&sandbox), "a");
}

#[test]
fn a_folder_arrives_from_the_cache_as_from_its_source() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p in/d; echo 1 > in/same; echo 1 > in/d/same; : > in/empty; install in/same in/tool; ln -s tool in/link").succeeds();
    let copied = sandbox
        .sh("restage cp -q in one cache=yes && restage cp --json in two cache=yes")
        .succeeds();
    assert_eq!((&copied.json()["cached"], &copied.json()["bytes"]), (&4.into(), &0.into()));
    assert_eq!(
        restage_testkit::tree(&sandbox.path("two")),
        restage_testkit::tree(&sandbox.path("in"))
    );
}

#[test]
fn jobs_that_start_together_on_different_hosts_share_one_fetch() {
    let (sandbox, nginx) = world("", "limit_rate 2m;");
    let elsewhere = "unshare -r --uts --pid --fork --mount-proc sh -c \"hostname node$n; restage cp $URL/a out$n cache=yes\"";
    sandbox.sh(&format!("for n in 1 2 3 4 5 6; do {elsewhere} & done; wait; for n in 1 2 3 4 5 6; do cmp www/a out$n || exit; done"))
        .succeeds()
        .says("waiting for another process that fetches");
    assert!(nginx.take_bytes_sent() < 2 * SIZE as u64);
}

#[test]
fn a_fetcher_that_is_killed_or_stuck_blocks_nobody() {
    for signal in [Signal::KILL, Signal::STOP] {
        let (sandbox, _nginx) = world("", "");
        sandbox.write("slow.yaml", "transfer: {bandwidth: 100K}");
        let mut fetcher = sandbox
            .spawn("env RESTAGE_CONFIG=slow.yaml restage cp $URL/a one cache=yes", "first.log");
        wait_until("it fetches", || {
            sandbox.names("state/cache/incoming").iter().any(|name| name.ends_with("part"))
        });
        let mut waiter = sandbox.spawn("restage cp $URL/a two cache=yes", "second.log");
        wait_until("the other waits", || sandbox.text("second.log").contains("waiting"));
        fetcher.signal(signal);
        sandbox.sh("find state/cache -name '*.lock' -exec touch -h -d -1min {} +");
        assert!(waiter.wait().success(), "{}", sandbox.text("second.log"));
        fetcher.end(Signal::KILL);
        sandbox.sh("cmp www/a two && restage cache verify").succeeds().says("read 1 file");
    }
}

#[test]
fn the_least_recently_used_makes_way_and_what_cannot_fit_comes_directly() {
    let (sandbox, _nginx) = world("cache: {limit: 7M}", "");
    sandbox
        .sh("n=0; for f in a b a c; do restage cp $URL/$f out$((n++)) cache=yes; sleep .02; done")
        .succeeds();
    assert_eq!(held(&sandbox), "ca");
    sandbox.write("www/large", noise(9, 8 << 20));
    sandbox
        .sh("restage cp $URL/large . cache=yes && cmp large www/large")
        .succeeds()
        .says("larger than the cache's limit");
    sandbox.sh("restage cache prune --all --dry-run").succeeds().says("would remove 2 files");
    sandbox.sh("restage cache prune --unused 1h && restage cache prune --to 4M").succeeds();
    assert_eq!(held(&sandbox), "c");
}

#[test]
fn fetches_at_once_do_not_pass_the_limit() {
    let (sandbox, _nginx) = world("cache: {limit: 4M}", "limit_rate 3m;");
    sandbox.sh("for f in a b c; do restage cp $URL/$f $f cache=yes & done; wait; diff a www && diff b www && diff c www").succeeds();
    assert_eq!(held(&sandbox).len(), 1);
}

#[test]
fn what_a_waiting_job_needs_stays_and_repairs_its_input() {
    let mut cluster = Cluster::start(Kind::Slurm);
    cluster.configure("cache: {limit: 4M}");
    let nginx = serve(&mut cluster, "");
    let job = cluster.submit("--hold", "#STAGEIN $URL/a -> $SCRATCH/a cache=yes");
    cluster.wait_for(&job, "waiting");
    cluster.sh("restage cp $URL/b b cache=yes").succeeds().says("taken by what jobs need");
    cluster.sh("restage cache prune --all").succeeds().says("runs need 3.0 MiB");

    nginx.take_requests();
    cluster
        .sh("rm scratch/a; restage check && cmp www/a scratch/a")
        .succeeds()
        .says("from the cache");
    assert_eq!(nginx.take_requests().len(), 0);
    corrupt(&object(&cluster), 0, 1);
    cluster.sh("rm scratch/a; restage check && cmp www/a scratch/a").succeeds();
    assert_eq!(nginx.take_bytes_sent(), 64 << 10);

    cluster.release(&job);
    cluster.wait_for_empty_queue();
    cluster.wait_for(&cluster.submit("", "#STAGEIN $URL/c -> $SCRATCH/c cache=yes"), "done");
    assert_eq!(held(&cluster), "c");
}

#[test]
fn a_damaged_entry_is_never_delivered() {
    let (sandbox, _nginx) = world("", "");
    sandbox.sh("restage cp $URL/a one cache=yes").succeeds();
    corrupt(&object(&sandbox), 5000, 1);
    sandbox
        .sh("restage cp $URL/a two cache=yes && cmp www/a two && restage cache verify")
        .succeeds()
        .says("was damaged");
    sandbox
        .sh(&format!("restage cp $URL/a three cache=yes md5={}", "0".repeat(32)))
        .exits(1)
        .says("checksum mismatch");
    assert!(held(&sandbox) == "a" && !sandbox.has("three"));
    corrupt(&object(&sandbox), 5000, 1);
    sandbox.sh("restage cache verify").exits(1).says("its content has changed; removed");
    assert_eq!(held(&sandbox), "");
}

#[test]
fn a_source_that_hides_its_changes_is_cached_only_by_checksum() {
    let (sandbox, nginx) = world("", "etag off; add_header Last-Modified '';");
    sandbox.sh("restage cp $URL/a one cache=yes").succeeds().says("does not tell when it changes");
    nginx.take_requests();
    sandbox.sh("for to in two three; do restage cp $URL/a $to cache=yes md5=$(md5sum < www/a | cut -c-32); done").succeeds();
    assert_eq!(nginx.take_bytes_sent(), SIZE as u64);
}

#[test]
fn a_cache_that_cannot_be_used_fails_no_transfer() {
    let (sandbox, _nginx) = world("cache: {folder: /proc/none}", "");
    sandbox.sh("restage cp $URL/a a cache=yes && cmp a www/a").succeeds().says("not cached");
}

#[test]
fn an_entry_on_a_lost_ost_is_fetched_again() {
    let (mut sandbox, _nginx) = world("", "");
    let lustre = Lustre::stand_in(&mut sandbox, 4);
    sandbox.configure(&format!("cache: {{folder: {}}}", sandbox.path("scratch").display()));
    sandbox.sh("restage cp $URL/a one cache=yes").succeeds();
    let object = sandbox.sh("echo scratch/*/objects/*").word();
    lustre.lose(crate::lustre::osts(&sandbox, &object)[0]);
    sandbox
        .sh("restage cp $URL/a two cache=yes && cmp www/a two && restage cache verify")
        .succeeds();
}

mod site {
    use super::*;

    fn with_cache(settings: &str) -> (Cluster, Nginx) {
        let mut cluster = site();
        let nginx = serve(&mut cluster, "");
        cluster.sh("install -d -m 1777 caches").succeeds();
        let folder = cluster.path("caches");
        cluster.configure(&format!(
            "transfer: {{connections: 1}}\ncache: {{folder: {}, {settings}}}",
            folder.display()
        ));
        (cluster, nginx)
    }

    #[test]
    fn each_user_has_a_cache_of_their_own() {
        let (cluster, nginx) = with_cache("");
        for user in [ALICE, MALLORY] {
            as_user(&cluster, user, "restage cp $URL/a a cache=yes").succeeds();
        }
        assert_eq!(nginx.take_bytes_sent(), 2 * SIZE as u64);
        as_user(&cluster, MALLORY, &format!("ls ../caches/{ALICE}")).exits(2);
    }

    #[test]
    fn a_group_shares_all_but_its_members_private_files() {
        let (cluster, nginx) = with_cache("group: users");
        let as_member = |user: &str, line: &str| {
            cluster.sh(&format!("setpriv --reuid {user} --regid {user} --groups users env -C {user} RESTAGE_STATE=state sh -c 'umask 077; {line}'"))
        };
        as_member(
            ALICE,
            "restage cp $URL/a a cache=yes; echo x > own; restage cp own copy cache=yes",
        )
        .says("only its owner");
        as_member(
            MALLORY,
            "restage cp $URL/a a cache=yes && cmp a ../www/a && restage cache prune --all",
        )
        .succeeds()
        .says("removed 1 file");
        assert_eq!(nginx.take_bytes_sent(), SIZE as u64);
        as_user(&cluster, MALLORY, "restage cp $URL/b b cache=yes").succeeds().says("not cached");
    }

    #[test]
    fn a_link_cannot_be_written_and_root_gets_a_copy() {
        let (cluster, _nginx) = with_cache("links: true");
        let line = "for to in one two; do restage cp -q $URL/a $to cache=yes; done; stat -c %h one";
        assert_eq!(as_user(&cluster, ALICE, line).succeeds().word(), "3");
        as_user(&cluster, ALICE, "echo x >> one").exits(1);
        as_user(&cluster, ALICE, "restage check --verify one two && lfs-getrecov two")
            .succeeds()
            .says("/a");
        assert_eq!(cluster.sh(line).succeeds().word(), "1");
    }
}

//! Transfers against the tools that they replace, each until the data is on the disk.

use restage_testkit::{Link, Protocol, Sandbox, Server, noise};

use crate::measure::{at_most, medians, peak_memory, seconds};

/// With the default settings.
fn sandbox_with(protocol: Protocol) -> (Sandbox, Server) {
    let mut sandbox = Sandbox::new();
    let server = Server::behind(&mut sandbox, protocol, Link::FAR, "");
    sandbox.write(".config/restage/config.yaml", "");
    (sandbox, server)
}

fn write_tree(sandbox: &Sandbox, files: u64) {
    (0..files).for_each(|n| {
        drop(sandbox.write(
            format!("www/tree/{}/{n}", n / 50),
            noise(n, 1024 + (n * 7919 % 15_361) as usize),
        ))
    });
}

/// Each command fills `out`, which must then equal `original`.
fn race<const N: usize>(
    sandbox: &Sandbox,
    rounds: usize,
    original: &str,
    commands: [&str; N],
) -> [f64; N] {
    let mut rivals = commands.map(|command| {
        move || {
            sandbox.sh("rm -rf out; sync").succeeds();
            let time =
                seconds(|| drop(sandbox.sh(&format!("{command} && sync -f out")).succeeds()));
            sandbox.sh(&format!("diff -rq {original} out")).succeeds();
            time
        }
    });
    medians(rounds, rivals.each_mut().map(|rival| rival as &mut dyn FnMut() -> f64))
}

pub(crate) fn local_small() {
    let sandbox = Sandbox::new();
    write_tree(&sandbox, 20_000);
    let commands = ["restage cp www/tree/ out", "cp -r www/tree out", "rsync -a www/tree/ out"];
    let [ours, cp, rsync] = race(&sandbox, 7, "www/tree", commands);
    at_most("20,000 files / cp -r", ours, cp, "s", 1.5);
    at_most("20,000 files / rsync", ours, rsync, "s", 1.0);
    let mut rivals = ["restage cp www/tree/ ours", commands[2]].map(|command| {
        sandbox.sh(&format!("{command} && sync")).succeeds();
        let sandbox = &sandbox;
        move || seconds(|| drop(sandbox.sh(&format!("{command} && sync -f out")).succeeds()))
    });
    let [ours, rsync] = medians(7, rivals.each_mut().map(|rival| rival as &mut dyn FnMut() -> f64));
    at_most("again with nothing changed / rsync", ours, rsync, "s", 1.2);
}

pub(crate) fn local_large() {
    let sandbox = Sandbox::new();
    sandbox.write("f", noise(1, 1 << 30));
    let [ours, cp] = race(&sandbox, 5, "f", ["restage cp f out", "cp f out"]);
    at_most("1 GiB / cp", ours, cp, "s", 1.2);
}

pub(crate) fn http_large() {
    let (sandbox, server) = sandbox_with(Protocol::Http);
    sandbox.write("www/f", noise(1, 1 << 30));
    let url = format!("http://127.0.0.1:{}/f", server.port);
    let commands = [
        format!("restage cp {url} out"),
        format!("rclone copyurl {url} out"),
        format!("curl -sf {url} -o out"),
    ];
    let [ours, rclone, curl] =
        race(&sandbox, 3, "www/f", commands.each_ref().map(|command| &**command));
    at_most("1 GiB on loopback / the faster of rclone and curl", ours, rclone.min(curl), "s", 0.9);
}

pub(crate) fn ssh_large() {
    let (sandbox, _server) = sandbox_with(Protocol::Ssh);
    sandbox.write("www/f", noise(1, 1 << 30));
    let [ours, scp] = race(
        &sandbox,
        3,
        "www/f",
        ["restage cp direct:$HOME/www/f out", "scp -qF .ssh/config direct:$HOME/www/f out"],
    );
    at_most("1 GiB on loopback / scp", ours, scp, "s", 1.0);
}

pub(crate) fn http_far() {
    let (sandbox, server) = sandbox_with(Protocol::Http);
    sandbox.write("www/f", noise(1, 256 << 20));
    let url = &server.url;
    let [ours, aria2] = race(
        &sandbox,
        3,
        "www/f",
        [
            &format!("restage cp {url}/f out"),
            &format!("aria2c -q -x8 -s8 -k1M --file-allocation=none -o out {url}/f"),
        ],
    );
    at_most("256 MiB / aria2 with 8 streams", ours, aria2, "s", 1.0);
    write_tree(&sandbox, 2000);
    let rclone =
        format!("rclone copy --transfers 32 --checkers 32 --http-url {url} :http:tree out");
    let [ours, rclone] =
        race(&sandbox, 3, "www/tree", [&format!("restage cp {url}/tree/ out"), &rclone]);
    at_most("tree / rclone with 32 transfers", ours, rclone, "s", 1.0);
}

pub(crate) fn ssh_far() {
    let (sandbox, _server) = sandbox_with(Protocol::Ssh);
    write_tree(&sandbox, 2000);
    for (what, paths, target) in [
        ("tree down / rsync", "lab:$HOME/www/tree/ out", 1.0),
        ("tree up / rsync", "www/tree/ lab:$HOME/out", 1.1),
    ] {
        let [ours, rsync] = race(
            &sandbox,
            5,
            "www/tree",
            [&format!("restage cp {paths}"), &format!("rsync -a {paths}")],
        );
        at_most(what, ours, rsync, "s", target);
    }
}

pub(crate) fn ftp_far() {
    let (sandbox, server) = sandbox_with(Protocol::Ftp);
    write_tree(&sandbox, 2000);
    let lftp = format!("lftp -c 'open {}; mirror --parallel=16 tree out'", server.url);
    let [ours, lftp] =
        race(&sandbox, 1, "www/tree", [&format!("restage cp {}/tree/ out", server.url), &lftp]);
    at_most("tree / lftp, 16 connections each", ours, lftp, "s", 0.7);
}

pub(crate) fn chirp_far() {
    let (sandbox, server) = sandbox_with(Protocol::Chirp);
    write_tree(&sandbox, 200);
    let commands = [
        &*format!("restage cp {}/tree/ out", server.url),
        &format!("chirp_get -a unix {} /tree out", server.address),
    ];
    let [ours, chirp] = race(&sandbox, 1, "www/tree", commands);
    at_most("200 files / chirp_get", ours, chirp, "s", 0.07);
}

pub(crate) fn many_files() {
    let [few, many] = [20_000, 200_000].map(|files| {
        let (sandbox, _server) = sandbox_with(Protocol::Ssh);
        (0..files).for_each(|n| drop(sandbox.write(format!("www/{}/{n}", n / 1000), "content")));
        sandbox.sh("sync").succeeds();
        let mut memory = 0.0;
        (seconds(|| memory = peak_memory(&sandbox, "restage cp direct:$HOME/www/ out")), memory)
    });
    at_most("200,000 files over SSH / ten times 20,000", many.0, 10.0 * few.0, "s", 1.2);
    at_most("their memory", many.1, 200.0, "MiB", 1.0);
}

pub(crate) fn million_files() {
    let [few, many] = [100_000, 1_000_000].map(|files| {
        let sandbox = Sandbox::new();
        (0..files).for_each(|n| drop(sandbox.write(format!("www/{}/{n}", n / 1000), "content")));
        sandbox.sh("sync").succeeds();
        let mut memory = 0.0;
        let time = seconds(|| memory = peak_memory(&sandbox, "restage cp www/ out"));
        assert_eq!(sandbox.sh("find out -type f -size 7c | wc -l").word(), files.to_string());
        (time, memory)
    });
    at_most("a million local files / ten times 100,000", many.0, 10.0 * few.0, "s", 1.2);
    at_most("their memory", many.1, 200.0, "MiB", 1.0);
}

//! Large uploads that break off: where they go on, when they may not, and what they leave on the server.

use std::path::PathBuf;

use restage_testkit::Protocol::{self, *};
use restage_testkit::{Fault, Link, Sandbox, Server, age, corrupt, noise, wait_until};
use rustix::process::Signal;

const SIZE: u64 = 48 << 20;
/// An upload is broken off after this many bytes.
const SENT: u64 = 42 << 20;

const OTHERS_DRAFT: &str = "www/d/.restage-9ab388bedc43eaf44150.1-0-1-0123456789abcdef";

/// A server, and a large file for it.
struct Scene {
    server: Server,
    sandbox: Sandbox,
}

impl Scene {
    fn new(protocol: Protocol) -> Self {
        let mut sandbox = Sandbox::new();
        // Without a limit, what lies in the buffers of a broken connection would be much of the file.
        let server =
            Server::behind(&mut sandbox, protocol, Link { total_rate: 40e6, ..Link::NEAR }, "");
        age(&sandbox.write("source", noise(1, SIZE as usize)), 1);
        Self { server, sandbox }
    }

    fn command(&self, options: &str) -> String {
        format!("restage cp source {}/d/f {options}", self.server.url)
    }

    /// Kills an upload that has sent most of the file.
    fn interrupt(&self) {
        self.server.relay.fail_after(SENT, Fault::Stall);
        let mut upload = self.sandbox.spawn(&self.command(""), "log");
        wait_until("most is sent", || self.server.relay.has_failed());
        wait_until("the server has it", || match self.server.protocol {
            S3 => self.sandbox.sh("find . -name '*.parts' | xargs cat").stdout.lines().count() > 3,
            _ => self.draft().metadata().unwrap().len() > SENT - (4 << 20),
        });
        upload.end(Signal::KILL);
        self.server.relay.end_stall();
    }

    fn draft(&self) -> PathBuf {
        let names = self.sandbox.names("www/d");
        assert!(names.len() == 1 && names[0].starts_with('.'), "{names:?}");
        self.sandbox.path("www/d").join(&names[0])
    }

    fn open_uploads(&self) -> usize {
        let listing = format!("curl -sf 'http://127.0.0.1:{}/bucket?uploads'", self.server.port);
        self.sandbox.sh(&listing).succeeds().stdout.matches("<UploadId>").count()
    }

    /// Uploads the file, checks that it has arrived and nothing else, and gives the bytes on the wire.
    #[track_caller]
    fn finish(&self, options: &str) -> u64 {
        self.sandbox.sh(&self.command(options)).succeeds();
        let bytes = self.server.relay.take_bytes();
        if self.server.protocol == S3 {
            let back = format!("restage cp {}/d/f back && cmp source back", self.server.url);
            self.sandbox.sh(&back).succeeds();
            assert_eq!(self.open_uploads(), 0);
        } else {
            self.sandbox.sh("cmp source www/d/f").succeeds();
            assert_eq!(self.sandbox.names("www/d"), ["f"]);
        }
        assert_eq!(self.sandbox.sh("find . -path '*/unfinished/*' -type f").stdout, "");
        bytes
    }

    /// Gives the bytes that it takes to finish after a kill, when `meanwhile` has happened.
    #[track_caller]
    fn resumed(self, options: &str, meanwhile: impl FnOnce(&Self)) -> u64 {
        self.interrupt();
        meanwhile(&self);
        self.server.relay.take_bytes();
        self.finish(options)
    }
}

#[test]
fn a_broken_upload_goes_on_where_it_was() {
    for protocol in [Ssh, Libssh2, Ftp, Ftps, S3] {
        let scene = Scene::new(protocol);
        scene.server.relay.fail_after(SENT, Fault::Cut);
        let bytes = scene.finish("");
        // With S3 the four parts that were under way may be lost.
        let again = if protocol == S3 { 33 << 20 } else { 8 << 20 };
        assert!(scene.server.relay.has_failed() && bytes < SIZE + again, "{protocol:?}: {bytes}");
    }
}

#[test]
fn a_killed_upload_goes_on_where_it_was() {
    for protocol in [Ssh, Libssh2, Ftp, S3] {
        let bytes = Scene::new(protocol).resumed("", |_| {});
        assert!(bytes < 25 << 20, "{protocol:?}: {bytes}");
    }
}

#[test]
fn a_checksum_covers_what_was_sent_before_a_kill() {
    for protocol in [Ssh, S3] {
        let scene = Scene::new(protocol);
        let right = scene.sandbox.sh("md5sum source | cut -c-32").word();
        assert!(scene.resumed(&format!("md5={right}"), |_| {}) < 25 << 20);
    }
    let scene = Scene::new(Ftp);
    scene.interrupt();
    let wrong = scene.command(&format!("md5={}", "0".repeat(32)));
    scene.sandbox.sh(&wrong).exits(1).says("checksum mismatch");
    assert!(scene.sandbox.names("www/d").is_empty());
}

#[test]
fn a_source_that_has_changed_is_sent_from_its_start() {
    for protocol in [Ssh, Ftp, S3] {
        let change = |scene: &Scene| {
            scene.sandbox.sh("touch -r source time").succeeds();
            corrupt(&scene.sandbox.path("source"), 9 << 20, 1);
            scene.sandbox.sh("touch -r time source").succeeds();
        };
        assert!(Scene::new(protocol).resumed("", change) >= SIZE, "{protocol:?}");
    }
}

#[test]
fn a_draft_that_is_not_ours_any_more_is_not_built_on() {
    let damage = |offset| move |scene: &Scene| corrupt(&scene.draft(), offset, 1);
    assert!(Scene::new(Ftp).resumed("", damage(5)) >= SIZE);
    // Damage in the middle shows on a server that can hash, or with a checksum.
    assert!(Scene::new(Ssh).resumed("", damage(9 << 20)) >= SIZE);
    let scene = Scene::new(Ftp);
    let right = scene.sandbox.sh("md5sum source | cut -c-32").word();
    assert!(scene.resumed(&format!("md5={right}"), damage(9 << 20)) >= SIZE);
    let remove = |scene: &Scene| std::fs::remove_file(scene.draft()).unwrap();
    assert!(Scene::new(Ftp).resumed("", remove) >= SIZE);

    let scene = Scene::new(Ssh);
    scene.interrupt();
    let draft = scene.draft().display().to_string();
    scene
        .sandbox
        .sh(&format!("cp {draft} kept; mv {draft} other; ln -s ~/other {draft}"))
        .succeeds();
    scene.finish("");
    scene.sandbox.sh("cmp kept other").succeeds();
}

#[test]
fn parts_that_the_bucket_does_not_know_are_sent_again() {
    let renumber = |scene: &Scene| {
        let receipts = "$(find . -name '*.parts')";
        scene.sandbox.sh(&format!("sed -Ei 's/[0-9a-f]{{32}}/0/' {receipts}")).succeeds();
    };
    assert!(Scene::new(S3).resumed("", renumber) >= SIZE);
    let abort = |scene: &Scene| {
        let bucket = format!("http://127.0.0.1:{}/bucket", scene.server.port);
        let id = format!("curl -sf '{bucket}?uploads' | grep -oP '(?<=<UploadId>)[^<]+'");
        scene.sandbox.sh(&format!("curl -sf -X DELETE {bucket}/d/f?uploadId=$({id})")).succeeds();
    };
    assert!(Scene::new(S3).resumed("", abort) >= SIZE);
}

#[test]
fn a_server_that_cannot_go_on_gets_all_of_it_again() {
    assert!(Scene::new(BareFtp).resumed("", |_| {}) >= SIZE);
}

#[test]
fn a_source_that_nobody_may_write_keeps_its_mode() {
    let scene = Scene::new(Ssh);
    scene.sandbox.sh("chmod 444 source; sleep 0.1").succeeds();
    scene.interrupt();
    assert_eq!(scene.sandbox.sh("stat -c %A www/d/.restage* | cut -c3").word(), "w");
    scene.finish("");
    assert_eq!(scene.sandbox.sh("stat -c %a www/d/f").word(), "444");
}

#[test]
fn what_nobody_has_gone_on_with_for_a_week_is_removed() {
    for protocol in [Ssh, S3] {
        let scene = Scene::new(protocol);
        let left = || match protocol {
            S3 => scene.open_uploads(),
            _ => scene.sandbox.names("www/d").len(),
        };
        let other = format!("echo $RANDOM > small; restage cp small {}/small", scene.server.url);
        scene.interrupt();
        scene.sandbox.sh(&other).succeeds();
        assert_eq!(left(), 1);
        scene.sandbox.sh("find . -path '*/unfinished/*' | xargs touch -d '8 days ago'").succeeds();
        scene.sandbox.sh(&other).succeeds();
        assert_eq!(left(), 0);
    }
}

#[test]
fn the_small_drafts_of_a_killed_upload_are_removed_and_no_other_file() {
    for protocol in [Ssh, Ftp] {
        let Scene { server, sandbox } = &Scene::new(protocol);
        (0..4).for_each(|at| drop(sandbox.write(format!("tree/{at}"), noise(at, 3 << 20))));
        sandbox.sh(&format!("mkdir -m 777 www/d; touch {OTHERS_DRAFT}")).succeeds();
        let drafts = || sandbox.names("www/d").iter().filter(|name| name.starts_with('.')).count();
        server.relay.fail_after(1 << 20, Fault::Stall);
        let mut upload = sandbox.spawn(&format!("restage cp tree {}/d/", server.url), "log");
        wait_until("it has stalled", || server.relay.has_failed() && drafts() > 1);
        upload.end(Signal::KILL);
        sandbox.sh(&format!("restage cp tree/0 {}/elsewhere", server.url)).succeeds();
        assert_eq!(drafts(), 1, "{protocol:?}");
        assert!(sandbox.has(OTHERS_DRAFT));
    }
}

#[test]
fn an_upload_does_not_wait_for_ever_for_one_that_has_stopped() {
    let Scene { server, sandbox } = &Scene::new(Ssh);
    sandbox.sh("truncate -s 6M source").succeeds();
    let command = format!("restage cp source {}/f", server.url);
    server.relay.fail_after(1 << 20, Fault::Stall);
    let mut stopped = sandbox.spawn(&command, "log");
    wait_until("it has stalled", || server.relay.has_failed());
    stopped.signal(Signal::STOP);
    sandbox.sh(&format!("{command} && cmp source www/f")).succeeds();
    stopped.end(Signal::KILL);
}

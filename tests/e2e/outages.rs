//! The states in which a center's Lustre really is, and what a repair must keep of a file.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use restage_testkit::{Lustre, Nginx, Reply, Sandbox, Scripted, noise, wait_until};
use serde_json::{Value, json};

use crate::lustre::{layout, osts};

const MIB: usize = 1 << 20;

pub(crate) struct Scratch {
    pub sandbox: Sandbox,
    pub lustre: Lustre,
    pub nginx: Nginx,
}

impl Scratch {
    /// `$URL` serves `www/f`, which has 4 MiB.
    pub(crate) fn new() -> Self {
        let mut sandbox = Sandbox::new();
        let (lustre, nginx) = (Lustre::stand_in(&mut sandbox, 8), Nginx::start(&sandbox));
        sandbox.write("www/f", noise(1, 4 * MIB));
        sandbox.set("URL", format!("{}/f", nginx.url()));
        Self { sandbox, lustre, nginx }
    }

    /// `scratch/f` is on four OSTs. The third of them comes with it.
    pub(crate) fn staged() -> (Self, u32) {
        let scratch = Self::new();
        scratch.sandbox.sh("restage cp $URL scratch/f stripes=4").succeeds();
        let ost = osts(&scratch.sandbox, "scratch/f")[2];
        (scratch, ost)
    }

    /// Gives `folder` a default layout whose components each have a start, an end, a pool and two stripes.
    fn set_default(&self, folder: &str, components: &[(u64, u64, &str)]) {
        let count = components.len();
        let mut bytes = vec![0; 32 + 96 * count];
        let mut put = |at: usize, value: &[u8]| bytes[at..at + value.len()].copy_from_slice(value);
        put(0, &0x0BD6_0BD0u32.to_le_bytes());
        put(
            14,
            &[
                count as u8,
                0,
                components.iter().filter(|(start, ..)| *start == 0).count() as u8 - 1,
            ],
        );
        for (index, (start, end, pool)) in components.iter().enumerate() {
            let (entry, blob) = (32 + 48 * index, 32 + 48 * (count + index));
            put(entry + 8, [start.to_le_bytes(), end.to_le_bytes()].as_flattened());
            put(entry + 24, [blob as u32, 48].map(u32::to_le_bytes).as_flattened());
            put(blob, &0x0BD3_0BD0u32.to_le_bytes());
            put(blob + 28, &[2, 0, 255, 255]);
            put(blob + 32, pool.as_bytes());
        }
        std::fs::create_dir(self.sandbox.path(folder)).unwrap();
        xattr::set(self.sandbox.path(folder), "lustre.lov", &bytes).unwrap();
    }

    fn column(&self, file: &str, field: &str) -> Value {
        let components = layout(&self.sandbox, file)["components"].clone();
        components.as_array().unwrap().iter().map(|component| component[field].clone()).collect()
    }
}

const PROJECT: &str = r#"project() { python3 -c '
import fcntl, os, struct, sys
file, attributes = os.open(sys.argv[1], os.O_RDONLY), bytearray(28)
if sys.argv[2:]: fcntl.ioctl(file, 0x401C5820, struct.pack("12xI12x", int(sys.argv[2])))
fcntl.ioctl(file, 0x801C581F, attributes); print(struct.unpack("12xI12x", attributes)[0])' "$@"; }"#;

#[test]
fn nothing_replaces_a_file_that_a_program_has_open_for_writing() {
    use std::io::Write;
    let (Scratch { sandbox, lustre, nginx }, ost) = Scratch::staged();
    let mut writer =
        std::fs::OpenOptions::new().write(true).open(sandbox.path("scratch/f")).unwrap();
    lustre.lose(ost);
    nginx.take_requests();
    for command in ["check scratch/f", "check --force scratch/f", "cp $URL scratch/f"] {
        sandbox
            .sh(&format!("restage {command}"))
            .exits(1)
            .says("a program has it open for writing");
    }
    assert_eq!(nginx.take_bytes_sent(), 0);
    lustre.bring_back(ost);
    writer.write_all(b"RESULT").unwrap();
    assert!(sandbox.read("scratch/f").starts_with(b"RESULT"));
}

#[test]
fn a_writer_that_comes_during_the_repair_stops_it() {
    let (Scratch { mut sandbox, lustre, .. }, ost) = Scratch::staged();
    let (path, writers) = (sandbox.path("scratch/f"), std::sync::Mutex::new(Vec::new()));
    let server = restage_testkit::Scripted::start(move |request| {
        if request.method == "GET" {
            writers
                .lock()
                .unwrap()
                .push(std::fs::OpenOptions::new().write(true).open(&path).unwrap());
        }
        restage_testkit::Reply::file(&noise(1, 4 * MIB), request.range())
    });
    sandbox.set("URL", server.url());
    sandbox.sh("lfs-setrecov scratch/f $URL/f").succeeds();
    lustre.lose(ost);
    sandbox.sh("restage check scratch/f").exits(1).says("a program has it open for writing");
    assert_eq!(sandbox.names("scratch"), ["f"]);
}

#[test]
fn surviving_bytes_that_differ_may_be_an_edit() {
    // The smaller file is one block, of which a part is lost.
    for (size, options) in [(4 * MIB, "stripes=4"), (MIB / 2, "stripes=4 stripe-size=64K")] {
        let Scratch { sandbox, lustre, nginx: _nginx } = Scratch::new();
        sandbox.write("www/f", noise(1, size));
        // A writer whose host has crashed leaves the time as it was.
        sandbox
            .sh(&format!(
                "set -e; restage cp $URL scratch/f {options}; touch -r scratch/f time
            printf RESULT | dd of=scratch/f conv=notrunc; touch -r time scratch/f"
            ))
            .succeeds();
        let ost = osts(&sandbox, "scratch/f")[2];
        lustre.lose(ost);
        sandbox.sh("restage check scratch/f").exits(1).says("may be an edit");
        lustre.bring_back(ost);
        assert!(sandbox.read("scratch/f").starts_with(b"RESULT"));
        lustre.lose(ost);
        sandbox.sh("restage check --force scratch/f && cmp www/f scratch/f").succeeds();
    }
}

#[test]
fn a_file_that_has_grown_is_edited_whatever_its_time() {
    let (Scratch { sandbox, lustre, nginx: _nginx }, ost) = Scratch::staged();
    sandbox
        .sh("touch -r scratch/f time; printf RESULT >> scratch/f; touch -r time scratch/f")
        .succeeds();
    lustre.lose(ost);
    sandbox.sh("restage check scratch/f").exits(1).says("changed or touched since it was staged");
    lustre.bring_back(ost);
    assert!(sandbox.read("scratch/f").ends_with(b"RESULT"));
}

#[test]
fn a_replacement_has_the_old_files_acl_and_not_its_folders() {
    let sandbox = Sandbox::new();
    let damage = "touch -r $f time; printf X | dd of=$f conv=notrunc; touch -r time $f";
    sandbox.sh(&format!("set -e; echo data > source; mkdir in; setfacl -d -m u:1234:r in
        restage cp source in/bare; setfacl -b in/bare; chmod 640 in/bare
        restage cp source in/own; setfacl -x u:1234 -m u:4321:rw in/own
        getfacl -n in/* > before; for f in in/*; do {damage}; done
        restage check --verify in; cmp source in/bare; cmp source in/own; getfacl -n in/* | diff before -")).succeeds();
}

#[test]
fn a_replacement_keeps_the_project_and_each_components_pool() {
    let scratch = Scratch::new();
    let Scratch { sandbox, lustre, .. } = &scratch;
    lustre.add_pool("flash", &[0, 1, 2]);
    lustre.add_pool("disk", &[3, 4, 5, 6, 7]);
    scratch.set_default("scratch/tier", &[(0, 2 << 20, "flash"), (2 << 20, u64::MAX, "disk")]);
    let id = if rustix::process::geteuid().is_root() { 77 } else { 0 };
    sandbox
        .sh(&format!("{PROJECT}; restage cp $URL scratch/tier/f && project scratch/tier/f {id}"))
        .succeeds();
    lustre.lose(scratch.column("scratch/tier/f", "osts")[0][0].as_u64().unwrap() as u32);
    sandbox.sh("restage check scratch/tier && restage cp $URL scratch/tier/during").succeeds();
    for file in ["scratch/tier/f", "scratch/tier/during"] {
        assert_eq!(scratch.column(file, "pool"), json!(["flash", "disk"]));
        sandbox.sh(&format!("cmp www/f {file}")).succeeds();
    }
    assert_eq!(sandbox.sh(&format!("{PROJECT}; project scratch/tier/f")).word(), id.to_string());
    (0..3).for_each(|ost| lustre.lose(ost));
    sandbox
        .sh("restage check scratch/tier/f")
        .exits(1)
        .says("no OST of the pool flash takes new files");
}

#[test]
fn mirrors_are_kept_and_brought_in_sync_where_there_is_lfs() {
    let mut scratch = Scratch::new();
    scratch.set_default("scratch/two", &[(0, u64::MAX, ""), (0, u64::MAX, "")]);
    scratch
        .sandbox
        .sh("restage cp $URL scratch/two/f")
        .succeeds()
        .says("mirrors are stale, as there is no lfs");
    assert_eq!(scratch.column("scratch/two/f", "stale"), json!([false, true]));
    let lfs = scratch.sandbox.write_program("tools/lfs", Lustre::lfs());
    scratch.sandbox.add_to_path(lfs.parent().unwrap());
    scratch.lustre.lose(scratch.column("scratch/two/f", "osts")[0][0].as_u64().unwrap() as u32);
    scratch
        .sandbox
        .sh("restage check scratch/two && restage cp $URL scratch/two/during")
        .succeeds();
    for file in ["scratch/two/f", "scratch/two/during"] {
        assert_eq!(scratch.column(file, "stale"), json!([false, false]));
        scratch
            .sandbox
            .sh(&format!("cmp www/f {file} && restage check {file}"))
            .succeeds()
            .is_silent();
    }
    // A file whose mirrors differ would read differently from time to time.
    scratch.sandbox.write_program("tools/lfs", "[ $2 != verify ]");
    scratch.sandbox.sh("restage cp $URL scratch/two/wrong").exits(1).says("its mirrors differ");
    assert_eq!(scratch.sandbox.names("scratch/two"), ["during", "f"]);
}

#[test]
fn osts_that_take_no_new_files_are_passed_over() {
    let (Scratch { sandbox, lustre, nginx: _nginx }, lost) = Scratch::staged();
    let closed = [osts(&sandbox, "scratch/f")[0], 6, 7];
    closed.into_iter().for_each(|ost| lustre.close(ost));
    lustre.lose(lost);
    sandbox
        .sh("set -e; restage check scratch/f; restage cp $URL scratch/all stripes=all
        mkdir tree; touch tree/{1..20}; restage cp tree scratch/tree; cmp www/f scratch/f")
        .succeeds();
    for file in ["scratch/f", "scratch/all"] {
        let osts = osts(&sandbox, file);
        assert!(
            osts.len() == 4 && osts.iter().all(|ost| *ost != lost && !closed.contains(ost)),
            "{osts:?}"
        );
    }
    assert_eq!(sandbox.names("scratch"), ["all", "f", "tree"]);
}

#[test]
fn a_retired_ost_is_no_outage_but_its_files_are_damaged() {
    let (Scratch { mut sandbox, lustre, nginx: _nginx }, ost) = Scratch::staged();
    lustre.lose(ost);
    lustre.deactivate_on_mds(ost);
    sandbox.sh("restage probe scratch").exits(1);
    sandbox.configure(&format!("lustre: {{retired: {{scratch: [OST{ost:04x}], other: [0]}}}}"));
    sandbox
        .sh("restage probe scratch")
        .succeeds()
        .says(&format!("retired: OST{ost:04x}"))
        .says("7 of 7");
    sandbox.sh("restage check scratch/f && cmp www/f scratch/f").succeeds().says("lost with");
    sandbox.configure("lustre: {retired: {scratch: [000a]}}");
    sandbox.sh("restage probe scratch").exits(2).says("as 10 or as OST000a");
}

#[test]
fn one_failed_ping_is_no_loss() {
    let Scratch { sandbox, lustre, .. } = Scratch::new();
    lustre.fail_pings(9);
    sandbox.sh("restage probe scratch").succeeds().says("8 of 8");
}

#[test]
fn a_client_that_does_not_tell_its_name_is_found_in_the_mount_table() {
    let Scratch { sandbox, lustre, nginx: _nginx } = Scratch::new();
    lustre.use_old_client();
    lustre.lose(0);
    sandbox.sh("restage probe scratch").exits(1).says("scratch: 7 of 8");
    sandbox.sh("restage cp $URL scratch/f && cmp www/f scratch/f").succeeds();
}

#[test]
fn a_download_goes_on_elsewhere_when_an_ost_is_lost_under_it() {
    let Scratch { sandbox, lustre, .. } = Scratch::new();
    let (content, is_lost) = (noise(1, 4 * MIB), Arc::new(Mutex::new(false)));
    // No byte comes before the loss, as a write that is under way at that moment would hang, whatever
    // restage does.
    let may_send = is_lost.clone();
    let server = Scripted::start(move |request| {
        let reply = Reply::file(&content, request.range());
        if *may_send.lock().unwrap() { reply } else { reply.stall_after(0) }
    });
    let mut download =
        sandbox.spawn(&format!("restage cp {}/f scratch/f stripes=all", server.url()), "log");
    wait_until("it has begun", || {
        sandbox.names("scratch").iter().any(|name| name.ends_with("journal"))
    });
    {
        let mut is_lost = is_lost.lock().unwrap();
        lustre.lose(3);
        // An OST's last answer vouches for writes for another 20 ms.
        std::thread::sleep(Duration::from_millis(50));
        *is_lost = true;
    }
    assert!(download.wait().success(), "{}", sandbox.text("log"));
    sandbox.sh("cmp www/f scratch/f; cat log").says("lost OST0003");
    assert_eq!(
        (sandbox.names("scratch"), osts(&sandbox, "scratch/f").len()),
        (vec!["f".into()], 7)
    );
}

#[test]
fn workflows_bcast_and_report_write_to_lustre_during_an_outage() {
    let Scratch { sandbox, lustre, .. } = Scratch::new();
    sandbox.sh("echo old > scratch/report.html; mkdir disks").succeeds();
    lustre.lose(osts(&sandbox, "scratch/report.html")[0]);
    sandbox.write_program("a.sh", "restage cp $0 pipe/x");
    sandbox.write(
        "w.workflow",
        "job a a.sh\njob b /bin/true\nparent a child b\nvolume v scratch 5 MB\n\
        mount v a pipe\nmount v b pipe\nextract v x x\n",
    );
    sandbox.sh("restage workflow run w.workflow && cmp a.sh x").succeeds();
    sandbox.sh("restage bcast www/f scratch/spread && cmp www/f scratch/spread").succeeds();
    sandbox.sh("restage report scratch/report.html && grep -q html scratch/report.html").succeeds();
}

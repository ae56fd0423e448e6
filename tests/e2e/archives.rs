//! `unpack=yes` and `pack=yes`, with archives that the real tar, bsdtar and zip make and read.

use restage_testkit::{
    Cluster, Kind, Lustre, Nginx, Protocol, Sandbox, Server, corrupt, noise, tree,
};

use crate::lustre::osts;

/// Makes the folder `set`, with what archivers find hard.
fn make_set(sandbox: &Sandbox) {
    sandbox.write("set/large", noise(1, 3 << 20));
    sandbox.write(format!("set/{}/é b", "long".repeat(40)), "deep");
    sandbox.write_program("set/bin/run", "#!/bin/sh\n");
    sandbox.sh("cd set; mkdir empty; : > nothing; ln -s bin/run link; for n in $(seq 40); do echo $n > bin/$n; done").succeeds();
}

fn python(sandbox: &Sandbox, code: &str) {
    sandbox.write("make.py", format!("import io, tarfile, zipfile\n{code}"));
    sandbox.sh("python3 make.py").succeeds();
}

#[test]
fn each_kind_of_archive_is_unpacked_whatever_its_name() {
    let sandbox = Sandbox::new();
    make_set(&sandbox);
    sandbox.sh("mkdir www").succeeds();
    let nginx = Nginx::with(
        &sandbox,
        "",
        "location /plain/ { rewrite ^/plain(.*) $1 break; max_ranges 0; etag off; add_header Last-Modified ''; }",
    );
    let makers = [
        "tar -c .",
        "tar -cz --posix *",
        "tar -c . | zstd",
        "tar -c . | xz -0",
        "tar -cj .",
        "tar -c --label backup .",
        "tar -cz --posix --label backup .",
        "bsdtar -czf - .",
        "tar -c . | split -b 1M --filter gzip",
        "zip -qry ../z.zip . && cat ../z.zip",
        "bsdtar -cf - --format zip .",
    ];
    for (number, maker) in makers.iter().enumerate() {
        sandbox.sh(&format!("cd set; ({maker}) | cat > ../www/{number}")).succeeds();
        for (way, source) in
            ["www".into(), nginx.url(), format!("{}/plain", nginx.url())].iter().enumerate()
        {
            let to = format!("in/{number}.{way}");
            sandbox
                .sh(&format!("restage cp -q {source}/{number} {to} unpack=yes"))
                .succeeds()
                .is_silent();
            assert_eq!(tree(&sandbox.path(&to)), tree(&sandbox.path("set")), "{maker} {source}");
            sandbox.sh(&format!("{to}/link")).succeeds();
        }
    }
    let again = sandbox.sh("restage cp --json www/0 in/0.0 unpack=yes").succeeds().json();
    assert_eq!((&again["copied"], &again["unchanged"]), (&0.into(), &44.into()));
}

#[test]
fn no_single_volume_passes_for_an_archive() {
    let sandbox = Sandbox::new();
    sandbox.write("large", noise(1, 150 << 10));
    for format in ["gnu", "posix"] {
        sandbox.sh(&format!("tar --format={format} -cM -L 100 -f 1.tar -f 2.tar large")).succeeds();
        sandbox.sh("restage cp 1.tar in/ unpack=yes").exits(1);
        sandbox.sh("restage cp 2.tar in/ unpack=yes").exits(1).says("a later volume");
        sandbox.sh("find . -path './in/*'").is_silent();
    }
}

#[test]
fn a_global_header_is_limited_like_any_other() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        "tarfile.open('a.tgz', 'w:gz', pax_headers={'comment': 'x' * (17 << 20)}).close()",
    );
    sandbox.sh("restage cp a.tgz in/ unpack=yes").exits(1).says("more than 16 MiB");
}

#[test]
fn a_first_name_is_not_taken_for_a_compression() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("echo 1 > BZh91.dat; tar -cf a.tar BZh91.dat; restage cp a.tar in/ unpack=yes")
        .succeeds();
    assert_eq!(sandbox.text("in/BZh91.dat"), "1\n");
}

#[test]
fn sparse_files_hard_links_and_later_versions_arrive_as_with_tar() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir set; cd set; truncate -s 40M holes; echo a | dd of=holes bs=1M seek=20 conv=notrunc; echo 1 > a; ln a b; echo old > c").succeeds();
    for (number, maker) in ["tar -Scf", "tar --posix -Scf", "bsdtar -cf"].iter().enumerate() {
        sandbox.sh(&format!("cd set; echo old > c; {maker} ../{number}.tar holes a b c; echo new > c; tar -rf ../{number}.tar c")).succeeds();
        sandbox.sh(&format!("restage cp {number}.tar {number} unpack=yes")).succeeds();
        assert_eq!(tree(&sandbox.path(number.to_string())), tree(&sandbox.path("set")), "{maker}");
        sandbox.sh(&format!("test $(du -k {number}/holes | cut -f1) -lt 1000")).succeeds();
    }
}

#[test]
fn a_bad_archive_is_named_and_changes_nothing() {
    let sandbox = Sandbox::new();
    make_set(&sandbox);
    python(
        &sandbox,
        r#"
def tar(name, *members):
    with tarfile.open(name, "w") as archive:
        for path, link in (("old", ""), *members):
            member = tarfile.TarInfo(path)
            member.type, member.linkname = (tarfile.SYMTYPE, link) if link else (tarfile.REGTYPE, "")
            archive.addfile(member, io.BytesIO())
tar("up", ("d/../../escaped", ""))
tar("through", ("l", ".."), ("l/escaped", ""))
with zipfile.ZipFile("up.zip", "w") as archive:
    archive.writestr("../escaped", "x")
"#,
    );
    sandbox.sh("echo new > set/old; tar -czf good -C set .; head -c -4 good > cut; tar -c -C set old large | head -c 99999 > half; gzip < make.py > text").succeeds();
    sandbox.sh("cd set; zip -q ../z.zip old large; zip -qP secret ../locked.zip old; head -c -30 ../z.zip > ../cut.zip; cp ../z.zip ../bad.zip; cp ../good ../bad").succeeds();
    sandbox
        .sh("truncate -s 600M zeros; tar -c zeros | zstd > bomb; mkdir in; echo old > in/old")
        .succeeds();
    corrupt(&sandbox.path("bad"), 1 << 20, 1);
    corrupt(&sandbox.path("bad.zip"), 1 << 20, 1);
    let wrong = format!("md5={}", "0".repeat(32));
    for (source, keys, reason) in [
        ("up", "", "leads out of the destination"),
        ("up.zip", "", "leads out of the destination"),
        ("through", "", "l is no folder"),
        ("cut", "", "cut short"),
        ("half", "", "cut short"),
        ("cut.zip", "", "cut short"),
        ("bad", "", "damaged"),
        ("bad.zip", "", "damaged"),
        ("text", "", "no tar or zip archive"),
        ("locked.zip", "", "password"),
        ("bomb", "", "unpack-limit="),
        ("good", "unpack-limit=1M", "more than 1.0 MiB"),
        ("good", &wrong, "checksum mismatch"),
        ("z.zip", &wrong, "checksum mismatch"),
        ("set", "", "no file"),
    ] {
        sandbox.sh(&format!("restage cp {source} in unpack=yes {keys}")).exits(1).says(reason);
        assert_eq!(
            (sandbox.names("in"), sandbox.text("in/old")),
            (vec!["old".into()], "old\n".into()),
            "{source}"
        );
        assert!(!sandbox.has("escaped"));
    }
    sandbox.sh("restage cp bad in unpack=yes mirror=good include=old").succeeds();
    assert_eq!((sandbox.names("in"), sandbox.text("in/old")), (vec!["old".into()], "new\n".into()));
}

#[test]
fn a_link_at_the_destination_is_not_written_through() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p set/d in outside; echo x > set/d/f; echo y > set/g; tar -cf a.tar -C set .; ln -s ../outside in/d; ln -s ../outside/g in/g").succeeds();
    sandbox.sh("restage cp a.tar in unpack=yes").exits(1).says("in/d");
    assert_eq!((sandbox.names("outside"), sandbox.text("in/g")), (vec![], "y\n".into()));
    sandbox
        .sh("tar -cf b.tar a.tar; mv b.tar a.tar; restage cp a.tar . unpack=yes")
        .exits(1)
        .says("would replace it");
}

#[test]
fn a_repair_reads_the_archive_once() {
    let sandbox = Sandbox::new();
    make_set(&sandbox);
    sandbox.write("set/second", noise(2, 2 << 20));
    sandbox
        .sh("mkdir www; ln set/large set/twin; tar -czf www/a.tgz -C set .; cp www/a.tgz mirror")
        .succeeds();
    let nginx = Nginx::start(&sandbox);
    sandbox.sh(&format!("restage cp {}/a.tgz in unpack=yes mirror=mirror", nginx.url())).succeeds();
    let damage =
        || ["large", "second", "twin"].map(|name| corrupt(&sandbox.path("in").join(name), 5, 5));
    damage();
    nginx.take_requests();
    let repairs = sandbox.sh("restage check --verify in").succeeds().stdout;
    assert_eq!(repairs.matches("saving 0 B").count(), 3, "{repairs}");
    assert_eq!(tree(&sandbox.path("in")), tree(&sandbox.path("set")));
    assert_eq!(
        nginx
            .take_requests()
            .iter()
            .filter(|request| request.iter().any(|word| word.contains("GET")))
            .count(),
        1
    );

    damage();
    sandbox.sh("tar -czf www/a.tgz -C set bin; restage check --verify in").succeeds();
    assert_eq!(tree(&sandbox.path("in")), tree(&sandbox.path("set")));
    damage();
    sandbox.sh("rm mirror; restage check --verify in").exits(1);
    assert!(sandbox.names("in").iter().all(|name| !name.starts_with('.')));
}

#[test]
fn an_archive_comes_from_the_cache_a_glob_or_a_list() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir www; echo 1 > a; echo 2 > b; tar -cf www/1.tar a; zip -q www/2.zip b; cd www; touch -d yesterday *; md5sum * > SUMS").succeeds();
    let nginx = Nginx::start(&sandbox);
    let copy = |rest: &str| {
        sandbox
            .sh(&format!("restage cp --json {}/{rest} unpack=yes", nginx.url()))
            .succeeds()
            .json()
    };
    copy("SUMS listed list=yes");
    sandbox.sh("restage cp 'www/?.*' globbed unpack=yes").succeeds();
    assert_eq!([sandbox.names("listed"), sandbox.names("globbed")], [["a", "b"]; 2]);
    assert_eq!(
        [&copy("1.tar x cache=yes")["cached"], &copy("1.tar y cache=yes")["cached"]],
        [0, 1]
    );
    assert_eq!(sandbox.names("y"), ["a"]);
    sandbox.sh("lfs-getrecov y/a").succeeds().says(&format!("{}/1.tar#/a", nginx.url()));
    let preview = sandbox.sh("restage cp -n 'www/?.*' y unpack=yes").succeeds().says("1 unchanged");
    assert!(preview.stdout.contains("2.zip#/b -> ") && !sandbox.has("y/b"));
}

#[test]
fn what_is_packed_opens_with_the_usual_programs() {
    let sandbox = Sandbox::new();
    make_set(&sandbox);
    sandbox.sh("mkdir www; chmod 777 www").succeeds();
    let nginx = Nginx::with(&sandbox, "", "dav_methods PUT DELETE MKCOL MOVE;");
    for (number, suffix) in
        ["tar", "tar.gz", "tar.zst", "tar.xz", "tar.bz2", "zip"].iter().enumerate()
    {
        let folder = if number % 2 == 0 { "www".into() } else { nginx.url() };
        sandbox
            .sh(&format!("restage cp -q set/ {folder}/r.{suffix} pack=yes"))
            .succeeds()
            .is_silent();
        let open = if *suffix == "zip" { "unzip -q" } else { "tar -xf" };
        sandbox
            .sh(&format!("mkdir {number}; cd {number}; {open} ../www/r.{suffix} && ./link"))
            .succeeds();
        assert_eq!(tree(&sandbox.path(number.to_string())), tree(&sandbox.path("set")), "{suffix}");
    }
    assert_eq!(sandbox.names("www").len(), 6);
    assert!(sandbox.names("").iter().all(|name| !name.starts_with(".restage")));
    for _ in 0..2 {
        sandbox.sh("restage cp set/bin set/bin/all.tar pack=yes 'exclude=[0-9]*'").succeeds();
        assert_eq!(sandbox.sh("tar -tf set/bin/all.tar").stdout, "run\n");
    }
    sandbox.sh("restage cp set/ r.7z pack=yes").exits(2).says(".tar.zst");
}

#[test]
fn an_archive_that_has_changed_since_it_was_unpacked_is_saved() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir home; echo 1 > a; tar -cf home/s.tar a; touch -d yesterday home/s.tar; restage cp home/s.tar work unpack=yes").succeeds();
    sandbox
        .sh("echo 2 > theirs; tar -rf home/s.tar theirs; restage cp work/ home/s.tar pack=yes")
        .succeeds()
        .says("conflict");
    assert_eq!(sandbox.sh("tar -tf home/s.tar.conflict-*").stdout, "a\ntheirs\n");
}

#[test]
fn directives_are_refused_where_they_cannot_work() {
    let sandbox = Sandbox::new();
    for (lines, reason) in [
        ("#STAGEIN a -> b.tar pack=yes", "pack= is for #STAGEOUT only"),
        ("#STAGEOUT a.tar -> b unpack=yes", "unpack= is for #STAGEIN only"),
        ("#STAGEIN a.tar -> lab:b unpack=yes", "destination on this host"),
        (
            "#SBATCH -a 1-2\n#STAGEOUT out$SLURM_ARRAY_TASK_ID/ -> r.tgz pack=yes",
            "each index would overwrite",
        ),
    ] {
        sandbox.write("job.sh", format!("#!/bin/sh\n{lines}\n"));
        sandbox.sh("restage plan job.sh").exits(2).says(reason);
    }
}

#[test]
fn the_clean_up_removes_only_what_an_archive_still_has() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p set/d; echo 1 > set/d/a; echo 2 > set/b; ln -s b set/l; tar -czf set.tgz -C set .").succeeds();
    let run = |body: &str| {
        sandbox.write("job.sh", format!("#!/bin/sh\n#STAGEIN set.tgz -> work unpack=yes\nmkdir -p out/e; cp work/d/a out/e; ln -s e out/l; {body}\n#STAGEOUT -cleanup\n#STAGEOUT out/ -> r.zip pack=yes\n"));
        sandbox.sh("restage run job.sh").succeeds()
    };
    run("true");
    assert!(!sandbox.has("work") && !sandbox.has("out"));
    assert_eq!(sandbox.sh("unzip -p r.zip e/a").stdout, "1\n");
    run("echo 3 > set/b; tar -czf set.tgz -C set .").says("kept");
    assert_eq!((sandbox.names("work"), sandbox.text("work/b")), (vec!["b".into()], "2\n".into()));
}

fn a_purged_folder_is_unpacked_again_before_its_job(cluster: Cluster) {
    cluster.sh("mkdir -p set/d; echo one > set/d/a; tar -czf set.tgz -C set d").succeeds();
    let job = cluster.submit(cluster.hold_option(), "#STAGEIN set.tgz -> work/ unpack=yes\nmkdir out; cp work/d/a out/\n#STAGEOUT out/ -> r.tgz pack=yes");
    cluster.wait_for(&job, "waiting");
    cluster.sh("rm -r work; restage check").succeeds();
    assert_eq!(cluster.names("work/d"), ["a"]);
    cluster.release(&job);
    cluster.wait_for(&job, "done");
    assert_eq!(cluster.sh("tar -xzOf r.tgz").stdout, "one\n");
}

on_each_scheduler!(a_purged_folder_is_unpacked_again_before_its_job);

#[test]
fn unpacked_files_avoid_a_lost_ost_and_survive_the_next() {
    let mut sandbox = Sandbox::new();
    let lustre = Lustre::stand_in(&mut sandbox, 8);
    make_set(&sandbox);
    lustre.lose(0);
    sandbox
        .sh("tar -cf a.tar -C set .; restage cp a.tar scratch/in unpack=yes stripes=4")
        .succeeds();
    lustre.lose(osts(&sandbox, "scratch/in/large")[1]);
    sandbox.sh("restage cp scratch/in/ broken.tar pack=yes").exits(1).says("OST");
    sandbox.sh("restage check scratch/in; restage cp scratch/in/ scratch/out.tar pack=yes; mkdir out; tar -xf scratch/out.tar -C out").succeeds();
    assert_eq!(tree(&sandbox.path("out")), tree(&sandbox.path("set")));
    assert!(!sandbox.has("broken.tar"));
}

/// Runs a job of these lines on the built-in scheduler.
fn run_job(sandbox: &Sandbox, lines: &str) -> restage_testkit::Ran {
    sandbox.write("job.sh", format!("#!/bin/bash\n{lines}\n"));
    sandbox.sh("mkdir -p $SCRATCH; restage run job.sh")
}

#[test]
fn an_archive_is_not_replaced_by_one_that_lacks_its_only_copies() {
    let sandbox = Sandbox::new();
    run_job(
        &sandbox,
        "#STAGEOUT $SCRATCH/ -> o.tar pack=yes\n#STAGEOUT -cleanup\necho result > $SCRATCH/r",
    )
    .succeeds();
    let job = sandbox.sh("ls state/runs").word();
    sandbox
        .sh(&format!("echo new > $SCRATCH/other; restage retry --stage-out {job}"))
        .says("no longer here");
    sandbox.sh("restage cp $SCRATCH o.tar pack=yes include=absent").says("has no file");
    assert_eq!(sandbox.sh("tar xOf o.tar").stdout, "result\n");

    // Without the list of what was sent, nothing says that the archive may go.
    sandbox.sh(&format!("sed -i '2s/^./!/' state/runs/{job}/sent.jsonl")).succeeds();
    sandbox.sh(&format!("restage retry --stage-out {job}")).says("cannot be read");
    assert_eq!(sandbox.sh("tar xOf o.tar.conflict-*; tar xOf o.tar").stdout, "result\nnew\n");
}

#[test]
fn packed_files_are_counted_once() {
    let mut sandbox = Sandbox::new();
    let server = Server::start(&mut sandbox, Protocol::WebDav);
    let lines = format!(
        "#STAGEOUT $SCRATCH/ -> {}/o.tar pack=yes\n#STAGEOUT -cleanup\necho result > $SCRATCH/r",
        server.url
    );
    run_job(&sandbox, &lines)
        .succeeds()
        .says("clean-up removed 1 file")
        .says("stage-out done: 1 file, 7 B");
}

#[test]
fn an_archive_is_saved_before_a_part_of_it_is_packed_back() {
    for (keys, command, saved) in [("include=b", "echo 3 > b", 1), ("", "rm a", 0)] {
        let sandbox = Sandbox::new();
        sandbox.sh("echo 1 > a; echo 2 > b; tar czf in.tgz a b").succeeds();
        let lines = format!(
            "#STAGEIN in.tgz -> $SCRATCH/w/ unpack=yes {keys}\n#STAGEOUT $SCRATCH/w/ -> in.tgz pack=yes\ncd $SCRATCH/w; {command}; touch -c b; echo > c"
        );
        run_job(&sandbox, &lines).succeeds();
        assert_eq!(sandbox.sh("ls | grep -c in.tgz.conflict").word(), saved.to_string(), "{keys}");
    }
}

#[test]
fn two_results_that_land_on_one_path_are_both_kept() {
    for (from, to, read) in
        [("/r", "o", "cat"), ("/", "all/", "cat"), ("/", "o.tar pack=yes", "tar xOf")]
    {
        let sandbox = Sandbox::new();
        let lines = format!(
            "#STAGEOUT $SCRATCH/1{from} -> home/{to}\n#STAGEOUT $SCRATCH/2{from} -> home/{to}\n\
             for n in 1 2; do mkdir $SCRATCH/$n; echo $n > $SCRATCH/$n/r; echo same > $SCRATCH/$n/s; done"
        );
        run_job(&sandbox, &lines).succeeds().says("two results of this stage-out land on it");
        let found = sandbox
            .sh(&format!("find home -type f -exec {read} {{}} ';' | grep -v same | sort | xargs"));
        assert_eq!(found.stdout, "1 2\n", "{to}");
    }
}

#[test]
fn of_two_archives_with_one_member_the_later_is_the_input() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.sh("for n in 1 2; do echo $n > README; tar cf p$n.tar README; done").succeeds();
    let job = cluster.submit("-H", "#STAGEIN p*.tar -> in/ unpack=yes");
    restage_testkit::wait_until("it is staged", || cluster.queued() == [job.clone()]);
    cluster.sh("restage check && rm in/README && restage check").succeeds().says("repaired");
    assert_eq!(cluster.text("in/README"), "2\n");
}

#[test]
fn a_name_that_would_be_cut_short_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.write(format!("q/{}\n1", "x".repeat(120)), "1");
    sandbox
        .sh("tar -C q --format=pax -cf p.tar .; restage cp p.tar o/ unpack=yes")
        .exits(1)
        .says("line break");
    sandbox.sh("tar -C q -cf g.tar . && restage cp g.tar o/ unpack=yes && diff -r q o").succeeds();
}

#[test]
fn a_clean_up_does_not_empty_a_folder_that_a_link_leads_to() {
    for out in ["out/* -> home/", "out/* -> home/o.tar pack=yes", "out/ref/ -> home/"] {
        let sandbox = Sandbox::new();
        sandbox.write("reference/d/genome", "ACGT");
        let lines = format!(
            "#STAGEOUT $SCRATCH/{out}\n#STAGEOUT -cleanup\nmkdir $SCRATCH/out; ln -s $PWD/reference $SCRATCH/out/ref; echo > $SCRATCH/out/r"
        );
        run_job(&sandbox, &lines).succeeds().says("reached through a link");
        assert_eq!(
            (&*sandbox.text("reference/d/genome"), sandbox.has("scratch/out/r")),
            ("ACGT", !out.contains('*'))
        );
    }
}

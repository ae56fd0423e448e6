//! Distribution to eight nodes of a real Slurm, with Confuga's three workflows scaled down.

use restage_testkit::{Cluster, Link, Nginx, Protocol, Sandbox, Server, noise};

use crate::measure::{at_most, medians, seconds};

const NODES: usize = 8;
const CAP: &str = "--bandwidth 10M";

struct Bench {
    cluster: Cluster,
    nginx: Nginx,
    /// An allocation of all nodes, and one of the first alone.
    jobs: [String; 2],
}

impl Bench {
    fn new() -> Self {
        let mut cluster = Cluster::of_nodes(NODES);
        let allocate = |nodes| {
            cluster.sh(&format!("salloc --no-shell -N{nodes} -J n{nodes}")).succeeds();
            let id = cluster.sh(&format!("squeue -h -n n{nodes} -o %i")).word();
            format!("SLURM_JOB_ID={id} SLURM_JOB_NODELIST='node[1-{nodes}]'")
        };
        let jobs = [allocate(NODES), allocate(1)];
        let measured = "[[ $1 != agent ]] || set -- -a -o $HOME/peaks -f %M restage \"$@\"; exec /usr/bin/time \"$@\"";
        let program = cluster.write_program("measured", measured);
        cluster.configure(&format!("data_jobs: {{program: {}}}", program.display()));
        Self { nginx: Nginx::start(&cluster), cluster, jobs }
    }

    /// Gives their total size.
    fn provide(&self, sizes: impl Iterator<Item = usize>) -> f64 {
        self.cluster.sh("rm -f www/*").succeeds();
        let write = |(at, size)| self.cluster.write(format!("www/{at}"), noise(at as u64, size));
        sizes.enumerate().map(write).map(|file| file.metadata().unwrap().len() as f64).sum()
    }

    /// With cold caches.
    fn time(&self, job: usize, line: &str) -> f64 {
        self.cluster.sh("rm -rf disks out; mkdir out; sync -f .").succeeds();
        seconds(|| drop(self.cluster.sh(&format!("{} {line}", self.jobs[job])).succeeds()))
    }

    fn bcast(&self, job: usize, options: &str) -> f64 {
        self.nginx.take_bytes_sent();
        let time = self.time(job, &format!("restage bcast {options} {}/ out/%n", self.nginx.url()));
        self.cluster.sh("for node in out/*; do diff -r www $node || exit; done").succeeds();
        time
    }

    fn traffic(&self, workflow: &str, size: f64) {
        let sent = self.nginx.take_bytes_sent() as f64;
        at_most(&format!("{workflow}: origin traffic / data"), sent / 1e6, size / 1e6, "MB", 1.05);
    }

    fn memory(&self) {
        let peak: f64 = self.cluster.sh("sort -n peaks").word().parse().unwrap();
        at_most("the largest agent", peak / 1024.0, 100.0, "MiB", 1.0);
    }
}

pub(crate) fn capped() {
    let bench = Bench::new();
    let (push, pull) = (format!("{CAP} --pull-threshold 0"), format!("{CAP} --pull-threshold 1T"));
    let size = bench.provide([32 << 20].into_iter());
    let (one, all) = (bench.bcast(1, CAP), bench.bcast(0, CAP));
    bench.traffic("A", size);
    at_most("A: all nodes / one node", all, one, "s", 2.0);
    let mut alone = Sandbox::new();
    let link = Link { total_rate: f64::from(10 << 20), ..Link::NEAR };
    let holder = Server::behind(&mut alone, Protocol::Http, link, "");
    alone.write("www/0", noise(0, size as usize));
    let others =
        format!("srun -N{} sh -c 'restage cp {}/0 out/$SLURMD_NODENAME'", NODES - 1, holder.url);
    let herd = bench.time(0, &others);
    at_most("A: pushed / all pull from one holder", all, herd, "s", 0.23);

    let size = bench.provide([8 << 20; NODES].into_iter());
    let (pulled, all) = (bench.bcast(0, &pull), bench.bcast(0, CAP));
    bench.traffic("B", size);
    println!(
        "  B: {all:.3} s by default, {pulled:.3} s all pulled, {:.3} s at the cap",
        size / f64::from(10 << 20)
    );

    let size =
        bench.provide((0..7).flat_map(|halvings| vec![(8 << 20) >> halvings; 1 << halvings]));
    let [pushed, pulled, mixed] = medians(
        3,
        [&mut || bench.bcast(0, &push), &mut || bench.bcast(0, &pull), &mut || bench.bcast(0, CAP)],
    );
    bench.traffic("C", size);
    at_most("C: default / all pushed", mixed, pushed, "s", 1.0);
    at_most("C: default / all pulled", mixed, pulled, "s", 1.0);
    bench.memory();
}

pub(crate) fn against_sbcast() {
    let bench = Bench::new();
    bench.provide([256 << 20].into_iter());
    let time = |line: &str| {
        let time = bench.time(0, line);
        assert_eq!(
            bench.cluster.sh("for f in out/* slurm/node*/copy; do cmp www/0 $f && rm $f && echo; done | wc -l").word(),
            "8"
        );
        time
    };
    let [sbcast, copied, linked] = medians(
        3,
        [
            // It knows no %n, but each slurmd has a working folder of its own.
            &mut || time("sbcast www/0 /proc/self/cwd/copy"),
            &mut || time("restage bcast www/0 out/%n"),
            &mut || time("restage bcast --link www/0 out/%n"),
        ],
    );
    at_most("256 MiB, uncapped: restage / sbcast", copied, sbcast, "s", 1.0);
    println!("  with --link: {linked:.3} s");
    bench.memory();
}

/// One node, which is the origin too.
pub(crate) fn small_files() {
    let sandbox = Sandbox::new();
    for at in 0..20_000 {
        sandbox.write(format!("tree/{}/{at}", at % 100), noise(at, 4096));
    }
    let time = |line: &str| {
        // Each gets new folders, as ext4 is slow to use inodes again that have just been freed.
        sandbox.sh("for old in disks out; do test ! -e $old || mv $old $(mktemp -d old.XXXX); done; sync -f .").succeeds();
        let time = seconds(|| drop(sandbox.sh(line).succeeds()));
        sandbox.sh("diff -r tree out").succeeds();
        time
    };
    let [cp, ours] =
        medians(5, [&mut || time("cp -r tree out"), &mut || time("restage bcast tree/ out/")]);
    at_most("20,000 files of 4 KiB: restage / cp -r", ours, cp, "s", 3.0);
}

//! What a submission costs on top of the scheduler's own commands.

use restage_testkit::{Cluster, Kind};

use crate::measure::{at_most, medians, seconds};

pub(crate) fn chain() {
    let cluster = Cluster::start(Kind::Slurm);
    // Jobs that ran would take the cores from whichever rival comes next.
    cluster
        .sh("for name in batch dataxfer; do scontrol update partition=$name state=down; done")
        .succeeds();
    cluster.write("in", "input");
    cluster.write("empty.sh", "#!/bin/sh\n");
    cluster.script("#STAGEIN in -> $SCRATCH/in\n#STAGEOUT $SCRATCH/out/ -> results/");
    let call = |line: &str| {
        let words: Vec<_> = line.split(' ').collect();
        let output = cluster.command(words[0]).args(&words[1..]).output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    };
    let (wrapper, data_job) =
        (restage_testkit::Sandbox::programs().join("sbatch-staged"), "-p dataxfer -t 16 empty.sh");
    let bare = || {
        call("/usr/bin/scontrol show config");
        call("/usr/bin/sinfo -h -o %l -p dataxfer");
        let stage_in = call(&format!("/usr/bin/sbatch --parsable --hold {data_job}"));
        let compute = call(&format!("/usr/bin/sbatch --parsable -d afterok:{stage_in} job.sh"));
        call(&format!("/usr/bin/sbatch --parsable -d afterok:{compute} {data_job}"));
        call(&format!("/usr/bin/scontrol release {stage_in}"));
    };
    let staged = || drop(call(&format!("{} job.sh", wrapper.display())));
    let [ours, peer] = medians(101, [&mut || seconds(staged), &mut || seconds(bare)]);
    at_most("sbatch-staged / its six Slurm calls", ours * 1e3, peer * 1e3, "ms", 1.5);
}

/// Compares what the plugin adds to a script of 100 kB without directives with a millisecond.
pub(crate) fn plugin() {
    let with = Cluster::with_files("JobSubmitPlugins=lua", |sandbox| {
        sandbox.write("slurm/job_submit.lua", include_str!("../../packaging/job_submit.lua"));
    });
    let without = Cluster::start(Kind::Slurm);
    let script = format!("#!/bin/sh\n{}", "# A comment.\necho a line of a script\n".repeat(2700));
    let submit = |cluster: &Cluster| {
        cluster.write("job.sh", &script);
        seconds(|| {
            assert!(
                cluster
                    .command("sbatch")
                    .args(["--hold", "job.sh"])
                    .output()
                    .unwrap()
                    .status
                    .success()
            )
        })
    };
    let [ours, peer] = medians(501, [&mut || submit(&with), &mut || submit(&without)]);
    println!("  sbatch with the plugin: {:.2} ms, without: {:.2} ms", ours * 1e3, peer * 1e3);
    at_most("the plugin's share / a millisecond", (ours - peer) * 1e3, 1.0, "ms", 1.0);
}

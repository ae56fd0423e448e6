//! The wrappers in the place of the real commands, and restage in a site's bare environment.

use restage_testkit::{Cluster, Kind};

on_each_scheduler! {
    under_the_real_name_it_prints_what_the_real_command_would
    a_script_without_directives_passes_whatever_the_configuration_says
}

fn under_the_real_name_it_prints_what_the_real_command_would(cluster: Cluster) {
    let name = cluster.either("sbatch", "qsub");
    cluster.script("#STAGEIN job.sh -> in\n# stagein a near miss\ntest -e in\n#STAGEOUT in -> out");
    cluster.write("plain.sh", "#!/bin/sh\ntrue\n");
    cluster.write_program(&format!("script/{name}"), &format!("{name}-staged \"$@\""));
    let install = format!(
        "mkdir link copy; ln -s $(which {name}-staged) link/{name}; cp $(which {name}-staged) copy/{name}"
    );
    cluster.sh(&install).succeeds();
    for folders in ["link", "copy", "script", "copy:$PWD/script:$PWD/link"] {
        let run = |arguments: &str| {
            cluster.sh(&format!("PATH=$PWD/{folders}:$PATH {name} {arguments} 2>&1"))
        };
        let staged = run("job.sh").succeeds();
        assert_eq!(
            staged.stdout,
            format!("{}{}\n", cluster.either("Submitted batch job ", ""), staged.word())
        );
        cluster.wait_for(&staged.word(), "done");
        assert_eq!(run("plain.sh").succeeds().stdout.lines().count(), 1);
        for arguments in ["--version", "nosuch.sh"]
            .into_iter()
            .take(if cluster.kind == Kind::Slurm { 2 } else { 1 })
        {
            assert_eq!(
                run(arguments).stdout,
                cluster.sh(&format!("{name} {arguments} 2>&1")).stdout
            );
        }
    }
    assert_eq!(cluster.names("state/runs").len(), 4);
}

fn a_script_without_directives_passes_whatever_the_configuration_says(mut cluster: Cluster) {
    cluster.script("echo >> computed");
    cluster.set("RESTAGE_STATE", "/dev/null/state");
    for text in ["a_later_key: 1", "{", "spool: relative"] {
        cluster.configure(text);
        assert_eq!(cluster.wrapper("job.sh").succeeds().stderr, "");
    }
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.text("computed"), "\n\n\n");
}

#[test]
fn a_plain_script_may_be_larger_than_one_with_directives() {
    let cluster = Cluster::with(
        Kind::Slurm,
        "SchedulerParameters=max_script_size=9000000,batch_sched_delay=0",
    );
    cluster.write(
        "job.sh",
        format!("#!/bin/sh\necho >> computed; exit\n{}", "payload\n".repeat(600_000)),
    );
    cluster.sh("sbatch-staged job.sh && sbatch-staged < job.sh").succeeds();
    cluster.wait_for_empty_queue();
    assert_eq!(cluster.text("computed"), "\n\n");
}

#[test]
fn the_script_and_the_folder_are_found_as_sbatch_finds_them() {
    let cluster = Cluster::start(Kind::Slurm);
    for folder in [".", "there", "bin"] {
        cluster.write(
            format!("{folder}/job.sh"),
            format!(
                "#!/bin/sh\n#STAGEIN echo {folder} > staged\necho {folder} $(cat staged) > ~/seen"
            ),
        );
    }
    cluster
        .sh("mv bin/job.sh bin/listed.sh; sed '1a #BSUB -cwd there' job.sh > lsf.sh; mkdir empty")
        .succeeds();
    for (arguments, seen) in [
        ("-D there job.sh", "there there"),
        ("-D empty job.sh", ". ."),
        ("-D there ./job.sh", ". ."),
        ("listed.sh", "bin bin"),
    ] {
        cluster
            .sh(&format!("PATH=$PWD/bin:$PATH; rm -f bin/job.sh; sbatch-staged --wait {arguments}"))
            .succeeds();
        assert_eq!(cluster.text("seen").trim(), seen, "{arguments}");
    }
    cluster.sh("rm there/staged; sbatch-staged --wait lsf.sh").succeeds();
    assert_eq!([cluster.text("seen"), cluster.text("there/staged")], [". .\n", ".\n"]);
}

#[test]
fn directives_see_the_variables_that_qsub_gives_the_job() {
    let cluster = Cluster::start(Kind::Pbs);
    cluster.script("#STAGEIN job.sh -> in/$NAME\ntest -e \"in/$NAME\"\n#STAGEOUT true");
    for (options, name) in [(r"-v NAME=first -v 'NAME=a\,b'", "a,b"), ("-V -v NAME=listed", "own")]
    {
        cluster.wait_for(
            &cluster.sh(&format!("NAME=own qsub-staged {options} job.sh")).succeeds().word(),
            "done",
        );
        assert!(cluster.has(format!("in/{name}")));
    }
}

#[test]
fn torques_options_may_follow_the_script() {
    let cluster = Cluster::start(Kind::Torque);
    let first = cluster.submit("-h", "true");
    cluster.script("#STAGEIN true");
    let job =
        cluster.wrapper(&format!("job.sh -W depend=afterok:{first} --no-check")).succeeds().word();
    let depend = format!("afterok:{first}@head,afterok:{}", cluster.job_of(&job, "stage-in"));
    assert!(cluster.describe(&job).contains(&depend), "{}", cluster.describe(&job));
}

#[test]
fn the_scheduler_is_found_without_a_path() {
    let cluster = Cluster::start(Kind::Pbs);
    cluster.sh("mkdir prefix; ln -s $(dirname $(which qstat)) prefix/bin; echo PBS_EXEC=$PWD/prefix > pbs.conf").succeeds();
    let doctor =
        "env -u PATH PBS_CONF_FILE=$PWD/pbs.conf RESTAGE_CONFIG=c.yaml $(which restage) doctor";
    cluster
        .sh(&format!("echo 'scheduler: {{name: pbs}}' > c.yaml; {doctor}"))
        .says("prefix/bin/qsub");
}

#[test]
fn runs_from_before_the_spool_are_still_found_and_repaired() {
    let mut cluster = Cluster::start(Kind::Slurm);
    let home = cluster.path("xdg");
    cluster.set("XDG_STATE_HOME", home);
    cluster.configure("hints: {attributes: false}");
    cluster.script("#STAGEIN job.sh -> in\n#STAGEOUT in -> out");
    let sh = |line: &str| cluster.sh(&format!("unset RESTAGE_STATE; {line}"));
    let job = sh("sbatch-staged --hold job.sh").succeeds().word();
    let reaches = |state| {
        restage_testkit::wait_until(state, || {
            sh(&format!("restage status {job}")).stdout.contains(state)
        })
    };
    reaches("waiting");
    sh("install -d -m 1777 spool; echo \"spool: $PWD/spool\" >> config.yaml; sed -i 's/}spool/}\\nspool/' config.yaml").succeeds();
    sh("rm in; restage check").succeeds().says("repaired");
    cluster.release(&job);
    reaches(": done");
    assert!(cluster.has("out") && cluster.names("xdg/restage/runs").len() == 1);
}

#[test]
fn the_doctor_notices_a_data_queue_without_a_usable_node() {
    for (kind, drain) in [
        (Kind::Slurm, "scontrol update node=node1 state=drain reason=test"),
        (Kind::Pbs, "touch pbs/offline"),
    ] {
        let mut cluster = Cluster::start(kind);
        let name = cluster.either("slurm", "pbs");
        cluster.configure(&format!("scheduler: {{name: {name}}}"));
        cluster.sh("restage doctor").says("takes and starts jobs");
        cluster.sh(&format!("{drain}; restage doctor")).exits(1).says("no usable node");
    }
}

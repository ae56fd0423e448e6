//! A directive means what its author sees in the script.

use restage_testkit::{Cluster, Kind, Ran, Sandbox};

/// `restage plan` of `script`, for a submitter who has a `WORK` of their own.
fn plan(script: &str, arguments: &str) -> Ran {
    let sandbox = Sandbox::new();
    sandbox.write("job", script);
    let ran = sandbox.sh(&format!("WORK=/theirs restage plan --json job {arguments}"));
    Ran { stdout: sandbox.abridge(&ran.stdout), stderr: sandbox.abridge(&ran.stderr), ..ran }
}

fn destination(ran: &Ran) -> String {
    ran.json()["stage_in"]["steps"][0]["destination"].as_str().unwrap().into()
}

#[test]
fn a_transfer_sees_what_the_shell_would() {
    for (shell, lines) in [
        ("bash", "X=/a"),
        ("bash", "WORK=$SCRATCH/mine; X=$WORK"),
        ("bash", "export A=/a B='b c'\nX=\"$A/${B}\" # comment"),
        ("bash", "X=/a\nX=$X/b"),
        ("bash", "declare -rx X=~/d"),
        ("bash", "X=/${2:-none}/${3:-none}"),
        ("bash", "shift\nX=/$1"),
        ("bash", ": ${X:=/default}"),
        ("bash", "X=/a\ncat >/dev/null <<END\nX=/b\nEND"),
        ("bash", "X=/a\nX=/b true\n(X=/c)\nf() { local X=/d; }"),
        ("bash", "X=/a\necho 'it\nX=/b\n' >/dev/null"),
        ("bash", "X=/a/\\\nb"),
        ("tcsh", "set X = /a"),
        ("tcsh", "setenv A \"/a b\"\nset X=\"${A}/$1\""),
        ("tcsh", "set A = /a B = b\nset X = $A/$B/$argv[2]"),
    ] {
        let sandbox = Sandbox::new();
        sandbox.write("job", format!("#!/bin/{shell}\n{lines}\n#STAGEIN in -> $X\necho \"$X\"\n"));
        let seen = sandbox.sh(&format!("WORK=/theirs {shell} job one two")).succeeds().stdout;
        let planned = sandbox.sh("WORK=/theirs restage plan --json job one two").succeeds();
        assert_eq!((&*destination(&planned), &*planned.stderr), (seen.trim(), ""), "{lines}");
    }
}

#[test]
fn a_directive_above_the_assignment_sees_the_submitters_value_or_the_only_one() {
    let theirs = plan("#STAGEIN in -> $WORK\nWORK=/mine", "").succeeds().says("further down");
    assert_eq!(destination(&theirs), "/theirs");
    assert_eq!(destination(&plan("#STAGEIN in -> $X\nX=/mine", "").succeeds()), "/mine");
    plan("#STAGEIN in -> $X\nX=/one\nX=/two", "").exits(2).says("on lines 2 and 3");
}

#[test]
fn a_value_that_cannot_be_known_is_the_submitters_or_is_refused() {
    for setting in [
        "if true; then V=/a; fi",
        "test -d x && V=/a",
        "for V in a b; do :; done",
        "V=$(date)",
        "V=`date`",
        "read V < file",
        "case $1 in a) V=/a;; esac",
        "N=$(date); V=/a/$N",
    ] {
        for directive in ["#STAGEIN in -> $V/x", "#STAGEIN rm -rf /scratch/$V"] {
            let script = format!("#!/bin/bash\n{setting}\n{directive}");
            plan(&script, "").exits(2).says("on line 2");
            plan(&script.replace('V', "WORK"), "").succeeds().says("submitter's value of WORK");
        }
    }
}

#[test]
fn plan_shows_each_value_and_its_origin() {
    let shown = plan("RUN=r$1\n#STAGEIN $WORK/$1 -> /s/$RUN", "7").succeeds().json();
    let facts: Vec<_> = shown["variables"]
        .as_array()
        .unwrap()
        .iter()
        .map(|variable| ["name", "value", "origin"].map(|key| variable[key].as_str().unwrap()))
        .collect();
    assert_eq!(
        facts,
        [["1", "7", "argument"], ["RUN", "r7", "script"], ["WORK", "/theirs", "submitter"]]
    );
}

#[test]
fn habits_that_mislead_get_a_warning() {
    for (script, warning) in [
        ("cd /elsewhere\n#STAGEOUT out -> /r/", "whatever the cd on line 1 does"),
        ("#STAGEOUT /s/slurm-%j.out -> /r/", "write ${SLURM_JOB_ID}"),
        ("#STAGEOUT out -> /r/\ncd /elsewhere", "whatever the cd on line 2 does"),
        ("#STAGEOUT rm *.dat\ncd /elsewhere", "whatever the cd on line 2 does"),
        ("#SBATCH --export=NONE\nD=${WORK:-/d}\n#STAGEOUT $D -> /r/", "does not inherit WORK"),
        ("#STAGEIN /in -> /dev/shm/in", "restage bcast"),
        ("#STAGEIN $GAUSS_ROOT/fetch", "GAUSS_ROOT"),
    ] {
        plan(script, "").succeeds().says("warning").says(warning);
    }
    plan("#STAGEIN /in -> $TMPDIR/in", "").says("another node").says("restage bcast");
    assert_eq!(plan("cd $SLURM_SUBMIT_DIR\n#STAGEOUT out -> /r/", "").succeeds().stderr, "");
}

#[test]
fn a_command_removes_only_the_folder_that_the_script_names() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p scratch/run7 scratch/other").succeeds();
    sandbox.write("job", "RUN=run$1\n#STAGEOUT rm -rf $SCRATCH/$RUN\nRUN=other\n");
    sandbox.sh("restage run job 7").succeeds();
    assert_eq!(sandbox.names("scratch"), ["other"]);
}

#[test]
fn no_way_of_setting_a_variable_lets_a_command_remove_the_folder_above() {
    let removal = "rm -rf $SCRATCH/$RUN";
    for (script, is_known) in [
        ("#STAGEOUT bash -c 'REMOVAL'\nexport RUN=run7", true),
        ("#STAGEOUT ./tidy\nexport RUN=run7", true),
        ("RUN=run7\nexit 0\nRUN=other\n#STAGEOUT REMOVAL", true),
        ("RUN=$(echo run7)\n#STAGEOUT source conf\n#STAGEOUT REMOVAL", true),
        ("export RUN=$(echo run7)\n#STAGEOUT timeout 9 sh -ec 'REMOVAL'", false),
        ("export RUN=$(echo run7)\n#STAGEOUT ./tidy", false),
        ("RUN=$(echo run7)\n#STAGEOUT export RUN\n#STAGEOUT REMOVAL", false),
        ("RUN=$(echo run7)\n#STAGEOUT source /dev/null\n#STAGEOUT REMOVAL", false),
        ("source conf\n#STAGEOUT REMOVAL", false),
        ("RUN=other\n[ -f conf ] && . ./conf\n#STAGEOUT REMOVAL", false),
    ] {
        let sandbox = Sandbox::new();
        sandbox.sh("mkdir -p scratch/run7 scratch/other; echo RUN=run7 > conf").succeeds();
        sandbox.write_program("tidy", removal);
        sandbox.write("job", format!("#!/bin/bash\n{}\n", script.replace("REMOVAL", removal)));
        let ran = sandbox.sh("restage run job");
        let left = if is_known { &["other"][..] } else { &["other", "run7"] };
        assert_eq!(
            (ran.code == Some(0), sandbox.names("scratch") == left),
            (is_known, true),
            "{script}\n{ran:#?}"
        );
    }
}

#[test]
fn a_commands_programs_see_what_the_script_exports_and_no_record_holds_a_secret() {
    let sandbox = Sandbox::new();
    sandbox.write("job", "export KEY=x$TOKEN\nOWN=1\n#STAGEIN printenv KEY OWN > seen || true\n");
    sandbox.sh("TOKEN=hunter2 restage run job").succeeds();
    assert_eq!(sandbox.text("seen"), "xhunter2\n");
    sandbox.sh("grep -r hunter2 state").exits(1);
}

#[test]
fn each_task_of_an_array_has_its_own_value() {
    let cluster = Cluster::start(Kind::Slurm);
    cluster.sh("mkdir in; echo a > in/case1; echo b > in/case2").succeeds();
    cluster.script(
        "#SBATCH --array=1-2\nCASE=$1$SLURM_ARRAY_TASK_ID\n#STAGEIN in/$CASE -> $SCRATCH/
        cp $SCRATCH/$CASE $SCRATCH/$CASE.out\n#STAGEOUT mv $SCRATCH/$CASE.out .",
    );
    cluster.wait_for(&cluster.wrapper("job.sh case").succeeds().word(), "done");
    assert_eq!([cluster.text("case1.out"), cluster.text("case2.out")], ["a\n", "b\n"]);
}

#[test]
fn a_redirection_typed_for_an_arrow_empties_nothing() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo a > a; echo precious > b").succeeds();
    for line in ["a > b", "./a >b", "$HOME/a > $HOME/b", "lab:a > b", "a => b", "a - > b"] {
        sandbox.write("job", format!("#STAGEIN {line}\n"));
        assert_ne!(sandbox.sh("restage run job").says("->").code, Some(0), "{line}");
        assert_eq!(sandbox.text("b"), "precious\n", "{line}");
    }
}

#[test]
fn braces_expand_and_a_filter_that_matches_nothing_is_said() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir in; touch in/{a.log,b.out,c.dat,r1,r2,r3}").succeeds();
    sandbox.write(
        "job",
        "#STAGEIN in/*.{log,out} -> one/\n#STAGEIN in/r{1..2} -> two/
        #STAGEIN in/ -> three/ include=*.{log,dat} exclude=*.tmp",
    );
    sandbox.sh("restage run job").succeeds().says("*.tmp");
    let names = ["one", "two", "three"].map(|folder| sandbox.names(folder));
    assert_eq!(names, [["a.log", "b.out"], ["r1", "r2"], ["a.log", "c.dat"]]);
    sandbox.sh("restage cp 'in/r{1,9}' four/").exits(1).says("r9");
}

#[test]
fn a_retried_job_sees_the_values_that_its_transfers_have_used() {
    use restage_testkit::{Cluster, Kind};
    for kind in [Kind::Slurm, Kind::Pbs] {
        let cluster = Cluster::start(kind);
        cluster.script("test -e mended && echo $CASE > result\n#STAGEOUT result -> case$CASE");
        let submit = format!("CASE=2 {} job.sh", cluster.either("sbatch-staged", "qsub-staged -V"));
        let job = cluster.sh(&submit).succeeds().word();
        cluster.wait_for(&job, "failed");
        cluster.sh(&format!("touch mended; CASE=3 restage retry {job}")).succeeds();
        cluster.wait_for(&job, "done");
        assert_eq!(cluster.text("case2"), "2\n");
    }
}

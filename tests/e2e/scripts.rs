//! How scripts are read, as `restage plan` shows it.

use restage_testkit::Sandbox;

const FULL: &str = r#"#!/bin/bash
#PBS -N align
#PBS -l nodes=128, walltime=12:00
#STAGEIN -retry 2 -size 1.5G -l walltime=2:00:00
#STAGEIN https://data.example/ref.fa -> $SCRATCH/ref.fa \
#STAGEIN     md5=0123456789abcdef0123456789abcdef mirror=http://mirror.example/ref.fa?token=hidden
  #STAGEIN "my reads"/*.fq -> ${WORK:-~/work}/ exclude='*.tmp' optional=yes  # a comment
#STAGEIN $SCRATCH/ref.fa -> $SCRATCH/copy.fa
#STAGEIN hsi -q -A keytab -k /keys/mine -l user "get /scratch/user/destination_file : input_file"
#STAGEIN cd $SCRATCH && wget -q https://data.example/a.tgz; tar xf a.tgz
#STAGEIN curl -s https://data.example/b.gz | gunzip > b
cat <<END
#STAGEIN quoted -> only
END
#STAGEOUT -when always
#STAGEOUT scp /scratch/user/output/ user@destination_host:/home/user/
#STAGEOUT $SCRATCH/out/ -> results/$PBS_JOBID/
"#;

fn plan(script: impl AsRef<[u8]>, flags: &str) -> (Option<i32>, String) {
    let sandbox = Sandbox::new();
    sandbox.write("job.pbs", script);
    let ran = sandbox.sh(&format!("restage plan {flags} job.pbs"));
    assert_eq!(sandbox.names(""), [".config", "job.pbs"], "plan has changed something");
    (ran.code, sandbox.abridge(&format!("{}{}", ran.stderr, ran.stdout)))
}

#[test]
fn a_plan_shows_the_jobs_the_steps_and_what_is_unprotected() {
    insta::assert_snapshot!("plan", plan(FULL, "").1);
    insta::assert_snapshot!("plan_json", plan(FULL, "--json").1);
}

#[test]
fn every_encoding_gives_the_same_plan() {
    let windows = format!("\u{feff}{}", FULL.replace('\n', "\r\n"));
    for form in [
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [FULL.as_bytes(), b"# caf\xe9\n"].concat(),
    ] {
        assert_eq!(plan(form, ""), plan(FULL, ""));
    }
}

#[test]
fn a_bad_directive_is_pointed_at_with_its_mend() {
    let mut shown = String::new();
    for line in [
        "#STAGEIN https://data.example/ref.fa -> $SCRACH/ref.fa",
        "#STAGEIN a -> $LATE/b\nLATE=/x\nLATE=/y",
        "RUN=$(date +%F)\n#STAGEOUT rm -rf $SCRATCH/$RUN",
        "#STAGEIN data/$1 -> b",
        "#STAGEIN a -> $TMPDIR/b",
        "#STAGEOUT $SCRATCH/table.csv > kept.csv",
        "#STAGEOUT -when ok\n#STAGEOUT -when always",
        "#STAGEOUT a -> b when=never",
        "#STAGEIN a -> b when=ok",
        "#SBATCH -a 1-2\n#STAGEIN $SLURM_ARRAY_TASK_ID/in.txt -> b/",
        "#STAGEIN a$SLURM_ARRAY_TASK_ID -> b/",
        "#STAGEIN a -> b/$(date)",
        "#STAGEIN a->b",
        "#STAGEIN a => b",
        "#STAGEIN https://data.example/a b",
        "#STAGEIN ./job.pbs b",
        "#STAGEIN a b -> c",
        "#STAGEIN a ->",
        "#STAGEIN 'a -> b",
        "#STAGEIN “a b” -> c",
        "#STAGEIN a -> b sha256=123",
        "#STAGEIN a -> b miror=c",
        "#STAGEIN htps://data.example/a -> b",
        "#STAGEIN https://me:secret@data.example/a -> b",
        "#STAGEIN a -> b \\\necho",
        "#STAGEIN -retyr 2",
        "#STAGEIN -retry many",
        "#STAGEIN -when always",
        "#STAGEIN --array=1-2",
        "#STAGEIN if true; then",
        "#STAGEIN a\x1b[2J -> b \x07",
        "#STAGEIN a.tgz -> b/ unpack",
        "#STAGEIN a -> b stripes 4",
        "#STAGEIN a -> b -retry 3",
        "#STAGEIN a -> b retry=3",
        "#STAGEIN a -> b\n\0",
    ] {
        let (code, text) = plan(format!("#!/bin/sh\n{line}\n"), "");
        assert_eq!(code, Some(2), "{line}: {text}");
        shown += &format!("{text}\n");
    }
    insta::assert_snapshot!("errors", shown);
}

#[test]
fn an_option_or_key_of_the_other_stage_is_refused_by_name() {
    for (line, words) in [
        ("#STAGEOUT a -> b cache=yes", "cache= is for #STAGEIN"),
        ("#STAGEIN -cleanup", "-cleanup is for #STAGEOUT"),
        ("#STAGEOUT -begin auto", "-begin auto is for #STAGEIN"),
        ("#STAGEIN --wrap=true", "runs only its directives"),
    ] {
        let (code, text) = plan(format!("{line}\n"), "");
        assert!(code == Some(2) && text.contains(words), "{text}");
    }
}

#[test]
fn a_near_miss_gets_a_warning() {
    let (code, text) = plan(
        "#!/bin/sh\n# STAGEIN a -> b\n#stagein a -> b\n#STAGE_IN a -> b\n##STAGEIN a -> b\n",
        "",
    );
    assert_eq!(
        (code, text.matches("warning:").count(), text.contains("stage-in:")),
        (Some(0), 3, false)
    );
}

#[test]
fn a_slip_in_a_keyword_or_a_forgotten_arrow_gets_a_warning() {
    for (line, warning) in [
        ("#STAGOUT a -> b", "did you mean #STAGEOUT?"),
        ("#STAGIN -retry 2", "did you mean #STAGEIN?"),
        ("#stgaein a -> b", "did you mean #STAGEIN?"),
        ("#STAGEOUTS a -> b", "did you mean #STAGEOUT?"),
        ("#STAGEOUT out lab:results/", "seems to be no program"),
        ("#STAGEOUT $HOME/out/*.h5 s3://b/k", "seems to be no program"),
        ("#STAGEIN reads.fq /tmp/in", "seems to be no program"),
    ] {
        let (code, text) = plan(format!("#!/bin/sh\n{line}\n"), "");
        assert!(code == Some(0) && text.contains(warning), "{text}");
    }
    let harmless = "#staging is slow\n#STAGE 2\n#STAGING\n#STAGEID=3\n#STAGED files go\n#STAGES: a -> b\n#PAGEOUT test\n#\n#STAGEIN cd /tmp\n#STAGEOUT mkdir /tmp/a\n#STAGEOUT tool /tmp/a";
    let (_, text) = plan(format!("#!/bin/sh\n{harmless}\n"), "");
    assert!(!text.contains("warning"), "{text}");
}

#[test]
fn an_endless_or_missing_script_is_refused_at_once() {
    let sandbox = Sandbox::new();
    sandbox.sh("restage plan /dev/zero").exits(2).says("larger than 4 MiB");
    sandbox.sh("yes | qsub-staged").exits(2).says("larger than 4 MiB");
    sandbox.sh("sbatch-staged nosuch.sh").exits(2).says("nosuch.sh: No such file");
    sandbox.sh("restage submit job.sh").exits(2).says("sbatch-staged or qsub-staged");
}

#[test]
fn a_bad_configuration_is_named() {
    let mut sandbox = Sandbox::new();
    sandbox.configure("transfer:\n  retrys: 3");
    sandbox.sh("restage status").exits(2).says("config.yaml").says("did you mean `retries`?");
    for (text, help) in [
        ("data_jobs.queue: q", "write it as `data_jobs: {queue: ...}`"),
        ("cache: {default: yes}", "write true or false"),
        ("cache:\n  limit:20G", "`key: value`"),
        ("data_jobs: {options: --qos=x}", "in brackets"),
        ("cache:\n\tdefault: true", "indent with blanks"),
    ] {
        sandbox.configure(text);
        sandbox.sh("restage status").exits(2).says(help);
    }
    sandbox.configure("data_jobs:\n  queue: q\n  assumed_rate: fast");
    sandbox.sh("restage status").exits(2).says("data_jobs.assumed_rate: ").says("at line 3");
    sandbox.sh("RESTAGE_CONFIG=nosuch restage status").exits(2).says("nosuch: No such file");
}

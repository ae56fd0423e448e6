//! The packages, the manual and the completions.

use restage_testkit::Sandbox;

#[test]
fn each_package_holds_programs_that_run_its_examples() {
    let mut sandbox = Sandbox::new();
    let (project, programs) = (env!("CARGO_MANIFEST_DIR"), Sandbox::programs());
    // Programs without optimisation would take minutes to compress.
    sandbox.set("DPKG_DEB_COMPRESSOR_TYPE", "none");
    sandbox.write(".rpmmacros", "%_binary_payload w0.ufdio\n");
    sandbox
        .sh(&format!(
            "{project}/packaging/build --programs {} --out . deb rpm tar wheel",
            programs.display()
        ))
        .succeeds();
    sandbox.sh("dpkg-deb -x *.deb deb && mkdir rpm && rpm2archive - < *.rpm | tar -xzC rpm && tar -xf *.tar.gz").succeeds();
    sandbox.sh("python3 -m venv venv && venv/bin/pip install --no-index -q *.whl").succeeds();
    let module = "eval \"$(modulecmd bash load $PWD/restage-*/share/modulefiles/restage/*)\"; prefix=$(echo $PWD/restage-*/)";
    for setup in [
        "prefix=$PWD/deb/usr; PATH=$prefix/bin:$PATH",
        "prefix=$PWD/rpm/usr; PATH=$prefix/bin:$PATH",
        "prefix=$PWD/venv; PATH=$prefix/bin:$PATH",
        module,
    ] {
        let example = "cd $prefix/share/doc/restage/examples && test ! -e scratch && restage run wordcount.slurm && ls $prefix/share/man/man1";
        sandbox
            .sh(&format!("PATH=/usr/bin:/bin; {setup}; {example}"))
            .succeeds()
            .says("words")
            .says("restage-doctor.1.gz");
        let others = "echo x > f; lfs-setrecov f http://example/f && lfs-getrecov f && sbatch-staged --help && qsub-staged --help";
        let ran = sandbox.sh(&format!("PATH=/usr/bin:/bin; {setup}; {others}")).succeeds();
        ran.says("http://example/f").says("all of sbatch's options").says("all of qsub's options");
    }
    sandbox
        .sh("dpkg-deb -I *.deb control conffiles")
        .succeeds()
        .says("Depends: libc6")
        .says("/etc/restage/config.yaml");
    sandbox.sh("rpm --dbpath $PWD/db -qpc *.rpm").succeeds().says("/etc/restage/config.yaml");
}

#[test]
fn each_command_has_a_sound_man_page_and_bash_completes_it() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("restage generate share && mandoc -T lint -W error share/man/man1/*")
        .succeeds()
        .is_silent();
    let commands = sandbox.sh("restage --help | sed -n '/^Commands/,/^$/s/^  \\([a-z]\\+\\) .*/\\1/p' | grep -vx help").stdout;
    assert!(commands.lines().count() > 10 && !sandbox.has("share/man/man1/restage-worker.1"));
    commands.lines().for_each(|command| {
        assert!(sandbox.has(format!("share/man/man1/restage-{command}.1")), "{command}")
    });
    sandbox.sh("cat share/man/man1/qsub-staged.1").says("STAGEIN");
    let complete = ". share/bash-completion/completions/restage; COMP_WORDS=(restage cache pr); COMP_CWORD=2; _restage restage pr cache; echo $COMPREPLY";
    assert_eq!(sandbox.sh(complete).word(), "prune");
}

//! SFTP servers that allow less than OpenSSH does by default.

use restage_testkit::{Link, Protocol, Sandbox, Server, noise, tree};

/// The host `lab` runs OpenSSH's server as `$SERVER` in this shell `command`.
fn restricted(command: &str) -> (Sandbox, Server) {
    let mut sandbox = Sandbox::new();
    let script = format!("SERVER=/usr/lib/openssh/sftp-server; {command}");
    let subsystem =
        format!("Subsystem sftp {}", sandbox.write_program("subsystem", &script).display());
    let server = Server::behind(&mut sandbox, Protocol::Ssh, Link::NEAR, &subsystem);
    (sandbox, server)
}

fn fill(sandbox: &Sandbox, files: u64) {
    (0..files).for_each(|at| drop(sandbox.write(format!("d/{}/{at}", at % 3), noise(at, 2000))));
    sandbox.write("d/large", noise(1, 6 << 20));
}

#[test]
fn a_limit_on_open_files_is_kept_whether_it_is_announced_or_met() {
    for (command, is_announced) in
        [("ulimit -n 45; exec $SERVER", true), ("ulimit -n 45; exec $SERVER -P limits", false)]
    {
        let (sandbox, _server) = restricted(command);
        fill(&sandbox, 600);
        for (from, to, folder) in [
            ("d", "lab:~/up", "up"),
            ("lab:~/up", "lab:~/across", "across"),
            ("lab:~/across", "down", "down"),
        ] {
            let ran =
                sandbox.sh(&format!("restage cp {from}/ {to}").replace('~', "$HOME")).succeeds();
            assert_eq!(tree(&sandbox.path(folder)), tree(&sandbox.path("d")));
            assert!(
                !ran.stderr.contains("quota") && ran.stderr.lines().count() < 4,
                "{}",
                ran.stderr
            );
            assert!(!is_announced || !ran.stderr.contains("warning"), "{}", ran.stderr);
        }
    }
}

#[test]
fn a_server_without_fstat_serves_and_repairs() {
    let (sandbox, _server) = restricted("exec $SERVER -P fstat");
    fill(&sandbox, 20);
    sandbox.sh("restage cp lab:$HOME/d/ in").succeeds();
    restage_testkit::corrupt(&sandbox.path("in/large"), 1 << 20, 1);
    sandbox.sh("restage check --verify in && diff -r d in").succeeds();
}

#[test]
fn without_renames_files_get_their_own_names_and_the_log_says_so() {
    for requests in [
        "-P rename,posix-rename",
        "-P rename,posix-rename,remove",
        "-p open,write,close,mkdir,realpath",
    ] {
        let (sandbox, _server) = restricted(&format!("exec $SERVER {requests}"));
        fill(&sandbox, 20);
        sandbox.write("up/large", noise(2, 7 << 20));
        let ran = sandbox.sh("restage cp d/ lab:$HOME/up && diff -r d up").succeeds();
        assert_eq!(ran.stderr.matches("allows no rename").count(), 1, "{requests}: {ran:?}");
    }
}

#[test]
fn an_account_that_may_only_write_and_rename_gets_whole_files() {
    let (sandbox, _server) =
        restricted("exec $SERVER -P stat,lstat,fstat,read,opendir,setstat,fsetstat,fsync");
    fill(&sandbox, 5);
    let ran = sandbox.sh("restage cp d/ lab:$HOME/up && diff -r d up").succeeds();
    assert!(!ran.says("does not show what it has stored").stderr.contains("allows no rename"));
}

#[test]
fn a_wrong_file_that_was_written_in_place_is_removed() {
    let (sandbox, _server) = restricted("exec $SERVER -P rename,posix-rename");
    fill(&sandbox, 0);
    sandbox.sh(&format!("restage cp d/large lab:$HOME/up/f md5={}", "0".repeat(32))).exits(1);
    assert!(sandbox.names("up").is_empty());
}

#[test]
fn another_users_home_is_found() {
    let (sandbox, _server) = restricted("exec $SERVER");
    // This account's home is `/bin` on every Debian.
    sandbox.sh("restage cp 'lab:~sync/true' f && cmp f /bin/true && rm f && restage cp 'lab:~sync/tru[e]' in/ && cmp in/true /bin/true").succeeds();
    sandbox.sh("restage cp 'lab:~nosuchuser/f' f").exits(1).says("does not know ~nosuchuser");
}

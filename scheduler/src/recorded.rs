//! Real schedulers' answers, from `tests/recorded`.

use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Output};

pub(crate) fn recorded(name: &str) -> Output {
    let path = format!("{}/../tests/recorded/{name}.txt", env!("CARGO_MANIFEST_DIR"));
    let text = String::from_utf8(restage_lfs_ext::read_file(path.as_ref()).expect(&path)).unwrap();
    let (code, rest) =
        text.split_once("--- exit: ").unwrap().1.split_once("\n--- stdout\n").unwrap();
    let (stdout, stderr) = rest.split_once("--- stderr\n").unwrap();
    let status = ExitStatus::from_raw(code.parse::<i32>().unwrap() << 8);
    Output { status, stdout: stdout.into(), stderr: stderr.into() }
}

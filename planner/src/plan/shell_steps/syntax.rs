//! Has bash read a step's commands, without running them.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};

use bstr::ByteSlice;
use restage_base::printable;

use super::Commands;

impl Commands {
    /// Gives the line and the complaint, if bash cannot parse the commands.
    pub(crate) fn check_syntax(&self) -> Option<(usize, String)> {
        let text = bstr::join("\n", self.lines.iter().map(|line| line.text.as_bytes()));
        let mut bash = Command::new("bash");
        bash.args(["-O", "extglob", "-n"]).env("LC_ALL", "C").env_remove("BASH_ENV");
        let mut child =
            bash.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().ok()?;
        let mut input = child.stdin.take()?;
        let output = std::thread::scope(|scope| {
            scope.spawn(move || input.write_all(&text));
            child.wait_with_output()
        });
        let errors = output.ok()?.stderr;
        let (_, complaint) = ByteSlice::lines(&errors[..]).next()?.split_once_str("line ")?;
        let (number, complaint) = complaint.split_once_str(": ")?;
        let at = number.to_str().ok()?.parse::<usize>().ok()?.clamp(1, self.lines.len());
        Some((self.lines[at - 1].number, printable(complaint.to_os_str_lossy())))
    }
}

//! Takes back a submission whose submitter is killed, or never learns what it has queued.

use std::process::Stdio;

use restage_base::IgnoreError;
use tokio::io::AsyncWriteExt;
use tokio::process::{ChildStdin, Command};

use crate::run::Run;
use crate::settings::DataJobSettings;

/// A status clears an interrupted submission. The later ones find a job that the scheduler has taken
/// in late.
const SCRIPT: &str = r#"read -r _ && exit
for pause in 1 10 60; do sleep $pause; [ -d "$2" ] && "$0" status "$1"; done"#;

/// A process that waits for this one's word, and acts if this is dropped without one.
pub(super) struct Watchdog(Option<ChildStdin>);

impl Watchdog {
    /// Without one, the next `restage status` or pass does the same.
    pub(super) fn start(run: &Run, settings: &DataJobSettings) -> Self {
        let start = || {
            let mut command = Command::new("/bin/sh");
            command
                .args(["-c", SCRIPT])
                .arg(settings.program().ok()?)
                .arg(run.id())
                .arg(run.folder());
            command.env("RESTAGE_STATE", run.state_folder()).process_group(0);
            command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
            command.spawn().ok()?.stdin.take()
        };
        Self(start())
    }

    pub(super) async fn dismiss(self) {
        if let Some(mut input) = self.0 {
            input.write_all(b"\n").await.ignore_error();
        }
    }
}

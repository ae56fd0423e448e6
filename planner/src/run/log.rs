//! A run's logs: what its data jobs wrote, and what the scheduler caught of them.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::sync::Mutex;

use restage_base::{IgnoreError, redact};
use restage_lfs_ext::{FileStat, stored};

use super::Run;
use crate::script::phase::Phase;

/// Gets each line as well.
pub(crate) type Echo = Box<dyn Fn(&[u8]) + Send + Sync>;

pub(crate) struct Log {
    file: Mutex<File>,
    echo: Echo,
}

impl Log {
    pub(crate) fn open(run: &Run, name: &str, echo: Echo) -> io::Result<Self> {
        let file = stored::open_to_extend(&run.folder.join(format!("{name}.log")))?;
        Ok(Self { file: Mutex::new(file), echo })
    }

    pub(crate) fn say(&self, message: impl Display) {
        let message = message.to_string();
        self.write(format!("{} {message}\n", chrono::Local::now().format("%F %T")).as_bytes());
        (self.echo)(message.as_bytes());
    }

    /// Adds one line that a command printed.
    pub(crate) fn quote(&self, line: &[u8]) {
        // Tools print the URLs that they fetch.
        let redacted = str::from_utf8(line).map(redact);
        let line = redacted.as_ref().map_or(line, String::as_bytes);
        self.write(&[line, b"\n"].concat());
        (self.echo)(line);
    }

    /// A full disk under the log is no reason to stop a transfer.
    fn write(&self, bytes: &[u8]) {
        restage_base::lock(&self.file).write_all(bytes).ignore_error();
    }
}

impl Run {
    /// Gives the name and the file of each log that holds anything, in the order of events.
    pub fn logs(&self) -> Vec<(String, std::path::PathBuf)> {
        let of_phase = |phase: Phase| {
            [
                (phase.to_string(), format!("{phase}.log")),
                (format!("{phase} (scheduler)"), format!("{phase}.out")),
            ]
        };
        let all = [("submission".into(), "submission.log".into())]
            .into_iter()
            .chain(Phase::ALL.into_iter().flat_map(of_phase))
            .chain([("repair (scheduler)".into(), "repair.out".into())])
            .map(|(name, file)| (name, self.folder.join(file)));
        all.filter(|(_, path)| FileStat::of(path).is_ok_and(|file| file.size > 0)).collect()
    }
}

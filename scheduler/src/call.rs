//! Runs a scheduler's commands, each within a time limit.

use std::process::{Output, Stdio};
use std::time::Duration;

use bstr::ByteSlice;
use chrono::{DateTime, Utc};
use restage_base::{Error, IgnoreError, Result, printable};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};

use crate::interface::{Submitted, Waiter};
use crate::job::JobId;
use crate::programs::{find_program, real_command};
use crate::settings::SchedulerSettings;

/// Root's holds are an operator's, which the job's owner cannot release.
pub(crate) fn is_operator() -> bool {
    rustix::process::geteuid().is_root()
}

/// Reads a time that a scheduler has printed in this host's zone.
pub(crate) fn local_time(text: &str, format: &str) -> Option<DateTime<Utc>> {
    let time = chrono::NaiveDateTime::parse_from_str(text, format).ok()?;
    Some(time.and_local_timezone(chrono::Local).earliest()?.to_utc())
}

pub(crate) fn no_data_queue(queue: &str, refusal: &str) -> restage_base::Error {
    restage_base::Error::Usage(format!(
        "the scheduler has no queue {queue} for data jobs ({refusal})\n\
         help: name one in /etc/restage/config.yaml or ~/.config/restage/config.yaml:\n\
         \x20       data_jobs:\n\
         \x20         queue: NAME"
    ))
}

pub(crate) struct Call {
    name: &'static str,
    timeout: Duration,
    pub command: Command,
    /// So many of the last arguments are the user's script's, and are not logged.
    pub private_arguments: usize,
}

impl Call {
    pub(crate) fn new(name: &'static str, settings: &SchedulerSettings) -> Result<Self> {
        let mut command = match name {
            "sbatch" | "qsub" => Command::from(real_command(name, settings)?),
            _ => Command::new(find_program(name, settings)?),
        };
        // In a group of its own, so that Ctrl-C cannot lose the id of a job that it has submitted.
        command.process_group(0).kill_on_drop(true);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        Ok(Self { name, timeout: settings.timeout, command, private_arguments: 0 })
    }

    /// Keeps the user's variables that start with `prefix` from changing what the command does.
    pub(crate) fn without(mut self, prefix: &str) -> Self {
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(prefix.as_bytes()) {
                self.command.env_remove(name);
            }
        }
        self
    }

    /// Runs the command with `input`, and gives its output whatever its exit status.
    pub(crate) async fn output(&mut self, input: &[u8]) -> Result<Output> {
        if !input.is_empty() {
            self.command.stdin(Stdio::piped());
        }
        let mut child = self.spawn()?;
        let started = std::time::Instant::now();
        let output = self
            .in_time(async {
                if let Some(mut stdin) = child.stdin.take() {
                    // If it has refused already, its own message says why.
                    stdin.write_all(input).await.ignore_error();
                }
                child.wait_with_output().await
            })
            .await?;
        let complaint = lines(&output.stderr);
        tracing::info!(
            "{} ended with {} after {:.0?} {complaint}",
            self.name,
            output.status,
            started.elapsed()
        );
        Ok(output)
    }

    pub(crate) async fn succeed(mut self) -> Result<Output> {
        let output = self.output(b"").await?;
        if output.status.success() { Ok(output) } else { Err(refusal(self.name, &output)) }
    }

    /// With `waits`, returns as soon as the id is printed.
    pub(crate) async fn submit(
        mut self,
        script: &[u8],
        waits: bool,
        is_dry_run: bool,
    ) -> Result<Submitted> {
        let name = self.name;
        let output = if waits && !is_dry_run {
            let mut child = self.spawn()?;
            let mut stdout =
                BufReader::new(child.stdout.take().ok_or(Error::Failed("no pipe".into()))?);
            let mut output = Vec::new();
            self.in_time(async {
                while job_id(&output).is_none() && stdout.read_until(b'\n', &mut output).await? > 0
                {
                }
                Ok(())
            })
            .await?;
            if let id @ Some(_) = job_id(&output) {
                let waiter = Some(Waiter { child, _output: stdout });
                return Ok(Submitted { id, output, remarks: String::new(), waiter });
            }
            self.in_time(stdout.read_to_end(&mut output)).await?;
            Output { stdout: output, ..self.in_time(child.wait_with_output()).await? }
        } else {
            self.output(script).await?
        };
        submitted(name, output, is_dry_run)
    }

    /// Gives the arguments for the log, without those that may hold a secret: the values of variables
    /// for the job, and the script's own arguments.
    fn shown_arguments(&self) -> String {
        let all: Vec<_> = self.command.as_std().get_args().map(printable).collect();
        let (mut shown, mut is_list) = (Vec::new(), false);
        for word in &all[..all.len().saturating_sub(self.private_arguments)] {
            let option = ["--export=", "-v", "-F"]
                .into_iter()
                .find(|option| word.starts_with(option) && word != option);
            shown.push(match option {
                _ if is_list => "...".into(),
                Some(option) => format!("{option}..."),
                None => word.clone(),
            });
            is_list = ["--export", "-v", "-F"].contains(&&**word);
        }
        shown.join(" ")
    }

    fn spawn(&mut self) -> Result<Child> {
        tracing::info!("running {} {}", self.name, self.shown_arguments());
        self.command
            .spawn()
            .map_err(|error| Error::Failed(format!("cannot run {}: {error}", self.name)))
    }

    async fn in_time<T>(&self, step: impl Future<Output = std::io::Result<T>>) -> Result<T> {
        let Ok(result) = tokio::time::timeout(self.timeout, step).await else {
            let (name, limit) = (self.name, humantime::format_duration(self.timeout));

            return Err(Error::Failed(format!(
                "{name} timed out: no answer within {limit} (scheduler.timeout)"
            )));
        };
        Ok(result?)
    }
}

pub(crate) fn submitted(name: &str, output: Output, is_dry_run: bool) -> Result<Submitted> {
    if !output.status.success() {
        return Err(refusal(name, &output));
    }
    let id = job_id(&output.stdout);
    if id.is_none() && !is_dry_run {
        let said = lines(&[&output.stdout[..], &output.stderr].concat());
        return Err(Error::Failed(format!("{name} printed no job id: {said}")));
    }
    Ok(Submitted { id, remarks: lines(&output.stderr), output: output.stdout, waiter: None })
}

/// A site's submit filter may print lines of its own first.
fn job_id(output: &[u8]) -> Option<JobId> {
    ByteSlice::lines(output).rev().find_map(|line| {
        let line = line.to_str().ok()?.trim();
        let id = match line.strip_prefix("Submitted batch job ") {
            Some(rest) => rest.split(' ').next(),
            None => line.split(';').next(),
        };
        id?.to_owned().try_into().ok()
    })
}

/// Whether a submit command that has failed with `error` may have queued its job all the same. The
/// commands have no exit status for that, so their words must tell.
pub fn may_have_queued(error: &Error) -> bool {
    const SIGNS: [&str; 9] = [
        "timed out",
        "timeout",
        "no answer",
        "no job id",
        "socket",
        "transmitted",
        "end of file",
        "connection",
        "failed (",
    ];
    let said = error.to_string().to_lowercase();
    matches!(error, Error::Failed(_)) && SIGNS.iter().any(|sign| said.contains(sign))
}

pub(crate) fn refusal(name: &str, output: &Output) -> Error {
    Error::Failed(match lines(&output.stderr) {
        said if said.is_empty() => format!("{name} failed ({})", output.status),
        said => said,
    })
}

fn lines(text: &[u8]) -> String {
    let lines = ByteSlice::lines(text)
        .map(|line| printable(line.replace("\t", " ").trim_ascii_end().to_os_str_lossy()));
    lines.collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recorded::recorded;

    #[test]
    fn the_id_is_found_in_each_form_of_answer() {
        for (name, id) in [
            ("openpbs/submit-ok", "25.head"),
            ("openpbs/submit-array", "56[].head"),
            ("slurm/submit-warning", "39"),
            ("slurm/submit-hetjob", "33"),
        ] {
            assert_eq!(submitted("it", recorded(name), false).unwrap().id.unwrap().as_str(), id);
        }
        assert_eq!(
            job_id(b"3 GPUs left\nSubmitted batch job 7 on cluster c\n").unwrap().as_str(),
            "7"
        );
    }

    #[test]
    fn a_refusal_or_a_missing_id_is_an_error_in_the_schedulers_words() {
        for (name, words) in [
            ("openpbs/submit-error-server-down", "cannot connect to server"),
            ("openpbs/submit-error-comma-space", "illegal -l value"),
            ("openpbs/submit-quiet", "printed no job id"),
        ] {
            let error = submitted("qsub", recorded(name), false).err().unwrap().to_string();
            assert!(error.contains(words), "{error}");
        }
    }
}

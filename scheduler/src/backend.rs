//! The table of schedulers. A new one is a folder that implements [`Syntax`] and [`Scheduler`],
//! with a variant of [`Dialect`] and of [`Backend`] that lead to it here.

use std::ffi::OsString;
use std::path::Path;

use restage_base::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::environment::Environment;
use crate::interface::{Scheduler, Syntax};
use crate::options::{CommandLine, JobOptions};
use crate::programs::find_program;
use crate::settings::{Dialect, SchedulerSettings};
use crate::{local, pbs, slurm};

/// Which scheduler has a run's jobs.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "name", rename_all = "lowercase")]
pub enum Backend {
    /// The built-in scheduler has them.
    Local,
    /// Slurm has them, on this cluster or the named one.
    Slurm {
        /// There is no name for this host's cluster.
        cluster: Option<String>,
    },
    /// PBS or Torque has them.
    Pbs,
}

impl Backend {
    /// Gives the scheduler that takes `dialect`, on `cluster` or else on this one.
    pub fn of(dialect: Dialect, cluster: Option<String>) -> Self {
        match dialect {
            Dialect::Slurm => Self::Slurm { cluster },
            Dialect::Pbs => Self::Pbs,
        }
    }

    /// Contacts nothing yet. The built-in scheduler keeps its jobs in the folder `state`.
    pub fn connect(&self, settings: &SchedulerSettings, state: &Path) -> Box<dyn Scheduler> {
        match self {
            Self::Local => Box::new(local::Local::new(state)),
            Self::Slurm { cluster } => Box::new(slurm::Slurm::new(settings, cluster.clone())),
            Self::Pbs => Box::new(pbs::Pbs::new(settings)),
        }
    }

    /// Gives its name in reports and records.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Slurm { .. } => "slurm",
            Self::Pbs => "pbs",
        }
    }

    /// Gives the cluster, if it is another than this host's.
    pub fn other_cluster(&self) -> Option<&str> {
        match self {
            Self::Slurm { cluster } => cluster.as_deref(),
            _ => None,
        }
    }
}

impl Dialect {
    /// They are looked for in this order.
    #[doc(hidden)]
    pub const ALL: [Self; 2] = [Self::Slurm, Self::Pbs];

    /// Tells how this family's commands and directives are written.
    #[doc(hidden)]
    pub fn syntax(self) -> &'static dyn Syntax {
        match self {
            Self::Slurm => &slurm::options::Sbatch,
            Self::Pbs => &pbs::options::Qsub,
        }
    }

    /// Gives the name of the program that submits a job.
    pub fn submit_command(self) -> &'static str {
        self.syntax().names().submit
    }

    /// Removes a flag of ours from among the options, and tells whether it was there.
    pub fn take_flag(self, arguments: &mut Vec<OsString>, flag: &str) -> bool {
        // After the script's name it may be the script's own argument.
        let is_option = |at: &usize| {
            arguments[*at] == flag
                && (self.syntax().takes_options_anywhere()
                    || self.split(&arguments[..*at]).operands.is_empty())
        };
        (0..arguments.len()).find(is_option).map(|at| arguments.remove(at)).is_some()
    }

    /// Gives the dialect whose directives the script `text` has.
    #[doc(hidden)]
    pub fn of(text: &[u8]) -> Self {
        let is_used = |dialect: &Self| {
            let prefix = dialect.syntax().names().directive.as_bytes();
            text.split(|byte| *byte == b'\n')
                .any(|line| line.trim_ascii_start().starts_with(prefix))
        };
        Self::ALL.into_iter().find(is_used).unwrap_or(Self::ALL[0])
    }

    /// Gives the dialect of this host's cluster: the configured one, or the first whose commands
    /// are there.
    #[doc(hidden)]
    pub fn of_cluster(settings: &SchedulerSettings) -> Result<Self> {
        let query = |dialect: &Self| dialect.syntax().names().query;
        let is_there = |dialect: &Self| find_program(query(dialect), settings).is_ok();
        settings.name.or_else(|| Self::ALL.into_iter().find(is_there)).ok_or_else(|| {
            let names = Self::ALL.each_ref().map(query).join(" nor ");
            Error::Usage(format!("there is neither {names} in PATH; set scheduler.path"))
        })
    }

    /// Takes the arguments of the submit command apart.
    #[doc(hidden)]
    pub fn split(self, arguments: &[OsString]) -> CommandLine {
        self.syntax().split(arguments)
    }

    /// Gives the argument that a data job cannot take, and why.
    #[doc(hidden)]
    pub fn check_data_options(self, arguments: &[OsString]) -> Result<(), (usize, String)> {
        let line = self.split(arguments);
        if !line.operands.is_empty() {
            return Err((line.script_position, "expected an option here".into()));
        }
        for option in &line.options {
            let job_options =
                self.syntax().job_options(&[], std::slice::from_ref(option), &Environment::new());
            let refusal = match job_options {
                _ if matches!(&*option.name, "wrap" | "I") => "a data job runs only its directives",
                JobOptions { held: true, .. } => {
                    "a data job cannot be held; use -begin, or hold the compute job"
                }
                JobOptions { array: Some(_), .. } => "a data job cannot be an array",
                JobOptions { waits: true, .. }
                | JobOptions { is_dry_run: true, .. }
                | JobOptions { quiet: true, .. } => {
                    "this option is for the command line, not for a data job"
                }
                JobOptions { dependency: Some(list), .. } if list.contains('?') => {
                    "a data job cannot take an OR list"
                }
                JobOptions { cluster: Some(_), .. } => {
                    "a data job runs on the compute job's cluster"
                }
                _ => continue,
            };
            return Err((option.source.start, refusal.into()));
        }
        Ok(())
    }
}

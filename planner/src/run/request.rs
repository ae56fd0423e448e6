//! Makes a run's request again from its record.

use restage_base::Result;
use restage_scheduler::{Environment, JobOptions};

use super::Run;
use crate::plan::Plan;
use crate::plan::request::Request;
use crate::script::Script;

impl Request {
    /// Gives the request as it was made, with `environment` except where that would mean other
    /// files.
    pub(crate) fn of_run(run: &Run, plan: &Plan, mut environment: Environment) -> Result<Self> {
        let record = &run.record;
        let name = restage_base::printable(&record.script.0);
        let script = Script::read(name, restage_lfs_ext::open_regular(&run.script_path())?.0)?;
        let mut line = record
            .dialect
            .split(&record.options.iter().map(|option| option.0.clone()).collect::<Vec<_>>());
        line.operands = std::iter::once(&record.script)
            .chain(&record.script_arguments)
            .map(|word| word.0.clone())
            .collect();
        environment.extend(
            plan.used_variables.iter().map(|(name, value)| (name.0.clone(), value.0.clone())),
        );
        Ok(Self::assemble(
            record.dialect,
            script,
            record.script.0.clone(),
            line,
            record.submit_folder.clone(),
            environment,
        ))
    }
}

impl Run {
    /// Gives the compute job's options, from which a further data job inherits.
    pub(crate) fn compute_options(&self) -> Result<JobOptions> {
        let options: Vec<_> = self.record.options.iter().map(|option| option.0.clone()).collect();
        let script = Script::open(&self.script_path())?;
        let (dialect, none) = (self.record.dialect, Environment::new());
        let (syntax, given) = (dialect.syntax(), dialect.split(&options).options);
        let scripted = syntax.script_options(script.text(), &given, &none);
        let mut compute = syntax.job_options(&scripted, &given, &none);
        // Only the record knows what came from the submitter's variables.
        if let Some(inherited) = &self.record.inherited {
            compute.inherited = inherited.iter().map(|option| option.0.clone()).collect();
        }
        Ok(compute)
    }
}

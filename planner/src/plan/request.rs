//! A script together with what its submitter asks of the scheduler.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use restage_base::{Error, Result};
use restage_lfs_ext::{FileKind, real_path};
use restage_scheduler::{
    Backend, CommandLine, Dialect, DryRun, Environment, JobId, JobOptions, Opt, is_of_own_job,
};
use restage_transfer::Schemes;

use super::scope::{Scope, Start};
use super::variables::Variables;
use super::{Plan, Work};
use crate::script::{Diagnostic, Script};

/// What a wrapper is to do with its arguments.
pub enum Invocation {
    /// Hand them to the real command. `input` is the script, if reading it has used it up.
    PassThrough {
        /// The real command gets these arguments.
        arguments: Vec<OsString>,
        /// It gets this on standard input.
        input: Option<Vec<u8>>,
        /// These warnings are for the user.
        warnings: Vec<String>,
    },
    /// The script has directives, so it is submitted as a chain.
    Staged(Box<Request>),
}

impl Invocation {
    /// Reads the script from standard input if the arguments name none.
    pub fn read(dialect: Dialect, arguments: Vec<OsString>) -> Result<Self> {
        let line = dialect.split(&arguments);
        if line.has_no_script {
            return Ok(Self::PassThrough { arguments, input: None, warnings: Vec::new() });
        }
        let name = line.operands.first().filter(|name| *name != "-");
        let path = name.map(|name| dialect.syntax().find_script(name.as_ref(), &line.options));
        let (name, bytes) = match &path {
            Some(path) => (restage_base::printable(path), Script::bytes_of(path)),
            None => ("(standard input)".into(), Script::bytes_from(std::io::stdin())),
        };
        let bytes = bytes.map_err(|error| Script::unreadable(&name, &error))?;
        let path = path.filter(|path| can_be_read_again(path));
        let mut warnings = Vec::new();
        // Only a script with directives has to fit our limits.
        if !Script::is_large_and_plain(&bytes) {
            let script = Script::read(name, &bytes[..])?;
            if script.has_directives() {
                return Ok(Self::Staged(Request::new(dialect, script, path, line)?.into()));
            }
            warnings.extend(script.warnings());
        }
        let (mut arguments, at) = (arguments, line.script_position);
        if path.is_none() && line.operands.len() > 1 {
            arguments[at] = "/dev/stdin".into();
        } else if path.is_none() && !line.operands.is_empty() {
            arguments.remove(at);
        }
        Ok(Self::PassThrough { arguments, input: path.is_none().then_some(bytes), warnings })
    }
}

/// A pipe, as from `<(...)`, can be read only once.
fn can_be_read_again(path: &Path) -> bool {
    !path.starts_with("/dev/fd")
        && path != Path::new("/dev/stdin")
        && FileKind::of(path) == Some(FileKind::File)
}

/// A script together with what its submitter asks of the scheduler.
#[derive(Debug)]
pub struct Request {
    dialect: Dialect,
    script: Script,
    /// The path is as the user wrote it. There is none if the file cannot be read again.
    path: Option<PathBuf>,
    file_name: OsString,
    submit_folder: PathBuf,
    given: Vec<Opt>,
    scripted: Vec<Opt>,
    script_arguments: Vec<OsString>,
    job_options: JobOptions,
    environment: Environment,
    indexes: OnceLock<Result<Vec<u64>, String>>,
    created: chrono::DateTime<chrono::Utc>,
}

impl Request {
    /// Makes a request without scheduler options, in the dialect of the script's own directives.
    /// `-` is standard input.
    pub fn for_script(path: &Path, arguments: Vec<OsString>) -> Result<Self> {
        let script = match path == Path::new("-") {
            true => Script::read("(standard input)".into(), std::io::stdin())?,
            false => Script::open(path)?,
        };
        let operands = std::iter::once(path.into()).chain(arguments).collect();
        let path = Some(path.to_owned()).filter(|path| can_be_read_again(path));
        Self::new(
            Dialect::of(script.text()),
            script,
            path,
            CommandLine { operands, ..CommandLine::default() },
        )
    }

    /// Makes a request for a script that another tool has derived from the file at `path`. The job
    /// is named after that file, and becomes a run even if it has no directives.
    #[doc(hidden)]
    pub fn in_place_of(
        path: &Path,
        script: Script,
        dialect: Dialect,
        line: CommandLine,
    ) -> Result<Self> {
        Ok(Self { path: None, ..Self::new(dialect, script, Some(path.into()), line)? })
    }

    pub(crate) fn new(
        dialect: Dialect,
        script: Script,
        path: Option<PathBuf>,
        line: CommandLine,
    ) -> Result<Self> {
        // The scheduler names a job after its script.
        let unnamed = dialect.syntax().names().unnamed_job;
        let file_name =
            path.as_deref().and_then(Path::file_name).unwrap_or(unnamed.as_ref()).into();
        let request = Self::assemble(
            dialect,
            script,
            file_name,
            line,
            current_folder()?,
            std::env::vars_os().collect(),
        );
        Ok(Self { path, ..request })
    }

    /// Makes a request that owes nothing to the job in which this process may run.
    pub(crate) fn independent(dialect: Dialect, script: Script, line: CommandLine) -> Result<Self> {
        let name = dialect.syntax().names().unnamed_job.into();
        let environment = std::env::vars_os().filter(|(name, _)| !is_of_own_job(name)).collect();
        Ok(Self::assemble(dialect, script, name, line, current_folder()?, environment))
    }

    /// Gives the options in the script, and those on the command line.
    pub(crate) fn scripted_and_given(&self) -> (&[Opt], &[Opt]) {
        (&self.scripted, &self.given)
    }

    pub(crate) fn assemble(
        dialect: Dialect,
        script: Script,
        file_name: OsString,
        line: CommandLine,
        submit_folder: PathBuf,
        mut environment: Environment,
    ) -> Self {
        let scripted = dialect.syntax().script_options(script.text(), &line.options, &environment);
        let job_options = dialect.syntax().job_options(&scripted, &line.options, &environment);
        environment.extend(job_options.exported.clone());
        Self {
            dialect,
            script,
            path: None,
            file_name,
            submit_folder,
            given: line.options,
            scripted,
            script_arguments: line.operands.into_iter().skip(1).collect(),
            job_options,
            environment,
            indexes: OnceLock::new(),
            created: chrono::Utc::now(),
        }
    }

    /// Works out the plan, with `JOBID` for the compute job's id. Fails for a bad script, and
    /// contacts nothing.
    pub fn plan(&self) -> Result<Plan> {
        self.plan_with(&Schemes::default())
    }

    pub(crate) fn plan_with(&self, schemes: &Schemes) -> Result<Plan> {
        let plan = self.plan_for(&JobId::placeholder(), schemes)?;
        let (job, no_script) = (Environment::new(), Scope::default());
        let start = Start { submitter: &self.environment, job: &job, is_array: false };
        let variables = Variables::new(start, &no_script);
        let mut checked = std::collections::HashSet::new();
        for step in plan
            .stages()
            .flat_map(|(_, stage)| &stage.steps)
            .filter(|step| checked.insert(step.line))
        {
            let Work::Commands(commands) = &step.work else { continue };
            if let Some((line, complaint)) = commands.check_syntax() {
                let error = Diagnostic::new(
                    format!("bash cannot read this command: {complaint}"),
                    self.script.line_span(line),
                );
                return Err(self.script.reject(&[error]));
            }
            if let Some(line) = commands.line_that_runs_data(&variables, plan.folder()) {
                return Err(self
                    .script
                    .reject(&[super::missing_arrow(self.script.line_span(line))]));
            }
        }
        Ok(plan)
    }

    pub(crate) fn plan_for(&self, job: &JobId, schemes: &Schemes) -> Result<Plan> {
        super::build(self, &self.environment, job, self.created, schemes)
    }

    /// Gives the script.
    pub fn script(&self) -> &Script {
        &self.script
    }

    /// Gives the dialect in which its options are written.
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// Gives the compute job's name.
    pub fn name(&self) -> &OsStr {
        self.job_options.name.as_deref().unwrap_or(&self.file_name)
    }

    pub(crate) fn backend(&self) -> Result<Backend> {
        let cluster = self.job_options.cluster.clone();
        if cluster.as_ref().is_some_and(|names| names.contains(',') || names == "all") {
            return Err(Error::Usage(
                "a staged job's data goes to one cluster: name only one".into(),
            ));
        }
        Ok(Backend::of(self.dialect, cluster))
    }

    pub(crate) fn job_options(&self) -> &JobOptions {
        &self.job_options
    }

    /// Adapts it to a second try, for which nothing waits. What the first depended on may be long
    /// forgotten.
    pub(crate) fn for_retry(mut self, keeps_dependency: bool) -> Self {
        (self.job_options.waits, self.job_options.held) =
            (false, self.job_options.held && keeps_dependency);
        self.job_options.dependency = self.job_options.dependency.filter(|_| keeps_dependency);
        self
    }

    pub(crate) fn environment(&self) -> &Environment {
        &self.environment
    }

    pub(crate) fn file_name(&self) -> &OsStr {
        &self.file_name
    }

    pub(crate) fn submit_folder(&self) -> &Path {
        &self.submit_folder
    }

    pub(crate) fn working_folder(&self) -> PathBuf {
        self.job_options.working_folder(&self.submit_folder)
    }

    pub(crate) fn options(&self) -> impl Iterator<Item = &OsString> {
        self.given.iter().flat_map(|option| &option.written)
    }

    pub(crate) fn script_arguments(&self) -> &[OsString] {
        &self.script_arguments
    }

    /// Gives what the script sees as its arguments.
    pub(crate) fn arguments_in_job(&self) -> Vec<OsString> {
        self.job_options.arguments.as_ref().unwrap_or(&self.script_arguments).clone()
    }

    pub(crate) fn is_array(&self) -> bool {
        self.job_options.array.is_some()
    }

    pub(crate) fn indexes(&self) -> Result<&[u64], String> {
        self.indexes.get_or_init(|| self.job_options.indexes()).as_deref().map_err(String::clone)
    }

    /// Gives what the compute job sees of itself, under either scheduler's names.
    pub(crate) fn job_variables(&self, job: &JobId) -> Environment {
        let home = self.environment.get(OsStr::new("HOME")).map(OsString::as_os_str);
        restage_scheduler::job_variables(
            job,
            self.name(),
            &self.submit_folder,
            home,
            self.is_array(),
        )
    }

    /// Gives the compute job's command-line options and script text. The chain needs the job's id,
    /// so nothing may silence it. With `replaces_dependency`, the command line gets another.
    pub(crate) fn for_scheduler(&self, replaces_dependency: bool) -> (Vec<&Opt>, Vec<u8>) {
        let JobOptions { dependency, waits, held, .. } = &self.job_options;
        let is_dropped = |option: &Opt| {
            option.is_quiet()
                || (option.is_wait() && !waits)
                || (matches!(&*option.name, "hold" | "h") && !held)
                || (option.is_dependency()
                    && (dependency.is_none() || (replaces_dependency && option.span.is_none())))
        };
        self.without(is_dropped)
    }

    /// Gives the job without any option that would make it wait, to ask when it would start.
    pub(crate) fn dry_run(&self) -> DryRun<'_> {
        let (options, script) = self.without(|option| {
            option.is_quiet()
                || option.is_wait()
                || option.is_dependency()
                || matches!(&*option.name, "hold" | "begin")
        });
        DryRun {
            script,
            options,
            submit_folder: &self.submit_folder,
            environment: &self.environment,
        }
    }

    fn without(&self, is_dropped: impl Fn(&Opt) -> bool) -> (Vec<&Opt>, Vec<u8>) {
        let omitted: Vec<_> =
            self.scripted.iter().filter(|o| is_dropped(o)).filter_map(|o| o.span.clone()).collect();
        // An option that shared its word with a dropped one moves to the command line.
        let moved = self.scripted.iter().filter(|o| {
            o.span.as_ref().is_some_and(|s| omitted.iter().any(|gone| gone.start == s.start))
        });
        (
            moved.chain(&self.given).filter(|option| !is_dropped(option)).collect(),
            self.script.for_scheduler(&omitted),
        )
    }

    /// Gives the user's own file, if the scheduler is to get exactly what it holds.
    pub(crate) fn path_holding(&self, text: &[u8]) -> Option<PathBuf> {
        let path = self.path.as_ref().filter(|_| text == self.script.original())?;
        Some(if path.as_os_str().as_encoded_bytes().starts_with(b"-") {
            Path::new(".").join(path)
        } else {
            path.clone()
        })
    }
}

/// Gives the current folder as the shell names it, since the links on the way may lead elsewhere on
/// another node.
fn current_folder() -> Result<PathBuf> {
    let real = std::env::current_dir()
        .map_err(|error| Error::Usage(format!("cannot tell the current folder: {error}")))?;
    let is_same =
        |named: &PathBuf| named.is_absolute() && real_path(named).is_ok_and(|path| path == real);
    Ok(std::env::var_os("PWD").map(PathBuf::from).filter(is_same).unwrap_or(real))
}

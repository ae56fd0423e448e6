//! The configuration: the site's file, then the user's, then `$RESTAGE_CONFIG`, key by key.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use restage_base::{Error, IgnoreError, printable};
use restage_lfs_ext::internal::{own_folder, read_at_most};
use restage_lfs_ext::lustre::OstIndex;
use restage_lfs_ext::stored::create_private_folder;
use restage_planner::{AdmissionSettings, DataJobSettings, TimingSettings};
use restage_scheduler::SchedulerSettings;
use serde::Deserialize;
use yaml_serde::Value;

const SITE_FILE: &str = "/etc/restage/config.yaml";
const LARGEST_FILE: u64 = 1 << 20;
/// A worker of the site's daemon waits this long for a user's home folder.
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(5);

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    pub data_jobs: DataJobSettings,
    pub scheduler: SchedulerSettings,
    pub transfer: restage_transfer::Settings,
    pub hints: HintSettings,
    pub lustre: LustreSettings,
    pub recovery: restage_recovery::Settings,
    /// Holds each user's state folder, where the site's daemon finds it.
    pub spool: Option<PathBuf>,
    pub cache: restage_transfer::CacheSettings,
    pub admission: AdmissionSettings,
    pub just_in_time: TimingSettings,
    pub nodes: restage_nodes::Settings,
    pub keep_runs: Option<restage_base::time::Configured>,
    /// These files were read.
    #[serde(skip)]
    pub files: Vec<PathBuf>,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct HintSettings {
    /// Whether hints go into attributes where the file system has them.
    pub attributes: bool,
}

impl Default for HintSettings {
    fn default() -> Self {
        Self { attributes: true }
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LustreSettings {
    /// These OSTs are gone for good. They are listed by the name of their file system.
    pub retired: BTreeMap<String, Vec<OstName>>,
}

/// An OST, written as its index or as Lustre names it: `10` or `OST000a`.
#[derive(Debug, Deserialize)]
#[serde(try_from = "Value")]
pub(crate) struct OstName(pub OstIndex);

impl TryFrom<Value> for OstName {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let named = |name: &str| u16::from_str_radix(name.strip_prefix("OST")?, 16).ok();
        let index = value
            .as_u64()
            .and_then(|index| index.try_into().ok())
            .or_else(|| named(value.as_str()?));
        index
            .map(|index| Self(OstIndex(index.into())))
            .ok_or("an OST is written as 10 or as OST000a")
    }
}

impl Config {
    pub(crate) fn load() -> Result<Self, Error> {
        Self::from_layers(layers(files())?)
    }

    /// Loads it for a worker of the site's daemon, which takes nothing from the user's file that would
    /// reach beyond that user. If that file is broken or does not answer, the worker goes on without
    /// it, and the reason comes with the result.
    pub(crate) fn load_for_site() -> Result<(Self, Option<String>), Error> {
        let (own, sites): (Vec<_>, Vec<_>) =
            files().partition(|(path, is_required)| !is_required && path != Path::new(SITE_FILE));
        let mut all = layers(sites.into_iter())?;
        let site = Self::from_layers(all.clone())?;
        let (sender, answer) = std::sync::mpsc::channel();
        std::thread::spawn(move || sender.send(layers(own.into_iter())));
        let silence = || Error::Failed("the user's configuration cannot be read in time".into());
        let merged =
            answer.recv_timeout(PATIENCE).map_err(|_| silence()).flatten().and_then(|own| {
                for (mut layer, path) in own {
                    drop_site_keys(&mut layer, site.recovery.user_programs);
                    all.insert(
                        all.iter().take_while(|(_, path)| path == Path::new(SITE_FILE)).count(),
                        (layer, path),
                    );
                }
                Self::from_layers(all)
            });
        Ok(merged.map_or_else(|error| (site, Some(error.to_string())), |config| (config, None)))
    }

    /// What the site has restricted, no later file can widen.
    fn from_layers(layers: Vec<(Value, PathBuf)>) -> Result<Self, Error> {
        let typed = |value| {
            yaml_serde::from_value::<Self>(without_nulls(value))
                .map_err(|error| Error::Usage(format!("configuration: {error}")))
        };
        let (mut merged, mut site, mut files) =
            (Value::Mapping(Default::default()), Self::default(), Vec::new());
        for (layer, path) in layers {
            let runs_commands = layer["data_jobs"]["commands"] == true
                || layer["transfer"]["tools"].as_mapping().is_some_and(|tools| !tools.is_empty());
            if runs_commands && !site.data_jobs.commands {
                return Err(invalid(
                    &path,
                    "this site allows no commands in data jobs, so neither data_jobs.commands nor transfer.tools can be set here",
                ));
            }
            merge(&mut merged, layer);
            if path == Path::new(SITE_FILE) {
                site = typed(merged.clone())?;
            }
            files.push(path);
        }
        let mut config = Self { files, ..typed(merged)? };
        let admission = &mut config.admission;
        for (own, site) in [
            (&mut admission.budget, site.admission.budget),
            (&mut admission.site_budget, site.admission.site_budget),
        ] {
            *own = own.iter().copied().chain(site).min();
        }
        let folders = [
            ("spool", &config.spool),
            ("cache.folder", &config.cache.folder),
            ("nodes.folder", &Some(config.nodes.folder.clone())),
        ];
        if let Some((key, _)) =
            folders.iter().find(|(_, path)| path.as_ref().is_some_and(|path| !path.is_absolute()))
        {
            return Err(Error::Usage(format!(
                "configuration: {key} must start with /; variables and ~ are not expanded"
            )));
        }
        Ok(config)
    }
}

/// Reads those of `files` that exist.
fn layers(files: impl Iterator<Item = (PathBuf, bool)>) -> Result<Vec<(Value, PathBuf)>, Error> {
    let mut layers = Vec::new();
    for (path, is_required) in files {
        let layer = match read_at_most(&path, LARGEST_FILE) {
            Err(error)
                if !is_required
                    && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                continue;
            }
            bytes => bytes.map_err(|error| error.to_string()).and_then(|bytes| parse(&bytes)),
        };
        layers.push((layer.map_err(|reason| invalid(&path, &reason))?, path));
    }
    Ok(layers)
}

/// Takes out of a user's file what only the site may say on the daemon's host.
fn drop_site_keys(layer: &mut Value, allows_programs: bool) {
    let Some(sections) = layer.as_mapping_mut() else { return };
    for section in
        ["lustre", "recovery", "spool"].into_iter().chain((!allows_programs).then_some("scheduler"))
    {
        sections.remove(section);
    }
    // Those would be the credentials of the daemon's host.
    if let Some(transfer) = sections.get_mut("transfer").and_then(Value::as_mapping_mut) {
        transfer.remove("s3_instance_credentials");
    }
}

/// Gives the files in rising order of authority, each with whether it must exist.
fn files() -> impl DoubleEndedIterator<Item = (PathBuf, bool)> {
    let user = xdg_folder("XDG_CONFIG_HOME", ".config").map(|folder| folder.join("config.yaml"));
    let optional = [Some(SITE_FILE.into()), user].into_iter().flatten().map(|path| (path, false));
    optional.chain(path_variable("RESTAGE_CONFIG").map(|path| (path, true)))
}

/// Gives what can be read of where the scheduler's commands are, whatever else is wrong with the files.
pub(crate) fn scheduler_settings() -> SchedulerSettings {
    let folder = |(path, _): (PathBuf, bool)| {
        let text = restage_base::normalise_text(&read_at_most(&path, LARGEST_FILE).ok()?);
        let layer: Value = yaml_serde::from_slice(&text).ok()?;
        layer.get("scheduler")?.get("path")?.as_str().map(PathBuf::from)
    };
    let mut settings = SchedulerSettings::default();
    settings.path = files().rev().find_map(folder);
    settings
}

/// Each file is checked on its own, so that an error has a file and a line.
fn parse(bytes: &[u8]) -> Result<Value, String> {
    let text = restage_base::normalise_text(bytes);
    let text = String::from_utf8_lossy(&text);
    let value = yaml_serde::from_str(&text).map_err(|error| {
        let line = error.location().and_then(|at| text.lines().nth(at.line().checked_sub(1)?));
        match line.is_some_and(|line| line.trim_start_matches(' ').starts_with('\t')) {
            true => format!("{error}\nhelp: indent with blanks, as YAML allows no tabs there"),
            false => error.to_string(),
        }
    })?;
    if value != Value::Null {
        yaml_serde::from_str::<Config>(&text)
            .map_err(|error| with_suggestion(error.to_string()))?;
    }
    Ok(value)
}

/// Each sign of a value of the wrong type comes with what to write instead.
const TYPE_HELP: [(&str, &str); 3] = [
    ("expected a boolean", "write true or false"),
    ("expected a sequence", "write a list in brackets, as in [a, b]"),
    ("expected struct", "write each setting as `key: value`, with a blank after the colon"),
];

/// Adds a suggestion to a message like "unknown field `a`, expected one of `b`, `c`".
fn with_suggestion(message: String) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    let unknown = names
        .next()
        .filter(|_| message.contains("unknown field") || message.contains("unknown variant"));
    let help = match unknown.map(|name| (name.split_once('.'), restage_base::closest(name, names)))
    {
        Some((Some((section, key)), _)) => Some(format!("write it as `{section}: {{{key}: ...}}`")),
        Some((_, meant)) => meant.map(|meant| format!("did you mean `{meant}`?")),
        None => TYPE_HELP
            .iter()
            .find(|(sign, _)| message.contains(sign))
            .map(|(_, help)| (*help).into()),
    };
    let message = printable(message.replace("unknown field", "unknown key"));
    help.map_or_else(|| message.clone(), |help| format!("{message}\nhelp: {}", printable(help)))
}

fn merge(base: &mut Value, layer: Value) {
    match (base, layer) {
        (_, Value::Null) => {}
        (Value::Mapping(base), Value::Mapping(layer)) => {
            for (key, value) in layer.into_iter().filter(|(_, value)| !value.is_null()) {
                merge(base.entry(key).or_insert(Value::Null), value);
            }
        }
        (base, layer) => *base = layer,
    }
}

/// A key without a value is as good as absent.
fn without_nulls(value: Value) -> Value {
    let Value::Mapping(mapping) = value else { return value };
    Value::Mapping(
        mapping
            .into_iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(key, value)| (key, without_nulls(value)))
            .collect(),
    )
}

fn invalid(path: &Path, reason: &str) -> Error {
    Error::Usage(format!("configuration {}: {reason}", printable(path)))
}

pub(crate) fn state_folder(spool: Option<&Path>) -> Result<PathBuf, Error> {
    if let (Some(spool), None) = (spool, path_variable("RESTAGE_STATE")) {
        return own_folder(spool).map_err(|error| Error::Usage(error.to_string()));
    }
    let folder =
        path_variable("RESTAGE_STATE").or_else(|| xdg_folder("XDG_STATE_HOME", ".local/state"));
    folder.ok_or_else(|| {
        Error::Usage("there is no home folder to keep records in: set RESTAGE_STATE".into())
    })
}

/// Gives the user's state folders besides `state`, at a site with a spool. Runs that were submitted
/// before the spool was set stay in the home folder. A link in the spool leads the site's daemon there.
pub(crate) fn other_state_folders(
    state: &Path,
    spool: Option<&Path>,
    has_home: bool,
) -> Vec<PathBuf> {
    let uid = rustix::process::geteuid().as_raw();
    let Some(own) = spool.and_then(|spool| restage_recovery::spool_folder(spool, uid).ok()) else {
        return Vec::new();
    };
    let link = own.join("former");
    let has_runs = |folder: &PathBuf| {
        std::fs::read_dir(folder.join("runs")).is_ok_and(|mut runs| runs.next().is_some())
    };
    let former = std::fs::read_link(&link).ok().or_else(|| {
        let home = xdg_folder("XDG_STATE_HOME", ".local/state")
            .filter(|home| has_home && has_runs(home))?;
        create_private_folder(&own)
            .and_then(|()| std::os::unix::fs::symlink(&home, &link))
            .ignore_error();
        Some(home)
    });
    match former {
        Some(former) if state == own && former != own => vec![former],
        Some(former) if state == former && former != own => vec![own],
        _ => Vec::new(),
    }
}

fn xdg_folder(variable: &str, default: &str) -> Option<PathBuf> {
    let named = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(named.or_else(|| Some(std::env::home_dir()?.join(default)))?.join("restage"))
}

fn path_variable(name: &str) -> Option<PathBuf> {
    std::path::absolute(std::env::var_os(name)?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_file_changes_only_the_keys_it_names() {
        let mut merged = parse(b"data_jobs: {queue: site, max_walltime: 1h}").unwrap();
        merge(
            &mut merged,
            parse(b"\xef\xbb\xbfdata_jobs:\r\n  queue: mine\r\ntransfer:\r\n").unwrap(),
        );
        merge(&mut merged, parse(b"# nothing\n").unwrap());
        let config: Config = yaml_serde::from_value(merged).unwrap();
        assert_eq!(
            (&*config.data_jobs.queue, config.data_jobs.max_walltime.as_secs()),
            ("mine", 3600)
        );
    }

    #[test]
    fn a_user_cannot_widen_what_the_site_has_restricted() {
        let site = "{data_jobs: {commands: false}, admission: {budget: 10}}";
        let load = |user: &str| {
            let layer = |text: &str, path: &str| (parse(text.as_bytes()).unwrap(), path.into());
            Config::from_layers(vec![layer(site, SITE_FILE), layer(user, "/user.yaml")])
        };
        let budget = |user| load(user).unwrap().admission.budget.unwrap().0;
        assert_eq!(
            [budget("admission: {budget: 20}"), budget("admission: {budget: 5}"), budget("")],
            [10, 5, 10]
        );
        for user in
            ["data_jobs: {commands: true}", "transfer: {tools: {x: {get: [sh, \"{uri}\"]}}}"]
        {
            assert!(
                load(user)
                    .unwrap_err()
                    .to_string()
                    .contains("/user.yaml: this site allows no commands")
            );
        }
    }

    #[test]
    fn the_sample_is_valid_as_it_stands_and_with_all_of_it_switched_on() {
        let sample = include_str!("../packaging/config.yaml");
        assert_eq!(parse(sample.as_bytes()), Ok(Value::Null));
        let lines = sample.lines().skip_while(|line| !line.is_empty());
        let all: Vec<_> = lines.map(|line| line.strip_prefix("# ").unwrap_or(line)).collect();
        let all = parse(all.join("\n").as_bytes()).unwrap();
        let manual = include_str!("../docs/configuration.md");
        let keys = manual.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
        for key in keys {
            assert!(!key.split('.').fold(&all, |section, name| &section[name]).is_null(), "{key}");
        }
    }

    #[test]
    fn an_unknown_key_is_named_with_its_line_and_the_likely_one() {
        let error = parse(b"data_jobs:\n  qeue: x\n").unwrap_err();
        assert!(error.contains("line 2") && error.ends_with("did you mean `queue`?"), "{error}");
    }
}

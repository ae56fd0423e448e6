//! Reads the arguments of well-known tools: what do they fetch, and where to?
//!
//! Each tool has a list of the options that leave the answer alone. Any other option, known to the
//! tool or not, means no hint. With a login that a repair would not have, the files are known and
//! checked like any input, but they are called unprotected.

mod copiers;
mod flags;
mod hsi;
mod web;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use restage_transfer::Location;

use super::Protection;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tool {
    Aws,
    Cp,
    Curl,
    Globus,
    Hsi,
    Rsync,
    Scp,
    Wget,
}

impl Tool {
    pub(crate) fn named(program: &[u8]) -> Option<Self> {
        Some(match program {
            b"aws" => Self::Aws,
            b"cp" => Self::Cp,
            b"curl" => Self::Curl,
            b"globus-url-copy" => Self::Globus,
            b"hsi" => Self::Hsi,
            b"rsync" => Self::Rsync,
            b"scp" => Self::Scp,
            b"wget" => Self::Wget,
            _ => return None,
        })
    }

    /// Tells why its files are unprotected, if the variable `name` is set for this command alone.
    pub(crate) fn login_in_variable(self, name: &str) -> Option<String> {
        let starts: &[&str] = match self {
            Self::Aws => &["AWS_"],
            Self::Cp => &[],
            Self::Curl | Self::Wget => &[
                "ALL_PROXY",
                "CURL_",
                "FTP_PROXY",
                "HTTP_PROXY",
                "HTTPS_PROXY",
                "NETRC",
                "SSL_CERT_",
                "WGETRC",
            ],
            Self::Globus => &["X509_"],
            Self::Hsi => &["HPSS_", "KRB5"],
            Self::Rsync | Self::Scp => &["KRB5", "RSYNC_RSH", "SSH_AUTH_SOCK"],
        };
        let is_login = starts.iter().any(|start| name.to_ascii_uppercase().starts_with(start));
        is_login.then(|| flags::lost_login(name, "put that in the tool's own configuration"))
    }
}

/// The fetches, or why they cannot be told for certain.
type Reading = Result<Vec<Fetch>, String>;

/// `output` is the file that takes standard output, or empty.
pub(crate) fn read(tool: Tool, arguments: &[OsString], output: &OsStr, folder: &Path) -> Reading {
    let output = Some(output).filter(|output| !output.is_empty());
    match tool {
        Tool::Aws => copiers::aws(arguments, folder),
        Tool::Cp => copiers::cp(arguments, folder),
        Tool::Curl => web::curl(arguments, output, folder),
        Tool::Globus => copiers::globus(arguments, folder),
        Tool::Hsi => hsi::read(arguments, folder),
        Tool::Rsync => copiers::rsync(arguments, folder),
        Tool::Scp => copiers::scp(arguments, folder),
        Tool::Wget => web::wget(arguments, output, folder),
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fetch {
    source: Location,
    /// The source's name is a pattern that the other host expands.
    is_pattern: bool,
    pub destination: PathBuf,
    placement: Placement,
    /// The command has a login that a repair would not have, as this says.
    lost_login: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Placement {
    /// The destination becomes the copy.
    Exact,
    /// The copy goes into the destination if that is a folder beforehand, as with cp.
    IntoExisting,
    /// The copy goes into the destination if that is a folder afterwards, as with rsync.
    IntoResulting,
}

impl Fetch {
    fn new(source: Location, destination: PathBuf, placement: Placement) -> Self {
        Self {
            source,
            is_pattern: false,
            destination: destination.components().collect(),
            placement,
            lost_login: None,
        }
    }

    fn needing(self, login: &Option<String>) -> Self {
        Self { lost_login: login.clone(), ..self }
    }

    /// Whether a repair may ask its source. An S3 URI leaves it to the login which server that is.
    pub(crate) fn names_its_server(&self) -> bool {
        self.lost_login.is_none() || !self.source.server().starts_with("s3:")
    }

    /// Gives each source with the path of its copy.
    pub(crate) fn targets(&self, was_folder: bool, is_folder: bool) -> Vec<(Location, PathBuf)> {
        let goes_inside = match self.placement {
            Placement::Exact => false,
            Placement::IntoExisting => was_folder,
            Placement::IntoResulting => is_folder,
        };
        let target = |name: OsString| self.destination.join(name);
        match (self.source.name(), self.source.parent()) {
            (Some(name), Some(parent)) if self.is_pattern && goes_inside => {
                let Ok(pattern) = glob::Pattern::new(&name.to_string_lossy()) else {
                    return Vec::new();
                };
                let names = std::fs::read_dir(&self.destination)
                    .into_iter()
                    .flatten()
                    .flatten()
                    .map(|e| e.file_name());
                let matches = names.filter(|name| pattern.matches(&name.to_string_lossy()));
                matches.map(|name| (parent.join(name.as_ref()), target(name))).collect()
            }
            _ if self.is_pattern => Vec::new(),
            // With the slash, a link to a folder is followed.
            _ if !goes_inside && is_folder => {
                vec![(self.source.clone(), self.destination.join(""))]
            }
            _ if !goes_inside => vec![(self.source.clone(), self.destination.clone())],
            (name, _) => name.map(|name| (self.source.clone(), target(name))).into_iter().collect(),
        }
    }

    pub(crate) fn forecast(&self) -> Protection {
        match &self.lost_login {
            Some(reason) => Protection::Unprotected(reason.clone()),
            None => Protection::Hinted {
                source: self.source.clone(),
                destination: self.destination.clone(),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `SOURCE PATH` for each fetch, if destinations that end in `d` are folders.
    fn fetches(line: &str) -> Result<Vec<String>, String> {
        let (line, output) = line.split_once(" > ").unwrap_or((line, ""));
        let words: Vec<OsString> =
            shlex::split(line).unwrap().into_iter().map(Into::into).collect();
        let tool = Tool::named(words[0].as_encoded_bytes()).unwrap();
        let targets = |fetch: Fetch| {
            let is_folder = fetch.destination.to_string_lossy().ends_with('d');
            fetch.targets(is_folder, is_folder)
        };
        let fetches = read(tool, &words[1..], output.as_ref(), Path::new("/w"))?;
        Ok(fetches
            .into_iter()
            .flat_map(targets)
            .map(|(from, to)| format!("{} {}", from.uri(), to.display()))
            .collect())
    }

    #[test]
    fn each_tool_names_its_source_and_destination() {
        for (line, expected) in [
            (
                r#"hsi -q -A keytab -k my_keytab_file -l user "get /scratch/f : input_file""#,
                "hsi://user;auth=keytab;keytab=%2Fw%2Fmy_keytab_file@/~/input_file /scratch/f",
            ),
            ("hsi 'cd /a; lcd x; cget b'", "hsi:///a/b /w/x/b"),
            ("hsi get a : /b", "hsi:///b /w/a"),
            ("scp -qP 2222 -o BatchMode=yes me@lab:x/f d", "scp://me@lab:2222/~/x/f /w/d/f"),
            ("rsync -avz --partial -e 'ssh -p 22' lab:/x/ d", "sftp://lab:22/x/ /w/d/"),
            ("rsync -a /x d", "file:///x /w/d/x"),
            ("cp -a /x/. d", "file:///x/ /w/d/"),
            ("cp -t d -- -f", "file:///w/-f /w/d/-f"),
            ("curl -fsSL --retry 3 http://h/f -o g", "http://h/f /w/g"),
            ("curl -O --output-dir d 'http://h/f?v=1'", "http://h/f?v=1 /w/d/f"),
            ("curl -s http://h/f > g", "http://h/f /w/g"),
            ("wget -nv -P d ftp://h/a%20b", "ftp://h/a%20b /w/d/a b"),
            ("wget -qO- http://h/f > g", "http://h/f /w/g"),
            ("globus-url-copy -vb -p 4 gsiftp://h/f file:///d/", "gsiftp://h/f /d/f"),
            ("aws s3 cp --no-sign-request s3://b/k#1 g", "s3://b/k%231 /w/g"),
            ("aws --region r s3 cp --recursive s3://b/p d", "s3://b/p /w/d/"),
        ] {
            assert_eq!(fetches(line), Ok(vec![expected.to_owned()]), "{line}");
        }
    }

    #[test]
    fn a_login_that_a_repair_would_not_have_is_named() {
        for (line, option) in [
            ("scp -i key lab:f d", "-i"),
            ("scp -J gate lab:f d", "-J"),
            ("scp -o ProxyJump=gate lab:f d", "-o ProxyJump"),
            ("rsync -e 'ssh -F mine' lab:f d", "-F"),
            ("curl -u me:pw -o f http://h/f", "-u"),
            ("curl -ko f https://h/f", "-k"),
            ("wget --user me --password pw http://h/f", "--user"),
            ("globus-url-copy -cred c gsiftp://h/f file:///d/", "-cred"),
            ("aws --profile p s3 cp s3://b/k f", "--profile"),
            ("aws --endpoint-url http://h s3 cp s3://b/k f", "--endpoint-url"),
        ] {
            let words: Vec<OsString> =
                shlex::split(line).unwrap().into_iter().map(Into::into).collect();
            let tool = Tool::named(words[0].as_encoded_bytes()).unwrap();
            let fetches = read(tool, &words[1..], "".as_ref(), Path::new("/w")).unwrap();
            let Protection::Unprotected(reason) = fetches[0].forecast() else { panic!("{line}") };
            assert!(
                reason.contains(&format!("without {option};")) && !reason.contains("pw"),
                "{reason}"
            );
        }
    }

    #[test]
    fn what_could_alter_the_content_or_the_name_leaves_no_hint() {
        for line in [
            "curl -r 0-9 -o f http://h/f",
            "curl -d x -o f http://h/f",
            "curl -OJ http://h/f",
            "curl -O 'http://h/[1-3]'",
            "curl http://h/f",
            "curl -o f http://me:pw@h/f",
            "wget -r http://h/",
            "wget -O f http://h/a http://h/b",
            "rsync -aR lab:/x d",
            "rsync -a lab::module/x d",
            "scp 'lab:$HOME/f' d",
            "scp f lab:",
            "cp -s /x d",
            "hsi 'get -O 0:1 a : b'",
            "hsi 'in commands'",
            "aws s3 sync s3://b d",
        ] {
            assert!(fetches(line).is_err(), "{line}");
        }
    }
}

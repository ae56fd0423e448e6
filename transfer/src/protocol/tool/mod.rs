//! A site's own tool behind a URI scheme: argument lists from the configuration, with no shell between.

mod process;
pub(super) mod rclone;
pub(super) mod xrootd;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::process::Stdio;
use std::sync::LazyLock;

use async_trait::async_trait;
use bstr::ByteSlice;
use futures::StreamExt;
use restage_base::ByteRange;
use serde::Deserialize;
use tokio::process::Command;

use self::process::Running;
use super::login::Login;
use super::{Body, Capabilities, Endpoint, Entry, EntryKind, Reading, Version, WHOLE, unsupported};
use crate::Location;
use crate::error::{Class, Error, Result};

pub(crate) static SHIPPED: LazyLock<BTreeMap<String, Tool>> = LazyLock::new(|| {
    yaml_serde::from_str(include_str!("tools.yaml")).expect("the shipped tools are valid")
});

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "expected an argument, or a list of arguments")]
enum Argument {
    Always(String),
    /// Left out if any of them comes out empty.
    IfKnown(Vec<String>),
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Tool {
    /// Writes the file to standard output.
    get: Vec<Argument>,
    /// Writes one range to the same offset in `{file}`.
    get_range: Option<Vec<Argument>>,
    /// Does the same for all ranges, reading one `range_line` for each.
    get_ranges: Option<Vec<Argument>>,
    range_line: Option<String>,
    /// Reads the file from standard input.
    put: Option<Vec<Argument>>,
    /// Prints one name a line, a folder's with a final slash.
    list: Option<Vec<Argument>>,
    /// What the tool's own language would take for more than a name.
    #[serde(default)]
    forbidden: String,
    #[serde(default)]
    ascii_only: bool,
}

/// What stands for the placeholders.
struct Values<'a> {
    at: &'a Location,
    file: &'a Path,
    range: ByteRange,
}

impl Values<'_> {
    fn of(at: &Location) -> Values<'_> {
        Values { at, file: Path::new(""), range: WHOLE }
    }

    /// Fills the placeholders in one pass, so that a name that holds a placeholder stays a name.
    fn fill(&self, template: &str) -> Vec<u8> {
        let ((_, host, port), login) = (self.at.address(), Login::of(self.at));
        let mut pieces = template.split('{');
        let mut filled = pieces.next().unwrap_or_default().as_bytes().to_vec();
        for piece in pieces {
            let (name, rest) = piece.split_once('}').unwrap_or(("", piece));
            let value: Vec<u8> = match name {
                "uri" => self.at.uri().into(),
                "user" => login.user(),
                _ if name.starts_with("login.") => login.value(&name["login.".len()..]),
                "host" => host.into(),
                "port" => port.map(|port| port.to_string()).unwrap_or_default().into(),
                // It must not pass for an option.
                "path" if self.at.server_path().starts_with(b"-") => {
                    [b"./", &self.at.server_path()[..]].concat()
                }
                "path" => self.at.server_path(),
                "file" => self.file.as_os_str().as_encoded_bytes().into(),
                "offset" => self.range.offset.to_string().into(),
                "length" => self.range.length.to_string().into(),
                _ => format!("{{{}", &piece[..piece.len() - rest.len()]).into(),
            };
            filled.extend(value.into_iter().chain(rest.bytes()));
        }
        filled
    }
}

impl Tool {
    fn start(
        &self,
        arguments: &[Argument],
        values: &Values<'_>,
        input: Stdio,
        output: Stdio,
    ) -> Result<Running> {
        let at = values.at;
        let names = [at.server_path(), values.file.as_os_str().as_encoded_bytes().into()].concat();
        if !self.forbidden.is_empty()
            && names
                .iter()
                .any(|byte| byte.is_ascii_control() || self.forbidden.as_bytes().contains(byte))
        {
            return Err(Error::new(
                Class::Unusable,
                at,
                format!(
                    "its tool cannot take a name with a control character or any of {}",
                    self.forbidden
                ),
            ));
        }
        if self.ascii_only && !names.is_ascii() {
            return Err(Error::new(
                Class::Unusable,
                at,
                "its tool cannot take a name that is not ASCII",
            ));
        }
        let filled = |argument: &Argument| match argument {
            Argument::Always(template) => vec![values.fill(template)],
            Argument::IfKnown(templates) => templates
                .iter()
                .map(|t| Some(values.fill(t)).filter(|v| !v.is_empty()))
                .collect::<Option<_>>()
                .unwrap_or_default(),
        };
        let mut words = arguments.iter().flat_map(filled).map(OsString::from_vec);
        let program = words.next().unwrap_or_default();
        Running::start(Command::new(program).args(words).stdin(input).stdout(output), at)
    }

    fn output(&self, arguments: &[Argument], at: &Location) -> Result<Body> {
        self.start(arguments, &Values::of(at), Stdio::null(), Stdio::piped())?.output()
    }

    async fn feed(&self, arguments: &[Argument], values: &Values<'_>, input: Body) -> Result<()> {
        self.start(arguments, values, Stdio::piped(), Stdio::null())?.feed(input).await
    }
}

#[async_trait]
impl Endpoint for Tool {
    /// Only a final slash tells a folder, and only reading tells whether a file is there.
    async fn stat(&self, at: &Location) -> Result<Entry> {
        Ok(Entry::bare(if at.names_folder() { EntryKind::Folder } else { EntryKind::File }))
    }

    async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>> {
        let arguments =
            self.list.as_ref().ok_or_else(|| unsupported(folder, "listing a folder"))?;
        let listing =
            self.start(arguments, &Values::of(&folder.as_folder()), Stdio::null(), Stdio::piped())?;
        let text = listing.text().await?;
        // globus-url-copy prints the folder first, and some names as whole URIs.
        let uri = folder.as_folder().uri();
        let names = text.lines().map(<[u8]>::trim_ascii).filter_map(|line| {
            match line.contains_str("://") {
                true => {
                    line.splitn_str(uri.matches('/').count() + 1, "/").nth(uri.matches('/').count())
                }
                false => Some(line),
            }
        });
        let names = names.filter(|name| !name.is_empty());
        let entry = |name: &[u8]| match name.strip_suffix(b"/") {
            Some(name) => (OsString::from_vec(name.into()), Entry::bare(EntryKind::Folder)),
            None => (OsString::from_vec(name.into()), Entry::bare(EntryKind::File)),
        };
        Ok(names.map(entry).collect())
    }

    async fn read(&self, file: &Location, _range: ByteRange) -> Result<Reading> {
        Ok(Reading {
            version: Version::default(),
            range: WHOLE,
            body: self.output(&self.get, file)?,
        })
    }

    async fn write(
        &self,
        file: &Location,
        _entry: &Entry,
        body: Body,
        _tag: &str,
    ) -> Result<Version> {
        self.feed(
            self.put.as_ref().ok_or_else(|| unsupported(file, "uploading"))?,
            &Values::of(file),
            body,
        )
        .await?;
        Ok(Version::default())
    }

    async fn read_into(&self, at: &Location, ranges: &[ByteRange], file: &Path) -> Result<()> {
        let values = |range: &ByteRange| Values { at, file, range: *range };
        if let Some((arguments, line)) = self.get_ranges.as_ref().zip(self.range_line.as_ref()) {
            let lines: Vec<_> = ranges
                .iter()
                .map(|range| Ok([values(range).fill(line), b"\n".into()].concat().into()))
                .collect();
            return self
                .feed(arguments, &values(&WHOLE), futures::stream::iter(lines).boxed())
                .await;
        }
        for range in ranges {
            let arguments =
                self.get_range.as_ref().ok_or_else(|| unsupported(at, "reading a range"))?;
            self.start(arguments, &values(range), Stdio::null(), Stdio::null())?.finish().await?;
        }
        Ok(())
    }

    async fn create_folder(&self, _folder: &Location, _mode: Option<u32>) -> Result<bool> {
        Ok(false)
    }

    fn capabilities(&self) -> Capabilities {
        let reads_into_files =
            self.get_range.is_some() || (self.get_ranges.is_some() && self.range_line.is_some());
        Capabilities {
            reads_into_files,
            is_opaque: true,
            connections: Some(4),
            ..Capabilities::default()
        }
    }
}

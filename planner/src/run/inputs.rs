//! `inputs.jsonl`: what the stage-in brought, so that it can be brought back after a purge.
//!
//! A line with the format's version, then one line for each file, folder or link. The stage-in
//! appends as it goes, and at its end drops what later steps have changed or removed.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Seek, Write};
use std::path::PathBuf;

use restage_lfs_ext::stored::{self, Durability, Format};
use restage_lfs_ext::{Arrival, HintStore, Hints, Kind, OsText, Status, open_regular, os_text};
use serde::{Deserialize, Serialize};

use super::Run;

const NAME: &str = "inputs.jsonl";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Input {
    #[serde(with = "os_text")]
    pub path: PathBuf,
    /// The permission bits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mode: Option<u32>,
    #[serde(flatten)]
    pub kind: InputKind,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum InputKind {
    File(Hints),
    Folder,
    Link { target: OsText },
}

#[derive(Serialize, Deserialize)]
struct Header {}

impl Format for Header {
    const VERSION: u32 = 1;
}

impl Input {
    /// Whether it is as it arrived, by its size and time.
    pub(crate) fn is_intact(&self) -> bool {
        let Ok(status) = Status::of(&self.path) else { return false };
        match &self.kind {
            InputKind::File(hints) => {
                // One that has lost an OST is a case for repair, and must keep its hints.
                let is_same = |a: &Arrival| {
                    a.describes(&status) || (status.is_damaged && status.mtime.matches(a.mtime))
                };
                status.kind == Kind::File && hints.arrival.as_ref().is_some_and(is_same)
            }
            InputKind::Folder => {
                Status::of_target(&self.path).is_ok_and(|status| status.kind == Kind::Folder)
            }
            InputKind::Link { target } => {
                fs::read_link(&self.path).is_ok_and(|now| now == target.0)
            }
        }
    }
}

impl Run {
    /// Folders come before what is in them.
    pub fn inputs(&self) -> io::Result<impl Iterator<Item = io::Result<Input>> + use<>> {
        let path = self.folder.join(NAME);
        let mut lines = match open_regular(&path).map(|(file, _)| file) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            file => {
                Some(BufReader::new(file.map_err(|error| stored::at(&path, error))?).split(b'\n'))
            }
        };
        if let Some(header) = lines.as_mut().and_then(Iterator::next) {
            header
                .and_then(|header| stored::decode::<Header>(&header))
                .map_err(|error| stored::at(&path, error))?;
        }
        Ok(lines.into_iter().flatten().filter_map(move |line| {
            match line.map(|line| serde_json::from_slice(&line)) {
                // A killed job leaves its last line unfinished. That step runs again.
                Ok(Err(error)) if error.is_eof() => None,
                input => Some(
                    input.and_then(|input| Ok(input?)).map_err(|error| stored::at(&path, error)),
                ),
            }
        }))
    }
}

pub(crate) struct InputWriter(BufWriter<File>);

impl InputWriter {
    pub(crate) fn open(run: &Run) -> io::Result<Self> {
        let mut file = stored::open_to_extend(&run.folder.join(NAME))?;
        if file.stream_position()? == 0 {
            file.write_all(&stored::encode(&Header {})?)?;
        }
        Ok(Self(BufWriter::new(file)))
    }

    pub(crate) fn add(&mut self, path: PathBuf, kind: InputKind) -> io::Result<()> {
        self.0.write_all(b"\n")?;
        Ok(serde_json::to_writer(&mut self.0, &Input { path, mode: None, kind })?)
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }

    /// Leaves what the compute job will find. A file that a later step has changed loses its hints.
    pub(crate) fn settle(&mut self, run: &Run, store: &HintStore) -> io::Result<()> {
        self.flush()?;
        let mut seen = HashSet::new();
        stored::replace(&run.folder.join(NAME), Durability::Synced, |out| {
            out.write_all(&stored::encode(&Header {})?)?;
            for input in run.inputs()? {
                let input = input?;
                if !input.is_intact() {
                    if matches!(&input.kind, InputKind::File(hints) if store.read(&input.path).ok().flatten().as_ref() == Some(hints))
                    {
                        let _ = store.remove(&input.path);
                    }
                } else if seen.insert(blake3::hash(input.path.as_os_str().as_encoded_bytes())) {
                    let input = Input {
                        mode: Status::of(&input.path).ok().map(|status| status.mode),
                        ..input
                    };
                    out.write_all(&[b"\n", &serde_json::to_vec(&input)?[..]].concat())?;
                }
            }
            out.write_all(b"\n")
        })
    }
}

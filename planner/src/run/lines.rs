//! A list that a data job extends as it goes: a line with the format's version, then one line of
//! JSON for each item.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Seek, Write};
use std::path::{Path, PathBuf};

use restage_lfs_ext::internal::check_close;
use restage_lfs_ext::open_regular;
use restage_lfs_ext::stored::{self, Format};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Header {}

impl Format for Header {
    const VERSION: u32 = 1;
}

/// A list that was never begun is empty.
pub(crate) fn read<T: DeserializeOwned>(
    path: PathBuf,
) -> io::Result<impl Iterator<Item = io::Result<T>>> {
    let mut lines = match open_regular(&path).map(|(file, _)| file) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        file => Some(
            BufReader::new(file.map_err(|error| stored::with_path(&path, error))?).split(b'\n'),
        ),
    };
    if let Some(header) = lines.as_mut().and_then(Iterator::next) {
        header
            .and_then(|header| stored::decode::<Header>(&header))
            .map_err(|error| stored::with_path(&path, error))?;
    }
    Ok(lines.into_iter().flatten().filter_map(move |line| {
        match line.map(|line| serde_json::from_slice(&line)) {
            // A killed job leaves its last line unfinished. That step runs again.
            Ok(Err(error)) if error.is_eof() => None,
            item => Some(
                item.and_then(|item| Ok(item?)).map_err(|error| stored::with_path(&path, error)),
            ),
        }
    }))
}

pub(crate) struct Lines<W = BufWriter<File>>(W);

impl Lines {
    pub(crate) fn extend(path: &Path) -> io::Result<Self> {
        let mut file = stored::open_to_extend(path)?;
        match file.stream_position()? {
            0 => Self::begin(BufWriter::new(file)),
            _ => Ok(Self(BufWriter::new(file))),
        }
    }

    /// Afterwards, other hosts can read all that was added.
    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.0.flush()?;
        check_close(self.0.get_ref())
    }
}

impl<W: Write> Lines<W> {
    pub(crate) fn begin(mut out: W) -> io::Result<Self> {
        out.write_all(&stored::encode(&Header {})?)?;
        Ok(Self(out))
    }

    pub(crate) fn add(&mut self, item: &impl Serialize) -> io::Result<()> {
        self.0.write_all(b"\n")?;
        Ok(serde_json::to_writer(&mut self.0, item)?)
    }
}

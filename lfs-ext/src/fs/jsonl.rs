//! A list that one process extends as it goes: a line with the format's version, then one line of
//! JSON for each item.
//!
//! Each item starts with a line end. A kill leaves the last one unfinished, and a crash of the host
//! may leave zeros in place of what was not yet on the disk. Either costs only those items, and the
//! next writer goes on behind them.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Seek, Write};
use std::path::{Path, PathBuf};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::file::{check_close, open_regular};
use super::stored::{self, Format};

#[derive(Serialize, Deserialize)]
struct Header {}

impl Format for Header {
    const VERSION: u32 = 1;
}

/// Reads the list's items in order. A list that was never begun is empty.
pub fn read<T: DeserializeOwned>(path: PathBuf) -> io::Result<impl Iterator<Item = io::Result<T>>> {
    let mut lines = match open_regular(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(stored::with_path(&path, error)),
        Ok((file, _)) => Some(BufReader::new(file).split(b'\n')),
    };
    if let Some(header) = lines.as_mut().and_then(Iterator::next) {
        let check = |header: Vec<u8>| match parse::<IgnoredAny>(&header)? {
            Some(_) => stored::decode::<Header>(written(&header)).map(drop),
            None => Ok(()),
        };
        header.and_then(check).map_err(|error| stored::with_path(&path, error))?;
    }
    Ok(lines.into_iter().flatten().filter_map(move |line| {
        line.and_then(|line| parse(&line))
            .map_err(|error| stored::with_path(&path, error))
            .transpose()
    }))
}

/// Gives `None` for a line that is unfinished.
fn parse<T: DeserializeOwned>(line: &[u8]) -> io::Result<Option<T>> {
    match serde_json::from_slice(written(line)) {
        Err(error) if error.is_eof() => Ok(None),
        item => Ok(Some(item?)),
    }
}

/// Gives the part of `line` that has reached the disk. JSON holds no zero byte.
fn written(line: &[u8]) -> &[u8] {
    line.split(|byte| *byte == 0).next().unwrap_or_default()
}

/// Adds items to a list.
pub struct Writer<W = BufWriter<File>>(W);

impl Writer {
    /// Opens the list at its end, and begins it if it is new.
    pub fn extend(path: &Path) -> io::Result<Self> {
        let mut file = stored::open_to_extend(path)?;
        match file.stream_position()? {
            0 => Self::begin(BufWriter::new(file)),
            _ => Ok(Self(BufWriter::new(file))),
        }
    }

    /// Makes all that was added survive this process.
    pub fn write_out(&mut self) -> io::Result<()> {
        self.0.flush()
    }

    /// Lets other hosts read all that was added.
    pub fn flush(&mut self) -> io::Result<()> {
        self.0.flush()?;
        check_close(self.0.get_ref())
    }

    /// Makes all that was added survive a crash of this host.
    pub fn sync(&mut self) -> io::Result<()> {
        self.0.flush()?;
        self.0.get_ref().sync_data()
    }
}

impl<W: Write> Writer<W> {
    /// Begins a list in `out`.
    pub fn begin(mut out: W) -> io::Result<Self> {
        out.write_all(&stored::encode(&Header {})?)?;
        Ok(Self(out))
    }

    /// Adds `item`, perhaps only to a buffer.
    pub fn add(&mut self, item: &impl Serialize) -> io::Result<()> {
        self.0.write_all(b"\n")?;
        Ok(serde_json::to_writer(&mut self.0, item)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_that_is_cut_anywhere_and_filled_with_zeros_keeps_its_whole_items_and_goes_on() {
        let (folder, mut whole) = (tempfile::tempdir().unwrap(), Vec::new());
        let mut list = Writer::begin(&mut whole).unwrap();
        ["a", "b"].iter().for_each(|item| list.add(item).unwrap());
        for (cut, zeros) in (0..=whole.len()).flat_map(|cut| [(cut, 0), (cut, 64)]) {
            let path = folder.path().join("list");
            std::fs::write(&path, [&whole[..cut], &vec![0; zeros]].concat()).unwrap();
            let mut list = Writer::extend(&path).unwrap();
            list.add(&"c").and_then(|()| list.flush()).unwrap();
            let items: io::Result<String> = read::<String>(path).unwrap().collect();
            let lost = (whole.len() - cut).div_ceil(4).min(2);
            assert_eq!(items.unwrap(), format!("{}c", &"ab"[..2 - lost]), "{cut}, {zeros}");
        }
    }
}

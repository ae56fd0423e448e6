//! A list that one process extends as it goes: a line with the format's version, then one line of
//! JSON for each item.
//!
//! Each item starts with a line end. A kill leaves the last one unfinished, and a crash of the host
//! may leave zeros in place of what was not yet on the disk. Either costs only those items, and the
//! next writer goes on behind them.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::file::{check_close, open_regular, too_large};
use super::stored::{self, Format};

#[derive(Serialize, Deserialize)]
struct Header {}

impl Format for Header {
    const VERSION: u32 = 1;
}

/// No item is longer. It is many times a path with all its mirrors.
const LONGEST_LINE: u64 = 16 << 20;

/// Reads the list's items in order. A list that was never begun is empty.
pub fn read<T: DeserializeOwned>(path: PathBuf) -> io::Result<impl Iterator<Item = io::Result<T>>> {
    Ok(read_from(path, 0)?.map(|item| item.map(|(_, item)| item)))
}

/// Reads the items that start at the byte `start` or later, and gives each with its own start.
pub fn read_from<T: DeserializeOwned>(
    path: PathBuf,
    start: u64,
) -> io::Result<impl Iterator<Item = io::Result<(u64, T)>>> {
    let lines = match Lines::open(&path, start) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        lines => Some(lines.map_err(|error| stored::with_path(&path, error))?),
    };
    Ok(lines.into_iter().flatten().filter_map(move |line| {
        line.and_then(|(start, line)| Ok(parse(&line)?.map(|item| (start, item))))
            .map_err(|error| stored::with_path(&path, error))
            .transpose()
    }))
}

struct Lines {
    reader: BufReader<File>,
    position: u64,
}

impl Lines {
    fn open(path: &Path, start: u64) -> io::Result<Self> {
        let mut lines = Self { reader: BufReader::new(open_regular(path)?.0), position: 0 };
        if let Some((_, header)) = lines.next().transpose()?
            && parse::<IgnoredAny>(&header)?.is_some()
        {
            stored::decode::<Header>(written(&header))?;
        }
        if start > lines.position {
            // The list may have been written anew, so that `start` is in the middle of a line.
            lines.position = lines.reader.seek(SeekFrom::Start(start - 1))?;
            lines.position += lines.reader.skip_until(b'\n')? as u64;
        }
        Ok(lines)
    }

    fn read(&mut self) -> io::Result<Option<(u64, Vec<u8>)>> {
        let (start, mut line) = (self.position, Vec::new());
        self.position +=
            self.reader.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)? as u64;
        if line.pop_if(|byte| *byte == b'\n').is_none() && line.len() as u64 == LONGEST_LINE {
            self.position += self.reader.skip_until(b'\n')? as u64;
            if !line.contains(&0) {
                return Err(too_large(self.position - start, LONGEST_LINE));
            }
        }
        Ok((self.position > start).then_some((start, line)))
    }
}

impl Iterator for Lines {
    type Item = io::Result<(u64, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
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
    use crate::fs::file::write_file;

    #[test]
    fn a_list_is_read_from_any_byte_and_an_endless_line_is_refused() {
        let (folder, mut whole) = (tempfile::tempdir().unwrap(), Vec::new());
        let (path, mut list) = (folder.path().join("list"), Writer::begin(&mut whole).unwrap());
        ["a", "b", "c"].iter().for_each(|item| list.add(item).unwrap());
        write_file(&path, &whole).unwrap();
        let from = |start| {
            read_from::<String>(path.clone(), start).unwrap().collect::<io::Result<Vec<_>>>()
        };
        let all = from(0).unwrap();
        for start in 0..whole.len() as u64 + 2 {
            let rest: Vec<_> = all.iter().filter(|(own, _)| *own >= start).cloned().collect();
            assert_eq!(from(start).unwrap(), rest);
        }
        write_file(&path, &[whole, vec![b' '; LONGEST_LINE as usize]].concat()).unwrap();
        assert_eq!(from(0).unwrap_err().kind(), ErrorKind::FileTooLarge);
    }

    #[test]
    fn a_list_that_is_cut_anywhere_and_filled_with_zeros_keeps_its_whole_items_and_goes_on() {
        let (folder, mut whole) = (tempfile::tempdir().unwrap(), Vec::new());
        let mut list = Writer::begin(&mut whole).unwrap();
        ["a", "b"].iter().for_each(|item| list.add(item).unwrap());
        for (cut, zeros) in (0..=whole.len()).flat_map(|cut| [(cut, 0), (cut, 64)]) {
            let path = folder.path().join("list");
            write_file(&path, &[&whole[..cut], &vec![0; zeros]].concat()).unwrap();
            let mut list = Writer::extend(&path).unwrap();
            list.add(&"c").and_then(|()| list.flush()).unwrap();
            let items: io::Result<String> = read::<String>(path).unwrap().collect();
            let lost = (whole.len() - cut).div_ceil(4).min(2);
            assert_eq!(items.unwrap(), format!("{}c", &"ab"[..2 - lost]), "{cut}, {zeros}");
        }
    }
}

//! Lines, tables and times, however they were saved. A log may be larger than memory.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;
use std::time::Duration;

use chrono::NaiveDateTime;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::Seconds;

/// A PBS record names each processor of its job.
const LONGEST_LINE: usize = 64 << 20;
/// The year 2242. Sums of times below it cannot overflow.
const LATEST: f64 = (1u64 << 33) as f64;

pub(crate) struct Lines {
    reader: BufReader<Box<dyn Read>>,
    line: Vec<u8>,
    follows_return: bool,
    number: u64,
}

impl Lines {
    /// `-` is standard input.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        if path == Path::new("-") { Self::new(io::stdin()) } else { Self::new(File::open(path)?) }
    }

    pub(crate) fn new(reader: impl Read + 'static) -> io::Result<Self> {
        let (mut head, mut reader) = peek(reader)?;
        if head.starts_with(b"\x1f\x8b") {
            (head, reader) = peek(MultiGzDecoder::new(reader))?;
        }
        let unmarked = match head[..] {
            [1..=127, 0, 1..=127, 0, ..] => Some(encoding_rs::UTF_16LE),
            [0, 1..=127, 0, 1..=127, ..] => Some(encoding_rs::UTF_16BE),
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => None,
            _ => refusal(&head).map_or(Ok(None), |reason| Err(io::Error::other(reason)))?,
        };
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding(unmarked)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(reader);
        let reader = BufReader::with_capacity(64 << 10, Box::new(decoded) as Box<dyn Read>);
        Ok(Self { reader, line: Vec::new(), follows_return: false, number: 0 })
    }

    /// Gives a line's number and its text. It ends at LF, CRLF or CR.
    pub(crate) fn next(&mut self) -> io::Result<Option<(u64, Cow<'_, str>)>> {
        self.line.clear();
        loop {
            let buffer = self.reader.fill_buf()?;
            if std::mem::take(&mut self.follows_return) && buffer.starts_with(b"\n") {
                self.reader.consume(1);
                continue;
            }
            if buffer.is_empty() && self.line.is_empty() {
                return Ok(None);
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.unwrap_or(buffer.len());
            self.line.extend(&buffer[..length]);
            self.follows_return = buffer.get(length) == Some(&b'\r');
            self.reader.consume(length + usize::from(end.is_some()));
            if end.is_some() || length == 0 {
                break;
            }
            if self.line.len() > LONGEST_LINE {
                return Err(io::Error::other(format!("line {} has no end", self.number + 1)));
            }
        }
        self.number += 1;
        // Files that were joined have a byte-order mark in the middle, and DOS marks the end.
        let line = self.line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&self.line);
        let line = line.strip_suffix(b"\x1a").unwrap_or(line);
        Ok(Some((self.number, String::from_utf8_lossy(line))))
    }
}

fn peek(mut reader: impl Read + 'static) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut head = Vec::new();
    reader.by_ref().take(512).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(reader))))
}

fn refusal(head: &[u8]) -> Option<String> {
    let marks: [(usize, &[u8], &str); 5] = [
        (0, b"\xfd7zXZ", "xz"),
        (0, b"BZh", "bzip2"),
        (0, b"\x28\xb5\x2f\xfd", "zstd"),
        (0, b"PK\x03\x04", "zip or a spreadsheet program"),
        (257, b"ustar", "tar"),
    ];
    let packed =
        marks.iter().find(|(at, mark, _)| head.get(*at..).is_some_and(|at| at.starts_with(mark)));
    match packed {
        Some((_, _, packer)) => Some(format!("it is packed by {packer}; give plain text or gzip")),
        None => head.contains(&0).then(|| "it is not text".into()),
    }
}

/// Gives the cells of a table's row. Only `|` comes without a spreadsheet's quotes.
pub(crate) fn cells(line: &str, delimiter: char) -> Vec<Cow<'_, str>> {
    if !line.contains('"') || (delimiter == '|' && !line.starts_with('"')) {
        return line.split(delimiter).map(|cell| cell.trim().into()).collect();
    }
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .delimiter(delimiter as u8)
        .from_reader(line.as_bytes());
    let row = reader.records().next().and_then(Result::ok).unwrap_or_default();
    row.iter().map(|cell| cell.trim().trim_matches('"').to_owned().into()).collect()
}

/// Whether a line holds nothing but what a spreadsheet puts between cells.
pub(crate) fn is_blank(line: &str) -> bool {
    line.chars().all(|c| c.is_whitespace() || ",;|\"".contains(c))
}

/// Rounded up, and at most ten years, so that no sum overflows.
pub(crate) fn whole_seconds(time: Duration) -> Seconds {
    time.as_secs_f64().ceil().min(10.0 * 365.0 * 86400.0) as Seconds
}

/// Gives a number of seconds that is not negative.
pub(crate) fn seconds(text: &str) -> Option<Seconds> {
    text.parse().ok().filter(|value| (0.0..LATEST).contains(value)).map(|v: f64| v.round() as i64)
}

/// Seconds since 1970 on the site's own clock. A zone would make results depend on who reads them.
pub(crate) fn date(text: &str) -> Option<Seconds> {
    let text = text.strip_suffix('Z').unwrap_or(text).replacen('T', " ", 1).replace('/', "-");
    let forms = ["%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%d %H:%M"];
    let time = forms.iter().find_map(|form| NaiveDateTime::parse_from_str(&text, form).ok())?;
    Some(time.and_utc().timestamp()).filter(|time| (0..LATEST as i64).contains(time))
}

/// `[DAYS-][HOURS:]MINUTES:SECONDS`
pub(crate) fn clock_time(text: &str) -> Option<Seconds> {
    let has_form = (1..=2).contains(&text.matches(':').count());
    // Slurm adds milliseconds to some times.
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let time = restage_base::time::parse_clock(whole).filter(|_| has_form)?;
    seconds(&format!("{}.{fraction}", time.as_secs()))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn lines(bytes: Vec<u8>) -> io::Result<Vec<String>> {
        let (mut lines, mut all) = (Lines::new(Cursor::new(bytes))?, Vec::new());
        while let Some((number, line)) = lines.next()? {
            all.push(format!("{number}{line}"));
        }
        Ok(all)
    }

    fn gzip(text: &str) -> Vec<u8> {
        let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        packer.write_all(text.as_bytes()).unwrap();
        packer.finish().unwrap()
    }

    #[test]
    fn every_form_gives_the_same_lines() {
        for form in [
            "ab\n\né\n".into(),
            "\u{feff}ab\r\n\r\né".into(),
            "ab\r\ré\r".into(),
            "\u{feff}ab\r\n\r\né".encode_utf16().flat_map(u16::to_be_bytes).collect(),
            "ab\n\né".encode_utf16().flat_map(u16::to_le_bytes).collect(),
            [gzip("ab\n\n"), gzip("\u{feff}é\n")].concat(),
        ] {
            assert_eq!(lines(form).unwrap(), ["1ab", "2", "3é"]);
        }
    }

    #[test]
    fn other_packers_and_a_cut_gzip_are_errors() {
        assert!(lines(b"BZh91AY".into()).unwrap_err().to_string().contains("bzip2"));
        assert!(lines(gzip("ab\n")[..14].into()).is_err());
    }

    #[test]
    fn times_are_read_only_where_they_are_certain() {
        assert_eq!(["1-02:03:04", "03:04", "5"].map(clock_time), [Some(93784), Some(184), None]);
        let dates = ["1970-01-02T00:00:01", "1970/01/02 00:01", "01/02/2024 00:00", "01/02/24 0:0"];
        assert_eq!(dates.map(date), [Some(86401), Some(86460), None, None]);
    }
}

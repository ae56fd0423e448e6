//! Chirp's answers: a number on a line, then what the request calls for.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;

use bytes::Bytes;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use crate::error::Class;
use crate::protocol::Entry;
use crate::protocol::session::{Refusal, entry};

const LONGEST_LINE: u64 = 16 << 10;
const MOST_BYTES: i64 = 16 << 20;
const LARGEST_LISTING: u64 = 256 << 20;

/// What follows a number that is not negative.
#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    Nothing,
    /// As many bytes follow as the number says.
    Bytes,
    Stat,
    /// A name and its stat line in turn, up to an empty line.
    Listing,
}

#[derive(Debug, Default)]
pub(super) struct Reply {
    pub number: i64,
    pub bytes: Bytes,
    pub entries: Vec<(OsString, Entry)>,
}

/// Reads a line, without its end.
pub(super) async fn line(input: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    input.take(LONGEST_LINE).read_until(b'\n', &mut line).await?;
    line.pop().filter(|end| *end == b'\n').map(|_| line).ok_or(io::ErrorKind::UnexpectedEof.into())
}

pub(super) async fn read(
    input: &mut (impl AsyncBufRead + Unpin),
    shape: Shape,
) -> io::Result<Reply> {
    let malformed = || {
        io::Error::other(
            "the server's answer is malformed, as it is for a name that holds a newline",
        )
    };
    let numbers = |line: Vec<u8>| {
        String::from_utf8(line)
            .ok()?
            .split_whitespace()
            .map(|word| word.parse::<i128>().ok())
            .collect::<Option<Vec<_>>>()
    };
    let stat = |line| match numbers(line).as_deref() {
        Some(&[_, _, mode, _, _, _, _, size, _, _, _, mtime, _]) => {
            Ok(entry(Some(mode as u32), size.try_into().ok(), mtime.try_into().ok()))
        }
        _ => Err(malformed()),
    };
    let Some(&[number]) = numbers(line(input).await?).as_deref() else { return Err(malformed()) };
    let mut reply =
        Reply { number: number.try_into().map_err(|_| malformed())?, ..Reply::default() };
    match shape {
        _ if reply.number < 0 => {}
        Shape::Nothing => {}
        Shape::Bytes if reply.number > MOST_BYTES => return Err(malformed()),
        Shape::Bytes => {
            let mut bytes = vec![0; reply.number as usize];
            input.read_exact(&mut bytes).await?;
            reply.bytes = bytes.into();
        }
        Shape::Stat => reply.entries.push((OsString::new(), stat(line(input).await?)?)),
        Shape::Listing => {
            let mut input = input.take(LARGEST_LISTING);
            let listed = async {
                while let name = line(&mut input).await?
                    && !name.is_empty()
                {
                    reply.entries.push((OsString::from_vec(name), stat(line(&mut input).await?)?));
                }
                io::Result::Ok(())
            };
            match listed.await {
                Err(_) if input.limit() == 0 => {
                    return Err(io::Error::other("a listing may have 256 MiB"));
                }
                listed => listed?,
            }
        }
    }
    Ok(reply)
}

pub(super) fn refusal(number: i64) -> Refusal {
    let (class, reason) = match number {
        -1 => (Class::Login, "the login is refused"),
        -2 => (Class::Denied, "Permission denied"),
        -3 => (Class::Missing, "No such file or directory"),
        -4 => (Class::Unusable, "it exists already"),
        -5 => (Class::Destination, "it is too large"),
        -6 => (Class::Destination, "No space left on device"),
        -7 | -9 | -10 | -11 => (Class::Busy(None), "the server is busy"),
        -13 => (Class::Unusable, "it is a folder"),
        -14 => (Class::Missing, "it is not a folder"),
        _ => return Refusal(Class::Unusable, format!("the server reports error {number}")),
    };
    Refusal(class, reason.into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_listing_keeps_any_name_and_a_cut_one_is_refused(name in "[^\n]{1,9}", size: u32, cut: prop::sample::Index) {
            let text = format!("0\n{name}\n1 2 33188 1 0 0 0 {size} 4096 8 5 6 7\n\n");
            let parse = |mut bytes: &[u8]| futures::executor::block_on(read(&mut bytes, Shape::Listing));
            prop_assert_eq!(parse(text.as_bytes()).unwrap().entries, [(name.into(), entry(Some(33188), Some(size.into()), Some(6)))]);
            prop_assert!(parse(&text.as_bytes()[..cut.index(text.len())]).is_err());
        }

        #[test]
        fn no_answer_yields_more_than_it_holds(text in "([-0-9 ]{0,30}\n|x){0,6}", shape in prop::sample::select(&[Shape::Bytes, Shape::Stat, Shape::Listing][..])) {
            if let Ok(reply) = futures::executor::block_on(read(&mut text.as_bytes(), shape)) {
                prop_assert!(reply.bytes.len() + reply.entries.len() <= text.len());
            }
        }
    }
}

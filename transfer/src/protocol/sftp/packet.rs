//! The packets of SFTP version 3. Names are bytes, which the crates for it would force into UTF-8.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bytes::{Buf, BufMut, Bytes};

use crate::error::Class;
use crate::protocol::Entry;
use crate::protocol::session::{Refusal, UNSUPPORTED, entry};

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Open = 3,
    Close = 4,
    Read = 5,
    Write = 6,
    Lstat = 7,
    Fstat = 8,
    Setstat = 9,
    Opendir = 11,
    Readdir = 12,
    Remove = 13,
    Mkdir = 14,
    Realpath = 16,
    Stat = 17,
    Rename = 18,
    Readlink = 19,
    Symlink = 20,
    Extended = 200,
}

pub(super) const HAS_SIZE: u32 = 1;
const HAS_OWNER: u32 = 2;
pub(super) const HAS_MODE: u32 = 4;
pub(super) const HAS_TIMES: u32 = 8;
const HAS_MORE: u32 = 0x8000_0000;

pub(super) enum Field<'a> {
    Text(&'a [u8]),
    Word(u32),
    Long(u64),
}

/// Encodes all of a request but `data`, which is to follow it.
pub(super) fn head(kind: Kind, id: u32, fields: &[Field<'_>], data: usize) -> Bytes {
    let mut head = vec![0, 0, 0, 0, kind as u8];
    head.put_u32(id);
    for field in fields {
        match field {
            Field::Text(text) => {
                head.put_u32(text.len() as u32);
                head.put_slice(text);
            }
            Field::Word(word) => head.put_u32(*word),
            Field::Long(long) => head.put_u64(*long),
        }
    }
    let length = (head.len() - 4 + data) as u32;
    head[..4].copy_from_slice(&length.to_be_bytes());
    head.into()
}

pub(super) const FAILURE: &str =
    "the server reports a failure, as it does when no space or quota is left";

#[derive(Debug)]
pub(super) enum Reply {
    Done,
    End,
    /// A handle, data, or an extension's answer.
    Bytes(Bytes),
    Names(Vec<(OsString, Entry)>),
    Entry(Entry),
    Refused(Refusal),
}

/// Reads a packet, without its length. `None` if it is malformed.
pub(super) fn parse(mut packet: Bytes) -> Option<(u32, Reply)> {
    let (kind, id) = (packet.try_get_u8().ok()?, packet.try_get_u32().ok()?);
    let reply = match kind {
        101 => status(packet.try_get_u32().ok()?, &text(&mut packet).unwrap_or_default()),
        102 | 103 => Reply::Bytes(text(&mut packet)?),
        104 => {
            let count = packet.try_get_u32().ok()?;
            let mut name = || {
                let (name, _listed) = (text(&mut packet)?, text(&mut packet)?);
                Some((OsString::from_vec(name.to_vec()), attributes(&mut packet)?))
            };
            Reply::Names((0..count).map(|_| name()).collect::<Option<_>>()?)
        }
        105 => Reply::Entry(attributes(&mut packet)?),
        201 => Reply::Bytes(packet),
        _ => return None,
    };
    Some((id, reply))
}

pub(super) fn text(packet: &mut Bytes) -> Option<Bytes> {
    let length = packet.try_get_u32().ok()? as usize;
    (length <= packet.len()).then(|| packet.split_to(length))
}

fn status(code: u32, message: &[u8]) -> Reply {
    let refused = |class, reason: &str| Reply::Refused(Refusal(class, reason.into()));
    match (code, &*String::from_utf8_lossy(message)) {
        (0, _) => Reply::Done,
        (1, _) => Reply::End,
        (2, _) => refused(Class::Missing, "No such file or directory"),
        (3, _) => refused(Class::Denied, "Permission denied"),
        (6 | 7, message) => refused(Class::Interrupted, message),
        // The protocol has no other word for most errors.
        (4, "Failure") => refused(Class::Unusable, FAILURE),
        (8, _) => refused(Class::Unusable, UNSUPPORTED),
        (_, message) => refused(Class::Unusable, message),
    }
}

fn attributes(packet: &mut Bytes) -> Option<Entry> {
    let flags = packet.try_get_u32().ok()?;
    let mut field = |flag: u32, width: usize| match flags & flag {
        0 => Some(None),
        _ => packet.try_get_uint(width).ok().map(Some),
    };
    let (size, _, mode, times, more) = (
        field(HAS_SIZE, 8)?,
        field(HAS_OWNER, 8)?,
        field(HAS_MODE, 4)?,
        field(HAS_TIMES, 8)?,
        field(HAS_MORE, 4)?,
    );
    (0..2 * more.unwrap_or(0)).try_for_each(|_| text(packet).map(drop))?;
    Some(entry(mode.map(|mode| mode as u32), size, times.map(|times| (times as u32).into())))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn listing(name: &[u8], size: u64) -> Vec<u8> {
        let fields = [
            Field::Word(1),
            Field::Text(name),
            Field::Text(b""),
            Field::Word(HAS_SIZE | HAS_MODE),
            Field::Long(size),
            Field::Word(0o100_640),
        ];
        [&[104], &head(Kind::Open, 7, &fields, 0)[5..]].concat()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn a_listing_keeps_any_name_and_a_cut_one_is_refused(name: Vec<u8>, size: u64, cut: prop::sample::Index) {
            let packet = listing(&name, size);
            let Some((7, Reply::Names(names))) = parse(packet.clone().into()) else { panic!() };
            prop_assert_eq!(names, [(OsString::from_vec(name), entry(Some(0o100_640), Some(size), None))]);
            prop_assert!(parse(packet[..cut.index(packet.len())].to_vec().into()).is_none());
        }

        #[test]
        fn a_mangled_packet_yields_no_more_than_it_holds(kind in 100..106u8, at: prop::sample::Index, byte: u8) {
            let mut packet = listing(b"name", 5);
            (*at.get_mut(&mut packet), packet[0]) = (byte, kind);
            if let Some((_, Reply::Names(names))) = parse(packet.into()) {
                prop_assert!(names.len() <= 2);
            }
        }
    }
}

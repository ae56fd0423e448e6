//! Writes a layout as the request that `lfs setstripe` would make.

use super::decode::{
    COMPOSITE, ENTRY, HEADER, IS_EXTENSION, OBJECT, ON_MDT, OVERSTRIPED, PLAIN, POOL_NAME, RAID0,
    SPECIFIC, WITH_POOL,
};
use super::{Component, Layout, Store};

const ANY_OST: u16 = u16::MAX;

impl Layout {
    pub(crate) fn encode(&self) -> Vec<u8> {
        if let [only @ Component { end: u64::MAX, .. }] = &self.components[..] {
            return only.encode();
        }
        let mut bytes = vec![0; HEADER + self.components.len() * ENTRY];
        for (index, component) in self.components.iter().enumerate() {
            let (entry, offset, blob) =
                (HEADER + index * ENTRY, bytes.len() as u32, component.encode());
            let flags = if component.store == Store::Extension { IS_EXTENSION } else { 0 };
            put(&mut bytes, entry + 4, (flags | component.flags).to_le_bytes());
            put(&mut bytes, entry + 8, component.start.to_le_bytes());
            put(&mut bytes, entry + 16, component.end.to_le_bytes());
            put(&mut bytes, entry + 24, offset.to_le_bytes());
            put(&mut bytes, entry + 28, (blob.len() as u32).to_le_bytes());
            bytes.extend(blob);
        }
        let size = bytes.len() as u32;
        put(&mut bytes, 0, COMPOSITE.to_le_bytes());
        put(&mut bytes, 4, size.to_le_bytes());
        put(&mut bytes, 14, (self.components.len() as u16).to_le_bytes());
        put(&mut bytes, 16, (self.mirror_count().saturating_sub(1) as u16).to_le_bytes());
        bytes
    }
}

impl Component {
    fn encode(&self) -> Vec<u8> {
        let osts = self.osts();
        let (magic, length) = match (osts.len(), &self.pool) {
            (0, None) => (PLAIN, HEADER),
            (0, Some(_)) => (WITH_POOL, HEADER + POOL_NAME),
            (count, _) => (SPECIFIC, HEADER + POOL_NAME + count * OBJECT),
        };
        let repeats = osts.iter().collect::<std::collections::BTreeSet<_>>().len() < osts.len();
        let (pattern, count, stripe_size) = match self.store {
            Store::Osts(_) => (
                if repeats { RAID0 | OVERSTRIPED } else { RAID0 },
                osts.len() as u16,
                self.stripe_size,
            ),
            Store::Unwritten { stripe_count } | Store::Released { stripe_count } => {
                (RAID0, stripe_count, self.stripe_size)
            }
            Store::Mdt => (ON_MDT, 0, self.stripe_size),
            Store::Extension => (RAID0, 0, self.stripe_size >> 10),
        };
        let mut bytes = vec![0; length];
        put(&mut bytes, 0, magic.to_le_bytes());
        put(&mut bytes, 4, pattern.to_le_bytes());
        put(&mut bytes, 24, (stripe_size as u32).to_le_bytes());
        put(&mut bytes, 28, count.to_le_bytes());
        put(&mut bytes, 30, osts.first().map_or(ANY_OST, |first| first.0 as u16).to_le_bytes());
        for (at, byte) in
            self.pool.iter().flat_map(|pool| pool.bytes().take(POOL_NAME - 1)).enumerate()
        {
            bytes[HEADER + at] = byte;
        }
        for (at, ost) in osts.iter().enumerate() {
            put(&mut bytes, HEADER + POOL_NAME + at * OBJECT + 20, ost.0.to_le_bytes());
        }
        bytes
    }
}

fn put<const N: usize>(bytes: &mut [u8], at: usize, value: [u8; N]) {
    bytes[at..at + N].copy_from_slice(&value);
}

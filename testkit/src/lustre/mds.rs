//! How the MDS turns a request into a layout.

use std::collections::{BTreeMap, BTreeSet};

use fuser::Errno;

use super::model::Ost;

const WITH_POOL: u32 = 0x0BD3_0BD0;
const SPECIFIC: u32 = 0x0BD5_0BD0;
const COMPOSITE: u32 = 0x0BD6_0BD0;
const IS_STALE: u8 = 0x1;
const IS_WRITTEN: u8 = 0x10;

#[derive(Default)]
pub(super) struct Mds {
    pub pools: BTreeMap<String, Vec<u32>>,
    /// These OSTs take no new objects, as they are full or being emptied.
    pub closed: BTreeSet<u32>,
    /// It has deactivated these, so a swap does not wait for them.
    pub deactivated: BTreeSet<u32>,
    /// These have been taken out of the file system, so a lookup of their files fails.
    pub removed: BTreeSet<u32>,
    turn: usize,
}

fn number(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap())
}

fn entries(layout: &[u8]) -> impl Iterator<Item = usize> + use<> {
    let count = if number(layout, 0) == COMPOSITE { layout[14].into() } else { 0 };
    (0..count).map(|index: usize| 32 + 48 * index)
}

/// Marks all mirrors but the first as stale, as a write does, or as current.
pub(super) fn set_stale(layout: &mut [u8], is_stale: bool) {
    for entry in entries(layout) {
        if layout[entry + 2] > 1 {
            layout[entry + 4] = layout[entry + 4] & !IS_STALE | u8::from(is_stale);
        }
    }
}

impl Mds {
    /// A real one gives later components their objects only at the first write.
    pub(super) fn grant(&mut self, request: &[u8], osts: &[Ost]) -> Result<Vec<u8>, Errno> {
        if number(request, 0) != COMPOSITE {
            return self.instantiate(request, osts);
        }
        let (mut layout, mut mirror) = (request[..32 + 48 * entries(request).count()].to_vec(), 0);
        for entry in entries(request) {
            let wanted = &request[number(request, entry + 24) as usize..]
                [..number(request, entry + 28) as usize];
            let (blob, offset) = (self.instantiate(wanted, osts)?, layout.len() as u32);
            mirror += u8::from(request[16] > 0 && request[entry + 8..entry + 16] == [0; 8]);
            layout[entry + 2] = mirror;
            layout[entry + 4] |= IS_WRITTEN;
            layout[entry + 24..entry + 32].copy_from_slice(
                [offset.to_le_bytes(), (blob.len() as u32).to_le_bytes()].as_flattened(),
            );
            layout.extend(blob);
        }
        Ok(layout)
    }

    /// A request that names no OSTs gets a lost one first, as the MDS does not know better.
    fn instantiate(&mut self, request: &[u8], osts: &[Ost]) -> Result<Vec<u8>, Errno> {
        let mut blob = request.to_vec();
        blob.resize(blob.len().max(48), 0);
        blob[..4].copy_from_slice(&WITH_POOL.to_le_bytes());
        blob[4] |= 1;
        if blob[24..28] == [0; 4] {
            blob[26] = 0x10;
        }
        let pool = self.pools.get(String::from_utf8_lossy(&blob[32..48]).trim_end_matches('\0'));
        let is_open = |ost: &u32| !self.closed.contains(ost) && !self.deactivated.contains(ost);
        if number(request, 0) == SPECIFIC {
            let listed: Vec<_> =
                request[48..].chunks(24).map(|object| number(object, 20)).collect();
            if pool.is_some_and(|pool| !listed.iter().all(|ost| pool.contains(ost))) {
                blob[32..48].fill(0);
            }
            return if listed.iter().all(is_open) { Ok(blob) } else { Err(Errno::ENOBUFS) };
        }
        let mut open = pool.cloned().unwrap_or_else(|| (0..osts.len() as u32).collect());
        open.retain(is_open);
        if open.is_empty() {
            return Err(Errno::ENOSPC);
        }
        let first = open.iter().position(|ost| osts[*ost as usize] != Ost::Healthy);
        let count = usize::from(u16::from_le_bytes([blob[28], blob[29]])).clamp(1, open.len());
        let first = first.unwrap_or(self.turn % open.len());
        open.rotate_left(first);
        self.turn += 1;
        blob[28..30].copy_from_slice(&(count as u16).to_le_bytes());
        blob.truncate(48);
        blob.extend(
            open[..count].iter().flat_map(|ost| [0; 20].into_iter().chain(ost.to_le_bytes())),
        );
        Ok(blob)
    }
}

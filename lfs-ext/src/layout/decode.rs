//! Reads `lustre.lov`, whose structures are those of Lustre's `lustre_user.h`, little-endian.

use super::{Component, Layout, OstIndex, Store};

pub(crate) const PLAIN: u32 = 0x0BD1_0BD0;
pub(crate) const WITH_POOL: u32 = 0x0BD3_0BD0;
/// This form is like `WITH_POOL`, but its list of OSTs is a request.
pub(crate) const SPECIFIC: u32 = 0x0BD5_0BD0;
pub(crate) const COMPOSITE: u32 = 0x0BD6_0BD0;
const FOREIGN: u32 = 0x0BD7_0BD0;
const SELF_EXTENDING: u32 = 0x0BD8_0BD0;

pub(crate) const RAID0: u32 = 0x1;
const PARITY: u32 = 0x4;
pub(crate) const ON_MDT: u32 = 0x100;
pub(crate) const OVERSTRIPED: u32 = 0x200;
const RELEASED: u32 = 0x8000_0000;

const IS_STALE: u32 = 0x1;
const IS_WRITTEN: u32 = 0x10;
pub(crate) const IS_EXTENSION: u32 = 0x40;
pub(crate) const IS_PARITY: u32 = 0x80;
const IS_PREFERRED: u32 = 0x6;
pub(crate) const IS_NEVER_SYNCED: u32 = 0x20;

pub(crate) const HEADER: usize = 32;
pub(crate) const POOL_NAME: usize = 16;
pub(crate) const OBJECT: usize = 24;
pub(crate) const ENTRY: usize = 48;
const STRIPE_UNIT: u64 = 64 << 10;

const CUT_SHORT: &str = "the layout is cut short";

type Decoded<T> = Result<T, &'static str>;

impl Layout {
    /// Fails, with the reason, for a layout that is foreign, unknown or malformed.
    pub fn decode(bytes: &[u8]) -> Decoded<Self> {
        if !matches!(u32::from_le_bytes(field(bytes, 0)?), COMPOSITE | SELF_EXTENDING) {
            // A folder's default has no objects.
            let has_objects = bytes.len() > HEADER + POOL_NAME;
            return Ok(Self {
                components: vec![component(bytes, if has_objects { IS_WRITTEN } else { 0 })?],
            });
        }
        let entry = |index: usize| {
            let entry: [u8; ENTRY] = field(bytes, HEADER + index * ENTRY)?;
            let [id, flags, offset, size] =
                [0, 4, 24, 28].map(|at| field(&entry, at).map_or(0, u32::from_le_bytes));
            let [start, end] = [8, 16].map(|at| field(&entry, at).map_or(0, u64::from_le_bytes));
            let blob = bytes
                .get(offset as usize..)
                .and_then(|rest| rest.get(..size as usize))
                .ok_or(CUT_SHORT)?;
            if start > end {
                return Err("a component ends before it starts");
            }
            Ok(Component {
                mirror: (id >> 16) as u16 & 0x7fff,
                start,
                end,
                ..component(blob, flags)?
            })
        };
        let mut components: Vec<_> =
            (0..u16::from_le_bytes(field(bytes, 14)?).into()).map(entry).collect::<Decoded<_>>()?;
        // A folder's default has no ids. Each of its mirrors starts again at 0.
        if u16::from_le_bytes(field(bytes, 16)?) > 0 && components.iter().all(|c| c.mirror == 0) {
            let (mut mirror, mut reach) = (1u16, 0);
            for component in &mut components {
                mirror = mirror.saturating_add((component.start == 0 && reach > 0).into());
                (component.mirror, reach) = (mirror, component.end);
            }
        }
        let overlap =
            |pair: &[Component]| pair[0].mirror == pair[1].mirror && pair[1].start < pair[0].end;
        if components.iter().all(|component| component.is_stale)
            || components.windows(2).any(overlap)
        {
            return Err("its components do not add up to a file");
        }
        Ok(Self { components })
    }
}

fn component(blob: &[u8], flags: u32) -> Decoded<Component> {
    let (pool, objects) = match u32::from_le_bytes(field(blob, 0)?) {
        PLAIN => (None, HEADER),
        WITH_POOL | SPECIFIC => {
            let name: [u8; POOL_NAME] = field(blob, HEADER)?;
            let name = name.split(|byte| *byte == 0).next().filter(|name| !name.is_empty());
            (name.map(|name| String::from_utf8_lossy(name).into_owned()), HEADER + POOL_NAME)
        }
        FOREIGN => return Err("the layout is a foreign one"),
        _ => return Err("the layout is of an unknown kind"),
    };
    let pattern = u32::from_le_bytes(field(blob, 4)?);
    let stripe_size = u64::from(u32::from_le_bytes(field(blob, 24)?));
    let stripe_count = u16::from_le_bytes(field(blob, 28)?);
    let store = match () {
        () if flags & IS_EXTENSION != 0 => Store::Extension,
        () if pattern & RELEASED != 0 => Store::Released { stripe_count },
        () if pattern & ON_MDT != 0 => Store::Mdt,
        () if flags & IS_WRITTEN == 0 => Store::Unwritten { stripe_count },
        () if pattern & !(RAID0 | OVERSTRIPED | PARITY) != 0 => {
            return Err("its stripes follow an unknown pattern");
        }
        () if stripe_count == 0 || stripe_size == 0 || stripe_size % STRIPE_UNIT != 0 => {
            return Err("its stripes have an impossible size or number");
        }
        () => {
            let ost = |at: usize| {
                field(blob, objects + at * OBJECT + 20).map(u32::from_le_bytes).map(OstIndex)
            };
            Store::Osts((0..stripe_count.into()).map(ost).collect::<Decoded<_>>()?)
        }
    };
    // An extension's size is stored in KiB.
    let stripe_size = if store == Store::Extension { stripe_size << 10 } else { stripe_size };
    let is_stale = flags & (IS_STALE | IS_PARITY) != 0;
    let flags = flags & (IS_PREFERRED | IS_NEVER_SYNCED | IS_PARITY);
    Ok(Component { mirror: 0, is_stale, start: 0, end: u64::MAX, stripe_size, pool, store, flags })
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Decoded<[u8; N]> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(CUT_SHORT)
}

#[cfg(test)]
pub(crate) mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use restage_base::ByteRange;
    use serde::Deserialize;

    use super::*;
    use crate::layout::Osts;

    #[derive(Deserialize)]
    struct Case {
        lustre_lov_hex: String,
        getstripe: serde_json::Value,
        size: Option<u64>,
        lost_without_ost_2: Option<Vec<(u64, u64)>>,
    }

    fn cases() -> BTreeMap<String, Case> {
        serde_json::from_str(include_str!("../../../tests/recorded/lustre-layouts.json")).unwrap()
    }

    fn bytes(case: &Case) -> Vec<u8> {
        hex::decode(&case.lustre_lov_hex).unwrap()
    }

    pub(crate) fn recorded(name: &str) -> Layout {
        Layout::decode(&bytes(&cases()[name])).unwrap()
    }

    #[test]
    fn lost_ranges_are_those_that_failed_on_a_real_lustre() {
        let (lost, mut compared) = (Osts::from([OstIndex(2)]), 0);
        for (name, case) in cases() {
            let (Some(size), Some(failed)) = (case.size, &case.lost_without_ost_2) else {
                continue;
            };
            let mut failed: Vec<_> =
                failed.iter().map(|&(offset, length)| ByteRange { offset, length }).collect();
            let layout = recorded(&name);
            let avoided = layout.unsafe_ranges(&lost, size);
            assert_eq!(ByteRange::merge(avoided.iter().chain(&failed).copied()), avoided, "{name}");
            if name == "dom" {
                // That read failed though its bytes are on the MDT.
                failed.remove(0);
            }
            assert_eq!(layout.lost_ranges(&lost, size), failed, "{name}");
            compared += 1;
        }
        assert_eq!(compared, 14);
    }

    #[test]
    fn the_osts_are_those_that_lfs_getstripe_shows() {
        for (name, case) in cases().into_iter().filter(|(name, _)| name != "foreign") {
            let text = case.getstripe.as_str().unwrap();
            let listed = text.lines().filter_map(|line| match line.split_once("l_ost_idx:") {
                Some((_, rest)) => rest.split(',').next()?.trim().parse().ok(),
                None => {
                    line.split_whitespace().next()?.parse().ok().filter(|_| line.contains("0x"))
                }
            });
            let layout = recorded(&name);
            let decoded: Vec<_> =
                layout.components.iter().flat_map(Component::osts).map(|ost| ost.0).collect();
            assert_eq!(decoded, listed.collect::<Vec<u32>>(), "{name}");
        }
        assert_eq!(recorded("pool").components[0].pool.as_deref(), Some("fast"));
        assert_eq!(recorded("self-extending").components[2].stripe_size, 64 << 20);
        assert_eq!(Layout::decode(&bytes(&cases()["foreign"])), Err("the layout is a foreign one"));
    }

    #[test]
    fn only_a_current_mirror_stands_in_for_a_lost_one() {
        for (name, is_lost) in [("mirror-fresh", false), ("mirror-stale", true)] {
            let layout = recorded(name);
            let lost = layout.components[0].osts().iter().copied().collect();
            assert_eq!(layout.lost_ranges(&lost, 5).len(), usize::from(is_lost), "{name}");
        }
    }

    #[test]
    fn a_folders_default_may_have_mirrors() {
        let default = include_str!("../../../tests/recorded/lustre-mirrored-default.hex");
        let layout = Layout::decode(&hex::decode(default.trim()).unwrap()).unwrap();
        assert_eq!(layout.mirror_count(), 2);
        assert_eq!(Layout::decode(&layout.encode()), Ok(layout));
    }

    #[test]
    fn a_released_file_has_nothing_to_lose() {
        let mut bytes = bytes(&cases()["plain-4"])[..HEADER].to_vec();
        bytes[7] = 0x80;
        let layout = Layout::decode(&bytes).unwrap();
        assert_eq!(
            (&layout.components[0].store, layout.osts()),
            (&Store::Released { stripe_count: 4 }, Osts::new())
        );
    }

    #[test]
    fn no_mangled_layout_panics() {
        let all: Vec<_> = cases().values().map(bytes).collect();
        let changes = prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..6);
        let config =
            ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 3000, ..Default::default() };
        proptest!(config, |(mut bytes in prop::sample::select(all), changes in changes, keep in 0..900usize)| {
            changes.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
            bytes.truncate(keep);
            if let Ok(layout) = Layout::decode(&bytes) {
                let (lost, size) = (Osts::from([OstIndex(2)]), 30 << 20);
                prop_assert!(ByteRange::total(&layout.lost_ranges(&lost, size)) <= ByteRange::total(&layout.unsafe_ranges(&lost, size)));
                layout.placed_on(&Osts::from([OstIndex(1)]), size, 0).encode();
            }
        });
    }
}

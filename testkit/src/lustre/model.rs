//! Files in memory, with the layouts that an MDS would give them and the rules for what hangs.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, INodeNo};
use restage_lfs_ext::lustre::{Layout, Store};

pub(super) const LAYOUT: &str = "lustre.lov";
const WITH_POOL: u32 = 0x0BD3_0BD0;
const SPECIFIC: u32 = 0x0BD5_0BD0;
const COMPOSITE: u32 = 0x0BD6_0BD0;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ost {
    Healthy,
    Lost,
    Silent(Duration),
}

pub(super) struct Node {
    pub attr: FileAttr,
    pub data: Vec<u8>,
    pub children: BTreeMap<OsString, u64>,
    pub xattrs: BTreeMap<OsString, Vec<u8>>,
    pub name: OsString,
    /// How far into the file each object reaches, by component and stripe.
    reach: HashMap<(usize, usize), u64>,
    /// It is this OST's `ping`.
    pub ping: Option<u32>,
}

pub(super) struct Model {
    pub nodes: Vec<Node>,
    pub osts: Vec<Ost>,
    pub hangs: Vec<String>,
    pub is_full: bool,
    pub fails_at_close: bool,
    pub failing_unlinks: u32,
    pub pings: HashMap<u32, u32>,
    pub most_pings: u32,
    next_ost: u32,
}

/// Lustre's times are whole seconds.
pub(super) fn whole(time: SystemTime) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs())
}

impl Model {
    pub(super) fn new(osts: u32) -> Self {
        let (nodes, hangs, pings) = Default::default();
        let mut model = Self {
            nodes,
            osts: vec![Ost::Healthy; osts as usize],
            hangs,
            is_full: false,
            fails_at_close: false,
            failing_unlinks: 0,
            pings,
            most_pings: 0,
            next_ost: 0,
        };
        let folder = |model: &mut Self, parent, name: &str| {
            model.add(parent, name.into(), FileType::Directory, 0o1777, (0, 0)).unwrap()
        };
        folder(&mut model, 0, "");
        let sys = folder(&mut model, 1, "sys");
        let osc = folder(&mut model, sys, "osc");
        for ost in 0..osts {
            // On a host that is a server too, these lie beside the client's.
            folder(&mut model, osc, &format!("scratch-OST{ost:04x}-osc-MDT0000"));
            let device = folder(&mut model, osc, &format!("scratch-OST{ost:04x}-osc-ffff0001"));
            let ping =
                model.add(device, "ping".into(), FileType::RegularFile, 0o444, (0, 0)).unwrap();
            model.node(ping).ping = Some(ost);
        }
        model
    }

    pub(super) fn set(&mut self, ost: u32, state: Ost) {
        self.osts[ost as usize] = state;
    }

    pub(super) fn node(&mut self, inode: u64) -> &mut Node {
        &mut self.nodes[inode as usize - 1]
    }

    pub(super) fn add(
        &mut self,
        parent: u64,
        name: OsString,
        kind: FileType,
        mode: u32,
        (uid, gid): (u32, u32),
    ) -> Result<u64, Errno> {
        let (inode, now) = (self.nodes.len() as u64 + 1, whole(SystemTime::now()));
        let mut xattrs = BTreeMap::new();
        if parent > 0 {
            let parent = self.node(parent);
            if parent.children.contains_key(&name) {
                return Err(Errno::EEXIST);
            }
            parent.children.insert(name.clone(), inode);
            xattrs.extend(
                parent
                    .xattrs
                    .clone()
                    .into_iter()
                    .filter(|(name, _)| kind == FileType::Directory && name == LAYOUT),
            );
        }
        let (ino, perm) = (INodeNo(inode), (mode & 0o7777) as u16);
        let attr = FileAttr {
            ino,
            size: 0,
            blocks: 0,
            atime: now,
            mtime: now,
            ctime: now,
            crtime: now,
            kind,
            perm,
            nlink: 1,
            uid,
            gid,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        };
        let (data, children, reach) = Default::default();
        self.nodes.push(Node { attr, data, children, xattrs, name, reach, ping: None });
        Ok(inode)
    }

    /// A request that names no OSTs gets a lost one first, as the MDS does not know better.
    pub(super) fn lay_out(&mut self, inode: u64, request: Option<&[u8]>) {
        if self.node(inode).xattrs.contains_key(std::ffi::OsStr::new(LAYOUT)) {
            return;
        }
        let number =
            |bytes: &[u8], at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap());
        let layout = match request {
            Some(request) if number(request, 0) == COMPOSITE => {
                let count = usize::from(request[14]);
                let mut layout = request[..32 + 48 * count].to_vec();
                for entry in (0..count).map(|index| 32 + 48 * index) {
                    let blob = self.instantiate(
                        &request[number(request, entry + 24) as usize..]
                            [..number(request, entry + 28) as usize],
                    );
                    let offset = layout.len() as u32;
                    layout[entry + 4] |= 0x10;
                    layout[entry + 24..entry + 32].copy_from_slice(
                        [offset.to_le_bytes(), (blob.len() as u32).to_le_bytes()].as_flattened(),
                    );
                    layout.extend(blob);
                }
                layout
            }
            request => self.instantiate(request.unwrap_or(&[0; 32])),
        };
        self.node(inode).xattrs.insert(LAYOUT.into(), layout);
    }

    fn instantiate(&mut self, request: &[u8]) -> Vec<u8> {
        let mut blob = request.to_vec();
        blob[..4].copy_from_slice(&WITH_POOL.to_le_bytes());
        blob[4] |= 1;
        if blob[24..28] == [0; 4] {
            blob[26] = 0x10;
        }
        if request[..4] != SPECIFIC.to_le_bytes() {
            let total = self.osts.len() as u32;
            let count = u32::from(u16::from_le_bytes([blob[28], blob[29]])).clamp(1, total);
            let first = self
                .osts
                .iter()
                .position(|ost| *ost != Ost::Healthy)
                .map_or(self.next_ost, |lost| lost as u32);
            self.next_ost += 1;
            blob[28..30].copy_from_slice(&(count as u16).to_le_bytes());
            blob.resize(48, 0);
            blob.extend(
                (first..first + count)
                    .flat_map(|ost| [0; 20].into_iter().chain((ost % total).to_le_bytes())),
            );
        }
        blob
    }

    fn layout(&mut self, inode: u64) -> Option<Layout> {
        let node = self.node(inode);
        Layout::decode(
            node.xattrs
                .get(std::ffi::OsStr::new(LAYOUT))
                .filter(|_| node.attr.kind == FileType::RegularFile)?,
        )
        .ok()
    }

    pub(super) fn hang(&mut self, inode: u64, call: &str) -> Result<(), Errno> {
        let name = self.node(inode).name.clone();
        self.hangs.push(format!("{call} of {name:?}"));
        Err(Errno::EIO)
    }

    pub(super) fn is_damaged(&mut self, inode: u64) -> bool {
        self.layout(inode).is_some_and(|layout| {
            layout.osts().iter().any(|ost| self.osts[ost.0 as usize] != Ost::Healthy)
        })
    }

    /// For `stat`, a change of mode, owner, size or time, and direct I/O.
    pub(super) fn needs_all_osts(&mut self, inode: u64, call: &str) -> Result<(), Errno> {
        if self.is_damaged(inode) { self.hang(inode, call) } else { Ok(()) }
    }

    /// A read or a write of these bytes.
    pub(super) fn touch(
        &mut self,
        inode: u64,
        start: u64,
        end: u64,
        writes: bool,
    ) -> Result<(), Errno> {
        let (Some(layout), is_damaged) = (self.layout(inode), self.is_damaged(inode)) else {
            return Ok(());
        };
        for (index, component) in layout.components.iter().enumerate() {
            let (mut at, end) = (start.max(component.start), end.min(component.end));
            if at < end && component.store == Store::Mdt && is_damaged && !writes {
                return self.hang(inode, "a read of Data-on-MDT");
            }
            while let Some(stripe) = component.stripe_at(at).filter(|_| at < end) {
                at = end.min((at / component.stripe_size + 1) * component.stripe_size);
                if self.osts[component.osts()[stripe].0 as usize] != Ost::Healthy {
                    return self.hang(inode, "I/O on a lost stripe");
                }
                let reach = self.node(inode).reach.entry((index, stripe)).or_default();
                if writes {
                    *reach = at.max(*reach);
                } else if is_damaged && at > *reach {
                    return self.hang(inode, "a read past the end of an object");
                }
            }
        }
        Ok(())
    }
}

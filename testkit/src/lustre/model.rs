//! Files in memory, with the layouts that an MDS would give them and the rules for what hangs.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, INodeNo};
use restage_lfs_ext::lustre::{Layout, Store};

use super::mds::Mds;

pub(super) const LAYOUT: &str = "lustre.lov";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ost {
    Healthy,
    Lost,
    Silent(Duration),
    /// It is lost, and the client has deactivated it, so that calls fail and do not hang.
    Deactivated,
}

pub(super) struct Node {
    pub attr: FileAttr,
    pub data: Vec<u8>,
    pub children: BTreeMap<OsString, u64>,
    pub xattrs: BTreeMap<OsString, Vec<u8>>,
    pub name: OsString,
    /// How far into the file each object reaches, by component and stripe.
    pub reach: HashMap<(usize, usize), u64>,
    /// It is this OST's `ping`.
    pub ping: Option<u32>,
    pub project: u32,
    /// This many handles have it open.
    pub openers: u32,
    /// These handles have it open for writing.
    pub writers: BTreeSet<u64>,
    /// This handle has the lease, which the next writer breaks.
    pub lease: Option<u64>,
    /// It was last written at this time, which the MDT learns only when the writer closes it.
    pub written: Option<SystemTime>,
}

pub(super) struct Model {
    pub nodes: Vec<Node>,
    pub osts: Vec<Ost>,
    pub hangs: Vec<String>,
    pub is_full: bool,
    pub fails_at_close: bool,
    pub refuses_times_and_modes: bool,
    pub failing_unlinks: u32,
    pub pings: HashMap<u32, u32>,
    pub most_pings: u32,
    /// So many further pings fail, whatever the OST.
    pub failing_pings: u32,
    /// These many pings and lookups have arrived.
    pub requests: Requests,
    /// The client knows only the older request for its name.
    pub is_old_client: bool,
    pub handles: u64,
    pub mds: Mds,
}

/// What has been asked of the servers.
#[derive(Clone, Debug, Default)]
pub struct Requests {
    pub pings: u64,
    /// Files of these names were looked up.
    pub files: BTreeSet<OsString>,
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
            refuses_times_and_modes: false,
            failing_unlinks: 0,
            pings,
            most_pings: 0,
            failing_pings: 0,
            requests: Requests::default(),
            is_old_client: false,
            handles: 0,
            mds: Mds::default(),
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

    pub(super) fn remove(&mut self, ost: u32) {
        self.set(ost, Ost::Lost);
        self.mds.removed.insert(ost);
        self.mds.deactivated.insert(ost);
        let name = OsString::from(format!("scratch-OST{ost:04x}-osc-ffff0001"));
        self.nodes.iter_mut().for_each(|node| _ = node.children.remove(&name));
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
        self.nodes.push(Node {
            attr,
            data,
            children,
            xattrs,
            name,
            reach,
            ping: None,
            project: 0,
            openers: 0,
            writers: BTreeSet::new(),
            lease: None,
            written: None,
        });
        Ok(inode)
    }

    /// Gives a file that has no layout the one that the MDS makes of `request`.
    pub(super) fn lay_out(&mut self, inode: u64, request: Option<&[u8]>) -> Result<(), Errno> {
        if !self.node(inode).xattrs.contains_key(std::ffi::OsStr::new(LAYOUT)) {
            let layout = self.mds.grant(request.unwrap_or(&[0; 32]), &self.osts)?;
            self.node(inode).xattrs.insert(LAYOUT.into(), layout);
        }
        Ok(())
    }

    /// Gives a handle, and breaks the file's lease if the handle is for writing.
    pub(super) fn open(&mut self, inode: u64, writes: bool) -> u64 {
        self.handles += 1;
        let (handle, node) = (self.handles, self.node(inode));
        node.openers += 1;
        if writes {
            node.writers.insert(handle);
            node.lease = None;
        }
        handle
    }

    pub(super) fn close(&mut self, inode: u64, handle: u64) {
        let node = self.node(inode);
        node.openers -= 1;
        if node.writers.remove(&handle) {
            node.attr.mtime = node.written.take().unwrap_or(node.attr.mtime);
        }
    }

    /// Exchanges two files' objects, and all that they hold.
    pub(super) fn swap(&mut self, one: u64, other: u64) {
        let [one, other] =
            self.nodes.get_disjoint_mut([one as usize - 1, other as usize - 1]).unwrap();
        let layouts =
            [&mut *one, &mut *other].map(|node| node.xattrs.remove(std::ffi::OsStr::new(LAYOUT)));
        for (node, layout) in [&mut *other, &mut *one].into_iter().zip(layouts) {
            node.xattrs.extend(layout.map(|layout| (LAYOUT.into(), layout)));
        }
        std::mem::swap(&mut one.data, &mut other.data);
        std::mem::swap(&mut one.reach, &mut other.reach);
    }

    /// Gives the file's OSTs that do not answer.
    pub(super) fn lost_under(&mut self, inode: u64) -> Vec<u32> {
        let osts = self.layout(inode).map(|layout| layout.osts()).unwrap_or_default();
        osts.iter()
            .map(|ost| ost.0)
            .filter(|ost| self.osts[*ost as usize] != Ost::Healthy)
            .collect()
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
        let lost = self.lost_under(inode);
        if !lost.is_empty() && lost.iter().all(|ost| self.osts[*ost as usize] == Ost::Deactivated) {
            return Err(Errno::ESHUTDOWN);
        }
        let name = self.node(inode).name.clone();
        self.hangs.push(format!("{call} of {name:?}"));
        Err(Errno::EIO)
    }

    pub(super) fn is_damaged(&mut self, inode: u64) -> bool {
        !self.lost_under(inode).is_empty()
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
        if writes
            && let Some(layout) = self.node(inode).xattrs.get_mut(std::ffi::OsStr::new(LAYOUT))
        {
            super::mds::set_stale(layout, true);
        }
        let (Some(layout), is_damaged) = (self.layout(inode), self.is_damaged(inode)) else {
            return Ok(());
        };
        for (index, component) in
            layout.components.iter().enumerate().filter(|(_, part)| !part.is_stale)
        {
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

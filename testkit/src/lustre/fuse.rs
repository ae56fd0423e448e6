//! Serves the model to the kernel. Nothing is cached, so that each call arrives as it was made.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use fuser::*;

use super::model::{LAYOUT, Model, Ost, whole};

const NO_CACHE: &Duration = &Duration::ZERO;
const O_APPEND: i32 = rustix::fs::OFlags::APPEND.bits() as i32;
const O_DIRECT: i32 = rustix::fs::OFlags::DIRECT.bits() as i32;
/// From here on a client turns a read into direct I/O.
const DIRECT_FROM: u64 = 8 << 20;

pub(super) struct Server(pub Arc<Mutex<Model>>);

impl Server {
    fn model(&self) -> MutexGuard<'_, Model> {
        self.0.lock().unwrap()
    }

    fn make(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        kind: FileType,
        mode: u32,
    ) -> Result<u64, Errno> {
        self.model().add(
            parent.0,
            name.into(),
            kind,
            mode,
            (request.uid().unwrap(), request.gid().unwrap()),
        )
    }

    fn entry(&self, inode: Result<u64, Errno>, reply: ReplyEntry) {
        match inode {
            Ok(inode) => reply.entry(NO_CACHE, &self.model().node(inode).attr, Generation(0)),
            Err(error) => reply.error(error),
        }
    }

    fn remove(&self, parent: INodeNo, name: &OsStr) -> Result<u64, Errno> {
        let mut model = self.model();
        let inode = model.node(parent.0).children.remove(name).ok_or(Errno::ENOENT)?;
        model.node(inode).attr.nlink -= 1;
        Ok(inode)
    }

    fn name(&self, inode: u64, parent: INodeNo, name: &OsStr) {
        let mut model = self.model();
        model.node(parent.0).children.insert(name.into(), inode);
        let node = model.node(inode);
        (node.attr.nlink, node.name) = (node.attr.nlink + 1, name.into());
    }

    fn ping(&self, ost: u32, reply: ReplyData) {
        let mut model = self.model();
        let Ost::Silent(wait) = model.osts[ost as usize] else {
            return if model.osts[ost as usize] == Ost::Lost {
                reply.error(Errno::ENOTCONN)
            } else {
                reply.data(b"")
            };
        };
        let under_way = *model.pings.entry(ost).and_modify(|count| *count += 1).or_insert(1);
        model.most_pings = model.most_pings.max(under_way);
        let shared = self.0.clone();
        std::thread::spawn(move || {
            std::thread::sleep(wait);
            shared.lock().unwrap().pings.entry(ost).and_modify(|count| *count -= 1);
            reply.error(Errno::EIO);
        });
    }
}

fn empty(result: Result<(), Errno>, reply: ReplyEmpty) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error),
    }
}

fn sized(value: Option<&[u8]>, room: u32, reply: ReplyXattr) {
    match value {
        None => reply.error(Errno::ENODATA),
        Some(value) if room == 0 => reply.size(value.len() as u32),
        Some(value) if value.len() > room as usize => reply.error(Errno::ERANGE),
        Some(value) => reply.data(value),
    }
}

/// The kernel hands a large read over in pieces, but the caller's own count can be seen.
fn count_asked_by(request: &Request) -> Option<u64> {
    let call = std::fs::read_to_string(format!("/proc/{}/syscall", request.pid())).ok()?;
    u64::from_str_radix(call.split(' ').nth(3)?.strip_prefix("0x")?, 16).ok()
}

impl Filesystem for Server {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let inode = self.model().node(parent.0).children.get(name).copied();
        self.entry(inode.ok_or(Errno::ENOENT), reply);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let mut model = self.model();
        match model.needs_all_osts(inode.0, "stat") {
            Ok(()) => reply.attr(NO_CACHE, &model.node(inode.0).attr),
            Err(error) => reply.error(error),
        }
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let mut model = self.model();
        if let Err(error) = model.needs_all_osts(inode.0, "a change of mode, owner, size or time") {
            return reply.error(error);
        }
        let time = |time| {
            whole(if let TimeOrNow::SpecificTime(time) = time { time } else { SystemTime::now() })
        };
        let node = model.node(inode.0);
        let attr = &mut node.attr;
        (attr.perm, attr.size) =
            (mode.map_or(attr.perm, |mode| (mode & 0o7777) as u16), size.unwrap_or(attr.size));
        (attr.uid, attr.gid) = (uid.unwrap_or(attr.uid), gid.unwrap_or(attr.gid));
        (attr.atime, attr.mtime) = (atime.map_or(attr.atime, time), mtime.map_or(attr.mtime, time));
        if let Some(size) = size {
            node.data.resize(size as usize, 0);
        }
        reply.attr(NO_CACHE, attr);
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        reply.data(&self.model().node(inode.0).data);
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.entry(self.make(request, parent, name, FileType::RegularFile, mode), reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.entry(self.make(request, parent, name, FileType::Directory, mode), reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let inode = self.make(request, parent, name, FileType::Symlink, 0o777);
        inode.iter().for_each(|inode| {
            self.model().node(*inode).data = target.as_os_str().as_encoded_bytes().into()
        });
        self.entry(inode, reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let inode = match self.make(request, parent, name, FileType::RegularFile, mode) {
            Ok(inode) => inode,
            Err(error) => return reply.error(error),
        };
        let mut model = self.model();
        if flags & O_APPEND != 0 {
            let _ = model.hang(inode, "(wrong bytes rather than a hang) creation for appending");
        }
        let default = model.node(parent.0).xattrs.get(OsStr::new(LAYOUT)).cloned();
        model.lay_out(inode, default.as_deref());
        reply.created(
            NO_CACHE,
            &model.node(inode).attr,
            Generation(0),
            FileHandle(0),
            FopenFlags::FOPEN_DIRECT_IO,
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        if let left @ 1.. = &mut self.model().failing_unlinks {
            *left -= 1;
            return reply.error(Errno::EIO);
        }
        empty(self.remove(parent, name).map(drop), reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        empty(self.remove(parent, name).map(drop), reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        _: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _ = self.remove(new_parent, new_name);
        empty(self.remove(parent, name).map(|inode| self.name(inode, new_parent, new_name)), reply);
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.name(inode.0, parent, name);
        self.entry(Ok(inode.0), reply);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let ping = self.model().node(inode.0).ping;
        if let Some(ost) = ping {
            return self.ping(ost, reply);
        }
        let (mut model, end) = (self.model(), offset + u64::from(size));
        let is_direct = model.is_damaged(inode.0)
            && (flags.0 & O_DIRECT != 0 || count_asked_by(request) >= Some(DIRECT_FROM));
        let allowed = if is_direct {
            model.hang(inode.0, "direct I/O")
        } else {
            model.touch(inode.0, offset, end, false)
        };
        let data = &model.node(inode.0).data;
        match allowed {
            Ok(()) => {
                reply.data(&data[data.len().min(offset as usize)..data.len().min(end as usize)])
            }
            Err(error) => reply.error(error),
        }
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (mut model, end) = (self.model(), offset + bytes.len() as u64);
        model.lay_out(inode.0, None);
        if let Err(error) =
            if model.is_full { Err(Errno::ENOSPC) } else { model.touch(inode.0, offset, end, true) }
        {
            return reply.error(error);
        }
        let node = model.node(inode.0);
        (node.attr.size, node.attr.mtime) = (node.attr.size.max(end), whole(SystemTime::now()));
        node.attr.blocks += bytes.len().div_ceil(512) as u64;
        node.data.resize(node.attr.size as usize, 0);
        node.data[offset as usize..end as usize].copy_from_slice(bytes);
        reply.written(bytes.len() as u32);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        empty(if self.model().fails_at_close { Err(Errno::EDQUOT) } else { Ok(()) }, reply);
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        empty(self.model().needs_all_osts(inode.0, "fsync"), reply);
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let mut model = self.model();
        for (position, (name, child)) in
            (1..).zip(model.node(inode.0).children.clone()).skip(offset as usize)
        {
            if reply.add(INodeNo(child), position, model.node(child).attr.kind, name) {
                break;
            }
        }
        reply.ok();
    }

    fn setxattr(
        &self,
        _: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        _: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mut model = self.model();
        if name == LAYOUT && model.node(inode.0).attr.kind == FileType::RegularFile {
            model.lay_out(inode.0, Some(value));
        } else {
            model.node(inode.0).xattrs.insert(name.into(), value.into());
        }
        reply.ok();
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        sized(self.model().node(inode.0).xattrs.get(name).map(Vec::as_slice), room, reply);
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let names: Vec<u8> = self
            .model()
            .node(inode.0)
            .xattrs
            .keys()
            .flat_map(|name| [name.as_encoded_bytes(), b"\0"].concat())
            .collect();
        sized(Some(&names), room, reply);
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        empty(
            self.model().node(inode.0).xattrs.remove(name).map(drop).ok_or(Errno::ENODATA),
            reply,
        );
    }

    /// Tells the client's name. Any other request to a damaged file, such as to swap layouts, hangs.
    fn ioctl(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        match command & 0xffff {
            0x667f => reply.ioctl(0, &[b"scratch-clilov-ffff0001".as_slice(), &[0; 105]].concat()),
            _ => reply.error(
                self.model().needs_all_osts(inode.0, "ioctl").err().unwrap_or(Errno::ENOTTY),
            ),
        }
    }
}

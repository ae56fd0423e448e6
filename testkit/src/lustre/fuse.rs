//! Serves the model to the kernel. Nothing is cached, so that each call arrives as it was made.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use fuser::*;

use super::ioctl::Call;
use super::model::{LAYOUT, Model, Ost, whole};

const NO_CACHE: &Duration = &Duration::ZERO;
const O_APPEND: i32 = rustix::fs::OFlags::APPEND.bits() as i32;
const O_DIRECT: i32 = rustix::fs::OFlags::DIRECT.bits() as i32;
/// From here on a client turns a read into direct I/O.
const DIRECT_FROM: u64 = 8 << 20;
/// The stand-in for `lfs mirror resync` sets this attribute.
const RESYNC: &str = "user.stand-in.resync";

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
        model.requests.pings += 1;
        if model.failing_pings > 0 {
            model.failing_pings -= 1;
            return reply.error(Errno::EAGAIN);
        }
        let wait = match model.osts[ost as usize] {
            Ost::Healthy => return reply.data(b""),
            Ost::Lost => return reply.error(Errno::ENOTCONN),
            Ost::Deactivated => return reply.error(Errno::ESHUTDOWN),
            Ost::Silent(wait) => wait,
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
        let find = || {
            let mut model = self.model();
            let inode = *model.node(parent.0).children.get(name).ok_or(Errno::ENOENT)?;
            if model.node(inode).xattrs.contains_key(OsStr::new(LAYOUT))
                && model.node(inode).attr.kind == FileType::RegularFile
            {
                model.requests.files.insert(name.into());
            }
            let is_removed =
                model.lost_under(inode).iter().any(|ost| model.mds.removed.contains(ost));
            if is_removed { Err(Errno::EINVAL) } else { Ok(inode) }
        };
        self.entry(find(), reply);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let mut model = self.model();
        match model.needs_all_osts(inode.0, "stat") {
            Ok(()) => {
                // The OSTs know of writes that the MDT does not.
                let node = model.node(inode.0);
                reply.attr(
                    NO_CACHE,
                    &FileAttr { mtime: node.written.unwrap_or(node.attr.mtime), ..node.attr },
                )
            }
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
        if model.refuses_times_and_modes && size.is_none() && (mode.is_some() || mtime.is_some()) {
            return reply.error(Errno::EPERM);
        }
        if let Err(error) = model.needs_all_osts(inode.0, "a change of mode, owner, size or time") {
            // The MDT has made its part of the change by then.
            let attr = &mut model.node(inode.0).attr;
            attr.perm = mode.map_or(attr.perm, |mode| (mode & 0o7777) as u16);
            return reply.error(error);
        }
        let time = |time| {
            whole(if let TimeOrNow::SpecificTime(time) = time { time } else { SystemTime::now() })
        };
        let node = model.node(inode.0);
        node.written = node.written.filter(|_| mtime.is_none());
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
        if let Err(error) = model.lay_out(inode, default.as_deref()) {
            return reply.error(error);
        }
        let handle = FileHandle(model.open(inode, true));
        reply.created(
            NO_CACHE,
            &model.node(inode).attr,
            Generation(0),
            handle,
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

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (mut model, writes) = (self.model(), flags.acc_mode() != OpenAccMode::O_RDONLY);
        // Even root counts as the file's owner here.
        if writes && model.node(inode.0).attr.perm & 0o200 == 0 {
            return reply.error(Errno::EACCES);
        }
        reply.opened(FileHandle(model.open(inode.0, writes)), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.model().close(inode.0, handle.0);
        reply.ok();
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
        model.lay_out(inode.0, None).unwrap();
        if let Err(error) =
            if model.is_full { Err(Errno::ENOSPC) } else { model.touch(inode.0, offset, end, true) }
        {
            return reply.error(error);
        }
        let node = model.node(inode.0);
        (node.attr.size, node.written) = (node.attr.size.max(end), Some(whole(SystemTime::now())));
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
        let node = model.node(inode.0);
        if name == LAYOUT && node.attr.kind == FileType::RegularFile {
            return empty(model.lay_out(inode.0, Some(value)), reply);
        } else if name == RESYNC && node.openers > 0 {
            return reply.error(Errno::EBUSY);
        } else if name == RESYNC {
            super::mds::set_stale(node.xattrs.get_mut(OsStr::new(LAYOUT)).unwrap(), false);
        } else {
            node.xattrs.insert(name.into(), value.into());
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

    fn ioctl(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        Call { request, inode: inode.0, handle: handle.0, command, input }.answer(&self.0, reply);
    }
}

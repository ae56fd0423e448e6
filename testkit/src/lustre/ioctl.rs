//! Answers the requests that reach Lustre by `ioctl`.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use fuser::{Errno, ReplyIoctl, Request};

use super::model::Model;

const WRITE_LEASE: i32 = 2;

pub(super) struct Call<'a> {
    pub request: &'a Request,
    pub inode: u64,
    pub handle: u64,
    pub command: u32,
    pub input: &'a [u8],
}

impl Call<'_> {
    fn word(&self, index: usize) -> u32 {
        u32::from_ne_bytes(self.input[4 * index..][..4].try_into().unwrap())
    }

    /// Any other request to a damaged file hangs.
    pub(super) fn answer(&self, shared: &Arc<Mutex<Model>>, reply: ReplyIoctl) {
        let mut model = shared.lock().unwrap();
        let is_old_client = model.is_old_client;
        let node = model.node(self.inode);
        match self.command & 0xffff {
            // FUSE would cut the answer to the older request short, so an old client gives none.
            0x667f if !is_old_client => {
                reply.ioctl(0, &[b"scratch-clilov-ffff0001".as_slice(), &[0; 105]].concat())
            }
            0x66f3 if !node.writers.contains(&self.handle) => reply.error(Errno::EPERM),
            0x66f3 if node.writers.len() > 1 => reply.error(Errno::EBUSY),
            0x66f3 => {
                node.lease = Some(self.handle);
                reply.ioctl(0, &[]);
            }
            0x66f4 => {
                reply.ioctl(if node.lease == Some(self.handle) { WRITE_LEASE } else { 0 }, &[])
            }
            0x581f => reply
                .ioctl(0, [0, 0, 0, node.project, 0, 0, 0].map(u32::to_ne_bytes).as_flattened()),
            0x5820 if self.request.uid() != Some(0) && self.word(3) != node.project => {
                reply.error(Errno::EPERM)
            }
            0x5820 => {
                node.project = self.word(3);
                reply.ioctl(0, &[]);
            }
            0x66db => self.swap(model, shared.clone(), reply),
            _ => reply
                .error(model.needs_all_osts(self.inode, "ioctl").err().unwrap_or(Errno::ENOTTY)),
        }
    }

    /// The MDT swaps at once, but answers only when it has deactivated each lost OST.
    fn swap(
        &self,
        mut model: std::sync::MutexGuard<'_, Model>,
        shared: Arc<Mutex<Model>>,
        reply: ReplyIoctl,
    ) {
        let info = std::fs::read_to_string(format!(
            "/proc/{}/fdinfo/{}",
            self.request.pid(),
            self.word(2)
        ));
        let other = info
            .unwrap()
            .lines()
            .find_map(|line| line.strip_prefix("ino:")?.trim().parse().ok())
            .unwrap();
        let is_writable = |model: &mut Model, inode| !model.node(inode).writers.is_empty();
        if !is_writable(&mut model, self.inode) || !is_writable(&mut model, other) {
            return reply.error(Errno::EPERM);
        }
        let lost = model.lost_under(self.inode);
        model.swap(self.inode, other);
        std::thread::spawn(move || {
            while !lost.iter().all(|ost| shared.lock().unwrap().mds.deactivated.contains(ost)) {
                std::thread::sleep(Duration::from_millis(20));
            }
            reply.ioctl(0, &[]);
        });
    }
}

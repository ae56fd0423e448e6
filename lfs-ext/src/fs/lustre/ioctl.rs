//! The requests that only `ioctl` can make. The numbers and structures are those of Lustre's
//! `lustre_user.h` and `lustre_ioctl.h`, and of Linux's `fs.h`.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};

use nix::libc;
use rustix::ioctl::{Opcode, opcode};

const GET_NAME: Opcode = opcode::read::<[u8; 128]>(b'f', 127);
/// Releases 2.12 and 2.14 have only this one. It writes up to 128 bytes too, whatever its number says.
const GET_NAME_OLD: Opcode = opcode::read_write::<libc::c_long>(b'f', 131);
const SET_LEASE: Opcode = opcode::read_write::<[u32; 3]>(b'f', 243);
const GET_LEASE: Opcode = opcode::none(b'f', 244);
const SWAP_LAYOUTS: Opcode = opcode::write::<[u64; 4]>(b'f', 219);
const GET_FSXATTR: Opcode = opcode::read::<[u32; 7]>(b'X', 31);
const SET_FSXATTR: Opcode = opcode::write::<[u32; 7]>(b'X', 32);

const WRITE_LEASE: u32 = 2;
/// The project id is at this index of `struct fsxattr`.
const PROJECT: usize = 3;

/// This is as large as the largest of the structures.
type Argument = [u32; 32];

fn call(file: impl AsFd, request: Opcode, argument: &mut Argument) -> io::Result<i32> {
    // SAFETY: each request above touches at most the 128 bytes of `argument`, which holds no pointer.
    #[allow(unsafe_code)]
    let result =
        unsafe { libc::ioctl(file.as_fd().as_raw_fd(), request as _, argument.as_mut_ptr()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Gives `FSNAME-clilov-INSTANCE` for the mount of `folder`.
pub(crate) fn client_name(folder: &File) -> io::Result<String> {
    let mut name = Argument::default();
    call(folder, GET_NAME, &mut name).or_else(|_| call(folder, GET_NAME_OLD, &mut name))?;
    let bytes = name.into_iter().flat_map(u32::to_ne_bytes).take_while(|byte| *byte != 0);
    Ok(String::from_utf8_lossy(&bytes.collect::<Vec<_>>()).into_owned())
}

/// Has the MDS watch `file`, which is open for writing, until it is closed. That fails with `EBUSY`
/// if any client has another writer. Servers up to 2.14 refuse it for a reader too.
pub(crate) fn take_write_lease(file: &File) -> io::Result<()> {
    let mut lease = Argument::default();
    lease[0] = WRITE_LEASE;
    call(file, SET_LEASE, &mut lease).map(drop)
}

/// Whether nobody has opened `file` for writing since [`take_write_lease`].
pub(crate) fn holds_write_lease(file: &File) -> bool {
    call(file, GET_LEASE, &mut Argument::default()).is_ok_and(|mode| mode == WRITE_LEASE as i32)
}

/// Exchanges the objects of two files that are open for writing, and have one owner and group.
pub(crate) fn swap_layouts(one: &File, other: &File) -> io::Result<()> {
    let mut swap = Argument::default();
    // The descriptor follows 64 bits of flags. Any flag would ask the OSTs.
    swap[2] = other.as_raw_fd() as u32;
    call(one, SWAP_LAYOUTS, &mut swap).map(drop)
}

/// Gives the id of the project to whose quota `file` counts, where the file system has projects.
pub(crate) fn project(file: &File) -> Option<u32> {
    let mut attributes = Argument::default();
    call(file, GET_FSXATTR, &mut attributes).ok().map(|_| attributes[PROJECT])
}

pub(crate) fn set_project(file: &File, id: u32) -> io::Result<()> {
    let mut attributes = Argument::default();
    call(file, GET_FSXATTR, &mut attributes)?;
    attributes[PROJECT] = id;
    call(file, SET_FSXATTR, &mut attributes).map(drop)
}

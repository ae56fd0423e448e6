//! Lustre, as far as an unprivileged client can see and steer it.
//!
//! A call that needs a lost OST blocks until the OST returns, and not even SIGKILL ends it. `stat`
//! needs all of a file's OSTs; so does a read past the known end of the file, and direct I/O. A
//! time limit frees nothing, so the only cure is to ask first:
//!
//! - A [`Mount`] tells which OSTs are lost.
//! - A [`Layout`] tells which bytes lie on them.
//! - A [`DamagedFile`] offers only the calls that cannot block.
//! - [`create`] puts a new file on healthy OSTs, as the MDS goes on using lost ones.

mod create;
mod damaged;
mod decode;
mod encode;
mod layout;
mod mount;
mod placement;
mod probe;

pub use self::create::{Shape, Striping, create};
pub(crate) use self::damaged::outage;
pub use self::damaged::{DamagedFile, Guard};
pub use self::layout::{Component, Layout, OstIndex, Osts, Store};
pub(crate) use self::mount::FileSystem;
pub use self::mount::Mount;
pub use self::probe::{Health, set_probe_deadline};

/// The attribute that holds a file's layout, or a folder's default one.
pub(crate) const LAYOUT: &str = "lustre.lov";

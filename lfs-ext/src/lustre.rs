//! Lustre, as far as an unprivileged client can see and steer it.
//!
//! A call that needs a lost OST blocks until the OST returns, and not even SIGKILL ends it. `stat`
//! needs all of a file's OSTs; so does a read past the known end of the file, and direct I/O. A
//! time limit frees nothing, so the only cure is to ask first:
//!
//! - A [`Mount`] tells which OSTs are lost.
//! - A [`Layout`] tells which bytes lie on them.
//! - A [`DamagedFile`] offers only the calls that cannot block.
//! - [`create`] puts a new file on healthy OSTs, as the MDS goes on using lost ones for a while.

pub use crate::damaged::DamagedFile;
pub use crate::fs::lustre::create::{Shape, Striping, create};
pub use crate::fs::lustre::guard::Guard;
pub use crate::fs::lustre::mount::Mount;
pub use crate::fs::lustre::probe::{Health, set_probe_deadline};
pub use crate::layout::{Component, Layout, OstIndex, Osts, Store};

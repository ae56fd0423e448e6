//! What restage keeps about a staged file, and the file-system calls that keep it safely.
//!
//! - [`Hints`] say where a file came from and what it was like on arrival. A [`HintStore`] keeps
//!   them in the file's attributes, or in the state folder where there are none.
//! - A [`BlockHasher`] turns a stream into [`Blocks`]: one digest for each block, which together
//!   give the file's BLAKE3 [`Digest`]. Comparing them with a file yields [`ByteRange`]s to fetch.
//! - [`Status`] is what `stat` says, reduced to what decisions need.
//! - A [`Claim`] is the right to replace one file. It holds between hosts.
//! - [`stored`] reads and writes versioned files that several hosts share.

mod blocks;
mod claim;
mod file;
mod hints;
mod process;
mod range;
mod secret;
mod status;
pub mod stored;
mod text;

pub use blocks::{BlockDigest, BlockHasher, Blocks, Digest, read_range};
pub use claim::{Claim, is_work_file, work_file};
pub use file::{open_own, open_regular, start_write_back};
pub use hints::{Arrival, HintStore, Hints};
pub use process::ProcessId;
pub use range::ByteRange;
pub use secret::redact;
pub use status::{Kind, Mtime, Status};
pub use text::{OsText, counted, os_text, printable};

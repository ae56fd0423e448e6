//! What restage keeps about a staged file, and the file-system calls that keep it safely.
//!
//! - [`Hints`] say where a file came from and what it was like on arrival. A [`HintStore`] keeps
//!   them in the file's attributes, or in the state folder where there are none.
//! - A [`BlockHasher`] turns a stream into [`Blocks`]: one digest for each block, which together
//!   give the file's BLAKE3 [`Digest`]. Comparing them with a file yields [`ByteRange`]s to fetch.
//! - [`FileStat`] is what `stat` says. It and the functions that open files stand in for the standard
//!   library's, which can block for ever on Lustre.
//! - A [`LockFile`] is the right to replace one file. It holds between hosts.
//! - [`lustre`] has layouts, the OST probe, and safe access to a damaged file.
//! - [`stored`] reads and writes versioned files that several hosts share.
//!
//! ```
//! use restage_lfs_ext::{FileKind, FileStat};
//!
//! // Unlike `std::fs::metadata`, this returns even for a file that has lost an OST.
//! let stat = FileStat::of("Cargo.toml".as_ref())?;
//! assert!(stat.kind == FileKind::File && !stat.is_damaged);
//! # std::io::Result::Ok(())
//! ```

mod damaged;
mod fs;
mod hints;
mod layout;
pub mod lustre;
mod released;

pub use fs::file::{
    open_own, open_regular, read_file, read_kernel_file, real_path, set_mtime_now,
    start_write_back, touch,
};
pub use fs::lock::{LockFile, is_temp_file, temp_sibling};
pub use fs::owner::{user_folder, user_name};
pub use fs::process::{ProcessId, umask};
pub use fs::stat::{FileKind, FileStat, Mtime};
pub use fs::stored;
pub use hints::blocks::{BlockDigest, BlockHasher, Blocks, Digest, read_range};
pub use hints::{HintStore, Hints, StagedMetadata};
#[doc(hidden)]
pub use released::*;

/// What restage's other crates need of this one. It is no interface, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::fs::access::Withheld;
    pub use crate::fs::file::{
        check_close, commit, create_file, if_allowed, open_to_append, read_at_most, real_prefix,
        write_file,
    };
    pub use crate::fs::jsonl;
    pub use crate::fs::lock::unique_sibling;
    pub use crate::fs::lustre::guard::WriteGuard;
    pub use crate::fs::lustre::mirrors::sync_mirrors;
    pub use crate::fs::lustre::mount::LUSTRE_STAND_IN;
    pub use crate::fs::lustre::probe::{probe_deadline, set_retired, shorten_doubt};
    pub use crate::fs::owner::{NOBODY, is_private_folder, own_folder};
    pub use crate::fs::publish::{FileSystemSync, commit_before_folder, rename_new};
    pub use crate::fs::space::Space;
    pub use crate::fs::writers::has_writer;
    pub use crate::hints::blocks::try_read_range;
}

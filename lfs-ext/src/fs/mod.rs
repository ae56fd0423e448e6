//! File-system calls that neither hang on a lost OST nor leave half a file, on any file system.

pub(crate) mod access;
pub(crate) mod file;
pub mod jsonl;
pub(crate) mod lock;
pub(crate) mod lustre;
pub(crate) mod owner;
pub(crate) mod process;
pub(crate) mod publish;
pub(crate) mod space;
pub(crate) mod stat;
pub mod stored;
pub(crate) mod writers;

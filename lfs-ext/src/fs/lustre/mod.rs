//! What those calls ask of Lustre first: which mount a file is on, and whether its OSTs answer.

pub(crate) mod create;
pub(crate) mod guard;
pub(crate) mod ioctl;
pub(crate) mod mirrors;
pub(crate) mod mount;
pub(crate) mod probe;

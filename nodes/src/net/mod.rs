//! What passes between a job's nodes: orders over control connections, and files over HTTP.

pub(crate) mod address;
pub(crate) mod control;
pub(crate) mod receive;
pub(crate) mod served_files;
pub(crate) mod server;
pub(crate) mod token;

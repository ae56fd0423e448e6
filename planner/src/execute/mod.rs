//! What runs in a data job, on the transfer node: the steps of a stage, and the clean-up.

pub(crate) mod cleanup;
pub(crate) mod data_job;
pub(crate) mod occasion;
pub(crate) mod predecessors;
pub(crate) mod produced;
mod safeguards;
pub(crate) mod shell;
mod standing;

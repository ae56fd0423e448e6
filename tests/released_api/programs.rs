//! The released interface of `restage`.

use restage::{lfs_getrecov, lfs_setrecov, qsub_staged, restage, sbatch_staged};
use std::process::ExitCode;

const _: fn() -> ExitCode = restage;

const _: fn() -> ExitCode = qsub_staged;

const _: fn() -> ExitCode = sbatch_staged;

const _: fn() -> ExitCode = lfs_setrecov;

const _: fn() -> ExitCode = lfs_getrecov;

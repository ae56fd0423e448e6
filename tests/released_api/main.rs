//! Every public path and signature of the release a56c301. If this compiles, so does a program that
//! was written against that release. Nothing here is ever changed or removed.
//!
//! A plain function is bound to the type of its pointer. Any other is called from a function with
//! the same signature. A pattern without `..` shows that a type has gained no field or variant.

#![allow(dead_code, deprecated, clippy::all)]

/// Compiles only if the type has these traits.
macro_rules! implements {
    ($type:ty: $($bounds:tt)*) => {
        const _: () = {
            const fn check<T: $($bounds)*>() {}
            check::<$type>();
        };
    };
}

mod lfs_ext;
mod nodes;
mod planner;
mod programs;
mod recovery;
mod simulator;
mod transfer;
mod workflow;

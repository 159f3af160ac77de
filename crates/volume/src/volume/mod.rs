//! An open volume, and the file system calls on it.
//!
//! A call that needs no page from the server and finds room among the dirty pages completes on its
//! first poll. A call that waits for the server fails with `EIO` after the timeout. The mount keeps
//! what it has accepted and goes on retrying, so a later call may succeed.

mod background;
mod data;
mod dirty;
mod handle;
mod names;
mod pages;
mod read_ahead;
mod shared;
mod space;
mod state;

pub use handle::{Options, Volume};
pub use space::Space;

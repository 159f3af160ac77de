//! Creating, restoring, recovering and checking a store, and starting and stopping it.

mod check;
mod create;
mod directory;
#[cfg(test)]
mod fuzz;
mod lifecycle;
mod load;
mod parts;
mod recovery;

pub use check::{CheckReport, DamagedPage, check, check_disk};
pub use create::{Restore, RestoredPages, StoredPage};
pub(crate) use directory::create_and_lock_directory;
pub(crate) use lifecycle::Running;
pub(crate) use parts::Parts;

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
mod restored_pages;

pub use check::{CheckReport, DamagedPage, check, check_disk};
pub use create::Restore;
pub(crate) use directory::create_and_lock_directory;
pub(crate) use lifecycle::Running;
pub(crate) use parts::Parts;
pub use restored_pages::{RestoredPages, StoredPage};

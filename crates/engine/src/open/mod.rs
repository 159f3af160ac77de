//! Creating, restoring, recovering and checking a store, and starting and stopping it.

mod cache_directory;
mod check;
mod create;
mod directory;
mod feed;
#[cfg(test)]
mod fuzz;
mod hosted;
mod lifecycle;
mod load;
mod local;
mod mirror;
mod parts;
mod rebuild;
mod recovery;
mod replay;
mod restored_pages;

pub use cache_directory::{Directory, DirectoryKind, FrozenStore, Identity};
pub use check::{CheckReport, DamagedPage, check, check_disk};
pub use create::Restore;
pub(crate) use directory::create_and_lock_directory;
pub use feed::StoreHandle;
pub use hosted::{Move, Setup};
pub(crate) use lifecycle::{Keeping, Running};
pub use mirror::ReplicaApplier;
pub(crate) use parts::Parts;
pub use replay::{Replay, StateSnapshot, referenced_pages};
pub use restored_pages::{RestoredPages, StoredPage};

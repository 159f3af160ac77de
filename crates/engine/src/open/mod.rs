//! Opening and closing a store, and the offline jobs: creating, restoring and checking one.
//!
//! `local` and `remote` each choose a commit log and a page store, and `components` wires the rest
//! around that pair. `lifecycle` runs the threads.
//!
//! A local store recovers by loading the last checkpoint (`load`), replaying the WAL (`recovery`) and
//! writing the logged pages to their slots (`rebuild`). It then checkpoints, which voids the old WAL and
//! skips every version that a client may have seen on a lost commit. Until that checkpoint is durable,
//! recovery has changed nothing that it needs, so it can itself crash and start again. It refuses to
//! start if acknowledged commits are missing, unless that very loss was accepted.
//!
//! A store with a remote is rebuilt from the remote's state and commits (`replay`).

mod cache_directory;
mod check;
mod components;
mod create;
mod directory;
#[cfg(test)]
mod fuzz;
mod lifecycle;
mod load;
mod local;
mod rebuild;
mod recovery;
mod remote;
mod replay;
mod store_handle;

pub use cache_directory::{Directory, DirectoryKind, FrozenStore, Identity};
pub use check::{CheckReport, DamagedPage, check, check_disk};
pub(crate) use components::Components;
pub use create::{Restore, RestoredPages, StoredPage};
pub(crate) use directory::create_and_lock_directory;
pub(crate) use lifecycle::Running;
pub(crate) use local::start_local;
pub(crate) use remote::start_with_remote;
pub use remote::{Move, Setup};
pub use replay::{Replay, StateSnapshot, referenced_pages};
pub use store_handle::{ReplicaApplier, StoreHandle};

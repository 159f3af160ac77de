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

pub use cache_directory::{Directory, Frozen, Identity, Standing};
pub use check::{CheckReport, DamagedPage, check, check_disk};
pub use create::Restore;
pub(crate) use directory::create_and_lock_directory;
pub use feed::Feed;
pub use hosted::{Move, Setup};
pub(crate) use lifecycle::{Keeping, Running};
pub use mirror::Mirror;
pub(crate) use parts::Parts;
pub use replay::{Capture, Replay, pages_named};
pub use restored_pages::{RestoredPages, StoredPage};

//! For a store whose pages live elsewhere, and whose directory is only a cache and a log.
//!
//! The engine does not know what a home is made of. Commits go out through a [`StoreHandle`], and pages come
//! back through [`RemoteStorage`]. The crate `eeva-remote` fills both with object storage.

use std::sync::Arc;

pub use eeva_pool::Slot;

use crate::{
    Error, Result, Store,
    open::{Keeping, Running},
};
pub use crate::{
    log::Backlog,
    open::{
        Directory, DirectoryKind, FrozenStore, Identity, Move, Replay, ReplicaApplier, Setup,
        StateSnapshot, StoreHandle, referenced_pages,
    },
    seam::{Fetched, PageKey, Record, RemoteStorage, StagedUpload},
};

/// Opens the store that `replay` has rebuilt. The home must hold all of that already. Blocks.
pub fn start(
    directory: Directory,
    replay: Replay,
    setup: Setup,
    home: Arc<dyn RemoteStorage>,
) -> Result<(Store, StoreHandle)> {
    let (running, feed) = Running::start_hosted(directory, replay, setup, home, false)?;
    Ok((Store::of(running), feed))
}

/// Like [`start`], for a replica. The term in `setup` is that of the writer whom it follows.
pub fn follow(
    directory: Directory,
    replay: Replay,
    setup: Setup,
    home: Arc<dyn RemoteStorage>,
) -> Result<(Store, ReplicaApplier)> {
    let (running, feed) = Running::start_hosted(directory, replay, setup, home, true)?;
    Ok((Store::of(running), ReplicaApplier(feed)))
}

/// Closes a store and gives its directory back, which stays locked. Blocks.
pub fn close_keeping_lock(store: &Store) -> Result<Directory> {
    let Keeping::Hosted(hosted) = &store.keeping else {
        return Err(Error::Invalid("the store has no home".into()));
    };
    // The caller knows why it has stopped, if it has.
    let _ = store.close();
    Directory::open_disk(hosted.disk.clone(), store.options().clone())
}

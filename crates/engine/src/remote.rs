//! For a store whose pages live in remote storage, and whose directory is only a cache and a WAL.
//!
//! The engine does not know what the remote is made of. Commits go out through a [`StoreHandle`], and
//! pages come back through [`RemoteStorage`]. The crate `eeva-remote` connects both to object storage.

use std::sync::Arc;

pub use eeva_pool::Slot;

use crate::{Result, Store, open::start_with_remote};
pub use crate::{
    open::{
        Directory, DirectoryKind, FrozenStore, Identity, Move, Replay, ReplicaApplier, Setup,
        StateSnapshot, StoreHandle, referenced_pages,
    },
    remote_store::{Rebuilt, Record, RemoteStorage, SharedNodes, StagedUpload},
    stats::Backlog,
    storage::Fetched,
    types::PageKey,
};

/// Opens the store that `replay` has rebuilt. The remote must hold all of that already. Blocks.
pub fn start(
    directory: Directory,
    replay: Replay,
    setup: Setup,
    remote: Arc<dyn RemoteStorage>,
) -> Result<(Store, StoreHandle)> {
    let (running, handle) = start_with_remote(directory, replay, setup, remote, false)?;
    Ok((Store::of(running), handle))
}

/// Like [`start`], for a replica. The writer run in `setup` is that of the writer that it follows.
pub fn start_replica(
    directory: Directory,
    replay: Replay,
    setup: Setup,
    remote: Arc<dyn RemoteStorage>,
) -> Result<(Store, ReplicaApplier)> {
    let (running, handle) = start_with_remote(directory, replay, setup, remote, true)?;
    Ok((Store::of(running), ReplicaApplier(handle)))
}

/// Closes a store and returns its directory, which stays locked. Blocks.
pub fn close_keeping_lock(store: &Store) -> Result<Directory> {
    let disk = store.disk.upgrade().ok_or_else(|| store.components.shared.monitor.stop_error())?;
    // The caller knows why the store has stopped, if it has.
    let _ = store.close();
    Directory::open_disk(disk, store.options().clone())
}

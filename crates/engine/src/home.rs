//! For a store whose pages live elsewhere, and whose directory is only a cache and a log.
//!
//! The engine does not know what a home is made of. Commits go out through a [`Feed`], and pages come
//! back through [`Home`]. The crate `eeva-remote` fills both with object storage.

use std::sync::Arc;

pub use eeva_pool::Slot;

use crate::{Result, Store, open::Running};
pub use crate::{
    log::Backlog,
    open::{
        Capture, Directory, Feed, Frozen, Identity, Move, Replay, Setup, Standing, pages_named,
    },
    seam::{Fetched, Home, PageKey, Parcel, Record},
};

/// Opens the store that `replay` has rebuilt. The home must hold all of that already. Blocks.
pub fn start(
    directory: Directory,
    replay: Replay,
    setup: Setup,
    home: Arc<dyn Home>,
) -> Result<(Store, Feed)> {
    let (running, feed) = Running::start_hosted(directory, replay, setup, home)?;
    Ok((Store::of(running), feed))
}

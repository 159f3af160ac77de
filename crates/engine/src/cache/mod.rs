//! The pages of a store that has a home: the cache on disk, and the traffic to and from the home.
//!
//! Every image is in the outbox or at home from the moment that it has a version. So the cache may
//! drop, lose or damage anything at any time, and it is never synced.

mod disk_cache;
mod fetcher;
mod index;
mod saved_index;
mod shipment;

use std::sync::Arc;

pub(crate) use disk_cache::{CacheWriteBack, DiskCache};
pub(crate) use fetcher::{Arrivals, Fetcher};
pub(crate) use shipment::{Shipment, Shipper};

use crate::{
    Op,
    file::{DataFile, PageLoad, Place},
    map::Entry,
};

/// What lies below the pool.
#[derive(Clone)]
pub(crate) enum Medium {
    File(Arc<DataFile>),
    RemoteStorage(Arc<Fetcher>, Arc<Shipper>),
}

impl Medium {
    /// Where an image is on the local disk, if it is there. Counts as a use of it.
    pub(crate) fn place_of(&self, entry: Entry, op: Op) -> Option<Place> {
        match self {
            Self::File(_) => Some(Place::of(entry)),
            Self::RemoteStorage(fetcher, _) => fetcher.cache.place_of(entry, op),
        }
    }

    pub(crate) fn start_loads(&self, loads: Vec<PageLoad>) {
        match self {
            Self::File(data) => data.start_loads(loads),
            Self::RemoteStorage(fetcher, _) => fetcher.cache.start_loads(loads),
        }
    }

    pub(crate) fn fetcher(&self) -> Option<&Arc<Fetcher>> {
        match self {
            Self::File(_) => None,
            Self::RemoteStorage(fetcher, _) => Some(fetcher),
        }
    }

    pub(crate) fn file(&self) -> &DataFile {
        match self {
            Self::File(data) => data,
            Self::RemoteStorage(fetcher, _) => &fetcher.cache.data,
        }
    }

    /// Fails everybody who waits for the home.
    pub(crate) fn stop(&self) {
        if let Self::RemoteStorage(fetcher, shipper) = self {
            fetcher.stop();
            shipper.stop();
        }
    }
}

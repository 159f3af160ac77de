//! Where sequenced commits go to become durable.

use std::sync::Arc;

use bytes::Bytes;
use eeva_pool::Slot;

use super::{Durable, Log, Outbox, Room};
use crate::{Result, Version, health::Monitor};

/// A commit on its way there.
pub(crate) struct Logged {
    pub(crate) version: Version,
    /// Its record, without the pages.
    pub(crate) head: Bytes,
    /// That of the first of `pages`.
    pub(crate) first_slot: Option<Slot>,
    pub(crate) pages: Vec<Bytes>,
    /// How much shorter differences have made them.
    pub(crate) spared_bytes: usize,
    pub(crate) receipts: Vec<Bytes>,
}

#[derive(Clone)]
pub(crate) enum Outlet {
    Log(Arc<Log>),
    RemoteStorage(Arc<Outbox>),
}

impl Outlet {
    /// Waits until `bytes` more can be taken. [`MAX_QUEUED_BYTES`](super::MAX_QUEUED_BYTES) is all
    /// the room there is.
    pub(crate) async fn room_for(&self, bytes: usize) -> Result<Room> {
        match self {
            Self::Log(log) => log.room_for(bytes).await,
            Self::RemoteStorage(outbox) => outbox.room_for(bytes).await,
        }
    }

    /// Call in the order of versions.
    pub(crate) fn append(&self, commit: Logged, room: Room) -> Durable {
        match self {
            Self::Log(log) => {
                let chunks = [commit.head].into_iter().chain(commit.pages);
                log.append(Some(commit.version), chunks, commit.spared_bytes as u64, room)
            }
            Self::RemoteStorage(outbox) => outbox.append(commit, room),
        }
    }

    /// Stands for all that was appended so far.
    pub(crate) fn barrier(&self, room: Room) -> Durable {
        match self {
            Self::Log(log) => log.barrier(room),
            Self::RemoteStorage(outbox) => outbox.barrier(room),
        }
    }

    pub(crate) async fn until_durable(&self, durable: Durable) -> Result<()> {
        durable.await.map_err(|_| self.monitor().stop_error())
    }

    /// Slots for pages that have none yet. Only those of a store with a home are sequenced without.
    pub(crate) fn new_slots(&self, count: usize) -> impl Iterator<Item = Slot> + use<> {
        match self {
            Self::Log(_) => 0..0,
            Self::RemoteStorage(outbox) => outbox.new_slots(count),
        }
        .map(Slot)
    }

    pub(crate) fn log(&self) -> Option<&Arc<Log>> {
        match self {
            Self::Log(log) => Some(log),
            Self::RemoteStorage(outbox) => outbox.log(),
        }
    }

    /// Fails every commit that is waiting.
    pub(crate) fn stop(&self) {
        self.log().inspect(|log| log.stop());
        if let Self::RemoteStorage(outbox) = self {
            outbox.stop();
        }
    }

    fn monitor(&self) -> &Monitor {
        match self {
            Self::Log(log) => &log.monitor,
            Self::RemoteStorage(outbox) => &outbox.monitor,
        }
    }
}

//! The home's handle on a running store.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use bytes::Bytes;
use eeva_pool::Slot;

use super::{
    Parts, StateSnapshot,
    hosted::{Hosted, set_aside},
};
use crate::{
    Health, Op, Result, Version,
    error::{IoContext, damaged},
    file::{format::DATA_FILE, read_pages},
    log::Backlog,
    map::State,
    seam::{PageKey, Record},
};

/// Gives a [`RemoteStorage`](crate::remote::RemoteStorage) the commits to keep. It keeps the directory locked.
#[derive(Clone)]
pub struct StoreHandle {
    pub(super) parts: Arc<Parts>,
    pub(super) hosted: Hosted,
}

impl StoreHandle {
    /// The latest commit, confirmed or not.
    pub fn version(&self) -> Version {
        self.parts.views.latest().version
    }

    /// The commits that are not confirmed.
    pub fn backlog(&self) -> Backlog {
        self.hosted.outbox.backlog()
    }

    /// Returns if the backlog has grown or become urgent since the last call. For one caller only.
    pub async fn news(&self) {
        self.hosted.outbox.news.notified().await;
    }

    /// The oldest commits that are not confirmed, of about `max_bytes`, and a slot above all of theirs.
    pub fn next_batch(&self, max_bytes: usize) -> (Vec<Record>, Slot) {
        self.hosted.outbox.next_batch(max_bytes)
    }

    /// Says that the commits up to `version` are durable and their pages can be fetched, and that no
    /// later writer will use a slot below `next_slot`.
    pub fn confirm(&self, version: Version, next_slot: Slot) {
        self.hosted.outbox.confirm(version, next_slot);
    }

    /// Makes new commits wait, or lets them go on.
    pub fn hold(&self, is_held: bool) {
        self.hosted.outbox.hold(is_held);
    }

    /// Makes the backlog urgent.
    pub fn hurry(&self) {
        self.hosted.outbox.hurry();
    }

    /// Refuses new commits for good, so that the backlog can only shrink. Reads go on.
    pub async fn end_commits(&self) {
        self.parts.sequencer.ledger.lock().await.closed = true;
    }

    /// The latest state. A group will end with its commit, which is made urgent.
    pub async fn capture(&self) -> StateSnapshot {
        let ledger = self.parts.sequencer.ledger.lock().await;
        let state = State::clone(&self.parts.views.latest());
        self.hosted.outbox.end_group_at(state.version);
        StateSnapshot::new(state, ledger.keys.history.clone())
    }

    /// Nobody reads an earlier version than this any longer, or forks from one.
    pub fn oldest_view(&self) -> Version {
        self.parts.views.oldest()
    }

    /// Ends the open snapshots of earlier versions, whose pages the home may no longer have.
    pub fn expire_before(&self, version: Version) {
        self.parts.snapshots.expire_before(version);
    }

    /// Counts the images that have become useless to the store since it started.
    pub fn released_pages(&self) -> u64 {
        self.hosted.released.load(Relaxed)
    }

    /// Shows in the store's health.
    pub fn report_down(&self, is_down: bool) {
        self.parts.monitor.set(if is_down { Health::RemoteDown } else { Health::Serving });
    }

    /// Shows in [`Store::damage_changed`](crate::Store::damage_changed).
    pub fn report_damage(&self, is_damaged: bool) {
        self.parts.findings.set_damaged(is_damaged);
    }

    /// Stops the store for good.
    pub fn fail(&self, cause: &str) {
        self.parts.monitor.fail(cause);
        self.parts.halt();
    }

    /// The same, since another store has taken this one's place.
    pub fn retire(&self, cause: &str) {
        self.parts.monitor.retire(cause);
        self.parts.halt();
    }

    /// Reads from the data file of a store that is moving, and leaves out damaged pages. It fails if
    /// the file as a whole can't be read. The pages also go into the cache while that has room. Blocks.
    pub fn read_unmoved(&self, pages: Vec<PageKey>) -> Result<Vec<(Slot, Bytes)>> {
        let (cache, wanted) = (&self.hosted.fetcher.cache, pages.len());
        let Some(data) = &cache.unmoved else { return Ok(Vec::new()) };
        let found = read_pages(data, pages);
        if found.len() < wanted && !(0..2).any(|copy| data.is_superblock_whole(copy)) {
            return damaged(format!("{DATA_FILE} can't be read"));
        }
        if cache.has_room_for(found.len()) {
            cache.keep_copies(&found, Op::Scan);
        }
        Ok(found)
    }

    /// Call once the home can give every moved page. Removes the old data file if the move was whole,
    /// and else sets it aside. Blocks.
    pub fn end_move(&self, is_whole: bool) -> Result<()> {
        self.hosted.fetcher.cache.unmoved_slots.store(0, Relaxed);
        match is_whole {
            true => self.hosted.disk.remove(DATA_FILE).or_could_not("remove the old data file"),
            false => set_aside(&*self.hosted.disk, &[DATA_FILE]),
        }
    }
}

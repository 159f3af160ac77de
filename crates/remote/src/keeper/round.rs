//! One round: its steps in order, and publishing its result.

use std::{collections::HashSet, sync::atomic::Ordering::Relaxed};

use prost::Message;
use tokio::sync::oneshot;

use super::{Keeper, Publication, fold::write_map, plan};
use crate::{
    Result,
    format::{Id, Pack, Root, names},
    link::{Link, Namer},
};

/// The next root, while it is being made.
pub(super) struct Draft {
    pub(super) root: Root,
    /// Packs that it no longer has.
    pub(super) replaced: Vec<Pack>,
    /// Objects that the last root did not need. Those that this one does not need either are deleted.
    pub(super) passing: Vec<String>,
}

pub(crate) async fn write_root(link: &Link, namer: &Namer, root: &Root) -> Result<Id> {
    let root = root.clone();
    Ok(link.write_parts(namer, std::iter::once_with(move || root.encode_to_vec())).await?.ids[0])
}

impl Keeper {
    /// A thorough one merges every pack that has a dead page. Returns how many pages it merged.
    pub(super) async fn round(&mut self, is_thorough: bool) -> Result<u64> {
        // In this order: a fork from a view that has closed by now is then in what is folded.
        let (oldest_view, released) = (self.feed.oldest_view().0, self.feed.released_pages());
        let capture = self.feed.capture().await;
        let mut draft =
            Draft { root: self.root.clone(), replaced: Vec::new(), passing: Vec::new() };
        let is_history_whole = self.fold(&mut draft, capture.version().0).await?;
        let has_map = !is_history_whole || self.is_map_due(&draft.root, released);
        if has_map {
            write_map(&self.link, &self.desk.namer, &mut draft.root, capture).await?;
        }
        let blocked_through = self.blocked_through;
        // The fold is published whatever becomes of the rest, or commits would be held back.
        let merged_pages = self.improve(&mut draft, oldest_view, is_thorough).await;

        let was_pruned = self.desk.pruned_through.load(Relaxed) == self.root.folded;
        let obsolete = self.publish(draft).await?;
        if has_map {
            (self.released_at_map, self.dead_at_start, self.wants_map) = (released, 0, false);
        }
        self.wants_map |= self.blocked_through > blocked_through && !has_map;
        self.has_merges = !self.plan(&self.root, is_thorough).is_empty();
        if !self.has_merges {
            self.needed = None;
        }
        self.end_move().await?;
        self.delete(obsolete).await?;
        if was_pruned {
            self.desk.pruned_through.store(self.root.folded, Relaxed);
        }
        merged_pages
    }

    /// The draft is whole after each step, also one that fails.
    async fn improve(
        &mut self,
        draft: &mut Draft,
        oldest_view: u64,
        is_thorough: bool,
    ) -> Result<u64> {
        self.move_pages(draft).await?;
        self.advance_horizon(draft, oldest_view).await?;
        self.merge_some(draft, is_thorough).await
    }

    pub(super) fn plan(&self, root: &Root, is_thorough: bool) -> Vec<Vec<Pack>> {
        let is_sound = |pack: &Pack| !self.desk.pages.book.lock().is_damaged(pack);
        let is_blocked = self.blocked_through > 0 && root.maps[0].version <= self.blocked_through;
        plan::merges(root, self.tuning(), is_thorough, |pack| {
            is_sound(pack)
                && !self.postponed.contains_key(&pack.key())
                && !(is_blocked && pack.live_pages < pack.pages)
        })
    }

    /// Returns the objects that are no longer needed.
    async fn publish(
        &mut self,
        Draft { root, replaced, mut passing }: Draft,
    ) -> Result<Vec<String>> {
        let id = write_root(&self.link, &self.desk.namer, &root).await?;
        let (folded, moving_from) = (root.folded, root.moving().map(|moving| moving.mark));
        // In two batches, so that the loss of one object never hides the only root that is left.
        for _ in 0..2 {
            let (done, published) = oneshot::channel();
            let _ = self.publications.send(Publication { id, folded, moving_from, done }).await;
            if published.await.is_err() {
                // The writer is stopping. The log may name either root, so nothing may be deleted.
                return std::future::pending().await;
            }
        }

        let mut book = self.desk.pages.book.lock();
        replaced.iter().for_each(|pack| book.remove(pack));
        for pack in &root.packs {
            if !book.has(pack) {
                book.add(pack);
            }
        }
        drop(book);
        self.desk.edit_tail(&self.feed, |tail| tail.drop_through(root.folded));
        self.desk.note_root(&root);
        self.retention.note_published(&root);

        let needed: HashSet<_> = root.names().collect();
        passing.extend(self.root.names().chain(names::twins(self.root_id)));
        passing.retain(|name| !needed.contains(name));
        (self.root_bytes, self.root_id, self.root) = (root.encoded_len() as u64, id, root);
        Ok(passing)
    }

    /// The published root must not need them.
    pub(super) async fn delete(&self, names: Vec<String>) -> Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        self.desk.lease.confirm().await?;
        // A remote that refuses deletes must not stop the folding, and with it the commits.
        self.link.impatient().delete(names).await
    }
}

//! One compaction pass: its steps in order, and publishing its manifest.

use std::{collections::HashSet, sync::atomic::Ordering::Relaxed};

use prost::Message;
use tokio::sync::oneshot;

use super::{Compactor, manifest::Draft, plan, write_manifest, write_map};
use crate::{
    Result,
    format::{Manifest, Pack, names},
    writer_state::Publication,
};

impl Compactor {
    /// A thorough pass compacts every pack that has a dead page. Returns the number of pages rewritten.
    pub(super) async fn run_pass(&mut self, is_thorough: bool) -> Result<u64> {
        self.state.horizon.begin_pass();
        // Read before the snapshot, so that the snapshot includes any fork of a closed view.
        let oldest_view = self.engine.oldest_view().0;
        let released = self.engine.released_pages();
        let snapshot = self.engine.snapshot_state().await;
        let mut draft = Draft { manifest: self.manifest.clone(), ..Draft::default() };
        let is_history_whole = self.compact_log(&mut draft, snapshot.version().0).await?;
        let has_map = !is_history_whole || self.is_map_due(&draft.manifest, released);
        if has_map {
            write_map(&self.client, &self.state.allocator, &mut draft.manifest, snapshot).await?;
        }
        let blocked_through = self.blocked_through;
        // Each step leaves the draft consistent. It is published even if one fails, or commits stall.
        let steps = async {
            self.move_pages(&mut draft).await?;
            self.prune(&mut draft, oldest_view).await?;
            self.merge_packs(&mut draft, is_thorough).await
        };
        let merged_pages = steps.await;

        let was_pruned = self.state.pruned_through.load(Relaxed) == self.manifest.compacted_through;
        let obsolete = self.publish(draft).await?;
        if has_map {
            self.released_at_map = released;
            self.dead_at_start = 0;
            self.wants_map = false;
        }
        self.wants_map |= self.blocked_through > blocked_through && !has_map;
        self.has_merges = !self.plan(&self.manifest, is_thorough).is_empty();
        if !self.has_merges {
            self.needed = None;
        }
        self.end_move().await?;
        self.delete(obsolete).await?;
        if was_pruned {
            self.state.pruned_through.store(self.manifest.compacted_through, Relaxed);
        }
        merged_pages
    }

    pub(super) fn plan(&self, manifest: &Manifest, is_thorough: bool) -> Vec<Vec<Pack>> {
        let is_sound = |pack: &Pack| !self.state.pages.directory.lock().is_damaged(pack);
        let is_blocked =
            self.blocked_through > 0 && manifest.maps[0].version <= self.blocked_through;
        plan::merges(manifest, self.tuning(), is_thorough, |pack| {
            is_sound(pack)
                && !self.postponed.contains_key(&pack.key())
                && !(is_blocked && pack.live_pages < pack.pages)
        })
    }

    /// Returns the objects that are no longer needed.
    async fn publish(&mut self, draft: Draft) -> Result<Vec<String>> {
        let Draft { manifest, replaced, mut deletable } = draft;
        let compacted_through = manifest.compacted_through;
        debug_assert!(compacted_through >= self.manifest.compacted_through);
        let id = write_manifest(&self.client, &self.state.allocator, &manifest).await?;
        let moving_from = manifest.moving().map(|moving| moving.mark);
        // Name it in two batches, so that the loss of one log object never hides the only manifest.
        for _ in 0..2 {
            let (done, published) = oneshot::channel();
            let publication = Publication { id, compacted_through, moving_from, done };
            let _ = self.publications.send(publication).await;
            if published.await.is_err() {
                // The writer is stopping. The log may name either manifest, so delete nothing.
                return std::future::pending().await;
            }
        }

        let mut directory = self.state.pages.directory.lock();
        for pack in &replaced {
            directory.remove(pack);
        }
        for pack in &manifest.packs {
            if !directory.has(pack) {
                directory.add([pack]);
            }
        }
        drop(directory);
        self.state.edit_tail(&self.engine, |tail| tail.drop_through(compacted_through));
        debug_assert!(self.state.last_batch().number > compacted_through, "the tail is empty");
        self.state.note_manifest(&manifest);
        self.retention.note_published(&manifest);

        let needed: HashSet<_> = manifest.names().collect();
        deletable.extend(self.manifest.names().chain(names::copies(self.manifest_id)));
        deletable.retain(|name| !needed.contains(name));
        self.manifest_bytes = manifest.encoded_len() as u64;
        self.manifest_id = id;
        self.manifest = manifest;
        Ok(deletable)
    }

    /// Deletes objects that the published manifest does not need, unless the writer has been fenced.
    pub(super) async fn delete(&self, names: Vec<String>) -> Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        // The remote log names the manifest before anything is deleted.
        debug_assert_eq!(self.state.last_batch().status().manifest, self.manifest_id);
        self.state.lease.confirm().await?;
        // A remote that refuses deletes must not block compaction, which would stall commits.
        self.client.bounded().delete(names).await
    }
}

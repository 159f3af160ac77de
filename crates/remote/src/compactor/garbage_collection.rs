//! Garbage collection: deleting the orphans that interrupted passes and commits leave behind.

use std::{collections::HashSet, sync::atomic::Ordering::Relaxed, time::Duration};

use eeva_objects::Listed;

use super::Compactor;
use crate::{Result, format::names};

/// Probes and temporary files are deleted at this age. If one is still in use, only its write fails.
const TEMPORARY_AGE: Duration = Duration::from_secs(3600);

impl Compactor {
    pub(super) async fn delete_abandoned(&self) -> Result<()> {
        let abandoned = std::mem::take(&mut self.state.staged_packs.lock().abandoned);
        self.delete(abandoned.into_iter().map(names::pack).collect()).await
    }

    /// Lists the remote and deletes its orphans. In a bucket, only a thorough run lists the pruned
    /// part of the log, which delete markers may make slow.
    pub(super) async fn collect_garbage(&self, is_thorough: bool) -> Result<()> {
        // A listing that keeps failing must not block compaction, which would stall commits.
        let client = self.client.bounded();
        let pruned = names::number(self.state.pruned_through.load(Relaxed));
        let log_start = if client.is_bucket() && !is_thorough { &pruned } else { "" };
        let log = client.list_after(names::LOG, log_start).await?;
        let mut listed = Vec::from_iter(log.into_iter().map(|found| (names::LOG, found)));
        for folder in [names::PACKS, names::MAPS] {
            listed.extend(client.list(folder).await?.into_iter().map(|found| (folder, found)));
        }
        // These folders' only orphans are probes and temporary files, which can wait for the next run.
        for folder in [names::PROBES, names::WARM, names::WRITERS, names::BOUNDS] {
            let found = client.list(folder).await.unwrap_or_default();
            listed.extend(found.into_iter().map(|found| (folder, found)));
        }
        // In this order, since a staged pack is pending from before it exists until it is in the tail.
        let mut needed: HashSet<_> =
            self.state.staged_packs.lock().pending.iter().map(|id| names::pack(*id)).collect();
        let tail = self.state.tail.borrow().batches().to_vec();
        needed.extend(tail.iter().flat_map(|head| &head.staged_packs).map(|pack| pack.name()));
        needed.extend(self.manifest.names().chain(names::copies(self.manifest_id)));
        needed.extend(self.manifest.fences.iter().map(|number| names::log(*number)));

        let ours = listed.iter().filter(|(folder, found)| self.may_delete(folder, found));
        let names = ours.map(|(folder, found)| format!("{folder}/{}", found.name));
        self.delete(names.filter(|name| !needed.contains(name)).collect()).await?;
        self.state.pruned_through.store(self.manifest.compacted_through, Relaxed);
        Ok(())
    }

    /// Spares the objects of other stores and later writers, the tail, and unknown names.
    fn may_delete(&self, folder: &str, found: &Listed) -> bool {
        if found.is_partial() || names::is_probe(&found.name) || folder == names::PROBES {
            return found.modified.elapsed().is_ok_and(|age| age > TEMPORARY_AGE);
        }
        match folder {
            names::LOG => names::number_of(&found.name).is_some_and(|number| {
                self.client.owns(number) && number <= self.manifest.compacted_through
            }),
            names::PACKS | names::MAPS => names::id_of(&found.name)
                .is_some_and(|id| self.client.owns(id.serial) && id.epoch <= self.state.epoch()),
            _ => false,
        }
    }
}

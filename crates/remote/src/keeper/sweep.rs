//! Deleting what no root ever listed: the leavings of rounds and of commits that were cut short.

use std::{collections::HashSet, sync::atomic::Ordering::Relaxed, time::Duration};

use eeva_objects::Listed;

use super::Keeper;
use crate::{Result, format::names};

/// Deleting a probe or a partial file that is still in use only fails the write that it belongs to.
const LITTER_AGE: Duration = Duration::from_secs(3600);

impl Keeper {
    pub(super) async fn delete_abandoned(&self) -> Result<()> {
        let abandoned = std::mem::take(&mut self.desk.parcels.lock().abandoned);
        self.delete(abandoned.into_iter().map(names::pack).collect()).await
    }

    /// Only a thorough one lists the part of a bucket's log that has been pruned, which may be slow
    /// with delete markers.
    pub(super) async fn sweep(&self, is_thorough: bool) -> Result<()> {
        // A listing that keeps failing must not stop the folding, and with it the commits.
        let link = self.link.impatient();
        let log_start = match link.is_bucket() && !is_thorough {
            true => names::number(self.desk.pruned_through.load(Relaxed)),
            false => String::new(),
        };
        let log = link.list_after(names::LOG, &log_start).await?;
        let mut listed = Vec::from_iter(log.into_iter().map(|found| (names::LOG, found)));
        for folder in [names::PACKS, names::MAPS] {
            listed.extend(link.list(folder).await?.into_iter().map(|found| (folder, found)));
        }
        // These can hold only litter, which can wait for the next sweep.
        for folder in [names::PROBES, names::WARM, names::WRITERS, names::BOUNDS] {
            let found = link.list(folder).await.unwrap_or_default();
            listed.extend(found.into_iter().map(|found| (folder, found)));
        }
        // In this order, since a parcel is pending before it exists, and until it is in the tail.
        let mut needed: HashSet<_> =
            self.desk.parcels.lock().pending.iter().map(|id| names::pack(*id)).collect();
        let tail = self.desk.tail.borrow().batches().to_vec();
        needed.extend(tail.iter().flat_map(|head| &head.parcels).map(|pack| pack.name()));
        needed.extend(self.root.names().chain(names::twins(self.root_id)));
        needed.extend(self.root.fences.iter().map(|number| names::log(*number)));

        let ours = listed.iter().filter(|(folder, found)| self.may_delete(folder, found));
        let names = ours.map(|(folder, found)| format!("{folder}/{}", found.name));
        self.delete(names.filter(|name| !needed.contains(name)).collect()).await?;
        self.desk.pruned_through.store(self.root.folded, Relaxed);
        Ok(())
    }

    /// Never another store's object, a later writer's, one in the tail, or one whose name eeva would not give.
    fn may_delete(&self, folder: &str, found: &Listed) -> bool {
        if found.is_partial() || names::is_probe(&found.name) || folder == names::PROBES {
            return found.modified.elapsed().is_ok_and(|age| age > LITTER_AGE);
        }
        match folder {
            names::LOG => names::number_of(&found.name)
                .is_some_and(|number| self.link.owns(number) && number <= self.root.folded),
            names::PACKS | names::MAPS => names::id_of(&found.name)
                .is_some_and(|id| self.link.owns(id.serial) && id.epoch <= self.desk.namer.epoch),
            _ => false,
        }
    }
}

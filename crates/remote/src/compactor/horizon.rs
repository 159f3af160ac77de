//! Pruning history, and finding the pages that pruning frees.
//!
//! The *horizon* is the oldest map. A page is needed if that map has it, if it was written later, or if
//! a later fork of an older state refers to it. Time only decides when the horizon may move to a
//! later map, so no clock can make the latest state lose anything.

use std::sync::Arc;

use bytes::Bytes;
use eeva_engine::remote::{PageKey, referenced_pages};
use futures::TryStreamExt;
use roaring::RoaringTreemap;

use super::{Compactor, manifest::Draft};
use crate::{
    Error, Result, blocking,
    format::{Commits, Manifest, Map, Slots},
    object_client::decode,
};

impl Compactor {
    /// The index of the latest map that may become the horizon. `None` if the horizon can't move.
    pub(super) fn next_horizon(&self, manifest: &Manifest, oldest_view: u64) -> Option<usize> {
        let is_passed = |map: &&Map| self.retention.has_expired(map) && map.version <= oldest_view;
        let index = manifest.maps[1..].iter().take_while(is_passed).count();
        let is_blocked = manifest.maps[index].version <= self.blocked_through;
        (index > 0 && !is_blocked && manifest.moving().is_none()).then_some(index)
    }

    /// Advances the horizon, and removes the changes and packs that only older states need.
    pub(super) async fn prune(&mut self, draft: &mut Draft, oldest_view: u64) -> Result<()> {
        let Draft { manifest, replaced, deletable } = draft;
        let Some(index) = self.next_horizon(manifest, oldest_view) else { return Ok(()) };
        let Some(needed) = self.needed_from(manifest, index).await? else { return Ok(()) };

        let horizon = manifest.maps[index].version;
        if !self.state.horizon.try_advance(horizon) {
            // A fork of the state that was opened may need more pages than were counted.
            self.needed = None;
            return Ok(());
        }
        manifest.maps.drain(..index);
        for changes in manifest.changes.extract_if(.., |old| old.last_version <= horizon) {
            deletable.extend(changes.part.names());
        }
        for pack in manifest.packs.iter_mut().filter(|pack| pack.version <= horizon) {
            pack.live_pages = pack.slots.iter().map(|span| count_in(&needed, *span)).sum();
        }
        replaced.extend(manifest.packs.extract_if(.., |pack| pack.live_pages == 0));
        Ok(())
    }

    /// The slots up to map `index` that it or a later commit needs. `None` if damage hides them.
    pub(super) async fn needed_from(
        &mut self,
        manifest: &Manifest,
        index: usize,
    ) -> Result<Option<Arc<RoaringTreemap>>> {
        let map = &manifest.maps[index];
        if let Some((version, needed)) = &self.needed
            && *version == map.version
        {
            return Ok(Some(needed.clone()));
        }
        match self.read_needed(manifest, index).await {
            Ok(needed) => Ok(Some(self.needed.insert((map.version, needed.into())).1.clone())),
            Err(error @ (Error::Damaged(_) | Error::Store(_))) => {
                tracing::error!("cannot prune the history before version {}: {error}", map.version);
                self.blocked_through = self.blocked_through.max(map.version);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    async fn read_needed(&self, manifest: &Manifest, index: usize) -> Result<RoaringTreemap> {
        let map = &manifest.maps[index];
        let mut needed = RoaringTreemap::new();
        let revivals =
            manifest.changes_after(map.version).iter().filter(|changes| changes.revives_pages);
        let revivals = revivals.flat_map(|changes| changes.part.ids.iter().copied()).collect();
        let in_map: fn(Bytes) -> Result<Vec<PageKey>> = |part| Ok(referenced_pages(&part)?);
        for (ids, pages_in) in [(map.parts.ids.clone(), in_map), (revivals, in_changes)] {
            let mut parts = self.client.read_parts(ids);
            while let Some(part) = parts.try_next().await? {
                let add = move || {
                    needed.extend(pages_in(part)?.iter().map(|page| page.slot().0));
                    Ok::<_, Error>(needed)
                };
                needed = blocking(add).await?;
            }
        }
        Ok(needed)
    }
}

fn count_in(set: &RoaringTreemap, Slots { start, end }: Slots) -> u64 {
    let counts = set.bitmaps().map(|(high, bitmap)| {
        let base = u64::from(high) << 32;
        let first = u32::try_from(start.saturating_sub(base)).ok()?;
        let last = end.checked_sub(base + 1)?.try_into().unwrap_or(u32::MAX);
        Some(bitmap.range_cardinality(first..=last))
    });
    counts.flatten().sum()
}

fn in_changes(part: Bytes) -> Result<Vec<PageKey>> {
    let mut pages = Vec::new();
    for commit in decode::<Commits>(part)?.commits {
        pages.extend(referenced_pages(&commit.changes)?);
    }
    Ok(pages)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_counted_across_the_halves_of_their_numbers() {
        const EDGE: u64 = 1 << 32;
        let slots = [0, 5, EDGE - 1, EDGE, EDGE + 1, 3 * EDGE];
        let bounds = || slots.into_iter().flat_map(|slot| [slot, slot + 1]);
        for (start, end) in bounds().flat_map(|start| bounds().map(move |end| (start, end))) {
            let expected = slots.iter().filter(|slot| (start..end).contains(slot)).count();
            assert_eq!(count_in(&slots.into(), Slots { start, end }), expected as u64);
        }
    }
}

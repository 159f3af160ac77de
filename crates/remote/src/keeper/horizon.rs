//! Giving up history, and finding the pages that this frees.
//!
//! The *horizon* is the oldest map. A page is needed if that map has it, if it was written later, or if
//! a later fork took it up again from an open snapshot. Time only says when the horizon may move to a
//! later map, so no clock can make the latest state lose anything.

use std::sync::Arc;

use bytes::Bytes;
use eeva_engine::remote::{PageKey, referenced_pages};
use futures::TryStreamExt;
use roaring::RoaringTreemap;

use super::{Keeper, round::Draft};
use crate::{
    Error, Result, blocking,
    format::{Commits, Root, Slots},
    link::decode,
};

impl Keeper {
    /// The index of the latest map that may become the horizon, if that is not the horizon.
    pub(super) fn next_horizon(&self, root: &Root, oldest_view: u64) -> Option<usize> {
        let passed = root.maps[1..]
            .iter()
            .take_while(|it| self.retention.has_expired(it) && it.version <= oldest_view);
        let index = passed.count();
        (index > 0 && root.maps[index].version > self.blocked_through && root.moving().is_none())
            .then_some(index)
    }

    pub(super) async fn advance_horizon(
        &mut self,
        draft: &mut Draft,
        oldest_view: u64,
    ) -> Result<()> {
        let Draft { root, replaced, passing } = draft;
        let Some(index) = self.next_horizon(root, oldest_view) else { return Ok(()) };
        let Some(needed) = self.needed_from(root, index).await? else { return Ok(()) };

        let horizon = root.maps[index].version;
        root.maps.drain(..index);
        let old_changes = root.changes.extract_if(.., |changes| changes.last_version <= horizon);
        passing.extend(old_changes.flat_map(|changes| Vec::from_iter(changes.part.names())));
        for pack in root.packs.iter_mut().filter(|pack| pack.version <= horizon) {
            pack.live_pages = pack.slots.iter().map(|span| count_in(&needed, *span)).sum();
        }
        replaced.extend(root.packs.extract_if(.., |pack| pack.live_pages == 0));
        Ok(())
    }

    /// Of the slots up to a map, those that it or a later commit needs. `None` if damage hides them.
    pub(super) async fn needed_from(
        &mut self,
        root: &Root,
        index: usize,
    ) -> Result<Option<Arc<RoaringTreemap>>> {
        let map = &root.maps[index];
        if let Some((_, needed)) =
            self.needed.as_ref().filter(|(version, _)| *version == map.version)
        {
            return Ok(Some(needed.clone()));
        }
        match self.read_needed(root, index).await {
            Ok(needed) => Ok(Some(self.needed.insert((map.version, needed.into())).1.clone())),
            Err(error @ (Error::Damaged(_) | Error::Store(_))) => {
                tracing::error!("cannot prune the history before version {}: {error}", map.version);
                self.blocked_through = self.blocked_through.max(map.version);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    async fn read_needed(&self, root: &Root, index: usize) -> Result<RoaringTreemap> {
        let (map, mut needed) = (&root.maps[index], RoaringTreemap::new());
        let revivals =
            root.changes_after(map.version).iter().filter(|changes| changes.revives_pages);
        let revivals = revivals.flat_map(|changes| changes.part.ids.iter().copied()).collect();
        let in_map: fn(Bytes) -> Result<Vec<PageKey>> = |part| Ok(referenced_pages(&part)?);
        for (ids, pages_in) in [(map.parts.ids.clone(), in_map), (revivals, in_changes)] {
            let mut parts = self.link.read_parts(ids);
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
    let counts =
        set.bitmaps().map(|(high, bitmap)| {
            let base = u64::from(high) << 32;
            let (first, last) = (start.saturating_sub(base), end.checked_sub(base + 1)?);
            Some(bitmap.range_cardinality(
                u32::try_from(first).ok()?..=last.try_into().unwrap_or(u32::MAX),
            ))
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

//! Compacting packs: merging several into one, without the pages that are no longer needed.

use std::{collections::HashSet, sync::Arc, time::Instant};

use bytes::Bytes;
use futures::{StreamExt, stream};
use roaring::RoaringTreemap;

use super::{Compactor, manifest::Draft, plan};
use crate::{
    Error, Result, blocking,
    format::{Frames, Pack, PackBuilder},
    offload,
    options::Tuning,
    pages::read_whole,
};

/// Few, since compaction competes with commits for the service.
const MAX_READS_IN_FLIGHT: u64 = 8;
/// A pack that could not be read is left out for this long, so that other packs get compacted.
const POSTPONED_TICKS: u32 = 30;

pub(super) enum Merged {
    /// The number of pages written.
    Pages(u64),
    /// A request failed, which is no evidence of damage. The draft is unchanged.
    Postponed(Error),
}

impl Compactor {
    pub(super) async fn merge_packs(
        &mut self,
        draft: &mut Draft,
        is_thorough: bool,
    ) -> Result<u64> {
        let mut pages = 0;
        for group in self.plan(&draft.manifest, is_thorough) {
            let mut needed = None;
            if group.iter().any(|pack| pack.live_pages < pack.pages) {
                let Some(found) = self.needed_from(&draft.manifest, 0).await? else { continue };
                needed = Some(found);
            }
            match self.merge(draft, group, needed).await? {
                Merged::Pages(written) => pages += written,
                Merged::Postponed(error) => return Err(error),
            }
        }
        Ok(pages)
    }

    /// `needed` has the slots that the horizon needs. A damaged pack is left in place, so that its
    /// other pages are kept and an operator can put a good copy back.
    pub(super) async fn merge(
        &mut self,
        draft: &mut Draft,
        group: Vec<Pack>,
        needed: Option<Arc<RoaringTreemap>>,
    ) -> Result<Merged> {
        let horizon = draft.manifest.maps[0].version;
        let largest = group.iter().map(|pack| pack.bytes).max().unwrap_or(0);
        let Tuning { buffer_bytes, pack_bytes, tick, .. } = *self.tuning();
        let in_flight = (buffer_bytes as u64 / largest.max(1)).clamp(1, MAX_READS_IN_FLIGHT);
        let live_bytes = group.iter().map(plan::live_bytes).sum::<u64>().min(pack_bytes);
        let this = &*self;
        let read = |pack| async move { (this.read_pack(&pack).await, pack) };
        let mut reads = stream::iter(group).map(read).buffered(in_flight as usize);
        let mut builder = PackBuilder::with_capacity(live_bytes as usize);
        let mut merged = Vec::new();
        while let Some((outcome, pack)) = reads.next().await {
            let (frames, body) = match outcome {
                Ok(Some(whole)) => whole,
                Ok(None) => {
                    // A later writer may have compacted the pack.
                    self.state.lease.confirm().await?;
                    self.state.pages.directory.lock().note_damage(&pack);
                    continue;
                }
                Err(error) => {
                    drop(reads);
                    self.postponed.insert(pack.key(), Instant::now() + POSTPONED_TICKS * tick);
                    return Ok(Merged::Postponed(error));
                }
            };
            let needed = if pack.version <= horizon { needed.clone() } else { None };
            builder = offload(body.len(), move || {
                for (slot, range) in frames.iter() {
                    if needed.as_ref().is_none_or(|needed| needed.contains(slot)) {
                        builder.add_frame(slot, &body[range]);
                    }
                }
                builder
            })
            .await;
            merged.push(pack);
        }
        let spans = merged.iter().flat_map(|pack| pack.slots.iter().copied()).collect();
        let version = merged.iter().map(|pack| pack.version).max().unwrap_or(0);
        let written =
            self.write_pack(blocking(move || builder.finish(spans, version)).await).await?;
        let gone: HashSet<_> = merged.iter().map(Pack::key).collect();
        draft.manifest.packs.retain(|pack| !gone.contains(&pack.key()));
        draft.replaced.append(&mut merged);
        let Some(pack) = written else { return Ok(Merged::Pages(0)) };
        let pages = pack.pages;
        draft.add(pack);
        Ok(Merged::Pages(pages))
    }

    /// `None` if the pack is missing or damaged.
    async fn read_pack(&self, pack: &Pack) -> Result<Option<(Frames, Bytes)>> {
        let cached = self.state.tail.borrow().body(pack.log_number);
        if let Some(whole) = cached.and_then(|body| Some((Frames::decode(pack, &body)?, body))) {
            return Ok(Some(whole));
        }
        read_whole(&self.client.bounded(), pack).await
    }

    /// Clears the damage mark of each pack that has been replaced with a good copy.
    pub(super) async fn recheck_damaged_packs(&self) -> Result<()> {
        let directory = &self.state.pages.directory;
        for pack in self.manifest.packs.iter().filter(|pack| directory.lock().is_damaged(pack)) {
            if self.read_pack(pack).await?.is_some() {
                directory.lock().clear_damage(pack);
            }
        }
        Ok(())
    }

    pub(super) async fn write_pack(&self, built: Option<(Pack, Bytes)>) -> Result<Option<Pack>> {
        let Some((pack, body)) = built else { return Ok(None) };
        let pack = Pack { id: self.state.allocator.next(), ..pack };
        self.client.create(&pack.name(), body).await.map(|()| Some(pack))
    }
}

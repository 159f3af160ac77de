//! Making one pack of several, without the pages that are no longer needed.

use std::{collections::HashSet, sync::Arc, time::Instant};

use bytes::Bytes;
use futures::{StreamExt, stream};
use roaring::RoaringTreemap;

use super::{Keeper, plan, round::Draft};
use crate::{
    Error, Result, blocking,
    format::{
        Pack,
        pack::{Builder, Frames},
    },
    pages::read_whole,
    sized,
};

/// Few, since these share the service with the commits.
const MAX_READS_IN_FLIGHT: u64 = 8;
/// A pack that could not be read is left out of merges for this long, so that the others go on.
const POSTPONED_TICKS: u32 = 30;

pub(super) enum Merged {
    /// So many were written.
    Pages(u64),
    /// A pack could not be read, which says nothing of the pack. The draft is as it was.
    Postponed(Error),
}

impl Keeper {
    /// Returns how many pages it wrote.
    pub(super) async fn merge_some(&mut self, draft: &mut Draft, is_thorough: bool) -> Result<u64> {
        let mut pages = 0;
        for group in self.plan(&draft.root, is_thorough) {
            let mut needed = None;
            if group.iter().any(|pack| pack.live_pages < pack.pages) {
                let Some(found) = self.needed_from(&draft.root, 0).await? else { continue };
                needed = Some(found);
            }
            match self.merge(draft, group, needed).await? {
                Merged::Pages(written) => pages += written,
                Merged::Postponed(error) => return Err(error),
            }
        }
        Ok(pages)
    }

    /// `needed` is that of the horizon. A pack with any damage stays as it is, so that its other pages
    /// are kept and a good copy can be put in its place.
    pub(super) async fn merge(
        &mut self,
        draft: &mut Draft,
        group: Vec<Pack>,
        needed: Option<Arc<RoaringTreemap>>,
    ) -> Result<Merged> {
        let horizon = draft.root.maps[0].version;
        let largest = group.iter().map(|pack| pack.bytes).max().unwrap_or(0);
        let in_flight =
            (self.tuning().buffer_bytes as u64 / largest.max(1)).clamp(1, MAX_READS_IN_FLIGHT);
        let live_bytes =
            group.iter().map(plan::live_bytes).sum::<u64>().min(self.tuning().pack_bytes);
        let this = &*self;
        let read = |pack| async move { (this.read_pack(&pack).await, pack) };
        let mut reads = stream::iter(group).map(read).buffered(in_flight as usize);
        let (mut builder, mut merged) = (Builder::with_capacity(live_bytes as usize), Vec::new());
        while let Some((outcome, pack)) = reads.next().await {
            let (frames, body) = match outcome {
                Ok(Some(whole)) => whole,
                Ok(None) => {
                    // A later writer may have merged it away.
                    self.desk.lease.confirm().await?;
                    self.desk.pages.book.lock().note_damage(&pack);
                    continue;
                }
                Err(error) => {
                    drop(reads);
                    let until = Instant::now() + POSTPONED_TICKS * self.tuning().tick;
                    self.postponed.insert(pack.key(), until);
                    return Ok(Merged::Postponed(error));
                }
            };
            let needed = needed.clone().filter(|_| pack.version <= horizon);
            builder = sized(body.len(), move || {
                let kept = frames
                    .iter()
                    .filter(|(slot, _)| needed.as_ref().is_none_or(|it| it.contains(*slot)));
                kept.for_each(|(slot, place)| builder.add_frame(slot, &body[place]));
                builder
            })
            .await;
            merged.push(pack);
        }
        let spans = merged.iter().flat_map(|pack| pack.slots.iter().copied()).collect();
        let version = merged.iter().map(|pack| pack.version).max().unwrap_or(0);
        let written = match blocking(move || builder.finish(spans, version)).await {
            Some(built) => Some(self.write_pack(built).await?),
            None => None,
        };
        let gone: HashSet<_> = merged.iter().map(Pack::key).collect();
        draft.root.packs.retain(|pack| !gone.contains(&pack.key()));
        draft.replaced.append(&mut merged);
        let pages = written.as_ref().map_or(0, |pack| pack.pages);
        written.into_iter().for_each(|pack| draft.add(pack));
        Ok(Merged::Pages(pages))
    }

    /// `None` if it is missing or damaged.
    async fn read_pack(&self, pack: &Pack) -> Result<Option<(Frames, Bytes)>> {
        let kept = self.desk.tail.borrow().body(pack.log_number);
        if let Some(whole) = kept.and_then(|body| Some((Frames::decode(pack, &body)?, body))) {
            return Ok(Some(whole));
        }
        read_whole(&self.link.impatient(), pack).await
    }

    /// Takes damaged packs back into use if good copies have been put in their places.
    pub(super) async fn review_damage(&self) -> Result<()> {
        for pack in
            self.root.packs.iter().filter(|pack| self.desk.pages.book.lock().is_damaged(pack))
        {
            if self.read_pack(pack).await?.is_some() {
                self.desk.pages.book.lock().forgive(pack);
            }
        }
        Ok(())
    }

    pub(super) async fn write_pack(&self, (pack, body): (Pack, Bytes)) -> Result<Pack> {
        let pack = Pack { id: self.desk.namer.next(), ..pack };
        self.link.create(&pack.name(), body).await.map(|()| pack)
    }
}

impl Draft {
    pub(super) fn add(&mut self, pack: Pack) {
        self.passing.push(pack.name());
        self.root.packs.push(pack);
    }
}

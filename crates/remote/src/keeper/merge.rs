//! Making one pack of several, without the pages that are no longer needed.

use std::{collections::HashSet, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use roaring::RoaringTreemap;

use super::{Keeper, round::Draft};
use crate::{
    Result, blocking,
    format::{
        Pack,
        pack::{Builder, Frames},
    },
    log::fence,
    pages::read_whole,
    sized,
};

/// Few, since these share the service with the commits.
const MAX_READS_IN_FLIGHT: u64 = 8;
const READ_BYTES_IN_FLIGHT: u64 = 64 << 20;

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
            pages += self.merge(draft, group, needed).await?;
        }
        Ok(pages)
    }

    /// `needed` is that of the horizon. A pack with any damage stays as it is, so that its other pages
    /// are kept and a good copy can be put in its place.
    pub(super) async fn merge(
        &self,
        draft: &mut Draft,
        group: Vec<Pack>,
        needed: Option<Arc<RoaringTreemap>>,
    ) -> Result<u64> {
        let horizon = draft.root.maps[0].version;
        let largest = group.iter().map(|pack| pack.bytes).max().unwrap_or(0);
        let in_flight = (READ_BYTES_IN_FLIGHT / largest.max(1)).clamp(1, MAX_READS_IN_FLIGHT);
        let read = |pack| async move { self.read_pack(&pack).await.map(|whole| (pack, whole)) };
        let mut reads = stream::iter(group).map(read).buffer_unordered(in_flight as usize);
        let (mut builder, mut merged) = (Builder::default(), Vec::new());
        while let Some((pack, whole)) = reads.try_next().await? {
            let Some((frames, body)) = whole else {
                self.desk.pages.book.lock().note_damage(&pack);
                continue;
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
        Ok(pages)
    }

    /// `None` if it is damaged, or keeps failing while the remote answers for others.
    async fn read_pack(&self, pack: &Pack) -> Result<Option<(Frames, Bytes)>> {
        let kept = self.desk.tail.borrow().body(pack.log_number);
        if let Some(whole) = kept.and_then(|body| Some((Frames::decode(pack, &body)?, body))) {
            return Ok(Some(whole));
        }
        let impatient = self.desk.link.impatient();
        if let Ok(whole) = read_whole(&impatient, pack).await {
            return Ok(whole);
        }
        fence::confirm(&self.desk.link, self.desk.namer.epoch).await?;
        Ok(read_whole(&impatient, pack).await.unwrap_or(None))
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
        self.desk.link.create(&pack.name(), body).await.map(|()| pack)
    }
}

impl Draft {
    pub(super) fn add(&mut self, pack: Pack) {
        self.passing.push(pack.name());
        self.root.packs.push(pack);
    }
}

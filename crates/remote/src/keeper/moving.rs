//! Uploading the pages of a local store, some in each round, while it serves.

use std::sync::Arc;

use eeva_engine::remote::{PageKey, referenced_pages};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep;

use super::{Keeper, plan::PACKS_PER_ROUND, round::Draft};
use crate::{
    Result, blocking,
    format::{Pack, Root, Slots, pack::Builder},
};

const PACKS_IN_FLIGHT: usize = 2;
const READ_ATTEMPTS: usize = 5;

impl Keeper {
    pub(super) async fn move_pages(&mut self, draft: &mut Draft) -> Result<()> {
        let Some(mut progress) = draft.root.moving() else { return Ok(()) };
        let all = self.unmoved_pages(&draft.root).await?;
        let left = &all[all.partition_point(|page| page.slot().0 < progress.next_slot)..];
        let pack_pages = (self.tuning().pack_bytes as usize).div_ceil(self.desk.pages.page_size);
        let taken = &left[..left.len().min(PACKS_PER_ROUND as usize * pack_pages)];
        let moves =
            taken.chunks(pack_pages).map(|pages| self.move_pack(pages.to_vec(), progress.version));
        let packs: Vec<_> =
            stream::iter(Vec::from_iter(moves)).buffered(PACKS_IN_FLIGHT).try_collect().await?;

        let moved: u64 = packs.iter().flatten().map(|pack| pack.pages).sum();
        packs.into_iter().flatten().for_each(|pack| draft.add(pack));
        progress.next_slot = taken.last().map_or(progress.next_slot, |last| last.slot().0 + 1);
        progress.pages_left = (left.len() - taken.len()) as u64;
        progress.unreadable_pages += taken.len() as u64 - moved;
        draft.root.moved = Some(progress);
        Ok(())
    }

    /// The horizon stays at the local store's last version until it has moved.
    async fn unmoved_pages(&mut self, root: &Root) -> Result<Arc<Vec<PageKey>>> {
        if let Some(known) = &self.unmoved {
            return Ok(known.clone());
        }
        let (mut parts, mut pages) =
            (self.link.read_parts(root.maps[0].parts.ids.clone()), Vec::new());
        while let Some(part) = parts.try_next().await? {
            pages.extend(blocking(move || referenced_pages(&part)).await?);
        }
        let sort = move || {
            pages.sort_unstable();
            pages.dedup();
            Arc::new(pages)
        };
        Ok(self.unmoved.insert(blocking(sort).await).clone())
    }

    async fn move_pack(&self, pages: Vec<PageKey>, version: u64) -> Result<Option<Pack>> {
        let span = Slots { start: pages[0].slot().0, end: pages[pages.len() - 1].slot().0 + 1 };
        let mut found = Vec::new();
        // A page that is left out is lost to the store, so the disk gets time to recover.
        for _ in 0..READ_ATTEMPTS {
            let (feed, wanted) = (self.feed.clone(), pages.clone());
            found = blocking(move || feed.read_unmoved(wanted)).await?;
            if found.len() == pages.len() {
                break;
            }
            sleep(self.tuning().tick).await;
        }
        let build = move || {
            let bytes = found.iter().map(|(_, page)| page.len()).sum();
            Builder::of_pages(found.iter().map(|(slot, page)| (slot.0, page)), bytes)
                .finish(vec![span], version)
        };
        match blocking(build).await {
            Some(built) => self.write_pack(built).await.map(Some),
            None => Ok(None),
        }
    }

    /// Lets the old data file go, if the root that was just published completes the move.
    pub(super) async fn end_move(&mut self) -> Result<()> {
        let Some(done) = self.root.moved.filter(|moved| moved.pages_left == 0) else {
            return Ok(());
        };
        if self.unmoved.take().is_none() {
            return Ok(());
        }
        match done.unreadable_pages {
            0 => tracing::info!(
                "the store has moved to the remote, and no longer depends on this machine"
            ),
            pages => tracing::error!(
                pages,
                "the store has moved to the remote, but for pages that were damaged"
            ),
        }
        let feed = self.feed.clone();
        Ok(blocking(move || feed.end_move(done.unreadable_pages == 0)).await?)
    }
}

//! Moving a local store to the remote: each pass uploads some of its pages while the store serves.

use std::sync::Arc;

use eeva_engine::remote::{PageKey, referenced_pages};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep;

use super::{Compactor, manifest::Draft, plan::PACKS_PER_PASS};
use crate::{
    Result, blocking,
    format::{Manifest, Pack, PackBuilder, Slots},
};

const PACKS_IN_FLIGHT: usize = 2;
const READ_ATTEMPTS: usize = 5;

impl Compactor {
    pub(super) async fn move_pages(&mut self, draft: &mut Draft) -> Result<()> {
        let Some(mut progress) = draft.manifest.moving() else { return Ok(()) };
        let all = self.unmoved_pages(&draft.manifest).await?;
        let left = &all[all.partition_point(|page| page.slot().0 < progress.next_slot)..];
        let pack_pages = (self.tuning().pack_bytes as usize).div_ceil(self.state.pages.page_size);
        let taken = &left[..left.len().min(PACKS_PER_PASS as usize * pack_pages)];
        let moves =
            taken.chunks(pack_pages).map(|pages| self.move_pack(pages.to_vec(), progress.version));
        let packs: Vec<_> =
            stream::iter(Vec::from_iter(moves)).buffered(PACKS_IN_FLIGHT).try_collect().await?;

        let mut moved = 0;
        for pack in packs.into_iter().flatten() {
            moved += pack.pages;
            draft.add(pack);
        }
        progress.next_slot = taken.last().map_or(progress.next_slot, |last| last.slot().0 + 1);
        progress.pages_left = (left.len() - taken.len()) as u64;
        progress.unreadable_pages += taken.len() as u64 - moved;
        draft.manifest.moved = Some(progress);
        Ok(())
    }

    /// All pages of the local store. The horizon stays at that store's last version during the move.
    async fn unmoved_pages(&mut self, manifest: &Manifest) -> Result<Arc<Vec<PageKey>>> {
        if let Some(known) = &self.unmoved {
            return Ok(known.clone());
        }
        let mut parts = self.client.read_parts(manifest.maps[0].parts.ids.clone());
        let mut pages = Vec::new();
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
        // A page that is left out is lost, so retry to give the disk time to recover.
        for _ in 0..READ_ATTEMPTS {
            let engine = self.engine.clone();
            let wanted = pages.clone();
            found = blocking(move || engine.read_unmoved(wanted)).await?;
            if found.len() == pages.len() {
                break;
            }
            sleep(self.tuning().tick).await;
        }
        let build = move || {
            let pages = found.iter().map(|(slot, page)| (slot.0, page));
            PackBuilder::of_pages(pages).finish(vec![span], version)
        };
        self.write_pack(blocking(build).await).await
    }

    /// Releases the old data file, if the manifest that was just published completes the move.
    pub(super) async fn end_move(&mut self) -> Result<()> {
        let Some(done) = self.manifest.moved else { return Ok(()) };
        if done.pages_left > 0 || self.unmoved.take().is_none() {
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
        let engine = self.engine.clone();
        Ok(blocking(move || engine.end_move(done.unreadable_pages == 0)).await?)
    }
}

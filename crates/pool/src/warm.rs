//! The warm restart: ranking the resident pages, and finding empty frames to load them into.

use std::sync::Arc;

use eeva_policy::{FrameId, PageId};

use crate::{FreeFrame, Pool, frame::FrameAddress, partition::Partition};

/// Frames looked at per hold of the policy's lock.
const FRAMES_AT_ONCE: usize = 256;

impl Pool {
    /// The tracked pages, the most valued first. Visits every frame.
    pub fn valued_pages(&self) -> Vec<PageId> {
        // Values mean something only within a partition, so the rankings are interleaved.
        let rankings: Vec<_> = self.partitions.iter().map(ranking).collect();
        let longest = rankings.iter().map(Vec::len).max().unwrap_or(0);
        let of_rank = |rank| rankings.iter().filter_map(move |pages: &Vec<_>| pages.get(rank));
        (0..longest).flat_map(of_rank).copied().collect()
    }

    /// Whether some frame holds no image.
    pub fn has_empty_frames(&self) -> bool {
        self.partitions.iter().any(|partition| !partition.frames.empty.is_empty())
    }

    /// A frame that holds no image, so that no page is evicted for it.
    pub fn empty_frame(self: &Arc<Self>, page: PageId) -> Option<FreeFrame> {
        self.partitions_from(self.preferred_partition(page)).find_map(|index| {
            let partition = &self.partitions[index];
            let (frame, memory) = partition.frames.empty.pop()?;
            if partition.frames.is_low() {
                partition.wake_worker();
            }
            Some(FreeFrame::new(self, FrameAddress::new(index, frame), memory))
        })
    }
}

fn ranking(partition: &Partition) -> Vec<PageId> {
    let frames = partition.frames.len();
    let mut valued = Vec::new();
    for first in (0..frames).step_by(FRAMES_AT_ONCE) {
        let evictor = partition.update_evictor();
        let batch = (first..frames).take(FRAMES_AT_ONCE).map(|index| FrameId(index as u32));
        valued.extend(batch.filter_map(|frame| evictor.page_value(&partition.frames, frame)));
    }
    valued.sort_unstable_by(|(a, _), (b, _)| b.total_cmp(a));
    valued.into_iter().map(|(_, page)| page).collect()
}

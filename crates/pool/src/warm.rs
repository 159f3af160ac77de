//! What the pool is worth keeping across a restart, and the frames to bring it back to.

use std::sync::Arc;

use eeva_policy::{FrameId, PageId};

use crate::{FreeFrame, Pool, frame::Place, partition::Partition};

/// Frames looked at per hold of the policy's lock.
const FRAMES_AT_ONCE: usize = 256;

impl Pool {
    /// The pages that the policies keep, the most valued first. It visits every frame.
    pub fn valued_pages(&self) -> Vec<PageId> {
        // Values mean something only within a partition, so the partitions take turns.
        let rankings: Vec<_> = self.partitions.iter().map(ranking).collect();
        let longest = rankings.iter().map(Vec::len).max().unwrap_or(0);
        let of_rank = |rank| rankings.iter().filter_map(move |pages: &Vec<_>| pages.get(rank));
        (0..longest).flat_map(of_rank).copied().collect()
    }

    /// Whether some frame holds nothing.
    pub fn has_empty_frames(&self) -> bool {
        self.partitions.iter().any(|partition| !partition.empty.is_empty())
    }

    /// A frame that holds nothing, so that no page is evicted for it.
    pub fn empty_frame(self: &Arc<Self>, page: PageId) -> Option<FreeFrame> {
        self.partitions_from(self.home(page)).find_map(|index| {
            let partition = &self.partitions[index];
            let (frame, blank) = partition.empty.pop()?;
            if partition.is_low() {
                partition.wake_worker();
            }
            Some(self.vacant((Place { partition: index as u32, frame }, blank)))
        })
    }
}

fn ranking(partition: &Partition) -> Vec<PageId> {
    let (frames, mut valued) = (partition.frames.len(), Vec::new());
    for first in (0..frames).step_by(FRAMES_AT_ONCE) {
        let mut chooser = partition.chooser.lock();
        chooser.read_news(partition);
        let batch = (first..frames).take(FRAMES_AT_ONCE).map(|index| FrameId(index as u32));
        valued.extend(batch.filter_map(|frame| chooser.appraise(partition, frame)));
    }
    valued.sort_unstable_by(|(a, _), (b, _)| b.total_cmp(a));
    valued.into_iter().map(|(_, page)| page).collect()
}

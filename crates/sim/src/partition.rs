//! A model of one partition of the buffer pool.

use std::collections::VecDeque;

use eeva_policy::{FrameId, Op, Policy, Pressure, Request};

/// As in the server's pool.
const FREE_LIST_DIVISOR: usize = 32;
const MAX_HIGH_WATERMARK: usize = 1024;
const MAX_REFILL: usize = 128;

/// The page-table entry of a page that has no frame.
pub(crate) const ABSENT: FrameId = FrameId(u32::MAX);

#[derive(Clone, Copy, Default)]
struct Frame {
    page_index: u32,
    dirty: bool,
    /// Chosen as a victim, and not requested since.
    listed: bool,
}

pub(crate) struct Partition {
    policy: Box<dyn Policy>,
    /// The frames used so far.
    frames: Vec<Frame>,
    capacity: usize,
    free_list: VecDeque<FrameId>,
    /// Once the free frames fall below the low watermark, victims are listed up to the high watermark.
    /// If both are 1, each victim is chosen by the miss that needs it.
    low_watermark: usize,
    high_watermark: usize,
    dirtied: Vec<FrameId>,
    pub(crate) write_backs: u64,
}

impl Partition {
    pub(crate) fn new(policy: Box<dyn Policy>, capacity: usize, evict_ahead: bool) -> Self {
        let most = if evict_ahead { MAX_HIGH_WATERMARK } else { 1 };
        let high_watermark = (capacity / FREE_LIST_DIVISOR).clamp(1, most);
        let low_watermark = (high_watermark / 2).max(high_watermark.saturating_sub(MAX_REFILL));
        Self {
            policy,
            frames: Vec::with_capacity(capacity),
            capacity,
            free_list: VecDeque::new(),
            low_watermark: low_watermark.max(1),
            high_watermark,
            dirtied: Vec::new(),
            write_backs: 0,
        }
    }

    /// Returns whether the request hit.
    pub(crate) fn access(
        &mut self,
        pages: &mut [FrameId],
        index: usize,
        request: &Request,
    ) -> bool {
        let mut frame = pages[index];
        let hit = frame != ABSENT;
        if !hit {
            frame = self.take_frame(pages);
            pages[index] = frame;
            self.frames[frame.index()] = Frame { page_index: index as u32, ..Frame::default() };
            self.policy.admit(frame, request);
        } else if !self.frames[frame.index()].listed {
            self.policy.hit(frame, request);
        } else if request.op == Op::Write || !self.policy.ignores_accesses() {
            self.frames[frame.index()].listed = false;
            self.policy.reinstate(frame, request);
        }
        if request.op == Op::Write && !self.frames[frame.index()].dirty {
            self.frames[frame.index()].dirty = true;
            self.note_dirtied(frame);
        }
        hit
    }

    /// Writes back every dirty page.
    pub(crate) fn checkpoint(&mut self) {
        while let Some(frame) = self.dirtied.pop() {
            if self.frames[frame.index()].dirty {
                self.clean(frame);
                self.policy.written_back(frame);
            }
        }
    }

    fn note_dirtied(&mut self, frame: FrameId) {
        self.dirtied.push(frame);
        // Evictions leave stale entries behind, which only a checkpoint would otherwise clear.
        if self.dirtied.len() > 2 * self.capacity {
            let frames = (0..self.frames.len() as u32).map(FrameId);
            self.dirtied = frames.filter(|frame| self.frames[frame.index()].dirty).collect();
        }
    }

    fn clean(&mut self, frame: FrameId) {
        self.write_backs += u64::from(std::mem::take(&mut self.frames[frame.index()].dirty));
    }

    fn take_frame(&mut self, pages: &mut [FrameId]) -> FrameId {
        loop {
            let unused = self.capacity - self.frames.len();
            if unused + self.free_list.len() < self.low_watermark {
                let missing = self.high_watermark - unused - self.free_list.len();
                for _ in 0..missing {
                    self.list_victim();
                }
            }
            if unused > 0 {
                self.frames.push(Frame::default());
                return FrameId(self.frames.len() as u32 - 1);
            }
            if let Some(frame) = self.free_list.pop_front()
                && self.frames[frame.index()].listed
            {
                pages[self.frames[frame.index()].page_index as usize] = ABSENT;
                return frame;
            }
        }
    }

    fn list_victim(&mut self) {
        let victim = self.policy.victim(Pressure::Normal, &|_| true);
        let victim = victim.expect("a policy names a victim when every frame is evictable");
        self.clean(victim);
        self.frames[victim.index()].listed = true;
        self.free_list.push_back(victim);
    }
}

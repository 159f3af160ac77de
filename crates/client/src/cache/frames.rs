//! The cache's page frames, and their eviction.

use bytes::{Bytes, BytesMut};
use eeva_policy::{FrameId, Policy, PolicyKind, Pressure, Request, Settings};
use eeva_types::{TableId, Version};
use slab::Slab;

use super::TableKey;

/// The policy allocates a few bytes for each frame up front, so the number of frames is capped.
const MAX_FRAMES: usize = 1 << 24;

/// One version of a page. Its bytes are copied in, since they may share a much larger buffer.
#[derive(Clone, Copy)]
pub(super) struct Image<Data = Bytes> {
    pub version: Version,
    /// The versions at which the image is valid, inclusive. Its table may extend the range.
    pub valid_from: Version,
    pub valid_through: Version,
    pub data: Data,
}

/// The table and the page number that an image belongs to.
type PageKey = (TableKey, u64);

#[derive(Default)]
pub(super) struct Frames {
    used: Slab<(PageKey, Image)>,
    /// Buffers of evicted pages, for reuse. If they were freed, an allocator with per-thread arenas
    /// would come to hold the cache's size in each arena.
    spare: Vec<BytesMut>,
    pub bytes: usize,
    pub max_bytes: usize,
    /// The policy and its number of frames. Built with the first page, which gives the page size.
    policy: Option<(Box<dyn Policy>, usize)>,
}

impl Frames {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, ..Self::default() }
    }

    pub fn image(&self, frame: FrameId) -> &Image {
        &self.used[frame.index()].1
    }

    /// Counts a use of the page.
    pub fn hit(&mut self, frame: FrameId, request: &Request) -> &Image {
        if let Some((policy, _)) = &mut self.policy {
            policy.hit(frame, request);
        }
        self.image(frame)
    }

    /// Puts another version of the same page in its frame.
    pub fn replace(&mut self, frame: FrameId, image: Image<&[u8]>) {
        let held = &mut self.used[frame.index()].1;
        self.spare.extend(std::mem::take(&mut held.data).try_into_mut());
        *held = copy(image, &mut self.spare);
    }

    /// Calls `evicted` for each page that the image displaces. `None` if the cache is too small.
    pub fn admit(
        &mut self,
        owner: PageKey,
        image: Image<&[u8]>,
        request: &Request,
        mut evicted: impl FnMut(PageKey),
    ) -> Option<FrameId> {
        let page_bytes = image.data.len();
        if page_bytes > self.max_bytes {
            return None;
        }
        let (policy, frames) = self.policy.get_or_insert_with(|| {
            let frames = (self.max_bytes / page_bytes.max(1)).min(MAX_FRAMES);
            (PolicyKind::default().build(frames, &Settings::default()), frames)
        });
        while self.used.len() >= *frames || self.bytes + page_bytes > self.max_bytes {
            let victim = policy.victim(Pressure::Normal, &|_| true)?;
            let (owner, image) = self.used.remove(victim.index());
            self.bytes -= image.data.len();
            self.spare.extend(image.data.try_into_mut());
            evicted(owner);
        }
        self.bytes += page_bytes;
        let frame = FrameId(self.used.insert((owner, copy(image, &mut self.spare))) as u32);
        policy.admit(frame, request);
        Some(frame)
    }

    pub fn free(&mut self, frame: FrameId) {
        let (_, image) = self.used.remove(frame.index());
        self.bytes -= image.data.len();
        self.spare.extend(image.data.try_into_mut());
        if let Some((policy, _)) = &mut self.policy {
            policy.remove(frame);
        }
    }

    pub fn forget_table(&mut self, table: TableId) {
        if let Some((policy, _)) = &mut self.policy {
            policy.forget_table(table);
        }
    }
}

/// Allocates only when no spare buffer is left, so spare buffers never add to the cache's size.
fn copy(image: Image<&[u8]>, spare: &mut Vec<BytesMut>) -> Image {
    let Image { version, valid_from, valid_through, data } = image;
    let fitting = std::iter::from_fn(|| spare.pop()).find(|buffer| buffer.len() == data.len());
    let mut buffer = fitting.unwrap_or_else(|| BytesMut::zeroed(data.len()));
    buffer.copy_from_slice(data);
    Image { version, valid_from, valid_through, data: buffer.freeze() }
}

//! The cache's memory, and the policy that says what leaves it.

use bytes::{Bytes, BytesMut};
use eeva_policy::{FrameId, Policy, PolicyKind, Pressure, Request, Settings, TableId};
use slab::Slab;

use super::Key;
use crate::Version;

/// The policy takes a few bytes for each frame from the start, whatever size was asked for.
const MAX_FRAMES: usize = 1 << 24;

/// One version of a page. Its bytes are copied in, since they may share a much larger buffer.
#[derive(Clone, Copy)]
pub(super) struct Image<Data = Bytes> {
    pub version: Version,
    /// Every snapshot from this version through that one shows it. Its table may vouch for later ones.
    pub from: Version,
    pub through: Version,
    pub data: Data,
}

/// Whose an image is.
type Owner = (Key, u64);

pub(super) struct Frames {
    used: Slab<(Owner, Image)>,
    /// Buffers of pages that have left. Were they freed, an allocator with an arena for each thread would
    /// come to hold the cache's size in each.
    spare: Vec<BytesMut>,
    bytes: usize,
    max_bytes: usize,
    /// With its number of frames. Made for the first page, which tells how large they are.
    policy: Option<(Box<dyn Policy>, usize)>,
}

impl Frames {
    pub fn new(max_bytes: usize) -> Self {
        Self { used: Slab::new(), spare: Vec::new(), bytes: 0, max_bytes, policy: None }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn max_bytes(&self) -> usize {
        self.max_bytes
    }

    pub fn image(&self, frame: FrameId) -> &Image {
        &self.used[frame.index()].1
    }

    /// Counts a use of the page.
    pub fn hit(&mut self, frame: FrameId, request: &Request) -> &Image {
        self.policy.iter_mut().for_each(|(policy, _)| policy.hit(frame, request));
        self.image(frame)
    }

    /// Puts another version of the same page in its frame.
    pub fn replace(&mut self, frame: FrameId, image: Image<&[u8]>) {
        let held = &mut self.used[frame.index()].1;
        self.spare.extend(std::mem::take(&mut held.data).try_into_mut());
        *held = copy(image, &mut self.spare);
    }

    /// Makes room, telling `evicted` of each page that goes. `None` if even the whole cache is too small.
    pub fn admit(
        &mut self,
        owner: Owner,
        image: Image<&[u8]>,
        request: &Request,
        mut evicted: impl FnMut(Owner),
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
        self.policy.iter_mut().for_each(|(policy, _)| policy.remove(frame));
    }

    pub fn forget_table(&mut self, table: TableId) {
        self.policy.iter_mut().for_each(|(policy, _)| policy.forget_table(table));
    }
}

/// A new buffer is made only once no spare one is left, so the spare ones never add to the cache's size.
fn copy(Image { version, from, through, data }: Image<&[u8]>, spare: &mut Vec<BytesMut>) -> Image {
    let fitting = std::iter::from_fn(|| spare.pop()).find(|buffer| buffer.len() == data.len());
    let mut buffer = fitting.unwrap_or_else(|| BytesMut::zeroed(data.len()));
    buffer.copy_from_slice(data);
    Image { version, from, through, data: buffer.freeze() }
}

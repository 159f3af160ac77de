//! The cache's memory, and the policy that says what leaves it.

use bytes::Bytes;
use eeva_policy::{FrameId, Policy, PolicyKind, Pressure, Request, Settings, TableId};
use slab::Slab;

use super::Key;
use crate::Version;

/// The policy takes a few bytes for each frame from the start, whatever size was asked for.
const MAX_FRAMES: usize = 1 << 24;

/// One version of a page.
pub(super) struct Image {
    pub version: Version,
    /// Every snapshot from this version through that one shows it. Its table may vouch for later ones.
    pub from: Version,
    pub through: Version,
    pub data: Bytes,
}

/// Whose an image is.
type Owner = (Key, u64);

pub(super) struct Frames {
    used: Slab<(Owner, Image)>,
    bytes: usize,
    max_bytes: usize,
    /// With its number of frames. Made for the first page, which tells how large they are.
    policy: Option<(Box<dyn Policy>, usize)>,
}

impl Frames {
    pub fn new(max_bytes: usize) -> Self {
        Self { used: Slab::new(), bytes: 0, max_bytes, policy: None }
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

    /// Counts a use of the page. An image that takes this one's place must be as long.
    pub fn hit(&mut self, frame: FrameId, request: &Request) -> &mut Image {
        self.policy.iter_mut().for_each(|(policy, _)| policy.hit(frame, request));
        &mut self.used[frame.index()].1
    }

    /// Makes room, telling `evicted` of each page that goes. `None` if even the whole cache is too small.
    pub fn admit(
        &mut self,
        owner: Owner,
        image: Image,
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
            evicted(owner);
        }
        self.bytes += page_bytes;
        let frame = FrameId(self.used.insert((owner, image)) as u32);
        policy.admit(frame, request);
        Some(frame)
    }

    pub fn free(&mut self, frame: FrameId) {
        self.bytes -= self.used.remove(frame.index()).1.data.len();
        self.policy.iter_mut().for_each(|(policy, _)| policy.remove(frame));
    }

    pub fn forget_table(&mut self, table: TableId) {
        self.policy.iter_mut().for_each(|(policy, _)| policy.forget_table(table));
    }
}

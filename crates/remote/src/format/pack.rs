//! Packs of page images: an index, then a frame for each image, in slot order.
//!
//! Slot order is commit order, so pages that were loaded together are read together. A frame is the
//! image, compressed if that is shorter. The checksum in the page map verifies it.

use std::{cell::RefCell, ops::Range};

use bytes::Bytes;
use eeva_engine::remote::{PageKey, Slot};
use zstd::bulk::{Compressor, Decompressor};

use super::{Index, Pack, Slots, checksum, section};

const LEVEL: i32 = 1;

pub(crate) struct PackBuilder {
    /// The slot of each frame, and where it is in `bytes`.
    frames: Vec<(u64, Range<usize>)>,
    bytes: Vec<u8>,
}

impl PackBuilder {
    /// Reserves room for about `bytes` of frames, since growing would double the memory.
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        // The rest is for the index.
        Self { frames: Vec::new(), bytes: Vec::with_capacity(bytes + bytes / 128 + 256) }
    }

    pub(crate) fn of_pages<'a>(pages: impl Iterator<Item = (u64, &'a Bytes)> + Clone) -> Self {
        let mut builder = Self::with_capacity(pages.clone().map(|(_, page)| page.len()).sum());
        let mut compressor = Compressor::new(LEVEL).ok();
        for (slot, page) in pages {
            let compressed = compressor.as_mut().and_then(|zstd| zstd.compress(page).ok());
            let shorter = compressed.as_deref().filter(|frame| frame.len() < page.len());
            builder.add_frame(slot, shorter.unwrap_or(page));
        }
        builder
    }

    pub(crate) fn add_frame(&mut self, slot: u64, frame: &[u8]) {
        self.frames.push((slot, self.bytes.len()..self.bytes.len() + frame.len()));
        self.bytes.extend_from_slice(frame);
    }

    fn sorted(mut self) -> Self {
        self.frames.sort_unstable_by_key(|(slot, _)| *slot);
        let mut sorted = Self::with_capacity(self.bytes.len());
        for (slot, frame) in self.frames {
            sorted.add_frame(slot, &self.bytes[frame]);
        }
        sorted
    }

    /// `None` if there is no page. The pack has no id yet. Its slot ranges are the `spans` that
    /// hold a page, with adjacent spans joined.
    pub(crate) fn finish(mut self, mut spans: Vec<Slots>, version: u64) -> Option<(Pack, Bytes)> {
        self.frames.first()?;
        if !self.frames.is_sorted_by_key(|(slot, _)| *slot) {
            self = self.sorted();
        }
        let mut index = Index::default();
        let mut last = 0;
        for (slot, frame) in &self.frames {
            index.slot_steps.push(slot - std::mem::replace(&mut last, *slot));
            index.frame_bytes.push(frame.len() as u32);
        }
        let index = section::encode(&index);
        let index_bytes = index.len() as u64;
        let mut body = self.bytes;
        body.splice(..0, index);
        body.shrink_to_fit();

        spans.sort_unstable_by_key(|span| span.start);
        spans.dedup_by(|next, previous| {
            let touches = next.start == previous.end;
            if touches {
                previous.end = next.end;
            }
            touches
        });
        let before = |limit| self.frames.partition_point(|(slot, _)| *slot < limit);
        spans.retain(|span| before(span.start) < before(span.end));
        let pages = self.frames.len() as u64;
        let pack = Pack {
            bytes: body.len() as u64,
            index_bytes,
            checksum: checksum(&body),
            slots: spans,
            pages,
            live_pages: pages,
            version,
            ..Pack::default()
        };
        Some((pack, body.into()))
    }
}

pub(crate) fn span(Slot(start): Slot, pages: usize) -> Slots {
    Slots { start, end: start + pages as u64 }
}

/// A decoded pack index.
pub(crate) struct Frames {
    slots: Vec<u64>,
    /// Within the pack: where each frame begins, and where the last ends.
    bounds: Vec<u32>,
}

impl Frames {
    pub(crate) const BYTES_PER_PAGE: u64 = 12;

    /// `bytes` begin with the pack's index.
    pub(crate) fn decode(pack: &Pack, bytes: &[u8]) -> Option<Self> {
        let Index { slot_steps, frame_bytes } = section::decode(bytes)?;
        let mut slot = 0u64;
        let mut end = u32::try_from(pack.index_bytes).ok()?;
        let mut frames = Self { slots: Vec::with_capacity(slot_steps.len()), bounds: vec![end] };
        for (step, len) in slot_steps.into_iter().zip(frame_bytes) {
            slot = slot.checked_add(step)?;
            end = end.checked_add(len)?;
            frames.slots.push(slot);
            frames.bounds.push(end);
        }
        (u64::from(end) == pack.bytes).then_some(frames)
    }

    /// Like [`decode`](Self::decode), but takes the whole pack and verifies its checksum.
    pub(crate) fn verify(pack: &Pack, body: &[u8]) -> Option<Self> {
        (body.len() as u64 == pack.bytes && checksum(body) == pack.checksum)
            .then(|| Self::decode(pack, body))?
    }

    fn range(&self, index: usize) -> Range<usize> {
        self.bounds[index] as usize..self.bounds[index + 1] as usize
    }

    pub(crate) fn find(&self, Slot(slot): Slot) -> Option<Range<usize>> {
        self.slots.binary_search(&slot).ok().map(|index| self.range(index))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, Range<usize>)> {
        self.slots.iter().enumerate().map(|(index, slot)| (*slot, self.range(index)))
    }
}

/// Decompresses a frame. `None` unless the result matches the checksum in `key`.
pub(crate) fn expand(key: PageKey, frame: &[u8], page_size: usize) -> Option<Bytes> {
    thread_local! {
        /// Creating a decompressor takes longer than decompressing a page.
        static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
    }
    let page = if frame.len() == page_size {
        frame.to_vec()
    } else {
        DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(frame, page_size)).ok()?
    };
    (page.len() == page_size && key.matches(&page)).then(|| page.into())
}

//! Pages in an object: an index, then a frame for each page, in slot order.
//!
//! That is the order in which they were committed, so what was loaded together is read together. A
//! frame is its page, compressed if that is shorter. The checksum in the map proves it.

use std::{cell::RefCell, ops::Range};

use bytes::Bytes;
use eeva_engine::remote::{PageKey, Slot};
use zstd::bulk::{Compressor, Decompressor};

use super::{Index, Pack, Slots, checksum, section};

const LEVEL: i32 = 1;

pub(crate) struct Builder {
    /// The slot of each frame, and where it is in `bytes`.
    frames: Vec<(u64, Range<usize>)>,
    bytes: Vec<u8>,
}

impl Builder {
    /// For about so many bytes of frames. Growing would take twice the memory, and more for a moment.
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        // The rest is for the index.
        Self { frames: Vec::new(), bytes: Vec::with_capacity(bytes + bytes / 128 + 256) }
    }

    /// The pages have about `bytes` together.
    pub(crate) fn of_pages<'a>(
        pages: impl IntoIterator<Item = (u64, &'a Bytes)>,
        bytes: usize,
    ) -> Self {
        let (mut builder, mut compressor) =
            (Self::with_capacity(bytes), Compressor::new(LEVEL).ok());
        for (slot, page) in pages {
            let compressed = compressor.as_mut().and_then(|it| it.compress(page).ok());
            builder.add_frame(
                slot,
                compressed.as_deref().filter(|it| it.len() < page.len()).unwrap_or(page),
            );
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

    /// `None` if there is no page. The pack has no name yet. Its slots are those of `spans` that hold
    /// a page, where spans that touch count as one.
    pub(crate) fn finish(mut self, mut spans: Vec<Slots>, version: u64) -> Option<(Pack, Bytes)> {
        self.frames.first()?;
        if !self.frames.is_sorted_by_key(|(slot, _)| *slot) {
            self = self.sorted();
        }
        let (mut index, mut last) = (Index::default(), 0);
        for (slot, frame) in &self.frames {
            index.slot_steps.push(slot - std::mem::replace(&mut last, *slot));
            index.frame_bytes.push(frame.len() as u32);
        }
        let (index, mut body) = (section::encode(&index), self.bytes);
        let index_bytes = index.len() as u64;
        body.splice(..0, index);
        body.shrink_to_fit();

        spans.sort_unstable_by_key(|span| span.start);
        spans.dedup_by(|next, kept| {
            let touches = next.start == kept.end;
            if touches {
                kept.end = next.end;
            }
            touches
        });
        let before = |limit| self.frames.partition_point(|(slot, _)| *slot < limit);
        spans.retain(|span| before(span.start) < before(span.end));
        let (pages, bytes) = (self.frames.len() as u64, body.len() as u64);
        let pack = Pack {
            bytes,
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

/// An index that has been read.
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
        let (mut slot, mut end) = (0u64, u32::try_from(pack.index_bytes).ok()?);
        let mut frames = Self { slots: Vec::with_capacity(slot_steps.len()), bounds: vec![end] };
        for (step, len) in slot_steps.into_iter().zip(frame_bytes) {
            (slot, end) = (slot.checked_add(step)?, end.checked_add(len)?);
            frames.slots.push(slot);
            frames.bounds.push(end);
        }
        (u64::from(end) == pack.bytes).then_some(frames)
    }

    /// The same from a whole pack, which must be undamaged.
    pub(crate) fn verify(pack: &Pack, body: &[u8]) -> Option<Self> {
        (body.len() as u64 == pack.bytes && checksum(body) == pack.checksum)
            .then(|| Self::decode(pack, body))?
    }

    fn place(&self, index: usize) -> Range<usize> {
        self.bounds[index] as usize..self.bounds[index + 1] as usize
    }

    pub(crate) fn find(&self, Slot(slot): Slot) -> Option<Range<usize>> {
        self.slots.binary_search(&slot).ok().map(|index| self.place(index))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, Range<usize>)> {
        self.slots.iter().enumerate().map(|(index, slot)| (*slot, self.place(index)))
    }
}

/// The page in a frame, or `None` unless it is that very page.
pub(crate) fn expand(key: PageKey, frame: &[u8], page_size: usize) -> Option<Bytes> {
    thread_local! {
        /// Making one takes longer than a page does.
        static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
    }
    let page = match frame.len() == page_size {
        true => frame.to_vec(),
        false => DECOMPRESSOR.with_borrow_mut(|it| it.decompress(frame, page_size)).ok()?,
    };
    (page.len() == page_size && key.matches(&page)).then(|| page.into())
}

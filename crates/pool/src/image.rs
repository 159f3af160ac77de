//! One version of one page.

use std::{
    io,
    sync::{Arc, OnceLock},
};

use eeva_types::Version;
use tokio::sync::Notify;

use crate::{
    memory::Buffer,
    sync::atomic::{AtomicBool, Ordering},
};

/// An image's address: an index into the data file, or with a remote a serial number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u64);

/// Names an image until it is discarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ImageId {
    /// Where the image is, or will be, in the data file.
    pub slot: Slot,
    /// The commit that wrote it.
    pub version: Version,
}

/// Why an image could not be loaded.
#[derive(Clone, Debug)]
pub enum LoadError {
    /// The bytes read failed their checksum.
    Damaged,
    /// The read failed.
    Io(Arc<io::Error>),
}

/// The frame holds one reference to its image; every other reference is a pin.
pub(crate) struct Image {
    pub(crate) id: ImageId,
    /// Set once, so that readers need no lock.
    content: OnceLock<(Buffer, Option<LoadError>)>,
    load_finished: Notify,
    /// Neither written to its slot nor discarded.
    pub(crate) dirty: AtomicBool,
    /// Loaded for a read that has not yet been counted. The policy was told of that read at the load.
    pub(crate) awaits_first_read: AtomicBool,
}

/// The memory of a frame that holds no image.
pub(crate) struct FrameMemory {
    pub(crate) buffer: Buffer,
    /// The last image's `Arc`, which the next image reuses. That saves an allocation, and keeps the
    /// images in memory in the order in which a clock sweep visits their frames.
    allocation: Option<Arc<Image>>,
}

impl FrameMemory {
    pub(crate) fn new(buffer: Buffer) -> Self {
        Self { buffer, allocation: None }
    }

    /// Takes an evicted image's memory. `None` if the image is pinned, as it is throughout a load.
    pub(crate) fn reclaim(mut image: Arc<Image>) -> Option<Self> {
        let (buffer, _) = Arc::get_mut(&mut image)?.content.take()?;
        Some(Self { buffer, allocation: Some(image) })
    }

    /// An image that waits for [`Image::finish_loading`] to bring the buffer back.
    pub(crate) fn into_loading(self, id: ImageId) -> (Arc<Image>, Buffer) {
        (Image::new(id, OnceLock::new(), false).stored_in(self.allocation), self.buffer)
    }

    pub(crate) fn into_written(self, id: ImageId) -> Arc<Image> {
        Image::new(id, OnceLock::from((self.buffer, None)), true).stored_in(self.allocation)
    }
}

impl Image {
    fn new(id: ImageId, content: OnceLock<(Buffer, Option<LoadError>)>, written: bool) -> Self {
        let dirty = AtomicBool::new(written);
        let awaits_first_read = AtomicBool::new(!written);
        Self { id, content, load_finished: Notify::new(), dirty, awaits_first_read }
    }

    fn stored_in(self, allocation: Option<Arc<Self>>) -> Arc<Self> {
        let Some(mut allocation) = allocation else { return Arc::new(self) };
        *Arc::get_mut(&mut allocation).expect("an evicted image has no pins") = self;
        allocation
    }

    pub(crate) fn finish_loading(&self, buffer: Buffer, error: Option<LoadError>) {
        assert!(self.content.set((buffer, error)).is_ok(), "an image's bytes are written once");
        self.load_finished.notify_waiters();
    }

    /// `None` while the image is loading.
    pub(crate) fn bytes(&self) -> Option<Result<&[u8], LoadError>> {
        self.content.get().map(|(buffer, error)| error.clone().map_or(Ok(&**buffer), Err))
    }

    pub(crate) async fn loaded(&self) -> Result<&[u8], LoadError> {
        loop {
            if let Some(result) = self.bytes() {
                return result;
            }
            let notified = self.load_finished.notified();
            if self.content.get().is_none() {
                notified.await;
            }
        }
    }

    /// Reads the fields that a hit uses, to warm the CPU cache, and a byte of each 4 KiB, to warm the TLB.
    pub(crate) fn touch(&self) -> u8 {
        let bytes = self.content.get().map_or(&[][..], |(buffer, _)| buffer);
        let fields =
            self.id.slot.0 as u8 ^ u8::from(self.awaits_first_read.load(Ordering::Relaxed));
        bytes.iter().step_by(4096).fold(fields, |sum, byte| sum ^ byte)
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.dirty.load(Ordering::SeqCst)
    }
}

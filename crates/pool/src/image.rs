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

/// A page-sized place in the data file.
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
    arrival: Notify,
    /// Not yet in its slot, and still wanted there.
    pub(crate) dirty: AtomicBool,
    /// Loaded for a read that has not yet used it. The policy has already heard of that read.
    pub(crate) unused: AtomicBool,
}

/// The memory of a frame that holds nothing.
pub(crate) struct Blank {
    pub(crate) buffer: Buffer,
    /// The emptied record of its last image, which the next one takes over. That saves an allocation,
    /// and keeps the records in the order in which a sweep visits their frames.
    record: Option<Arc<Image>>,
}

impl Blank {
    pub(crate) fn new(buffer: Buffer) -> Self {
        Self { buffer, record: None }
    }

    /// `None` if the image is pinned, as one that is loading always is.
    pub(crate) fn left_by(mut image: Arc<Image>) -> Option<Self> {
        let (buffer, _) = Arc::get_mut(&mut image)?.content.take()?;
        Some(Self { buffer, record: Some(image) })
    }

    /// An image that waits for [`Image::finish_loading`] to bring the buffer back.
    pub(crate) fn into_loading(self, id: ImageId) -> (Arc<Image>, Buffer) {
        (Image::new(id, OnceLock::new(), false).stored_in(self.record), self.buffer)
    }

    pub(crate) fn into_written(self, id: ImageId) -> Arc<Image> {
        Image::new(id, OnceLock::from((self.buffer, None)), true).stored_in(self.record)
    }
}

impl Image {
    fn new(id: ImageId, content: OnceLock<(Buffer, Option<LoadError>)>, written: bool) -> Self {
        let (dirty, unused) = (AtomicBool::new(written), AtomicBool::new(!written));
        Self { id, content, arrival: Notify::new(), dirty, unused }
    }

    fn stored_in(self, record: Option<Arc<Self>>) -> Arc<Self> {
        let Some(mut record) = record else { return Arc::new(self) };
        *Arc::get_mut(&mut record).expect("a blank's record has no other holder") = self;
        record
    }

    pub(crate) fn finish_loading(&self, buffer: Buffer, error: Option<LoadError>) {
        assert!(self.content.set((buffer, error)).is_ok(), "an image is loaded once");
        self.arrival.notify_waiters();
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
            let arrival = self.arrival.notified();
            if self.content.get().is_none() {
                arrival.await;
            }
        }
    }

    /// Reads a little of each part that a hit uses, and of each 4 KiB for the sake of its address.
    pub(crate) fn touch(&self) -> u8 {
        let bytes = self.content.get().map_or(&[][..], |(buffer, _)| buffer);
        let fields = self.id.slot.0 as u8 ^ u8::from(self.unused.load(Ordering::Relaxed));
        bytes.iter().step_by(4096).fold(fields, |sum, byte| sum ^ byte)
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.dirty.load(Ordering::SeqCst)
    }
}
